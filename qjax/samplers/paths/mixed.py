"""The parameter step of a mixed log, with its light periods still collapsed.

Given the crowded periods' paths, the parameters' density is that of the light periods times that
of those paths. Independent proposals do not depend on the paths, so the first factor is still
found in large batches, and the second costs next to nothing.
"""

import numpy as np

from qjax.samplers.exact.proposal import Tuned
from qjax.samplers.exact.target import Target, complete
from qjax.samplers.gibbs.paper import Chain

# An iteration tries as many proposals as this effort buys, since the paths' step costs far more.
_EFFORT, _FEWEST_TRIES, _MOST_TRIES = 60_000, 2, 8


class Leaps:
    """A queue of proposals for each chain, refilled in batches of one size."""

    def __init__(self, target: Target, tuned: Tuned, chains: int, rng: np.random.Generator) -> None:
        self.target, self.tuned, self.rng = target, tuned, rng
        tries = int(np.clip(_EFFORT / target.effort, _FEWEST_TRIES, _MOST_TRIES))
        self.queue = np.empty((chains, 0, tries, 2 + len(target.space.known)))
        points = tuned.points[rng.choice(len(tuned.points), chains, p=tuned.weights)]
        self.starts = self._rows(points)

    def take(self, iterations: int) -> np.ndarray:
        """[chain, iteration, try, (log weight, *theta, an exponential draw)] the next proposals."""
        chains, _, tries, width = self.queue.shape
        while self.queue.shape[1] < iterations:
            count = max(self.target.block // (chains * tries), 1) * chains * tries
            rows = self._rows(self.tuned.proposal.draw(count, self.rng))
            self.queue = np.concatenate([self.queue, rows.reshape(chains, -1, tries, width)], 1)
        taken, self.queue = self.queue[:, :iterations], self.queue[:, iterations:]
        return taken

    def _rows(self, points: np.ndarray) -> np.ndarray:
        weights = self.target(points) - self.tuned.proposal.log_density(points)
        theta = self.target.space.unfold(points)[0]
        return np.column_stack([weights, theta, self.rng.exponential(size=len(points))])


def leap(chain: Chain, start: np.ndarray, rows: np.ndarray, statistics: np.ndarray) -> None:
    """Try each proposal in turn. A chain that has accepted none stands at `start`."""
    held = chain.setdefault("leap", start.copy())
    counts = chain.setdefault("leaps", np.zeros(2))
    for row in rows:
        old, new = (one[0] + complete(statistics, one[1:-1]) for one in (held, row))
        accepted = new + row[-1] > old
        counts += (1, accepted)
        if accepted:
            held[:] = row
    chain["theta"][:] = held[1:-1]
