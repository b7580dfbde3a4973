"""A rota: a station's number of servers from each of some times on."""

import csv
import datetime
import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qjax.errors import InputError
from qjax.files import PathLike, decoded
from qjax.model import fields as check
from qjax.model.durations import DAY, WEEK, seconds_in
from qjax.model.intervals import MONDAY, WEEKDAYS

MAX_SERVERS, _MOST_BYTES = 1_000_000, 16 << 20
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_CLOCK = re.compile(
    r"(?:(?P<day>[a-z]{3,9})\.?,? +|(?P<date>\d{4}-\d\d-\d\d)[t ])?"
    r"(?P<h>\d\d?):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
)
_NUMBER, _DAILY, _WEEKLY, _DATED = "a number", "a time of day", "a weekday and time", "a date"
_PERIODS = {_DAILY: DAY, _WEEKLY: WEEK}


class Rota(NamedTuple):
    """Times are on the calendar of `intervals`. Before the first of all, nobody serves."""

    times: np.ndarray
    counts: np.ndarray
    period: float  # after which it repeats, or 0
    dated: bool = False  # whether one that does not repeat ignores its realization's base

    def changes(self, start: float, end: float, base: float) -> tuple[np.ndarray, np.ndarray]:
        """The count at `start`, and each change from then until `end`, with their times."""
        times, counts = self.times + base * (not self.dated and not self.period), self.counts
        if self.period:
            rounds = np.arange(start // self.period - 1, end // self.period + 1)
            times = (rounds[:, None] * self.period + times).ravel()
            counts = np.tile(counts, len(rounds))
        first, last = np.searchsorted(times, [start, end], "right")
        counts = np.append(0, counts)[first : last + 1]
        fresh = np.diff(counts, prepend=-1) != 0
        return np.append(start, times[first:last])[fresh], counts[fresh]


def constant_rota(count: int) -> Rota:
    """One count at all times."""
    return Rota(np.array([-np.inf]), np.array([count]), 0.0)


def rota_of(table: Mapping[str, int], time_unit: str | None, cycle: float) -> Rota:
    """A checked table in the model's unit. Plain numbers repeat with a `cycle` that holds them."""
    if "" in table:
        return constant_rota(table[""])
    kinds, values = zip(*(_moment(text, "the rota") for text in table), strict=True)
    times, period = np.array(values), cycle * (0 <= min(values) <= max(values) < cycle)
    if kinds[0] != _NUMBER:
        unit = seconds_in(time_unit, f"a rota has the time {next(iter(table))!r}")
        times, period = times / unit, _PERIODS.get(kinds[0], 0) / unit
    order = np.argsort(times)
    return Rota(times[order], np.array(list(table.values()))[order], period, kinds[0] == _DATED)


def in_order(table: Mapping[str, int]) -> list[str]:
    """The times of a checked table, earliest first."""
    return sorted(table, key=lambda text: _moment(text, "the rota"))


def checked_rota(entries: Iterable[tuple[Any, Any]], key: str) -> dict[str, int]:
    """Times and counts as a table, unless they overlap or leave the station never staffed."""
    table: dict[str, int] = {}
    seen: dict[float, str] = {}
    for given, count in entries:
        text = str(given).strip()
        if isinstance(count, Mapping):
            raise InputError(f'{key} has a table under {text!r}. Put a time in quotes: "1.5" = 2.')
        kind, value = _moment(text, key)
        first = next(iter(table), text)
        if kind != (other := _moment(first, key)[0]):
            raise InputError(
                f"{key} would overlap itself: {first!r} is {other}, but {text!r} is {kind}. Write "
                "all of its times in one way."
            )
        if value in seen:
            raise InputError(
                f"{key} overlaps itself: {seen[value]!r} and {text!r} are the same time. Give each "
                "time once, with the whole number of servers from then on."
            )
        seen[value], table[text] = text, check.count(count, f"{key} at {text!r}", MAX_SERVERS, 0)
    if not any(table.values()):
        raise InputError(
            f"{key} never has a server, so the station is never staffed. Give it at least one for "
            'some time, as in { "09:00" = 1, "17:00" = 0 }.'
        )
    return table


def _moment(text: str, key: str) -> tuple[str, float]:
    """Its kind, and its number or its seconds on the calendar."""
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d\d?)?", text.lower()):
        return _NUMBER, float(text)
    found = _CLOCK.fullmatch(" ".join(text.lower().split()))
    days = [at for at, day in enumerate(_DAYS) if found and day.startswith(found["day"] or "?")]
    if found and (days or not found["day"]):
        hours = int(found["h"])
        sound = 1 <= hours <= 12 if found["half"] else hours <= 24
        hours = hours % 12 + 12 * (found["half"] == "pm") if found["half"] else hours
        seconds = 3600 * hours + 60 * int(found["m"]) + float(found["s"] or 0)
        if sound and seconds <= DAY:
            if not found["date"]:
                return (
                    (_WEEKLY, (days[0] * DAY + seconds) % WEEK) if days else (_DAILY, seconds % DAY)
                )
            try:
                return _DATED, (
                    datetime.date.fromisoformat(found["date"]) - MONDAY
                ).days * DAY + seconds
            except ValueError:
                pass
    span = " Give only when each count begins, and a 0 where it ends." * bool(
        re.search(r"\d ?(-|–|to) ?\d+:", text)  # noqa: RUF001
    )
    raise InputError(
        f'{key} has the time {text!r}. Write a number, "08:00", "{WEEKDAYS[0]} 08:00" or '
        f'"2024-01-31 08:00", or else {{ column = "NAME" }} or {{ file = "rota.csv" }}.{span}'
    )


