"""A model resolved against its classes: places, routes and one flat vector of parameters."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qjax.errors import InputError, suggest
from qjax.model.disciplines import DISCIPLINES, UNLIMITED, Line
from qjax.model.laws import EXPONENTIAL, LAWS
from qjax.model.spec import (
    ENTRY,
    EXIT,
    MAX_CLASSES,
    PICKUP_KEYS,
    ROTA,
    UNKNOWN,
    VARYING,
    VARYING_KEYS,
    Address,
    Model,
    blaming,
    staffed_by,
)

OUTSIDE = -1
MAX_PLACES = 100_000


class Parameter(NamedTuple):
    """One element of the parameter vector, named as in summary.csv. `known` is None if unknown."""

    kind: str
    station: str = ""
    task_class: str = ""
    to: str = ""
    known: float | None = None

    @property
    def label(self) -> str:
        """The name for messages and plots, such as `service_rate[desk, mild]`."""
        parts = ", ".join(part for part in (self.station, self.task_class) if part)
        parts += f"{' ->' if self.kind == 'routing' else ','} {self.to}" if self.to else ""
        return f"{self.kind}[{parts}]" if parts else self.kind


class Place(NamedTuple):
    """Where a task can be. A lower `rank` is more urgent.

    The last three and `rate` index the parameters. They are -1 where service is exponential, where
    the line is not loose, and where there is no pick-up. `pickup` is the first of `PICKUP_KEYS`.
    """

    station: int
    stage: str
    task_class: int
    rate: int
    rank: int
    law: int
    cv: int
    strictness: int
    pickup: int

    @property
    def remembers(self) -> bool:
        """Whether the time for which it holds a server is other than exponential."""
        return self.law != EXPONENTIAL or self.pickup >= 0


class Route(NamedTuple):
    """A move between places, either of which may be `OUTSIDE`, by a task of `task_class`."""

    source: int
    target: int
    task_class: int
    probability: int  # indexes the parameters


@dataclass(frozen=True)
class Network:
    """Only the places that a task can reach, and the routes that it can take, are listed.

    `arrival` (by class; -1 for a class that never enters) and `fraction` (q, by station) index
    `parameters`. A vector of values, known ones included, is called `theta` throughout.
    """

    model: Model
    stations: tuple[str, ...]
    classes: tuple[str, ...]
    places: tuple[Place, ...]
    routes: tuple[Route, ...]
    parameters: tuple[Parameter, ...]
    arrival: tuple[int, ...]
    fraction: tuple[int, ...]

    @cached_property
    def unknown(self) -> np.ndarray:
        """The indices of the parameters that a fit estimates."""
        return np.flatnonzero([parameter.known is None for parameter in self.parameters])

    @cached_property
    def whole(self) -> np.ndarray:
        """[unknown] whether it is a whole number."""
        return np.isin(self.unknown, [self.index_at("servers", at) for at in self.staffed(UNKNOWN)])

    @cached_property
    def known(self) -> np.ndarray:
        """`theta` with NaN for each unknown."""
        return np.array([np.nan if p.known is None else p.known for p in self.parameters])

    @cached_property
    def simplices(self) -> tuple[tuple[int, ...], ...]:
        """The groups of unknown routing probabilities that each sum to 1."""
        groups: dict[tuple[str, str], list[int]] = {}
        for index in self.indices("routing"):
            parameter = self.parameters[index]
            groups.setdefault((parameter.station, parameter.task_class), []).append(index)
        return tuple(tuple(group) for group in groups.values())

    @cached_property
    def place_station(self) -> np.ndarray:
        """[place] its station."""
        return np.array([place.station for place in self.places])

    @cached_property
    def picking(self) -> tuple[str, ...]:
        """The stations that have a pick-up."""
        return tuple(p.station for p in self.parameters if p.kind == PICKUP_KEYS[0])

    @cached_property
    def irregular(self) -> str:
        """Why a line does not follow from a fixed number of servers alone, in words; or empty."""
        return _irregular(self.model)

    @cached_property
    def rooms(self) -> np.ndarray:
        """[station] the most tasks that an arrival may make it hold."""
        return np.array([station.room or UNLIMITED for station in self.model.stations.values()])

    @cached_property
    def loses_tasks(self) -> bool:
        """Whether any task can give up or be turned away."""
        return any(station.patience or station.room for station in self.model.stations.values())

    @property
    def departs_from_the_textbook(self) -> bool:
        """Whether its servers change or are unknown, or it loses tasks."""
        return bool(self.irregular) or self.loses_tasks

    @cached_property
    def _of_stations(self) -> dict[tuple[str, str], int]:
        return {p[:2]: at for at, p in reversed(list(enumerate(self.parameters)))}

    def index_at(self, kind: str, station: int) -> int:
        """The index of a station's first parameter of a kind, or -1."""
        return self._of_stations.get((kind, self.stations[station]), -1)

    def rates_at(self, station: int) -> list[int]:
        """The indices of its rates of service."""
        return sorted({place.rate for place in self.places if place.station == station})

    def levels_at(self, station: int) -> list[int]:
        """The indices of the levels of its varying servers, by interval."""
        wanted = "server_level", self.stations[station]
        return [at for at, parameter in enumerate(self.parameters) if parameter[:2] == wanted]

    def staffed(self, *ways: str) -> list[int]:
        """The stations in use whose servers are given in one of these ways."""
        used = set(self.place_station.tolist())
        stations = enumerate(self.model.stations.values())
        return [at for at, station in stations if at in used and staffed_by(station) in ways]

    def usual_service(self, theta: Any, station: int) -> Any:
        """[...] the plain average of a station's mean services, at [..., parameter]."""
        rates = self.rates_at(station)
        return (1 / theta[..., np.array(rates, int)]).sum(-1) / max(len(rates), 1)

    def patience_law(self, station: int) -> int:
        """Its index, or -1 where nobody gives up."""
        name = self.model.stations[self.stations[station]].patience
        return LAWS.index(name) if name and self.index_at("patience_rate", station) >= 0 else -1

    @cached_property
    def beyond_markov(self) -> str:
        """Why the lattice cannot weigh this network's paths, in words; empty if it can."""
        return self.irregular or self.has_memory

    @cached_property
    def has_memory(self) -> str:
        """Why the lines and the servers at work are not a Markov state, in words; or empty."""
        if self.picking:
            return f"starts of service are recorded at {self.picking[0]}"
        for place in self.places:
            if place.law != EXPONENTIAL:
                return f"service at {self.stations[place.station]} is {LAWS[place.law]}"
            if place.strictness >= 0:
                return f"the line at {self.stations[place.station]} is loose"
            if (law := self.patience_law(place.station)) not in (-1, EXPONENTIAL):
                return f"patience at {self.stations[place.station]} is {LAWS[law]}"
        return ""

    @cached_property
    def successors(self) -> tuple[tuple[int, ...], ...]:
        """For each place, the places that can come next."""
        following: list[list[int]] = [[] for _ in self.places]
        for route in self.routes:
            if OUTSIDE not in (route.source, route.target):
                following[route.source].append(route.target)
        return tuple(tuple(places) for places in following)

    @property
    def dimension(self) -> int:
        """The free unknowns, without the arrival rates."""
        return len(self.unknown) - len(self.indices("arrival_rate")) - len(self.simplices)

    def indices(self, kind: str) -> list[int]:
        """The indices of the unknown parameters of one kind."""
        return [int(i) for i in self.unknown if self.parameters[i].kind == kind]

    def line(self, station: int, servers: int) -> Line:
        """The rule of a station's discipline when it has this many servers."""
        return DISCIPLINES[self.model.stations[self.stations[station]].discipline].line(servers)

    def reachable(self, task_class: int) -> list[int]:
        """The places that a task can be in, given its class on arrival."""
        entries = [r for r in self.routes if r.source == OUTSIDE and r.task_class == task_class]
        return sorted(closure([route.target for route in entries], self.successors))

    def describe(self, place: int) -> str:
        """A place as a model file spells it."""
        station, stage, task_class, *_ = self.places[place]
        return f"{Address(self.stations[station], stage, None).place}:{self.classes[task_class]}"


