"""The posterior of such a model, for the samplers of `exact` and `map`."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from qjax.dynamics.density import COUNT
from qjax.kernels import differentiable, likelihood
from qjax.kernels.rows import STIFF, Packed
from qjax.logs.log import Log
from qjax.model.network import Network
from qjax.model.spec import VARYING
from qjax.runtime.blocks import is_wide
from qjax.runtime.devices import replicate, spread
from qjax.runtime.runner import Runner
from qjax.samplers.exact.space import Space, make_space
from qjax.samplers.exact.target import Target, wide_part
from qjax.samplers.problem import Problem, starting_values
from qjax.samplers.recorded.problem import RecordedProblem, recorded_visits
from qjax.samplers.recorded.queues.levels import UNKNOWN, Levels
from qjax.samplers.recorded.summed.graph import CountLattice
from qjax.samplers.recorded.summed.rates import CountRates

_TILT = 0.25  # the step of the differences that give the mean count's mean and variance
_AT_ONCE = 16  # gradients between two looks at the clock
_VISITS_A_UNIT = 20  # roughly, of the information on a logit below


class CountSpace(NamedTuple):
    """A `Space`, and then a logit for each unknown of varying servers, between its bounds."""

    base: Space
    count_rates: CountRates
    tilt: Any  # [station] zeros
    at: Any  # [unknown] indexes theta. The next five are as in `levels.UNKNOWN`.
    centre: Any
    spread: Any
    low: Any
    high: Any
    logged: Any
    source: Any  # [parameter] indexes the base's theta, and then these unknowns

    @property
    def size(self) -> int:
        return self.base.size + len(self.at)

    @property
    def rates(self) -> Any:
        return self.base.rates

    def entries(self, theta: Array) -> Array:
        """What the kernel takes for one vector of parameters."""
        return self.count_rates.entries(theta[None], self.tilt)

    def unfold(self, points: Any) -> tuple[Any, Any]:
        """See `Space.unfold`."""
        xp, cut = points.__array_namespace__(), points.shape[1] - len(self.at)
        (theta, density), z = self.base.unfold(points[:, :cut]), points[:, cut:]
        below, above = xp.logaddexp(0, -z), xp.logaddexp(0, z)
        y = self.low + (self.high - self.low) * xp.exp(-below)
        density = density - (below + above + ((y - self.centre) / self.spread) ** 2 / 2).sum(1)
        values = xp.where(self.logged, xp.exp(y * self.logged), y)
        return xp.concatenate([theta, values], axis=1)[:, self.source], density

    def fold(self, theta: np.ndarray) -> np.ndarray:
        own = theta[:, self.at]
        y = np.where(self.logged, np.log(np.maximum(own, 1e-300)), own)
        share = np.clip((y - self.low) / (self.high - self.low), 1e-3, 1 - 1e-3)
        return np.hstack([self.base.fold(theta), logit(share)])


class CountTarget(Target):
    """A `Target` whose lattice is that of the counts of servers."""

    space: Any

    def __init__(self, recorded: RecordedProblem, runner: Runner) -> None:
        network, log, prior, visits = (
            recorded.network,
            recorded.log,
            recorded.prior,
            recorded.recorded,
        )
        self.graph = graph = CountLattice(network, log, visits)
        problem = Problem(network, log, prior, recorded.arrivals, graph.lattice, 0, ())
        super().__init__(problem, runner, graph.reach)

        queues, self.stations = visits.queues, network.staffed(VARYING)
        self.levels = (
            Levels(network, queues.queues, queues.varying) if queues and self.stations else None
        )
        self.stays = {own.station: own.stay for own in queues.varying} if queues else {}
        unknowns = self.levels.unknowns if self.levels else np.zeros(0, UNKNOWN)
        patiences = network.indices("patience_rate")
        base = make_space(
            network, replace(prior, service=(*prior.service, *patiences)), len(log.tasks)
        )
        source = np.arange(len(network.parameters))
        source[unknowns["at"]] = len(source) + np.arange(len(unknowns))
        fields = (unknowns[name].copy() for name in ("at", "centre", "spread", "low", "high"))
        at, centre, width, low, high = fields
        tilt, logged = np.zeros(len(network.stations)), unknowns["logged"] > 0
        self.space = CountSpace(
            base, graph.rates, tilt, at, centre, width, low, high, logged, source
        )
        self.ceiling = base.ceiling

        counts = visits.counts[COUNT].copy()
        counts[patiences] = visits.visits["quit"].sum() / max(len(patiences), 1)
        shared = 1 + len(visits.visits) / _VISITS_A_UNIT / max(len(unknowns) - 2, 1)
        self.information = np.append(base.information(counts[None]), [shared] * len(unknowns))

    @cached_property
    def packed(self) -> Packed:
        return replicate(self.graph.pack())

    @cached_property
    def _shared(self) -> tuple[Packed, CountSpace]:
        return self.packed, replicate(self.space)

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        network = self.problem.network
        theta = starting_values(network, self.problem.log, self.problem.prior, count, rng)
        for row in theta if self.levels else ():
            self.levels.start(row, rng)  # type: ignore[union-attr]
            for place in network.places:
                if stay := self.stays.get(place.station):
                    row[place.rate] = rng.uniform(1.1, 2) / stay
        return np.asarray(self.space.fold(theta))

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The information is only a guess, which is enough to scale the coordinates."""
        theta = self.space.unfold(points)[0]
        function = _GRADIENTS[bool((theta * self.reach).max() > STIFF)]
        rows = np.concatenate(
            [
                self.runner.recall(partial(spread, function, self._shared, part, self.gradients))
                for part in np.split(points, range(_AT_ONCE, len(points), _AT_ONCE))
            ]
        )
        sound = np.isfinite(rows).all(1)
        return (
            np.where(sound, rows[:, 0], -np.inf),
            np.where(sound[:, None], rows[:, 1:], 0.0),
            np.tile(self.information, (len(points), 1)),
        )

    def parameters(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With each mean count over the watched time, which belongs to the hidden path.

        The likelihood under a tilt generates its cumulants, given the rest. It is drawn from the
        Gamma that has the first two.
        """
        theta = super().parameters(points, rng)
        flat = theta.reshape(-1, theta.shape[-1])
        rows = points.reshape(len(flat), -1)
        _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        for station in self.stations:
            tilts = np.zeros((3 * len(first), len(self.space.tilt)))
            tilts[:, station] = np.tile([-_TILT, 0, _TILT], len(first))
            tilted = np.hstack([flat[first].repeat(3, axis=0), tilts])
            more, plain, fewer = self.likelihoods(tilted).reshape(-1, 3)[which.ravel()].T
            mean = np.maximum(more - fewer, 1e-12) / (2 * _TILT)
            variance = np.maximum(more - 2 * plain + fewer, 1e-12) / _TILT**2
            at = self.problem.network.index_at("servers", station)
            flat[:, at] = rng.gamma(mean**2 / variance, variance / mean)
        return flat.reshape(theta.shape)

    def _spread(self, theta: np.ndarray, part: int, with_statistics: bool) -> np.ndarray:
        """Each row may end in a tilt."""
        size = len(self.reach)
        function = _TOTALS[bool((theta[:, :size] * self.reach).max() > STIFF)]
        rows = np.pad(theta, [(0, 0), (0, size + len(self.space.tilt) - theta.shape[1])])
        return np.asarray(spread(function, self._shared, rows, part))


def by_realization(network: Network, log: Log, theta: np.ndarray) -> np.ndarray:
    """[draw, realization] the log-likelihood given the arrivals, at [draw, parameter]."""
    recorded = recorded_visits(network, log)
    assert recorded is not None
    graph = CountLattice(network, log, recorded)
    function = _BY_STRETCH[bool((theta * graph.reach).max() > STIFF)]
    part = wide_part(len(graph.lattice.state_load)) if is_wide() else 32
    with jax.enable_x64(True):
        shared = replicate((graph.pack(), graph.rates, np.zeros(len(network.stations))))
        return np.asarray(spread(function, shared, theta, part)[:, : len(log.realizations)])


def _by_stretch(shared: tuple[Packed, CountRates, Array], theta: Array, *, stiff: bool) -> Array:
    packed, rates, tilt = shared
    entries = jax.vmap(rates.entries, (0, None))(theta[:, None], tilt)
    return likelihood.by_stretch(packed, likelihood.evaluate(packed.table, entries), stiff=stiff).T


def _totals(shared: tuple[Packed, CountSpace], rows: Array, *, stiff: bool) -> Array:
    (packed, space), size = shared, len(shared[1].source)
    entries = jax.vmap(space.count_rates.entries)(rows[:, None, :size], rows[:, size:])
    return likelihood.total(packed, likelihood.evaluate(packed.table, entries), stiff=stiff)


def _gradients(shared: tuple[Packed, CountSpace], points: Array, *, stiff: bool) -> Array:
    """[point, 1 + coordinate] the log density, and its gradient."""
    packed, space = shared

    def log_density(point: Array) -> Array:
        theta, prior = space.unfold(point[None])
        return prior[0] + differentiable.total(packed, space.entries(theta[0]), stiff=stiff)

    return jnp.column_stack(jax.vmap(jax.value_and_grad(log_density))(points))


_BY_STRETCH = {stiff: partial(_by_stretch, stiff=stiff) for stiff in (False, True)}
_TOTALS = {stiff: partial(_totals, stiff=stiff) for stiff in (False, True)}
_GRADIENTS = {stiff: partial(_gradients, stiff=stiff) for stiff in (False, True)}
