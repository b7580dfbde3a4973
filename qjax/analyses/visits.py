"""Arithmetic on hidden paths: waits, queue lengths, and the part of a large log to draw."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from qjax.dynamics.path import HiddenPath
from qjax.logs.log import Log
from qjax.logs.scales import Periods
from qjax.model.network import Network

if TYPE_CHECKING:
    from qjax.results.fit import Fit


def joint_visits(
    fit: "Fit", count: int, seed: int, periods: np.ndarray | None = None
) -> Iterator[HiddenPath]:
    """Up to `count` draws over parameters and paths, of all busy periods or of some."""
    from qjax.samplers.path_draws import posterior_paths

    return posterior_paths(fit.network, fit.log, fit.posterior, count, seed, periods)


def stations_of(network: Network, visits: HiddenPath) -> np.ndarray:
    """[visit] its station."""
    return np.array([place.station for place in network.places])[visits.place]


def waiting_of(visits: HiddenPath) -> np.ndarray:
    """[visit] the part of the stay without service; exactly 0 where only rounding is left."""
    stay = visits.leave - visits.enter
    waiting = stay - visits.work
    rounding = 1e-9 * stay + 16 * np.spacing(np.abs(visits.leave))
    return np.where(waiting > rounding, waiting, 0.0)


def cut_short(log: Log, visits: HiddenPath) -> np.ndarray:
    """[visit] whether it was still going on when watching ended."""
    last = np.diff(visits.task, append=-1) != 0
    return last & np.isnan(log.departure[visits.task])


def occupancy(network: Network, log: Log, visits: HiddenPath, times: np.ndarray) -> np.ndarray:
    """[station, time] the tasks present just after each time, for visits of one realization."""
    station = stations_of(network, visits)
    leave = np.where(cut_short(log, visits), np.inf, visits.leave)
    return np.array(
        [
            np.searchsorted(np.sort(visits.enter[here]), times, side="right")
            - np.searchsorted(np.sort(leave[here]), times, side="right")
            for here in (station == index for index in range(len(network.stations)))
        ]
    )


def scattered_periods(periods: Periods, most_tasks: int) -> np.ndarray:
    """Busy periods that hold about `most_tasks` tasks, at random but the same every time.

    The last one chosen is kept even if it passes the limit, or long periods would be slighted.
    """
    sizes = np.diff(periods.first_task)
    order = np.random.default_rng(0).permutation(len(sizes))
    return np.sort(order[: np.searchsorted(np.cumsum(sizes[order]), most_tasks) + 1])
