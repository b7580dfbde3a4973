"""`fit_many`, `Fit.from_draws`, `simulate` from a fit, and what ArviZ reads in a saved fit."""

import threading
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qjax
import qjax.api.many
from qjax import InputError
from qjax.samplers.exact import batch, collapsed, modes, nuts
from tests.networks import NETWORKS
from tests.queues import in_a_row
from tests.samplers.agreement import assert_agrees, expected, fit, ordinary_log, table_of

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
NAME = "preemptive_1"
MODEL = qjax.Model.from_dict(NETWORKS[NAME])
RATES = {"arrival_rate": 0.5, "service_rate": {"a": 1.0, "b": 3.0}}
TANDEM = in_a_row(
    {"a": {}, "b": {}}, values=RATES, window_start=0, window_end=10, rate_order=[["a", "b"]]
)


@pytest.mark.parametrize("layout", ["narrow", "wide"])
def test_each_of_many_logs_gets_its_own_posterior(layout, monkeypatch):
    log = ordinary_log(NAME)
    slower = log.assign(time=log["time"] * 0.5)
    alone, calls, evaluate = table_of(fit(MODEL, slower, draws=500)), set(), batch.LogBatch.evaluate
    monkeypatch.setenv("QJAX_LAYOUT", layout)
    monkeypatch.setattr(batch.LogBatch, "evaluate", lambda *a: calls.add(a[1]) or evaluate(*a))
    first, second, third = qjax.fit_many(MODEL, [log, slower, log], progress=False)
    assert calls == {0, 1, 2}
    for found, wanted in ((first, expected(NAME)), (second, alone), (third, expected(NAME))):
        assert found.posterior.diagnostics["stopped"] == "adequate"
        assert_agrees(found, wanted)
    assert not first.summary.equals(third.summary)
    with pytest.raises(AssertionError):
        assert_agrees(second, expected(NAME))


@pytest.mark.slow
def test_a_long_tail_is_found_among_many(log):
    """The faster of two stations may be far faster, which short rounds of tuning would miss."""
    top = fit(TANDEM, log, draws=4000).summary["q97.5"].iloc[-1]
    fits = qjax.fit_many(TANDEM, [log] * 6, progress=False, time_limit=60)
    beyond = [(one.draws["posterior"]["service_rate"][..., 1] > top).mean() for one in fits]
    assert np.mean(beyond) == pytest.approx(0.025, abs=4 * (0.025 / (6 * 400)) ** 0.5)
    assert max(one.posterior.theta.shape[1] for one in fits) < 2000


@pytest.mark.slow
@pytest.mark.parametrize("cut_short", [False, True])
def test_both_modes_are_found_among_many(cut_short, monkeypatch):
    """With no order of the rates, the likelihood cannot tell which of the two is the slower."""
    model = replace(TANDEM, rate_order=(), window_end=1.5, rate_prior=qjax.Gamma(4, 2))
    logs = [qjax.simulate(model, realizations=800, seed=n) for n in range(4)]
    search = modes._search

    def out_of_time_at_the_second(target, starts, rough):
        if cut_short and not rough:
            target.runner.has_time = lambda share=1.0: share > 0.4
        return search(target, starts, rough=rough)

    monkeypatch.setattr(modes, "_search", out_of_time_at_the_second)
    for one in qjax.fit_many(model, logs, progress=False):
        rates = one.draws["posterior"]["service_rate"]
        assert any("cut the search" in own for own in one.posterior.warnings) == cut_short
        assert cut_short or one.posterior.diagnostics["modes"] == 2
        slower = (rates[..., 0] < rates[..., 1]).mean()
        assert slower == pytest.approx(0.5, abs=4 * (0.25 / 400) ** 0.5)


