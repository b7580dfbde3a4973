"""A slide's step where tasks share a server, and the time may pass any others.

Between two marks of the SHARED lines on its sides, the density of a time is exponential. So it is
tabulated piece by piece, and the time is drawn from the table, or mirrored in it: the mass that lay
before it then lies after it.
"""

import math
from typing import Any

import numpy as np

from qjax.dynamics.replay import FAR, entry_mark, exit_mark, is_exit, stay_of
from qjax.model.disciplines import share
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.records import SHARED, StationLines

_FLAT = 1e-5  # Under this exponent, three terms of its series are exact to a float's precision.


@helper
def draw_shared(
    lines: StationLines, rng: np.ndarray, stay: int, low: float, high: float, mirror: bool
) -> float:
    """A time for a stay to begin, which keeps the SHARED lines' density. It is NaN on overflow."""
    pieces, old, at = lines.pieces, lines.marks[entry_mark(stay)].time, 0
    count = tabulate(lines, stay, low, high)
    mass = pieces[count].mass
    if mirror:
        while at < count - 1 and pieces[at + 1].start <= old:
            at += 1
        span = old - pieces[at].start
        mass -= pieces[at].mass + pieces[at].height * span * _mean_growth(pieces[at].slope * span)
    else:
        mass *= uniform(rng)
    at = 0
    while at < count - 1 and pieces[at + 1].mass <= mass:
        at += 1
    span = (mass - pieces[at].mass) / pieces[at].height
    x = pieces[at].slope * span
    return float(pieces[at].start + span * (1 - x / 2 if abs(x) < 1e-8 else math.log1p(x) / x))


@inlined
def tabulate(lines: StationLines, stay: int, low: float, high: float) -> int:
    """Fill in `lines.pieces`, and return their number. One more holds the whole mass."""
    marks, pieces = lines.marks, lines.pieces
    ending, beginning = exit_mark(wide(lines.stays[stay].before)), entry_mark(stay)
    left, left_time, lost, each = _find(lines, ending, low)
    right, right_time, gained, _ = _find(lines, beginning, low)
    now, height, mass, count = low, 1.0, 0.0, 0
    while True:
        piece, end = pieces[count], min(left_time, right_time, high)
        piece.start, piece.mass, piece.height, piece.slope = now, mass, height * each, gained - lost
        growth = (end - now) * _mean_growth(piece.slope * (end - now))
        mass, height = mass + piece.height * growth, height * (1 + piece.slope * growth)
        now, count = end, count + 1
        if end >= high:
            pieces[count].mass = mass
            return count
        if left_time <= right_time:
            left = wide(marks[left].later)
            left_time, lost, each, slowed = _after(lines, ending, left)
            height *= slowed
        else:
            right = wide(marks[right].later)
            right_time, gained, _, slowed = _after(lines, beginning, right)
            height /= slowed


@inlined
def _mean_growth(x: float) -> float:
    return 1 + x * (0.5 + x / 6) if abs(x) < _FLAT else math.expm1(x) / x


@inlined
def _find(lines: StationLines, own: int, time: float) -> tuple[int, float, float, float]:
    """The last mark of its line up to a time that is before `own`, and what follows that mark."""
    if lines.stays[stay_of(own)].kind != SHARED:
        return own, FAR, 0.0, 1.0
    at = wide(lines.marks[own].earlier)
    while lines.marks[at].time > time:
        at = wide(lines.marks[at].earlier)
    until, hazard, each, _ = _after(lines, own, at)
    return at, until, hazard, each


@inlined
def _after(lines: StationLines, own: int, at: int) -> tuple[float, float, float, float]:
    """What it does that the stay of `own` is in its line after another mark, `at`.

    Returns until when that holds, what it adds to the line's hazard, its share of a server, and the
    factor by which it cuts the share of a task that leaves at that mark.
    """
    stay: Any = lines.stays[stay_of(own)]
    mark, line = lines.marks[at], lines.heads[stay.line]
    # The counts include the stay up to its exit, or from its entry.
    counted = (mark.time < lines.marks[own].time) == is_exit(own)
    others, load = mark.count - counted, mark.load - stay.rate * counted
    each = share(line, others + 1)
    hazard = each * (stay.rate - (load / others if others >= line.capacity else 0.0))
    slowed = is_exit(at) and at != own and others + 1 >= line.capacity
    return (
        lines.marks[mark.later].time,
        hazard,
        each,
        (others + 1) / (others + 2) if slowed else 1.0,
    )
