"""A prediction by simulating real days.

A few dozen posterior draws each get two *units* of simulated time, whose difference shows the
noise. The measures are then carried to every draw along the load that it offers, with whatever
spread the noise does not explain. All scenarios get the same units, tasks and random numbers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qjax.analyses.paths import time_to_start
from qjax.analyses.predict.controls import controlled, surpluses
from qjax.analyses.predict.formulas import Scope, offered_load
from qjax.analyses.predict.long_run import GROWING, in_threads, smooth
from qjax.analyses.predict.measures import (
    GIVEN_STABLE,
    PROBABLY,
    RARE,
    SIMULATION,
    UNSETTLED,
    UNSTABLE,
    Measure,
)
from qjax.analyses.predict.situation import Situation, period_of, with_arrivals
from qjax.analyses.predict.tally import (
    SHARES,
    TIMES,
    History,
    Refusals,
    Row,
    Shifts,
    Tally,
    rows_of,
)
from qjax.dynamics.simulation.engine import TooManyInside, runs_whole
from qjax.dynamics.simulation.timetable import (
    Demand,
    SimulatedDays,
    draw_demand,
    replayed,
    run_days,
    thinned,
)
from qjax.dynamics.terms import NO_MOVE
from qjax.logs.calendar import windows_in
from qjax.logs.log import Log
from qjax.model.disciplines import UNLIMITED
from qjax.model.intervals import WHOLE, Cells, Intervals, Windows
from qjax.model.network import closure
from qjax.model.spec import VARYING

_VISITS, _BY_THE_KERNEL = 4e6, 0.1  # simulated at an effort of 1; and the share of them in JAX
_AT_VALUES = 3  # times as many, since no posterior hides the noise
_FEWEST_DRAWS, _MOST_DRAWS = 6, 48
_TAIL_MARGIN = 0.1  # of a unit, left unmeasured where a service's CV is over 1
_FEWEST_TIMES = 400  # behind a figure


class Units:
    """The simulated time that some scenarios share."""

    def __init__(
        self,
        situations: Sequence[Situation],
        windows: Windows | None,
        effort: float,
        seed: int,
        replay: Log | None = None,
    ) -> None:
        first, self.seed, self.replay, self.bounded = situations[0], seed, replay, windows is None
        self.most = np.max([situation.arrivals for situation in situations], axis=0)
        self.base = replace(
            first,
            theta=with_arrivals(first.network, first.theta, self.most / first.arrivals),
            arrivals=self.most,
        )
        load = offered_load(first.network, self.base.theta.mean(axis=0), first.servers)
        profile = first.timetable.profile.mean(axis=0)
        budget = _VISITS * effort * (1 if runs_whole(first.network) else _BY_THE_KERNEL)
        budget *= _AT_VALUES if len(first.theta) == 1 else 1
        self.margin, self.settles, period = 0.0, True, period_of(situations)
        if windows is None:
            rate, needed = load.flow.sum() * profile.mean(), max(map(_settling, situations))
            self.settles = 8 * _FEWEST_DRAWS * needed * rate <= budget or needed <= period
            self.margin = _whole_cycles(
                min(needed, max(budget / rate / 8 / _FEWEST_DRAWS, period)), period
            )
            least = max(3 * self.margin, period, 50 / rate)
            self.count = int(
                np.clip(budget / rate / 2 / (least + self.margin), _FEWEST_DRAWS, _MOST_DRAWS)
            )
            if (load.residual > 1.01 * load.held).any():  # A long tail fills in very slowly.
                spare = _whole_cycles(_TAIL_MARGIN * budget / rate / 2 / self.count, period)
                self.margin = max(self.margin, spare)
            length = _whole_cycles(
                max(budget / rate / 2 / self.count - self.margin, period or least), period
            )
            self.ending = min(self.margin, needed)
            windows, self.runs = (
                Windows(np.zeros(1), np.array([self.margin + length + self.ending]), np.zeros(1)),
                1,
            )
        else:
            cells = first.timetable.intervals.cut(windows)
            visits = (
                load.flow.sum()
                * (profile[cells.interval] @ (cells.end - cells.begin))
                / len(windows.start)
            )
            visits = max(visits, 10)
            least = len(windows.start) if replay else 1
            self.count = int(np.clip(budget / visits / 2 / least, _FEWEST_DRAWS, _MOST_DRAWS))
            self.runs = least if replay else int(np.clip(budget / visits / 2 / self.count, 1, 2000))
        self.windows, draws = windows, len(first.theta)
        self.draws = ((np.arange(self.count) + 0.5) * draws / self.count).astype(int)
        self.busiest = int(utilisations(first).mean(axis=0).argmax())
        self.turns = np.random.default_rng([seed, 1]).permutation(len(windows.start))

    def watched(self, intervals: Intervals) -> list[int]:
        """The intervals in which anything is measured."""
        cells = intervals.cut(self._measured(self.windows))
        return (
            []
            if intervals is WHOLE
            else np.unique(cells.interval[cells.end > cells.begin]).tolist()
        )

    def _measured(self, windows: Windows) -> Windows:
        if not self.bounded:
            return windows
        return windows._replace(start=windows.start + self.margin, end=windows.end - self.ending)

    def windows_of(self, unit: int) -> Windows:
        """Those in which it draws its arrivals."""
        runs = unit * self.runs + np.arange(self.runs)
        return self.windows.take(self.turns[runs % len(self.turns)])

    def simulate(
        self, situation: Situation, unit: int, intervals: Intervals
    ) -> tuple[History, Cells]:
        """One unit, and the cells in which it is measured."""
        network, seed = (
            situation.network,
            int(np.random.default_rng([self.seed, unit]).integers(1 << 62)),
        )
        draw = np.full(self.runs, self.draws[unit // 2])
        servers = np.tile(situation.servers, (self.runs, 1))
        share = situation.arrivals / self.most
        if self.replay:
            demand = thinned(replayed(network, self.replay, situation.timetable, seed)[0], share)
            for at, more in situation.as_logged.items():
                servers[:, at] = np.maximum(self.replay.servers[:, at] + more, 1)
        else:
            theta, windows = self.base.theta[draw], self.windows_of(unit)
            demand = draw_demand(
                network, theta, situation.timetable, draw, windows, seed, share=share
            )
        limit = np.inf if runs_whole(network) or not self.bounded else 4096
        timetable = replace(situation.timetable, reopens=self.bounded)
        days = run_days(
            network, situation.theta[draw], servers, timetable, demand, most_inside=limit
        )
        cells = intervals.cut(self._measured(demand.windows))
        start = demand.windows.start[cells.run]
        return _history(situation, demand, days), cells._replace(
            begin=cells.begin - start, end=cells.end - start
        )


def replay_windows(log: Log) -> Windows:
    """Those in which a log's own arrivals are replayed."""
    return windows_in(log, log.opening)


