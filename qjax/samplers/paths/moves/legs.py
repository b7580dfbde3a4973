"""Proposing a new route for a *leg*: a task's stays between two of its steps in the log.

The proposal walks the routes that the log allows, each by the value of its term. So the weight of
a leg over its chance of being proposed is the product of the sums that the walk divides by.
"""

import math

import numpy as np

from qjax.dynamics.arrays import NO_MOVE, NetworkArrays
from qjax.dynamics.states import can_hide, can_show
from qjax.dynamics.timeline import END
from qjax.runtime.compiled import inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.moves.exchange import LONGEST

ANYWHERE = -2  # as the target of a leg
_STUCK = -1


@inlined
def _choose(
    arrays: NetworkArrays,
    terms: np.ndarray,
    place: int,
    step: int,
    opening: bool,
    target: int,
    stop: float,
    mark: float,
) -> tuple[int, float]:
    """The term at which the running sum over the ways out of a place passes `mark`, and the sum.

    The ways are the `opening` step; or else hidden moves, the step to `target`, and to `stop`.
    """
    total, chosen = stop, NO_MOVE if mark < stop else _STUCK
    for term in range(2 * arrays.place_routes[place], 2 * arrays.place_routes[place + 1]):
        route = term >> 1
        if term & 1:
            fits = opening or target == ANYWHERE or arrays.route_target[route] == target
            fits = fits and can_show(arrays, step, route)
        else:
            fits = not opening and can_hide(arrays, step, route)
        if fits:
            total += terms[term]
            chosen = term if chosen == _STUCK and mark < total else chosen
    return chosen, total


@inlined
def walk(
    arrays: NetworkArrays,
    terms: np.ndarray,
    place_rates: np.ndarray,
    rng: np.ndarray,
    step: int,
    target: int,
    route: np.ndarray,
    opened: bool,
    draw: bool,
) -> tuple[int, float]:
    """The number of stays of a leg, and the log of its weight over its chance.

    `route` holds its terms, from the one that takes `step` to the one that leads to `target`. To
    `draw` replaces them, but not the first if the leg is `opened`. A walk that fails has no stays.
    """
    place, odds, weight = wide(arrays.route_source[route[0] >> 1]), 1.0, 0.0
    for i in range(LONGEST + 1):
        stop = place_rates[place] if i and arrays.step_kind[step + 1] == END else 0.0
        if i or not opened:
            total, next_step = 0.0, step + (i > 0)
            for again in range(1 + draw):
                mark = uniform(rng) * total if again else 0.0
                term, total = _choose(arrays, terms, place, next_step, i == 0, target, stop, mark)
            if draw:
                route[i] = term
            if route[i] == _STUCK or not total > 0:
                return 0, 0.0
            odds *= total / stop if route[i] == NO_MOVE else total
            if not 1e-100 < odds < 1e100:
                odds, weight = 1.0, weight + math.log(odds)
        if i and (route[i] & 1 or route[i] == NO_MOVE):
            return i, weight + math.log(odds)
        place = wide(arrays.route_target[route[i] >> 1])
    return 0, 0.0
