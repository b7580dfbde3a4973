"""The Gibbs steps for the parameters, given the counts and exposures of complete paths.

A service rate's exposure is the work that its tasks received, which covers processor sharing and
several servers. `density` defines the statistics.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.dynamics.density import COUNT, EXPOSURE
from qjax.model.network import Network
from qjax.model.priors import Prior
from qjax.runtime.compiled import compiled, inlined
from qjax.runtime.padding import offsets
from qjax.runtime.rng import truncated_gamma


class Conditionals(NamedTuple):
    """A prior as compiled code reads it."""

    rates: np.ndarray  # the unknown rates of exponential times
    shape: np.ndarray
    rate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    neighbour_starts: np.ndarray  # [parameter + 1]
    neighbours: np.ndarray  # [neighbour, (parameter, whether it is faster)]
    simplex_starts: np.ndarray
    simplices: np.ndarray
    fractions: np.ndarray
    # These have steps of their own, among the moves on paths.
    of_laws: np.ndarray  # the other unknown rates, and the CVs
    strictnesses: np.ndarray
    pickups: np.ndarray

    def only(self, rates: list[int]) -> "Conditionals":
        """The steps for these rates alone."""
        return self._replace(
            rates=np.array(rates, np.int64),
            simplex_starts=self.simplex_starts[:1],
            fractions=self.fractions[:0],
            of_laws=self.of_laws[:0],
            strictnesses=self.strictnesses[:0],
            pickups=self.pickups[:0],
        )


def make_conditionals(network: Network, prior: Prior) -> Conditionals:
    """Lay out a prior."""
    sides = sorted(side for a, b in prior.order for side in ((a, b, 1), (b, a, 0)))
    table = np.array(sides, np.int64).reshape(-1, 3)
    rates = np.array([*network.indices("arrival_rate"), *prior.service], np.int64)
    of_laws = np.isin(rates, [place.rate for place in network.places if place.remembers])
    return Conditionals(
        rates[~of_laws],
        prior.shape,
        prior.rate,
        prior.low,
        prior.high,
        np.searchsorted(table[:, 0], np.arange(len(network.parameters) + 1)),
        table[:, 1:].copy(),
        offsets(np.array([len(group) for group in network.simplices], np.int64)),
        np.array([index for group in network.simplices for index in group], np.int64),
        np.array(network.indices("observed_fraction"), np.int64),
        np.array([*rates[of_laws], *network.indices("service_cv")], np.int64),
        np.array(network.indices("strictness"), np.int64),
        np.array(network.indices("pickup_time"), np.int64),
    )


@inlined
def range_of(prior: Conditionals, theta: np.ndarray, i: int) -> tuple[float, float]:
    """What its bounds and its neighbours in `rate_order` leave to a parameter."""
    low, high = prior.low[i], prior.high[i]
    for n in range(prior.neighbour_starts[i], prior.neighbour_starts[i + 1]):
        if prior.neighbours[n, 1]:
            high = min(high, theta[prior.neighbours[n, 0]])
        else:
            low = max(low, theta[prior.neighbours[n, 0]])
    return low, high


@compiled
def draw_parameters(
    prior: Conditionals, statistics: np.ndarray, rng: np.ndarray, theta: np.ndarray
) -> None:
    """Update, in place, every unknown of `theta` that has a conjugate step."""
    count, exposure, no_bound = statistics[COUNT], statistics[EXPOSURE], math.inf
    for i in prior.rates:
        low, high = range_of(prior, theta, i)
        shape, rate = prior.shape[i] + count[i], prior.rate[i] + exposure[i]
        theta[i] = truncated_gamma(rng, shape, rate, low, high) if low < high else low
    for group in range(len(prior.simplex_starts) - 1):
        members = prior.simplices[prior.simplex_starts[group] : prior.simplex_starts[group + 1]]
        total = 0.0
        for i in members:
            theta[i] = truncated_gamma(rng, 1 + count[i], 1.0, 0.0, no_bound)
            total += theta[i]
        for i in members:
            theta[i] /= total
    for i in prior.fractions:
        seen = truncated_gamma(rng, 1 + count[i], 1.0, 0.0, no_bound)
        theta[i] = seen / (
            seen + truncated_gamma(rng, 1 + count[len(theta) + i], 1.0, 0.0, no_bound)
        )
