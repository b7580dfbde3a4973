"""When a station's servers came free, and who can have taken each, where all visits are known.

If no server idles while a task waits, the k-th *seat* is taken at the later of the k-th entry and
the (k - c)-th exit, whatever the order of service. That holds for rounded times too.
"""

import heapq
from bisect import bisect_left
from typing import Any, NamedTuple

import numpy as np

FAR = 1e300  # a time after all others
NEARLY_ALL = 0.95  # of the starts fix the order of a line that is not first come, first served
EARLY_STARTS = (
    "In {rows}, a service starts before its task arrives. As such rows are few, each service is "
    "kept as logged, with a wait of 0."
)
_MANY, _RARE = 100, 0.05
_FINE = 0.01  # of a mean service. On such a clock, rounding may explain a slight overlap.


class Spells(NamedTuple):
    """[visit] at one station. `came` is -FAR, and `went` is FAR, where the watch cut it off."""

    run: np.ndarray
    came: np.ndarray
    began: np.ndarray  # NaN where no start is recorded
    went: np.ndarray

    def take(self, chosen: np.ndarray) -> "Spells":
        return Spells._make(column[chosen] for column in self)


class Seats(NamedTuple):
    """[seat] by realization and then by time."""

    time: np.ndarray
    least: np.ndarray  # its holder leaves no sooner, or it would have freed its own seat
    holder: np.ndarray  # the visit that takes it
    missed: np.ndarray  # whether that visit's times rule it out


def are_rare(odd: Any, starts: Any) -> bool:
    """Whether so many odd starts among all may be slips of the record, and no reason to refuse."""
    return bool(starts >= _MANY and 0 < odd <= _RARE * starts)


def slack_for(spells: Spells, tick: float) -> float:
    """By how much two services may seem to overlap, where durations were rounded one by one."""
    lengths = (spells.went - spells.began)[~np.isnan(spells.began) & (spells.went < FAR)]
    typical = float(lengths.mean()) if len(lengths) else 0.0
    return max(2.5 * tick, 1e-9 * typical) if tick < _FINE * typical else 0.0


def take_seats(spells: Spells, servers: np.ndarray, slack: float, order: str) -> Seats:
    """`servers` is by realization. The `order` is one of these:

    - "strict": that of the entries.
    - "nearly": as near to that as the log allows.
    - "any": each seat goes to the waiting task that is the first to start or leave.

    Recorded starts can show that a seat was left free for a task that came later. That is no miss.
    """
    run, came, began, went = spells
    due = np.fmin(began, went) + slack
    in_turn, exits = np.lexsort((went, due, came, run)), went[np.lexsort((went, run))]
    own, seat = run[in_turn], np.arange(len(run))
    first = np.searchsorted(own, own)
    freed, next_freed = (
        np.where(at >= first, exits[np.maximum(at, 0)], -FAR)
        for at in (seat - servers[own], seat - servers[own] + 1)
    )
    time = np.maximum(came[in_turn], freed)
    least = np.maximum(time, next_freed)
    soonest, latest = _ranges(spells, time, least, slack)
    holder = in_turn
    if order == "any":
        holder = _most_urgent_first(soonest, np.lexsort((went, due, latest, run)))
    holder = holder if order == "strict" else _in_time(holder, latest)
    too_soon = (seat < soonest[holder]) & np.isnan(began).all()
    return Seats(time, least, holder, too_soon | (seat > latest[holder]))


