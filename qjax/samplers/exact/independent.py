"""Metropolis-Hastings with independent proposals, whose densities are found in large batches."""

import numpy as np

from qjax.samplers.contract import Outcome
from qjax.samplers.exact.proposal import Tuned
from qjax.samplers.exact.target import Target
from qjax.samplers.problem import Problem


class Independent:
    """A `Sampler` of the collapsed posterior. An iteration tries `tries` proposals."""

    def __init__(
        self, problem: Problem, target: Target, tuned: Tuned, chains: int, rng: np.random.Generator
    ) -> None:
        self.problem, self.target, self.tuned, self.rng = problem, target, tuned, rng
        self.tries = max(int(0.7 / tuned.efficiency), 1)
        self.points = tuned.points[rng.choice(len(tuned.points), chains, p=tuned.weights)]
        self.weights = self._weigh(self.points)
        self.proposed = self.accepted = 0

    def advance(self, draws: int, stride: int) -> np.ndarray:
        chains, every = len(self.points), self.tries * stride
        steps = every * min(draws, max(self.target.block // (chains * every), 1))
        points = self.tuned.proposal.draw(chains * steps, self.rng)
        weights = self._weigh(points)
        bars = weights + self.rng.exponential(size=len(points))
        points, weights = np.vstack([points, self.points]), np.append(weights, self.weights)
        held = np.empty((chains, steps), np.int64)
        for chain in range(chains):
            at = chains * steps + chain
            for step in range(steps):
                if bars[chain * steps + step] > weights[at]:
                    at = chain * steps + step
                    self.accepted += 1
                held[chain, step] = at
        self.proposed += held.size
        self.points, self.weights = points[held[:, -1]], weights[held[:, -1]]
        theta = self.target.space.unfold(points[held[:, every - 1 :: every].ravel()])[0]
        return self.problem.draw_arrival_rates(theta.reshape(chains, steps // every, -1), self.rng)

    def outcome(self, dropped: float) -> Outcome:
        acceptance = self.accepted / self.proposed
        note = f"Independent proposals were accepted {acceptance:.0%} of the time"
        return Outcome(
            {"sampler": "independent", "acceptance": acceptance, "proposals_a_draw": self.tries},
            [note + (f", and {self.tries} were tried for each draw." if self.tries > 1 else ".")],
        )

    def _weigh(self, points: np.ndarray) -> np.ndarray:
        return self.target(points) - self.tuned.proposal.log_density(points)
