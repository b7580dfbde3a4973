"""A log set against a model: its classes, stations, servers and recorded moves."""

import heapq
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import count, groupby
from typing import NamedTuple

import numpy as np

from qjax.errors import suggest
from qjax.logs.cells import (
    distinct,
    first_of_each,
    fold,
    look_alike,
    look_up,
    missing,
    natural,
    text_of,
)
from qjax.logs.findings import Findings, counted, listing, quote, rows_named
from qjax.logs.log import ARRIVAL, DEPARTURE, EVENT_NAMES, SERVICE, START, Log, select_events
from qjax.logs.records import Records
from qjax.model.network import OUTSIDE, Network, closure, named_classes, resolve, switched_classes
from qjax.model.spec import COLUMN, ENTRY, MAX_CLASSES, MAX_SERVERS, Model

_MOST_STEPS = 20_000  # in the search for one task's order, which then falls back on the model's
_OF_EVENTS = (
    "A service row names the station that the task left for another; its last service is its "
    "departure."
)
_OF_VISITS = (
    "A task enters at its first visit, unless the log gives an earlier time, as a row called Start "
    "does. If names start afresh in each run, add --column realization=NAME."
)


def server_columns(model: Model) -> dict[str, str]:
    """The header of each station's column of servers, where it has one."""
    counts = {name: station.servers for name, station in model.stations.items()}
    return {name: n[COLUMN] for name, n in counts.items() if isinstance(n, Mapping) and COLUMN in n}


def log_classes(records: Records, findings: Findings) -> list[str]:
    """The classes that a log names, in natural order."""
    names = records.classes.names
    if len(names) > MAX_CLASSES:
        raise findings.error(
            f"its column {quote(records.table.headers['class'])} holds {len(names):,} classes, and "
            f"the limit is {MAX_CLASSES:,}. Merge some, or ignore the column with --column class=."
        )
    return sorted(names, key=natural)


def network_for(records: Records, model: Model, findings: Findings) -> Network:
    """The model, resolved against the classes of the log."""
    seen = log_classes(records, findings)
    if model.classes is not None:
        return resolve(model)
    named = list(dict.fromkeys(name for name, _ in named_classes(model)))
    if not seen and named and ENTRY in model.routes and set(named) <= set(switched_classes(model)):
        seen = ["all"]  # The model names only the classes that tasks become.
    matches = zip(seen, look_up(seen, named), strict=False)
    seen = sorted({named[at] if at >= 0 else name for name, at in matches}, key=natural)
    findings.doubt_spelling(look_alike(seen), "classes")
    return resolve(model, seen)


def _matched(records: Records, known: tuple[str, ...], role: str, findings: Findings) -> np.ndarray:
    """The index in `known` of each line's class, or of each event's station; or -1."""
    column, lines = records.stations, records.event_line
    if role == "class":
        column, lines = records.classes, np.arange(len(records.table.rows))
    indices = look_up(column.names, known)
    found = indices[column.codes]
    for name, at in zip(column.names, indices, strict=False):
        if at >= 0 and name != known[at]:
            findings.note(f"The {role} {quote(name)} is read as {quote(known[at])}.")

    def say(at: int) -> str:
        name, who = column.names[column.codes[at]], records.who(lines[at])
        return f"{who} has the unknown {role} {quote(name)}. {suggest(name, known)}"

    remedy = f"Mend the log, or add the {role} to the model."
    unknown = first_of_each(lines, (column.codes >= 0) & (found < 0))
    findings.fault(unknown, records.table.rows[lines], say, remedy)
    return found


def task_classes(records: Records, network: Network, findings: Findings) -> np.ndarray:
    """[task] its class on arrival."""
    if not records.classes.names:
        return np.full(len(records.task_names), _only_class(records, network, findings))
    rows, column = records.table.rows, records.classes
    line_class = _matched(records, network.classes, "class", findings)
    # A task's class is that of its earliest row to give one.
    rank = np.full((3, len(rows)), np.inf)
    rank[:, records.event_line] = (
        records.stamps.whole + records.stamps.rest,
        records.event_kind,
        line_class[records.event_line],
    )
    rank[0, records.event_line[records.event_kind == ARRIVAL]] = -np.inf
    lines = np.flatnonzero(column.codes >= 0)
    if several := records.table.shape in ("event", "visit"):
        lines = lines[np.lexsort(rank[::-1, lines])[::-1]]
    telling = np.full(len(records.task_names), -1)
    telling[records.line_task[lines]] = lines
    findings.fault(
        telling < 0,
        rows[records.task_line],
        lambda task: f"{records.who(records.task_line[task])} has no class.",
        "Fill it in, or ignore the column with --column class=.",
    )
    told = np.append(telling, -1)[records.line_task]
    switched = look_up(switched_classes(network.model), network.classes)
    differs = (line_class >= 0) & (line_class[told] >= 0) & (line_class != line_class[told])
    differs &= ~np.isin(line_class, switched) & several
    if records.table.shape == "visit" and differs.any():
        findings.doubt(
            f"A task's class changes in {rows_named(rows[differs])}, but on no route of the model. "
            'It keeps its class on arrival, unless a route such as "STATION:CLASS" changes it.'
        )
    findings.fault(
        differs & (records.table.shape == "event"),
        rows,
        lambda line: (
            f"{records.who(line)} has the class {quote(network.classes[line_class[line]])}, but "
            f"{quote(network.classes[line_class[told[line]]])} in row {rows[told[line]]}."
        ),
        "Give the class on arrival on all of a task's rows.",
    )
    return line_class[telling]


