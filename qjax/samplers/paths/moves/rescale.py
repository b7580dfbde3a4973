"""A joint step: a law's rate or CV changes together with the hidden ends of its services.

Given the hidden times, a parameter is known far better than from the log, and so can move only a
little. Here each service keeps its standard score on a logarithmic scale instead. The line is
replayed, and the stays that follow take up the difference. This is for one FCFS server, where no
such change can alter who comes first.
"""

import math
from typing import Any

import numpy as np

from qjax.dynamics.replay import FAR, entry_mark, exit_mark, stay_of
from qjax.runtime.compiled import helper, inlined, wide
from qjax.samplers.conjugate import Conditionals
from qjax.samplers.paths.lines import ends_of, entry_time, exit_time
from qjax.samplers.paths.moves.order import rate_of, start_of
from qjax.samplers.paths.moves.shapes import log_prior, search_range, set_parameter
from qjax.samplers.paths.moves.slices import slice_step
from qjax.samplers.paths.moves.slides import can_slide, make_slide
from qjax.samplers.paths.records import DELAY, SERVERS, SINGLE, StationLines
from qjax.samplers.paths.work import weigh_stay

_WIDER = 2.0  # than the range of the step that holds the times


@helper
def rescale(
    lines: StationLines, prior: Conditionals, theta: np.ndarray, rng: np.ndarray, room: np.ndarray
) -> None:
    """Take the step for each parameter that it suits, once `separate`d. `room` is scratch."""
    for i in prior.of_laws:
        served, moving = _list_stays(lines, i, room)
        if not moving:
            continue
        old, context = math.log(theta[i]), (lines, prior, i, room[:served])
        low, high = search_range(prior, theta, rng, i, moving / _WIDER**2)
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
def _list_stays(lines: StationLines, i: int, room: np.ndarray) -> tuple[int, int]:
    """List the stays of the parameter's station in order, and count them and those that move.

    One that moves is marked as `listed`, with its score as `old_work` and its end as `old_start`.
    """
    station = -1
    for place in lines.places:
        station = place.rescales if i in (place.rate_at, place.cv_at) else station
    served = moving = 0
    for line in range(len(lines.heads) if station >= 0 else 0):
        first, last = ends_of(line)
        at = wide(lines.marks[first].later)
        while lines.heads[line].station == station and at != last:
            stay = room[served] = stay_of(at)
            own, following = lines.stays[stay], lines.stays[lines.stays[stay].after]
            place, work = (
                lines.places[own.place],
                exit_time(lines.marks, stay) - start_of(lines, stay),
            )
            own.listed = (
                i in (place.rate_at, place.cv_at)
                and following.low == -FAR
                and following.kind in (SINGLE, SERVERS, DELAY)
                and can_slide(lines.stays, own.after)
            )
            if own.listed:
                own.old_work = (math.log(work * place.rate) - place.centre) / place.spread
                own.old_start = exit_time(lines.marks, stay)
            served, moving, at = served + 1, moving + own.listed, wide(lines.marks[at].later)
    return served, moving


@inlined
def _set_end(lines: StationLines, stay: int, time: float) -> None:
    lines.marks[exit_mark(stay)].time = lines.marks[entry_mark(lines.stays[stay].after)].time = time


@helper
def _log_posterior(context: Any, log_value: float) -> float:
    """Of the log of parameter i and the scores. This sets the parameter and the times."""
    lines, prior, i, served = context
    set_parameter(lines, i, math.exp(log_value))
    marks, total = lines.marks, log_prior(lines, prior, i, log_value)
    for stay in served:
        own, start = lines.stays[stay], start_of(lines, stay)
        place = lines.places[own.place]
        if own.listed:
            log_x = place.centre + place.spread * own.old_work
            _set_end(lines, stay, start + math.exp(log_x) / place.rate)
            total += place.log_spread + log_x - place.log_rate  # the Jacobian
        work = exit_time(marks, stay) - start
        if not (work > 0 or (own.cut and work == 0)):
            return -math.inf
        total += weigh_stay(lines, own, place.rate, start, work) + place.log_rate * (not own.cut)
    for stay in served:
        if lines.stays[stay].listed:
            after = wide(lines.stays[stay].after)
            own, link, start = lines.stays[after], marks[entry_mark(after)], start_of(lines, after)
            in_order = marks[link.earlier].time < link.time < marks[link.later].time
            if not (
                entry_time(marks, after) < exit_time(marks, after)
                and (in_order or own.kind == DELAY)
            ):
                return -math.inf
            total += weigh_stay(
                lines, own, rate_of(lines, own), start, exit_time(marks, after) - start
            )
    return total


_step = slice_step(_log_posterior)
