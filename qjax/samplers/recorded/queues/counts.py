"""The path of a varying number of servers, by uniformization and forward filtering.

Given the order in which tasks take their seats, the count alone says who is served. Each seat is
weighed as it is taken, so the count is a hidden Markov chain under any law of service or patience.
As in the paper's sampler, virtual jumps are added to the path, and the count is drawn afresh over
all of those *nodes* and the log's own moments. `model/varying.py` gives its rates.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qjax.logs.seats import FAR
from qjax.model.varying import MOST_LOG_ODDS, chance_to_go, log_odds_of_more
from qjax.runtime.compiled import also_compiled, compiled, inlined, pasted, record, wide
from qjax.runtime.rng import exponential, uniform
from qjax.samplers.lengths import Lengths
from qjax.samplers.recorded.queues.moments import (
    CHANGES,
    CLOSES,
    COMES,
    ENDS,
    OPENS,
    QUITTER_COMES,
    STARTS,
    Queues,
)
from qjax.samplers.recorded.queues.orders import note_soonest
from qjax.samplers.recorded.queues.weights import (
    FAULT,
    due_of,
    is_head,
    odds_of_turns,
    passed_from,
    seat_weight,
    turn_weight,
)
from qjax.samplers.recorded.records import AT_START, UNSEEN, Seating

also_compiled(chance_to_go, log_odds_of_more)

# The count from so long after a moment on. For the moment itself, that is below 0.
NODE = record(f8="offset", i4="moment count")
# A seat's holder, and `due`, the soonest by which any from here on must be seated. `needed` is for
# the service that ends with this number: which holder must then have a seat.
HOLDER = record(f8="passed_at due", i4="oldest needed tied")
# What a path did at each count in each cell: its time there, and that with a server idle; how often
# one came, one went while idle, one went or stayed after a service; and a queue opened so.
TIME, IDLE, CAME, WENT, WENT_BUSY, STAYED, OPENED, SEEN = range(8)
# Rows by count: the chances of a rise and a fall at a jump, that of going, and the filter
_RISE, _FALL, _GO, _FILTER = range(4)
Span = tuple[int, int]  # the lowest and the highest count that the filter holds
_NEGLIGIBLE, _ABSURD, _TINY = 1e-7, 1e-22, 1e-150  # The present path is never dropped.


class CountPath(NamedTuple):
    jumps: np.ndarray  # of NODE, between the moments
    after: np.ndarray  # [moment] the count


class Filtering(NamedTuple):
    """What one draw of the counts reads and fills."""

    level: np.ndarray  # [cell]
    service: np.ndarray  # [row] the usual one
    dominating: np.ndarray  # [row] the rate of real and virtual jumps together
    holders: np.ndarray
    soonest: np.ndarray
    rows: np.ndarray  # [_RISE and so on, count]
    nodes: np.ndarray
    back: np.ndarray  # [node, count] what to add to a count, for that before the node
    jumps: np.ndarray  # the new path's
    statistics: np.ndarray  # [cell, count, TIME and so on]


class _Seats(NamedTuple):
    """All that weighs a seat of one queue."""

    lengths: Lengths
    tables: np.ndarray
    now: Seating
    holders: np.ndarray
    odds: tuple[float, float, float]
    first: int
    slack: float


@compiled
def draw_counts(
    weights: tuple[Lengths, np.ndarray],
    queues: Queues,
    now: Seating,
    path: CountPath,
    work: Filtering,
    state: tuple[np.ndarray, np.ndarray],
) -> int:
    """Redraw the path, and with it the seats. Returns the number of its jumps, in `work`."""
    old, new = wide(0), wide(0)
    for queue in queues.queues:
        if queue.pace_at >= 0:
            first = old
            while old < len(path.jumps) and path.jumps[old].moment < queue.end_moment:
                old += 1
            _line_up(queue, now, work)
            own = CountPath(path.jumps[first:old], path.after)
            nodes = _filter(weights, (queues, queue), now, own, work, state)
            new = _read_out(queues, queue, now, path.after, work, (nodes, new))
    return new


@pasted
def _line_up(queue: Any, now: Seating, work: Filtering) -> None:
    holders, size = work.holders, queue.end - queue.first
    holders[size].due = FAR
    for rank in range(work.soonest.shape[1]):
        work.soonest[size, rank] = FAR
    for at in range(size - 1, -1, -1):
        visit, own = now.visits[now.holder[queue.first + at]], holders[at]
        own.passed_at, own.oldest = passed_from(work.soonest[at + 1], visit)
        own.due, own.tied = min(due_of(visit), holders[at + 1].due), 0
        note_soonest(work.soonest, at, visit)
    for at in range(size):  # Those who leave on one stamp do so in the order of their seats.
        visit = now.visits[now.holder[queue.first + at]]
        if not visit.cut:
            holders[visit.exit + holders[visit.exit].tied].needed = at
            holders[visit.exit].tied += 1


@inlined
def odds_of_more(count: int, level: float, variance: float) -> float:
    log_odds = log_odds_of_more(count, level, variance)
    return math.exp(min(max(log_odds, -MOST_LOG_ODDS), MOST_LOG_ODDS))


@inlined
def _set_rates(
    rows: np.ndarray, level: float, pace: float, variance: float, omega: float, service: float
) -> None:
    falling = 0.0
    for count in range(rows.shape[1] - 1):
        odds = odds_of_more(count, level, variance)
        rows[_RISE, count], rows[_FALL, count] = (
            2 * pace * odds / (1 + odds) / omega,
            falling / omega,
        )
        rows[_GO, count], falling = chance_to_go(falling, count, service), 2 * pace / (1 + odds)


@pasted
def _filter(
    weights: tuple[Lengths, np.ndarray],
    where: tuple[Queues, Any],
    now: Seating,
    path: CountPath,
    work: Filtering,
    state: tuple[np.ndarray, np.ndarray],
) -> int:
    """Lay the nodes, filter forward, and draw their counts backward. Returns how many they are."""
    (queues, queue), (theta, rng), rows = where, state, work.rows
    seats = _Seats(
        weights[0],
        weights[1],
        now,
        work.holders,
        odds_of_turns(queue, theta),
        queue.first,
        queues.slack,
    )
    pace, variance, omega = (
        theta[queue.pace_at],
        theta[queue.pace_at + 1] ** 2,
        work.dominating[queue.row],
    )
    span, node, jump, overdue, ahead = (0, rows.shape[1] - 2), 0, 0, 0, exponential(rng) / omega
    spare = len(work.nodes) - len(path.jumps) - (queue.end_moment - queue.first_moment)
    for index in range(queue.first_moment, queue.end_moment):
        moment, count = queues.moments[index], path.after[index]
        if moment.kind <= CHANGES:
            _set_rates(
                rows, work.level[moment.value], pace, variance, omega, work.service[queue.row]
            )
        for m in range(span[1] + 1 if moment.kind == OPENS else 0):
            rows[_FILTER, m] = math.exp(
                -min((m - work.level[moment.value]) ** 2 / variance / 2, 400.0)
            )
        while work.holders[overdue].due + queues.slack < moment.time:
            overdue += 1
        span = max(span[0], overdue - moment.gone + (moment.kind == ENDS)), span[1]
        if moment.kind == ENDS:
            span = _end_service(seats, moment, rows, work.back[node], span, uniform(rng))
        elif moment.kind == STARTS:
            span = _start(seats, moment, rows, work.back[node], span, (uniform(rng), omega))
        else:
            span = _come_or_close(seats, moment, rows[_FILTER], span)
        offset, present = -1.0, moment.come - moment.gone
        while True:
            if offset >= 0 or moment.kind != COMES or span[0] > span[1]:
                span = _tidied(rows[_FILTER], span, present, count)
            if span[0] > span[1]:
                return _as_it_was(queue, path, work.nodes)
            work.nodes[node].moment, work.nodes[node].offset, node = index, offset, node + 1

            # On to the next jump of the path, or a virtual one that is not thinned away.
            real = jump < len(path.jumps) and path.jumps[jump].moment == index
            until = path.jumps[jump].offset if real else moment.span
            while ahead < until and (
                not spare
                or uniform(rng) < rows[_RISE, count] + rows[_FALL, count] * (count > present)
            ):
                ahead += exponential(rng) / omega
            if ahead < until:
                offset, ahead, spare = ahead, ahead + exponential(rng) / omega, spare - 1
            elif real:
                offset, count, jump = until, path.jumps[jump].count, jump + 1
            else:
                ahead -= until
                break
            time = min(moment.time + offset, queues.moments[index + 1].time)
            span = _jump(seats, (moment, time), rows, work.back[node], span, uniform(rng))
    _draw_backward(queues.moments, work, node, span, uniform(rng))
    return node


@inlined
def _seated(seats: _Seats, moment: Any, count: int, time: float, fresh: int) -> float:
    """The weight with which the last of so many servers takes the next task."""
    at = moment.gone + count - 1
    row, own = seats.now.holder[seats.first + at], seats.holders[at]
    visit = seats.now.visits[row]
    if not visit.came <= time <= due_of(visit) + seats.slack:
        return 0.0
    if fresh == UNSEEN and visit.began == visit.began and seats.odds[2] > FAULT:
        return 0.0
    head, oldest = (
        is_head(visit, time, moment, own.passed_at),
        own.oldest and moment.oldest >= visit.came,
    )
    turn = turn_weight(seats.odds, head, oldest, moment.come - at + moment.quitters)
    return turn * seat_weight(
        seats.lengths, seats.tables, visit, time, fresh, seats.now.pickup[row]
    )


@inlined
def _jump(
    seats: _Seats,
    when: tuple[Any, float],
    rows: np.ndarray,
    back: np.ndarray,
    span: Span,
    chance: float,
) -> Span:
    """A server may come, or an idle one go.

    One uniform number draws the way back from every count, since only one will be followed.
    """
    (moment, time), (low, high), rises = when, span, 0.0
    present, alpha = moment.come - moment.gone, rows[_FILTER]
    top = min(high + 1, present if moment.quitters else len(alpha) - 2)
    alpha[high + 1] = alpha[min(high + 2, len(alpha) - 1)] = 0.0
    if low > present:
        low, alpha[low - 1] = low - 1, 0.0
    for m in range(low, top + 1):
        if m <= present and rises:
            rises *= _seated(seats, moment, m, time, UNSEEN)
        stays = alpha[m] * (1 - rows[_RISE, m] - rows[_FALL, m] * (m > present))
        moves = rises + alpha[m + 1] * rows[_FALL, m + 1] * (m >= present)
        level = chance * (stays + moves)
        back[m], rises, alpha[m] = (
            (level < moves) - 2 * (level < rises),
            alpha[m] * rows[_RISE, m],
            stays + moves,
        )
    return low, top


@inlined
def _start(
    seats: _Seats,
    moment: Any,
    rows: np.ndarray,
    back: np.ndarray,
    span: Span,
    draw: tuple[float, float],
) -> Span:
    """A recorded start may be its server's coming. `draw` is a uniform and the dominating rate."""
    (low, high), (chance, omega), alpha, rises = span, draw, rows[_FILTER], 0.0
    alpha[high + 1], present = 0.0, moment.come - moment.gone
    high += high < present
    for m in range(low, high + 1):
        rises = (
            rises * _seated(seats, moment, m, moment.time, AT_START)
            if rises and m <= present
            else 0.0
        )
        total = alpha[m] + rises
        back[m], rises, alpha[m] = (
            -1 if chance * total < rises else 0,
            alpha[m] * rows[_RISE, m] * omega,
            total,
        )
    return low, high


