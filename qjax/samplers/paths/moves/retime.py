"""New times for a task's stays: proposing them, the decision, and which stays to try."""

import math

import numpy as np

from qjax.dynamics.arrays import NetworkArrays
from qjax.dynamics.replay import FAR, entry_mark, exit_mark
from qjax.dynamics.timeline import PLACEMENT
from qjax.model.disciplines import share
from qjax.runtime.compiled import helper, inlined, pasted, wide
from qjax.runtime.rng import exponential, uniform
from qjax.samplers.paths.lines import (
    entry_time,
    exit_after,
    exit_time,
    is_open,
    mark_before,
    neighbour,
    served_before,
    toggle,
)
from qjax.samplers.paths.moves.order import pace_of
from qjax.samplers.paths.moves.scratch import (
    LONGEST,
    NEW,
    OLD,
    RETIMINGS,
    SWAPS,
    TURNS,
    Scratch,
    count_move,
)
from qjax.samplers.paths.moves.slides import can_slide
from qjax.samplers.paths.moves.turns import propose_option
from qjax.samplers.paths.records import (
    GENERAL,
    LEAD,
    NO_LINE,
    RANKED,
    SERVERS,
    SINGLE,
    StationLines,
)
from qjax.samplers.paths.work import settle

_FAR_RADIUS = (LONGEST - 1) // 2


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
    still be neighbours afterwards. Other stays than before get new options, and so does a segment
    of one stay, or else a random half.
    """
    marks, flat, pivot, placed = lines.marks, uniform(rng) < 0.3, uniform(rng), 0
    old, new = segments[0, OLD], segments[0, NEW]
    options = old[0]["stay"] != new[0]["stay"] or not old[1]["stay"] or uniform(rng) < 0.5
    for turn in range(2 * tasks):
        side = NEW if turn >= tasks else OLD
        task = turn - tasks if side == NEW else tasks - 1 - turn
        segment, count = segments[task, side], length_of(segments[task, side])
        if side == OLD:
            for i in range(count):
                segment[i]["time"] = entry_time(marks, segment[i]["stay"])
                segment[i]["option"] = lines.stays[segment[i]["stay"]]["option"]
                log_odds -= toggle(lines, segment[i]["stay"], wide(-1))
            segment[count]["time"] = exit_time(marks, segment[count - 1]["stay"])
        elif log_odds > -math.inf:  # and not NaN
            old = segments[task, OLD]
            marks[entry_mark(segment[0]["stay"])]["time"] = old[0]["time"]
            marks[exit_mark(segment[count - 1]["stay"])]["time"] = old[length_of(old)]["time"]
        else:
            break
        for i in range(count if options else 0):
            if lines.stays[segment[i]["stay"]]["latent"]:
                odds = propose_option(lines, rng, segment[i]["stay"], side == NEW)
                log_odds += odds if side == NEW else -odds
        density = _times(lines, rng, segment, pivot, flat, side == NEW)
        log_odds += -density if side == NEW else density
        if side == NEW and log_odds > -math.inf:
            placed += 1
            for i in range(count):
                log_odds += toggle(lines, segment[i]["stay"], wide(1))
    log_odds -= lines.penalty * lines.faults[0] if lines.faults[0] else 0.0
    log_odds += settle(lines, log_odds > -math.inf)
    accepted, lines.faults[0] = log_odds > 0 or log_odds > -exponential(rng), 0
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
            lines.stays[stay]["option"] = segment[i]["option"]
            toggle(lines, stay, wide(1))
    lines.faults[0] = 0
    settle(lines, accepted)
    return False


@inlined
def length_of(segment: np.ndarray) -> int:
    count = 1
    while segment[count]["stay"]:
        count += 1
    return count


@inlined
def _times(
    lines: StationLines, rng: np.ndarray, segment: np.ndarray, pivot: float, flat: bool, draw: bool
) -> float:
    """The log density of proposing a segment's inner times, which are first drawn if `draw`.

    They are chosen from both ends toward one of them, each from a truncated exponential over the
    range that the other tasks leave open. NaN says that a range is empty.
    """
    marks, count = lines.marks, length_of(segment)
    meeting, density = 1 + int(pivot * (count - 1)), 0.0
    start, end = entry_time(marks, segment[0]["stay"]), exit_time(marks, segment[count - 1]["stay"])
    start = max(start, lines.stays[segment[0]["stay"]]["low"])  # A lead shifts an entry early.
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


@pasted
def retime(
    arrays: NetworkArrays,
    lines: StationLines,
    scratch: Scratch,
    rng: np.ndarray,
    entrance: int,
    effort: tuple[bool, float],
) -> None:
    """Redraw each open time of a task that cannot slide, and try other places in its lines.

    A stay with two open ends can change places alone. Otherwise its neighbour must move too. The
    `effort` says whether the sweep is thorough, and so also redraws the times that can slide or
    hop; and otherwise with what chance it redraws one that is hemmed in.
    """
    stays, stay, thorough = lines.stays, wide(lines.stays[entrance]["after"]), effort[0]
    while stay:
        before, after = wide(stays[stay]["before"]), wide(stays[stay]["after"])
        opens, closes = is_open(stays, stay), after > 0 and is_open(stays, after)
        kind = stays[stay]["kind"]
        ordered = kind in (SINGLE, GENERAL) or (kind in (SERVERS, RANKED) and thorough)
        in_file = kind == SINGLE and lines.places[stays[stay]["place"]].in_file and not thorough
        # Slides pass no mark in a RANKED line, which holds a hidden time far more than a tick does.
        hemmed = RANKED in (kind, stays[before]["kind"]) and stays[stay]["low"] == -FAR
        hemmed = hemmed and uniform(rng) < effort[1]
        # A brief stay would pin the time between two long ones, unless both of its ends move.
        brief = stays[stay]["rate"] > 2 * min(stays[before]["rate"], stays[after]["rate"])
        brief = brief and not stays[stay]["law"]
        free = ordered and not in_file
        for move in range(4):
            tasks = wide(1 + (move == 2))
            if move == 3:
                if not (stays[stay]["latent"] and (thorough or stays[stay]["latent"] == LEAD)):
                    continue
                _gather(lines, rng, scratch.segments[0], stay, wide(0), wide(0))
            elif move == 0 and opens and (thorough or hemmed or not can_slide(stays, stay)):
                _gather(lines, rng, scratch.segments[0], before, wide(0), wide(1))
            elif move == 1 and opens and closes and (free or brief or thorough or hemmed):
                radius = wide(1 if uniform(rng) < 0.7 else _FAR_RADIUS)
                _gather(lines, rng, scratch.segments[0], stay, radius, radius)
            elif not (move == 2 and ordered and _pair_up(arrays, lines, scratch, rng, stay, free)):
                continue
            pair = scratch.group[: 2 * tasks - 2]
            accepted = exchange(lines, rng, scratch.segments, tasks, 0.0, pair)
            count_move(scratch, (RETIMINGS, RETIMINGS, SWAPS, TURNS)[move], accepted)
        stay = after


@inlined
def _pair_up(
    arrays: NetworkArrays,
    lines: StationLines,
    scratch: Scratch,
    rng: np.ndarray,
    stay: int,
    free: bool,
) -> bool:
    """Gather segments around a stay and a neighbour, if only together they can change places.

    Unless its order is `free`, they can do so only if the log does not say who came first.
    """
    stays, chance, step_task = lines.stays, uniform(rng), arrays.step_task
    other = neighbour(lines.marks, stay, chance < 0.5)
    is_an_end = other < 2 * len(lines.heads)
    if is_an_end or step_task[stays[other]["step"]] == step_task[stays[stay]["step"]]:
        return False
    if not free and _came_in(arrays, stays, stay) != _came_in(arrays, stays, other):
        return False
    opens = (
        is_open(stays, stay),
        is_open(stays, other),
        stays[stay]["latent"] + stays[other]["latent"] > 0,
    )
    closes = is_open(stays, stays[stay]["after"]), is_open(stays, stays[other]["after"])
    if not ((opens[0] or opens[1] or opens[2]) and (closes[0] or closes[1])):
        return False
    radius = wide(1 if chance % 0.5 < 0.35 * free else _FAR_RADIUS)
    for task in range(2):
        scratch.group[task] = other if task else stay
        _gather(lines, rng, scratch.segments[task], scratch.group[task], radius, radius)
    return True


@inlined
def _came_in(arrays: NetworkArrays, stays: np.ndarray, stay: int) -> int:
    """The gap in which a stay's task arrived, or -1 if it was inside at the start."""
    while stays[stays[stay]["before"]]["kind"] != NO_LINE:
        stay = wide(stays[stay]["before"])
    step = stays[stay]["step"]
    return wide(-1 if arrays.step_kind[step] == PLACEMENT else arrays.step_gap[step])


@helper
def _gather(
    lines: StationLines, rng: np.ndarray, segments: np.ndarray, at: int, back: int, on: int
) -> None:
    """Make both segments of a stay and some on each side, as far as the times between are open.

    Now and then each time is held near where it is, by a range that is placed at random.
    """
    stays, count = lines.stays, 1
    narrow = uniform(rng) < (0.7 if stays[at]["law"] else 0.3)
    last = at
    while back and is_open(stays, at):
        at, back, count = wide(stays[at]["before"]), back - 1, count + 1
    while on and stays[last]["after"] and is_open(stays, stays[last]["after"]):
        last, on, count = wide(stays[last]["after"]), on - 1, count + 1
    for i in range(count):
        low, high = stays[at]["low"], stays[at]["high"]
        if narrow and i:
            width = 4 / max(pace_of(lines, at), pace_of(lines, wide(stays[at]["before"])))
            start = entry_time(lines.marks, at) - uniform(rng) * width
            low, high = max(low, start), min(high, start + width)
        for side in (OLD, NEW):
            own = segments[side, i]
            own["stay"], own["low"], own["high"] = at, low, high
            segments[side, i + 1]["stay"] = 0
        at = wide(stays[at]["after"])
