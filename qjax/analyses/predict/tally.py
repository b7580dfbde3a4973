"""From a path, drawn or simulated, to the sums behind each measure in each interval."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qjax.analyses.paths import waiting_of
from qjax.analyses.predict.formulas import LEVEL, Scope
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.terms import GAVE_UP
from qjax.model.intervals import Cells
from qjax.model.network import Network

WHOLE_TIME = -1  # in place of an interval
# Sums over visits or journeys, by when they begin; then integrals over the time.
CAME, SERVED, QUIT, AWAY, WAITED, PROMPT, WAIT, WORK, SOJOURN = range(9)
WAITING, PRESENT, HELD, STAFF, TIME = range(9, 14)
_RATIOS = {
    "arrival_rate": (CAME, TIME),
    "servers": (STAFF, TIME),
    "utilisation": (HELD, STAFF),
    "class_utilisation": (HELD, STAFF),
    "queue_length": (WAITING, TIME),
    "tasks_present": (PRESENT, TIME),
    "processing_time": (WORK, SERVED),
    "waiting_time": (WAIT, SERVED),
    "sojourn_time": (SOJOURN, SERVED),
    "p_wait": (WAITED, CAME),
    "service_level": (PROMPT, CAME),
    "p_gave_up": (QUIT, CAME),
    "p_turned_away": (AWAY, CAME),
}
SHARES = ("p_wait", "service_level", "p_gave_up", "p_turned_away")
TIMES = ("processing_time", "waiting_time", "waiting_time_p95", "sojourn_time", "sojourn_time_p95")


class Row(NamedTuple):
    """One of a prediction's table."""

    name: str
    scope: Scope
    interval: int = WHOLE_TIME


class Refusals(NamedTuple):
    """Those who were turned away."""

    run: np.ndarray
    time: np.ndarray
    station: np.ndarray
    task_class: np.ndarray


class Shifts(NamedTuple):
    """So many servers are at a station from one time to another."""

    run: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    station: np.ndarray
    servers: np.ndarray


class History(NamedTuple):
    """What happened, with the times of its cells. The three after `path` are by stay."""

    path: HiddenPath
    run: np.ndarray
    until_start: np.ndarray
    whole: np.ndarray  # whether its task was watched from its arrival to its departure
    task_class: np.ndarray  # [task] on arrival
    refusals: Refusals
    shifts: Shifts


def rows_of(network: Network, service_level: bool, intervals: Sequence[int] = ()) -> Iterator[Row]:
    """Those for the whole time, and fewer for each of some intervals."""
    several, losing = len(network.classes) > 1, network.loses_tasks
    shares = [
        name
        for name, wanted in zip(SHARES, (True, service_level, losing, losing), strict=True)
        if wanted
    ]
    for station in range(len(network.stations)):
        whole = Scope(station, None)
        yield Row("utilisation", whole)
        classes = sorted({p.task_class for p in network.places if p.station == station})
        scopes = [Scope(station, task_class) for task_class in classes]
        for scope in [whole, *scopes] if several and scopes else scopes:
            yield from (Row(name, scope) for name in TIMES)
            yield from (
                Row(name, scope if several else whole)
                for name in ("queue_length", "tasks_present", *shares)
            )
            yield from [Row("class_utilisation", scope)] * (several and scope != whole)
        for at in intervals if scopes else ():
            names = (
                "arrival_rate",
                "servers",
                "utilisation",
                "queue_length",
                "tasks_present",
                *shares,
            )
            yield from (Row(name, whole, at) for name in names)
            yield from (
                Row(name, whole if several else scopes[0], at)
                for name in ("waiting_time", "sojourn_time")
            )
    for task_class in np.flatnonzero(np.array(network.arrival) >= 0).tolist():
        yield from (Row(name, Scope(None, task_class)) for name in TIMES)
    yield from (Row(f"overall_{name}", Scope(None, None)) for name in TIMES)
    for at in intervals:
        yield from (
            Row(f"overall_{name}", Scope(None, None), at)
            for name in ("waiting_time", "sojourn_time")
        )


