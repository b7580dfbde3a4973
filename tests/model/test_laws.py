"""The one contract of every law of service, and how a model states one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import qjax
from qjax.model import laws
from qjax.model.disciplines import Line, option_to_pass, out_of_turn
from qjax.model.network import resolve
from qjax.model.values import theta_from, values_from
from tests.laws import LAWS, distribution

CVS = st.floats(np.log(laws.LEAST_CV), np.log(laws.MOST_CV)).map(np.exp)


def test_the_tests_know_every_law():
    assert ("exponential", *LAWS) == laws.LAWS


@pytest.mark.parametrize("law", laws.LAWS)
@settings(max_examples=25)
@given(cv=CVS, level=st.floats(1e-6, 1 - 1e-6))
def test_a_law_keeps_the_contract(law, cv, level):
    cv = 1.0 if law == "exponential" else cv
    form, truth = laws.form_of(laws.LAWS.index(law), cv), distribution(law, cv)
    x = max(truth.isf(level), 1e-100)
    assert (truth.mean(), truth.std()) == pytest.approx((1, cv), rel=1e-6)
    assert laws.log_density(form, x) == pytest.approx(truth.logpdf(x), abs=1e-6)
    assert laws.log_survival(form, x, 0) == pytest.approx(truth.logsf(x), abs=1e-6)
    levels = (np.arange(20_000) + 0.5) / 20_000
    below = truth.ppf(levels * (1 - level)).mean() * (1 - level)
    assert np.exp(laws.log_survival(form, x, 1)) == pytest.approx(1 - below, abs=0.02 * cv + 1e-4)
    logs = np.log(np.maximum(truth.ppf(levels), 1e-300))
    centre, spread = laws.log_moments(form)
    assert (centre, spread) == pytest.approx((logs.mean(), logs.std()), abs=0.05 * logs.std())


@given(shape=st.floats(-3, 9).map(np.exp), sds=st.floats(-5, 40))
def test_the_tail_of_a_gamma(shape, sds):
    z = max(shape + sds * np.sqrt(shape), 1e-9)
    if (tail := special.gammaincc(shape, z)) > 1e-300:
        assert laws.log_gamma_tail(shape, z) == pytest.approx(np.log(tail), abs=1e-8)


@pytest.mark.parametrize("law", LAWS)
def test_a_far_tail_keeps_falling(law):
    form = laws.form_of(laws.LAWS.index(law), 0.1)
    found = [laws.log_survival(form, x, 0) for x in np.geomspace(1, 1000, 200)]
    assert np.isfinite(found).all() and (np.diff(found) < 0).all()


@given(waiting=st.integers(0, 500), passed=st.floats(0, 0.999), within=st.floats(0, 0.9999999))
def test_an_option_leads_to_the_point_that_it_was_made_for(waiting, passed, within):
    passed = int(passed * (waiting + 1))
    option = option_to_pass(passed, waiting + 1, within)
    assert option < 2**31
    assert out_of_turn(Line(3, 3, 3, loose=True), 3 + waiting, option) == 3 + waiting - passed


def model_with(a, b=None, **keys):
    routes = {"entry": "a", "a": "b", "b": "exit"}
    return qjax.Model(classes=["x", "y"], stations={"a": a, "b": b or {}}, routes=routes, **keys)


@pytest.mark.parametrize(
    ("model", "unknown"),
    [
        (model_with({}), []),
        (model_with({}, service="Gamma"), ["service_cv[a]", "service_cv[b]"]),
        (model_with({"service": "exponential"}, service="weibull"), ["service_cv[b]"]),
        (model_with({"service": "gamma", "cv": 0.5}), []),
        (model_with({"service": "gamma", "cv": {"x": 0.5}}), ["service_cv[a]"]),
        (model_with({"discipline": "loose", "priority": ["y", "x"]}), ["strictness[a]"]),
    ],
)
def test_the_unknowns(model, unknown):
    network = resolve(model)
    labels = [network.parameters[index].label for index in network.unknown]
    assert [label for label in labels if "rate" not in label] == unknown
    assert qjax.Model.from_dict(model.to_dict()) == model
    theta = np.where(
        np.isnan(network.known), np.linspace(0.2, 0.9, len(network.known)), network.known
    )
    np.testing.assert_array_equal(theta_from(network, values_from(network, theta)), theta)


@pytest.mark.parametrize(
    ("station", "words"),
    [
        ({"service": "gama"}, "stations.a.service cannot be 'gama'.*gamma"),
        ({"cv": 0.5}, 'exponential service always.*service = "gamma"'),
        ({"service": "gamma", "cv": 0}, "use 0.01 for a fixed time"),
        ({"service": "gamma", "cv": {"z": 1}}, "stations.a.cv names the unknown class 'z'"),
    ],
)
def test_a_fault_is_named(station, words):
    with pytest.raises(qjax.InputError, match=words):
        resolve(model_with(station))


def test_values_must_give_the_cv():
    values = {"arrival_rate": 1, "service_rate": {"a": 1, "b": 1}}
    with pytest.raises(qjax.InputError, match=r"as in service_cv\.a = 0\.5"):
        theta_from(resolve(model_with({"service": "gamma"})), values)
