"""The kernel's special case for a CPU: a real day on which every service runs whole.

No share of a server ever changes then, so a heap can hold the next end of each stay, where the
kernel looks at every slot in every step. It takes the same arrays and the same random numbers, and
a test holds the two to the same path.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qjax.dynamics import arrays as arrays  # It lets compiled code call the rules of a line.
from qjax.dynamics.simulation.state import (
    ARRIVES,
    GIVES_UP,
    STAFFING,
    TURNED_AWAY,
    Feed,
    Moves,
    Places,
    Rules,
    TooManyInside,
)
from qjax.model.disciplines import OUT_OF_TURN, UNLIMITED, out_of_turn
from qjax.model.network import OUTSIDE
from qjax.model.varying import chance_to_go, log_odds_of_more
from qjax.runtime.compiled import also_compiled, compiled, helper, inlined, record, wide
from qjax.runtime.rng import uniform

also_compiled(chance_to_go, log_odds_of_more)

_LAW = "linear square scale power"
_PLACE = record(f8=f"rate strictness late late_mean late_shape {_LAW}", i4="station rank")
# The first `waiting` entries of its row of `lines` are the slots that wait there, head first.
_STATION = record(
    f8=f"pace variance service patience head either level {_LAW}",
    i4="room protected seated waiting",
)
# `at` is where a slot stands in the heap. Past the heap's end stand the free slots.
_SLOT = record(f8="due entered began needed pickup", u8="stream", i4="task place at")
_NO_SLOT, _NO_ROW = -1, -2


class _Run(NamedTuple):
    """One realization, with its scratch space."""

    places: np.ndarray
    stations: np.ndarray  # `protected` is the count of servers, as a `Line` calls it
    target: np.ndarray
    threshold: np.ndarray
    slots: np.ndarray
    heap: np.ndarray
    lines: np.ndarray
    streams: np.ndarray  # [2, 1] that of the mover, and a branch of it
    pickups: bool


def drain_whole(
    places: Places,
    rules: Rules,
    runs: np.ndarray,
    servers: np.ndarray,
    feed: Feed,
    most_inside: float,
) -> Moves:
    """Run each of `runs` to its end. `rules` and `servers` have a row for each."""
    own, stations = _records(places, rules, servers)
    assert feed.incoming.details is not None
    incoming = *feed.incoming[:2], *feed.incoming.details
    rows, capacity, done, at = 4 * int((feed.first[runs + 1] - feed.first[runs]).sum()), 256, 0, 0
    kinds = float, np.int64, np.int32, float, float, np.int32
    moves = Moves._make(np.empty(rows, kind) for kind in kinds)
    while at < len(runs):
        scratch = np.zeros(capacity, _SLOT), np.zeros(capacity, np.int32)
        lines, streams = (
            np.empty((stations.shape[1], capacity), np.int32),
            np.zeros((2, 1), np.uint64),
        )
        pickups = rules.beyond is not None and rules.beyond.pickups is not None
        run = _Run(
            own[at],
            stations[at].copy(),
            places.target,
            rules.threshold[at].copy(),
            *scratch,
            lines,
            streams,
            pickups,
        )
        edges = int(feed.first[runs[at]]), int(feed.last[runs[at]]), int(feed.first[runs[at] + 1])
        end = _drain(run, incoming, edges, moves, done)
        if end == _NO_SLOT and capacity >= most_inside:
            raise TooManyInside
        if end == _NO_ROW:
            moves = Moves._make(np.resize(column, 2 * len(column)) for column in moves)
        capacity, done, at = (
            capacity * (4 if end == _NO_SLOT else 1),
            max(end, done),
            at + (end >= 0),
        )
    return Moves._make(column[:done] for column in moves)


def _records(places: Places, rules: Rules, servers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    beyond, day = rules.beyond, rules.day
    assert beyond is not None
    assert day is not None
    own, stations = np.zeros(rules.rate.shape, _PLACE), np.zeros(day.room.shape, _STATION)
    own["rate"], own["strictness"] = rules.rate, beyond.strictness
    own["station"], own["rank"] = places.station, places.rank
    own["late"], own["late_mean"], own["late_shape"] = beyond.pickups or (0, 0, 1)
    for name in ("pace", "variance", "service", "room"):
        stations[name] = getattr(day, name)
    stations["protected"][:, : servers.shape[1]] = servers
    stations["protected"][rules.lines.seats >= UNLIMITED] = UNLIMITED
    stations["level"], stations["patience"] = (
        stations["protected"],
        day.patience.mean if day.patience else np.inf,
    )
    stations["head"], stations["either"] = (
        (1, 1) if day.choices is None else np.moveaxis(day.choices, -1, 0)
    )
    for name in _LAW.split():
        own[name] = getattr(beyond.form, name)
        stations[name] = getattr(day.patience.form, name) if day.patience else 0
    return own, stations


@compiled
def _drain(run: _Run, incoming: Any, edges: tuple[int, int, int], moves: Moves, row: int) -> int:
    """Write a run's moves from `row` on. Returns where they end, or what was too small."""
    (times, entries, keys, changed, levels, chances), (coming, last, end) = incoming, edges
    slots, stream, inside = run.slots, run.streams[0], wide(0)
    for slot in range(len(slots)):
        run.heap[slot], slots[slot].at = slot, slot
    while inside or coming < last:
        if row == len(moves.time):
            return _NO_ROW
        slot, waited, pickup, option, target = wide(run.heap[0]), 0.0, 0.0, wide(0), wide(OUTSIDE)
        if coming < end and not (inside and slots[slot].due <= times[coming]):
            time, task, station, stream[0] = (
                times[coming],
                coming,
                wide(changed[coming]),
                keys[coming],
            )
            way, coming = STAFFING, coming + 1
            uniform(stream)
            uniform(stream)
            if station >= 0:
                option = wide(run.stations[station].protected)
                _change(run.stations[station], levels[task], chances[task])
            elif _is_full(run.stations[run.places[entries[task]].station]):
                way = TURNED_AWAY
            elif inside == len(slots):
                return _NO_SLOT
            else:
                way, target, slot, inside = (
                    ARRIVES,
                    wide(entries[task]),
                    wide(run.heap[inside]),
                    inside + 1,
                )
                slots[slot].task = task
        else:
            own = slots[slot]
            time, task, station, stream[0] = (
                own.due,
                wide(own.task),
                wide(run.places[own.place].station),
                own.stream,
            )
            waited, pickup = own.began - own.entered + own.pickup, own.pickup
            way, target = _end_stay(run, slot, station)
            if target == OUTSIDE:
                inside, own.due = inside - 1, math.inf
                _swap(run, wide(0), inside)
                _settle(run, wide(0), inside)
        branch = stream[0]
        if target != OUTSIDE:
            option = _join(run, slot, target, time, inside)
            _serve(run, wide(run.places[target].station), time, inside, branch, False)
        if station >= 0:
            _serve(run, station, time, inside, branch, way == STAFFING)
        moves.time[row], moves.task[row], moves.way[row] = time, task, way
        moves.waited[row], moves.pickup[row], moves.option[row], row = (
            waited,
            pickup,
            option,
            row + 1,
        )
    return row


