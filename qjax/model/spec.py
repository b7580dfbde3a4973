"""A model as its user states it, checked as far as is possible without a log."""

import datetime
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from qjax.errors import InputError, check_type, suggest
from qjax.model import fields as check
from qjax.model.disciplines import DISCIPLINES
from qjax.model.durations import SECONDS_IN as SECONDS_IN
from qjax.model.durations import duration
from qjax.model.laws import EXPONENTIAL, LAWS
from qjax.model.rotas import MAX_SERVERS as MAX_SERVERS
from qjax.model.rotas import checked_rota, read_rota

ENTRY, EXIT = "entry", "exit"
MAX_STATIONS, MAX_CLASSES = 500, 1000
PROFILE = 'arrivals = { every = "1h", cycle = "day" }'  # as messages offer it
COUNT, COLUMN, ROTA, UNKNOWN, VARYING = "count", "column", "rota", "unknown", "varying"
VARYING_KEYS = ("servers", "server_pace", "server_spread", "server_response", "server_level")
PICKUP_KEYS = ("pickup_time", "pickup_share", "pickup_cv")
VALUE_KEYS = (
    *("arrival_rate", "service_rate", "routing", "observed_fraction"),
    *("service_cv", "strictness", *PICKUP_KEYS, "priority_share", "patience_rate", "patience_cv"),
    *(*VARYING_KEYS, "arrival_profile", "arrival_cv"),
)

Moment = float | str | datetime.date | datetime.time


@dataclass(frozen=True)
class Gamma:
    """A Gamma prior, whose mean is `shape / rate`."""

    shape: float
    rate: float


@dataclass(frozen=True, kw_only=True)
class Station:
    """One station. The fields are the keys of `[stations.NAME]` in a model file."""

    discipline: str = "fcfs"
    servers: int | str | Mapping[Any, Any] = 1
    priority: Sequence[str] | None = None
    shared_rate: bool = False
    rate: float | Mapping[str, float] | None = None
    rate_prior: Gamma | None = None
    rate_bounds: Sequence[float] | None = None
    observed_fraction: float | str | None = None
    service: str | None = None
    cv: float | Mapping[str, float] | None = None
    start_fraction: float | str | None = None
    patience: str | None = None
    patience_rate: float | None = None
    patience_cv: float | None = None
    room: int | None = None


def staffed_by(station: Station) -> str:
    """How its servers are given: COUNT, COLUMN, ROTA, UNKNOWN or VARYING."""
    if isinstance(station.servers, Mapping):
        return COLUMN if COLUMN in station.servers else ROTA
    return station.servers if isinstance(station.servers, str) else COUNT


class Address(NamedTuple):
    """A route's key or destination, `station@stage:class`, in its parts."""

    station: str
    stage: str
    task_class: str | None

    @classmethod
    def parse(cls, text: str) -> "Address":
        place, colon, task_class = text.partition(":")
        station, _, stage = place.partition("@")
        return cls(station.strip(), stage.strip(), task_class.strip() if colon else None)

    @property
    def place(self) -> str:
        """The address without its class."""
        return f"{self.station}@{self.stage}" if self.stage else self.station


