"""The first paths of the chains."""

import numpy as np
import pytest

import qjax
from qjax.dynamics.arrays import attach_log
from qjax.dynamics.jumps import jumps_of, path_of
from qjax.dynamics.terms import NO_MOVE, is_recorded
from qjax.lattice.search import DeadEnd, find_path
from qjax.model.network import resolve
from qjax.runtime.rng import stream
from qjax.samplers.paths import thaw
from qjax.samplers.problem import starting_values
from tests import reference
from tests.networks import log_of, random_case
from tests.samplers.paths.drift import Case
from tests.samplers.paths.test_crowded import PS_TANDEM, problem_of

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")


def start(logged, seed):
    return thaw.first_path(logged, stream(seed))


@pytest.mark.parametrize("seed", range(25))
def test_a_starting_path_is_found_and_serves_every_task_that_moves(seed):
    logged = Case(*random_case(seed, most_tasks=5)).logged
    path = start(logged, seed)
    arrays, jumps = logged.arrays, jumps_of(logged, path)
    shown = jumps[is_recorded(jumps["term"])]
    np.testing.assert_array_equal(np.sort(shown["step"]), np.arange(len(arrays.step_kind)))
    np.testing.assert_array_equal(arrays.step_gap[shown["step"]], shown["gap"])
    assert (path.work > 0).all()


OVERLOADED = {
    "three into one": {
        "stations": {"a": {}, "b": {}, "c": {}, "d": {}},
        "routes": {"entry": {"a": 0.3, "b": 0.3, "c": 0.4}, "d": "exit"}
        | dict.fromkeys("abc", "d"),
        "values": {"arrival_rate": 1.4, "service_rate": {"a": 0.3, "b": 0.4, "c": 0.35, "d": 1.0}},
    },
    "several servers": {
        "stations": {"a": {"servers": 3}, "b": {"servers": 2}},
        "routes": {"entry": "a", "a": "b", "b": "exit"},
        "values": {"arrival_rate": 1.4, "service_rate": {"a": 0.38, "b": 0.5}},
    },
}


@pytest.mark.parametrize("spoilt", ["not", "rounded", "cut"])
@pytest.mark.parametrize("name", OVERLOADED)
def test_a_starting_path_is_found_with_dozens_inside(name, spoilt):
    table = log_of(OVERLOADED[name], realizations=1, horizon=120, seed=1)
    table = reference.rounded(table, 1.0) if spoilt == "rounded" else table
    table = reference.cut(table, 72, 126).dropna(subset="time") if spoilt == "cut" else table
    logged = problem_of(OVERLOADED[name], table, max_states=2).crowded
    assert logged.width > 30
    for seed in range(4):
        path = start(logged, seed)
        assert (path.work[path.ended_by != NO_MOVE] > 0).all()


def test_each_chain_starts_from_a_path_of_its_own():
    problem = problem_of(PS_TANDEM, log_of(PS_TANDEM, realizations=1, horizon=60), max_states=8)
    paths = [start(problem.crowded, seed) for seed in range(4)]
    gaps = {jumps_of(problem.crowded, path)["gap"].tobytes() for path in paths}
    assert len(gaps) == 4


# A doctor sees the urgent first, and sends a third of the patients round by a scan.
WARD = {
    "classes": ["x", "y"],
    "stations": {
        "desk": {"shared_rate": True},
        "doctor": {
            "servers": 3,
            "discipline": "priority",
            "priority": ["x", "y"],
            "shared_rate": True,
        },
        "scan": {"discipline": "priority", "priority": ["x", "y"], "shared_rate": True},
    },
    "routes": {
        "entry": "desk",
        "desk": "doctor",
        "doctor": {"exit": 0.65, "scan": 0.35},
        "scan": "doctor@again",
        "doctor@again": "exit",
    },
    "values": {
        "arrival_rate": {"x": 0.3, "y": 0.9},
        "service_rate": {"desk": 2.0, "doctor": 0.5, "scan": 0.45},
    },
}


def ward(service, table):
    model = qjax.Model.from_dict(WARD | {"service": service})
    return attach_log(resolve(model), qjax.read_log(table, model))


@pytest.mark.parametrize("service", ["exponential", "gamma"])
@pytest.mark.parametrize("spoilt", ["rounded", "cut"])
def test_a_thaw_finds_a_path_where_the_search_gives_up(service, spoilt, monkeypatch):
    table = log_of(WARD, realizations=2, horizon=90, seed=1)
    table = reference.rounded(table, 0.1) if spoilt == "rounded" else reference.cut(table, 9, 80)
    logged = ward(service, table.dropna(subset="time"))
    with pytest.raises(DeadEnd):
        find_path(logged, stream(0), 30)
    monkeypatch.setattr(thaw, "ATTEMPTS", 0)
    path = thaw.possible_path(logged, stream(0))
    np.testing.assert_array_equal(np.unique(path.task), np.unique(logged.arrays.step_task))
    assert (path.work[path.ended_by != NO_MOVE] > 0).all()
    if service == "exponential":  # The states' own rules agree that everyone was served.
        again = path_of(logged, jumps_of(logged, path))
        np.testing.assert_allclose(again.work, path.work, atol=1e-9)


def test_where_all_gives_up_the_log_is_said_to_be_possible_still(monkeypatch):
    for name, value in {"ATTEMPTS": 0, "_BRIEF_SEARCH": 0, "_PENALTIES": (0.1,)}.items():
        monkeypatch.setattr(thaw, name, value)
    logged = ward("exponential", log_of(WARD, realizations=2, horizon=90, seed=1))
    assert "may still be possible" in str(thaw.why_no_path(logged))


def test_each_chain_starts_with_another_station_the_busiest():
    stations = {name: {} for name in "abcd"}
    model = PS_TANDEM | {"stations": stations, "rate_order": []}
    model |= {"routes": dict(zip(["entry", *stations], [*stations, "exit"], strict=True))}
    values = {"arrival_rate": 0.5, "service_rate": dict.fromkeys(stations, 2.0)}
    problem = problem_of(
        model | {"values": values}, log_of(model | {"values": values}, realizations=1, horizon=20)
    )
    given = problem.network, problem.log, problem.prior, 400, np.random.default_rng(0)
    slowest = starting_values(*given, apart=True)[:, problem.prior.service].argmin(1)
    assert ((np.diff(slowest) % 4) == 1).mean() > 0.6  # and by chance, a quarter


@pytest.mark.slow
def test_the_emergency_department_gets_a_first_path(cases, data):
    model = qjax.load_model(cases / "emergency.toml")
    assert "It explains the log" in qjax.check(model, data / "emergency-ends.csv.gz")