@inlined
def _is_full(station: Any) -> bool:
    return bool(station.seated + station.waiting >= station.room)


@inlined
def _logistic(x: float) -> float:
    return 1 / (1 + math.exp(-x))


@inlined
def _falling(station: Any) -> float:
    return _logistic(-log_odds_of_more(station.protected - 1, station.level, station.variance))


@inlined
def _change(station: Any, level: float, chance: float) -> None:
    count, station.level = station.protected, level
    if not station.pace:
        station.protected = level
    elif chance < _logistic(log_odds_of_more(count, level, station.variance)):
        station.protected += 1
    elif count > station.seated + station.waiting and 1 - chance < _falling(station):
        station.protected -= 1


@inlined
def _end_stay(run: _Run, slot: int, at: int) -> tuple[int, int]:
    """Returns its way, and where the task goes."""
    own, station, line, choice = run.slots[slot], run.stations[at], run.lines[at], 0
    where, whim = uniform(run.streams[0]), uniform(run.streams[0])
    if own.began == math.inf:
        while line[choice] != slot:
            choice += 1
        _take_out(station, line, choice)
        return GIVES_UP, OUTSIDE
    if station.pace and station.protected <= station.seated + station.waiting:
        rate = 2 * station.pace * _falling(station)
        station.protected -= whim < chance_to_go(rate, station.protected, station.service)
    station.seated -= 1
    while run.threshold[own.place, choice] <= where:
        choice += 1
    return own.place * run.target.shape[1] + choice, run.target[own.place, choice]


@inlined
def _take_out(station: Any, line: np.ndarray, position: int) -> None:
    station.waiting -= 1
    for i in range(position, station.waiting):
        line[i] = line[i + 1]


