"""How a state of the network moves. Everything that indexes states goes through this module.

A state is a padded array: the number of tasks, then one *slot* for each, which packs its station,
its next step and its place. Slots are grouped by station and stand in the order of the line,
except that protected positions are sorted, so that equal states are equal arrays.
"""

from typing import Any

import numpy as np

from qjax.dynamics.arrays import NetworkArrays
from qjax.dynamics.terms import is_recorded, route_of, term_of
from qjax.dynamics.timeline import PLACEMENT
from qjax.logs.log import ARRIVAL, DEPARTURE, SERVICE
from qjax.model.disciplines import (
    OUT_OF_TURN,
    in_service,
    keeps_ahead,
    option_to_pass,
    out_of_turn,
    points_to_join,
    share,
)
from qjax.runtime.compiled import helper, inlined, record
from qjax.runtime.rng import scramble

# A move found by `list_moves`. `option` is where a task that is inside at the start stands: 0 is
# behind its equals, k > 0 is k places ahead of that, and -k is the k-th protected position. From
# OUT_OF_TURN on, it is where any other task joins a loose line.
MOVE = record(i4="position term option", f8="factor")


@inlined
def slot_of(arrays: NetworkArrays, step: int, place: int) -> int:
    return (np.int64(arrays.place_station[place]) << 52) | (np.int64(step) << 20) | place  # type: ignore[return-value]


@inlined
def station_of(slot: int) -> int:
    return slot >> 52


@inlined
def step_of(slot: int) -> int:
    return (slot >> 20) & 0xFFFFFFFF


@inlined
def place_of(slot: int) -> int:
    return slot & 0xFFFFF


@inlined
def copy_state(state: np.ndarray, into: np.ndarray) -> None:
    for i in range(state[0] + 1):
        into[i] = state[i]


@inlined
def same_state(first: np.ndarray, second: np.ndarray) -> bool:
    i = 0
    while i <= first[0] and first[i] == second[i]:
        i += 1
    return i > first[0]


@inlined
def hash_state(state: np.ndarray) -> int:
    total = np.uint64(0)
    for i in range(1, state[0] + 1):
        total = (total ^ (total >> np.uint64(29))) * np.uint64(0x9E3779B1) + np.uint64(state[i])
    return np.int64(scramble(total) >> np.uint64(1))  # type: ignore[return-value]


@inlined
def position_of(state: np.ndarray, step: int) -> int:
    """Where the task with this next step stands, or 0 if there is none."""
    position = state[0]
    while position > 0 and step_of(state[position]) != step:
        position -= 1
    return position


@inlined
def line_end(state: np.ndarray, position: int) -> int:
    """The position after the last task at the station of this one."""
    limit = (station_of(state[position]) + 1) << 52
    while position <= state[0] and state[position] < limit:
        position += 1
    return position


@inlined
def line_of(state: np.ndarray, station: int) -> tuple[int, int]:
    """The positions from which and up to which a station's line runs."""
    first = 1
    while first <= state[0] and station_of(state[first]) < station:
        first += 1
    end = first
    while end <= state[0] and station_of(state[end]) == station:
        end += 1
    return first, end


@inlined
def line_at(arrays: NetworkArrays, gap: int, station: int) -> Any:
    """The rule of a station's line during a gap."""
    return arrays.lines[arrays.gap_staffing[gap], station]


@inlined
def serving(arrays: NetworkArrays, gap: int, station: int, tasks: int) -> tuple[int, float]:
    """How many tasks of a line are in service, and the share of a server that each has."""
    line = line_at(arrays, gap, station)
    served = in_service(line, tasks)
    return served, share(line, served)


@inlined
def share_of(arrays: NetworkArrays, gap: int, state: np.ndarray, position: int) -> float:
    """The share of a server that the task at this position has."""
    station, first = station_of(state[position]), position
    while first > 1 and station_of(state[first - 1]) == station:
        first -= 1
    served, each = serving(arrays, gap, station, line_end(state, position) - first)
    return each if position < first + served else 0.0


