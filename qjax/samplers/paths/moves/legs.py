"""Proposing a new route for a *leg*: a task's stays between two of its steps in the log.

The proposal walks the routes that the log allows, each by the value of its term. So the weight of
a leg over its chance of being proposed is the product of the sums that the walk divides by.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import NetworkArrays
from qjax.dynamics.states import can_hide, can_show, terms_from
from qjax.dynamics.terms import NO_MOVE, is_recorded, route_of
from qjax.dynamics.timeline import END
from qjax.runtime.compiled import inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.moves.scratch import LONGEST, Scratch

ANYWHERE = -2  # as the target of a leg
_STUCK = -1


class Leg(NamedTuple):
    """What the log requires of a route."""

    step: int  # that begins it
    target: int  # the place that the next step must lead to, or ANYWHERE
    opened: bool  # whether the move that takes `step` is already chosen


@inlined
def _choose(
    arrays: NetworkArrays, terms: np.ndarray, place: int, leg: Leg, stop: float, mark: float
) -> tuple[int, float]:
    """The term at which the running sum over the ways out of a place passes `mark`, and the sum.

    The ways are the leg's opening step; or once that is taken hidden moves, the next step, and
    stopping, which weighs `stop`.
    """
    total, chosen = stop, NO_MOVE if mark < stop else _STUCK
    for term in terms_from(arrays, place):
        route, step = route_of(term), leg.step + leg.opened
        if is_recorded(term):
            fits = not leg.opened or leg.target in (ANYWHERE, wide(arrays.route_target[route]))
            fits = fits and can_show(arrays, step, route)
        else:
            fits = leg.opened and can_hide(arrays, step, route)
        if fits:
            total += terms[term]
            chosen = term if chosen == _STUCK and mark < total else chosen
    return chosen, total


@inlined
def walk(
    arrays: NetworkArrays,
    scratch: Scratch,
    rng: np.ndarray,
    leg: Leg,
    route: np.ndarray,
    draw: bool,
) -> tuple[int, float]:
    """The number of stays of a leg, and the log of its weight over its chance.

    `route` holds its terms, from the one that opens it to the one that ends it. To `draw`
    replaces them, but not the first if the leg is opened. A walk that fails has no stays.
    """
    place, odds, weight = wide(arrays.route_source[route_of(route[0])]), 1.0, 0.0
    for i in range(LONGEST + 1):
        stop = scratch.place_rates[place] if i and arrays.step_kind[leg.step + 1] == END else 0.0
        if i or not leg.opened:
            total, rest = 0.0, Leg(leg.step, leg.target, i > 0)
            for again in range(1 + draw):
                mark = uniform(rng) * total if again else 0.0
                term, total = _choose(arrays, scratch.terms, place, rest, stop, mark)
            if draw:
                route[i] = term
            if route[i] == _STUCK or not total > 0:
                return 0, 0.0
            odds *= total / stop if route[i] == NO_MOVE else total
            if not 1e-100 < odds < 1e100:
                odds, weight = 1.0, weight + math.log(odds)
        if i and (is_recorded(route[i]) or route[i] == NO_MOVE):
            return i, weight + math.log(odds)
        place = wide(arrays.route_target[route_of(route[i])])
    return 0, 0.0
