"""Lengths of time in a log: plain numbers, `1:02:03`, or numbers with a unit such as `20 s`."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qjax.logs.cells import filled, matching, normalized
from qjax.logs.findings import Findings, quote
from qjax.logs.options import DURATION_UNITS, Options
from qjax.logs.stamps.parse import (
    NUMBER,
    Stamps,
    are_serial_dates,
    epoch_unit,
    read_numbers,
    read_stamps,
)
from qjax.model.spec import SECONDS_IN

_SPELLINGS = {
    "ns": "ns",
    "us": "[u\u03bc]s",
    "ms": "ms",
    "s": "s|secs?|seconds?",
    "min": "m|mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
# Days come first as pandas and Python write them, or as Slurm does.
_CLOCKED = r"^(\d{1,5}(-| days?,? ))?\d+:\d\d:\d\d([.,]\d+)?$|^\d+:\d\d[.,]\d+$"
_DOTTED = r"^(\d+)\.(\d\d)\.(\d\d)$"
_COMPOUND = r"^(\d+ ?(d|h|m|min|s) ?){2,4}$|^PT?(\d+(\.\d+)?[DHMS]T?)+$"  # 1h 30m, or ISO 8601
_TWO_PARTS = r"^\d+:\d\d$"


class Durations(NamedTuple):
    """Each is the sum of two parts, which are NaN where it cannot be read."""

    seconds: np.ndarray  # of those that state a unit
    plain: np.ndarray  # in the unit that `in_unit_of` settles


def read_durations(
    cells: pa.Array, header: str, options: Options, separator: str, findings: Findings
) -> Durations:
    """Read a column. An empty cell is 0."""
    cells = pc.replace_substring_regex(normalized(cells, "NFKC"), _DOTTED, r"\1:\2:\3")
    seconds, plain = np.zeros((2, len(cells)))
    scale, numerals = np.zeros(len(cells)), cells
    if matching(cells, r"\d ?[^\d., ]+$").any():
        for unit, spelling in _SPELLINGS.items():
            scale[matching(cells, rf"\d ?({spelling})$")] = DURATION_UNITS[unit]
        bare = pc.replace_substring_regex(cells, r" ?[^\d., ]+$", "")
        numerals = pc.if_else(pa.array(scale > 0), bare, cells)
    clocked, short = matching(cells, _CLOCKED), matching(cells, _TWO_PARTS)
    # In ISO 8601, an M before the T counts months.
    if (compound := matching(cells, _COMPOUND) & ~matching(cells, "^P[^T]*M")).any():
        spans = pd.to_timedelta(cells.filter(compound).to_pylist(), errors="coerce")
        seconds[compound] = spans.total_seconds()
    if (counted := filled(cells) & ~clocked & ~short & ~compound).any():
        whole, rest = read_numbers(numerals.filter(counted), options.decimal, separator, findings)
        seconds[counted] = (whole + rest) * scale[counted]
        plain[counted] = (whole + rest) * (scale[counted] == 0)
    if clocked.any():
        spelled = pc.replace_substring_regex(cells.filter(clocked), r"^(\d+)-", r"\1 days ")
        stamps = read_stamps(spelled, Options(), findings)
        seconds[clocked] = stamps.whole + stamps.rest
    if short.any():
        stamps = read_stamps(cells.filter(short), Options(), findings)
        first = _first_part(cells.filter(short)[0].as_py(), header, options, findings)
        seconds[short] = (stamps.whole + stamps.rest) / 3600 * first
    if unit_in_header(header) and plain.any() and not options.duration_unit:
        findings.doubt(
            f"The unit in the header {quote(header)} is not used. State it with --duration-unit."
        )
    return Durations(seconds, plain)


def unit_in_header(header: str) -> str:
    """The unit in which a header ends, if any."""
    ends = (
        u for u, word in _SPELLINGS.items() if re.search(rf"(?i)[ _(\[]({word})[)\]]?$", header)
    )
    return next(ends, "")


def _first_part(example: str, header: str, options: Options, findings: Findings) -> float:
    if options.duration_unit not in ("h", "min"):
        raise findings.error(
            f"{quote(example)} in column {quote(header)} may be hours and minutes (add "
            "--duration-unit h) or minutes and seconds (add --duration-unit min)."
        )
    return DURATION_UNITS[options.duration_unit]


def in_unit_of(
    stamps: Stamps, lags: Durations, unit: str | None, time_unit: str | None, findings: Findings
) -> np.ndarray:
    """Durations in the unit of some stamps. The plain ones are in `unit`, if that is stated."""
    own: str | None = "s"
    if stamps.clock == NUMBER:
        own = epoch_unit(stamps) or "d" * are_serial_dates(stamps) or time_unit
        if own != time_unit and own in SECONDS_IN and (unit or lags.seconds.any()):
            findings.doubt(
                f"Its durations are converted to {own}, which its times look to be in. If that is "
                f'right, state time_unit = "{own}". If not, write both in one unit.'
            )
    elif not unit and lags.plain.any():
        if not time_unit:
            raise findings.error(
                "its durations are plain numbers, and its times are from a clock. Give their "
                f"unit with --duration-unit, as one of {', '.join(DURATION_UNITS)}."
            )
        unit = time_unit
        findings.doubt(
            f"Its durations are read in {unit}, the model's time_unit. State their unit with "
            "--duration-unit."
        )
    seconds = lags.seconds + lags.plain * DURATION_UNITS.get(unit or "", 0.0)
    if seconds.any() and not own:
        raise findings.error(
            "its durations have a unit, but its times are plain numbers. If both are in one unit, "
            'state none. If not, the model must give that of the times, as in time_unit = "s"; '
            "for `qjax init`, add that and duration_unit to the starter afterwards."
        )
    return seconds / DURATION_UNITS[own or "s"] + lags.plain * (not unit)
