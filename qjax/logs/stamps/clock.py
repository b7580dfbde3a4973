"""Between the user's clock and a log's own times."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qjax.errors import InputError
from qjax.logs.cells import text_of
from qjax.logs.findings import Findings, quote
from qjax.logs.log import Log
from qjax.logs.options import Options
from qjax.logs.stamps.dates import DAY
from qjax.logs.stamps.parse import DATETIME, NUMBER, TIME_OF_DAY, Stamps, read_stamps
from qjax.logs.stamps.zones import offsets_at_local, offsets_at_utc
from qjax.model.spec import SECONDS_IN

_EXAMPLES = {
    NUMBER: "numbers. Give a number",
    TIME_OF_DAY: 'times of day. Give one such as "09:00"',
    DATETIME: 'date-times. Give one such as "2024-01-31 09:00", or a time of day such as "09:00"',
}


def read_moment(value: Any, label: str, date_order: str = "", zone: str = "") -> Stamps:
    """One time that the user states, as text, a number or an object. `label` names it."""
    if isinstance(value, datetime.date | datetime.time):
        value = value.isoformat()
    options = Options(date_order=date_order or None, decimal="point", timezone=zone or None)
    moment = read_stamps(text_of([value]), options, Findings(label))
    if np.isnan(moment.rest[0]):
        raise InputError(
            f"{label} is {quote(value)}, which is not a time. Write a number, a time of day such "
            'as "09:00" or a date-time such as "2024-01-31 09:00".'
        )
    return moment


@dataclass(frozen=True)
class Clock:
    """What the times of some realizations are measured from; the fields are as in `Log`."""

    kind: str
    time_unit: str
    origin: np.ndarray
    zone: str = ""
    offsets: np.ndarray | None = None

    @classmethod
    def of(cls, log: Log, runs: Any) -> "Clock":
        """The clock of some of a log's realizations."""
        offsets = log.offsets[runs] if len(log.offsets) else None
        return cls(log.clock, log.time_unit, log.origin[runs], log.zone, offsets)

    @property
    def unit(self) -> float:
        """The length of the model's unit, in those of the stamps."""
        return 1.0 if self.kind == NUMBER else SECONDS_IN[self.time_unit or "s"]

    def offset_at(self, seconds: np.ndarray) -> np.ndarray:
        """How far the user's clocks are ahead of UTC at some instants."""
        if self.zone:
            return offsets_at_utc(seconds, self.zone)
        return np.zeros(len(seconds)) if self.offsets is None else self.offsets

    def place(self, moment: Stamps, label: str, days: Any = 0) -> np.ndarray:
        """A moment in each realization. A time of day falls `days` after the origin's date."""
        whole, rest = int(moment.whole[0]), float(moment.rest[0])
        origin = self.origin.astype(np.int64)
        if (self.kind, moment.clock) == (TIME_OF_DAY, NUMBER):
            return np.full(len(origin), whole + rest)  # in the model's unit, since midnight
        if self.kind != moment.clock and (self.kind, moment.clock) != (DATETIME, TIME_OF_DAY):
            kind = {NUMBER: "number", DATETIME: "date-time"}.get(moment.clock, moment.clock)
            raise InputError(
                f"{label} is a {kind}, but the log's times are {_EXAMPLES[self.kind]}."
            )
        seconds = np.full(len(origin), whole)
        if moment.clock == TIME_OF_DAY:
            dates = (origin + self.offset_at(origin).astype(np.int64)) // DAY
            seconds += (dates + days) * DAY
        if self.kind == DATETIME and (moment.offset is None or np.isnan(moment.offset[0])):
            local = offsets_at_local(seconds, self.zone) if self.zone else self.offset_at(seconds)
            seconds -= local.astype(np.int64)
        elif self.kind == DATETIME and self.offsets is None and moment.offset is not None:
            seconds += int(moment.offset[0])  # The log is on a wall clock, and so is the moment.
        return ((seconds - origin) + rest) / self.unit

    def show(self, times: np.ndarray) -> np.ndarray:
        """One time for each realization, as the user would write it."""
        if self.kind == NUMBER:
            return np.asarray(self.origin + times)
        known = np.isfinite(times)
        whole, micro = np.divmod(np.rint(np.where(known, times, 0) * self.unit * 1e6), 1e6)
        seconds = (self.origin + whole).astype(np.int64)
        offset = self.offset_at(seconds).astype(np.int64)
        wall = (seconds + offset).astype("datetime64[s]")
        text = pd.Series(np.datetime_as_string(wall), dtype=str)
        if self.kind == TIME_OF_DAY:
            # Hours run on past 24, as in a timetable, so that no two times look alike.
            hours = np.where(seconds < 0, seconds % DAY, seconds) // 3600
            text = pd.Series(hours).astype(str).str.zfill(2) + text.str[-6:]
        fraction = pd.Series(micro.astype(np.int64)).astype(str).str.zfill(6)
        text += ("." + fraction).str.rstrip("0").str.rstrip(".")
        if self.offsets is not None:
            text += pd.Series(offset).map(_offset_text).astype(str)
        return np.where(known, text.to_numpy(str), "")


def _offset_text(seconds: int) -> str:
    hours, minutes = divmod(abs(seconds) // 60, 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}"


def to_log_time(log: Log, realization_index: int, text_or_number: Any) -> float:
    """A time as the user would write it, measured from the origin of one realization.

    A time of day is taken on the first day on which the realization holds it, or else nearest.
    """
    label = f"the time {quote(text_or_number)}"
    moment = read_moment(text_or_number, "the time", log.date_order, log.zone)
    clock = Clock.of(log, [realization_index])
    opening, closing = log.opening[realization_index], log.closing[realization_index]
    first = int(opening * clock.unit // DAY) if moment.clock == TIME_OF_DAY else 0
    if log.clock == TIME_OF_DAY and closing * clock.unit < DAY and opening >= 0:
        return float(clock.place(moment, label)[0])
    days = (0,) if moment.elapsed else (first - 1, first, first + 1)
    times = [float(clock.place(moment, label, day)[0]) for day in days]
    return min(times, key=lambda time: max(opening - time, time - closing, 0))


def to_user_time(log: Log, realization_indices: Any, times: Any) -> np.ndarray:
    """The inverse of `to_log_time`: numbers, or text if the log has clock times."""
    runs, times = np.broadcast_arrays(realization_indices, np.asarray(times, float))
    return Clock.of(log, runs.ravel()).show(times.ravel()).reshape(times.shape)[()]


def day_begins(day_start: str | None) -> int | None:
    """The seconds after midnight that `--day-start` states, if it does."""
    if day_start in (None, "auto"):
        return None
    moment = read_moment(day_start, "--day-start")
    if moment.clock != TIME_OF_DAY or moment.elapsed:
        raise InputError(f"--day-start must be HH:MM or `auto`, not {day_start!r}.")
    return int(moment.whole[0])
