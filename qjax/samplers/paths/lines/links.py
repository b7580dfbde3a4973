"""The records that link a path's stays into lines, and finding a place among them.

A line is one station in one busy period. It links its stays' marks in the order of time. Its first
and last links belong to two stays of no task, which are the first rows of `stays`.
"""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.replay import entry_mark, exit_mark, is_exit, stay_of
from qjax.model.disciplines import Line
from qjax.runtime.compiled import inlined, wide


def _record(floats: str, integers: str) -> np.dtype:
    fields = [(name, "f8") for name in floats.split()] + [(n, "i4") for n in integers.split()]
    return np.dtype(fields, align=True)


# `count` and `load` are the number of tasks just after a mark, and the sum of their rates.
MARK = _record("time load", "earlier later count partner")
# `term`, `step` and `option` are those of the move that begins a stay, which must fall between
# `low` and `high`. `before` and `after` are its task's other stays, and `cut` says that it outlasts
# the watch. Only the general weighing keeps `work`, and `start` where no service is interrupted.
STAY = _record("rate low high start work", "line kind place rank term step option before after cut")
# A line's rule, its kind, and the mark at which the last search in it ended.
HEAD = _record("", " ".join([*Line._fields, "kind", "cursor"]))

# Kinds of line. GENERAL is right for every discipline, and SERVERS is a GENERAL that is known to be
# FCFS. SINGLE is one FCFS server, and links only its entries. SHARED serves everyone. NO_LINE is
# the kind of the stays that stand for the time before a task comes and after it goes.
NO_LINE, SINGLE, SHARED, GENERAL, SERVERS = range(5)


class StationLines(NamedTuple):
    """All the lines of a path."""

    marks: np.ndarray
    stays: np.ndarray
    heads: np.ndarray
    queues: np.ndarray  # [2, width] scratch for the replay
    faults: np.ndarray  # [1] how many tasks leave while they are not served; 0 between moves


@inlined
def ends_of(line: int) -> tuple[int, int]:
    """The marks that a line's links run from and to."""
    return entry_mark(2 * line), entry_mark(2 * line + 1)


@inlined
def entry_time(marks: np.ndarray, stay: int) -> float:
    return marks[entry_mark(stay)]["time"]


@inlined
def exit_time(marks: np.ndarray, stay: int) -> float:
    return marks[exit_mark(stay)]["time"]


@inlined
def exit_after(entry: int) -> int:
    """The other mark of the stay that has this entry."""
    return entry + 1


@inlined
def is_open(stays: np.ndarray, stay: int) -> bool:
    """Whether the log leaves the beginning of a stay open."""
    return bool(stays[stay]["low"] < stays[stay]["high"])


@inlined
def mark_before(marks: np.ndarray, line: np.void, time: float, leaving: bool) -> int:
    """The link after which an entry at `time` belongs, or an exit, which wins a tie."""
    at = line["cursor"]
    while marks[at]["time"] > time or (leaving and marks[at]["time"] == time):
        at = marks[at]["earlier"]
    while True:
        later = marks[at]["later"]
        if marks[later]["time"] > time or (leaving and marks[later]["time"] == time):
            line["cursor"] = at
            return wide(at)
        at = later


@inlined
def served_before(marks: np.ndarray, line: np.void, time: float) -> int:
    """In a SINGLE line, the entry of the last stay to end before `time`."""
    at = line["cursor"]
    while marks[exit_after(at)]["time"] >= time:
        at = marks[at]["earlier"]
    while marks[exit_after(marks[at]["later"])]["time"] < time:
        at = marks[at]["later"]
    line["cursor"] = at
    return wide(at)


@inlined
def neighbour(marks: np.ndarray, stay: int, later: bool) -> int:
    """The stay that began just before this one in its line, or just after."""
    at = entry_mark(stay)
    while at == entry_mark(stay) or is_exit(at):
        at = wide(marks[at]["later"] if later else marks[at]["earlier"])
    return stay_of(at)


@inlined
def link(marks: np.ndarray, line: np.void, mark: int) -> None:
    earlier = mark_before(marks, line, marks[mark]["time"], is_exit(mark))
    new, old = marks[mark], marks[earlier]
    new["earlier"], new["later"] = earlier, old["later"]
    new["count"], new["load"] = old["count"], old["load"]
    marks[old["later"]]["earlier"] = mark
    old["later"] = mark


@inlined
def unlink(marks: np.ndarray, line: np.void, mark: int) -> None:
    earlier, later = marks[mark]["earlier"], marks[mark]["later"]
    marks[earlier]["later"], marks[later]["earlier"], line["cursor"] = later, earlier, earlier