@dataclass(frozen=True, kw_only=True)
class Model:
    """A queueing network. The fields are the keys of a model file; `source` labels errors.

    Stations and priors may be given as plain dictionaries. Raises `InputError` for a fault.
    """

    stations: Mapping[str, Station]
    routes: Mapping[str, Any]
    classes: Sequence[str] | None = None
    observed_fraction: float | str | None = None
    rate_prior: Gamma | None = None
    rate_order: Sequence[Sequence[str]] = ()
    time_unit: str | None = None
    window_start: Moment | None = None
    window_end: Moment | None = None
    service: str | None = None
    arrivals: Mapping[str, float | str] | None = None
    values: Mapping[str, Any] = field(default_factory=dict)
    log: Mapping[str, Any] | None = None
    source: str = field(default="the model", compare=False)

    def __post_init__(self) -> None:
        check_type(self.source, str | os.PathLike, "a name or a path for `source`")
        unit = self.time_unit
        with blaming(self.source):
            stations = _stations(self.stations, Path(self.source).parent)
            checked = {
                "stations": stations,
                "routes": _routes(self.routes, stations),
                "classes": None if self.classes is None else check.names(self.classes, "classes"),
                "observed_fraction": check.fraction(self.observed_fraction, "observed_fraction"),
                "rate_prior": _prior(self.rate_prior, "rate_prior"),
                "rate_order": _order(self.rate_order, stations),
                "time_unit": None if unit is None else check.choice(unit, "time_unit", SECONDS_IN),
                "window_start": _moment(self.window_start, "window_start"),
                "window_end": _moment(self.window_end, "window_end"),
                "service": _law(self.service, "service"),
                "arrivals": _arrivals(self.arrivals),
                "values": check.table(self.values, "[values]", VALUE_KEYS),
                "log": None if self.log is None else check.table(self.log, "[log]"),
            }
            for name, station in stations.items():
                law = station.service or checked["service"] or LAWS[EXPONENTIAL]
                if station.cv is not None and law == LAWS[EXPONENTIAL]:
                    raise InputError(
                        f"stations.{name} has a `cv`, but exponential service always has a CV of "
                        '1. Add a law such as service = "gamma", or remove it.'
                    )
            start, end = checked["window_start"], checked["window_end"]
            if isinstance(start, float) and isinstance(end, float) and end <= start:
                raise InputError(
                    f"window_end = {end:g} must be later than window_start = {start:g}."
                )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def law_at(self, station: str) -> str:
        """The name of a station's law of service."""
        return self.stations[station].service or self.service or LAWS[EXPONENTIAL]

    @classmethod
    def from_dict(cls, content: Mapping[str, Any], source: str = "the model") -> "Model":
        """The model that a parsed model file describes."""
        keys = [f.name for f in fields(cls) if f.name != "source"]
        with blaming(source):
            entries = check.table(content, "the top level", keys)
            _check_placement(entries, keys)
            for needed in ("stations", "routes"):
                if needed not in entries:
                    raise InputError(f"[{needed}] is missing. `qjax init LOG` writes an example.")
        return cls(**entries, source=source)

    def to_dict(self) -> dict[str, Any]:
        """The inverse of `from_dict`, in types that JSON holds."""
        return _plain({key: value for key, value in asdict(self).items() if key != "source"})


@contextmanager
def blaming(source: str) -> Iterator[None]:
    """Start the message of any `InputError` with the name of its source."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _check_placement(content: Mapping[str, Any], top: Sequence[str]) -> None:
    """In TOML a key belongs to the last heading above it, however many blank lines part them."""
    stations = content.get("stations")
    stations = stations if isinstance(stations, Mapping) else {}
    own = [f.name for f in fields(Station)]
    tables = {
        "routes": (content.get("routes"), list(stations)),
        "values": (content.get("values"), list(VALUE_KEYS)),
        "log": (content.get("log"), []),
        **{f"stations.{name}": (station, own) for name, station in stations.items()},
    }
    for heading, (table, allowed) in tables.items():
        for key in table if isinstance(table, Mapping) else ():
            if key in top and key not in (*allowed, "stations", "routes", "values"):
                raise InputError(
                    f"{key} is below [{heading}], where it has no meaning. Move it to the top of "
                    "the file, above the first heading."
                )


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return value.tolist() if hasattr(value, "tolist") else value


def _moment(value: Any, key: str) -> Moment | None:
    if value is None or isinstance(value, str | datetime.date | datetime.time):
        return value
    if not math.isfinite(check.number(value, key)):
        raise InputError(f"{key} must be finite, not {value!r}. Leave it out for the default.")
    return float(value)


def _prior(value: Any, key: str) -> Gamma | None:
    if value is None:
        return None
    parts = ("shape", "rate")
    entries = check.table(asdict(value) if isinstance(value, Gamma) else value, key, parts)
    if len(entries) < 2:
        raise InputError(f"{key} needs both parts, as in {{ shape = 2, rate = 1 }}.")
    return Gamma(*(check.positive(entries[part], f"{key}.{part}") for part in parts))


def _arrivals(value: Any) -> dict[str, Any] | None:
    """The lengths stay as they were written, since the unit may be the log's."""
    if value is None:
        return None
    entries = check.table(value, "arrivals", ["every", "cycle"])
    if "every" not in entries:
        raise InputError('arrivals needs `every`, as in { every = "1h", cycle = "day" }.')
    for key, length in entries.items():
        if not duration(length, f"arrivals.{key}", "s"):
            raise InputError(f'arrivals.{key} must be above 0, as "1h" is, not {length!r}.')
    return entries


