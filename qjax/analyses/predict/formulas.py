"""Long-run queueing formulas for many draws at once, and the conditions that make them exact.

Percentiles of waits and sojourns are exact where the Laplace transform of the law is known.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb, gammaincc, gammaln, xlogy

from qjax.analyses.traffic import VisitCounts, visits_per_arrival
from qjax.model.disciplines import UNLIMITED, Line
from qjax.model.network import OUTSIDE, Network, closure, reverse

_TINY = 1e-150  # stands for a flow of zero, so that a mean for each visit stays defined
LEVEL = 0.95
Transform = Callable[[np.ndarray], Any]  # of s[draw, node]

# The Euler algorithm (Abate and Whitt, 2006), good to about six digits with these many terms.
_TERMS = 10
_NODES = _TERMS * np.log(10) / 3 + 1j * np.pi * np.arange(2 * _TERMS + 1)
_TAPER = np.cumsum(comb(_TERMS, np.arange(_TERMS)))[::-1] / 2**_TERMS
_WEIGHTS = np.concatenate([[0.5], np.ones(_TERMS), _TAPER]) * 10 ** (_TERMS / 3)
_WEIGHTS[1::2] *= -1


class Scenario(NamedTuple):
    """A network's numbers."""

    theta: np.ndarray  # [draw, parameter]
    servers: np.ndarray  # [station]


class Load(NamedTuple):
    """The work that is offered to a network. None of it depends on the disciplines."""

    utilisation: np.ndarray  # [draw, station]; 1 or more is overload; 0 at a delay station
    arrival_rate: np.ndarray  # [draw, class]
    flow: np.ndarray  # [draw, place] visits in a unit of time
    rate: np.ndarray  # [draw, place] service rates
    visits: VisitCounts
    residual: np.ndarray  # [draw, place] the mean time left of a `held` met at a random moment
    pickup: np.ndarray  # [draw, place] its mean

    @property
    def held(self) -> np.ndarray:
        """[draw, place] the mean time for which a visit holds a server."""
        return np.asarray(1 / self.rate + self.pickup)


class StationTheory(NamedTuple):
    """A station, with what theory knows of it."""

    places: np.ndarray
    ranks: np.ndarray  # of those places
    line: Line
    one_rate: bool
    exponential: bool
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
    def starts_at_once(self) -> bool:
        """Whether a newcomer is served at once, if only in part or until the next comes."""
        return self.line.seats >= UNLIMITED or self.line.newest_first

    @property
    def in_turn(self) -> bool:
        """Whether tasks are served by urgency and then by age, and never interrupted."""
        return self.line == Line(self.servers, self.servers, self.servers)

    @property
    def one_rank(self) -> bool:
        """Whether the order of service ignores the class."""
        return len(set(self.ranks)) <= 1

    @property
    def one_clock(self) -> bool:
        """Whether services end at one constant rate, whoever is served."""
        return self.one_rate and self.exponential

    @property
    def quasi_reversible(self) -> bool:
        """Whether it turns Poisson streams into Poisson streams, as the BCMP stations do."""
        stack = self.line == Line(1, 1, 0, newest_first=True)
        return self.line.seats >= UNLIMITED or (self.one_rank and (self.one_clock or stack))

    @property
    def exact(self) -> bool:
        """Whether `mean_waits` is exact here."""
        cobham = self.poisson_input and self.in_turn and (self.servers == 1 or self.one_clock)
        return self.never_waits or self.product_form or cobham


