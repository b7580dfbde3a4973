"""The queues of all stations side by side, once each is known to fit its servers."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from qjax.logs.log import Log
from qjax.logs.scales import prior_for
from qjax.model.network import Network
from qjax.model.spec import UNKNOWN
from qjax.runtime.rng import stream
from qjax.samplers.lengths import make_lengths
from qjax.samplers.recorded.queues.levels import VaryingStation
from qjax.samplers.recorded.queues.moments import Queues
from qjax.samplers.recorded.queues.orders import make_reordering, reorder
from qjax.samplers.recorded.queues.stations import QueuedStation, Seated
from qjax.samplers.recorded.records import SEAT, Seating

_ROUNDS, _SWEEPS = 20, 4  # in the search for an order in which nobody is passed
_MOST_TRIED = 8  # counts above the least


class Placed(NamedTuple):
    """A station among the others."""

    own: QueuedStation
    rows: np.ndarray  # its visits
    seats: slice
    first_moment: int
    counts: tuple[int, ...]  # those with which a chain may start, if its count is unknown

    def put(self, seated: Seated, now: Seating, holders: bool) -> None:
        """Set its seats, and perhaps their holders."""
        now.seats[self.seats] = seated.seats
        now.seats["moment"][self.seats] += self.first_moment
        if holders:
            now.holder[self.seats] = self.rows[seated.holder]


class QueueLayout(NamedTuple):
    queues: Queues
    stations: tuple[Placed, ...]
    varying: tuple[VaryingStation, ...]


class Fitting(NamedTuple):
    """The best that a station's known count does. `passing` are the visits served out of turn."""

    seated: Seated
    passing: np.ndarray

    @property
    def faults(self) -> int:
        return len(self.passing) + len(self.seated.missed) + len(self.seated.idle)


def fitting(network: Network, log: Log, own: QueuedStation, count: int = 0) -> Fitting:
    """Search the orders that ties leave open for one in which a strict line passes nobody."""
    seated = own.at_count(count)
    if own.queues["strictness_at"][0] >= 0 or not len(seated.holder):
        return Fitting(seated, seated.missed[:0])
    queues, theta = Queues(own.queues, own.moments, own.slack), np.ones(len(network.parameters))
    now = Seating(own.visits, seated.seats, seated.holder, np.zeros(len(own.visits)))
    lengths = make_lengths(
        network, log, prior_for(network, log), tick=1.0, least=1.0, room=0, services=False
    )[0]
    scratch, rng = make_reordering(queues, len(now.seats)), stream(0)
    for sweeps in [0, *[_SWEEPS] * _ROUNDS * (not own.queues["ordered"][0])]:
        reorder(lengths, np.zeros((0, 0)), queues, now, scratch, (theta, rng, sweeps))
        if scratch.in_turn.all():
            break
    return Fitting(seated, np.setdiff1d(now.holder[~scratch.in_turn], seated.missed))


def counts_to_try(network: Network, log: Log, own: QueuedStation) -> tuple[int, ...]:
    """The lowest unknown counts that explain the visits, or else the one that comes nearest."""

    def enough(count: int) -> bool:
        """With more servers, a task can only be passed by one that a quitter stood before."""
        found = fitting(network, log, own, count)
        return bool(len(found.seated.idle)) or not found.faults

    least = min(bisect_left(range(own.peak + 1), True, 1, key=enough), own.peak)
    near = range(max(least - 2, 1), min(least + _MOST_TRIED, own.peak) + 1)
    faults = {count: fitting(network, log, own, count).faults for count in near}
    return tuple(c for c in near if not faults[c]) or (min(near, key=faults.__getitem__),)


def lay_out(
    network: Network, stations: list[tuple[QueuedStation, np.ndarray, int, tuple[int, ...]]]
) -> QueueLayout:
    """Each comes with its rows, its first seat, and its counts."""
    moments: list[np.ndarray] = []
    queues, placed, varying, cells = [], [], [], 0
    for row, (own, rows, seat, counts) in enumerate(stations):
        first, queue, moment = sum(len(m) for m in moments), own.queues.copy(), own.moments.copy()
        for field, shift in (
            ("first", seat),
            ("end", seat),
            ("first_moment", first),
            ("end_moment", first),
        ):
            queue[field] += shift
        queue["row"] = row
        if len(own.cells):
            moment["value"] += cells
            own.cells["row"], cells, served = row, cells + len(own.cells), own.visits[own.served]
            stay = float(np.mean(served["went"] - served["came"])) if len(served) else 0.0
            varying.append(
                VaryingStation(
                    own.station,
                    row,
                    own.cells,
                    stay,
                    2 * np.isnan(served["began"]).sum() < len(served),
                )
            )
        queues.append(queue)
        moments.append(moment)
        sought = counts if own.station in network.staffed(UNKNOWN) else ()
        placed.append(Placed(own, rows, slice(seat, seat + len(own.served)), first, sought))
    slack = max(own.slack for own, *_ in stations)
    joined = (np.concatenate(parts).astype(parts[0].dtype) for parts in (queues, moments))
    return QueueLayout(Queues(*joined, slack), tuple(placed), tuple(varying))  # type: ignore[call-arg, arg-type]


def unseated(own: QueuedStation) -> Seated:
    """The seats of varying servers, which the first path of a chain sets."""
    return Seated(np.zeros(len(own.served), SEAT), own.served, own.served[:0], own.served[:0])
