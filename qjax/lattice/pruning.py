"""Dropping states that the rest of the log rules out, as soon as they are met.

Both tests relax the network, so neither can drop a state that lies on a compatible path.
"""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import NetworkArrays
from qjax.dynamics.states import (
    can_hide,
    can_show,
    line_of,
    place_of,
    slot_of,
    station_of,
    step_of,
    terms_from,
)
from qjax.dynamics.terms import is_recorded, route_of
from qjax.dynamics.timeline import END, PLACEMENT
from qjax.model.disciplines import keeps_ahead
from qjax.runtime.compiled import helper, inlined
from qjax.runtime.rng import scramble

_REMEMBERED = 1 << 15
_PAIR_STATES = 128  # A pair with more states ahead than this is given the benefit of the doubt.
_PAIR_STEPS = 8  # So is one that gets through this many steps.


class Pruner(NamedTuple):
    """Working memory. Its contents save time and never change an answer."""

    memory: np.ndarray  # [entry, (slot ahead, slot behind, verdict)]
    pairs: np.ndarray  # [pair state, (slot ahead, slot behind)]
    blame: np.ndarray  # the last refusal: gap, step, the other step or -1, station
    active: bool


def make_pruner(active: bool = True) -> Pruner:
    """A pruner for one thread."""
    memory = np.full((_REMEMBERED, 3), -1, np.int64)
    return Pruner(memory, np.empty((_PAIR_STATES, 2), np.int64), np.full(4, -1, np.int64), active)


@helper
def is_viable(
    arrays: NetworkArrays, pruner: Pruner, gap: int, state: np.ndarray, position: int
) -> bool:
    """Whether a state may have a future, given that only the task at `position` has just moved."""
    if position == 0 or not pruner.active:
        return True
    slot, staffing = state[position], arrays.gap_staffing[gap]
    station = station_of(slot)
    placing = arrays.gap_step[gap] >= 0 and arrays.step_kind[arrays.gap_step[gap]] == PLACEMENT
    seats = arrays.lines[staffing, station].seats
    if 1 < seats == arrays.lines[staffing, station].protected:
        first, end = line_of(state, station)
        for waiter in range(first + seats, end):
            moved = placing or waiter == position
            if moved and _blockers(arrays, state, first, waiter, placing) >= seats:
                return _refuse(pruner, gap, state[waiter], -1, station)
    if not _has_single_file(arrays, staffing):
        return True
    for other in range(1, state[0] + 1):
        if other == position:
            continue
        ahead, behind = state[min(position, other)], state[max(position, other)]
        if placing and arrays.place_rank[place_of(ahead)] > arrays.place_rank[place_of(behind)]:
            continue  # A later placement may yet take the seat of the less urgent one.
        entry = scramble(np.uint64(ahead) * np.uint64(31) + np.uint64(behind)) >> np.uint64(49)
        if pruner.memory[entry, 0] != ahead or pruner.memory[entry, 1] != behind:
            pruner.memory[entry, 0], pruner.memory[entry, 1] = ahead, behind
            pruner.memory[entry, 2] = _pair_survives(arrays, pruner.pairs, staffing, ahead, behind)
        if not pruner.memory[entry, 2]:
            return _refuse(pruner, gap, slot, step_of(state[other]), station)
    return True


@inlined
def _refuse(pruner: Pruner, gap: int, slot: int, other: int, station: int) -> bool:
    if gap >= pruner.blame[0]:
        pruner.blame[0], pruner.blame[1] = gap, step_of(slot)
        pruner.blame[2], pruner.blame[3] = other, station
    return False


@inlined
def _has_single_file(arrays: NetworkArrays, staffing: int) -> bool:
    station = 0
    while station < arrays.lines.shape[1] and arrays.lines[staffing, station].seats != 1:
        station += 1
    return station < arrays.lines.shape[1]


@inlined
def _blockers(
    arrays: NetworkArrays, state: np.ndarray, first: int, waiter: int, placing: bool
) -> int:
    """How many tasks ahead of a waiting one must hold their place until after it is served."""
    deadline = arrays.step_gap[step_of(state[waiter])]
    rank = arrays.place_rank[place_of(state[waiter])]
    count = 0
    for ahead in range(first, waiter):
        step, place = step_of(state[ahead]), place_of(state[ahead])
        stays = arrays.pinned[arrays.step_future[step], place] and arrays.step_gap[step] > deadline
        count += stays and not (placing and arrays.place_rank[place] > rank)
    return count


@helper
def _pair_survives(
    arrays: NetworkArrays, pairs: np.ndarray, staffing: int, ahead: int, behind: int
) -> bool:
    """Whether two tasks, alone in the network, could take their steps in the log's order.

    The order of a pair matters only where both are at a station with one seat. There a more
    urgent newcomer may or may not pass the other, since a third task could be in service.
    """
    pairs[0, 0], pairs[0, 1] = ahead, behind
    count, done, horizon = 1, 0, step_of(ahead) + step_of(behind) + _PAIR_STEPS
    while done < count:
        for who in range(2):
            mover, other = pairs[done, who], pairs[done, 1 - who]
            step, place, station = step_of(mover), place_of(mover), station_of(other)
            single = arrays.lines[staffing, station].seats == 1
            if arrays.step_kind[step] == END and arrays.step_kind[step_of(other)] == END:
                return True
            if who == 1 and single and station_of(mover) == station:
                continue
            due = arrays.step_gap[step] <= arrays.step_gap[step_of(other)]
            for term in terms_from(arrays, place):
                route, seen = route_of(term), is_recorded(term)
                if not (
                    due and can_show(arrays, step, route) if seen else can_hide(arrays, step, route)
                ):
                    continue
                target = arrays.route_target[route]
                if target < 0 or step + seen + step_of(other) >= horizon or count + 2 > len(pairs):
                    return True
                moved = slot_of(arrays, step + seen, target)
                if not (single and station_of(moved) == station):
                    count = _visit(pairs, count, min(moved, other), max(moved, other))
                    continue
                line, rank = arrays.lines[staffing, station], arrays.place_rank
                passes = not keeps_ahead(line, line.protected, rank[place_of(other)], rank[target])
                if passes or line.loose:
                    count = _visit(pairs, count, moved, other)
                if not passes or line.protected:
                    count = _visit(pairs, count, other, moved)
        done += 1
    return False


@inlined
def _visit(pairs: np.ndarray, count: int, ahead: int, behind: int) -> int:
    for i in range(count):
        if pairs[i, 0] == ahead and pairs[i, 1] == behind:
            return count
    pairs[count, 0], pairs[count, 1] = ahead, behind
    return count + 1
