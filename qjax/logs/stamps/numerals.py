"""Times written as numbers, read without losing a digit."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qjax.logs.files.cells import TEXT, mask, matching
from qjax.logs.findings import Findings, quote

LARGE = 1e6  # From here on a float is too short for a clock's digits, and a whole part is kept.
NUMERAL = r"^[+\-\x{2212}]?[\d.,' \x{2019}]*\d[.,]?(e[+-]?\d+)?$"

_LARGEST = 9e18
_FORM = r"^[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)({mark}\d*)?|{mark}\d+)(e[+-]?\d+)?$"
_FORMS = {
    "point": _FORM.format(mark=r"\.", group="[, '\u2019]"),
    "comma": _FORM.format(mark=",", group="[. '\u2019]"),
}


def read_numbers(
    cells: pa.Array, decimal: str | None, separator: str, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Each number as a whole part and a rest. The rest is NaN where a cell is no number."""
    values = None
    if decimal == "point" or (decimal is None and separator != ";"):
        try:
            values = cells.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            values = None
    if values is None:
        cells = _plain(cells, decimal, separator, findings)
        values = cells.cast(pa.float64()).to_numpy()
    values = np.where(np.abs(values) < _LARGEST, values, np.nan)
    whole, large = np.zeros(len(values), np.int64), np.flatnonzero(np.abs(values) >= LARGE)
    if len(large):
        whole[large], values[large] = _split(cells.take(large), values[large])
    return whole, values


def _plain(cells: pa.Array, decimal: str | None, separator: str, findings: Findings) -> pa.Array:
    """The numbers with a decimal point and no grouping, and `nan` for anything else."""
    cells = pc.replace_substring(cells, "\u2212", "-")
    valid = {mark: matching(cells, form) for mark, form in _FORMS.items()}
    decimal = decimal or _decimal_mark(cells, valid, separator, findings)
    cells = pc.replace_substring_regex(cells, f"[{',' if decimal == 'point' else '.'} '\u2019]", "")
    if decimal == "comma":
        findings.note("Its numbers have a decimal comma.")
        cells = pc.replace_substring(cells, ",", ".")
    return pc.if_else(pa.array(valid[decimal]), cells, pa.scalar("nan", TEXT))


def _decimal_mark(
    cells: pa.Array, valid: dict[str, np.ndarray], separator: str, findings: Findings
) -> str:
    point, comma = (int(valid[mark].sum()) for mark in _FORMS)
    if point != comma or (valid["point"] != valid["comma"]).any():
        return "point" if point >= comma else "comma"
    for character, mark in ((",", "comma"), (".", "point")):
        marked = mask(pc.match_substring(cells, character)) & valid[mark]
        if not marked.any():
            continue
        cell = cells[int(marked.argmax())].as_py()
        if mark == "point" and separator != ";":
            return mark
        other = "point" if mark == "comma" else "comma"
        # A log that fits both readings has three digits after every mark.
        if separator == ";" and marked.sum() == point:
            findings.doubt(
                f"{quote(cell)} is read with a decimal {mark}. If it means "
                f"{cell.replace(character, '')}, add --decimal {other}."
            )
            return mark
        raise findings.error(
            f"its times are ambiguous: {quote(cell)} may mean {cell.replace(',', '.')} (add "
            f"--decimal {mark}) or {cell.replace(character, '')} (add --decimal {other})."
        )
    return "point"


def _split(cells: pa.Array, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whole = np.trunc(values).astype(np.int64)
    rest = values - whole
    # A float stands for its shortest decimal, as it would if it were written out.
    for digits in range(9, 0, -1):
        rounded = np.round(values - whole, digits)
        rest = np.where(whole + rounded == values, rounded, rest)
    written = matching(cells, r"^-?\d+(\.\d*)?$")
    if written.any():
        point = pa.scalar(".", TEXT), pa.scalar("", TEXT)
        parts = pc.split_pattern(pc.binary_join_element_wise(cells.filter(written), *point), ".")
        whole[written] = pc.list_element(parts, 0).cast(pa.int64()).to_numpy()
        digits_after = pc.list_element(parts, 1)
        fraction = pc.binary_join_element_wise(pa.scalar("0", TEXT), digits_after, point[0])
        rest[written] = np.copysign(fraction.cast(pa.float64()).to_numpy(), values[written])
    return whole, rest