class Tally:
    """Each row is one sum over another. The last interval, station and class of the sums stand
    for the whole time, whole journeys and all classes."""

    def __init__(
        self, network: Network, rows: Sequence[Row], intervals: int, within: float | None
    ) -> None:
        self.network, self.rows, self.within = network, rows, within or 0.0
        self.shape = intervals + 1, len(network.stations) + 1, len(network.classes) + 1
        self.place_class = np.array([place.task_class for place in network.places])
        names = [row.name.removeprefix("overall_") for row in rows]
        self.ratios = np.array([_RATIOS.get(name, (-1, -1)) for name in names], int).reshape(-1, 2)
        self.where = tuple(
            np.array(
                [(row.interval, *(-1 if at is None else at for at in row.scope)) for row in rows],
                int,
            )
            .reshape(-1, 3)
            .T
        )
        self.percentiles = [at for at, name in enumerate(names) if name.endswith("_p95")]

    def of(
        self,
        history: History,
        cells: Cells,
        bounded: bool = False,
        watched: np.ndarray | bool = True,
    ) -> np.ndarray:
        """[(above, below), row]. If `bounded`, what begins outside the cells does not count.

        Nor does the time of any cell that is not `watched`.
        """
        watched = np.broadcast_to(watched, len(cells.run))[:, None, None]
        path, run, until_start, whole, task_class, refusals, shifts = history
        axis, sums = _Axis(cells), np.zeros((TIME + 1, *self.shape))
        station, own = self.network.place_station[path.place], self.place_class[path.place]
        waiting, stay, gave_up = waiting_of(path), path.leave - path.enter, path.ended_by == GAVE_UP
        cell, inside = axis.cell_of(run, path.enter)
        counted = whole & inside if bounded else whole
        served, first = counted & ~gave_up, np.flatnonzero(np.diff(path.task, prepend=-1))
        terms = {
            CAME: counted,
            SERVED: served,
            QUIT: counted & gave_up,
            WAITED: counted & ((until_start > 0) | gave_up),
        }
        terms |= {
            PROMPT: served & (until_start <= self.within),
            WAIT: served * waiting,
            WORK: served * path.work,
            SOJOURN: served * stay,
        }
        self._add(sums, (cells.interval[cell], station, own), terms)

        done = counted[first] & ~gave_up[path.is_last]
        totals = [
            np.add.reduceat(time, first)[done] if len(first) else time
            for time in (waiting, path.work, stay)
        ]
        arrived = task_class[path.task[first[done]]]
        terms = dict(zip((WAIT, WORK, SOJOURN), totals, strict=True)) | {SERVED: done[done]}
        self._add(sums, (cells.interval[cell[first[done]]], self.shape[1] - 1, arrived), terms)

        refused, inside = axis.cell_of(refusals.run, refusals.time)
        self._add(
            sums,
            (cells.interval[refused], *refusals[2:]),
            dict.fromkeys((CAME, AWAY), inside | (not bounded)),
        )

        groups, begins = self.shape[1] * self.shape[2], path.leave - stay + waiting
        group = station * self.shape[2] + own
        came, began, went = (
            axis.integral(run, time, group, groups) for time in (path.enter, begins, path.leave)
        )
        seated = (
            axis.integral(run, begins - path.pickup, group, groups) if path.pickup.any() else began
        )
        on, off = (
            axis.integral(shifts.run, time, shifts.station, self.shape[1], shifts.servers)
            for time in shifts[1:3]
        )
        for term, by_cell in (
            (WAITING, came - began),
            (PRESENT, came - went),
            (HELD, seated - went),
        ):
            np.add.at(sums[term], cells.interval, by_cell.reshape(-1, *self.shape[1:]) * watched)
        sums[..., -1] = sums.sum(-1)
        np.add.at(sums[STAFF], cells.interval, (on - off)[..., None] * watched)
        np.add.at(sums[TIME], cells.interval, axis.length[:, None, None] * watched)
        sums[:, -1] = sums.sum(1)

        found = np.array([sums[(terms, *self.where)] for terms in self.ratios.T])
        for at in self.percentiles:
            name, (place, wanted), _ = self.rows[at]
            times = (
                (totals[0] if "wait" in name else totals[2])
                if place is None
                else (waiting if "wait" in name else stay)
            )
            chosen = np.ones(len(arrived), bool) if place is None else served & (station == place)
            times = times[
                chosen
                if wanted is None
                else chosen & ((arrived if place is None else own) == wanted)
            ]
            found[:, at] = (
                np.quantile(times, LEVEL, method="hazen") * len(times) if len(times) else 0.0,
                len(times),
            )
        return found

    def _add(self, sums: np.ndarray, where: tuple, terms: dict[int, np.ndarray]) -> None:
        index = (where[0] * self.shape[1] + where[1]) * self.shape[2] + where[2]
        for term, values in terms.items():
            sums[term] += np.bincount(index, values, sums[term].size).reshape(self.shape)


class _Axis:
    """The cells of all runs, end to end."""

    def __init__(self, cells: Cells) -> None:
        self.length, runs = cells.end - cells.begin, np.arange(cells.run.max() + 1)
        self.first, self.last = (
            np.searchsorted(cells.run, runs),
            np.searchsorted(cells.run, runs, "right") - 1,
        )
        self.start, self.end = cells.begin[self.first], cells.end[self.last]
        self.edges = np.cumsum(self.length) - self.length

    def _placed(self, run: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = (
            np.clip(time - self.start[run], 0, (self.end - self.start)[run])
            + self.edges[self.first][run]
        )
        cell = np.searchsorted(self.edges, at + 1e-9 * self.length.max(), "right") - 1
        return np.minimum(cell, self.last[run]), at

    def cell_of(self, run: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest cell of each time, and whether it holds it."""
        return self._placed(run, time)[0], (time >= self.start[run]) & (time < self.end[run])

    def integral(
        self,
        run: np.ndarray,
        time: np.ndarray,
        group: np.ndarray,
        groups: int,
        weight: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """[cell, group] the integral of the weights whose time has come, up to a constant."""
        cell, at = self._placed(run, time)
        index, size = cell * groups + group, len(self.length) * groups
        rest = np.bincount(
            index, weight * (self.edges[cell] + self.length[cell] - at), size
        ).reshape(-1, groups)
        count = np.bincount(index, np.broadcast_to(weight, len(index)), size).reshape(-1, groups)
        return np.asarray(rest + (np.cumsum(count, axis=0) - count) * self.length[:, None])
