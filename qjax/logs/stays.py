"""A table of tasks that gives some of its times by durations."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qjax.logs.cells import TEXT, filled
from qjax.logs.files.table import Table
from qjax.logs.findings import Findings, quote
from qjax.logs.log import EVENT_NAMES, START
from qjax.logs.options import DURATION_ROLES, DURATION_UNITS, Options
from qjax.logs.stamps.durations import read_durations, unit_in_header

_LONGEST = 1e18
# How a time that has no column follows from one that has.
_SUMS = {
    "arrival": ["departure - stay"],
    "departure": ["arrival + stay", "arrival + wait + service_time", "start + service_time"],
    "start": [
        *("arrival + wait", "departure - service_time"),
        *("arrival + stay - service_time", "departure - stay + wait"),
    ],
}


class Implied(NamedTuple):
    """The events of one kind that the table does not give itself."""

    kind: int
    base: int  # the kind of event from which they count
    lines: np.ndarray
    lags: np.ndarray  # [part of `Durations`, event]
    text: pa.Array  # such as `09:00 + 12`, for messages


def follow_durations(table: Table, options: Options, findings: Findings) -> list[Implied]:
    """A task whose last duration is empty was cut off, as if its other time were."""
    cells, found = table.cells, []
    units = {r: unit_in_header(table.headers[r]) for r in DURATION_ROLES if r in cells}
    mixed = len(set(units.values()) - {""}) > 1  # No one --duration-unit could be right.
    own = {
        role: replace(options, duration_unit=unit) for role, unit in units.items() if mixed and unit
    }
    lengths = {role: _lengths(table, role, own.get(role, options), findings) for role in units}
    if mixed:
        findings.note("Each duration is read in the unit that its header names.")
        for role, unit in filter(all, units.items()):
            lengths[role] = np.array([[1, DURATION_UNITS[unit]], [0, 0]]) @ lengths[role]
    for role, sums in _SUMS.items():
        usable = (terms for terms in map(str.split, sums) if set(terms[::2]) <= cells.keys())
        unwanted = role == "start" and (options.columns or {}).get(role) == ""
        if role in cells or unwanted or not (terms := next(usable, None)):
            continue
        kind, roles = EVENT_NAMES.index(role), terms[::2]
        for before, after in pairwise(roles if kind != START else ()):
            _check_filled(table, before, after, findings)
        lines = np.flatnonzero(np.all([filled(cells[part]) for part in roles], axis=0))
        signs = [1 if sign == "+" else -1 for sign in terms[1::2]]
        lags = np.tensordot(signs, [lengths[part][:, lines] for part in roles[1:]], 1)
        words = [cells[t].take(lines) if t in cells else pa.scalar(t, TEXT) for t in terms]
        text = pc.binary_join_element_wise(*words, pa.scalar(" ", TEXT))
        found.append(Implied(kind, EVENT_NAMES.index(roles[0]), lines, lags, text))
    findings.settle()
    return found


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
