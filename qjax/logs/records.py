"""A table of any shape as tasks and their events, checked as far as can be with no model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qjax.logs.cells import (
    NO_TIME,
    TEXT,
    Names,
    blanked,
    distinct,
    filled,
    look_alike,
    matching,
    missing,
    names_in,
    natural,
)
from qjax.logs.files.columns import Columns, column_option, starts_unread
from qjax.logs.files.phases import completions_as_visits, starts_and_ends
from qjax.logs.files.skip import without_unwanted
from qjax.logs.files.table import Source, Table, read_table
from qjax.logs.findings import Findings, listing, quote, rows_named
from qjax.logs.log import ARRIVAL, DEPARTURE, EVENT_NAMES
from qjax.logs.options import DURATION_ROLES, Options, is_timed
from qjax.logs.outcomes import outcomes_in
from qjax.logs.shapes import Visits, time_cells
from qjax.logs.stamps import parse as clocks
from qjax.logs.stamps.durations import Durations
from qjax.logs.stamps.parse import DATETIME, NUMBER, TIME_OF_DAY, Stamps, shared_decimal
from qjax.logs.stamps.patterns import respell
from qjax.logs.stays import follow_durations

MAX_NAME = 200
_KINDS = {NUMBER: "a number", DATETIME: "a date and time", TIME_OF_DAY: "a time of day"}


@dataclass(frozen=True)
class Records:
    """A log in the order of its file. A `line` is an index among the table's rows."""

    table: Table
    realizations: list[str]  # in natural order
    classes: Names  # by line
    stations: Names  # by event
    line_run: np.ndarray
    line_task: np.ndarray  # -1 on the line of a realization with no task

    task_names: np.ndarray
    task_line: np.ndarray  # its first
    outcome: np.ndarray  # SERVED, GAVE_UP or TURNED_AWAY

    event_line: np.ndarray
    event_kind: np.ndarray
    event_text: pa.Array  # its time as written
    stamps: Stamps  # by event
    lags: Durations | None = None  # how long after its stamp each event came, if stays tell

    # While a table has these, its events are only its time cells. `as_events` makes true ones.
    visits: Visits | None = None
    listed: tuple[str, ...] = ()  # the stations whose every visit the table tells of
    implied: tuple[str, ...] = ()  # of those, the ones that only the next arrival tells of
    until: np.ndarray | None = None  # [event] for a start, the event that ends its visit, or -1
    came_unseen: bool = False  # whether first starts stand in for the arrivals

    @property
    def event_task(self) -> np.ndarray:
        return self.line_task[self.event_line]

    @property
    def event_run(self) -> np.ndarray:
        return self.line_run[self.event_line]

    @property
    def event_row(self) -> np.ndarray:
        return self.table.rows[self.event_line]

    def with_events(self, chosen: np.ndarray) -> "Records":
        """With these of its events, in this order."""
        stamps = self.stamps
        offset = None if stamps.offset is None else stamps.offset[chosen]
        stamps = replace(
            stamps, whole=stamps.whole[chosen], rest=stamps.rest[chosen], offset=offset
        )
        lags = self.lags and Durations._make(part[chosen] for part in self.lags)
        return replace(
            self,
            lags=lags,
            until=None,
            stations=self.stations._replace(codes=self.stations.codes[chosen]),
            event_line=self.event_line[chosen],
            event_kind=self.event_kind[chosen],
            event_text=self.event_text.take(chosen),
            stamps=stamps,
        )

    def who(self, line: int) -> str:
        """The task of a line, for messages."""
        named = "task" in self.table.cells
        task = f"task {quote(self.task_names[self.line_task[line]])}" if named else "the task"
        run = self.realizations[self.line_run[line]]
        return f"{task} of realization {quote(run)}" if len(self.realizations) > 1 else task

    def when(self, event: int) -> str:
        """The time of an event as written, for messages."""
        return str(self.event_text[event].as_py())

    def event_of(self, kind: int) -> np.ndarray:
        """[task] its first arrival or departure in the file, or -1."""
        chosen = np.flatnonzero(self.event_kind == kind)[::-1]
        events = np.full(len(self.task_names), -1)
        events[self.event_task[chosen]] = chosen
        return events