def offered_load(network: Network, theta: np.ndarray, servers: Sequence[int] | np.ndarray) -> Load:
    """Solve the traffic equations at `theta[draw, parameter]` with `servers[station]`."""
    theta = np.atleast_2d(theta)
    rate = theta[:, [place.rate for place in network.places]]
    entering = np.array(network.arrival) >= 0
    arrival_rate = np.where(entering, np.maximum(theta[:, list(network.arrival)], _TINY), 0.0)
    visits = visits_per_arrival(network, theta)
    flow = np.zeros_like(rate)
    for task_class, (places, count) in visits.items():
        flow[:, places] += arrival_rate[:, task_class, None] * count
    flow = np.maximum(flow, _TINY)
    station, (pickup, square) = network.place_station, _pickup_moments(network, theta)
    work = flow / rate + flow * pickup
    utilisation = np.zeros((len(theta), len(network.stations)))
    for index in range(len(network.stations)):
        line, here = network.line(index, int(servers[index])), station == index
        if (most := min(line.seats, line.capacity)) < UNLIMITED:
            utilisation[:, index] = work[:, here].sum(axis=1) / most
    cvs = np.array([place.cv for place in network.places])
    residual = (1 + np.where(cvs >= 0, theta[:, cvs], 1.0) ** 2) / 2 / rate
    residual = (residual + pickup + square * rate / 2) / (1 + pickup * rate)
    return Load(utilisation, arrival_rate, flow, rate, visits, residual, pickup)