def closure(starts: Sequence[int], following: Sequence[Sequence[int]]) -> set[int]:
    """The vertices that a directed graph leads to from `starts`, those included."""
    found, waiting = set(starts), list(starts)
    while waiting:
        fresh = set(following[waiting.pop()]) - found
        found |= fresh
        waiting.extend(fresh)
    return found


def reverse(following: Sequence[Sequence[int]]) -> list[list[int]]:
    """A directed graph with every edge turned round."""
    before: list[list[int]] = [[] for _ in following]
    for source, targets in enumerate(following):
        for target in targets:
            before[target].append(source)
    return before


def resolve(
    model: Model,
    log_classes: Sequence[str] = (),
    picking: Collection[str] = (),
    periods: Sequence[str] = ("",),
) -> Network:
    """Resolve a model. `log_classes` are the log's, and count only if the model lists none.

    The stations in `picking` get a pick-up, unless they share or interrupt services. Varying
    servers get a level for each of the `periods`.
    """
    with blaming(model.source):
        network = _Resolver(model, _classes(model, log_classes)).network(picking, periods)
        _check_exits(network)
        _check_rooms(network)
    return network


def named_classes(model: Model) -> Iterator[tuple[str, str]]:
    """Each mention of a class in the routes and the stations, with the key that makes it."""
    for key, targets in model.routes.items():
        for text in (key, *targets):
            if (name := Address.parse(text).task_class) is not None:
                yield name, f'routes."{key}"'
    for station_name, station in model.stations.items():
        for name in station.priority or ():
            yield name, f"stations.{station_name}.priority"
        for key, given in (("rate", station.rate), ("cv", station.cv)):
            for name in given if isinstance(given, Mapping) else ():
                yield name, f"stations.{station_name}.{key}"


