"""From a log's visits to the events that they imply.

A visit's departure is a service, or for the last visit the task's departure. The first visit's
arrival is the task's. A later arrival adds something only if an unlisted station came before it.
"""

from dataclasses import replace

import numpy as np

from qjax.logs.cells import Names
from qjax.logs.findings import Findings, counted, listing, quote, rows_named
from qjax.logs.log import ARRIVAL, DEPARTURE, SERVICE
from qjax.logs.options import Options
from qjax.logs.records import Records
from qjax.logs.shapes import IN, OUT, Visits
from qjax.logs.stamps.clock import day_begins
from qjax.logs.stamps.dates import DAY
from qjax.logs.stamps.parse import DATETIME, TIME_OF_DAY, in_zone
from qjax.logs.ways import NO_WAY, UNCLEAR, any_ways, ways_in
from qjax.model.network import Network
from qjax.model.spec import MAX_STATIONS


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
    journeys = _Journeys(_past_midnight_by_row(records), network, options, findings)
    journeys.check()
    journeys.fill_in()
    return journeys.events()


def _past_midnight_by_row(records: Records) -> Records:
    """A row's one date is that of its arrival."""
    visits, stamps = records.visits, records.stamps
    if visits is None or not stamps.borrowed_dates or records.table.shape != "visit":
        return records
    both = (visits.came >= 0) & (visits.went >= 0)
    came, went, whole = visits.came[both], visits.went[both], stamps.whole.copy()
    whole[went] += DAY * (whole[came] - whole[went] > DAY / 2)
    return replace(records, stamps=replace(stamps, whole=whole))


def _rough_times(records: Records, options: Options) -> np.ndarray:
    """[cell, and NaN for -1] times that are good for ordering the cells of one task."""
    stamps, zone = records.stamps, options.timezone or records.table.zone
    wraps = stamps.clock == TIME_OF_DAY or (stamps.borrowed_dates and records.table.shape == "step")
    if stamps.clock == DATETIME and zone:
        stamps = in_zone(stamps, zone)
    task, latest = records.event_task, np.full(len(records.task_names), np.iinfo(np.int64).min)
    np.maximum.at(latest, task, stamps.whole)
    time = (stamps.whole - latest[task]) + stamps.rest
    if wraps and not stamps.elapsed:
        begins = day_begins(options.day_start) if stamps.clock == TIME_OF_DAY else None
        time += DAY * (stamps.whole < begins if begins else time < -DAY / 2)
    return np.append(time, np.nan)


