"""A commented first model for a log, with the stations, routes and servers that it shows."""

import json
import os
import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from math import inf
from typing import Any

import numpy as np

from qjax.logs import checks
from qjax.logs.cells import look_alike, natural
from qjax.logs.files.table import Source, source_name
from qjax.logs.findings import Findings, counted, quote
from qjax.logs.log import ARRIVAL, DEPARTURE, SERVICE
from qjax.logs.options import Options
from qjax.logs.records import Records, read_records
from qjax.logs.stamps.parse import NUMBER
from qjax.logs.times import check_order, event_times
from qjax.logs.visits.journeys import as_events
from qjax.logs.window import Window
from qjax.model.disciplines import DISCIPLINES
from qjax.model.network import closure
from qjax.model.spec import ENTRY, EXIT, MAX_STATIONS

_SERVERS = "servers:servers"
_MOST_SERVERS = 8  # Past this, overtaking more likely means that there is no queue order.

Span = tuple[int, float, float]  # a realization, and when a task came to a station and went


@dataclass
class _Sketch:
    """What the tasks were seen to do, taking each recorded move for a direct one."""

    moves: Counter[tuple[str, str]] = field(default_factory=Counter)
    stays: dict[str, list[Span]] = field(default_factory=dict)
    paths: set[tuple[str, ...]] = field(default_factory=set)  # of the tasks seen end to end
    left: set[str] = field(default_factory=set)  # the stations that tasks moved on from
    recorded: bool = False  # some move from a station to a station has a row
    vague: bool = False  # some move or station is known to be missing from the log
    added: str = ""  # a station that the log implies but never names
    listed: bool = False  # the table lists every visit
    implied: tuple[str, ...] = ()  # the stations that stand for the time between two visits

    @property
    def complete(self) -> bool:
        """Whether every move seems to be recorded."""
        if self.listed or self.vague or len(self.paths) != 1:
            return self.listed and not self.vague
        return self.moves.keys() <= set(pairwise([ENTRY, *min(self.paths), EXIT]))


def starter_model(source: Source, **options: Any) -> str:
    """The text of a model file that can explain a log. `options` are those of `read_log`."""
    findings, checked = Findings(source_name(source)), Options(**options)
    records = read_records(source, checked, findings, wanted={"servers": False})
    records = as_events(records, None, checked, findings)
    if len(records.stations.names) > 1:
        checks.check_service_stations(records, findings)
    _check_station_names(records, findings)
    findings.settle()
    classes = checks.log_classes(records, findings)
    time = event_times(records, None, Window(), checked, findings).time
    check_order(records, time, findings)
    findings.settle()
    sketch = _sketch(records, time)
    lines = [
        f"# A starter model for {quote(os.path.basename(findings.source))}: "
        f"{counted(len(records.task_names), 'task')} in "
        f"{counted(len(records.realizations), 'realization')}.",
        "# It states only what the log shows. Edit it, then run `qjax check MODEL LOG`.",
        "",
        *([f"classes = {_list(classes)}", ""] if classes else []),
        *_top_lines(records, time, sketch),
        *_log_lines(checked),
        *_station_lines(sketch, _server_column(records), bool(classes)),
        *_route_lines(sketch),
    ]
    findings.warn()
    return "\n".join(lines) + "\n"


def _check_station_names(records: Records, findings: Findings) -> None:
    codes, names = records.stations
    if len(names) >= MAX_STATIONS:
        raise findings.error(
            f"it names {len(names):,} stations, and the limit is {MAX_STATIONS}. Merge some."
        )
    barred = [name in (ENTRY, EXIT) or bool(set(name) & set("@:")) for name in names]
    findings.fault(
        np.array([*barred, False])[codes],
        records.event_row,
        lambda event: f"a station cannot be called {quote(names[codes[event]])}.",
        "Use a name other than entry and exit, without @ or :"
        + ("." if records.listed else ", or leave the cell empty."),
    )
    findings.doubt_spelling(look_alike(names), "stations")


