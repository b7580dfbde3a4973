"""Proposing new times for a run of one task's stays, and the Metropolis-Hastings decision."""

import math

import numpy as np

from qjax.chance import exponential, uniform
from qjax.compiled import helper, inlined
from qjax.stays.lines import (
    FORBIDDEN,
    OUTSIDE,
    SINGLE,
    Yard,
    mark_before,
    served_before,
    share,
    toggle,
)

LONGEST = 16  # stays in a run
OLD, NEW = range(2)
# A run is a row of these. The move that begins its stay is proposed between `low` and `high`.
RUN = np.dtype([("stay", "i8"), ("low", "f8"), ("high", "f8"), ("time", "f8")], align=True)


@inlined
def slide(marks: np.ndarray, stays: np.ndarray, rng: np.ndarray, stay: int, mirror: bool) -> bool:
    """Move the beginning of a stay, between two different SINGLE lines, keeping both orders.

    To `mirror` the time in its range trades the spans on its two sides. Done to one task after
    another, that carries a span along a whole queue, where random steps would only diffuse.
    """
    right, before = stays[stay], stays[stay]["before"]
    left, old = stays[before], marks[2 * stay]["time"]
    low, high, came, freed = right["low"], right["high"], old, old
    own = behind = onward = 0.0
    if left["kind"] == SINGLE:
        link = marks[2 * before]
        low = max(low, link["time"], marks[link["earlier"] + 1]["time"])
        high = min(high, marks[link["later"] + 1]["time"])
        own, behind = left["rate"], stays[link["later"] >> 1]["rate"]
        came = marks[link["later"]]["time"]
    if right["kind"] == SINGLE:
        link = marks[2 * stay]
        low = max(low, marks[link["earlier"]]["time"])
        high = min(high, marks[link["later"]]["time"], marks[2 * stay + 1]["time"])
        onward, freed = right["rate"], marks[link["earlier"] + 1]["time"]
    width = 4 / max(own, onward)
    if mirror and high - low < 2 * width:
        new = low + high - old
    else:
        start = old - uniform(rng) * width
        low, high = max(low, start), min(high, start + width)
        new = low + uniform(rng) * (high - low)
    gain = own * (old - new) + behind * (max(came, new) - max(came, old))
    gain += onward * (max(freed, new) - max(freed, old))
    if not low < new < high or (gain < -1e-12 and uniform(rng) > math.exp(gain)):
        return False
    marks[2 * stay]["time"] = marks[2 * before + 1]["time"] = new
    return True


@helper
def exchange(
    yard: Yard, rng: np.ndarray, runs: np.ndarray, old: int, new: int, log_odds: float
) -> bool:
    """Try `new` stays in the lines in place of `old` ones, over the same span of time.

    They may be the same stays, which then only get new times. `log_odds` is the part of the acceptance ratio that comes from the routes.
    """
    marks = yard.marks
    marks[2 * runs[NEW, 0]["stay"]]["time"] = marks[2 * runs[OLD, 0]["stay"]]["time"]
    end = marks[2 * runs[OLD, old - 1]["stay"] + 1]["time"]
    marks[2 * runs[NEW, new - 1]["stay"] + 1]["time"] = end
    for i in range(old):
        runs[OLD, i]["time"] = marks[2 * runs[OLD, i]["stay"]]["time"]
        log_odds -= toggle(yard, runs[OLD, i]["stay"], np.int64(-1))
    flat, pivot, placed = uniform(rng) < 0.3, uniform(rng), 0
    for side in (OLD, NEW):
        count = new if side == NEW else old
        density = _times(yard, rng, runs[side], count, pivot, flat, side == NEW)
        log_odds += -density if side == NEW else density
    if not math.isnan(log_odds):
        for placed in range(1, new + 1):
            log_odds += toggle(yard, runs[NEW, placed - 1]["stay"], np.int64(1))
        if log_odds > 0 or (log_odds > -FORBIDDEN / 2 and log_odds > -exponential(rng)):
            return True
    for i in range(placed):
        toggle(yard, runs[NEW, i]["stay"], np.int64(-1))
    for i in range(1, old):
        time = runs[OLD, i]["time"]
        marks[2 * runs[OLD, i]["stay"]]["time"] = marks[2 * runs[OLD, i - 1]["stay"] + 1]["time"] = time
    for i in range(old):
        toggle(yard, runs[OLD, i]["stay"], np.int64(1))
    return False


