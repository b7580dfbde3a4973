"""A path that meets every task's own records and starts, with no regard to the other tasks."""

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.itineraries import itineraries
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.timeline import END, PLACEMENT
from qjax.samplers.paths.moves.pickups import box_of


def sketch(logged: LoggedNetwork, rng: np.random.Generator) -> HiddenPath:
    """A task that came to a station unseen does so as its service starts there."""
    ways = itineraries(logged)
    assert ways is not None
    path, step, time = ways.path, ways.step, _step_times(logged, rng)
    low, high, (place, count) = time[step], time[step + 1], _positions(step)
    share = (place + rng.uniform(0.1, 0.9, len(step))) / count
    start = np.append(np.nan, logged.log.call_time)[path.call] + box_of(logged) * (share - 0.5) / 2
    margin = 1e-3 * (high - low)
    start = np.clip(start, low + margin * share, high - margin * (1 - share))

    enter = np.where(place == 0, low, start)
    known = ~np.isnan(enter)
    group, firsts = np.cumsum(known) - 1, np.flatnonzero(known)
    after = np.append(np.where(place > 0, enter, np.inf)[firsts[1:]], np.inf)[group]
    low, high, (place, count) = (
        np.fmax(enter, start)[firsts][group],
        np.minimum(after, high),
        _positions(group),
    )
    share = ((place + rng.uniform(-0.1, 0.1, len(step))).clip(0) / count) ** rng.choice([0.3, 1, 3])
    enter = np.where(known, enter, low + share * (high - low))
    leave = np.where(path.is_last, time[step + 1], np.roll(enter, -1))
    placed = (logged.arrays.step_kind[step] == PLACEMENT) & (np.diff(path.task, prepend=-1) != 0)
    path.option[placed] = 1 + rng.permutation(placed.sum())
    return path._replace(enter=enter, leave=leave, work=leave - enter)


def _positions(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of some sorted numbers, how many equal ones come before it, and how many in all."""
    first, end = (np.searchsorted(group, group, side) for side in ("left", "right"))
    return np.arange(len(group)) - first, end - first


def _step_times(logged: LoggedNetwork, rng: np.random.Generator) -> np.ndarray:
    """[step] a time, anywhere in its tick but after its task's step before."""
    arrays, timeline = logged.arrays, logged.timeline
    ends, gap = arrays.step_kind == END, arrays.step_gap.copy()
    gap[ends] = timeline.period_gaps[1 + timeline.gap_period[np.roll(gap, 1)[ends]]] - 1
    place, count = _positions(arrays.step_task)
    share = (place + rng.uniform(0.1, 0.9, len(gap))) / count * (arrays.gap_boost[gap, 0] > 0)
    return np.asarray(arrays.gap_start[gap] + arrays.gap_length[gap] * np.where(ends, 1.0, share))
