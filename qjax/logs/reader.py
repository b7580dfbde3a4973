"""Reading a log for a model: the steps in their order, and the canonical order of the result."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from itertools import pairwise

import numpy as np

from qjax.errors import InputError
from qjax.files import PathLike
from qjax.logs import checks
from qjax.logs.calendar import check_calendar, intervals_in
from qjax.logs.calls import calls_in, duties_in, with_arrivals
from qjax.logs.cells import fold, look_up, natural
from qjax.logs.files.table import Source, own_header, source_name
from qjax.logs.findings import Findings, counted, listing, quote, rows_named
from qjax.logs.log import START, Log, select_tasks
from qjax.logs.options import Options
from qjax.logs.outcomes import check_outcomes, with_outcomes
from qjax.logs.records import Records, read_records
from qjax.logs.times import check_order, event_times
from qjax.logs.visits.journeys import as_events
from qjax.logs.window import Window, place_window
from qjax.model.network import Network, named_classes, resolve
from qjax.model.reader import as_model
from qjax.model.spec import VARYING, Model, staffed_by

_FEWEST_STAYS = 20  # to judge by, whether a cut-off task stays suspiciously long


def read_log(
    source: Source,
    model: Model | PathLike,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    day_start: str | None = None,
    tick: float | None = None,
    time_format: str | None = None,
    duration_unit: str | None = None,
    skip: Mapping[str, str | Sequence[str]] | None = None,
    gave_up: str | Sequence[str] | None = None,
    turned_away: str | Sequence[str] | None = None,
) -> Log:
    """Read a log with one row a task, a visit or an event, and check it against a model.

    `source` is a DataFrame, or the path of a CSV, TSV, Excel, Parquet or XES file. `columns` maps
    roles to headers, as in `{"arrival": "Checked in"}`, or to numbers such as `"#2"`. `skip` leaves
    out the rows that match, as in `{"Job": "*.batch"}`. The other options are needed only where a
    file is ambiguous, and a message then asks for them. All override the model's `[log]`.

    - `sheet`, `separator`, `encoding`: where and how the table is kept.
    - `decimal`: "point" or "comma".
    - `date_order`: "dmy", "mdy" or "ymd".
    - `timezone`: the zone of date-times that name none, such as "Europe/London".
    - `day_start`: "HH:MM" or "auto"; earlier times of day are after midnight.
    - `tick`: the resolution of the clock, in the model's unit.
    - `time_format`: a strptime pattern, such as "%H%M".
    - `duration_unit`: that of durations which state none, such as "ms".
    - `gave_up`, `turned_away`: the values in the column `outcome` that mean so.

    Raises `InputError`, naming the faulty rows.
    """
    keywords = locals()
    model = as_model(model)
    findings = Findings(source_name(source))
    if model.log and _is_for_another_table(Options.over(model, {}), source):
        findings.note(f"It is in qjax's own form, so the [log] of {model.source} is not used.")
        model = replace(model, log=None)
    given = Options(**{each.name: keywords[each.name] for each in fields(Options)}).stated()
    options = Options.over(model, given)
    if any(station.patience or station.room for station in model.stations.values()):
        options = options.upon(Options(gave_up=[]))  # A column called outcome is then read.
    wanted = dict.fromkeys(checks.server_columns(model).values(), True)
    names = [*model.stations, *(model.classes or (name for name, _ in named_classes(model)))]
    try:
        varying = bool(model.arrivals) and VARYING in map(staffed_by, model.stations.values())
        records = read_records(
            source, options, findings, wanted=wanted, names=names, varying=varying
        )
        log = _build(records, model, options, findings)
    except InputError as error:
        if not model.log:
            raise
        stored = f"the [log] of {model.source}, which sets {listing([*model.log])}"
        raise InputError(f"{error}\nIt was read with {stored}.") from None
    findings.warn()
    return replace(log, read_with=json.dumps(given))


def _is_for_another_table(stored: Options, source: Source) -> bool:
    """Whether the source is what `simulate` writes, and the options name columns that it lacks."""
    skipped = (name for name in stored.skip or () if not name.startswith("#"))
    named = set(map(fold, [*(stored.columns or {}).values(), *skipped])) - {""}
    return bool(header := own_header(source)) and not named <= set(map(fold, header))


def stored_options(log: Log) -> Options:
    """Those that `read_log` was given for it."""
    return Options(**json.loads(log.read_with or "{}"))


def as_log(log: Log | Source, model: Model | PathLike) -> Log:
    """A log that was read for this model, or the log in a file or a DataFrame."""
    model = as_model(model)
    if not isinstance(log, Log):
        return read_log(log, model)
    findings, network = Findings(log.source), network_of(model, log)
    then, now = json.loads(log.read_for or "{}"), _dependence(model)
    differing = [key for key, value in then.items() if value != now[key]]
    differing += ["classes"] * (log.classes != network.classes)
    if log.stations != network.stations:
        differing = ["stations"]
    if differing:
        raise findings.error(
            f"it was read for a model with other {' and '.join(differing)} than {model.source}. "
            "Read it again with qjax.read_log, or pass the file or the DataFrame itself."
        )
    check_outcomes(log, network, findings)
    checks.check_stations(log, checks.Routes(network), findings)
    findings.settle()
    return log


def network_of(model: Model, log: Log) -> Network:
    """A model with what it leaves to its log: the classes, recorded moves, pick-ups and levels."""
    network = _recording(resolve(model, log.classes), log.listed)
    called = [log.stations[at] for at in np.unique(log.call_station)]
    if not called and not network.staffed(VARYING):
        return network
    return resolve(network.model, network.classes, called, intervals_in(model, log).labels)


def _recording(network: Network, listed: Sequence[str]) -> Network:
    """A station whose visits a log lists has all of them recorded, unless its model says not."""
    model = network.model
    if not listed or model.observed_fraction is not None:
        return network
    stations = {
        name: replace(station, observed_fraction=1.0)
        if name in listed and station.observed_fraction is None
        else station
        for name, station in model.stations.items()
    }
    return resolve(replace(model, stations=stations), network.classes)


def _dependence(model: Model) -> dict[str, object]:
    """What a log takes from its model, beside the names of stations and classes."""
    content = model.to_dict()
    return {
        "servers": [station["servers"] for station in content["stations"].values()],
        "window": [content.get("window_start"), content.get("window_end")],
        "time_unit": model.time_unit,
    }


def _build(records: Records, model: Model, options: Options, findings: Findings) -> Log:
    network = checks.network_for(records, model, findings)
    records = with_arrivals(as_events(records, network, options, findings))
    listed = tuple(
        network.stations[at] for at in look_up(records.listed, network.stations) if at >= 0
    )
    network = _recording(network, listed)
    for at in sorted(set(range(len(network.stations))) - {p.station for p in network.places}):
        findings.note(f"No task can reach {quote(network.stations[at])}, so it has no rate.")
    task_class = checks.task_classes(records, network, findings)
    station = checks.event_stations(records, network, findings)
    servers = checks.server_counts(records, model, findings)
    if np.isnan(records.stamps.rest).any():
        findings.settle()
    date_order = options.date_order or records.stamps.date_order
    window = Window.of(model, date_order, options.timezone or records.table.zone)
    clock, time, tick = event_times(
        records, model.time_unit, window, options, findings, profiled=model.arrivals is not None
    )
    check_order(records, time, findings)
    start, end = place_window(records, clock, time, window, model, findings)
    routes = checks.Routes(network)
    calls = calls_in(records, time, station, task_class, routes, findings)
    findings.settle()
    task, kind = records.event_task, records.event_kind
    order = np.lexsort((station, kind, time, task))
    order = order[kind[order] != START]
    log = Log(
        source=findings.source,
        clock=clock.kind,
        tick=tick,
        notes=(),
        classes=network.classes,
        stations=network.stations,
        realizations=np.array(records.realizations, str),
        origin=clock.origin,
        start=start,
        end=end,
        start_given=window.start is not None,
        servers=servers,
        tasks=records.task_names,
        task_realization=records.line_run[records.task_line],
        task_class=task_class,
        event_task=task[order],
        event_time=time[order],
        event_kind=kind[order],
        event_station=station[order],
        event_row=records.event_row[order],
        time_unit=clock.time_unit,
        zone=clock.zone,
        offsets=np.zeros(0) if clock.offsets is None else clock.offsets,
        date_order=options.date_order or records.stamps.date_order,
        read_for=json.dumps(_dependence(model)),
        listed=listed,
        came_unseen=records.came_unseen,
        **calls,
        **duties_in(records, time, station, len(network.stations)),
    )
    check_calendar(model, log)
    rows, told = records.table.rows[records.task_line], "outcome" in records.table.cells
    log, kept = with_outcomes(log, records.outcome if told else None, network, rows, findings)
    check_outcomes(log, network, findings)
    log = checks.arrange_ties(log, routes, findings)
    checks.check_stations(log, routes, findings)
    _check_cut_off(log, rows[kept], network.arrival, findings)
    findings.settle()
    return replace(_in_order(log), notes=tuple(findings.notes))


def _check_cut_off(
    log: Log, rows: np.ndarray, arrival: tuple[int, ...], findings: Findings
) -> None:
    """An empty cell is a strong claim, so one that looks like a slip is pointed out."""
    early, late, run = np.isnan(log.arrival), np.isnan(log.departure), log.task_realization
    silent = np.bincount(np.append(log.event_task, log.call_task), minlength=len(rows)) == 0
    findings.fault(
        silent & (np.array(arrival)[log.task_class] < 0),
        rows,
        lambda task: f"the class {quote(log.classes[log.task_class[task]])} has no entry.",
        "Add one to the model's [routes].",
    )
    stay = np.where(late, log.closing[run], log.departure)
    stay -= np.where(early, log.opening[run], log.arrival)
    whole = ~early & ~late
    longest = stay[whole].max() if whole.sum() >= _FEWEST_STAYS else np.inf
    if (doubtful := silent | (stay > 3 * longest)).any():
        findings.doubt(
            f"For want of a time, {counted(int(doubtful.sum()), 'task')} "
            f"({listing([quote(name) for name in log.tasks[doubtful]])}, in "
            f"{rows_named(rows[doubtful])}) must be read as inside for all or much of the "
            "watch. If a time is merely lost, fill it in or remove the task."
        )


def _in_order(log: Log) -> Log:
    """Sort tasks by realization, arrival and departure, then by their events, class and name."""
    enter, leave = np.nan_to_num(log.arrival, nan=-np.inf), np.nan_to_num(log.departure, nan=np.inf)
    keys = np.stack([leave, enter, log.task_realization])
    order = np.lexsort(keys)
    bounds = np.flatnonzero(np.r_[True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(0), True])
    if len(bounds) - 1 < len(order):
        first = np.searchsorted(log.event_task, np.arange(len(order) + 1))
        first_call = np.searchsorted(log.call_task, np.arange(len(order) + 1))

        def key(task: int) -> tuple:
            events = slice(first[task], first[task + 1])
            columns = (log.event_time, log.event_kind, log.event_station)
            described = [column[events].tolist() for column in columns]
            described.append(log.call_time[first_call[task] : first_call[task + 1]].tolist())
            described.append(bool(log.gave_up[task]))
            return described, int(log.task_class[task]), natural(str(log.tasks[task]))

        for low, high in pairwise(bounds.tolist()):
            if high - low > 1:
                order[low:high] = sorted(order[low:high].tolist(), key=key)
    return select_tasks(log, order)
