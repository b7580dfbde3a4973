"""Finding a path through a crowded busy period without building its lattice.

The search is depth first. It takes the log's next step whenever it can, and otherwise serves the
task with the earliest deadline, where a task in service inherits the deadlines of those waiting
for it. Among routes it prefers a line in which the task stands in the order of the deadlines. Each
chain also makes early moves of its own at random, so that chains start far apart. When the search
stalls, it backs up by a random distance and tries another temper.

Where hidden moves can cycle, no early move is a detour. Tasks that went round for no reason would
hold each other to their rounds in a FCFS line, and a chain could stay in that unlikely path.
"""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, NetworkArrays
from qjax.dynamics.jumps import JUMP, path_of
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.states import (
    MOVE,
    apply_move,
    copy_state,
    enter_gap,
    hash_state,
    line_of,
    list_moves,
    place_of,
    serving,
    station_of,
    step_of,
)
from qjax.dynamics.terms import NO_MOVE, is_recorded, route_of
from qjax.dynamics.timeline import PLACEMENT
from qjax.lattice.pruning import Pruner, is_viable, make_pruner
from qjax.runtime.compiled import compiled, helper, inlined, wide
from qjax.runtime.deadline import late_flag, stop_if_late
from qjax.runtime.rng import scramble, uniform

_FULL, _EXHAUSTED, _STALLED = -1, -2, -3
_PATIENCE = 400  # expansions without progress before backing up
ATTEMPTS = 700
EAGERNESS, NOISE = range(2)
NEXT, LAST = range(2)


class DeadEnd(Exception):
    """No path was found. `proven` says that none exists; `blame` is the pruner's."""

    def __init__(self, logged: LoggedNetwork, gap: int, blame: np.ndarray, proven: bool) -> None:
        self.logged, self.gap, self.blame, self.proven = logged, gap, blame, proven


class _Stack(NamedTuple):
    """Level k holds the state after k moves."""

    states: np.ndarray
    jumps: np.ndarray  # the move that led to it
    tried: np.ndarray  # the priority of the last move tried from it
    salts: np.ndarray  # what shuffles its moves
    seen: np.ndarray  # hashes of the states met; forgetting one only costs time
    moves: np.ndarray
    urgency: np.ndarray  # [step, (NEXT, LAST)] its gap and its task's last; fractions break ties
    liking: np.ndarray  # [station] for moving tasks early, and for placing them at the start
    temper: np.ndarray  # how much of EAGERNESS and of NOISE this attempt has
    deepest: np.ndarray
    detours: float
    attempts: int
    late: np.ndarray  # a deadline's flag


def find_path(
    logged: LoggedNetwork, rng: np.ndarray, attempts: int = ATTEMPTS, detours: float = 1.0
) -> HiddenPath:
    """A path through all of the busy periods. Raises `DeadEnd` after so many stalls in one.

    `detours` is the chance that an early move may lead away from a task's next step.
    """
    arrays, period_gaps = logged.arrays, logged.timeline.period_gaps.tolist()
    generator = np.random.default_rng(rng[0])
    liking, urgency, pruner = (
        generator.random(arrays.lines.shape[1:2]),
        _urgency(arrays),
        make_pruner(),
    )
    room, period, parts = 1024, 0, [np.empty(0, JUMP)]
    while period < len(period_gaps) - 1:
        stack = _Stack(
            np.empty((room, logged.width), np.int64),
            np.empty(room, JUMP),
            np.empty(room),
            np.empty(room, np.int64),
            np.zeros(1 << 18, np.int64),
            np.empty(logged.most_moves, MOVE),
            urgency,
            liking,
            np.zeros(2),
            np.zeros(1, np.int64),
            0.0 if has_cycle(arrays) else detours,
            attempts,
            late_flag(),
        )
        while period < len(period_gaps) - 1:
            found = _search(
                arrays, pruner, stack, rng, period_gaps[period], period_gaps[period + 1]
            )
            stop_if_late()
            if found == _FULL:
                room *= 4
                break
            if found < 0:
                raise DeadEnd(logged, int(stack.deepest[0]) + 1, pruner.blame, found == _EXHAUSTED)
            parts.append(stack.jumps[1 : found + 1].copy())
            period += 1
    jumps = np.concatenate(parts, dtype=JUMP)
    inner = np.flatnonzero(np.diff(jumps["gap"], prepend=-1) == 0)
    gap, share = jumps["gap"][inner], generator.uniform(size=len(inner))
    jumps["offset"] = 0.0
    jumps["offset"][inner] = share[np.lexsort((share, gap))] * arrays.gap_length[gap]
    return path_of(logged, jumps)


