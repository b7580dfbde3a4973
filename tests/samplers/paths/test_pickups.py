"""Recorded starts in a log that hides some moves."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.dynamics.arrays import attach_log
from qjax.dynamics.terms import NO_MOVE
from qjax.samplers.paths.mover import Mover
from tests.queues import estimate, in_a_row, visits
from tests.samplers.agreement import fit
from tests.samplers.paths.drift import LIMIT
from tests.samplers.paths.truths import HORIZON, Truth, with_law

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")


def with_calls(model, runs, share, **spoilt):
    """A `Truth` with pick-ups at every station, and a share of its starts recorded."""
    names = list(model["stations"])
    pickups = {"pickup_time": 0.08, "pickup_share": 0.6, "pickup_cv": 0.7}
    values = model["values"] | {key: dict.fromkeys(names, value) for key, value in pickups.items()}
    truth, rng = Truth(model | {"values": values}, runs, **spoilt), np.random.default_rng(1)
    # Seed 0 chose the recorded moves, and would tie the recorded starts to those.
    path, log, start = truth.path, truth.logged.log, truth.starts
    picks = np.array([place.pickup >= 0 for place in truth.network.places])[path.place]
    seen = (
        picks & (rng.random(len(start)) < share) & ((start < HORIZON) | (path.ended_by != NO_MOVE))
    )
    tick = spoilt.get("tick")
    log = replace(
        log,
        call_task=path.task[seen].astype(np.int64),
        call_time=((np.floor(start / tick) + 0.5) * tick if tick else start)[seen],
        call_until=np.full(seen.sum(), np.nan),
        call_station=truth.network.place_station[path.place[seen]],
    )
    truth.logged = attach_log(truth.network, log)
    truth.mover = Mover(truth.logged)
    steps = truth.mover.pickups
    # The moves take a start to be anywhere in its box, so the boxes are placed at random.
    steps.calls[1:] = start[seen] + steps.box * (rng.random(seen.sum()) - 0.5)
    steps.missing[:] = 1 - share
    seated = np.where(start - path.pickup < path.leave, path.pickup, np.nan)
    call = (np.cumsum(seen) * seen).astype(np.int32)
    truth.path = path._replace(call=call, pickup=seated, work=np.maximum(path.leave - start, 0))
    return truth


def drift(truth, updates=4):
    before = after = truth.path
    for seed in range(updates):
        truth.path = after = truth.moved(3, seed=seed)[0]
    changes = truth.features(after) - truth.features(before)
    changes = changes[:, (np.abs(changes) > 1e-9).sum(0) >= 30]
    assert changes.shape[1] > 2, "nothing moves"
    return changes.mean(0) / changes.std(0) * np.sqrt(len(changes))


@pytest.mark.parametrize("runs", [400, pytest.param(5000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "law", "share", "spoilt"),
    [
        ("several_in_a_row", "lognormal", 0.5, {}),
        ("fcfs_1", "exponential", 1.0, {"cut": True}),
        ("priority_2", "gamma", 0.5, {"tick": 0.125}),
        ("loop", "gamma", 0.5, {"cut": True}),
        ("self_loop_hidden", "exponential", 0.5, {}),
        ("delay_1", "weibull", 1.0, {}),
    ],
)
def test_paths_keep_their_posterior(name, law, share, spoilt, runs):
    assert np.abs(drift(with_calls(with_law(name, law), runs, share, **spoilt))).max() < LIMIT


def test_paths_drift_under_a_wrong_pickup():
    truth = with_calls(with_law("several_in_a_row", "lognormal"), 400, 0.5)
    truth.theta[truth.network.indices("pickup_time")] *= 2.5
    assert np.abs(drift(truth)).max() > LIMIT


@pytest.mark.slow
def test_it_agrees_with_the_sampler_of_recorded_logs():
    rng = np.random.default_rng(0)
    table = visits(rng, 150, 1.2, {"desk": (2, 1.0, 0.6, 0.3, 0.6)})
    table["start"] = table["start"].where(rng.random(150) < 0.6)
    model = in_a_row(
        {"desk": {"servers": 2}}, service="gamma", log={"columns": {"station": "station"}}
    )
    one, other = (fit(model, table, method=method, draws=1000) for method in ("auto", "gibbs"))
    assert (one.posterior.diagnostics["sampler"], other.posterior.diagnostics["sampler"]) == (
        "recorded",
        "gibbs",
    )
    # The path sampler cannot tell a pick-up within its box from none.
    np.testing.assert_array_less(
        abs(one.summary["mean"] - other.summary["mean"]), one.summary["sd"] / 3
    )
    np.testing.assert_allclose(one.summary["sd"], other.summary["sd"], rtol=0.15)


@pytest.mark.parametrize(
    ("at", "pickup", "tasks"),
    [
        ("desk", 0.3, 40),
        pytest.param("lab", 0.0, 40, marks=pytest.mark.slow),
        pytest.param("desk", 0.3, 400, marks=pytest.mark.slow),
        pytest.param("lab", 0.0, 400, marks=pytest.mark.slow),
    ],
)
def test_starts_at_one_station_split_a_hidden_tandem(at, pickup, tasks, tmp_path):
    made = {"desk": (1, 1.0, 0.5, pickup, 1.0), "lab": (2, 2.5, 0.7, 0.0, 1.0)}
    own = dict(
        iter(
            visits(np.random.default_rng(3), tasks, 0.55, made, 0.01)
            .set_index("task")
            .groupby("station")
        )
    )
    times = {
        "arrival": own["desk"]["arrival"],
        "seen": own[at]["start"],
        "departure": own["lab"]["departure"],
    }
    model = in_a_row(
        {"desk": {}, "lab": {"servers": 2}},
        service="gamma",
        log={"columns": {f"start@{at}": "seen"}},
    )
    brief = {"chains": 2, "draws": 40, "warmup": 40} if tasks < 100 else {}
    found = fit(model, pd.DataFrame(times), out=tmp_path, report=False, **brief)
    for name, mean in {"desk": 1.0, "lab": 2.5}.items():
        row = estimate(found, "service_rate", name)
        assert abs(row["mean"] - 1 / mean) < 3.5 * row["sd"]
    assert estimate(found, "pickup_time", at)["mean"] == pytest.approx(pickup, abs=0.15)
    assert brief or found.posterior.diagnostics["stopped"] == "adequate"
    path = (
        qjax.sample_paths(tmp_path)
        .query("station == @at")
        .astype({"task": int})
        .sort_values("task")
    )
    np.testing.assert_allclose(path["leave"] - path["service"], times["seen"], atol=1e-9)


def clinic(doctor, routes=None, **values):
    stations = {"desk": {}, "doctor": {"servers": 2, **doctor}, "pay": {}}
    rates = {"desk": 1 / 3, "doctor": 0.1, "pay": 0.5}
    values = {"arrival_rate": 0.08, "service_rate": rates, "pickup_time": {"doctor": 0}} | values
    model = in_a_row(stations, classes=["hi", "lo"], values=values, window_start=0)
    return replace(model, routes=model.routes | (routes or {}))


@pytest.mark.parametrize("horizon", [600, pytest.param(4000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("pickup", "tick"), [(0, 1e-6), (1, 1)])
def test_a_first_path_meets_the_starts_of_a_busy_priority_station(pickup, tick, horizon):
    model = clinic(
        {"discipline": "priority", "priority": ["hi", "lo"]}, pickup_time={"doctor": pickup}
    )
    table = qjax.simulate(model, horizon=horizon, seed=1)
    assert "It explains the log" in qjax.check(
        model, table.assign(time=table["time"] // tick * tick)
    )


@pytest.mark.parametrize("fraction", [1.0, "unknown"])
def test_starts_on_a_loop_are_taken_in_their_order(fraction):
    routes = {"entry": "a", "a": ["a", "b", "exit"], "b": ["a", "exit"]}
    stations = {name: {"start_fraction": fraction} for name in "ab"}
    model = qjax.Model(stations=stations, routes=routes)
    rows = [
        (0, "arrival", None),
        *((at + 1, "start", s) for at, s in enumerate("abaa")),
        (6, "departure", None),
    ]
    table = pd.DataFrame(rows, columns=["time", "event", "station"]).assign(task=1)
    path = qjax.sample_paths(fit(model, table, chains=1, draws=5, warmup=5))
    # Unless every start is recorded, further visits may lie between.
    if fraction == "unknown":
        path = path[(path["leave"] - path["service"]).round(9).isin([1, 2, 3, 4])]
    assert "".join(path["station"]) == "abaa"
    np.testing.assert_allclose(path["leave"] - path["service"], [1, 2, 3, 4])


@pytest.mark.slow
@pytest.mark.parametrize(("made", "stated"), [(0.5, None), (0.5, 0.5), (1, None), (1, 1)])
def test_a_station_that_can_be_skipped_may_lack_some_starts(made, stated):
    routes = {"desk": {"doctor": 0.7, "pay": 0.3}}
    table = qjax.simulate(clinic({"start_fraction": made}, routes), horizon=1200)
    model = clinic({"start_fraction": stated}, {"desk": ["doctor", "pay"]})
    row = estimate(fit(model, table, chains=2, draws=150, warmup=100), "routing", "desk")
    assert abs(row["mean"] - 0.7) < 3 * row["sd"]


def test_a_start_fraction_of_one_needs_every_start():
    table = qjax.simulate(clinic({"start_fraction": 0.5}), horizon=200)
    with pytest.raises(qjax.InputError, match="have no start, but its start_fraction"):
        qjax.check(clinic({"start_fraction": 1}), table)
