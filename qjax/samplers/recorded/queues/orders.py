"""Who took which seat of a queue, given when the seats were taken; and how strict that shows it."""

import math
from typing import Any, NamedTuple

import numpy as np

from qjax.logs.seats import FAR
from qjax.runtime.compiled import compiled, helper, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.lengths import Lengths
from qjax.samplers.recorded.queues.moments import Queues
from qjax.samplers.recorded.queues.weights import (
    due_of,
    is_head,
    odds_of_turns,
    passed_from,
    seat_weight,
    turn_weight,
)
from qjax.samplers.recorded.records import Seating
from qjax.samplers.slices import slice_step

_FARTHEST = 64  # seats that one move spans


class Reordering(NamedTuple):
    """Scratch space, and what the last sweep found."""

    soonest: np.ndarray  # [seat + 1, rank] when the first came of those from this seat on
    running: np.ndarray  # [2, rank]
    trial: np.ndarray
    turns: np.ndarray  # [row, head, oldest, waiting] how many seats were taken so
    in_turn: np.ndarray  # [seat] whether the head took it


def make_reordering(queues: Queues, seats: int) -> Reordering:
    own, moments = queues.queues, queues.moments
    ranks, most = (
        own["ranks"].max(),
        (moments["come"] - moments["gone"] + moments["quitters"]).max(),
    )
    return Reordering(
        np.empty(((own["end"] - own["first"]).max() + 1, ranks)),
        np.empty((2, ranks)),
        np.empty(_FARTHEST + 1, np.int64),
        np.zeros((own["row"].max() + 1, 2, 2, most + 2)),
        np.ones(seats, bool),
    )


@compiled
def reorder(
    lengths: Lengths,
    tables: np.ndarray,
    queues: Queues,
    now: Seating,
    scratch: Reordering,
    state: tuple[np.ndarray, np.ndarray, int],
) -> None:
    """Sweep each queue so many times, and tally its turns. With no tables, only turns count.

    A move takes a run of seats, and swaps its ends or turns it round by one.
    """
    theta, rng, sweeps = state
    for at in range(scratch.turns.size):
        scratch.turns.flat[at] = 0
    for queue in queues.queues:
        odds, size = odds_of_turns(queue, theta), queue.end - queue.first
        for rank in range(scratch.soonest.shape[1]):
            scratch.soonest[size, rank] = FAR
        for _ in range(max(sweeps * (not queue.ordered), 1)):
            for at in range(size - 1, -1, -1):
                reach = queues.moments[now.seats[queue.first + at].moment].come_by - at
                span = 0
                if reach > 1 and sweeps and not queue.ordered:
                    span = int(math.exp(uniform(rng) * math.log(min(reach, _FARTHEST))))
                    _propose(now.holder[queue.first + at :], scratch.trial, span, uniform(rng))
                    run = wide(queue.first + at), wide(span), wide(at + span + 1)
                    if _is_possible(queues, now, scratch.trial, run) and uniform(rng) < _gain(
                        (lengths, tables, odds), queues, now, scratch, run
                    ):
                        for i in range(span + 1):
                            now.holder[queue.first + at + i] = scratch.trial[i]
                    else:
                        span = 0
                for i in range(at + span, at - 1, -1):
                    note_soonest(scratch.soonest, i, now.visits[now.holder[queue.first + i]])
        _tally(queues, queue, now, scratch)


@inlined
def note_soonest(soonest: np.ndarray, at: int, visit: Any) -> None:
    for rank in range(soonest.shape[1]):
        soonest[at, rank] = soonest[at + 1, rank]
    soonest[at, visit.rank] = min(soonest[at, visit.rank], visit.came)


@inlined
def _propose(holder: np.ndarray, trial: np.ndarray, span: int, way: float) -> None:
    shift = 1 if way < 1 / 3 else -1 if way < 2 / 3 else 0
    for i in range(1, span):
        trial[i] = holder[i + shift]
    trial[0], trial[span] = holder[1 if shift > 0 else span], holder[span - 1 if shift < 0 else 0]


