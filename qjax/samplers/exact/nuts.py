"""BlackJAX's No-U-Turn sampler on the collapsed posterior, for a batch of chains."""

from functools import partial, reduce
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation import mass_matrix, step_size, window_adaptation
from jax import Array, lax

from qjax.kernels import differentiable
from qjax.runtime.blocks import is_wide
from qjax.runtime.devices import replicate, spread
from qjax.samplers.contract import Outcome
from qjax.samplers.exact.modes import Mode, hop
from qjax.samplers.exact.proposal import Tuned
from qjax.samplers.exact.target import Target

WARMUP, _ACCEPTANCE, _DOUBLINGS = 300, 0.8, 8  # The averaged step then accepts about 0.84.
_BLOCK, _BETWEEN_HOPS = 10, 3  # the most iterations in one call, with one mode and with several
_PRIOR_POINTS = 5  # for each coordinate: the weight of the last metric in the next
_TRACES = "acceptance_rate", "diverging", "n_steps", "lp", "energy"  # ArviZ's names for a report


class NutsChain(NamedTuple):
    point: Any  # [chain, coordinate]
    seed: Any  # [chain, 2]
    iterations: Any  # [chain] to make in this call
    step_size: Any  # [chain]
    metric: Any  # [chain, coordinate, coordinate] the inverse of the mass matrix


class NutsReport(NamedTuple):
    point: Any  # [chain, iteration, coordinate]
    acceptance: Any  # [chain, iteration], like the rest
    diverged: Any
    gradients: Any
    height: Any
    energy: Any


