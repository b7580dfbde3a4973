"""Text files: their encoding, their separator, and their cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import pandas as pd

from qjax.logs.files.columns import Columns
from qjax.logs.files.header import (
    COMMENT,
    HEADER_ROWS,
    Header,
    check_numbers,
    find_header,
    likeliest_header,
)
from qjax.logs.findings import Findings, counted, quote

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "mac_roman", "cp850"),
)
_HEAD_BYTES = 1 << 20
_CHUNK_CELLS = 500_000


class TextLayout(NamedTuple):
    """Where a text table starts, and how it is split."""

    separator: str
    header: Header
    body: int  # the offset of the first byte below the header
    width: int  # the most cells in any of the first rows


def to_utf8(raw: bytes, encoding: str | None, names: Sequence[str], findings: Findings) -> bytes:
    """The file in UTF-8 with plain line ends. `names` are words that it is likely to hold."""
    encoding = encoding or _encoding(raw, names, findings)
    if not (encoding == "utf-8" and raw.isascii()):
        try:
            raw = raw.decode(encoding).replace("\ufeff", "").encode()
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise findings.error(
                f"line {line} is not {encoding} text. Name the right encoding with --encoding, "
                "or save the table as CSV UTF-8."
            ) from None
    if encoding != "utf-8":
        findings.note(f"The text is read as {encoding}; --encoding says otherwise.")
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", raw[:4096])) > len(raw[:4096]) / 50:
        raise findings.error("it is not a table. Give a CSV, TSV, Excel or Parquet file.")
    if b"\r" in raw:
        raw = re.sub(rb"\r\r\n|\r\n?", b"\n", raw)
    if b"\x1b" in raw:
        raw = re.sub(rb"\x1b\[[\d;]*m", b"", raw)  # a terminal's colours
    return raw.replace(b"\0", b"").rstrip(b"\x1a")


def _encoding(raw: bytes, names: Sequence[str], findings: Findings) -> str:
    for bom, encoding in _BOMS.items():
        if raw.startswith(bom):
            return encoding
    for encoding, high in (("utf-16-le", raw[1:200:2]), ("utf-16-be", raw[:200:2])):
        if high.count(0) > len(high) / 2:
            return encoding
    if raw.isascii() or _decodes(raw, "utf-8"):
        return "utf-8"
    pages = [page for page in _CODE_PAGES if _decodes(raw, page)]
    foreign = [name for name in names if not name.isascii()]
    hits = [sum(_holds(raw, name, page) for name in foreign) for page in pages]
    if any(hits):
        return pages[hits.index(max(hits))]
    guess = pages[0]
    # Latin alphabets put their accents among plain letters, where statistics tell little.
    if re.search(rb"[\x80-\xff]{4}", raw):
        from charset_normalizer import from_bytes

        lines = (line for line in io.BytesIO(raw) if not line.isascii())
        best = from_bytes(b"".join(islice(lines, 2000)), cp_isolation=pages).best()
        guess = best.encoding if best else guess
    findings.doubt(f"It is not UTF-8. If names look wrong as {guess}, give --encoding.")
    return guess


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True


def _holds(raw: bytes, name: str, encoding: str) -> bool:
    try:
        return name.encode(encoding) in raw
    except UnicodeError:
        return False


def find_layout(
    text: bytes, separator: str | None, columns: Columns, findings: Findings
) -> TextLayout:
    """The separator under which some row is a header, or else the likeliest."""
    lines = list(islice(io.BytesIO(text[:_HEAD_BYTES]), 2 * HEADER_ROWS))
    decoded = [line.decode(errors="ignore") for line in lines]
    if stated := re.fullmatch(r'"?sep=([ -~\t])"?[,;\s]*', decoded[0], re.IGNORECASE):
        separator = separator or stated[1]
    if columns.numbered:  # A quote in a comment opens no cell.
        decoded = [x.replace('"', "") if re.match(COMMENT, x.lstrip()) else x for x in decoded]
    layouts = []
    for candidate in [separator] if separator else _SEPARATORS:
        reader = csv.reader(decoded, delimiter=candidate, skipinitialspace=True)
        rows, ends = [], []
        try:
            for row in islice(reader, HEADER_ROWS):
                rows.append([cell.strip() for cell in row])
                ends.append(reader.line_num)
        except csv.Error:
            rows, ends = rows or [[]], ends or [1]
        found = find_header(rows, columns)
        header = found or likeliest_header(rows, columns)
        body = sum(map(len, lines[: [0, *ends][header.above]]))
        width = max(map(len, [header.names, *rows[header.above :]]))
        layouts.append(TextLayout(candidate, header, body, width))
        if found:
            name = _SEPARATORS.get(candidate, quote(candidate))
            header.report(f"It is text separated by {name}", findings)
            return layouts[-1]
    check_numbers(columns, findings)
    split = [each for each in layouts if each.separator != " " and len(each.header.names) > 1]
    return max(split or layouts, key=lambda layout: columns.likeness(layout.header.names))


def without_comments(text: bytes, layout: TextLayout, findings: Findings) -> bytes:
    """The file with the comment lines among its data emptied, so that rows keep their numbers."""
    comment = rf"(?m)^ *(?!{re.escape(layout.separator)})(?={COMMENT}).*"
    body, count = re.subn(comment.encode(), b"", text[layout.body :])
    if count:
        findings.doubt(f"Skipped {counted(count, 'line')} among its rows, as comments.")
    return text[: layout.body] + body if count else text


def read_chunks(text: bytes, layout: TextLayout, findings: Findings) -> Iterator[pd.DataFrame]:
    """The rows below the header, blank ones included, as text in numbered columns."""
    width = layout.width + 2  # Spare columns catch stray separators, to be named row by row.
    body = io.BytesIO(text)
    body.seek(layout.body)
    try:
        with pd.read_csv(
            body,
            sep=layout.separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            chunksize=_CHUNK_CELLS // width + 1,
        ) as chunks:
            yield from chunks
    except pd.errors.EmptyDataError:
        return
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise findings.error(
                f"row {layout.header.above + int(found[1])} has {found[2]} cells, but the header "
                f"has {len(layout.header.names)}. Put quotes around any cell that holds "
                f"{layout.separator!r}."
            ) from None
        found = re.search(r"starting at row (\d+)", str(error))
        where = f"row {layout.header.above + int(found[1]) + 1}" if found else "a row"
        raise findings.error(f'{where} opens a quote (") that is never closed. Mend it.') from None
