"""Two tasks that are served side by side trade the times at which they leave.

That leaves each line with the times that it had, and so changes only the work of the two stays that
end and of the two that begin. It changes which task a crowd overtakes, where hops could not.
"""

import math

import numpy as np

from qjax.dynamics.replay import stay_of
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import exponential, uniform
from qjax.samplers.paths.lines import ends_of, entry_time, exit_after, exit_time, lines_at_hand
from qjax.samplers.paths.moves.hops import can_hop, make_hop, reweigh
from qjax.samplers.paths.moves.order import start_of
from qjax.samplers.paths.moves.scratch import TRADES, Scratch, count_move
from qjax.samplers.paths.records import NO_LINE, SERVERS, StationLines

_MOST_RIVALS, _FURTHEST = 4, 32  # of those in service, and of the exits to look through for them


@helper
def trade_all(lines: StationLines, scratch: Scratch, rng: np.ndarray) -> None:
    """Try a trade at each exit from a SERVERS line, once `separate`d."""
    marks, stays = lines.marks, lines.stays
    for line in lines_at_hand(lines):
        head, tail = ends_of(line)
        at, rivals = exit_after(head), min(lines.heads[line].seats - 1, _MOST_RIVALS)
        while lines.heads[line].kind == SERVERS and marks[at].later != exit_after(tail):
            previous, at = at, wide(marks[at].later)
            one = wide(stays[stay_of(at)].after)
            if can_hop(stays, one):
                other = _rival(lines, at, exit_after(tail), int(uniform(rng) * rivals))
                if other and can_trade(lines, one, other):
                    accepted = weigh_trade(lines, one, other) > -exponential(rng)
                    count_move(scratch, TRADES, accepted)
                    if accepted:
                        make_trade(lines, one, other)
                        at = wide(marks[previous].later)


@inlined
def _rival(lines: StationLines, mark: int, tail: int, skipped: int) -> int:
    """The next stay of a task that is in service at an exit, or 0. A trade keeps their order."""
    at = mark
    for _ in range(_FURTHEST):
        at = wide(lines.marks[at].later)
        if at == tail:
            break
        if start_of(lines, stay_of(at)) < lines.marks[mark].time:
            if not skipped:
                return wide(lines.stays[stay_of(at)].after)
            skipped -= 1
    return wide(0)


@inlined
def can_trade(lines: StationLines, one: int, other: int) -> bool:
    """Whether the moves that begin two stays can trade times. That of `one` is the earlier."""
    first, second = lines.stays[one], lines.stays[other]
    early, late = entry_time(lines.marks, one), entry_time(lines.marks, other)
    alike = first.kind == second.kind and first.line == second.line
    return bool(
        second.low < early < late < min(first.high, exit_time(lines.marks, one))
        and can_hop(lines.stays, other)
        and (alike or SERVERS not in (first.kind, second.kind))
    )


@inlined
def weigh_trade(lines: StationLines, one: int, other: int) -> float:
    """The log of the density's ratio. Stays that begin trade their starts as well."""
    gain = 0.0
    for stay, rival in ((one, other), (other, one)):
        own, time = lines.stays[stay], entry_time(lines.marks, rival)
        before = wide(own.before)
        gain += reweigh(lines, before, start_of(lines, before), time, lines.penalty)
        if own.kind != NO_LINE and gain > -math.inf:
            start = start_of(lines, rival) if own.kind == SERVERS else time
            gain += reweigh(lines, stay, start, exit_time(lines.marks, stay), lines.penalty)
    return gain


@inlined
def make_trade(lines: StationLines, one: int, other: int) -> None:
    early, late = entry_time(lines.marks, one), entry_time(lines.marks, other)
    for stay, time in ((one, late), (other, early)):
        make_hop(lines, stay, time)
