"""The checks, `predict` and `compare` under other laws of service."""

from dataclasses import replace

import numpy as np
import pytest

import qjax
from qjax.analyses.predictive import predictive_check
from qjax.analyses.split import OPENING, is_doubtful
from qjax.logs.scales import busy_periods
from qjax.model.twins import carried_over, exponential_twin, gamma_twin
from qjax.samplers.exact.target import ByPeriod
from qjax.samplers.paths.anneal import log_ratio
from tests.laws import distribution
from tests.results.fits import clinic, line_log, made_up_fit, quick_fit, single, tandem

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
ORDER = {"rate_order": [["a", "b"]]}


def under(model, law, cv):
    values = model.values | {"service_cv": dict.fromkeys(model.stations, cv)}
    return replace(model, service=law, values=values)


@pytest.mark.slow
@pytest.mark.smoke
def test_steady_service_under_an_exponential_model_is_warned_of_first(cases, tmp_path):
    fit = quick_fit(cases / "steady.toml", cases / "steady.csv", out=tmp_path)
    assert (
        fit.warnings[0].startswith(OPENING) and 'add the line service = "gamma"' in fit.warnings[0]
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index(OPENING) < page.index("The bottleneck is")


@pytest.mark.slow
def test_the_walk_in_clinic_is_warned_of(data, cases):
    fit = quick_fit(cases / "walk-in.toml", data / "walk-in.csv", warmup=100)
    assert fit.warnings[0].startswith(OPENING) and "doctor" in fit.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [tandem(**ORDER), tandem({"servers": 2}, {"discipline": "delay"}), clinic()]
)
def test_exponential_logs_are_rarely_doubted(model):
    """A doubt only starts the short fit, so this bounds the warnings too."""
    logs = (
        qjax.simulate(model, realizations=4 + seed, horizon=20, seed=seed) for seed in range(60)
    )
    doubts = sum(is_doubtful(predictive_check(made_up_fit(model, log))) for log in logs)
    print(f"{doubts} of 60 logs were doubted")
    assert doubts <= 3


@pytest.mark.parametrize(("law", "flagged"), [("lognormal", False), ("weibull", True)])
def test_service_is_checked_against_its_own_law(law, flagged):
    rng = np.random.default_rng(0)
    log = line_log(distribution("lognormal", 0.8).rvs(1500, rng), rng.exponential(2, 1500))
    fit = quick_fit(replace(single(), service=law), log, draws=50, warmup=20)
    assert any(f"does not look {law}" in sentence for sentence in fit.warnings) == flagged


def test_a_gamma_too_wide_for_floats_is_warned_of():
    model = single(cv=3, service="gamma")
    fit = quick_fit(
        model,
        line_log(*np.random.default_rng(0).exponential([[1], [2]], (2, 20))),
        draws=10,
        warmup=2,
        method="gibbs",
    )
    assert any("has a CV over 2" in sentence for sentence in fit.warnings)


@pytest.mark.parametrize("cv", [0.3, 2.0])
def test_predict_uses_pollaczek_and_khinchine_only_where_it_is_exact(cv):
    model = under(tandem(), "gamma", cv)
    fit = made_up_fit(model, qjax.simulate(model, horizon=30), spread=0)
    fit.warnings = []
    table = qjax.predict(fit, draws=10, effort=0.05).set_index(["measure", "station"]).sort_index()
    first, second = (table.loc[[("waiting_time", name)]].iloc[0] for name in "ab")
    assert first["mean"] == pytest.approx(0.4 * (1 + cv**2) / 2 / 0.6)
    assert (first["method"], second["method"]) == ("formula", "simulation")
    assert table.loc[[("waiting_time_p95", "a")]].iloc[0]["method"] == "simulation"


@pytest.mark.slow
def test_an_annealed_ratio_is_that_of_the_exact_likelihoods():
    model = clinic()
    fit = made_up_fit(model, qjax.simulate(model, realizations=8, horizon=10, seed=1))
    twin, theta = gamma_twin(fit.network), fit.posterior.theta[0, :2].copy()
    theta[1, fit.network.indices("service_rate")] *= 1.6
    exact = -np.diff(ByPeriod(exponential_twin(twin), fit.log, 10_000)(theta), axis=0)[0]
    found = log_ratio(
        fit.network, fit.log, theta[0], twin, carried_over(fit.network, theta[1], twin)
    )
    assert len(exact) == len(busy_periods(fit.log).start) and exact.std() > 0.4
    assert np.abs(found.log - exact).max() < 0.15 * exact.std() and found.error < 0.5


@pytest.mark.slow
def test_compare_gives_the_likelihood_of_each_law_where_nothing_is_hidden():
    rng = np.random.default_rng(0)
    work = distribution("lognormal", 0.7).rvs(300, rng)
    log, laws = line_log(work, rng.exponential(2, 300)), ("lognormal", "gamma", "exponential")
    fits = {
        law: quick_fit(replace(single(), service=law), log, draws=100, warmup=20) for law in laws
    }
    with pytest.warns(qjax.QjaxWarning, match="are estimates"):
        table = qjax.compare(fits)
    scores = []
    for law, fit in fits.items():
        _, rate, *cv = fit.summary["mean"]
        scores.append(distribution(law, *cv or [1], 1 / rate).logpdf(work).sum() - 1 - len(cv))
    assert tuple(table["fit"]) == laws
    np.testing.assert_allclose(table["elpd_diff"], np.subtract(scores, scores[0]), atol=0.05)


@pytest.mark.slow
def test_compare_finds_the_law_and_the_servers_behind_a_hidden_tandem():
    truth = under(tandem({"servers": 2}, **ORDER), "lognormal", 1.2)
    log = qjax.simulate(truth, realizations=60, horizon=50, seed=1)
    rivals = {
        "truth": truth,
        "weibull": replace(truth, service="weibull"),
        "exponential": replace(truth, service=None),
        "shared": replace(truth, stations={"a": {"discipline": "ps"}, "b": {}}),
    }
    fits = {name: quick_fit(model, log, draws=150, warmup=80) for name, model in rivals.items()}
    assert qjax.compare(fits)["fit"][0] == "truth"
