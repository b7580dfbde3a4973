"""The exact likelihood of Markov models of real days, and the fits that rest on it."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qjax
from qjax import InputError
from qjax.samplers.exact import collapsed
from tests.queues import estimate, in_a_row
from tests.samplers.agreement import assert_agrees, fit, table_of
from tests.varying import by_matrices, rows_of, simulate_days

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

END, RATES = 15.0, (0.5, 0.8, 1.0, 0.4)
STATION = {"servers": "varying", "patience": "exponential"}
WATCHED = {"window_start": 0, "window_end": END}
MODEL = in_a_row({"desk": STATION}, **WATCHED)


def values_of(level, rates, arrival=1.6):
    kinds = "servers", "server_pace", "server_spread", "service_rate", "patience_rate"
    own = {kind: {"desk": value} for kind, value in zip(kinds, (level, *rates), strict=True)}
    return own | {"arrival_rate": arrival}


def days(count, seed=0, end=END):
    return simulate_days(np.random.default_rng(seed), end, 1.6, [2.2] * count, RATES)[0]


def plainly(day, level, rates, arrival=1.6):
    given = by_matrices(rows_of(day), level, rates, most=25, end=END)
    return np.log(given) + len(day) * np.log(arrival) - arrival * END


@pytest.fixture(scope="module")
def log():
    return days(3)


@pytest.fixture(scope="module")
def likelihood(log):
    return qjax.Likelihood(MODEL, log)


@pytest.mark.parametrize("seed", range(4))
def test_each_day_equals_a_product_of_matrix_exponentials(seed, log, likelihood):
    rng = np.random.default_rng(seed)
    level, rates = rng.uniform(1, 4), RATES * np.exp(rng.normal(0, 0.4, 4))
    expected = [plainly(day, level, rates) for _, day in log.groupby("realization")]
    assert likelihood.by_realization(values_of(level, rates)) == pytest.approx(expected, rel=1e-9)
    assert likelihood(values_of(level * 1.01, rates)) != pytest.approx(sum(expected), rel=1e-6)


def test_each_day_may_have_its_own_values(log, likelihood):
    levels = np.array([1.5, 2.0, 3.5])
    expected = [plainly(day, levels[at], RATES) for at, day in log.groupby("realization")]
    assert likelihood.by_realization(values_of(levels, RATES)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["narrow", "wide"])
def test_the_gradient_equals_differences_of_the_matrices(layout, log, monkeypatch):
    monkeypatch.setenv("QJAX_LAYOUT", layout)
    likelihood, point = qjax.Likelihood(MODEL, log), np.array([2.2, *RATES])

    def total(x):
        return sum(plainly(day, x[0], x[1:]) for _, day in log.groupby("realization"))

    with jax.enable_x64(True):
        height, slope = jax.value_and_grad(lambda x: likelihood(values_of(x[0], x[1:])))(point)
    expected = [(total(point + step) - total(point - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert float(height) == pytest.approx(total(point), rel=1e-9)
    assert np.asarray(slope) == pytest.approx(expected, abs=1e-5)


def test_classes_have_their_own_rates_of_service(log):
    day = log[log["realization"] == 0]
    day = day.assign(**{"class": np.resize(["a", "b", "b"], len(day))})
    model = in_a_row({"desk": STATION}, classes=["a", "b"], **WATCHED)
    values = values_of(2.2, (0.5, 0.8, {"a": 0.5, "b": 2.0}, 0.4), 1.0)
    rates = 0.5, 0.8, np.where(day["class"] == "a", 0.5, 2.0), 0.4, (2 + 0.5) / 2
    expected = np.log(by_matrices(rows_of(day), 2.2, rates, most=25, end=END)) - 2 * END
    assert qjax.Likelihood(model, day)(values) == pytest.approx(expected, rel=1e-9)


def test_a_second_station_adds_its_own_term():
    values = values_of(2.2, RATES) | {"service_rate": {"lab": 3.0, "desk": 1.0}}
    stations = {"lab": {"discipline": "delay"}, "desk": STATION}
    model = in_a_row(stations, observed_fraction=1, values=values, window_start=0)
    log = qjax.simulate(model, horizon=END, seed=1)
    times = np.array([own["time"] for _, own in log.groupby("task")])
    quits = log.groupby("task")["outcome"].last() == "gave up"
    last, rows = times.max(), list(zip(*times.T[1:], quits, strict=True))
    expected = np.log(by_matrices(rows, 2.2, RATES, most=25))
    expected += stats.expon.logpdf(times[:, 1] - times[:, 0], scale=1 / 3).sum()
    expected += len(times) * np.log(1.6) - 1.6 * last
    found = qjax.Likelihood(replace(model, window_end=last), log)()
    assert found == pytest.approx(expected, rel=1e-9)


def test_a_rota_with_patience_and_room_has_a_closed_form():
    """The second waits out the break, the third gives up, and the fourth finds no room."""
    rows = [(1, 2.5, ""), (1.5, 6, ""), (2, 3.5, "gave up"), (2.2, 2.2, "turned away")]
    log = pd.DataFrame(rows, columns=["arrival", "departure", "outcome"])
    station = {"servers": {0: 1, 2.4: 0, 4: 1}, "patience": "exponential", "room": 3}
    values = {"arrival_rate": 0.5, "service_rate": {"desk": 0.7}, "patience_rate": {"desk": 0.2}}
    expected = 4 * np.log(0.5) - 0.5 * END + 2 * np.log(0.7) - 0.7 * (1.5 + 2)
    expected += np.log(0.2) - 0.2 * (2.5 + 1.5)
    found = qjax.Likelihood(in_a_row({"desk": station}, **WATCHED), log)(values)
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("station", "tick", "words"),
    [
        ({"service": "gamma"}, 0, "service at desk is gamma"),
        ({"patience": "weibull"}, 0, "patience at desk is weibull"),
        ({"discipline": "loose"}, 0, "the line at desk is loose"),
        ({}, 0.5, "some stamps are tied"),
    ],
)
def test_what_has_no_exact_likelihood_is_refused(station, tick, words, log):
    if tick:
        log = log.assign(**(log[["arrival", "departure"]] // tick * tick))
    with pytest.raises(InputError, match=f"{words}.*`qjax fit` takes this model"):
        qjax.Likelihood(in_a_row({"desk": STATION | station}, **WATCHED), log)


def test_exact_gives_way_to_gibbs_where_it_cannot_be_used(log):
    model = in_a_row({"desk": STATION | {"patience": "weibull"}}, **WATCHED)
    found = fit(model, log, method="exact", chains=1, draws=10, warmup=5)
    assert found.method == "gibbs"
    assert any("patience at desk is weibull" in line for line in found.posterior.warnings)


@pytest.fixture(scope="module")
def longer():
    return replace(MODEL, window_end=60), days(8, end=60)


@pytest.fixture(scope="module")
def exact(longer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("summed")
    return fit(*longer, method="exact", out=folder), folder


@pytest.mark.slow
def test_gibbs_agrees_with_exact(longer, exact):
    assert exact[0].posterior.diagnostics["summed_by"] == "independent"
    assert_agrees(fit(*longer, draws=4000), table_of(exact[0]))


@pytest.mark.slow
def test_nuts_agrees_with_independent_proposals(longer, exact, monkeypatch):
    monkeypatch.setattr(collapsed, "LEAST_EFFICIENCY", 2.0)
    found = fit(*longer, method="exact", chains=2, draws=300, warmup=100)
    assert found.posterior.diagnostics["summed_by"] == "nuts"
    assert_agrees(found, table_of(exact[0]))


@pytest.mark.slow
def test_map_lies_near_the_posterior(longer, exact):
    found, own = fit(*longer, method="map").summary, exact[0].summary
    assert (abs(found["q50"] - own["q50"]) < 0.5 * own["sd"]).all()


@pytest.mark.slow
def test_an_exact_fit_is_stored_and_used_like_any_other(longer, exact):
    found, folder = exact
    terms = qjax.load_fit(folder).draws["log_likelihood"]["realizations"]
    theta = dict(zip(found.network.parameters, found.posterior.theta[0, 0], strict=True))
    first = {parameter.kind: value for parameter, value in theta.items()}
    rates = [first[k] for k in ("server_pace", "server_spread", "service_rate", "patience_rate")]
    day = longer[1].query("realization == 0")
    expected = np.log(by_matrices(rows_of(day), first["server_level"], rates, most=25, end=60))
    assert terms.to_numpy()[0, 0, 0] == pytest.approx(expected, rel=1e-8)
    waits = qjax.reconstruct(folder, draws=20)
    assert len(waits) == len(longer[1]) and (folder / "report.html").exists()
    assert estimate(found, "servers", "desk")["mean"] == pytest.approx(2.2, rel=0.15)
    again = fit(*longer, method="exact", out=folder, resume=True)
    np.testing.assert_array_equal(again.posterior.theta, found.posterior.theta)


def test_more_servers_than_are_summed_over_are_refused(likelihood):
    with pytest.raises(InputError, match="far more servers"):
        likelihood(values_of(80.0, RATES))


def test_a_level_is_that_of_a_day_with_the_stated_arrivals():
    log = days(3)
    likelihood = qjax.Likelihood(
        replace(in_a_row({"desk": STATION}, arrivals={"every": END, "cycle": END}), **WATCHED), log
    )
    values = values_of(2.2, RATES, 3.0) | {"server_response": {"desk": 0.8}}
    expected = [
        plainly(day, 2.2 * ((len(day) + 10) / (3.0 * END + 10)) ** 0.8, RATES, 3.0)
        for _, day in log.groupby("realization")
    ]
    assert likelihood.by_realization(values) == pytest.approx(expected, rel=1e-8)
    with jax.enable_x64(True):
        by_interval = values | {"server_level": {"desk": jax.numpy.array([2.2])}}
        assert likelihood(by_interval) == pytest.approx(sum(expected), rel=1e-8)
