"""Each task's way through the network, taken alone, and whether its records leave any other."""

import heapq
from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.path import HiddenPath, empty_path
from qjax.dynamics.states import can_hide, can_show
from qjax.dynamics.terms import NO_MOVE, is_recorded, route_of, term_of
from qjax.dynamics.timeline import END, PLACEMENT
from qjax.model.network import closure

# What a task's records leave open: nothing; only where it is as the watch ends; only the times of
# some moves; its route. Or no route fits them.
NOTHING, LAST_PLACE, TIMES, ROUTE, IMPOSSIBLE = range(5)
GOES_ON = -2
_UNCALLED = 1000.0  # hidden moves that are worth one visit fewer with no recorded start
_State = tuple[int, int, int]  # a place, the next step, and a bit for each call still to come
_DONE = (-1, -1, 0)
_hides, _shows = (getattr(function, "py_func", function) for function in (can_hide, can_show))


class Itineraries(NamedTuple):
    """Each task takes a route with the fewest hidden moves. No stay has its work."""

    path: HiddenPath  # with the log's stamps, and NaN for a hidden move
    step: np.ndarray  # [stay] the last step up to its beginning
    leaves_open: np.ndarray  # [task of the log]


class _Call(NamedTuple):
    station: int
    first: int  # the legs of its task in which it can fall
    last: int
    turn: int  # equal for calls on one stamp
    tied: bool  # whether it may just as well belong to the next visit


def calls_at_pickups(logged: LoggedNetwork) -> np.ndarray:
    """The log's calls that the network uses, in these busy periods."""
    network, log = logged.network, logged.log
    picking = np.isin(network.stations, network.picking)[log.call_station]
    return np.flatnonzero(picking & np.isin(log.call_task, logged.timeline.step_task))


def itineraries(
    logged: LoggedNetwork, most_open: int = IMPOSSIBLE, ends: np.ndarray | None = None
) -> Itineraries | None:
    """None as soon as a task leaves more open than `most_open`. Like tasks are followed once.

    `ends` is by task: GOES_ON, or else the station where it gives up, with -1 for any that it can.
    """
    log, timeline, calls = logged.log, logged.timeline, calls_at_pickups(logged)
    tasks, first, owner = np.unique(timeline.step_task, return_index=True, return_inverse=True)
    run, kind = log.task_realization[timeline.step_task], timeline.step_kind
    stamp = np.append(log.event_time, 0.0)[timeline.step_event]
    stamp = np.select([kind == PLACEMENT, kind == END], [log.opening[run], log.closing[run]], stamp)
    caller = np.searchsorted(tasks, log.call_task[calls])
    first_call = np.searchsorted(caller, np.arange(len(tasks) + 1))
    legs = _legs_of(logged, calls, stamp, np.append(first, len(stamp)), caller)

    ends = np.full(len(tasks), GOES_ON) if ends is None else ends[tasks]
    signature = _hashed(ends).copy()
    of_steps = kind, timeline.step_station, logged.arrays.step_entrance
    np.add.at(signature, owner, _hashed(np.arange(len(kind)) - first[owner], *of_steps))
    np.add.at(signature, caller, _hashed(np.arange(len(calls)) - first_call[caller], *legs))
    _, examples, like = np.unique(signature, return_index=True, return_inverse=True)
    ways, verdicts = [], []
    for task in examples.tolist():
        own = zip(*(c[first_call[task] : first_call[task + 1]].tolist() for c in legs), strict=True)
        way, verdict = _Walk(
            logged, int(first[task]), [_Call(*call) for call in own], ends[task]
        ).best()
        if verdict > most_open:
            return None
        ways.append(way)
        verdicts.append(verdict)

    sizes = np.array([len(way) for way in ways], int)
    row_task = np.repeat(np.arange(len(tasks)), sizes[like])
    within = np.arange(len(row_task)) - np.searchsorted(row_task, row_task)
    table = np.array([row for way in ways for row in way], int).reshape(-1, 4)
    begun, ended, leg, call = table[(np.cumsum(sizes) - sizes)[like[row_task]] + within].T
    path, step = empty_path(len(row_task)), first[row_task] + leg
    path.task[:], path.place[:] = tasks[row_task], logged.arrays.route_target[route_of(begun)]
    path.begun_by[:], path.ended_by[:] = begun, ended
    path.enter[:] = np.where(is_recorded(begun), stamp[step], np.nan)
    path.leave[:] = np.where(is_recorded(ended) | (ended == NO_MOVE), stamp[step + 1], np.nan)
    path.call[call >= 0] = 1 + calls[(first_call[row_task] + call)[call >= 0]]
    leaves_open = np.zeros(len(log.tasks), int)
    leaves_open[tasks] = np.array(verdicts, int)[like]
    return Itineraries(path, step, leaves_open)


