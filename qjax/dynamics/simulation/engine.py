"""Runs the simulator's kernel: draws the arrivals, packs the batches and unpacks the path."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.dynamics.path import HiddenPath
from qjax.dynamics.simulation.kernel import advance
from qjax.dynamics.simulation.rules import places_of, rules_of
from qjax.dynamics.simulation.state import (
    ARRIVES,
    FREE,
    GIVES_UP,
    STAFFING,
    TURNED_AWAY,
    Details,
    Feed,
    Incoming,
    Moves,
    Places,
    Rules,
    Slots,
    Staff,
    State,
    Waits,
)
from qjax.dynamics.simulation.state import TooManyInside as TooManyInside
from qjax.dynamics.simulation.whole import drain_whole
from qjax.dynamics.terms import GAVE_UP, RouteTable, entrance_of, list_routes, term_of
from qjax.errors import InputError, warn
from qjax.model.disciplines import DISCIPLINES
from qjax.model.network import OUTSIDE, Network
from qjax.runtime.blocks import is_wide, most_floats
from qjax.runtime.padding import power_of_two

MAX_TASKS = 30_000_000
_BATCH, _WIDEST = 256, 1 << 16  # realizations side by side, in the narrow and the wide layout
_STEPS, _STEPS_ALONE = 128, 4096  # in one call
_GROUP_CELLS = 1 << 20  # bounds the routing tables that are held at once
_WORTH_COMPILING = 1 << 25  # slot updates that take about as long as one compilation
_SLOW_CAPACITY = 4096
_ODD = np.uint64(0xD1342543DE82EF95)  # spreads the bits of a float over a key


class Arrivals(NamedTuple):
    """Tasks in order of realization and then of time."""

    realization: np.ndarray
    time: np.ndarray
    task_class: np.ndarray
    key: np.ndarray | None = None  # seeds all that is random about the task, on a real day


class Changes(NamedTuple):
    """Of servers. Those at one time stay in their order. See `Details`."""

    realization: np.ndarray
    time: np.ndarray
    station: np.ndarray
    level: np.ndarray
    chance: np.ndarray


class Simulation(NamedTuple):
    """`path.task` indexes the arrivals. No move between stations is recorded."""

    arrivals: Arrivals
    path: HiddenPath
    turned_away: np.ndarray  # [arrival] the station that had no room for it, or -1
    counts: np.ndarray  # [change] the servers just before it, or NaN if the run had ended


def run(
    network: Network,
    theta: np.ndarray,
    servers: np.ndarray,
    horizon: np.ndarray,
    seed: int,
    *,
    arrivals: Arrivals | None = None,
    changes: Changes | None = None,
    capacity: int = 16,
    most_inside: float = np.inf,
) -> Simulation:
    """Simulate realizations that start empty at time 0, admit tasks until `horizon`, and drain.

    The arguments are `theta[realization, parameter]`, `servers[realization, station]` and
    `horizon[realization]`. `arrivals`, if given, are replayed instead of Poisson ones.
    With `changes` it is a real day, and the arrivals need keys. A server must be left at the end.
    `capacity`, a power of four, is the first guess at the most tasks inside; it changes no result.
    Raises `TooManyInside` rather than grow a capacity that has reached `most_inside`.
    """
    theta, servers = np.asarray(theta, float), np.asarray(servers)
    counting, timing, entering, jumping = np.random.default_rng(seed).spawn(4)
    streams = jumping.integers(1 << 64, size=len(theta), dtype=np.uint64)
    if arrivals is None:
        arrivals = _poisson(network, theta, np.asarray(horizon, float), counting, timing)
    arrivals = Arrivals._make([*map(np.asarray, arrivals[:3]), arrivals.key])
    later, longer = np.diff(arrivals.realization), np.diff(arrivals.time)
    if np.any((later < 0) | ((later == 0) & (longer < 0))) or not np.isfinite(arrivals.time).all():
        raise ValueError("arrivals must be finite and sorted by realization and then by time")
    routes = list_routes(network)
    entries = _entry_routes(network, routes, theta, arrivals, entering)
    feed = _feed(arrivals, routes.target[entries], changes, len(theta))
    places, ways = places_of(network, routes)
    probability = np.where(ways > 0, routes.probability[ways], -1)
    # A batch runs until its longest realization ends, so like goes with like.
    counts = feed.last - feed.first[:-1]
    busy = np.argsort(counts, kind="stable")[np.sum(counts == 0) :]
    size = max(1, _GROUP_CELLS * (16 if is_wide() else 1) // probability.size)
    found = [Moves(*(np.empty(0, kind) for kind in (float, int, np.int32, float, float, np.int32)))]
    with jax.enable_x64(True):
        for start in range(0, len(busy), size):
            group = np.sort(busy[start : start + size])
            rules = rules_of(
                network, probability, theta[group], servers[group], changes is not None
            )
            if changes is not None and runs_whole(network):
                found.append(drain_whole(places, rules, group, servers[group], feed, most_inside))
                continue
            state = _empty(group, streams[group], rules, servers[group], capacity)
            found.extend(_drain(places, rules, state, feed, most_inside))
    moves, tasks = _join(found), len(entries)
    moves = moves._replace(task=feed.source[moves.task])
    away, seen = np.full(tasks, -1), np.full(len(feed.source) - tasks, np.nan)
    refused, staffing = moves.task[moves.way == TURNED_AWAY], moves.way == STAFFING
    away[refused] = network.place_station[routes.target[entries[refused]]]
    seen[moves.task[staffing] - tasks] = moves.option[staffing]
    moves = moves if changes is None else _take(moves, moves.way > TURNED_AWAY)
    return Simulation(arrivals, _path(moves, routes, ways, entries), away, seen)


def runs_whole(network: Network) -> bool:
    """Whether a real day takes the quick special case, in `whole`."""
    rules = (DISCIPLINES[station.discipline] for station in network.model.stations.values())
    return jax.default_backend() == "cpu" and all(rule.unbroken for rule in rules)


def _feed(arrivals: Arrivals, place: np.ndarray, changes: Changes | None, runs: int) -> Feed:
    run, source = arrivals.realization, np.arange(len(place))
    incoming = Incoming(arrivals.time, place.astype(np.int32))
    last = np.searchsorted(run, np.arange(runs), "right")
    if changes is not None:
        assert arrivals.key is not None
        nothing, keys = np.zeros(len(place)), changes.chance.view(np.uint64) * _ODD
        incoming = incoming._replace(
            details=Details(arrivals.key, np.full(len(place), FREE, np.int32), nothing, nothing)
        )
        details = Details(keys, changes.station.astype(np.int32), changes.level, changes.chance)
        incoming = _join([incoming, Incoming(changes.time, np.zeros(len(keys), np.int32), details)])
        run = np.append(run, changes.realization)
        # On a tie the servers change first.
        source = np.roll(np.arange(len(run)), len(keys))
        source = source[np.argsort((run + 1j * incoming.time)[source], kind="stable")]
        run, incoming = run[source], _take(incoming, source)
        last = np.append(0, 1 + np.flatnonzero(source < len(place)))[last]
    first = np.searchsorted(run, np.arange(runs + 1))
    # One more entry stands for every arrival past a realization's last.
    incoming = jax.tree.map(lambda field: np.append(field, np.zeros(1, field.dtype)), incoming)
    incoming.time[-1] = np.inf
    return Feed(incoming, first, np.maximum(last, first[:-1]), source)


def check_size(tasks: float) -> None:
    """Refuse a simulation that would not fit in memory."""
    if not tasks <= MAX_TASKS:
        raise InputError(
            f"about {tasks:.3g} tasks would arrive, and one simulation holds at most "
            f"{MAX_TASKS:,}. Shorten the horizon, or ask for fewer realizations."
        )


def _poisson(
    network: Network,
    theta: np.ndarray,
    horizon: np.ndarray,
    counting: np.random.Generator,
    timing: np.random.Generator,
) -> Arrivals:
    entering = np.flatnonzero(np.array(network.arrival) >= 0)
    expected = theta[:, np.array(network.arrival)[entering]] * horizon[:, None]
    check_size(expected.sum())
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
    rest = rest if arrivals.key is None else (arrivals.key >> np.uint64(11)) * 2.0**-53
    taken = np.zeros(len(rest), np.int32)
    for route in np.flatnonzero(routes.source >= len(network.places)):
        tasks = np.flatnonzero((entrance == routes.source[route]) & (rest >= 0))
        chance = theta[arrivals.realization[tasks], routes.probability[route]]
        taken[tasks[chance > 0]] = route
        rest[tasks] -= chance
    if not taken.all():
        raise ValueError("an arrival has a class that never enters the network")
    return taken


def _empty(
    realizations: np.ndarray, streams: np.ndarray, rules: Rules, servers: np.ndarray, capacity: int
) -> State:
    count, crowd = len(realizations), np.zeros(np.shape(rules.lines.seats), np.int32)
    zero, staff = np.zeros(count, np.int32), crowd.copy()
    staff[:, : servers.shape[1]] = servers
    return State(
        realizations.astype(np.int32),
        streams,
        np.zeros(count),
        zero,
        np.zeros(count, bool),
        zero,
        crowd,
        _free_slots(count, capacity, rules),
        rules.day and Staff(staff, crowd, staff.astype(float)),
    )


def _free_slots(count: int, capacity: int, rules: Rules) -> Slots:
    zero, times = np.zeros((count, capacity), np.int32), np.zeros((count, capacity))
    waits = rules.day and Waits(zero.astype(np.uint64), times, times + np.inf)
    return Slots._make([zero + FREE, *[zero] * 4, *[times] * 5, waits])


def _take(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda field: field[rows], tree)


def _join(trees: list[Any], axis: int = 0) -> Any:
    return jax.tree.map(lambda *fields: np.concatenate(fields, axis), *trees)


def _lanes(count: int, capacity: int) -> tuple[int, int]:
    """The realizations and the steps of one call. Each size costs a compilation."""
    if is_wide() and count > 1:
        room = most_floats() // (32 * (capacity + _STEPS))
        return min(power_of_two(count, _BATCH), power_of_two(room) // 2 or 1, _WIDEST), _STEPS
    return (_BATCH, _STEPS) if 4 * count > 3 * _BATCH else (1, _STEPS_ALONE)


def _drain(
    places: Places, rules: Rules, state: State, feed: Feed, most_inside: float
) -> Iterator[Moves]:
    """Run each realization to its end. One that overflows repeats the call with more slots."""
    members, (lanes, steps), wasted = state.realization, _lanes(*state.slots.task.shape), 0
    outgrown: list[State] = []
    incoming, first = feed.incoming, feed.first
    while len(state.time):
        count, capacity = state.slots.task.shape
        wasted += max(lanes - count, 0) * steps * capacity
        if wasted > _WORTH_COMPILING:
            (lanes, steps), wasted = _lanes(count, capacity), 0
        going: list[State] = []
        for start in range(0, count, lanes):
            size = min(lanes, count - start)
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
            alive = after.crowd.any(axis=1) | (
                offset + after.arrived < feed.last[before.realization]
            )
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
            spare = _free_slots(len(state.time), 3 * capacity, rules)
            state = state._replace(slots=_join([state.slots, spare], axis=1))
            (lanes, steps), wasted = _lanes(*state.slots.task.shape), 0


def _path(moves: Moves, routes: RouteTable, ways: np.ndarray, entries: np.ndarray) -> HiddenPath:
    order = np.argsort(moves.task, kind="stable")
    arrives, gives_up = moves.way == ARRIVES, moves.way == GIVES_UP
    route = np.where(arrives, entries[moves.task], ways.ravel()[moves.way] * ~gives_up)
    term = np.where(gives_up, GAVE_UP, term_of(route, arrives | (routes.target[route] == OUTSIDE)))
    entering = np.flatnonzero(routes.target[route[order]] != OUTSIDE)
    start, end = order[entering], order[entering + 1]
    enter, leave = moves.time[start], moves.time[end]
    return HiddenPath(
        task=moves.task[start].astype(np.int32),
        place=routes.target[route[start]],
        enter=enter,
        leave=leave,
        work=np.maximum(leave - enter - moves.waited[end], 0.0) * ~gives_up[end],
        begun_by=term[start],
        ended_by=term[end],
        option=moves.option[start],
        pickup=moves.pickup[end] * ~gives_up[end],
        call=np.zeros(len(start), np.int32),
    )
