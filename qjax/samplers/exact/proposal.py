"""A distribution close to the collapsed posterior, from which to propose independently.

Each mode gets a Gaussian copula with margins of its own shape and exponential tails. It starts
from the Laplace approximation and is refitted to importance samples. It decides only how often
proposals are accepted, and never what the draws converge to.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from qjax.samplers.exact.modes import Mode, shares
from qjax.samplers.exact.target import Target

_KNOTS = np.array([-2.2, -1.5, -0.75, 0.0, 0.75, 1.5, 2.2])  # normal scores
_BEND = 0.3  # of a margin beyond its last knot: a square of a normal has an exponential tail
_WIDE_SHARE, _WIDE = 0.03, 1.5  # A few proposals are spread wider by this factor, for safety.
_MOST_ROUNDS = 12
# Minus the correlation within a pair. More would sharpen means further, at the cost of variances.
_LEAN = 0.5


class Copula(NamedTuple):
    """Correlated normal scores, each mapped through straight lines between knots."""

    knots: np.ndarray  # [coordinate, knot] its quantiles at `_KNOTS`
    correlation: np.ndarray

    def place(self, scores: np.ndarray) -> np.ndarray:
        """From normal scores to points."""
        piece = np.clip(np.searchsorted(_KNOTS, scores) - 1, 0, len(_KNOTS) - 2)
        start, slope = self._line(piece)
        past = np.maximum(np.abs(scores) - _KNOTS[-1], 0)
        return start + slope * (scores - _KNOTS[piece] + np.sign(scores) * _BEND * past**2)

    def scores(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `place`, and [point] the log of its Jacobian."""
        piece = (points[:, :, None] > self.knots[:, 1:-1]).sum(-1)
        start, slope = self._line(piece)
        straight = _KNOTS[piece] + (points - start) / slope
        root = np.sqrt(1 + 4 * _BEND * np.maximum(np.abs(straight) - _KNOTS[-1], 0))
        scores = straight.clip(_KNOTS[0], _KNOTS[-1]) + np.sign(straight) * (root - 1) / (2 * _BEND)
        return scores, -np.log(slope * root).sum(1)

    def shape(self, normal: np.ndarray) -> np.ndarray:
        """From independent normals to points."""
        return self.place(normal @ np.linalg.cholesky(self.correlation).T)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        scores, jacobian = self.scores(points)
        factor, size = np.linalg.cholesky(self.correlation), len(self.knots)
        # A triangular solve would wake the threads of BLAS, which then spin beside the kernels.
        squares = (np.einsum("pj,ij->pi", scores, np.linalg.inv(factor)) ** 2).sum(1)
        wide = np.log(_WIDE_SHARE) - squares / (2 * _WIDE**2) - size * np.log(_WIDE)
        mixed = np.logaddexp(np.log1p(-_WIDE_SHARE) - squares / 2, wide)
        return mixed + jacobian - np.log(np.diag(factor)).sum()

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> "Copula":
        """Moved toward a weighted sample, by as much as its effective size warrants."""
        size, effective = len(self.knots), 1 / (weights**2).sum()
        knots = np.empty_like(self.knots)
        for at, column in enumerate(points.T):
            order = np.argsort(column)
            levels = np.cumsum(weights[order]) - weights[order] / 2
            knots[at] = np.interp(special.ndtr(_KNOTS), levels, column[order])
        trust = effective / (effective + 60)
        fitted = self._replace(knots=trust * knots + (1 - trust) * self.knots)
        scores = fitted.scores(points)[0]
        moments = (scores.T * weights) @ scores
        sd = np.sqrt(np.diag(moments))
        change = moments / np.outer(sd, sd) - self.correlation
        # James and Stein's rule: take little of a change that is no larger than its own noise.
        noise = (size * size - size) / effective
        trust *= np.clip(1 - noise / max((change**2).sum(), 1e-12), 0.1, 1)
        return fitted._replace(correlation=self.correlation + trust * change)

    def _line(self, piece: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.arange(len(self.knots))
        return self.knots[rows, piece], (np.diff(self.knots) / np.diff(_KNOTS))[rows, piece]


class Proposal(NamedTuple):
    """A mixture of copulas."""

    parts: list[Copula]
    shares: np.ndarray

    def draw(self, count: int, rng: np.random.Generator, *, paired: bool = False) -> np.ndarray:
        """[count, coordinate] independent points.

        If they are `paired`, the second half is as good a sample, but leans against the first.
        """
        which = rng.choice(len(self.parts), count, p=self.shares)
        points = rng.standard_normal((count, len(self.parts[0].knots)))
        if paired:
            first, second = np.split(points, 2)
            second[:] = np.sqrt(1 - _LEAN**2) * second - _LEAN * first
        points *= np.where(rng.random(count) < _WIDE_SHARE, _WIDE, 1.0)[:, None]
        for index, part in enumerate(self.parts):
            points[which == index] = part.shape(points[which == index])
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(special.logsumexp(self._by_part(points), axis=0))

    def log_weight(self, target: Target, points: np.ndarray) -> np.ndarray:
        """[point] the target's density over this one's."""
        return target(points) - self.log_density(points)

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> "Proposal":
        """One step of expectation-maximization toward a weighted sample."""
        claims = special.softmax(self._by_part(points), axis=0) * weights
        parts = [
            part.refitted(points, claim / claim.sum()) if claim.sum() > 1e-6 else part
            for part, claim in zip(self.parts, claims, strict=True)
        ]
        return Proposal(parts, _floored(0.7 * claims.sum(1) + 0.3 * self.shares))

    def _by_part(self, points: np.ndarray) -> np.ndarray:
        return np.log(self.shares)[:, None] + [part.log_density(points) for part in self.parts]


class Tuned(NamedTuple):
    """A proposal, with a sample of the posterior to start chains from."""

    proposal: Proposal
    efficiency: float  # effective draws for each evaluation, as importance sampling measures it
    points: np.ndarray
    weights: np.ndarray  # flattened, if they were too uneven to use

    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        """[chain, coordinate] points to start from."""
        return self.points[rng.choice(len(self.points), chains, p=self.weights)]


def tune(
    target: Target,
    modes: list[Mode],
    budget: int,
    rng: np.random.Generator,
    rounds: int = _MOST_ROUNDS,
) -> Tuned:
    """Refit the proposal in `rounds` of `budget` evaluations, or until it stops improving."""
    proposal = Proposal([_laplace(mode) for mode in modes], _floored(shares(modes)))
    tried: list[Tuned] = []
    while True:
        points, logs, part = proposal.draw(budget, rng), np.zeros(0), max(target.at_once, 256)
        while len(logs) < budget and (not len(logs) or target.runner.has_time(0.5)):
            logs = np.append(logs, proposal.log_weight(target, points[len(logs) :][:part]))
        points = points[: len(logs)]
        target.runner.bar.advance(budget)
        efficiency, power = _efficiency(logs), 1.0
        # Flattened weights keep a poor proposal from collapsing on a few points.
        while _efficiency(power * logs) < min(0.15, np.isfinite(logs).mean() / 2):
            power *= 0.8
        tried.append(Tuned(proposal, efficiency, points, special.softmax(power * logs)))
        proposal = proposal.refitted(points, tried[-1].weights)
        best = [max(one.efficiency for one in tried[:n]) for n in range(1, len(tried) + 1)]
        patience = 1 if best[-1] > 0.5 else 3
        stalled = len(best) > patience and best[-1] < 1.1 * best[-1 - patience]
        done = efficiency > 0.85 or stalled or len(tried) == rounds
        if done or not target.runner.has_time(0.5):
            return max(tried, key=lambda one: one.efficiency)


def _laplace(mode: Mode) -> Copula:
    sd = np.sqrt(np.diag(mode.covariance))
    knots = mode.point[:, None] + sd[:, None] * _KNOTS
    return Copula(knots, mode.covariance / np.outer(sd, sd))


def _floored(weights: np.ndarray) -> np.ndarray:
    weights = np.maximum(weights, 0.02)
    return np.asarray(weights / weights.sum())


def _efficiency(logs: np.ndarray) -> float:
    return float(1 / (special.softmax(logs) ** 2).sum() / len(logs))
