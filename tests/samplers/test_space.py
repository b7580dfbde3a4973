"""The coordinates of the collapsed samplers, and the proposal over them."""

import numpy as np
import pytest
from scipy import special, stats

import qjax
from qjax.model.network import resolve
from qjax.model.priors import make_prior
from qjax.samplers.exact.proposal import Copula, Proposal
from qjax.samplers.exact.space import make_space
from tests import reference
from tests.networks import NETWORKS

NAMES = ["bottleneck", "bounds", "unknown_entry", "q_by_station", "switching"]


def space_of(name):
    network = resolve(qjax.Model.from_dict(NETWORKS[name]))
    return network, make_space(network, make_prior(network), tasks=10)


@pytest.mark.parametrize("name", NAMES)
def test_the_density_of_the_coordinates_is_the_prior(name):
    network, space = space_of(name)
    proposal = stats.multivariate_t(np.full(space.size, 0.2), np.eye(space.size), df=5)
    points = proposal.rvs(200_000, random_state=0)
    with np.errstate(over="ignore"):
        theta, density = space.unfold(points)
    weights = special.softmax(density - proposal.logpdf(points))
    plain = reference.Network(NETWORKS[name])
    draws = [plain.parameters(reference.draw_values(NETWORKS[name], n)) for n in range(600)]
    for index in set(network.unknown) - set(network.indices("arrival_rate")):
        expected = np.array([draw[network.parameters[index][:4]] for draw in draws])
        mean = weights @ theta[:, index]
        error = np.sqrt(weights**2 @ (theta[:, index] - mean) ** 2)
        assert abs(mean - expected.mean()) < 4 * np.hypot(error, stats.sem(expected))


@pytest.mark.parametrize("name", NAMES)
def test_fold_undoes_unfold(name):
    _, space = space_of(name)
    points = np.random.default_rng(0).normal(0.4, 0.2, (50, space.size))
    np.testing.assert_allclose(space.fold(space.unfold(points)[0]), points, atol=1e-9)


@pytest.mark.parametrize("paired", [False, True])
def test_a_copula_draws_from_the_density_that_it_states(paired):
    """Weights of any other density against it then have a constant mean, on any region."""
    rng = np.random.default_rng(0)
    knots = np.cumsum(rng.uniform(0.4, 1.0, (2, 7)), axis=1) - 2.8
    copula = Copula(knots, np.array([[1, 0.6], [0.6, 1]]))
    proposal = Proposal([copula], np.ones(1))
    points = proposal.draw(400_000 * (1 + paired), rng, paired=paired)[-400_000:]
    normal = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    weights = np.exp(normal.logpdf(points) - copula.log_density(points))
    for limit in (-3.0, -1.0, 0.0, 2.0):
        ratio = weights * (points[:, 0] < limit) / stats.norm.cdf(limit)
        assert abs(ratio.mean() - weights.mean()) < 4 * stats.sem(ratio - weights)