def switched_classes(model: Model) -> list[str]:
    """The classes that some route switches a task into."""
    targets = (Address.parse(to) for routes in model.routes.values() for to in routes)
    return list(dict.fromkeys(to.task_class for to in targets if to.task_class is not None))


def _classes(model: Model, log_classes: Sequence[str]) -> tuple[str, ...]:
    if model.classes is not None:
        classes = tuple(model.classes)
    elif log_classes:
        classes = tuple(dict.fromkeys([*log_classes, *switched_classes(model)]))
    else:
        arrivals = model.values.get("arrival_rate")
        valued = [str(name) for name in arrivals] if isinstance(arrivals, Mapping) else []
        classes = tuple(dict.fromkeys([*valued, *(name for name, _ in named_classes(model))]))
    classes = classes or ("all",)
    if len(classes) > MAX_CLASSES:
        raise InputError(f"there are {len(classes):,} classes; merge them to {MAX_CLASSES:,}.")
    for name, where in named_classes(model):
        if name not in classes:
            listing = " If it is right, list it in `classes`." if model.classes is None else ""
            raise InputError(
                f"{where} names the unknown class {name!r}. {suggest(name, classes)}{listing}"
            )
    return classes


class _Resolver:
    """Walks the routes from the entry, numbering places and parameters as it meets them."""

    def __init__(self, model: Model, classes: tuple[str, ...]) -> None:
        self.model, self.classes, self.stations = model, classes, tuple(model.stations)
        self.table = {Address.parse(key): targets for key, targets in model.routes.items()}
        self.addresses: dict[Address, int] = {}
        self.found: list[Address] = []
        self.moves: list[tuple[int, int, int, Parameter]] = []

    def network(self, picking: Collection[str], periods: Sequence[str]) -> Network:
        entering = [name for name in self.classes if self.targets(Address(ENTRY, "", name))]
        for name in entering:
            self.follow(OUTSIDE, Address(ENTRY, "", name))
        for index, address in enumerate(self.found):  # The list grows as it is walked.
            self.follow(index, address)
        arrivals = {name: Parameter("arrival_rate", task_class=name) for name in entering}
        rates = [self.rate(address) for address in self.found]
        fractions = [self.fraction(station) for station in range(len(self.stations))]
        rank = {name: position for position, name in enumerate(self.classes)}
        cvs, strict = ([kind(at) for at in self.found] for kind in (self.cv, self.strictness))
        pickups = [self.pickup(at) if at.station in picking else None for at in self.found]

        def by_station(parameters: Sequence[Parameter | None]) -> list[Parameter]:
            def key(p: Parameter) -> tuple[int, int]:
                return self.stations.index(p.station), rank.get(p.task_class, 0)

            return sorted(filter(None, parameters), key=key)

        listed = [*arrivals.values(), *by_station(rates), *by_station(cvs), *by_station(strict)]
        listed += [p._replace(kind=kind) for p in by_station(pickups) for kind in PICKUP_KEYS]
        for name in sorted({at.station for at in self.found}, key=self.stations.index):
            listed += [*self.of_line(name), *self.of_servers(name, periods)]
        listed += [*(move[3] for move in self.moves), *fractions]
        index_of = {parameter: index for index, parameter in enumerate(dict.fromkeys(listed))}
        places = []
        for at, rate, *optional in zip(self.found, rates, cvs, strict, pickups, strict=True):
            where = self.stations.index(at.station), at.stage, rank[str(at.task_class)]
            law = LAWS.index(self.model.law_at(at.station))
            further = (index_of[p] if p else -1 for p in optional)
            places.append(Place(*where, index_of[rate], self.urgency(at), law, *further))
        return Network(
            self.model,
            self.stations,
            self.classes,
            tuple(places),
            tuple(Route(*move[:3], index_of[move[3]]) for move in self.moves),
            tuple(index_of),
            tuple(index_of[arrivals[name]] if name in arrivals else -1 for name in self.classes),
            tuple(index_of[fraction] for fraction in fractions),
        )

    def targets(self, at: Address) -> Mapping[str, float | None]:
        given = self.table.get(at) or self.table.get(at._replace(task_class=None), ())
        if isinstance(given, Mapping):
            return {to: p for to, p in given.items() if p > 0}
        return dict.fromkeys(given, 1.0 if len(given) == 1 else None)

    def follow(self, source: int, at: Address) -> None:
        name = str(at.task_class)
        targets = self.targets(at)
        if not targets:
            raise InputError(
                f"a task of class {name!r} can reach {at.place!r}, but [routes] does not say where "
                f'it goes next, so it can never leave. Add a line such as "{at.place}" = "exit".'
            )
        for text, known in targets.items():
            to = Address.parse(text)
            target = OUTSIDE if to.station == EXIT else self.place(to, name)
            parameter = Parameter("routing", at.place, name, text, known)
            self.moves.append((source, target, self.classes.index(name), parameter))

    def place(self, to: Address, task_class: str) -> int:
        address = to._replace(task_class=to.task_class or task_class)
        if address not in self.addresses:
            if len(self.found) == MAX_PLACES:
                raise InputError(
                    f"stations, stages and classes make over {MAX_PLACES:,} places. Merge some."
                )
            self.addresses[address] = len(self.found)
            self.found.append(address)
        return self.addresses[address]

    def rate(self, at: Address) -> Parameter:
        station, name = self.model.stations[at.station], str(at.task_class)
        known = station.rate.get(name) if isinstance(station.rate, Mapping) else station.rate
        return Parameter("service_rate", at.station, "" if station.shared_rate else name, "", known)

    def cv(self, at: Address) -> Parameter | None:
        """The classes whose CV is not stated share one."""
        if self.model.law_at(at.station) == LAWS[EXPONENTIAL]:
            return None
        given, name = self.model.stations[at.station].cv, str(at.task_class)
        if not isinstance(given, Mapping):
            return Parameter("service_cv", at.station, known=given)
        return Parameter("service_cv", at.station, name * (name in given), known=given.get(name))

    def strictness(self, at: Address) -> Parameter | None:
        loose = DISCIPLINES[self.model.stations[at.station].discipline].line(1).loose
        return Parameter("strictness", at.station) if loose else None

    def of_line(self, name: str) -> Iterator[Parameter]:
        station = self.model.stations[name]
        loose = DISCIPLINES[station.discipline].line(1).loose
        if loose and len(station.priority or ()) > 1 and _irregular(self.model):
            yield Parameter("priority_share", name)
        if station.patience:
            yield Parameter("patience_rate", name, known=station.patience_rate)
        if station.patience not in (None, LAWS[EXPONENTIAL]):
            yield Parameter("patience_cv", name, known=station.patience_cv)

    def of_servers(self, name: str, periods: Sequence[str]) -> Iterator[Parameter]:
        """Those of varying servers are neighbours, in the order of `VARYING_KEYS`."""
        staffing, (mean, pace, spread, response, level) = (
            staffed_by(self.model.stations[name]),
            VARYING_KEYS,
        )
        if staffing in (UNKNOWN, VARYING):
            yield Parameter(mean, name)
        if staffing == VARYING:
            yield from (Parameter(pace, name), Parameter(spread, name))
            yield Parameter(response, name, known=None if self.model.arrivals else 0.0)
            yield from (Parameter(level, name, to=period) for period in periods)

    def pickup(self, at: Address) -> Parameter | None:
        unbroken = DISCIPLINES[self.model.stations[at.station].discipline].unbroken
        return Parameter(PICKUP_KEYS[0], at.station) if unbroken else None

    def urgency(self, at: Address) -> int:
        priority = self.model.stations[at.station].priority
        if priority is None:
            return 0
        if at.task_class not in priority:
            raise InputError(
                f"class {at.task_class!r} can reach {at.station!r}, but is missing from "
                f"stations.{at.station}.priority = {list(priority)}. Add it."
            )
        return list(priority).index(str(at.task_class))

    def fraction(self, station: int) -> Parameter:
        name = self.stations[station]
        own = self.model.stations[name].observed_fraction
        value = self.model.observed_fraction if own is None else own
        if isinstance(value, str) and not any(
            OUTSIDE not in (source, target) and self.found[source].station == name
            for source, target, *_ in self.moves
        ):
            return Parameter("observed_fraction", name, known=0.0)  # It has no moves to record.
        known = None if isinstance(value, str) else value or 0.0
        return Parameter("observed_fraction", "" if own is None else name, known=known)


def _irregular(model: Model) -> str:
    for name, station in model.stations.items():
        if station.patience:
            return f"tasks give up at {name}"
        if (staffing := staffed_by(station)) in (ROTA, UNKNOWN, VARYING):
            how = "follow a rota" if staffing == ROTA else f"are {staffing}"
            return f"the servers at {name} {how}"
    return ""


def _check_rooms(network: Network) -> None:
    entered = {network.places[r.target].station for r in network.routes if r.source == OUTSIDE}
    for station in np.flatnonzero(network.rooms < UNLIMITED):
        if station not in entered:
            raise InputError(
                f"stations.{network.stations[station]} has a `room`, but only an arrival from "
                "outside is ever turned away, and none enters there. Remove it."
            )


def _check_exits(network: Network) -> None:
    before = reverse(network.successors)
    leaving = closure([route.source for route in network.routes if route.target == OUTSIDE], before)
    trapped = [place for place in range(len(network.places)) if place not in leaving]
    if trapped:
        name = network.classes[network.places[trapped[0]].task_class]
        raise InputError(
            f"a task of class {name!r} can never leave: no route leads to exit from "
            f"{', '.join(network.describe(place) for place in trapped[:6])}. Add one."
        )
