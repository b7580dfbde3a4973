"""Arrivals that follow the hour and the day. No hidden path bears on them, so they are drawn apart.

    count in a cell ~ Poisson(its length * the rate of its day * the factor of its interval)

The days' rates are Gammas around one mean, and the factors are Gammas around 1. Each group has an
unknown CV, so that noise is not taken for a rush or for a busy day. The classes share both.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from qjax.logs.calendar import Traffic, intervals_in, traffic_in
from qjax.logs.log import Log
from qjax.logs.scales import arrival_counts
from qjax.model.network import Network
from qjax.model.priors import Prior
from qjax.samplers.contract import Posterior

FEWEST_DAYS = 3  # to tell how much they vary
_MANY = 10  # arrivals
_LANES, _WARMUP, _STEPS, _KEPT = 16, 30, 8, 1000
# A day's CV has a half-normal prior, and the log of the factors' CV a uniform one.
_DAY_CVS, _DAY_SCALE = (np.arange(80) + 0.5) / 80, 0.3
_INTERVAL_CVS = np.geomspace(0.03, 3.0, 30)


class _Group:
    """Poisson counts, each with a Gamma factor of mean 1 on what is expected of it."""

    def __init__(self, counts: np.ndarray, cvs: np.ndarray, log_prior: np.ndarray) -> None:
        self.counts, self.cvs, self.shapes = counts, cvs, cvs**-2
        shapes = self.shapes[:, None]
        self.constant = log_prior + (
            gammaln(shapes + counts) - gammaln(shapes) + shapes * np.log(shapes)
        ).sum(1)

    def draw_shape(self, expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """[lane, 1] with the factors summed out. `expected` is [lane, count]."""
        shapes = self.shapes[:, None]
        weights = self.constant - ((shapes + self.counts) * np.log(shapes + expected[:, None])).sum(
            2
        )
        return np.asarray(
            self.shapes[np.argmax(weights + rng.gumbel(size=weights.shape), axis=1), None]
        )

    def draw_factors(
        self, shape: np.ndarray, expected: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return np.asarray(rng.gamma(shape + self.counts) / (shape + expected))


class ProfileDraws(NamedTuple):
    rate: np.ndarray  # [draw] of all classes, on average over the watched time
    factors: np.ndarray  # [draw, interval] on that; 0 where closed or never watched
    variation: np.ndarray  # [draw] the CV of the days


def draw_profile(
    traffic: Traffic, size: int, prior: tuple[float, float], draws: int, rng: np.random.Generator
) -> ProfileDraws:
    """`prior` is the Gamma of the mean rate, and `size` the number of intervals."""
    cells, arrivals, watched = traffic
    exposure, counts = np.zeros((2, cells.day.max() + 1, size))
    np.add.at(exposure, (cells.day, cells.interval), watched)
    np.add.at(counts, (cells.day, cells.interval), arrivals)
    whole, kept = exposure.sum(), exposure.sum(1) > 0
    seen = (exposure.sum(0) > 0) & ~_closed(counts.sum(0), exposure.sum(0))
    exposure, counts = (table[kept][:, seen] for table in (exposure, counts))
    days = _Group(counts.sum(1), _DAY_CVS, -((_DAY_CVS / _DAY_SCALE) ** 2) / 2)
    hours = _Group(counts.sum(0), _INTERVAL_CVS, 0 * _INTERVAL_CVS)
    total, varies = counts.sum() + prior[0], len(counts) >= FEWEST_DAYS
    factors, mean = (
        np.ones((_LANES, seen.sum())),
        np.full((_LANES, 1), total / (exposure.sum() + prior[1])),
    )
    rates, shape, found = np.tile(mean, len(counts)), np.full((_LANES, 1), np.inf), []
    for _ in range(_WARMUP - (-draws // _LANES)):
        expected = rates @ exposure
        factors = hours.draw_factors(hours.draw_shape(expected, rng), expected, rng)
        length = factors @ exposure.T
        if varies:
            shape = days.draw_shape(mean * length, rng)
            mean = _draw_mean(mean, shape, (days.counts, length), prior, rng)
            rates = mean * days.draw_factors(shape, mean * length, rng)
        else:
            mean = rng.gamma(total, size=(_LANES, 1)) / (prior[1] + length.sum(1, keepdims=True))
            rates = np.tile(mean, len(counts))
        average = factors @ exposure.sum(0) / whole if seen.any() else np.ones(_LANES)
        found.append((mean[:, 0] * average, factors / average[:, None], shape[:, 0] ** -0.5))
    rate, own, variation = (
        np.concatenate(part[_WARMUP:])[:draws] for part in zip(*found, strict=True)
    )
    kept_rows = np.linspace(0, draws, min(draws, _KEPT), endpoint=False).astype(int)
    every = np.zeros((len(kept_rows), size))
    every[:, seen] = own[kept_rows]
    return ProfileDraws(rate, every, variation[kept_rows])


def _closed(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """[interval] whether it lies in a stretch with no arrival, where many were to be expected."""
    stretch, empty = np.cumsum(counts > 0), counts == 0
    expected = np.bincount(stretch, exposure * empty) * counts.sum() / max(exposure.sum(), 1e-300)
    return np.asarray(empty & (expected[stretch] > _MANY))


def _draw_mean(
    mean: np.ndarray,
    shape: np.ndarray,
    days: tuple[np.ndarray, np.ndarray],
    prior: tuple[float, float],
    rng: np.random.Generator,
) -> np.ndarray:
    """Metropolis steps on its log, with the days' rates summed out."""
    counts, length = days

    def log_density(rate: np.ndarray) -> np.ndarray:
        terms = ((shape + counts) * np.log(shape + rate * length)).sum(1, keepdims=True)
        return np.asarray((prior[0] + counts.sum()) * np.log(rate) - prior[1] * rate - terms)

    reach, old = 2.4 * np.sqrt(1 / (counts.sum() + 1) + 1 / shape / len(counts)), log_density(mean)
    for _ in range(_STEPS):
        trial = mean * np.exp(reach * rng.normal(size=mean.shape))
        new = log_density(trial)
        accepted = new - old > -rng.exponential(size=mean.shape)
        mean, old = np.where(accepted, trial, mean), np.where(accepted, new, old)
    return mean


