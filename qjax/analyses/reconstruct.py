"""Where each task went and waited, and how many tasks each station held at a given time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qjax.analyses.paths import MOST_PATHS, drawn_paths, tasks_present, waiting_of, warn_of_doubts
from qjax.dynamics.path import HiddenPath
from qjax.errors import InputError, check_whole, suggest, warn
from qjax.files import PathLike
from qjax.logs.log import Log
from qjax.logs.outcomes import GAVE_UP, OUTCOME_NAMES, TURNED_AWAY
from qjax.logs.scales import busy_periods
from qjax.logs.stamps.clock import to_log_time, to_user_time
from qjax.results.convergence import without_intervals
from qjax.results.fit import FitData, as_fit, require_draws

# The most draws x tasks x stations held at once, which bounds the memory at about 300 MB.
_CELLS = 8_000_000
_DEFAULT_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 4_000_000, 100, 1000


def reconstruct(
    fit: FitData | PathLike,
    *,
    at: Any = None,
    realization: object = None,
    level: float = 0.9,
    draws: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """What happened inside the network, with intervals over paths and parameters.

    By default there is a row for each task and station. Its waiting and service times are totals
    over the task's visits there, given that it made at least one, and are NaN if no drawn path
    has one. With `at`, a time or several on the log's clock, there is a row for each station with
    the number of tasks in it.

    `realization` keeps to one realization. `level` is that of the central intervals. `draws` is
    the number of paths: by default 1,000, falling to 100 for large logs.
    """
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"the level must lie between 0 and 1, as 0.9 does, not {level!r}.")
    check_whole(seed, "seed", 0)
    if draws is not None:
        check_whole(draws, "draws", 1, MOST_PATHS)
    require_draws(fit := as_fit(fit))
    runs = _chosen_runs(fit.log, realization)
    tails = ((1 - level) / 2, (1 + level) / 2)
    if at is None:
        table, made = _by_task(fit, runs, tails, draws, seed)
    else:
        table, made = _by_time(fit, runs, at, tails, draws, seed)
    warn_of_doubts(fit)
    if (made + 1) * tails[0] < 1 - 1e-9:
        warn(
            f"Only {made:,} paths were drawn, too few for {100 * level:g}% intervals, which are "
            "therefore too narrow. Ask for more draws, here and in the fit."
        )
    table = without_intervals(fit.posterior, table)
    table.attrs.update(draws=made, level=level)
    return table


def _chosen_runs(log: Log, realization: object) -> np.ndarray:
    if realization is None:
        return np.arange(len(log.realizations))
    names = [str(name) for name in log.realizations]
    if (name := str(realization).strip()) not in names:
        raise InputError(f"{log.source} has no realization {name!r}. {suggest(name, names)}")
    return np.array([names.index(name)])


def _default_draws(tasks: int) -> int:
    return int(np.clip(_DEFAULT_WORK // max(tasks, 1), _FEWEST_DRAWS, _MOST_DRAWS))


def _by_task(
    fit: FitData, runs: np.ndarray, tails: Sequence[float], draws: int | None, seed: int
) -> tuple[pd.DataFrame, int]:
    first, last = np.searchsorted(fit.log.task_realization, [runs[0], runs[-1] + 1])
    draws = draws or _default_draws(last - first)
    step = max(_CELLS // (draws * len(fit.network.stations)), 1)
    starts = busy_periods(fit.log).first_task
    tables, made = [], draws
    for low in range(first, last, step):
        tally = _Tally(fit, low, min(low + step, last), draws)
        ends = np.searchsorted(starts, [tally.low, tally.high - 1], side="right") - 1
        for path in drawn_paths(fit, draws, seed, np.arange(ends[0], ends[1] + 1)):
            tally.add(path)
        tables.append(tally.table(tails))
        made = min(made, tally.count)
    table = pd.concat(tables or [_Tally(fit, first, first, 1).table(tails)], ignore_index=True)
    return _with_outcomes(fit, table, np.arange(first, last), runs), made


def _with_outcomes(
    fit: FitData, table: pd.DataFrame, tasks: np.ndarray, runs: np.ndarray
) -> pd.DataFrame:
    """Those who were turned away come last, each with a row for the station that was full."""
    if not fit.network.loses_tasks:
        return table
    log, away = fit.log, np.isin(fit.log.refused_realization, runs)
    outcome = np.array(OUTCOME_NAMES, object)[GAVE_UP * log.gave_up[tasks]]
    table["outcome"] = outcome.repeat(len(log.stations))
    if not away.any():
        return table
    refused = {
        "realization": log.realizations[log.refused_realization[away]],
        "task": log.refused[away],
        "station": np.array(log.stations, object)[log.refused_station[away]],
        **{"p_visited": 0.0, "visits_mean": 0.0, "route": "", "p_route": 1.0},
        "outcome": OUTCOME_NAMES[TURNED_AWAY],
    }
    return pd.concat([table, pd.DataFrame(refused)], ignore_index=True)


class _Tally:
    """The drawn times and routes of the tasks from `low` up to `high`."""

    def __init__(self, fit: FitData, low: int, high: int, draws: int) -> None:
        self.network, self.log, self.low, self.high = fit.network, fit.log, low, high
        self.cells = (high - low) * len(fit.network.stations)
        self.count = 0
        self.visits = np.zeros(self.cells)
        self.times = {name: np.full((draws, self.cells), np.nan) for name in ("waiting", "service")}
        self.routes = np.zeros((draws, high - low), np.uint64)  # hashes of lists of stations
        self.spelled: dict[int, str] = {}

    def add(self, path: HiddenPath) -> None:
        path = path.select(slice(*np.searchsorted(path.task, [self.low, self.high])))
        station = self.network.place_station[path.place]
        cell = (path.task - self.low) * len(self.network.stations) + station
        made = np.bincount(cell, minlength=self.cells)
        self.visits += made
        for name, time in (("waiting", waiting_of(path)), ("service", path.work)):
            total = np.bincount(cell, time, self.cells)
            self.times[name][self.count] = np.where(made > 0, total, np.nan)
        edges = np.searchsorted(path.task, np.arange(self.low, self.high + 1))
        step = np.arange(len(station)) - edges[path.task - self.low]
        terms = pd.util.hash_array(step * len(self.network.stations) + station + 1)
        # A task that leaves as the watch opens has no visit, and keeps the empty route's 0.
        np.add.at(self.routes[self.count], path.task - self.low, terms)
        for key, task in zip(*np.unique(self.routes[self.count], return_index=True), strict=True):
            if int(key) not in self.spelled:
                route = station[edges[task] : edges[task + 1]]
                self.spelled[int(key)] = " > ".join(self.network.stations[s] for s in route)
        self.count += 1

    def table(self, tails: Sequence[float]) -> pd.DataFrame:
        log, width, count = self.log, len(self.network.stations), max(self.count, 1)
        task = np.repeat(np.arange(self.low, self.high), width)
        seen = np.isfinite(self.times["waiting"]).sum(axis=0)
        columns = {
            "realization": log.realizations[log.task_realization[task]],
            "task": log.tasks[task],
            "station": np.tile(np.array(self.network.stations, dtype=object), self.high - self.low),
            "p_visited": seen / count,
        }
        for name, times in self.times.items():
            columns[f"{name}_mean"] = np.nansum(times, axis=0) / np.where(seen, seen, np.nan)
        for name, times in self.times.items():
            times.sort(axis=0)
            columns |= {f"{name}_{_tag(p)}": _quantile(times, seen, p) for p in tails}
        key, votes = _commonest(self.routes[:count])
        columns["visits_mean"] = self.visits / count
        columns["route"] = np.array([self.spelled[k] for k in key.tolist()], object).repeat(width)
        columns["p_route"] = votes.repeat(width) / count
        return pd.DataFrame(columns)


def _tag(probability: float) -> str:
    return f"q{100 * probability:g}"


def _quantile(ordered: np.ndarray, size: np.ndarray, probability: float) -> np.ndarray:
    """A quantile of the first `size` entries of each sorted column.

    The position p(n + 1) leaves a share p of future draws below, on average, even for small n.
    """
    position = np.clip(probability * (size + 1) - 1, 0, np.maximum(size - 1, 0))
    column = np.arange(ordered.shape[1])
    below = ordered[np.floor(position).astype(int), column]
    above = ordered[np.ceil(position).astype(int), column]
    return np.asarray(below + (above - below) * (position % 1))


def _commonest(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most frequent entry of each column, and its count."""
    best, votes = keys[0].copy(), np.zeros(keys.shape[1], int)
    streak, previous = votes.copy(), keys[0]
    for row in np.sort(keys, axis=0):
        streak = np.where(row == previous, streak + 1, 1)
        best, votes, previous = np.where(streak > votes, row, best), np.maximum(streak, votes), row
    return best, votes


