"""A time hops over others at a station of several FCFS servers.

Slides keep every order, but who overtakes whom there says much about the spread of service.
Each mark that is passed moves by one place in its chain, and so changes the start of one stay.
"""

import math

import numpy as np

from qjax.dynamics.replay import entry_mark, exit_mark, stay_of
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import exponential, uniform
from qjax.samplers.paths.lines import entry_time, exit_time, is_open
from qjax.samplers.paths.moves.order import freed_for, pace_of, rate_of, start_of
from qjax.samplers.paths.moves.scratch import HOPS, Scratch, count_move
from qjax.samplers.paths.moves.slides import can_slide, make_slide
from qjax.samplers.paths.records import DELAY, NO_LINE, SERVERS, StationLines
from qjax.samplers.paths.work import weigh_stay

_REACH = 2.0  # standard deviations of the steadier of the two services that the time parts
_UNHELD = SERVERS, DELAY, NO_LINE


@helper
def hop_all(lines: StationLines, entrances: np.ndarray, scratch: Scratch, rng: np.ndarray) -> None:
    """Try a hop of each time that could make one, once `separate`d."""
    marks, stays = lines.marks, lines.stays
    for entrance in entrances:
        stay = wide(stays[entrance].after)
        while stay:
            if can_hop(stays, stay):
                own, before = stays[stay], wide(stays[stay].before)
                pace = max(pace_of(lines, before), pace_of(lines, stay))
                reach = min(_REACH / pace, own.high - own.low)
                new = entry_time(marks, stay) + reach * (2 * uniform(rng) - 1)
                passes = _passes(lines, exit_mark(before), exit_mark(before), new)
                if passes or _passes(lines, entry_mark(stay), entry_mark(stay), new):
                    gain = weigh_hop(lines, stay, new)
                    accepted = gain > -math.inf and gain > -exponential(rng)
                    count_move(scratch, HOPS, accepted)
                    if accepted:
                        make_hop(lines, stay, new)
            stay = wide(stays[stay].after)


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


@inlined
def weigh_hop(lines: StationLines, stay: int, new: float) -> float:
    """The log of the density's ratio, if a stay begins at `new`."""
    marks, stays, before = lines.marks, lines.stays, wide(lines.stays[stay].before)
    low = max(stays[stay].low, entry_time(marks, before))
    if not low < new < min(stays[stay].high, exit_time(marks, stay)):
        return -math.inf
    gain, own = 0.0, exit_mark(before)
    if stays[before].kind != NO_LINE:
        gain = reweigh(lines, before, start_of(lines, before), new)
    at, going = own, stays[before].kind == SERVERS
    while going and gain > -math.inf:  # Each heir now starts at the next exit along.
        going, following = _passes(lines, own, at, new), _next(lines, own, at, new)
        heir, freed = stay_of(wide(marks[at].partner)), marks[following].time if going else new
        if entry_time(marks, heir) < max(freed, marks[at].time):
            start = max(entry_time(marks, heir), freed)
            gain += reweigh(lines, heir, start, exit_time(marks, heir))
        at = following
    at = own = entry_mark(stay)
    going = stays[stay].kind != NO_LINE
    while going and gain > -math.inf:  # Each who is passed takes the server of the one before.
        going, following = _passes(lines, own, at, new), _next(lines, own, at, new)
        who, came = (stay_of(following), marks[following].time) if going else (stay, new)
        start = max(came, freed_for(lines, stay_of(at)))
        gain, at = gain + reweigh(lines, who, start, exit_time(marks, who)), following
    return gain


@helper
def reweigh(lines: StationLines, stay: int, start: float, end: float) -> float:
    """What it adds that a stay has this start and end, in place of those that it has."""
    own, old_start, old_end = lines.stays[stay], start_of(lines, stay), exit_time(lines.marks, stay)
    if start == old_start and end == old_end:
        return 0.0
    cut, rate = own.cut != 0, rate_of(lines, own)
    faults = int(not (start < end or (cut and start == end)))
    faults -= not (old_start < old_end or (cut and old_start == old_end))
    if faults > 0 and lines.penalty == math.inf:
        return -math.inf
    new = weigh_stay(lines, own, rate, start, end - start)
    new -= lines.penalty * faults if faults else 0.0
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
