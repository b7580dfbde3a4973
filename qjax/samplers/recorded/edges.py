"""Where a clock's rounding meets the edges of the watch, and services of no length."""

import numpy as np

from qjax.dynamics.path import HiddenPath
from qjax.logs.log import Log
from qjax.logs.window import extreme
from qjax.model.network import Network
from qjax.tables import listing, printable

_INSTANT, _FEWEST_TICKS = 0.01, 4  # of a station's mean service; and the least floor that matters


def whole_ticks(
    log: Log, opening: np.ndarray, closing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[realization] two edges, moved to those of the first and last ticks if they are that near."""
    run, size = log.event_realization, len(log.realizations)
    first, last = (extreme(pick, log.event_time, run, size) for pick in (np.minimum, np.maximum))
    near = [
        np.abs(edge - stamp) < 1.001 * log.tick
        for edge, stamp in ((opening, first), (closing, last))
    ]
    return np.where(near[0], first - log.tick / 2, opening), np.where(
        near[1], last + log.tick / 2, closing
    )


def instants(
    network: Network, path: HiddenPath, visits: np.ndarray, tick: float
) -> tuple[np.ndarray, list[str]]:
    """[station] the length under which its services are not told apart, or 0; and a warning.

    A service of no length on a fine clock would otherwise outweigh all others.
    """
    station, size = network.place_station[path.place], len(network.stations)
    service = visits["went"] - np.fmax(visits["came"], visits["began"])
    whole = (visits["cut"] == 0) & (visits["placed"] == 0) & (visits["quit"] == 0)
    count, total, none = (
        np.bincount(station, w * whole, size) for w in (1, service, service < tick / 2)
    )
    ticks = np.floor(_INSTANT * total / np.maximum(count, 1) / tick)
    odd = (none > 0) & (ticks >= _FEWEST_TICKS)
    # The exponential has a mean alone, which such services only lower as they should.
    odd &= np.isin(np.arange(size), [place.station for place in network.places if place.cv >= 0])
    names = [f"{printable(network.stations[at])} ({none[at]:,.0f})" for at in np.flatnonzero(odd)]
    warning = (
        f"Some services have no length, at {listing(names)}. Each is weighed as under "
        f"{_INSTANT:.0%} of the mean there. They widen the CV, and under any law but gamma can "
        "move the mean. If nobody was served in those rows, leave them out."
    )
    return np.where(odd, (ticks + 0.5) * tick, 0.0), [warning] * bool(names)


def patience_floors(
    network: Network, path: HiddenPath, visits: np.ndarray, tick: float
) -> np.ndarray:
    """[station] the same for those who give up, some of whom may do so at once."""
    station, quits = network.place_station[path.place], visits["quit"] > 0
    wait, size = (visits["went"] - visits["came"])[quits], len(network.stations)
    count, total, none = (
        np.bincount(station[quits], w, size) for w in (None, wait, wait < tick / 2)
    )
    ticks = np.floor(_INSTANT * total / np.maximum(count, 1) / tick)
    return np.where((none > 0) & (ticks >= _FEWEST_TICKS), (ticks + 0.5) * tick, 0.0)
