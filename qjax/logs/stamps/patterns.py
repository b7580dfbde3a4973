"""Times in a stated strptime pattern, respelled as the ordinary reader takes them."""

import datetime
import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from qjax.logs.cells import TEXT, normalized

_DIGITS = {"Y": 4, "y": 2, "m": 2, "d": 2, "j": 3, "H": 2, "I": 2, "M": 2, "S": 2}


def respell(cells: pa.Array, pattern: str) -> pa.Array:
    """The times in a standard form. One that does not fit the pattern becomes empty."""
    has = set(re.findall(r"%(.)", pattern))
    form, year = "%H:%M:%S.%f%z", ""
    if has & set("dj"):
        # A date with no year stays so, and is read in a leap year to let 29 February through.
        form, year = (f"%Y-%m-%d {form}", "") if has & set("Yy") else (f"%b %d {form}", " 2000")
    coded = pc.dictionary_encode(cells)
    texts = []
    groups = re.findall(rf"(?:%[{''.join(_DIGITS)}f])+|%z|\d+", pattern)
    for cell in normalized(coded.dictionary, "NFKC").to_pylist():
        padded = _with_zeros(cell, pattern, groups)
        try:
            moment = datetime.datetime.strptime(padded + year, pattern + " %Y" * bool(year))
            texts.append(moment.strftime(form))
        except ValueError:
            midnight = pattern.startswith("%H") and re.fullmatch(r"24([:.h]?00)+", padded)
            texts.append("24:00:00" if midnight else "")
    return pa.array(texts, TEXT).take(coded.indices)


def _with_zeros(cell: str, pattern: str, groups: Sequence[str]) -> str:
    """Put back the zeros that a number loses, or strptime would read 130 as 13:00.

    `groups` are the parts of the pattern that each stand for one run of digits.
    """
    if re.fullmatch(r"%[HM][.,]%[MS]", pattern):  # 9.3 is half past nine
        before, _, after = cell.partition(pattern[2])
        return f"{before}{pattern[2]}{after:0<2}"
    pieces = re.split(r"(\d+)", cell.removesuffix(".0") if [pattern] == groups else cell)
    for at, group in zip(range(1, len(pieces), 2), groups, strict=False):
        if group == "%z":
            break
        if group.count("%") > 1 and "f" not in group:
            pieces[at] = pieces[at].zfill(sum(_DIGITS[part] for part in group[1::2]))
    return "".join(pieces)
