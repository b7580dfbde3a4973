"""The calendar in a stamp: which day a date means."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dateutil import parser

from qjax.logs.findings import Findings, quote

DAY = 86_400
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_EPOCH = datetime.date(1970, 1, 1)
_NUMERIC = re.compile(r"(?:[^\W\d]+[.,]* )?(\d{1,4})([^\d]{1,2})(\d{1,2})[^\d]{1,2}(\d{1,4})\D?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ABBREVIATED = re.compile(
    rf"(?i)(?:[^\W\d]+[.,]* )?(\d\d?)[-/. ]*({'|'.join(_MONTHS)})[a-z]*[-/., ]*(\d\d)"
)
_MOST_FAULTY = 1000  # Past this many unreadable dates, the rest are not tried.


class Days(NamedTuple):
    """Dates as days since 1970, NaN where unreadable, and the order in which they were read."""

    days: np.ndarray
    order: str


def read_dates(dates: Sequence[str], order: str | None, matters: bool, findings: Findings) -> Days:
    """Read distinct dates. Unless their order `matters`, an open one is only a warning."""
    # 24-Mar-14 has its month in words, but may still have its year first.
    worded = [_ABBREVIATED.fullmatch(date) for date in dates]
    found = [
        _NUMERIC.fullmatch(f"{w[1]}-{_MONTHS.index(w[2].lower()) + 1}-{w[3]}" if w else date)
        for date, w in zip(dates, worded, strict=True)
    ]
    days, faulty = np.full(len(dates), np.nan), 0
    local = []
    for index, (date, parts) in enumerate(zip(dates, found, strict=True)):
        if parts and len(parts[1]) <= 2:
            local.append(index)
        elif faulty < _MOST_FAULTY:
            days[index] = _numeric(parts, "ymd") if parts else _spelled(date, order)
            faulty += bool(np.isnan(days[index]))
    if matters:
        _check_years(dates, days, findings)
    if not local:
        return Days(days, "")
    readings = {o: np.array([_numeric(found[i], o) for i in local]) for o in ORDERS}
    readings["mdy"] = np.where([bool(worded[i]) for i in local], readings["dmy"], readings["mdy"])
    dotted = all(parts[2][0] == "." for i in local if (parts := found[i]))
    stated, order = (
        order,
        order or _order(readings, dotted, [dates[i] for i in local], matters, findings),
    )
    findings.note(f"Its dates are read {ORDERS[order]}.")
    days[local] = readings[order]
    # A month in words says nothing of where the month stands in a date of figures.
    return Days(
        days, "" if not stated and order != "ymd" and all(worded[i] for i in local) else order
    )


def _check_years(dates: Sequence[str], days: np.ndarray, findings: Findings) -> None:
    """Dates such as `Mar 14` are put in a leap year, which must not decide any duration."""
    bare = {
        f"{_EPOCH + datetime.timedelta(day):%m-%d}": date
        for date, day in zip(dates, days.tolist(), strict=True)
        if np.isfinite(day) and re.fullmatch(r"\D*\d\d?\D*", date)
    }
    first, last = min(bare, default=""), max(bare, default="")
    if (first < "02-29" < last and "02-29" not in bare) or (first < "02" and last > "12"):
        raise findings.error(
            f"its dates give no year, so the time between {quote(bare[first])} and "
            f"{quote(bare[last])} is ambiguous. Add the year to each date."
        )


def _order(
    readings: dict[str, np.ndarray],
    dotted: bool,
    dates: Sequence[str],
    matters: bool,
    findings: Findings,
) -> str:
    read = {order: int(np.isfinite(days).sum()) for order, days in readings.items()}
    best = [order for order in ORDERS if read[order] == max(read.values())]
    if read[best[0]] < len(dates):
        return best[0]
    if dotted and "dmy" in best and "mdy" in best:
        best.remove("mdy")  # No country writes the month first with points.
    # Nearly any two-digit year could be a day; it is a rival only if it draws the dates together.
    if best[1:] and best[-1] == "ymd" and np.ptp(readings["ymd"]) >= np.ptp(readings[best[0]]):
        best.remove("ymd")
    rivals = [order for order in best if (readings[order] != readings[best[0]]).any()]
    if rivals:
        at = int((readings[rivals[0]] != readings[best[0]]).argmax())
        meanings = " or ".join(
            f"{_EPOCH + datetime.timedelta(int(readings[o][at])):%d %B %Y} (--date-order {o})"
            for o in (best[0], *rivals)
        )
        rival = "month" if "mdy" in rivals else "year"
        problem = f"dates are ambiguous, day or {rival} first: {quote(dates[at])}"
        problem += f" may be {meanings}."
        if matters:
            raise findings.error(f"its {problem} Add the option that is right.")
        findings.doubt(f"Its {problem} No duration depends on it.")
    return best[0]


def _numeric(parts: re.Match[str] | None, order: str) -> float:
    assert parts is not None
    text = dict(zip(order, parts.group(1, 3, 4), strict=True))
    year = int(text["y"])
    if len(text["y"]) == 2:
        year += 2000 if year < 69 else 1900
    try:
        date = datetime.date(year, int(text["m"]), int(text["d"]))
    except ValueError:
        return np.nan
    return (date - _EPOCH).days if year >= 1000 and len(text["d"]) <= 2 else np.nan


def _spelled(text: str, order: str | None) -> float:
    """A date with its month in words, or 20240131. It must give its day and its month."""
    if len(text) > 40 or not re.search(r"[a-zA-Z]{3}|^\d{8}$", text):
        return np.nan
    try:
        first, second = (
            parser.parse(text, default=default, yearfirst=order == "ymd", ignoretz=True).date()
            for default in (datetime.datetime(2000, 1, 1), datetime.datetime(2000, 3, 3))
        )
    except (ValueError, OverflowError):
        return np.nan
    return (first - _EPOCH).days if first == second else np.nan
