"""Two tasks that move one after the other trade those two times, and so their order.

Slides keep every order, but who overtakes whom at several servers says much about the spread of
their service. A trade leaves each line with the times that it had, and so changes only the work of
the two stays that end and of the two that begin.
"""

import numpy as np

from qjax.dynamics.replay import entry_mark, exit_mark, stay_of
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import exponential
from qjax.samplers.paths.lines import ends_of, entry_time, exit_time, is_open
from qjax.samplers.paths.moves.order import rate_of, start_of
from qjax.samplers.paths.moves.scratch import TRADES, Scratch, count_move
from qjax.samplers.paths.moves.slides import can_slide, move_mark
from qjax.samplers.paths.records import DELAY, NO_LINE, SERVERS, StationLines
from qjax.samplers.paths.work import weigh_stay


@helper
def trade_all(lines: StationLines, scratch: Scratch, rng: np.ndarray) -> bool:
    """Try each two neighbouring exits or entries of the SERVERS lines, once `separate`d.

    Returns whether any traded.
    """
    marks, stays, before = lines.marks, lines.stays, scratch.counts[TRADES, 1]
    for chain in range(2 * len(lines.heads)):
        line, exits = chain // 2, chain % 2
        head, tail = ends_of(line)
        at = wide(marks[head + exits].later)
        while lines.heads[line].kind == SERVERS and tail + exits not in (at, wide(marks[at].later)):
            following = wide(marks[at].later)
            one, other = stay_of(at), stay_of(following)
            if exits:
                one, other = wide(stays[one].after), wide(stays[other].after)
            tried = exits or stays[stays[one].before].kind != SERVERS  # or else it is among exits
            if tried and can_trade(lines, one, other):
                accepted = weigh_trade(lines, one, other) > -exponential(rng)
                count_move(scratch, TRADES, accepted)
                if accepted:
                    make_trade(lines, one, other)
                    following = at
            at = following
    return bool(scratch.counts[TRADES, 1] > before)


@inlined
def can_trade(lines: StationLines, one: int, other: int) -> bool:
    """Whether the moves that begin two stays can trade times. That of `one` is the earlier."""
    stays, early, late = lines.stays, entry_time(lines.marks, one), entry_time(lines.marks, other)
    return (
        is_open(stays, one)
        and stays[other].low < early < late < stays[one].high
        and can_slide(stays, one)
        and _are_neighbours(lines, exit_mark(stays[one].before), exit_mark(stays[other].before))
        and _are_neighbours(lines, entry_mark(one), entry_mark(other))
    )


@inlined
def _are_neighbours(lines: StationLines, first: int, second: int) -> bool:
    kinds = lines.stays[stay_of(first)].kind, lines.stays[stay_of(second)].kind
    if kinds[0] == SERVERS:
        return bool(lines.marks[first].later == second)
    return kinds[0] in (DELAY, NO_LINE) and kinds[1] in (DELAY, NO_LINE)


@inlined
def weigh_trade(lines: StationLines, one: int, other: int) -> float:
    """The log of the density's ratio. Stays that begin trade their starts as well."""
    marks, stays, gain = lines.marks, lines.stays, 0.0
    for turn in range(4):
        first, second = (one, other) if turn % 2 else (other, one)
        stay = first if turn < 2 else wide(stays[first].before)
        own, time = stays[stay], entry_time(marks, second)
        if own.kind != NO_LINE:
            start, end, rate = start_of(lines, stay), exit_time(marks, stay), rate_of(lines, own)
            moved = start_of(lines, second) if own.kind == SERVERS else time
            new_start, new_end = (moved, end) if turn < 2 else (start, time)
            if not (new_start < new_end or (own.cut and time < new_end)):
                return -np.inf
            gain += weigh_stay(lines, own, rate, new_start, new_end - new_start)
            gain -= weigh_stay(lines, own, rate, start, end - start)
    return gain


@inlined
def make_trade(lines: StationLines, one: int, other: int) -> None:
    marks, stays = lines.marks, lines.stays
    early, late = entry_time(marks, one), entry_time(marks, other)
    exits = exit_mark(stays[one].before), exit_mark(stays[other].before)
    for first, second in (exits, (entry_mark(one), entry_mark(other))):
        move_mark(lines, first, late)
        move_mark(lines, second, early)
        if stays[stay_of(first)].kind == SERVERS:
            a, b = marks[first], marks[second]
            marks[a.earlier].later, marks[b.later].earlier = second, first
            a.earlier, a.later, b.earlier, b.later = second, b.later, a.earlier, first
            a.partner, b.partner = b.partner, a.partner
            marks[a.partner].partner, marks[b.partner].partner = first, second
