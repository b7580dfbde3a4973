"""From a `[values]` table to a parameter vector."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from qjax.errors import InputError, suggest
from qjax.model import fields as check
from qjax.model.network import OUTSIDE, Network, Parameter
from qjax.model.spec import (
    MAX_SERVERS,
    PICKUP_KEYS,
    UNKNOWN,
    VALUE_KEYS,
    VARYING,
    VARYING_KEYS,
    Address,
    blaming,
    staffed_by,
)

_BY_STATION: tuple[str, ...] = (
    "service_rate",
    "service_cv",
    "strictness",
    *PICKUP_KEYS,
    *VARYING_KEYS,
)
_BY_STATION += ("priority_share", "patience_rate", "patience_cv")
_UNLESS_GIVEN = dict(zip(PICKUP_KEYS, (0.0, 1.0, 1.0), strict=True))
_UNLESS_GIVEN |= {
    "priority_share": 1.0,
    "server_pace": 1.0,
    "server_spread": 1.0,
    "server_response": 0.0,
}
SHARES = ("routing", "observed_fraction", "strictness", "pickup_share", "priority_share")
MAY_BE_ZERO = ("arrival_rate", "pickup_time", "server_response", "server_level")


def theta_from(network: Network, values: Mapping[str, Any] | None = None) -> np.ndarray:
    """The checked parameter vector at `values`, which default to the model's own."""
    with blaming(network.model.source if values is None else "values"):
        given = network.model.values if values is None else values
        theta = network.known.copy()
        for index, value in look_up(network, given).items():
            theta[index] = _checked(network, network.parameters[index], value)
        theta = with_paces(network, given, theta)
        for group in network.simplices:
            theta[list(group)] = _distribution(network, group, theta)
    return theta


def with_paces(network: Network, values: Mapping[str, Any], theta: Any) -> Any:
    """[..., parameter] in NumPy or JAX. A pace that is not stated is one over the usual service."""
    for station in network.staffed(VARYING):
        if network.stations[station] not in values.get("server_pace", {}):
            here = np.arange(theta.shape[-1]) == network.index_at("server_pace", station)
            pace = 1 / network.usual_service(theta, station)
            theta = theta.__array_namespace__().where(here, pace[..., None], theta)
    return theta


