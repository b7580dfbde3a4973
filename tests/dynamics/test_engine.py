"""The engine against formulas, against Ciw and against each discipline's own definition."""

import itertools
from collections import namedtuple

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from qjax.dynamics.path import HiddenPath
from qjax.dynamics.simulation import engine, kernel
from qjax.model.disciplines import DISCIPLINES, Discipline, Line
from qjax.model.network import resolve
from qjax.model.spec import Model
from qjax.model.values import theta_from
from tests.ciw_logs import Node, ciw_model, ciw_visits

Stays = namedtuple("Stays", [*HiddenPath._fields, "realization", "task_class"])
ARRIVALS = {"urgent": 0.5, "routine": 0.3}
RATES = {"urgent": 1.6, "routine": 0.4}
LOOP = [[0.15]]

# Each discipline in its own words: the shares of the tasks present, given each one's time of
# joining, its urgency and whether it has been served. A new discipline needs a row here.
SHARES = {
    "fcfs": lambda joined, urgency, begun, n: _first(n, joined),
    "ps": lambda joined, urgency, begun, n: np.full(len(joined), min(1, n / len(joined))),
    "delay": lambda joined, urgency, begun, n: np.ones(len(joined)),
    "lcfs": lambda joined, urgency, begun, n: _first(n, -joined),
    "priority": lambda joined, urgency, begun, n: _first(n, joined, urgency, ~begun),
    "preemptive": lambda joined, urgency, begun, n: _first(n, joined, urgency),
}


def _first(count, *keys):
    return (np.argsort(np.lexsort(keys)) < count).astype(float)


def simulated(model, count, horizon, seed=0, **options):
    network = resolve(model)
    theta = np.tile(theta_from(network), (count, 1))
    servers = np.tile([station.servers for station in model.stations.values()], (count, 1))
    return network, table(
        engine.run(network, theta, servers, np.full(count, horizon), seed, **options)
    )


def table(simulation):
    """The path, with each stay's realization and class on arrival."""
    arrivals, path, *_ = simulation
    return Stays(*path, arrivals.realization[path.task], arrivals.task_class[path.task])


def one_station(discipline, servers, rates=RATES):
    nodes = [Node({name: 2 * rate / servers for name, rate in rates.items()}, discipline, servers)]
    return nodes, ciw_model(nodes, ARRIVALS, horizon=1, routing=LOOP)


def z_score(ours, theirs):
    """Of the difference between two samples of independent runs, or from an exact value."""
    variance = sum(np.var(x, ddof=1) / len(x) for x in (ours, theirs) if np.ndim(x))
    return abs(np.mean(ours) - np.mean(theirs)) / np.sqrt(variance)


def replayed_service(discipline, servers, visits):
    """The service that the discipline owes each visit, given when each began and ended."""
    service = np.zeros(len(visits.task))
    for start, end in itertools.pairwise(np.unique([visits.enter, visits.leave])):
        here = np.flatnonzero((visits.enter <= start) & (start < visits.leave))
        if not len(here):
            continue
        joined, urgency = visits.enter[here], visits.task_class[here]
        share = SHARES[discipline](joined, urgency, service[here] > 0, servers)
        if discipline == "priority" and len(here) > servers and start in visits.leave:
            # A task that loops has left before its server is given away.
            share = _first(servers, joined, urgency, joined == start, service[here] == 0)
        assert share[visits.leave[here] == end].all(), "a task finished without being served"
        service[here] += share * (end - start)
    return service


@pytest.mark.parametrize("servers", [1, 3])
@pytest.mark.parametrize("discipline", SHARES)
class TestEveryDiscipline:
    def test_serves_exactly_the_tasks_that_it_should(self, discipline, servers):
        _, visits = simulated(one_station(discipline, servers)[1], 1, 500.0)
        assert len(visits.task) > visits.task[-1] + 20 > 300
        expected = replayed_service(discipline, servers, visits)
        np.testing.assert_allclose(visits.work, expected, atol=1e-9)

    def test_a_service_is_exponential_at_the_rate_of_its_class(self, discipline, servers):
        nodes, model = one_station(discipline, servers)
        _, visits = simulated(model, 1, 20_000.0)
        work = visits.work * np.array(list(nodes[0].rates.values()))[visits.task_class]
        for task_class in (0, 1):
            own = work[visits.task_class == task_class]
            assert z_score(own, 1.0) < 4
            assert z_score(own**2, 2.0) < 4

    def test_agrees_with_ciw(self, discipline, servers):
        assert disagreement_with_ciw(discipline, servers) < 4


