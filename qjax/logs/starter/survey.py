"""A first look at every column of a table, before any has a role."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from qjax.errors import InputError
from qjax.logs.cells import NO_TIME, blanked, distinct, filled, missing
from qjax.logs.files.columns import Columns, check_width
from qjax.logs.files.header import is_time
from qjax.logs.files.skip import without_unwanted
from qjax.logs.files.table import Source, read_table
from qjax.logs.findings import Findings
from qjax.logs.options import Options
from qjax.logs.stamps.parse import read_stamps
from qjax.logs.stamps.patterns import respell

_SAMPLE, _WIDEST = 5000, 200  # rows and columns


class Column(NamedTuple):
    """What the first rows of a column hold."""

    header: str
    codes: np.ndarray  # [row] among `words`, or -1 if it is empty
    words: list[str]
    clock: str  # the kind of time that nearly all of its cells are, or nothing
    times: np.ndarray  # [row] NaN where it is none


class Survey(NamedTuple):
    columns: list[Column]
    roles: dict[str, str]  # the headers that make a log with no guess, if any do


class _Everything(Columns):
    """Takes a row of words for the header, and every column under it."""

    known: dict[str, str]

    def fit(self, header: Sequence[str]) -> int:
        words = 0 if any(map(is_time, header)) else sum(map(bool, header))
        return 100_000 * super().fit(header) or words * (words > 1)

    def may_use(self, name: str) -> bool:
        return True

    def assign(self, header: Sequence[str]) -> dict[str, int]:
        check_width(len(header), self.findings)
        positions, self.known = {}, {}
        with suppress(InputError):
            positions = super().assign(header)
            self.known = self.headers
        positions = {role: at for role, at in positions.items() if role.startswith("skip:")}
        for role, name in ((role, role[5:]) for role in self.further if role.startswith("skip:")):
            positions.setdefault(role, header.index(name) if name in header else 0)
        positions |= {f"time@{at}": at for at, name in enumerate(header[:_WIDEST]) if name}
        self.headers = {role: header[at] for role, at in positions.items()}
        return positions


def survey(source: Source, options: Options) -> Survey:
    """It has no columns if the table cannot be made out."""
    for attempt, numbered in _attempts(options):
        findings = Findings("")
        columns = _Everything(attempt, {}, findings)
        if numbered and not columns.numbered:
            columns.numbered, columns.given_names = numbered, {"#1"}
        with suppress(InputError):
            table = read_table(source, attempt, columns, [*columns.given.values()], findings)
            table = without_unwanted(table, options.skip or {}, findings)
            cells = {table.headers[role]: column[:_SAMPLE] for role, column in table.cells.items()}
            found = [_described(header, column, options) for header, column in cells.items()]
            headed = not any(map(is_time, cells))
            if columns.known or (headed and any(column.clock for column in found)):
                return Survey(found, columns.known)
    return Survey([], {})


def _attempts(options: Options) -> Iterator[tuple[Options, list[int]]]:
    """A title with a comma in it can pass for a header, and a file may have none."""
    yield options, []
    for separator in () if options.separator else ";\t|":
        yield replace(options, separator=separator), []
    yield options, [0, 1]


def _described(header: str, cells: pa.Array, options: Options) -> Column:
    cells = blanked(cells, missing(cells, NO_TIME))
    full, times, clock = filled(cells), np.full(len(cells), np.nan), ""
    text = cells.filter(full)
    if options.time_format and filled(spelled := respell(text, options.time_format)).all():
        text = spelled
    # Here an ambiguity may be settled either way. The true reading asks about it.
    for order in (options.date_order, "dmy") if full.any() else ():
        with suppress(InputError):
            guess = Options(date_order=order, decimal=options.decimal or (order and "point"))
            stamps = read_stamps(text, guess, Findings(""))
            if np.isfinite(stamps.rest).mean() >= 0.9:
                times[full], clock = stamps.whole + stamps.rest, stamps.clock
            break
    return Column(header, *distinct(cells), clock, times)
