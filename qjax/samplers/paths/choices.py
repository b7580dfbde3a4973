"""Where a log leaves a route or an order open, so that no move is tried in vain."""

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, NetworkArrays
from qjax.dynamics.states import can_hide, can_show
from qjax.dynamics.timeline import END
from qjax.logs.log import ARRIVAL, DEPARTURE
from qjax.runtime.compiled import compiled, wide


def ends_of_legs(logged: LoggedNetwork, reach: int) -> np.ndarray:
    """Each leg's opening step, once for its beginning and once for its end, in the log's order.

    It lists the tasks whose routes are open, and any within `reach` of those in the list.
    """
    arrays, period_gaps = logged.arrays, logged.timeline.period_gaps
    legs = np.flatnonzero(~np.isin(arrays.step_kind, (DEPARTURE, END)))
    opens = arrays.step_gap[legs]
    closing = period_gaps[np.searchsorted(period_gaps, opens, side="right")] - 0.5
    gaps = np.concatenate([opens, np.minimum(arrays.step_gap[legs + 1], closing)])
    ends = np.tile(legs, 2)[np.argsort(gaps, kind="stable")]
    is_open = np.zeros(len(arrays.task_staffing), bool)
    _find_open_routes(arrays, is_open)
    if not is_open.any():
        return np.asarray(ends[:0])
    near = np.convolve(is_open[arrays.step_task[ends]], np.ones(2 * reach + 1))
    return np.asarray(ends[near[reach:-reach] > 0])


@compiled
def _find_open_routes(arrays: NetworkArrays, is_open: np.ndarray) -> None:
    """Follow each task for as long as the log leaves it one way to go. Stopping is a way too."""
    for first in arrays.newcomers:
        step, place, ways = wide(first), wide(arrays.step_entrance[first]), 1
        while ways == 1 and place >= 0:
            ways, onward = int(arrays.step_kind[step] == END), (step, wide(-1))
            for route in range(arrays.place_routes[place], arrays.place_routes[place + 1]):
                if can_show(arrays, step, route):
                    ways, onward = ways + 1, (step + 1, wide(arrays.route_target[route]))
                if can_hide(arrays, step, route):
                    ways, onward = ways + 1, (step, wide(arrays.route_target[route]))
            step, place = onward
        is_open[arrays.step_task[first]] = ways > 1


def in_single_file(logged: LoggedNetwork, single: np.ndarray) -> np.ndarray:
    """[station] whether tasks pass it in the order of their arrival, given which are `single`.

    That holds if each station on the way is one FCFS server, with one station or the entry before.
    """
    arrays, entry = logged.arrays, len(single)
    inner = (arrays.route_target >= 0) & (arrays.route_source < len(logged.network.places))
    arrival = np.isin(arrays.route_source, arrays.step_entrance[arrays.step_kind == ARRIVAL])
    feeds = np.zeros((entry + 1, entry + 1), bool)
    ends = arrays.route_source[inner | arrival], arrays.route_target[inner | arrival]
    feeds[arrays.place_station[ends[0]], arrays.place_station[ends[1]]] = True
    found = np.arange(entry + 1) == entry
    for _ in range(entry):
        found[:entry] = (single & (feeds.sum(0) == 1)[:entry]) & feeds[found].any(0)[:entry]
    return found[:entry]