@inlined
def _end_service(
    seats: _Seats, moment: Any, rows: np.ndarray, back: np.ndarray, span: Span, chance: float
) -> Span:
    """Its server goes, or takes the next task, or is idle."""
    alpha, present = rows[_FILTER], moment.come - moment.gone
    low, high = max(span[0], seats.holders[moment.gone - 1].needed + 2 - moment.gone, 1), span[1]
    if low > high:
        return low, high
    alpha[low - 1] = alpha[high + 1] = 0.0
    for m in range(low - 1, min(high, present + 1) + 1):
        stays = alpha[m] * (1 - rows[_GO, m])
        if stays and m <= present:
            stays *= _seated(seats, moment, m, moment.time, 0)
        goes = alpha[m + 1] * rows[_GO, m + 1] * (m <= present)
        alpha[m], back[m] = stays + goes, chance * (stays + goes) < goes
    for m in range(max(low - 1, present + 2), high + 1):
        back[m] = 0
    return low - 1, min(high, present) if moment.quitters else high


@inlined
def _come_or_close(seats: _Seats, moment: Any, alpha: np.ndarray, span: Span) -> Span:
    """The moments that leave the count as it is."""
    (low, high), present, factor = span, moment.come - moment.gone, 1.0
    if moment.kind == QUITTER_COMES:
        return low, min(high, present)
    if moment.kind == COMES and high >= present:
        factor = _seated(seats, moment, present, moment.time, 0)
        for m in range(max(low, present), high + 1):
            alpha[m] *= factor
    for m in range(present - 1, low - 1 if moment.kind == CLOSES else present, -1):
        factor *= _seated(seats, moment, m + 1, FAR, 0)  # It never had a seat.
        alpha[m] *= factor
    return low, high


