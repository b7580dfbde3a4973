"""Pick-ups along a hidden path: their hidden lengths, their parameters, and who has each call.

While the moves run, a stay's `work` is all the time for which it holds a server, and its `pickup`
says when its service starts unless that is at once: see `weigh_held`. Afterwards that is drawn.
"""

import math

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.itineraries import itineraries
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.terms import NO_MOVE
from qjax.errors import InputError
from qjax.logs.scales import prior_for, service_scale
from qjax.runtime.compiled import compiled, helper, inlined, wide
from qjax.runtime.rng import exponential, truncated_gamma, uniform
from qjax.samplers.contract import Chain
from qjax.samplers.lengths import draw_given, make_lengths
from qjax.samplers.paths.layout import StayIndex
from qjax.samplers.paths.moves.retime import length_of
from qjax.samplers.paths.moves.scratch import NEW, OLD
from qjax.samplers.paths.records import StationLines
from qjax.samplers.paths.work import add_logs, has_begun, ways_to_start

_BOX = 0.02  # of a typical service. In a narrower box, hidden times could hardly move.
_SURE = 1e-9
FAULTY = -1.0  # the pick-up of a stay that misses its call, which only a thaw allows


def box_of(logged: LoggedNetwork) -> float:
    """The span around its stamp within which a recorded start is taken to fall."""
    return max(1.001 * logged.log.tick, _BOX * service_scale(logged.log))


class PickupSteps:
    """What a `Mover` does before and after its sweeps, if the network has pick-ups."""

    def __init__(self, logged: LoggedNetwork) -> None:
        network, log, ways = logged.network, logged.log, itineraries(logged)
        assert ways is not None
        path, self.box, self.station = ways.path, box_of(logged), network.place_station
        self.calls = np.append(np.nan, log.call_time)
        self.calls[path.call] = np.fmax(self.calls[path.call], path.enter)  # Visits may overlap.
        arrived = (np.diff(path.task, prepend=-1) == 0) | ~np.isnan(log.arrival[path.task])
        uncalled = path.place[(path.call == 0) & (path.ended_by != NO_MOVE) & arrived]
        stated = [station.start_fraction for station in network.model.stations.values()]
        # [station] the share of its starts that the log lacks, or NaN where that is drawn
        self.missing = np.array([1 - q if isinstance(q, float) else np.nan for q in stated])
        for at in (at for at in np.unique(self.station[uncalled]) if stated[at] == 1):
            raise InputError(
                f"{log.source}: some visits to {network.stations[at]!r} have no start, but its "
                f"start_fraction in {network.model.source} is 1. Remove that line."
            )
        self.lengths, laws = make_lengths(
            network,
            log,
            prior_for(network, log),
            tick=1e-15 * self.box,
            least=self.box,
            room=0,
            services=False,
        )
        self.law = laws[:, 1]

    def before(self, chain: Chain, path: HiddenPath, places: np.ndarray) -> HiddenPath:
        """Set the places' laws, and return the path with a hidden `pickup` for every stay."""
        rng, own = np.random.default_rng(chain.rng[0]), places[self.law >= 0]
        time, share, cv = (chain.theta[own["pickup_at"] + k] for k in range(3))
        own["late"] = share = np.clip(share * (time > 0), _SURE, 1 - _SURE)
        own["late_shape"], own["box"] = cv**-2, self.box
        own["late_rate"] = own["late_shape"] / np.maximum(time / share, self.box)
        own["late_constant"] = [
            a * math.log(b) - math.lgamma(a) for a, b in own[["late_shape", "late_rate"]].tolist()
        ]
        started = (path.work > 0) & ~np.isnan(path.pickup)
        seen, unseen = (
            np.bincount(
                self.station[path.place], started & (called == (path.call > 0)), len(self.missing)
            )
            for called in (True, False)
        )
        with np.errstate(divide="ignore"):
            missed = np.log(
                np.where(np.isnan(self.missing), rng.beta(1 + unseen, 1 + seen), self.missing)
            )
        own["unseen"] = missed[self.station[self.law >= 0]]
        places[self.law >= 0] = own

        rows = np.flatnonzero(self.law[path.place] >= 0)
        at, call, pickup = places[path.place[rows]], path.call[rows], path.pickup.copy()
        start = self.calls[call] + self.box * (rng.random(len(rows)) - 0.5)
        fresh = np.where(call > 0, start, rng.gamma(at["late_shape"]) / at["late_rate"])
        kept = np.where(call > 0, (path.leave - path.work)[rows], pickup[rows])
        pickup[rows] = np.where(pickup[rows] > 0, kept, fresh)
        return path._replace(pickup=pickup)

    def learn(self, chain: Chain, path: HiddenPath) -> None:
        """Draw the parameters of the pick-ups."""
        known = (self.law[path.place] >= 0) & (path.pickup >= 0)
        laws = self.law[path.place[known]]
        draw_given(self.lengths, laws, path.pickup[known], chain.theta, chain.rng)


