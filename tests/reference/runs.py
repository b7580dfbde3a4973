"""What a log of either clean shape means: one run for each realization."""

from collections import defaultdict
from typing import NamedTuple

import pandas as pd


class Event(NamedTuple):
    """`station` is empty where the row names none."""

    task: str
    kind: str
    station: str


class Run(NamedTuple):
    name: str
    servers: dict
    classes: dict  # by task, the class on arrival
    inside: list  # the tasks that were inside at the start
    stamps: dict  # by time, in order, the events on that stamp
    counted: list  # the classes of the arrivals that count toward the arrival rates
    window: float  # for how long arrivals were watched
    opening: float  # the network is watched at least from here
    closing: float  # and at least to here


def rows_of(log):
    """The rows as dictionaries without their empty cells."""
    rows = log.to_dict("records") if isinstance(log, pd.DataFrame) else log
    return [{k: v for k, v in row.items() if not pd.isna(v) and v != ""} for row in rows]


def text(cell):
    """A name. A column of whole numbers with an empty cell reaches us as floats."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def classes_in(rows):
    return sorted({text(row["class"]) for row in rows if "class" in row})


def read_runs(network, rows):
    groups = defaultdict(list)
    for row in rows:
        groups[text(row.get("realization", ""))].append(row)
    return [_run(network, name, group) for name, group in groups.items()]


def _events(network, rows):
    """Each task's class, and a list of (time, event)."""
    classes, events = {}, []
    for number, row in enumerate(rows):
        if not row.keys() & {"task", "class", "time", "arrival", "departure"}:
            continue
        task = text(row.get("task", f"row {number}"))
        if "class" in row:
            classes[task] = text(row["class"])
        classes.setdefault(task, network.classes[0])
        if "event" in row:
            events.append((row["time"], Event(task, row["event"], text(row.get("station", "")))))
        else:
            kinds = [kind for kind in ("arrival", "departure") if kind in row]
            events += [(row[kind], Event(task, kind, "")) for kind in kinds]
    return classes, [(float(time), event) for time, event in events]


def _merge_last_services(network, classes, events):
    """A service on the stamp of a departure, where the task can exit, is that departure."""
    for departure in [event for event in events if event.kind == "departure"]:
        for service in reversed(events):
            if (
                service[:2] == (departure.task, "service")
                and departure.station in ("", service.station)
                and network.can_exit(classes[service.task], service.station)
            ):
                events.remove(service)
                events[events.index(departure)] = departure._replace(station=service.station)
                break


def _run(network, name, rows):
    classes, events = _events(network, rows)
    stamps = {}
    for time, event in sorted(events, key=lambda pair: pair[0]):
        stamps.setdefault(time, []).append(event)
    for tied in stamps.values():
        _merge_last_services(network, classes, tied)
    arrivals = sorted(
        (time, network.classes.index(classes[event.task]), event.task)
        for time, event in events
        if event.kind == "arrival"
    )
    arrived = [task for *_, task in arrivals]
    counted = [classes[task] for task in arrived]
    inside = sorted(classes.keys() - set(arrived))

    start, end = network.model.get("window_start"), network.model.get("window_end")
    times = list(stamps)
    if end is None:
        end = times[-1] if times else start or 0.0
    opening = start
    if start is None:
        start, counted = (arrivals[0][0], counted[1:]) if arrivals else (end, [])
        opening = min([start, *times])
        first = stamps[times[0]] if times else []
        if len(first) == 1 and first[0].kind != "arrival":  # It only starts the clock.
            del stamps[times[0]]
            if first[0].kind == "departure":
                inside.remove(first[0].task)
    servers = network.servers({k: v for row in rows for k, v in row.items()}) if classes else {}
    return Run(name, servers, classes, inside, stamps, counted, end - start, opening, end)