def _only_class(records: Records, network: Network, findings: Findings) -> int:
    entering = [index for index, rate in enumerate(network.arrival) if rate >= 0]
    switched = switched_classes(network.model)
    entering = [index for index in entering if network.classes[index] not in switched] or entering
    if len(entering) > 1 and len(records.task_names):
        raise findings.error(
            f"it gives no task a class, but {network.model.source} has the classes "
            f"{listing([quote(name) for name in network.classes])}. Name the column with "
            "--column class=NAME, or leave the model one class."
        )
    return entering[0]


def event_stations(records: Records, network: Network, findings: Findings) -> np.ndarray:
    """[event] the station that its row names, or -1."""
    serving = np.isin(records.event_kind, (SERVICE, START))
    station = _matched(records, network.stations, "station", findings)
    if len(network.stations) == 1:
        return np.where(serving, 0, station)
    check_service_stations(records, findings)
    return station


def check_service_stations(records: Records, findings: Findings) -> None:
    """A service row must name its station."""
    lines = records.event_line
    findings.fault(
        (records.event_kind == SERVICE) & (records.stations.codes < 0),
        records.event_row,
        lambda event: f"the service of {records.who(lines[event])} names no station.",
        "Give the station that the task left; --column station=NAME names the column.",
    )


def server_counts(records: Records, model: Model, findings: Findings) -> np.ndarray:
    """[realization, station] the number of servers."""
    headers = server_columns(model)
    read = {name: servers_in(records, name, findings) for name in dict.fromkeys(headers.values())}
    servers = np.empty((len(records.realizations), len(model.stations)), np.int64)
    for index, (name, station) in enumerate(model.stations.items()):
        stated = station.servers
        if isinstance(stated, Mapping):
            servers[:, index] = read[headers[name]] if name in headers else max(stated.values())
        else:
            servers[:, index] = stated if isinstance(stated, int) else 1
    return servers


def servers_in(records: Records, header: str, findings: Findings) -> np.ndarray:
    """[realization] the number in a column of servers, which any of its rows may give."""
    rows, run = records.table.rows, records.line_run
    codes, words = distinct(records.table.cells[f"servers:{header}"])
    digits = [fold(word.replace(",", ".") if word.endswith(",0") else word) for word in words]
    numbers = [int(d) if d.isdecimal() and len(d) < 10 else 0 for d in digits]
    given = np.append(~missing(text_of(words)), False)[codes]
    count = np.array([*numbers, 0])[codes]
    valid = (count >= 1) & (count <= MAX_SERVERS)
    findings.fault(
        given & ~valid,
        rows,
        lambda line: f"column {quote(header)} gives {quote(words[codes[line]])} servers.",
        f"Give a whole number from 1 to {MAX_SERVERS:,}.",
    )
    lines = np.flatnonzero(valid)[::-1]
    first = np.full(len(records.realizations), -1)
    first[run[lines]] = lines
    findings.fault(
        valid & (count != count[first[run]]),
        rows,
        lambda line: (
            f"column {quote(header)} gives {count[line]} servers in realization "
            f"{quote(records.realizations[run[line]])}, but {count[first[run[line]]]} in row "
            f"{rows[first[run[line]]]}."
        ),
        "The number must be constant within a realization: start a new one where it changes.",
    )
    # A realization with no task has no use for servers.
    needy = np.bincount(run[given], minlength=len(first))[run] == 0
    findings.fault(
        needy & (records.line_task >= 0),
        rows,
        lambda line: (
            f"column {quote(header)} is empty throughout realization "
            f"{quote(records.realizations[run[line]])}."
        ),
        "Give its number of servers.",
    )
    return np.where(first >= 0, count[first], 1)


