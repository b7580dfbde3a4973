"""Hidden paths of a log: drawn from a fit, and read as waits, queue lengths or a flat table."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qjax.dynamics.path import HiddenPath
from qjax.errors import InputError, check_whole, warn
from qjax.files import PathLike
from qjax.logs.log import Log
from qjax.logs.reader import as_log, network_of
from qjax.logs.scales import Periods
from qjax.logs.stamps.clock import to_user_time
from qjax.model.network import Network
from qjax.model.reader import as_model
from qjax.model.spec import Model
from qjax.model.values import theta_from
from qjax.results.fit import FitData, as_fit

MOST_PATHS = 1_000_000


def sample_paths(
    source: FitData | Model | PathLike,
    log: Log | pd.DataFrame | PathLike | None = None,
    values: Mapping[str, Any] | None = None,
    *,
    draws: int = 1,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw hidden paths that explain a log: a row for each stay of a task at a station.

    `sample_paths(fit)` draws over parameters and paths. `sample_paths(model, log, values)` draws
    exactly at `values`, which default to the model's `[values]`.

    The columns are draw, realization, task, class (during that stay), station, stage, enter and
    leave (on the log's clock), waiting and service (in the model's unit).
    """
    check_whole(draws, "draws", 1, MOST_PATHS)
    check_whole(seed, "seed", 0)
    found: Iterator[HiddenPath]
    if log is None:
        if isinstance(source, Model) or values is not None:
            raise InputError("sample_paths takes a fit alone, or else a model and a log.")
        fit = as_fit(source)
        network, read = fit.network, fit.log
        warn_of_doubts(fit)
        found = drawn_paths(fit, draws, seed)
    else:
        from qjax.samplers.path_draws import paths_at

        model = source.model if isinstance(source, FitData) else as_model(source)
        read = as_log(log, model)
        network = network_of(model, read)
        theta = np.tile(theta_from(network, values), (draws, 1))
        found = paths_at(network, read, theta, seed)
    tables = [path_table(network, read, draw, path) for draw, path in enumerate(found)]
    if len(tables) < draws:
        warn(f"The fit holds only {len(tables):,} paths, and not the {draws:,} asked for.")
    return pd.concat(tables, ignore_index=True)


def path_table(network: Network, log: Log, draw: int, path: HiddenPath) -> pd.DataFrame:
    """One path, as `sample_paths` gives it."""
    run = log.task_realization[path.task]
    classes = np.array([network.classes[p.task_class] for p in network.places], dtype=object)
    stages = np.array([place.stage for place in network.places], dtype=object)
    return pd.DataFrame(
        {
            "draw": draw,
            "realization": log.realizations[run],
            "task": log.tasks[path.task],
            "class": classes[path.place],
            "station": np.array(network.stations, dtype=object)[network.place_station[path.place]],
            "stage": stages[path.place],
            "enter": to_user_time(log, run, path.enter),
            "leave": to_user_time(log, run, path.leave),
            "waiting": waiting_of(path),
            "service": path.work,
        }
    )


def warn_of_doubts(fit: FitData) -> None:
    """Pass on the doubts about a fit to whoever builds on them."""
    for sentence in fit.warnings:
        warn(f"From the fit: {sentence}")


def drawn_paths(
    fit: FitData, count: int, seed: int, periods: np.ndarray | None = None
) -> Iterator[HiddenPath]:
    """Up to `count` draws over parameters and paths, of all busy periods or of some."""
    from qjax.samplers.path_draws import posterior_paths

    return posterior_paths(fit.network, fit.log, fit.posterior, count, seed, periods)


def waiting_of(path: HiddenPath) -> np.ndarray:
    """[stay] the part of the stay without service; exactly 0 where only rounding is left."""
    stay = path.leave - path.enter
    waiting = stay - path.work
    rounding = 1e-9 * stay + 16 * np.spacing(np.abs(path.leave))
    return np.where(waiting > rounding, waiting, 0.0)


def time_to_start(
    network: Network, path: HiddenPath, run: np.ndarray, servers: np.ndarray
) -> np.ndarray:
    """[stay] how long it waited before its first service, given `servers[run[stay], station]`."""
    found, station = waiting_of(path), network.place_station[path.place]
    rank = np.array([place.rank for place in network.places])[path.place]
    for index in range(len(network.stations)):
        line, here = network.line(index, 1), station == index
        if line.newest_first or line.capacity < line.seats:
            found[here] = 0.0
        elif not line.protected:
            for level in np.unique(rank[here]):
                stays = np.flatnonzero(here & (rank <= level))
                own = rank[stays] == level
                seats = servers[run[stays], index]
                found[stays[own]] = _first_turn(path.select(stays), run[stays], own, seats)
    return found


def _first_turn(
    path: HiddenPath, run: np.ndarray, own: np.ndarray, seats: np.ndarray
) -> np.ndarray:
    """The wait of each `own` stay for a first seat, which all the other stays may take from it.

    They start in order, so the number that have started is the most that ever had room.
    """
    time, runs = np.concatenate([path.enter, path.leave]), np.tile(run, 2)
    order = np.lexsort((time, runs))
    time, runs, nothing = time[order], runs[order], np.zeros(len(own), int)
    come = np.concatenate([own, nothing])[order].cumsum()
    room = np.concatenate([own - 1, nothing + 1])[order].cumsum() + np.tile(seats, 2)[order]
    settled = np.append((np.diff(time) != 0) | (np.diff(runs) != 0), True)
    started = np.maximum.accumulate(np.minimum(come, room) * settled)
    turn = come[np.argsort(order)[: len(own)][own]]
    return np.asarray(time[np.searchsorted(started, turn)] - path.enter[own])


def cut_short(log: Log, path: HiddenPath) -> np.ndarray:
    """[stay] whether it was still going on when watching ended."""
    return path.is_last & np.isnan(log.departure[path.task])


def tasks_present(
    fit: FitData, path: HiddenPath, runs: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """[run, time, station] the tasks present just after `times[run, time]`, in sorted `runs`."""
    cells = np.arange(len(runs) * len(fit.network.stations)).reshape(len(runs), -1)
    run = np.searchsorted(runs, fit.log.task_realization[path.task])
    cell = cells[run, fit.network.place_station[path.place]]
    leave = np.where(cut_short(fit.log, path), np.finfo(float).max, path.leave)
    # Complex numbers sort by their real part first, so one search serves every run and station.
    asked = cells[:, None] + 1j * times[:, :, None]
    entered, left = (
        np.sort(cell + 1j * t).searchsorted(asked, "right") for t in (path.enter, leave)
    )
    return entered - left


def scattered_periods(periods: Periods, most_tasks: int) -> np.ndarray:
    """Busy periods that hold about `most_tasks` tasks, at random but the same every time.

    The last one chosen is kept even if it passes the limit, or long periods would be slighted.
    """
    sizes = np.diff(periods.first_task)
    order = np.random.default_rng(0).permutation(len(sizes))
    return np.sort(order[: np.searchsorted(np.cumsum(sizes[order]), most_tasks) + 1])