def test_a_log_that_needs_nuts_does_not_hold_up_its_batch(log, monkeypatch):
    finished, sampled, tune = threading.Event(), qjax.api.many.sampled, collapsed.tune_proposal

    def hopeless_for_the_first(target, *rest):
        tuned = tune(target, *rest)
        return tuned if target.problem.seat._log else tuned._replace(efficiency=0.0)

    def waiting(*_):
        raise InputError("the other went on" if finished.wait(30) else "the other waited")

    monkeypatch.setattr(collapsed, "tune_proposal", hopeless_for_the_first)
    monkeypatch.setattr(nuts, "Nuts", waiting)
    monkeypatch.setattr(qjax.api.many, "sampled", lambda *a: (sampled(*a), finished.set())[0])
    with pytest.raises(InputError, match="went on"):
        qjax.fit_many(TANDEM, [log, log], progress=False)


def test_many_logs_name_the_one_at_fault():
    log = ordinary_log(NAME)
    with pytest.raises(InputError, match=r"logs\[1\]: absent.csv"):
        qjax.fit_many(MODEL, [log, "absent.csv"], progress=False)
    with pytest.raises(InputError, match="a list of logs"):
        qjax.fit_many(MODEL, log)
    with pytest.warns(qjax.QjaxWarning, match="fits at 0 and 1.*few effective draws"):
        qjax.fit_many(MODEL, [log, log], draws=20, progress=False)
    assert qjax.fit_many(MODEL, []) == []


@pytest.mark.slow
def test_the_intervals_of_many_fits_are_calibrated():
    rng, model = np.random.default_rng(0), replace(TANDEM, rate_prior=qjax.Gamma(8, 4))
    truth = np.sort(rng.gamma(8, 1 / 4, (200, 2)))
    values = (RATES | {"service_rate": {"a": a, "b": b}} for a, b in truth)
    logs = [qjax.simulate(model, realizations=8, seed=n, values=v) for n, v in enumerate(values)]
    fits = qjax.fit_many(model, logs, draws=300, progress=False)
    draws = np.array([one.draws["posterior"]["service_rate"][0] for one in fits])
    for factor, passes in ((1, True), (1.1, False)):
        ranks = (draws * factor < truth[:, None]).mean(1)
        assert (min(stats.kstest(own, "uniform").pvalue for own in ranks.T) > 0.002) == passes


@pytest.fixture(scope="module")
def log():
    return qjax.simulate(TANDEM, realizations=8, seed=2)


def own_draws(a):
    return {"arrival_rate": 0.5, "service_rate": {"a": a, "b": 3 * a}}


def test_a_fit_from_draws_serves_every_analysis(log, tmp_path):
    a = np.random.default_rng(0).gamma(400, 1 / 400, (2, 300))
    found = qjax.Fit.from_draws(TANDEM, log, own_draws(a))
    assert found.summary["mean"].tolist() == pytest.approx([0.5, a.mean(), 3 * a.mean()])
    busy = qjax.predict(found, draws=600).query("measure == 'utilisation' and station == 'a'")
    assert busy["mean"].item() == pytest.approx(np.mean(0.5 / a))
    found.save(tmp_path / "own")
    again = qjax.load_fit(tmp_path / "own")
    assert again.method == "external" and (tmp_path / "own" / "report.html").exists()
    wrong = qjax.Fit.from_draws(TANDEM, log, own_draws(3 * a))
    assert qjax.compare({"wrong": wrong, "right": again})["fit"].tolist() == ["right", "wrong"]
    assert len(qjax.reconstruct(again, draws=5)) == 2 * len(again.log.tasks)


@pytest.mark.parametrize(
    ("a", "message"),
    [(np.ones(5), "draws.None."), (-np.ones((2, 5)), "above 0"), ("fast", "array of numbers")],
)
def test_draws_that_are_refused(log, a, message):
    with pytest.raises(InputError, match=message):
        qjax.Fit.from_draws(TANDEM, log, own_draws(a))


