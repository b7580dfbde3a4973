"""Columns of cells as Arrow text, whatever held them, and the names in them."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qjax.tables import BREAKS, SIGNS

TEXT = pa.large_string()
_DASHES = "-\u2013\u2014"
# What R, SQL and spreadsheets write for no value. As a name, each is just a name.
MISSING = ("na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", *_DASHES)
NO_TIME = (*MISSING, "unknown")
_ESCAPED = rf"^'('*\s*[{SIGNS}\t\r])"
_ESCAPED_INSIDE = rf"([{BREAKS}])'('*[ \"]*[{SIGNS}])"


class Names(NamedTuple):
    """A column of names: the distinct ones, and each cell's index among them (-1 if empty)."""

    codes: np.ndarray
    names: list[str]


def as_text(column: pd.Series | pa.Array | pa.ChunkedArray) -> pa.Array:
    """Trimmed text, empty where there is no value. Numbers and times lose no digit."""
    if isinstance(column, pd.Series):
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype == object:
            return text_of(column.tolist())
        try:
            column = pa.array(column, from_pandas=True)
        except (pa.ArrowException, TypeError):
            return text_of(column.tolist())
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if getattr(column.type, "extension_name", "") == "pandas.period":
        return as_text(column.to_pandas())
    if "binary" in str(column.type):
        return text_of(column.to_pylist())
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
    if pa.types.is_timestamp(column.type) and column.type.tz:
        return text_of(column.to_pandas().astype(str).where(column.is_valid().to_pandas()))
    if pa.types.is_duration(column.type) or pa.types.is_nested(column.type):
        return text_of(column.to_pandas())
    try:
        return pc.utf8_trim_whitespace(column.cast(TEXT).fill_null(""))
    except pa.ArrowException:
        return text_of(column.to_pylist())


def text_of(values: Iterable[Any]) -> pa.Array:
    """`as_text` for Python objects. Bytes are text if all of them are, or else hexadecimal."""
    cells = list(values)
    if (raw := {cell for cell in cells if type(cell) is bytes}) and not _are_text(raw):
        cells = [f"0x{cell.hex()}" if type(cell) is bytes else cell for cell in cells]
    return pa.array(list(map(cell_text, cells)), TEXT)


def _are_text(raw: set[bytes]) -> bool:
    texts = "".join(map(cell_text, raw))
    return not re.search("[\ufffd\0-\b\x0e-\x1f]", texts)


def cell_text(value: Any) -> str:
    """One cell as trimmed text."""
    if isinstance(value, str):
        return value.strip()
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        return "" if value != value else str(value).removesuffix(".0")
    if isinstance(value, pd.Period):
        return str(value.start_time)
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    return value.decode(errors="replace").strip() if isinstance(value, bytes) else str(value)


def mask(flags: pa.Array) -> np.ndarray:
    """An Arrow array of booleans, for NumPy."""
    return flags.to_numpy(zero_copy_only=False)


def filled(cells: pa.Array) -> np.ndarray:
    """Which cells hold something."""
    return pc.binary_length(cells).to_numpy() > 0


def matching(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells hold a pattern, in any case."""
    return mask(pc.match_substring_regex(cells, pattern, ignore_case=True))


def missing(cells: pa.Array, words: Sequence[str] = MISSING) -> np.ndarray:
    """Which cells hold a word for no value."""
    return mask(pc.is_in(pc.ascii_lower(cells), pa.array(words, TEXT)))


def blanked(cells: pa.Array, where: np.ndarray) -> pa.Array:
    """The cells, with those that `where` marks emptied."""
    return pc.if_else(pa.array(where), pa.scalar("", TEXT), cells) if where.any() else cells


def normalized(cells: pa.Array, form: Any) -> pa.Array:
    """The cells in a Unicode normal form."""
    if mask(pc.string_is_ascii(cells)).all():
        return cells
    return pa.array([unicodedata.normalize(form, cell) for cell in cells.to_pylist()], TEXT)


def distinct(cells: pa.Array) -> Names:
    """The distinct texts of a column, as they stand."""
    coded = pc.dictionary_encode(pc.if_else(pa.array(filled(cells)), cells, pa.scalar(None, TEXT)))
    return Names(coded.indices.fill_null(-1).to_numpy(), coded.dictionary.to_pylist())


def names_in(cells: pa.Array) -> Names:
    """The names in a column, with accents composed and spreadsheet escapes taken off."""
    coded = pc.dictionary_encode(cells)
    words = normalized(coded.dictionary, "NFC")
    if mask(pc.match_substring(words, "'")).any():
        words = pc.replace_substring_regex(words, _ESCAPED_INSIDE, r"\1\2")
        words = pc.replace_substring_regex(words, _ESCAPED, r"\1")
    codes, names = distinct(words)
    return Names(codes[coded.indices.to_numpy()], names)


def fold(name: str) -> str:
    """A name without what a typist or an export may vary: case, width, spacing, a final `.0`."""
    text = unicodedata.normalize("NFKC", name).casefold().strip("\ufeff\u200b")
    return re.sub(r"(?<=\d)\.0+$", "", " ".join(text.split()))


def look_up(names: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """The index in `known` of each name, or -1, with a last -1 for the code of an empty cell."""
    folded: dict[str, int] = {}
    for index, name in enumerate(known):
        folded[fold(name)] = -1 if fold(name) in folded else index
    exact = {unicodedata.normalize("NFC", name): index for index, name in enumerate(known)}
    found = (exact.get(n, exact.get(f"'{n}", folded.get(fold(n), -1))) for n in names)
    return np.array([*found, -1])


def look_alike(names: Iterable[str]) -> list[list[str]]:
    """The groups of names that differ only as two spellings of one name would."""
    groups: dict[str, list[str]] = {}
    for name in names:
        key = name if name.isdigit() and name.isascii() else fold(name).rstrip(".")
        groups.setdefault(key, []).append(name)
    return [group for group in groups.values() if len(group) > 1]


def first_of_each(values: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """A mask of the first marked item with each value."""
    items, found = np.flatnonzero(marked), np.zeros(len(values), bool)
    found[items[np.unique(values[items], return_index=True)[1]]] = True
    return found


def natural(name: str) -> tuple[list[Any], str]:
    """A sort key under which 2 comes before 10."""
    parts: list[Any] = re.split(r"([0-9]+)", name)
    parts[1::2] = map(int, parts[1::2])
    return parts, name