@helper
def _any_pickup(lines: StationLines, rng: np.ndarray, stay: int) -> float:
    """A draw from the prior of a stay's hidden `pickup`."""
    own, place = lines.stays[stay], lines.places[lines.stays[stay].place]
    if own.call:
        return float(lines.calls[own.call] + place.box * (uniform(rng) - 0.5))
    return truncated_gamma(rng, place.late_shape, place.late_rate, 0.0, math.inf)


@compiled
def split_work(lines: StationLines, index: StayIndex, path: HiddenPath, rng: np.ndarray) -> None:
    """Part the work of a path that was just read out into pick-up and service.

    The pick-up is NaN where the stay had none that the watch could see.
    """
    for entrance in index.entrances:
        stay = wide(lines.stays[entrance].after)
        while lines.stays[stay].after:
            own, row = lines.stays[stay], index.turns[stay]
            place, path.call[row], path.pickup[row] = lines.places[own.place], own.call, math.nan
            unseen = not own.call and (has_begun(own, own.start) or (own.cut and own.work <= 0))
            if place.pickup_at >= 0 and not unseen:
                pickup = path.pickup[row] = _draw_pickup(lines, rng, stay)
                path.work[row] = max(path.work[row] - max(pickup, 0.0), 0.0)
            stay = wide(own.after)


@inlined
def _draw_pickup(lines: StationLines, rng: np.ndarray, stay: int) -> float:
    own, place = lines.stays[stay], lines.places[lines.stays[stay].place]
    span, at_once, late, kept = (own.start, own.work), 0.0, 0.0, own.pickup
    for turn in range(4):
        own.pickup = _any_pickup(lines, rng, stay) if turn else kept
        at_once, new = ways_to_start(place, own, place.rate, span, lines.calls[own.call])
        if not turn or add_logs(at_once, new) - add_logs(at_once, late) > -exponential(rng):
            late, kept = new, own.pickup
    if max(at_once, late) == -math.inf:
        return FAULTY
    if uniform(rng) < math.exp(at_once - add_logs(at_once, late)):
        return 0.0
    return float(kept - own.start if own.call else kept)


@helper
def pass_calls(lines: StationLines, rng: np.ndarray, segments: np.ndarray) -> bool:
    """Give a task's NEW segment the calls of its OLD one, and its other stays fresh pick-ups.

    A call goes to the visit of the same number at its station, counted from a random end. Returns
    False if there is none.
    """
    stays, old, new = lines.stays, segments[OLD], segments[NEW]
    backward, olds, news = uniform(rng) < 0.5, length_of(old), length_of(new)
    for i in range(olds):
        own, number = stays[old[i].stay], 0
        for k in range(olds if own.call else 0):
            number += stays[old[k].stay].line == own.line and (k >= i if backward else k <= i)
        for k in range(news):
            heir = stays[new[news - 1 - k if backward else k].stay]
            if number and heir.line == own.line:
                number -= 1
                if not number:
                    heir.call, heir.pickup = own.call, own.pickup
        if number:
            return False
    for k in range(news):
        own = stays[new[k].stay]
        if lines.places[own.place].pickup_at >= 0 and not own.call:
            own.pickup = _any_pickup(lines, rng, new[k].stay)
    return True
