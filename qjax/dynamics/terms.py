"""Every way in which a task can move, and the parameters that weigh it.

A *term* is a route, taken with or without a record in the log. A task that is about to appear
waits at an *entrance*, a place at one extra station, so that appearing is a move like any other.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qjax.model.network import OUTSIDE, Network

NO_MOVE = 0  # the term of route 0, which leads nowhere
GAVE_UP = 1  # and its other term, which ends a stay that was never served


def term_of(route: Any, recorded: Any) -> Any:
    """A route's two terms are neighbours. This and the next two take numbers or arrays."""
    return 2 * route + recorded


def route_of(term: Any) -> Any:
    return term >> 1


def is_recorded(term: Any) -> Any:
    return term & 1 == 1


def extend(theta: Any) -> Any:
    """The *entries* that weigh terms: theta, then 1 - theta, then 1. For NumPy or JAX."""
    xp = theta.__array_namespace__()
    return xp.concatenate([theta, 1 - theta, xp.ones((*theta.shape[:-1], 1))], axis=-1)


class RouteTable(NamedTuple):
    """The routes, sorted by source. Those of a network have the same numbers under every log."""

    source: np.ndarray
    target: np.ndarray  # OUTSIDE for the exit
    hides: np.ndarray  # whether it can be taken without a record
    probability: np.ndarray  # indexes the entries
    factors: np.ndarray  # [term, 3] the entries whose product weighs it: rate, routing and q


def entrance_of(network: Network, task_class: Any, inside: Any = False) -> Any:
    """Where a class waits to arrive, or to be placed if it is `inside` at the start."""
    return len(network.places) + task_class + len(network.classes) * inside


def list_routes(network: Network, placed_classes: Iterable[int] = ()) -> RouteTable:
    """A network's routes, and one to each place that a task inside at the start can be in."""
    size = len(network.parameters)
    one = 2 * size
    # Source, target, whether it can be hidden, and the entries of its rate, routing, 1 - q and q.
    rows = [(-1, OUTSIDE, False, one, one, one, one)]
    for source, target, task_class, probability in network.routes:
        if source == OUTSIDE:
            entrance = entrance_of(network, task_class)
            rows.append((entrance, target, False, one, probability, one, one))
            continue
        place, inner = network.places[source], target != OUTSIDE
        q = network.fraction[place.station]
        hides = inner and network.parameters[q].known != 1
        rows.append((source, target, hides, place.rate, probability, size + q, q if inner else one))
    for task_class in placed_classes:
        entrance = entrance_of(network, task_class, inside=True)
        rows += [(entrance, place, *rows[0][2:]) for place in network.reachable(task_class)]
    table = np.array(sorted(rows, key=lambda row: row[0]), np.int32)
    sources, targets, hidden, _, routing = table.T[:5].copy()
    factors = np.ascontiguousarray(table[:, [3, 4, 5, 3, 4, 6]].reshape(-1, 3))
    return RouteTable(sources, targets, hidden > 0, routing, factors)
