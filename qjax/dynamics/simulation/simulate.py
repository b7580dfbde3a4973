"""From a model and its values to a simulated event table, and the path behind it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qjax.dynamics.simulation.engine import Simulation, run
from qjax.dynamics.simulation.timetable import Timetable, draw_demand, run_days
from qjax.dynamics.terms import GAVE_UP, NO_MOVE
from qjax.errors import InputError, suggest, warn
from qjax.logs import outcomes
from qjax.logs.checks import server_columns
from qjax.logs.log import ARRIVAL, DEPARTURE, EVENT_COLUMNS, EVENT_NAMES, SERVICE, START
from qjax.model import fields as check
from qjax.model.disciplines import DISCIPLINES
from qjax.model.intervals import Windows
from qjax.model.network import OUTSIDE, Network, closure, resolve
from qjax.model.rotas import constant_rota
from qjax.model.spec import (
    COLUMN,
    COUNT,
    MAX_SERVERS,
    PROFILE,
    UNKNOWN,
    VARYING,
    Model,
    blaming,
    staffed_by,
)
from qjax.model.timing import intervals_of, rotas_of
from qjax.model.values import profile_from, theta_from


class Runs(NamedTuple):
    """What to simulate. The arrays are by realization; the timetable may have one row for all."""

    network: Network
    theta: np.ndarray
    servers: np.ndarray
    timetable: Timetable
    windows: Windows
    start: np.ndarray  # of its window, on the clock of the simulated log
    columns: Mapping[str, Any]  # the counts of servers that the log must state


def runs_at_values(
    model: Model,
    count: int,
    horizon: float | None,
    values: Mapping[str, Any] | None,
    servers: Mapping[str, int] | None,
) -> Runs:
    """So many like realizations."""
    network, theta = at_values(model, values, servers)
    start, end = _window(model, horizon)
    counts, columns = _servers(model, servers or {})
    thetas, staff = (np.broadcast_to(row, (count, len(row))) for row in (theta, counts))
    timetable = timetable_at(model, values)
    if network.departs_from_the_textbook or model.arrivals:
        fixed = {
            at: constant_rota(counts[at])
            for at, name in enumerate(network.stations)
            if name in (servers or {})
        }
        timetable = replace(timetable, rotas={**timetable.rotas, **fixed})
    windows = Windows(np.full(count, start), np.full(count, end), np.zeros(count))
    return Runs(network, thetas, staff, timetable, windows, windows.start, columns)


def tables_of(
    runs: Runs, seed: int, hidden: bool
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate the log, and with `hidden` give the path behind it too."""
    network, theta, staff, timetable, windows, start, columns = runs
    if network.departs_from_the_textbook or network.model.arrivals:
        draw = np.arange(len(theta)) % len(timetable.profile)
        demand = draw_demand(network, theta, timetable, draw, windows, seed)
        simulated = run_days(network, theta, staff, timetable, demand).simulation
    else:
        simulated = run(network, theta, staff, windows.end - windows.start, seed)
    if stranded := int(np.sum(simulated.path.ended_by == NO_MOVE)):
        warn(f"{stranded:,} task(s) still wait when a rota ends for good, and have no departure.")
    log = _events(network, theta, simulated, start, seed)
    for name, counts in columns.items():
        log[name] = np.broadcast_to(counts, len(theta))[log["realization"].to_numpy() - 1]
    return (log, _stays(network, simulated, start)) if hidden else log


def at_values(
    model: Model, values: Mapping[str, Any] | None = None, servers: Mapping[str, int] | None = None
) -> tuple[Network, np.ndarray]:
    """A model's network where there is no log, and its checked parameters.

    A count in `servers` stands in for a value that is missing.
    """
    given = check.table(model.values if values is None else values, "[values]")
    periods = intervals_of(replace(model, values=given), model.time_unit, None).labels
    network = resolve(model, (), _picking(model, given), periods)
    sought = [network.stations[at] for at in network.staffed(UNKNOWN, VARYING)]
    counts = {
        name: n
        for name, n in check.table({} if servers is None else servers, "servers").items()
        if name in sought
    }
    if counts:
        values = given | {
            "servers": counts | check.table(given.get("servers", {}), "values.servers")
        }
    theta = theta_from(network, values)
    _check_drains(network, theta)
    return network, theta


def timetable_at(model: Model, values: Mapping[str, Any] | None = None) -> Timetable:
    """That of a model where there is no log, as one draw."""
    given = model.values if values is None else values
    intervals = intervals_of(replace(model, values=given), model.time_unit, None)
    profile, variation = np.ones(intervals.size), 0.0
    with blaming(model.source):
        if model.arrivals:
            profile, variation = profile_from(given, intervals.size)
        elif stray := sorted({"arrival_profile", "arrival_cv"} & given.keys()):
            raise InputError(f"values.{stray[0]} needs intervals. Add {PROFILE}.")
        rotas = rotas_of(model, model.time_unit)
        if any(rota.dated for rota in rotas.values()):
            raise InputError(
                "a rota has dates, which only a log can place. Use weekdays or numbers."
            )
    return Timetable(intervals, profile[None], np.array([variation]), rotas)