def _whole_cycles(length: float, period: float) -> float:
    return float(np.ceil(length / period - 1e-9) * period) if period else length


def _history(situation: Situation, demand: Demand, days: SimulatedDays) -> History:
    (arrivals, path, away, counts), changes, servers = days
    network, run, refused = (
        situation.network,
        arrivals.realization[path.task],
        np.flatnonzero(away >= 0),
    )
    whole = np.ones(len(run), bool)
    if (cut := path.task[path.ended_by == NO_MOVE]).size:
        whole = ~np.isin(path.task, cut)
    # A varying count is known just before each of its moments, and a rota's just after.
    runs, stations = np.indices(servers.shape).reshape(2, -1)
    varies = np.isin(changes.station, network.staffed(VARYING))
    key = np.append(runs, changes.realization) * servers.shape[1] + np.append(
        stations, changes.station
    )
    time = np.append(0.0 * runs, changes.time)
    order = np.argsort(key + 1j * time, kind="stable")
    seen = np.append(
        0.0 * runs,
        np.where(
            np.isnan(counts),
            np.minimum(changes.level, counts[~np.isnan(counts)].max(initial=0)),
            counts,
        ),
    )[order]
    key, time, count = key[order], time[order], np.append(servers.ravel(), changes.level)[order]
    follows = np.diff(key, append=-1) == 0
    count = np.where(
        follows & np.roll(np.append(0 * runs, varies)[order], -1), np.roll(seen, -1), count
    )
    end = np.where(
        follows, np.roll(time, -1), time + np.max(demand.windows.end - demand.windows.start)
    )
    limited = np.array([network.line(at, 1).capacity < UNLIMITED for at in range(servers.shape[1])])
    runs, stations = np.divmod(key, servers.shape[1])
    return History(
        path,
        run,
        time_to_start(network, path, run, servers),
        whole,
        arrivals.task_class,
        Refusals(
            arrivals.realization[refused],
            arrivals.time[refused],
            away[refused],
            arrivals.task_class[refused],
        ),
        Shifts(runs, time, end, stations, count * limited[stations] * (count < 1e8)),
    )


