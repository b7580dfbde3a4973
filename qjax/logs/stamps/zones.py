"""Time zones: which one a stamp or a column means, and how far it is from UTC."""

import datetime
import re
import zoneinfo
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from qjax.logs.findings import Findings
from qjax.logs.stamps.dates import DAY

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d{1,2}):?(\d\d)?(?: ?[\[(]?[A-Z][\w/ +-]*[\])]?)?")
# Abbreviations that come in pairs; only the hour between the two matters to a duration.
_ZONES = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **{"BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"NZST": 12, "NZDT": 13, "JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "MSK": 3, "IST": 5.5},
}
# Those with several meanings, and the zones that have them.
_SHARED = {
    "IST": "Europe/Dublin, Asia/Jerusalem or Asia/Kolkata",
    "CST": "America/Chicago, America/Havana or Asia/Shanghai",
}
_AMERICAN = {f"{zone}{season}T" for zone in "ECMP" for season in "SD"}


def zone_of(column: Any) -> str:
    """The named zone of a column of date-times, whether pandas or Arrow holds it; or nothing."""
    kind = column.dtype if isinstance(column, pd.Series) else column.type
    zone = getattr(getattr(kind, "pyarrow_dtype", kind), "tz", None)
    if isinstance(column, pd.Series) and str(kind) in ("object", "category"):
        zone = getattr(next(iter(column.dropna()), None), "tzinfo", None)
    name = str(getattr(zone, "_filename", zone)).rpartition("zoneinfo/")[2]  # as dateutil has it
    with suppress(ValueError, OSError, zoneinfo.ZoneInfoNotFoundError):
        return "" if zone is None or name == "UTC" else zoneinfo.ZoneInfo(name).key
    return ""


def zone_offsets(names: Sequence[str], local: str | None, findings: Findings) -> list[float]:
    """`zone_offset` of each, but for the abbreviations that the `local` zone uses itself."""
    own = {}
    for month in (1, 7) if local else ():
        moment = datetime.datetime(2024, month, 15, tzinfo=zoneinfo.ZoneInfo(local or ""))
        own[moment.tzname()] = (moment.utcoffset() or datetime.timedelta()).total_seconds()
    used = {name.upper() for name in names}
    # Alone, any meaning gives the same durations.
    for name in sorted(used & _SHARED.keys() - own.keys()) if len(used) > 1 else ():
        advice = f"Say which with --timezone, as one of {_SHARED[name]}."
        if name == "IST":
            raise findings.error(f"its times are in IST, which is ambiguous. {advice}")
        if not used <= _AMERICAN:
            findings.doubt(f"{name} is read as in the United States, but is ambiguous. {advice}")
    return [own.get(name.upper(), zone_offset(name)) for name in names]


def zone_offset(zone: str) -> float:
    """The seconds by which `+01:00` or `CET` is ahead of UTC, or NaN if it is neither."""
    if found := _OFFSET.fullmatch(zone):
        hours, minutes = int(found[2]), int(found[3] or 0)
        seconds = (hours * 3600 + minutes * 60) * (-1 if found[1] == "-" else 1)
        return seconds if hours <= 18 and minutes < 60 else np.nan
    return _ZONES.get(zone.upper(), np.nan) * 3600


def offsets_at_local(seconds: np.ndarray, zone: str, *, strict: bool = False) -> np.ndarray:
    """A zone's offsets at wall-clock times. An hour that is skipped or repeated gives NaN if
    `strict`, and otherwise the offset that held before it."""
    wall = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
    placed = wall.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
    offsets = np.array((wall - placed).total_seconds())
    if not strict and (unclear := np.isnan(offsets)).any():
        offsets[unclear] = offsets_at_local(seconds[unclear] - DAY, zone, strict=True)
    return offsets


def offsets_at_utc(seconds: np.ndarray, zone: str) -> np.ndarray:
    """A zone's offsets at instants."""
    utc = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
    wall = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return np.array((wall - utc).total_seconds())
