"""Long-run queueing formulas for many draws at once, and the conditions that make them exact."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, gammaln, xlogy

from qjax.analyses.traffic import VisitCounts, visits_per_arrival
from qjax.model.disciplines import UNLIMITED, Line
from qjax.model.network import Network, closure

_TINY = 1e-150  # stands for a flow of zero, so that a mean for each visit stays defined


class Load(NamedTuple):
    """The work that is offered to a network. None of it depends on the disciplines."""

    utilisation: np.ndarray  # [draw, station]; 1 or more is overload; 0 at a delay station
    processing_time: np.ndarray  # [draw, class on arrival]; NaN for a class that never enters
    arrival_rate: np.ndarray  # [draw, class]
    flow: np.ndarray  # [draw, place] visits in a unit of time
    rate: np.ndarray  # [draw, place] service rates
    visits: VisitCounts


class StationTheory(NamedTuple):
    """A station, with what theory knows of it."""

    places: np.ndarray
    ranks: np.ndarray  # of those places
    line: Line
    one_rate: bool
    upstream: frozenset[int]  # the stations that can send it tasks, itself too if on a loop
    product_form: bool = False
    poisson_input: bool = False

    @property
    def servers(self) -> int:
        """The most work that it does in a unit of time."""
        return min(self.line.seats, self.line.capacity)

    @property
    def never_waits(self) -> bool:
        """Whether each task has a server to itself."""
        return self.servers >= UNLIMITED

    @property
    def in_turn(self) -> bool:
        """Whether tasks are served by urgency and then by age, and never interrupted."""
        return self.line == Line(self.servers, self.servers, self.servers)

    @property
    def one_rank(self) -> bool:
        """Whether the order of service ignores the class."""
        return len(set(self.ranks)) <= 1

    @property
    def quasi_reversible(self) -> bool:
        """Whether it turns Poisson streams into Poisson streams, as the BCMP stations do."""
        stack = self.line == Line(1, 1, 0, newest_first=True)
        return self.line.seats >= UNLIMITED or (self.one_rank and (self.one_rate or stack))

    @property
    def exact(self) -> bool:
        """Whether `mean_waits` is exact here."""
        cobham = self.poisson_input and self.in_turn and (self.servers == 1 or self.one_rate)
        return self.never_waits or self.product_form or cobham


def offered_load(network: Network, theta: np.ndarray, servers: Sequence[int] | np.ndarray) -> Load:
    """Solve the traffic equations at `theta[draw, parameter]` with `servers[station]`."""
    theta = np.atleast_2d(theta)
    rate = theta[:, [place.rate for place in network.places]]
    entering = np.array(network.arrival) >= 0
    arrival_rate = np.where(entering, np.maximum(theta[:, list(network.arrival)], _TINY), 0.0)
    visits = visits_per_arrival(network, theta)
    flow, processing = np.zeros_like(rate), np.full_like(arrival_rate, np.nan)
    for task_class, (places, count) in visits.items():
        flow[:, places] += arrival_rate[:, task_class, None] * count
        processing[:, task_class] = (count / rate[:, places]).sum(axis=1)
    flow = np.maximum(flow, _TINY)
    station = np.array([place.station for place in network.places])
    utilisation = np.zeros((len(theta), len(network.stations)))
    for index in range(len(network.stations)):
        line, here = network.line(index, int(servers[index])), station == index
        if (most := min(line.seats, line.capacity)) < UNLIMITED:
            utilisation[:, index] = (flow[:, here] / rate[:, here]).sum(axis=1) / most
    return Load(utilisation, processing, arrival_rate, flow, rate, visits)


def station_successors(network: Network) -> list[list[int]]:
    """For each station, the stations that can come next, for any class."""
    following: list[set[int]] = [set() for _ in network.stations]
    for place, targets in zip(network.places, network.successors, strict=True):
        following[place.station].update(network.places[target].station for target in targets)
    return [sorted(stations) for stations in following]


def queues(
    network: Network, load: Load, servers: Sequence[int] | np.ndarray
) -> list[StationTheory]:
    """Classify each station.

    The stations upstream of one form a network that nothing else affects. If they are all
    quasi-reversible it has product form, and the streams that leave it for good are Poisson.
    """
    before: list[list[int]] = [[] for _ in network.stations]
    for source, targets in enumerate(station_successors(network)):
        for target in targets:
            before[target].append(source)
    station, rank = np.array([(place.station, place.rank) for place in network.places]).T
    found = []
    for index in range(len(network.stations)):
        places = np.flatnonzero(station == index)
        one_rate = bool(np.all(load.rate[:, places] == load.rate[:, places[:1]]))
        line, upstream = network.line(index, int(servers[index])), closure(before[index], before)
        found.append(StationTheory(places, rank[places], line, one_rate, frozenset(upstream)))
    good = {index for index, queue in enumerate(found) if queue.quasi_reversible}
    return [
        queue._replace(
            product_form=queue.upstream | {index} <= good,
            poisson_input=queue.upstream <= good - {index},
        )
        for index, queue in enumerate(found)
    ]


def erlang_c(servers: int, work: np.ndarray) -> np.ndarray:
    """The chance that all servers of an M/M/c queue are busy, when on average `work` are."""
    blocked = np.exp(xlogy(servers, work) - work - gammaln(servers + 1))
    blocked /= gammaincc(servers + 1, work)
    return blocked / (1 - work / servers * (1 - blocked))


def mean_waits(stations: Sequence[StationTheory], load: Load) -> np.ndarray:
    """[draw, place] the mean wait of one visit, for stable draws.

    Where a station is not `exact`, this treats its input as Poisson. That has the right growth
    toward saturation, which is all that the simulation asks of it.
    """
    waits = np.zeros_like(load.flow)
    for queue in stations:
        if queue.never_waits or not len(queue.places):
            continue
        service = 1 / load.rate[:, queue.places]
        work = load.flow[:, queue.places] * service
        total = work.sum(axis=1, keepdims=True)
        full = erlang_c(queue.servers, total)
        if not queue.in_turn:
            waits[:, queue.places] = service * full / (queue.servers - total)
            continue
        # Cobham's formula. With one rank it is Pollaczek and Khinchine's, or Erlang's.
        residual = (work * service).sum(axis=1, keepdims=True) / total / queue.servers
        ahead = work @ (queue.ranks[:, None] < queue.ranks) / queue.servers
        level = work @ (queue.ranks[:, None] <= queue.ranks) / queue.servers
        waits[:, queue.places] = full * residual / ((1 - ahead) * (1 - level))
    return waits


class Scope(NamedTuple):
    """Visits to a station, or whole journeys (None), of one class or of all (None)."""

    station: int | None
    task_class: int | None

    def weights(self, network: Network, load: Load) -> tuple[np.ndarray, np.ndarray]:
        """Its places, and how often each counts in one visit or journey, [draw, place]."""
        if self.station is None and self.task_class is not None:
            return load.visits[self.task_class]
        places = self.places(network)
        flow = load.flow[:, places]
        total = (load.arrival_rate if self.station is None else flow).sum(axis=1, keepdims=True)
        return places, flow / total

    def places(self, network: Network) -> np.ndarray:
        """The places in which its time is spent."""
        if self.station is None and self.task_class is not None:
            return np.array(network.reachable(self.task_class))
        return np.flatnonzero(
            [
                self.station in (None, place.station)
                and self.task_class in (None, place.task_class)
                for place in network.places
            ]
        )

    def mean(self, network: Network, load: Load, by_place: np.ndarray) -> np.ndarray:
        """[draw] the mean of a time whose mean for each visit is `by_place[draw, place]`."""
        places, weight = self.weights(network, load)
        return (weight * by_place[:, places]).sum(axis=1)
