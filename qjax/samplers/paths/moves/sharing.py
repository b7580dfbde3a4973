"""A slide's step where tasks share a server, and the time may pass any others.

Between two marks of the SHARED lines on its sides, the density of a time is exponential. So it is
tabulated piece by piece, and the time is drawn from the table, or mirrored in it: the mass that lay
before it then lies after it.
"""

import math
from typing import NamedTuple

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


class Side(NamedTuple):
    """The stay on one side of a time, as the walk along its line needs it."""

    mark: int
    time: float
    rate: float
    capacity: float


@inlined
def tabulate(lines: StationLines, stay: int, low: float, high: float) -> int:
    """Fill in `lines.pieces`, and return their number. One more holds the whole mass."""
    marks, pieces = lines.marks, lines.pieces
    ending, left = _side(lines, exit_mark(wide(lines.stays[stay].before)), low)
    beginning, right = _side(lines, entry_mark(stay), low)
    left_time, right_time, lost, gained, each = FAR, FAR, 0.0, 0.0, 1.0
    if left >= 0:
        left_time, lost, each, _ = _after(marks, ending, left, True)
    if right >= 0:
        right_time, gained, _, _ = _after(marks, beginning, right, False)
    now, height, mass, count = low, 1.0, 0.0, 0
    while True:
        piece, end, slope = pieces[count], min(left_time, right_time, high), gained - lost
        piece.start, piece.mass, piece.height, piece.slope = now, mass, height * each, slope
        growth = (end - now) * _mean_growth(slope * (end - now))
        mass, height = mass + height * each * growth, height * (1 + slope * growth)
        now, count = end, count + 1
        if end >= high:
            pieces[count].mass = mass
            return count
        if left_time == end:  # Both are, where another task makes the same move.
            left = wide(marks[left].later)
            left_time, lost, each, slowed = _after(marks, ending, left, True)
            height *= slowed
        if right_time == end:
            right = wide(marks[right].later)
            right_time, gained, _, slowed = _after(marks, beginning, right, False)
            height *= slowed


@inlined
def _mean_growth(x: float) -> float:
    return 1 + x * (0.5 + x * (1 / 6)) if abs(x) < _FLAT else math.expm1(x) / x


@inlined
def _side(lines: StationLines, mark: int, low: float) -> tuple[Side, int]:
    """That of a mark, and the last mark of its line up to `low`, or -1 if it is not SHARED."""
    own, at = lines.stays[stay_of(mark)], wide(-1)
    if own.kind == SHARED:
        at = wide(lines.marks[mark].earlier)
        while lines.marks[at].time > low:
            at = wide(lines.marks[at].earlier)
    return Side(mark, lines.marks[mark].time, own.rate, float(lines.heads[own.line].capacity)), at


@inlined
def _after(
    marks: np.ndarray, side: Side, at: int, ending: bool
) -> tuple[float, float, float, float]:
    """What it does that a side's stay is in its line after the mark `at`.

    Returns until when that holds, what it adds to the line's hazard, and its share of a server.
    Last is the factor on the time's density for passing that mark: the stay cuts the share of a
    task that leaves there.
    """
    mark = marks[at]
    counted = (mark.time < side.time) == ending  # whether the mark's count includes the stay
    others, load = float(mark.count - counted), mark.load - side.rate * counted
    each = share(side, others + 1)
    hazard = each * (side.rate - (load / others if others >= side.capacity else 0.0))
    cuts = is_exit(at) & (at != side.mark) & (others + 1 >= side.capacity)
    factor = (others + 1) / (others + 1 + cuts) if ending else (others + 1 + cuts) / (others + 1)
    return marks[mark.later].time, hazard, each, factor
