"""Where the data of a table begin, and what its columns are called."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from qjax.logs.cells import NO_TIME
from qjax.logs.files.columns import Columns
from qjax.logs.findings import Findings, listing, rows_named

HEADER_ROWS = 200  # how far down the header may be
COMMENT = r"(?:[#%;]+|//+)(?:\s|$)"

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# A separator inside a cell shows that the line was split at the wrong one.
_TIME = re.compile(rf"(?!.*[;|\t])([^a-z#]*\d|.*\d:\d|({_MONTHS})\w*\.? \d)", re.IGNORECASE)

Rows = Sequence[Sequence[str]]


class Header(NamedTuple):
    """The names of the columns. With no header in the file, they are `#1`, `#2` and so on."""

    names: list[str]
    above: int  # the number of rows above the data
    written: bool = True
    doubt: str = ""

    def report(self, opening: str, findings: Findings) -> None:
        """Finish a sentence on how the table is kept."""
        where = f"its header in row {self.above}" if self.written else "no header"
        findings.note(f"{opening}, with {where}.")
        if self.doubt:
            findings.doubt(self.doubt)


def find_header(rows: Rows, columns: Columns) -> Header | None:
    """The first row that names the columns of a log, unless those are given by number."""
    if columns.numbered:
        return _above_the_times(rows, columns.numbered)
    fits = [columns.fit(row) for row in rows]
    at = fits.index(max(fits)) if any(fits) else None
    return None if at is None else Header(list(rows[at]), at + 1)


def likeliest_header(rows: Rows, columns: Columns) -> Header:
    """Of rows among which `find_header` found none, the one that a refusal should speak of."""
    at = max(range(len(rows)), key=lambda at: columns.likeness(rows[at]))
    return Header(list(rows[at]), at + 1)


def check_numbers(columns: Columns, findings: Findings) -> None:
    """Refuse a table in which `find_header` found nothing, if it looked by number."""
    if columns.numbered:
        raise findings.error(
            f"none of its first {HEADER_ROWS} rows has times in the columns "
            f"{listing([f'#{at + 1}' for at in columns.numbered])}. Count the columns from 1, and "
            "give --separator if the cells are not told apart."
        )


def _above_the_times(rows: Rows, times: Sequence[int]) -> Header | None:
    """The data begin at the first row whose times look like times."""
    filled = [at for at, row in enumerate(rows) if any(row) and not re.match(COMMENT, row[0])]
    timed = {at: [rows[at][i] for i in times if i < len(rows[at])] for at in filled}
    data = [at for at in filled if any(timed[at]) and _are_times(timed[at])]
    # Lines that were split at the wrong separator are mostly too short.
    if not data or 2 * sum(len(timed[at]) == len(times) for at in data) < len(data):
        return None
    first = data[0]
    passed = [at for at in filled if at < first]
    if passed and len(timed[last := passed[-1]]) == len(times) and any(timed[last]):
        odd = [at + 1 for at in passed if any(map(_TIME.match, timed[at]))]
        doubt = f"Skipped {rows_named(odd)}, as a header or a title. If it holds a task, mend it."
        return Header(list(rows[last]), last + 1, True, doubt if odd else "")
    doubt = f"Skipped {rows_named([at + 1 for at in passed])}, above its times." if passed else ""
    if list(rows[first]) == [str(at) for at in range(len(rows[first]))]:
        doubt = f"Row {first + 1} is read as data. If it only numbers the columns, remove it."
    width = max(len(rows[at]) for at in filled)
    return Header([f"#{at + 1}" for at in range(width)], first, False, doubt)


def _are_times(cells: Sequence[str]) -> bool:
    return all(not cell or cell.lower() in NO_TIME or _TIME.match(cell) for cell in cells)
