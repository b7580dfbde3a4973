"""From stamps to times: zones, midnight, origins and the tick."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qjax.logs.findings import Findings, counted, quote
from qjax.logs.log import ARRIVAL, DEPARTURE, EVENT_NAMES, SERVICE
from qjax.logs.options import Options
from qjax.logs.shapes.records import Records
from qjax.logs.stamps.clock import Clock
from qjax.logs.stamps.dates import DAY
from qjax.logs.stamps.numerals import LARGE
from qjax.logs.stamps.parse import DATETIME, NUMBER, TIME_OF_DAY, Stamps, in_zone
from qjax.logs.stamps.ticks import infer_tick, last_digit, neighbours, without_rounding_noise
from qjax.logs.times import remarks
from qjax.logs.times.midnight import past_midnight
from qjax.logs.times.window import Window


class EventTimes(NamedTuple):
    """The times of the events, in the model's unit."""

    clock: Clock
    time: np.ndarray
    tick: float


def event_times(
    records: Records, time_unit: str | None, window: Window, options: Options, findings: Findings
) -> EventTimes:
    """Measure each event from the origin of its realization, and find the tick."""
    stamps, run, size = records.stamps, records.event_run, len(records.realizations)
    zone = ""
    if not len(run) and (edge := window.start or window.end):
        stamps = replace(stamps, clock=edge.clock, offset=np.zeros(0))
    if stamps.clock == TIME_OF_DAY or stamps.borrowed_dates:
        days = past_midnight(records, options.day_start, window.hours, findings)
        stamps = replace(stamps, whole=stamps.whole + days * DAY)
    if stamps.clock == DATETIME:
        zone = options.timezone or records.table.zone
        stamps = _zoned(records, stamps, zone, findings)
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
    tick = _tick(records, clock, since, options.tick, findings)
    if stamps.clock == NUMBER:
        remarks.on_numbers(stamps, tick, unit, findings)
    else:
        kind = "date-times" if stamps.clock == DATETIME else "times of day"
        findings.note(f"Its times are {kind}, and rates are per {unit} (the model's time_unit).")
    if stamps.clock == DATETIME:
        remarks.on_long_stays(records, since, findings)
        remarks.on_closed_hours(records, since, findings)
    if records.stamps.clock != NUMBER:
        remarks.on_twelve_hours(records, findings)
    return EventTimes(clock, since / clock.unit, tick)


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
        remarks.on_wall_clock(records, stamps, findings)
    return stamps


def _tick(
    records: Records, clock: Clock, since: np.ndarray, stated: float | None, findings: Findings
) -> float:
    earlier, later = neighbours(records.event_run, since)
    apart = since[later] > since[earlier]
    ties = int((~apart).sum())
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
    digit = last_digit(records.stamps.rest)
    tick = infer_tick(since[earlier], since[later], digit, origin, seconds=clock.kind != NUMBER)
    tick = min(tick / clock.unit, smallest)
    by_chance = len(gaps) * tick / np.median(gaps) if len(gaps) >= 20 else np.inf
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

        remedy = "Mend the times."
        if records.stamps.clock == TIME_OF_DAY:
            remedy += " If the task passed midnight, add --day-start HH:MM or give the dates."
            remedy += " A 12-hour clock needs AM and PM."
        findings.fault(faulty & (other >= 0), records.event_row, say, remedy)

    arrival, departure = (records.event_of(edge)[task] for edge in (ARRIVAL, DEPARTURE))
    check(ARRIVAL, time < time[arrival], arrival, "before")
    check(DEPARTURE, (time > time[departure]) & (kind == SERVICE), departure, "after")