@helper
def _join(run: _Run, slot: int, target: int, time: float, inside: int) -> int:
    """Draw a stay's needs, and put it in its line. Returns its option."""
    own, place, (stream, branch) = (
        run.slots[slot],
        run.places[target],
        (run.streams[0], run.streams[1]),
    )
    station, line, start = run.stations[place.station], run.lines[place.station], stream[0]
    work, pickup, patience, turn, point, rejected = math.nan, 0.0, 1.0, 0.0, 0.0, wide(0)
    while math.isnan(work + pickup + patience):
        stream[0], rejected = start, rejected + 1
        turn, point = uniform(stream), uniform(stream)
        work = _try_work(
            stream, branch, rejected, (place.linear, place.square, place.scale, place.power)
        )
        if run.pickups:
            late, shape = uniform(stream) < place.late, place.late_shape
            pickup = (
                late
                * place.late_mean
                * _try_work(stream, branch, rejected, (shape - 1, 0.0, shape, 1.0))
            )
        uniform(stream)
        if station.patience < math.inf:
            form = station.linear, station.square, station.scale, station.power
            patience = _try_work(stream, branch, rejected, form)
    own.stream, own.place, own.entered, own.began = stream[0], target, time, math.inf
    own.needed, own.pickup = pickup + work / place.rate, pickup
    own.due = time + max(patience, 1e-300) * station.patience
    _settle(run, wide(own.at), inside)

    option, position = (
        0 if turn < place.strictness else int((1 + point) * OUT_OF_TURN),
        wide(station.waiting),
    )
    held = max(station.protected, station.seated) - station.seated  # those who are about to start
    if option:
        count, station.protected = station.protected, held
        position, station.protected = wide(out_of_turn(station, position, option)), count
    while (
        not option
        and position > held
        and run.places[run.slots[line[position - 1]].place].rank > place.rank
    ):
        position -= 1
    for i in range(station.waiting, position, -1):
        line[i] = line[i - 1]
    line[position], station.waiting = slot, station.waiting + 1
    return option


@helper
def _serve(run: _Run, at: int, time: float, inside: int, branch: np.uint64, fresh: bool) -> None:
    """Let a free server take a task. One who is `fresh` has just come."""
    station, line, chosen = run.stations[at], run.lines[at], 0
    if not station.waiting or station.seated >= station.protected:
        return
    if station.head < 1:
        run.streams[1, 0] = branch ^ np.uint64(0x5851F42D4C957F2D)
        rule, point = uniform(run.streams[1]), uniform(run.streams[1])
        if rule >= station.either:
            chosen = int(point * station.waiting)
        for i in range(station.waiting if station.head <= rule < station.either else 0):
            chosen = i if run.slots[line[i]].entered < run.slots[line[chosen]].entered else chosen
    own = run.slots[line[chosen]]
    _take_out(station, line, chosen)
    if fresh and station.pace:
        own.needed, own.pickup = own.needed - own.pickup, 0.0
    own.began, own.due, station.seated = time, time + own.needed, station.seated + 1
    _settle(run, wide(own.at), inside)


@helper
def _try_work(
    stream: np.ndarray, branch: np.ndarray, tries: int, form: tuple[float, float, float, float]
) -> float:
    """As `try_work` in `draws`, with NaN for a draw that is rejected."""
    linear, square, scale, power = form
    branch[0] = (stream[0] ^ (np.uint64(tries) << np.uint64(32))) * np.uint64(0xD1342543DE82EF95)
    radius, angle, level, rest = uniform(branch), uniform(branch), uniform(branch), uniform(branch)
    normal = math.sqrt(-2 * math.log(radius)) * math.cos(2 * math.pi * angle)
    if square > 0:
        return math.exp((linear + 1 + normal * math.sqrt(2 * square)) / (2 * square))
    shape = (linear + 1) / power
    middle = shape + 2 / 3
    cube = (1 + normal / math.sqrt(9 * middle)) ** 3
    sure = level < 1 - 0.0331 * normal**4  # Marsaglia and Tsang's squeeze
    if cube <= 0 or not (
        sure or math.log(level) < normal**2 / 2 + middle * (1 - cube + math.log(cube))
    ):
        return math.nan
    powered = middle * cube / scale * (rest if shape == 1 else rest ** (1 / shape))
    return float(powered if power == 1 else powered ** (1 / power))


@inlined
def _swap(run: _Run, one: int, other: int) -> None:
    heap = run.heap
    heap[one], heap[other] = heap[other], heap[one]
    run.slots[heap[one]].at, run.slots[heap[other]].at = one, other


@helper
def _settle(run: _Run, at: int, size: int) -> None:
    """Move an entry up or down the heap, to where its time belongs."""
    slots, heap = run.slots, run.heap
    while 0 < at < size and slots[heap[at]].due < slots[heap[(at - 1) // 2]].due:
        _swap(run, at, (at - 1) // 2)
        at = (at - 1) // 2
    while 2 * at + 1 < size:
        child = wide(2 * at + 1)
        if child + 1 < size and slots[heap[child + 1]].due < slots[heap[child]].due:
            child += 1
        if slots[heap[child]].due >= slots[heap[at]].due:
            return
        _swap(run, at, child)
        at = child