def _pickup_moments(network: Network, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[draw, place] the mean of a pick-up, and that of its square."""
    at = np.array([place.pickup for place in network.places])
    mean, share, cv = (np.where(at >= 0, theta[:, (at + k) * (at >= 0)], 0.0) for k in range(3))
    return mean, mean**2 * (1 + cv**2) / np.maximum(share, _TINY)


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
    before = reverse(station_successors(network))
    station, rank = np.array([(place.station, place.rank) for place in network.places]).T
    found = []
    for index in range(len(network.stations)):
        places = np.flatnonzero(station == index)
        one_rate = bool(np.all(load.rate[:, places] == load.rate[:, places[:1]]))
        line, upstream = network.line(index, int(servers[index])), closure(before[index], before)
        exponential = not any(network.places[place].remembers for place in places)
        found.append(
            StationTheory(places, rank[places], line, one_rate, exponential, frozenset(upstream))
        )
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


def chance_of_waiting(queue: StationTheory, load: Load) -> np.ndarray:
    """[draw] that all servers are busy. It is exact at a station that is `exact` and `in_turn`."""
    if queue.starts_at_once:
        return np.zeros(len(load.flow))
    return erlang_c(queue.servers, (load.flow * load.held)[:, queue.places].sum(axis=1))


def roughly_later(
    network: Network, stations: Sequence[StationTheory], load: Load, scope: "Scope", time: float
) -> np.ndarray:
    """[draw] the chance of waiting over `time` at a station, were its waits exponential."""
    full = chance_of_waiting(stations[network.places[scope.places(network)[0]].station], load)
    mean = np.maximum(scope.mean(network, load, mean_waits(stations, load)), _TINY)
    return np.asarray(full * np.exp(-time * full / mean))


def mean_waits(stations: Sequence[StationTheory], load: Load) -> np.ndarray:
    """[draw, place] the mean wait of one visit with its pick-up, for stable draws.

    Where a station is not `exact`, this treats its input as Poisson. That has the right growth
    toward saturation, which is all that the simulation asks of it.
    """
    waits = np.zeros_like(load.flow)
    for queue in stations:
        if queue.never_waits or not len(queue.places):
            continue
        service = load.held[:, queue.places]
        work = load.flow[:, queue.places] * service
        total = work.sum(axis=1, keepdims=True)
        full = erlang_c(queue.servers, total)
        if not (queue.in_turn or queue.line.loose):
            waits[:, queue.places] = service * full / (queue.servers - total)
            continue
        # Cobham's formula. With one rank it is Pollaczek and Khinchine's, or Erlang's.
        residual = (work * load.residual[:, queue.places]).sum(axis=1, keepdims=True)
        residual /= total * queue.servers
        ahead = work @ (queue.ranks[:, None] < queue.ranks) / queue.servers
        level = work @ (queue.ranks[:, None] <= queue.ranks) / queue.servers
        waits[:, queue.places] = full * residual / ((1 - ahead) * (1 - level))
    return np.asarray(waits + load.pickup)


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
        here = np.array([self.station in (None, place.station) for place in network.places])
        own = np.array([self.task_class in (None, place.task_class) for place in network.places])
        return np.flatnonzero(here & own)

    def mean(self, network: Network, load: Load, by_place: np.ndarray) -> np.ndarray:
        """[draw] the mean of a time whose mean for each visit is `by_place[draw, place]`."""
        places, weight = self.weights(network, load)
        return (weight * by_place[:, places]).sum(axis=1)


class Percentiles:
    """The laws of one network's times, at stable draws."""

    def __init__(
        self, network: Network, theta: np.ndarray, load: Load, stations: Sequence[StationTheory]
    ) -> None:
        self.network, self.theta, self.load, self.stations = network, theta, load, stations
        self.found: dict[Hashable, np.ndarray] = {}

    def of(self, scope: Scope, mean: np.ndarray, *, waiting: bool) -> np.ndarray | None:
        """[draw] the 95th percentile of a time with this mean, or None if its law is unknown."""
        places = scope.places(self.network)
        queues = [self._queue(place) for place in places]
        at_once = not self.load.pickup[:, places].any()
        if waiting and at_once and all(queue.never_waits for queue in queues):
            return np.zeros_like(mean)
        if not all(_has_law(queue) for queue in queues):
            return None
        if scope.station is None and any(self.network.successors[place] for place in places):
            # Along a path the sojourns can be independent, but the waits never are.
            if waiting or not self._overtake_free(places):
                return None
            return _percentile(self._journey(scope), mean)
        kinds: dict[Hashable, tuple[int, np.ndarray]] = {}
        for place, weight in zip(places, scope.weights(self.network, self.load)[1].T, strict=True):
            station, _, _, rate, rank, *_ = self.network.places[place]
            kind = station, rank, None if waiting else rate
            kinds[kind] = place, weight[:, None] + kinds.get(kind, (place, 0.0))[1]
        key = next(iter(kinds)) if len(kinds) == 1 else (scope, waiting)
        if key not in self.found:
            laws = [(self._visit(place, waiting), weight) for place, weight in kinds.values()]
            self.found[key] = _percentile(lambda s: sum(w * law(s) for law, w in laws), mean)
        return self.found[key]

    def later_than(self, scope: Scope, time: float) -> np.ndarray | None:
        """[draw] the chance that a visit's service has not begun after `time`, if that is known."""
        places, weights = scope.weights(self.network, self.load)
        queue = self._queue(places[0])
        if self.load.pickup[:, queue.places].any():
            return None
        if queue.starts_at_once:
            return np.zeros(len(weights))
        if not time and queue.exact and queue.in_turn:
            return chance_of_waiting(queue, self.load)
        if not _has_law(queue):
            return None
        times = np.full(len(weights), max(time, 1e-100))
        late = np.transpose([_survival(self._wait(place), times) for place in places])
        return np.asarray(np.clip((weights * late).sum(axis=1), 0.0, 1.0))

    def _queue(self, place: int) -> StationTheory:
        return self.stations[self.network.places[place].station]

    def _visit(self, place: int, waiting: bool) -> Transform:
        wait, rate = self._wait(place), self.load.rate[:, [place]]
        return wait if waiting else lambda s: wait(s) * rate / (rate + s)

    def _wait(self, place: int) -> Transform:
        queue = self._queue(place)
        if queue.never_waits:
            return np.ones_like
        flow, rate = self.load.flow[:, queue.places], self.load.rate[:, queue.places]
        work = (flow / rate).sum(axis=1, keepdims=True)
        if not queue.one_rate:  # Pollaczek and Khinchine
            pairs = list(zip(flow.T[:, :, None], rate.T[:, :, None], strict=True))
            return lambda s: (1 - work) / (1 - sum(each / (mu + s) for each, mu in pairs))
        rank, speed = self.network.places[place].rank, queue.servers * rate[:, :1]
        ahead = flow[:, queue.ranks < rank].sum(axis=1, keepdims=True) / speed
        level = flow[:, queue.ranks <= rank].sum(axis=1, keepdims=True) / speed
        full = erlang_c(queue.servers, work)

        def wait(s: np.ndarray) -> np.ndarray:
            # If all servers are busy, a geometric number of busy periods of the more urgent.
            total = 1 + ahead + s / speed
            period = (
                2 / total / (1 + np.sqrt(1 - 4 * ahead / total**2)) if ahead.any() else 1 / total
            )
            return 1 - full + full * (1 - level) * period / (1 - level * period)

        return wait

    def _overtake_free(self, places: np.ndarray) -> bool:
        """Whether a task's sojourns at these places are independent (Walrand and Varaiya, 1980).

        No station may be reached from another in two ways, and only a task's first and last
        stations may have several servers.
        """
        successors, following = self.network.successors, station_successors(self.network)
        inner = {after for place in places for after in successors[place] if successors[after]}
        onward = (closure([s], following) for s in {self.network.places[p].station for p in places})
        return (
            all(self._queue(place).product_form for place in places)
            and all(self._queue(place).servers == 1 for place in inner)
            and all(sum(len(following[s]) for s in tree) == len(tree) - 1 for tree in onward)
        )

    def _journey(self, scope: Scope) -> Transform:
        laws = {int(place): self._visit(place, False) for place in scope.places(self.network)}
        share = self.load.arrival_rate / self.load.arrival_rate.sum(axis=1, keepdims=True)
        moves: dict[int, list[tuple[int, np.ndarray]]] = {place: [] for place in (OUTSIDE, *laws)}
        for source, target, task_class, probability in self.network.routes:
            chance = self.theta[:, [probability]]
            if source == OUTSIDE and scope.task_class is None:
                moves[source].append((target, chance * share[:, [task_class]]))
            elif source in laws or (source == OUTSIDE and task_class == scope.task_class):
                moves[source].append((target, chance))
        # With no loops, a place has more places ahead of it than any that follows it.
        backward = sorted(laws, key=lambda place: len(closure([place], self.network.successors)))

        def journey(s: np.ndarray) -> np.ndarray:
            rest = {OUTSIDE: np.ones_like(s)}
            for place in backward:
                rest[place] = laws[place](s) * sum(p * rest[to] for to, p in moves[place])
            return np.asarray(sum(p * rest[to] for to, p in moves[OUTSIDE]))

        return journey


def _has_law(queue: StationTheory) -> bool:
    simple = queue.never_waits or queue.one_rate or queue.one_rank
    return queue.exponential and queue.exact and queue.in_turn and simple


def _survival(transform: Transform, time: np.ndarray) -> np.ndarray:
    return np.asarray(((1 - transform(_NODES / time[:, None])) / _NODES).real @ _WEIGHTS)


def _percentile(transform: Transform, mean: np.ndarray) -> np.ndarray:
    """Solve log P(time > t) = log(1 - LEVEL), which is nearly linear, by the Illinois method."""

    def excess(time: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(_survival(transform, time), 1e-5) / (1 - LEVEL))

    # Markov's inequality bounds the root. Below `low` lies only the chance of no wait at all.
    high = np.maximum(mean, 1e-100) / (1 - LEVEL)
    low = high * 1e-10
    at_low, at_high = excess(low), excess(high)
    positive = at_low > 0
    at_low, at_high = np.where(positive, at_low, 1.0), np.minimum(at_high, -1e-9)
    for _ in range(100):
        time = high - at_high * (high - low) / (at_high - at_low)
        at_time = excess(time)
        moving = positive & (np.abs(at_time) > 1e-7)
        if not moving.any():
            return np.where(positive, time, 0.0)
        crossed = moving & (at_time * at_high < 0)
        low = np.where(crossed, high, low)
        at_low = np.where(crossed, at_high, np.where(moving, at_low / 2, at_low))
        high, at_high = np.where(moving, time, high), np.where(moving, at_time, at_high)
    raise ArithmeticError("the search for a percentile did not converge")
