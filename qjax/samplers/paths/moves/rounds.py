"""One round of a hidden cycle, added to some legs or taken from them.

A leg that goes round many times is too long to redraw whole. A random stay is split in two around a
walk that returns to its place, and the reverse joins a stay to the next one there. Tasks in a loop
of FCFS lines cannot pass each other, so all who are in it must gain or lose a round together.
"""

import math

import numpy as np

from qjax.dynamics.arrays import NetworkArrays
from qjax.dynamics.replay import FAR
from qjax.dynamics.states import can_hide
from qjax.dynamics.terms import NO_MOVE, is_recorded, route_of, term_of
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.layout import StayIndex
from qjax.samplers.paths.moves.pickups import pass_calls
from qjax.samplers.paths.moves.reroute import adopt, count_users, make_segment
from qjax.samplers.paths.moves.retime import exchange
from qjax.samplers.paths.moves.scratch import CYCLES, LONGEST, NEW, OLD, Scratch, count_move
from qjax.samplers.paths.records import StationLines


@helper
def change_rounds(
    arrays: NetworkArrays,
    lines: StationLines,
    index: StayIndex,
    scratch: Scratch,
    rng: np.ndarray,
    legs: int,
) -> None:
    """Change the first `legs` of `scratch.group`, which are of different tasks."""
    stays, spare, log_odds, adding = lines.stays, index.spare[0], 0.0, False
    for task in range(legs):
        step = scratch.group[task]
        segment, route = scratch.segments[task, OLD], scratch.routes[task, NEW]
        first, length = _any_stay(stays, rng, index.legs[step])
        adding = adding if task else uniform(rng) < 0.5
        stay, place, segment[0]["stay"], moves = first, wide(stays[first]["place"]), first, 0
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
            log_odds += math.log(total) if adding else -math.log(total)
        old, new = (1, moves + 1) if adding else (moves + 1, 1)
        for i in range(old):
            segment[i]["low"], segment[i]["high"] = -FAR, FAR
        segment[old]["stay"] = 0
        route[0], route[new] = stays[first]["term"], stays[stays[stay]["after"]]["term"]
        make_segment(arrays, lines, scratch, task, new, index.spare[: spare + 1])
        if len(lines.calls) > 1 and not pass_calls(lines, rng, scratch.segments[task]):
            return
        spare, log_odds = spare - new, log_odds + math.log(length / (length + new - old))
    accepted = exchange(lines, rng, scratch.segments, legs, log_odds, scratch.group[:0])
    count_move(scratch, CYCLES, accepted)
    if accepted:
        count_users(arrays, lines, scratch, legs, OLD, -1)
        count_users(arrays, lines, scratch, legs, NEW, 1)
        index.spare[0] = spare
        for task in range(legs):
            adopt(stays, index, scratch, task)


@inlined
def _any_stay(stays: np.ndarray, rng: np.ndarray, first: int) -> tuple[int, int]:
    """A random stay of the leg that begins with one, and how many it has."""
    stay, length = first, 1
    while _goes_on(stays, stay):
        stay, length = wide(stays[stay]["after"]), length + 1
    for _ in range(int(uniform(rng) * length)):
        first = wide(stays[first]["after"])
    return first, length


@inlined
def _goes_on(stays: np.ndarray, stay: int) -> bool:
    """Whether a hidden move ends a stay."""
    term = stays[stays[stay]["after"]]["term"]
    return bool(term != NO_MOVE and not is_recorded(term))
