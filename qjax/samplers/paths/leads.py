"""Two ways to say how the tasks that are inside at the start stand in their lines.

The moves on tasks give each a *lead*: those tasks join their lines in the order of falling leads,
so that uniform leads shuffle them. A Markov network's paths keep the options of its states instead,
which the clamps read. Each says more than how the lines stand, so the rest is drawn afresh.
"""

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.jumps import jumps_of, placements_in
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.timeline import PLACEMENT
from qjax.runtime.compiled import compiled, record
from qjax.runtime.padding import ranks
from qjax.runtime.rng import next_seed, uniform

LEADS = 1 << 20
_PLACED = record(i8="row line protected newest_first rank lead option earlier seated")


def with_leads(logged: LoggedNetwork, path: HiddenPath) -> HiddenPath:
    """The path, in which the option of each task that is inside at the start is its lead."""
    if not logged.has_placements:
        return path
    arrays, option = logged.arrays, path.option.copy()
    steps = np.flatnonzero(arrays.step_kind == PLACEMENT)
    lead = placements_in(logged, jumps_of(logged, path))[1]
    option[np.searchsorted(path.task, arrays.step_task[steps])] = lead[steps]
    return path._replace(option=option)


def with_random_leads(logged: LoggedNetwork, path: HiddenPath, rng: np.ndarray) -> HiddenPath:
    """The same, with the leads drawn uniformly from all that form those lines.

    The protected tasks came first, in any order. The others keep theirs only among equals.
    """
    if not logged.has_placements:
        return path
    path, random = with_leads(logged, path), np.random.default_rng(next_seed(rng))
    placed = _placed(logged, path)
    placed = placed[np.lexsort((-placed["lead"], placed["line"]))]
    line, turn, count = placed["line"], ranks(placed["line"]), len(placed)
    falling = random.integers(np.bincount(line)[line], LEADS + 1)
    falling = falling[np.lexsort((-falling, line))] - turn  # That also parts any ties.
    waits, lead = turn >= placed["protected"], np.empty(count, np.int64)
    lead[np.lexsort((random.random(count), waits, line))] = falling
    equals = np.where(waits, placed["rank"], -1 - turn)
    lead[np.lexsort((equals, line))] = lead[np.lexsort((-lead, equals, line))]
    path.option[placed["row"]] = lead
    return path


def without_leads(logged: LoggedNetwork, path: HiddenPath, rng: np.ndarray) -> HiddenPath:
    """The path with options that form the same lines, drawn from their prior given those."""
    if not logged.has_placements:
        return path
    placed, option = _placed(logged, path), path.option.copy()
    order = np.lexsort((-placed["lead"], placed["line"]))
    placed["earlier"] = ranks(placed["line"])
    placed["seated"][order] = placed["earlier"] < placed["protected"]
    _draw_options(placed, rng)
    option[placed["row"]] = placed["option"]
    return path._replace(option=option)


def _placed(logged: LoggedNetwork, path: HiddenPath) -> np.ndarray:
    """Those tasks by line, and then in the order in which a state takes them in."""
    arrays = logged.arrays
    steps = np.flatnonzero(arrays.step_kind == PLACEMENT)
    placed, gap = np.zeros(len(steps), _PLACED), arrays.step_gap[steps]
    placed["row"] = rows = np.searchsorted(path.task, arrays.step_task[steps])
    station = arrays.place_station[path.place[rows]]
    placed["line"] = logged.timeline.gap_period[gap] * arrays.lines.shape[1] + station
    for name in ("protected", "newest_first"):
        placed[name] = arrays.lines[arrays.gap_staffing[gap], station][name]
    placed["rank"], placed["lead"] = arrays.place_rank[path.place[rows]], path.option[rows]
    return placed[np.lexsort((gap, placed["line"]))]


@compiled
def _draw_options(placed: np.ndarray, rng: np.ndarray) -> None:
    """Take the tasks out of each line, last first, and give each its option as `MOVE` defines it.

    One with a seat took it from the first of some rank, whose chance goes with the number that
    wait in it. To read that from the leads would tie the steps together, as the prior does not.
    """
    for at in range(len(placed) - 1, -1, -1):
        own, first = placed[at], at - placed[at].earlier
        if own.earlier < own.protected:
            continue
        if not own.seated:
            for other in placed[first:at]:
                if not other.seated and other.rank == own.rank:
                    own.option += (other.lead < own.lead) != (own.newest_first != 0)
            continue
        skip, head = int(uniform(rng) * (own.earlier + 1 - own.protected)), first
        while placed[head].seated or skip:
            skip, head = skip - (not placed[head].seated), head + 1
        for other in range(first, at):
            if not placed[other].seated and placed[other].rank == placed[head].rank:
                head = other if placed[other].lead > placed[head].lead else head
        placed[head].seated = 1
        for other in range(first, head + 1):
            own.option -= placed[other].seated
