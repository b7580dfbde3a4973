"""Proposing new times for runs of stays, and the Metropolis-Hastings decision."""

import math

import numpy as np

from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import exponential, uniform
from qjax.samplers.paths.lines import (
    OUTSIDE,
    SINGLE,
    StationLines,
    mark_before,
    served_before,
    share,
    toggle,
)

LONGEST = 16  # stays in a run
OLD, NEW = range(2)
# A *run* is some consecutive stays of one task: a row of these, up to a stay of 0. The move that
# begins each but the first is proposed between `low` and `high`. `time` is where it was.
RUN = np.dtype([("stay", "i8"), ("low", "f8"), ("high", "f8"), ("time", "f8")], align=True)


@helper
def exchange(
    yard: StationLines,
    rng: np.ndarray,
    runs: np.ndarray,
    tasks: int,
    log_odds: float,
    pair: np.ndarray,
) -> bool:
    """Try `runs[task, NEW]` in the lines in place of `runs[task, OLD]`, over the same spans.

    They may be the same stays, which then only get new times. Each task's are proposed with the
    later tasks out of the way. `log_odds` is the part of the acceptance ratio that comes from the
    routes. The two stays of `pair`, unless it is empty, must still be neighbours afterwards.
    """
    marks, flat, pivot, placed = yard.marks, uniform(rng) < 0.3, uniform(rng), 0
    for turn in range(2 * tasks):
        side = NEW if turn >= tasks else OLD
        task = turn - tasks if side == NEW else tasks - 1 - turn
        run, count = runs[task, side], run_length(runs[task, side])
        if side == OLD:
            for i in range(count):
                run[i]["time"] = marks[2 * run[i]["stay"]]["time"]
                log_odds -= toggle(yard, run[i]["stay"], wide(-1))
            run[count]["time"] = marks[2 * run[count - 1]["stay"] + 1]["time"]
        elif log_odds > -math.inf:  # and not NaN
            old = runs[task, OLD]
            marks[2 * run[0]["stay"]]["time"] = old[0]["time"]
            marks[2 * run[count - 1]["stay"] + 1]["time"] = old[run_length(old)]["time"]
        else:
            break
        density = _times(yard, rng, run, count, pivot, flat, side == NEW)
        log_odds += -density if side == NEW else density
        if side == NEW and log_odds > -math.inf:
            placed += 1
            for i in range(count):
                log_odds += toggle(yard, run[i]["stay"], wide(1))
    accepted = not yard.faults[0] and (log_odds > 0 or log_odds > -exponential(rng))
    if accepted and len(pair):
        accepted = pair[1] in (neighbour(marks, pair[0], 0), neighbour(marks, pair[0], 1))
    if accepted:
        return True
    for task in range(placed):
        for i in range(run_length(runs[task, NEW])):
            toggle(yard, runs[task, NEW, i]["stay"], wide(-1))
    for task in range(tasks):
        run = runs[task, OLD]
        for i in range(run_length(run)):
            stay = run[i]["stay"]
            marks[2 * stay]["time"], marks[2 * stay + 1]["time"] = (
                run[i]["time"],
                run[i + 1]["time"],
            )
            toggle(yard, stay, wide(1))
    yard.faults[0] = 0
    return False


@inlined
def neighbour(marks: np.ndarray, stay: int, later: int) -> int:
    """The stay that began just before this one in its line, or just after."""
    at = wide(2 * stay)
    while at == 2 * stay or at & 1:
        at = wide(marks[at]["later"] if later else marks[at]["earlier"])
    return int(at >> 1)


@inlined
def run_length(run: np.ndarray) -> int:
    count = 1
    while run[count]["stay"]:
        count += 1
    return count


@inlined
def _times(
    yard: StationLines,
    rng: np.ndarray,
    run: np.ndarray,
    count: int,
    pivot: float,
    flat: bool,
    draw: bool,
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
    yard: StationLines, stay: int, start: float, low: float, high: float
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
    yard: StationLines, stay: int, end: float, low: float, high: float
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
