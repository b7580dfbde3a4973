"""What a user may state about a log file, where the file alone leaves it open."""

import codecs
import re
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from qjax.errors import InputError, suggest
from qjax.model import fields as check
from qjax.model.spec import SECONDS_IN, Model, blaming

STEP_ROLES, DURATION_ROLES = ("arrival", "start", "departure"), ("stay", "wait", "service_time")
TIME_ROLES = (*STEP_ROLES, "time")
ROLES = (
    *("realization", "task", "class", *TIME_ROLES, "event", "station", "date"),
    *(*DURATION_ROLES, "server", "departure_date", "outcome"),
)
DURATION_UNITS = {"ns": 1e-9, "us": 1e-6, **SECONDS_IN}
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DIRECTIVES = "YymbBdjaAHIpMSfz%"
_MARKS = {".": "point", ",": "comma"}


def is_timed(role: str) -> bool:
    """Whether a role's cells hold times or durations."""
    return role.partition("@")[0] in (*TIME_ROLES, *DURATION_ROLES)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `read_log`, checked and in one spelling."""

    columns: Mapping[str, str] | None = None
    sheet: str | None = None
    separator: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    day_start: str | None = None
    tick: float | None = None
    time_format: str | None = None
    duration_unit: str | None = None
    skip: Mapping[str, str | Sequence[str]] | None = None
    gave_up: str | Sequence[str] | None = None
    turned_away: str | Sequence[str] | None = None

    @classmethod
    def over(cls, model: Model, given: Mapping[str, Any]) -> "Options":
        """Those of a model's `[log]`, except where others are given."""
        with blaming(f"{model.source}, in [log]"):
            stored = cls(**check.table(model.log or {}, "the table", [f.name for f in fields(cls)]))
        return cls(**given).upon(stored)

    def upon(self, others: "Options") -> "Options":
        """These, with the others where these say nothing."""
        base, own = others.stated(), self.stated()
        for key in {"columns", "skip"} & base.keys() & own.keys():
            own[key] = base[key] | own[key]
        return Options(**base | own)

    def stated(self) -> dict[str, Any]:
        """The keywords that have a value."""
        return {key: value for key, value in vars(self).items() if value is not None}

    def __post_init__(self) -> None:
        checks = {
            "columns": _columns,
            "sheet": str,
            "separator": _separator,
            "encoding": _encoding,
            "decimal": lambda v: check.choice(_MARKS.get(str(v), v), "--decimal", _MARKS.values()),
            "date_order": lambda v: check.choice(v, "--date-order", ("dmy", "mdy", "ymd")),
            "timezone": _timezone,
            "day_start": lambda v: str(v).strip().lower(),
            "tick": lambda v: check.positive(v, "--tick"),
            "time_format": _time_format,
            "duration_unit": lambda v: check.choice(v, "--duration-unit", DURATION_UNITS),
            "skip": _skip,
            "gave_up": lambda v: _texts(v, "gave_up"),
            "turned_away": lambda v: _texts(v, "turned_away"),
        }
        for name, checked in checks.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checked(value))  # type: ignore[operator]


def _columns(value: Mapping[str, str]) -> dict[str, str]:
    columns = {}
    for given, name in check.table(value, "columns").items():
        role, at, station = (part.strip() for part in given.partition("@"))
        role = role.lower().replace("realisation", "realization")
        if at and (role not in STEP_ROLES or not re.fullmatch(r"[^@:]+", station)):
            raise InputError(
                f"--column {given!r} must be arrival@STATION, start@STATION or departure@STATION."
            )
        if role not in ROLES:
            order = " The role comes first: ROLE=NAME." if str(name).lower() in ROLES else ""
            raise InputError(f"--column has no role {given!r}. {suggest(given, ROLES)}{order}")
        columns[role + at + station] = "" if name is None else str(name).strip()
    return columns


def _skip(value: Mapping[str, Any]) -> dict[str, list[str]]:
    patterns = check.table(value, "skip")
    return {name.strip(): _texts(given, f"skip.{name}") for name, given in patterns.items()}


def _texts(given: Any, key: str) -> list[str]:
    texts = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(text, str | int) for text in texts):
        raise InputError(f'{key} must be text or a list, as in ["test*", "x"].')
    return [str(text).strip() for text in texts]


def _time_format(pattern: str) -> str:
    """A pattern that fixes a time. strptime would fill in what one leaves open, in silence."""
    pattern = str(pattern).strip().replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    parts = [part for part in re.findall(r"%(.?)", pattern) if part != "%"]
    has = set(parts)
    dated = "j" in has or ("d" in has and has & set("mbB"))
    faults = {
        "has no part of a time": not has & set("djHIMS"),
        f"may hold only {' '.join('%' + p for p in _DIRECTIVES)}": not has <= set(_DIRECTIVES),
        "has a part twice": len(has) < len(parts),
        "needs both the day and the month, or neither": has & set("YymbBdaA") and not dated,
        "needs %I and %p together, or else %H": ("I" in has) != ("p" in has),
    }
    for fault in (fault for fault, found in faults.items() if found):
        raise InputError(f"--time-format {pattern!r} {fault}. An example is '%d.%m.%Y %H%M'.")
    return pattern


def _separator(value: str) -> str:
    separator = _SEPARATORS.get(str(value).lower(), str(value))
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
        raise InputError(f"--separator cannot be {value!r}. Give one character, `tab` or `space`.")
    return separator


def _encoding(value: str) -> str:
    try:
        "a".encode(value)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"--encoding {value!r} is not known. Try utf-8, utf-16, cp1252 or cp1251."
        ) from None
    return codecs.lookup(value).name


def _timezone(value: str) -> str:
    try:
        return zoneinfo.ZoneInfo(str(value)).key
    except (KeyError, ValueError, OSError):
        known = sorted(zoneinfo.available_timezones())
        raise InputError(f"--timezone {value!r} is not known. {suggest(value, known)}") from None
