"""A log's times on the calendar, where rotas and profiles lie. `model/intervals.py` defines it."""

from typing import NamedTuple

import numpy as np

from qjax.errors import InputError
from qjax.logs.log import Log
from qjax.logs.stamps.clock import Clock
from qjax.logs.stamps.parse import DATETIME, TIME_OF_DAY
from qjax.logs.stamps.zones import offsets_at_local
from qjax.model.durations import DAY
from qjax.model.intervals import Cells, Intervals, Windows
from qjax.model.rotas import Rota
from qjax.model.spec import Model
from qjax.model.timing import intervals_of, rotas_of

_EPOCH = 3 * DAY  # 1 January 1970 was a Thursday.


class Traffic(NamedTuple):
    """How many came in each cell of a log's windows."""

    cells: Cells
    arrivals: np.ndarray
    watched: np.ndarray  # for how long; 0 on a day that the log leaves out

    @property
    def kept(self) -> np.ndarray:
        """[cell] whether its day was watched at all."""
        return np.asarray(np.bincount(self.cells.day, self.watched)[self.cells.day] > 0)

    @property
    def left_out(self) -> int:
        """How many days were not."""
        return len(np.unique(self.cells.day[~self.kept]))


def on_calendar(log: Log, run: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The calendar times of some of a log's own."""
    clock = Clock.of(log, run)
    if log.clock != DATETIME:
        return np.asarray(clock.origin / clock.unit + time)
    offset = clock.offset_at(np.floor(clock.origin + time * clock.unit).astype(np.int64))
    return np.asarray((clock.origin + offset + _EPOCH) / clock.unit + time)


def from_calendar(log: Log, run: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The inverse. A clock's times are put on tens of microseconds, so that ties stay ties."""
    clock = Clock.of(log, run)
    if log.clock not in (DATETIME, TIME_OF_DAY):
        return np.asarray(time - clock.origin)
    seconds = np.round(time * clock.unit, 5) - _EPOCH * (log.clock == DATETIME)
    whole = np.floor(seconds).astype(np.int64)
    offset = offsets_at_local(whole, log.zone) if log.zone else clock.offset_at(whole)
    return np.asarray((seconds - offset - clock.origin) / clock.unit)


def windows_in(log: Log, start: np.ndarray | None = None, end: np.ndarray | None = None) -> Windows:
    """When arrivals were watched, or else some other span of each realization."""
    run = np.arange(len(log.realizations))
    day = DAY / Clock.of(log, run).unit
    base = np.floor(on_calendar(log, run, log.start) / day + 1e-12) * day * (log.clock == DATETIME)
    first = on_calendar(log, run, log.start if start is None else start)
    return Windows(
        first, np.maximum(on_calendar(log, run, log.end if end is None else end), first), base
    )


def unit_of(model: Model, log: Log) -> str | None:
    """The unit of all times and rates, or None where the log's plain numbers name none."""
    return model.time_unit or (None if log.clock == "number" else "s")


def intervals_in(model: Model, log: Log) -> Intervals:
    """Those of the model's profile and levels, for this log."""
    return intervals_of(model, unit_of(model, log), windows_in(log), log.clock)


def tells_dates(log: Log, rotas: list[Rota], cycle: float = 0.0) -> bool:
    """Whether the log's clock tells as much of the date as some rotas and a cycle need."""
    longest = max([cycle, *(rota.period for rota in rotas)]) * Clock.of(log, [0]).unit
    weekly = log.clock == TIME_OF_DAY and longest > 1.001 * DAY
    return not (weekly or (log.clock != DATETIME and any(rota.dated for rota in rotas)))


def check_calendar(model: Model, log: Log) -> None:
    """Refuse a rota or a cycle that needs more than the log's clock tells."""
    cycle = intervals_in(model, log).period if model.arrivals else 0.0
    if not tells_dates(log, list(rotas_of(model, unit_of(model, log)).values()), cycle):
        raise InputError(
            f"{log.source}: its times have no dates, which a rota or the cycle in {model.source} "
            "needs. Name a column of dates with --column date=NAME, or use times of day there."
        )


def all_who_came(log: Log) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The realization, time and class of each task, and then of each that was turned away.

    A task that was inside at the start has that time.
    """
    run = log.task_realization
    return (
        np.append(run, log.refused_realization),
        np.append(np.where(np.isnan(log.arrival), log.opening[run], log.arrival), log.refused_time),
        np.append(log.task_class, log.refused_class),
    )


def arrivals_in(log: Log) -> tuple[np.ndarray, np.ndarray]:
    """The realization and the time of each arrival."""
    run, time, _ = all_who_came(log)
    seen = np.append(~np.isnan(log.arrival), np.ones(len(log.refused), bool))
    return run[seen], time[seen]


def traffic_in(log: Log, intervals: Intervals) -> Traffic:
    """A whole day on which nobody came, among busy ones, was closed or is missing from the log."""
    run, time = arrivals_in(log)
    windows, time = windows_in(log), on_calendar(log, run, time)
    latest = windows.start.copy()
    np.maximum.at(latest, run, time)
    if intervals.repeats:  # The last tasks of a day may leave on the next, which is not watched.
        limit = (windows.start // intervals.period + 1) * intervals.period
        ends = np.where(latest <= limit, np.minimum(windows.end, limit), windows.end)
        windows = windows._replace(end=ends if len(latest) > 1 else windows.end)
    cells = intervals.cut(windows)
    count = np.bincount(cells.holding(run, time), minlength=len(cells.run)).astype(float)
    if not log.start_given:
        count[np.searchsorted(cells.run, np.unique(run))] -= 1
    watched = cells.end - cells.begin
    rate = np.bincount(cells.interval, count) / np.maximum(
        np.bincount(cells.interval, watched), 1e-300
    )
    came, expected = (np.bincount(cells.day, w) for w in (count, rate[cells.interval] * watched))
    return Traffic(cells, count, watched * ~((came == 0) & (expected > 10))[cells.day])


def servers_seen(log: Log, station: int, cells: Cells) -> np.ndarray | None:
    """[cell] how many named servers started or ended a service in it, if the log names any."""
    here = log.duty_station == station
    if not here.any():
        return None
    run = log.duty_realization[here]
    cell = cells.holding(run, on_calendar(log, run, log.duty_time[here]))
    names = int(log.duty_server.max()) + 1
    pairs = np.unique(cell.astype(np.int64) * names + log.duty_server[here])
    return np.bincount(pairs // names, minlength=len(cells.run))