class RecordedMoves(NamedTuple):
    """What is recorded of one task, without its times. None is an end that was cut off."""

    task_class: int
    first: int | None  # the station on its arrival row, or -1
    stamps: tuple[tuple[int, ...], ...]  # the stations of its services, stamp by stamp
    last: int | None
    leaves_on_last_stamp: bool


class Routes:
    """The moves that a network allows."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.station = network.place_station.tolist()
        self.exits = {route.source for route in network.routes if route.target == OUTSIDE}
        self.entries: list[list[int]] = [[] for _ in network.classes]
        for route in network.routes:
            if route.source == OUTSIDE:
                self.entries[route.task_class].append(route.target)
        self.hides = [network.parameters[index].known != 1 for index in network.fraction]
        self.reachable = cache(lambda group: sorted(self._from(self.entries[group])))

    def _from(self, places: list[int] | tuple[int, ...]) -> set[int]:
        return closure(places, self.network.successors)

    def stations(self, task_class: int, kind: int) -> list[int]:
        """The stations that a row of this kind can name, for a class on arrival."""
        places = self.entries[task_class] if kind == ARRIVAL else self.reachable(task_class)
        if kind == SERVICE:
            places = [place for place in places if self.network.successors[place]]
        elif kind == DEPARTURE:
            places = [place for place in places if place in self.exits]
        return sorted({self.station[place] for place in places})

    def revisits(self, station: int) -> bool:
        """Whether a task can come back to a station."""
        here = [place for place, at in enumerate(self.station) if at == station]
        after = self._from([to for place in here for to in self.network.successors[place]])
        return not after.isdisjoint(here)

    def arrange(self, recorded: RecordedMoves) -> tuple[tuple[int, ...], bool]:
        """The stations of a task's services in order, and whether the last is its departure."""
        for merging in (True, False) if recorded.leaves_on_last_stamp else (False,):
            if (order := self._walk(recorded, merging)) is not None:
                return order, merging
        *before, final = recorded.stamps
        leaves = recorded.leaves_on_last_stamp
        exits = self.stations(recorded.task_class, DEPARTURE) if leaves else []
        leaving = [at for at in final if at in exits and recorded.last in (-1, at)][-1:]
        final = tuple(sorted(final, key=lambda at: at in leaving))
        return tuple(at for stamp in (*before, final) for at in stamp), bool(leaving)

    def _walk(self, recorded: RecordedMoves, merging: bool) -> tuple[int, ...] | None:
        """The order that the routes allow with the fewest hidden moves, by Dijkstra's search."""
        stamps, turn = (*recorded.stamps, ()), count()
        starts = self.reachable(recorded.task_class)
        if recorded.first is not None:
            starts = self.entries[recorded.task_class]
            starts = [place for place in starts if recorded.first in (-1, self.station[place])]
        # A trail is a linked list, latest station first.
        heap: list[tuple] = [(0, next(turn), (place, 0, stamps[0]), ()) for place in starts]
        seen: set[tuple] = set()
        while heap and len(seen) < _MOST_STEPS:
            hidden, _, state, trail = heapq.heappop(heap)
            if state in seen:
                continue
            seen.add(state)
            place, stamp, waiting = state
            at, following = self.station[place], self.network.successors[place]
            leaves = place in self.exits and recorded.last in (-1, at)
            if merging and leaves and stamp == len(stamps) - 2 and waiting == (at,):
                return tuple(_unwound((at, trail)))[::-1]
            if not merging and not waiting and (leaves or recorded.last is None):
                return tuple(_unwound(trail))[::-1]
            for target in following if self.hides[at] else ():
                heapq.heappush(heap, (hidden + 1, next(turn), (target, stamp, waiting), trail))
            if at in waiting:
                index = waiting.index(at)
                left = waiting[:index] + waiting[index + 1 :]
                then = (stamp, left) if left else (stamp + 1, stamps[stamp + 1])
                for target in following:
                    heapq.heappush(heap, (hidden, next(turn), (target, *then), (at, trail)))
        return None


def _unwound(trail: tuple) -> Iterator[int]:
    while trail:
        station, trail = trail
        yield station


