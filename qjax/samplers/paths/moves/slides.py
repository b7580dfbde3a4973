"""The cheapest move: one time slides, and only the span that it crosses is weighed.

That weight is a closed form for exponential service, which a property test ties to the replay.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.dynamics.replay import entry_mark, exit_mark, is_exit, stay_of
from qjax.model.disciplines import share
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.layout import StayIndex
from qjax.samplers.paths.lines import (
    GENERAL,
    SERVERS,
    SHARED,
    SINGLE,
    StationLines,
    ends_of,
    entry_time,
    exit_after,
    exit_time,
    is_open,
)
from qjax.samplers.paths.moves.scratch import SLIDES, Scratch, count_move

_PASSES, _MIRRORED = 4, 0.85  # in a sweep, and the share of them that mirror


class Leeway(NamedTuple):
    """How far a move can slide and keep the order of every FCFS line, and whom it touches there."""

    low: float
    high: float
    ending_rate: float  # of the stay that it ends, if that is in such a line
    heir_rate: float  # of the stay that takes over its server,
    heir_came: float  # and when that one came
    beginning_rate: float  # of the stay that it begins, if that is in such a line,
    freed: float  # and when a server is free for it
    shared_pace: float  # about how fast the density changes in SHARED lines


@inlined
def can_slide(stays: np.ndarray, stay: int) -> bool:
    left, right = stays[stays[stay]["before"]], stays[stay]
    apart = left["kind"] != right["kind"] or left["line"] != right["line"]
    return bool(left["kind"] != GENERAL and right["kind"] != GENERAL and apart)


@helper
def slide_all(lines: StationLines, index: StayIndex, scratch: Scratch, rng: np.ndarray) -> None:
    """Slide every time that can, a few times over.

    They take turns in an order that no slide changes: that of an FCFS line, or else of the tasks.
    """
    marks, stays, turns, used = lines.marks, lines.stays, index.turns, 0
    separate(lines)
    for line in range(len(lines.heads)):
        first, last = ends_of(line)
        at = marks[first]["later"]
        while at != last and lines.heads[line]["kind"] in (SINGLE, SERVERS):
            turns[used] = stay = stay_of(at)
            used += is_open(stays, stay) and can_slide(stays, stay)
            at = marks[at]["later"]
    for entrance in index.entrances:
        stay = wide(stays[entrance]["after"])
        while stay:
            turns[used] = stay
            if is_open(stays, stay) and stays[stay]["kind"] not in (SINGLE, SERVERS):
                used += can_slide(stays, stay)
            stay = wide(stays[stay]["after"])
    for _ in range(_PASSES):
        mirror = uniform(rng) < _MIRRORED
        for turn in range(used):
            count_move(scratch, SLIDES, _slide(lines, rng, turns[turn], mirror))
    merge(lines)


@inlined
def _slide(lines: StationLines, rng: np.ndarray, stay: int, mirror: bool) -> bool:
    """A Metropolis step on the beginning of a stay.

    To `mirror` the time in its range trades the spans on its two sides. Done to one task after
    another, that carries a span along a whole queue, where random steps would only diffuse.
    """
    leeway, old = leeway_of(lines, stay), entry_time(lines.marks, stay)
    low, high = leeway.low, leeway.high
    width = 5 / max(leeway.ending_rate, leeway.beginning_rate, leeway.shared_pace)
    if mirror and not leeway.shared_pace and high - low < 2 * width:
        new = low + (high - old)
    else:
        start = old - uniform(rng) * width
        low, high = max(low, start), min(high, start + width)
        new = low + uniform(rng) * (high - low)
    if not low < new < high:
        return False
    gain, odds = weigh_slide(lines, stay, leeway, new)
    if (gain < -1e-12 or odds != 1) and uniform(rng) > odds * math.exp(gain):
        return False
    make_slide(lines, stay, new)
    return True


@inlined
def leeway_of(lines: StationLines, stay: int) -> Leeway:
    """That of the move which begins a stay, in lines that `separate` has taken apart."""
    marks, stays = lines.marks, lines.stays
    right, before = stays[stay], wide(stays[stay]["before"])
    left, low = stays[before], max(right["low"], entry_time(marks, before))
    high = min(right["high"], exit_time(marks, stay))
    ending = heir_rate = came = beginning = freed = pace = 0.0
    if left["kind"] in (SINGLE, SERVERS):
        single = left["kind"] == SINGLE  # Its links run through the entries, each before its exit.
        link = marks[exit_mark(before) - single]
        low = max(low, marks[link["earlier"] + single]["time"])
        high = min(high, marks[link["later"] + single]["time"])
        heir = link["later"] if single else link["partner"]
        ending, heir_rate, came = left["rate"], stays[stay_of(heir)]["rate"], marks[heir]["time"]
    elif left["kind"] == SHARED:
        pace = left["rate"] * share(lines.heads[left["line"]], marks[entry_mark(before)]["count"])
    if right["kind"] in (SINGLE, SERVERS):
        link = marks[entry_mark(stay)]
        low = max(low, marks[link["earlier"]]["time"])
        high = min(high, marks[link["later"]]["time"])
        opener = exit_after(link["earlier"]) if right["kind"] == SINGLE else link["partner"]
        beginning, freed = right["rate"], marks[opener]["time"]
    elif right["kind"] == SHARED:
        present = marks[exit_mark(stay)]["count"] + 1
        pace = max(pace, right["rate"] * share(lines.heads[right["line"]], present))
    return Leeway(low, high, ending, heir_rate, came, beginning, freed, pace)


@inlined
def weigh_slide(lines: StationLines, stay: int, leeway: Leeway, new: float) -> tuple[float, float]:
    """The density's ratio, as exp(first) * second, if a stay begins at `new`."""
    old, came, freed = entry_time(lines.marks, stay), leeway.heir_came, leeway.freed
    gain = leeway.ending_rate * (old - new) + leeway.heir_rate * (max(came, new) - max(came, old))
    gain, odds = gain + leeway.beginning_rate * (max(freed, new) - max(freed, old)), 1.0
    for mark in (exit_mark(wide(lines.stays[stay]["before"])), entry_mark(stay)):
        if lines.stays[stay_of(mark)]["kind"] == SHARED:
            exponent, factor = _weigh_shift(lines, mark, new)
            gain, odds = gain + exponent, odds * factor
    return gain, odds


