"""A *queue* is one station in one realization. Its *moments* are all that the log says of it.

On one stamp they take the order that explains the most: those who will be served come, those who
will give up come and go, services start, and services end.
"""

import heapq
from typing import NamedTuple

import numpy as np

from qjax.logs.seats import FAR
from qjax.runtime.compiled import record
from qjax.runtime.padding import ranks

OPENS, CHANGES, COMES, QUITTER_COMES, QUITS, STARTS, ENDS, CLOSES = range(8)
_WITHIN_A_TICK = np.array([-0.5, -0.45, -0.4, -0.3, -0.2, -0.1, 0.2, 0.5])

# All but `time` and `kind` hold from just after it. `span` is the time to the next, and `least` is
# when a service next ends. `value` is the count of a rota, or the cell of a varying count. Of those
# who will be served, so many have `come`, will have `come_by` the stamp's end, and have `gone`.
# Of the `quitters` present, the most urgent has `rank` and `came`, and the first came at `oldest`.
MOMENT = record(f8="time span least came oldest", i4="kind value come come_by gone quitters rank")
# Its ranges of seats and moments, the row of its station in the tallies, and indices into theta.
QUEUE = record(
    i4="first end first_moment end_moment row ranks strictness_at share_at pace_at", u1="ordered"
)


class Queues(NamedTuple):
    """Those of all stations. A start may precede its seat by `slack`."""

    queues: np.ndarray
    moments: np.ndarray
    slack: float


class Marks(NamedTuple):
    """The times at which a station's count or cell changes. Each run's first is its opening."""

    run: np.ndarray
    time: np.ndarray
    value: np.ndarray


def moments_of(
    visits: np.ndarray, run: np.ndarray, marks: Marks, closing: np.ndarray, tick: float
) -> tuple[np.ndarray, np.ndarray]:
    """Those of a station's visits, and the run of each. It fills in the visits' `exit`."""
    quits, index = visits["quit"] > 0, np.arange(len(visits))
    first = np.diff(marks.run, prepend=-1) != 0
    parts: list[tuple] = [
        (marks.run, marks.time, np.where(first, OPENS, CHANGES), marks.value),
        (marks.run[first], closing[marks.run[first]], CLOSES, 0),
        (run, visits["came"], np.where(quits, QUITTER_COMES, COMES), index),
    ]
    for column, code, chosen in (
        ("went", QUITS, quits),
        ("began", STARTS, ~np.isnan(visits["began"])),
        ("went", ENDS, ~quits & (visits["cut"] == 0)),
    ):
        parts.append((run[chosen], visits[column][chosen], code, index[chosen]))
    runs, time, kind, value = map(
        np.concatenate, zip(*(np.broadcast_arrays(*p) for p in parts), strict=True)
    )
    order = np.lexsort((kind, time, (kind == CLOSES).astype(int) - (kind == OPENS), runs))
    runs, time, kind, value = runs[order], time[order], kind[order], value[order]
    opening = np.searchsorted(runs, runs)

    def so_far(counted: np.ndarray) -> np.ndarray:
        return np.asarray(np.cumsum(counted) - np.cumsum(counted)[opening])

    def latest(marked: np.ndarray) -> np.ndarray:
        return np.maximum.accumulate(np.where(marked, np.arange(len(kind)), 0))

    moments = np.zeros(len(kind), MOMENT)
    moments["time"], moments["kind"], moments["value"] = time, kind, value[latest(kind <= CHANGES)]
    gaps = np.diff(time, append=0) + tick * np.diff(_WITHIN_A_TICK[kind], append=0)
    moments["span"] = np.maximum(gaps, 0) * (kind != CLOSES)
    moments["come"], moments["gone"] = so_far(kind == COMES), so_far(kind == ENDS)
    stamp = np.cumsum((np.diff(time, prepend=np.nan) != 0) | (kind == OPENS))
    moments["come_by"] = moments["come"][np.searchsorted(stamp, stamp, "right") - 1]
    moments["quitters"] = so_far(kind == QUITTER_COMES) - so_far(kind == QUITS)
    ends = np.flatnonzero((kind == ENDS) | (kind == CLOSES))
    following = ends[
        np.minimum(np.searchsorted(ends, np.arange(len(kind)), "right"), len(ends) - 1)
    ]
    moments["least"] = np.where((kind[following] == ENDS) & (kind != CLOSES), time[following], FAR)
    ending = np.flatnonzero(kind == ENDS)
    visits["exit"][value[ending]] = moments["gone"][ending] - 1 - ranks(stamp[ending])
    of_quitters = (kind == QUITTER_COMES) | (kind == QUITS)
    foremost = _foremost(visits, value[of_quitters], kind[of_quitters] == QUITS)
    moments["rank"], moments["came"], moments["oldest"] = foremost[np.cumsum(of_quitters)].T
    return moments, runs


def _foremost(visits: np.ndarray, quitters: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """[1 + moment, (rank, came, oldest)] of the quitters who are present."""
    found, gone = [(0, FAR, FAR)], set()
    urgent, old = list[tuple[int, float, int]](), list[tuple[int, float, int]]()
    columns = quitters, leaves, visits["rank"][quitters], visits["came"][quitters]
    for visit, leaving, rank, came in zip(*(column.tolist() for column in columns), strict=True):
        if leaving:
            gone.add(visit)
        for heap, key in ((urgent, rank), (old, 0)):
            if not leaving:
                heapq.heappush(heap, (key, came, visit))
            while heap and heap[0][2] in gone:
                heapq.heappop(heap)
        found.append((*urgent[0][:2], old[0][1]) if old else found[0])
    return np.array(found)
