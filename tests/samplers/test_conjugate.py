"""The parameter steps of the Gibbs sampler, against their densities."""

import numpy as np
import pytest
from scipy import stats

import qjax
from qjax.model.network import resolve
from qjax.model.priors import make_prior
from qjax.runtime.rng import stream
from qjax.samplers.conjugate import draw_parameters, make_conditionals
from tests.networks import NETWORKS

LEVEL = 1e-4


def chain(model, counts, exposure, draws=4000):
    """The draws of each parameter by label, given statistics by label."""
    network = resolve(qjax.Model.from_dict(model))
    labels = [parameter.label for parameter in network.parameters]
    every = [*labels, *(f"1 - {label}" for label in labels), "1"]
    assert {*counts, *exposure} <= set(every)
    statistics = np.array([[by.get(label, 0.0) for label in every] for by in (counts, exposure)])
    conditionals, rng = make_conditionals(network, make_prior(network)), stream(0)
    theta, found = np.nan_to_num(network.known, nan=1.0), []
    for _ in range(draws):
        draw_parameters(conditionals, statistics, rng, theta)
        found.append(theta.copy())
    return dict(zip(labels, np.transpose(found), strict=True))


def truncated_cdf(shape, rate, low, high):
    """By quadrature in the log, where no tail underflows."""
    peak = np.clip(shape / rate, low, high)
    width = 40 / (np.sqrt(shape) + abs(rate * peak - shape))
    reach = [-width - 40 / shape, min(width, 12)]
    with np.errstate(divide="ignore"):
        ends = np.clip(reach, *np.log([low / peak, high / peak]))
    y = np.linspace(*ends, 200_001)
    mass = np.cumsum(np.exp(shape * y - rate * peak * np.expm1(y)))
    return lambda x: np.interp(np.log(x / peak), y, mass / mass[-1])


@pytest.mark.parametrize(
    ("shape", "rate", "low", "high"),
    [
        (3, 2, 0, np.inf),
        (0.05, 1, 0, np.inf),
        (1e7, 1e3, 0, np.inf),
        (3, 2, 1, 1.5),
        (3, 2, 500, np.inf),
        (2000, 1000, 0, 0.5),
        (2000, 1000, 8, 9),
        (0.5, 1e-3, 0, 1e-6),
        (5, 1, 2, 2.000001),
    ],
)
def test_a_truncated_gamma_is_right_far_into_its_tails(shape, rate, low, high):
    model = {
        "stations": {"a": {"rate_bounds": [low, high]}},
        "routes": {"entry": "a", "a": "exit"},
        "rate_prior": {"shape": shape, "rate": rate},
    }
    draws = chain(model, {}, {})["service_rate[a, all]"]
    assert low <= draws.min() < draws.max() <= high
    assert stats.kstest(draws, truncated_cdf(shape, rate, low, high)).pvalue > LEVEL
    if high - low > 0.1:
        wrong = truncated_cdf(shape * 1.5, rate * 1.25, low, high)
        assert stats.kstest(draws, wrong).pvalue < LEVEL


def test_an_order_that_the_data_oppose():
    a, b = "service_rate[a, all]", "service_rate[b, all]"
    found = chain(NETWORKS["tandem_ordered"], {a: 8, b: 4}, {a: 3.5, b: 3.5}, draws=40_000)
    first, second = np.random.default_rng(0).gamma([12, 8], 1 / 6, (40_000, 2)).T
    assert (found[a] <= found[b]).all()
    assert stats.ks_2samp(found[a][::20], first[first < second]).pvalue > LEVEL
    assert stats.ks_2samp(found[b][::20], second[first < second]).pvalue > LEVEL


def test_routing_is_dirichlet_and_q_is_beta():
    model = NETWORKS["unknown_entry"] | {"observed_fraction": "unknown"}
    a, b, c = (f"routing[entry, all -> {to}]" for to in "abc")
    counts = {a: 5, b: 2, "observed_fraction": 3, "1 - observed_fraction": 9}
    found = chain(model, counts, {})
    np.testing.assert_allclose(found[a] + found[b] + found[c], 1)
    for label, law in {a: (6, 4), c: (1, 9), "observed_fraction": (4, 10)}.items():
        assert stats.kstest(found[label], stats.beta(*law).cdf).pvalue > LEVEL