def _sketch(records: Records, time: np.ndarray) -> _Sketch:
    task, kind, names = records.event_task, records.event_kind, records.stations.names
    sketch = _Sketch(added="last" if names else "desk")
    while sketch.added in names:
        sketch.added += "_"
    sketch.listed, sketch.implied = bool(records.listed), records.implied
    station = records.stations.codes
    station = np.where((kind == SERVICE) & (station < 0), 0, station)
    order = np.lexsort((_precedence(task, time, kind, station)[station], kind, time, task))
    named = np.array([*(names or [sketch.added]), ""], object)[station]
    events = zip(*(column[order].tolist() for column in (task, time, kind, named)), strict=True)
    runs = records.line_run[records.task_line].tolist()
    journeys = [
        (runs[key], _stays(list(own), sketch)) for key, own in groupby(events, lambda e: e[0])
    ]
    # An unnamed last service is taken to be where most named ones were.
    endings = Counter(name for _, (*_, (name, _, went)) in journeys if name and went < inf)
    ending = max(sorted(endings), key=endings.__getitem__, default=sketch.added)
    inside: list[tuple[str, Span]] = []  # the last station of each unfinished task, and its wait
    for run, stays in journeys:
        arrived, departed = stays[0][1] > -inf, stays[-1][2] < inf
        unnamed = bool(names) and not stays[-1][0]
        lost = unnamed and (len(stays) == 1 or not departed)  # It may have been anywhere.
        unfinished = sketch.listed and lost and not departed
        sketch.vague |= not unfinished and (lost or (unnamed and len(endings) > 1))
        path = tuple(name or ending for name, *_ in stays)
        if unfinished:
            inside.append((path[-2] if len(path) > 1 else ENTRY, (run, *stays.pop()[1:])))
        for name, (_, came, went) in zip(path, stays, strict=False):
            sketch.stays.setdefault(name, []).append((run, came, went))
        sketch.left.update(path[:-1])
        if known := path[:-1] if lost else path:
            sketch.moves.update(pairwise([*[ENTRY] * arrived, *known, *[EXIT] * departed]))
        if arrived and departed:
            sketch.paths.add(path)
    _connect(sketch, names, ending)
    for name, span in inside:
        onward = [to for to in _targets(sketch, name) if to != EXIT]
        sketch.stays.setdefault(max(onward, key=lambda to: sketch.moves[name, to]), []).append(span)
    return sketch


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


def _stays(
    events: list[tuple[int, float, int, str]], sketch: _Sketch
) -> list[tuple[str, float, float]]:
    """One task's stations, each with when it came and went. An unnamed station is empty."""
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
    return [(name, *span) for (name, _), span in zip(left, pairwise(times), strict=True)]


def _connect(sketch: _Sketch, names: list[str], ending: str) -> None:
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


def _overtaken(stays: list[Span]) -> dict[int, int]:
    """For each realization, the most earlier arrivals that any task left behind."""
    most: dict[int, int] = {}
    for run, own in groupby(sorted(stays), lambda stay: stay[0]):
        latest: list[float] = []  # the few latest departures so far
        most[run] = 0
        for _, _, went in own:
            at = bisect_right(latest, went)
            most[run] = max(most[run], len(latest) - at)
            latest.insert(at, went)
            del latest[:-1000]
    return most


def _server_column(records: Records) -> tuple[str, np.ndarray] | None:
    """A column called servers and its counts, if it gives one for each realization."""
    for header in (name for role, name in records.table.headers.items() if role == _SERVERS):
        findings = Findings("")
        counts = checks.servers_in(records, "servers", findings)
        if not findings.faulty:
            return header, counts
    return None


def _log_lines(options: Options) -> Iterator[str]:
    if stated := options.stated():
        yield from ("", "# How to read the log, so that no command needs these options.", "[log]")
    for key, value in stated.items():
        for name, entry in value.items() if isinstance(value, dict) else [(None, value)]:
            text = _list(entry) if isinstance(entry, list) else entry
            text = _text(entry) if isinstance(entry, str) else text
            yield f"{key}{'' if name is None else '.' + _key(name)} = {text}"
    if options.tick:
        yield "# The tick is in the model's time_unit, so change the two together."


