"""Runs the simulator's kernel: draws the arrivals, packs the batches and unpacks the visits."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.dynamics.simulation.kernel import (
    FREE,
    Incoming,
    Jump,
    Layout,
    Rules,
    Slots,
    State,
    advance,
)
from qjax.errors import InputError, warn
from qjax.model.network import OUTSIDE, Network

MAX_TASKS = 30_000_000
_BATCH = 256
_STEPS = {1: 4096, _BATCH: 128}  # for one call, by the number of realizations in it
_GROUP_CELLS = 1 << 20  # bounds the routing tables that are held at once
_WORTH_COMPILING = 1 << 25  # slot updates that take about as long as one compilation
_SLOW_CAPACITY = 4096


class Crowded(Exception):
    """More tasks were inside at once than the caller allowed."""


class Arrivals(NamedTuple):
    """Tasks in order of realization and then of time."""

    realization: np.ndarray
    time: np.ndarray
    task_class: np.ndarray


class Run(NamedTuple):
    """A row for each visit, sorted by task and then by time.

    `task` counts through all realizations in order of arrival, so it indexes the `Arrivals`.
    `task_class` is the class on arrival, and `service` is the server time received.
    """

    realization: np.ndarray
    task: np.ndarray
    task_class: np.ndarray
    place: np.ndarray
    enter: np.ndarray
    leave: np.ndarray
    service: np.ndarray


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
) -> Run:
    """Simulate realizations that start empty at time 0, admit tasks until `horizon`, and drain.

    The arguments are `theta[realization, parameter]`, `servers[realization, station]` and
    `horizon[realization]`. `arrivals`, if given, are replayed instead of Poisson ones.
    `capacity`, a power of four, is the first guess at the most tasks inside; it changes no result.
    Raises `Crowded` rather than grow a capacity that has reached `most_inside`.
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
    # One more entry stands for every arrival past a realization's last.
    incoming = Incoming(
        np.append(arrivals.time, np.inf),
        np.append(_entry_places(network, theta, arrivals, entering), 0).astype(np.int32),
    )
    layout, probability = _layout(network)
    # A batch runs until its longest realization ends, so like goes with like.
    counts = np.diff(first)
    busy = np.argsort(counts, kind="stable")[np.sum(counts == 0) :]
    size = max(1, _GROUP_CELLS // probability.size)
    found = [Jump(*(np.empty(0, kind) for kind in (float, int, np.int32, float)))]
    with jax.enable_x64(True):
        for start in range(0, len(busy), size):
            group = np.sort(busy[start : start + size])
            rules = _rules(network, probability, theta[group], servers[group])
            state = _empty(group, streams[group], rules.seats.shape[1], capacity)
            found.extend(_drain(layout, rules, state, incoming, first, most_inside))
    return _visits(Jump(*map(np.concatenate, zip(*found, strict=True))), arrivals)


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


def _entry_places(
    network: Network, theta: np.ndarray, arrivals: Arrivals, rng: np.random.Generator
) -> np.ndarray:
    rest = rng.random(len(arrivals.time))
    place = np.full(len(rest), OUTSIDE)
    for route in network.routes:
        if route.source == OUTSIDE:
            tasks = np.flatnonzero((arrivals.task_class == route.task_class) & (rest >= 0))
            chance = theta[arrivals.realization[tasks], route.probability]
            place[tasks[chance > 0]] = route.target
            rest[tasks] -= chance
    if np.any(place == OUTSIDE):
        raise ValueError("an arrival has a class that never enters the network")
    return place


def _padded(size: int, least: int) -> int:
    """Rounded up, so that similar networks share a compilation."""
    return max(least, 1 << (size - 1).bit_length())


def _layout(network: Network) -> tuple[Layout, np.ndarray]:
    """The layout, and the parameter of each of its routes, or -1 for padding."""
    routes = [route for route in network.routes if route.source != OUTSIDE]
    places = _padded(len(network.places), 16)
    shape = places, _padded(int(np.bincount([route.source for route in routes]).max()), 4)
    target, probability = np.full(shape, OUTSIDE, np.int32), np.full(shape, -1)
    used = np.zeros(places, int)
    for route in routes:
        cell = route.source, used[route.source]
        target[cell], probability[cell] = route.target, route.probability
        used[route.source] += 1
    station, rank = np.zeros((2, places), np.int32)
    for index, place in enumerate(network.places):
        station[index], rank[index] = place.station, place.rank
    return Layout(station, rank, target), probability


def _rules(
    network: Network, probability: np.ndarray, theta: np.ndarray, servers: np.ndarray
) -> Rules:
    rate = np.zeros((len(theta), len(probability)))
    rate[:, : len(network.places)] = theta[:, [place.rate for place in network.places]]
    if not np.all(np.isfinite(rate)) or not np.all(rate[:, : len(network.places)] > 0):
        raise ValueError("service rates must be finite and above zero")
    cumulative = np.cumsum(np.where(probability >= 0, theta[:, probability], 0.0), axis=2)
    threshold = np.where(cumulative < cumulative[:, :, -1:], cumulative, np.inf)
    lines = np.ones((4, len(theta), _padded(len(network.stations), 4)), np.int32)
    for station in range(len(network.stations)):
        counts, which = np.unique(servers[:, station], return_inverse=True)
        lines[:, :, station] = np.array([network.line(station, int(n)) for n in counts])[which].T
    return Rules(rate, threshold, lines[0], lines[1], lines[2], lines[3].astype(bool))


def _empty(realizations: np.ndarray, streams: np.ndarray, stations: int, capacity: int) -> State:
    count = len(realizations)
    zero = np.zeros(count, np.int32)
    return State(
        realizations.astype(np.int32),
        streams,
        np.zeros(count),
        zero,
        np.zeros(count, bool),
        np.zeros((count, stations), np.int32),
        _free_slots(count, capacity),
    )


def _free_slots(count: int, capacity: int) -> Slots:
    zero = np.zeros((count, capacity), np.int32)
    return Slots(zero + FREE, zero, zero, zero, zero, *np.zeros((3, count, capacity)))


def _take(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda field: field[rows], tree)


def _join(trees: list[Any], axis: int = 0) -> Any:
    return jax.tree.map(lambda *fields: np.concatenate(fields, axis), *trees)


def _lanes(count: int) -> int:
    """Only two sizes of batch, since each costs a compilation."""
    return _BATCH if 4 * count > 3 * _BATCH else 1


def _drain(
    layout: Layout,
    rules: Rules,
    state: State,
    incoming: Incoming,
    first: np.ndarray,
    most_inside: float,
) -> Iterator[Jump]:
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
            after, jumps = jax.device_get(advance(layout, own, before, coming, steps))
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
                raise Crowded
            if capacity == _SLOW_CAPACITY:
                warn(
                    f"over {capacity:,} tasks are inside at once, and each slows the simulation. "
                    "If a station is overloaded, a shorter horizon is far quicker."
                )
            state, outgrown = _join(outgrown), []
            spare = _free_slots(len(state.time), 3 * capacity)
            state = state._replace(slots=_join([state.slots, spare], axis=1))
            lanes, wasted = _lanes(len(state.time)), 0


def _visits(jumps: Jump, arrivals: Arrivals) -> Run:
    order = np.argsort(jumps.task, kind="stable")
    entering = np.flatnonzero(jumps.target[order] != OUTSIDE)
    start, end = order[entering], order[entering + 1]
    task, enter, leave = jumps.task[start], jumps.time[start], jumps.time[end]
    return Run(
        arrivals.realization[task],
        task,
        arrivals.task_class[task],
        jumps.target[start],
        enter,
        leave,
        np.maximum(leave - enter - jumps.waited[end], 0.0),
    )
