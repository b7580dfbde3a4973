"""The two ways of predicting check each other: each formula against the simulation."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qjax.analyses.predict import long_run, measures
from qjax.analyses.predict.formulas import Percentiles, Scenario, Scope, StationTheory, offered_load
from qjax.analyses.predict.long_run import LongRun
from qjax.analyses.predict.measures import Measures
from qjax.model.disciplines import DISCIPLINES
from qjax.model.network import resolve
from qjax.model.spec import Model
from qjax.model.values import theta_from
from tests.ciw_logs import Node, ciw_model

ARRIVALS = {"a": 0.4, "b": 0.25}
UNEQUAL, EQUAL, HALF = {"a": 2.5, "b": 0.6}, {"a": 1.0, "b": 1.0}, {"a": 0.5, "b": 0.5}


def line(*nodes, routing=None):
    return ciw_model(nodes, ARRIVALS, horizon=1, routing=routing)


# Each network, and how many of its stations have an exact mean wait.
NETWORKS = {
    "poisson after ps": (line(Node(UNEQUAL, "ps"), Node(UNEQUAL), Node(EQUAL)), 2),
    "priority servers": (line(Node(UNEQUAL, "delay"), Node(HALF, "priority", 2)), 2),
    "cobham after lcfs": (line(Node(UNEQUAL, "lcfs"), Node(UNEQUAL, "priority")), 2),
    "overtake-free": (line(Node(HALF, "fcfs", 2), Node(EQUAL), Node(UNEQUAL, "delay")), 3),
    "loop": (
        line(Node(EQUAL, "lcfs", 2), Node(UNEQUAL, "ps", 2), routing=[[0.2, 0.6], [0.4, 0]]),
        2,
    ),
    "steady after a stack": (
        line(Node(EQUAL, "lcfs", 1, "weibull", 0.5), Node(UNEQUAL, "priority", 1, "gamma", 0.3)),
        2,
    ),
    "erratic sharing": (
        line(
            Node(HALF, "ps", 2, "gamma", 1.4), Node(EQUAL), Node(EQUAL, "fcfs", 1, "lognormal", 0.4)
        ),
        3,
    ),
    "switching": (
        Model(
            stations={"desk": {"shared_rate": True}, "lab": {"discipline": "ps"}},
            routes={"entry": "desk", "desk": {"exit": 0.5, "lab": 0.5}, "lab": "desk@again:b"}
            | {"desk@again": "exit"},
            values={"arrival_rate": ARRIVALS, "service_rate": {"desk": 1.6, "lab": UNEQUAL}},
        ),
        2,
    ),
}


def scenario_of(model, spread=0.0, draws=1):
    network = resolve(model)
    theta = np.tile(theta_from(network), (draws, 1))
    rates = network.indices("arrival_rate") + network.indices("service_rate")
    theta[:, rates] *= np.exp(spread * np.random.default_rng(1).normal(size=(draws, len(rates))))
    return network, Scenario(theta, np.array([s.servers for s in model.stations.values()]))


def scores(model, effort, seed=0):
    """How many standard errors each exact wait and percentile lies from a simulation."""
    network, scenario = scenario_of(model)
    found = Measures(network, scenario, effort, seed)
    simulated = found._long_run
    result = []
    for name, scope, values, method, *_ in found:
        if method == "formula" and name.endswith(("waiting_time", "p95")) and values.any():
            waiting = "waiting" in name
            rough = scope.mean(network, found.load, found.waits + (not waiting) / found.load.rate)
            estimate = simulated.estimate(scope, rough, waiting=waiting, percentile="p95" in name)
            result.append(((estimate.values - values) / estimate.error).item())
    return np.array(result), sum(queue.exact for queue in found.queues)


@pytest.mark.parametrize(
    ("name", "effort"),
    [
        *((name, 0.15) for name in list(NETWORKS)[:3]),
        *(pytest.param(name, 3, marks=pytest.mark.slow) for name in NETWORKS),
    ],
)
def test_every_formula_agrees_with_simulation(name, effort):
    model, exact = NETWORKS[name]
    found, count = scores(model, effort)
    assert count == exact
    assert len(found) >= 6
    assert np.abs(found).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize(("rates", "servers"), [(UNEQUAL, 1), (HALF, 2)])
@pytest.mark.parametrize("discipline", DISCIPLINES)
def test_no_discipline_gets_a_formula_that_does_not_hold(discipline, rates, servers):
    """At a station of each discipline, and at the queue that it feeds."""
    found, _ = scores(line(Node(rates, discipline, servers), Node(EQUAL)), 0.15)
    assert np.abs(found).max(initial=0) < 4


@pytest.mark.parametrize(("discipline", "servers"), [("fcfs", 2), ("lcfs", 2), ("loose", 1)])
def test_no_law_gets_a_formula_that_does_not_hold(discipline, servers):
    model = line(Node(EQUAL, discipline, servers, "gamma", 0.3), Node(EQUAL))
    assert not any(queue.exact for queue in Measures(*scenario_of(model), 1, 0).queues)


def test_a_formula_used_where_it_does_not_hold_is_caught(monkeypatch):
    monkeypatch.setattr(StationTheory, "exact", True)
    assert np.abs(scores(line(Node(UNEQUAL), Node(UNEQUAL)), 0.15)[0]).max() > 4


@pytest.mark.parametrize(
    "model",
    [
        line(Node(EQUAL), Node(HALF, "fcfs", 2), Node(EQUAL)),
        line(*[Node(EQUAL)] * 3, routing=[[0, 0.5, 0.5], [0, 0, 1], [0, 0, 0]]),
        line(Node(EQUAL), routing=[[0.1]]),
        line(Node(EQUAL), Node(UNEQUAL)),
    ],
    ids=["servers in the middle", "a short cut", "a self-loop", "no product form"],
)
def test_claims_no_law_for_a_stay_where_tasks_can_overtake(model):
    found = Measures(*scenario_of(model), 1, 0)
    assert found.percentiles.of(Scope(None, 0), np.ones(1), waiting=False) is None


@pytest.mark.slow
def test_simulated_intervals_hold_the_posterior_and_not_the_noise(monkeypatch):
    """The simulation starts from a formula for the wrong discipline, and must correct it."""
    network, scenario = scenario_of(line(Node(UNEQUAL)), spread=0.08, draws=1000)
    exact = list(Measures(network, scenario, 1, 0))
    monkeypatch.setattr(StationTheory, "in_turn", False)
    monkeypatch.setattr(Percentiles, "of", lambda *_, **__: None)
    checked = 0
    for truth, found in zip(exact, Measures(network, scenario, 0.5, 0), strict=True):
        if found.method == measures.SIMULATION:
            checked += 1
            assert abs(found.values.mean() - truth.values.mean()) < 4 * found.error.mean()
            assert found.error.mean() < truth.values.std() / 5
            # The sd of the ratio's scatter is itself estimated, from 64 runs.
            assert found.values.std() == pytest.approx(truth.values.std(), rel=0.2)
    assert checked > 20


def test_a_certain_posterior_gets_no_spread_from_noise():
    network, scenario = scenario_of(line(Node(UNEQUAL, "ps")), draws=50)
    simulated = [m for m in Measures(network, scenario, 0.05, 0) if m.method == "simulation"]
    assert simulated
    assert all(np.ptp(m.values) == 0 < m.error.min() for m in simulated)


def standardised_errors(seed, effort):
    """Of the simulated mean wait and 95th percentile of a busy M/M/1 queue."""
    network, scenario = scenario_of(ciw_model([Node({"all": 1.0})], {"all": 0.9}, horizon=1))
    runs, errors = LongRun(network, scenario, effort, seed), []
    for percentile, truth in (False, 9.0), (True, 10 * np.log(18)):
        found = runs.estimate(Scope(0, 0), np.array([9.0]), waiting=True, percentile=percentile)
        errors.append(((found.values - truth) / found.error).item())
    return errors


@pytest.mark.slow
def test_near_saturation_there_is_no_bias_and_the_stated_error_is_right():
    errors = np.array([standardised_errors(seed, 1) for seed in range(20)])
    assert np.abs(errors.mean(axis=0)).max() < 4 / 20**0.5
    assert np.abs(errors.std(axis=0, ddof=1) - 1).max() < 4 / 40**0.5


@pytest.mark.slow
def test_runs_that_do_not_warm_up_are_caught(monkeypatch):
    honest = long_run._plan

    def hasty(*arguments):
        plan = honest(*arguments)
        return plan._replace(margin=0 * plan.margin, horizon=plan.horizon / 100)

    monkeypatch.setattr(long_run, "_plan", hasty)
    errors = []
    for seed in range(20):
        with suppress(long_run.Unreachable):  # Its own guard refuses some; the rest are biased.
            errors.append(standardised_errors(seed, 0.02)[0])
    assert np.sum(errors) < -4 * len(errors) ** 0.5


@settings(max_examples=30)
@given(
    st.lists(
        st.tuples(st.sampled_from(list(DISCIPLINES)), st.integers(1, 4)), min_size=1, max_size=3
    ),
    st.floats(0, 0.7),
    st.floats(-6, 6),
)
def test_flow_is_conserved_and_the_unit_of_time_does_not_matter(stations, back, power):
    routing = np.eye(len(stations), k=1)
    routing[-1, 0] = back
    rates = {"a": 9.0, "b": 4.0}
    network, scenario = scenario_of(line(*(Node(rates, *s) for s in stations), routing=routing))
    load = offered_load(network, *scenario)
    assert load.flow.sum() == pytest.approx(0.65 * len(stations) / (1 - back))
    scaled = scenario.theta.copy()
    scaled[:, network.indices("arrival_rate") + network.indices("service_rate")] *= 10**power
    both = [
        Measures(network, Scenario(theta, scenario.servers), 1, 0)
        for theta in (scenario.theta, scaled)
    ]
    for found in both:
        found._long_run = None
    for one, other in zip(*both, strict=True):
        factor = 10**power if "time" in one.name else 1
        np.testing.assert_allclose(one.values, other.values * factor, rtol=1e-5)
