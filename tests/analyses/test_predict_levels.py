"""Who waits and who starts in time, at a model's values and over a posterior."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qjax
from qjax.analyses.paths import time_to_start
from qjax.analyses.predict.formulas import Percentiles, roughly_later
from qjax.analyses.predict.measures import Measures
from qjax.cli import main
from qjax.dynamics.simulation.engine import run
from qjax.model.durations import duration
from tests.analyses.test_predict import QUICK, assert_exact, erlang, fit_of, row
from tests.analyses.test_predict_methods import EQUAL, HALF, NETWORKS, UNEQUAL, line, scenario_of
from tests.ciw_logs import Node

pytestmark = pytest.mark.filterwarnings("ignore:the simulation of .* leaves an error")
CALLS = """time_unit = "min"
[stations.phones]
servers = 14
[routes]
entry = "phones"
phones = "exit"
[values]
arrival_rate = 3.3333333333
service_rate.phones = 0.33333333333
"""


@pytest.fixture
def calls(tmp_path):
    (path := tmp_path / "calls.toml").write_text(CALLS)
    return path


def test_the_erlang_c_table(calls):
    table = qjax.predict(calls, within="20s", servers={"phones": 13})
    assert row(table, "p_wait", "phones")["fitted_mean"] == pytest.approx(0.17413, abs=5e-6)
    level = row(table, "service_level", "phones")
    assert level["fitted_mean"] == pytest.approx(0.88835, abs=5e-6)
    assert level["mean"] < 0.8 and level["method"] == "formula"
    assert table["logged"].isna().all()
    assert "service_level" not in set(qjax.predict(qjax.load_model(calls))["measure"])


def test_the_command_takes_a_model_and_leaves_it_whole(calls, capsys):
    assert main(["predict", str(calls), "--within", "20s"]) == 0
    printed = capsys.readouterr().out
    assert "0.888" in printed and "At the model's values" in printed and "95%" not in printed
    assert main(["predict", str(calls), "--out", str(calls)]) == 2
    assert calls.read_text() == CALLS


@pytest.mark.parametrize(
    ("old", "new", "options", "advice"),
    [
        (CALLS[CALLS.index("[values]") :], "", {}, "no .values. to predict at"),
        ("14", '{ column = "staff" }', {}, "--servers phones=2"),
        ("3.3333333333", "0", {}, "nothing arrives"),
        ('time_unit = "min"', "", {"within": "20s"}, "no time_unit"),
        ("", "", {"within": "20 m"}, "such as 20s"),
        ("", "", {"within": -1}, "from 0 up"),
    ],
)
def test_what_a_model_lacks_is_named(calls, old, new, options, advice):
    calls.write_text(CALLS.replace(old, new))
    with pytest.raises(qjax.InputError, match=advice):
        qjax.predict(calls, **options)


def test_servers_from_a_column_are_given_with_the_question(calls):
    calls.write_text(CALLS.replace("14", '{ column = "staff" }'))
    assert_exact(
        qjax.predict(calls, servers={"phones": 14}), {("p_wait", "phones"): erlang(14, 10)}
    )


@given(st.floats(0, 1e9), st.sampled_from([("s", 1 / 60), (" min", 1), ("H", 60), ("", 1)]))
def test_a_duration_is_read_in_the_models_unit(count, unit):
    assert duration(f"{abs(count)}{unit[0]}", "it", "min") == pytest.approx(count * unit[1])
    assert duration("week", "it", "d") == 7


def test_the_chance_of_a_wait_has_an_interval():
    fit = fit_of([Node({"all": 2.0})], {"all": 1.0}, spread=0.1)
    arrival, rate = fit.posterior.theta.reshape(400, -1)[:, :2].T
    table, full = qjax.predict(fit, within=0.5), arrival / rate
    for name, values in (
        ("p_wait", full),
        ("service_level", 1 - full * np.exp((arrival - rate) / 2)),
    ):
        found = row(table, name, "s0")[["q2.5", "q97.5"]].tolist()
        np.testing.assert_allclose(found, np.quantile(values, [0.025, 0.975]), rtol=2e-5)


def scores(model, effort, time=0.7):
    """How many standard errors each exact share lies from a simulation."""
    network, scenario = scenario_of(model)
    found, result = Measures(network, scenario, effort, 0, time), []
    for name, scope, values, method, *_ in found:
        if name in ("p_wait", "service_level") and method == "formula":
            at, late = (0.0, values) if name == "p_wait" else (time, 1 - values)
            rough = roughly_later(network, found.queues, found.load, scope, at)
            wait = scope.mean(network, found.load, found.waits)
            estimate = found._long_run.later_than(scope, at, rough, wait)
            result.append(((estimate.values - late) / (estimate.error + 1e-9)).item())
    return np.abs(result)


@pytest.mark.parametrize(
    ("name", "effort"),
    [
        ("priority servers", 0.15),
        *(pytest.param(name, 1, marks=pytest.mark.slow) for name in NETWORKS),
    ],
)
def test_each_formula_agrees_with_simulation(name, effort):
    assert scores(NETWORKS[name][0], effort).max() < 4


def test_a_formula_that_ignores_the_class_is_caught(monkeypatch):
    right = Percentiles._wait
    monkeypatch.setattr(Percentiles, "_wait", lambda self, p: right(self, self._queue(p).places[0]))
    assert scores(line(Node(HALF, "priority", 2)), 0.15, time=3).max() > 4


def test_the_urgent_class_starts_as_if_alone_where_it_may_interrupt():
    table = qjax.predict(line(Node(HALF, "preemptive", 2)), within=1, effort=0.15)
    full = erlang(2, 0.8)
    expected = {
        ("p_wait", "s0", "a"): full,
        ("service_level", "s0", "a"): 1 - full * np.exp(-0.6),
        ("p_wait", "s0", "b"): erlang(2, 1.3),
    }
    for key, value in expected.items():
        found = row(table, *key)
        assert found["method"] == "simulation"
        assert abs(found["mean"] - value) < 4 * found["mcse"] < 0.05


@pytest.mark.parametrize("servers", [1, 3])
def test_a_first_start_comes_when_fewer_than_the_servers_are_ahead(servers):
    model = line(Node(UNEQUAL, "preemptive", servers), routing=[[0.3]])
    network, (theta, counts) = scenario_of(
        replace(model, values=model.values | {"arrival_rate": 0.3 * servers})
    )
    counts = np.tile(counts, (3, 1))
    arrivals, path, *_ = run(network, theta.repeat(3, axis=0), counts, np.full(3, 60.0), 0)
    of = arrivals.realization[path.task]
    rank = np.array([place.rank for place in network.places])[path.place]
    expected = []
    for stay, came in enumerate(path.enter):
        ahead = (of == of[stay]) & (
            (rank < rank[stay]) | (rank == rank[stay]) & (path.enter < came)
        )
        enter, leave = path.enter[ahead], path.leave[ahead]
        moments = [came, *np.sort(leave[leave > came])]
        expected.append(
            next(t for t in moments if sum((enter <= t) & (leave > t)) < servers) - came
        )
    assert np.count_nonzero(expected) > 20
    np.testing.assert_allclose(time_to_start(network, path, of, counts), expected)


def test_service_begins_at_once_where_it_is_shared_or_the_newest_go_first():
    table = qjax.predict(line(Node(EQUAL, "ps"), Node(EQUAL, "lcfs")), within=0, effort=QUICK)
    for station in "s0", "s1":
        assert_exact(table, {("p_wait", station): 0, ("service_level", station): 1})


@pytest.mark.slow
def test_a_pick_up_is_a_wait():
    model = line(Node(EQUAL))
    extra = {"pickup_time": {"s0": 0.1}, "pickup_share": {"s0": 0.4}}
    found = row(
        qjax.predict(replace(model, values=model.values | extra), effort=0.3), "p_wait", "s0"
    )
    assert abs(found["mean"] - (1 - 0.6 * (1 - 0.65 * 1.1))) < 4 * found["mcse"] < 0.02