class Nuts:
    """A `Sampler` whose chains share a step size and a metric. Only a `hop` changes their mode."""

    def __init__(
        self, target: Target, modes: list[Mode], tuned: Tuned, chains: int, rng: np.random.Generator
    ) -> None:
        self.target, self.modes, self.rng = target, modes, rng
        self.points = tuned.starts(chains, rng)
        self.metric = np.atleast_2d(np.cov(tuned.points.T, aweights=tuned.weights))
        self.step_size = 0.5 * len(self.metric) ** -0.25
        self.shared = target.packed, *replicate((target.space, target.ceiling))
        self.part = min(-(-chains // jax.device_count()), target.part // 8) if is_wide() else 1
        self.block = 1  # iterations that take about a second, going by the last call's gradients
        self.totals = np.zeros(4)  # iterations, then the sums of three fields of a `NutsReport`
        self.traces: dict[str, np.ndarray] = {}

    def warm_up(self, iterations: int) -> None:
        """BlackJAX's window adaptation, an iteration at a time so that it can stop and resume."""
        runner, size, window, averaging = self.target.runner, len(self.metric), [], None
        start, learn, average = step_size.dual_averaging_adaptation(_ACCEPTANCE)
        empty, add, estimate = mass_matrix.mass_matrix_adaptation(False, _PRIOR_POINTS * size)
        runner.bar.expect(iterations)
        for in_window, ends_window in window_adaptation.build_schedule(iterations, 25).tolist():
            if not runner.has_time(0.6):
                return
            # With the default `mu`, ten times the step, no move was accepted after a warm-up of 30.
            averaging = averaging or start(self.step_size)._replace(mu=np.log(self.step_size))
            report = self._run(1, np.exp(float(averaging.log_step_size)))
            averaging = learn(averaging, report.acceptance.mean())
            self.step_size = float(average(averaging))
            window += [self.points] if in_window else []
            if ends_window:  # Each chain is centred, as they may be in different modes.
                unit = np.sqrt(np.diag(self.metric))  # BlackJAX's regulariser assumes a scale of 1.
                points, square = np.vstack(window - np.mean(window, 0)) / unit, np.outer(unit, unit)
                moments = reduce(jax.jit(add), points, empty(size, self.metric / square))
                self.metric = square * np.asarray(estimate(moments).inverse_mass_matrix)
                window, averaging = [], None
            runner.bar.advance()

    def advance(self, draws: int, stride: int) -> np.ndarray:
        left, parts = stride * min(draws, max(self.block // stride, 1)), []
        while left:
            report = self._run(min(left, self.block), self.step_size)
            if len(self.modes) > 1:
                self.points = hop(self.target, self.modes, self.points, self.rng)
            self.totals += [report.acceptance.size, *map(np.sum, report[1:4])]
            parts.append(report)
            left -= report.point.shape[1]
        points, *traces = (
            np.hstack(own)[:, stride - 1 :: stride] for own in zip(*parts, strict=True)
        )
        self.traces = dict(zip(_TRACES, traces, strict=True))
        return self.target.parameters(points, self.rng)

    def outcome(self, dropped: float) -> Outcome:
        acceptance, diverged, steps = self.totals[1:] / self.totals[0]
        figures = {"sampler": "nuts", "acceptance": acceptance, "divergences": int(self.totals[2])}
        note = f"Independent proposals fit badly, so NUTS drew, with {steps:.0f} gradients a draw."
        found = Outcome(figures | {"gradients_a_draw": steps}, [note])
        if diverged > 0.002:
            found.warnings.append(
                f"NUTS diverged in {diverged:.1%} of its iterations, so it may have missed a "
                "narrow part of the posterior. Confirm the result with --method gibbs, or use a "
                "firmer rate_prior."
            )
        return found

    def _run(self, iterations: int, step: float) -> NutsReport:
        count, size = self.points.shape
        seeds = self.rng.integers(1 << 32, size=(count, 2), dtype=np.uint32)
        alike = (np.array([value] * count) for value in (iterations, step, self.metric))
        run = partial(
            spread, _iterate, self.shared, NutsChain(self.points, seeds, *alike), self.part
        )
        rows = self.target.runner.recall(lambda: np.dstack(run())[:, :iterations])
        report = NutsReport(rows[..., :size], *np.moveaxis(rows[..., size:], -1, 0))
        self.points, most = report.point[:, -1], _BETWEEN_HOPS if len(self.modes) > 1 else _BLOCK
        self.block = int(np.clip(self.target.block / 2 / report.gradients.mean(1).sum(), 1, most))
        return report


def _iterate(shared: Any, chains: NutsChain) -> NutsReport:
    """Move a batch of chains. The report is padded with zeros to `_BLOCK` iterations."""
    alike = NutsChain(0, 0, None, 0, 0)
    move = jax.vmap(_move, (None, alike))
    return move(shared, chains._replace(iterations=chains.iterations[0]))


def _move(shared: Any, chain: NutsChain) -> NutsReport:
    packed, space, ceiling = shared

    def log_density(point: Array) -> Array:
        theta, density = space.unfold(point[None])
        usable = (theta[0, space.rates] <= ceiling).all()
        entries = space.entries(jnp.where(usable, theta[0], 0.0))
        return jnp.where(usable, density[0] + differentiable.total(packed, entries), -jnp.inf)

    nuts = blackjax.nuts(log_density, chain.step_size, chain.metric, max_num_doublings=_DOUBLINGS)
    key = jax.random.wrap_key_data(chain.seed, impl="threefry2x32")

    def iterate(i: Array, carry: tuple[Any, NutsReport]) -> tuple[Any, NutsReport]:
        state, info = nuts.step(jax.random.fold_in(key, i), carry[0])
        new = state.position, info.acceptance_rate, info.is_divergent, info.num_integration_steps
        return state, jax.tree.map(
            lambda rows, row: rows.at[i].set(row),
            carry[1],
            NutsReport(*new, state.logdensity, info.energy),
        )

    blank = NutsReport(jnp.zeros((_BLOCK, len(chain.point))), *jnp.zeros((5, _BLOCK)))
    return lax.fori_loop(0, chain.iterations, iterate, (nuts.init(chain.point), blank))[1]