def _stations(value: Any, folder: Path) -> dict[str, Station]:
    entries = check.table(value, "[stations]")
    if not 1 <= len(entries) <= MAX_STATIONS:
        raise InputError(f"there are {len(entries)} stations; give from 1 to {MAX_STATIONS}.")
    for name in entries:
        if name in (ENTRY, EXIT, "") or name != name.strip() or set(name) & set("@:"):
            raise InputError(
                f"a station cannot be called {name!r}. Choose a name other than entry and exit, "
                "without @, : or spaces at its ends."
            )
    return {name: _station(entry, name, folder) for name, entry in entries.items()}


def _station(given: Any, own: str, folder: Path) -> Station:
    key = f"stations.{own}"
    if not isinstance(given, Station):
        given = Station(**check.table(given, key, [f.name for f in fields(Station)]))
    discipline = check.choice(given.discipline, f"{key}.discipline", DISCIPLINES)
    if DISCIPLINES[discipline].ranked and given.priority is None:
        raise InputError(f"{key} needs `priority`: its classes, most urgent first.")
    if not DISCIPLINES[discipline].takes_priority and given.priority is not None:
        ranked = " or ".join(f'"{n}"' for n, rule in DISCIPLINES.items() if rule.takes_priority)
        raise InputError(f"{key} has a `priority` list. Add discipline = {ranked} or remove it.")
    if not isinstance(given.shared_rate, bool):
        raise InputError(f"{key}.shared_rate must be true or false, not {given.shared_rate!r}.")
    rate = given.rate
    if isinstance(rate, Mapping):
        if given.shared_rate:
            raise InputError(f"{key} has shared_rate and a rate for each class. Keep one.")
        rate = {str(name): check.positive(r, f"{key}.rate.{name}") for name, r in rate.items()}
    elif rate is not None:
        rate = check.positive(rate, f"{key}.rate")
    station = replace(
        given,
        discipline=discipline,
        servers=_servers(given.servers, own, folder),
        priority=None if given.priority is None else check.names(given.priority, f"{key}.priority"),
        rate=rate,
        rate_prior=_prior(given.rate_prior, f"{key}.rate_prior"),
        rate_bounds=_bounds(given.rate_bounds, f"{key}.rate_bounds"),
        observed_fraction=check.fraction(given.observed_fraction, f"{key}.observed_fraction"),
        start_fraction=check.fraction(given.start_fraction, f"{key}.start_fraction"),
        service=_law(given.service, f"{key}.service"),
        cv=None if given.cv is None else _cv(given.cv, f"{key}.cv"),
        patience=_law(given.patience, f"{key}.patience"),
        patience_rate=_optional(check.positive, given.patience_rate, f"{key}.patience_rate"),
        patience_cv=_optional(check.variation, given.patience_cv, f"{key}.patience_cv"),
        room=None if given.room is None else check.count(given.room, f"{key}.room", MAX_SERVERS),
    )
    _check_line(station, key)
    return station


def _optional(checked: Callable[[Any, str], float], value: Any, key: str) -> float | None:
    return None if value is None else checked(value, key)


def _check_line(station: Station, key: str) -> None:
    """Patience and changing servers must have something to act on."""
    rule, staffing = DISCIPLINES[station.discipline], staffed_by(station)
    line, named = rule.line(1), f"{key} is a {station.discipline} station"
    if station.patience is None and (station.patience_rate or station.patience_cv):
        raise InputError(f'{key} states a patience, but not its law. Add patience = "weibull".')
    if station.patience == LAWS[EXPONENTIAL] and station.patience_cv:
        raise InputError(
            f"{key} has a `patience_cv`, but exponential patience always has a CV of 1. Remove it, "
            'or use patience = "weibull".'
        )
    if line == rule.line(2) and staffing not in (COUNT, COLUMN):
        raise InputError(
            f'{named}, which has a server for every task. Use "fcfs", or remove `servers`.'
        )
    if station.patience and (line.seats > 1 or line.newest_first) and staffing != ROTA:
        raise InputError(
            f'{named}, where no task waits to start, so none gives up. Use "fcfs" or "loose", or '
            "remove `patience`."
        )
    if staffing in (UNKNOWN, VARYING) and not rule.unbroken:
        raise InputError(
            f"{named}, whose servers cannot be told from their speed. Give `servers` a number, or "
            'use "fcfs", "priority" or "loose".'
        )


