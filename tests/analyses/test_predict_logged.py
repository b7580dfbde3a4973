"""`predict` sets the fitted network beside its log, and says why the two differ."""

import heapq
import warnings

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.analyses.predict.text import describe
from tests.analyses.test_predict import row
from tests.queues import in_a_row

pytestmark = pytest.mark.slow
DESK = in_a_row({"desk": {}})


def served(arrival, work, servers=1):
    free, start = [0.0] * servers, []
    for came, needs in zip(arrival, work, strict=True):
        start.append(max(came, free[0]))
        heapq.heapreplace(free, start[-1] + needs)
    return pd.DataFrame({"arrival": arrival, "departure": start + work}), start - arrival


def predicted(log, model=DESK, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = qjax.fit(model, log, progress=False, time_limit=60)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        table = qjax.predict(fit, **options)
    return table, [str(warning.message) for warning in said]


def poisson(rng, rate, tasks=3000):
    return rng.exponential(1 / rate, tasks).cumsum()


def test_the_logged_column_is_the_logs_own_figures():
    rng = np.random.default_rng(0)
    log, wait = served(poisson(rng, 0.6), work := rng.exponential(1, 3000))
    table, said = predicted(log, within=1, arrivals=1.2)
    expected = {
        ("overall_sojourn_time",): np.mean(wait + work),
        ("sojourn_time_p95", "", "all"): np.quantile(wait + work, 0.95),
        ("overall_waiting_time",): wait.mean(),
        ("processing_time", "desk", "all"): work.mean(),
        ("p_wait", "desk"): np.mean(wait > 0),
        ("service_level", "desk"): np.mean(wait <= 1),
    }
    for key, value in expected.items():
        assert row(table, *key)["logged"] == pytest.approx(value, rel=1e-3), key
    assert np.isnan(row(table, "p_unstable")["logged"])
    assert not said and table.attrs["check"].endswith("within chance.")
    assert "logged" in describe(table)


def test_a_model_that_holds_is_seldom_doubted():
    doubted = 0
    for seed in range(24):
        rng, tasks = np.random.default_rng(seed), (60, 300, 2000)[seed % 3]
        log, _ = served(poisson(rng, (0.4, 0.8)[seed % 2], tasks), rng.exponential(1, tasks))
        doubted += any("predicts a total wait" in text for text in predicted(log)[1])
    assert doubted <= 1


def rushes(rng):
    """Half of each day has nine tenths of the arrivals."""
    day, part = np.divmod(poisson(rng, 0.6) / 200, 1)
    return 200 * (day + np.interp(part, [0, 0.9, 1], [0, 0.5, 1]))


@pytest.mark.parametrize(
    ("arrivals", "cv", "side", "cause"),
    [
        (rushes, 1.0, "below", "arrivals likely come in rushes"),
        (rushes, 0.6, "below", "arrivals likely come in rushes"),
        (
            lambda rng: poisson(rng, 0.6),
            0.1,
            "above",
            'more regular than its law (try service = "g',
        ),
        (lambda rng: poisson(rng, 0.6), 2.0, "below", "service is likely more variable"),
        (lambda rng: rng.gamma(30, 1 / 18, 3000).cumsum(), 1.0, "the log's", "arrivals are likely"),
    ],
)
def test_one_warning_says_which_way_the_waits_err_and_why(arrivals, cv, side, cause):
    rng = np.random.default_rng(0)
    log, _ = served(arrivals(rng), rng.gamma(cv**-2, cv**2, 3000))
    table, said = predicted(log)
    assert [text for text in said if "wait" in text] == [table.attrs["check"]]
    assert side in table.attrs["check"] and cause in table.attrs["check"]


def test_the_emergency_departments_rushes_are_named(data, cases, tmp_path):
    text = (cases / "emergency.toml").read_text()
    (model := tmp_path / "model.toml").write_text(
        text.replace("shared_rate", "observed_fraction = 1\nshared_rate")
    )
    table, said = predicted(data / "emergency-all.csv.gz", model)
    assert row(table, "overall_waiting_time")["logged"] == pytest.approx(87, rel=0.03)
    assert table.attrs["check"] in said and "arrivals likely come in rushes" in table.attrs["check"]
