"""From stamps to times: zones, midnight, origins and the tick.

Times that can be read, but that may not mean what they say, get a remark.
"""

import zoneinfo
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qjax.logs.cells import matching
from qjax.logs.findings import Findings, counted, quote, rows_named
from qjax.logs.log import ARRIVAL, DEPARTURE, EVENT_NAMES, SERVICE, START
from qjax.logs.options import Options
from qjax.logs.records import Records
from qjax.logs.seats import EARLY_STARTS, are_rare
from qjax.logs.stamps.clock import Clock, day_begins
from qjax.logs.stamps.dates import DAY
from qjax.logs.stamps.durations import in_unit_of
from qjax.logs.stamps.parse import (
    DATETIME,
    LARGE,
    NUMBER,
    TIME_OF_DAY,
    Stamps,
    are_serial_dates,
    epoch_unit,
    in_zone,
)
from qjax.logs.stamps.ticks import infer_tick, last_digit, neighbours, without_rounding_noise
from qjax.logs.stamps.zones import offsets_at_local
from qjax.logs.window import Window, extreme
from qjax.model.spec import PROFILE

_LONG_PAUSE = 6 * 3600
_MIDNIGHT_REMEDY = (
    "Say when the log's day begins with --day-start HH:MM: earlier times are after midnight "
    "(00:00 moves only the tasks that stay past it; `auto` begins each realization after its "
    "longest pause). Or name a column of dates with --column date=NAME."
)
_SUMMER_TIME = ("Europe/Berlin", "Europe/London", "America/New_York", "Australia/Sydney")
_LONG_NAMES = {"us": "microsecond", "ns": "nanosecond"}
_NIGHT = 6 * 3600
_FEWEST_ARRIVALS = 20  # to judge by, whether a pause is too long for chance


class EventTimes(NamedTuple):
    """The times of the events, in the model's unit."""

    clock: Clock
    time: np.ndarray
    tick: float


def event_times(
    records: Records,
    time_unit: str | None,
    window: Window,
    options: Options,
    findings: Findings,
    *,
    profiled: bool = False,
) -> EventTimes:
    """Measure each event from the origin of its realization, and find the tick.

    A model that is `profiled` lets its arrivals stop for the night.
    """
    stamps, run, size = records.stamps, records.event_run, len(records.realizations)
    zone = ""
    if not len(run) and (edge := window.start or window.end):
        stamps = replace(stamps, clock=edge.clock, offset=np.zeros(0))
    if stamps.clock == TIME_OF_DAY or stamps.borrowed_dates:
        days = _past_midnight(records, options.day_start, window.hours, findings)
        stamps = replace(stamps, whole=stamps.whole + days * DAY)
    if stamps.clock == DATETIME:
        zone = options.timezone or records.table.zone
        stamps = _zoned(records, stamps, zone, findings)
    written = stamps.rest
    if records.lags:
        lags = in_unit_of(stamps, records.lags, options.duration_unit, time_unit, findings)
        stamps, written = _later_by(stamps, lags), np.concatenate([written, lags])
    first = _first_events(stamps, run, size)
    origin = np.append(stamps.whole, 0)[first].astype(float)
    offsets = None
    if stamps.clock == TIME_OF_DAY:
        origin[:] = 0
    elif stamps.clock == NUMBER:
        origin[np.abs(origin) < LARGE] = 0
    elif stamps.offset is not None and not np.isnan(stamps.offset).any():
        offsets = np.append(stamps.offset, 0)[first]
    unit = time_unit or ("" if stamps.clock == NUMBER else "s")
    clock = Clock(stamps.clock, unit, origin, zone, offsets)
    since = (stamps.whole - origin.astype(np.int64)[run]) + stamps.rest
    since = without_rounding_noise(run, since)
    tick = _tick(records, clock, since, last_digit(written), options.tick, findings)
    if stamps.clock == NUMBER:
        _remark_on_numbers(records.stamps, tick, unit, findings)
    else:
        kind = "date-times" if stamps.clock == DATETIME else "times of day"
        findings.note(f"Its times are {kind}, and rates are per {unit} (the model's time_unit).")
    if stamps.clock == DATETIME:
        _remark_on_long_stays(records, since, findings)
    if stamps.clock == DATETIME and not profiled:
        _remark_on_closed_hours(records, since, findings)
    if records.stamps.clock != NUMBER:
        _remark_on_twelve_hours(records, findings)
    return EventTimes(clock, since / clock.unit, tick)


