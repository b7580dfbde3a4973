"""A path as *stays* in *lines*, and what one stay adds to the path's log density.

A line is one station in one busy period. Given when its stays begin and end, its share of the
density does not depend on any other line. Stay v has two *marks*, 2v for its beginning and 2v + 1
for its end, and a line links its marks in the order of time. Its first and last links are the
stays 2 * line and 2 * line + 1, which belong to no task.

The rate of the move that ends a stay is not counted here: it belongs to that move's term.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.runtime.compiled import helper, inlined, wide


def _record(floats: str, integers: str) -> np.dtype:
    fields = [(name, "f8") for name in floats.split()] + [(n, "i4") for n in integers.split()]
    return np.dtype(fields, align=True)


# `count` and `load` are the number of tasks just after a mark, and the sum of their rates.
MARK = _record("time load", "earlier later count partner")
# `term`, `step` and `option` are those of the move that begins a stay, which must fall between
# `low` and `high`. `before` and `after` are its task's other stays. `seated` is when it reached a
# protected position, and `cut` says that it outlasts the watch.
STAY = _record("rate low high seated", "line kind place rank term step option before after cut")
LINE = _record("", "kind seats capacity protected newest_first cursor")

# Kinds of line. OUTSIDE is for the stays before a task comes and after it goes. SINGLE, one FCFS
# server, links only beginnings. SHARED serves everyone. QUEUE is right for every discipline, and
# SERVERS is a QUEUE that is known to be FCFS.
OUTSIDE, SINGLE, SHARED, QUEUE, SERVERS = range(5)
FAR = 1e300


class StationLines(NamedTuple):
    """All the lines of a path."""

    marks: np.ndarray
    stays: np.ndarray
    lines: np.ndarray
    queues: np.ndarray  # [2, width] scratch: a count, then stays in the order of the line
    faults: np.ndarray  # [1] how many tasks leave while they are not served; 0 between moves


@inlined
def is_loose(stays: np.ndarray, stay: int) -> bool:
    """Whether the log leaves the beginning of a stay open."""
    return bool(stays[stay]["low"] < stays[stay]["high"])


@inlined
def mark_before(marks: np.ndarray, line: np.void, time: float, end: int) -> int:
    """The link after which a beginning at `time` belongs, or an `end`, which wins a tie."""
    at = line["cursor"]
    while marks[at]["time"] > time or (end and marks[at]["time"] == time):
        at = marks[at]["earlier"]
    while True:
        later = marks[at]["later"]
        if marks[later]["time"] > time or (end and marks[later]["time"] == time):
            line["cursor"] = at
            return int(at)
        at = later


@inlined
def served_before(marks: np.ndarray, line: np.void, time: float) -> int:
    """In a SINGLE line, the beginning of the last stay to end before `time`."""
    at = line["cursor"]
    while marks[at + 1]["time"] >= time:
        at = marks[at]["earlier"]
    while marks[marks[at]["later"] + 1]["time"] < time:
        at = marks[at]["later"]
    line["cursor"] = at
    return int(at)


@inlined
def link(marks: np.ndarray, line: np.void, mark: int) -> None:
    earlier = mark_before(marks, line, marks[mark]["time"], mark & 1)
    new, old = marks[mark], marks[earlier]
    new["earlier"], new["later"] = earlier, old["later"]
    new["count"], new["load"] = old["count"], old["load"]
    marks[old["later"]]["earlier"] = mark
    old["later"] = mark


@inlined
def _unlink(marks: np.ndarray, line: np.void, mark: int) -> None:
    earlier, later = marks[mark]["earlier"], marks[mark]["later"]
    marks[earlier]["later"], marks[later]["earlier"], line["cursor"] = later, earlier, earlier


@helper
def toggle(yard: StationLines, stay: int, sign: int) -> float:
    """Put a stay into its line (+1) or take it out (-1). Returns what it adds when it is in."""
    marks, kind = yard.marks, yard.stays[stay]["kind"]
    if kind == OUTSIDE:
        return 0.0
    line, linked = yard.lines[yard.stays[stay]["line"]], 1 if kind == SINGLE else 2
    if sign > 0:
        for end in range(linked):
            link(marks, line, 2 * stay + end)
    if kind == SINGLE:
        weight, in_order = _weigh_single(marks, yard.stays, stay)
        yard.faults[0] += sign * (not in_order)
    elif kind == SHARED:
        weight = _weigh_shared(marks, yard.stays, line["capacity"], stay, sign)
    else:
        weight = _weigh_queue(yard, line, stay, sign)
    if sign < 0:
        for end in range(linked - 1, -1, -1):
            _unlink(marks, line, 2 * stay + end)
    return weight


@inlined
def _weigh_single(marks: np.ndarray, stays: np.ndarray, stay: int) -> tuple[float, bool]:
    own, end = marks[2 * stay], marks[2 * stay + 1]["time"]
    freed, behind = marks[own["earlier"] + 1]["time"], own["later"]
    came = marks[behind]["time"]
    weight = stays[stay]["rate"] * (max(own["time"], freed) - end)
    weight += stays[behind >> 1]["rate"] * (max(came, end) - max(came, freed))
    in_order = freed < end < marks[behind + 1]["time"]
    if stays[stay]["cut"]:
        in_order = stays[behind >> 1]["cut"] != 0
    return weight, in_order


@inlined
def share(capacity: int, served: int) -> float:
    return 1.0 if served <= capacity else capacity / served


@inlined
def _weigh_shared(
    marks: np.ndarray, stays: np.ndarray, capacity: int, stay: int, sign: int
) -> float:
    rate, at, cost, product = stays[stay]["rate"], 2 * stay, 0.0, 1.0
    while at != 2 * stay + 1:
        mark = marks[at]
        others, load = mark["count"] - (sign < 0), mark["load"] - rate * (sign < 0)
        mark["count"], mark["load"] = others + (sign > 0), load + rate * (sign > 0)
        at = mark["later"]
        each = share(capacity, others + 1)
        lost = each / capacity if others >= capacity else 0.0  # by each other task, in proportion
        span = marks[at]["time"] - mark["time"]
        cost += span * (rate * each - load * lost * share(capacity, others))
        if at & 1 and not stays[at >> 1]["cut"]:
            product *= each if at >> 1 == stay else 1 - lost
            if product < 1e-200:
                cost, product = cost - math.log(product), 1.0
    return math.log(product) - cost


@helper
def _weigh_queue(yard: StationLines, line: np.void, stay: int, sign: int) -> float:
    """Follow the line with the stay and without it, until the two are the same again."""
    marks, stays, queues = yard.marks, yard.stays, yard.queues
    _recall(marks, stays, line, stay, queues[0], queues[1])
    at, weight, inside = wide(2 * stay), 0.0, True
    while True:
        inside = inside and at != 2 * stay + 1
        marks[at]["count"] += sign * inside
        later = wide(marks[at]["later"])
        span = marks[later]["time"] - marks[at]["time"]
        for side in range(1 if at >> 1 == stay else 2):
            real = (side == 0) == (sign > 0)
            gain, fault = pass_mark(marks, stays, line, queues[side], at, real)
            weight += -gain if side else gain
            yard.faults[0] += fault if real else -fault
        same = not inside
        for i in range(1, queues[0, 0] + 1 if same else 0):
            same = same and queues[0, i] == queues[1, i]
        if same:
            return weight
        for side in range(2):
            served, load = min(queues[side, 0], line["seats"]), 0.0
            for i in range(1, served + 1):
                load += stays[queues[side, i]]["rate"]
            weight += (span if side else -span) * load * share(line["capacity"], served)
        at = later


@inlined
def _recall(
    marks: np.ndarray,
    stays: np.ndarray,
    line: np.void,
    stay: int,
    queue: np.ndarray,
    copy: np.ndarray,
) -> None:
    """Rebuild, twice, the line that a stay finds."""
    now, at = marks[2 * stay]["time"], marks[2 * stay]["earlier"]
    missing, waiting, queue[0] = marks[at]["count"], 0, 0
    while missing:
        if not at & 1 and marks[at + 1]["time"] > now:
            missing -= 1
            if stays[at >> 1]["seated"] <= now:
                queue[0] += 1
                queue[queue[0]] = at >> 1
            else:
                copy[waiting] = at >> 1
                waiting += 1
        at = marks[at]["earlier"]
    for i in range(waiting - 1, -1, -1):
        _join(stays, line, queue, copy[i])
    for i in range(queue[0] + 1):
        copy[i] = queue[i]


@inlined
def _join(stays: np.ndarray, line: np.void, queue: np.ndarray, stay: int) -> int:
    queue[0] += 1
    at, rank = queue[0], stays[stay]["rank"] - line["newest_first"]
    while at > line["protected"] + 1 and stays[queue[at - 1]]["rank"] > rank:
        queue[at] = queue[at - 1]
        at -= 1
    queue[at] = stay
    return int(at)


@inlined
def pass_mark(
    marks: np.ndarray, stays: np.ndarray, line: np.void, queue: np.ndarray, mark: int, real: bool
) -> tuple[float, int]:
    """Let a stay begin or end. Returns the log of its share as it ends, and 1 if it has none.

    Only the `real` queue notes who is seated when.
    """
    stay, now, protected = mark >> 1, marks[mark]["time"], line["protected"]
    if not mark & 1:
        if _join(stays, line, queue, stay) <= protected and real:
            stays[stay]["seated"] = now
        return 0.0, 0
    at, served = 1, min(queue[0], line["seats"])
    while queue[at] != stay:
        at += 1
    for i in range(at, queue[0]):
        queue[i] = queue[i + 1]
    queue[0] -= 1
    if real and at > protected:
        stays[stay]["seated"] = FAR
    elif real and queue[0] >= protected:
        stays[queue[protected]]["seated"] = now
    if stays[stay]["cut"] or at <= served <= line["capacity"]:
        return 0.0, 0
    return (math.log(line["capacity"] / served), 0) if at <= served else (0.0, 1)
