"""Leaving out the rows that the user names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from qjax.logs.cells import mask, matching
from qjax.logs.files.table import Table
from qjax.logs.findings import Findings, counted, listing, quote, rows_named


def without_unwanted(table: Table, skip: Mapping[str, Sequence[str]], findings: Findings) -> Table:
    """Leave out the rows that match a pattern, in which `*` stands for any text."""
    if not skip:
        return table
    cells, unwanted = dict(table.cells), np.zeros(len(table.rows), bool)
    for name, patterns in skip.items():
        column = cells.pop(f"skip:{name}")
        for pattern in patterns:
            like = re.sub(r"[\\%_]", r"\\\g<0>", pattern).replace("*", "%")
            found = mask(pc.match_like(column, like, ignore_case=True))
            say = findings.note if found.any() else findings.doubt
            say(f"Left out {counted(found.sum(), 'row')} whose {quote(name)} is {quote(pattern)}.")
            unwanted |= found
    if unwanted.all():
        raise findings.error("--skip leaves out every row. Narrow its pattern.")
    if unwanted.any():
        _remark_on_losses(table, unwanted, findings)
    return replace(table, cells=cells).take(~unwanted)


def _remark_on_losses(table: Table, unwanted: np.ndarray, findings: Findings) -> None:
    """What goes with the rows may be more than was meant."""
    cells, headers = table.cells, table.headers
    chosen = {header for role, header in headers.items() if role.startswith("skip:")}
    if "realization" in cells and headers["realization"] not in chosen:
        runs = cells["realization"]
        gone = runs.filter(~mask(pc.is_in(runs, runs.filter(~unwanted)))).unique().to_pylist()
        if gone := [quote(run) for run in gone if run]:
            findings.doubt(
                f"--skip leaves out whole realizations: {listing(gone)}. If they were watched, "
                "give each a row with only its name, or the arrival rates come out high."
            )
    if "event" in cells:
        task = table.task_keys()
        cut = unwanted & matching(cells["event"], "^(arrival|departure)$")
        if (cut := cut & mask(pc.is_in(task, task.filter(~unwanted)))).any():
            findings.doubt(
                f"--skip leaves out an arrival or a departure ({rows_named(table.rows[cut])}) but "
                "keeps other rows of its task, which then seems cut off. Match all of its rows."
            )