def _top_lines(records: Records, time: np.ndarray, sketch: _Sketch) -> Iterator[str]:
    examples = ("0", f"{time.max(initial=1):.6g}")
    if records.stamps.clock == NUMBER:
        yield "# The times are plain numbers, so rates are per unit of them. This only labels it."
        yield '# time_unit = "s"'
    else:
        examples = ('"09:00"', '"17:00"')
        yield "# Rates are per this unit: ms, s, min, h or d."
        yield 'time_unit = "s"'
    yield ""
    yield "# The law of service, with its spread left free. Or lognormal, weibull or exponential."
    yield 'service = "gamma"'
    yield ""
    yield "# When arrivals were watched in each realization. State it if you know it: the default,"
    yield "# from the first arrival to the last event, leaves out the quiet time at both ends."
    yield f"# window_start = {examples[0]}"
    yield f"# window_end = {examples[1]}"
    if sketch.recorded:
        yield ""
        yield "# The share of moves between stations that the log records: 1 if it records all."
        yield f"observed_fraction = {1 if sketch.complete else _text('unknown')}"


def _station_lines(
    sketch: _Sketch, column: tuple[str, np.ndarray] | None, classes: bool
) -> Iterator[str]:
    stations = _stations(sketch)
    for name in stations:
        overtaken = _overtaken(sketch.stays.get(name, []))
        needed = max(overtaken.values(), default=0) + 1
        certain = (len(stations) == 1 and not sketch.left) or sketch.complete
        yield ""
        if name == sketch.added:
            yield "# The log does not name this station. Rename it, or put several in its place."
        yield f"[stations.{_key(name)}]"
        if name in sketch.implied:
            yield 'discipline = "delay"  # the time between two visits that the log lists'
            continue
        servers: object = needed
        ordered = not sketch.vague and (needed == 1 or (certain and needed <= _MOST_SERVERS))
        if column and len(stations) == 1:
            servers = f"{{ column = {_text(column[0])} }}"
            ordered = certain and all(most < column[1][run] for run, most in overtaken.items())
        elif not ordered:
            servers = 1
        if ordered:
            others = ", ".join(other for other in DISCIPLINES if other != "fcfs")
            yield f'discipline = "fcfs"  # or {others}'
        else:
            reason = "tasks leave out of order" if needed > 1 else "the log does not show the order"
            yield f'discipline = "ps"  # allows any order, since {reason}; or loose, fcfs, ...'
        fewest = ordered and servers == needed > 1
        yield f"servers = {servers}" + "  # the fewest that explain who overtakes whom" * fewest
        if classes:
            yield "# shared_rate = true  # one rate for all classes"


def _stations(sketch: _Sketch) -> list[str]:
    """The stations, in the order in which the routes reach them."""
    found = [ENTRY]
    for name in found:
        found.extend(to for to in _targets(sketch, name) if to not in (*found, EXIT))
    return found[1:]


def _targets(sketch: _Sketch, name: str) -> list[str]:
    return sorted((to for at, to in sketch.moves if at == name), key=natural)


def _route_lines(sketch: _Sketch) -> Iterator[str]:
    yield ""
    yield '# Where tasks go next: "name", a list (chances unknown) or { name = chance, ... }.'
    if sketch.left and not sketch.complete:
        yield "# A move that the log missed looks like a short cut. Remove any that cannot happen."
    yield "[routes]"
    for name in (ENTRY, *_stations(sketch)):
        targets = _targets(sketch, name)
        if len(targets) == 1:
            yield f"{_key(name)} = {_text(targets[0])}"
        else:
            seen = ", ".join(f"{sketch.moves[name, to]:,}" for to in targets)
            yield f"{_key(name)} = {_list(targets)}  # times seen: {seen}"


def _text(name: str) -> str:
    return json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _text(name)


def _list(names: list[str]) -> str:
    return f"[{', '.join(map(_text, names))}]"