def read_rota(path: PathLike, station: str) -> dict[str, int]:
    """A CSV file with the columns `time, servers`, or a plan that `staff` wrote."""
    rows = _rows(path)
    names = [cell.casefold() for cell in rows[0][1]] if rows else []
    when = next((name for name in ("time", "period") if name in names), "time")
    if names.count(when) != 1 or names.count("servers") != 1:
        raise InputError(
            f"{path}: a rota needs one column called time and one called servers, but its first "
            f"row is {', '.join(names)[:100]!r}. Add that header, and save it as CSV."
        )
    entries, others = [], set()
    for number, cells in rows[1:]:
        own = dict(zip(names, cells + [""] * len(names), strict=False))
        if any(cells[len(names) :]):
            raise InputError(f"{path}: row {number} has more cells than the header. Remove some.")
        if own.get("station", station) not in (station, f"'{station}"):
            others.add(own["station"])
        elif not (count := re.fullmatch(r"(\d{1,9})([.,]0*)?", own["servers"])):
            raise InputError(
                f"{path}: row {number} gives {own['servers']!r} servers. Give a whole number."
            )
        else:
            entries.append((re.sub(r"^(\d+),(\d+)$", r"\1.\2", own[when]), int(count[1])))
    if not entries:
        which = f", only for {', '.join(map(repr, sorted(others)[:5]))}" * bool(others)
        raise InputError(f"{path}: it has no row for {station!r}{which}. Add its times and counts.")
    if len(entries) == 1 and not entries[0][0]:  # A plan for no interval in particular
        return {"": check.count(entries[0][1], f"{path}: the number of servers", MAX_SERVERS)}
    return checked_rota(entries, f"{path}: the rota")


def _rows(path: PathLike) -> list[tuple[int, list[str]]]:
    """Those that hold anything, with their numbers."""
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: the rota cannot be read ({cause}). Check the path.") from None
    if len(raw) > _MOST_BYTES:
        raise InputError(
            f"{path}: over {_MOST_BYTES >> 20} MiB, too large for a rota. Is it a log?"
        )
    text = re.sub(r"\r\n?", "\n", decoded(raw)).rstrip("\x1a")
    text = re.sub(r"(?m)^(#|sep=).*$", "", text)
    separator = max(",;\t|", key=text.lstrip().partition("\n")[0].count)
    try:
        table = list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}: not a CSV file ({error}). Save the rota as CSV.") from None
    rows = ((number, [cell.strip() for cell in row]) for number, row in enumerate(table, 1))
    return [row for row in rows if any(row[1])]