class _Journeys:
    """The visits, by task and then in the order in which it made them."""

    def __init__(
        self, records: Records, network: Network | None, options: Options, findings: Findings
    ) -> None:
        self.records, self.findings, self.time = records, findings, _rough_times(records, options)
        assert records.visits is not None
        self.visits, names = records.visits, records.stations.names
        self.ways = any_ways(names, set(names))
        if network:
            self.ways = ways_in(network, names, *np.ones((2, len(names)), bool))
        self._sort()
        if records.table.shape == "visit" and "arrival" not in records.table.cells:
            self._open_with_first_rows()
        station, came = self.visits.station, self.visits.came
        self.listed = np.isin(np.arange(len(names)), station)
        if network:
            timed = np.isin(np.arange(len(names)), station[came >= 0])
            self.ways = ways_in(network, names, self.listed, timed)

    def _keep(self, chosen: np.ndarray) -> None:
        self.visits = Visits._make(column[chosen] for column in self.visits)
        self.task = self.records.line_task[self.visits.line]
        self.first = np.diff(self.task, prepend=-1) != 0
        self.last = np.diff(self.task, append=-1) != 0

    def _sort(self) -> None:
        """By departure and arrival. On one stamp, by the routes and then by the file."""
        _, station, came, went, _ = self.visits
        marker = np.isin(station, (IN, OUT))
        at = np.where(((station == IN) & (came >= 0)) | (went < 0), came, went)
        self.visits = self.visits._replace(
            came=np.where(marker, at, came), went=np.where(marker, at, went)
        )
        self._keep(np.arange(len(station)))
        for _ in range(2):  # The first round shows which names open a task.
            _, station, came, went, _ = self.visits
            size = len(self.ways.known)
            opens = np.bincount(station % size, self.first, size)
            mostly = 2 * opens > np.bincount(station % size, minlength=size)
            end = np.nan_to_num(self.time[np.where(went < 0, came, went)], nan=np.inf)
            begin = np.where(came < 0, end, self.time[came])
            side = (station == OUT) * 1 - (station == IN)
            by_routes = ~mostly[station], self.ways.depth[station]
            self._keep(np.lexsort((*by_routes, went < 0, begin, end, side, self.task)))
        station = self.visits.station
        again = ~self.first & (station == np.roll(station, 1))
        self._keep(~(again & (station == IN)) & ~np.roll(again & (station == OUT), -1))

    def _open_with_first_rows(self) -> None:
        """With departures alone, a task's first row is its arrival, whatever it names."""
        station, names = self.visits.station, self.ways.names
        named = self.first & (station >= 0)
        served = named & self.ways.known[station]
        self.findings.fault(
            served & ~np.isin(station, station[~self.first]) & _first_of_each(station, served),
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
        opening = self.first & (station != OUT)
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
        records, (line, station, came, went, _) = self.records, self.visits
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
            + " If it passed midnight, add --day-start HH:MM or give the dates."
            * (records.stamps.clock == TIME_OF_DAY),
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
        plain = self.direct & ((self.via == NO_WAY) | ~self.ways.known.any())
        came, went = self.visits.came, self.visits.went
        went = np.where((went < 0) & np.roll(plain, -1), np.roll(came, -1), went)
        self.visits = self.visits._replace(went=went)
        self._link()

    def events(self) -> Records:
        _, station, came, went, _ = self.visits
        inner, nowhere = station >= 0, np.full(len(station), -1)
        opens = np.where(station == IN, went, came)
        # Of two visits on the same stamps, either may have been the first.
        twin = (self.time[went] == np.roll(self.time[went], -1)) & ~self.last & np.roll(inner, -1)
        twin &= self.time[came] == np.roll(self.time[came], -1)
        passed = self._passed_unlisted()
        named, unnamed, out = self._departures()
        parts = [
            (self.first & (station != OUT), opens, ARRIVAL, np.where(inner & ~twin, station, -1)),
            (passed, came, SERVICE, self.via),
            (inner & ~named, went, SERVICE, station),
            (named, went, DEPARTURE, station),
            (unnamed, went, DEPARTURE, nowhere),
            (out, went, DEPARTURE, self.via if not self.ways.known.any() else nowhere),
        ]
        parts = [(chosen & (cell >= 0), cell, kind, at) for chosen, cell, kind, at in parts]
        cells = np.concatenate([cell[chosen] for chosen, cell, *_ in parts])
        kinds = np.concatenate([np.full(chosen.sum(), kind) for chosen, _, kind, _ in parts])
        codes = np.concatenate([at[chosen] for chosen, *_, at in parts])
        self._remark()
        used = np.unique(codes[codes >= 0])
        listed = np.union1d(np.flatnonzero(self.listed), used)
        names = [self.ways.names[code] for code in listed]
        return replace(
            self.records.with_events(cells),
            event_kind=kinds,
            stations=Names(np.where(codes >= 0, np.searchsorted(listed, codes), -1), names),
            visits=None,
            listed=tuple(names),
            implied=tuple(names[np.count_nonzero(self.listed) :]),
        )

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
        ways, (_, station, _, went, goes_on) = self.ways, self.visits
        out, time = station == OUT, self.time[went]
        marked = np.roll(out & (went >= 0), -1) & ~self.last
        final = (station >= 0) & (self.last | (np.roll(out, -1) & ~self.last)) & (went >= 0)
        end = np.full(len(self.records.task_names), np.nan)
        end[self.task[final]] = time[final]
        closing = (station >= 0) & (time == end[self.task])
        exits = np.bincount(self.task, closing & ways.direct[station, OUT], len(end))[self.task] > 0
        tied = np.bincount(self.task, closing, len(end))[self.task] > 1
        gap, beyond = np.roll(self.gap, -1), np.roll(self.via, -1) != NO_WAY
        beyond |= ways.sends_on[station] & (self.records.table.shape == "step")
        idle = final & marked & exits & (gap > 0) & ~beyond
        self._doubt(
            idle,
            "In {rows}, a task leaves the network later than it left {at}. The model has no "
            "station between them, so the later time is not used.",
        )
        stays = goes_on & ~np.roll(out, -1) & ways.sends_on[station]
        self._doubt(
            final & ~marked & ~exits & ~stays,
            "The last visit of {tasks} ({rows}) is to {at}, from which no route exits, so they are "
            "read as still inside at the end. If they left, add the route.",
        )
        leaves = final & exits & np.where(marked, (gap == 0) | idle, ~stays)
        return leaves & ~tied, leaves & tied, out & ~np.roll(leaves, 1)

    def _remark(self) -> None:
        _, station, came, went, _ = self.visits
        inner, time = station >= 0, self.time
        began = np.where((came < 0) & ~self.first, np.roll(time[went], 1), time[came])
        if (instant := inner & (time[went] == began)).any():
            self.findings.note(
                f"Read as shorter than a tick of the clock: {counted(int(instant.sum()), 'visit')} "
                f"of no length, to {listing([quote(name) for name in self._stations(instant)])}."
            )
        self._doubt(
            inner & (self.gap < 0) & np.roll(inner, 1),
            "In {visits} ({rows}), a task is at two stations at once. Its visits are ordered by "
            "their departures, and each is taken to begin when the one before it ends.",
        )
        self._doubt(
            inner & (went < 0) & ~self.last,
            "The departure from {at} is empty in {rows}, although the task went on. The model's "
            "observed_fraction there must be below 1 to allow for that.",
        )
        self._doubt(
            (station == OUT) & ~np.roll(inner, 1) & (self.records.table.shape == "visit"),
            "The log has no visit of {tasks} ({rows}), only marks of a start and an end. If they "
            "used no station, remove them.",
        )


def _first_of_each(values: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The first marked item with each value."""
    items = np.flatnonzero(marked)
    return np.isin(np.arange(len(values)), items[np.unique(values[items], return_index=True)[1]])
