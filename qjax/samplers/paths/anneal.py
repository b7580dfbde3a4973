"""Ratios of the likelihoods of busy periods, where the hidden paths cannot be summed out.

Between two values of the parameters, a chain moves from one to the other and back in small steps,
and adds up how much each step changes the density of its path (thermodynamic integration). Between
two laws at the same values, paths drawn under each are weighed under both (Bennett's ratio).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from qjax.dynamics.arrays import attach_log
from qjax.dynamics.density import no_statistics, stay_log_densities
from qjax.dynamics.path import HiddenPath
from qjax.logs.log import Log
from qjax.logs.scales import busy_periods
from qjax.model.laws import LOGNORMAL, WEIBULL
from qjax.model.network import Network
from qjax.model.twins import carried_over
from qjax.runtime.rng import stream
from qjax.samplers.contract import Chain
from qjax.samplers.paths.crowded import PathUpdate

_EFFORT, _FEWEST_STEPS, _MOST_STEPS = 1_500_000, 100, 1500  # of one way
_DRAWS, _SETTLING = 150, 40  # paths under each law, and sweeps before the first that counts


class Ratio(NamedTuple):
    """[period] the log of a ratio of likelihoods, and roughly how wrong their sum may be."""

    log: np.ndarray
    error: float


class _Walker:
    """A chain of paths at given parameters."""

    def __init__(self, network: Network, log: Log, theta: np.ndarray) -> None:
        self.update = PathUpdate(attach_log(network, log), 2, 0.0, None)
        self.chain = self.update.start(Chain(theta=theta.copy(), rng=stream(0, 5)))
        sizes = np.diff(busy_periods(log).first_task)
        self.periods, self.period_of = len(sizes), np.repeat(np.arange(len(sizes)), sizes)
        self.move(theta, _SETTLING)

    def move(self, theta: np.ndarray, sweeps: int = 1) -> HiddenPath:
        chain, update = self.chain, self.update
        chain.theta, nothing = theta.copy(), no_statistics(update.logged.network)
        chain.path = update.mover.move(chain, chain.path, sweeps, update.fixed, nothing)[0]
        return chain.path

    def weigh(self, path: HiddenPath, theta: np.ndarray) -> np.ndarray:
        """[period] the log density of a path."""
        weights = stay_log_densities(self.update.logged, path, theta)
        return np.bincount(self.period_of[path.task], weights, self.periods)


def log_ratio(
    network: Network, log: Log, theta: np.ndarray, twin: Network, reference: np.ndarray
) -> Ratio:
    """The likelihood of a network at `theta`, over that of its gamma twin at `reference`."""
    start = carried_over(network, theta, twin)
    walker, found = _Walker(twin, log, start), []
    if any(place.law in (LOGNORMAL, WEIBULL) for place in network.places):
        found.append(_between_laws(_Walker(network, log, theta), theta, walker, start))
    if not np.array_equal(start, reference):
        found.append(_between_values(walker, start, reference))
    return Ratio(sum((r.log for r in found), np.zeros(walker.periods)), sum(r.error for r in found))


def _between_values(walker: _Walker, start: np.ndarray, end: np.ndarray) -> Ratio:
    """The chain lags behind on each way, so the two bracket the answer."""
    steps = int(np.clip(_EFFORT / walker.update.mover.effort, _FEWEST_STEPS, _MOST_STEPS))
    kinds = [parameter.kind for parameter in walker.update.logged.network.parameters]
    scales = np.isin(kinds, ("service_rate", "service_cv"))
    stages = np.linspace(start, end, steps + 1)
    stages[:, scales] = np.geomspace(start[scales], end[scales], steps + 1)
    totals = np.zeros((2, walker.periods))
    for total, way in zip(totals, (stages, stages[::-1]), strict=True):
        walker.move(way[0], _SETTLING)
        for at, theta in enumerate(way):  # the trapezoid rule
            path, before, after = walker.move(theta), way[max(at - 1, 0)], way[min(at + 1, steps)]
            total += (walker.weigh(path, after) - walker.weigh(path, before)) / 2
    return Ratio((totals[1] - totals[0]) / 2, abs(totals.sum()) / 2)


def _between_laws(one: _Walker, theta: np.ndarray, other: _Walker, values: np.ndarray) -> Ratio:
    def gains(walker: _Walker, at: np.ndarray) -> np.ndarray:
        paths = (walker.move(at) for _ in range(_DRAWS))
        return np.array([one.weigh(path, theta) - other.weigh(path, values) for path in paths])

    ours, theirs = gains(one, theta), gains(other, values)
    low, high = np.minimum(ours, theirs).min(0), np.maximum(ours, theirs).max(0)
    for _ in range(50):
        middle = (low + high) / 2
        above = expit(middle - ours).sum(0) > expit(theirs - middle).sum(0)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    # Where the two samples do not meet, the answer may be anywhere between them.
    return Ratio(middle, float(np.maximum(ours.min(0) - theirs.max(0), 0).sum() / 2))
