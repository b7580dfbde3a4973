"""A path that meets every task's own records and starts, and mostly the lines' orders."""

import heapq

import numpy as np
import pandas as pd

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.itineraries import itineraries
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.terms import NO_MOVE
from qjax.dynamics.timeline import END, PLACEMENT
from qjax.logs.log import ARRIVAL, DEPARTURE
from qjax.logs.seats import FAR, Spells, joins, take_seats
from qjax.model.disciplines import option_to_pass
from qjax.samplers.paths.choices import in_single_file
from qjax.samplers.paths.layout import make_heads
from qjax.samplers.paths.moves.pickups import box_of
from qjax.samplers.paths.records import DELAY, SINGLE

_EDGE = 1e-3  # of a leg, which a time keeps from its ends


def sketch(logged: LoggedNetwork, rng: np.random.Generator, plain: bool) -> HiddenPath:
    """Each hidden move is as late as the starts allow, so that servers seldom seem idle.

    A `plain` sketch only spreads each task's hidden moves between its own known times.
    """
    ways = itineraries(logged)
    assert ways is not None
    draft = _Draft(logged, ways.path, ways.step, rng)
    kinds = make_heads(logged)["kind"].reshape(-1, len(logged.network.stations))
    for station in map(logged.network.stations.index, logged.network.picking):
        if not (plain or (kinds[:, station] == DELAY).all()):
            draft.hold_servers(station)
    if not plain:
        draft.keep_file(in_single_file(logged, np.asarray((kinds == SINGLE).all(0))))
    return _with_turns(logged, draft.finish(rng), draft.start)


def with_times_of(rough: HiddenPath, other: HiddenPath) -> HiddenPath:
    """A sketch, with another path's times for the tasks that take the same way in both."""

    def ways(path: HiddenPath) -> pd.Series:
        return pd.Series(path.begun_by).groupby(path.task).agg(tuple)

    own = ways(rough)
    same = own.index[own == ways(other).reindex(own.index)]
    for name in ("enter", "leave", "work", "option"):
        getattr(rough, name)[np.isin(rough.task, same)] = getattr(other, name)[
            np.isin(other.task, same)
        ]
    return rough


def _with_turns(logged: LoggedNetwork, path: HiddenPath, start: np.ndarray) -> HiddenPath:
    """Tasks join a loose line so as to be served in time."""
    network, log = logged.network, logged.log
    for station in range(len(network.stations)):
        rows = np.flatnonzero(network.place_station[path.place] == station)
        if not (network.line(station, 1).loose and len(rows)):
            continue
        went = np.where(path.ended_by == NO_MOVE, FAR, path.leave)
        spells = Spells(log.task_realization[path.task], path.enter, start, went).take(rows)
        time, _, holder, _ = take_seats(spells, log.servers[:, station], 0.0, "nearly")
        rows = rows[holder]
        waiting, passed, due = joins(
            spells.take(holder), time, logged.arrays.place_rank[path.place[rows]]
        )
        for at in np.flatnonzero((passed != due) & (path.option[rows] == 0)).tolist():
            path.option[rows[at]] = option_to_pass(int(passed[at]), int(waiting[at]) + 1, 0.5)
    return path


