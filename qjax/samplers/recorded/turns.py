"""The strictness of a loose line whose order of service is known."""

import numpy as np

from qjax.logs.seats import FAR, Spells, joins

_GRID = (np.arange(1 << 14) + 0.5) / (1 << 14)


def strictness_given(spells: Spells, seated: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Evenly spaced quantiles of its posterior. The visits are in the order of their seats."""
    waiting, passed, due = joins(spells, seated, rank)[:, (spells.came > -FAR) & (seated < FAR)]
    kinds, counts = np.unique([passed == due, waiting + 1], axis=1, return_counts=True)
    log_density = np.zeros(len(_GRID))
    for in_turn, points, count in zip(*kinds, counts, strict=True):
        log_density += count * np.log(in_turn * _GRID + (1 - _GRID) / points)
    mass = np.cumsum(np.append(0, np.exp(log_density - log_density.max())))
    return np.interp(_GRID, mass / mass[-1], np.linspace(0, 1, len(mass)))