def _later_by(stamps: Stamps, lags: np.ndarray) -> Stamps:
    whole = np.trunc(lags).astype(np.int64) * (stamps.clock != NUMBER)
    return replace(stamps, whole=stamps.whole + whole, rest=stamps.rest + (lags - whole))


def _first_events(stamps: Stamps, run: np.ndarray, size: int) -> np.ndarray:
    """[realization] its earliest event; for one with none, the log's."""
    first = np.full(size, stamps.whole.argmin() if len(run) else -1)
    order = np.argsort(stamps.whole, kind="stable")[::-1]
    first[run[order]] = order
    return first


def _zoned(records: Records, stamps: Stamps, zone: str, findings: Findings) -> Stamps:
    if zone:
        stamps = in_zone(stamps, zone)
    assert stamps.offset is not None
    local = np.isnan(stamps.offset)
    if zone or not local.all():
        cause = f"is skipped or repeated by the clocks of {zone}" if zone else "has no UTC offset"
        findings.fault(
            local,
            records.event_row,
            lambda event: f"{quote(records.when(event))} {cause}.",
            "Add its offset, such as +01:00."
            if zone
            else "Other times have one. Add it, or name the local zone with --timezone.",
        )
        findings.settle()
        findings.note("Its date-times have zones, so a change of the clocks is allowed for.")
    else:
        _remark_on_wall_clock(records, stamps, findings)
    return stamps


def _tick(
    records: Records,
    clock: Clock,
    since: np.ndarray,
    digit: float,
    stated: float | None,
    findings: Findings,
) -> float:
    earlier, later = neighbours(records.event_run, since)
    apart = since[later] > since[earlier]
    # On any clock, a start shares the stamp of what freed its server, and a visit may be instant.
    moves, by_task = records.event_kind != START, records.event_task + 1j * since
    ties = len(np.unique(by_task[moves])) if records.listed else int(moves.sum())
    ties -= len(np.unique((records.event_run + 1j * since)[moves]))
    earlier, later = earlier[apart], later[apart]
    gaps = since[later] / clock.unit - since[earlier] / clock.unit
    smallest = float(gaps.min(initial=np.inf))
    if stated is not None:
        findings.fault(
            gaps < 0.95 * stated,
            records.event_row[later],
            lambda pair: (
                f"{records.when(later[pair])} is only {gaps[pair]:.6g} after "
                f"{records.when(earlier[pair])} (row {records.event_row[earlier[pair]]})."
            ),
            f"That is less than --tick {stated:g}. Round the times, or state a smaller tick.",
        )
        return min(stated, smallest)
    origin = float(np.abs(clock.origin).max()) if clock.kind == NUMBER else 0.0
    tick = infer_tick(since[earlier], since[later], digit, origin, seconds=clock.kind != NUMBER)
    tick = min(tick / clock.unit, smallest)
    # Where most ticks hold an event, any number of ties may be chance.
    sparse = len(gaps) >= 20 and np.median(gaps) > 1.5 * tick
    by_chance = len(gaps) * tick / np.median(gaps) if sparse else np.inf
    if ties > min(200 * by_chance, 20 * by_chance + 10):
        findings.doubt(
            f"It has {counted(ties, 'tie')}, too many for a clock that ticks every {tick:.3g}. A "
            "tie is taken to last one tick, which can make service look fast. Look for repeated "
            "rows, or round all times to the coarsest clock that wrote them."
        )
    return tick


