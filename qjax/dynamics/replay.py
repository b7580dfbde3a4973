"""The replay of a station: from when its stays begin and end, when each starts and what it gets.

No other station matters. A *queue* holds the stays that are present, in the order of the line, and
`join`, `serve` and `leave` apply the discipline's rule to it. Stay v has two *marks*, one for its
entry and one for its exit, and a replay visits them in the order of time.
"""

import math
from typing import Any

import numpy as np

from qjax.dynamics.arrays import NetworkArrays
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.terms import NO_MOVE
from qjax.logs.seats import FAR as FAR  # the start of a stay that is never served
from qjax.model.disciplines import OUT_OF_TURN, in_service, keeps_ahead, out_of_turn, share
from qjax.runtime.compiled import compiled, inlined, record, wide

QUEUED = record(i4="stay rank", f8="start work")


@inlined
def entry_mark(stay: int) -> int:
    return 2 * stay


@inlined
def exit_mark(stay: int) -> int:
    return 2 * stay + 1


@inlined
def stay_of(mark: int) -> int:
    return mark >> 1


@inlined
def is_exit(mark: int) -> bool:
    return mark & 1 == 1


@inlined
def position_for(line: Any, queue: np.ndarray, size: int, rank: int, option: int) -> int:
    """Where a stay joins a queue of `size` others."""
    if option >= OUT_OF_TURN:
        return wide(out_of_turn(line, size, option))
    if line.loose and option:  # Inside at the start, where such a line is in any order.
        return size
    while size and not keeps_ahead(line, size - 1, queue[size - 1].rank, rank):
        size -= 1
    return size


@inlined
def join(line: Any, queue: np.ndarray, size: int, stay: int, rank: int, option: int) -> None:
    """Add a stay to a queue of `size` others."""
    for _ in range(size - position_for(line, queue, size, rank, option)):
        queue[size] = queue[size - 1]
        size -= 1
    queue[size].stay, queue[size].rank, queue[size].start, queue[size].work = stay, rank, FAR, 0.0


@inlined
def serve(line: Any, queue: np.ndarray, size: int, now: float, span: float) -> None:
    """Let time pass from `now`, with nobody coming or going."""
    served = in_service(line, size)
    work = span * share(line, served)
    for i in range(served):
        queue[i].start = min(queue[i].start, now)
        queue[i].work += work


@inlined
def leave(line: Any, queue: np.ndarray, size: int, stay: int) -> tuple[float, float, float]:
    """Take a stay out. Returns its start, its work, and the share of a server that it had.

    If it had none, the last is minus its *faults*: by how many places it missed a seat.
    """
    at, served = 0, in_service(line, size)
    while queue[at].stay != stay:
        at += 1
    found = (
        queue[at].start,
        queue[at].work,
        share(line, served) if at < served else served - 1.0 - at,
    )
    for i in range(at, size - 1):
        queue[i] = queue[i + 1]
    return found


@compiled
def replay(
    arrays: NetworkArrays, path: HiddenPath, marks: np.ndarray, queue: np.ndarray, start: np.ndarray
) -> float:
    """Fill in `path.work` and `start`, from `marks` that run through one station after another.

    Returns the log of the product of the shares with which stays end. If one ends while it is not
    served, that is -inf, and its work is 0.
    """
    size, now, log_shares, line = 0, 0.0, 0.0, arrays.lines[0, 0]
    for mark in marks:
        stay = stay_of(mark)
        time, place = path.leave[stay] if is_exit(mark) else path.enter[stay], path.place[stay]
        if size == 0:
            line = arrays.lines[arrays.task_staffing[path.task[stay]], arrays.place_station[place]]
        serve(line, queue, size, now, time - now)
        if is_exit(mark):
            start[stay], path.work[stay], part = leave(line, queue, size, stay)
            if part < 1 and path.ended_by[stay] != NO_MOVE:
                log_shares += math.log(max(part, 0.0))
                path.work[stay] *= part > 0
        else:
            join(line, queue, size, stay, arrays.place_rank[place], path.option[stay])
        size, now = size - 1 if is_exit(mark) else size + 1, time
    return log_shares
