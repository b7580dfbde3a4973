"""Runs the simulator's kernel: draws the arrivals, packs the batches and unpacks the path."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.dynamics.path import HiddenPath
from qjax.dynamics.simulation.kernel import (
    FREE,
    BeyondMarkov,
    Incoming,
    Moves,
    Pickups,
    Places,
    Rules,
    Slots,
    State,
    advance,
)
from qjax.dynamics.terms import RouteTable, entrance_of, list_routes, term_of
from qjax.errors import InputError, warn
from qjax.model.disciplines import Line
from qjax.model.laws import EXPONENTIAL, Form, form_of
from qjax.model.network import OUTSIDE, Network
from qjax.runtime.padding import power_of_two

MAX_TASKS = 30_000_000
_BATCH = 256
_STEPS = {1: 4096, _BATCH: 128}  # for one call, by the number of realizations in it
_GROUP_CELLS = 1 << 20  # bounds the routing tables that are held at once
_WORTH_COMPILING = 1 << 25  # slot updates that take about as long as one compilation
_SLOW_CAPACITY = 4096


class TooManyInside(Exception):
    """More tasks were inside at once than the caller allowed."""


class Arrivals(NamedTuple):
    """Tasks in order of realization and then of time."""

    realization: np.ndarray
    time: np.ndarray
    task_class: np.ndarray


class Simulation(NamedTuple):
    """`path.task` indexes the arrivals. No move between stations is recorded."""

    arrivals: Arrivals
    path: HiddenPath


def run(
    network: Network,
    theta: np.ndarray,
    servers: np.ndarray,
    horizon: np.ndarray,
    seed: int,
    *,
    arrivals: Arrivals | None = None,
    capacity: int = 16,
    most_inside: float = np.inf,
) -> Simulation:
    """Simulate realizations that start empty at time 0, admit tasks until `horizon`, and drain.

    The arguments are `theta[realization, parameter]`, `servers[realization, station]` and
    `horizon[realization]`. `arrivals`, if given, are replayed instead of Poisson ones.
    `capacity`, a power of four, is the first guess at the most tasks inside; it changes no result.
    Raises `TooManyInside` rather than grow a capacity that has reached `most_inside`.
    """
    theta, servers = np.asarray(theta, float), np.asarray(servers)
    counting, timing, entering, jumping = np.random.default_rng(seed).spawn(4)
    streams = jumping.integers(1 << 64, size=len(theta), dtype=np.uint64)
    if arrivals is None:
        arrivals = _poisson(network, theta, np.asarray(horizon, float), counting, timing)
    arrivals = Arrivals(*map(np.asarray, arrivals))
    later, longer = np.diff(arrivals.realization), np.diff(arrivals.time)
    if np.any((later < 0) | ((later == 0) & (longer < 0))) or not np.isfinite(arrivals.time).all():
        raise ValueError("arrivals must be finite and sorted by realization and then by time")
    first = np.searchsorted(arrivals.realization, np.arange(len(theta) + 1))
    routes = list_routes(network)
    entries = _entry_routes(network, routes, theta, arrivals, entering)
    # One more entry stands for every arrival past a realization's last.
    incoming = Incoming(
        np.append(arrivals.time, np.inf), np.append(routes.target[entries], 0).astype(np.int32)
    )
    places, ways = _places(network, routes)
    probability = np.where(ways > 0, routes.probability[ways], -1)
    # A batch runs until its longest realization ends, so like goes with like.
    counts = np.diff(first)
    busy = np.argsort(counts, kind="stable")[np.sum(counts == 0) :]
    size = max(1, _GROUP_CELLS // probability.size)
    found = [Moves(*(np.empty(0, kind) for kind in (float, int, np.int32, float, float, np.int32)))]
    with jax.enable_x64(True):
        for start in range(0, len(busy), size):
            group = np.sort(busy[start : start + size])
            rules = _rules(network, probability, theta[group], servers[group])
            state = _empty(group, streams[group], np.size(rules.lines.seats, 1), capacity)
            found.extend(_drain(places, rules, state, incoming, first, most_inside))
    return Simulation(arrivals, _path(_join(found), routes, ways, entries))


def _poisson(
    network: Network,
    theta: np.ndarray,
    horizon: np.ndarray,
    counting: np.random.Generator,
    timing: np.random.Generator,
) -> Arrivals:
    entering = np.flatnonzero(np.array(network.arrival) >= 0)
    expected = theta[:, np.array(network.arrival)[entering]] * horizon[:, None]
    if not expected.sum() <= MAX_TASKS:
        raise InputError(
            f"about {expected.sum():.3g} tasks would arrive, and one simulation holds at most "
            f"{MAX_TASKS:,}. Shorten the horizon, or ask for fewer realizations."
        )
    cell = np.repeat(np.arange(expected.size), counting.poisson(expected).ravel())
    realization, task_class = np.divmod(cell, len(entering))
    time = timing.random(len(cell)) * horizon[realization]
    order = np.argsort(realization + 1j * time, kind="stable")  # by the real part first
    return Arrivals(realization, time[order], entering[task_class[order]])


def _entry_routes(
    network: Network,
    routes: RouteTable,
    theta: np.ndarray,
    arrivals: Arrivals,
    rng: np.random.Generator,
) -> np.ndarray:
    rest, entrance = rng.random(len(arrivals.time)), entrance_of(network, arrivals.task_class)
    taken = np.zeros(len(rest), np.int32)
    for route in np.flatnonzero(routes.source >= len(network.places)):
        tasks = np.flatnonzero((entrance == routes.source[route]) & (rest >= 0))
        chance = theta[arrivals.realization[tasks], routes.probability[route]]
        taken[tasks[chance > 0]] = route
        rest[tasks] -= chance
    if not taken.all():
        raise ValueError("an arrival has a class that never enters the network")
    return taken


def _places(network: Network, routes: RouteTable) -> tuple[Places, np.ndarray]:
    """The places, and [place, way] the routes out of each, with route 0 for padding."""
    inner = np.flatnonzero((routes.source >= 0) & (routes.source < len(network.places)))
    source, count = routes.source[inner], power_of_two(len(network.places), 16)
    ways = np.zeros((count, power_of_two(np.bincount(source).max(), 4)), np.int32)
    ways[source, inner - np.searchsorted(routes.source, source)] = inner
    station, rank = np.zeros((2, count), np.int32)
    for index, place in enumerate(network.places):
        station[index], rank[index] = place.station, place.rank
    return Places(station, rank, routes.target[ways]), ways


def _rules(
    network: Network, probability: np.ndarray, theta: np.ndarray, servers: np.ndarray
) -> Rules:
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
    beyond = _beyond_markov(network, theta, len(probability)) if network.beyond_markov else None
    return Rules(rate, threshold, Line._make(lines), beyond)


def _beyond_markov(network: Network, theta: np.ndarray, places: int) -> BeyondMarkov:
    shape = len(theta), places
    remembers, strictness = np.zeros(shape, bool), np.ones(shape)
    forms = np.tile(form_of(EXPONENTIAL, 1.0), (*shape, 1))
    for index, place in enumerate(network.places):
        if place.law != EXPONENTIAL:
            cvs, which = np.unique(theta[:, place.cv], return_inverse=True)
            forms[:, index] = np.array([form_of(place.law, cv) for cv in cvs.tolist()])[which]
        remembers[:, index] = place.remembers
        if place.strictness >= 0:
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


def _empty(realizations: np.ndarray, streams: np.ndarray, stations: int, capacity: int) -> State:
    count = len(realizations)
    zero = np.zeros(count, np.int32)
    return State(
        realizations.astype(np.int32),
        streams,
        np.zeros(count),
        zero,
        np.zeros(count, bool),
        zero,
        np.zeros((count, stations), np.int32),
        _free_slots(count, capacity),
    )


def _free_slots(count: int, capacity: int) -> Slots:
    zero = np.zeros((count, capacity), np.int32)
    return Slots(zero + FREE, zero, zero, zero, zero, *np.zeros((5, count, capacity)))


def _take(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda field: field[rows], tree)


def _join(trees: list[Any], axis: int = 0) -> Any:
    return jax.tree.map(lambda *fields: np.concatenate(fields, axis), *trees)


def _lanes(count: int) -> int:
    """Only two sizes of batch, since each costs a compilation."""
    return _BATCH if 4 * count > 3 * _BATCH else 1


def _drain(
    places: Places,
    rules: Rules,
    state: State,
    incoming: Incoming,
    first: np.ndarray,
    most_inside: float,
) -> Iterator[Moves]:
    """Run each realization to its end. One that overflows repeats the call with more slots."""
    members, lanes, wasted = state.realization, _lanes(len(state.time)), 0
    outgrown: list[State] = []
    while len(state.time):
        count, capacity = state.slots.task.shape
        wasted += max(lanes - count, 0) * _STEPS[lanes] * capacity
        if wasted > _WORTH_COMPILING:
            lanes, wasted = _lanes(count), 0
        going: list[State] = []
        for start in range(0, count, lanes):
            size, steps = min(lanes, count - start), _STEPS[lanes]
            # Spare lanes repeat the last realization, and are ignored.
            before = _take(state, start + np.minimum(np.arange(lanes), size - 1))
            offset, end = first[before.realization], first[before.realization + 1]
            window = (offset + before.arrived)[:, None] + np.arange(steps + 1)
            coming = _take(incoming, np.where(window < end[:, None], window, -1))
            own = _take(rules, np.searchsorted(members, before.realization))
            after, jumps = jax.device_get(advance(places, own, before, coming, steps))
            wanted = np.arange(lanes) < size
            valid = wanted & ~after.overflow
            real = (jumps.task >= 0) & valid
            yield _take(jumps._replace(task=jumps.task + offset), real)
            alive = after.crowd.any(axis=1) | (offset + after.arrived < end)
            going.append(_take(after, valid & alive))
            if after.overflow.any():
                outgrown.append(_take(before, wanted & after.overflow))
        state = _join(going)
        if outgrown and not len(state.time):
            if capacity >= most_inside:
                raise TooManyInside
            if capacity == _SLOW_CAPACITY:
                warn(
                    f"over {capacity:,} tasks are inside at once, and each slows the simulation. "
                    "If a station is overloaded, a shorter horizon is far quicker."
                )
            state, outgrown = _join(outgrown), []
            spare = _free_slots(len(state.time), 3 * capacity)
            state = state._replace(slots=_join([state.slots, spare], axis=1))
            lanes, wasted = _lanes(len(state.time)), 0


def _path(moves: Moves, routes: RouteTable, ways: np.ndarray, entries: np.ndarray) -> HiddenPath:
    order = np.argsort(moves.task, kind="stable")
    route = np.where(moves.way < 0, entries[moves.task], ways.ravel()[moves.way])
    term = term_of(route, (moves.way < 0) | (routes.target[route] == OUTSIDE))
    entering = np.flatnonzero(routes.target[route[order]] != OUTSIDE)
    start, end = order[entering], order[entering + 1]
    enter, leave = moves.time[start], moves.time[end]
    return HiddenPath(
        task=moves.task[start].astype(np.int32),
        place=routes.target[route[start]],
        enter=enter,
        leave=leave,
        work=np.maximum(leave - enter - moves.waited[end], 0.0),
        begun_by=term[start],
        ended_by=term[end],
        option=moves.option[start],
        pickup=moves.pickup[end],
        call=np.zeros(len(start), np.int32),
    )
