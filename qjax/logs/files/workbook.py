"""Workbooks: which sheets hold a log, and their cells."""

import io
import posixpath
import re
import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple
from xml.etree import ElementTree

from qjax.errors import suggest
from qjax.logs.cells import cell_text, fold
from qjax.logs.files.columns import Columns
from qjax.logs.files.header import HEADER_ROWS, Header, check_numbers, find_header, likeliest_header
from qjax.logs.findings import Findings, listing, quote

# Cells that hold an error, or a formula that no spreadsheet has yet worked out.
_VALUELESS = re.compile(
    rb'<c r="([A-Z]+)(\d+)"(?:[^>]* t="e"[^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)'
    rb'|(?![^>]* t="str")[^>]*><f[^>]*>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>)'
)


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
        cells: list[list[Any]] = pages[name].to_python(False)
        if archive:
            _show_errors(cells, _sheet_xml(archive, name))
        sheets.append(Sheet(header, cells[header.above :], name if every else ""))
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


def _show_errors(cells: list[list[Any]], xml: bytes) -> None:
    """Calamine reads #REF! as an empty cell, which in a log would mean a task that was cut off."""
    for letters, number, error, formula in _VALUELESS.findall(xml):
        row = int(number) - 1
        column = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters))) - 1
        if row < len(cells) and column < len(cells[row]):
            cells[row][column] = (error or b"=" + formula).decode(errors="replace")
