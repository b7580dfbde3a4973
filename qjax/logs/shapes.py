"""The cells that hold times, in each shape of table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qjax.logs.cells import TEXT, Names, distinct, filled, look_up, mask, matching, text_of
from qjax.logs.files.phases import in_phase
from qjax.logs.files.table import Table
from qjax.logs.findings import Findings, counted, quote
from qjax.logs.log import ARRIVAL, DEPARTURE, EVENT_NAMES, START
from qjax.logs.options import STEP_ROLES

# In place of a visit's station: the times at which a task entered the network, and left it.
IN, OUT = -2, -3
_KINDS = np.array([ARRIVAL, START, DEPARTURE])  # of the STEP_ROLES
_MARKER = r"^((process|case)[ _]?)?{}([ _]?event)?$"


class Visits(NamedTuple):
    """A row or a step each, in the order of the file."""

    line: np.ndarray
    station: np.ndarray  # among the names of the stations; or -1, IN or OUT
    came: np.ndarray  # the cell with its arrival, or -1
    began: np.ndarray
    went: np.ndarray
    goes_on: np.ndarray  # whether the table says that the task had not left, unless OUT follows

    def take(self, chosen: np.ndarray) -> "Visits":
        return Visits._make(column[chosen] for column in self)


class TimeCells(NamedTuple):
    """Where there are `visits`, an arrival or a departure is only that of a visit."""

    line: np.ndarray
    kind: np.ndarray
    text: pa.Array
    stations: Names  # by cell
    visits: Visits | None = None


def time_cells(
    table: Table, stations: Names, known: Sequence[str], findings: Findings
) -> TimeCells:
    """`stations` is by line, and `known` holds the names in the model."""
    if table.shape == "event":
        return _of_events(table, stations, findings)
    if table.shape == "step":
        return _of_steps(table)
    line, side, text = _filled_cells(table, STEP_ROLES)
    named = Names(stations.codes[line], stations.names)
    if table.shape == "task":
        return TimeCells(line, _KINDS[side], text, named)
    if "arrival" not in table.cells:
        side[(side == 2) & in_phase(table, ["arrival"])[line]] = 0
    side[(side == 2) & in_phase(table, ["start"])[line]] = 1
    cell = np.full((3, len(table.rows)), -1)
    cell[side, line] = np.arange(len(line))
    ends = np.where(cell[0] < 0, cell[1], cell[0]), cell[2]
    lasting = (ends[0] >= 0) & (ends[1] >= 0)
    lasting[lasting] = mask(pc.not_equal(*(text.take(at[lasting]) for at in ends)))
    station = _with_markers(stations, known, lasting, findings)
    goes_on = np.full(len(station), OUT in station)
    if "aside:next" in table.cells:
        goes_on = matching(table.cells["aside:next"], r"^\d")
    visits = Visits(np.arange(len(station)), station, cell[0], cell[1], cell[2], goes_on)
    visits = visits.take((station != -1) | (cell >= 0).any(0))
    return TimeCells(line, _KINDS[side], text, named, visits)


def _filled_cells(table: Table, roles: Sequence[str]) -> tuple[np.ndarray, np.ndarray, pa.Array]:
    """The line, the index of the role and the text of each."""
    empty = pa.array([""], TEXT).take(np.zeros(len(table.rows), int))
    every = pa.concat_arrays([table.cells.get(role, empty) for role in roles])
    role, line = np.divmod(np.flatnonzero(filled(every)), len(table.rows))
    return line, role, every.filter(filled(every))


def _of_events(table: Table, stations: Names, findings: Findings) -> TimeCells:
    cells = table.cells
    codes, words = distinct(cells["event"])
    kind, timed = look_up(words, EVENT_NAMES)[codes], filled(cells["time"])
    findings.fault(
        (kind < 0) & (timed | (codes >= 0)),
        table.rows,
        lambda at: f"the event is {quote(words[codes[at]]) if codes[at] >= 0 else 'empty'}.",
        "An event must be arrival, start, service or departure.",
    )
    findings.fault(
        (kind >= 0) & ~timed,
        table.rows,
        lambda at: f"the {EVENT_NAMES[kind[at]]} of task {quote(cells['task'][at])} has no time.",
        "Fill it in, or remove the row if the event was not seen.",
    )
    line = np.flatnonzero(timed)
    named = Names(stations.codes[line], stations.names)
    return TimeCells(line, kind[line], cells["time"].filter(timed), named)


def _of_steps(table: Table) -> TimeCells:
    steps = [role.partition("@") for role in table.cells if ":" not in role]
    names = list(dict.fromkeys(station for *_, station in steps if station))
    places = [*(f"@{name}" for name in names), ""]
    roles = [side + place for place in places for side in STEP_ROLES]
    line, role, text = _filled_cells(table, roles)
    station, side = np.divmod(role, 3)
    inner = station < len(names)
    place = np.where(inner, station, np.where(side, OUT, IN))
    place[~inner & (side == 1)] = -1
    size = len(names) - OUT
    keys, visit = np.unique(line * size + place - OUT, return_inverse=True)
    cell = np.full((3, len(keys)), -1)
    cell[side, visit] = np.arange(len(line))
    goes_on = np.full(len(keys), "departure" in table.cells)
    visits = Visits(keys // size, keys % size + OUT, cell[0], cell[1], cell[2], goes_on)
    named = Names(np.where(inner, station, -1), names)
    # A start alone does not say that the log lists a station's visits.
    return TimeCells(line, _KINDS[side], text, named, visits.take((cell[0] >= 0) | (cell[2] >= 0)))


def _with_markers(
    stations: Names, known: Sequence[str], lasting: np.ndarray, findings: Findings
) -> np.ndarray:
    """[line] its station, or IN and OUT for rows such as Start and End, none of which lasts."""
    codes, names = np.append(np.arange(len(stations.names)), -1), text_of(stations.names)
    free = look_up(stations.names, known)[:-1] < 0
    free &= ~np.isin(codes[:-1], stations.codes[lasting])
    for place, word, verb in ((IN, "start", "entered"), (OUT, "end", "left")):
        marks = np.flatnonzero(matching(names, _MARKER.format(word)) & free)
        codes[marks] = place
        for code in marks:
            findings.note(
                f"{quote(stations.names[code])} is no station, but marks when a task {verb} the "
                f"network: {counted(int((stations.codes == code).sum()), 'row')}."
            )
    return codes[stations.codes]