def read_records(
    source: Source,
    options: Options,
    findings: Findings,
    *,
    wanted: Mapping[str, bool],
    names: Sequence[str] = (),
    varying: bool = False,
) -> Records:
    """Read a log, leaving its faulty rows in `findings`. `wanted` is as for `Columns`, `names`
    are the model's words, and `varying` is whether it has a use for servers' names."""
    columns = Columns(options, wanted, findings)
    likely = [*names, *wanted, *columns.given.values()]
    table = read_table(source, options, columns, likely, findings)
    table = without_unwanted(table, options.skip or {}, findings)
    table = completions_as_visits(_as_visits_or_tasks(table, findings))
    leaving = [*(options.gave_up or ()), *(options.turned_away or ())]
    table = starts_and_ends(_without_missing(table, names, findings), leaving, findings)
    cells, rows = table.cells, table.rows
    if varying and "server" not in cells:
        columns.remark_on_servers()
    for role in (role for role in ("realization", "task", "class", "station") if role in cells):
        _check_names(role, cells[role], rows, findings)
    findings.settle()
    nothing = Names(np.full(len(rows), -1), [])
    tasks, classes, stations = (
        names_in(cells[role]) if role in cells else nothing for role in ("task", "class", "station")
    )
    busy = (tasks.codes >= 0) | (classes.codes >= 0) | (stations.codes >= 0)
    event_line, event_kind, event_text, stations, visits = time_cells(
        table, stations, names, findings
    )
    busy[event_line] = True
    realizations, line_run = _realizations(table, busy, findings)
    line_task, task_line, task_names = _tasks(table, tasks, line_run, busy, findings)
    if spanned := [role for role in DURATION_ROLES if role in cells]:
        numbers = [cells[role] for role in spanned] + [event_text] * (not options.time_format)
        mark = options.decimal or shared_decimal(
            pa.concat_arrays(numbers), table.separator, findings
        )
        options = replace(options, decimal=mark)
    elif options.duration_unit:
        findings.doubt("--duration-unit has no effect, as no column is read as a duration.")
    stamps = _stamps(table, (event_line, event_kind), event_text, line_run, options, findings)
    records = Records(
        *(table, realizations, classes, stations, line_run, line_task, task_names, task_line),
        outcomes_in(table, line_task, options, findings),
        *(event_line, event_kind, event_text, stamps),
        visits=visits,
    )
    _check_stamps(records, findings)
    if spanned:
        records = _with_implied_times(records, options, findings)
    _check_repeats(records, findings)
    _remark_on_steps(records, findings)
    if "event" in cells:
        # A slip in a name splits a task into two that each seem cut off.
        cut = (records.event_of(ARRIVAL) < 0) | (records.event_of(DEPARTURE) < 0)
        findings.doubt_spelling(look_alike(np.unique(task_names[cut]).tolist()), "tasks")
    return records


def _with_implied_times(records: Records, options: Options, findings: Findings) -> Records:
    """Add the events that durations imply. Each takes the stamp of another, and has a lag."""
    count = len(records.event_line)
    events, kinds, texts = [np.arange(count)], [records.event_kind], [records.event_text]
    lags = [np.zeros((len(Durations._fields), count))]
    for implied in follow_durations(records.table, options, findings):
        bases = np.flatnonzero(records.event_kind == implied.base)
        events.append(bases[np.searchsorted(records.event_line[bases], implied.lines)])
        kinds.append(np.full(len(implied.lines), implied.kind))
        texts.append(implied.text)
        lags.append(implied.lags)
    return replace(
        records.with_events(np.concatenate(events)),
        event_kind=np.concatenate(kinds),
        event_text=pa.concat_arrays(texts),
        lags=Durations._make(np.hstack(lags)),
    )


