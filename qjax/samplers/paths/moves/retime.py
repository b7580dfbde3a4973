"""Which of a task's stays to redraw on their own route, for new times or places in line."""

import numpy as np

from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.lines import (
    NO_LINE,
    SERVERS,
    SHARED,
    StationLines,
    entry_time,
    is_open,
    neighbour,
)
from qjax.samplers.paths.moves.exchange import exchange
from qjax.samplers.paths.moves.scratch import (
    ACCEPTED,
    LONGEST,
    NEW,
    OLD,
    RETIMINGS,
    SWAPS,
    TRIED,
    Scratch,
)
from qjax.samplers.paths.moves.slides import can_slide

_FAR_REACH = (LONGEST - 1) // 2


@inlined
def retime(
    lines: StationLines,
    scratch: Scratch,
    step_task: np.ndarray,
    rng: np.ndarray,
    entrance: int,
    thorough: bool,
) -> None:
    """Redraw each open time of a task that cannot slide, and try other places in its lines.

    A stay with two open ends can change places alone. Otherwise its neighbour must move too. A
    `thorough` sweep also redraws the times that can slide, since slides take small steps and keep
    the orders at several servers.
    """
    stays, stay = lines.stays, wide(lines.stays[entrance]["after"])
    while stay:
        before, after = wide(stays[stay]["before"]), wide(stays[stay]["after"])
        opens, closes = is_open(stays, stay), after > 0 and is_open(stays, after)
        kind = stays[stay]["kind"]
        ordered = kind not in (NO_LINE, SHARED) and (thorough or kind != SERVERS)
        # A brief stay would pin the time between two long ones, unless both of its ends move.
        brief = stays[stay]["rate"] > 2 * min(stays[before]["rate"], stays[after]["rate"])
        for move in range(3):
            tasks = wide(1 + (move == 2))
            if move == 0 and opens and (thorough or not can_slide(stays, stay)):
                _gather(lines, rng, scratch.segments[0], before, wide(0), wide(1))
            elif move == 1 and opens and closes and (ordered or brief or thorough):
                reach = wide(1 if uniform(rng) < 0.7 else _FAR_REACH)
                _gather(lines, rng, scratch.segments[0], stay, reach, reach)
            elif not (move == 2 and ordered and _pair_up(lines, scratch, step_task, rng, stay)):
                continue
            count = scratch.counts[SWAPS if move == 2 else RETIMINGS]
            count[TRIED] += 1
            count[ACCEPTED] += exchange(
                lines, rng, scratch.segments, tasks, 0.0, scratch.group[: 2 * tasks - 2]
            )
        stay = after


@inlined
def _pair_up(
    lines: StationLines, scratch: Scratch, step_task: np.ndarray, rng: np.ndarray, stay: int
) -> bool:
    """Gather segments around a stay and a neighbour, if only together they can change places."""
    stays, chance = lines.stays, uniform(rng)
    other = neighbour(lines.marks, stay, chance < 0.5)
    if (
        other < 2 * len(lines.heads)
        or step_task[stays[other]["step"]] == step_task[stays[stay]["step"]]
    ):
        return False
    opens = is_open(stays, stay), is_open(stays, other)
    closes = is_open(stays, stays[stay]["after"]), is_open(stays, stays[other]["after"])
    if not ((opens[0] or opens[1]) and (closes[0] or closes[1])):
        return False
    reach = wide(1 if chance % 0.5 < 0.35 else _FAR_REACH)
    for task in range(2):
        scratch.group[task] = other if task else stay
        _gather(lines, rng, scratch.segments[task], scratch.group[task], reach, reach)
    return True


@helper
def _gather(
    lines: StationLines, rng: np.ndarray, segments: np.ndarray, at: int, back: int, on: int
) -> None:
    """Make both segments of a stay and some on each side, as far as the times between are open.

    Now and then each time is held near where it is, by a range that is placed at random.
    """
    stays, count, narrow = lines.stays, 1, uniform(rng) < 0.3
    last = at
    while back and is_open(stays, at):
        at, back, count = wide(stays[at]["before"]), back - 1, count + 1
    while on and stays[last]["after"] and is_open(stays, stays[last]["after"]):
        last, on, count = wide(stays[last]["after"]), on - 1, count + 1
    for i in range(count):
        low, high = stays[at]["low"], stays[at]["high"]
        if narrow and i:
            width = 4 / max(stays[at]["rate"], stays[stays[at]["before"]]["rate"])
            start = entry_time(lines.marks, at) - uniform(rng) * width
            low, high = max(low, start), min(high, start + width)
        for side in (OLD, NEW):
            own = segments[side, i]
            own["stay"], own["low"], own["high"] = at, low, high
            segments[side, i + 1]["stay"] = 0
        at = wide(stays[at]["after"])
