"""A network and its parameters as the arrays of the simulator's kernel."""

import numpy as np

from qjax.dynamics.simulation.state import BeyondMarkov, DayRules, Patience, Pickups, Places, Rules
from qjax.dynamics.terms import RouteTable
from qjax.model.disciplines import DISCIPLINES, UNLIMITED, Line
from qjax.model.laws import EXPONENTIAL, Form, form_of
from qjax.model.network import Network
from qjax.runtime.padding import power_of_two


def places_of(network: Network, routes: RouteTable) -> tuple[Places, np.ndarray]:
    """The places, and [place, way] the routes out of each, with route 0 for padding."""
    inner = np.flatnonzero((routes.source >= 0) & (routes.source < len(network.places)))
    source, count = routes.source[inner], power_of_two(len(network.places), 16)
    ways = np.zeros((count, power_of_two(np.bincount(source).max(), 4)), np.int32)
    ways[source, inner - np.searchsorted(routes.source, source)] = inner
    station, rank = np.zeros((2, count), np.int32)
    for index, place in enumerate(network.places):
        station[index], rank[index] = place.station, place.rank
    return Places(station, rank, routes.target[ways]), ways


def rules_of(
    network: Network, probability: np.ndarray, theta: np.ndarray, servers: np.ndarray, day: bool
) -> Rules:
    """Of each row of `theta`. `probability` is [place, way], and indexes a row."""
    servers = np.ones_like(servers) if day else servers
    rate = np.zeros((len(theta), len(probability)))
    rate[:, : len(network.places)] = theta[:, [place.rate for place in network.places]]
    if not np.all(np.isfinite(rate)) or not np.all(rate[:, : len(network.places)] > 0):
        raise ValueError("service rates must be finite and above zero")
    cumulative = np.cumsum(np.where(probability >= 0, theta[:, probability], 0.0), axis=2)
    threshold = np.where(cumulative < cumulative[:, :, -1:], cumulative, np.inf)
    lines = np.ones(
        (len(Line._fields), len(theta), power_of_two(len(network.stations), 4)), np.int32
    )
    for station in range(len(network.stations)):
        counts, which = np.unique(servers[:, station], return_inverse=True)
        lines[:, :, station] = np.array([network.line(station, int(n)) for n in counts])[which].T
    timed = day or network.beyond_markov
    beyond = _beyond_markov(network, theta, len(probability)) if timed else None
    if beyond is None or not day:
        return Rules(rate, threshold, Line._make(lines), beyond)
    of_day = _day(network, theta, lines.shape[2])
    return Rules(rate, threshold, Line._make(lines), beyond._replace(remembers=None), of_day)


def _beyond_markov(network: Network, theta: np.ndarray, places: int) -> BeyondMarkov:
    shape = len(theta), places
    remembers, strictness = np.zeros(shape, bool), np.ones(shape)
    forms = np.tile(form_of(EXPONENTIAL, 1.0), (*shape, 1))
    for index, place in enumerate(network.places):
        if place.law != EXPONENTIAL:
            forms[:, index] = _forms(place.law, theta[:, place.cv])
        remembers[:, index] = place.remembers
        if place.strictness >= 0 and not network.irregular:
            strictness[:, index] = theta[:, place.strictness]
    form = Form._make(np.moveaxis(forms, -1, 0))
    return BeyondMarkov(remembers, form, strictness, _pickups(network, theta, places))


def _pickups(network: Network, theta: np.ndarray, places: int) -> Pickups | None:
    if not network.picking:
        return None
    share, mean, shape = np.zeros((3, len(theta), places)) + np.array([0, 0, 1])[:, None, None]
    for index, place in enumerate(network.places):
        if place.pickup >= 0:
            time, share[:, index], cv = theta[:, place.pickup : place.pickup + 3].T
            mean[:, index], shape[:, index] = time / np.maximum(share[:, index], 1e-300), cv**-2
    return Pickups(share, mean, shape)


def _forms(law: int, cv: np.ndarray) -> np.ndarray:
    cvs, which = np.unique(cv, return_inverse=True)
    return np.asarray(np.array([form_of(law, cv) for cv in cvs.tolist()])[which])


def _day(network: Network, theta: np.ndarray, stations: int) -> DayRules:
    def by_station(kind: str, otherwise: float) -> np.ndarray:
        found = np.full((len(theta), stations), otherwise)
        for station in range(len(network.stations)):
            if (index := network.index_at(kind, station)) >= 0:
                found[:, station] = theta[:, index]
        return found

    shape = len(theta), stations
    room, unbroken = np.full(shape, UNLIMITED, np.int32), np.zeros(shape, bool)
    service, forms = np.ones(shape), np.tile(form_of(EXPONENTIAL, 1.0), (*shape, 1))
    cv, rate = by_station("patience_cv", 1.0), by_station("patience_rate", 0.0)
    for index, station in enumerate(network.model.stations.values()):
        room[:, index], unbroken[:, index] = (
            network.rooms[index],
            DISCIPLINES[station.discipline].unbroken,
        )
        service[:, index] = network.usual_service(theta, index)
        if rate[:, index].any():
            forms[:, index] = _forms(network.patience_law(index), cv[:, index])
    mean = np.divide(1, rate, out=np.full(shape, np.inf), where=rate > 0)
    strictness, heed = by_station("strictness", 1.0), by_station("priority_share", 1.0)
    chooses = network.irregular and any(place.strictness >= 0 for place in network.places)
    return DayRules(
        room,
        unbroken,
        by_station("server_pace", 0.0),
        by_station("server_spread", 1.0) ** 2,
        service,
        Patience(mean, Form(None, *np.moveaxis(forms, -1, 0)[1:])) if rate.any() else None,
        np.stack([strictness * heed, strictness], -1) if chooses else None,
    )
