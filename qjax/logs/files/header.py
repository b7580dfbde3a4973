"""Where the data of a table begin, and what its columns are called."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from qjax.logs.cells import NO_TIME
from qjax.logs.files.columns import Columns
from qjax.logs.findings import Findings, listing, rows_named

HEADER_ROWS = 200  # how far down the header may be
COMMENT = r"(?:[#%;]+|//+|#[A-Za-z]{3,}:?)(?:\s|$)"

# The letters that a time or a duration may hold, unless it has a colon.
_WORDS = re.compile(
    r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]*"
    r"|(?<=\d) ?([etzdh]|[mun]?s|[ap]?m|(sec|min|hour|hr|day)[a-z]*)(?![a-z])|^pt?(?=\d+[dhms])"
    r"|^t(?=\d{4})",
    re.IGNORECASE,
)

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
    if columns.numbered and not any(columns.given_names <= set(row) for row in rows):
        return _above_the_times(rows, columns)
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


def _above_the_times(rows: Rows, columns: Columns) -> Header | None:
    """The data begin at the first row whose times look like times, or below a header above it."""
    times = columns.numbered
    timed = [[row[at] for at in times if at < len(row)] for row in rows]
    plain = [at for at, row in enumerate(rows) if any(row) and not re.match(COMMENT, row[0])]
    data = [at for at in plain if _are_times(timed[at])]
    whole = [at for at in data if len(timed[at]) == len(times)]
    if not whole or 2 * len(whole) < len(data):  # Lines split at the wrong separator are short.
        return None
    first = whole[0]
    wide = [at for at in range(first) if len(timed[at]) == len(times) and any(timed[at])]
    # A comment that is as wide as the data may be a header or a task, whose first cell is `#`.
    level = [at for at in wide if at not in plain and len(rows[at]) == len(rows[first])]
    tasks = [at for at in level if _are_times(timed[at])]
    by_number = columns.likeness(rows[first])[0]
    naming = [at for at in level if columns.likeness(rows[at])[0] > by_number]
    if heads := [at for at in wide if at in plain or at in naming]:
        head = max(heads, key=lambda at: (columns.likeness(rows[at]), at))
        odd = [at for at in heads if at < head or (at == head and any(map(is_time, timed[at])))]
        return Header(list(rows[head]), head + 1, True, _skipped(odd))
    doubt = _skipped(sorted([*tasks, *(at for at in plain if at < first)]))
    if list(rows[first]) == [str(at) for at in range(len(rows[first]))]:
        doubt += f" Row {first + 1} is read as data. If it only numbers the columns, remove it."
    width = max(len(rows[at]) for at in plain)
    return Header([f"#{at + 1}" for at in range(width)], first, False, doubt.strip())


def _skipped(rows: Sequence[int]) -> str:
    named = rows_named([at + 1 for at in rows])
    return f"Skipped {named}, above the data. Mend any that holds a task." if rows else ""


def _are_times(cells: Sequence[str]) -> bool:
    return any(cells) and all(not c or c.lower() in NO_TIME or is_time(c) for c in cells)


def is_time(cell: str) -> bool:
    if re.search(r"[;|\t#]", cell):  # The line was split at the wrong separator.
        return False
    return bool(re.search(r"\d:\d|^(?=.*\d)[\W\d_]+$", _WORDS.sub("", cell)))
