"""From a log's visits to the events that they imply.

A visit's departure is a service, or for the last visit the task's departure. The first visit's
arrival is the task's. A later arrival adds something only if an unlisted station came before it.
"""

from dataclasses import replace

import numpy as np

from qjax.logs.cells import Names, first_of_each, look_up
from qjax.logs.findings import Findings, counted, listing, quote, rows_named
from qjax.logs.log import ARRIVAL, DEPARTURE, SERVICE, START
from qjax.logs.options import Options
from qjax.logs.outcomes import SERVED
from qjax.logs.records import Records
from qjax.logs.seats import EARLY_STARTS, are_rare
from qjax.logs.shapes import IN, OUT
from qjax.logs.stamps.parse import TIME_OF_DAY
from qjax.logs.visits.order import first_cell, in_order, paired, past_midnight_by_row, rough_times
from qjax.logs.visits.ways import NO_WAY, UNCLEAR, ways_in
from qjax.model.network import Network
from qjax.model.spec import MAX_STATIONS

_AFRESH = "If names start afresh in each run, add --column realization=NAME."


def as_events(
    records: Records, network: Network | None, options: Options, findings: Findings
) -> Records:
    """The records with true events, if they held visits. With no model, any route is possible."""
    if records.visits is None:
        return records
    findings.settle()
    if len(records.stations.names) > 2 * MAX_STATIONS:
        raise findings.error(
            f"it names {len(records.stations.names):,} stations, and the limit is {MAX_STATIONS}. "
            "Merge some, or name another column with --column station=NAME."
        )
    journeys = _Journeys(past_midnight_by_row(records, records.visits), network, options, findings)
    journeys.check()
    journeys.fill_in()
    return journeys.events()


