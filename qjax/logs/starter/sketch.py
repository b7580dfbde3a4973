"""What a log's tasks were seen to do, taking each recorded move for a direct one."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from math import inf, isnan, nan, nextafter

import numpy as np

from qjax.logs.cells import natural
from qjax.logs.log import ARRIVAL, DEPARTURE, SERVICE, START
from qjax.logs.outcomes import GAVE_UP, TURNED_AWAY, likely_room
from qjax.logs.records import Records
from qjax.model.network import closure
from qjax.model.spec import ENTRY, EXIT

Event = tuple[int, float, int, str]  # a task, a time, a kind and a station
Call = tuple[str, float, float]  # a station, a start, and the end of that visit or NaN
Span = tuple[int, float, float, float]  # a realization, and when a task came, started and went
Stay = tuple[str, float, float, float]  # the same with its station, which is empty if unnamed


@dataclass
class Sketch:
    moves: Counter[tuple[str, str]] = field(default_factory=Counter)
    stays: dict[str, list[Span]] = field(default_factory=dict)
    paths: set[tuple[str, ...]] = field(default_factory=set)  # of the tasks seen end to end
    left: set[str] = field(default_factory=set)  # the stations that tasks moved on from
    recorded: bool = False  # some move from a station to a station has a row
    vague: bool = False  # some move or station is known to be missing from the log
    added: str = ""  # a station that the log implies but never names
    listed: bool = False  # the table lists every visit
    implied: tuple[str, ...] = ()  # the stations that stand for the time between two visits
    quits: dict[str, list[Span]] = field(default_factory=dict)  # the stays that were given up
    refusing: set[str] = field(default_factory=set)  # where any were turned away; "" if unnamed

    @property
    def complete(self) -> bool:
        """Whether every move seems to be recorded."""
        if self.listed or self.vague or len(self.paths) != 1:
            return self.listed and not self.vague
        return self.moves.keys() <= set(pairwise([ENTRY, *min(self.paths), EXIT]))


def sketch_of(records: Records, time: np.ndarray) -> Sketch:
    task, kind, names = records.event_task, records.event_kind, records.stations.names
    sketch = Sketch(added="last" if names else "desk")
    while sketch.added in names:
        sketch.added += "_"
    sketch.listed, sketch.implied = bool(records.listed), records.implied
    station = records.stations.codes
    station = np.where((kind == SERVICE) & (station < 0), 0, station)
    moved = np.where(kind == START, -1, station)
    rank = _precedence(task, time, kind, moved)[station]
    rank[np.isin([*names, ""], records.implied)[station]] = -inf  # Such a stay has some length.
    order = np.lexsort((rank, kind, time, task))
    order, starts = order[kind[order] != START], order[kind[order] == START]
    named = np.array([*(names or [sketch.added]), ""], object)[station]
    events = zip(*(column[order].tolist() for column in (task, time, kind, named)), strict=True)
    runs = records.line_run[records.task_line].tolist()
    until = np.append(time, nan)[np.full(len(time), -1) if records.until is None else records.until]
    calls: dict[int, list[Call]] = {}
    for key, *call in zip(*(c[starts].tolist() for c in (task, named, time, until)), strict=True):
        calls.setdefault(key, []).append((call[0], call[1], call[2]))
    journeys = []
    outcome, quitting = _outcomes(records, time), []
    for key, own in groupby(events, lambda e: e[0]):
        if outcome[key] == TURNED_AWAY:
            sketch.refusing.add(max(name for *_, name in own))
            continue
        quitting.append(outcome[key] == GAVE_UP)
        starting = sorted(calls.get(key, []), key=lambda call: call[1])
        stays = _stays(_by_starts(list(own), starting), sketch)
        journeys.append((runs[key], _with_starts(stays, starting, sketch)))
    # Where every visit has both a start and an end, none seems to be missing.
    ended = [
        stay
        for (_, stays), quit in zip(journeys, quitting, strict=True)
        for stay in stays[: len(stays) - quit]
        if -inf < stay[1] and stay[3] < inf
    ]
    sketch.listed |= bool(names and ended) and not any(isnan(stay[2]) for stay in ended)
    # An unnamed last service is taken to be where most named ones were.
    endings = Counter(name for _, (*_, (name, *_, went)) in journeys if name and went < inf)
    ending = max(sorted(endings), key=endings.__getitem__, default=sketch.added)
    inside: list[tuple[str, Span]] = []  # the last station of each unfinished task, and its wait
    for (run, stays), quit in zip(journeys, quitting, strict=True):
        arrived, departed = stays[0][1] > -inf, stays[-1][3] < inf
        unnamed = bool(names) and not stays[-1][0]
        lost = unnamed and (len(stays) == 1 or not departed)  # It may have been anywhere.
        unfinished = sketch.listed and lost and not departed
        sketch.vague |= not unfinished and (lost or (unnamed and len(endings) > 1))
        path = tuple(name or ending for name, *_ in stays)
        if unfinished:
            inside.append((path[-2] if len(path) > 1 else ENTRY, (run, *stays.pop()[1:])))
        for at, (name, (_, came, began, went)) in enumerate(zip(path, stays, strict=False)):
            if at and path[at - 1] == name and came == went and isnan(began):
                came = went = nextafter(came, inf)  # It came back behind those who left before it.
            spans = sketch.quits if quit and at == len(path) - 1 else sketch.stays
            spans.setdefault(name, []).append((run, came, began, went))
        sketch.left.update(path[:-1])
        if known := path[:-1] if lost else path:
            sketch.moves.update(
                pairwise([*[ENTRY] * arrived, *known, *[EXIT] * (departed and not quit)])
            )
        if arrived and departed and not quit:
            sketch.paths.add(path)
    # A start may have named what stood for the time between two visits.
    _connect(sketch, [n for n in names if n in sketch.stays or n not in sketch.implied], ending)
    for name, span in inside:
        onward = [to for to in targets_of(sketch, name) if to != EXIT]
        sketch.stays.setdefault(max(onward, key=lambda to: sketch.moves[name, to]), []).append(span)
    return sketch


def _outcomes(records: Records, time: np.ndarray) -> list[int]:
    """[task] as the log says, or as stays of no length suggest."""
    run, outcome = records.line_run[records.task_line], records.outcome
    came, went = (np.append(time, nan)[records.event_of(kind)] for kind in (ARRIVAL, DEPARTURE))
    if len(records.stations.names) < 2 and "outcome" not in records.table.cells:
        outcome = np.where(likely_room(run, came, went)[1], TURNED_AWAY, outcome)
    return list(outcome.tolist())


def _precedence(
    task: np.ndarray, time: np.ndarray, kind: np.ndarray, station: np.ndarray
) -> np.ndarray:
    """[station] how often it is seen after another, less how often before; this orders ties."""
    order = np.lexsort((kind, time, task))
    order = order[station[order] >= 0]
    a, b = order[:-1], order[1:]
    telling = (task[a] == task[b]) & ((time[a] < time[b]) | (kind[a] != kind[b]))
    size = station.max(initial=0) + 2
    after, before = (np.bincount(station[e[telling]], minlength=size) for e in (b, a))
    return (after - before) / np.maximum(after + before, 1) + np.arange(size) * 1e-9


def _by_starts(events: list[Event], calls: list[Call]) -> list[Event]:
    """Put a task's services on one stamp in the order of their starts, where those pair off."""
    if not calls:
        return events
    starts: dict[str, list[float]] = {}
    for station, time, _ in calls:
        starts.setdefault(station, []).append(time)
    keys = [
        (time, kind, own.pop(0) if kind == SERVICE and (own := starts.get(name)) else -inf)
        for _, time, kind, name in events
    ]
    return [events[at] for at in sorted(range(len(events)), key=keys.__getitem__)]


