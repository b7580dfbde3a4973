"""The steps on the laws of services, pick-ups and patience, given their lengths between two stamps.

A length that begins at a uniform point of a tick spans k ticks with a chance that is its density
under a triangle, one tick wide on each side of k. So rounding needs no hidden time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qjax.dynamics.density import weigh_work
from qjax.logs.log import Log
from qjax.logs.scales import longest_stay, typical_waits
from qjax.model.laws import EXPONENTIAL, GAMMA, LEAST_CV, Form, form_of, log_density, log_survival
from qjax.model.network import Network
from qjax.model.priors import (
    LOG_CV_MEAN,
    LOG_CV_SD,
    LOG_PICKUP_SD,
    MOST_PICKUP_CV,
    PICKUP_OF_WAIT,
    Prior,
)
from qjax.runtime.compiled import compiled, helper, inlined, record, wide
from qjax.runtime.rng import uniform
from qjax.samplers.conjugate import Conditionals, make_conditionals, range_of
from qjax.samplers.slices import slice_step

_NEAR = 256  # ticks. A longer length is taken as exact.
_WIDTH = 6.0  # of the range in which the log of a parameter is sought
_GENTLE = 0.25  # a change of the log density within a tick, up to which three points will do
_SURE = 1e-12  # keeps a share off 0 and 1

# A service's or a pick-up's law, with the indices of its parameters. A pick-up is 0, or with the
# chance `share` a gamma. Services under `floor` are not told apart. Then come the sums over its
# exact lengths, and the first that is `listed`.
LAW = record(
    f8=" ".join(["rate share floor", *Form._fields, "count total logs squares"]),
    i4="law rate_at cv_at share_at listed of_patience",
)
# A length for which no sum will do. Row 0 ends each list.
LISTED = record(f8="length count", i4="next begun cut")
# The log y of a parameter has the log prior shape * y - rate * e^y - ((y - centre) / spread)^2 / 2,
# and the laws from `first` up to `end` in `users` have it.
UNKNOWN = record(f8="shape rate centre spread", i4="at first end")


class Lengths(NamedTuple):
    """Laws, and what has been counted for each. One thread may use it at a time."""

    laws: np.ndarray
    near: np.ndarray  # [law, ticks] how many
    known: np.ndarray  # [law, ticks] `weigh_length`, or NaN until it is needed
    listed: np.ndarray
    latest: (
        np.ndarray
    )  # [law, begun + 2 cut, ticks] a row of `listed`, which an equal length shares
    unknowns: np.ndarray
    users: np.ndarray
    bounds: Conditionals
    values: np.ndarray  # theta, with the rate of a pick-up's gamma in place of its mean
    tick: float
    reach: float  # the longest stay
    outlasted: np.ndarray  # [law, point] waits that a patience outlasted, on `_NEAR` + 1 points


def make_lengths(
    network: Network,
    log: Log,
    prior: Prior,
    *,
    tick: float,
    least: float,
    room: int,
    services: bool,
) -> tuple[Lengths, np.ndarray]:
    """For `room` lengths, with [place, (service, pick-up, patience)] the index of each law, or -1.

    Pick-ups that are not 0 have a mean of `least` or more, or the two could not be told apart.
    """
    index: dict[tuple[int, int, int, int], int] = {}
    which = np.full((len(network.places), 3), -1)
    for at, place in enumerate(network.places):
        if services:
            which[at, 0] = index.setdefault((place.law, place.rate, place.cv, -1), len(index))
        if place.pickup >= 0:
            own = GAMMA, place.pickup, place.pickup + 2, place.pickup + 1
            which[at, 1] = index.setdefault(own, len(index))
        if services and (law := network.patience_law(place.station)) >= 0:
            rate, cv = (
                network.index_at(kind, place.station) for kind in ("patience_rate", "patience_cv")
            )
            which[at, 2] = index.setdefault((law, rate, cv, -1), len(index))
    laws = np.zeros(len(index), LAW)
    laws["of_patience"][which[which[:, 2] >= 0, 2]] = 1
    laws[["law", "rate_at", "cv_at", "share_at"]] = list(index)
    users: dict[int, list[int]] = {}
    for law, (_, *parameters) in enumerate(index):
        for at in parameters:
            if at >= 0 and network.parameters[at].known is None:
                users.setdefault(at, []).append(law)

    bounds, waits = make_conditionals(network, prior), typical_waits(log)
    low, high, unknowns, first = bounds.low.copy(), bounds.high.copy(), [], 0
    for at, own_laws in users.items():
        kind, station = network.parameters[at][:2]
        terms = 0.0, 0.0, LOG_CV_MEAN, LOG_CV_SD
        if kind in ("service_rate", "patience_rate"):
            terms = prior.shape[at], prior.rate[at], 0.0, math.inf
        elif kind == "pickup_time":
            typical = max(PICKUP_OF_WAIT * waits[network.stations.index(station)], least)
            terms, high[at] = (0.0, 0.0, -math.log(typical), LOG_PICKUP_SD), 1 / least
        elif kind == "pickup_share":
            terms, high[at] = (1.0, 0.0, 0.0, math.inf), 1.0
        elif kind == "pickup_cv":
            low[at], high[at] = LEAST_CV, MOST_PICKUP_CV
        unknowns.append((*terms, at, first, first := first + len(own_laws)))
    lengths = Lengths(
        laws,
        np.zeros((len(laws), _NEAR)),
        np.zeros((len(laws), _NEAR)),
        np.zeros(room + 1, LISTED),
        np.zeros((len(laws), 4, _NEAR + 1), np.int32),
        np.array(unknowns, UNKNOWN),
        np.array([law for own_laws in users.values() for law in own_laws], np.int64),
        bounds._replace(low=low, high=high),
        np.zeros(len(network.parameters)),
        tick,
        longest_stay(log) + tick,
        np.zeros((len(laws), _NEAR + 2)),
    )
    return lengths, which


@helper
def set_laws(lengths: Lengths, theta: np.ndarray) -> None:
    """Give each law its parameters."""
    values = lengths.values
    for at in range(len(theta)):
        values[at] = theta[at]
    for number, law in enumerate(lengths.laws):
        if law.share_at >= 0:
            time, fastest = theta[law.rate_at], lengths.bounds.high[law.rate_at]
            values[law.share_at] = share = max(theta[law.share_at] * (time > 0), _SURE)
            values[law.rate_at] = min(share / time, fastest * (1 - _SURE))
        _set_law(law, values)
        for ticks in range(_NEAR):
            lengths.known[number, ticks] = math.nan


@helper
def _set_law(law: Any, values: np.ndarray) -> None:
    law.rate = values[law.rate_at]
    law.share = min(values[law.share_at], 1 - _SURE) if law.share_at >= 0 else 1.0
    cv = values[law.cv_at] if law.cv_at >= 0 else 1.0
    law.constant, law.linear, law.square, law.scale, law.power = form_of(law.law, cv)


@inlined
def ticks_in(lengths: Lengths, law: Any, length: float) -> int:
    """Up to the most that are counted apart."""
    return int(min(length / lengths.tick + 0.5, _NEAR)) if length > law.floor else 0


@inlined
def weigh_length(lengths: Lengths, number: int, length: float) -> float:
    """The log density of a whole service. For a pick-up, that times a tick."""
    law, ticks = lengths.laws[number], ticks_in(lengths, lengths.laws[number], length)
    if ticks == _NEAR:
        unit = law.share * lengths.tick if law.share_at >= 0 else 1.0
        return math.log(law.rate * unit) + log_density(law, law.rate * length)
    if math.isnan(lengths.known[number, ticks]):
        lengths.known[number, ticks] = _weigh_ticks(law, ticks, lengths.tick)
    return float(lengths.known[number, ticks])


@helper
def weigh_part(law: Any, length: float, begun: bool, cut: bool) -> float:
    """The same for a service that the watch may have cut."""
    return weigh_work(law, law.rate * length, begun, cut) + math.log(law.rate) * (not cut)


@helper
def _weigh_ticks(law: Any, ticks: int, tick: float) -> float:
    if law.floor and not ticks:
        below = -math.expm1(log_survival(law, law.rate * law.floor, wide(0)))
        return (
            math.log(below / law.floor)
            if below > 0
            else weigh_part(law, law.floor / 2, False, False)
        )
    chance = log_chance_of_ticks(law, ticks, law.rate * tick)
    if law.share_at < 0:
        return chance - math.log(tick)
    if ticks:
        return chance + math.log(law.share)
    return math.log(1 - law.share + law.share * math.exp(chance))


@helper
def log_chance_of_ticks(form: Any, ticks: int, tick: float) -> float:
    """That a length with a mean of 1 spans so many ticks."""
    x = ticks * tick
    if ticks > 2:
        middle = log_density(form, x)
        below, above = log_density(form, x - tick) - middle, log_density(form, x + tick) - middle
        if max(abs(below), abs(above)) < _GENTLE:
            return middle + math.log(tick * (math.exp(below) + 10 + math.exp(above)) / 12)
    # A second difference of the mean excess over x, or of the mean shortfall where that is less.
    total, largest = 0.0, 0.0
    for step in range(-1 if ticks else 1, 2):
        at = x + step * tick
        if at > 0:
            more, longer = log_survival(form, at, wide(0)), log_survival(form, at, wide(1))
            more, longer = (
                (math.expm1(more), math.expm1(longer))
                if x < 1
                else (math.exp(more), math.exp(longer))
            )
            total, largest = (
                total + (longer - at * more) * (1 if step else -2),
                max(largest, abs(longer)),
            )
        elif x >= 1:
            total += 1.0
    if total > 1e-9 * largest:
        return math.log(total / tick)
    # So far out in a tail, only the nearest edge of the triangle counts.
    return log_density(form, x + 0.9 * tick if x < 1 else x - 0.9 * tick) + math.log(tick / 200)


@helper
def forget(lengths: Lengths) -> None:
    """Empty the counts."""
    lengths.listed[0].next = 0
    for at in range(lengths.latest.size):
        lengths.latest.flat[at] = 0
    for number, law in enumerate(lengths.laws):
        law.count, law.total, law.logs, law.squares, law.listed = 0.0, 0.0, 0.0, 0.0, 0
        for ticks in range(_NEAR):
            lengths.near[number, ticks] = 0
        for point in range(lengths.outlasted.shape[1] * law.of_patience):
            lengths.outlasted[number, point] = 0


@inlined
def log_outlasting(law: Any, wait: float) -> float:
    """The log chance that a patience is longer."""
    if law.law == EXPONENTIAL or wait <= 0:
        return float(-law.rate * wait)
    return log_survival(law, law.rate * wait, wide(0))


@inlined
def count_outlasted(lengths: Lengths, number: int, wait: float) -> None:
    """A wait is shared between two points, evenly spaced in its root, as if to interpolate."""
    if lengths.laws[number].law == EXPONENTIAL:
        lengths.laws[number].total += wait
    elif wait > 0:
        at = math.sqrt(min(wait / lengths.reach, 1.0)) * _NEAR
        lengths.outlasted[number, int(at)] += 1 - at % 1
        lengths.outlasted[number, int(at) + 1] += at % 1


@inlined
def count_length(lengths: Lengths, number: int, length: float, begun: bool, cut: bool) -> None:
    law, ticks = lengths.laws[number], ticks_in(lengths, lengths.laws[number], length)
    if begun or cut or (ticks == _NEAR and law.power != 1):
        row = lengths.latest[number, begun + 2 * cut, ticks]
        if not row or lengths.listed[row].length != length:
            lengths.listed[0].next += 1
            lengths.latest[number, begun + 2 * cut, ticks] = row = lengths.listed[0].next
            own = lengths.listed[row]
            own.length, own.count, own.begun, own.cut = length, 0.0, begun, cut
            own.next, law.listed = law.listed, row
        lengths.listed[row].count += 1
    elif ticks < _NEAR:
        lengths.near[number, ticks] += 1
    else:
        log_length = math.log(length)
        law.count, law.total = law.count + 1, law.total + length
        law.logs, law.squares = law.logs + log_length, law.squares + log_length**2


@helper
def _log_posterior(context: tuple[Lengths, int], y: float) -> float:
    """Of the log of one unknown, which this sets."""
    lengths, unknown = context[0], context[0].unknowns[context[1]]
    lengths.values[unknown.at] = math.exp(y)
    total = unknown.shape * y - unknown.rate * math.exp(y)
    total -= ((y - unknown.centre) / unknown.spread) ** 2 / 2
    for number in lengths.users[unknown.first : unknown.end]:
        law = lengths.laws[number]
        _set_law(law, lengths.values)
        shift, row = math.log(law.rate), wide(law.listed)
        logs = law.logs + law.count * shift
        total += law.count * (shift + law.constant + math.log(law.share)) + law.linear * logs
        total -= law.square * (law.squares + shift * (law.logs + logs))
        total -= law.scale * law.rate * law.total
        for ticks in range(_NEAR):
            if lengths.near[number, ticks]:
                total += lengths.near[number, ticks] * _weigh_ticks(law, ticks, lengths.tick)
        for point in range(lengths.outlasted.shape[1] * law.of_patience):
            count = lengths.outlasted[number, point]
            if count:
                total += count * log_outlasting(law, (point / _NEAR) ** 2 * lengths.reach)
        while row:
            own = lengths.listed[row]
            total += own.count * weigh_part(law, own.length, own.begun != 0, own.cut != 0)
            row = wide(own.next)
    return float(total)


_step = slice_step(_log_posterior)


@helper
def draw_unknowns(lengths: Lengths, theta: np.ndarray, rng: np.ndarray) -> None:
    """A slice step on each unknown of the laws, which `set_laws` has read from `theta`."""
    values = lengths.values
    for number, unknown in enumerate(lengths.unknowns):
        (least, most), old = (
            range_of(lengths.bounds, values, unknown.at),
            math.log(values[unknown.at]),
        )
        low = old - uniform(rng) * _WIDTH
        low, high = max(low, math.log(least)), min(low + _WIDTH, math.log(most))
        new = math.exp(_step((lengths, number), rng, old, low, high, False))
        theta[unknown.at] = values[unknown.at] = new
    for law in lengths.laws:
        if law.share_at >= 0:
            theta[law.rate_at] = values[law.share_at] / values[law.rate_at]


@compiled
def draw_given(
    lengths: Lengths, laws: np.ndarray, seen: np.ndarray, theta: np.ndarray, rng: np.ndarray
) -> None:
    """Draw the unknowns, given some whole lengths and the law of each."""
    set_laws(lengths, theta)
    forget(lengths)
    for at in range(len(seen)):
        count_length(lengths, laws[at], seen[at], False, False)
    draw_unknowns(lengths, theta, rng)
