"""How the number of servers differs from day to day: with the names seen, or else with the work."""

from typing import NamedTuple

import numpy as np

from qjax.logs.calendar import Traffic, servers_seen, traffic_in
from qjax.logs.log import Log
from qjax.model.intervals import Intervals

STEADYING = 10.0  # arrivals added to a day's count and to what was expected, before their ratio
_ALIKE = 0.03  # Volumes that differ by less say little of a slope.


class Roster(NamedTuple):
    """A fitted log's days at one station. A *factor* is a cell's staffing over the usual one.

    A day's *volume* is its arrivals over the usual ones. With no names, that is its factor.
    """

    rate: np.ndarray  # [interval] of all arrivals
    usual: np.ndarray | None  # [interval] the mean number of names seen, if there are any
    slope: float = 1.0  # of the log of the factor on that of the volume

    def of_log(self, log: Log, station: int, traffic: Traffic) -> np.ndarray:
        """[cell] its factor in this log or another."""
        cells = traffic.cells
        if self.usual is not None and (seen := servers_seen(log, station, cells)) is not None:
            return np.asarray((seen + 1) / (self.usual[cells.interval] + 1))
        return np.asarray(_volumes(traffic, self.rate)[cells.day] ** self.slope)


def roster_of(log: Log, intervals: Intervals, station: int) -> Roster:
    cells, arrivals, watched = traffic = traffic_in(log, intervals)

    def by_interval(values: np.ndarray) -> np.ndarray:
        total, time = (np.bincount(cells.interval, w, intervals.size) for w in (values, watched))
        return np.asarray(total / np.maximum(time, 1e-300))

    rate, seen = by_interval(arrivals), servers_seen(log, station, cells)
    if seen is None:
        return Roster(rate, None)
    found, volume = Roster(rate, by_interval(seen * watched)), np.log(_volumes(traffic, rate))
    factor, weight = np.log(found.of_log(log, station, traffic)), arrivals / max(arrivals.sum(), 1)
    volume = volume[cells.day] - weight @ volume[cells.day]
    slope = weight @ (volume * factor) / (weight @ volume**2 + _ALIKE**2)
    return found._replace(slope=max(float(slope), 0.0))


def volumes(day: np.ndarray, arrivals: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """[day] from the arrivals of each cell, and the usual ones. Logged or simulated alike."""
    came, expected = (np.bincount(day, counts) for counts in (arrivals, usual))
    return np.asarray((came + STEADYING) / (expected + STEADYING))


def _volumes(traffic: Traffic, rate: np.ndarray) -> np.ndarray:
    cells, arrivals, watched = traffic
    return volumes(cells.day, arrivals, rate[cells.interval] * watched)
