"""One station's visits as queues: its moments, and its seats wherever the count is known."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from qjax.logs.calendar import from_calendar, intervals_in, traffic_in, unit_of, windows_in
from qjax.logs.log import Log
from qjax.logs.rosters import roster_of
from qjax.logs.seats import FAR, Spells, match_seats
from qjax.model.network import Network
from qjax.model.spec import ROTA, VARYING
from qjax.model.timing import rotas_of
from qjax.runtime.compiled import compiled
from qjax.samplers.recorded.queues.levels import CELL
from qjax.samplers.recorded.queues.moments import (
    CHANGES,
    CLOSES,
    QUEUE,
    QUITS,
    Marks,
    moments_of,
)
from qjax.samplers.recorded.records import SEAT


class Seated(NamedTuple):
    """A station's seats at some count, with a first choice of holders, and what does not fit."""

    seats: np.ndarray
    holder: np.ndarray  # among the station's visits, as are the next two
    missed: np.ndarray  # they start or leave before any server is free for them
    idle: np.ndarray  # they give up while a server is idle


class QueuedStation:
    """Seats, moments and holders are numbered within the station."""

    def __init__(
        self,
        network: Network,
        log: Log,
        station: int,
        visits: np.ndarray,
        run: np.ndarray,
        ticks: tuple[float, float],
    ) -> None:
        """`ticks` are the clock's, and the slack of its starts."""
        self.station, self.visits, self.run, (tick, self.slack) = station, visits, run, ticks
        opening, closing = log.opening.copy(), log.closing.copy()
        np.minimum.at(opening, run, visits["came"])
        np.maximum.at(closing, run, visits["went"])
        self.cells = np.zeros(0, CELL)
        if station in network.staffed(VARYING):
            marks, self.cells = _cells(network, log, station, opening)
        elif station in network.staffed(ROTA):
            marks = _rota(network, log, station, opening, closing)
        else:
            marks = Marks(np.arange(len(opening)), opening, log.servers[:, station])
        self.moments, runs = moments_of(visits, run, marks, closing, tick)
        self.served = np.flatnonzero(visits["quit"] == 0)
        self.served = self.served[np.lexsort((visits["came"][self.served], run[self.served]))]
        every = np.arange(len(opening) + 1)
        seats, moments = np.searchsorted(run[self.served], every), np.searchsorted(runs, every)
        self.queues = queues = np.zeros(len(opening), QUEUE)
        queues["first"], queues["end"] = seats[:-1], seats[1:]
        queues["first_moment"], queues["end_moment"] = moments[:-1], moments[1:]
        queues["ranks"] = visits["rank"].max(initial=0) + 1
        for field, kind in (
            ("strictness", "strictness"),
            ("share", "priority_share"),
            ("pace", "server_pace"),
        ):
            queues[f"{field}_at"] = network.index_at(kind, station)
        tied = (np.diff(visits["came"][self.served]) == 0).any() or not np.isnan(
            visits["began"]
        ).all()
        queues["ordered"] = not (tied or queues["ranks"][0] > 1 or queues["strictness_at"][0] >= 0)
        self.peak = max(int((self.moments["come"] - self.moments["gone"]).max()), 1)
        self.at_count = cache(self._at_count)

    def _at_count(self, count: int) -> Seated:
        """With one count throughout, or for 0 those of the model."""
        seats, idle = np.zeros(len(self.served), SEAT), np.zeros(len(self.moments), bool)
        _take_seats(self.queues, self.moments, count, seats, idle)
        own = self.visits[self.served]
        spells = Spells(
            self.run[self.served], own["came"], own["began"], np.where(own["cut"], FAR, own["went"])
        )
        due = np.fmin(spells.began, spells.went)
        urgency = np.lexsort((spells.went, due, spells.came, own["rank"], spells.run))
        if not np.isnan(spells.began).any():
            urgency = np.lexsort((spells.went, spells.came, due, spells.run))
        holder, missed = match_seats(spells, seats["time"], seats["least"], self.slack, urgency)
        missed |= seats["time"] < own["came"][holder]
        # Where a seat came too late, its holder is taken to have started on arrival or on record.
        begun = np.fmax(own["came"], own["began"])[holder]
        seats["time"] = np.where(missed, begun, seats["time"])
        seats["least"] = np.where(missed, -FAR, seats["least"] - self.slack)
        return Seated(seats, self.served[holder], self.served[holder[missed]], self._beside(idle))

    def _beside(self, idle: np.ndarray) -> np.ndarray:
        """The quitters who were there at any of some moments."""
        quitters, queues = np.flatnonzero(self.visits["quit"]), self.queues
        runs = np.repeat(np.arange(len(queues)), queues["end_moment"] - queues["first_moment"])
        when, own = (runs + 1j * self.moments["time"])[idle], self.visits[quitters]
        search = partial(np.searchsorted, when)
        came, went = (self.run[quitters] + 1j * own[edge] for edge in ("came", "went"))
        return np.asarray(
            quitters[np.where(came == went, search(went, "right"), search(went)) > search(came)]
        )


