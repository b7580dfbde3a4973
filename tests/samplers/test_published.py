"""The paper's tables, and real logs whose truth is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qjax
from scripts import published
from tests import reference
from tests.samplers.agreement import KEY, assert_agrees, draws_of, fit, looped, table_of

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

RATES = [("service_rate", *label.split(":"), "") for label in published.TABLE_1]
COUNTERS = {"realization": "Session", "arrival": "Arrive", "departure": "Serv_end"}


@pytest.fixture(scope="module")
def bottleneck(models):
    return qjax.load_model(models / "bottleneck.toml")


@pytest.fixture(scope="module")
def exact_bottleneck(bottleneck, data):
    return fit(bottleneck, data / "bottleneck.csv", method="exact", draws=3000)


def assert_matches_the_paper(found, data):
    ours = table_of(found).loc[RATES]
    names = dict.fromkeys(KEY, str)
    known = pd.read_csv(data / "bottleneck.posterior.csv", dtype=names, keep_default_na=False)
    known = known.set_index(KEY).loc[RATES]
    errors = (ours["mean"] - known["mean"]) / np.hypot(ours["mcse_mean"], known["mcse_mean"])
    assert errors.abs().max() < 4, errors

    assert ours["ess_bulk"].min() >= 2500
    _, mean, sd, *_ = np.transpose(list(published.TABLE_1.values()))
    assert np.abs((ours["mean"] - mean) / sd).max() < 0.2

    rows = table_of(found).index.get_indexer(RATES)
    correlations = np.corrcoef(draws_of(found)[rows].reshape(len(rows), -1))
    above = correlations[np.triu_indices(len(rows), 1)]
    assert np.abs(above - np.concatenate(published.TABLE_2)).max() < 0.05


@pytest.mark.slow
@pytest.mark.smoke
def test_exact_gives_tables_1_and_2(exact_bottleneck, data):
    assert_matches_the_paper(exact_bottleneck, data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clamp", "omega", "draws"),
    [(0.0, 2, 3000), (0.5, 2, 7000), (0.7, 2, 12_000), (0.5, 1.5, 7000), (0.2, 1.2, 7000)],
)
def test_gibbs_gives_tables_1_and_2(bottleneck, exact_bottleneck, data, clamp, omega, draws):
    paper = {"method": "gibbs", "clamp": clamp, "omega": omega}
    found = fit(bottleneck, data / "bottleneck.csv", draws=draws, **paper)
    assert_matches_the_paper(found, data)
    assert_agrees(found, table_of(exact_bottleneck))


@pytest.mark.slow
def test_a_loop_over_the_public_steps_gives_tables_1_and_2(bottleneck, data):
    draws = looped(qjax.PathSampler(bottleneck, data / "bottleneck.csv", clamp=0.5), 5500, 500)
    assert_matches_the_paper(qjax.Fit.from_draws(bottleneck, data / "bottleneck.csv", draws), data)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "realizations"), [("tandem", 300), ("feedback", 200)])
def test_exact_and_gibbs_agree_on_the_other_two_networks(models, name, realizations):
    model = qjax.load_model(models / f"{name}.toml")
    if name == "feedback":  # Its nearly flat prior would rule the classes with few tasks.
        model = replace(model, rate_prior=qjax.Gamma(4, 5))
    log = reference.simulate(model.to_dict(), realizations=realizations, seed=1)
    exact = fit(model, log, method="exact", draws=1000)
    assert_agrees(fit(model, log, method="gibbs", draws=20_000), table_of(exact))


def one_station(**station):
    return qjax.Model(stations={"desk": station}, routes={"entry": "desk", "desk": "exit"})


def mean_service(found):
    return 1 / found.summary.query("parameter == 'service_rate'")["mean"].item()


def test_two_workers(data):
    found = fit(one_station(servers=2), data / "two-workers.csv")
    assert mean_service(found) == pytest.approx(0.04948, rel=0.02)


@pytest.mark.slow
def test_ticket_counters(data):
    model = one_station(discipline="ps", servers={"column": "Servers"})
    log = qjax.read_log(data / "ticket-counters.csv", model, columns=COUNTERS)
    assert mean_service(fit(model, log)) == pytest.approx(37.0, rel=0.02)


def test_ticket_counters_name_the_customer_who_leaves_out_of_order(data):
    """That customer came and went while as many earlier ones as there are counters stayed."""
    table = pd.read_csv(data / "ticket-counters.csv")
    rows = [
        row.Index + 2
        for row in table.itertuples()
        if len(
            table.query(
                f"Session == {row.Session} and Arrive < '{row.Arrive}' "
                f"and Serv_end > '{row.Serv_end}'"
            )
        )
        >= row.Servers
    ]
    assert len(rows) == 1
    model = one_station(servers={"column": "Servers"})
    with pytest.raises(qjax.InputError, match=rf"\b{rows[0]}\b"):
        fit(model, qjax.read_log(data / "ticket-counters.csv", model, columns=COUNTERS))


@pytest.mark.slow
def test_rounding_and_shuffling_move_no_mean_by_half_an_sd(bottleneck, exact_bottleneck, data):
    log = pd.read_csv(data / "bottleneck.csv")
    log = log.assign(time=log["time"].round(1)).sample(frac=1, random_state=0)
    ours, clean = table_of(fit(bottleneck, log)), table_of(exact_bottleneck)
    assert ((ours["mean"] - clean["mean"]) / clean["sd"]).abs().max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_seconds_and_hours_give_the_same_posterior(bottleneck, data, method):
    """The log is short, so that a prior which ignored the unit would show."""
    model = replace(bottleneck, rate_prior=None)
    hours = pd.read_csv(data / "bottleneck.csv").query("realization <= 40")
    seconds = hours.assign(time=hours["time"] * 3600)
    expected = table_of(fit(model, hours, method=method, draws=5000, seed=1))
    expected[["mean", "sd", "mcse_mean", "mcse_sd"]] /= 3600
    assert_agrees(fit(model, seconds, method=method, draws=5000, seed=2), expected)
