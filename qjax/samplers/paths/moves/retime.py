"""Which runs of a task's stays to redraw on their own route, for new times or places in line."""

import numpy as np

from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.lines import OUTSIDE, SERVERS, SHARED, StationLines, is_loose
from qjax.samplers.paths.moves.exchange import LONGEST, NEW, OLD, exchange, neighbour
from qjax.samplers.paths.moves.scratch import RETIMINGS, SWAPS, Desk
from qjax.samplers.paths.moves.slides import can_slide

_FAR_REACH = (LONGEST - 1) // 2


@inlined
def retime(
    yard: StationLines,
    desk: Desk,
    step_task: np.ndarray,
    rng: np.ndarray,
    door: int,
    thorough: bool,
) -> None:
    """Redraw each open time of a task that cannot slide, and try other places in its lines.

    A stay with two open ends can change places alone. Otherwise its neighbour must move too. A
    `thorough` sweep also redraws the times that can slide, since slides take small steps and keep
    the orders at several servers.
    """
    stays, stay = yard.stays, wide(yard.stays[door]["after"])
    while stay:
        before, after = wide(stays[stay]["before"]), wide(stays[stay]["after"])
        opens, closes = is_loose(stays, stay), after > 0 and is_loose(stays, after)
        kind = stays[stay]["kind"]
        ordered = kind not in (OUTSIDE, SHARED) and (thorough or kind != SERVERS)
        # A brief stay would pin the time between two long ones, unless both of its ends move.
        brief = stays[stay]["rate"] > 2 * min(stays[before]["rate"], stays[after]["rate"])
        for move in range(3):
            tasks = wide(1 + (move == 2))
            if move == 0 and opens and (thorough or not can_slide(stays, stay)):
                _gather(yard, rng, desk.runs[0], before, wide(0), wide(1))
            elif move == 1 and opens and closes and (ordered or brief or thorough):
                reach = wide(1 if uniform(rng) < 0.7 else _FAR_REACH)
                _gather(yard, rng, desk.runs[0], stay, reach, reach)
            elif not (move == 2 and ordered and _pair_up(yard, desk, step_task, rng, stay)):
                continue
            count = desk.counts[SWAPS if move == 2 else RETIMINGS]
            count[0] += 1
            count[1] += exchange(yard, rng, desk.runs, tasks, 0.0, desk.group[: 2 * tasks - 2])
        stay = after


@inlined
def _pair_up(
    yard: StationLines, desk: Desk, step_task: np.ndarray, rng: np.ndarray, stay: int
) -> bool:
    """Gather the runs around a stay and a neighbour, if only together they could change places."""
    stays, chance = yard.stays, uniform(rng)
    other = neighbour(yard.marks, stay, chance < 0.5)
    if (
        other < 2 * len(yard.lines)
        or step_task[stays[other]["step"]] == step_task[stays[stay]["step"]]
    ):
        return False
    opens = is_loose(stays, stay), is_loose(stays, other)
    closes = is_loose(stays, stays[stay]["after"]), is_loose(stays, stays[other]["after"])
    if not ((opens[0] or opens[1]) and (closes[0] or closes[1])):
        return False
    reach = wide(1 if chance % 0.5 < 0.35 else _FAR_REACH)
    for task in range(2):
        desk.group[task] = other if task else stay
        _gather(yard, rng, desk.runs[task], desk.group[task], reach, reach)
    return True


@helper
def _gather(
    yard: StationLines, rng: np.ndarray, runs: np.ndarray, at: int, back: int, on: int
) -> None:
    """Make both runs of a stay and some on each side, as far as the times between are open.

    Now and then each time is held near where it is, by a range that is placed at random.
    """
    stays, count, narrow = yard.stays, 1, uniform(rng) < 0.3
    last = at
    while back and is_loose(stays, at):
        at, back, count = wide(stays[at]["before"]), back - 1, count + 1
    while on and stays[last]["after"] and is_loose(stays, stays[last]["after"]):
        last, on, count = wide(stays[last]["after"]), on - 1, count + 1
    for i in range(count):
        low, high = stays[at]["low"], stays[at]["high"]
        if narrow and i:
            width = 4 / max(stays[at]["rate"], stays[stays[at]["before"]]["rate"])
            start = yard.marks[2 * at]["time"] - uniform(rng) * width
            low, high = max(low, start), min(high, start + width)
        for side in (OLD, NEW):
            runs[side, i]["stay"], runs[side, i]["low"], runs[side, i]["high"] = at, low, high
            runs[side, i + 1]["stay"] = 0
        at = wide(stays[at]["after"])