def match_seats(
    spells: Spells, time: np.ndarray, least: np.ndarray, slack: float, urgency: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `holder` and `missed` of given seats, as near to the order of urgency as can be."""
    soonest, latest = _ranges(spells, time, least, slack)
    holder = _most_urgent_first(soonest, urgency)
    for mended in (
        _in_time(holder, latest),
        _most_urgent_first(soonest, np.lexsort((np.argsort(holder), latest))),
    ):
        missed = (np.arange(len(time)) > latest[mended]) | (np.arange(len(time)) < soonest[mended])
        if not missed.any():
            break
    return mended, missed


def _ranges(
    spells: Spells, time: np.ndarray, least: np.ndarray, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """[visit] the first and the last seat that it can have taken."""
    (run, came, began, went), own = spells, np.sort(spells.run)
    # Complex numbers sort by their real part first.
    latest = np.minimum(
        np.searchsorted(own + 1j * time, run + 1j * (np.fmin(began, went) + slack), "right"),
        np.searchsorted(own + 1j * least, run + 1j * (went + slack), "right"),
    )
    return np.searchsorted(own + 1j * time, run + 1j * came), latest - 1


def _in_time(holder: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """Backward in time, the last in an order is the most urgent."""
    if not (latest[holder] < np.arange(len(holder))).any():
        return holder
    return _most_urgent_first(len(holder) - 1 - latest, holder[::-1])[::-1]


def _most_urgent_first(ready: np.ndarray, by_urgency: np.ndarray) -> np.ndarray:
    """[turn] who takes it, of those `ready` by then. It meets all deadlines if any order does."""
    coming = np.argsort(ready[by_urgency], kind="stable")
    times, ranks = ready[by_urgency][coming].tolist(), coming.tolist()
    waiting, taken, count = list[int](), list[int](), 0
    for turn in range(len(ranks)):
        while count < len(ranks) and (times[count] <= turn or not waiting):
            heapq.heappush(waiting, ranks[count])
            count += 1
        taken.append(heapq.heappop(waiting))
    return by_urgency[np.array(taken, int)]


def fewest_servers(spells: Spells, slack: float, order: str) -> int:
    """The smallest count that explains every realization."""

    def explain(count: int) -> bool:
        servers = np.full(spells.run.max(initial=0) + 1, count)
        return not take_seats(spells, servers, slack, order).missed.any()

    most = 1
    while most < len(spells.run) and not explain(most):
        most *= 2
    return bisect_left(range(most), True, most // 2 + 1, key=explain) if most > 1 else 1


def beyond_servers(spells: Spells, servers: np.ndarray, slack: float) -> np.ndarray:
    """[visit] whether it started while others that had recorded starts held every server."""
    started = np.flatnonzero(~np.isnan(spells.began))
    own, found = spells.take(started), np.zeros(len(spells.run), bool)
    if not take_seats(own._replace(came=own.began), servers, slack, "strict").missed.any():
        return found
    ends: list[tuple[int, float]] = []
    order = np.lexsort((own.went, own.began, own.run))
    for visit, run, _, began, went in zip(
        *(c[order].tolist() for c in (started, *own)), strict=True
    ):
        while ends and ends[0] <= (run, began + slack):
            heapq.heappop(ends)
        found[visit] = len(ends) >= servers[run]
        if not found[visit]:
            heapq.heappush(ends, (run, went))
    return found


def out_of_turn(spells: Spells, holder: np.ndarray) -> np.ndarray:
    """[seat] whether its holder passed a task that came on an earlier stamp, and was served."""
    came = np.unique(spells.run[holder] + 1j * spells.came[holder], return_inverse=True)[1]
    served = ((spells.went < FAR) | ~np.isnan(spells.began))[holder]
    return np.asarray(came > np.minimum.accumulate(np.where(served, came, len(came))[::-1])[::-1])


def joins(spells: Spells, seated: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """[(waiting, passed, to pass in turn), visit] as each came, in the order of their seats."""
    run, came, times, ranks = (c.tolist() for c in (spells.run, spells.came, seated, rank))
    waiting, found = list[int](), np.zeros((3, len(run)), int)
    for seat in np.lexsort((spells.came, spells.run)).tolist():
        while waiting and (run[waiting[0]], times[waiting[0]]) <= (run[seat], came[seat]):
            del waiting[0]
        position, due = bisect_left(waiting, seat), len(waiting)
        while due and ranks[waiting[due - 1]] > ranks[seat]:
            due -= 1
        found[:, seat] = len(waiting), len(waiting) - position, len(waiting) - due
        waiting.insert(position, seat)
    return found