def check_order(records: Records, time: np.ndarray, findings: Findings) -> None:
    """Each task must arrive before all else and leave after."""
    task, kind, lines = records.event_task, records.event_kind, records.event_line

    def check(edge: int, faulty: np.ndarray, other: np.ndarray, side: str) -> None:
        def say(event: int) -> str:
            row = records.event_row[other[event]]
            where = "" if lines[event] == lines[other[event]] else f" (row {row})"
            return (
                f"the {EVENT_NAMES[kind[event]]} of {records.who(lines[event])}, at "
                f"{records.when(event)}, is {side} its {EVENT_NAMES[edge]} at "
                f"{records.when(other[event])}{where}."
            )

        early = faulty & (other >= 0) & (kind == START) & (edge == ARRIVAL)
        if are_rare(early.sum(), np.sum(kind == START)):
            findings.doubt(EARLY_STARTS.format(rows=rows_named(np.sort(records.event_row[early]))))
            faulty = faulty & ~early
        remedy = "Mend the times."
        if records.stamps.clock == TIME_OF_DAY:
            remedy += " If the task passed midnight, add --day-start HH:MM or give the dates."
            remedy += " A 12-hour clock needs AM and PM."
        if "departure" in records.table.cells and np.sum(faulty & (other >= 0)) > len(task) / 4:
            remedy += " If the departures are lengths of stay, name them with --column stay=NAME."
        findings.fault(faulty & (other >= 0), records.event_row, say, remedy)

    arrival, departure = (records.event_of(edge)[task] for edge in (ARRIVAL, DEPARTURE))
    check(ARRIVAL, time < time[arrival], arrival, "before")
    check(DEPARTURE, (time > time[departure]) & np.isin(kind, (SERVICE, START)), departure, "after")


def _past_midnight(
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
        after_arrival = overnight | (early > early[arrival])
        days = np.where(arrival >= 0, early[arrival] + after_arrival * 1, early)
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
    if (stated := day_begins(day_start)) is not None:
        return np.full(size, stated)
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
            _MIDNIGHT_REMEDY,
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
            _MIDNIGHT_REMEDY,
        )
        findings.settle()
    begins = np.zeros(size)
    begins[run[later[turning]]] = time[later[turning]]
    return begins


def _remark_on_numbers(stamps: Stamps, tick: float, unit: str, findings: Findings) -> None:
    """Plain numbers keep their own unit, which is worth saying where they look like a clock."""
    values = stamps.whole + stamps.rest
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    findings.note("Its times are plain numbers, and rates are per unit of them.")
    if name := epoch_unit(stamps):
        say = findings.doubt if unit not in ("", name) else findings.note
        name = _LONG_NAMES.get(name, name)
        say(f"They look like epoch values: rates are per {name}, whatever time_unit says.")
    if are_serial_dates(stamps):
        say = findings.note if unit == "d" else findings.doubt
        say(
            "They look like a spreadsheet's serial dates, so rates are per day. Label them "
            'with time_unit = "d", or save the cells as dates and times.'
        )
    if 19_700_101 <= low <= high <= 20_991_231 and _are_dates(values):
        findings.doubt(
            f"Its times look like dates, as if {low:.0f} were year, month and day. If so, add "
            "--time-format %Y%m%d, or write them as 2024-01-31. As numbers they give wrong "
            "durations."
        )
    scale = 100 if high <= 24 else 1
    digits = np.unique(np.rint(values[:10_000] * scale))
    sexagesimal = len(digits) >= 30 and (digits % 100 < 60).all() and np.ptp(digits) > 200
    pattern = "%H.%M" if scale == 100 else "%H%M" if high <= 2400 else "%H%M%S"
    if sexagesimal and abs(tick * scale - 1) < 1e-6 and 0 <= low <= high <= 240_000:
        findings.offers["time_format"] = pattern
        findings.doubt(
            "None of its times ends in 60 to 99, as if 930 or 9.30 meant 09:30. If so, add "
            f"--time-format {pattern}; as numbers they give wrong durations."
        )


def _are_dates(values: np.ndarray) -> bool:
    month, day = np.divmod(values % 10_000, 100)
    return bool((np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))).all())