def _picking(model: Model, values: Mapping[str, Any]) -> list[str]:
    """The stations that have a `pickup_time`."""
    given = check.table(values, "[values]").get("pickup_time", {})
    names = list(check.table(given, "values.pickup_time", model.stations))
    for name in names:
        if not DISCIPLINES[discipline := model.stations[name].discipline].unbroken:
            raise InputError(
                f"{model.source}: {name!r} is a {discipline} station, which shares or interrupts "
                "services and so has no pick-up. Remove its pickup_time."
            )
    return names


def _window(model: Model, horizon: float | None) -> tuple[float, float]:
    for key in ("window_start", "window_end"):
        if not isinstance(moment := getattr(model, key), float | None):
            raise InputError(
                f"{model.source}: {key} = {moment} is a clock time, but a simulated log holds "
                "plain numbers. Give it as a number, or leave it out."
            )
    start = model.window_start if isinstance(model.window_start, float) else 0.0
    stated = model.window_end if isinstance(model.window_end, float) else None
    end = stated if horizon is None else check.number(horizon, "horizon")
    if end is None:
        raise InputError(
            f"{model.source}: nothing says when arrivals stop. Give --horizon, or set window_end."
        )
    if not start < end < np.inf:
        raise InputError(
            f"horizon must be a finite time after {start:g}, when arrivals start, not {end:g}."
        )
    warn_of_horizon(model, end)
    return start, end


def warn_of_horizon(model: Model, end: float) -> None:
    """Say so if the model would misread a log whose arrivals stop at `end`."""
    if isinstance(stated := model.window_end, float) and end != stated:
        effect = "refuse the later arrivals" if end > stated else "find too low an arrival rate"
        warn(
            f"arrivals stop at {end:g}, but {model.source} has window_end = {stated:g}. A fit of "
            f"this log with that model would {effect}; set window_end = {end:g} for it."
        )


def _servers(model: Model, given: Mapping[str, int]) -> tuple[np.ndarray, dict[str, int]]:
    """The count at each station, and the columns in which a log must state them."""
    stations = model.stations
    for name, count in check.table(given, "servers").items():
        if name not in stations:
            raise InputError(
                f"--servers names the unknown station {name!r}. {suggest(name, stations)}"
            )
        check.count(count, f"the number of servers at {name!r}", MAX_SERVERS)
        if staffed_by(stations[name]) not in (COLUMN, UNKNOWN, VARYING) and count != (
            stated := stations[name].servers
        ):
            warn(
                f"{name!r} is simulated with {count} servers, but {model.source} has {stated}. "
                "Change the model before fitting this log."
            )
    reads = server_columns(model)
    columns: dict[str, int] = {}
    for name, column in reads.items():
        if column.strip().casefold() in EVENT_COLUMNS:
            raise InputError(
                f"{model.source}: stations.{name}.servers reads the column {column!r}, which an "
                "event table uses for something else. Choose another name."
            )
        if name in given and columns.setdefault(column, int(given[name])) != given[name]:
            raise InputError(
                f"--servers gives both {columns[column]} and {given[name]} to stations that read "
                f"the one column {column!r}. Give them the same count."
            )
    for name, column in reads.items():
        if column not in columns:
            raise InputError(
                f"{model.source}: station {name!r} reads its servers from the log's column "
                f"{column!r}, so a simulation needs a count. Give one, as in --servers {name}=2."
            )
    counts = [
        columns[reads[name]]
        if name in reads
        else given.get(name, own.servers if staffed_by(own) == COUNT else 1)
        for name, own in stations.items()
    ]
    return np.array(counts, int), columns


def _check_drains(network: Network, theta: np.ndarray) -> None:
    """Values of zero can close the only way out of a loop, which would then run for ever."""
    outside = len(network.places)
    after: list[list[int]] = [[] for _ in range(outside + 1)]
    before: list[list[int]] = [[] for _ in range(outside + 1)]
    for source, target, task_class, probability in network.routes:
        if theta[probability] > 0 and (source != OUTSIDE or theta[network.arrival[task_class]] > 0):
            after[source].append(target % (outside + 1))
            before[target].append(source % (outside + 1))
    trapped = sorted(closure([outside], after) - closure([outside], before))
    if trapped:
        raise InputError(
            f"{network.model.source}: at these values a task can never leave "
            f"{', '.join(network.describe(place) for place in trapped[:6])}. "
            "Give a route toward exit a probability above 0."
        )


