"""Proposing new times for segments of stays, and the Metropolis-Hastings decision."""

import math

import numpy as np

from qjax.dynamics.replay import entry_mark, exit_mark
from qjax.model.disciplines import share
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import exponential, uniform
from qjax.samplers.paths.lines import (
    NO_LINE,
    SINGLE,
    StationLines,
    entry_time,
    exit_after,
    exit_time,
    mark_before,
    neighbour,
    served_before,
    toggle,
)
from qjax.samplers.paths.moves.scratch import NEW, OLD


@helper
def exchange(
    lines: StationLines,
    rng: np.ndarray,
    segments: np.ndarray,
    tasks: int,
    log_odds: float,
    pair: np.ndarray,
) -> bool:
    """Try `segments[task, NEW]` in the lines in place of `segments[task, OLD]`.

    They cover the same spans, and may be the same stays, which then only get new times. Each
    task's are proposed with the later tasks out of the way. `log_odds` is the part of the
    acceptance ratio that comes from the routes. The two stays of `pair`, unless it is empty, must
    still be neighbours afterwards.
    """
    marks, flat, pivot, placed = lines.marks, uniform(rng) < 0.3, uniform(rng), 0
    for turn in range(2 * tasks):
        side = NEW if turn >= tasks else OLD
        task = turn - tasks if side == NEW else tasks - 1 - turn
        segment, count = segments[task, side], length_of(segments[task, side])
        if side == OLD:
            for i in range(count):
                segment[i]["time"] = entry_time(marks, segment[i]["stay"])
                log_odds -= toggle(lines, segment[i]["stay"], wide(-1))
            segment[count]["time"] = exit_time(marks, segment[count - 1]["stay"])
        elif log_odds > -math.inf:  # and not NaN
            old = segments[task, OLD]
            marks[entry_mark(segment[0]["stay"])]["time"] = old[0]["time"]
            marks[exit_mark(segment[count - 1]["stay"])]["time"] = old[length_of(old)]["time"]
        else:
            break
        density = _times(lines, rng, segment, pivot, flat, side == NEW)
        log_odds += -density if side == NEW else density
        if side == NEW and log_odds > -math.inf:
            placed += 1
            for i in range(count):
                log_odds += toggle(lines, segment[i]["stay"], wide(1))
    accepted = not lines.faults[0] and (log_odds > 0 or log_odds > -exponential(rng))
    if accepted and len(pair):
        accepted = pair[1] in (neighbour(marks, pair[0], False), neighbour(marks, pair[0], True))
    if accepted:
        return True
    for task in range(placed):
        for i in range(length_of(segments[task, NEW])):
            toggle(lines, segments[task, NEW, i]["stay"], wide(-1))
    for task in range(tasks):
        segment = segments[task, OLD]
        for i in range(length_of(segment)):
            stay = segment[i]["stay"]
            marks[entry_mark(stay)]["time"] = segment[i]["time"]
            marks[exit_mark(stay)]["time"] = segment[i + 1]["time"]
            toggle(lines, stay, wide(1))
    lines.faults[0] = 0
    return False


@inlined
def length_of(segment: np.ndarray) -> int:
    count = 1
    while segment[count]["stay"]:
        count += 1
    return count


@inlined
def _times(
    lines: StationLines,
    rng: np.ndarray,
    segment: np.ndarray,
    pivot: float,
    flat: bool,
    draw: bool,
) -> float:
    """The log density of proposing a segment's inner times, which are first drawn if `draw`.

    They are chosen from both ends toward one of them, each from a truncated exponential over the
    range that the other tasks leave open. NaN says that a range is empty.
    """
    marks, count = lines.marks, length_of(segment)
    meeting, density = 1 + int(pivot * (count - 1)), 0.0
    start, end = entry_time(marks, segment[0]["stay"]), exit_time(marks, segment[count - 1]["stay"])
    for turn in range(1, count):
        i = turn if turn < meeting else count - 1 - (turn - meeting)
        left, right = segment[i - 1]["stay"], segment[i]["stay"]
        low, high, slope = max(start, segment[i]["low"]), min(end, segment[i]["high"]), 0.0
        if i <= meeting:
            low, high, rate = _onward(lines, left, start, low, high)
            slope -= rate
        if i >= meeting:
            low, high, rate = _backward(lines, right, end, low, high)
            slope += rate
        if not low < high:
            return math.nan
        steep, time = 0.0 if flat else abs(slope), entry_time(marks, right)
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
        marks[entry_mark(right)]["time"] = marks[exit_mark(left)]["time"] = time
        start, end = (time, end) if i < meeting else (start, time)
    return density


@inlined
def _onward(
    lines: StationLines, stay: int, start: float, low: float, high: float
) -> tuple[float, float, float]:
    """Where a stay that begins at `start` can end, and roughly how fast its density falls."""
    marks, own = lines.marks, lines.stays[stay]
    if own["kind"] == NO_LINE:
        return low, high, 0.0
    line = lines.heads[own["line"]]
    ahead = mark_before(marks, line, start, False)
    if own["kind"] != SINGLE:
        return low, high, own["rate"] * share(line, marks[ahead]["count"] + 1)
    behind = marks[ahead]["later"]
    low = max(low, marks[exit_after(ahead)]["time"])
    high = min(high, marks[exit_after(behind)]["time"])
    return low, high, own["rate"] * (marks[behind]["time"] > low)


@inlined
def _backward(
    lines: StationLines, stay: int, end: float, low: float, high: float
) -> tuple[float, float, float]:
    """Where a stay that ends at `end` can begin, and roughly how fast its density rises."""
    marks, own = lines.marks, lines.stays[stay]
    if own["kind"] == NO_LINE:
        return low, high, 0.0
    line = lines.heads[own["line"]]
    if own["kind"] != SINGLE:
        others = marks[mark_before(marks, line, end, True)]["count"]
        return low, high, own["rate"] * share(line, others + 1)
    ahead = served_before(marks, line, end)
    low = max(low, marks[ahead]["time"])
    high = high if own["cut"] else min(high, marks[marks[ahead]["later"]]["time"])
    return low, high, own["rate"] * (marks[exit_after(ahead)]["time"] < high)