def has_cycle(arrays: NetworkArrays) -> bool:
    """Whether a task can come back to a place by hidden moves."""
    source, target = (
        arrays.route_source[arrays.route_hides],
        arrays.route_target[arrays.route_hides],
    )
    while len(source) > (kept := np.isin(target, source)).sum():
        source, target = source[kept], target[kept]
    return len(source) > 0


def _urgency(arrays: NetworkArrays) -> np.ndarray:
    gaps = np.minimum(arrays.step_gap, len(arrays.gap_length) + 100).astype(float)
    last = gaps[np.searchsorted(arrays.step_task, arrays.step_task, side="right") - 1]
    goes_on = np.diff(arrays.step_task, append=-1) == 0
    later = np.where(goes_on, np.roll(gaps, -1), gaps) - gaps
    last += later / (later + 100) + (gaps - last) / (last - gaps + 100)
    left = np.maximum(last - gaps, 0)
    return np.column_stack([gaps + left / (left + 100), last])


@compiled
def _search(
    arrays: NetworkArrays, pruner: Pruner, stack: _Stack, rng: np.ndarray, first: int, end: int
) -> int:
    """The number of moves on a path through these gaps, or why none was found."""
    level = stalled = attempts = 0
    stack.states[0, 0], stack.jumps[0]["gap"] = 0, first - 1
    stack.deepest[0], pruner.blame[0] = first - 1, -1
    epoch = stack.salts[0] = int(uniform(rng) * 2.0**52)
    stack.tried[0], stack.temper[EAGERNESS], stack.temper[NOISE] = -2.0, 1.0, 1e-8
    thorough, crowd = True, 0  # whether no move has been passed over since level 0
    while level < 0 or stack.jumps[level]["gap"] < end - 1:
        if level + 2 == len(stack.states):
            return _FULL
        if level < 0 and thorough:
            return _EXHAUSTED
        stalled += 1
        if level < 0 or stalled > _PATIENCE * min(1 + attempts // 8, 30) + 20 * crowd:
            stalled, attempts, level = 0, attempts + 1, max(level, 0)
            if attempts > stack.attempts or stack.late[0]:
                return _STALLED
            back = (4 * crowd + 4) * 2.0 ** (min(attempts / 4, 5) - 6 * uniform(rng))
            while level > 0 and (
                stack.jumps[level - 1]["gap"] >= stack.deepest[0] - back
                or arrays.gap_length[stack.jumps[level]["gap"]] == 0  # among the placements
            ):
                level -= 1
            epoch = stack.salts[level] = int(uniform(rng) * 2.0**52)
            stack.tried[level], thorough = -2.0, level == 0
            stack.temper[EAGERNESS] = uniform(rng) < 0.3
            stack.temper[NOISE] = (1e-8, 1e-8, 1e-5, 0.2)[int(4 * uniform(rng))]
            for station in range(len(stack.liking)):
                stack.liking[station] = uniform(rng)
        position = _next_move(arrays, stack, level, level > 0)
        if position < 0:
            level -= 1
            continue
        gap, state = stack.jumps[level + 1]["gap"], stack.states[level + 1]
        key = wide(scramble(np.uint64(hash_state(state) ^ epoch) + np.uint64(gap)))
        if stack.seen[key & (len(stack.seen) - 1)] == key:
            continue
        stack.seen[key & (len(stack.seen) - 1)] = key
        if is_viable(arrays, pruner, wide(gap), state, position):
            level += 1
            stack.tried[level], stack.salts[level] = -2.0, int(uniform(rng) * 2.0**52)
            if gap > stack.deepest[0]:
                stack.deepest[0], stalled, attempts = gap, 0, attempts * 7 // 8
                crowd = state[0]
            elif gap > stack.jumps[level - 1]["gap"]:
                stalled = max(stalled - 2, 0)
    return level


@helper
def _next_move(arrays: NetworkArrays, stack: _Stack, level: int, started: bool) -> int:
    """Make the best untried move into the next level. Returns the mover's position, or -1."""
    here, state, jump = stack.states[level], stack.states[level + 1], stack.jumps[level + 1]
    gap, salt, moves = wide(stack.jumps[level]["gap"]), stack.salts[level], stack.moves
    best, position = np.inf, 0
    for opening in range(0 if started and arrays.gap_length[gap] > 0 else 1, 2):
        copy_state(here, state)
        if opening and not enter_gap(arrays, gap + 1, state):
            continue
        passing = opening and arrays.gap_step[gap + 1] < 0
        count = 1 if passing else list_moves(arrays, gap + opening, state, opening == 1, moves)
        for m in range(count):
            priority = _noise(salt, 2 * m + opening) * stack.temper[NOISE]
            if not passing:
                move, trial, at = moves[m], stack.states[level + 2], gap + opening
                copy_state(state, trial)
                to = apply_move(arrays, at, trial, wide(move.position), move.term, move.option)
                priority += 1e-5 * _misfit(arrays, stack, at, trial, to)
                if not opening:
                    priority += _priority(arrays, stack, gap, here, move, salt)
                elif arrays.step_kind[step_of(state[move["position"]])] == PLACEMENT:
                    priority += 0.5 * (1 - stack.liking[station_of(trial[to])])
            if stack.tried[level] < priority < best:
                best, jump["gap"] = priority, gap + opening
                position = 0 if passing else moves[m]["position"]
                jump["term"] = NO_MOVE if passing else moves[m]["term"]
                jump["option"] = 0 if passing else moves[m]["option"]
    if best == np.inf:
        return -1
    stack.tried[level], jump["step"] = best, -1
    copy_state(here, state)
    if jump["gap"] > gap:
        enter_gap(arrays, gap + 1, state)
    if position == 0:
        return 0
    jump["step"] = step_of(state[position])
    return apply_move(arrays, wide(jump.gap), state, position, jump.term, jump.option)


@inlined
def _noise(salt: int, index: int) -> float:
    return float(scramble(np.uint64(salt + index)) >> np.uint64(12)) * 2.0**-52


@inlined
def _priority(
    arrays: NetworkArrays, stack: _Stack, gap: int, state: np.ndarray, move: np.void, salt: int
) -> float:
    """Below 0 for a move made early by chance; above 1, by deadline, for any other."""
    slot = state[move["position"]]
    step, station = step_of(slot), station_of(slot)
    future, target = arrays.step_future[step], arrays.route_target[route_of(move["term"])]
    nearer = (
        is_recorded(move["term"])
        or arrays.distance[future, target] < arrays.distance[future, place_of(slot)]
    )
    lucky = station_of(state[1 + int(_noise(salt, -1) * state[0])]) == station
    lucky = lucky and (bool(nearer) or _noise(salt, -3) < stack.detours)
    if lucky and _noise(salt, -2) < 0.7 * stack.temper[EAGERNESS] * stack.liking[station] ** 2:
        return -1.0
    first, end = line_of(state, station)
    deadline = arrays.step_gap[step]
    for waiter in range(first + serving(arrays, gap, station, end - first)[0], end):
        deadline = min(deadline, arrays.step_gap[step_of(state[waiter])])
    own = stack.urgency[step, NEXT] - deadline
    return 1 + min(deadline - gap, 10**4) + 0.4 * (not nearer) + 0.3 * _squash(own, 10)


@inlined
def _squash(value: float, scale: float) -> float:
    return max(value, 0.0) / (max(value, 0.0) + scale)


@inlined
def _misfit(
    arrays: NetworkArrays, stack: _Stack, gap: int, state: np.ndarray, position: int
) -> float:
    """From 0 to 1, how badly the task at a position suits its line.

    It should stand in the order of urgency. Given that, it should follow close behind another,
    which leaves the other lines free for tasks that must overtake.
    """
    if position == 0:
        return 0.0
    station, mine = station_of(state[position]), state[position]
    first, end = line_of(state, station)
    waiting, inversions, slack = first + serving(arrays, gap, station, end - first)[0], 0, 1e4
    for other in range(first, end):
        by = NEXT if _is_due_here(arrays, mine) and _is_due_here(arrays, state[other]) else LAST
        ahead_by = stack.urgency[step_of(mine), by] - stack.urgency[step_of(state[other]), by]
        if other != position and max(other, position) >= waiting:
            inversions += ahead_by < 0 if other < position else ahead_by > 0
            slack = min(slack, ahead_by) if ahead_by >= 0 else slack
    return _squash(inversions + 0.9 * _squash(slack, 50), 2)


@inlined
def _is_due_here(arrays: NetworkArrays, slot: int) -> bool:
    """Whether a task can take its next step from where it is."""
    return bool(arrays.distance[arrays.step_future[step_of(slot)], place_of(slot)] == 0)