@inlined
def _tidied(alpha: np.ndarray, span: Span, present: int, kept: int) -> Span:
    """Drop the ends that cannot matter, and keep the total in range. The span is empty if it is 0.

    A count with more tasks seated has already paid for their services, so only counts that leave
    a server idle can be compared as they stand.
    """
    (low, high), total, idle = span, 0.0, 0.0
    for m in range(low, min(present, high + 1)):
        total += alpha[m]
    for m in range(max(low, present), high + 1):
        idle += alpha[m]
    total += idle
    if not total > 0:
        return 1, 0
    while (
        high > low
        and high != kept
        and alpha[high] <= (_NEGLIGIBLE * idle if high > present else _ABSURD * alpha[high - 1])
    ):
        high -= 1
    while alpha[low] < _TINY * total and low != kept:
        low += 1
    if not 1e-20 < total < 1e20:
        for m in range(low, high + 1):
            alpha[m] /= total
    if low <= kept <= high and 0 < alpha[kept] < _TINY:
        alpha[kept] = _TINY
    return low, high


@inlined
def _draw_backward(
    moments: np.ndarray, work: Filtering, nodes: int, span: Span, chance: float
) -> None:
    alpha, (count, high), total = work.rows[_FILTER], span, 0.0
    for m in range(count, high + 1):
        total += alpha[m]
    total = total * chance - alpha[count]
    while total > 0 and count < high:
        count, total = count + 1, total - alpha[count + 1]
    for at in range(nodes - 1, -1, -1):
        node = work.nodes[at]
        node.count = count
        if node.offset >= 0 or STARTS <= moments[node.moment].kind <= ENDS:
            count += work.back[at, count]


