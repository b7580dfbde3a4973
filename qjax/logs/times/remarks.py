"""Times that can be read, but that may not mean what they say."""

import zoneinfo

import numpy as np

from qjax.logs.files.cells import matching
from qjax.logs.findings import Findings, counted, quote, rows_named
from qjax.logs.log import ARRIVAL, DEPARTURE
from qjax.logs.shapes.records import Records
from qjax.logs.stamps.dates import DAY, offsets_at_local
from qjax.logs.stamps.parse import Stamps
from qjax.logs.stamps.ticks import last_digit, neighbours
from qjax.logs.times.window import extreme

_SUMMER_TIME = ("Europe/Berlin", "Europe/London", "America/New_York", "Australia/Sydney")
_EPOCHS = {"s": 1e9, "ms": 1e12, "microsecond": 1e15, "nanosecond": 1e18}
_NIGHT = 6 * 3600
_FEWEST_ARRIVALS = 20  # to judge by, whether a pause is too long for chance


def on_numbers(stamps: Stamps, tick: float, unit: str, findings: Findings) -> None:
    """Plain numbers keep their own unit, which is worth saying where they look like a clock."""
    values = stamps.whole + stamps.rest
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    findings.note("Its times are plain numbers, and rates are per unit of them.")
    for name, size in _EPOCHS.items():
        if 0.9 * size < low <= high < 2.5 * size:
            say = findings.doubt if unit not in ("", name) else findings.note
            say(f"They look like epoch values: rates are per {name}, whatever time_unit says.")
    if 30_000 < low <= high < 60_000 and last_digit(values) < 1e-5:
        seconds = values * DAY
        if (np.abs(seconds - np.rint(seconds)) < 0.05).all():
            say = findings.note if unit == "d" else findings.doubt
            say(
                "They look like a spreadsheet's serial dates, so rates are per day. Label them "
                'with time_unit = "d", or save the cells as dates and times.'
            )
    if 19_700_101 <= low <= high <= 20_991_231 and _are_dates(values):
        findings.doubt(
            f"Its times look like dates, as if {low:.0f} were year, month and day. If so, write "
            "them as 2024-01-31; as numbers they give wrong durations."
        )
    scale = 100 if high <= 24 else 1
    digits = np.unique(np.rint(values[:10_000] * scale))
    sexagesimal = len(digits) >= 30 and (digits % 100 < 60).all() and np.ptp(digits) > 200
    if sexagesimal and abs(tick * scale - 1) < 1e-6 and 0 <= low <= high <= 240_000:
        findings.doubt(
            "None of its times ends in 60 to 99, as if 930 or 9.30 meant half past nine. If so, "
            "write them as 09:30; as numbers they give wrong durations."
        )


def _are_dates(values: np.ndarray) -> bool:
    month, day = np.divmod(values % 10_000, 100)
    return bool((np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))).all())


def on_wall_clock(records: Records, stamps: Stamps, findings: Findings) -> None:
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


def on_twelve_hours(records: Records, findings: Findings) -> None:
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


def on_long_stays(records: Records, seconds: np.ndarray, findings: Findings) -> None:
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


def on_closed_hours(records: Records, seconds: np.ndarray, findings: Findings) -> None:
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
        first = int(closed.argmax())
        findings.doubt(
            f"Arrivals stop for hours {counted(int(closed.sum()), 'time')} within a realization, "
            f"first from {records.when(earlier[first])} to {records.when(later[first])}. If the "
            "doors were shut, the arrival rates come out low: give each day its own realization, "
            "with --column realization=NAME."
        )
