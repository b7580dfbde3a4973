"""The calendar, and the equal intervals into which a profile or a table cuts it.

A *calendar time* is in the model's unit. It is a log's own number, the time since midnight, or for
date-times the time on the wall since a Monday's midnight. So whatever repeats daily or weekly has
the same phase in every log. What does not repeat counts from its realization's *base*: the
midnight before it, or 0 where there are no dates.
"""

import datetime
from typing import NamedTuple

import numpy as np

from qjax.errors import InputError
from qjax.model.durations import DAY, WEEK
from qjax.runtime.padding import ranks

MONDAY = datetime.date(1969, 12, 29)
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
MOST_INTERVALS, _MOST_CELLS = 10_080, 20_000_000
_ROUNDING = 1e-9  # of an interval


class Windows(NamedTuple):
    """[run] when arrivals come, on the calendar."""

    start: np.ndarray
    end: np.ndarray
    base: np.ndarray

    def take(self, chosen: np.ndarray) -> "Windows":
        return Windows._make(column[chosen] for column in self)


class Cells(NamedTuple):
    """[cell] windows, cut at the edges of the intervals. Each run has one at least."""

    run: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    interval: np.ndarray
    day: np.ndarray  # numbers the cycles, or the runs that last no longer than one

    def holding(self, run: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The cell of each time, or else the nearest of its run."""
        slack = _ROUNDING * np.max(self.end - self.begin)
        found = np.searchsorted(self.run + 1j * self.begin, run + 1j * (time + slack), "right")
        return np.asarray(np.maximum(found - 1, np.searchsorted(self.run, run)))


class Intervals(NamedTuple):
    """`size` intervals of the length `every`, which repeat, or else begin at `origin`."""

    every: float
    size: int
    repeats: bool
    origin: float = 0.0
    seconds: float = 0.0  # in the model's unit, if the intervals are named by the clock
    date: float | None = None  # the base of a lone realization with dates

    @property
    def period(self) -> float:
        """The length of the cycle, or 0."""
        return self.every * self.size if self.repeats else 0.0

    @property
    def labels(self) -> list[str]:
        """Their beginnings, as a rota takes them."""
        if self.every == np.inf:
            return [""]
        begins = self.origin + self.every * np.arange(self.size)
        seconds = np.round(begins * self.seconds, 3)
        weekly = np.isclose(self.period * self.seconds, WEEK)
        daily = np.isclose(self.period * self.seconds, DAY)
        plain = not self.repeats and (self.date is not None or 0 <= seconds[0] <= seconds[-1] < DAY)
        if not (self.seconds and (weekly or daily or plain)) or (seconds % 1).any():
            return [f"{begin:.12g}" for begin in begins]
        zero = datetime.datetime.combine(MONDAY, datetime.time())
        zero += datetime.timedelta(seconds=round((self.date or 0) * self.seconds))
        form = "%Y-%m-%d " * (self.date is not None) + "%H:%M" + ":%S" * bool((seconds % 60).any())
        moments = (zero + datetime.timedelta(seconds=float(s)) for s in seconds)
        return [f"{WEEKDAYS[m.weekday()]} " * bool(weekly) + m.strftime(form) for m in moments]

    def cut(self, windows: Windows) -> Cells:
        """Where they do not repeat, the first and the last stand for all before and after."""
        start, end, base = windows
        if self.every == np.inf:
            run = np.arange(len(start))
            return Cells(run, start, end, 0 * run, run)
        zero = 0 * base if self.repeats else base + self.origin
        first = np.floor((start - zero) / self.every + _ROUNDING)
        last = np.maximum(np.floor((end - zero) / self.every - _ROUNDING), first)
        if not self.repeats:
            first, last = (np.clip(edge, 0, self.size - 1) for edge in (first, last))
        if (last - first + 1).sum() > _MOST_CELLS:
            raise InputError(
                f"intervals of {self.every:g} would cut the time into over {_MOST_CELLS:,} parts. "
                "Make them longer."
            )
        run = np.repeat(np.arange(len(start)), (last - first + 1).astype(int))
        number = first[run] + ranks(run)
        begin = np.where(number == first[run], start[run], zero[run] + number * self.every)
        until = np.where(number == last[run], end[run], zero[run] + (number + 1) * self.every)
        cycle = number // self.size * (end - start > self.period * (1 + _ROUNDING))[run]
        day = np.cumsum((np.diff(run, prepend=-1) != 0) | (np.diff(cycle, prepend=0) != 0)) - 1
        return Cells(run, begin, until, (number % self.size).astype(int), day)


WHOLE = Intervals(np.inf, 1, False)  # all of the time as one


def repeating(every: float, cycle: float, seconds: float, key: str) -> Intervals:
    """Those of a cycle, which must hold a whole number of them."""
    size = round(cycle / every) if every else 0
    if not 1 <= size <= MOST_INTERVALS or abs(size * every - cycle) > 1e-6 * every:
        raise InputError(
            f"{key} must cut the cycle into from 1 to {MOST_INTERVALS:,} equal intervals, but it "
            f"goes {cycle / every if every else np.inf:.6g} times into it. Change either."
        )
    return Intervals(cycle / size, size, True, seconds=seconds)


def spanning(every: float, origin: float, end: float, key: str) -> Intervals:
    """Those that run from `origin` until they have passed `end`."""
    size = max(np.ceil((end - origin) / every - _ROUNDING), 1) if every else np.inf
    if size > MOST_INTERVALS:
        raise InputError(
            f"{key} would cut the window into {size:,.0f} intervals, and the limit is "
            f"{MOST_INTERVALS:,}. Make them longer, or give `arrivals` a cycle."
        )
    return Intervals(every, int(size), False, origin)