def _as_visits_or_tasks(table: Table, findings: Findings) -> Table:
    """Beside arrivals and departures, a column called station counts only if tasks repeat."""
    if "aside:station" not in table.cells:
        return table
    cells, header = dict(table.cells), table.headers["aside:station"]
    roles = [role for role in ("station", "start", "server") if f"aside:{role}" in cells]
    held = {role: cells.pop(f"aside:{role}") for role in roles}
    if "start" in held and _form_of(held["start"]) not in (None, _form_of(cells["departure"])):
        findings.doubt("Its column of starts is ignored, as it holds no times like the others.")
        del held["start"]
    stations, tasks = held["station"], table.task_keys().filter(filled(cells["task"]))
    if len(tasks.unique()) == len(tasks):
        (findings.doubt if len(distinct(stations).names) > 1 else findings.note)(
            f"Column {quote(header)} is ignored, as no task has two rows. If the rows are visits "
            f"all the same, add {column_option('station', header)}; if not, --column station=."
        )
        if "start" in held:
            findings.doubt(starts_unread(table.headers["aside:start"]))
        return replace(table, cells=cells)
    findings.note(f"Column {quote(header)} is read as station, and each row as a visit.")
    headers = {role: table.headers[f"aside:{role}"] for role in held}
    for role in list(held)[1:]:
        findings.note(f"Column {quote(headers[role])} is read as {role}.")
    return replace(table, cells=cells | held, headers=table.headers | headers)


def _form_of(cells: pa.Array) -> tuple[bool, ...] | None:
    """Whether most of the cells have digits, and are numbers; or None if all are empty."""
    sample = cells.filter(filled(cells) & ~missing(cells, NO_TIME))[:1000]
    forms = (bool(matching(sample, form).mean() > 0.5) for form in (r"\d", clocks.NUMERAL))
    return tuple(forms) if len(sample) else None


def _without_missing(table: Table, names: Sequence[str], findings: Findings) -> Table:
    """Empty the cells that say NA, except where that may be a name."""
    cells = dict(table.cells)
    marks = {role: missing(cells[role], NO_TIME) for role in cells if is_timed(role)}
    marks |= {"event": missing(cells["event"])} if "event" in cells else {}
    marked = np.any(list(marks.values()), axis=0)
    if marked.any():
        say = findings.note if "event" in cells else findings.doubt
        say(f"A word such as NA is read as no time in {rows_named(table.rows[marked])}.")
        void = np.all(list(marks.values()), axis=0)
        marks |= {role: void & missing(cells[role]) for role in ("task", "class") if role in cells}
    if "station" in cells:
        named = pc.is_in(cells["station"], pa.array(names, TEXT)).to_numpy(zero_copy_only=False)
        marks["station"] = missing(cells["station"]) & ~named
    cells |= {role: blanked(cells[role], where) for role, where in marks.items()}
    return replace(table, cells=cells)


def _check_names(role: str, cells: pa.Array, rows: np.ndarray, findings: Findings) -> None:
    findings.fault(
        pc.utf8_length(cells).to_numpy() > MAX_NAME,
        rows,
        lambda line: f"the {role} {quote(cells[line].as_py())} is too long for a name.",
        f"Shorten it to {MAX_NAME} characters, or look for a stray quote.",
    )
    if pc.any(pc.starts_with(cells, "#")).as_py():
        findings.fault(
            matching(cells, r"^#(DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!|N/A)$"),
            rows,
            lambda line: f"the {role} is the spreadsheet error {cells[line].as_py()}.",
            "Mend the cell.",
        )


