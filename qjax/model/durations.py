"""A length of time in an option: a number in the model's unit, or text such as `20s` or `day`."""

import re
from typing import Any

from qjax.errors import InputError
from qjax.model import fields as check
from qjax.tables import SECONDS_IN as SECONDS_IN

DAY, WEEK = 86_400, 604_800
_UNITS = {
    "ms|milliseconds?": 0.001,
    "s|secs?|seconds?": 1,
    "min|mins|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": DAY,
    "weeks?": WEEK,
}
_TEXT = re.compile(r"(?P<count>(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)? ?(?P<unit>[a-z]*)")


def duration(value: Any, key: str, time_unit: str | None) -> float:
    """Its length in `time_unit`, which is 0 or more."""
    length = _read(value, key, time_unit) if isinstance(value, str) else check.number(value, key)
    if not 0 <= length < 1e100:
        raise InputError(f"{key} must be a finite length of time, from 0 up, not {value!r}.")
    return length


def _read(text: str, key: str, time_unit: str | None) -> float:
    found = _TEXT.fullmatch(text.strip().lower())
    if found and found["count"] and not found["unit"]:
        return float(found["count"])
    sizes = [size for words, size in _UNITS.items() if found and re.fullmatch(words, found["unit"])]
    if not found or not sizes:
        raise InputError(
            f"{key} must be a number in the model's unit, or a length of time such as 20s, 30min, "
            f"1.5h or day, not {text!r}."
        )
    return float(found["count"] or 1) * sizes[0] / seconds_in(time_unit, f"{key} is {text!r}")


def seconds_in(time_unit: str | None, needing: str) -> float:
    """The length of the model's unit. `needing` says what has to be converted to it."""
    if time_unit not in SECONDS_IN:
        raise InputError(
            f"{needing}, but the model has no time_unit to convert that to. State one, or give a "
            "plain number, in the unit of the rates."
        )
    return SECONDS_IN[time_unit]
