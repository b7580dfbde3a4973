"""A network and a log as the flat arrays that compiled code reads.

A *step* is one thing that the log requires of a task, and a task's steps are consecutive. A *gap*
is a span of time. It opens with one step, at an instant, or it is a *tick*: the span of a tied
stamp, inside which its steps happen in any order.
"""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.terms import (
    RouteTable,
    entrance_of,
    extend,
    is_recorded,
    list_routes,
    route_of,
    term_of,
)
from qjax.dynamics.timeline import END, PLACEMENT, Timeline, make_timeline
from qjax.logs.log import ARRIVAL, DEPARTURE, SERVICE, Log
from qjax.model.disciplines import (
    DISCIPLINES,
    Line,
    in_service,
    keeps_ahead,
    option_to_pass,
    out_of_turn,
    points_to_join,
    share,
)
from qjax.model.network import OUTSIDE, Network
from qjax.runtime.compiled import also_compiled, record

also_compiled(keeps_ahead, in_service, share, points_to_join, out_of_turn, option_to_pass)
also_compiled(term_of, route_of, is_recorded)

LINE = record(i4=" ".join(Line._fields))
_UNREACHABLE = -1


class NetworkArrays(NamedTuple):
    """All that decides how a state can move."""

    place_station: np.ndarray
    place_rate: np.ndarray  # indexes theta; -1 at an entrance
    place_rank: np.ndarray
    place_routes: np.ndarray  # [place + 1] where its routes start
    route_source: np.ndarray
    route_target: np.ndarray  # OUTSIDE for the exit
    route_hides: np.ndarray  # whether it can be taken without a record
    term_factors: np.ndarray  # [term, 3] the entries whose product weighs it
    lines: np.ndarray  # [staffing, station] of LINE, where a staffing is a row of server counts
    task_staffing: np.ndarray  # [task of the log]
    step_kind: np.ndarray
    step_station: np.ndarray  # the station that the log names, or -1
    step_gap: np.ndarray
    step_task: np.ndarray
    step_entrance: np.ndarray  # where its task waits to appear, for the first step of a task
    step_future: np.ndarray  # its row in the next two tables
    distance: np.ndarray  # [future, place] hidden moves needed before the step, or -1
    pinned: np.ndarray  # [future, place] whether no hidden move can come before the step
    gap_step: np.ndarray  # the step that opens it, or -1
    gap_start: np.ndarray
    gap_length: np.ndarray
    gap_boost: np.ndarray  # [gap, is a service] the factor on steps inside a tick; else 0
    gap_staffing: np.ndarray
    gap_fresh: np.ndarray  # [gap + 1] whether it is the first of its busy period
    gap_newcomers: np.ndarray  # [gap + 1] where its tasks start in `newcomers`
    newcomers: np.ndarray  # first steps, by gap


class LoggedNetwork(NamedTuple):
    """A network with some busy periods of its log."""

    network: Network
    log: Log
    arrays: NetworkArrays
    timeline: Timeline
    has_placements: bool  # whether any task is inside at the start

    @property
    def width(self) -> int:
        """The length of a state's array: a count, then a slot for each task."""
        return int(self.timeline.gap_crowd.max(initial=0)) + 1

    @property
    def most_moves(self) -> int:
        """A bound on the moves out of one state. In a tick a route may be seen or unseen."""
        points = self.width if self.arrays.lines["loose"].any() else 1
        return 2 * self.width * points * int(np.diff(self.arrays.place_routes).max()) + 1

    def terms(self, theta: np.ndarray) -> np.ndarray:
        """[..., term] the rate or probability of each term."""
        return extend(theta)[..., self.arrays.term_factors].prod(-1)


