"""Workbooks: which sheets hold a log, and their cells."""

import datetime
import io
import posixpath
import re
import zipfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd

from qjax.errors import suggest
from qjax.logs.cells import cell_text, fold
from qjax.logs.files.columns import Columns
from qjax.logs.files.header import HEADER_ROWS, Header, check_numbers, find_header, likeliest_header
from qjax.logs.findings import Findings, listing, quote

# A formula that no spreadsheet has yet worked out.
_UNWORKED = re.compile(
    rb"(?:[</:]f>|[<:]f [^>]*/>)\s*(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></[\w:]+>)?\s*</"
)
# The day before a workbook's first, by either of Excel's calendars.
_DAY_ZERO = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}


class Sheet(NamedTuple):
    """A sheet that holds a log."""

    header: Header
    body: list[list[Any]]
    realization: str = ""  # its name, if every sheet is read


def read_sheets(
    raw: bytes,
    wanted: str | None,
    columns: Columns,
    check_size: Callable[[int], None],
    findings: Findings,
) -> list[Sheet]:
    """The one sheet with a log's header, or each such if `all` are wanted."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(b"PK") else None
        check_size(sum(part.file_size for part in archive.infolist()) if archive else 0)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = [name for name in book.sheet_names if wanted is None or fold(name) == fold(wanted)]
        every = not names and fold(wanted or "") == "all"
        if not (names or every):
            raise findings.error(f"has no sheet {wanted!r}. {suggest(wanted, book.sheet_names)}")
        pages = {
            name: book.get_sheet_by_name(name, load_merged_cells=False)
            for name in names or book.sheet_names
        }
    except (CalamineError, zipfile.BadZipFile, OSError) as error:
        raise findings.error(
            f"cannot be opened as a workbook ({error}). If it is an archive, unpack it; if it is "
            "damaged or has a password, save it again as CSV."
        ) from None
    heads = {
        name: [list(map(cell_text, row)) for row in page.to_python(False, nrows=HEADER_ROWS)]
        for name, page in pages.items()
        if page.height
    }
    if not heads:
        raise findings.error("it is empty. Export the log again.")
    found = _choose(heads, every, columns, findings)
    if not found:
        check_numbers(columns, findings)
        rows = [row for head in heads.values() for row in head]
        return [Sheet(likeliest_header(rows, columns), [])]  # Its header is refused, by name.
    sheets = []
    for name, header in found.items():
        header.report(f"It is a workbook, read from sheet {quote(name)}", findings)
        cells: list[list[Any]] = pages[name].to_python(False, preserve_errors=True)
        if archive:
            with suppress(ElementTree.ParseError, ValueError):
                _show_formulas(cells, _sheet_xml(archive, name))
        _as_shown(body := cells[header.above :])
        sheets.append(Sheet(header, body, name if every else ""))
    return sheets


def _choose(
    heads: dict[str, list[list[str]]], every: bool, columns: Columns, findings: Findings
) -> dict[str, Header]:
    found = {name: header for name in heads if (header := find_header(heads[name], columns))}
    if every:
        if found and (others := [quote(name) for name in heads if name not in found]):
            findings.doubt(f"Skipped the sheets in which no log was found: {listing(others)}.")
        return found
    best = max((columns.fit(header.names) for header in found.values()), default=0)
    found = {name: header for name, header in found.items() if columns.fit(header.names) == best}
    if len(found) > 1:
        raise findings.error(
            f"the sheets {listing([quote(name) for name in found])} each hold a log. Choose one "
            "with --sheet NAME, or make each a realization with --sheet all."
        )
    return found


def _sheet_xml(archive: zipfile.ZipFile, name: str) -> bytes:
    """The source of a sheet of an .xlsx file; nothing for the other formats."""
    try:
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        sheet = next(sheet for sheet in sheets if sheet.get("name") == name)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        return archive.read(posixpath.join("/xl", targets[link]).lstrip("/"))
    except (KeyError, StopIteration, ElementTree.ParseError):
        return b""


def _show_formulas(cells: list[list[Any]], xml: bytes) -> None:
    """Calamine reads these as empty cells, which in a log would mean tasks that were cut off."""
    if not _UNWORKED.search(xml):
        return
    row = -1
    for _, line in ElementTree.iterparse(io.BytesIO(xml)):
        if line.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(line.get("r", row + 2)) - 1, -1
        for cell in line.iterfind("{*}c"):
            letters = cell.get("r", "").rstrip("0123456789").upper().encode()[::-1]
            column = (sum((c - 64) * 26**i for i, c in enumerate(letters)) or column + 2) - 1
            formula = cell.findtext("{*}f")
            unworked = formula is not None and not cell.findtext("{*}v") and cell.get("t") != "str"
            if unworked and row < len(cells) and column < len(cells[row]):
                cells[row][column] = f"={formula}"
        line.clear()


def _as_shown(body: list[list[Any]]) -> None:
    """Put errors as text, and likewise times of day from 24:00 on, which come as early dates."""
    from python_calamine import CellError

    kinds = [set(map(type, column)) for column in zip(*body, strict=True)]
    timed = any(datetime.time in own for own in kinds)
    for at, own in enumerate(kinds):
        for row in body if CellError in own else ():
            row[at] = row[at].value if isinstance(row[at], CellError) else row[at]
        dated = [row for row in body if isinstance(row[at], datetime.date)] if timed else []
        if all(row[at].year in _DAY_ZERO and row[at].month < 3 for row in dated):
            for row in dated:
                moment = pd.Timestamp(row[at])
                hours = 24 * (moment - _DAY_ZERO[moment.year]).days + moment.hour
                row[at] = f"{hours}:{moment:%M:%S.%f}"
