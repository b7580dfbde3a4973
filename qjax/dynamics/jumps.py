"""A path read in the order of time, as the *jumps* that code which walks through states needs."""

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, NetworkArrays
from qjax.dynamics.path import HiddenPath, empty_path
from qjax.dynamics.replay import QUEUED, entry_mark, exit_mark, replay
from qjax.dynamics.states import apply_move, enter_gap, line_at, position_of, station_of, step_of
from qjax.dynamics.terms import NO_MOVE, is_recorded, route_of
from qjax.dynamics.timeline import PLACEMENT
from qjax.runtime.compiled import compiled, inlined, record, wide
from qjax.runtime.padding import offsets

# A move of the task whose next step is `step`, at `offset` from the start of `gap`. Each gap's
# first jump opens it. The term is NO_MOVE where no step does that, and in a virtual jump.
# `edge` is the move's place in a lattice, if there is one; `open` says that it is not clamped.
JUMP = record(i4="gap step term option edge", bool="open", f8="offset")


def path_of(logged: LoggedNetwork, jumps: np.ndarray) -> HiddenPath:
    """The path that the jumps of some whole busy periods make."""
    arrays = logged.arrays
    if logged.has_placements:  # Those inside at the start enter in an order that forms the lines.
        at, lead = placements_in(logged, jumps)
        jumps, period = jumps.copy(), logged.timeline.gap_period[jumps["gap"][at]]
        gaps = jumps["gap"][at]
        jumps[at] = jumps[at[np.lexsort((-lead[jumps["step"][at]], period))]]
        jumps["gap"][at] = gaps
    place = arrays.route_target[route_of(jumps["term"])]
    step, station = jumps["step"][place >= 0], arrays.place_station[place[place >= 0]]
    # Where the rows of each step's stays will start, and the marks of each station.
    rows = offsets(np.bincount(step, minlength=len(arrays.step_kind)))
    slots, stays = 2 * offsets(np.bincount(station)), len(step)
    path, marks = empty_path(stays), np.empty(2 * stays, np.int64)
    _write(arrays, jumps, rows, slots, path, marks)
    replay(arrays, path, marks, np.empty(logged.width, QUEUED), np.empty(stays))
    return path


def jumps_of(logged: LoggedNetwork, path: HiddenPath) -> np.ndarray:
    """The inverse of `path_of`, for a path through all of the busy periods."""
    arrays, timeline = logged.arrays, logged.timeline
    # Each stay begins with a move, and a task's last stay is followed by its exit or its END.
    last = np.flatnonzero(path.is_last)
    term = np.insert(path.begun_by, last + 1, path.ended_by[last])
    time = np.insert(path.enter, last + 1, path.leave[last])
    takes_step = is_recorded(term) | (term == NO_MOVE)
    moves = np.zeros(len(term), JUMP)
    moves["term"], moves["step"] = term, np.cumsum(takes_step) - takes_step
    moves["option"], real = np.insert(path.option, last + 1, 0), term != NO_MOVE
    moves, time = moves[real], time[real]
    recorded = is_recorded(moves["term"])
    floor = arrays.step_gap[moves["step"] - ~recorded]  # the gap of its task's latest step
    period = timeline.gap_period[floor]
    order = np.lexsort((floor, time, period))
    moves, time, period, floor, recorded = (
        a[order] for a in (moves, time, period, floor, recorded)
    )
    # Where rounding puts a hidden move in another gap, the recorded ones around it decide.
    ceiling = np.where(recorded, floor - (arrays.gap_step[floor] >= 0), len(arrays.gap_step))
    gap = np.searchsorted(timeline.gap_period + 1j * arrays.gap_start, period + 1j * time, "right")
    gap = np.minimum(gap - 1, np.minimum.accumulate(ceiling[::-1])[::-1])
    moves["gap"] = gap = np.where(recorded, floor, np.maximum(gap, np.maximum.accumulate(floor)))
    offset = np.clip(time - arrays.gap_start[gap], 0, arrays.gap_length[gap])
    moves["offset"] = offset * (~recorded | (arrays.gap_step[gap] < 0))
    unopened = np.flatnonzero(arrays.gap_step < 0)
    openings = np.zeros(len(unopened), JUMP)
    openings["gap"], openings["step"] = unopened, -1
    return np.insert(moves, np.searchsorted(gap, unopened), openings)


def placements_in(logged: LoggedNetwork, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which jumps place a task that is inside at the start, and [step] its *lead*.

    Tasks that join empty lines in the order of falling leads stand as the jumps placed them.
    """
    arrays, lead = logged.arrays, np.zeros(len(logged.arrays.step_kind))
    at = np.flatnonzero(is_recorded(jumps["term"]) & (arrays.step_kind[jumps["step"]] == PLACEMENT))
    _place(arrays, jumps[at], np.zeros(logged.width, np.int64), lead)
    return at, lead


@inlined
def instant(time: float) -> float:
    """A span that tells a time from its neighbours, and is otherwise nothing."""
    return abs(time) * 2.0**-51 + 1e-280


@compiled
def _place(arrays: NetworkArrays, jumps: np.ndarray, state: np.ndarray, lead: np.ndarray) -> None:
    for jump in jumps:
        gap = wide(jump.gap)
        if arrays.gap_fresh[gap]:
            state[0] = 0
        enter_gap(arrays, gap, state)
        apply_move(arrays, gap, state, position_of(state, jump.step), jump.term, jump.option)
        for position in range(1, state[0] + 1):
            newest_first = line_at(arrays, gap, station_of(state[position])).newest_first
            lead[step_of(state[position]) - 1] = position if newest_first else len(state) - position


@compiled
def _write(
    arrays: NetworkArrays,
    jumps: np.ndarray,
    rows: np.ndarray,
    slots: np.ndarray,
    path: HiddenPath,
    marks: np.ndarray,
) -> None:
    """Fill in all of the path but its work, and the marks of each station in turn."""
    latest, first, end = -np.inf, 0, 0  # the last time and the rows of the present busy period
    for i in range(len(jumps)):
        jump, route = jumps[i], route_of(jumps[i].term)
        if jump.term != NO_MOVE:
            time, row = arrays.gap_start[jump.gap] + jump.offset, rows[jump.step]
            if arrays.step_kind[jump.step] != PLACEMENT:
                latest = time = time if time > latest else latest + instant(latest)
            if arrays.place_rate[arrays.route_source[route]] >= 0:
                path.leave[row - 1], path.ended_by[row - 1] = time, jump.term
                _note(arrays, path.place[row - 1], exit_mark(row - 1), slots, marks)
            place = arrays.route_target[route]
            if place >= 0:
                path.task[row], path.place[row] = arrays.step_task[jump.step], place
                path.enter[row], path.begun_by[row], path.option[row] = time, jump.term, jump.option
                _note(arrays, place, entry_mark(row), slots, marks)
                rows[jump.step], end = row + 1, end + 1
        if i + 1 == len(jumps) or (jumps[i + 1].gap != jump.gap and arrays.gap_fresh[jump.gap + 1]):
            closing = max(arrays.gap_start[jump.gap] + arrays.gap_length[jump.gap], latest)
            for row in range(first, end):
                if path.ended_by[row] == NO_MOVE:
                    path.leave[row] = closing
                    _note(arrays, path.place[row], exit_mark(row), slots, marks)
            latest, first = -np.inf, end


@inlined
def _note(
    arrays: NetworkArrays, place: int, mark: int, slots: np.ndarray, marks: np.ndarray
) -> None:
    station = arrays.place_station[place]
    marks[slots[station]] = mark
    slots[station] += 1
