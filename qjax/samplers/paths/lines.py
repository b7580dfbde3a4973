"""Putting a stay into its line or taking it out, and what that adds to the path's log density.

A stay is weighed apart from the terms that begin and end it, by replaying its line with it and
without it. SINGLE, DELAY and exponential SHARED lines have closed forms instead:
benchmarks/crowded.py measures what those save, and a property test ties them to the replay.
"""

import math
from typing import Any

import numpy as np

from qjax.dynamics.replay import FAR, entry_mark, exit_mark, is_exit, join, leave, serve, stay_of
from qjax.model.disciplines import share
from qjax.runtime.compiled import helper, inlined, wide
from qjax.samplers.paths.records import DELAY, NO_LINE, SHARED, SINGLE, StationLines
from qjax.samplers.paths.work import ABSENT, revise

_GONE = FAR, ABSENT  # the start and work of a stay that is out of its line
_NEVER = 1 << 30  # faults. The closed form of a SINGLE line can bear none, at any penalty.


@inlined
def lines_at_hand(lines: StationLines) -> range:
    """Those of the present portion."""
    return range(lines.portion[0].line, lines.portion[1].line)


@inlined
def tasks_at_hand(lines: StationLines) -> range:
    return range(lines.portion[0].task, lines.portion[1].task)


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


@helper
def toggle(lines: StationLines, stay: int, sign: int) -> float:
    """Put a stay into its line (+1) or take it out (-1). Returns what it adds when it is in.

    That leaves out what `settle` will weigh.
    """
    marks, kind = lines.marks, lines.stays[stay]["kind"]
    if kind == NO_LINE:
        return 0.0
    line, linked = lines.heads[lines.stays[stay]["line"]], 1 if kind == SINGLE else 2
    if sign > 0:
        for end in range(linked):
            link(marks, line, entry_mark(stay) + end)
    if kind == SINGLE:
        weight, in_order = _weigh_single(marks, lines.stays, stay, sign)
        lines.faults[0] += sign * _NEVER * (not in_order)
    elif kind == DELAY:
        start = entry_time(marks, stay)
        weight = _differ(lines.stays, stay, (start, exit_time(marks, stay) - start), _GONE, sign)
    elif kind == SHARED:
        weight = _weigh_shared(marks, lines.stays, line, stay, sign)
    else:
        weight = _weigh_by_replay(lines, line, stay, sign)
    if sign < 0:
        for end in range(linked - 1, -1, -1):
            unlink(marks, line, entry_mark(stay) + end)
    return weight


@helper
def _weigh_by_replay(lines: StationLines, line: Any, stay: int, sign: int) -> float:
    """Follow the line with the stay and without it, until the two are the same again."""
    marks, stays, with_it, without = lines.marks, lines.stays, lines.queues[0], lines.queues[1]
    size = _recall(lines, line, stay)  # of the queue without it
    at, now, weight, inside, same = entry_mark(stay), 0.0, 0.0, False, False
    while not same:
        who, own = stay_of(at), stays[stay_of(at)]
        if not is_exit(at):
            join(line, with_it, size + inside, who, own["rank"], own["option"])
            if who != stay:
                join(line, without, size, who, own["rank"], own["option"])
                size += 1
        else:
            start, work, part = leave(line, with_it, size + inside, who)
            weight += _log_share(lines, own, part, sign)
            if who == stay:
                weight += _differ(stays, who, (start, work), _GONE, sign)
            else:
                other_start, other_work, part = leave(line, without, size, who)
                weight += _gain(stays, who, (start, other_start), work - other_work, sign)
                weight, size = weight - _log_share(lines, own, part, -sign), size - 1
        inside ^= who == stay
        marks[at]["count"] += sign * inside
        same = not inside
        for i in range(size if same else 0):
            same &= with_it[i].stay == without[i].stay
        now, at = marks[at]["time"], wide(marks[at]["later"])
        span = 0.0 if same else marks[at]["time"] - now
        serve(line, with_it, size + inside, now, span)
        serve(line, without, size, now, span)
    for i in range(size):  # Those still there will be served alike from now on.
        who = wide(with_it[i].stay)
        later = stays[who]["start"] if stays[who]["start"] > now else FAR
        starts = min(with_it[i].start, later), min(without[i].start, later)
        weight += _gain(stays, who, starts, with_it[i].work - without[i].work, sign)
    return weight


@inlined
def _differ(
    stays: np.ndarray,
    stay: int,
    with_it: tuple[float, float],
    without: tuple[float, float],
    sign: int,
) -> float:
    """What it adds that a stay has one start and work with the toggled stay, and one without."""
    old, new = (without, with_it) if sign > 0 else (with_it, without)
    return sign * revise(stays, stay, old, new)