def attach_log(network: Network, log: Log, periods: np.ndarray | None = None) -> LoggedNetwork:
    """Lay out the chosen busy periods, by default all."""
    timeline = make_timeline(log, periods, any(p.remembers for p in network.places))

    step_class = log.task_class[timeline.step_task]
    placed = timeline.step_kind == PLACEMENT

    # Those of the whole log, so that the paths of any of its periods can be joined.
    routes = list_routes(network, np.unique(log.task_class[np.isnan(log.arrival)]))

    def by_place(field: str, at_entrance: int) -> np.ndarray:
        entrances = [at_entrance] * 2 * len(network.classes)
        return _ints([getattr(place, field) for place in network.places] + entrances)

    staffings, staffing = np.unique(log.servers, axis=0, return_inverse=True)
    lines = [
        [*(network.line(s, int(n)) for s, n in enumerate(servers)), DISCIPLINES["delay"].line(1)]
        for servers in staffings
    ]
    place_station = by_place("station", len(network.stations))
    future, distance, pinned = _futures(timeline, place_station, routes)
    first = np.flatnonzero(placed | (timeline.step_kind == ARRIVAL))
    first = first[np.argsort(timeline.step_gap[first], kind="stable")]
    gaps = np.arange(len(timeline.gap_length) + 1)
    arrays = NetworkArrays(
        place_station=place_station,
        place_rate=by_place("rate", -1),
        place_rank=by_place("rank", 0),
        place_routes=_ints(np.searchsorted(routes.source, np.arange(len(place_station) + 1))),
        route_source=routes.source,
        route_target=routes.target,
        route_hides=routes.hides,
        term_factors=routes.factors,
        lines=np.array(lines, LINE),
        task_staffing=_ints(staffing.ravel()[log.task_realization]),
        step_kind=_ints(timeline.step_kind),
        step_station=_ints(timeline.step_station),
        step_gap=_ints(timeline.step_gap),
        step_task=_ints(timeline.step_task),
        step_entrance=_ints(entrance_of(network, step_class, placed)),
        step_future=future,
        distance=distance,
        pinned=pinned,
        gap_step=_ints(timeline.gap_step),
        gap_start=timeline.gap_start,
        gap_length=timeline.gap_length,
        gap_boost=timeline.gap_boost,
        gap_staffing=_ints(staffing.ravel()[timeline.gap_realization]),
        gap_fresh=np.isin(gaps, timeline.period_gaps),
        gap_newcomers=_ints(np.searchsorted(timeline.step_gap[first], gaps)),
        newcomers=_ints(first),
    )
    return LoggedNetwork(network, log, arrays, timeline, bool(placed.any()))


def _ints(values: object) -> np.ndarray:
    return np.array(values, np.int32, order="C")


def _futures(
    timeline: Timeline, station: np.ndarray, routes: RouteTable
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From which places a task, alone in the network, could still take all of its steps."""
    rows: dict[bytes, int] = {}
    distances: list[np.ndarray] = []
    source, target, hidden = routes.source, routes.target, routes.hides
    inner, exits = target != OUTSIDE, (target == OUTSIDE) & (source >= 0)

    def row_for(kind: int, named: int, after: int) -> int:
        distance = np.full(len(station), 0 if kind == END else _UNREACHABLE, np.int32)
        if kind != END:
            usable = exits if kind == DEPARTURE else inner & (distances[after][target] >= 0)
            if named >= 0:
                end = source if kind in (SERVICE, DEPARTURE) else target
                usable = usable & (station[end] == named)
            distance[source[usable]] = 0
        for steps in range(len(station)):
            fresh = source[hidden & (distance[target] == steps) & (distance[source] < 0)]
            if not len(fresh):
                break
            distance[fresh] = steps + 1
        if distance.tobytes() not in rows:
            rows[distance.tobytes()] = len(distances)
            distances.append(distance)
        return rows[distance.tobytes()]

    known: dict[tuple[int, int, int], int] = {}
    future, after = [], row_for(END, -1, -1)
    backwards = timeline.step_kind[::-1].tolist(), timeline.step_station[::-1].tolist()
    for kind, named in zip(*backwards, strict=True):
        key = (kind, named, -1 if kind in (DEPARTURE, END) else after)
        if key not in known:
            known[key] = row_for(*key)
        after = known[key]
        future.append(after)
    pinned = np.ones((len(distances), len(station)), bool)
    for row, distance in enumerate(distances):
        pinned[row, source[hidden & (distance[target] >= 0)]] = False
    return _ints(future[::-1]), np.array(distances), pinned
