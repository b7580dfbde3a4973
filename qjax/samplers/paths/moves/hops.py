"""A time hops over others at a station of several FCFS servers.

Slides keep every order, but who overtakes whom there says much about the spread of service.
Each mark that is passed moves by one place in its chain, and so changes the start of one stay.
"""

import math

import numpy as np

from qjax.dynamics.replay import entry_mark, exit_mark, stay_of
from qjax.runtime.compiled import helper, inlined, pasted, wide
from qjax.runtime.rng import exponential, uniform
from qjax.samplers.paths.layout import StayIndex
from qjax.samplers.paths.lines import entry_time, exit_time, is_open, tasks_at_hand
from qjax.samplers.paths.moves.order import freed_for, pace_of, rate_of, start_of
from qjax.samplers.paths.moves.scratch import HOPS, PAIRED_HOPS, Scratch, count_move
from qjax.samplers.paths.moves.slides import can_slide, make_slide
from qjax.samplers.paths.records import DELAY, NO_LINE, SERVERS, StationLines
from qjax.samplers.paths.work import weigh_stay

# In standard deviations of the steadier of the two services that a time parts.
_REACH, _REACH_TOGETHER = 2.0, 4.0
_NEAR = 6  # times, in the order of the tasks
_PAIRED = 0.3  # of the times are also tried with another
_PROHIBITIVE = 1e5  # a penalty that only a second hop can take back
_UNHELD = SERVERS, DELAY, NO_LINE


@helper
def hop_all(lines: StationLines, index: StayIndex, scratch: Scratch, rng: np.ndarray) -> None:
    """Try to hop each time that could, alone and then with one near it, once `separate`d."""
    stays, turns, used = lines.stays, index.turns, 0
    for task in tasks_at_hand(lines):
        stay = wide(stays[index.entrances[task]].after)
        while stay:
            turns[used] = stay
            used, stay = used + can_hop(stays, stay), wide(stays[stay].after)
    for at in range(used):
        stay, new = turns[at], _propose(lines, rng, turns[at], _REACH)
        if not math.isnan(new):
            accepted = weigh_hop(lines, stay, new, lines.penalty) > -exponential(rng)
            count_move(scratch, HOPS, accepted)
            if accepted:
                make_hop(lines, stay, new)
        near = at + 1 + int(_NEAR * uniform(rng) ** 2)
        if near < used and uniform(rng) < _PAIRED:
            first, second = (stay, turns[near]) if uniform(rng) < 0.5 else (turns[near], stay)
            _hop_together(lines, scratch, rng, first, second)


@pasted
def _hop_together(
    lines: StationLines, scratch: Scratch, rng: np.ndarray, first: int, second: int
) -> None:
    """Two times out of one line hop in turn, where the next line would let neither do so alone.

    The reverse takes them in the other order, through the same state in between.
    """
    one, other = lines.stays[lines.stays[first].before], lines.stays[lines.stays[second].before]
    old, new = entry_time(lines.marks, first), _propose(lines, rng, first, _REACH_TOGETHER)
    if one.line != other.line or NO_LINE in (one.kind, other.kind) or math.isnan(new):
        return
    penalty = min(lines.penalty, _PROHIBITIVE)
    gain = weigh_hop(lines, first, new, penalty)
    if gain > -math.inf:
        make_hop(lines, first, new)
        new = _propose(lines, rng, second, _REACH_TOGETHER)
        gain += -math.inf if math.isnan(new) else weigh_hop(lines, second, new, penalty)
        accepted = gain > -exponential(rng)
        count_move(scratch, PAIRED_HOPS, accepted)
        make_hop(lines, second if accepted else first, new if accepted else old)


@inlined
def _propose(lines: StationLines, rng: np.ndarray, stay: int, reach: float) -> float:
    """A time for a stay to begin, or NaN if that would pass no other."""
    own, before = lines.stays[stay], wide(lines.stays[stay].before)
    reach = min(reach / max(pace_of(lines, before), pace_of(lines, stay)), own.high - own.low)
    new = entry_time(lines.marks, stay) + reach * (2 * uniform(rng) - 1)
    ending, beginning = exit_mark(before), entry_mark(stay)
    passes = _passes(lines, ending, ending, new) or _passes(lines, beginning, beginning, new)
    return new if passes else math.nan