def mean_servers(situation: Situation, station: int, weights: np.ndarray) -> np.ndarray:
    """[draw] over the time. `weights` are those of the intervals of its levels."""
    network, added = situation.network, situation.timetable.added.get(station, 0)
    if (rota := situation.timetable.rotas.get(station)) is not None:
        counts = np.where(rota.counts > 0, np.maximum(rota.counts + added, 1), 0)
        lengths = (
            np.diff(rota.times, append=rota.times[0] + rota.period)
            if rota.period
            else counts * 0 + 1
        )
        return np.full(len(situation.theta), np.average(counts, weights=lengths))
    if station in network.staffed(VARYING):
        first = network.index_at("server_level", station)
        return np.asarray(
            np.maximum(situation.theta[:, first : first + len(weights)] + added, 0.1) @ weights
        )
    return situation.counts_at(station).astype(float)


def utilisations(situation: Situation, weights: np.ndarray | None = None) -> np.ndarray:
    """[draw, station] the work offered to each server, were nobody lost on the way."""
    network, size = situation.network, situation.timetable.intervals.size
    weights = np.full(size, 1 / size) if weights is None else weights
    work = offered_load(network, situation.theta, np.ones(len(network.stations))).utilisation
    servers = np.transpose(
        [mean_servers(situation, at, weights) for at in range(len(network.stations))]
    )
    return np.asarray(work * (situation.timetable.profile @ weights)[:, None] / servers)


def _loses(situation: Situation) -> tuple[np.ndarray, np.ndarray]:
    """[station] whether its own line is bounded, and whether tasks may be lost before it."""
    network = situation.network
    stations, at = range(len(network.stations)), network.place_station
    own = np.array([network.patience_law(s) >= 0 or network.rooms[s] < UNLIMITED for s in stations])
    after = [
        to for place, onward in enumerate(network.successors) if own[at[place]] for to in onward
    ]
    return own, np.isin(stations, at[sorted(closure(after, network.successors))])


def _settling(situation: Situation) -> float:
    """How long an empty start takes to be forgotten, as in M/M/c."""
    network, theta = situation.network, situation.theta.mean(axis=0)
    load, longest = offered_load(network, theta, situation.servers), 0.0
    busy, size = (
        np.quantile(utilisations(situation), 0.8, axis=0),
        situation.timetable.intervals.size,
    )
    for station in np.unique(network.place_station).tolist():
        service = float(
            np.maximum(load.held, load.residual)[0, network.place_station == station].max()
        )
        servers = mean_servers(situation, station, np.full(size, 1 / size)).mean()
        relaxation = (
            service / servers / max((1 - np.sqrt(busy[station])) ** 2, 1e-4) * (busy[station] > 0)
        )
        if (patience := network.index_at("patience_rate", station)) >= 0:
            relaxation = min(relaxation, 2 / theta[patience])
        relaxation = min(relaxation, float(network.rooms[station]) ** 2 * service / servers / 4)
        longest = max(longest, 2 * relaxation + 5 * service)
    return longest


class Simulated(NamedTuple):
    """A row's figure at every draw, and its noise."""

    values: np.ndarray  # NaN if too few tasks came up
    error: float
    units: np.ndarray  # what each unit alone would give, to first order


