"""Tables for people: CSV files that are safe in a spreadsheet, and aligned plain text."""

import math
import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from qjax.files import PathLike, replacing

SIGNS = "=+\\-@\uff1d\uff0b\uff0d\uff20"  # with which a formula begins, and their wide forms
# Where semicolons or tabs separate the cells, a spreadsheet splits a text at these, quoted or not.
BREAKS = ";\t\r\n"
_FORMULA = re.compile(rf"\s*[{SIGNS}].", re.DOTALL)
_INNER_FORMULA = re.compile(rf"(?<=[{BREAKS}])(?='*[ \"]*[{SIGNS}])")
_SIGNED_NUMBER = re.compile(r"\s*[+-]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?\s*")
SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SAID_UP_TO = {"ms": 1, "s": 100, "min": 100 * 60, "h": 48 * 3600}  # seconds


def escape(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run, and before nothing else."""
    if not isinstance(value, str) or _SIGNED_NUMBER.fullmatch(value):
        return value
    text = value.lstrip()
    indent = value.removesuffix(text)
    safe = "'" * bool(_FORMULA.match(value)) + indent + _INNER_FORMULA.sub("'", text)
    return value if safe == value else safe


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table in UTF-8 and in full precision. The file appears whole or not at all."""
    safe = frame.copy(deep=False)
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "O":
            risky = {text: safer for text in column.unique() if (safer := escape(text)) is not text}
            if risky:
                safe.isetitem(position, [risky.get(text, text) for text in column])
    safe.columns = pd.Index([escape(name) for name in frame.columns])
    with replacing(path) as scratch:
        safe.to_csv(scratch, index=False, compression=None, errors="backslashreplace")


def number(value: float, digits: int = 3) -> str:
    """A number to `digits` significant digits, without an exponent where that reads well."""
    if math.isnan(value):
        return ""
    if value == 0 or not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    magnitude = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    return f"{value:,.{max(digits - 1 - magnitude, 0)}f}"


def spoken_unit(value: float, unit: str | None) -> tuple[str, float]:
    """The unit in which a person would say a time, and how many of it make one `unit`."""
    if unit not in SECONDS_IN or not 0 < abs(value) < math.inf:
        return unit or "", 1.0
    seconds = abs(value) * SECONDS_IN[unit]
    said = next((name for name, limit in _SAID_UP_TO.items() if seconds < limit), "d")
    return said, SECONDS_IN[unit] / SECONDS_IN[said]


def spoken(value: float, unit: str | None) -> str:
    """A time with its unit, such as 5.43 min for 0.0905 h."""
    said, factor = spoken_unit(value, unit)
    return "" if math.isnan(value) else f"{number(value * factor)} {said}".rstrip()


def interval(low: float, high: float) -> str:
    """An interval, with more digits where three would not tell its ends apart."""
    if math.isnan(low) or math.isnan(high):
        return ""
    digits = next((n for n in range(3, 7) if number(low, n) != number(high, n)), 3)
    return f"{number(low, digits)} to {number(high, digits)}"


def listing(words: Sequence[str], most: int = 4) -> str:
    """Words joined as in a sentence, with a count in place of those past `most`."""
    shown = [*words[:most], f"{len(words) - most:,} more"] if len(words) > most else list(words)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def text_table(frame: pd.DataFrame, *, left: Sequence[str] | None = None) -> str:
    """A table in aligned columns. Those in `left`, by default the text ones, align left."""
    columns = []
    for name, column in frame.items():
        cells = [printable(str(name)), *(_cell(value) for value in column)]
        flush_left = column.dtype.kind == "O" if left is None else name in left
        width = max(width_of(cell) for cell in cells)
        gaps = [" " * (width - width_of(cell)) for cell in cells]
        columns.append([c + g if flush_left else g + c for c, g in zip(cells, gaps, strict=True)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return number(value)
    return "" if value is None else printable(str(value))


def width_of(text: str) -> int:
    """The columns that text takes up, where an East Asian letter takes two."""
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )
