"""Fits with rotas, patience, room, and servers that are unknown or vary."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import qjax
from qjax import InputError
from qjax.logs.calendar import intervals_in, traffic_in
from qjax.model.values import theta_from
from qjax.samplers.profile import draw_profile
from tests.queues import estimate, in_a_row

BALK = {"arrival": "start_time", "departure": "end_time", "start": ""}
LUNCH = {"09:00": 1, "12:00": 0, "13:00": 1}


def desk(keys=None, **station):
    return in_a_row({"desk": station}, **keys or {})


def fit(model, log, **options):
    with warnings.catch_warnings(action="ignore"):
        return qjax.fit(
            model, log, progress=False, **{"chains": 2, "draws": 200, "warmup": 30} | options
        )


def holds(found, parameter, mean):
    row = estimate(found, parameter, "desk")
    return 1 / row["q97.5"] < mean < 1 / row["q2.5"] and 1 / row["mean"] == pytest.approx(
        mean, rel=0.1
    )


def test_the_case_of_callers_who_hang_up(cases, tmp_path):
    model = desk({"log": {"gave_up": ["hung up"]}}, patience="exponential")
    found = fit(model, cases / "abandon.csv", out=tmp_path, report=False)
    assert holds(found, "service_rate", 6.48) and holds(found, "patience_rate", 5.3)
    with warnings.catch_warnings(action="ignore"):
        waits = qjax.reconstruct(tmp_path, draws=20).set_index("task")
    assert waits.loc["12", ["waiting_mean", "service_mean"]].tolist() == pytest.approx([14.22, 0])
    assert waits.loc["10", "waiting_mean"] == pytest.approx(53.28 - 37.37)
    assert (waits["outcome"] == "gave up").sum() == 19


def test_the_case_of_a_small_room(cases):
    found = fit(desk({"log": {"columns": BALK}}, room=2), cases / "balk.csv")
    assert holds(found, "service_rate", 9.58)
    with warnings.catch_warnings(action="ignore"):
        assert (qjax.reconstruct(found, draws=20)["outcome"] == "turned away").sum() == 12


def test_the_case_of_a_lunch_break(cases):
    found = fit(desk({"time_unit": "min"}, servers=LUNCH), cases / "lunch.csv")
    assert holds(found, "service_rate", 1.46)
    assert found.profile["mean"].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("file", "model", "words"),
    [
        ("abandon", desk(), "looks like the outcomes. If some gave up"),
        ("abandon", desk({"log": {"columns": {"outcome": ""}}}), "before any turn could have come"),
        (
            "balk",
            desk({"log": {"columns": BALK}}),
            "as if turned away. If so, give the station room = 2",
        ),
        ("balk", desk({"log": {"columns": BALK}}, room=1), "let in although it was full"),
        ("lunch", desk(servers=LUNCH | {"13:00": 0, "13:30": 1}), "Check the rota"),
        (
            "abandon",
            desk({"log": {"gave_up": "hung up"}}, servers=2, patience="gamma"),
            "give up although a server is free",
        ),
    ],
)
def test_a_conflict_says_what_it_looks_like(file, model, words, cases):
    with pytest.raises(InputError, match=words), warnings.catch_warnings(action="ignore"):
        qjax.check(model, cases / f"{file}.csv")


def test_hidden_moves_are_refused_with_the_way_out():
    model = in_a_row({"desk": {"servers": {0: 1, 5: 2}}, "lab": {}})
    with pytest.raises(InputError, match="observed_fraction = 1"):
        qjax.check(model, pd.DataFrame({"arrival": [1, 2], "departure": [3, 4]}))


def by_matrices(rows, level, rates, most=14):
    """The likelihood of (arrival, departure, gave up) at a Markov FCFS station of varying count."""
    (pace, spread, service, patience), m = rates, np.arange(most + 1)
    rise = 2 * pace * special.expit((level - m - 0.5) / spread**2) * (m < most)
    fall = 2 * pace * special.expit((m - 0.5 - level) / spread**2) * (m > 0)
    go = fall / (fall + np.maximum(m, 1) * service)
    law, line, now = special.softmax(-((m - level) ** 2) / spread**2 / 2), [], 0.0
    for time, task in sorted((t, task) for task, row in enumerate(rows) for t in row[:2]):
        n, served = (
            len(line),
            np.array([sum(not rows[t][2] for t in line[:k]) == min(k, len(line)) for k in m]),
        )
        moves = np.diag(rise[:-1] * served[1:], 1) + np.diag((fall * (m > n))[1:], -1)
        leaving = (
            rise + fall * (m > n) + service * np.minimum(m, n) + patience * np.maximum(n - m, 0)
        )
        law, now = (law * served) @ linalg.expm((moves - np.diag(leaving)) * (time - now)), time
        if task not in line:
            line.append(task)
            continue
        if rows[task][2]:
            law = law * patience
        else:
            law = law * service * (m > line.index(task))
            gone = law * go * (m <= n)
            law = law - gone + np.roll(gone, -1)
        line.remove(task)
    return law.sum()


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "agrees"), [(1.0, True), (0.6, False)])
def test_the_varying_count_agrees_with_matrix_exponentials(spread, agrees):
    """The mean wait is minus the slope of the log-likelihood in the patience's rate, and more."""
    keys = {"arrival_rate": 1.6, "service_rate": {"desk": 1.0}, "patience_rate": {"desk": 0.4}}
    keys |= {"servers": {"desk": 2.2}, "server_pace": {"desk": 0.5}}
    model = desk({"values": keys, "window_start": 0}, servers="varying", patience="exponential")
    log = qjax.simulate(model, horizon=25, seed=4)
    tasks = log.groupby("task").agg(a=("time", "min"), d=("time", "max"), o=("outcome", "last"))
    rows = [(a, d, outcome == "gave up") for a, d, outcome in tasks.to_numpy()]
    slope = np.diff(
        np.log([by_matrices(rows, 2.2, (0.5, spread, 1.0, 0.4 + e)) for e in (-1e-5, 1e-5)])
    )
    expected = sum(row[2] for row in rows) / 0.4 - slope[0] / 2e-5
    with warnings.catch_warnings(action="ignore"):
        waits = qjax.sample_paths(model, log, draws=2000).groupby("draw")["waiting"].sum()
    batches = waits.to_numpy().reshape(40, -1).mean(1)
    assert (abs(batches.mean() - expected) < 4 * batches.std() / 40**0.5) == agrees


