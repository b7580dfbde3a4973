"""A joint step: a law's rate or CV changes together with the hidden ends of its services.

Given the hidden times, a parameter is known far better than from the log, and so can move only a
little. Here each service keeps its *score* instead, and the line is replayed. The next stations may
*relay* the change, keeping their own scores, and the stays after those take up the difference.

With z as the standard score of the log of a work, e^z is about its cumulative hazard. A stay's
score is the log of what it gathers of that after the exit before its own. So any scores give the
same order of exits, however many servers there are.
"""

import math
from typing import Any

import numpy as np

from qjax.dynamics.replay import FAR, entry_mark, exit_mark, stay_of
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.conjugate import Conditionals
from qjax.samplers.paths.lines import ends_of, exit_time
from qjax.samplers.paths.moves.order import rate_of, start_of
from qjax.samplers.paths.moves.shapes import log_prior, search_range, set_parameter, users_of
from qjax.samplers.paths.moves.slides import is_elastic, make_slide
from qjax.samplers.paths.records import DELAY, SERVERS, StationLines
from qjax.samplers.paths.work import weigh_stay
from qjax.samplers.slices import slice_step

_WIDER = 2.5  # than the range of the step that holds the times
_RELAYED = 0.8  # of the steps. The others suit a last station that is too steady to take up much.
_SEVERAL = 0.4  # of the steps at several servers are taken, since they gain less


@helper
def rescale(
    lines: StationLines, prior: Conditionals, theta: np.ndarray, rng: np.ndarray, room: np.ndarray
) -> None:
    """Take the step for each parameter that it suits, once `separate`d. `room` is scratch."""
    for i in prior.of_laws:
        station, width = wide(-1), _WIDER
        for place in lines.places:
            if i in (place.rate_at, place.cv_at):
                station = wide(place.rescales)
                width = _WIDER * (min(place.cv, 1.0) if i == place.rate_at else 1.0)
        if station < 0 or (lines.heads[station].kind == SERVERS and uniform(rng) > _SEVERAL):
            continue
        served, moving = list_stays(lines, station, uniform(rng) < _RELAYED, room)
        if not moving:
            continue
        old, context = math.log(theta[i]), (lines, prior, i, room[:served])
        low, high = search_range(prior, theta, rng, i, users_of(lines, i) / width**2)
        new = _step(context, rng, old, low, high, False)
        if new != old:  # The last value to be weighed was this one, which left its times in place.
            theta[i] = math.exp(new)
        set_parameter(lines, i, theta[i])
        # A DELAY line keeps its links only if its marks move one at a time.
        for stay in room[:served]:
            own = lines.stays[stay]
            if own.listed:
                own.old_work = exit_time(lines.marks, stay)
                _set_end(lines, stay, own.old_start)
        for stay in room[: served * (new != old)]:
            if lines.stays[stay].listed:
                make_slide(lines, wide(lines.stays[stay].after), lines.stays[stay].old_work)


@inlined
def list_stays(
    lines: StationLines, station: int, relaying: bool, room: np.ndarray
) -> tuple[int, int]:
    """List the stays to replay, and count them and those that move.

    A line is in the order of its exits, and one `wave` after the line that it relays. A stay that
    moves is marked as `listed`, with its score as `old_work` and its end as `old_start`.
    """
    marks, stays, served, moving, wave, more = lines.marks, lines.stays, 0, 0, 0, True
    for head in lines.heads:
        head.wave = head.station == station
    while more:
        wave, more = wave + 1, False
        for line, head in enumerate(lines.heads):
            first, last = ends_of(line)
            several = head.kind == SERVERS  # Only those link their exits.
            at = wide(marks[first + several].later)
            while head.wave == wave and at != last + several:
                stay = room[served] = stay_of(at)
                own, following = stays[stay], stays[stays[stay].after]
                own.listed = is_elastic(stays, wide(own.after))
                if own.listed:
                    own.old_work, own.old_start = _score(lines, stay), exit_time(marks, stay)
                    if relaying and lines.places[following.place].relays:
                        lines.heads[following.line].wave, more = wave + 1, True
                served, moving, at = served + 1, moving + own.listed, wide(marks[at].later)
    return served, moving


@inlined
def _standard(place: Any, work: float) -> float:
    return float((math.log(work * place.rate) - place.centre) / place.spread)


@inlined
def _earlier_exit(lines: StationLines, stay: int) -> float:
    """The time of the exit before a stay's own, in a line that links its exits."""
    linked = lines.stays[stay].kind == SERVERS
    return float(lines.marks[lines.marks[exit_mark(stay)].earlier].time if linked else -FAR)


@inlined
def _score(lines: StationLines, stay: int) -> float:
    place, start = lines.places[lines.stays[stay].place], start_of(lines, stay)
    z = _standard(place, exit_time(lines.marks, stay) - start)
    done = _earlier_exit(lines, stay) - start
    return z + math.log(-math.expm1(_standard(place, done) - z)) if done > 0 else z


@inlined
def _set_end(lines: StationLines, stay: int, time: float) -> None:
    lines.marks[exit_mark(stay)].time = lines.marks[entry_mark(lines.stays[stay].after)].time = time


@helper
def weigh_rescaled(context: Any, log_value: float) -> float:
    """The log density of the log of parameter i and the scores. It sets that and the times."""
    lines, prior, i, served = context
    set_parameter(lines, i, math.exp(log_value))
    marks, total = lines.marks, log_prior(lines, prior, i, log_value)
    for stay in served:
        own, start, earlier = lines.stays[stay], start_of(lines, stay), _earlier_exit(lines, stay)
        place = lines.places[own.place]
        if own.listed:
            z = own.old_work
            if earlier > start:
                done = _standard(place, earlier - start)
                z = max(z, done) + math.log(1 + math.exp(-abs(z - done)))
            log_x = place.centre + place.spread * z
            _set_end(lines, stay, start + math.exp(log_x) / place.rate)
            total += place.log_spread + log_x - place.log_rate + own.old_work - z  # the Jacobian
        end = exit_time(marks, stay)
        if not (end > max(start, earlier) or (own.cut and end == max(start, earlier))):
            return -math.inf
        total += weigh_stay(lines, own, place.rate, start, end - start)
        total += place.log_rate * (not own.cut)
    for stay in served:
        if lines.stays[stay].listed:
            after = wide(lines.stays[stay].after)
            own, link, end = lines.stays[after], marks[entry_mark(after)], exit_time(marks, after)
            in_order = marks[link.earlier].time < link.time < marks[link.later].time
            if not (link.time < end and (in_order or own.kind == DELAY)):
                return -math.inf
            if not lines.heads[own.line].wave:
                start = start_of(lines, after)
                total += weigh_stay(lines, own, rate_of(lines, own), start, end - start)
    return total


_step = slice_step(weigh_rescaled)
