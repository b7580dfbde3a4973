"""Whole fits under other laws of service and with loose lines, against independent answers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qjax
from qjax.model.priors import LOG_CV_MEAN, LOG_CV_SD
from tests.laws import LAWS, distribution, tandem_log
from tests.networks import DISCIPLINES, NETWORKS
from tests.results.fits import tandem
from tests.samplers.agreement import LIMIT, assert_agrees, expected, fit, ordinary_log, table_of
from tests.samplers.paths.test_laws import a_cv
from tests.samplers.test_calibration import LEVEL, least_p_value

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
SLOW = pytest.mark.slow


@SLOW
@pytest.mark.parametrize(
    "name",
    ["fcfs_2", *(f"{name}_1" for name in DISCIPLINES), "bottleneck", "loop", "switching", "bounds"],
)
def test_gamma_with_a_cv_of_1_gives_the_exponential_posterior(name):
    stations = {key: station | {"cv": 1} for key, station in NETWORKS[name]["stations"].items()}
    model = NETWORKS[name] | {"service": "gamma", "stations": stations}
    found = fit(model, ordinary_log(name), draws=400 if name == "fcfs_2" else 1000, warmup=160)
    assert "service at" in found.posterior.notes[0]
    assert_agrees(found, expected(name))


def by_quadrature(law, sojourns, rests):
    """[rate, cv] the posterior at the first station, and the grids. `rests` began unseen."""
    second, points = distribution("gamma", 0.3, 0.5), (np.arange(300) + 0.5) / 300
    rates, cvs = np.geomspace(0.35, 2.5, 60), np.geomspace(0.01, 5, 70)
    logs = np.empty((len(rates), len(cvs)))
    for at, cv in enumerate(cvs):
        first, x = distribution(law, cv), rates[:, None, None]
        spans = np.concatenate([sojourns, rests])[:, None] * np.arange(301) / 300
        after = second.pdf(spans[:, -1:] * (1 - points))
        whole = (np.diff(first.cdf(x * spans)) * after).sum(-1)[:, : len(sojourns)]
        # One met at the start is at either station alike, and has the rest of a service there.
        rest = (x * first.sf(x * spans[:, -1:] * points) * after).mean(-1) * spans[:, -1]
        rest = rest[:, len(sojourns) :] + second.sf(rests) / second.mean()
        logs[:, at] = np.log(np.hstack([whole, rest]) + 1e-300).sum(1)
    logs += (4 * np.log(rates) - 4 * rates)[:, None] + stats.norm.logpdf(
        np.log(cvs), LOG_CV_MEAN, LOG_CV_SD
    )
    weights = np.exp(logs - logs.max())
    return weights / weights.sum(), rates[:, None], cvs[None]


@SLOW
@pytest.mark.parametrize("law", LAWS)
def test_lone_tasks_in_a_tandem_agree_with_quadrature(law):
    rng = np.random.default_rng(2)
    sojourns = distribution(law, 0.5).rvs(20, rng) + distribution("gamma", 0.3, 0.5).rvs(20, rng)
    rests = np.array([0.2, 0.9, 1.4, 2.1, 2.6, 0.6])
    arrival = np.concatenate([np.ones(20), np.full(6, np.nan)])
    log = pd.DataFrame(
        {"realization": range(26), "arrival": arrival, "departure": [*sojourns + 1, *rests]}
    )
    known = {"service": "gamma", "cv": 0.3, "rate": 2.0}
    model = tandem({"service": law}, known, rate_prior=qjax.Gamma(4, 4), window_start=0)
    ours = table_of(fit(model, log, draws=600, warmup=160)).query("station == 'a'")
    weights, *grids = by_quadrature(law, sojourns, rests)
    for (_, row), grid in zip(ours.iterrows(), grids, strict=True):
        mean = (weights * grid).sum()
        assert row["ess_bulk"] > 400
        assert abs(row["mean"] - mean) < LIMIT * row["mcse_mean"]
        assert (
            abs(row["sd"] - np.sqrt((weights * (grid - mean) ** 2).sum())) < LIMIT * row["mcse_sd"]
        )


def ranks(first, second, fitted=None):
    """[replicate, parameter] the share of the draws below a truth from the prior."""
    model = {
        "stations": {"a": first, "b": second},
        "routes": {"entry": "a", "a": "b", "b": "exit"},
        "rate_prior": {"shape": 12, "rate": 8},
        "window_start": 0,
        "window_end": 3,
    }
    rng, rows = np.random.default_rng(0), []
    for seed in range(100):
        values = {
            "service_rate": {name: rng.gamma(12, 1 / 8) for name in "ab"},
            "service_cv": {
                n: s.get("cv") or a_cv(rng) for n, s in model["stations"].items() if "service" in s
            },
            "strictness": {
                n: rng.random() for n, s in model["stations"].items() if "discipline" in s
            },
        }
        log = tandem_log(model, values, 4, 5, rng)
        theirs = model | {"stations": {"a": fitted or first, "b": second}}
        found = fit(theirs, log, chains=1, draws=60, warmup=15, seed=seed)
        draws = found.posterior.theta[0]
        rows.append(
            {
                p.label: np.mean(draws[:, index] < values[p.kind][p.station])
                for index, p in enumerate(found.network.parameters)
                if p.known is None and p.kind in values
            }
        )
    return pd.DataFrame(rows)


KNOWN = {"service": "lognormal", "cv": 0.3, "servers": 2}


@SLOW
@pytest.mark.parametrize(
    "first",
    [
        *({"service": law} for law in LAWS),
        {"discipline": "loose", "service": "lognormal", "cv": 0.4},
    ],
    ids=str,
)
def test_is_calibrated(first):
    table = ranks(first, KNOWN)
    assert least_p_value(table) > LEVEL, table.describe()


@SLOW
def test_a_planted_server_is_not_calibrated():
    first = {"service": "gamma"}
    assert least_p_value(ranks(first, KNOWN, first | {"servers": 2})) < LEVEL


def steady(cases, law):
    return replace(qjax.load_model(cases / "steady.toml"), service=law), cases / "steady.csv"


@SLOW
@pytest.mark.parametrize("law", [pytest.param("gamma", marks=pytest.mark.smoke), "lognormal"])
def test_steady_service_is_put_at_the_right_station(cases, law, tmp_path):
    found = fit(*steady(cases, law), out=tmp_path, method="exact", draws=100, warmup=80)
    rates = found.summary.query("parameter == 'service_rate'")
    assert ((rates["q2.5"] < [1 / 197, 1 / 842]) & (rates["q97.5"] > [1 / 197, 1 / 842])).all()
    assert found.warnings[0].startswith("Method exact could not be used")
    assert not [
        w for w in found.warnings if "not be run" in w or "does not look" in w or "split" in w
    ]

    again = qjax.load_fit(tmp_path)
    pd.testing.assert_frame_equal(again.summary, found.summary)
    assert again.draws["posterior"]["service_cv"].shape == (4, 100, 2)
    assert f"fcfs, 1 server, {law}" in (tmp_path / "report.html").read_text("utf-8")
    waits = qjax.reconstruct(again).query("station == 'counter'")
    assert waits["waiting_mean"].mean() == pytest.approx(105, rel=0.25)


def test_the_likelihood_needs_exponential_service(cases):
    with pytest.raises(qjax.InputError, match=r"needs exponential service.*counter is gamma"):
        qjax.Likelihood(*steady(cases, "gamma"))


def test_paths_at_given_values_follow_the_law(cases):
    values = {
        "arrival_rate": 0.003,
        "service_rate": {"counter": 1 / 197, "oven": 1 / 842},
        "service_cv": {"counter": 0.05, "oven": 0.15},
    }
    with pytest.warns(qjax.QjaxWarning, match="Markov chain"):
        paths = qjax.sample_paths(*steady(cases, "gamma"), values, draws=5)
    work = paths.query("station == 'counter'")["service"]
    assert (work.mean(), work.std()) == pytest.approx((197, 0.05 * 197), rel=0.25)


@SLOW
def test_the_ticket_counters_fit_with_nothing_set_aside(data):
    station = {"discipline": "loose", "servers": {"column": "Servers"}, "service": "gamma"}
    model = qjax.Model(stations={"desk": station}, routes={"entry": "desk", "desk": "exit"})
    columns = {"realization": "Session", "arrival": "Arrive", "departure": "Serv_end"}
    found = fit(model, qjax.read_log(data / "ticket-counters.csv", model, columns=columns))
    means = found.summary.set_index("parameter")["mean"]
    assert len(found.log.tasks) == 403 and found.posterior.diagnostics["stopped"] == "adequate"
    assert 1 / means["service_rate"] == pytest.approx(37.0, rel=0.03) and means["strictness"] > 0.8


@SLOW
def test_no_chain_keeps_slow_tasks_at_the_wrong_station(cases, data):
    """Without the thaw in the warm-up, the chains disagree on the nurses' CV for good."""
    table, rng = pd.read_csv(data / "walk-in.csv"), np.random.default_rng(0)
    keys = table[["realization", "task"]]
    parts = [keys.assign(time=table[name], event=name) for name in ("arrival", "departure")]
    for station in ("reception", "nurse"):
        moves = keys.assign(time=table[f"left_{station}"], event="service", station=station)
        parts.append(moves[rng.random(len(table)) < 0.3])
    model = qjax.load_model(cases / "walk-in.toml")
    model = replace(model, service="lognormal", observed_fraction=0.3)
    found = fit(model, pd.concat(parts), time_limit=200)
    assert found.posterior.diagnostics["stopped"] == "adequate"
    rows = found.summary[found.summary["parameter"].str.startswith("service")]
    truth = [1 / 3, 1 / 7, 1 / 12, 0.5, 0.5, 0.6]
    assert (np.abs(rows["mean"] - truth) < 3 * rows["sd"]).all()