class _Draft:
    """`enter` is NaN where it is still open, and `start` where none is recorded."""

    def __init__(
        self, logged: LoggedNetwork, path: HiddenPath, step: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.logged, self.path, self.step = logged, path, step
        self.station, box = logged.network.place_station[path.place], box_of(logged)
        start = np.append(np.nan, logged.log.call_time)[path.call]
        start += box * rng.uniform(0.1, 0.3, len(step))
        time = _step_times(logged, path.task, start, rng)
        low, self.high, (place, count) = time[step], time[step + 1], _positions(step)
        start = np.clip(pd.Series(start).groupby(step).cummax().to_numpy(), low, self.high)
        share = (place + rng.uniform(0.5, 0.9, len(step))) / count
        self.start = start + _EDGE * (low + share * (self.high - low) - start)
        self.enter = np.where(place == 0, low, self.start)
        self.hidden_exit = np.diff(step, append=-1) == 0

    def _between(self) -> tuple[np.ndarray, np.ndarray]:
        """[stay] the known times on both sides of its exit."""
        before = pd.Series(np.fmax(self.enter, self.start)).ffill().to_numpy()
        following = np.where(self.hidden_exit, np.roll(self.enter, -1), self.high)
        return before, pd.Series(following).bfill().to_numpy()

    def _end(self, rows: np.ndarray, time: np.ndarray) -> None:
        """Move these hidden exits toward these times."""
        low, high = (edge[rows] for edge in self._between())
        margin = _EDGE * np.minimum(high - low, box_of(self.logged))
        self.enter[rows + 1] = np.clip(time, low + margin, high - margin)

    def hold_servers(self, station: int) -> None:
        """Where all starts are known, each task keeps its server until another needs it."""
        rows, log = np.flatnonzero(self.station == station), self.logged.log
        if np.isnan(self.start[rows][self.hidden_exit[rows]]).any():
            return
        rows, run = rows[~np.isnan(self.start[rows])], log.task_realization[self.path.task]
        leave, held = self._between()[1].copy(), list[tuple[int, float, int]]()
        for row in rows[np.lexsort((self.start[rows], run[rows]))].tolist():
            while held and held[0][:2] <= (run[row], self.start[row]):
                heapq.heappop(held)
            if len(held) >= log.servers[run[row], station]:
                movable = [entry for entry in held if self.hidden_exit[entry[2]]] or held
                held.remove(first := min(movable))
                heapq.heapify(held)
                leave[first[2]] = self.start[row] + _EDGE * box_of(self.logged)
            heapq.heappush(held, (run[row], leave[row], row))
        self._end(rows := rows[self.hidden_exit[rows]], leave[rows])

    def keep_file(self, in_file: np.ndarray) -> None:
        """Tasks leave the last of these stations in the order of their arrival."""
        filing = in_file[self.station]
        rows = np.flatnonzero(filing & ~(np.roll(filing, -1) & self.hidden_exit))
        first = np.searchsorted(self.path.task, self.path.task[rows])
        line = (
            self.logged.log.task_realization[self.path.task[rows]] * len(in_file)
            + self.station[rows]
        )
        order = np.lexsort((self.enter[first], line))[::-1]
        rows, line = rows[order], line[order]
        own = self._between()[1][rows]
        needed = pd.Series(self.start[rows]).groupby(line).shift().to_numpy()  # by the task behind
        latest = pd.Series(np.fmin(own, needed)).groupby(line).cummin().to_numpy()
        ahead = pd.Series(latest).groupby([line, latest]).cumcount().to_numpy()
        moved = self.hidden_exit[rows] & (
            (ahead > 0) | (latest < own) | np.isnan(np.roll(self.enter, -1)[rows])
        )
        self._end(rows[moved], (latest - (2 + ahead) * _EDGE * box_of(self.logged))[moved])

    def finish(self, rng: np.random.Generator) -> HiddenPath:
        path, known = self.path, ~np.isnan(self.enter)
        (low, high), (place, count) = self._between(), _positions(np.cumsum(known))
        enter = np.where(
            known, self.enter, low + (high - low) * (place / count) ** rng.uniform(0.5, 2)
        )
        enter += ~known * (high - low) * 1e-7 * rng.random(len(enter))
        leave = np.where(path.is_last, self.high, np.roll(enter, -1))
        assert (leave >= enter).all()
        placed = self.logged.arrays.step_kind[self.step] == PLACEMENT
        placed &= np.diff(path.task, prepend=-1) != 0
        path.option[placed] = 1 + rng.permutation(placed.sum())
        return path._replace(enter=enter, leave=leave, work=leave - enter)


def _positions(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of some sorted numbers, how many equal ones come before it, and how many in all."""
    first, end = (np.searchsorted(group, group, side) for side in ("left", "right"))
    return np.arange(len(group)) - first, end - first


def _step_times(
    logged: LoggedNetwork, task: np.ndarray, start: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """[step] a time in its tick. Arrivals come early and departures late, in order of start."""
    arrays, timeline, kind = logged.arrays, logged.timeline, logged.arrays.step_kind
    ends, gap = kind == END, arrays.step_gap.copy()
    gap[ends] = timeline.period_gaps[1 + timeline.gap_period[np.roll(gap, 1)[ends]]] - 1
    place, count = _positions(arrays.step_task)
    share = 0.1 + 0.8 * (place + rng.random(len(gap))) / count
    starts = pd.Series(start).groupby(task)
    for edge, own, least in ((ARRIVAL, starts.min(), 0.02), (DEPARTURE, starts.max(), 0.92)):
        rank = own.rank(method="first", na_option="bottom", pct=True)
        share[kind == edge] = least + 0.06 * rank[arrays.step_task[kind == edge]].to_numpy()
    share = np.where(ends, 1.0, share * (arrays.gap_boost[gap, 0] > 0))
    return np.asarray(arrays.gap_start[gap] + arrays.gap_length[gap] * share)
