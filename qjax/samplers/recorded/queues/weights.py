"""How likely it is that a task took a seat: its service, its patience, and its turn.

Its exit is known, so all of that is known as soon as the seat is taken, under any law. The steps
that try many seats for each task read the laws from tables, by the square root of a length.
"""

import math
from typing import Any

import numpy as np

from qjax.logs.seats import FAR
from qjax.model.laws import log_density
from qjax.runtime.compiled import compiled, helper, inlined
from qjax.samplers.lengths import Lengths, log_outlasting, set_laws, weigh_length
from qjax.samplers.recorded.records import AT_START
from qjax.samplers.recorded.sweep import weigh_service

POINTS = 1024
_LEAST = 1e-30  # of a weight that is possible at all
# A strict line lets a task pass another at these odds, so that any first order can be mended.
# Likewise, a server who has just come may there take a pick-up.
FAULT = 1e-8


@compiled
def fill_tables(lengths: Lengths, theta: np.ndarray, laws: np.ndarray, tables: np.ndarray) -> None:
    """[law, point] the density of each of some services, or the survival of a patience.

    For a pick-up the points are ticks. Densities are for a mean of 1.
    """
    set_laws(lengths, theta)
    for number in laws:
        law = lengths.laws[number]
        for point in range(POINTS + 2):
            length = max(point, 0.5) ** 2 * lengths.reach / POINTS**2
            if law.share_at >= 0:
                tables[number, point] = math.exp(
                    weigh_length(lengths, number, point * lengths.tick)
                )
                tables[number, point] /= law.rate * lengths.tick
            elif law.of_patience:
                tables[number, point] = math.exp(log_outlasting(law, length * (point > 0)))
            else:
                tables[number, point] = math.exp(weigh_length(lengths, number, length)) / law.rate


@inlined
def _look_up(tables: np.ndarray, law: int, share_of_reach: float) -> float:
    at = math.sqrt(min(max(share_of_reach, 0.0), 1.0)) * POINTS
    below = tables[law, int(at)]
    return float(below + (at - int(at)) * (tables[law, int(at) + 1] - below))


@inlined
def due_of(visit: Any) -> float:
    """The latest at which it can have taken its seat."""
    return float(visit.began if visit.began == visit.began else FAR if visit.cut else visit.went)


@inlined
def seat_weight(
    lengths: Lengths, tables: np.ndarray, visit: Any, time: float, fresh: int, pickup: float
) -> float:
    """Up to a factor that is the visit's own. The time must be one that its stamps allow."""
    weight, scale = 1.0, 1 / lengths.reach
    if visit.patience >= 0:
        weight = _look_up(tables, visit.patience, (min(time, visit.went) - visit.came) * scale)
    if visit.pickup >= 0 and visit.began == visit.began:
        if fresh:
            weight *= 1.0 * (time == visit.began) if fresh == AT_START else FAULT
            return float(weight / lengths.laws[visit.pickup].rate)
        ticks = int(min(max(visit.began - time, 0.0) / lengths.tick + 0.5, POINTS + 2))
        if ticks < POINTS + 2:
            return max(weight * tables[visit.pickup, ticks], _LEAST)
        return max(weight * _long_pickup(lengths.laws[visit.pickup], visit.began - time), _LEAST)
    if fresh == AT_START:
        return 0.0
    held = visit.placed and time <= visit.came
    service = visit.went - time - pickup * (not (held or fresh))
    if visit.cut or held:
        return max(weight * math.exp(_weigh_part(lengths, visit, held, service)), _LEAST)
    weight *= _look_up(tables, visit.service, service * scale)
    return max(weight, _LEAST) * (service > -lengths.tick / 2 or not pickup)


@helper
def _long_pickup(law: Any, length: float) -> float:
    return float(law.share * math.exp(log_density(law, law.rate * length)))


@helper
def _weigh_part(lengths: Lengths, visit: Any, held: bool, service: float) -> float:
    """On the scale of the tables."""
    return weigh_service(lengths, visit, held, service) - math.log(
        lengths.laws[visit.service].rate
    ) * (not visit.cut)


@inlined
def is_head(visit: Any, time: float, moment: Any, passed_at: float) -> bool:
    """Whether no more urgent task waited, nor an equal that came on an earlier stamp.

    From `passed_at` on, one who takes a later seat does.
    """
    if moment.rank < visit.rank:
        return bool(min(passed_at, moment.came) >= time)
    return bool(passed_at >= time and (moment.rank > visit.rank or moment.came >= visit.came))


@inlined
def passed_from(soonest: np.ndarray, visit: Any) -> tuple[float, bool]:
    """`passed_at`, and whether it is the oldest, if those after it came at `soonest[rank]`."""
    passed_at, oldest = FAR if soonest[visit.rank] >= visit.came else -FAR, True
    for rank in range(len(soonest)):
        passed_at = min(passed_at, soonest[rank]) if rank < visit.rank else passed_at
        oldest &= soonest[rank] >= visit.came
    return passed_at, oldest


@inlined
def odds_of_turns(queue: Any, theta: np.ndarray) -> tuple[float, float, float]:
    """The chances that a free server takes the head, the longest waiting, and any at random."""
    strictness = theta[queue.strictness_at] if queue.strictness_at >= 0 else 1.0
    share = theta[queue.share_at] if queue.share_at >= 0 else 1.0
    return strictness * share, strictness * (1 - share), max(1 - strictness, FAULT)


@inlined
def turn_weight(odds: tuple[float, float, float], head: bool, oldest: bool, waiting: int) -> float:
    return odds[0] * head + odds[1] * oldest + odds[2] / waiting