def _remark_on_wall_clock(records: Records, stamps: Stamps, findings: Findings) -> None:
    """Date-times with no zone may hide a change of the clocks."""
    run, size = records.event_run, len(records.realizations)
    first = extreme(np.minimum, stamps.whole.astype(float), run, size)
    last = extreme(np.maximum, stamps.whole.astype(float), run, size)
    runs = np.flatnonzero(np.isfinite(first))
    runs = runs[(first[runs] - 4 * 3600) // DAY != last[runs] // DAY]
    # A step of a month cannot hide two changes that cancel.
    steps = np.minimum(first[runs, None] + np.arange(13) * 30 * DAY, last[runs, None])
    for zone in _SUMMER_TIME if len(runs) else ():
        try:
            offsets = offsets_at_local(steps.ravel().astype(np.int64), zone).reshape(steps.shape)
        except zoneinfo.ZoneInfoNotFoundError:
            break
        if (changing := np.ptp(offsets, axis=1) > 0).any():
            findings.doubt(
                f"Its date-times name no zone, and realization "
                f"{quote(records.realizations[runs[changing][0]])} spans a night on which some "
                f"clocks change. If yours did, name their zone, as in --timezone {zone}; if not, "
                "add --timezone UTC."
            )
            return
    findings.note("Its date-times name no zone; --timezone allows for a change of the clocks.")


def _remark_on_twelve_hours(records: Records, findings: Findings) -> None:
    """Hours that run from 1 to 12 and no further may come from a clock with no AM or PM."""
    stamps = records.stamps
    hour = stamps.whole % DAY // 3600
    zoned = stamps.offset is not None and np.isfinite(stamps.offset).any()
    if zoned or stamps.elapsed or not len(hour) or (hour.min(), hour.max()) != (1, 12):
        return
    if not matching(records.event_text, r"\d ?[ap]\.? ?m|\dT\d|[^ -~]").any():
        findings.doubt(
            f"Its hours run from 1 to 12, and {quote(records.when(int(hour.argmin())))} is read as "
            "just after midnight. If it is in the afternoon, add AM and PM or use a 24-hour clock."
        )


def _remark_on_long_stays(records: Records, seconds: np.ndarray, findings: Findings) -> None:
    """Databases write dates such as 9999-12-31 or 1900-01-01 for a time that they lack."""
    came, went = records.event_of(ARRIVAL), records.event_of(DEPARTURE)
    whole = (came >= 0) & (went >= 0)
    came, went = came[whole], went[whole]
    stay = seconds[went] - seconds[came]
    if len(stay) and (odd := stay > np.clip(100 * np.median(stay), 300 * DAY, 7000 * DAY)).any():
        first = int(odd.argmax())
        findings.doubt(
            f"A stay from {records.when(came[first])} to {records.when(went[first])} is "
            f"suspiciously long ({rows_named(np.sort(records.event_row[went[odd]]))}). Mend the "
            "year; if a date stands for no time, leave it out."
        )


def _remark_on_closed_hours(records: Records, seconds: np.ndarray, findings: Findings) -> None:
    """Days that are read as one realization count their nights as time without arrivals."""
    arrivals = np.flatnonzero(records.event_kind == ARRIVAL)
    earlier, later = (
        arrivals[i] for i in neighbours(records.event_run[arrivals], seconds[arrivals])
    )
    pause = seconds[later] - seconds[earlier]
    if (pause > 0).sum() < _FEWEST_ARRIVALS:
        return
    # A Poisson stream pauses for thirty medians once in a billion gaps.
    if (closed := pause > max(30 * np.median(pause[pause > 0]), _NIGHT)).any():
        first, left = int(closed.argmax()), records.event_of(DEPARTURE)[records.event_task[earlier]]
        stay = (seconds[left] - seconds[earlier])[left >= 0]
        advice = (
            "If the doors were shut, the arrival rates come out low: give each day its own "
            f"realization, with --column realization=NAME. Or give the model {PROFILE}."
        )
        if len(stay) and np.mean(stay > DAY / 2) > 0.2:  # Such tasks belong to no one day.
            advice = "The arrival rates are averages over those hours too."
        findings.doubt(
            f"Arrivals stop for hours {counted(int(closed.sum()), 'time')} within a realization, "
            f"first from {records.when(earlier[first])} to {records.when(later[first])}. {advice}"
        )