def _legs_of(
    logged: LoggedNetwork, calls: np.ndarray, stamp: np.ndarray, edges: np.ndarray, task: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The fields of `_Call`. A task's steps run between two `edges`."""
    log, steps = logged.log, logged.timeline.step_task + 1j * stamp
    ended = ~np.isnan(log.call_until[calls])
    moment = log.call_task[calls] + 1j * np.fmax(log.call_until, log.call_time)[calls]
    before, up_to = (
        np.searchsorted(steps, moment, side) - edges[task] for side in ("left", "right")
    )
    most = np.diff(edges)[task] - 2
    first, last = np.clip(before - 1, 0, most), np.clip(up_to - 1 - ended, 0, most)
    turn = np.unique(moment, return_inverse=True)[1]
    return log.call_station[calls], first, last, turn - turn[np.searchsorted(task, task)], ~ended


def _hashed(*columns: np.ndarray) -> np.ndarray:
    return np.asarray(pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), False))


class _Walk:
    """All that one task can do, as a graph."""

    def __init__(self, logged: LoggedNetwork, first: int, calls: list[_Call], end: int) -> None:
        self.arrays, self.network = logged.arrays, logged.network
        self.first, self.calls, self.end = first, calls, end

    def best(self) -> tuple[list[tuple[int, int, int, int]], int]:
        """For each stay its two terms, its leg and its call or -1; then what is left open."""
        start = int(self.arrays.step_entrance[self.first]), self.first, (1 << len(self.calls)) - 1
        turn, came_by = count(), dict[_State, Any]()
        heap: list[tuple[float, int, _State, Any]] = [(0.0, next(turn), start, None)]
        edges: list[tuple[_State, int, _State]] = []
        while heap:
            cost, _, state, how = heapq.heappop(heap)
            if state not in came_by:
                came_by[state] = how
                for term, call, after, extra in self._moves(state) if state != _DONE else ():
                    edges.append((state, term, after))
                    heapq.heappush(heap, (cost + extra, next(turn), after, (state, term, call)))
        if _DONE not in came_by:
            return [], IMPOSSIBLE
        way, (state, ended, _) = [], came_by[_DONE]
        while came_by[state]:
            before, begun, call = came_by[state]
            way.append((begun, ended, state[1] - 1 - self.first, call))
            state, ended = before, begun
        return way[::-1], self._verdict(list(came_by), edges)

    def _verdict(self, states: list[_State], edges: list[tuple[_State, int, _State]]) -> int:
        number, before = (
            {state: at for at, state in enumerate(states)},
            [list[int]() for _ in states],
        )
        for state, _, after in edges:
            before[number[after]].append(number[state])
        useful, terms = closure([number[_DONE]], before), dict[_State, set[int]]()
        for state, term, after in edges:
            if number[after] in useful:
                terms.setdefault(state, set()).add(term)
        hidden = any(t != NO_MOVE and not is_recorded(t) for own in terms.values() for t in own)
        forks = [step for (_, step, _), own in terms.items() if len(own) > 1]
        if not forks:
            return TIMES if hidden else NOTHING
        return (
            ROUTE
            if hidden or (self.arrays.step_kind[np.add(forks, 1)] != END).any()
            else LAST_PLACE
        )

    def _moves(self, state: _State) -> Iterator[tuple[int, int, _State, float]]:
        """Each one's term, the call of the stay that it begins, where it leads and its cost."""
        arrays, (place, step, pending) = self.arrays, state
        if arrays.step_kind[step] == END and not pending and self._can_end(place):
            yield NO_MOVE, -1, _DONE, 0.0
        for route in range(arrays.place_routes[place], arrays.place_routes[place + 1]):
            target = int(arrays.route_target[route])
            for recorded, allowed in enumerate((_hides, _shows)):
                if not allowed(arrays, step, route) or (target < 0 and pending):
                    continue
                if target < 0:
                    yield term_of(route, 1), -1, _DONE, 0.0
                    continue
                for call, cost in self._calls(target, step + recorded - 1 - self.first, pending):
                    after = target, step + recorded, pending & ~(1 << call if call >= 0 else 0)
                    yield term_of(route, recorded), call, after, cost + 1 - recorded

    def _can_end(self, place: int) -> bool:
        station = int(self.arrays.place_station[place])
        return self.end == GOES_ON or (
            self.end in (-1, station) and self.network.patience_law(station) >= 0
        )

    def _calls(self, place: int, leg: int, pending: int) -> Iterator[tuple[int, float]]:
        """A stay takes the first call that it can. On a tie, a next visit there is preferred."""
        places, waiting = self.network.places, range(pending.bit_length())
        left = [(at, self.calls[at]) for at in waiting if pending >> at & 1]
        if any(call.last < leg for _, call in left):
            return
        station = places[place].station
        due = ((at, call) for at, call in left if call.turn == left[0][1].turn)
        own = [(at, call) for at, call in due if call.station == station and call.first <= leg]
        if own:
            yield own[0][0], 0.5 * (own[0][1].last > leg)
        again = any(places[to].station == station for to in self.network.successors[place])
        if not own or (own[0][1].tied and own[0][1].last > leg and again):
            yield -1, _UNCALLED * (places[place].pickup >= 0)