def with_profile(
    posterior: Posterior, network: Network, log: Log, prior: Prior, seed: int
) -> Posterior:
    """With the arrival rates drawn afresh beside their profile, if the model has one."""
    if network.model.arrivals is None:
        return posterior
    intervals, theta = intervals_in(network.model, log), posterior.theta.copy()
    traffic, rng = traffic_in(log, intervals), np.random.default_rng([seed, 5])
    entering = np.array(network.arrival) >= 0
    own, size = np.array(network.arrival)[entering], theta.shape[0] * theta.shape[1]
    found = draw_profile(
        traffic, intervals.size, (prior.shape[own].sum(), prior.rate[own].mean()), size, rng
    )
    shares = rng.dirichlet(prior.shape[own] + arrival_counts(log).sum(0)[entering], size)
    theta[..., own] = (found.rate[:, None] * shares).reshape(*theta.shape[:2], -1)
    doubts = []
    if traffic.left_out:
        doubts.append(
            f"Nobody came in {traffic.left_out:,} whole cycle(s) among busy ones. "
            "They are taken to "
            "be closed or missing from the log, so the rates and the predictions are "
            "for the others."
        )
    if len(np.unique(traffic.cells.day)) - traffic.left_out < FEWEST_DAYS:
        doubts.append(
            f"The log holds under {FEWEST_DAYS} cycles or realizations, too few to tell how much "
            "busier one is than another. Predictions take each to be like these."
        )
    profile = {"factors": found.factors, "variation": found.variation}
    return replace(posterior, theta=theta, profile=profile, warnings=(*posterior.warnings, *doubts))
