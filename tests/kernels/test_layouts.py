"""The wide layout gives what the narrow one does, in steps that hardly grow with the log."""

import jax
import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.dynamics.terms import extend
from qjax.kernels import likelihood, rows
from qjax.lattice.weights import index_values
from qjax.model.values import theta_from
from qjax.samplers.exact import collapsed
from qjax.samplers.gibbs.frames import PathStepper
from tests.lattice.cases import KINDS, Case, small_case
from tests.networks import NETWORKS, log_of
from tests.samplers.agreement import assert_agrees, expected, fit, ordinary_log

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
expectations = jax.jit(likelihood.expectations, static_argnames="stiff")


def in_both(monkeypatch, function):
    for layout in ("narrow", "wide"):
        monkeypatch.setenv("QJAX_LAYOUT", layout)
        with jax.enable_x64():
            yield function()


def assert_same_likelihood(monkeypatch, lattice, factor=1.0):
    network, theta = lattice.logged.network, theta_from(lattice.logged.network)
    theta[network.indices("service_rate")[:1]] *= factor
    entries, stiff = rows.pad_entries(extend(theta[None])), factor > 1
    narrow, wide = in_both(
        monkeypatch, lambda: expectations(rows.pack(lattice, stiff=stiff), entries, stiff=stiff)
    )
    for one, other in zip(narrow, wide, strict=True):
        assert np.isfinite(one).all()
        np.testing.assert_allclose(other, one, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("floats", [1 << 30, pytest.param(1 << 17, marks=pytest.mark.slow)])
def test_the_likelihood_and_its_gradient(monkeypatch, floats):
    """With little memory, the wide layout needs several batches."""
    monkeypatch.setattr(rows, "most_floats", lambda: floats)
    model = NETWORKS["feedback_ps"]
    assert_same_likelihood(monkeypatch, Case(model, log_of(model, realizations=40)).lattice())


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "factor"), [(0, 1e9), *((seed, 1) for seed in range(1, 7))])
def test_random_networks_and_stiff_rates(monkeypatch, seed, factor):
    assert_same_likelihood(
        monkeypatch, small_case(seed, KINDS[seed % len(KINDS)]).lattice(), factor
    )


def test_the_simulator(monkeypatch):
    model = qjax.Model.from_dict(NETWORKS["loop"])
    found = in_both(monkeypatch, lambda: qjax.simulate(model, realizations=30, horizon=5))
    pd.testing.assert_frame_equal(*found)


@pytest.mark.slow
def test_nuts_with_its_chains_side_by_side(monkeypatch):
    monkeypatch.setenv("QJAX_LAYOUT", "wide")
    monkeypatch.setattr(collapsed, "LEAST_EFFICIENCY", 2.0)
    found = fit(NETWORKS["ps_1"], ordinary_log("ps_1"), method="exact", warmup=150, draws=300)
    assert found.draws["sample_stats"]["diverging"].dtype == bool
    assert_agrees(found, expected("ps_1"))


def test_ten_times_the_log_takes_at_most_twice_the_steps(monkeypatch, models):
    model, steps = qjax.load_model(models / "feedback.toml"), []
    for shifts in (300, 3000):
        lattice = qjax.Likelihood(model, qjax.simulate(model, realizations=shifts))._terms.lattice
        theta, values = theta_from(lattice.logged.network), index_values(lattice)

        def count(lattice=lattice, theta=theta, values=values):
            terms, _ = rows.series_steps(rows.pack(lattice), values.table.evaluate(theta))
            lanes = PathStepper(lattice, values, 0.5, 2.0)._room_for(theta[None], 0).lanes
            return terms.sum(), lanes.steps

        steps.append(list(in_both(monkeypatch, count)))
    narrow, wide = np.divide(steps[1], steps[0])
    assert (wide <= 2).all() and (narrow > 5).all()


def test_an_unknown_layout_is_refused(monkeypatch):
    monkeypatch.setenv("QJAX_LAYOUT", "gpu")
    with pytest.raises(qjax.InputError, match="narrow or wide"):
        qjax.simulate(qjax.Model.from_dict(NETWORKS["loop"]), horizon=5)
