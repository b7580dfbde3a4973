"""From a file or a DataFrame to the columns that have a role, as text."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qjax.errors import InputError
from qjax.files import PathLike
from qjax.logs.cells import TEXT, as_text, cell_text, filled, fold, mask, matching, text_of
from qjax.logs.files import delimited
from qjax.logs.files.columns import Columns, check_width
from qjax.logs.files.workbook import Sheet, read_sheets
from qjax.logs.files.xes import XesEvents, is_xes
from qjax.logs.findings import Findings, quote, rows_named
from qjax.logs.log import EVENT_COLUMNS
from qjax.logs.options import Options, is_timed
from qjax.logs.stamps.zones import zone_of

MAX_ROWS = 10_000_000
MAX_BYTES = 2 << 30

Source: TypeAlias = PathLike | pd.DataFrame

_REMARK = r"^([#;%]+( |$)|```|~~~|//|-{3,}|={3,})"
_UNIT = (
    r"[(\[].*[)\]]|[mnuµ]?s|(milli)?sec(ond)?s?|min(ute)?s?|h|hrs?|hours?|d|days?|[ymdhs:/. -]{5,}"
)
_FOOTER = (
    r"((grand )?totals?|sum|average|mean|count):?$|\(?\d+ (rows?|records?)\b"
    r"|(exported|generated|printed|end of|page \d|source:|notes?:)"
)


@dataclass(frozen=True)
class Table:
    """The cells of each role, without the rows that hold no data."""

    cells: dict[str, pa.Array]
    rows: np.ndarray  # as the user counts them
    headers: dict[str, str]  # by role
    separator: str = ""  # empty unless the source is text
    zone: str = ""  # of a typed column of date-times

    @property
    def shape(self) -> str:
        """What a row stands for: an event, a visit or a task; or `step`, for a task's steps."""
        if any("@" in role and is_timed(role) for role in self.cells):
            return "step"
        return "event" if "event" in self.cells else "visit" if "station" in self.cells else "task"

    def task_keys(self) -> pa.Array:
        """[line] a text that its task alone has."""
        keys = [self.cells[role] for role in ("realization", "task") if role in self.cells]
        return pc.binary_join_element_wise(*keys, pa.scalar("\n", TEXT))

    def take(self, kept: np.ndarray) -> "Table":
        """The rows that a mask marks."""
        if kept.all():
            return self
        cells = {role: column.filter(pa.array(kept)) for role, column in self.cells.items()}
        return replace(self, cells=cells, rows=self.rows[kept])


def source_name(source: Source) -> str:
    """What messages call a source."""
    if isinstance(source, pd.DataFrame):
        return "the DataFrame"
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a log must be a path or a pandas DataFrame, not {type(source)}.")
    return os.fspath(source)


def own_header(source: Source) -> list[str]:
    """The header, if the source is a table of events as qjax writes one."""
    header: list[str] = []
    if isinstance(source, pd.DataFrame):
        header = list(map(str, source.columns))
    elif os.path.isfile(path := os.path.expanduser(source)):  # A pipe can be read only once.
        with suppress(OSError), open(path, encoding="utf-8-sig", errors="replace") as file:
            header = file.readline(10_000).strip().split(",")
    return header if tuple(header[: len(EVENT_COLUMNS)]) == EVENT_COLUMNS else []


def read_table(
    source: Source, options: Options, columns: Columns, names: Sequence[str], findings: Findings
) -> Table:
    """Read any kind of source, told by its content. `names` help to guess an encoding."""
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, columns, findings)
    else:
        with closing(_blocks(source, findings)) as blocks:
            table = _from_blocks(blocks, options, columns, names, findings)
    findings.settle()
    if not len(table.rows):
        raise findings.error("it has a header but no rows of data. Export the log again.")
    return table


def _from_blocks(
    blocks: Iterator[bytes],
    options: Options,
    columns: Columns,
    names: Sequence[str],
    findings: Findings,
) -> Table:
    if is_xes(head := next(blocks, b"")):
        return _from_xes(chain([head], blocks), columns, findings)
    with io.BytesIO() as content:
        content.writelines(chain([head], blocks))
        raw = content.getvalue()
    if raw.startswith(b"PAR1"):
        return _from_parquet(raw, columns, findings)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(raw, options.sheet, columns, findings)
    raw = delimited.to_utf8(raw, options.encoding, names, findings)
    return _from_text(raw, options.separator, columns, findings)


