"""The steps on what a recorded log still hides: who of a tie took which seat, and pick-ups."""

import math
from typing import Any

import numpy as np

from qjax.logs.seats import FAR
from qjax.runtime.compiled import compiled, helper, inlined, wide
from qjax.runtime.rng import exponential, truncated_gamma, uniform
from qjax.samplers.lengths import (
    Lengths,
    count_length,
    count_outlasted,
    draw_unknowns,
    forget,
    log_outlasting,
    set_laws,
    weigh_length,
    weigh_part,
)
from qjax.samplers.recorded.records import Seating


@inlined
def _had_begun(visit: Any, seat: Any) -> bool:
    return bool(seat.held and math.isnan(visit.began))


@inlined
def _split(visit: Any, seat: Any, pickup: float) -> tuple[float, float]:
    """A visit's pick-up and service in a seat."""
    if not math.isnan(visit.began):
        return max(visit.began - seat.time, 0.0), visit.went - visit.began
    pickup *= not (seat.held or seat.fresh)
    return pickup, visit.went - seat.time - pickup


@inlined
def _has_started(lengths: Lengths, visit: Any, service: float) -> bool:
    return service > (0.0 if visit.cut else -lengths.tick / 2)


@inlined
def _wait_of(visit: Any, seat: Any) -> float:
    return float(max(min(seat.time, visit.went) - visit.came, 0.0))


@inlined
def weigh_service(lengths: Lengths, visit: Any, begun: bool, service: float) -> float:
    """The log density of so much service, which may have `begun` before the watch."""
    law = lengths.laws[visit.service]
    if not _has_started(lengths, visit, service):  # Only one that the watch cuts off need not have.
        return 0.0 if visit.cut else -math.inf
    if not (begun or visit.cut):
        return weigh_length(lengths, visit.service, service)
    unseen = visit.unseen if visit.cut and visit.pickup >= 0 and not begun else 0.0
    return weigh_part(law, service, begun, visit.cut != 0) + unseen * math.isnan(visit.began)


@helper
def weigh_visit(lengths: Lengths, visit: Any, seat: Any, pickup: float) -> float:
    """The log density of a visit in a seat, given any hidden pick-up."""
    pickup, service = _split(visit, seat, pickup)
    weight = weigh_service(lengths, visit, _had_begun(visit, seat), service)
    if visit.patience >= 0:
        weight += log_outlasting(lengths.laws[visit.patience], _wait_of(visit, seat))
    if visit.pickup >= 0 and not math.isnan(visit.began):
        weight += weigh_length(lengths, visit.pickup, pickup)
    return weight


@inlined
def _fits(visit: Any, seat: Any) -> bool:
    return bool((visit.cut or visit.went >= seat.least) and not visit.began < seat.time)


@inlined
def _trade(lengths: Lengths, now: Seating, rng: np.ndarray, one: int) -> None:
    seats, holder = now.seats, now.holder
    other = seats[one].first + int(uniform(rng) * (seats[one].end - seats[one].first))
    gain, alike = 0.0, seats[one].time == seats[other].time and seats[one].held == seats[other].held
    for old, new in ((one, other), (other, one)):
        visit, pickup = now.visits[holder[old]], now.pickup[holder[old]]
        if not (_fits(visit, seats[old]) and _fits(visit, seats[new])):
            return
        if not alike:
            gain += weigh_visit(lengths, visit, seats[new], pickup)
            gain -= weigh_visit(lengths, visit, seats[old], pickup)
    if gain >= 0 or gain > -exponential(rng):
        holder[one], holder[other] = holder[other], holder[one]


@inlined
def _redraw_pickup(lengths: Lengths, now: Seating, rng: np.ndarray, at: int) -> None:
    """Try a draw from its law, and then a step as long as a service."""
    row, seat, tick = now.holder[at], now.seats[at], lengths.tick
    visit = now.visits[row]
    law, old = lengths.laws[visit.pickup], now.pickup[row]
    weight = weigh_visit(lengths, visit, seat, old)
    for local in range(2):
        new, gain = 0.0, 0.0
        if local:
            reach = tick + 2 / lengths.laws[visit.service].rate
            new = old + tick * np.rint((2 * uniform(rng) - 1) * reach / tick)
            if new < -tick / 2:
                return
            gain = weigh_length(lengths, visit.pickup, new) - weigh_length(
                lengths, visit.pickup, old
            )
        elif uniform(rng) < law.share:
            length = truncated_gamma(rng, law.scale, law.scale * law.rate, 0.0, math.inf)
            new = tick * np.floor(length / tick + uniform(rng))
        after = weigh_visit(lengths, visit, seat, new) if new != old else weight
        if new != old and gain + after - weight > -exponential(rng):
            now.pickup[row] = old = new
            weight = after


@inlined
def _count_all(lengths: Lengths, now: Seating) -> None:
    forget(lengths)
    for at, seat in enumerate(now.seats):
        visit = now.visits[now.holder[at]]
        (pickup, service), begun = (
            _split(visit, seat, now.pickup[now.holder[at]]),
            _had_begun(visit, seat),
        )
        if visit.pickup >= 0 and not (begun or seat.fresh) and seat.time < FAR:
            count_length(lengths, visit.pickup, pickup, False, False)
        if _has_started(lengths, visit, service):
            count_length(lengths, visit.service, service, begun, visit.cut != 0)
        if visit.patience >= 0:
            count_outlasted(lengths, visit.patience, _wait_of(visit, seat))
    for visit in now.visits:
        if visit.quit and visit.patience >= 0:
            count_length(lengths, visit.patience, visit.went - visit.came, False, False)


@compiled
def sweep(
    lengths: Lengths, now: Seating, theta: np.ndarray, rng: np.ndarray, sweeps: int, learning: bool
) -> None:
    """Redraw all that is hidden so many times, each time with `theta` if `learning`."""
    for _ in range(sweeps):
        set_laws(lengths, theta)
        for at, seat in enumerate(now.seats):
            if seat.end:
                _trade(lengths, now, rng, wide(at))
        for at in range(len(now.seats)):
            visit = now.visits[now.holder[at]]
            if visit.pickup >= 0 and math.isnan(visit.began):
                _redraw_pickup(lengths, now, rng, wide(at))
        if learning:
            _count_all(lengths, now)
            draw_unknowns(lengths, theta, rng)


@compiled
def read_out(lengths: Lengths, now: Seating, theta: np.ndarray, found: np.ndarray) -> None:
    """Fill in [(pick-up, service, log density), visit]."""
    set_laws(lengths, theta)
    for at, seat in enumerate(now.seats):
        row = now.holder[at]
        found[0, row], found[1, row] = _split(now.visits[row], seat, now.pickup[row])
        found[2, row] = weigh_visit(lengths, now.visits[row], seat, now.pickup[row])
