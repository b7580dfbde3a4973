"""A log's classes, stations and numbers of servers, matched to a model's."""

import numpy as np

from qjax.errors import suggest
from qjax.logs.files.cells import (
    Names,
    distinct,
    fold,
    look_alike,
    look_up,
    missing,
    natural,
    text_of,
)
from qjax.logs.findings import Findings, listing, quote
from qjax.logs.log import ARRIVAL, SERVICE
from qjax.logs.shapes.records import Records
from qjax.model.network import Network, named_classes, resolve, switched_classes
from qjax.model.spec import ENTRY, MAX_CLASSES, MAX_SERVERS, Model


def server_columns(model: Model) -> dict[str, str]:
    """The header of each station's column of servers, where it has one."""
    counts = {name: station.servers for name, station in model.stations.items()}
    return {name: n["column"] for name, n in counts.items() if not isinstance(n, int)}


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
    spelled = (
        named[at] if at >= 0 else name for name, at in zip(seen, look_up(seen, named), strict=False)
    )
    seen = sorted(set(spelled), key=natural)
    findings.doubt_spelling(look_alike(seen), "classes")
    return resolve(model, seen)


def _matched(
    records: Records, column: Names, known: tuple[str, ...], role: str, findings: Findings
) -> np.ndarray:
    """[line] the index in `known` of its cell, or -1."""
    indices = look_up(column.names, known)
    found = indices[column.codes]
    for name, at in zip(column.names, indices, strict=False):
        if at >= 0 and name != known[at]:
            findings.note(f"The {role} {quote(name)} is read as {quote(known[at])}.")

    def say(line: int) -> str:
        name = column.names[column.codes[line]]
        return f"{records.who(line)} has the unknown {role} {quote(name)}. {suggest(name, known)}"

    remedy = f"Mend the log, or add the {role} to the model."
    findings.fault((column.codes >= 0) & (found < 0), records.table.rows, say, remedy)
    return found


def task_classes(records: Records, network: Network, findings: Findings) -> np.ndarray:
    """[task] its class on arrival."""
    if not records.classes.names:
        return np.full(len(records.task_names), _only_class(records, network, findings))
    rows, column = records.table.rows, records.classes
    line_class = _matched(records, column, network.classes, "class", findings)
    # A task's class is that of its earliest row to give one.
    rank = np.full((3, len(rows)), np.inf)
    rank[:, records.event_line] = (
        records.stamps.whole + records.stamps.rest,
        records.event_kind,
        line_class[records.event_line],
    )
    rank[0, records.event_line[records.event_kind == ARRIVAL]] = -np.inf
    lines = np.flatnonzero(column.codes >= 0)
    if "event" in records.table.cells:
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
    findings.fault(
        differs & ~np.isin(line_class, switched) & ("event" in records.table.cells),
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
    lines, serving = records.event_line, records.event_kind == SERVICE
    station = _matched(records, records.stations, network.stations, "station", findings)[lines]
    if len(network.stations) == 1:
        return np.where(serving, 0, station)
    check_service_stations(records, findings)
    return station


def check_service_stations(records: Records, findings: Findings) -> None:
    """A service row must name its station."""
    lines = records.event_line
    findings.fault(
        (records.event_kind == SERVICE) & (records.stations.codes[lines] < 0),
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
        servers[:, index] = (
            station.servers if isinstance(station.servers, int) else read[headers[name]]
        )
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
