"""The text of a starter model, with comments on what was guessed."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from qjax.errors import InputError
from qjax.logs import checks
from qjax.logs.calls import with_arrivals
from qjax.logs.cells import look_alike
from qjax.logs.files.columns import column_option
from qjax.logs.files.table import Source, source_name
from qjax.logs.findings import Findings, counted, listing, quote
from qjax.logs.options import Options
from qjax.logs.records import Records, read_records
from qjax.logs.seats import FAR, Spells, fewest_servers
from qjax.logs.stamps.parse import NUMBER
from qjax.logs.starter.day import follows_the_hour
from qjax.logs.starter.roles import propose
from qjax.logs.starter.sketch import Sketch, Span, sketch_of, stations_of, targets_of
from qjax.logs.starter.staffing import (
    Staffing,
    most_present,
    named_servers,
    staffing,
    with_quitters,
)
from qjax.logs.starter.survey import Survey, survey
from qjax.logs.times import EventTimes, check_order, event_times
from qjax.logs.visits.journeys import as_events
from qjax.logs.window import Window
from qjax.model.disciplines import DISCIPLINES
from qjax.model.spec import ENTRY, EXIT, MAX_STATIONS, PROFILE

_SERVERS = "servers:servers"


class Starter(NamedTuple):
    text: str
    assumed: list[str]  # its guesses, a sentence each


class _Reading(NamedTuple):
    records: Records
    times: EventTimes
    findings: Findings
    guessed: dict[str, Any]  # keywords of `read_log`


def starter_model(source: Source, **options: Any) -> str:
    """The text of a model file that can explain a log. `options` are those of `read_log`."""
    return make_starter(source, Options(**options)).text


def make_starter(source: Source, options: Options) -> Starter:
    source_name(source)  # which refuses another type
    seen = survey(source, options) if not _is_a_pipe(source) else None
    records, (_, time, tick), findings, guessed = _read(source, options, seen)
    classes, sketch = checks.log_classes(records, findings), sketch_of(records, time)
    used = {*records.table.headers.values(), *(options.skip or ())}
    unused = [quote(c.header) for c in (seen.columns if seen else ()) if c.header not in used]
    column = _server_column(records) if len(stations_of(sketch)) == 1 else None
    staff = _staff(sketch, tick, column and column[1], named_servers(records, time))
    hourly = follows_the_hour(records, tick)
    lines = [
        f"# A starter model for {quote(os.path.basename(findings.source))}: "
        f"{counted(len(records.task_names), 'task')} in "
        f"{counted(len(records.realizations), 'realization')}.",
        "# It states only what the log shows. Edit it, then run `qjax check MODEL LOG`.",
        "",
        *([f"classes = {_list(classes)}", ""] if classes else []),
        *_top_lines(records, time, sketch, hourly),
        *_log_lines(options, guessed, unused),
        *_station_lines(sketch, staff, column[0] if column else "", bool(classes)),
        *_route_lines(sketch),
    ]
    findings.warn()
    return Starter(
        "\n".join(lines) + "\n",
        [*_assumptions(guessed, unused, staff), *_of_the_day(sketch, hourly, staff)],
    )


def _is_a_pipe(source: Source) -> bool:
    """Such a source can be read only once."""
    return isinstance(source, str | os.PathLike) and not os.path.isfile(os.path.expanduser(source))


def _read(source: Source, options: Options, seen: Survey | None) -> _Reading:
    """With all of the guesses, or else with none if the table needs none."""
    guessed = propose(seen, options) if seen else {}
    try:
        reading = _read_with(source, options, guessed)
    except InputError as error:
        if not guessed:
            raise
        with suppress(InputError):
            return _read_with(source, options, {})
        taken = " ".join(column_option(*pair) for pair in guessed.get("columns", {}).items())
        raise InputError(f"{error}\nIts columns were guessed, as if by {taken}.") from None
    if seen and (offers := reading.findings.offers):
        with suppress(InputError):
            return _read_with(source, options, guessed | offers)
    return reading


def _read_with(source: Source, stated: Options, guessed: dict[str, Any]) -> _Reading:
    findings, options = Findings(source_name(source)), stated.upon(Options(**guessed))
    records = read_records(source, options, findings, wanted={"servers": False})
    records = with_arrivals(as_events(records, None, options, findings))
    if len(records.stations.names) > 1:
        checks.check_service_stations(records, findings)
    _check_station_names(records, findings)
    findings.settle()
    times = event_times(records, None, Window(), options, findings)
    check_order(records, times.time, findings)
    findings.settle()
    return _Reading(records, times, findings, guessed)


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


def _server_column(records: Records) -> tuple[str, np.ndarray] | None:
    """A column called servers and its counts, if it gives one for each realization."""
    for header in (name for role, name in records.table.headers.items() if role == _SERVERS):
        findings = Findings("")
        counts = checks.servers_in(records, "servers", findings)
        if not findings.faulty:
            return header, counts
    return None


def _staff(
    sketch: Sketch, tick: float, stated: np.ndarray | None, named: dict[str, int]
) -> dict[str, Staffing]:
    stations, found = stations_of(sketch), {}
    for name in stations:
        spells = _spells(sketch.stays.get(name, []))
        began = spells.began
        certain = (len(stations) == 1 and not sketch.left) or sketch.complete
        # Where the log may miss moves, one server is still the plainest account of a strict order.
        certain |= (
            not sketch.vague
            and np.isnan(began).all()
            and fewest_servers(spells, 0.0, "strict") == 1
        )
        at_work = named.get(name, named.get("", 0) * (len(stations) == 1))
        found[name] = Staffing("delay", "the time between two visits that the log lists", 1)
        if name not in sketch.implied:
            found[name] = staffing(spells, tick, stated, at_work, bool(certain))
        if name in sketch.quits:
            found[name] = with_quitters(found[name], spells, _spells(sketch.quits[name]))
    return found


def _spells(spans: list[Span]) -> Spells:
    run, came, began, went = np.array(spans).reshape(-1, 4).T
    return Spells(run.astype(int), came.clip(-FAR), began, went.clip(max=FAR))


def _rooms(sketch: Sketch) -> dict[str, int]:
    """The most that were ever at each station that turned a task away."""
    names = sketch.refusing - {""} | set(targets_of(sketch, ENTRY)[:1] * ("" in sketch.refusing))
    return {
        name: most_present(_spells(sketch.stays.get(name, []) + sketch.quits.get(name, [])))
        for name in names
    }


def _assumptions(
    guessed: dict[str, Any], unused: list[str], staff: dict[str, Staffing]
) -> Iterator[str]:
    if columns := guessed.get("columns"):
        roles = (f"{quote(name)} is {role}" for role, name in columns.items())
        yield f"Guessed columns: {', '.join(roles)}."
    for key in sorted(guessed.keys() - {"columns"}):
        yield f"Guessed how to read it: {key} = {guessed[key]!r}."
    if unused:
        yield f"Unused columns: {listing(unused, 12)}."
    for name, (discipline, why, servers, why_so_many, varies) in list(staff.items())[:20]:
        count = counted(servers, "server") if servers else "the servers that the log states"
        count = "servers that come and go" if varies else count
        count = f", with {count}" + f" ({why_so_many})" * bool(why_so_many)
        rule = discipline + f" ({why})" * bool(why)
        yield f"{quote(name)} is {rule}{count * (discipline != 'delay')}."


def _of_the_day(sketch: Sketch, hourly: bool, staff: dict[str, Staffing]) -> Iterator[str]:
    shapes = " unless servers vary with no starts" * any(own.varies for own in staff.values())
    if sketch.quits:
        yield f"Tasks give up at {listing([*map(quote, sketch.quits)])}, with exponential patience."
    for name, room in _rooms(sketch).items():
        yield f"{quote(name)} has room for {room:,}, and turns others away."
    arrivals = "follow the hour of the day" if hourly else "have a constant rate"
    yield f"Service is gamma{shapes}, arrivals {arrivals}, and the routes are those seen."


def _log_lines(options: Options, guessed: dict[str, Any], unused: list[str]) -> Iterator[str]:
    stated = options.upon(Options(**guessed)).stated()
    if stated:
        yield from ("", "# How to read the log, so that no command needs these options.", "[log]")
    for key, value in stated.items():
        for name, entry in value.items() if isinstance(value, dict) else [(None, value)]:
            text = _list(entry) if isinstance(entry, list) else entry
            text = _text(entry) if isinstance(entry, str) else text
            guess = key in guessed and (name is None or name in guessed[key])
            yield f"{key}{'' if name is None else '.' + _key(name)} = {text}{'  # a guess' * guess}"
    if options.tick:
        yield "# The tick is in the model's time_unit, so change the two together."
    if unused:
        yield from [""] * (not stated) + [f"# Unused columns: {listing(unused, 40)}."]


def _top_lines(records: Records, time: np.ndarray, sketch: Sketch, hourly: bool) -> Iterator[str]:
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
    if hourly:
        yield '# Arrivals follow the hour. Use cycle = "week" if the days of the week differ too.'
    else:
        yield (
            "# For arrivals that follow the hour"
            + ", given a time_unit" * (records.stamps.clock == NUMBER)
            + ":"
        )
    yield "# " * (not hourly) + PROFILE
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
    sketch: Sketch, staff: dict[str, Staffing], column: str, classes: bool
) -> Iterator[str]:
    rooms = _rooms(sketch)
    for name, (discipline, why, servers, why_so_many, varies) in staff.items():
        yield ""
        if name == sketch.added:
            yield "# The log does not name this station. Rename it, or put several in its place."
        yield f"[stations.{_key(name)}]"
        others = ", ".join(other for other in DISCIPLINES if other != discipline)
        yield f'discipline = "{discipline}"  # {why or f"or {others}"}'
        if discipline != "delay":
            count = servers or f"{{ column = {_text(column)} }}"
            yield (
                f"servers = {_text('varying') if varies else count}"
                + f"  # {why_so_many}" * bool(why_so_many)
            )
        if varies and np.isnan(_spells(sketch.stays.get(name, [])).began).all():
            yield 'service = "exponential"  # With no starts, its shape is confused with breaks.'
        if name in sketch.quits:
            yield 'patience = "exponential"  # or weibull, gamma or lognormal'
        if name in rooms:
            yield f"room = {rooms[name]}  # the most that were ever here"
        if classes and name not in sketch.implied:
            yield "# shared_rate = true  # one rate for all classes"


def _route_lines(sketch: Sketch) -> Iterator[str]:
    yield ""
    yield '# Where tasks go next: "name", a list (chances unknown) or { name = chance, ... }.'
    if sketch.left and not sketch.complete:
        yield "# A move that the log missed looks like a short cut. Remove any that cannot happen."
    yield "[routes]"
    for name in (ENTRY, *stations_of(sketch)):
        targets = targets_of(sketch, name)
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
