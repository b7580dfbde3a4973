"""Adding one round of a hidden cycle to a leg, or taking one away.

A leg that goes round many times is too long to redraw whole. A stay at some place is split in two
around a walk that returns there, and the reverse joins a stay to the next one at its place.
"""

import math

import numpy as np

from qjax.dynamics.arrays import NetworkArrays
from qjax.dynamics.replay import FAR
from qjax.dynamics.states import can_hide
from qjax.dynamics.terms import NO_MOVE, is_recorded, route_of, term_of
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.lines.layout import StayIndex
from qjax.samplers.paths.lines.links import StationLines
from qjax.samplers.paths.moves.exchange import exchange
from qjax.samplers.paths.moves.reroute import adopt, count_users, make_segment
from qjax.samplers.paths.moves.scratch import ACCEPTED, CYCLES, LONGEST, NEW, OLD, TRIED, Scratch


@helper
def change_rounds(
    arrays: NetworkArrays,
    lines: StationLines,
    index: StayIndex,
    scratch: Scratch,
    rng: np.ndarray,
    step: int,
) -> None:
    """Try either, with equal chances, at a random stay of the leg that a step opens."""
    stays, segment, route = lines.stays, scratch.segments[0, OLD], scratch.routes[0, NEW]
    stay = first = index.legs[step]
    length = 1
    while _goes_on(stays, stay):
        stay, length = wide(stays[stay]["after"]), length + 1
    for _ in range(int(uniform(rng) * length)):
        first = wide(stays[first]["after"])
    adding, moves, weight = uniform(rng) < 0.5, 0, 0.0
    stay, place, segment[0]["stay"] = first, wide(stays[first]["place"]), first
    while not moves or place != stays[first]["place"]:
        moves += 1
        routes, total = range(arrays.place_routes[place], arrays.place_routes[place + 1]), 0.0
        for way in routes:
            total += scratch.terms[term_of(way, 0)] * can_hide(arrays, step + 1, way)
        if moves == LONGEST or not total > 0 or not (adding or _goes_on(stays, stay)):
            return
        if adding:
            left = uniform(rng) * total
            for way in routes:
                if left > 0 and can_hide(arrays, step + 1, way):
                    left, route[moves] = left - scratch.terms[term_of(way, 0)], term_of(way, 0)
            place = wide(arrays.route_target[route_of(route[moves])])
        else:
            segment[moves]["stay"] = stay = wide(stays[stay]["after"])
            place = wide(stays[stay]["place"])
        weight += math.log(total)
    old, new = (1, moves + 1) if adding else (moves + 1, 1)
    for i in range(old):
        segment[i]["low"], segment[i]["high"] = -FAR, FAR
    segment[old]["stay"] = 0
    route[0], route[new] = stays[first]["term"], stays[stays[stay]["after"]]["term"]
    task, one = wide(0), wide(1)
    make_segment(arrays, lines, scratch, task, new, index.spare[: index.spare[0] + 1])
    log_odds = (weight if adding else -weight) + math.log(length / (length + new - old))
    scratch.counts[CYCLES, TRIED] += 1
    if exchange(lines, rng, scratch.segments, one, log_odds, scratch.group[:0]):
        scratch.counts[CYCLES, ACCEPTED] += 1
        count_users(arrays, lines, scratch, one, OLD, -1)
        count_users(arrays, lines, scratch, one, NEW, 1)
        index.spare[0] -= new
        adopt(stays, index, scratch, task)


@inlined
def _goes_on(stays: np.ndarray, stay: int) -> bool:
    """Whether a hidden move ends a stay."""
    term = stays[stays[stay]["after"]]["term"]
    return bool(term != NO_MOVE and not is_recorded(term))
