"""Times in a stated strptime pattern, respelled as the ordinary reader takes them."""

import datetime
import re

import pyarrow as pa
import pyarrow.compute as pc

from qjax.errors import InputError
from qjax.logs.cells import TEXT, normalized

_KNOWN = "YymbBdjaAHIpMSfz%"
_DIGITS = {"Y": 4, "y": 2, "m": 2, "d": 2, "j": 3, "H": 2, "M": 2, "S": 2}


def checked_pattern(pattern: str) -> str:
    """A pattern that fixes a time. strptime would fill in what one leaves open, in silence."""
    pattern = str(pattern).strip()
    parts = [part for part in re.findall(r"%(.?)", pattern) if part != "%"]
    has = set(parts)
    dated = "j" in has or ("d" in has and has & set("mbB"))
    faults = {
        "has no part of a time": not has & set("djHIMS"),
        f"may hold only {' '.join('%' + p for p in _KNOWN)}": not has <= set(_KNOWN),
        "has a part twice": len(has) < len(parts),
        "needs both the day and the month, or neither": has & set("YymbBdaA") and not dated,
        "needs %I and %p together, or else %H": ("I" in has) != ("p" in has),
    }
    for fault in (fault for fault, found in faults.items() if found):
        raise InputError(f"--time-format {pattern!r} {fault}. An example is '%d.%m.%Y %H%M'.")
    return pattern


def respell(cells: pa.Array, pattern: str) -> pa.Array:
    """The times in a standard form. One that does not fit the pattern becomes empty."""
    has = set(re.findall(r"%(.)", pattern))
    form, year = "%H:%M:%S.%f%z", ""
    if has & set("dj"):
        # A date with no year stays so, and is read in a leap year to let 29 February through.
        form, year = (f"%Y-%m-%d {form}", "") if has & set("Yy") else (f"%b %d {form}", " 2000")
    coded = pc.dictionary_encode(cells)
    texts = []
    for cell in _with_zeros(normalized(coded.dictionary, "NFKC"), pattern).to_pylist():
        try:
            moment = datetime.datetime.strptime(cell + year, pattern + " %Y" * bool(year))
            texts.append(moment.strftime(form))
        except ValueError:
            texts.append("")
    return pa.array(texts, TEXT).take(coded.indices)


def _with_zeros(cells: pa.Array, pattern: str) -> pa.Array:
    """Put back the zeros that a number loses, or strptime would read 130 as 13:00."""
    if re.fullmatch(r"%H[.,]%M", pattern):  # 9.3 is half past nine
        cells = pc.replace_substring_regex(cells, r"^(\d\d?)$", rf"\1{pattern[2]}00")
        return pc.replace_substring_regex(cells, r"^(\d\d?[.,]\d)$", r"\10")
    number = rf"(?:%[{''.join(_DIGITS)}]){{2,}}"
    fields = re.split(" +", pattern)
    for at in (at for at, field in enumerate(fields) if re.fullmatch(number, field)):
        width = sum(_DIGITS[part] for part in fields[at][1::2])
        before = rf"^((?:\S+ +){{{at}}})"
        for _ in range(width - 1):
            short = rf"{before}(\d{{1,{width - 1}}}(?: |$))"
            cells = pc.replace_substring_regex(cells, short, r"\10\2")
    return cells