def arrange_ties(log: Log, routes: Routes, findings: Findings) -> Log:
    """Order each task's services on one stamp by the routes, and merge one that is its departure.

    The events must already be sorted by task, time, kind and station.
    """
    task, time, kind = log.event_task, log.event_time, log.event_kind
    same_stamp = (task[1:] == task[:-1]) & (time[1:] == time[:-1])
    tied = np.flatnonzero(same_stamp & (kind[:-1] == SERVICE))
    if not len(tied):
        return log
    _check_repeats(log, tied, routes, findings)
    station, row, kept = log.event_station.copy(), log.event_row.copy(), np.ones(len(task), bool)
    tasks, arrange = np.unique(task[tied]), cache(routes.arrange)
    spans = np.searchsorted(task, [tasks, tasks + 1]).T.tolist()
    times, kinds, named = time.tolist(), kind.tolist(), station.tolist()
    for group, (begin, end) in zip(log.task_class[tasks].tolist(), spans, strict=True):
        low, high = begin + (kinds[begin] == ARRIVAL), end - (kinds[end - 1] == DEPARTURE)
        stamps = groupby(range(low, high), times.__getitem__)
        order, merged = arrange(
            RecordedMoves(
                group,
                named[begin] if low > begin else None,
                tuple(tuple(named[event] for event in events) for _, events in stamps),
                named[high] if high < end else None,
                high < end and times[high] == times[high - 1],
            )
        )
        if list(order) != named[low:high]:
            row[low + np.lexsort((np.array(order), time[low:high]))] = log.event_row[low:high]
            station[low:high] = order
        if merged:
            station[high], kept[high - 1] = order[-1], False
    if dropped := int((~kept).sum()):
        findings.note(f"Read as the departure on its stamp: {counted(dropped, 'service row')}.")
    return select_events(replace(log, event_station=station, event_row=row), kept)


def _who(log: Log, event: int) -> str:
    task = log.event_task[event]
    run = f" of realization {quote(log.realizations[log.task_realization[task]])}"
    return f"task {quote(log.tasks[task])}{run if len(log.realizations) > 1 else ''}"


def _check_repeats(log: Log, tied: np.ndarray, routes: Routes, findings: Findings) -> None:
    station = log.event_station
    again = tied[(log.event_kind[tied + 1] == SERVICE) & (station[tied + 1] == station[tied])] + 1
    once = [at for at in np.unique(station[again]).tolist() if not routes.revisits(at)]
    findings.fault(
        np.isin(station[again], once),
        log.event_row[again],
        lambda i: (
            f"{_who(log, again[i])} has a duplicate service at "
            f"{quote(log.stations[station[again[i]]])}; the first is in row "
            f"{log.event_row[again[i] - 1]}."
        ),
        "No route leads back to that station. Remove the repeats.",
    )


def check_stations(log: Log, routes: Routes, findings: Findings) -> None:
    """Each class must be able to enter, and each row's station to play the part it is given."""
    network, kind, station = routes.network, log.event_kind, log.event_station
    model, group = network.model, log.task_class[log.event_task]
    shut = np.array(network.arrival)[group] < 0
    opening = np.diff(log.event_task, prepend=-1) != 0
    findings.fault(
        shut & opening,
        log.event_row,
        lambda e: f"{_who(log, e)} has the class {quote(log.classes[group[e]])}, with no entry.",
        f'Add an entry for it to [routes] in {model.source}, as in "entry:CLASS" = "STATION".',
    )
    verbs = ("enter at", "move on to another station from", "exit from")
    allowed = np.ones((len(log.classes), len(verbs), len(log.stations) + 1), bool)
    for task_class in np.unique(group[(station >= 0) & ~shut]).tolist():
        allowed[task_class, :, :-1] = False
        for part in range(len(verbs)):
            allowed[task_class, part, routes.stations(task_class, part)] = True
    barred = ~allowed[group, kind, station] & ~(log.gave_up[log.event_task] & (kind == DEPARTURE))
    findings.fault(
        barred,
        log.event_row,
        lambda e: (
            f"{_who(log, e)} has its {EVENT_NAMES[kind[e]]} at {quote(log.stations[station[e]])}, "
            f"but no route lets class {quote(log.classes[group[e]])} {verbs[kind[e]]} it."
        ),
        f"Mend the station, or [routes] in {model.source}. "
        + (_OF_VISITS if log.listed else _OF_EVENTS),
    )
    unseen = np.array([network.parameters[index].known == 0 for index in network.fraction])

    def say(event: int) -> str:
        name = log.stations[station[event]]
        stated = (model.stations[name].observed_fraction, model.observed_fraction) != (None, None)
        return (
            f"{_who(log, event)} has a service at {quote(name)}, "
            f"{'whose observed_fraction is 0' if stated else 'which has no observed_fraction'}."
        )

    findings.fault(
        (kind == SERVICE) & ~barred & unseen[station],
        log.event_row,
        say,
        f"In {model.source}, set observed_fraction to the share of moves that the log records: "
        '1 for all, or "unknown".',
    )