@inlined
def can_hop(stays: np.ndarray, stay: int) -> bool:
    """Whether the move that begins a stay could. One server keeps the order of its own moves."""
    left, right = stays[stays[stay].before].kind, stays[stay].kind
    suits = SERVERS in (left, right) and left in _UNHELD and right in _UNHELD
    return suits and is_open(stays, stay) and can_slide(stays, stay)


@inlined
def _next(lines: StationLines, own: int, at: int, new: float) -> int:
    """The mark that `own` meets after `at`, on its way to a new time."""
    link = lines.marks[at]
    return wide(link.later if new > lines.marks[own].time else link.earlier)


@inlined
def _passes(lines: StationLines, own: int, at: int, new: float) -> bool:
    """Whether it gets past that one."""
    if lines.stays[stay_of(own)].kind != SERVERS:
        return False
    return bool(
        (lines.marks[_next(lines, own, at, new)].time < new) == (lines.marks[own].time < new)
    )


@helper
def weigh_hop(lines: StationLines, stay: int, new: float, penalty: float) -> float:
    """The log of the density's ratio if a stay begins at `new`, at this penalty in its line."""
    marks, stays, before = lines.marks, lines.stays, wide(lines.stays[stay].before)
    low = max(stays[stay].low, stays[before].low, entry_time(marks, before))
    if not low < new < min(stays[stay].high, exit_time(marks, stay)):
        return -math.inf
    gain, own = 0.0, exit_mark(before)
    if stays[before].kind != NO_LINE:
        gain = reweigh(lines, before, start_of(lines, before), new, lines.penalty)
    at, going = own, stays[before].kind == SERVERS
    while going and gain > -math.inf:  # Each heir now starts at the next exit along.
        going, following = _passes(lines, own, at, new), _next(lines, own, at, new)
        heir, freed = stay_of(wide(marks[at].partner)), marks[following].time if going else new
        if entry_time(marks, heir) < max(freed, marks[at].time):
            start = max(entry_time(marks, heir), freed)
            gain += reweigh(lines, heir, start, exit_time(marks, heir), lines.penalty)
        at = following
    at = own = entry_mark(stay)
    going = stays[stay].kind != NO_LINE
    while going and gain > -math.inf:  # Each who is passed takes the server of the one before.
        going, following = _passes(lines, own, at, new), _next(lines, own, at, new)
        who, came = (stay_of(following), marks[following].time) if going else (stay, new)
        start = max(came, freed_for(lines, stay_of(at)))
        gain, at = gain + reweigh(lines, who, start, exit_time(marks, who), penalty), following
    return gain


@helper
def reweigh(lines: StationLines, stay: int, start: float, end: float, penalty: float) -> float:
    """What it adds that a stay has this start and end, in place of those that it has."""
    own, old_start, old_end = lines.stays[stay], start_of(lines, stay), exit_time(lines.marks, stay)
    if start == old_start and end == old_end:
        return 0.0
    cut, rate = own.cut != 0, rate_of(lines, own)
    faults = int(not (start < end or (cut and start == end)))
    faults -= not (old_start < old_end or (cut and old_start == old_end))
    if faults > 0 and penalty == math.inf:
        return -math.inf
    new = weigh_stay(lines, own, rate, start, end - start)
    new -= penalty * faults if faults else 0.0
    return new - weigh_stay(lines, own, rate, old_start, old_end - old_start)


@helper
def make_hop(lines: StationLines, stay: int, new: float) -> None:
    marks = lines.marks
    for own in (exit_mark(wide(lines.stays[stay].before)), entry_mark(stay)):
        while _passes(lines, own, own, new):
            other = _next(lines, own, own, new)
            first, second = (own, other) if new > marks[own].time else (other, own)
            _swap(marks, first, second)
    make_slide(lines, stay, new)


@inlined
def _swap(marks: np.ndarray, first: int, second: int) -> None:
    """Two neighbours in a chain change places, and so partners."""
    a, b = marks[first], marks[second]
    marks[a.earlier].later, marks[b.later].earlier = second, first
    a.earlier, a.later, b.earlier, b.later = second, b.later, a.earlier, first
    a.partner, b.partner = b.partner, a.partner
    marks[a.partner].partner, marks[b.partner].partner = first, second