def _by_time(
    fit: FitData, runs: np.ndarray, at: Any, tails: Sequence[float], draws: int | None, seed: int
) -> tuple[pd.DataFrame, int]:
    log, stations = fit.log, fit.network.stations
    asked = list(at) if np.ndim(at) else [at]
    if not asked:
        raise InputError("`at` is empty. Give a time, or leave it out for a row for each task.")
    times = _log_times(log, runs, asked)
    watched = (times >= log.opening[runs, None]) & (times <= log.closing[runs, None])
    # A date names its own realization, where 09:00 or a plain number recurs in all of them.
    wanted = watched | (~watched.any(axis=0) if log.clock == "datetime" else True)
    unknown = _beyond_cut(log, runs, times)
    if (wanted & ~watched).any():
        _doubt_unwatched(log, runs, asked, wanted & ~watched, unknown)

    periods = busy_periods(log)
    edges = np.searchsorted(periods.realization, np.arange(len(log.realizations) + 1))
    needed = []
    for run, row in zip(runs, times, strict=True):
        own = np.arange(edges[run], edges[run + 1])
        ordered = np.sort(row)
        before = np.searchsorted(ordered, periods.start[own])
        needed.append(own[np.searchsorted(ordered, periods.end[own], side="right") > before])
    sizes = np.diff(periods.first_task)
    draws = draws or _default_draws(sum(sizes[chosen].sum() for chosen in needed))
    found = np.zeros((3, *times.shape, len(stations)))
    busy = np.flatnonzero([len(chosen) for chosen in needed])
    step, made = max(_CELLS // (draws * len(asked) * len(stations)), 1), draws
    for low in range(0, len(busy), step):
        rows = busy[low : low + step]
        paths = drawn_paths(fit, draws, seed, np.concatenate([needed[row] for row in rows]))
        counts = np.array([tasks_present(fit, path, runs[rows], times[rows]) for path in paths])
        found[0, rows] = counts.mean(axis=0)
        found[1:, rows] = np.quantile(counts, tails, axis=0, method="inverted_cdf")
        made = min(made, len(counts))
    found[:, unknown] = np.nan

    run_of = np.broadcast_to(runs[:, None], times.shape)[wanted].repeat(len(stations))
    names = ["tasks_mean", *(f"tasks_{_tag(p)}" for p in tails)]
    stamps = to_user_time(log, run_of[:: len(stations)], times[wanted])
    if log.clock == "number":  # Taking the origin off and adding it back can round.
        stamps = np.array([float(f"{stamp:.15g}") for stamp in stamps])
    columns = {
        "realization": log.realizations[run_of],
        "time": stamps.repeat(len(stations)),
        "station": np.tile(np.array(stations, dtype=object), wanted.sum()),
        **{name: values[wanted].ravel() for name, values in zip(names, found, strict=True)},
    }
    return pd.DataFrame(columns), made


def _log_times(log: Log, runs: np.ndarray, asked: list[Any]) -> np.ndarray:
    """[run, time] the times on the log's clock."""
    if log.clock != "number":
        return np.array([[to_log_time(log, int(run), time) for time in asked] for run in runs])
    # Parsing is slow, and a number is the same in all realizations that share an origin.
    _, first, shared = np.unique(log.origin[runs], return_index=True, return_inverse=True)
    times = [[to_log_time(log, int(run), time) for time in asked] for run in runs[first]]
    return np.array(times)[shared]


def _beyond_cut(log: Log, runs: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[run, time] whether a time is outside the watch, on a side where tasks were inside."""
    early = np.isin(runs, log.task_realization[np.isnan(log.arrival)])[:, None]
    late = np.isin(runs, log.task_realization[np.isnan(log.departure)])[:, None]
    return early & (times < log.opening[runs, None]) | late & (times > log.closing[runs, None])


def _doubt_unwatched(
    log: Log, runs: np.ndarray, asked: list[Any], outside: np.ndarray, unknown: np.ndarray
) -> None:
    row, column = np.argwhere(outside)[0]
    run, others = runs[row], outside.any(axis=1).sum() - 1
    opening, closing = to_user_time(log, [run, run], np.array([log.opening[run], log.closing[run]]))
    which = f"realization {log.realizations[run]}" if len(log.realizations) > 1 else "the log"
    fact = f"the time {asked[column]} is outside {which}, which runs from {opening} to {closing}"
    if unknown.all():
        raise InputError(
            f"{log.source}: {fact}, and tasks were inside at that end. Give a time within it."
        )
    warn(
        f"In {log.source}, {fact}{f', and outside {others:,} more' if others else ''}. The counts "
        "there are 0, as no logged task was inside"
        f"{', or empty where the watch cut tasks off' if unknown.any() else ''}."
    )
