"""The traffic equations: how often a task passes through each place of a network."""

import numpy as np

from qjax.model.network import OUTSIDE, Network, closure

# By class on arrival: the places that it can reach, and its mean visits to each, [draw, place].
VisitCounts = dict[int, tuple[np.ndarray, np.ndarray]]
_MOST_DENSE = 128  # places; up to here one dense solve of many draws beats a sparse solve of each
_SOLVE_CELLS = 1 << 22


def visits_per_arrival(
    network: Network, theta: np.ndarray, discount: np.ndarray | None = None
) -> VisitCounts:
    """Solve visits = entries + moves @ visits at `theta[draw, parameter]`.

    With `discount[draw, place]`, only that share of the tasks that leave a place go on.
    """
    source, target, route_class, probability = np.array(network.routes).T
    found = {}
    for task_class in np.flatnonzero(np.array(network.arrival) >= 0).tolist():
        entering = (source == OUTSIDE) & (route_class == task_class)
        places = np.array(sorted(closure(target[entering].tolist(), network.successors)))
        inner = np.isin(source, places) & (target != OUTSIDE)
        row, column = np.searchsorted(places, [target, source])
        entries = np.zeros((len(theta), len(places)))
        for place, index in zip(row[entering], probability[entering], strict=True):
            entries[:, place] += theta[:, index]
        moves = theta[:, probability[inner]]
        moves = moves if discount is None else moves * discount[:, source[inner]]
        step = max(_SOLVE_CELLS // len(places) ** 2, 1) if len(places) <= _MOST_DENSE else 1
        parts = [
            _solve(entries[low : low + step], moves[low : low + step], row[inner], column[inner])
            for low in range(0, len(theta), step)
        ]
        found[task_class] = places, np.concatenate(parts)
    return found


def _solve(
    entries: np.ndarray, moves: np.ndarray, row: np.ndarray, column: np.ndarray
) -> np.ndarray:
    """[draw, place] visits, where `moves[draw, route]` fills a matrix at `row` and `column`."""
    draws, size = entries.shape
    if size > _MOST_DENSE:  # Then there is one draw.
        from scipy.sparse import csc_matrix, identity, linalg

        matrix = identity(size, format="csc") - csc_matrix((moves[0], (row, column)), (size, size))
        return np.asarray(linalg.splu(matrix).solve(entries.T).T)
    matrix = np.tile(np.eye(size), (draws, 1, 1))
    for target, source, share in zip(row, column, moves.T, strict=True):
        matrix[:, target, source] -= share
    return np.linalg.solve(matrix, entries[:, :, None])[:, :, 0]
