"""The order in which each task made its visits."""

from dataclasses import replace

import numpy as np

from qjax.logs.options import Options
from qjax.logs.records import Records
from qjax.logs.shapes import IN, OUT, Visits
from qjax.logs.stamps.clock import day_begins
from qjax.logs.stamps.dates import DAY
from qjax.logs.stamps.parse import DATETIME, TIME_OF_DAY, in_zone


def first_cell(visits: Visits) -> np.ndarray:
    """[visit] the earliest of its times, or -1."""
    cells = [visits.came, visits.began]
    return np.select([cell >= 0 for cell in cells], cells, visits.went)


def past_midnight_by_row(records: Records, visits: Visits) -> Records:
    """A visit's one date is that of its arrival."""
    stamps = records.stamps
    if not stamps.borrowed_dates or records.table.shape != "visit":
        return records
    whole, first = stamps.whole.copy(), first_cell(visits)
    for cell in (visits.began, visits.went):
        own = cell[cell >= 0]
        whole[own] += DAY * (whole[first[cell >= 0]] - whole[own] > DAY / 2)
    return replace(records, stamps=replace(stamps, whole=whole))


def rough_times(
    records: Records, visits: Visits, depth: np.ndarray, options: Options
) -> np.ndarray:
    """[cell, and NaN for -1] times that are good for ordering the cells of one task.

    They count from the task's visit of least `depth`, which tells whether it passed midnight.
    """
    stamps, zone = records.stamps, options.timezone or records.table.zone
    wraps = stamps.clock == TIME_OF_DAY or (stamps.borrowed_dates and records.table.shape == "step")
    if stamps.clock == DATETIME and zone:
        stamps = in_zone(stamps, zone)
    cell = first_cell(visits)
    cells = cell[np.lexsort((depth[visits.station], _side(visits.station)))][::-1]
    cells, origin = cells[cells >= 0], np.zeros(len(records.task_names), np.int64)
    origin[records.event_task[cells]] = stamps.whole[cells]
    time = (stamps.whole - origin[records.event_task]) + stamps.rest
    if wraps and not stamps.elapsed:
        begins = day_begins(options.day_start) if stamps.clock == TIME_OF_DAY else None
        time += DAY * (stamps.whole < begins if begins else time < -DAY / 2)
    return np.append(time, np.nan)


def paired(visits: Visits, line_task: np.ndarray, time: np.ndarray, part: str) -> Visits:
    """Join each row that has only this `part` of a visit to its task's next row at that station."""
    cell, later = (
        getattr(visits, part),
        (visits.went >= 0) | ((visits.began >= 0) & (part == "came")),
    )
    opens = (cell >= 0) & ~later
    rows = np.flatnonzero((opens | ((cell < 0) & later)) & (visits.station >= 0))
    keys = np.stack([visits.station[rows], line_task[visits.line[rows]]])
    order = np.lexsort((~opens[rows], time[first_cell(visits)[rows]], *keys))
    rows, group = rows[order], np.cumsum(np.diff(keys[:, order], prepend=-9).any(0), dtype=int)
    first, step = np.searchsorted(group, group), np.where(opens[rows], 1, -1)

    def counted_in_group(values: np.ndarray) -> np.ndarray:
        total = np.cumsum(values)
        return np.asarray(total - (total - values)[first])

    # A completion with no start is one that takes the count of open visits to a new low.
    floor = -group * (len(rows) + 1)
    lowest = np.minimum.accumulate(floor + np.minimum(counted_in_group(step), 0))
    closes = (step < 0) & (lowest == np.minimum(np.append(0, lowest[:-1]), floor))
    starts, ends = ((first + counted_in_group(chosen))[chosen] for chosen in (opens[rows], closes))
    partner, cell = rows[opens[rows]][np.searchsorted(starts, ends)], cell.copy()
    cell[rows[closes]] = cell[partner]
    return visits._replace(**{part: cell}).take(np.delete(np.arange(len(cell)), partner))


def in_order(visits: Visits, line_task: np.ndarray, time: np.ndarray, depth: np.ndarray) -> Visits:
    """By task, departure and arrival; on one stamp, by the routes and then by the file.

    IN and OUT get their one time as both arrival and departure.
    """
    line, station, came, began, went, _ = visits
    at = np.where(((station == IN) & (came >= 0)) | (went < 0), came, went)
    came, went = (np.where(_side(station) != 0, at, cell) for cell in (came, went))
    since = np.where(came < 0, began, came)
    end = np.nan_to_num(time[np.where(went < 0, since, went)], nan=np.inf)
    task, code = line_task[line], station % len(depth)
    keys = went < 0, np.where(since < 0, end, time[since]), end, _side(station), task
    order = np.lexsort((depth[station], *keys))
    opening = code[order[np.diff(task[order], prepend=-1) != 0]]
    opens = 2 * np.bincount(opening, minlength=len(depth)) > np.bincount(code, minlength=len(depth))
    order = np.lexsort((depth[station], ~opens[station], *keys))
    return visits._replace(came=came, went=went).take(order)


def _side(station: np.ndarray) -> np.ndarray:
    return (station == OUT) * 1 - (station == IN)
