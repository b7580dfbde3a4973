"""The likelihood's kernel: its precision, its gradient, and that its layout changes nothing."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qjax.dynamics.terms import extend
from qjax.kernels import likelihood as kernel
from qjax.kernels import rows
from qjax.lattice.weights import index_values
from qjax.model.values import theta_from
from tests import reference
from tests.lattice.cases import (
    KINDS,
    Case,
    fits,
    log_likelihood,
    mean_statistics,
    small_case,
    stiffened,
    totals,
)
from tests.networks import NETWORKS, log_of

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

SEEDS = st.integers(0, 9999)


def assert_gradient_matches_differences(lattice, values=None, step=1e-5):
    """In the log of each parameter, as Fisher's identity gives it from the mean statistics."""
    network = lattice.logged.network
    theta = theta_from(network, values)
    counts, exposure = mean_statistics(lattice, theta)
    free = [i for i in network.unknown if network.parameters[i].kind != "arrival_rate"]
    nudges = step * np.eye(len(theta))[free]
    higher, lower = (totals(lattice, theta * np.exp(sign * nudges)) for sign in (1, -1))
    slope = counts[free] - exposure[free] * theta[free]
    unseen = counts[len(theta) :][free]
    slope -= unseen * theta[free] / np.where(unseen > 0, 1 - theta[free], 1)
    noise = 1e-14 / step * (1 + (exposure[: len(theta)] * theta).sum() + _work(lattice, theta))
    np.testing.assert_allclose(slope, (higher - lower) / (2 * step), rtol=1e-6, atol=1e-7 + noise)


def _fastest(lattice, theta):
    values = index_values(lattice)
    return values.table.evaluate(theta)[values.of_state].max()


def _work(lattice, theta):
    """A bound on the services expected, with which the rounding of a log-likelihood grows."""
    return _fastest(lattice, theta) * lattice.gaps["length"].sum()


@pytest.mark.parametrize("kind", KINDS[:3])
@settings(max_examples=12)
@given(seed=SEEDS)
def test_the_gradient_matches_finite_differences(kind, seed):
    assert_gradient_matches_differences(small_case(seed, kind).lattice())


@pytest.mark.parametrize("factor", [40, 1e4, 1e-4])
@settings(max_examples=12)
@given(seed=SEEDS, kind=st.sampled_from(KINDS[:3]))
def test_stiff_rates(factor, seed, kind):
    case = small_case(seed, kind, most_tasks=2)
    values = stiffened(case, seed, factor)
    if factor > 100:  # For a log that such rates could not have made, see `test_logarithms`.
        log = log_of(case.model, values, realizations=8, horizon=1, seed=seed)
        log = log[log.groupby("realization")["task"].transform("nunique") <= 2]
        case = Case(case.model | {"window_start": 0}, log)
    if (lattice := case.lattice()).largest <= 16 and fits(lattice):
        expected = reference.precise_log_likelihood(case.model, case.log, values, **case.clock)
        assert log_likelihood(lattice, values) == pytest.approx(expected, rel=1e-9)
        assert_gradient_matches_differences(lattice, values, step=1e-4)


@pytest.mark.parametrize("stretch", [1e-9, 30, 3e3])
@pytest.mark.parametrize("name", ["tandem_ordered", "feedback_ps", "loop", "self_loop_hidden"])
def test_very_long_and_very_short_gaps(name, stretch):
    log = pd.DataFrame({"arrival": [0.0, 0.31], "departure": [1.17, 1.9]}) * stretch
    model = NETWORKS[name] | {"window_end": 2 * stretch}
    case = Case(model, log.assign(**{"class": model.get("classes", "all")}))
    expected = reference.precise_log_likelihood(case.model, case.log)
    assert log_likelihood(case.lattice()) == pytest.approx(expected, rel=1e-9)
    assert_gradient_matches_differences(case.lattice(), step=1e-4)


@pytest.mark.slow
def test_batches_shapes_and_the_plain_series_change_nothing(monkeypatch):
    """A log packed as a large one would be, in many batches and with a shape for sparse gaps."""
    model = NETWORKS["ps_1"] | {"observed_fraction": 0}
    log = log_of(model, realizations=25, seed=3)
    log = log[log.groupby("realization")["task"].transform("nunique") <= 4]
    lattice = Case(model, log).lattice()
    theta = theta_from(lattice.logged.network)
    thetas = np.array([theta] * 3)
    rates = lattice.logged.network.indices("service_rate")
    thetas[1, rates], thetas[2, rates[0]] = 0.01 * theta[rates], 5e4
    expected = totals(lattice, thetas), [mean_statistics(lattice, row) for row in thetas]

    monkeypatch.setattr(rows, "_BATCH_STATES", 64)
    packed = rows.pack(lattice)
    assert packed.batches > 1
    assert [shape.tile.shape[1] for shape in packed.shapes].count(rows.NARROWEST) == 2
    with jax.enable_x64():
        found = jax.jit(kernel.expectations, static_argnames="stiff")(
            packed, extend(thetas), stiff=False
        )
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-9)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-7, atol=1e-9)
