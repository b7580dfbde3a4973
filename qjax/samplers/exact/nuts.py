"""BlackJAX's No-U-Turn sampler on the collapsed posterior, one chain to a device at a time."""

from functools import partial
from itertools import pairwise
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.dynamics.terms import extend
from qjax.kernels import differentiable
from qjax.runtime.devices import replicate, spread
from qjax.samplers.contract import Outcome
from qjax.samplers.exact.modes import Mode, hop
from qjax.samplers.exact.proposal import Tuned
from qjax.samplers.exact.target import Target
from qjax.samplers.problem import Problem

WARMUP = 300
_BLOCK = 10  # the most iterations in one call
_BETWEEN_HOPS = 3
_ACCEPTANCE, _DOUBLINGS = 0.85, 8


class Nuts:
    """A `Sampler`. The chains share one step size and one metric, tuned during warm-up.

    No trajectory crosses from one mode to another, so chains also try to `hop` between them.
    """

    def __init__(
        self,
        problem: Problem,
        target: Target,
        modes: list[Mode],
        tuned: Tuned,
        chains: int,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.target, self.modes, self.rng = problem, target, modes, rng
        self.points = tuned.points[rng.choice(len(tuned.points), chains, p=tuned.weights)]
        self.metric = np.atleast_2d(np.cov(tuned.points.T, aweights=tuned.weights))
        self.step_size = 0.5 * len(self.metric) ** -0.25
        self.shared = target.packed, *replicate((target.space, target.ceiling))
        self.block = 1  # iterations that take about a second, going by the last call's gradients
        self.totals = np.zeros(4)  # iterations, then the sums of what `_iterate` reports

    def warm_up(self, iterations: int) -> None:
        """Tune the step size throughout, and the metric after each of three windows."""
        runner = self.target.runner
        runner.expect(iterations)
        cuts = np.rint(np.array([0, 0.15, 0.4, 0.8, 1]) * iterations).astype(int)
        for first, end in pairwise(cuts.tolist()):
            seen, left = [], end - first
            while left:
                if not runner.has_time(0.6):
                    return
                points, reports = self._run(min(self.block, 5, left))
                seen.append(points)
                left -= points.shape[1]
                error = reports[..., 0].mean() - _ACCEPTANCE
                self.step_size *= np.exp(2 * error / np.sqrt(len(seen)))
                runner.advance(points.shape[1])
            if end < iterations and end - first > 10:
                sample = np.concatenate(seen, axis=1)
                sample = (sample - sample.mean(1, keepdims=True)).reshape(-1, len(self.metric))
                trust = len(sample) / (len(sample) + 5 * len(self.metric))
                measured = sample.T @ sample / len(sample)
                shrunk = trust * measured + (1 - trust) * np.diag(np.diag(measured))
                self.metric = 0.9 * shrunk + 0.1 * self.metric

    def advance(self, draws: int, stride: int) -> np.ndarray:
        left, parts = stride * min(draws, max(self.block // stride, 1)), []
        while left:
            several = len(self.modes) > 1
            points, reports = self._run(min(left, self.block, _BETWEEN_HOPS if several else left))
            if several:
                self.points = hop(self.target, self.modes, self.points, self.rng)
            self.totals += [reports[..., 0].size, *reports.sum((0, 1))]
            parts.append(points)
            left -= points.shape[1]
        points = np.concatenate(parts, axis=1)[:, stride - 1 :: stride]
        theta = self.target.space.unfold(points.reshape(-1, points.shape[2]))[0]
        return self.problem.draw_arrival_rates(theta.reshape(*points.shape[:2], -1), self.rng)

    def outcome(self, dropped: float) -> Outcome:
        acceptance, diverged, steps = self.totals[1:] / self.totals[0]
        found = Outcome(
            {
                "sampler": "nuts",
                "acceptance": acceptance,
                "divergences": int(self.totals[2]),
                "gradients_a_draw": steps,
            },
            [f"Independent proposals fit badly, so NUTS drew, with {steps:.0f} gradients a draw."],
        )
        if diverged > 0.002:
            found.warnings.append(
                f"NUTS diverged in {diverged:.1%} of its iterations, so it may have missed a "
                "narrow part of the posterior. Confirm the result with --method gibbs, or use a "
                "firmer rate_prior."
            )
        return found

    def _run(self, iterations: int) -> tuple[np.ndarray, np.ndarray]:
        """[chain, iteration, ...] the points, and each iteration's report."""
        chains, size = self.points.shape
        seeds = self.rng.integers(1 << 32, size=(chains, 2), dtype=np.uint32)
        tuning = (np.broadcast_to(x, (chains, *np.shape(x))) for x in (self.step_size, self.metric))
        batch = self.points, seeds, np.full(chains, iterations), *tuning
        rows = self.target.runner.recall(partial(spread, _iterate, self.shared, batch, 1))
        self.points = rows[:, iterations - 1, :size]
        gradients = chains * rows[:, :iterations, -1].mean()
        self.block = int(np.clip(self.target.block // (2 * gradients), 1, _BLOCK))
        return rows[:, :iterations, :size], rows[:, :iterations, size:]


def _iterate(shared: Any, batch: Any) -> Array:
    """[1, iteration, (*point, acceptance, whether it diverged, gradients)] for one chain."""
    packed, space, ceiling = shared
    point, seed, iterations, step_size, metric = (array[0] for array in batch)

    def log_density(point: Array) -> Array:
        theta, density = space.unfold(point[None])
        usable = (theta[0, space.rates] <= ceiling).all()
        entries = extend(jnp.where(usable, theta[0], 0.0))
        return jnp.where(usable, density[0] + differentiable.total(packed, entries), -jnp.inf)

    nuts = blackjax.nuts(log_density, step_size, metric, max_num_doublings=_DOUBLINGS)

    def iterate(i: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), i)
        state, info = nuts.step(key, carry[0])
        report = jnp.array([info.acceptance_rate, info.is_divergent, info.num_integration_steps])
        return state, carry[1].at[i].set(jnp.concatenate([state.position, report]))

    rows = jnp.zeros((_BLOCK, len(point) + 3))
    return lax.fori_loop(0, iterations, iterate, (nuts.init(point), rows))[1][None]
