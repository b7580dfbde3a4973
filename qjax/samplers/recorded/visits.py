"""A log that records every move, as visits and the seats that they take, station by station."""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.density import COUNT, no_statistics
from qjax.dynamics.itineraries import LAST_PLACE, NOTHING, Itineraries
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.replay import QUEUED, replay
from qjax.dynamics.terms import GAVE_UP, NO_MOVE
from qjax.logs.scales import service_scale, tied_events
from qjax.logs.seats import FAR, NEARLY_ALL, Spells, out_of_turn, slack_for, take_seats
from qjax.model.disciplines import DISCIPLINES, UNLIMITED
from qjax.model.spec import COLUMN, UNKNOWN, VARYING
from qjax.model.spec import COUNT as FIXED
from qjax.samplers.recorded.conflicts import Overloads, spells_at
from qjax.samplers.recorded.edges import instants, patience_floors, whole_ticks
from qjax.samplers.recorded.queues.layout import (
    QueueLayout,
    counts_to_try,
    fitting,
    lay_out,
    unseated,
)
from qjax.samplers.recorded.queues.stations import QueuedStation
from qjax.samplers.recorded.records import SEAT, VISIT
from qjax.samplers.recorded.turns import strictness_given
from qjax.tables import printable

_STRICT = 0.8  # Below this, ties and pick-ups can hardly be why a ranked line seems out of order.
_EXACT = 1e-9  # of a service: the tick of a clock that shows none


class Recorded(NamedTuple):
    """The rows of `path` are the visits."""

    path: HiddenPath
    visits: np.ndarray
    seats: np.ndarray
    holder: np.ndarray  # [seat] a first choice
    tick: float
    floors: np.ndarray  # [(service, patience), station] see `instants`
    counts: np.ndarray  # the statistics of the routes
    strictness: dict[int, np.ndarray]  # by parameter, the quantiles of its posterior
    warnings: tuple[str, ...]
    queues: QueueLayout | None

    @property
    def hides_starts(self) -> bool:
        visits = self.visits[self.visits["quit"] == 0]
        return bool(((visits["pickup"] >= 0) & np.isnan(visits["began"])).any())

    @property
    def hides_counts(self) -> bool:
        """Whether varying servers have to be told from arrivals and departures alone."""
        return self.queues is not None and not all(own.started for own in self.queues.varying)

    @property
    def hides_anything(self) -> bool:
        """Whether an order, a count or a pick-up has to be sampled."""
        return self.hides_starts or bool(self.seats["end"].any()) or self.queues is not None


def read_off(logged: LoggedNetwork, ways: Itineraries) -> Recorded | None:
    """None if the order at some station is hidden. Raises `Overloaded`."""
    network, log, path = logged.network, logged.log, ways.path
    assert ways.leaves_open.max() <= LAST_PLACE
    lost = path.is_last & (ways.leaves_open[path.task] != NOTHING)
    counts, path = _route_counts(logged, path, lost), path.select(~lost)
    began = np.append(np.nan, log.call_time)[path.call]
    path = path._replace(enter=np.fmin(path.enter, began))
    visits = np.zeros(len(began), VISIT)
    visits["came"], visits["began"], visits["went"] = path.enter, began, path.leave
    visits["cut"], visits["quit"] = path.ended_by == NO_MOVE, path.ended_by == GAVE_UP
    visits["placed"] = (np.diff(path.task, prepend=-1) != 0) & np.isnan(log.arrival[path.task])
    visits["pickup"] = np.array([place.pickup for place in network.places])[path.place]

    rounded, run = network.picking or tied_events(log), log.task_realization[path.task]
    tick = max(log.tick if rounded else 0.0, _EXACT * service_scale(log))
    if rounded:
        opening, closing = whole_ticks(log, log.opening, log.closing)
        visits["came"] = np.where(visits["placed"], np.fmin(opening[run], began), visits["came"])
        visits["went"] = np.where(visits["cut"], np.fmax(closing[run], began), visits["went"])
    floors, of_instants = instants(network, path, visits, tick)

    stations = _Stations(logged, path, visits, tick)
    used = {*network.place_station[path.place].tolist(), *network.staffed(UNKNOWN, VARYING)}
    if not all(map(stations.add, sorted(used))):
        return None
    warnings = [*stations.overloads.settle(), *stations.warnings, *of_instants]
    if lost.any():
        warnings.append(
            f"The log does not say at which station {lost.sum():,} unfinished task(s) were when "
            "it ended, so their last stays are left out. If they are many, the estimates are off."
        )
    seats, holder = (
        np.concatenate(part).astype(part[0].dtype) for part in zip(*stations.parts, strict=True)
    )
    floors = np.array([floors, patience_floors(network, path, visits, tick)])
    queues = lay_out(network, stations.queued) if stations.queued else None
    found = Recorded(
        path,
        visits,
        seats,
        holder,
        tick,
        floors,
        counts,
        stations.strictness,
        tuple(warnings),
        queues,
    )
    for placed in queues.stations if queues else ():
        seats["moment"][placed.seats] += placed.first_moment
    return found


