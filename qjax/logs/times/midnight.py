"""Times of day that pass midnight: noticing them, and putting them on the right day."""

import numpy as np

from qjax.errors import InputError
from qjax.logs.findings import Findings, counted, quote
from qjax.logs.log import ARRIVAL
from qjax.logs.shapes.records import Records
from qjax.logs.stamps.clock import read_moment
from qjax.logs.stamps.dates import DAY
from qjax.logs.stamps.parse import TIME_OF_DAY
from qjax.logs.stamps.ticks import neighbours

_LONG_PAUSE = 6 * 3600
_REMEDY = (
    "Say when the log's day begins with --day-start HH:MM: earlier times are after midnight "
    "(00:00 moves only the tasks that stay past it; `auto` begins each realization after its "
    "longest pause). Or name a column of dates with --column date=NAME."
)


def past_midnight(
    records: Records, day_start: str | None, hours: tuple[int, int] | None, findings: Findings
) -> np.ndarray:
    """[event] 1 if it falls on the day after its realization began. `hours` is the window."""
    stamps, run = records.stamps, records.event_run
    if stamps.elapsed:
        return np.zeros(len(run), np.int64)
    time = stamps.whole + stamps.rest
    arrival = records.event_of(ARRIVAL)[records.event_task]
    overnight = (arrival >= 0) & (time[arrival] - time > DAY / 2)
    if stamps.borrowed_dates:
        # The one date of a task's row is that of its arrival.
        days = overnight & (records.event_line == records.event_line[arrival])
    else:
        begins = _day_starts(records, time, overnight, day_start, hours, findings)[run]
        early = time < begins
        days = np.where(
            arrival >= 0, early[arrival] + (overnight | (early > early[arrival])) * 1, early
        )
    if days.any():
        findings.note(f"After midnight, on the next day: {counted(int((days > 0).sum()), 'time')}.")
    return days.astype(np.int64)


def _day_starts(
    records: Records,
    time: np.ndarray,
    overnight: np.ndarray,
    day_start: str | None,
    hours: tuple[int, int] | None,
    findings: Findings,
) -> np.ndarray:
    """[realization] the time of day before which a time belongs to the next day."""
    run, size = records.event_run, len(records.realizations)
    if day_start not in (None, "auto"):
        moment = read_moment(day_start, "--day-start")
        if moment.clock != TIME_OF_DAY or moment.elapsed:
            raise InputError(f"--day-start must be HH:MM or `auto`, not {day_start!r}.")
        return np.full(size, moment.whole[0])
    if hours and day_start is None:
        opens, closes = hours
        return np.full(size, (opens + closes) / 2 if closes <= opens else 0)
    earlier, later = neighbours(run, time)
    pause = time[later] - time[earlier]
    over_midnight = DAY - np.bincount(run[later], pause, size)
    order = np.lexsort((time[later], pause))
    longest = np.full(size, -1)
    longest[run[later[order]]] = order
    turning = np.zeros(len(pause), bool)
    turning[longest[longest >= 0]] = True
    turning &= (pause > over_midnight[run[later]]) & (pause >= _LONG_PAUSE)
    if day_start is None:
        findings.fault(
            overnight,
            records.event_row,
            lambda event: (
                f"{records.who(records.event_line[event])} seems to pass midnight: "
                f"{records.when(event)} is earlier in the day than its arrival."
            ),
            _REMEDY,
        )
        findings.settle()
        findings.fault(
            turning,
            records.event_row[earlier],
            lambda pair: (
                f"realization {quote(records.realizations[run[later[pair]]])} may pass midnight: "
                f"{records.when(earlier[pair])} could come before {records.when(later[pair])} "
                f"(row {records.event_row[later[pair]]}) or on the day after it."
            ),
            _REMEDY,
        )
        findings.settle()
    begins = np.zeros(size)
    begins[run[later[turning]]] = time[later[turning]]
    return begins