class _Journeys:
    """The visits, by task and then in the order in which it made them."""

    def __init__(
        self, records: Records, network: Network | None, options: Options, findings: Findings
    ) -> None:
        assert records.visits is not None
        self.records, self.findings, self.network = records, findings, network
        names = records.stations.names
        self.ways = ways_in(network, names, *np.ones((2, len(names)), bool))
        self.time = rough_times(records, records.visits, self.ways.depth, options)
        visits = records.visits
        if any(role.startswith("aside:phase") for role in records.table.cells):
            for part in ("began", "came"):
                visits = paired(visits, records.line_task, self.time, part)
        # A first completion is no visit, so the routes must not choose it: `init` has none yet.
        by_routes = records.table.shape != "visit" or (first_cell(visits) != visits.went).any()
        depth = self.ways.depth if by_routes else self.ways.known * 1.0
        self.visits = in_order(visits, records.line_task, self.time, depth)
        self.task = records.line_task[self.visits.line]
        self.first = np.diff(self.task, prepend=-1) != 0
        self.last = np.diff(self.task, append=-1) != 0
        if records.table.shape == "visit":
            self._place_marks()
            if "arrival" not in records.table.cells:
                self._open_with_first_rows()
        station, came = self.visits.station, self.visits.came
        self.listed = np.isin(np.arange(len(names)), station)
        timed = np.isin(np.arange(len(names)), station[came >= 0])
        self.ways = ways_in(network, names, self.listed, timed)

    def _place_marks(self) -> None:
        """A task has one Start and one End, with all of its visits between them."""
        line, station, came, _, went, _ = self.visits
        self.findings.fault(
            ~self.first & np.isin(station, (IN, OUT)) & (station == np.roll(station, 1)),
            self._rows,
            lambda at: f"{self.records.who(line[at])} has a second Start or End.",
            "Give each task one. " + _AFRESH,
        )
        self.findings.settle()
        ahead = np.roll(first_cell(self.visits), -1)
        late = (station == IN) & ~self.last & (self.time[ahead] < self.time[went])
        behind = np.roll(np.where(went < 0, came, went), 1)
        early = (station == OUT) & np.roll(station >= 0, 1) & ~self.first
        early &= self.time[behind] > self.time[went]
        self._doubt(
            late | early,
            "The Start or End in {rows} falls among its task's visits, and is moved to their edge.",
        )
        came, went = (np.select([late, early], [ahead, behind], cell) for cell in (came, went))
        self.visits = self.visits._replace(came=came, went=went)

    def _open_with_first_rows(self) -> None:
        """With departures alone, a task's first row is its arrival, whatever it names."""
        station, names = self.visits.station, self.ways.names
        opening = self.first & (station != OUT) & (first_cell(self.visits) == self.visits.went)
        opening |= self.first & (station == IN)
        if opening.all():
            raise self.findings.error(
                "each task has one row, and no column tells when it arrived. Name one with "
                "--column arrival=NAME."
            )
        named = opening & (station >= 0)
        served = named & self.ways.known[station]
        self.findings.fault(
            served & ~np.isin(station, station[~opening]) & first_of_each(station, served),
            self._rows,
            lambda at: (
                f"{quote(names[station[at]])} is only ever a task's first row, which is read as "
                "its arrival, so the log holds no service there."
            ),
            "Remove that station from the model, or name a column of arrivals with "
            "--column arrival=NAME.",
        )
        if named.any():
            self.findings.note(
                "With no column of arrivals, each task's first row is read as its arrival: "
                f"{listing([quote(names[code]) for code in np.unique(station[named])])}."
            )
        self._doubt(
            served,
            "A task's first row names a station in {rows}. It is read as the task's arrival, and "
            "not as a service there.",
        )
        self.visits = self.visits._replace(station=np.where(opening, IN, station))

    @property
    def _rows(self) -> np.ndarray:
        return self.records.table.rows[self.visits.line]

    def _doubt(self, marked: np.ndarray, sentence: str) -> None:
        """`sentence` may name the marked `{rows}`, `{visits}`, `{tasks}` or stations, `{at}`."""
        if count := int(marked.sum()):
            self.findings.doubt(
                sentence.format(
                    rows=rows_named(np.unique(self._rows[marked])),
                    visits=counted(count, "visit"),
                    tasks=counted(count, "task"),
                    at=listing([quote(name) for name in self._stations(marked)], 4),
                )
            )

    def _stations(self, marked: np.ndarray) -> list[str]:
        codes = np.unique(self.visits.station[marked])
        return [self.ways.names[code] for code in codes if code >= 0]

    def check(self) -> None:
        records, (line, station, came, began, went, _) = self.records, self.visits
        self.findings.fault(
            station == -1,
            self._rows,
            lambda at: f"a visit of {records.who(line[at])} names no station.",
            "Fill it in.",
        )
        self.findings.fault(
            self.time[went] < self.time[came],
            self._rows,
            lambda at: (
                f"{records.who(line[at])} leaves {quote(self.ways.names[station[at]])} at "
                f"{records.when(went[at])}, before it arrives there at {records.when(came[at])}."
            ),
            "Mend the times."
            + " If it passed midnight, add --day-start HH:MM."
            * (records.stamps.clock == TIME_OF_DAY)
            + " If it passed midnight, write each time with its date."
            * records.stamps.borrowed_dates,
        )
        early = (station >= 0) & (self.time[began] < self.time[came])
        early_by_slip = early & are_rare(early.sum(), np.sum(began >= 0))
        self._doubt(early_by_slip, EARLY_STARTS)
        self.findings.fault(
            (early & ~early_by_slip) | ((station >= 0) & (self.time[began] > self.time[went])),
            self._rows,
            lambda at: (
                f"the service of {records.who(line[at])} starts at {records.when(began[at])}, "
                "outside its visit."
            ),
            "Mend the times: a start comes between the arrival and the departure.",
        )
        self.findings.settle()

    def _link(self) -> None:
        """Set each visit beside the one before it."""
        station, before = self.visits.station, np.roll(self.visits.station, 1)
        self.direct = ~self.first & self.ways.direct[before, station]
        self.via = np.where(self.first, NO_WAY, self.ways.via[before, station])
        self.gap = self.time[self.visits.came] - self.time[np.roll(self.visits.went, 1)]
        self.gap[self.first] = np.nan

    def fill_in(self) -> None:
        """Where nothing can lie between two visits, the second's arrival ends the first."""
        self._link()
        plain = self.direct & ((self.via == NO_WAY) | (self.network is None))
        came, went = self.visits.came, self.visits.went
        went = np.where((went < 0) & np.roll(plain, -1), np.roll(came, -1), went)
        self.visits = self.visits._replace(went=went)
        self._link()

    def events(self) -> Records:
        _, station, came, _, went, _ = self.visits
        inner, nowhere = station >= 0, np.full(len(station), -1)
        opens, came_unseen = self._arrivals()
        # Of two visits on the same stamps, either may have been the first.
        twin = (self.time[went] == np.roll(self.time[went], -1)) & ~self.last & np.roll(inner, -1)
        since = self.time[first_cell(self.visits)]
        twin &= since == np.roll(since, -1)
        passed = self._passed_unlisted()
        named, unnamed, out = self._departures()
        parts = [
            (self.first & (station != OUT), opens, ARRIVAL, np.where(inner & ~twin, station, -1)),
            (passed, came, SERVICE, self.via),
            (inner & ~named, went, SERVICE, station),
            (named, went, DEPARTURE, station),
            (unnamed, went, DEPARTURE, nowhere),
            (out, went, DEPARTURE, nowhere if self.network else self.via),
        ]
        parts = [(chosen & (cell >= 0), cell, kind, at) for chosen, cell, kind, at in parts]
        cells = np.concatenate([cell[chosen] for chosen, cell, *_ in parts])
        kinds = np.concatenate([np.full(chosen.sum(), kind) for chosen, _, kind, _ in parts])
        codes = np.concatenate([at[chosen] for chosen, *_, at in parts])
        self._remark()
        listed = np.union1d(np.flatnonzero(self.listed), codes[codes >= 0])
        starts, until = self._starts(np.where(kinds == ARRIVAL, -1, cells))
        codes = np.append(codes, self.records.stations.codes[starts])
        used, names = np.union1d(listed, codes[codes >= 0]), self.ways.names
        return replace(
            self.records.with_events(np.append(cells, starts)),
            event_kind=np.append(kinds, np.full(len(starts), START)),
            stations=Names(
                np.where(codes >= 0, np.searchsorted(used, codes), -1), [names[at] for at in used]
            ),
            visits=None,
            listed=tuple(names[at] for at in listed),
            implied=tuple(names[at] for at in listed if at >= len(self.listed)),
            until=np.append(np.full(len(cells), -1), until),
            came_unseen=came_unseen,
        )

    def _arrivals(self) -> tuple[np.ndarray, bool]:
        """[visit] the cell at which its task came, and whether that is always a first start."""
        _, station, came, began, went, _ = self.visits
        opens, inner = np.where(station == IN, went, came), station >= 0
        untimed = self.records.table.shape == "visit" and "arrival" not in self.records.table.cells
        starts = np.where(inner, self.time[began], np.nan)
        earliest = np.lexsort((starts, self.task))[self.first][np.cumsum(self.first) - 1]
        # Where visits overlap, the first to start need not be the first to end.
        sooner = (starts[earliest] < self.time[opens]) | (untimed & (opens < 0))
        opens = np.where(sooner & inner[earliest], began[earliest], opens)
        at_once = (starts[earliest] == self.time[opens])[self.first]
        return opens, bool(untimed and at_once.all())

    def _starts(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells that are starts, and for each which of some `ends` closes its visit, or -1."""
        _, station, _, began, went, _ = self.visits
        event, until = np.full((2, len(self.time)), -1)
        event[ends], event[-1] = np.arange(len(ends)), -1
        until[began] = event[went]
        starting = np.append(self.records.event_kind == START, False)
        starting[began[station < 0]] = False
        return np.flatnonzero(starting), until[starting]

    def _passed_unlisted(self) -> np.ndarray:
        """[visit] whether its arrival is the end of a stay at an unlisted station."""
        later = ~self.first & (self.visits.station >= 0)
        timed = later & (self.visits.came >= 0)
        apart = timed & ((self.gap > 0) | (~self.direct & ~(self.gap < 0)))
        self._doubt(
            apart & self.direct & (self.via == NO_WAY),
            "In {visits} ({rows}), a task reaches {at} later than it left the station before. The "
            "model has no station between them, so that time counts as part of the visit, and "
            'service looks slow. If it matters, put one there with discipline = "delay".',
        )
        self._doubt(
            apart & (self.via == UNCLEAR),
            "The arrivals of {visits} at {at} are not used, since they do not tell of every move "
            "out of one station before it. Only the departures are.",
        )
        self._doubt(
            later & ~timed & (self.via >= 0) & self.ways.known[self.visits.station],
            "The arrival at {at} is empty in {rows}, so the task is taken not to have passed the "
            "station before it. If it may have, give that station an observed_fraction below 1.",
        )
        return apart & (self.via >= 0)

    def _departures(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[visit] whether the task left the network: as it ends; on the stamp on which it and
        another end; or at its time, if it is OUT."""
        ways, (_, station, _, _, went, goes_on) = self.ways, self.visits
        out, time = station == OUT, self.time[went]
        marked = np.roll(out & (went >= 0), -1) & ~self.last
        final = (station >= 0) & (self.last | (np.roll(out, -1) & ~self.last)) & (went >= 0)
        end = np.full(len(self.records.task_names), np.nan)
        end[self.task[final]] = time[final]
        closing = (station >= 0) & (time == end[self.task])
        unserved = self.records.outcome[self.task] != SERVED
        exits = closing & (ways.exits[self._classes(), station] | unserved)
        exits = np.bincount(self.task, exits, len(end))[self.task] > 0
        tied = np.bincount(self.task, closing, len(end))[self.task] > 1
        gap, beyond = np.roll(self.gap, -1), np.roll(self.via, -1) != NO_WAY
        beyond |= ways.sends_on[station] & (self.records.table.shape == "step")
        idle = final & marked & exits & (gap > 0) & ~beyond & ~unserved
        self._doubt(
            idle,
            "In {rows}, a task leaves the network later than it left {at}. The model has no "
            "station between them, so the later time is not used.",
        )
        stays = goes_on & ~np.roll(out, -1) & ways.sends_on[station] & ~unserved
        self._doubt(
            final & ~marked & ~exits & ~stays,
            "The last visit of {tasks} ({rows}) is to {at}, from which no route exits. Each is "
            "read as still inside at the end. If it left from there, add the route; if it left "
            "later, the log must say when.",
        )
        told = marked | ("aside:next" in self.records.table.cells) | unserved
        leaves = final & exits & np.where(marked, (gap == 0) | idle, ~stays)
        self._doubt(
            leaves & ~told & (ways.via[station, OUT] != NO_WAY) & ways.known[station],
            "A task whose last visit is to {at} is taken to leave at once ({tasks}), and not to go "
            "on to a station that the log never names. If some went on, the log must say when they "
            "left.",
        )
        return leaves & ~tied, leaves & tied, out & ~np.roll(leaves, 1)

    def _classes(self) -> np.ndarray:
        """[visit] the class on its task's first row, among those of the network; or -1."""
        codes, names = self.records.classes
        known = look_up(names, self.network.classes if self.network else ())
        return known[codes[self.visits.line[self.first]]][np.cumsum(self.first) - 1]

    def _remark(self) -> None:
        line, station, came, began, went, _ = self.visits
        inner, time = station >= 0, self.time
        before, came = (
            np.where(self.first, np.nan, np.roll(time[went], 1)),
            np.where(came < 0, began, came),
        )
        since = np.fmax(np.where(came < 0, before, time[came]), time[began])
        if (instant := inner & (time[went] == since)).any():
            self.findings.note(
                f"Read as shorter than a tick of the clock: {counted(int(instant.sum()), 'visit')} "
                f"of no length, to {listing([quote(name) for name in self._stations(instant)])}."
            )
        self._doubt(
            inner & (time[came] < before) & np.roll(inner, 1),
            "In {visits} ({rows}), a task is at two stations at once. Its visits are ordered by "
            "their departures, and each is taken to begin when the one before it ends"
            + (", or at its recorded start if that is sooner." if (began >= 0).any() else "."),
        )
        self._doubt(
            inner & (went < 0) & ~self.last,
            "The departure from {at} is empty in {rows}, although the task went on. The model's "
            "observed_fraction there must be below 1 to allow for that.",
        )
        self._doubt(
            inner & (came < 0) & (went < 0) & self.last & ~self.first & (line < np.roll(line, 1)),
            "The visit in {rows} has no time, so it is read as its task's last, and as unfinished. "
            "If it came earlier, give its time or remove the row.",
        )
        opening = station[self.first][np.cumsum(self.first) - 1]
        one_run = "realization" not in self.records.table.cells
        self._doubt(
            inner & (station == opening) & (self.gap > 0) & (one_run and not self.network),
            "After a pause, a task is back at its first station in {rows}. " + _AFRESH,
        )
        self._doubt(
            (station == OUT) & ~np.roll(inner, 1) & (self.records.table.shape == "visit"),
            "The log has no visit of {tasks} ({rows}), only marks of a start and an end. Remove "
            "any task that used no station.",
        )