@inlined
def enter_gap(arrays: NetworkArrays, gap: int, state: np.ndarray) -> bool:
    """Bring a gap's newcomers to the entrance. False if the state has missed a step of a tick."""
    if gap > 0 and arrays.gap_boost[gap - 1, 0] > 0:
        for i in range(1, state[0] + 1):
            if arrays.step_gap[step_of(state[i])] < gap:
                return False
    for i in range(arrays.gap_newcomers[gap], arrays.gap_newcomers[gap + 1]):
        step = arrays.newcomers[i]
        state[0] += 1
        state[state[0]] = slot_of(arrays, step, arrays.step_entrance[step])
    return True


@inlined
def terms_from(arrays: NetworkArrays, place: int) -> range:
    """The terms of the routes out of a place."""
    return range(term_of(arrays.place_routes[place], 0), term_of(arrays.place_routes[place + 1], 0))


@inlined
def can_hide(arrays: NetworkArrays, step: int, route: int) -> bool:
    """Whether a task can take this route unseen, and still meet the rest of its log."""
    if not arrays.route_hides[route]:
        return False
    return arrays.distance[arrays.step_future[step], arrays.route_target[route]] >= 0


@inlined
def can_show(arrays: NetworkArrays, step: int, route: int) -> bool:
    """Whether this route would be the task's next step, and let it meet the rest of its log."""
    kind, named, target = (
        arrays.step_kind[step],
        arrays.step_station[step],
        arrays.route_target[route],
    )
    if kind > PLACEMENT or (target < 0) != (kind == DEPARTURE):
        return False
    end = arrays.route_source[route] if kind == SERVICE or kind == DEPARTURE else target  # noqa: SIM109
    if named >= 0 and arrays.place_station[end] != named:
        return False
    return target < 0 or arrays.distance[arrays.step_future[step + 1], target] >= 0


@helper
def list_moves(
    arrays: NetworkArrays, gap: int, state: np.ndarray, opening: bool, moves: np.ndarray
) -> int:
    """Fill `moves` with those that open the gap, or else those inside it. Returns their number.

    A move's rate is its `factor` times the value of its term. The moves into a loose line are only
    listed, for the searches, and have no rate.
    """
    count, first = 0, 1
    in_tick = arrays.gap_boost[gap, 0] > 0
    while first <= state[0]:
        end = line_end(state, first)
        served, each = serving(arrays, gap, station_of(state[first]), end - first)
        for position in range(first, first + served):
            step, place = step_of(state[position]), place_of(state[position])
            due = arrays.step_gap[step] == gap and (opening or in_tick)
            if opening and not due:
                continue
            kind = arrays.step_kind[step]
            boost = arrays.gap_boost[gap, 0 if kind == ARRIVAL else 1] if in_tick else 1.0
            for route in range(arrays.place_routes[place], arrays.place_routes[place + 1]):
                if not opening and can_hide(arrays, step, route):
                    count = _note(moves, count, position, term_of(route, 0), 0, each)
                    count = _other_turns(arrays, gap, state, moves, count)
                if due and can_show(arrays, step, route):
                    if kind == PLACEMENT:
                        count += _placements(arrays, gap, state, position, route, moves[count:])
                    else:
                        count = _note(moves, count, position, term_of(route, 1), 0, each * boost)
                        count = _other_turns(arrays, gap, state, moves, count)
        first = end
    return count


@inlined
def _note(
    moves: np.ndarray, count: int, position: int, term: int, option: int, factor: float
) -> int:
    move = moves[count]
    move["position"] = position
    move["term"] = term
    move["option"] = option
    move["factor"] = factor
    return count + 1


@inlined
def _other_turns(
    arrays: NetworkArrays, gap: int, state: np.ndarray, moves: np.ndarray, count: int
) -> int:
    """If the last move leads into a loose line, add one for each point at which it could join."""
    move = moves[count - 1]
    place = arrays.route_target[route_of(move["term"])]
    station = arrays.place_station[place]
    if place >= 0 and line_at(arrays, gap, station).loose:
        first, end = line_of(state, station)
        others = end - first - (first <= move["position"] < end)
        points = points_to_join(line_at(arrays, gap, station), others)
        for passed in range(points if points > 1 else 0):
            option = option_to_pass(passed, points, 0.5)
            count = _note(moves, count, move["position"], move["term"], option, 1.0)
    return count