BASE = {"arrival_rate": 1.6, "service_rate": {"desk": 1.0}, "patience_rate": {"desk": 0.3}}
TWO = {
    "classes": ["a", "b"],
    "values": BASE
    | {"arrival_rate": 1.0, "strictness": {"desk": 0.7}, "priority_share": {"desk": 0.6}},
}
RANKED = {
    "discipline": "loose",
    "priority": ["a", "b"],
    "shared_rate": True,
    "patience": "exponential",
}
VARIES = {"servers": {"desk": 2.3}, "server_pace": {"desk": 0.3}, "server_spread": {"desk": 0.9}}
CALIBRATED = {
    "patience": desk(
        {
            "service": "gamma",
            "values": BASE | {"service_cv": {"desk": 0.6}, "patience_cv": {"desk": 0.7}},
        },
        servers={0: 2, 20: 0, 24: 3, 40: 1},
        patience="weibull",
        room=8,
    ),
    "loose": desk(TWO, servers=2, **RANKED),
    "unknown": desk(
        {"values": {"arrival_rate": 2.2, "service_rate": {"desk": 1.0}, "servers": {"desk": 3}}},
        servers="unknown",
    ),
    "varying": desk(TWO | {"values": TWO["values"] | VARIES}, servers="varying", **RANKED),
    "starts": desk(
        {
            "values": BASE
            | VARIES
            | {
                "pickup_time": {"desk": 0.1},
                "pickup_share": {"desk": 0.6},
                "pickup_cv": {"desk": 0.5},
            }
        },
        servers="varying",
        patience="exponential",
    ),
}