def _law(value: Any, key: str) -> str | None:
    return None if value is None else check.choice(value, key, LAWS)


def _cv(value: Any, key: str) -> float | dict[str, float]:
    if isinstance(value, Mapping):
        return {str(name): check.variation(cv, f"{key}.{name}") for name, cv in value.items()}
    return check.variation(value, key)


def _servers(value: Any, station: str, folder: Path) -> int | str | dict[str, Any]:
    """A file's rota is read at once, so that a stored fit holds it."""
    key = f"stations.{station}.servers"
    if isinstance(value, str) and not value.strip()[:1].isdigit():
        return check.choice(value, key, (UNKNOWN, VARYING))
    if not isinstance(value, Mapping):
        if check.number(value, key) == 0:
            raise InputError(
                f"{key} must be a whole number of 1 or more: with 0 it is never staffed."
            )
        return check.count(value, key, MAX_SERVERS)
    if value and not any(str(name).isalpha() for name in value):
        return checked_rota(value.items(), key)
    entries = check.table(value, key, [COLUMN, "file"])
    kind, name = next(iter(entries.items()), ("", None))
    if len(entries) != 1 or not isinstance(name, str) or not name.strip():
        raise InputError(
            f'{key} must be a number or {{ column = "NAME" }}, a rota or {{ file = "rota.csv" }}, '
            f"not {value!r}."
        )
    if kind == COLUMN:
        return entries
    table = read_rota(folder / Path(name).expanduser(), station)
    return table.get("", table)


def _bounds(value: Any, key: str) -> tuple[float, float] | None:
    if value is None:
        return None
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{key} must be [low, high], not {value!r}.")
    low, high = (check.number(bound, key) for bound in value)
    if not 0 <= low < high:
        raise InputError(f"{key} = {list(value)} must have 0 <= low < high. Use `rate` to fix it.")
    return low, high


def _order(value: Any, stations: Mapping[str, Station]) -> tuple[tuple[str, ...], ...]:
    if not isinstance(value, list | tuple) or any(isinstance(chain, str) for chain in value):
        raise InputError(
            f'rate_order must be a list of chains such as [["slow", "fast"]], not {value!r}.'
        )
    chains = tuple(check.names(chain, "rate_order") for chain in value)
    for name in (name for chain in chains for name in chain if name not in stations):
        raise InputError(f"rate_order has the unknown station {name!r}. {suggest(name, stations)}")
    return chains


def _routes(value: Any, stations: Mapping[str, Station]) -> dict[str, Any]:
    routes: dict[str, Any] = {}
    seen: set[Address] = set()
    for key, given in check.table(value, "[routes]").items():
        where = f'routes."{key}"'
        address = _address(key, where, stations, ENTRY)
        if address in seen:
            raise InputError(f"{where} is given twice. Remove one.")
        seen.add(address)
        if isinstance(given, Mapping):
            routes[key] = check.distribution(given, where)
        else:
            routes[key] = check.names([given] if isinstance(given, str) else given, where)
        targets = [_address(to, where, stations, EXIT) for to in routes[key]]
        if len(set(targets)) < len(targets):
            raise InputError(f"{where} names one destination twice. Remove one.")
        if address.station == ENTRY and any(to.station == EXIT for to in targets):
            raise InputError(f"{where} leads straight to exit. Every task must visit a station.")
    if not any(address.station == ENTRY for address in seen):
        raise InputError(
            f'[routes] has no entry. Add one, such as entry = "{next(iter(stations))}".'
        )
    return routes


def _address(text: str, where: str, stations: Mapping[str, Station], edge: str) -> Address:
    address = Address.parse(text)
    if address.station == edge:
        if address.stage or (edge == EXIT and address.task_class is not None):
            raise InputError(f"{where}: {text!r} is not allowed. Write plain {edge!r}.")
    elif address.station not in stations:
        raise InputError(
            f"{where} names the unknown station {address.station!r}. "
            f"{suggest(address.station, [*stations, edge])}"
        )
    if address.task_class == "":
        raise InputError(f"{where}: {text!r} lacks a class after its colon.")
    return address
