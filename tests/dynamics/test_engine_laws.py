"""The simulator under other laws of service and in loose lines."""

import numpy as np
import pytest
from scipy import stats

import qjax
from qjax.dynamics.arrays import attach_log
from qjax.dynamics.path import HiddenPath
from tests.ciw_logs import Node, ciw_model, ciw_visits
from tests.dynamics.paths import replayed
from tests.dynamics.test_engine import ARRIVALS, LOOP, replayed_service, simulated, z_score
from tests.laws import LAWS, distribution, through
from tests.networks import DISCIPLINES

RATES = {"urgent": 2.4, "routine": 0.6}


def one_station(discipline, servers, law, cv):
    rates = {name: rate / servers for name, rate in RATES.items()}
    nodes = [Node(rates, discipline, servers, law, cv)]
    return nodes, ciw_model(nodes, ARRIVALS, horizon=1, routing=LOOP)


@pytest.mark.parametrize("cv", [0.2, 1.8])
@pytest.mark.parametrize(("law", "discipline"), list(zip(LAWS * 2, DISCIPLINES, strict=True)))
def test_each_task_gets_work_of_its_law_from_its_discipline(law, discipline, cv):
    nodes, model = one_station(discipline, 2, law, cv)
    _, visits = simulated(model, 1, 8000.0)
    work = visits.work * np.array(list(nodes[0].rates.values()))[visits.task_class]
    assert stats.kstest(work, distribution(law, cv).cdf).pvalue > 1e-3
    assert stats.kstest(work, distribution(law, cv * 1.15).cdf).pvalue < 1e-3
    if cv < 1:  # Otherwise some stays are too short for their order to show in the times.
        _, visits = simulated(model, 1, 300.0)
        np.testing.assert_allclose(visits.work, replayed_service(discipline, 2, visits), atol=1e-9)


def apart_from_ciw(ours, nodes, runs, horizon):
    theirs = ciw_visits(nodes, ARRIVALS, horizon=horizon, realizations=runs, routing=LOOP)
    _, ours = simulated(ours, 4 * runs, horizon)
    scores = []
    for power in (0.5, 1, 2):
        mine = np.bincount(ours.realization, (ours.leave - ours.enter) ** power)
        other = ((theirs["leave"] - theirs["enter"]) ** power).groupby(theirs["realization"]).mean()
        scores.append(z_score(mine / np.bincount(ours.realization), other))
    return max(scores)


@pytest.mark.parametrize("runs", [25, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "case",
    [
        ("fcfs", 2, "gamma", 0.3),
        ("ps", 1, "lognormal", 1.2),
        ("priority", 1, "weibull", 0.5),
        ("loose", 1, "gamma", 0.5),
    ],
    ids=str,
)
def test_agrees_with_ciw(case, runs):
    nodes, model = one_station(*case)
    assert apart_from_ciw(model, nodes, runs, 150.0) < 4


def test_the_comparison_catches_a_wrong_cv():
    nodes, _ = one_station("fcfs", 1, "gamma", 0.2)
    assert apart_from_ciw(one_station("fcfs", 1, "gamma", 1.5)[1], nodes, 25, 150.0) > 4


@pytest.mark.parametrize("strictness", [0.0, 0.7, 1.0])
def test_a_loose_line_is_as_often_out_of_turn_as_a_plain_simulation(strictness):
    model = qjax.Model(
        stations={"a": {"discipline": "loose"}},
        routes={"entry": "a", "a": "exit"},
        values={"arrival_rate": 0.9, "service_rate": {"a": 1}, "strictness": {"a": strictness}},
    )
    network, visits = simulated(model, 60, 150.0)
    rng, found = np.random.default_rng(0), []
    for run in range(60):
        enter, ours = (times[visits.realization == run] for times in (visits.enter, visits.leave))
        theirs = through(enter, rng.exponential(size=len(enter)), 1, strictness, rng)
        found.append([np.mean(np.diff(leave) < 0) for leave in (ours, theirs)])
    assert not np.any(found) if strictness == 1 else z_score(*np.transpose(found)) < 4

    log = qjax.read_log(qjax.simulate(model, realizations=60, horizon=150.0), model)
    path = HiddenPath(*visits[:-2])
    np.testing.assert_allclose(replayed(attach_log(network, log), path)[1], path.work, atol=1e-9)
