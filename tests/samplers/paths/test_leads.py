"""Leads and the options of states say the same of the lines at the start."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from qjax.runtime.rng import stream
from qjax.samplers.contract import Chain
from qjax.samplers.paths.leads import with_leads, with_random_leads, without_leads
from tests import reference
from tests.samplers.agreement import assert_agrees, fit, table_of
from tests.samplers.paths.drift import NETWORKS, Case
from tests.samplers.test_calibration import FEEDBACK, feedback_replicate

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")


def cut_case(name, alone=False, leaving=2):
    """Five are inside at the start, and some of them leave. The last station may be `alone`."""
    model = NETWORKS[name] | {"window_start": 0.0, "window_end": 1.0}
    if alone:
        model = {key: model[key] for key in ("classes", "window_start", "window_end")}
        model |= {"stations": {"b": NETWORKS[name]["stations"]["b"]}}
        model |= {"routes": {"entry": "b", "b": "exit"}}
    times = {"time": [None] * (5 - leaving) + [0.5, 0.8][:leaving]}
    times["event"] = [time and "departure" for time in times["time"]]
    return Case(model, pd.DataFrame({"task": range(5), "class": list("xyxyy"), **times}))


@pytest.mark.parametrize("name", ["fcfs_2", "priority_1", "priority_2", "lcfs_1", "preemptive_1"])
@pytest.mark.parametrize("alone", [False, True])
def test_any_leads_give_the_lines_back(name, alone):
    case, rng, seen = cut_case(name, alone), stream(0), set()
    for _ in range(60):
        path = case.exact_path()
        seen |= set(path.option.tolist())
        for led in (with_leads(case.logged, path), with_random_leads(case.logged, path, rng)):
            again = with_leads(case.logged, without_leads(case.logged, led, rng))
            np.testing.assert_array_equal(again.option, with_leads(case.logged, path).option)
    assert len(seen) > 1


@pytest.mark.parametrize("name", ["fcfs_2", "priority_1", "preemptive_1"])
def test_a_uniform_shuffle_stays_uniform_through_its_state(name):
    case, rng, random, orders = cut_case(name, True), stream(0), np.random.default_rng(0), Counter()
    logged, path = case.logged, case.exact_path()
    rows = np.searchsorted(path.task, range(5))
    for _ in range(1200):
        path.option[rows] = 1 + random.permutation(len(rows))
        led = with_random_leads(logged, without_leads(logged, path, rng), rng)
        orders[tuple(led.option[rows[1:]].argsort())] += 1
    assert len(orders) == 24 and stats.chisquare(list(orders.values())).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["priority_1", "priority_2"])
def test_the_options_keep_their_prior(name):
    """At a ranked line several sets of options form one state, and the clamps tell them apart."""
    case, rng, changes = cut_case(name, True, leaving=0), stream(0), Counter()
    for _ in range(10_000):
        path = case.exact_path()
        again = without_leads(case.logged, with_random_leads(case.logged, path, rng), rng)
        changes[tuple(path.option), tuple(again.option)] += 1
    pairs = {tuple(sorted(key)) for key in changes if key[0] != key[1]}
    squares = [
        (changes[a, b] - changes[b, a]) ** 2 / (changes[a, b] + changes[b, a]) for a, b in pairs
    ]
    assert len(pairs) > 3 and stats.chi2.sf(sum(squares), len(pairs)) > 1e-3


@pytest.mark.parametrize("name", ["fcfs_2", "ps_1", "priority_1"])
def test_no_move_comes_before_a_late_start(name):
    """A lead shifts an entry by up to a part in two billion of its time, which here is felt."""
    start, times = 9e5, [None] * 3 + [9e5 + 0.002, 9e5 + 0.004]
    model = NETWORKS[name] | {"window_start": start, "window_end": start + 0.005}
    log = {"task": range(5), "class": list("xyxyy"), "time": times}
    case = Case(model, pd.DataFrame(log | {"event": [time and "departure" for time in times]}))
    case.theta[case.logged.network.indices("service_rate")] = 1000.0
    chain = Chain(theta=case.theta.copy(), rng=stream(0))
    for _ in range(200):
        path = case.step(chain, case.exact_path(), case.prior.only([]))[0]
        assert path.enter.min() >= case.logged.arrays.gap_start[0] and path.work.min() >= 0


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