@inlined
def _equals(
    arrays: NetworkArrays, state: np.ndarray, line: Any, span: tuple[int, int], place: int
) -> tuple[int, int]:
    """The run of waiting tasks, between two positions, that are as urgent as one at `place`.

    At the start a loose line is in any order, so there that is all of them.
    """
    rank, (first, end) = arrays.place_rank[place], span
    if line.loose:
        return first, end
    while first < end and arrays.place_rank[place_of(state[first])] < rank:
        first += 1
    while end > first and arrays.place_rank[place_of(state[end - 1])] > rank:
        end -= 1
    return first, end


@helper
def _placements(
    arrays: NetworkArrays, gap: int, state: np.ndarray, position: int, route: int, moves: np.ndarray
) -> int:
    """The prior of a task inside at the start: any place, and any point of a shuffled line."""
    count, entrance, place = 0, arrays.route_source[route], arrays.route_target[route]
    chance = 1 / (arrays.place_routes[entrance + 1] - arrays.place_routes[entrance])
    station = arrays.place_station[place]
    first, end = line_of(state, station)
    line = line_at(arrays, gap, station)
    protected = line.protected
    if end - first < protected:
        return _note(moves, count, position, term_of(route, 1), 0, chance)
    points = end - first + 1
    for seat in range(protected):
        count = _note(moves, count, position, term_of(route, 1), -1 - seat, chance / points)
    ahead, behind = _equals(arrays, state, line, (first + protected, end), place)
    chance *= (points - protected) / points / (behind - ahead + 1)
    for option in range(behind - ahead + 1):
        count = _note(moves, count, position, term_of(route, 1), option, chance)
    return count


@inlined
def apply_move(
    arrays: NetworkArrays, gap: int, state: np.ndarray, position: int, term: int, option: int
) -> int:
    """Move a task, in place. Returns its new position, or 0 if it left the network."""
    step = step_of(state[position])
    station, first = station_of(state[position]), position
    while first > 1 and station_of(state[first - 1]) == station:
        first -= 1
    state[0] -= 1
    for i in range(position, state[0] + 1):
        state[i] = state[i + 1]
    promoted = first + line_at(arrays, gap, station).protected - 1
    if position <= promoted <= state[0] and station_of(state[promoted]) == station:
        _sort_in(state, first, promoted)
    place = arrays.route_target[route_of(term)]
    if place < 0:
        return 0

    slot = slot_of(arrays, step + is_recorded(term), place)
    station = arrays.place_station[place]
    first, end = line_of(state, station)
    line = line_at(arrays, gap, station)
    waiting = first + line.protected
    if end < waiting:
        _insert(state, end, slot)
        return _sort_in(state, first, end)
    if option < 0:  # It takes the seat of another, who is then first among its equals.
        displaced = state[first - 1 - option]
        for i in range(first - 1 - option, waiting - 1):
            state[i] = state[i + 1]
        state[waiting - 1] = slot
        _insert(
            state, _equals(arrays, state, line, (waiting, end), place_of(displaced))[0], displaced
        )
        return _sort_in(state, first, waiting - 1)
    if option >= OUT_OF_TURN:
        position = first + out_of_turn(line, end - first, option)
    elif arrays.step_kind[step] == PLACEMENT:
        position = _equals(arrays, state, line, (waiting, end), place)[1] - option
    else:
        position, rank = end, arrays.place_rank
        while position > first and not keeps_ahead(
            line, position - 1 - first, rank[place_of(state[position - 1])], rank[place]
        ):
            position -= 1
    _insert(state, position, slot)
    return position


@inlined
def _insert(state: np.ndarray, position: int, slot: int) -> None:
    for i in range(state[0], position - 1, -1):
        state[i + 1] = state[i]
    state[position] = slot
    state[0] += 1


@inlined
def _sort_in(state: np.ndarray, first: int, position: int) -> int:
    """Sort the last protected slot into those before it. Returns where it lands."""
    slot = state[position]
    while position > first and state[position - 1] > slot:
        state[position] = state[position - 1]
        position -= 1
    state[position] = slot
    return position
