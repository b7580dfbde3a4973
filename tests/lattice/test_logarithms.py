"""Likelihoods whose terms span more than a float can hold, against decimal arithmetic."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qjax
from qjax.dynamics.density import arrival_statistics, path_log_density
from qjax.lattice import logarithms
from qjax.lattice.weights import index_values
from qjax.model.values import theta_from
from tests import reference
from tests.lattice.cases import KINDS, small_case, stiffened

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")


@pytest.mark.parametrize(("factor", "widest"), [(1, 0), (1e3, 0), (1e4, 2048), (1e7, 2048)])
@settings(max_examples=10)
@given(seed=st.integers(0, 9999), kind=st.sampled_from(KINDS))
def test_by_series_and_by_squaring(factor, widest, seed, kind):
    case = small_case(seed, kind, most_tasks=2)
    lattice, values = case.lattice(), stiffened(case, seed, factor)
    if lattice.largest > 16 or not len(lattice.gaps):
        return
    network, log = lattice.logged[:2]
    theta = theta_from(network, values)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(logarithms, "_SAFE", -1)
        patch.setattr(logarithms, "_WIDEST_SQUARED", widest)
        _, terms = logarithms.risky_terms(lattice, index_values(lattice), theta)
    found = terms.sum() + path_log_density(arrival_statistics(network, log), theta)
    expected = reference.precise_log_likelihood(case.model, case.log, values, **case.clock)
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-15 * factor)


def test_an_explanation_that_falls_far_behind_can_still_win():
    """A task is of one of two hidden classes, each quick at one station and slow at the other."""
    model = {
        "classes": ["x", "y"],
        "observed_fraction": 1,
        "window_start": 0,
        "window_end": 1,
        "stations": {"a": {}, "b": {}},
        "routes": {"entry": {"a:x": 0.5, "a:y": 0.5}, "a": "b", "b": "exit"},
        "values": {
            "arrival_rate": {"x": 1.0, "y": 0.0},
            "service_rate": {"a": {"x": 1e4, "y": 1.0}, "b": {"x": 1.0, "y": 1e4}},
        },
    }
    events = [(0.0, "arrival", None), (0.1, "service", "a"), (0.4, "departure", None)]
    log = pd.DataFrame(events, columns=["time", "event", "station"])
    log = log.assign(task=1, **{"class": "x"})
    likelihood = qjax.Likelihood(qjax.Model.from_dict(model), log)
    expected = np.log(0.5 * 1e4) - 1e4 * 0.1 - 0.3 - 1
    assert likelihood() == pytest.approx(expected, rel=1e-12)
    assert likelihood.by_realization() == pytest.approx([expected], rel=1e-12)


def test_a_log_that_is_all_but_impossible_at_stiff_rates():
    case = small_case(130, most_tasks=2)
    values = stiffened(case, 130, 1e4)
    expected = reference.precise_log_likelihood(case.model, case.log, values)
    assert expected < -1e5
    found = qjax.Likelihood(qjax.Model.from_dict(case.model), case.log)(values)
    assert found == pytest.approx(expected, rel=1e-9)
