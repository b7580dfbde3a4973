"""The event table, the hidden path and the command."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.cli import main

TEXT = """
classes = ["mild", "=severe"]
observed_fraction = 0.4
window_start = 100
window_end = 104

[stations.desk]
servers = { column = "staff" }
[stations.lab]
discipline = "ps"
observed_fraction = 0.9

[routes]
entry = "desk"
desk = ["exit", "lab"]
lab = "desk@again:=severe"
"desk@again" = "exit"

[values]
arrival_rate = { mild = 0.4, "=severe" = 0.1 }
service_rate = { desk = 1.0, lab = 2.0 }
routing.desk = { exit = 0.3, lab = 0.7 }
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulate") / "model.toml"
    path.write_text(TEXT)
    return path


@pytest.fixture(scope="module")
def tables(path):
    return qjax.simulate(path, realizations=2000, servers={"desk": 2}, hidden=True)


def within_chance(count, total, p):
    return abs(count - total * p) < 4 * np.sqrt(total * p * (1 - p))


def test_the_log_is_an_event_table_in_order(tables):
    log, _ = tables
    assert list(log) == ["realization", "task", "class", "time", "event", "station", "staff"]
    assert log["staff"].eq(2).all()
    pd.testing.assert_frame_equal(log, log.sort_values(["realization", "time"]))
    assert log["station"].notna().equals(log["event"].eq("service"))
    events = log.dropna(subset="task").groupby(["realization", "task"])
    assert events["event"].first().eq("arrival").all()
    assert events["event"].last().eq("departure").all()
    assert events["class"].nunique().eq(1).all()


def test_arrivals_fill_the_window_and_the_network_drains(tables):
    log, _ = tables
    arrivals = log[log["event"] == "arrival"]
    assert 100 < arrivals["time"].min() < 100.01
    assert 103.99 < arrivals["time"].max() < 104 < log["time"].max()
    assert abs(len(arrivals) - 4000) < 4 * 4000**0.5
    assert within_chance(arrivals["class"].eq("mild").sum(), len(arrivals), 0.8)
    assert arrivals["task"].eq(arrivals.groupby("realization").cumcount() + 1).all()


def test_an_empty_realization_has_its_row(tables):
    log, _ = tables
    empty = log[log["event"].isna()]
    assert set(log["realization"]) == set(range(1, 2001))
    assert empty[["task", "class", "time", "station"]].isna().all(axis=None)
    assert within_chance(len(empty), 2000, np.exp(-2))


def test_the_log_shows_each_stations_share_of_the_hidden_path(tables):
    log, path = tables
    columns = "realization task class station stage enter leave waiting service"
    assert list(path) == columns.split()
    assert path.loc[path["stage"] == "again", "class"].eq("=severe").all()
    np.testing.assert_allclose(
        path["waiting"] + path["service"], path["leave"] - path["enter"], 0, 1e-12
    )
    moves = path[path.duplicated(["realization", "task"], keep="last")]
    services = log[log["event"] == "service"].rename(columns={"time": "leave"})
    assert len(services.merge(moves, on=["realization", "task", "station", "leave"])) == len(
        services
    )
    for station, q in {"desk": 0.4, "lab": 0.9}.items():
        assert within_chance(
            services["station"].eq(station).sum(), moves["station"].eq(station).sum(), q
        )


def test_a_log_may_hold_no_task_at_all(path):
    values = {**qjax.load_model(path).values, "arrival_rate": 0}
    log, visits = qjax.simulate(
        path, realizations=3, values=values, servers={"desk": 1}, hidden=True
    )
    assert log["realization"].tolist() == [1, 2, 3]
    assert log["event"].isna().all()
    assert visits.empty


def test_the_command_writes_every_digit_of_a_log_that_reads_back(path, tables, tmp_path, capsys):
    out, hidden = tmp_path / "log.csv", tmp_path / "path.csv"
    command = ["simulate", path, "--realizations", 2000, "--servers", "desk=2", "--out", out]
    assert main([*map(str, command), "--hidden", str(hidden)]) == 0
    log, visits = tables
    tasks = log["event"].eq("arrival").sum()
    assert f"{tasks:,} tasks in 2,000 realizations" in capsys.readouterr().out
    written = pd.read_csv(out, dtype={"time": object})
    np.testing.assert_array_equal(written["time"].map(float), log["time"])
    assert set(written["class"].dropna()) == {"mild", "'=severe"}
    assert len(pd.read_csv(hidden)) == len(visits)
    read = qjax.read_log(out, path)
    assert (len(read.tasks), len(read.realizations)) == (tasks, 2000)
    assert np.all(read.servers == [2, 1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"horizon": 102, "servers": {"desk": 1}}, "window_end = 104.*too low an arrival rate"),
        ({"horizon": 110, "servers": {"desk": 1}}, "window_end = 104.*refuse"),
        ({"servers": {"desk": 1, "lab": 3}}, "'lab' is simulated with 3 servers"),
    ],
)
def test_warns_when_the_model_would_not_fit_the_log(path, options, words):
    with pytest.warns(qjax.QjaxWarning, match=words):
        qjax.simulate(path, **options)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "--servers desk=2"),
        ("--servers dsk=2", "Did you mean 'desk'"),
        ("--servers desk", "'desk' must be STATION=NUMBER"),
        ("--servers desk=1.5", "not 1.5"),
        ("--servers desk=1 --servers desk=2", "twice"),
        ("--servers desk=1 --horizon 50", "after 100"),
        ("--servers desk=1 --horizon inf", "not inf"),
        ("--servers desk=1 --horizon 1e12", "at most 30,000,000"),
        ("--servers desk=1 --realizations 0", "not 0"),
        ("--servers desk=1 --seed -1", "not -1"),
        ("--servers desk=1 --hidden log.csv", "different files"),
    ],
)
def test_bad_options_exit_2(path, flags, words, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", str(path), "--out", "log.csv", *flags.split()]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "log.csv").exists()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"window_end": None}, "Give --horizon"),
        ({"window_start": "09:00", "window_end": "17:00"}, "clock time"),
        ({"values": {"arrival_rate": 1}}, "no number for service_rate"),
        (
            {
                "routes": {"entry": "lab", "lab": ["lab", "exit"], "desk": "exit"},
                "values": {
                    "arrival_rate": 1,
                    "service_rate": {"lab": 1},
                    "routing": {"lab": {"lab": 1, "exit": 0}},
                },
            },
            "can never leave lab",
        ),
    ],
)
def test_a_model_that_cannot_be_simulated_is_refused(path, changes, words):
    with pytest.raises(qjax.InputError, match=words):
        qjax.simulate(replace(qjax.load_model(path), **changes), servers={"desk": 1})