def _blocks(path: PathLike, findings: Findings) -> Generator[bytes, None, None]:
    """A file's content, unpacked if it is gzipped."""
    try:
        with Path(path).expanduser().open("rb") as file:
            _check_size(os.fstat(file.fileno()).st_size, findings)
            packed, size = file.peek(2).startswith(b"\x1f\x8b"), 0
            stream = gzip.GzipFile(fileobj=file) if packed else file
            while block := stream.read(1 << 22):
                _check_size(size := size + len(block), findings)
                yield block
    except InputError:
        raise
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise findings.error(f"cannot be unpacked ({error}). Copy it again.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise findings.error(f"cannot be read ({reason}). Check the path.") from None


def _check_size(size: int, findings: Findings) -> None:
    if size > MAX_BYTES:
        raise findings.error(
            f"it holds over {MAX_BYTES / 2**30:g} GiB, which is the limit. Keep only the columns "
            "that qjax reads, or a shorter period."
        )


def _check_rows(count: int, findings: Findings) -> None:
    if count > MAX_ROWS:
        raise findings.error(
            f"it has {count:,} rows, and the limit is {MAX_ROWS:,}. Keep fewer realizations or a "
            "shorter period."
        )


def _from_frame(frame: pd.DataFrame, columns: Columns, findings: Findings) -> Table:
    _check_rows(len(frame), findings)
    labelled = pd.api.types.is_integer_dtype(frame.index) and frame.index.is_unique
    labelled = labelled and frame.index.name is None
    rows = frame.index.to_numpy(np.int64) if labelled else np.arange(len(frame))
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    header = [cell_text(name[-1] if isinstance(name, tuple) else name) for name in frame.columns]
    chosen = {role: frame.iloc[:, at] for role, at in columns.assign(header).items()}
    findings.note(f"Rows are named by their {'index' if labelled else 'position, from 0'}.")
    return _typed(chosen, rows, columns, findings)


def _from_parquet(raw: bytes, columns: Columns, findings: Findings) -> Table:
    import pyarrow.parquet as pq

    pa.array(pd.array([], "period[D]"))  # Or else Arrow takes pandas' periods for counts.
    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        _check_rows(file.metadata.num_rows, findings)
        names = file.schema_arrow.names
        header = [name.strip() for name in names]
        positions = columns.assign(header)
        content = file.read(columns=sorted({names[at] for at in positions.values()}))
    except (pa.ArrowException, OSError) as error:
        raise findings.error(f"not a whole Parquet file ({error}). Export it again.") from None
    findings.note("It is a Parquet file, whose rows are counted from 1.")
    chosen = {role: content[names[at]] for role, at in positions.items()}
    return _typed(chosen, np.arange(content.num_rows) + 1, columns, findings)


def _from_xes(blocks: Iterator[bytes], columns: Columns, findings: Findings) -> Table:
    def check(rows: int, width: int) -> None:
        _check_rows(rows, findings)
        check_width(width, findings)

    events = XesEvents(columns.may_use, check, findings)
    events.read(blocks)
    values = list(events.columns.values())
    positions = columns.assign([key.strip() for key in events.columns])
    findings.aside = "Its rows are its events, counted from 1."
    findings.note(f"It is an XES file. {findings.aside}")
    chosen = {role: pa.array(values[at], TEXT) for role, at in positions.items()}
    return _typed(chosen, np.arange(events.count) + 1, columns, findings)


def _typed(chosen: dict[str, Any], rows: np.ndarray, columns: Columns, findings: Findings) -> Table:
    cells = {role: as_text(column) for role, column in chosen.items()}
    zone = next(filter(None, map(zone_of, chosen.values())), "")
    table = Table(cells, rows, columns.headers, zone=zone)
    used = _used(table)
    _report_skipped(rows[~used], findings)
    return table.take(used)


def _from_workbook(raw: bytes, sheet: str | None, columns: Columns, findings: Findings) -> Table:
    sheets = read_sheets(raw, sheet, columns, partial(_check_size, findings=findings), findings)
    _check_rows(sum(len(each.body) for each in sheets), findings)
    if not sheets[0].realization:
        return _from_sheet(sheets[0], columns, findings)
    for each in sheets if columns.numbered else ():
        if each.header.names != sheets[0].header.names:
            findings.doubt(
                f"The sheets {quote(sheets[0].realization)} and {quote(each.realization)} have "
                "different headers, but are read by the same numbers. Remove any that is no log."
            )
    tables = {each.realization: _from_sheet(each, columns, findings) for each in sheets}
    return _as_realizations(tables, findings)


def _from_sheet(sheet: Sheet, columns: Columns, findings: Findings) -> Table:
    positions = columns.assign(sheet.header.names)
    cells = {role: text_of(row[at] for row in sheet.body) for role, at in positions.items()}
    first = text_of(next((cell for cell in row if cell != ""), "") for row in sheet.body)
    table = Table(cells, np.arange(len(sheet.body)) + sheet.header.above + 1, columns.headers)
    return _without_furniture(table, first, findings)


def _as_realizations(tables: Mapping[str, Table], findings: Findings) -> Table:
    """Join sheets. Realizations that a sheet has of its own are named after it."""
    (first_name, first), *_ = tables.items()
    parts = []
    for name, table in tables.items():
        for role in sorted(table.cells.keys() ^ first.cells.keys()):
            raise findings.error(
                f"only one of the sheets {quote(first_name)} and {quote(name)} has a column for "
                f"{role}. Give every sheet the same columns."
            )
        if not len(table.rows):
            findings.doubt(f"The sheet {quote(name)} has no rows, so nothing arrived in its run.")
            table = replace(
                table, cells=dict.fromkeys(table.cells, text_of([""])), rows=np.ones(1, int)
            )
        own = table.cells.get("realization")
        runs = [name] * len(table.rows)
        if own is not None and filled(own).any():
            runs = [run and f"{name} {run}" for run in own.to_pylist()]
        parts.append(replace(table, cells=table.cells | {"realization": text_of(runs)}))
    findings.aside = "Each sheet is a realization, and counts its own rows."
    findings.note(findings.aside)
    return Table(
        {role: pa.concat_arrays([part.cells[role] for part in parts]) for role in parts[0].cells},
        np.concatenate([part.rows for part in parts]),
        {"realization": "the sheet"} | first.headers,
    )


def _from_text(text: bytes, separator: str | None, columns: Columns, findings: Findings) -> Table:
    if not text or text.isspace():
        raise findings.error("it is empty. Export the log again.")
    _check_rows(text.count(b"\n") - 1, findings)
    layout = delimited.find_layout(text, separator, columns, findings)
    text = delimited.without_comments(text, layout, findings) if columns.numbered else text
    header, quoted = layout.header.names, b'"' in text
    positions = columns.assign(header)
    mark = re.escape(layout.separator)
    row_inside = rf"\n([^\n{mark}]*{mark}){{{min(len(header) - 1, 500)}}}"
    parts: dict[str, list[pa.Array]] = {role: [] for role in (*positions, "first")}
    surplus, swallowing = [np.zeros(0, bool)], [np.zeros(0, bool)]
    for chunk in delimited.read_chunks(text, layout, findings):
        cells = [as_text(pa.array(chunk[at].to_numpy(), TEXT)) for at in chunk.columns]
        for role, at in positions.items():
            parts[role].append(cells[at])
        parts["first"].append(_first_filled(cells))
        surplus.append(filled(_first_filled(cells[len(header) :])))
        swallowing.append(np.zeros(len(chunk), bool))
        for column in cells if quoted else ():
            if mask(pc.match_substring(column, "\n")).any():
                swallowing[-1] |= matching(column, row_inside)
    whole = {role: pa.concat_arrays(part or [pa.array([], TEXT)]) for role, part in parts.items()}
    first = whole.pop("first")
    rows = np.arange(len(first)) + layout.header.above + 1
    table = Table(whole, rows, columns.headers, layout.separator)
    table = _without_furniture(table, first, findings)
    findings.fault(
        np.concatenate(surplus) & np.isin(rows, table.rows),
        rows,
        lambda _: f"it has more cells than the header's {len(header)}.",
        f"Put quotes around any cell that holds {layout.separator!r}, or give each column a name.",
    )
    findings.fault(
        np.concatenate(swallowing),
        rows,
        lambda _: 'a quote (") opens a cell that takes in the rows below it.',
        "Close the quote or remove it.",
    )
    return table


def _first_filled(cells: Sequence[pa.Array]) -> pa.Array:
    first = cells[0]
    for column in cells[1:]:
        if (held := filled(first)).all():
            break
        first = pc.if_else(pa.array(held), first, column)
    return first


def _used(table: Table) -> np.ndarray:
    data = (role for role in table.cells if role != "date" and ":" not in role)
    return np.any([filled(table.cells[role]) for role in data], axis=0)


def _without_furniture(table: Table, first: pa.Array, findings: Findings) -> Table:
    """Drop blank rows, remarks, repeated headers, units and totals. `first` is each row's first
    filled cell, in any column."""
    times = {role: column for role, column in table.cells.items() if is_timed(role)}
    used = _used(table)
    timeless = ~np.any([matching(column, r"^[^a-z]*\d|\d:\d") for column in times.values()], axis=0)
    odd = np.flatnonzero(timeless & used)
    used[odd[matching(first.take(odd), _REMARK)]] = False
    repeated = np.zeros(len(used), bool)
    worded = odd[np.all([filled(column.take(odd)) for column in times.values()], axis=0)]
    for at in worded[:100_000]:
        repeated[at] = all(fold(times[r][at].as_py()) == fold(table.headers[r]) for r in times)
    if len(odd) and odd[0] == 0 and _gives_units(table):
        used[0] = False
    for at in np.flatnonzero(used)[::-1]:
        found = re.match(_FOOTER, first[at].as_py().lower())
        if not found or not (found[1] or timeless[at]):
            break
        # A word that begins other rows too is a name, such as the class "total".
        if not timeless[at] and mask(pc.equal(first, first[at])).sum() > 1:
            break
        used[at] = False
    if repeated.any():
        findings.note(f"The header is repeated in {rows_named(table.rows[repeated])}.")
    _report_skipped(table.rows[filled(first) & ~used], findings)
    return table.take(used & ~repeated)


def _gives_units(table: Table) -> bool:
    """Whether the first row holds the units of the times, or only dashes for columns with none."""
    words = {role: column[0].as_py().lower() for role, column in table.cells.items()}
    units = (re.fullmatch(_UNIT, words[role]) for role in words if is_timed(role))
    return all(units) or set(words.values()) <= {"", "-"}


def _report_skipped(rows: np.ndarray, findings: Findings) -> None:
    if len(rows):
        findings.doubt(f"Skipped {rows_named(rows)}, in which no task or event was found.")
