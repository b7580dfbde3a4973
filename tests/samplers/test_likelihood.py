"""`qjax.Likelihood` as a JAX function."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qjax
from tests import reference
from tests.networks import NETWORKS, log_of

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

MODEL = NETWORKS["switching"] | {"observed_fraction": "unknown"}
VALUES = MODEL["values"] | {"observed_fraction": 0.45}
LOG = log_of(MODEL, VALUES, realizations=9, horizon=3, seed=2)


@pytest.fixture(scope="module")
def likelihood():
    return qjax.Likelihood(qjax.Model.from_dict(MODEL | {"values": VALUES}), LOG)


@pytest.fixture(scope="module")
def plain():
    return reference.Likelihood(MODEL, LOG)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


def values_at(x):
    """A table in which every kind of parameter depends on one number."""
    return {
        "arrival_rate": {"x": 0.4 * x, "y": 0.2},
        "service_rate": {"a": {"x": 2.5 * x, "y": 1.4}, "b": 1.6 / x},
        "routing": {"a:x": {"exit": 0.4 * x, "b": 1 - 0.4 * x}},
        "observed_fraction": 0.45 * x,
    }


def slope(function, x):
    return (function(x + 1e-5) - function(x - 1e-5)) / 2e-5


@pytest.mark.parametrize(
    ("model", "log", "expected"),
    [
        ("bottleneck", "bottleneck", -9203.329539580),
        ("feedback", "feedback-small", -1218.163347800),
    ],
)
def test_known_log_likelihoods(models, data, model, log, expected):
    found = qjax.Likelihood(models / f"{model}.toml", data / f"{log}.csv")()
    assert found == pytest.approx(expected, abs=1e-9)


def test_plain_numbers_need_no_setting_and_change_none(likelihood, plain):
    assert likelihood() == pytest.approx(plain(VALUES), rel=1e-11)
    assert likelihood(likelihood.values) == likelihood()
    assert likelihood().dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_a_transformation_in_32_bits_is_refused(likelihood):
    with pytest.raises(qjax.InputError, match="jax_enable_x64"):
        jax.grad(lambda x: likelihood(values_at(x)))(1.0)


def test_the_terms_sum_to_the_whole(likelihood, plain):
    by_name = plain.by_realization(VALUES)
    terms = likelihood.by_realization()
    np.testing.assert_allclose(terms, [by_name[name] for name in likelihood.realizations], 1e-11)
    by_run = likelihood.stretches.assign(term=likelihood.by_stretch()).groupby("realization")
    parameters = plain.network.parameters(VALUES)
    for run in plain.runs:
        if run.classes:
            expected = by_name[run.name] - plain._arrivals(run, parameters)
            assert by_run["term"].sum()[run.name] == pytest.approx(expected, rel=1e-10)


@pytest.mark.usefixtures("x64")
def test_jit_vmap_and_grad(likelihood, plain):
    xs = [0.6, 1.0, 1.7]
    function = jax.jit(jax.vmap(jax.value_and_grad(lambda x: likelihood(values_at(x)))))
    found, slopes = function(jnp.array(xs))
    np.testing.assert_allclose(found, [plain(values_at(x)) for x in xs], rtol=1e-11)
    np.testing.assert_allclose(slopes, [slope(lambda x: plain(values_at(x)), x) for x in xs], 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_vmap_within_vmap(likelihood, plain):
    xs = np.linspace(0.5, 1.5, 6).reshape(2, 3)
    found = jax.vmap(jax.vmap(lambda x: likelihood(values_at(x))))(xs)
    np.testing.assert_allclose(found, np.vectorize(lambda x: plain(values_at(x)))(xs), rtol=1e-11)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_each_realization_has_values_of_its_own(likelihood, plain):
    names = likelihood.realizations
    xs, weights = np.linspace(0.6, 1.5, len(names)), np.arange(len(names)) - 3.0

    def term(name, x):
        return plain.by_realization(values_at(x))[name]

    expected = np.array([term(*pair) for pair in zip(names, xs, strict=True)])
    slopes = [slope(lambda x, n=name: term(n, x), x) for name, x in zip(names, xs, strict=True)]
    assert likelihood(values_at(xs)) == pytest.approx(expected.sum(), rel=1e-11)
    terms, pull_back = jax.vjp(lambda xs: likelihood.by_realization(values_at(xs)), xs)
    np.testing.assert_allclose(terms, expected, rtol=1e-11)
    np.testing.assert_allclose(pull_back(weights)[0], weights * slopes, rtol=1e-6, atol=1e-8)


def test_an_array_of_the_wrong_length_is_refused(likelihood):
    with pytest.raises(qjax.InputError, match="one for each of the 9 realizations"):
        likelihood(values_at(np.ones(4)))


@pytest.mark.parametrize("x", [-1.0, 3.0, np.nan])
@pytest.mark.parametrize("form", [float, np.float32, np.array, lambda x: np.full(9, x)])
def test_values_out_of_range_are_refused(likelihood, x, form):
    with pytest.raises(qjax.InputError, match="value"):
        likelihood(values_at(form(x)))


@pytest.mark.usefixtures("x64")
def test_traced_values_out_of_range_give_nan(likelihood):
    xs = jnp.array([-1.0, 3.0, np.inf, np.nan, 1.0, 1.0]).reshape(2, 3)
    found = jax.vmap(jax.vmap(lambda x: likelihood(values_at(x))))(xs).ravel()
    assert np.isnan(found[:4]).all()
    assert np.isfinite(found[4:]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_gap_too_wide_for_squaring():
    """Nine tasks at two PS stations make 512 states. A wild rate there is NaN, and no hang."""
    model = NETWORKS["tandem_recorded"] | {"observed_fraction": 0}
    model |= {"stations": {name: {"discipline": "ps"} for name in "ab"}}
    log = pd.DataFrame({"arrival": 0.11 * np.arange(9), "departure": 3.001 + 0.7 * np.arange(9)})
    likelihood = qjax.Likelihood(qjax.Model.from_dict(model), log)

    def function(x):
        return likelihood({"arrival_rate": 1.0, "service_rate": {"a": jnp.exp(x), "b": 1.2}})

    xs = np.array([0.5, 7.0, 300.0])
    found, slopes = jax.vmap(jax.value_and_grad(function))(xs)
    assert found[0] == pytest.approx(
        reference.log_likelihood(
            model, log, {"arrival_rate": 1.0, "service_rate": {"a": np.exp(0.5), "b": 1.2}}
        ),
        rel=1e-10,
    )
    assert found[1] == pytest.approx(float(function(xs[1])), rel=1e-10)
    np.testing.assert_allclose(slopes[:2], [slope(function, x) for x in xs[:2]], 1e-5, 1e-6)
    assert np.isnan(found[2])


def test_a_log_in_which_nothing_arrived():
    model = qjax.Model.from_dict(MODEL | {"values": VALUES})
    empty = qjax.Likelihood(model, LOG.iloc[:0].reindex(range(3)).assign(realization=list("abc")))
    assert empty() == pytest.approx(-3 * (0.4 + 0.2) * MODEL["window_end"])


@pytest.mark.slow
def test_the_tandem_is_symmetric_in_its_rates(models):
    model = qjax.load_model(models / "tandem.toml")
    likelihood = qjax.Likelihood(model, qjax.simulate(model, realizations=40, horizon=28, seed=1))
    found = [
        likelihood({"arrival_rate": 0.12, "service_rate": {"first": first, "second": second}})
        for first, second in ((0.2, 0.5), (0.5, 0.2), (0.1, 1e3), (1e3, 0.1))
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-12)
    assert found[2] == pytest.approx(found[3], rel=1e-10)
    assert found[0] > found[2] + 1