def _route_counts(logged: LoggedNetwork, path: HiddenPath, lost: np.ndarray) -> np.ndarray:
    factors, found = logged.arrays.term_factors, no_statistics(logged.network)
    first = np.diff(path.task, prepend=-1) != 0
    np.add.at(found[COUNT], factors[np.append(path.begun_by[first], path.ended_by)].ravel(), 1)
    np.add.at(found[COUNT], factors[path.begun_by[lost], 1], -1)
    return found


class _Stations:
    """Gathers the seats of one station after another."""

    def __init__(
        self, logged: LoggedNetwork, path: HiddenPath, visits: np.ndarray, tick: float
    ) -> None:
        self.logged, self.path, self.visits, self.tick = logged, path, visits, tick
        self.queued: list[tuple[QueuedStation, np.ndarray, int, tuple[int, ...]]] = []
        self.parts = [(np.zeros(0, SEAT), np.zeros(0, np.int64))]
        self.overloads, self.warnings = Overloads(logged, path), list[str]()
        self.strictness: dict[int, np.ndarray] = {}

    def add(self, station: int) -> bool:
        """False if the log hides the order there."""
        network, visits = self.logged.network, self.visits
        rows, spells = spells_at(self.logged, self.path, station)
        name, line = network.stations[station], network.line(station, 2)
        rank = self.logged.arrays.place_rank[self.path.place[rows]]
        seen = ~np.isnan(
            spells.began[(spells.went < FAR) & (spells.came > -FAR) & (visits["quit"][rows] == 0)]
        )
        visits["unseen"][rows] = np.log((np.sum(~seen) + 1) / (len(seen) + 2))
        if line.capacity >= UNLIMITED:
            self._give_each_its_own(rows, visits["came"][rows])
            return True
        unbroken = DISCIPLINES[network.model.stations[name].discipline].unbroken
        in_turn = unbroken and not line.loose and not np.ptp(rank)
        called = name in network.picking
        fixed = station in network.staffed(FIXED, COLUMN) and network.patience_law(station) < 0
        if not fixed or (line.loose and network.irregular):
            return unbroken and self._queue(station, rows, spells, rank)
        if not (in_turn or (called and seen.sum() >= NEARLY_ALL * len(seen))):
            if line.loose or (called and not network.irregular):
                return False
            replayed = not called and self._replay(rows, spells)
            return replayed or (unbroken and self._queue(station, rows, spells, rank))

        order = "any" if np.ptp(rank) else "nearly" if called else "strict"
        self.overloads.check(station, rows, spells, order)
        servers, slack = (
            self.logged.log.servers[:, station],
            slack_for(spells, self.logged.log.tick),
        )
        time, least, holder, _ = take_seats(spells, servers, slack, order)
        self._seat(rows[holder], time, least - slack, rank[holder])
        if line.loose:
            at = network.places[self.path.place[rows[0]]].strictness
            self.strictness[at] = strictness_given(spells.take(holder), time, rank[holder])
        elif in_turn and (passing := int(out_of_turn(spells, holder).sum())):
            self.warnings.append(
                f"At {printable(name)}, {passing:,} of {len(rows):,} services started out of turn. "
                "The estimates follow the log's order, but predictions take it to be strict. Use "
                'discipline = "loose" to allow for it.'
            )
        elif (
            not in_turn
            and strictness_given(spells.take(holder), time, rank[holder])[-100] < _STRICT
        ):
            self.warnings.append(
                f"At {printable(name)}, many services started out of the order of `priority`. The "
                "estimates follow the log's order, but predictions take it to be strict. Use "
                'discipline = "loose" to allow for it.'
            )
        return True

    def _queue(self, station: int, rows: np.ndarray, spells: Spells, rank: np.ndarray) -> bool:
        """Its order, and any hidden count, will be sampled."""
        network, log, visits = self.logged.network, self.logged.log, self.visits[rows]
        visits["rank"] = np.unique(rank, return_inverse=True)[1]
        ticks = self.tick, slack_for(spells, log.tick) * (station not in network.staffed(VARYING))
        own = QueuedStation(network, log, station, visits, spells.run, ticks)
        self.visits[rows], counts = visits, (0,)
        if station in network.staffed(VARYING):
            seated = unseated(own)
        else:
            if station in network.staffed(UNKNOWN):
                counts = counts_to_try(network, log, own)  # type: ignore[assignment]
            seated, passing = fitting(network, log, own, counts[0])
            self.overloads.check_queue(station, rows, spells, (seated.missed, seated.idle, passing))
        self.queued.append((own, rows, sum(len(part) for part, _ in self.parts), counts))
        self.parts.append((seated.seats, rows[seated.holder]))
        return True

    def _seat(
        self, rows: np.ndarray, time: np.ndarray, least: np.ndarray, rank: np.ndarray
    ) -> None:
        visits, seats = self.visits[rows], np.zeros(len(rows), SEAT)
        seats["time"], seats["least"] = np.maximum(time, visits["came"]), least
        latest = np.fmin(visits["began"], np.where(visits["cut"], FAR, visits["went"]))
        seats["time"] = np.minimum(seats["time"], latest)  # Some overlaps are forgiven.
        seats["held"] = time == -FAR
        run = self.logged.log.task_realization[self.path.task[rows]]
        keys = np.stack([run, visits["came"], visits["placed"], rank])
        group = np.cumsum(np.diff(keys, prepend=-1).any(0))
        first, end = (np.searchsorted(group, group, side) for side in ("left", "right"))
        matters, before = time[first] < time[end - 1], sum(len(part) for part, _ in self.parts)
        seats["first"], seats["end"] = (first + before) * matters, (end + before) * matters
        self.parts.append((seats, rows))

    def _give_each_its_own(self, rows: np.ndarray, time: np.ndarray) -> None:
        seats = np.zeros(len(rows), SEAT)
        seats["time"], seats["held"] = time, self.visits["placed"][rows]
        self.parts.append((seats, rows))

    def _replay(self, rows: np.ndarray, spells: Spells) -> bool:
        """Under any other discipline the works are known, unless two moves are tied."""
        path, time = self.path.select(rows), np.stack([spells.came, spells.went], 1).ravel()
        moments = np.repeat(spells.run, 2) + 1j * time
        timed = moments[time < FAR]
        if (time == -FAR).any() or len(np.unique(timed)) < len(timed):
            return False
        marks = np.argsort(moments, kind="stable")
        queue = np.empty(self.logged.width, QUEUED)
        if replay(self.logged.arrays, path, marks, queue, np.empty(len(rows))) == -np.inf:
            return False  # The lattice names the conflict.
        self._give_each_its_own(
            rows, np.where(path.work > 0, self.visits["went"][rows] - path.work, FAR)
        )
        return True
