"""Leads and the options of states say the same of the lines at the start."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from qjax.runtime.rng import stream
from qjax.samplers.paths.leads import with_leads, with_random_leads, without_leads
from tests import reference
from tests.samplers.agreement import assert_agrees, fit, table_of
from tests.samplers.paths.drift import NETWORKS, Case
from tests.samplers.test_calibration import FEEDBACK, feedback_replicate

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")


def cut_case(name):
    """Five are inside at the start, and two of them leave."""
    model = NETWORKS[name] | {"window_start": 0.0, "window_end": 1.0}
    times = {"time": [None, None, None, 0.5, 0.8], "event": [None] * 3 + ["departure"] * 2}
    return Case(model, pd.DataFrame({"task": range(5), "class": list("xyxyx"), **times}))


@pytest.mark.parametrize("name", ["fcfs_2", "priority_1", "priority_2", "lcfs_1", "preemptive_1"])
def test_any_leads_give_the_options_back(name):
    case, rng, seen = cut_case(name), stream(0), set()
    for _ in range(60):
        path = case.exact_path()
        seen |= set(path.option.tolist())
        for led in (with_leads(case.logged, path), with_random_leads(case.logged, path, rng)):
            np.testing.assert_array_equal(without_leads(case.logged, led).option, path.option)
    assert len(seen) > 1


@pytest.mark.parametrize("name", ["fcfs_2", "priority_1", "preemptive_1"])
def test_a_uniform_shuffle_stays_uniform_through_its_state(name):
    case, rng, random, orders = cut_case(name), stream(0), np.random.default_rng(0), Counter()
    logged, path = case.logged, case.exact_path()
    rows = np.searchsorted(path.task, range(5))
    while not logged.arrays.place_station[path.place[rows]].all():  # at the second station
        path = case.exact_path()
        rows = np.searchsorted(path.task, range(5))
    for _ in range(1200):
        path.option[rows] = 1 + random.permutation(len(rows))
        led = with_random_leads(logged, without_leads(logged, path), rng)
        orders[tuple(led.option[rows[1:]].argsort())] += 1
    assert len(orders) == 24 and stats.chisquare(list(orders.values())).pvalue > 1e-3


@pytest.mark.parametrize("replicates", [300, pytest.param(4000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["fcfs_2", "priority_1", "preemptive_1", "lcfs_2", "ps_1"])
def test_a_long_line_at_the_start_keeps_its_posterior(name, replicates):
    cut_case(name).assert_still(replicates)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [610, 943, 1203])
def test_several_tasks_change_their_places_at_the_start(seed):
    """Five or six are inside at the start, of which the clamps alone free too few at a time."""
    model = FEEDBACK | {"window_start": 2, "window_end": 6}
    log = reference.cut(feedback_replicate(seed, horizon=6)[0], 2, 6)
    found = fit(model, log, method="gibbs", clamp=0, draws=700, warmup=100, max_states=800)
    assert found.summary["ess_bulk"].min() > 200
    assert found.posterior.diagnostics["crowded_periods"]
    assert_agrees(found, table_of(fit(model, log, method="exact", max_states=100_000)))
