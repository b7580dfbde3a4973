"""The checks of a model: each speaks when it should, and is silent otherwise."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qjax
from qjax.analyses.shapes import arrival_warnings, shape_of
from tests.results.fits import clinic, line_log, made_up_fit, quick_fit, single, tandem

ORDER = {"rate_order": [["a", "b"]]}


def said(fit, words):
    return [sentence for sentence in fit.warnings if words in sentence]


@pytest.mark.parametrize(("size", "groups"), [(20, 1), (60, 1), (400, 1), (400, 200), (400, 14)])
def test_exponential_times_are_rarely_doubted(size, groups):
    rng, group = np.random.default_rng(0), np.arange(size) % groups
    alarms = sum(shape_of(rng.exponential(1.0 + group), group).misfit > 1 for _ in range(2000))
    assert alarms <= 10  # The design is for about 2 in 2,000, which passes 10 once in 10^5.


@pytest.mark.parametrize("variation", [0.01, 0.5, 2.0])
def test_other_times_are_doubted(variation):
    times = np.random.default_rng(0).gamma(variation**-2, size=300)
    shape = shape_of(times, np.zeros(300, int))
    assert shape.misfit > 1 and shape.variation == pytest.approx(variation, rel=0.25)


@given(st.integers(0, 1000), st.floats(1e-9, 1e9))
def test_the_unit_of_time_does_not_matter(seed, unit):
    times, group = np.random.default_rng(seed).gamma(2, size=50), np.arange(50) % 3
    assert shape_of(times * unit, group) == pytest.approx(shape_of(times, group))


def test_arrivals_are_judged():
    rng = np.random.default_rng(0)

    def judged(gaps, digits=9):
        log = line_log(np.full(len(gaps), 0.01), gaps).round(digits)
        return " ".join(arrival_warnings(qjax.read_log(log, single())))

    poisson = rng.exponential(1, 2000)
    assert not judged(poisson) and not judged(poisson, digits=0)
    assert "not exponential" in judged(rng.uniform(0.5, 1.5, 2000))
    paired = np.where(rng.random(2000) < 0.12, 1e-4, rng.gamma(1.3, size=2000))
    assert "much the same spread" in judged(paired)
    assert "of one rate" in judged(poisson * np.repeat([0.7, 1.3], 1000))


def test_short_windows_do_not_make_arrivals_look_regular():
    model = dataclasses.replace(single(), window_start=0, window_end=4)
    assert not arrival_warnings(qjax.read_log(qjax.simulate(model, realizations=3000), model))


@pytest.mark.parametrize(
    "model",
    [single(), pytest.param(tandem(**ORDER), marks=pytest.mark.slow)],
    ids=["single", "tandem"],
)
@pytest.mark.parametrize("constant", [False, True])
def test_constant_service_is_flagged_and_exponential_service_passes(model, constant):
    rng = np.random.default_rng(1)
    means = np.array([[1.0], [1 / 3]])[: len(model.stations)]
    services = means * (np.ones(400) if constant else rng.exponential(1, (len(means), 400)))
    fit = quick_fit(model, line_log(services, rng.exponential(2, 400)))
    assert bool(said(fit, "does not look exponential")) == constant
    assert fit.predictive_check()["flagged"].any() == constant
    fit.predictive_check()
    assert len(said(fit, "predictive check")) == constant
    assert not said(fit, "Poisson") and not said(fit, "could not be run")


def test_the_predictive_check_names_the_class_at_fault():
    model = clinic()
    fit = made_up_fit(model, qjax.simulate(model, realizations=60, horizon=20, seed=2))
    assert not fit.predictive_check()["flagged"].any()
    theta = fit.posterior.theta.copy()
    theta[..., [p[:3] == ("service_rate", "lab", "severe") for p in fit.network.parameters]] *= 4
    wrong = qjax.Fit(fit.network, fit.log, dataclasses.replace(fit.posterior, theta=theta))
    assert "severe" in wrong.predictive_check().query("flagged")["class"].tolist()


def test_tasks_that_the_watch_cuts_off_raise_no_alarm():
    model = dataclasses.replace(single(), window_start=0, window_end=5)
    log = qjax.simulate(model, realizations=500, seed=3)
    fit = quick_fit(model, log[~(log["time"] > 5)])
    assert np.isnan(fit.log.departure).mean() > 0.2
    assert not fit.predictive_check()["flagged"].any() and not said(fit, "exponential")


def test_a_class_that_the_log_hardly_shows_is_left_to_the_prior():
    model = dataclasses.replace(single(), classes=["common", "rare"])
    log = line_log(*np.random.default_rng(0).exponential([[1], [2]], (2, 200)))
    (sentence,) = said(quick_fit(model, log.assign(**{"class": "common"})), "beyond the prior")
    assert "service_rate[desk, rare]" in sentence and "common" not in sentence


def test_a_prior_in_the_wrong_unit_is_noticed():
    log = line_log(*np.random.default_rng(0).exponential([[1], [2]], (2, 200)))
    model = dataclasses.replace(single(), rate_prior=qjax.Gamma(2, 1))
    assert not said(quick_fit(model, log), "prior")
    assert said(quick_fit(model, log / 1000), "The prior and the data disagree")


def choice(entry, **keys):
    routes = {"entry": entry, "a": "exit", "b": "exit"}
    values = tandem().values | {"routing": {"entry": {"a": 0.5, "b": 0.5}}}
    return qjax.Model(stations={"a": {}, "b": {}}, routes=routes, values=values, **keys)


@pytest.mark.parametrize(
    ("model", "swappable"),
    [
        (tandem(), True),
        (tandem(**ORDER), False),
        (tandem(observed_fraction=0.5), False),
        (tandem({"rate": 1.0}), False),
        (tandem({"rate_bounds": [0.1, 2]}, {"rate_bounds": [2, 9]}), False),
        (tandem({"discipline": "delay"}), False),
        (choice(["a", "b"]), True),
        (choice({"a": 0.5, "b": 0.5}), True),
        (choice({"a": 0.2, "b": 0.8}), False),
        (clinic(), False),
    ],
)
def test_stations_that_could_be_swapped(model, swappable):
    log = qjax.simulate(model, horizon=100, seed=0)
    log["station"] = log["station"].where(log["event"] == "service")
    fit = made_up_fit(model, log)
    assert bool(said(fit, "a and b could be swapped")) == swappable
    assert not said(fit, "could not be run")


@pytest.mark.parametrize(("digits", "coarse"), [(0, True), (2, False)])
def test_a_coarse_clock(digits, coarse):
    log = line_log(*np.random.default_rng(0).exponential([[1], [2]], (2, 500))).round(digits)
    fit = made_up_fit(single(), log)
    assert bool(said(fit, "clock is coarse")) == coarse
    assert not said(fit, "exponential") and not fit.predictive_check()["flagged"].any()


@pytest.mark.slow
@pytest.mark.parametrize("model", [single(), tandem(**ORDER), clinic()])
def test_logs_from_the_model_rarely_raise_an_alarm(model):
    alarms = 0
    for seed in range(40):
        fit = quick_fit(model, qjax.simulate(model, realizations=20, horizon=30, seed=seed))
        fit.predictive_check()
        alarms += bool(said(fit, "exponential"))
    print(f"{alarms} of 40 logs raised an alarm")
    assert alarms <= 3  # At a rate of 1%, four or more happen once in 1,400.