def _numbers(simulated: Simulation, task: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The realization of each task, and its number within that, from 1."""
    of_task = simulated.arrivals.realization
    return of_task[task], task - np.searchsorted(of_task, of_task[task]) + 1


def _names(names: tuple[str, ...], index: np.ndarray) -> pd.Series:
    """Names by index, where -1 is missing."""
    return pd.Series([*names, None]).take(index).reset_index(drop=True)


def _events(
    network: Network, theta: np.ndarray, simulated: Simulation, start: np.ndarray, seed: int
) -> pd.DataFrame:
    arrivals, path, away, _ = simulated
    station, last, gave_up = (
        network.place_station[path.place],
        path.is_last,
        path.ended_by == GAVE_UP,
    )
    chance = theta[arrivals.realization[path.task], np.array(network.fraction)[station]]
    seen = (last | (np.random.default_rng(seed).random(len(last)) < chance)) & (
        path.ended_by != NO_MOVE
    )
    logged = [
        (q if isinstance(q := own.start_fraction, float) else 1.0) * (name in network.picking)
        for name, own in network.model.stations.items()
    ]
    called = np.random.default_rng([seed, 1]).random(len(last)) < np.array(logged)[station]
    called = np.flatnonzero(called & ~gave_up & (path.ended_by != NO_MOVE))
    refused, ending = np.flatnonzero(away >= 0), np.where(last, gave_up * outcomes.GAVE_UP, -1)
    leaving = np.where(last, DEPARTURE, SERVICE), np.where(last & ~gave_up, -1, station), ending
    parts = [  # of each event its task, time, kind, station and outcome
        (np.arange(len(away)), arrivals.time, ARRIVAL, away, -1),
        (path.task[called], _starts(simulated, called), START, station[called], -1),
        (path.task[seen], path.leave[seen], *(column[seen] for column in leaving)),
        (refused, arrivals.time[refused], DEPARTURE, -1, outcomes.TURNED_AWAY),
    ]
    task, time, kind, named, outcome = map(
        np.concatenate, zip(*(np.broadcast_arrays(*p) for p in parts), strict=True)
    )
    owner, number = _numbers(simulated, task)
    empty = np.flatnonzero(np.bincount(owner, minlength=len(start)) == 0)
    order = np.lexsort(
        (
            np.pad(kind == START, (0, len(empty))),
            np.pad(time, (0, len(empty))),
            np.append(owner, empty),
        )
    )

    def column(values: np.ndarray, blank: float = -1) -> np.ndarray:
        return np.append(values, np.full(len(empty), blank))[order]

    table = {
        "realization": np.append(owner, empty)[order] + 1,
        "task": pd.arrays.IntegerArray(column(number, 0), column(kind) < 0),
        "class": _names(network.classes, column(arrivals.task_class[task])),
        "time": column(start[owner] + time, np.nan),
        "event": _names(EVENT_NAMES, column(kind)),
        "station": _names(network.stations, column(named)),
    }
    ends = {"outcome": _names(outcomes.OUTCOME_NAMES, column(outcome))}
    return pd.DataFrame(table | ends if network.loses_tasks else table)


def _starts(simulated: Simulation, called: np.ndarray) -> np.ndarray:
    """When these services began. With no pick-up, that is often the very time of another move."""
    path, (owner, _) = simulated.path, _numbers(simulated, simulated.path.task)
    starts = np.maximum(path.leave - path.work, path.enter)[called]
    if not len(called):
        return starts
    moves = np.sort(np.concatenate([owner + 1j * path.enter, owner + 1j * path.leave]))
    rough = owner[called] + 1j * starts
    before, after = moves[np.searchsorted(moves, rough).clip(1, len(moves) - 1) - [[1], [0]]]
    nearest = np.where(abs(before - rough) < abs(after - rough), before, after)
    same = (path.pickup[called] == 0) & (abs(nearest - rough) <= 1e-9 * path.leave[called])
    return np.where(same, nearest.imag, starts)


def _stays(network: Network, simulated: Simulation, start: np.ndarray) -> pd.DataFrame:
    path, (owner, number) = simulated.path, _numbers(simulated, simulated.path.task)
    stations, stages, classes, *_ = zip(*network.places, strict=True)
    table = {
        "realization": owner + 1,
        "task": number,
        "class": _names(network.classes, np.array(classes)[path.place]),
        "station": _names(network.stations, np.array(stations)[path.place]),
        "stage": _names(stages, path.place),
        "enter": start[owner] + path.enter,
        "leave": start[owner] + path.leave,
        "waiting": path.leave - path.enter - path.work,
        "service": path.work,
    }
    return pd.DataFrame(
        table | {"gave_up": path.ended_by == GAVE_UP} if network.loses_tasks else table
    )
