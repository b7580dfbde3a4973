"""The strictness of a loose line whose order of service is known."""

from bisect import bisect
from collections import Counter

import numpy as np

from qjax.logs.seats import FAR, Spells

_GRID = (np.arange(1 << 14) + 0.5) / (1 << 14)


def strictness_given(spells: Spells, seated: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Evenly spaced quantiles of its posterior. The visits are in the order of their seats."""
    run, came, times, ranks = (c.tolist() for c in (spells.run, spells.came, seated, rank))
    waiting: list[int] = []
    joins: Counter[tuple[bool, int]] = Counter()  # by whether in turn, and the points to join at
    for seat in np.lexsort((spells.came, spells.run)).tolist():
        while waiting and (run[waiting[0]], times[waiting[0]]) <= (run[seat], came[seat]):
            del waiting[0]
        position, due = bisect(waiting, seat), len(waiting)
        while due and ranks[waiting[due - 1]] > ranks[seat]:
            due -= 1
        if came[seat] > -FAR and times[seat] < FAR:
            joins[position == due, len(waiting) + 1] += 1
        waiting.insert(position, seat)
    log_density = np.zeros(len(_GRID))
    for (in_turn, points), count in joins.items():
        log_density += count * np.log(in_turn * _GRID + (1 - _GRID) / points)
    mass = np.cumsum(np.append(0, np.exp(log_density - log_density.max())))
    return np.interp(_GRID, mass / mass[-1], np.linspace(0, 1, len(mass)))
