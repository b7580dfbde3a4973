"""`backtest`: how well a fit predicts the days of another log, beside Erlang's formulas."""

import textwrap
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qjax.analyses.predict.days import Units, mean_servers, replay_windows
from qjax.analyses.predict.erlang import LoneStation, OfferedWait
from qjax.analyses.predict.formulas import Scope, offered_load
from qjax.analyses.predict.logged import history_of, shifts_in
from qjax.analyses.predict.long_run import in_threads
from qjax.analyses.predict.situation import Situation, fitted, intervals_by
from qjax.analyses.predict.table import check_options, warn_of_fit
from qjax.analyses.predict.tally import History, Row, Tally
from qjax.errors import InputError, warn
from qjax.files import PathLike
from qjax.logs.calendar import servers_seen, unit_of
from qjax.logs.files.table import Source
from qjax.logs.log import Log
from qjax.logs.options import Options
from qjax.logs.reader import as_log, network_of, read_log, stored_options
from qjax.model.disciplines import DISCIPLINES, UNLIMITED
from qjax.model.durations import DAY, SECONDS_IN, duration
from qjax.model.intervals import WHOLE, Cells, Intervals
from qjax.model.twins import carried_over
from qjax.results.fit import FitData, as_fit
from qjax.tables import listing, number, printable, spoken, text_table

_PATHS, _FEWEST, _MOST, _VISITS = 8, 40, 400, 3e6  # paths of the log; and replays of it
_RIVALS = {"mean": "qjax", "erlang_c": "Erlang C", "erlang_a": "Erlang A"}
_WORDS = {
    "waiting_time": "mean wait",
    "sojourn_time": "mean sojourn",
    "p_wait": "share that waits",
    "service_level": "service level",
    "p_gave_up": "share that gives up",
    "p_turned_away": "share turned away",
}


