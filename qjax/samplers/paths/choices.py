"""Where a log leaves a route or an order open, so that no move is tried in vain."""

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, NetworkArrays
from qjax.dynamics.states import can_hide, can_show
from qjax.dynamics.timeline import END
from qjax.logs.log import ARRIVAL, DEPARTURE, SERVICE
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
    feeds = _feeds(logged)
    return _reached(feeds, single & (feeds.sum(0) == 1)[:-1])


def seen_shares(logged: LoggedNetwork) -> np.ndarray:
    """[station] how many of its services the log ends, for each task. It is 1 at a last station."""
    log = logged.log
    named = log.event_station[(log.event_kind == SERVICE) & (log.event_station >= 0)]
    shares = np.bincount(named, minlength=len(logged.network.stations)) / len(log.tasks)
    onward = _feeds(logged)[:-1].any(1)
    return np.where(onward, shares, 1.0)


def find_seals(
    logged: LoggedNetwork, fcfs: np.ndarray, delay: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[station] whether it is *sealed*, and whether its tasks all come from one other or the entry.

    The exits of a sealed station can move without passing any other move: it is FCFS, the log has
    none of them, and each leads to a `delay`, or to a FCFS line that nothing else feeds.
    """
    arrays, feeds = logged.arrays, _feeds(logged)
    # A loop that no arrival reaches would have one feeder at each of its stations.
    fed_by_one = (feeds.sum(0) == 1)[:-1] & _reached(feeds, np.ones(len(fcfs), bool))
    walled = (feeds[:-1, :-1] & ~(delay | (fcfs & fed_by_one))).any(1)
    sealed = fcfs & (seen_shares(logged) == 0) & ~walled
    last = arrays.place_station[arrays.route_source[arrays.route_target < 0]]
    return sealed & ~np.isin(np.arange(len(sealed)), last), fed_by_one


def _feeds(logged: LoggedNetwork) -> np.ndarray:
    """[from, to] whether tasks go from one station to another. The last is the entry."""
    arrays, entry = logged.arrays, len(logged.network.stations)
    inner = (arrays.route_target >= 0) & (arrays.route_source < len(logged.network.places))
    arrival = np.isin(arrays.route_source, arrays.step_entrance[arrays.step_kind == ARRIVAL])
    feeds = np.zeros((entry + 1, entry + 1), bool)
    ends = arrays.route_source[inner | arrival], arrays.route_target[inner | arrival]
    feeds[arrays.place_station[ends[0]], arrays.place_station[ends[1]]] = True
    return feeds


def _reached(feeds: np.ndarray, open_to: np.ndarray) -> np.ndarray:
    """[station] whether arrivals can pass it, going only through those that are open to them."""
    found = np.arange(len(feeds)) == len(open_to)
    for _ in open_to:
        found[:-1] = open_to & feeds[found].any(0)[:-1]
    return found[:-1]