def _realizations(
    table: Table, busy: np.ndarray, findings: Findings
) -> tuple[list[str], np.ndarray]:
    if "realization" not in table.cells or not filled(table.cells["realization"]).any():
        if "realization" in table.cells:
            findings.doubt("Its column of realizations is empty, so it is read as one.")
        return ["1"], np.zeros(len(busy), np.int64)
    codes, names = names_in(table.cells["realization"])
    findings.fault(
        busy & (codes < 0),
        table.rows,
        lambda _: f"its realization (column {quote(table.headers['realization'])}) is empty.",
        "Fill it in on every row.",
    )
    order = sorted(range(len(names)), key=lambda code: natural(names[code]))
    line_run = np.append(np.argsort(order), 0)[codes]
    names = [names[code] for code in order]
    occupied = np.bincount(line_run[busy], minlength=len(names)) > 0
    if (idle := ~busy & occupied[line_run]).any():
        findings.doubt(f"Skipped {rows_named(table.rows[idle])}, in which no task was found.")
    findings.doubt_spelling(look_alike(names), "realizations")
    numbered = matching(pa.array(names, TEXT), r"^\d+$")
    odd = np.flatnonzero(~numbered)
    if len(odd) and numbered.any() and (len(odd) <= numbered.sum() / 2 or numbered[occupied].all()):
        findings.doubt(
            f"Among numbered realizations are {listing([quote(names[run]) for run in odd])}, in "
            f"{rows_named(table.rows[~numbered[line_run]])}. Remove any remark, and mend any slip."
        )
    return names, line_run