def backtest(
    fit: FitData | PathLike,
    log: Log | Source,
    *,
    within: float | str | None = None,
    by: float | str | None = None,
    draws: int = 2000,
    effort: float = 1.0,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Replay another log's arrivals through a fit, and set the result beside what that log shows.

    It is read as the fit's own log was, except for any `options` of `read_log`. There is a row for
    each `measure`, `station`, `realization` and `period`, which is empty for the whole. `mean`,
    `q2.5` and `q97.5` are of single replays, so the interval should hold 95% of the `logged`
    figures. `erlang_c` and `erlang_a` are what those formulas give, interval by interval, for the
    visits that came and the servers that the log names, or else the fit's. `visits` is their count.
    """
    fit = as_fit(fit)
    check_options(draws, effort, seed)
    other, now = _read(fit, log, options), fitted(fit, int(draws), replay=True)
    limit = None if within is None else duration(within, "--within", fit.time_unit)
    warn_of_fit(fit, now, replay=True)
    network, windows = fit.network, replay_windows(other)
    intervals = _intervals(replace(now, log=other), by)
    cells = intervals.cut(windows)
    wanted = (
        True,
        True,
        True,
        limit is not None,
        network.loses_tasks,
        (network.rooms < UNLIMITED).any(),
    )
    names = [name for name, own in zip(_WORDS, wanted, strict=True) if own]
    stations = np.unique(network.place_station).tolist()
    groups = _Groups(cells, intervals)
    rows = [
        Row(name, Scope(at, None), cell)
        for name in (*names, "arrival_rate")
        for at in stations
        for cell in range(len(cells.run))
    ]
    tally, shape = (
        Tally(network, rows, len(cells.run), limit),
        (2, len(names) + 1, len(stations), -1),
    )

    def sums(history: History, own: Cells) -> np.ndarray:
        return tally.of(history, own._replace(interval=np.arange(len(own.run)))).reshape(shape)

    seen = np.mean([sums(history, cells) for history in _histories(fit, other, seed)], axis=0)
    units = Units([now], windows, effort, seed, other)
    count = int(np.clip(_VISITS * effort / max(seen[0, -1].sum(), 1), _FEWEST, _MOST))
    units.draws = np.arange(count // 2 + 1) * len(now.theta) // (count // 2 + 1)
    replays = np.array(
        in_threads(
            lambda unit: groups.ratios(sums(*units.simulate(now, unit, intervals))[:, :-1]),
            range(count),
        )
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of empty intervals
        columns = {"logged": groups.ratios(seen[:, :-1]), "mean": np.nanmean(replays, axis=0)}
        columns["q2.5"], columns["q97.5"] = np.nanquantile(
            replays, [0.025, 0.975], axis=0, method="weibull"
        )
    visits = seen[0, -1]
    for rival, impatient in (("erlang_c", False), ("erlang_a", True)):
        found = [
            _by_erlang(now, other, at, cells, own, (limit, impatient))
            for at, own in zip(stations, visits, strict=True)
        ]
        figures = np.array([[own.get(name, np.nan * visits[0]) for own in found] for name in names])
        columns[rival] = groups.ratios(np.array(np.broadcast_arrays(figures * visits, visits)))
    columns["visits"] = np.broadcast_to(groups.totals(visits), columns["mean"].shape)
    measure, station, group = np.indices(columns["mean"].shape).reshape(3, -1)
    keys = {
        "measure": np.array(names, object)[measure],
        "station": np.array(network.stations, object)[stations][station],
        "realization": other.realizations[groups.run][group],
        "period": np.array([*intervals.labels, ""], object)[groups.interval][group],
    }
    table = pd.DataFrame(keys | {name: column.ravel() for name, column in columns.items()})
    table = table[table["visits"] > 0].reset_index(drop=True)
    named = [network.stations[at] for at in stations if (other.duty_station == at).any()]
    table.attrs = {"time_unit": fit.time_unit, "named": named, "starts": bool(len(other.call_task))}
    return table


def _read(fit: FitData, log: Log | Source, options: dict[str, Any]) -> Log:
    model = replace(fit.model, classes=fit.network.classes)
    if isinstance(log, Log):
        other = as_log(log, model)
    else:
        other = read_log(log, model, **Options(**options).upon(stored_options(fit.log)).stated())
    if not len(other.tasks):
        raise InputError(
            f"{other.source}: there is no task to replay. Check that it is the right file."
        )
    if unit_of(model, other) != fit.time_unit or (other.clock == "number") != (
        fit.log.clock == "number"
    ):
        raise InputError(
            f"{other.source}: its times are {other.clock}s, but those of the fit's log are "
            f"{fit.log.clock}s. Write them in the same way."
        )
    if np.array_equal(other.event_time, fit.log.event_time):
        warn("This is the log that was fitted, so its errors say little about other days.")
    return other


def _intervals(now: Situation, by: float | str | None) -> Intervals:
    """By default those of the profile, or hours where the log has a clock."""
    assert now.log is not None
    windows, own = replay_windows(now.log), now.timetable.intervals
    if by is None and own is WHOLE and now.log.clock != "number":
        stay = np.nanmean(np.append(now.log.departure - now.log.arrival, 0))
        by = "1h" if stay * SECONDS_IN[now.time_unit or "s"] < DAY / 24 else None
    elif by is None and own is not WHOLE:
        by = own.every
    return WHOLE if by is None else intervals_by(by, [now], windows)


class _Groups:
    """The rows that cells add up to: each realization whole, and each of its intervals."""

    def __init__(self, cells: Cells, intervals: Intervals) -> None:
        parts = [np.full(len(cells.run), -1), *[cells.interval] * (intervals is not WHOLE)]
        keys, which = np.unique(
            [np.tile(cells.run, len(parts)), np.concatenate(parts)], axis=1, return_inverse=True
        )
        (self.run, self.interval), self.which = keys, which.reshape(len(parts), -1)

    def totals(self, by_cell: np.ndarray) -> np.ndarray:
        found = np.zeros((*by_cell.shape[:-1], len(self.run)))
        for which in self.which:
            np.add.at(found.T, which, by_cell.T)
        return found

    def ratios(self, sums: np.ndarray) -> np.ndarray:
        above, below = self.totals(sums)
        return np.asarray(above / np.where(below > 0, below, np.nan))


def _histories(fit: FitData, log: Log, seed: int) -> list[History]:
    """Of the other log, along paths that explain it at draws of the fit."""
    from qjax.samplers.path_draws import draws_behind, paths_at

    network = network_of(replace(fit.model, classes=fit.network.classes), log)
    theta = np.array(
        [
            carried_over(fit.network, row, network)
            for row in draws_behind(fit.network, fit.posterior, _PATHS, seed)[0]
        ]
    )
    theta = np.where(np.isnan(network.known), theta, network.known)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*may resemble each other")
        paths, shifts = paths_at(network, log, theta, seed), shifts_in(network, log)
        return [history_of(network, log, path, shifts) for path in paths]


def _by_erlang(
    now: Situation,
    log: Log,
    station: int,
    cells: Cells,
    visits: np.ndarray,
    way: tuple[float | None, bool],
) -> dict[str, np.ndarray]:
    """[cell] each measure. An overloaded interval is given a wait of half its length."""
    network, theta, (within, impatient) = now.network, now.theta.mean(axis=0), way
    patience = network.index_at("patience_rate", station)
    whole = DISCIPLINES[network.model.stations[network.stations[station]].discipline].unbroken
    if not whole or network.line(station, 1).capacity >= UNLIMITED or (impatient and patience < 0):
        return {}
    load, here = offered_load(network, theta, now.servers), network.place_station == station
    service, length = (
        np.average(load.held[0, here], weights=load.flow[0, here]),
        np.maximum(cells.end - cells.begin, 1e-100),
    )
    if (servers := servers_seen(log, station, cells)) is None:
        servers = np.rint(_usual_servers(now, log, station, cells))
    ones = np.ones(len(length))
    lone = LoneStation(
        np.maximum(servers, 1),
        visits / length,
        ones / service,
        ones * theta[patience] * impatient,
        ones,
    )
    found = OfferedWait(lone, within).figures
    worst = {"waiting_time": length / 2, "sojourn_time": length / 2 + service, "p_wait": 1.0}
    return {
        name: np.fmin(own, worst[name]) if name in worst else np.nan_to_num(own)
        for name, own in found.items()
    }


def _usual_servers(now: Situation, log: Log, station: int, cells: Cells) -> np.ndarray:
    middle, intervals = (cells.begin + cells.end) / 2, now.timetable.intervals
    windows = replay_windows(log)
    if (rota := now.timetable.rotas.get(station)) is not None:
        return np.array(
            [
                rota.changes(time, time, windows.base[run])[1][0]
                for run, time in zip(cells.run, middle, strict=True)
            ]
        )
    if now.network.index_at("servers", station) < 0:
        return np.asarray(log.servers[cells.run, station])
    under = intervals.cut(windows)
    levels = np.array(
        [mean_servers(now, station, weights).mean() for weights in np.eye(intervals.size)]
    )
    return np.asarray(levels[under.interval[under.holding(cells.run, middle)]])


def errors_of(table: pd.DataFrame) -> pd.DataFrame:
    """The mean absolute error of each rival, with each row weighed by its visits."""
    rows = []
    known = table.dropna(subset=["logged", "mean"]).assign(
        by=lambda t: np.where(t["period"] == "", "realization", "interval")
    )
    for (station, measure, by), own in known.groupby(["station", "measure", "by"], sort=False):
        weights, slack = own["visits"] / own["visits"].sum(), 1e-9 * own["logged"].abs()
        row = {"station": station, "measure": measure, "by": by, "logged": weights @ own["logged"]}
        row |= {
            name: weights @ (own[column] - own["logged"]).abs() for column, name in _RIVALS.items()
        }
        row["covered"] = own["logged"].between(own["q2.5"] - slack, own["q97.5"] + slack).mean()
        rows.append(row)
    return pd.DataFrame(rows)


def describe(table: pd.DataFrame) -> str:
    """A backtest's errors as the command prints them."""
    errors, unit = errors_of(table).dropna(axis=1, how="all"), table.attrs["time_unit"]
    shown, timed = (
        errors.assign(measure=errors["measure"].map(_WORDS)),
        errors["measure"].str.endswith("time"),
    )
    for name in (name for name in ("logged", *_RIVALS.values()) if name in errors):
        shown[name] = [
            spoken(value, unit) if is_time else number(value)
            for value, is_time in zip(errors[name], timed, strict=True)
        ]
    shown["covered"] = [f"{share:.0%}" for share in errors["covered"]]
    named = listing([printable(name) for name in table.attrs["named"]])
    notes = [
        "`logged` is the log's mean, and the next columns are mean absolute errors, of "
        "each realization",
        "or of each of its intervals. `covered` is the share of those that qjax's 95% "
        "intervals hold.",
        "Erlang's formulas take each interval's own visits, and the fit's mean service and "
        "patience, with",
        f"the servers seen in it at {named}."
        if named
        else "the fit's servers, as this log names none.",
        "This log has no starts, so its waits are reconstructed with the fit, which flatters the "
        "fit's errors in them." * (not table.attrs["starts"]),
    ]
    text = text_table(shown, left=["station", "measure", "by"])
    return f"{text}\n\n{textwrap.fill(' '.join(notes), 100)}"
