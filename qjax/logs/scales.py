"""What a log says before any fit: its counts, busy periods and typical times."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qjax.logs.findings import counted, listing
from qjax.logs.log import SERVICE, Log
from qjax.logs.stamps.ticks import neighbours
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


def _spans(log: Log) -> tuple[np.ndarray, np.ndarray]:
    """[task] from when and until when it was inside and watched."""
    run = log.task_realization
    enter = np.where(np.isnan(log.arrival), log.opening[run], log.arrival)
    leave = np.where(np.isnan(log.departure), log.closing[run], log.departure)
    return enter, leave


def _cut(log: Log) -> Periods:
    run, (enter, leave) = log.task_realization, _spans(log)
    # Ranks make a running maximum restart in each realization without rounding any time.
    times, ranks = np.unique(np.concatenate([enter, leave]), return_inverse=True)
    ranks = ranks.reshape(2, -1) + run.astype(np.int64) * len(times)
    latest = np.maximum.accumulate(ranks[1])
    first = np.flatnonzero(ranks[0] > np.concatenate([[-1], latest[:-1]]))
    end = np.maximum.reduceat(leave, first) if len(first) else leave
    return Periods(np.append(first, len(run)), run[first], enter[first], end)


def longest_stay(log: Log) -> float:
    """Of a task in the network, as far as it was watched."""
    enter, leave = _spans(log)
    return float(np.max(leave - enter, initial=0.0))


def arrival_counts(log: Log) -> np.ndarray:
    """[realization, class] the arrivals that count toward the arrival rates."""
    arrived = np.flatnonzero(~np.isnan(log.arrival))
    counts = np.zeros((len(log.realizations), len(log.classes)))
    np.add.at(counts, (log.task_realization[arrived], log.task_class[arrived]), 1.0)
    np.add.at(counts, (log.refused_realization, log.refused_class), 1.0)
    if not log.start_given:
        runs, first = np.unique(log.task_realization[arrived], return_index=True)
        counts[runs, log.task_class[arrived[first]]] -= 1.0
    return counts


def service_scale(log: Log, servers: int = 1) -> float:
    """A typical time for one service: the busy time of so many servers for each task, or less
    where a class's recorded events come closer than that."""
    periods = busy_periods(log)
    busy = (periods.end - periods.start).sum() if servers == 1 else _server_time(log, servers)
    scales = [float(busy) / max(len(log.tasks), 1)]
    same = np.flatnonzero(log.event_task[1:] == log.event_task[:-1])
    width = len(log.stations) + 1
    kind = log.task_class[log.event_task[same]].astype(np.int64)
    kind = (kind * width + log.event_station[same] + 1) * width + log.event_station[same + 1] + 1
    _, group, count = np.unique(kind, return_inverse=True, return_counts=True)
    total = np.bincount(group, log.event_time[same + 1] - log.event_time[same], len(count))
    scales.extend((total / count)[count >= _FEWEST_LEGS])
    return max(min(scales), log.tick / 4) or 1.0


def _server_time(log: Log, servers: int) -> float:
    """How long in all so many servers would work, if none idled while a task waited."""
    times, step = np.concatenate(_spans(log)), np.repeat([1, -1], len(log.tasks))
    order = np.lexsort((times, np.tile(log.task_realization, 2)))
    return float(np.minimum(np.cumsum(step[order]), servers)[:-1] @ np.diff(times[order]))


def typical_waits(log: Log) -> np.ndarray:
    """[station] the mean time to a recorded start from its task's event before, or 0."""
    events = log.event_task + 1j * log.event_time
    ended = log.call_time == log.call_until
    before = np.searchsorted(events, log.call_task + 1j * log.call_time, "right") - 1 - ended
    own = (before >= 0) & (np.append(log.event_task, -1)[before] == log.call_task)
    waits = np.where(own, log.call_time - np.append(log.event_time, 0.0)[before], 0.0)
    total, count = (np.bincount(log.call_station, w, len(log.stations)) for w in (waits, None))
    return np.asarray(total / np.maximum(count, 1))


def prior_for(network: Network, log: Log) -> Prior:
    """The prior, with its default scaled so that the unit of time has no effect."""
    scale = service_scale(log)
    between = float((log.end - log.start).sum()) / max(len(log.tasks), 1)
    return make_prior(network, scale, between or scale)


def describe(log: Log) -> list[str]:
    """One sentence for each fact, starting with how the file was read."""
    sizes = np.bincount(log.task_class, minlength=len(log.classes))
    classes = [f"{name} ({size:,})" for name, size in zip(log.classes, sizes, strict=True)]
    empty = len(log.realizations) - len(np.unique(log.task_realization))
    unit = f" {log.time_unit}" if log.time_unit else ""
    early, late = np.isnan(log.arrival), np.isnan(log.departure)
    lines = [
        *log.notes,
        f"{counted(len(log.tasks), 'task')} in {counted(len(log.realizations), 'realization')}"
        f"{f' ({empty:,} empty)' if empty else ''}, with "
        f"{counted(int((log.event_kind == SERVICE).sum()), 'recorded service')}.",
        f"{counted(len(log.classes), 'class')}: {listing(classes, 20)}.",
        f"Arrivals were watched for {(log.end - log.start).sum():,.6g}{unit} in all"
        f"{'' if log.start_given else ', from the first arrival of each realization'}.",
    ]
    if len(log.call_task):
        at, calls = np.unique(log.call_station, return_counts=True)
        counts = [f"{log.stations[s]} ({n:,})" for s, n in zip(at, calls, strict=True)]
        lines.append(f"Recorded starts of service: {listing(counts, 20)}.")
    if len(log.task_gave_up) or len(log.refused):
        lines.append(
            f"Of {len(log.tasks) + len(log.refused):,} who came, {log.gave_up.sum():,} gave up and "
            f"{len(log.refused):,} were turned away."
        )
    if tied := tied_events(log):
        lines.append(
            f"Ties: {tied:,} of {counted(len(log.event_time), 'event')} share a stamp, on a clock "
            f"that ticks every {log.tick:.4g}{unit}."
        )
    else:
        lines.append("No ties: each event has a stamp of its own.")
    lines.append(f"Peak number inside: {counted(peak_inside(log), 'task')}.")
    if early.any() or late.any():
        lines.append(
            f"Cut off: {counted(int(early.sum()), 'task')} already inside at the start, and "
            f"{int(late.sum()):,} still inside at the end."
        )
    else:
        lines.append("No task is cut off: each has an arrival and a departure.")
    return lines


def tied_events(log: Log) -> int:
    """How many events share their stamp with another of their realization."""
    earlier, later = neighbours(log.event_realization, log.event_time)
    tied = log.event_time[earlier] == log.event_time[later]
    return len(np.union1d(earlier[tied], later[tied]))


def largest_tie(log: Log) -> int:
    """The most events on one stamp."""
    stamps = log.event_realization + 1j * log.event_time
    return int(np.unique(stamps, return_counts=True)[1].max(initial=0))


def peak_inside(log: Log) -> int:
    """The most tasks that can have been inside at once: on a tie, arrivals may come first."""
    enter, leave = np.nan_to_num(log.arrival, nan=-np.inf), np.nan_to_num(log.departure, nan=np.inf)
    step = np.repeat([1, -1], len(log.tasks))
    order = np.lexsort((-step, np.concatenate([enter, leave]), np.tile(log.task_realization, 2)))
    return int(np.cumsum(step[order]).max(initial=0))
