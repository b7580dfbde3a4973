"""From the starts of service among a table's events to a log's calls, and who served them."""

from dataclasses import replace
from typing import Any

import numpy as np

from qjax.logs.cells import names_in
from qjax.logs.checks import Routes
from qjax.logs.findings import Findings, counted, quote
from qjax.logs.log import ARRIVAL, CALL_FIELDS, DUTY_FIELDS, START
from qjax.logs.outcomes import SERVED
from qjax.logs.records import Records

CAME_UNSEEN = (
    "The log does not say when tasks arrived, so each is taken to come at its first start. The "
    "wait at its first station is unknown and shows as 0, and predicted waits there may be off."
)


def with_arrivals(records: Records) -> Records:
    """In a table with starts and no arrivals, each task arrives at its first start."""
    kind, task = records.event_kind, records.event_task
    timed = any(role.startswith("arrival") for role in records.table.cells)
    if timed or (kind == ARRIVAL).any() or not (kind == START).any():
        return records
    starts = np.flatnonzero(kind == START)
    starts = starts[np.lexsort((records.stamps.rest[starts], records.stamps.whole[starts]))]
    first = starts[np.unique(task[starts], return_index=True)[1]]
    return replace(
        records.with_events(np.append(np.arange(len(kind)), first)),
        event_kind=np.append(kind, np.full(len(first), ARRIVAL)),
        until=None if records.until is None else np.append(records.until, np.full(len(first), -1)),
        came_unseen=True,
    )


def calls_in(
    records: Records,
    time: np.ndarray,
    station: np.ndarray,
    task_class: np.ndarray,
    routes: Routes,
    findings: Findings,
) -> dict[str, Any]:
    """The fields of a `Log` that hold its calls. `time` and `station` are by event."""
    starts = np.flatnonzero(records.event_kind == START)
    group, names = task_class[records.event_task[starts]], routes.network.stations
    reached = np.zeros((len(routes.network.classes), len(names)), bool)
    for each in np.unique(group[group >= 0]).tolist():
        reached[each, routes.stations(each, START)] = True
    only = np.where(reached.sum(1) == 1, reached.argmax(1), -1)[group]
    at, rows = (
        np.where(records.stations.codes[starts] < 0, only, station[starts]),
        records.event_row,
    )
    unnamed = (at < 0) & (records.stations.codes[starts] < 0)
    if records.lags is not None and "start" not in records.table.cells and unnamed.any():
        findings.doubt(
            f"The durations of {counted(int(unnamed.sum()), 'task')} give only their arrivals and "
            "departures, since the log does not say at which station each wait ended."
        )
    else:
        findings.fault(
            unnamed,
            rows[starts],
            lambda i: f"the start of {records.who(records.event_line[starts[i]])} has no station.",
            "The task can visit several. Name one in each such row, or for a column of starts with "
            "--column start@STATION=NAME.",
        )
    findings.fault(
        (at >= 0) & ~reached[group, at] & reached[group].any(1),
        rows[starts],
        lambda i: (
            f"{records.who(records.event_line[starts[i]])} starts a service at "
            f"{quote(names[at[i]])}, to which no route leads it."
        ),
        f"Mend the station, or [routes] in {routes.network.model.source}.",
    )
    starts, at = starts[at >= 0], at[at >= 0]
    closing = np.full(len(starts), -1) if records.until is None else records.until[starts]
    until, task = np.append(time, np.nan)[closing], records.event_task[starts]
    order = np.lexsort((at, time[starts], np.where(closing < 0, time[starts], until), task))
    columns = task, time[starts], until, at, rows[starts]
    return {name: column[order] for name, column in zip(CALL_FIELDS, columns, strict=True)}


def duties_in(
    records: Records, time: np.ndarray, station: np.ndarray, stations: int
) -> dict[str, Any]:
    """The fields of a `Log` that say when its named servers started or ended a service."""
    if "server" not in records.table.cells:
        return {}
    codes, names = names_in(records.table.cells["server"])
    server, kind = (
        np.append(np.argsort(np.argsort(names)), -1)[codes[records.event_line]],
        records.event_kind,
    )
    station = station if stations > 1 else 0 * station
    served = (kind == START) | ((kind != ARRIVAL) & (records.outcome[records.event_task] == SERVED))
    columns = np.array([records.event_run, station, server, time])[
        :, served & (server >= 0) & (station >= 0)
    ]
    *whole, when = columns[:, np.lexsort(columns[::-1])]
    return dict(zip(DUTY_FIELDS, [*np.array(whole, np.int64), when], strict=True))