class DayMeasures:
    """Iterates over a situation's measures, as `Measures` does."""

    def __init__(
        self,
        situation: Situation,
        units: Units,
        intervals: Intervals,
        within: float | None,
        rows: Sequence[Row] | None = None,
    ) -> None:
        self.situation, self.network, self.units, self.intervals = (
            situation,
            situation.network,
            units,
            intervals,
        )
        self.rows = list(
            rows_of(self.network, within is not None, units.watched(intervals))
            if rows is None
            else rows
        )
        self.tally, self.busy = (
            Tally(self.network, self.rows, intervals.size, within),
            utilisations(situation),
        )
        own, upstream = _loses(situation)
        self.overloaded = (self.busy >= 1 - 1e-12) & ~own & ~upstream & units.bounded
        self.unstable = self.overloaded.any(axis=1)
        self.hopeless, self.extrapolated = bool(self.unstable.mean() > PROBABLY), 0.0
        self.failure, self.stranded = "", 0.0
        self.kept = np.flatnonzero(~self.unstable[units.draws])
        self.sums = np.zeros((0, 2, len(self.rows)))
        if not self.hopeless and len(self.kept) > 2:
            self._simulate(upstream & ~own)
        self._weights = self._weights_of_intervals()
        self._loads: dict[int, np.ndarray] = {}

    def _simulate(self, unsure: np.ndarray) -> None:
        def one(at: int) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
            unit = 2 * self.kept[at // 2] + at % 2
            history, cells = self.units.simulate(self.situation, unit, self.intervals)
            windows = None if self.units.replay else self.units.windows_of(unit)
            path, end = history.path, cells.end.max()
            late = np.bincount(
                self.network.place_station[path.place],
                (path.enter < end) & (path.leave > end),
                len(unsure),
            )
            came = np.bincount(self.network.place_station[path.place], minlength=len(unsure))
            return (
                self.tally.of(history, cells, self.units.bounded),
                1 - history.whole.mean() if len(path.task) else 0.0,
                late / (came + 1000),
                surpluses(self.situation, history, windows) if certain else np.zeros(0),
            )

        certain = len(self.situation.theta) == 1
        try:
            sums, stranded, backlog, controls = map(
                np.array, zip(*in_threads(one, range(2 * len(self.kept))), strict=True)
            )
        except TooManyInside:
            self.failure = GROWING
            return
        if self.units.bounded and (unsure & (np.median(backlog, axis=0) > 0.01)).any():
            self.failure = (
                "a queue keeps growing, behind a station that loses tasks. Treat it as unstable"
            )
        else:
            self.sums = controlled(sums, controls) if certain else sums
            self.stranded = float(stranded.mean())

    def _weights_of_intervals(self) -> np.ndarray:
        """[interval + 1, interval of the timetable] how much of each lies in each."""
        windows, own = self.units.windows, self.situation.timetable.intervals
        cells, under = self.intervals.cut(windows), own.cut(windows)
        weights = np.zeros((self.intervals.size + 1, own.size))
        np.add.at(weights[-1], under.interval, under.end - under.begin)
        for part in (0.125, 0.375, 0.625, 0.875):
            at = under.holding(cells.run, cells.begin + part * (cells.end - cells.begin))
            np.add.at(weights, (cells.interval, under.interval[at]), 1.0)
        weights += 1e-12
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def figure(self, at: int) -> Simulated:
        """Of the row with this index."""
        name, (station, _), interval = self.rows[at]
        above, below = self.sums[:, 0, at], self.sums[:, 1, at]
        counted = name.removeprefix("overall_") in (*TIMES, *SHARES)
        if not below.sum() > (
            _FEWEST_TIMES * (4 if name.endswith("p95") else 0.1) if counted else 0
        ):
            return Simulated(np.full(len(self.unstable), np.nan), np.nan, below[:0])
        mean = above.sum() / below.sum()
        units = mean + (above - mean * below) / below.mean()
        if interval not in self._loads:
            self._loads[interval] = np.log(
                np.maximum(utilisations(self.situation, self._weights[interval]), 1e-30)
            )
        load = self._loads[interval][:, self.units.busiest if station is None else station]
        one, other = units.reshape(-1, 2).T
        values, error = smooth(
            load[self.units.draws[self.kept]],
            (one + other) / 2,
            (one - other) ** 2 / 4,
            load,
            len(load) > 1,
            cautious=True,
        )
        return Simulated(np.clip(values, 0, 1 if name in SHARES else None), float(error[0]), units)

    def __iter__(self) -> Iterator[Measure]:
        yield Measure("p_unstable", Scope(None, None), self.unstable.astype(float))
        for station, overloaded in enumerate(self.overloaded.T):
            yield Measure("p_overloaded", Scope(station, None), overloaded.astype(float))
        for at, (name, scope, interval) in enumerate(self.rows):
            empty = Measure(name, scope, np.empty(0), SIMULATION, interval=interval)
            unlimited = (
                scope.station is not None
                and self.network.line(scope.station, 1).capacity >= UNLIMITED
            )
            if name == "utilisation" and interval < 0 and (unlimited or self.unstable.any()):
                yield Measure(name, scope, self.busy[:, scope.station])
            elif not len(self.sums):
                yield (
                    empty._replace(method="", note=UNSTABLE)
                    if self.hopeless
                    else empty._replace(note=UNSETTLED)
                )
            elif np.isnan((found := self.figure(at)).error):
                yield empty._replace(note=RARE * (interval < 0 and not unlimited))
            else:
                note = GIVEN_STABLE * bool(self.unstable.any())
                units = np.full((self.units.count, 2), np.nan)
                units[self.kept] = found.units.reshape(-1, 2)
                yield empty._replace(
                    values=found.values[~self.unstable], error=found.error, note=note, units=units
                )
