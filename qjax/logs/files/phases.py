"""Tables in which a row may be only one phase of a visit, such as its start."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qjax.logs.cells import TEXT, blanked, distinct, filled, look_up, matching
from qjax.logs.files.columns import column_option
from qjax.logs.files.table import Table
from qjax.logs.files.tools import GAVE_UP, PASSING, TURNED_AWAY, UNFINISHED
from qjax.logs.findings import Findings, counted, listing, quote, rows_named


def _phases(table: Table) -> dict[str, pa.Array]:
    """By header. A row with no time of its own has no phase."""
    roles = (role for role in table.cells if role.startswith("aside:phase"))
    untimed = ~filled(table.cells["departure"])
    return {table.headers[role]: blanked(table.cells[role], untimed) for role in roles}


def in_phase(table: Table, phases: Sequence[str]) -> np.ndarray:
    """[line] whether a table of visits says that it is one of these."""
    found = np.zeros(len(table.rows), bool)
    for codes, words in map(distinct, _phases(table).values()):
        found |= look_up(words, phases)[codes] >= 0
    return found


def completions_as_visits(table: Table) -> Table:
    """A table of events that says `complete` is one of phases, or of one station."""
    if table.shape != "event" or not matching(events := table.cells["event"], "^complete$").any():
        return table

    def where(word: str, text: str, cells: pa.Array) -> pa.Array:
        return pc.if_else(pa.array(matching(events, f"^{word}$")), pa.scalar(text, TEXT), cells)

    if "station" not in table.cells:
        return replace(table, cells=table.cells | {"event": where("complete", "departure", events)})
    if not matching(events, f"^(|arrival|start|complete|departure|{'|'.join(PASSING)})$").all():
        return table  # The odd rows are refused later, by name.
    names = {"time": "departure", "event": "aside:phase"}
    cells, headers = (
        {names.get(k, k): v for k, v in d.items()} for d in (table.cells, table.headers)
    )
    station = where("departure", "End", cells["station"])
    cells["station"] = pc.if_else(
        pa.array(filled(station)), station, where("arrival", "Start", station)
    )
    return replace(table, cells=cells, headers=headers)


def starts_and_ends(table: Table, outcomes: Sequence[str], findings: Findings) -> Table:
    """A table of visits without its other phases. A row for giving up must not pass for a visit."""
    if table.shape != "visit":
        return table
    if (
        in_phase(table, ["complete", "completed"]).any()
        and not {"arrival", "start"} & table.cells.keys()
    ):
        phases = {role: c for role, c in table.cells.items() if role.startswith("aside:phase")}
        spelled = {
            r: pc.replace_substring_regex(c, "(?i)^started$", "start") for r, c in phases.items()
        }
        table = replace(table, cells=table.cells | spelled)
    for header, cells in _phases(table).items():
        codes, words = distinct(cells)
        unserved = look_up(words, UNFINISHED)[:-1] >= 0
        leaving = look_up(words, [*GAVE_UP, *TURNED_AWAY, *outcomes])[:-1] >= 0
        unserved &= ~leaving | (table.headers.get("outcome") != header)
        if odd := np.flatnonzero(unserved).tolist():
            other = (
                " Or give the model's station a `patience` or a `room`, and name the column with "
                f"{column_option('outcome', header)}."
            )
            skips = " ".join(f"--skip {quote(f'{header}={words[code]}')}" for code in odd)
            raise findings.error(
                f"a visit is read as served, but column {quote(header)} says "
                f"{quote(words[odd[0]])} in {rows_named(table.rows[codes == odd[0]])}. To read "
                f"the served ones alone, add {skips}. The fit then knows nothing of the other "
                "rows, and takes nobody to give up." + other * bool(leaving[odd[0]])
            )
        if passing := [quote(words[at]) for at in np.flatnonzero(look_up(words, PASSING) >= 0)]:
            findings.doubt(
                f"Passed over {counted(int(in_phase(table, PASSING).sum()), 'row')} whose "
                f"{quote(header)} is {listing(passing)}. A wait runs from the end of the visit "
                "before, and a service from its start to its completion, with any pause."
            )
    return table.take(~in_phase(table, PASSING))