@inlined
def make_slide(lines: StationLines, stay: int, new: float) -> None:
    for mark in (exit_mark(wide(lines.stays[stay]["before"])), entry_mark(stay)):
        if lines.stays[stay_of(mark)]["kind"] == SHARED:
            _shift(lines.marks, mark, new, lines.stays[stay_of(mark)]["rate"])
        lines.marks[mark]["time"] = new


@inlined
def _weigh_shift(lines: StationLines, mark: int, new: float) -> tuple[float, float]:
    """The density's ratio, as exp(first) * second, if a mark of a SHARED line moves to `new`."""
    marks, own = lines.marks, lines.stays[stay_of(mark)]
    rate, line, now = own["rate"], lines.heads[own["line"]], marks[mark]["time"]
    forward = new > now
    shrinks = forward != is_exit(mark)
    at = mark if forward else wide(marks[mark]["earlier"])  # the mark that a span follows
    cost, product, first = 0.0, 1.0, marks[at]["count"] - shrinks + 1
    while True:
        others, load = marks[at]["count"] - shrinks, marks[at]["load"] - rate * shrinks
        each = share(line, others + 1)
        shared = others >= line["capacity"]
        hazard = each * (rate - (load / others if shared else 0.0))
        crossed = wide(marks[at]["later"]) if forward else at
        time = marks[crossed]["time"]
        arrived = (time >= new) == forward
        cost += hazard * abs((new if arrived else time) - now)
        if arrived:
            break
        now, ends = time, is_exit(crossed)
        tasks = others + (not forward)  # beside this one, just before the other's end
        product *= tasks / (tasks + 1) if ends & (tasks >= line["capacity"]) else 1.0
        if product < 1e-100:
            cost -= math.log(product)
            product = 1.0
        at = crossed if forward else wide(marks[at]["earlier"])
    ending = each / share(line, first) if is_exit(mark) else 1.0
    return (cost, ending / product) if shrinks else (-cost, ending * product)


@inlined
def _shift(marks: np.ndarray, mark: int, new: float, rate: float) -> None:
    own = marks[mark]
    forward, earlier, later = new > own["time"], own["earlier"], own["later"]
    sign = 1 if forward == is_exit(mark) else -1
    marks[earlier]["later"], marks[later]["earlier"] = later, earlier
    while marks[later]["time"] < new if forward else marks[earlier]["time"] >= new:
        crossed = marks[later if forward else earlier]
        crossed["count"] += sign
        crossed["load"] += sign * rate
        earlier, later = (later, crossed["later"]) if forward else (crossed["earlier"], earlier)
    step = -1 if is_exit(mark) else 1
    own["count"], own["load"] = marks[earlier]["count"] + step, marks[earlier]["load"] + step * rate
    own["earlier"], own["later"] = earlier, later
    marks[earlier]["later"] = marks[later]["earlier"] = mark


@helper
def separate(lines: StationLines) -> None:
    """Link the entries and the exits of each SERVERS line in two chains, and pair them off.

    With c servers, the k-th task to come starts once the (k - c)-th to go has gone. So while the
    order of the entries and that of the exits are kept, each mark affects one other: its `partner`.
    """
    marks = lines.marks
    for line in range(len(lines.heads)):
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


@helper
def merge(lines: StationLines) -> None:
    """Undo `separate`, at the marks' present times."""
    marks = lines.marks
    for line in range(len(lines.heads)):
        if lines.heads[line]["kind"] != SERVERS:
            continue
        (last, tail), count = ends_of(line), 0
        came, went = wide(marks[last]["later"]), wide(marks[exit_after(last)]["later"])
        while went != exit_after(tail):
            at = went if marks[went]["time"] <= marks[came]["time"] else came
            later, count = wide(marks[at]["later"]), count + (-1 if is_exit(at) else 1)
            came, went = (came, later) if is_exit(at) else (later, went)
            marks[last]["later"], marks[at]["earlier"], marks[at]["count"] = at, last, count
            if not is_exit(at):
                own, freed = lines.stays[stay_of(at)], marks[marks[at]["partner"]]["time"]
                own["start"] = max(marks[at]["time"], freed)
                own["work"] = marks[exit_after(at)]["time"] - own["start"]
            last = at
        marks[last]["later"], marks[tail]["earlier"] = tail, last