def disagreement_with_ciw(discipline, servers, runs=40, horizon=150.0):
    nodes, model = one_station(discipline, servers, {"urgent": 1.2, "routine": 0.3})
    theirs = ciw_visits(nodes, ARRIVALS, horizon=horizon, realizations=runs, routing=LOOP)
    _, ours = simulated(model, 4 * runs, horizon)
    scores = []
    for index, name in enumerate(ARRIVALS):
        own, other = ours.task_class == index, theirs[theirs["class"] == name]
        for moment in (0.5, 1):
            mine = np.bincount(ours.realization[own], (ours.leave - ours.enter)[own] ** moment)
            mine /= np.bincount(ours.realization[own])
            stay = (other["leave"] - other["enter"]) ** moment
            scores.append(z_score(mine, stay.groupby(other["realization"]).mean()))
    return max(scores)


@pytest.mark.slow
@pytest.mark.parametrize("discipline", SHARES)
def test_agrees_closely_with_ciw(discipline):
    assert disagreement_with_ciw(discipline, 2, runs=100, horizon=1000.0) < 4


def test_the_comparisons_catch_a_priority_that_preempts(monkeypatch):
    planted = Discipline("pre-empts", lambda n: Line(n, n, 0), ranked=True)
    monkeypatch.setitem(DISCIPLINES, "priority", planted)
    assert disagreement_with_ciw("priority", 1) > 4
    _, visits = simulated(one_station("priority", 1)[1], 1, 500.0)
    with pytest.raises(AssertionError, match="without being served"):
        replayed_service("priority", 1, visits)


JACKSON = Model(
    stations={"a": {}, "b": {"servers": 2}, "c": {"discipline": "ps"}},
    routes={
        "entry": {"a": 0.75, "b": 0.25},
        "a": {"a": 0.2, "b": 0.4, "c": 0.4},
        "b": {"exit": 0.6, "a": 0.4},
        "c": "exit",
    },
    values={"arrival_rate": 1.0, "service_rate": {"a": 2.2, "b": 0.7, "c": 1.0}},
)


def jackson_scores(model):
    routing = np.array([[0.2, 0.4, 0.4], [0.4, 0, 0], [0, 0, 0]])
    rho = np.linalg.solve(np.eye(3) - routing.T, [0.75, 0.25, 0]) / [2.2, 2 * 0.7, 1.0]
    present = [rho[0] / (1 - rho[0]), 2 * rho[1] / (1 - rho[1] ** 2), rho[2] / (1 - rho[2])]
    network, visits = simulated(model, 40, 3100.0)
    station = np.array([place.station for place in network.places])[visits.place]
    time = np.clip(visits.leave, 100, 3100) - np.clip(visits.enter, 100, 3100)
    return [
        z_score(np.bincount(visits.realization, time * (station == s)) / 3000, present[s])
        for s in range(3)
    ]


def test_agrees_with_jackson():
    assert max(jackson_scores(JACKSON)) < 4


def test_jackson_catches_a_rate_that_is_five_percent_out(monkeypatch):
    honest = engine.rules_of
    monkeypatch.setattr(
        engine, "rules_of", lambda *a: (r := honest(*a))._replace(rate=1.05 * r.rate)
    )
    assert min(jackson_scores(JACKSON)) > 4


def test_has_the_law_of_algorithm_1_before_the_steady_state():
    """Uniformization at any dominating rate gives exp(Q t)."""
    model = ciw_model([Node({"all": 1.0})], {"all": 1.3}, horizon=1)
    generator = np.diag([1.3] * 39, 1) + np.diag([1.0] * 39, -1)
    law = expm(3.0 * (generator - np.diag(generator.sum(axis=1))))[0]
    _, visits = simulated(model, 20_000, 3.0)
    present = np.bincount(visits.realization[visits.leave > 3.0], minlength=20_000)
    assert max(z_score(present == count, law[count]) for count in range(8)) < 4


