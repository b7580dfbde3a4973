"""How often a task passes through each place of a network."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qjax.model.network import OUTSIDE, Network


def visits_per_arrival(
    network: Network, theta: np.ndarray, discount: np.ndarray | None = None
) -> np.ndarray:
    """[place, class] the expected visits of one task, by its class on arrival.

    With `discount[place]`, only that share of the tasks that leave a place go on.
    """
    size = len(network.places)
    source, target, task_class, probability = np.array(network.routes).T
    entering, inner = source == OUTSIDE, (source != OUTSIDE) & (target != OUTSIDE)
    entries = np.zeros((size, len(network.classes)))
    np.add.at(entries, (target[entering], task_class[entering]), theta[probability[entering]])
    weight = theta[probability[inner]] * (1.0 if discount is None else discount[source[inner]])
    moves = sparse.csc_matrix((weight, (target[inner], source[inner])), shape=(size, size))
    return np.asarray(splu(sparse.identity(size, format="csc") - moves).solve(entries))
