"""Method `map`, NUTS, and posteriors with more than one mode."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import qjax
from qjax.samplers.exact import collapsed
from qjax.samplers.exact.modes import Mode, hop
from tests import reference
from tests.networks import NETWORKS, log_of
from tests.samplers.agreement import (
    KEY,
    LIMIT,
    assert_agrees,
    draws_of,
    expected,
    fit,
    ordinary_log,
    table_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

UNORDERED = {k: v for k, v in NETWORKS["tandem_ordered"].items() if k != "rate_order"} | {
    "values": {"arrival_rate": 0.4, "service_rate": {"a": 1.0, "b": 4.0}}
}


@pytest.fixture
def nuts(monkeypatch):
    monkeypatch.setattr(collapsed, "LEAST_EFFICIENCY", 2.0)


@pytest.fixture(scope="module")
def tandem_log():
    return log_of(UNORDERED, realizations=250, seed=1)


@pytest.mark.slow
@pytest.mark.usefixtures("nuts")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("q_by_station", marks=pytest.mark.smoke),
        *("bounds", "bottleneck", "unknown_entry", "switching", "loop"),
    ],
)
def test_nuts_agrees_with_the_reference(name):
    found = fit(NETWORKS[name], ordinary_log(name), method="exact", draws=500)
    assert found.posterior.diagnostics["sampler"] == "nuts"
    assert found.posterior.diagnostics["divergences"] <= 4
    assert_agrees(found, expected(name))


@pytest.mark.slow
def test_map_finds_the_peak_and_its_width(tandem_log):
    model = UNORDERED | {"rate_order": [["a", "b"]]}
    found = fit(model, tandem_log, method="map", draws=5000)
    likelihood = reference.Likelihood(model, tandem_log)
    keys = [("service_rate", station, "all", "") for station in "ab"]

    def depth(logs):
        """Below the posterior of the log rates, as [rate, point]."""
        prior = (4 * logs - 2.5 * np.exp(logs)).sum(0)
        return -likelihood.many(dict(zip(keys, np.exp(logs), strict=True))) - prior

    def slope(logs):
        values = depth(logs[:, None] + 1e-4 * np.hstack([np.eye(2), -np.eye(2)]))
        return (values[:2] - values[2:]) / 2e-4

    peak = optimize.root(slope, np.log([1.0, 3.5]), tol=1e-5).x
    curvature = [(slope(peak + step) - slope(peak - step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    sd = np.sqrt(np.diag(np.linalg.inv(curvature)))
    logs = np.log(draws_of(found)[found.summary["parameter"] == "service_rate"]).reshape(2, -1)
    mode = np.log(list(found.posterior.diagnostics["mode"].values()))
    assert (abs(mode - peak) < 0.02 * sd).all()
    np.testing.assert_allclose(logs.std(1), sd, rtol=LIMIT / np.sqrt(2 * logs.shape[1]))
    assert any("approximate" in sentence for sentence in found.warnings)


@pytest.mark.parametrize("sampler", ["independent", pytest.param("nuts", marks=pytest.mark.slow)])
def test_both_modes_of_an_unordered_tandem_are_drawn_and_reported(tandem_log, sampler, request):
    if sampler == "nuts":
        request.getfixturevalue("nuts")
    found = fit(UNORDERED, tandem_log, method="exact", draws=1000)
    assert found.posterior.diagnostics["sampler"] == sampler
    assert any("2 modes" in sentence and "rate_order" in sentence for sentence in found.warnings)
    first, second = draws_of(found)[found.summary["parameter"] == "service_rate"]
    ess = found.summary["ess_bulk"].min()
    assert ess > 200
    assert (abs((first < second).mean(1) - 0.5) < LIMIT * np.sqrt(0.25 * 4 / ess)).all()


def test_hops_keep_each_modes_share():
    """Between modes of unequal mass and shape, whose normal approximations are a little off."""
    laws = [stats.multivariate_normal(*law) for law in (([0, 0], [1, 4]), ([5, 1], [0.2, 0.1]))]
    modes = [Mode(law.mean + 0.1, 1.3 * law.cov, 0.0, True) for law in laws]
    rng, count = np.random.default_rng(0), 20_000
    points = np.vstack([law.rvs(count // 2, rng) for law in laws])

    def target(points):
        return np.logaddexp(laws[0].logpdf(points) + np.log(3), laws[1].logpdf(points))

    for _ in range(30):
        points = hop(target, modes, points, rng)
    share = 0.75 * stats.norm.cdf(2.5) + 0.25 * stats.norm.cdf(2.5, 5, 0.2**0.5)
    assert abs((points[:, 0] < 2.5).mean() - share) < LIMIT * np.sqrt(0.75 * 0.25 / count)


def test_map_reports_the_second_mode_too(tandem_log):
    found = fit(UNORDERED, tandem_log, method="map")
    assert any("2 modes" in sentence for sentence in found.warnings)


def test_with_known_service_rates_the_arrival_rate_is_a_gamma():
    model = UNORDERED | {"stations": {"a": {"rate": 1.0}, "b": {"rate": 4.0}}, "values": {}}
    log = ordinary_log("tandem_ordered")
    assert_agrees(fit(model, log, method="exact", draws=1000), reference.posterior(model, log))


@pytest.mark.slow
def test_nuts_and_gibbs_agree_on_many_parameters_and_few_data(models, data, nuts):
    model = qjax.load_model(models / "feedback.toml").to_dict()
    model["rate_prior"] = {"shape": 2, "rate": 2}
    log = pd.read_csv(data / "feedback-small.csv")
    found = fit(model, log, method="exact", draws=500)
    assert found.posterior.diagnostics["sampler"] == "nuts"
    assert len(found.summary[KEY]) == 57
    assert_agrees(found, table_of(fit(model, log, method="gibbs", draws=6000)))