def thetas_from(
    network: Network, values: Mapping[str, Any] | None, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """[..., parameter] checked, where each number may be an array of one shape."""
    if values is None:
        return np.tile(theta_from(network), (*(shape or ()), 1))
    with blaming("values"):
        given = {
            index: _array(network, index, own) for index, own in look_up(network, values).items()
        }
        shape = max((own.shape for own in given.values()), key=len) if shape is None else shape
        theta = np.tile(network.known, (*shape, 1))
        for index, own in given.items():
            if own.shape not in ((), shape):
                raise InputError(
                    f"the value of {network.parameters[index].label} has the shape {own.shape}. "
                    f"Give a number, or an array of the shape {shape}."
                )
            theta[..., index] = own
        flat = theta.reshape(-1, theta.shape[-1])
        for index, *ends in zip(
            given, *(e(flat[:, list(given)], 0) for e in (np.min, np.max)), strict=True
        ):
            for end in ends:
                _checked(network, network.parameters[index], float(end))
        theta = with_paces(network, values, theta)
        for group in map(list, network.simplices):
            total = flat[:, group].sum(1, keepdims=True)
            _distribution(network, group, flat[np.abs(total - 1).argmax()])
            flat[:, group] /= total
    return theta


def _array(network: Network, index: int, value: Any) -> np.ndarray:
    with suppress(TypeError, ValueError):
        if (found := np.asarray(value)).dtype.kind in "iuf" and found.size:
            return found
    raise InputError(
        f"the value of {network.parameters[index].label} must be a number or an array of numbers, "
        f"not {value!r:.60}."
    )


def _checked(network: Network, parameter: Parameter, value: Any) -> float:
    key, kind = f"the value of {parameter.label}", parameter.kind
    if kind in SHARES:
        return check.probability(value, key)
    if kind in ("service_cv", "pickup_cv", "patience_cv"):
        return check.variation(value, key)
    if kind == "servers" and staffed_by(network.model.stations[parameter.station]) == UNKNOWN:
        return check.count(value, key, MAX_SERVERS)
    if kind in MAY_BE_ZERO and not check.number(value, key):
        return 0.0
    return check.positive(value, key)


def _distribution(network: Network, group: Sequence[int], theta: np.ndarray) -> list[float]:
    _, place, task_class, *_ = network.parameters[group[0]]
    shares = {network.parameters[index].to: float(theta[index]) for index in group}
    return list(check.distribution(shares, f'values.routing."{place}:{task_class}"').values())


def look_up(network: Network, values: Mapping[str, Any], defaults: bool = True) -> dict[int, Any]:
    """The entry of `values` for each unknown parameter, untouched, so that it may be a tracer.

    Without `defaults`, even those that a simulation can do without must be there.
    """
    values = check.table(values, "[values]", VALUE_KEYS)
    for kind in _BY_STATION:
        check.table(values.get(kind, {}), f"values.{kind}", network.stations)
    routing = {
        Address.parse(key): entry
        for key, entry in check.table(values.get("routing", {}), "values.routing").items()
    }
    keys = sorted({Address.parse(key).place for key in network.model.routes})
    for address in routing:
        for name, known in (address.place, keys), (address.task_class, network.classes):
            if name is not None and name not in known:
                offer = suggest(name, known)
                raise InputError(f"values.routing names the unknown {name!r}. {offer}")
    found = {}
    for index in network.unknown:
        parameter = network.parameters[index]
        value = _value(network, parameter, values, routing)
        usual = parameter.kind in _UNLESS_GIVEN
        if value is None or (
            usual and not defaults and parameter.station not in values.get(parameter.kind, {})
        ):
            raise InputError(
                f"[values] gives no number for {parameter.label}. Add one, as in "
                f"{_example(parameter)}."
            )
        found[int(index)] = value
    return found


def drawn_in_vain(network: Network, values: Mapping[str, Any]) -> list[str]:
    """The rates that the model states, for which `values` has draws nonetheless."""
    stated = (p for p in network.parameters if p.known is not None and p.kind.endswith("_rate"))
    found = []
    for parameter in stated:
        with suppress(InputError):
            found += [parameter.label] * bool(np.ndim(_value(network, parameter, values, {})))
    return found


def values_from(network: Network, theta: Any) -> dict[str, Any]:
    """The `[values]` table of [..., parameter], with every unknown spelled out."""
    values: dict[str, Any] = {}
    for index in network.unknown:
        value = theta[..., index] if np.ndim(theta) > 1 else float(theta[index])
        kind, station, task_class, to, _ = network.parameters[index]
        parts = (f"{station}:{task_class}", to) if kind == "routing" else (station, task_class)
        if kind == "server_level":
            values.setdefault(kind, {}).setdefault(station, []).append(value)
            continue
        if kind == "observed_fraction" and not station and len(network.indices(kind)) > 1:
            sharing = [network.stations[s] for s, at in enumerate(network.fraction) if at == index]
            values.setdefault(kind, {}).update(dict.fromkeys(sharing, value))
            continue
        *path, last = (kind, *(part for part in parts if part))
        table = values
        for key in path:
            table = table.setdefault(key, {})
        table[last] = value
    return values


def _value(
    network: Network, parameter: Parameter, values: Mapping[str, Any], routing: dict[Address, Any]
) -> Any:
    kind, station, task_class, to, _ = parameter
    if kind == "routing":
        address = Address.parse(f"{station}:{task_class}")
        entry = routing.get(address, routing.get(address._replace(task_class=None)))
        if entry is None:
            return None
        allowed = [p.to for p in network.parameters if p[:3] == parameter[:3]]
        return check.table(entry, f'values.routing."{station}"', allowed).get(to, 0.0)
    if kind in ("servers", "server_level"):
        return _level(network, parameter, values)
    entry, key = values.get(kind), f"values.{kind}"
    if kind in _BY_STATION:
        entry, key = (entry or {}).get(station, _UNLESS_GIVEN.get(kind)), f"{key}.{station}"
    if not isinstance(entry, Mapping):
        return entry
    if kind == "observed_fraction":
        by_station = check.table(entry, key, network.stations)
        index = network.parameters.index(parameter)
        users = [network.stations[s] for s, at in enumerate(network.fraction) if at == index]
        return next((by_station[name] for name in users if name in by_station), None)
    if not task_class:
        what = "the rate is shared" if kind.endswith("rate") else "the classes share it"
        raise InputError(f"{key} is a table by class, but {what}. Give one number.")
    by_class = check.table(entry, key, network.classes)
    return by_class.get(task_class, _default_arrivals(network, parameter))


def _level(network: Network, parameter: Parameter, values: Mapping[str, Any]) -> Any:
    """The number of servers, or a list of their levels, may stand for the other."""
    kind, station = parameter[:2]
    count, levels = (values.get(key, {}).get(station) for key in ("servers", "server_level"))
    if isinstance(count, list | tuple):
        raise InputError(
            f"values.servers.{station} is one number. Give the levels of varying servers, one for "
            f"each interval, as server_level.{station}."
        )
    if not (isinstance(levels, list | tuple) or getattr(levels, "shape", ()) != ()):
        return count if levels is None or (kind == "servers" and count is not None) else levels
    key, own = f"values.server_level.{station}", network.levels_at(network.stations.index(station))
    if len(levels) != len(own):
        raise InputError(
            f"{key} lists {len(levels)} levels for {len(own)} intervals. Give one each."
        )
    if kind == "servers" and count is not None:
        return count
    if kind == "servers":
        each = (own if hasattr(own, "shape") else check.number(own, key) for own in levels)
        return sum(each) / len(levels)
    return levels[own.index(network.parameters.index(parameter))]


def profile_from(values: Mapping[str, Any], intervals: int) -> tuple[np.ndarray, float]:
    """The factors on the arrival rates, and the CV of the factor that each cycle has besides."""
    given = values.get("arrival_profile")
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != intervals:
        raise InputError(
            f"`arrivals` has {intervals:,} intervals, so [values] needs an arrival_profile that "
            f"lists a factor for each, as in [0.5, 1.5, ...]; not {given!r:.60}."
        )
    factors = np.array([check.number(factor, "values.arrival_profile") for factor in given])
    if not (np.isfinite(factors).all() and factors.min() >= 0 < factors.max()):
        raise InputError("values.arrival_profile must hold factors from 0 up, and not only 0.")
    return factors, check.probability(values.get("arrival_cv", 0.0), "values.arrival_cv")


def _default_arrivals(network: Network, parameter: Parameter) -> float | None:
    """A class that tasks switch into need not arrive."""
    task_class = network.classes.index(parameter.task_class)
    switched = any(
        route.target != OUTSIDE
        and route.task_class != task_class == network.places[route.target].task_class
        for route in network.routes
    )
    return 0.0 if parameter.kind == "arrival_rate" and switched else None


def _example(parameter: Parameter) -> str:
    if parameter.kind == "routing":
        return f'routing."{parameter.station}" = {{ "{parameter.to}" = 0.5, ... }}'
    suffix = f".{parameter.station}" if parameter.kind in _BY_STATION else ""
    return f"{parameter.kind}{suffix} = 0.5"
