"""A table of tasks that gives one end of each stay, and its length."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qjax.logs.cells import TEXT, filled
from qjax.logs.files.table import Table
from qjax.logs.findings import Findings, quote
from qjax.logs.log import ARRIVAL, DEPARTURE
from qjax.logs.options import DURATION_ROLES, Options
from qjax.logs.stamps.durations import Durations, read_durations

_LONGEST = 1e18


class OtherEnds(NamedTuple):
    """The arrivals or the departures that the table does not give itself."""

    kind: int
    lines: np.ndarray
    lags: Durations  # from the time that it gives
    text: pa.Array  # such as `09:00 + 12`, for messages


def follow_stays(table: Table, options: Options, findings: Findings) -> OtherEnds:
    """A task whose last duration is empty was cut off, as if its other time were."""
    cells, parts = table.cells, [role for role in DURATION_ROLES if role in table.cells]
    forward = "arrival" in cells
    needed = ["arrival" if forward else "departure", *parts]
    for before, role in pairwise(needed):
        _check_filled(table, before, role, findings)
    if "wait" in cells:
        findings.doubt(
            "Waits and service times are only added up, to give each departure. The fit infers "
            "its own split of a stay, so compare the waits that it reports with yours."
        )
    total = sum(_lengths(table, role, options, findings) for role in parts)
    findings.settle()
    lines = np.flatnonzero(filled(cells[parts[-1]]))
    sign = pa.scalar(" + " if forward else " - ", TEXT)
    text = pc.binary_join_element_wise(*(cells[role].take(lines) for role in needed), sign)
    lags = Durations._make(np.asarray(total)[:, lines] * (1 if forward else -1))
    return OtherEnds(DEPARTURE if forward else ARRIVAL, lines, lags, text)


def _check_filled(table: Table, before: str, role: str, findings: Findings) -> None:
    findings.fault(
        filled(table.cells[role]) & ~filled(table.cells[before]),
        table.rows,
        lambda _: f"it has a {role} but no {before}.",
        f"Fill in column {quote(table.headers[before])}.",
    )


def _lengths(table: Table, role: str, options: Options, findings: Findings) -> np.ndarray:
    """[part of `Durations`, line]"""
    cells, header = table.cells[role], table.headers[role]
    found = np.array(read_durations(cells, header, options, table.separator, findings))
    findings.fault(
        ~np.all((found >= 0) & (found < _LONGEST), axis=0),
        table.rows,
        lambda line: f"{quote(cells[line])} in column {quote(header)} is not a length of time.",
        "Write one as 12.5, 0:12:30 or 12.5 min, and none below 0. Leave it empty if the watch cut "
        "the task off, or leave out rows that are not tasks with --skip COLUMN=VALUE.",
    )
    return found
