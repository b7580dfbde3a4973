"""What a model's routes allow between two visits that a log lists one after the other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qjax.logs.cells import look_up
from qjax.logs.shapes import OUT
from qjax.model.network import OUTSIDE, Network, closure

NO_WAY, UNCLEAR = -1, -2


class Ways(NamedTuple):
    """Indexed by the log's stations, and from the end by -1, IN and OUT.

    A station is *unlisted* if the log has no visit to it.
    """

    names: list[str]  # the log's, then those of unlisted stations
    known: np.ndarray  # whether the model has it
    depth: np.ndarray  # the fewest moves from the entry
    sends_on: np.ndarray  # whether a route leads from it to any station
    exits: np.ndarray  # [class on arrival, and -1 for any; station] whether it can leave from there
    direct: np.ndarray  # [from, to] for some class
    via: np.ndarray  # [from, to] the last unlisted station between them, NO_WAY or UNCLEAR


def _any_ways(names: Sequence[str]) -> Ways:
    """With no model, every move is possible, and so is an unlisted station before each."""
    size, added = len(names) - OUT, []
    for name in (*names, "exit"):
        added.append(f"before {name}")
        while added[-1] in names:
            added[-1] += "_"
    via = np.full(size, NO_WAY)
    via[: len(names)], via[OUT] = len(names) + np.arange(len(names)), 2 * len(names)
    everywhere, square = np.ones(size, bool), (size, size)
    return Ways(
        [*names, *added],
        *(~everywhere, np.zeros(size), everywhere, everywhere[None]),
        *(np.broadcast_to(True, square), np.broadcast_to(via, square)),
    )


def ways_in(
    network: Network | None, names: Sequence[str], listed: np.ndarray, timed: np.ndarray
) -> Ways:
    """`listed` and `timed` mark the names that have a visit, and those that have an arrival."""
    if network is None:
        return _any_ways(names)
    entry, way_out, stranger = (len(network.stations) + k for k in range(3))
    moves = np.zeros((stranger + 1, stranger + 1), bool)
    for source, target, *_ in network.routes:
        moves[
            entry if source == OUTSIDE else network.place_station[source],
            way_out if target == OUTSIDE else network.place_station[target],
        ] = True
    own = np.concatenate([look_up(names, network.stations)[:-1], [way_out, entry, -1]])
    own[own < 0] = stranger
    unlisted = np.setdiff1d(np.arange(entry), own[: len(names)][listed])
    # An arrival tells of a move out of an unlisted station only if each such move has one.
    untimed = np.setdiff1d(np.arange(entry), own[: len(names)][timed])
    telling = moves[:, untimed].sum(1) == 0
    following = [unlisted[row[unlisted]].tolist() for row in moves]
    via = np.full(moves.shape, NO_WAY)
    for source in np.unique(own):
        for last in closure(following[source], following):
            free = (via[source, moves[last]] == NO_WAY) & telling[last]
            via[source, moves[last]] = np.where(free, len(names) + last, UNCLEAR)
    depth, reached = np.zeros(len(moves)), np.arange(len(moves)) == entry
    while (fresh := moves[reached].any(0) & ~reached).any():
        depth[fresh], reached = depth.max() + 1, reached | fresh
    moves[stranger] = moves[:, stranger] = True  # Its rows are refused later, by name.
    exits = np.zeros((len(network.classes) + 1, len(moves)), bool)
    ends = {route.source for route in network.routes if route.target == OUTSIDE}
    for task_class in range(len(network.classes)):
        places = np.array([*ends.intersection(network.reachable(task_class))], int)
        exits[task_class, network.place_station[places]] = True
    exits[-1], exits[:, stranger] = moves[:, way_out], True
    pairs = np.ix_(own, own)
    return Ways(
        [*names, *network.stations],
        *(own != stranger, depth[own], moves[own, :entry].sum(1) > 0, exits[:, own]),
        *(moves[pairs], via[pairs]),
    )
