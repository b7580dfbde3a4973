"""The posterior of a small log, by importance sampling from an adapted Student t."""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import special, stats

from tests.reference.likelihood import Likelihood
from tests.reference.network import Network

KEY = ["parameter", "station", "class", "to"]
FREEDOM = 7
BATCH = 1000


class Space:
    """Unconstrained coordinates for all unknowns but the arrival rates, which are conjugate."""

    def __init__(self, network):
        self.network = network
        self.rates = [key for key in network.unknown if key[0] == "service_rate"]
        self.fractions = [key for key in network.unknown if key[0] == "observed_fraction"]
        groups = defaultdict(list)
        for key in network.unknown:
            if key[0] == "routing":
                groups[key[1:3]].append(key)
        self.simplices = list(groups.values())
        self.size = len(self.rates + self.fractions) + sum(len(g) - 1 for g in self.simplices)

    def parameters(self, points):
        """The parameters at [draw, coordinate], and the log of the prior density there."""
        columns, found, density = iter(points.T), {}, np.zeros(len(points))
        for key in self.rates:
            x, (low, high) = next(columns), self.network.bounds(key)
            if np.isinf(high):
                found[key] = low + np.exp(x)
                density += x
            else:
                found[key] = low + (high - low) * special.expit(x)
                density += special.log_expit(x) + special.log_expit(-x)
            shape, rate = self.network.gamma(key)
            density += (shape - 1) * np.log(found[key]) - rate * found[key]
        for key in self.fractions:
            x = next(columns)
            found[key] = special.expit(x)
            density += special.log_expit(x) + special.log_expit(-x)
        for group in self.simplices:
            logits = [np.zeros(len(points)), *(next(columns) for _ in group[1:])]
            logs = special.log_softmax(logits, axis=0)
            found.update(zip(group, np.exp(logs), strict=True))
            density += logs.sum(axis=0)
        return found, np.where(in_order(self.network, found), density, -np.inf)

    def start(self):
        """The middle of the prior."""
        centre = np.zeros(self.size)
        for i, key in enumerate(self.rates):
            if np.isinf(self.network.bounds(key)[1]):
                centre[i] = np.log(np.divide(*self.network.gamma(key)))
        return centre


def in_order(network, parameters):
    every = network.known | parameters
    holds = True
    for slower, faster in network.orders():
        holds = holds & (every[slower] <= every[faster])
    return holds


def draw_values(model, seed):
    """A [values] table drawn from the model's prior, by rejection."""
    network, rng = Network(model), np.random.default_rng(seed)
    space = Space(network)
    while True:
        found = {key: rng.uniform() for key in space.fractions}
        for group in space.simplices:
            found.update(zip(group, rng.dirichlet(np.ones(len(group))), strict=True))
        for key in network.unknown:
            if key[0].endswith("_rate"):
                shape, rate = network.gamma(key)
                found[key] = rng.gamma(shape, 1 / rate)
        bounds = ((found[key], *network.bounds(key)) for key in space.rates)
        if all(low <= value <= high for value, low, high in bounds) and in_order(network, found):
            return network.values(found)


def _weighted(likelihood, space, centre, covariance, draws, rng):
    """Points from the proposal, their parameters and their log weights."""
    proposal = stats.multivariate_t(centre, covariance, df=FREEDOM)
    points = proposal.rvs(draws, random_state=rng).reshape(draws, space.size)
    parameters, prior = space.parameters(points)
    # Rates that the prior all but excludes would make the series long. Like goes with like.
    fastest = np.max([np.zeros(draws), *(parameters[key] for key in space.rates)], axis=0)
    order = np.argsort(fastest)
    order = order[prior[order] > prior.max() - 150]
    weights = np.full(draws, -np.inf)
    for batch in np.array_split(order, -(-len(order) // BATCH)):
        weights[batch] = likelihood.many({key: v[batch] for key, v in parameters.items()})
    if np.isneginf(weights).all():
        raise ValueError("the model cannot explain the log")
    return points, parameters, weights + prior - proposal.logpdf(points)


def _effective(weights):
    return 1 / np.sum(weights**2)


def _sample(likelihood, space, draws, rng):
    centre, covariance = space.start(), 0.5 * np.eye(space.size)
    for _ in range(12):
        points, _, logs = _weighted(likelihood, space, centre, covariance, BATCH, rng)
        power = 1.0  # Flattened weights keep a poor proposal from collapsing on one point.
        while _effective(weights := special.softmax(power * logs)) < np.isfinite(logs).sum() / 5:
            power *= 0.8
        centre = weights @ points
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights))
        if power == 1:
            break
    _, parameters, logs = _weighted(likelihood, space, centre, 1.1 * covariance, draws, rng)
    return parameters, special.softmax(logs)


def posterior(model, log, *, draws=6000, seed=0, kind=Likelihood, **options):
    """A table of `mean, sd, mcse_mean, mcse_sd, ess`, indexed as summary.csv is.

    `options` go to the likelihood, whose class is `kind`. The model must state its `rate_prior`.
    """
    likelihood = kind(model, log, **options)
    network, rows = likelihood.network, {}
    for task_class in network.entering:
        key = ("arrival_rate", "", task_class, "")
        shape, rate = network.gamma(key)
        shape += sum(run.counted.count(task_class) for run in likelihood.runs)
        rate += sum(run.window for run in likelihood.runs)
        rows[key] = (shape / rate, np.sqrt(shape) / rate, 0.0, 0.0, np.inf)
    space = Space(network)
    if space.size:
        parameters, weights = _sample(likelihood, space, draws, np.random.default_rng(seed))
        if (ess := _effective(weights)) < draws / 20:
            raise ValueError(f"only {ess:.0f} of {draws} draws are effective; tighten the prior")
        for key, values in parameters.items():
            mean = weights @ values
            squares = (values - mean) ** 2
            sd = np.sqrt(weights @ squares)
            error_of_variance = np.sqrt(weights**2 @ (squares - sd**2) ** 2)
            rows[key] = (mean, sd, np.sqrt(weights**2 @ squares), error_of_variance / sd / 2, ess)
    return pd.DataFrame(
        rows.values(),
        index=pd.MultiIndex.from_tuples(rows, names=KEY),
        columns=["mean", "sd", "mcse_mean", "mcse_sd", "ess"],
    )