def test_neither_padding_nor_batching_changes_a_bit(monkeypatch):
    _, model = one_station("ps", 1, {"urgent": 0.5, "routine": 0.25})
    _, plain = simulated(model, 300, 100.0, seed=3)
    inside = [np.sum((plain.realization == k) & (plain.leave > 100)) for k in range(300)]
    assert min(inside) < 16 < max(inside), "some realizations must outgrow the first capacity"
    monkeypatch.setattr(engine, "_lanes", lambda count, capacity: (1, 4096))
    monkeypatch.setattr(engine, "_GROUP_CELLS", 64 * 70)
    _, other = simulated(model, 300, 100.0, seed=3, capacity=64)
    _, fewer = simulated(model, 5, 100.0, seed=3)
    for mine, again, start in zip(plain, other, fewer, strict=True):
        np.testing.assert_array_equal(mine, again)
        np.testing.assert_array_equal(mine[: len(start)], start)
    assert not np.array_equal(simulated(model, 5, 100.0, seed=4)[1].enter[:9], plain.enter[:9])


def test_rates_that_differ_widely_cost_no_more_steps(monkeypatch):
    calls = []
    monkeypatch.setattr(engine, "advance", lambda *a: calls.append(1) or kernel.advance(*a))
    rates = {"urgent": 1e6, "routine": 0.1}
    model = ciw_model([Node(rates, "delay")], ARRIVALS, horizon=1)
    _, visits = simulated(model, 1, 5000.0, capacity=64)
    assert len(calls) == -(-2 * len(visits.task) // engine._STEPS_ALONE)
    assert z_score(visits.work[visits.task_class == 0], 1e-6) < 4
    np.testing.assert_array_equal(visits.work, visits.leave - visits.enter)


def test_each_realization_has_its_own_numbers():
    network = resolve(ciw_model([Node({"all": 1.0})], {"all": 0.5}, horizon=1))
    theta = np.tile(theta_from(network), (4, 1))
    theta[2, network.places[0].rate] = 10.0
    visits = table(engine.run(network, theta, [[1], [50], [1], [1]], [4000, 4000, 1000, 0], 0))
    waiting = visits.leave - visits.enter - visits.work
    for index, (mean, count) in enumerate([(1, 2000), (1, 2000), (0.1, 500)]):
        own = visits.realization == index
        assert z_score(visits.work[own], mean) < 4
        assert abs(own.sum() - count) < 4 * count**0.5
        assert waiting[own].any() == (index != 1)
    assert visits.realization.max() == 2


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 9), st.integers(0, 1)), max_size=14))
def test_replays_given_arrivals_even_if_tied(tasks):
    realization, time, task_class = np.array(sorted(tasks), int).reshape(-1, 3).T
    arrivals = engine.Arrivals(realization, time.astype(float), task_class)
    _, visits = simulated(one_station("lcfs", 1)[1], 3, 0.0, arrivals=arrivals)
    first = np.diff(visits.task, prepend=-1) > 0
    assert visits.task[first].tolist() == list(range(len(tasks)))
    found = zip(
        visits.realization[first], visits.enter[first], visits.task_class[first], strict=True
    )
    assert list(found) == sorted(tasks)
    np.testing.assert_array_equal(visits.enter[~first], visits.leave[np.roll(~first, -1)])
    assert np.all(visits.work > 0)


def test_a_caller_can_bound_the_crowd():
    model = ciw_model([Node({"all": 0.1})], {"all": 1.0}, horizon=1)
    with pytest.raises(engine.TooManyInside):
        simulated(model, 1, 500.0, most_inside=20)


def test_lowers_for_cuda_and_leaves_the_precision_alone(monkeypatch):
    calls = []
    monkeypatch.setattr(engine, "advance", lambda *a: calls.append(a) or kernel.advance(*a))
    simulated(JACKSON, 256, 1.0)
    assert not jax.config.jax_enable_x64
    *arguments, steps = calls[0]
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *x: jax.tree.leaves(kernel.advance(*tree.unflatten(x), steps)))
    with jax.enable_x64(True):
        exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)
    assert "f64" in exported.mlir_module()
    assert "callback" not in exported.mlir_module()