@inlined
def _times(
    yard: Yard, rng: np.ndarray, run: np.ndarray, count: int, pivot: float, flat: bool, draw: bool
) -> float:
    """The log density of proposing a run's inner times, which are first drawn if `draw`.

    They are chosen from both ends toward one of them, each from a truncated exponential over the
    range that the other tasks leave open. NaN says that a range is empty.
    """
    marks, meeting, density = yard.marks, 1 + int(pivot * (count - 1)), 0.0
    start, end = marks[2 * run[0]["stay"]]["time"], marks[2 * run[count - 1]["stay"] + 1]["time"]
    for turn in range(1, count):
        i = turn if turn < meeting else count - 1 - (turn - meeting)
        left, right = run[i - 1]["stay"], run[i]["stay"]
        low, high, slope = max(start, run[i]["low"]), min(end, run[i]["high"]), 0.0
        if i <= meeting:
            low, high, rate = _onward(yard, left, start, low, high)
            slope -= rate
        if i >= meeting:
            low, high, rate = _backward(yard, right, end, low, high)
            slope += rate
        if not low < high:
            return math.nan
        steep, time = 0.0 if flat else abs(slope), marks[2 * right]["time"]
        if steep * (high - low) < 0.5:
            time = low + uniform(rng) * (high - low) if draw else time
            density -= math.log(high - low)
        else:
            mass = 1 - math.exp(-steep * (high - low))
            if draw:
                away = -math.log(1 - uniform(rng) * mass) / steep
                time = low + away if slope < 0 else high - away
            density += math.log(steep / mass) - steep * (time - low if slope < 0 else high - time)
        if not low < time < high:
            return math.nan
        marks[2 * right]["time"] = marks[2 * left + 1]["time"] = time
        start, end = (time, end) if i < meeting else (start, time)
    return density


@inlined
def _onward(
    yard: Yard, stay: int, start: float, low: float, high: float
) -> tuple[float, float, float]:
    """Where a stay that begins at `start` can end, and roughly how fast its density falls."""
    marks, own = yard.marks, yard.stays[stay]
    if own["kind"] == OUTSIDE:
        return low, high, 0.0
    line = yard.lines[own["line"]]
    ahead = mark_before(marks, line, start, 0)
    if own["kind"] != SINGLE:
        return low, high, own["rate"] * share(line["capacity"], marks[ahead]["count"] + 1)
    behind = marks[ahead]["later"]
    low, high = max(low, marks[ahead + 1]["time"]), min(high, marks[behind + 1]["time"])
    return low, high, own["rate"] * (marks[behind]["time"] > low)


@inlined
def _backward(
    yard: Yard, stay: int, end: float, low: float, high: float
) -> tuple[float, float, float]:
    """Where a stay that ends at `end` can begin, and roughly how fast its density rises."""
    marks, own = yard.marks, yard.stays[stay]
    if own["kind"] == OUTSIDE:
        return low, high, 0.0
    line = yard.lines[own["line"]]
    if own["kind"] != SINGLE:
        others = marks[mark_before(marks, line, end, 1)]["count"]
        return low, high, own["rate"] * share(line["capacity"], others + 1)
    ahead = served_before(marks, line, end)
    low = max(low, marks[ahead]["time"])
    high = high if own["cut"] else min(high, marks[marks[ahead]["later"]]["time"])
    return low, high, own["rate"] * (marks[ahead + 1]["time"] < high)
