"""Arithmetic on hidden paths: waits, queue lengths, and the part of a large log to draw."""

from collections.abc import Iterator

import numpy as np

from qjax.dynamics.path import HiddenPath
from qjax.logs.log import Log
from qjax.logs.scales import Periods
from qjax.model.network import Network
from qjax.results.fit import FitData


def drawn_paths(
    fit: FitData, count: int, seed: int, periods: np.ndarray | None = None
) -> Iterator[HiddenPath]:
    """Up to `count` draws over parameters and paths, of all busy periods or of some."""
    from qjax.samplers.path_draws import posterior_paths

    return posterior_paths(fit.network, fit.log, fit.posterior, count, seed, periods)


def stations_of(network: Network, path: HiddenPath) -> np.ndarray:
    """[stay] its station."""
    return np.array([place.station for place in network.places])[path.place]


def waiting_of(path: HiddenPath) -> np.ndarray:
    """[stay] the part of the stay without service; exactly 0 where only rounding is left."""
    stay = path.leave - path.enter
    waiting = stay - path.work
    rounding = 1e-9 * stay + 16 * np.spacing(np.abs(path.leave))
    return np.where(waiting > rounding, waiting, 0.0)


def cut_short(log: Log, path: HiddenPath) -> np.ndarray:
    """[stay] whether it was still going on when watching ended."""
    last = np.diff(path.task, append=-1) != 0
    return last & np.isnan(log.departure[path.task])


def tasks_present(
    fit: FitData, path: HiddenPath, runs: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """[run, time, station] the tasks present just after `times[run, time]`, in sorted `runs`."""
    cells = np.arange(len(runs) * len(fit.network.stations)).reshape(len(runs), -1)
    run = np.searchsorted(runs, fit.log.task_realization[path.task])
    cell = cells[run, stations_of(fit.network, path)]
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
