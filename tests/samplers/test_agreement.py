"""Every sampler against the plain-Python posterior, on the catalogue of small networks."""

from functools import cache

import pandas as pd
import pytest

from tests import reference
from tests.networks import NETWORKS, log_of
from tests.reference.likelihood import UNRECORDED
from tests.samplers.agreement import (
    LIMIT,
    assert_agrees,
    distances,
    expected,
    fit,
    ordinary_log,
    runs_of,
    table_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

BUDGET = 16
SAMPLERS = {
    "gibbs": {"method": "gibbs", "clamp": 0.0, "draws": 2500},
    "clamped": {"method": "gibbs", "clamp": 0.5, "draws": 5000},
    "exact": {"method": "exact", "draws": 1000},
}

# The networks whose lattices can pass the budget with a handful of tasks.
CROWDED = [
    *("feedback_ps", "loop", "self_loop_hidden", "switching", "unknown_entry", "unknown_q"),
    *("bounds", "fcfs_2", "ps_1", "delay_1", "lcfs_2", "priority_2", "preemptive_2"),
]
RUNS = dict.fromkeys(["bounds", "delay_1"], 3000)  # where few pass it
BUDGETS = {"unknown_q": 4}  # where none passes the usual one
SPOILT = ["bottleneck", "loop", "self_loop", "ps_2", "lcfs_1", "priority_1"]


def cases(names, samplers, quick=()):
    return [
        pytest.param(name, sampler, marks=() if (name, sampler) in quick else pytest.mark.slow)
        for name in names
        for sampler in samplers
    ]


@cache
def fitted(name, sampler):

    return fit(NETWORKS[name], ordinary_log(name), **SAMPLERS[sampler])


@pytest.mark.parametrize(
    ("name", "sampler"),
    cases(NETWORKS, SAMPLERS, [("unknown_q", "gibbs"), ("ps_2", "exact")]),
)
def test_samplers_agree_with_the_reference(name, sampler):
    assert_agrees(fitted(name, sampler), expected(name))


class PenalisesEveryMove(reference.Likelihood):
    """Algorithm 2 as printed, with 1 - q on recorded moves too."""

    def recording(self, station, recorded):
        key = self.network.q_key(station)
        return (key,) * recorded + ((UNRECORDED, key),)


class SharesOneServer(reference.Likelihood):
    """Processor sharing that forgets its second server."""

    class network_type(reference.Network):
        def shares(self, station, line, servers):
            return super().shares(station, line, 1)


@pytest.mark.parametrize(
    ("name", "sampler", "bug"),
    [("unknown_q", "gibbs", PenalisesEveryMove), ("ps_2", "exact", SharesOneServer)],
)
def test_a_planted_bug_is_caught(name, sampler, bug):
    wrong = reference.posterior(NETWORKS[name], ordinary_log(name), kind=bug)
    assert distances(fitted(name, sampler), wrong)["mean"].abs().max() > 2 * LIMIT


def crowded_log(name):
    """Six runs that each pass the budget, and four that do not."""
    model = NETWORKS[name]
    busy = model["values"] | {"arrival_rate": 3.0 / len(model.get("classes", "1"))}
    light, heavy = [], []
    for run in runs_of(
        log_of(model, busy, realizations=RUNS.get(name, 500), horizon=1.5, seed=2), 6
    ):
        states = reference.Likelihood(model, run).largest
        if states <= 150:
            (heavy if states > BUDGETS.get(name, BUDGET) else light).append(run)
        if len(heavy) >= 6 and len(light) >= 4:
            return pd.concat(heavy[:6] + light[:4])
    raise AssertionError(f"{name} has only {len(heavy)} runs over the budget")


@pytest.mark.parametrize(("name", "method"), cases(CROWDED, ["auto"]))
def test_stretches_over_the_budget_agree_with_the_reference(name, method):
    model, log = NETWORKS[name], crowded_log(name)
    found = fit(model, log, method=method, max_states=BUDGETS.get(name, BUDGET), draws=2500)
    assert found.posterior.diagnostics["crowded_periods"] > 0
    assert_agrees(found, reference.posterior(model, log))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["feedback_ps", "switching"])
def test_hundreds_of_tasks_over_the_budget_agree_with_exact(name):
    model = NETWORKS[name]
    log = pd.concat(runs_of(log_of(model, realizations=110, seed=3), 6))
    assert (log["event"] == "arrival").sum() > 250
    assert reference.Likelihood(model, log).largest > BUDGET
    found = fit(model, log, max_states=BUDGET, chains=4, draws=2500)
    assert_agrees(found, table_of(fit(model, log, **SAMPLERS["exact"])))


@pytest.mark.parametrize("tick", [0.04, 0.4])
@pytest.mark.parametrize(("name", "sampler"), cases(SPOILT, ["clamped", "exact"]))
def test_tied_stamps(name, sampler, tick):
    model, exact = NETWORKS[name], pd.concat(runs_of(ordinary_log(name), 4))
    log = reference.rounded(exact, tick)
    while not log.dropna(subset="time").duplicated(["realization", "time"]).any():
        tick = round(tick + 0.01, 2)
        log = reference.rounded(exact, tick)
    model = model | {"window_end": model["window_end"] + tick}
    coarse = reference.is_coarse(log, tick)
    assert_agrees(
        fit(model, log, tick=tick, **SAMPLERS[sampler]),
        reference.posterior(model, log, tick=tick, coarse=coarse),
    )


@pytest.mark.parametrize(
    "window", [{"window_start": 1.5, "window_end": 4.0}, {}], ids=["window", "none"]
)
@pytest.mark.parametrize(("name", "sampler"), cases(SPOILT, ["clamped", "exact"]))
def test_logs_cut_at_both_ends(name, sampler, window):
    model = {k: v for k, v in NETWORKS[name].items() if not k.startswith("window")} | window
    log = reference.cut(log_of(model, realizations=30, horizon=4.0, seed=4), 1.5, 4.0)
    log = pd.concat(runs_of(log.dropna(subset="time"), 4))
    assert_agrees(fit(model, log, **SAMPLERS[sampler]), reference.posterior(model, log))


@pytest.mark.slow
def test_an_unrecorded_fcfs_loop_agrees_with_exact():
    model = NETWORKS["loop"] | {"observed_fraction": 0}
    log = pd.concat(runs_of(log_of(model, realizations=24, seed=3), 5))
    found = fit(model, log, max_states=BUDGET, draws=2500)
    assert found.posterior.diagnostics["crowded_periods"] > 0
    assert_agrees(found, table_of(fit(model, log, **SAMPLERS["exact"])))
