"""What a log says before any fit: its arrival counts, busy periods and typical times."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qjax.logs.log import Log
from qjax.model.network import Network
from qjax.model.priors import Prior, make_prior

_FEWEST_LEGS = 5


class Periods(NamedTuple):
    """Busy periods: runs of consecutive tasks with an empty network between them."""

    first_task: np.ndarray  # [period + 1]
    realization: np.ndarray  # [period]
    start: np.ndarray  # [period]
    end: np.ndarray  # [period]


_PERIODS: WeakKeyDictionary[Log, Periods] = WeakKeyDictionary()


def busy_periods(log: Log) -> Periods:
    """Cut a log wherever the network is certainly empty, which a tie never shows."""
    if log not in _PERIODS:
        _PERIODS[log] = _cut(log)
    return _PERIODS[log]


def _cut(log: Log) -> Periods:
    run = log.task_realization
    enter = np.where(np.isnan(log.arrival), log.opening[run], log.arrival)
    leave = np.where(np.isnan(log.departure), log.closing[run], log.departure)
    # Ranks make a running maximum restart in each realization without rounding any time.
    times, ranks = np.unique(np.concatenate([enter, leave]), return_inverse=True)
    ranks = ranks.reshape(2, -1) + run.astype(np.int64) * len(times)
    latest = np.maximum.accumulate(ranks[1])
    first = np.flatnonzero(ranks[0] > np.concatenate([[-1], latest[:-1]]))
    end = np.maximum.reduceat(leave, first) if len(first) else leave
    return Periods(np.append(first, len(run)), run[first], enter[first], end)


def arrival_counts(log: Log) -> np.ndarray:
    """[realization, class] the arrivals that count toward the arrival rates."""
    arrived = np.flatnonzero(~np.isnan(log.arrival))
    counts = np.zeros((len(log.realizations), len(log.classes)))
    np.add.at(counts, (log.task_realization[arrived], log.task_class[arrived]), 1.0)
    if not log.start_given:
        runs, first = np.unique(log.task_realization[arrived], return_index=True)
        counts[runs, log.task_class[arrived[first]]] -= 1.0
    return counts


def service_scale(log: Log) -> float:
    """A typical time for one service: the busy time for each task, or less where a class's
    recorded events come closer than that."""
    periods = busy_periods(log)
    scales = [float((periods.end - periods.start).sum()) / max(len(log.tasks), 1)]
    same = np.flatnonzero(log.event_task[1:] == log.event_task[:-1])
    width = len(log.stations) + 1
    kind = log.task_class[log.event_task[same]].astype(np.int64)
    kind = (kind * width + log.event_station[same] + 1) * width + log.event_station[same + 1] + 1
    _, group, count = np.unique(kind, return_inverse=True, return_counts=True)
    total = np.bincount(group, log.event_time[same + 1] - log.event_time[same], len(count))
    scales.extend((total / count)[count >= _FEWEST_LEGS])
    return max(min(scales), log.tick / 4) or 1.0


def prior_for(network: Network, log: Log) -> Prior:
    """The prior, with its default scaled so that the unit of time has no effect."""
    scale = service_scale(log)
    between = float((log.end - log.start).sum()) / max(len(log.tasks), 1)
    return make_prior(network, scale, between or scale)
