"""How the number of servers differs from day to day: with the names seen, or else with the work."""

from typing import NamedTuple

import numpy as np

from qjax.logs.calendar import Traffic, servers_seen, traffic_in
from qjax.logs.log import Log
from qjax.model.intervals import Intervals

_STEADYING = 10.0  # arrivals added to a day's count and to what was expected, before their ratio


class Roster(NamedTuple):
    """A fitted log's days at one station. A *factor* is a cell's staffing over the usual one."""

    rate: np.ndarray  # [interval] of all arrivals
    usual: np.ndarray | None  # [interval] the mean number of names seen, if there are any
    volumes: np.ndarray  # [day] its arrivals over the usual ones
    factors: np.ndarray  # [day, interval]

    def by_volume(self, volume: np.ndarray, interval: np.ndarray) -> np.ndarray:
        """[cell] its factor on a day of this volume: that of the logged day nearest to it."""
        if self.usual is None:
            return volume
        order = np.argsort(self.volumes)
        middles = (self.volumes[order][1:] + self.volumes[order][:-1]) / 2
        return np.asarray(self.factors[order[np.searchsorted(middles, volume)], interval])

    def of_log(self, log: Log, station: int, traffic: Traffic) -> np.ndarray:
        """[cell] its factor in this log or another."""
        cells = traffic.cells
        if self.usual is not None and (seen := servers_seen(log, station, cells)) is not None:
            return np.asarray((seen + 1) / (self.usual[cells.interval] + 1))
        return self.by_volume(_volumes(traffic, self.rate)[cells.day], cells.interval)


def roster_of(log: Log, intervals: Intervals, station: int) -> Roster:
    cells, arrivals, watched = traffic = traffic_in(log, intervals)

    def by_interval(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        total, weight = (np.bincount(cells.interval, w, intervals.size) for w in (values, weights))
        return np.asarray(total / np.maximum(weight, 1e-300))

    rate, seen = by_interval(arrivals, watched), servers_seen(log, station, cells)
    volumes, kept = _volumes(traffic, rate), np.bincount(cells.day, watched) > 0
    usual = None if seen is None else by_interval(seen * watched, watched)
    factors = np.ones((len(volumes), intervals.size))
    found = Roster(rate, usual, volumes, factors)
    factors[cells.day, cells.interval] = found.of_log(log, station, traffic)
    return found._replace(volumes=volumes[kept], factors=factors[kept]) if kept.any() else found


def _volumes(traffic: Traffic, rate: np.ndarray) -> np.ndarray:
    cells, arrivals, watched = traffic
    came, expected = (np.bincount(cells.day, w) for w in (arrivals, rate[cells.interval] * watched))
    return np.asarray((came + _STEADYING) / (expected + _STEADYING))
