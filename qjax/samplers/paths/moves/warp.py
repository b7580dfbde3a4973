"""Many hidden times move at once, as if a span of the clock were elastic.

In a long queue each hidden time is held by its neighbours, so that slides move the whole only
slowly. Here a random *pivot* in the span moves, and the hidden entries into one line keep their
proportions on each side of it. So none passes another, and each work changes only a little. The
pivot is drawn afresh for each step, from a Beta(2, 2) over the span.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.dynamics.replay import FAR, entry_mark, exit_mark, is_exit, stay_of
from qjax.runtime.compiled import helper, inlined, pasted, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.lines import ends_of, entry_time, lines_at_hand
from qjax.samplers.paths.moves.order import freed_by, rate_of
from qjax.samplers.paths.moves.scratch import WARPS, Scratch, count_move
from qjax.samplers.paths.moves.slides import ELASTIC, is_elastic, make_slide
from qjax.samplers.paths.records import DELAY, SERVERS, SINGLE, StationLines
from qjax.samplers.paths.work import weigh_stay
from qjax.samplers.slices import slice_step

_NARROWEST, _WIDEST = 6.0, 40.0  # spans, in typical services
_FEWEST = 3  # times; fewer are left to the slides


class Warp(NamedTuple):
    """A span, and what depends on how far its pivot moves."""

    before: float  # the time before the pivot,
    after: float  # and after it
    earlier: int  # the times before it, with one more for the pivot's own density,
    later: int  # and after it
    stays: int  # in `lines.strains`
    low: float  # how far it can move
    high: float


@helper
def warp_all(
    lines: StationLines, scratch: Scratch, rng: np.ndarray, room: np.ndarray, spacing: float
) -> None:
    """Warp the entries into each line, span by span, once `separate`d. `room` is scratch."""
    width = spacing * _NARROWEST * (_WIDEST / _NARROWEST) ** uniform(rng)
    marks, mirror = lines.marks, uniform(rng) < 0.5
    for line in lines_at_hand(lines):
        (first, last), offset, end = ends_of(line), uniform(rng) * width, -FAR
        at = wide(marks[first].later)
        while at != last and lines.heads[line].kind in ELASTIC:
            start = max(end, offset + width * math.floor((marks[at].time - offset) / width))
            end, used = start + width, 0
            while marks[at].time < end:
                room[used] = stay_of(at)
                used += not is_exit(at) and _can_warp(lines, stay_of(at))
                at = wide(marks[at].later)
            if used >= _FEWEST:
                moved = _warp(lines, rng, room[:used], start, end, mirror)
                count_move(scratch, WARPS, moved)


@inlined
def _can_warp(lines: StationLines, stay: int) -> bool:
    """Whether the move that begins a stay can."""
    before = lines.stays[lines.stays[stay].before]
    return is_elastic(lines.stays, stay) and not lines.places[before.place].pinned


@pasted
def _warp(
    lines: StationLines, rng: np.ndarray, moving: np.ndarray, start: float, end: float, mirror: bool
) -> bool:
    one, two = uniform(rng), uniform(rng)
    pivot = start + (end - start) * max(min(one, two), min(max(one, two), uniform(rng)))
    warp = strain(lines, moving, start, pivot, end)
    shift = _step((lines, warp), rng, 0.0, warp.low, warp.high, mirror)
    make_warp(lines, moving, shift)
    return shift != 0


@pasted
def strain(lines: StationLines, moving: np.ndarray, start: float, pivot: float, end: float) -> Warp:
    """Give these stays of one line their speeds, and list all whose work would change."""
    marks, stays, earlier, used = lines.marks, lines.stays, wide(1), wide(0)
    for stay in moving:
        time = entry_time(marks, stay)
        stays[stay].speed = min((time - start) / (pivot - start), (end - time) / (end - pivot))
        earlier += time < pivot
    leeway = start - pivot, end - pivot
    for stay in moving:
        before = wide(stays[stay].before)
        for mark in (entry_mark(stay), exit_mark(before)):
            kind = stays[stay_of(mark)].kind
            if kind == SERVERS or (kind == SINGLE and not is_exit(mark)):
                leeway = _in_order(lines, wide(marks[mark].earlier), mark, leeway)
                leeway = _in_order(lines, mark, wide(marks[mark].later), leeway)
        kind = stays[before].kind
        link = marks[exit_mark(before) - (kind == SINGLE)]
        heir = stay_of(wide(link.later if kind == SINGLE else link.partner))
        # An heir whose own exit moves is listed for that.
        for who in (before, stay, heir * (kind != DELAY and not _speed(lines, exit_mark(heir)))):
            came, went = entry_mark(who), exit_mark(who)
            freed = freed_by(lines, who) if who else came
            if who and max(marks[came].time, marks[freed].time) < end:
                leeway = _in_order(lines, came, went, _in_order(lines, freed, went, leeway))
                own, used = lines.strains[used], used + 1
                own.stay, own.rate = who, rate_of(lines, stays[who])
                own.came, own.came_speed = marks[came].time, _speed(lines, came)
                own.freed, own.freed_speed = marks[freed].time, _speed(lines, freed)
                own.went, own.went_speed = marks[went].time, _speed(lines, went)
    later = len(moving) + 2 - earlier
    return Warp(pivot - start, end - pivot, earlier, later, used, leeway[0], leeway[1])


@inlined
def _speed(lines: StationLines, mark: int) -> float:
    own = lines.stays[stay_of(mark)]
    return float(lines.stays[own.after].speed if is_exit(mark) else own.speed)


@inlined
def _in_order(
    lines: StationLines, first: int, second: int, leeway: tuple[float, float]
) -> tuple[float, float]:
    """What is left of the pivot's leeway, if two marks may not pass."""
    gap = lines.marks[second].time - lines.marks[first].time
    closing, (low, high) = _speed(lines, first) - _speed(lines, second), leeway
    low = gap / closing if closing * low > gap and closing < 0 else low
    return low, gap / closing if closing * high > gap and closing > 0 else high


@helper
def weigh_warp(context: tuple[StationLines, Warp], shift: float) -> float:
    """The log density of the pivot's shift, given the proportions, up to a constant."""
    lines, warp = context
    total = warp.earlier * math.log(warp.before + shift)
    total += warp.later * math.log(warp.after - shift)
    for own in lines.strains[: warp.stays]:
        start = max(own.came + shift * own.came_speed, own.freed + shift * own.freed_speed)
        work = own.went + shift * own.went_speed - start
        if not (work > 0 or (work == 0 and lines.stays[own.stay].cut)):  # Rounding can do that.
            return -math.inf
        total += weigh_stay(lines, lines.stays[own.stay], own.rate, start, work)
    return total


_step = slice_step(weigh_warp)


@inlined
def make_warp(lines: StationLines, moving: np.ndarray, shift: float) -> None:
    for stay in moving:
        make_slide(lines, stay, entry_time(lines.marks, stay) + shift * lines.stays[stay].speed)
        lines.stays[stay].speed = 0.0
