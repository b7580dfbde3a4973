"""Small models, and ways to compare logs."""

import numpy as np
import openpyxl

from qjax import Model

EVENTS = "task,time,event,station\n"


def desk(station=None, **keys):
    """One station."""
    routes = {"entry": "desk", "desk": "exit"}
    return Model(stations={"desk": station or {}}, routes=routes, **keys)


def network(routes, **keys):
    """The stations that some routes name, in alphabetical order."""
    names = sorted({key.split(":")[0].split("@")[0] for key in routes} - {"entry"})
    keys.setdefault("observed_fraction", 0.5)
    return Model(stations={name: {} for name in names}, routes=routes, **keys)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def stays(log):
    """From arrival to departure, task by task."""
    return (log.departure - log.arrival).tolist()


def journey(log, task=0):
    """One task's events, as words such as `service a`."""
    events = np.flatnonzero(log.event_task == task)
    kinds, stations = ("arrival", "service", "departure"), (*log.stations, "")
    return [f"{kinds[log.event_kind[e]]} {stations[log.event_station[e]]}".strip() for e in events]


def content(log):
    """All that a result can depend on."""
    names = (
        "realizations start end servers tasks task_realization task_class event_task event_time "
        "event_kind event_station"
    )
    arrays = {name: getattr(log, name).tolist() for name in names.split()}
    return arrays | {"classes": log.classes, "tick": log.tick}