def test_doubts_about_draws_of_ones_own(log):
    a = np.random.default_rng(0).gamma(400, 1 / 400, (2, 300)) + np.array([[0], [1]])
    values = {"arrival_rate": 0.5, "service_rate": {"a": a, "b": a / 2}}
    said = " ".join(qjax.Fit.from_draws(TANDEM, log, values).warnings)
    for words in ("Every draw of arrival_rate", "break the model's rate_order", "chains disagree"):
        assert words in said
    stated = in_a_row({"a": {}, "b": {"rate": 3.0}}, window_start=0, window_end=10)
    assert "draws are ignored" in " ".join(qjax.Fit.from_draws(stated, log, values).warnings)


def test_no_draws_are_made_up_for_an_unknown_that_is_left_out():
    values = {"arrival_rate": 0.5, "service_rate": {"a": 2.0}, "pickup_time": {"a": 0.5}}
    model = in_a_row({"a": {}}, values=values, window_start=0, window_end=40)
    draws = {"arrival_rate": 0.5, "service_rate": {"a": np.ones((2, 5))}}
    with pytest.raises(InputError, match="no number for pickup_time"):
        qjax.Fit.from_draws(model, qjax.simulate(model), draws)


def test_each_simulated_realization_has_a_draw_of_its_own(log):
    found = qjax.Fit.from_draws(TANDEM, log, own_draws(np.array([[2.0, 2000.0]])))
    events, path = qjax.simulate(found, realizations=20, horizon=60, hidden=True)
    means = path.query("station == 'a'").groupby("realization")["service"].mean()
    assert (means < 0.01).sum() == 10
    assert means[means > 0.01].mean() == pytest.approx(0.5, abs=4 * 0.5 / 300**0.5)
    assert 55 < events.query("event == 'arrival'")["time"].max() < 60
    usual = qjax.simulate(found, realizations=20)
    assert 9 < usual.query("event == 'arrival'")["time"].max() < 10
    assert len(qjax.read_log(usual, TANDEM).realizations) == 20
    with pytest.warns(qjax.QjaxWarning, match="too low an arrival rate"):
        qjax.simulate(found, horizon=5)
    with pytest.raises(InputError, match="own draws"):
        qjax.simulate(found, values=RATES)


def test_a_simulation_from_a_fit_keeps_the_rush_and_the_staffing():
    model = in_a_row(
        {"a": {"servers": {"column": "staff"}}},
        arrivals={"every": 5, "cycle": 10},
        window_start=0,
        window_end=10,
        values={"arrival_rate": 1, "arrival_profile": [1.8, 0.2], "service_rate": {"a": 3}},
    )
    found = fit(model, qjax.simulate(model, realizations=30, servers={"a": 2}), draws=100)
    arrivals = qjax.simulate(found, realizations=100).query("event == 'arrival'")
    assert (arrivals["time"] < 5).mean() == pytest.approx(0.9, abs=0.07)
    assert set(arrivals["staff"]) == {2}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("hidden", [True, False])
def test_arviz_reads_a_saved_exact_fit(log, hidden, tmp_path):
    model = TANDEM if hidden else replace(TANDEM, observed_fraction=1.0)
    log = log if hidden else qjax.simulate(model, realizations=8, seed=2)
    found = fit(model, log, out=tmp_path, draws=200, report=False)
    data = az.from_netcdf(tmp_path / "posterior.nc")
    assert found.method == "exact" and len(az.plot_ppc(data).lines) > 48
    assert set(qjax.load_fit(tmp_path).draws) == set(found.draws) == set(data.groups())
    assert data.posterior_predictive["draw"].values.tolist() == [200 * n // 12 for n in range(12)]
    rates = dict(zip("ab", data.posterior["service_rate"][1, 7].values.tolist(), strict=True))
    whole = qjax.Likelihood(model, log).by_stretch(RATES | {"service_rate": rates}).sum()
    assert float(data.log_likelihood["busy_periods"][1, 7].sum()) == pytest.approx(whole)
    if hidden:
        assert data.sample_stats["lp"].shape == (4, 200)
        ours = qjax.compare([found, found])["elpd"][0]
        assert az.loo(data).elpd_loo == pytest.approx(ours, abs=0.1)
    else:
        assert pd.notna(az.loo(data).elpd_loo)
