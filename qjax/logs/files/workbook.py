"""Workbooks: finding the sheet that holds the log, and its cells."""

import io
import posixpath
import re
import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple
from xml.etree import ElementTree

from qjax.errors import suggest
from qjax.logs.files.cells import cell_text, fold
from qjax.logs.files.columns import HEADER_ROWS, Columns
from qjax.logs.findings import Findings, listing, quote

# Cells that hold an error, or a formula that no spreadsheet has yet worked out.
_VALUELESS = re.compile(
    rb'<c r="([A-Z]+)(\d+)"(?:[^>]* t="e"[^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)'
    rb'|(?![^>]* t="str")[^>]*><f[^>]*>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>)'
)


class Sheet(NamedTuple):
    """A sheet's header, and the rows below it."""

    header: list[str]
    header_row: int
    body: list[list[Any]]


def read_sheet(
    raw: bytes,
    wanted: str | None,
    columns: Columns,
    check_size: Callable[[int], None],
    findings: Findings,
) -> Sheet:
    """The one sheet with a log's header. `check_size` is told the size once unpacked."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(b"PK") else None
        check_size(sum(part.file_size for part in archive.infolist()) if archive else 0)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = [name for name in book.sheet_names if wanted is None or fold(name) == fold(wanted)]
        if not names:
            raise findings.error(f"has no sheet {wanted!r}. {suggest(wanted, book.sheet_names)}")
        pages = {name: book.get_sheet_by_name(name) for name in names}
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
    found = {name: at for name in heads if (at := columns.find_header(heads[name])) is not None}
    if len(found) > 1:
        raise findings.error(
            f"the sheets {listing([quote(name) for name in found])} each hold a log. Choose one "
            "with --sheet NAME, or join them in one sheet with a realization column."
        )
    if not heads:
        raise findings.error("it is empty. Export the log again.")
    if not found:
        rows = (row for head in heads.values() for row in head)
        return Sheet(max(rows, key=columns.likeness), 0, [])  # Its header is refused, by name.
    ((name, at),) = found.items()
    findings.note(
        f"It is a workbook, read from sheet {quote(name)}, with its header in row {at + 1}."
    )
    cells: list[list[Any]] = pages[name].to_python(False)
    if archive:
        _show_errors(cells, _sheet_xml(archive, name))
    return Sheet(heads[name][at], at + 1, cells[at + 1 :])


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