@inlined
def _gain(
    stays: np.ndarray, stay: int, starts: tuple[float, float], gained: float, sign: int
) -> float:
    """The same for a stay that has `gained` work by the toggled one."""
    work = stays[stay]["work"]
    with_it, without = (work + gained, work) if sign > 0 else (work, work - gained)
    return _differ(stays, stay, (starts[0], with_it), (starts[1], without), sign)


@inlined
def _log_share(lines: StationLines, own: np.void, part: float, sign: int) -> float:
    """The log of the share with which a stay ends. With none, its faults are counted."""
    if own["cut"] or part == 1:
        return 0.0
    lines.faults[0] += sign * int(max(-part, 0.0))
    return math.log(part) if part > 0 else 0.0


@inlined
def _recall(lines: StationLines, line: Any, stay: int) -> int:
    """Rebuild, in both queues, the line that a stay finds, with no work done. Returns its size."""
    marks, stays, queue, spare = lines.marks, lines.stays, lines.queues[0], lines.queues[1]
    last = first = at = wide(marks[entry_mark(stay)]["earlier"])
    now = entry_time(marks, stay)
    # The order of a loose line follows only from all that happened since nobody waited.
    while line.loose and marks[at]["count"] > line.seats:
        first = at = wide(marks[at]["earlier"])
        now = marks[at]["time"]
    count, size, others = marks[at]["count"], wide(0), 0
    while size + others < count:
        who = stay_of(at)
        if not is_exit(at) and exit_time(marks, who) > now:
            if line.protected and stays[who]["start"] <= now:
                join(line, queue, size, who, stays[who]["rank"], 0)
                queue[size].start, size = stays[who]["start"], size + 1
            else:
                spare[others].stay, others = who, others + 1
        at = wide(marks[at]["earlier"])
    for i in range(others - 1, -1, -1):  # in the order in which they came
        join(line, queue, size, wide(spare[i].stay), stays[spare[i].stay]["rank"], 0)
        size += 1
    while first != last:
        first = wide(marks[first]["later"])
        if is_exit(first):
            leave(line, queue, size, stay_of(first))
        else:
            own = stays[stay_of(first)]
            join(line, queue, size, stay_of(first), own["rank"], own["option"])
        size += -1 if is_exit(first) else 1
        serve(line, queue, size, marks[first]["time"], 0.0)
    for i in range(size):
        if not line.protected and stays[queue[i].stay]["start"] <= now:
            queue[i].start = stays[queue[i].stay]["start"]
        spare[i] = queue[i]
    return size


@inlined
def _weigh_single(marks: np.ndarray, stays: np.ndarray, stay: int, sign: int) -> tuple[float, bool]:
    """A stay starts once it has come and the one ahead has left, and delays only the next."""
    own, end = marks[entry_mark(stay)], exit_time(marks, stay)
    freed, behind = marks[exit_after(own["earlier"])]["time"], stay_of(own["later"])
    came, went, start = entry_time(marks, behind), exit_time(marks, behind), max(own["time"], freed)
    weight = _differ(stays, stay, (start, end - start), _GONE, sign)
    if end > came or freed > came:
        late, early = max(came, end), max(came, freed)
        weight += _differ(stays, behind, (late, went - late), (early, went - early), sign)
    in_order = freed < end < went
    if stays[stay]["cut"]:
        in_order = stays[behind]["cut"] != 0
    return weight, in_order


@inlined
def _weigh_shared(marks: np.ndarray, stays: np.ndarray, line: Any, stay: int, sign: int) -> float:
    """All who are present lose the same part of their service, so their summed rate will do."""
    rate, at, cost, product = stays[stay]["rate"], entry_mark(stay), 0.0, 1.0
    while at != exit_mark(stay):
        mark = marks[at]
        others, load = mark["count"] - (sign < 0), mark["load"] - rate * (sign < 0)
        mark["count"], mark["load"] = others + (sign > 0), load + rate * (sign > 0)
        at, each = wide(mark["later"]), share(line, others + 1)
        lost = each / line.capacity if others >= line.capacity else 0.0
        span = marks[at]["time"] - mark["time"]
        cost += span * (rate * each - load * lost * share(line, others))
        if is_exit(at) and not stays[stay_of(at)]["cut"]:
            product *= each if stay_of(at) == stay else 1 - lost
            if product < 1e-200:
                cost, product = cost - math.log(product), 1.0
    return math.log(product) - cost