@inlined
def _is_possible(
    queues: Queues, now: Seating, trial: np.ndarray, run: tuple[int, int, int]
) -> bool:
    for i in range(run[1] + 1):
        visit, seat = now.visits[trial[i]], now.seats[run[0] + i]
        if not visit.came <= seat.time <= due_of(visit) + queues.slack:
            return False
        if visit.went < seat.least and not visit.cut:
            return False
    return True


@inlined
def _gain(
    weights: tuple[Lengths, np.ndarray, tuple[float, float, float]],
    queues: Queues,
    now: Seating,
    scratch: Reordering,
    run: tuple[int, int, int],
) -> float:
    """How many times likelier the trial is than the holders of a run of seats."""
    (lengths, tables, odds), (first, span, after), gain = weights, run, 1.0
    for rank in range(scratch.soonest.shape[1]):
        scratch.running[0, rank] = scratch.running[1, rank] = scratch.soonest[after, rank]
    for i in range(span, -1, -1):
        seat = now.seats[first + i]
        moment, same = queues.moments[seat.moment], scratch.trial[i] == now.holder[first + i]
        for new in range(2):
            row, soonest = scratch.trial[i] if new else now.holder[first + i], scratch.running[new]
            visit = now.visits[row]
            passed_at, oldest = passed_from(soonest, visit)
            head, oldest = (
                is_head(visit, seat.time, moment, passed_at),
                oldest and moment.oldest >= visit.came,
            )
            weight = turn_weight(odds, head, oldest, seat.waiting)
            if len(tables) and not same:
                weight *= seat_weight(
                    lengths, tables, visit, seat.time, seat.fresh, now.pickup[row]
                )
            soonest[visit.rank] = min(soonest[visit.rank], visit.came)
            gain = gain * weight if new else gain / weight
    return gain


@inlined
def _tally(queues: Queues, queue: Any, now: Seating, scratch: Reordering) -> None:
    for at in range(queue.first, queue.end):
        seat, visit = now.seats[at], now.visits[now.holder[at]]
        moment = queues.moments[seat.moment]
        passed_at, oldest = passed_from(scratch.soonest[at - queue.first + 1], visit)
        scratch.in_turn[at] = head = is_head(visit, seat.time, moment, passed_at)
        oldest &= moment.oldest >= visit.came
        scratch.turns[queue.row, int(head), int(oldest), seat.waiting] += 1
        seat.held = visit.placed and seat.time <= visit.came


@helper
def _log_turns(context: tuple[Any, np.ndarray, np.ndarray, int], value: float) -> float:
    queue, turns, theta, at = context
    if at >= 0:
        theta[at] = value
    odds, total = odds_of_turns(queue, theta), 0.0
    for head in range(2):
        for oldest in range(2):
            for waiting, count in enumerate(turns[queue.row, head, oldest]):
                if count:
                    total += count * math.log(turn_weight(odds, head > 0, oldest > 0, waiting))
    return total


_step = slice_step(_log_turns)


@compiled
def log_turns(queues: np.ndarray, turns: np.ndarray, theta: np.ndarray) -> float:
    """The log chance of the tallied turns. `queues` has one of each station."""
    total = 0.0
    for queue in queues:
        total += _log_turns((queue, turns, theta, wide(-1)), 0.0)
    return total


@compiled
def draw_strictness(
    queues: np.ndarray, turns: np.ndarray, theta: np.ndarray, rng: np.ndarray, mirrored: float
) -> None:
    """And the share in which priority counts. `queues` has one of each station."""
    for queue in queues:
        for at in (wide(queue.strictness_at), wide(queue.share_at)):
            if at >= 0:
                theta[at] = _step(
                    (queue, turns, theta, at), rng, theta[at], 0.0, 1.0, uniform(rng) < mirrored
                )