def _stays(events: list[Event], sketch: Sketch) -> list[Stay]:
    """Those of one task, without their starts."""
    came, first = (events[0][1], events[0][3]) if events[0][2] == ARRIVAL else (-inf, "")
    went, last = (events[-1][1], events[-1][3]) if events[-1][2] == DEPARTURE else (inf, "")
    left = [(name, time) for _, time, kind, name in events if kind == SERVICE]
    if not (left and left[-1][1] == went and last in ("", left[-1][0])):
        left.append((last, went))
    sketch.recorded |= len(left) > 1
    if first and not left[0][0]:
        left[0] = (first, went)
    elif first and left[0][0] != first:
        left.insert(0, (first, left[0][1]))
        sketch.vague = True
    times = [came, *(time for _, time in left)]
    return [(name, a, nan, b) for (name, _), (a, b) in zip(left, pairwise(times), strict=True)]


def _with_starts(stays: list[Stay], calls: list[Call], sketch: Sketch) -> list[Stay]:
    """A call may show a visit that no move does."""
    for station, time, until in calls:
        holding = [
            at
            for at, (_, came, _, went) in enumerate(stays)
            if went == until or (isnan(until) and came <= time <= went)
        ] or [0]
        free = [at for at in holding if isnan(stays[at][2])]
        alike = [at for at in free if stays[at][0] == station]
        alike = alike or [at for at in free if not station or stays[at][0] in ("", *sketch.implied)]
        name, came, began, went = stays[at := alike[0] if alike else holding[-1]]
        if alike:
            stays[at] = station or name, min(came, time), time, went
        elif not isnan(began):
            stays[at : at + 1] = (name, came, began, time), (station, time, time, went)
        else:
            stays[at : at + 1] = (station, came, time, time), (name, time, began, went)
        sketch.vague |= not alike
    return stays


def _connect(sketch: Sketch, names: list[str], ending: str) -> None:
    """Add the unseen routes without which a station would have no way in, on or out."""
    moves = sketch.moves
    for name in sketch.left - {at for at, to in moves if to != EXIT}:
        moves[name, ending] += 0
    stations = sorted({*names, *(name for move in moves for name in move)} - {ENTRY, EXIT})
    nodes = [ENTRY, EXIT, *(stations or [ending])]
    index = {name: at for at, name in enumerate(nodes)}
    for edge, side in ((ENTRY, 1), (EXIT, -1)):
        for name in sorted(nodes[2:], key=lambda name: (name in sketch.left) * -side):
            following: list[list[int]] = [[] for _ in nodes]
            for a, b in (move[::side] for move in moves):
                following[index[a]].append(index[b])
            if index[name] not in closure([index[edge]], following):
                moves[(edge, name) if side == 1 else (name, edge)] += 0


def stations_of(sketch: Sketch) -> list[str]:
    """The stations, in the order in which the routes reach them."""
    found = [ENTRY]
    for name in found:
        found.extend(to for to in targets_of(sketch, name) if to not in (*found, EXIT))
    return found[1:]


def targets_of(sketch: Sketch, name: str) -> list[str]:
    return sorted((to for at, to in sketch.moves if at == name), key=natural)
