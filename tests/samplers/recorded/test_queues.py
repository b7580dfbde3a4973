"""Fits with rotas, patience, room, and servers that are unknown or vary."""

import warnings

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax import InputError
from tests.queues import estimate, in_a_row
from tests.varying import by_matrices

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


def test_a_column_of_servers_names_is_not_ignored_in_silence():
    rows = pd.DataFrame({"arrival": [1.0, 2.0], "departure": [3.0, 5.0], "Agent ID": ["a", "b"]})
    keys = {"arrivals": {"every": 5, "cycle": 10}}
    with pytest.warns(UserWarning, match="'Agent ID' looks like who served"):
        qjax.read_log(rows, desk(keys, servers="varying"))
    with warnings.catch_warnings(action="error"):
        qjax.read_log(rows, desk(keys, servers=2))
        for name in ("Agent ID", ""):
            stated = keys | {"log": {"columns": {"server": name}}}
            qjax.read_log(rows, desk(stated, servers="varying"))
