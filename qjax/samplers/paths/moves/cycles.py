"""Adding one round of a hidden cycle to a leg, or taking one away.

A leg that goes round many times is too long to redraw whole. A stay at some place is split in two
around a walk that returns there, and the reverse joins a stay to the next one at its place.
"""

import math

import numpy as np

from qjax.dynamics.arrays import NO_MOVE, NetworkArrays
from qjax.dynamics.states import can_hide
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.layout import StayIndex
from qjax.samplers.paths.lines import FAR, StationLines
from qjax.samplers.paths.moves.exchange import LONGEST, NEW, OLD, exchange
from qjax.samplers.paths.moves.reroute import adopt, count_users, make_run
from qjax.samplers.paths.moves.scratch import CYCLES, Desk


@helper
def recycle(
    arrays: NetworkArrays,
    yard: StationLines,
    roll: StayIndex,
    desk: Desk,
    rng: np.ndarray,
    step: int,
) -> None:
    """Try either, with equal chances, at a random stay of the leg that a step opens."""
    stays, run, route = yard.stays, desk.runs[0, OLD], desk.routes[0, NEW]
    stay = first = roll.legs[step]
    length = 1
    while _goes_on(stays, stay):
        stay, length = wide(stays[stay]["after"]), length + 1
    for _ in range(int(uniform(rng) * length)):
        first = wide(stays[first]["after"])
    adding, moves, weight = uniform(rng) < 0.5, 0, 0.0
    stay, place, run[0]["stay"] = first, wide(stays[first]["place"]), first
    while not moves or place != stays[first]["place"]:
        moves += 1
        routes, total = range(arrays.place_routes[place], arrays.place_routes[place + 1]), 0.0
        for way in routes:
            total += desk.terms[2 * way] * can_hide(arrays, step + 1, way)
        if moves == LONGEST or not total > 0 or not (adding or _goes_on(stays, stay)):
            return
        if adding:
            left = uniform(rng) * total
            for way in routes:
                if left > 0 and can_hide(arrays, step + 1, way):
                    left, route[moves] = left - desk.terms[2 * way], 2 * way
            place = wide(arrays.route_target[route[moves] >> 1])
        else:
            run[moves]["stay"] = stay = wide(stays[stay]["after"])
            place = wide(stays[stay]["place"])
        weight += math.log(total)
    old, new = (1, moves + 1) if adding else (moves + 1, 1)
    for i in range(old):
        run[i]["low"], run[i]["high"] = 0.0, FAR
    run[old]["stay"] = 0
    route[0], route[new] = stays[first]["term"], stays[stays[stay]["after"]]["term"]
    task, one = wide(0), wide(1)
    make_run(arrays, yard, roll, desk, task, new, roll.spare[0])
    log_odds = (weight if adding else -weight) + math.log(length / (length + new - old))
    desk.counts[CYCLES, 0] += 1
    if exchange(yard, rng, desk.runs, one, log_odds, desk.group[:0]):
        desk.counts[CYCLES, 1] += 1
        count_users(arrays, yard, desk, one, OLD, -1)
        count_users(arrays, yard, desk, one, NEW, 1)
        roll.spare[0] -= new
        adopt(stays, roll, desk, task)


@inlined
def _goes_on(stays: np.ndarray, stay: int) -> bool:
    """Whether a hidden move ends a stay."""
    term = stays[stays[stay]["after"]]["term"]
    return bool(term != NO_MOVE and not term & 1)