def _tasks(
    table: Table, given: Names, line_run: np.ndarray, busy: np.ndarray, findings: Findings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The task of each line, and the first line and the name of each task."""
    unnamed, lines = busy & (given.codes < 0), np.flatnonzero(busy)
    if table.shape in ("event", "visit"):
        findings.fault(
            unnamed, table.rows, lambda _: "it names no task.", "Fill in the task on every row."
        )
    if given.names:
        names = np.array([*given.names, *(f"row {row}" for row in table.rows[unnamed])], str)
    else:
        names = np.arange(1, len(lines) + 1).astype(f"U{len(str(len(lines)))}")
        findings.note(
            "Tasks have no names, so they are numbered from 1 in the order of their rows."
        )
    codes = np.where(unnamed, len(given.names) + np.cumsum(unnamed) - 1, given.codes)
    keys = line_run[lines] * len(names) + codes[lines]
    _, first, task = np.unique(keys, return_index=True, return_inverse=True)
    line_task = np.full(len(busy), -1)
    line_task[lines] = task
    return line_task, lines[first], names[codes[lines[first]]]


def _stamps(
    table: Table,
    events: tuple[np.ndarray, np.ndarray],
    text: pa.Array,
    line_run: np.ndarray,
    options: Options,
    findings: Findings,
) -> Stamps:
    """`events` are the line and the kind of each cell."""
    lines, runs = events[0], line_run[events[0]]
    if options.time_format:
        written, text = text, respell(text, options.time_format)
        findings.fault(
            ~filled(text),
            table.rows[lines],
            lambda event: f"{quote(written[event])} is not a time as {options.time_format}.",
            "Mend the time, or --time-format.",
        )
        findings.settle()
    stamps = clocks.read_stamps(text, options, findings, separator=table.separator, runs=runs)
    stated = "date" in (options.columns or {}) or "departure_date" in table.cells
    if "departure_date" in table.cells and "date" not in table.cells:
        raise findings.error("--column departure_date needs the arrivals' too: --column date=NAME.")
    if "date" not in table.cells:
        return stamps
    header, dates = quote(table.headers["date"]), table.cells["date"].take(lines)
    if "departure_date" in table.cells:
        ends = table.cells["departure_date"].take(lines)
        dates = pc.if_else(pa.array(events[1] == DEPARTURE), ends, dates)
    if stamps.clock == TIME_OF_DAY and (stated or clocks.varies(distinct(dates).codes, runs)):
        findings.note(f"Column {header} gives the date of the times of day.")
        # A typed date often carries a time of midnight.
        dates = pc.replace_substring_regex(dates, r"[T ]0?0:00(:00(\.0+)?)?$", "")
        dated = clocks.with_dates(stamps, dates, options, findings, runs)
        findings.fault(
            np.isnan(dated.rest) & ~np.isnan(stamps.rest),
            table.rows[lines],
            lambda event: f"{quote(dates[event])} in column {header} is not a date.",
            "Write it as 2024-01-31, or state the order of its parts with --date-order.",
        )
        return replace(dated, rest=stamps.rest, borrowed_dates=True)
    if stated:
        raise findings.error(
            f"--column date goes with times of day, but each time here is {_KINDS[stamps.clock]}. "
            "Drop the option."
        )
    findings.note(f"Column {header} is not needed for the times.")
    return stamps


def _check_stamps(records: Records, findings: Findings) -> None:
    stamps, headers = records.stamps, records.table.headers

    def say(event: int) -> str:
        role = "time" if "time" in headers else EVENT_NAMES[records.event_kind[event]]
        if records.table.shape == "step" and (code := records.stations.codes[event]) >= 0:
            role += f"@{records.stations.names[code]}"
        role = role if role in headers else "departure"  # A start may have a row of its own.
        return (
            f"{quote(records.when(event))} in column {quote(headers[role])}, for "
            f"{records.who(records.event_line[event])}, is not {_KINDS[stamps.clock]}."
        )

    hint = {
        NUMBER: " --decimal states the decimal mark.",
        DATETIME: " --date-order states whether the day or the month comes first.",
    }
    findings.fault(
        np.isnan(stamps.rest),
        records.event_row,
        say,
        "Write all times in one way: as numbers, as date-times such as 2024-01-31 14:05:00, or "
        f"as times of day.{hint.get(stamps.clock, '')} --time-format states any other way.",
    )


def _remark_on_steps(records: Records, findings: Findings) -> None:
    """A scheduler lists the steps of the job 500 as 500.batch, 500.0 and so on."""
    if "task" not in records.table.cells or records.table.shape != "task":
        return
    names = pa.array(records.task_names, TEXT)
    if not (dotted := matching(names, r"\.")).any():
        return
    stems = pc.replace_substring_regex(names.filter(dotted), r"\..*", "")
    if pc.all(pc.is_in(stems, names)).as_py():
        findings.offers["skip"] = {records.table.headers["task"]: ["*.*"]}
        skip = f"{records.table.headers['task']}=*.*"
        findings.doubt(
            f"{quote(names.filter(dotted)[0])} is read as a task of its own. If such rows are only "
            f"steps of tasks such as {quote(stems[0])}, add --skip {quote(skip)}."
        )


def _check_repeats(records: Records, findings: Findings) -> None:
    rows, lines = records.table.rows, records.event_line
    remedy = "Give different tasks different names within a realization, and remove true copies."
    if "realization" not in records.table.cells:
        remedy += " If names start afresh in each run, add --column realization=NAME."
    if records.table.shape == "visit":
        return
    if records.table.shape != "event":
        if records.table.shape == "task" and records.lags is None:
            remedy += " If the rows are a task's visits to stations, add --column station=NAME."
        elif records.table.shape == "task":
            remedy += " Rows that are a task's visits to stations need a departure and a station."
        first = np.append(records.task_line, -1)[records.line_task]
        findings.fault(
            (first >= 0) & (first != np.arange(len(rows))),
            rows,
            lambda line: (
                f"{records.who(line)} is a duplicate: it is also in row {rows[first[line]]}."
            ),
            remedy,
        )
        return
    kind, task = records.event_kind, records.event_task
    first = np.where(kind == ARRIVAL, *(records.event_of(k)[task] for k in (ARRIVAL, DEPARTURE)))
    findings.fault(
        np.isin(kind, (ARRIVAL, DEPARTURE)) & (first != np.arange(len(kind))),
        records.event_row,
        lambda event: (
            f"{records.who(lines[event])} has a duplicate {EVENT_NAMES[kind[event]]}, at "
            f"{records.when(event)}; the first is in row {rows[lines[first[event]]]}."
        ),
        remedy,
    )