def scores(model, replicates, stated=None):
    """[replicate, unknown] where the truth falls in each posterior, as a normal score."""
    found = []
    for seed in range(replicates):
        log = qjax.simulate(model, realizations=6, horizon=60, seed=seed)
        watched = replace(stated or model, window_start=0, window_end=60)
        own = fit(watched, log, chains=1, draws=120, seed=seed)
        wanted = [i for i in own.network.unknown if own.network.parameters[i].kind != "servers"]
        truth, draws = (
            theta_from(own.network, model.values)[wanted],
            own.posterior.theta[0][:, wanted],
        )
        found.append(stats.norm.ppf(((draws < truth).sum(0) + 0.5) / (len(draws) + 1)))
        if own.network.whole.any():
            assert estimate(own, "servers", "desk")["q50"] == model.values["servers"]["desk"]
    return np.array(found)


def is_calibrated(found):
    """A fixed truth leaves the prior a small pull, for which 0.2 allows."""
    error = 1 / len(found) ** 0.5
    return bool(
        (abs(found.mean(0)) < 0.2 + 3.5 * error).all() and (found.std(0) < 1 + 2.5 * error).all()
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", CALIBRATED)
def test_each_new_parameter_is_calibrated(name):
    assert is_calibrated(scores(CALIBRATED[name], 40))


@pytest.mark.slow
def test_calibration_fails_under_a_wrong_law_of_patience():
    model = CALIBRATED["patience"]
    stations = {"desk": vars(model.stations["desk"]) | {"patience": "exponential"}}
    assert not is_calibrated(scores(model, 15, in_a_row(stations, service="gamma")))


@pytest.mark.slow
@pytest.mark.parametrize(("variation", "calibrated"), [(0.25, True), (0.0, False)])
def test_the_profile_is_calibrated_unless_days_are_taken_to_be_alike(variation, calibrated):
    values = {"arrival_rate": 8, "arrival_profile": [0.4, 1.9, 0.7], "arrival_cv": 0.25}
    keys = {"arrivals": {"every": 1, "cycle": 3}, "window_start": 0, "window_end": 3}
    model, found = desk(keys | {"values": values | {"service_rate": {"desk": 9}}}), []
    for seed in range(20):
        log = qjax.read_log(qjax.simulate(model, realizations=40, seed=seed), model)
        traffic = traffic_in(log, intervals_in(model, log))
        if not variation:
            traffic = traffic._replace(cells=traffic.cells._replace(day=0 * traffic.cells.day))
        rate, factors, cv = draw_profile(traffic, 3, (1.0, 0.01), 160, np.random.default_rng(seed))
        below = np.column_stack([rate < 8, factors < values["arrival_profile"], cv < 0.25])
        found.append(stats.norm.ppf((below.sum(0) + 0.5) / 161))
    assert is_calibrated(np.array(found)) == calibrated


@pytest.mark.slow
def test_a_priority_station_on_a_coarse_clock_needs_no_path_sampler():
    values = {"arrival_rate": 0.08, "service_rate": {"desk": 1 / 15}, "service_cv": {"desk": 0.5}}
    keys = {"classes": ["a", "b"], "service": "lognormal", "values": values}
    model = desk(keys, servers=3, discipline="priority", priority=["a", "b"], shared_rate=True)
    log = qjax.simulate(model, horizon=20_000)
    found = fit(model, log.assign(time=np.floor(log["time"])))
    assert found.posterior.diagnostics["sampler"] == "recorded"
    for parameter, truth in {"service_rate": 1 / 15, "service_cv": 0.5}.items():
        row = estimate(found, parameter, "desk")
        assert abs(row["mean"] - truth) < 3.5 * row["sd"]


@pytest.mark.slow
def test_giving_up_at_an_inner_station_on_a_clock_with_cut_off_tasks():
    values = {
        "arrival_rate": 1.5,
        "service_rate": {"a": 2.0, "desk": 0.7},
        "patience_rate": {"desk": 0.25},
    }
    stations = {"a": {}, "desk": {"servers": 2, "patience": "exponential"}}
    model = in_a_row(stations, observed_fraction=1, values=values)
    log = qjax.simulate(model, realizations=12, horizon=90).query("10 < time < 80")
    found = fit(model, log.assign(time=log["time"].round(2)))
    for parameter, truth in {"service_rate": 0.7, "patience_rate": 0.25}.items():
        row = estimate(found, parameter, "desk")
        assert abs(row["mean"] - truth) < 3.5 * row["sd"]
