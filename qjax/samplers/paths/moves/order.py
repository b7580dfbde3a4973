"""Lines taken apart for the moves that keep their order, so that each start can be read off."""

from typing import Any

from qjax.dynamics.replay import entry_mark, is_exit, join, leave, stay_of
from qjax.runtime.compiled import helper, inlined, wide
from qjax.samplers.paths.lines import ends_of, entry_time, exit_after, exit_time, lines_at_hand
from qjax.samplers.paths.records import DELAY, GENERAL, RANKED, SERVERS, SINGLE, StationLines


@helper
def separate(lines: StationLines) -> None:
    """Link the entries and the exits of each SERVERS line in two chains, and pair them off.

    With c servers, the k-th task to come starts once the (k - c)-th to go has gone. So while the
    order of the entries and that of the exits are kept, each mark affects one other: its `partner`.
    In a RANKED line that holds only if no mark passes any other, so its chain stays whole.
    """
    marks = lines.marks
    for line in lines_at_hand(lines):
        if lines.heads[line]["kind"] == RANKED:
            _pair_by_replay(lines, line)
        if lines.heads[line]["kind"] != SERVERS:
            continue
        head, tail = ends_of(line)
        at, came, went = wide(marks[head]["later"]), head, exit_after(head)
        while at != tail:
            earlier, later = went if is_exit(at) else came, wide(marks[at]["later"])
            marks[earlier]["later"], marks[at]["earlier"], marks[at]["partner"] = at, earlier, tail
            came, went = (came, at) if is_exit(at) else (at, went)
            at = later
        marks[came]["later"], marks[went]["later"] = tail, exit_after(tail)
        came, went, free = wide(marks[head]["later"]), exit_after(head), lines.heads[line]["seats"]
        while came != tail:
            free -= 1
            if free < 0:
                went = wide(marks[went]["later"])
            marks[came]["partner"], marks[went]["partner"] = went, came
            came = wide(marks[came]["later"])


@inlined
def _pair_by_replay(lines: StationLines, number: int) -> None:
    marks, line, queue, size = lines.marks, lines.heads[number], lines.queues[0], wide(0)
    head, tail = ends_of(number)
    at = wide(marks[head]["later"])
    while at != tail:
        own = lines.stays[stay_of(at)]
        if is_exit(at):
            freed = leave(line, queue, size, stay_of(at))[2] > 0 and size > line.seats
            marks[at]["partner"] = entry_mark(queue[line.seats - 1].stay) if freed else tail
            marks[marks[at]["partner"]]["partner"] = at
        else:  # Only one that the watch cuts off can wait and get no partner.
            join(line, queue, size, stay_of(at), own.rank, own.option)
            marks[at]["partner"] = exit_after(head if size < line.seats else at)
        size, at = size - 1 if is_exit(at) else size + 1, wide(marks[at]["later"])


@helper
def merge(lines: StationLines) -> None:
    """Undo `separate`, at the marks' present times."""
    marks = lines.marks
    for line in lines_at_hand(lines):
        head, tail = ends_of(line)
        at = wide(marks[head].later)
        while at != tail and lines.heads[line].kind in (SERVERS, RANKED):
            if not is_exit(at):
                update_work(lines, stay_of(at))
            at = wide(marks[at].later)
        if lines.heads[line]["kind"] != SERVERS:
            continue
        (last, tail), count = ends_of(line), 0
        came, went = wide(marks[last]["later"]), wide(marks[exit_after(last)]["later"])
        while went != exit_after(tail):
            at = went if marks[went]["time"] <= marks[came]["time"] else came
            later, count = wide(marks[at]["later"]), count + (-1 if is_exit(at) else 1)
            came, went = (came, later) if is_exit(at) else (later, went)
            marks[last]["later"], marks[at]["earlier"], marks[at]["count"] = at, last, count
            last = at
        marks[last]["later"], marks[tail]["earlier"] = tail, last


@inlined
def pace_of(lines: StationLines, stay: int) -> float:
    """One over the standard deviation of a stay's work, or over its mean if that is less."""
    own = lines.stays[stay]
    return rate_of(lines, own) / (min(float(lines.places[own.place].cv), 1.0) if own.law else 1.0)


@inlined
def rate_of(lines: StationLines, own: Any) -> float:
    """While the lines are apart, the rate of a law changes at its place alone."""
    return float(lines.places[own.place].rate if own.law else own.rate)


@inlined
def freed_by(lines: StationLines, stay: int) -> int:
    """The exit that frees a server for a stay. If none need do so, it is one before all time."""
    link, kind = lines.marks[entry_mark(stay)], lines.stays[stay].kind
    if kind == DELAY:
        return exit_after(ends_of(wide(0))[0])
    return wide(exit_after(link.earlier) if kind == SINGLE else link.partner)


@inlined
def freed_for(lines: StationLines, stay: int) -> float:
    """When a server is free for a stay."""
    return float(lines.marks[freed_by(lines, stay)].time)


@inlined
def start_of(lines: StationLines, stay: int) -> float:
    return max(entry_time(lines.marks, stay), freed_for(lines, stay))


@inlined
def update_work(lines: StationLines, stay: int) -> None:
    """Bring a stay's start and work up to date."""
    own = lines.stays[stay]
    if own.kind != GENERAL:
        own.start = start_of(lines, stay)
        own.work = exit_time(lines.marks, stay) - own.start
