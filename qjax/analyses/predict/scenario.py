"""A what-if question: the fitted network's draws and servers, and changes to them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qjax.errors import InputError, suggest, warn
from qjax.logs.log import Log
from qjax.model import fields as check
from qjax.model.network import Network
from qjax.model.spec import MAX_SERVERS


class Scenario(NamedTuple):
    """A network's numbers."""

    theta: np.ndarray  # [draw, parameter]
    servers: np.ndarray  # [station]


def usual_servers(log: Log) -> np.ndarray:
    """[station] the count that held for most of the watched time, or the smaller of a tie."""
    usual = []
    for column in log.servers.T:
        counts, which = np.unique(column, return_inverse=True)
        usual.append(counts[np.argmax(np.bincount(which, log.end - log.start))])
    return np.array(usual, int)


def change(
    network: Network,
    fitted: Scenario,
    arrivals: float | Mapping[str, float],
    speed: Mapping[str, float],
    servers: Mapping[str, int],
) -> tuple[Scenario, list[str]]:
    """The changed scenario, and a phrase for each change. Known rates change like the others."""
    theta, counts, phrases = fitted.theta.copy(), fitted.servers.copy(), []
    entering = {c: at for c, at in zip(network.classes, network.arrival, strict=True) if at >= 0}
    if isinstance(arrivals, Mapping):
        for name, factor in _by_name(arrivals, "--arrivals", "class", list(entering)).items():
            theta[:, entering[name]] *= _factor(factor, f"the factor for arrivals of {name!r}")
            phrases.append(f"arrivals of {name} x {factor:g}")
    elif _factor(arrivals, "the factor for arrivals") != 1:
        theta[:, list(entering.values())] *= arrivals
        phrases.append(f"arrivals x {arrivals:g}")
    for name, factor in _by_name(speed, "--speed", "station", network.stations).items():
        rates = sorted({p.rate for p in network.places if network.stations[p.station] == name})
        theta[:, rates] *= _factor(factor, f"the factor for the speed of {name!r}")
        phrases.append(f"speed of {name} x {factor:g}")
    for name, count in _by_name(servers, "--servers", "station", network.stations).items():
        station = network.stations.index(name)
        counts[station] = check.count(count, f"the number of servers at {name!r}", MAX_SERVERS)
        if network.line(station, 1) == network.line(station, 2):
            warn(f"no task ever waits at {name!r}, so its number of servers changes nothing.")
        phrases.append(f"servers at {name} from {fitted.servers[station]} to {counts[station]}")
    return Scenario(theta, counts), phrases


def _factor(value: Any, key: str) -> float:
    if not 1e-9 <= check.positive(value, key) <= 1e9:
        raise InputError(f"{key} must be from 1e-9 to 1e9, not {value!r}. 1.2 means 20% more.")
    return float(value)


def _by_name(given: Any, flag: str, noun: str, known: Sequence[str]) -> dict[str, Any]:
    entries = check.table(given, flag.lstrip("-"))
    for name in entries:
        if name not in known:
            raise InputError(f"{flag} names the unknown {noun} {name!r}. {suggest(name, known)}")
    return entries