@compiled
def _take_seats(
    queues: np.ndarray, moments: np.ndarray, count: int, seats: np.ndarray, idle: np.ndarray
) -> None:
    """No server idles while a task waits. Marks the moments at which one does beside a quitter."""
    for queue in queues:
        taken = 0
        for index in range(queue.first_moment, queue.end_moment):
            moment = moments[index]
            servers, closing = count or moment.value, moment.kind == CLOSES
            while taken < moment.come and (taken - moment.gone < servers or closing):
                seat = seats[queue.first + taken]
                seat.time, seat.least, seat.moment = (
                    FAR if closing else moment.time,
                    moment.least,
                    index,
                )
                seat.waiting, taken = moment.come - taken + moment.quitters, taken + 1
            if taken - moment.gone < servers and not closing:
                lasting = moment.quitters and moments[index + 1].time > moment.time
                opened = moments[max(index - 1, 0)].kind == CHANGES
                idle[index] = lasting or (moment.kind == QUITS and not opened)


def _rota(
    network: Network, log: Log, station: int, opening: np.ndarray, closing: np.ndarray
) -> Marks:
    rota = rotas_of(network.model, unit_of(network.model, log))[station]
    parts = [
        rota.changes(*window) for window in zip(*windows_in(log, opening, closing), strict=True)
    ]
    run = np.repeat(np.arange(len(parts)), [len(times) for times, _ in parts])
    time, count = map(np.concatenate, zip(*parts, strict=True))
    return _placed(log, Marks(run, time, count), opening)


def _cells(
    network: Network, log: Log, station: int, opening: np.ndarray
) -> tuple[Marks, np.ndarray]:
    intervals = intervals_in(network.model, log)
    traffic = traffic_in(log, intervals)
    factor = roster_of(log, intervals, station).of_log(log, station, traffic)
    factor = factor if network.model.arrivals else np.ones(len(factor))
    kinds, which = np.unique([traffic.cells.interval, factor], axis=1, return_inverse=True)
    cells = np.zeros(kinds.shape[1], CELL)
    cells["level_at"], cells["factor"] = (
        network.index_at("server_level", station) + kinds[0],
        kinds[1],
    )
    cells["pace_at"] = network.index_at("server_pace", station)
    return _placed(
        log, Marks(traffic.cells.run, traffic.cells.begin, which.ravel()), opening
    ), cells


def _placed(log: Log, marks: Marks, opening: np.ndarray) -> Marks:
    """From the calendar. A mark that rounding alone parts from a stamp is moved onto it."""
    time = from_calendar(log, marks.run, marks.time)
    stamps = np.unique(
        np.append(log.event_realization, log.task_realization[log.call_task])
        + 1j * np.append(log.event_time, log.call_time)
    )
    rounding = 1e-12 * np.abs(marks.time) * (log.clock == "number") + 1e-6 * log.tick
    near = stamps[
        np.minimum(np.searchsorted(stamps, marks.run + 1j * (time - rounding)), len(stamps) - 1)
    ]
    time = np.where(
        (near.real == marks.run) & (np.abs(near.imag - time) <= rounding), near.imag, time
    )
    first = np.diff(marks.run, prepend=-1) != 0
    return marks._replace(
        time=np.where(first, opening[marks.run], np.maximum(time, opening[marks.run]))
    )
