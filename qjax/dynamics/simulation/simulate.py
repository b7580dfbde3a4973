"""`simulate`: from a model and its values to an event table, and the path behind it."""

from collections.abc import Mapping
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from qjax.dynamics.simulation.engine import MAX_TASKS, Simulation, run
from qjax.errors import InputError, check_whole, suggest, warn
from qjax.files import PathLike
from qjax.logs.log import ARRIVAL, DEPARTURE, EVENT_COLUMNS, EVENT_NAMES, SERVICE, START
from qjax.model import fields as check
from qjax.model.disciplines import DISCIPLINES
from qjax.model.network import OUTSIDE, Network, closure, resolve
from qjax.model.reader import as_model
from qjax.model.spec import MAX_SERVERS, Model
from qjax.model.values import theta_from


@overload
def simulate(
    model: Model | PathLike, *, hidden: Literal[True], **options: Any
) -> tuple[pd.DataFrame, pd.DataFrame]: ...
@overload
def simulate(
    model: Model | PathLike, *, hidden: Literal[False] = False, **options: Any
) -> pd.DataFrame: ...
def simulate(  # type: ignore[misc]
    model: Model | PathLike,
    *,
    realizations: int = 1,
    horizon: float | None = None,
    seed: int = 0,
    values: Mapping[str, Any] | None = None,
    servers: Mapping[str, int] | None = None,
    hidden: bool = False,
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a log: one row an event, at `values`, which default to the model's own.

    Each realization starts empty at the model's `window_start`, or at 0. Arrivals stop at the time
    `horizon`, by default `window_end`, and the network drains. `servers` gives a count to each
    station that would read it from a log. A station with a `pickup_time` has its starts logged.

    With `hidden`, returns the log and the path behind it, one row a visit. There `class` is the
    class during the visit, `service` is the server time received and `waiting` is the rest.
    """
    model = as_model(model)
    network, theta = at_values(model, values)
    count = check.count(realizations, "realizations", MAX_TASKS)
    check_whole(seed, "seed", 0)
    start, end = _window(model, horizon)
    counts, columns = _servers(model, servers or {})
    simulated = run(
        network,
        np.broadcast_to(theta, (count, len(theta))),
        np.broadcast_to(counts, (count, len(counts))),
        np.full(count, end - start),
        seed,
    )
    log = _events(network, theta, simulated, count, start, seed).assign(**columns)
    return (log, _stays(network, simulated, start)) if hidden else log


def at_values(model: Model, values: Mapping[str, Any] | None = None) -> tuple[Network, np.ndarray]:
    """A model's network where there is no log, and its checked parameters."""
    network = resolve(model, (), _picking(model, model.values if values is None else values))
    theta = theta_from(network, values)
    _check_drains(network, theta)
    return network, theta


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
    if stated is not None and end != stated:
        effect = "refuse the later arrivals" if end > stated else "find too low an arrival rate"
        warn(
            f"arrivals stop at {end:g}, but {model.source} has window_end = {stated:g}. A fit of "
            f"this log with that model would {effect}; set window_end = {end:g} for it."
        )
    return start, end


def _servers(model: Model, given: Mapping[str, int]) -> tuple[np.ndarray, dict[str, int]]:
    """The count at each station, and the columns in which a log must state them."""
    stations = model.stations
    for name, count in check.table(given, "servers").items():
        if name not in stations:
            raise InputError(
                f"--servers names the unknown station {name!r}. {suggest(name, stations)}"
            )
        check.count(count, f"the number of servers at {name!r}", MAX_SERVERS)
        if isinstance(stated := stations[name].servers, int) and count != stated:
            warn(
                f"{name!r} is simulated with {count} servers, but {model.source} has {stated}. "
                "Change the model before fitting this log."
            )
    reads = {n: s.servers["column"] for n, s in stations.items() if isinstance(s.servers, Mapping)}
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
        columns[reads[n]] if n in reads else given.get(n, stations[n].servers) for n in stations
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


def _numbers(simulated: Simulation) -> tuple[np.ndarray, np.ndarray]:
    """[stay] its realization, and its task's number within that, from 1."""
    task, of_task = simulated.path.task, simulated.arrivals.realization
    return of_task[task], task - np.searchsorted(of_task, of_task[task]) + 1


def _names(names: tuple[str, ...], index: np.ndarray) -> pd.Series:
    """Names by index, where -1 is missing."""
    return pd.Series([*names, None]).take(index).reset_index(drop=True)


def _events(
    network: Network, theta: np.ndarray, simulated: Simulation, count: int, start: float, seed: int
) -> pd.DataFrame:
    path, (owner, number) = simulated.path, _numbers(simulated)
    task_class = simulated.arrivals.task_class[path.task]
    station, last = network.place_station[path.place], path.is_last
    first = np.flatnonzero(np.diff(path.task, prepend=-1))
    chance = theta[list(network.fraction)][station]
    seen = np.flatnonzero(last | (np.random.default_rng(seed).random(len(last)) < chance))
    empty = np.flatnonzero(np.bincount(owner, minlength=count) == 0)

    logged = [
        (q if isinstance(q := own.start_fraction, float) else 1.0) * (name in network.picking)
        for name, own in network.model.stations.items()
    ]
    called = np.flatnonzero(
        np.random.default_rng([seed, 1]).random(len(last)) < np.array(logged)[station]
    )

    def column(arriving: Any, starting: Any, leaving: Any, blank: float) -> np.ndarray:
        parts = zip((arriving, starting, leaving), (first, called, seen), strict=True)
        chosen = (np.broadcast_to(part, len(last))[rows] for part, rows in parts)
        return np.concatenate([*chosen, np.full(len(empty), blank)])

    realization = np.concatenate([owner[first], owner[called], owner[seen], empty])
    time = column(path.enter, _starts(simulated, called), path.leave, 0.0)
    kind = column(ARRIVAL, START, np.where(last, DEPARTURE, SERVICE), -1)
    order = np.lexsort((kind == START, time, realization))
    kind = kind[order]
    return pd.DataFrame(
        {
            "realization": realization[order] + 1,
            "task": pd.arrays.IntegerArray(column(number, number, number, 0)[order], kind < 0),
            "class": _names(network.classes, column(task_class, task_class, task_class, -1)[order]),
            "time": np.where(kind < 0, np.nan, start + time[order]),
            "event": _names(EVENT_NAMES, kind),
            "station": _names(
                network.stations, column(-1, station, np.where(last, -1, station), -1)[order]
            ),
        }
    )


def _starts(simulated: Simulation, called: np.ndarray) -> np.ndarray:
    """[stay] when its service began. With no pick-up that is the very time of another move."""
    path, (owner, _) = simulated.path, _numbers(simulated)
    starts = np.maximum(path.leave - path.work, path.enter)
    if not len(called):
        return starts
    moves = np.sort(np.concatenate([owner + 1j * path.enter, owner + 1j * path.leave]))
    rows = called[path.pickup[called] == 0]
    rough = owner[rows] + 1j * starts[rows]
    before, after = moves[np.searchsorted(moves, rough).clip(1, len(moves) - 1) - [[1], [0]]]
    starts[rows] = np.where(abs(before - rough) < abs(after - rough), before, after).imag
    return starts


def _stays(network: Network, simulated: Simulation, start: float) -> pd.DataFrame:
    path, (owner, number) = simulated.path, _numbers(simulated)
    stations, stages, classes, *_ = zip(*network.places, strict=True)
    return pd.DataFrame(
        {
            "realization": owner + 1,
            "task": number,
            "class": _names(network.classes, np.array(classes)[path.place]),
            "station": _names(network.stations, np.array(stations)[path.place]),
            "stage": _names(stages, path.place),
            "enter": start + path.enter,
            "leave": start + path.leave,
            "waiting": path.leave - path.enter - path.work,
            "service": path.work,
        }
    )
