"""The posterior density and the likelihood with the hidden paths summed out, in batches."""

from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.dynamics.arrays import attach_log
from qjax.dynamics.density import path_log_density
from qjax.dynamics.terms import extend
from qjax.kernels import likelihood
from qjax.kernels.rows import STIFF, Packed, pack, pad_entries, regrouped
from qjax.lattice.lattice import build_lattice
from qjax.logs.log import Log
from qjax.model.network import Network
from qjax.runtime.blocks import is_wide, most_floats
from qjax.runtime.devices import make_room_to_compile, replicate, spread
from qjax.runtime.padding import power_of_two
from qjax.runtime.runner import Runner
from qjax.samplers.exact.space import Space, make_space
from qjax.samplers.problem import Problem, starting_values

_GRADIENTS, _STIFF_PART = 4, 8  # points to a device at a time
_SLOPES = 8
_PASSING = 4  # A batch's search bears steps this much stiffer, which cost less than a compilation.
_FLOATS_A_STATE = 32  # that the likelihood holds at one point, with its padding
_EFFORT_A_SECOND = 3e7  # times points; sizes the steps between checkpoints and the tuning rounds


class Target:
    """The log posterior of a problem's light periods, up to a constant, in a `Space`."""

    def __init__(self, problem: Problem, runner: Runner, reach: np.ndarray | None = None) -> None:
        """`reach` stands in for the lattice's own."""
        self.problem, self.runner, lattice = problem, runner, problem.lattice
        self.space = make_space(problem.network, problem.prior, len(problem.log.tasks))
        self.hurried = False  # whether the time limit cut the search for its modes short

        self.effort = effort = lattice.gap_effort[~lattice.settled].sum() + 100
        self.part = 64 if effort < 100_000 else 32 if effort < 3_000_000 else 16
        self.block = int(np.clip(power_of_two(int(_EFFORT_A_SECOND / effort)), 64, 2048))
        self.gradients = _SLOPES if effort < 100_000 else _GRADIENTS
        if is_wide():
            self.part, self.gradients = wide_part(len(lattice.state_load)), _SLOPES
            self.block = max(self.block, self.part)

        self.at_once = self.block  # the points that take about a second, near the modes
        self.reach = lattice.reach(lattice.needs_series) if reach is None else reach
        self.ceiling = self.space.ceiling  # See `allow`.

    @cached_property
    def packed(self) -> Packed:
        """On every device."""
        return replicate(pack(self.problem.lattice))

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """[start, coordinate] dispersed points, from which to seek the modes."""
        problem = self.problem
        theta = starting_values(problem.network, problem.log, problem.prior, count, rng)
        return self.space.fold(theta)

    def allow(self, points: np.ndarray) -> None:
        """Raise the ceiling far above these points, which the data favour.

        Above it the density is taken as 0, since a wild proposal could take for ever to cross.
        """
        theta = self.space.unfold(points)[0]
        self.ceiling = np.maximum(self.ceiling, 100 * theta[:, self.space.rates].max(0))
        if (theta * self.reach).max() > STIFF / 4:
            self.at_once = max(self.block // 8, 64)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """[point] the log density."""
        with np.errstate(over="ignore", invalid="ignore"):
            theta, density = self.space.unfold(points)
            usable = np.flatnonzero((theta[:, self.space.rates] <= self.ceiling).all(1))
        found = np.full(len(points), -np.inf)
        found[usable] = self.likelihoods(theta[usable]) + density[usable]
        return np.where(np.isnan(found), -np.inf, found)

    def likelihoods(self, theta: np.ndarray) -> np.ndarray:
        """[point] the log-likelihood at [point, parameter], without the arrivals' term."""
        # A batch runs as long as its fastest rates need, so like goes with like.
        reach = (theta[:, : len(self.reach)] * self.reach).max(1)
        order, mild = np.argsort(reach, kind="stable"), int((reach <= STIFF).sum())
        found = np.empty(len(theta))
        for chosen, part in ((order[:mild], self.part), (order[mild:], _STIFF_PART)):
            step = self.block * part // self.part
            for low in range(0, len(chosen), step):
                at = chosen[low : low + step]
                found[at] = self.runner.recall(partial(self._spread, theta[at], part, False))
        return found

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log density, its gradient, and each coordinate's `Space.information`."""
        theta, density = self.space.unfold(points)
        step = max(self.block // 8, 2 * _GRADIENTS)
        rows = np.concatenate(
            [
                self.runner.recall(partial(self._spread, part, self.gradients, True))
                for part in np.split(theta, range(step, len(theta), step))
            ]
        )

        statistics = rows[:, 1:].reshape(len(rows), 2, -1)[:, :, : self.problem.arrivals.shape[1]]
        # Parts of one size need one compilation.
        parts = np.resize(np.arange(len(points)), (-(-len(points) // _SLOPES), _SLOPES))
        slope = np.concatenate([_slope(self.space, points[at], statistics[at]) for at in parts])
        slope = slope[: len(points)]
        density = density + rows[:, 0]
        sound = np.isfinite(density) & np.isfinite(slope).all(1)
        return (
            np.where(sound, density, -np.inf),
            np.where(sound[:, None], slope, 0.0),
            np.nan_to_num(self.space.information(statistics[:, 0]), nan=1.0, posinf=1.0),
        )

    def parameters(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """From [chain, draw, coordinate] to parameters, with arrival rates from their Gamma."""
        problem, (chains, draws, size) = self.problem, points.shape
        theta = self.space.unfold(points.reshape(chains * draws, size))[0].reshape(
            chains, draws, -1
        )
        index, prior = problem.network.indices("arrival_rate"), problem.prior
        shape, rate = problem.arrivals[:, index] + [prior.shape[index], prior.rate[index]]
        theta[..., index] = rng.gamma(shape, 1 / rate, (chains, draws, len(index)))
        return theta

    def _spread(self, theta: np.ndarray, part: int, with_statistics: bool) -> np.ndarray:
        passing = with_statistics and self.problem.one_of_many
        stiff = bool((theta * self.reach).max() > STIFF * (_PASSING if passing else 1))
        seat = None if stiff else self.problem.seat
        if seat and (found := seat.evaluate(extend(theta), with_statistics)) is not None:
            return found
        function = (_EXPECTATIONS if with_statistics else _TOTALS)[stiff]
        return spread(function, self.packed, pad_entries(extend(theta)), part)


def wide_part(states: int) -> int:
    """The points to evaluate side by side in the wide layout."""
    return int(np.clip(power_of_two(most_floats() / _FLOATS_A_STATE / (states + 1)) // 2, 8, 512))


@jax.jit
def _slope(space: Space, points: Array, statistics: Array) -> Array:
    def expected(points: Array) -> Array:
        theta, density = space.unfold(points)
        return (density + path_log_density(statistics, theta)).sum()

    return jax.grad(expected)(points)


def _total(packed: Packed, entries: Array, *, stiff: bool) -> Array:
    return likelihood.total(packed, likelihood.evaluate(packed.table, entries), stiff=stiff)


def _expectations(packed: Packed, entries: Array, *, stiff: bool) -> Array:
    found, statistics = likelihood.expectations(packed, entries, stiff=stiff)
    return jnp.column_stack([found, statistics.reshape(len(found), -1)])


_TOTALS = {stiff: partial(_total, stiff=stiff) for stiff in (False, True)}
_EXPECTATIONS = {stiff: partial(_expectations, stiff=stiff) for stiff in (False, True)}


class ByPeriod:
    """The log-likelihood of each busy period, given the arrivals. A crowded one's is NaN.

    With `most`, neighbours are summed until there are no more terms than that.
    """

    def __init__(self, network: Network, log: Log, max_states: int, most: int = 1 << 30) -> None:
        self.lattice = lattice = build_lattice(attach_log(network, log), max_states)
        periods = len(lattice.outcomes)
        self.group = np.arange(periods) * min(periods, most) // max(periods, 1)
        self.reach = lattice.reach(lattice.needs_series)
        group = self.group[lattice.gap_period[lattice.stretch_gaps[:-1]]]
        make_room_to_compile()
        with jax.enable_x64(True):
            self.packed = replicate(regrouped(pack(lattice), group))

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """[draw, busy period] at [draw, parameter]."""
        function = _STRETCHES[bool((theta * self.reach).max() > STIFF)]
        part = wide_part(len(self.lattice.state_load)) if is_wide() else 32
        with jax.enable_x64(True):
            found = spread(function, self.packed, pad_entries(extend(theta)), part)
        count = self.group.max(initial=-1) + 1
        found = np.pad(found[:, :count], [(0, 0), (0, max(count - found.shape[1], 0))])
        found[:, self.group[self.lattice.crowded]] = np.nan
        return np.asarray(found)


def _stretches(packed: Packed, entries: Array, *, stiff: bool) -> Array:
    values = likelihood.evaluate(packed.table, entries)
    return likelihood.by_stretch(packed, values, stiff=stiff).T


_STRETCHES = {stiff: partial(_stretches, stiff=stiff) for stiff in (False, True)}
