"""Where a stay stands in its line, if the discipline leaves that open, and the strictness.

In a loose line a stay's option says whether it joined in turn, or else where. For a task inside at
the start it is its lead.
"""

import math
from typing import Any

import numpy as np

from qjax.dynamics.jumps import instant
from qjax.dynamics.replay import entry_mark, is_exit, join, leave, position_for, stay_of
from qjax.model.disciplines import OUT_OF_TURN, option_to_pass, points_to_join
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import truncated_gamma, uniform
from qjax.samplers.paths.leads import LEADS
from qjax.samplers.paths.lines import ends_of, mark_before
from qjax.samplers.paths.records import LEAD, TURN, StationLines

_UNDECIDED = -1  # the option of a stay that had only one point at which to join


@inlined
def propose_option(lines: StationLines, rng: np.ndarray, stay: int, draw: bool) -> float:
    """The log of the prior of a stay's option over its chance of being proposed.

    It is first drawn, if `draw`. The stay must be out of its line.
    """
    own = lines.stays[stay]
    if own.latent == TURN:
        strictness = lines.places[own.place].strictness
        in_turn = min(max(strictness, 0.15), 0.7)
        if draw:
            own.option = _any_option(rng, in_turn)
        return math.log((1 - strictness) / (1 - in_turn) if own.option else strictness / in_turn)
    if own.latent == LEAD and draw:
        own.option = 1 + int(uniform(rng) * LEADS)
        time = lines.marks[entry_mark(stay)].time = own.low - own.option * instant(own.low)
        if lines.marks[mark_before(lines.marks, lines.heads[own.line], time, False)].time == time:
            return math.nan  # Two tasks with one lead would have no order.
    return 0.0


@inlined
def _any_option(rng: np.ndarray, in_turn: float) -> int:
    return 0 if uniform(rng) < in_turn else OUT_OF_TURN + int(uniform(rng) * OUT_OF_TURN)


@helper
def draw_turns(
    lines: StationLines, unknown: np.ndarray, theta: np.ndarray, rng: np.ndarray
) -> None:
    """Redraw the options in the loose lines, keeping every order, and each `unknown` strictness."""
    for place in lines.places:
        place.in_turn = place.out_of_turn = 0
    for line in range(len(lines.heads)):
        if lines.heads[line].loose:
            _redraw_line(lines, line, rng)
    for i in unknown:
        kept = broken = 1.0
        for place in lines.places:
            kept += place.in_turn * (place.strictness_at == i)
            broken += place.out_of_turn * (place.strictness_at == i)
        kept, broken = _gamma(rng, kept), _gamma(rng, broken)
        theta[i] = kept / (kept + broken)
    for place in lines.places:
        set_strictness(place, theta)
    for own in lines.stays:
        if own.latent == TURN and own.option == _UNDECIDED:
            own.option = _any_option(rng, lines.places[own.place].strictness)


@inlined
def set_strictness(place: Any, theta: np.ndarray) -> None:
    """Give a place its strictness, kept off 0 and 1 so that a first path has some density."""
    if place.strictness_at >= 0:
        place.strictness = min(max(theta[place.strictness_at], 1e-12), 1 - 1e-12)


@inlined
def _gamma(rng: np.ndarray, shape: float) -> float:
    return truncated_gamma(rng, shape, 1.0, 0.0, math.inf)


@inlined
def _redraw_line(lines: StationLines, number: int, rng: np.ndarray) -> None:
    """One who stands where its turn is may yet have joined out of turn, and been lucky."""
    (at, last), line, queue, size = ends_of(number), lines.heads[number], lines.queues[0], wide(0)
    at = wide(lines.marks[at].later)
    while at != last:
        own = lines.stays[stay_of(at)]
        if is_exit(at):
            leave(line, queue, size, stay_of(at))
        else:
            place, points = lines.places[own.place], points_to_join(line, size)
            position = position_for(line, queue, size, own.rank, own.option)
            due = position == position_for(line, queue, size, own.rank, 0)
            join(line, queue, size, stay_of(at), own.rank, own.option)
            if own.latent == TURN and points == 1:
                own.option = _UNDECIDED
            elif own.latent == TURN:
                lucky = (1 - place.strictness) / points
                kept = due and uniform(rng) * (place.strictness + lucky) > lucky
                own.option = 0 if kept else option_to_pass(size - position, points, uniform(rng))
                place.in_turn += kept
                place.out_of_turn += not kept
        size, at = size - 1 if is_exit(at) else size + 1, wide(lines.marks[at].later)