@inlined
def _as_it_was(queue: Any, path: CountPath, nodes: np.ndarray) -> int:
    """The old path as nodes. Only ties that no order fits can leave the filter with no other."""
    node, jump = 0, 0
    for index in range(queue.first_moment, queue.end_moment):
        nodes[node].moment, nodes[node].offset, nodes[node].count = index, -1.0, path.after[index]
        node += 1
        while jump < len(path.jumps) and path.jumps[jump].moment == index:
            nodes[node], node, jump = path.jumps[jump], node + 1, jump + 1
    return node


@pasted
def _read_out(
    queues: Queues,
    queue: Any,
    now: Seating,
    after: np.ndarray,
    work: Filtering,
    sizes: tuple[int, int],
) -> int:
    """From the nodes to the path, its seats and its statistics. Returns the number of jumps."""
    (nodes, jumps), taken, before = sizes, 0, work.nodes[0].count
    for at in range(nodes):
        node = work.nodes[at]
        moment, count, between = queues.moments[node.moment], node.count, node.offset >= 0
        present, old = moment.come - moment.gone, work.statistics[moment.value, before]
        if not between:
            after[node.moment] = count
        elif count != before:
            work.jumps[jumps], jumps = node, jumps + 1
        if not between and moment.kind == ENDS:
            old[WENT_BUSY if count < before else STAYED] += before <= present + 1
        elif count != before:
            old[CAME if count > before else WENT] += 1
        own, same = (
            work.statistics[moment.value, count],
            at + 1 < nodes and work.nodes[at + 1].offset >= 0,
        )
        lasts = (work.nodes[at + 1].offset if same else moment.span) - max(node.offset, 0.0)
        own[TIME], own[IDLE], own[SEEN] = (
            own[TIME] + lasts,
            own[IDLE] + lasts * (count > present),
            1,
        )
        own[OPENED] += at == 0
        closing = at == nodes - 1
        while taken < moment.gone + (present if closing else min(count, present)):
            seat = now.seats[queue.first + taken]
            seat.time = (
                min(moment.time + node.offset, queues.moments[node.moment + 1].time)
                if between
                else moment.time
            )
            seat.time, seat.least, seat.moment = (
                FAR if closing else seat.time,
                moment.least,
                node.moment,
            )
            seat.waiting = moment.come - taken + moment.quitters
            seat.fresh = 0 if count <= before else UNSEEN if between else AT_START
            taken += 1
        before = count
    return jumps
