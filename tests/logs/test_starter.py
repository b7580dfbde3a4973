"""The starter model, and `qjax init`."""

import tomllib

import pytest

from qjax import InputError, Model, load_model, read_log, starter_model
from qjax.cli import main
from tests.logs.samples import EVENTS


@pytest.fixture
def start(write):
    """The starter for a log, once it has been seen to read that log."""

    def start(text, **options):
        path = write(text)
        model = Model.from_dict(tomllib.loads(starter_model(path, **options)))
        read_log(path, model)
        return model

    return start


def events(*tasks):
    """Tasks such as `0 arrival, 1 service a, 2 departure b`."""
    rows = ([str(n), *row.split(), ""][:4] for n, t in enumerate(tasks) for row in t.split(", "))
    return EVENTS + "\n".join(map(",".join, rows))


@pytest.mark.parametrize(
    ("rows", "discipline", "servers"),
    [
        ("1,3\n2,4", "fcfs", 1),
        ("1,4\n1,3\n2,4", "fcfs", 1),
        ("1,9\n2,8\n3,4", "fcfs", 3),
        ("1,\n2,3", "fcfs", 2),
        ("\n".join(f"{n},{99 - n}" for n in range(20)), "delay", 1),
    ],
)
def test_enough_servers_for_the_overtaking(start, rows, discipline, servers):
    (station,) = start(f"arrival,departure\n{rows}").stations.values()
    assert (station.discipline, station.servers) == (discipline, servers)


@pytest.mark.parametrize(("count", "discipline"), [(2, "fcfs"), (1, "ps")])
def test_a_column_of_servers_is_used(start, count, discipline):
    (station,) = start(f"Servers,arrival,departure\n{count},1,9\n{count},2,3").stations.values()
    assert (station.discipline, station.servers) == (discipline, {"column": "Servers"})


def test_the_shape_of_service_is_left_free(start):
    assert start("arrival,departure\n1,3\n2,4").service == "gamma"


def test_a_fully_recorded_line(start):
    model = start(
        events("0 arrival, 1 service a, 9 departure b", "2 arrival, 3 service a, 4 departure b")
    )
    assert model.routes == {"entry": ("a",), "a": ("b",), "b": ("exit",)}
    assert (model.observed_fraction, [s.servers for s in model.stations.values()]) == (1, [1, 2])


@pytest.mark.parametrize(
    ("tasks", "routes"),
    [
        (
            ["0 arrival, 1 service a, 2 departure", "3 arrival, 4 departure"],
            {"entry": ("a",), "a": ("last",), "last": ("exit",)},
        ),
        (
            ["0 arrival a, 2 departure a", "3 arrival a, 4 service a, 5 departure b"],
            {"entry": ("a",), "a": ("b", "exit"), "b": ("exit",)},
        ),
        (
            [
                "0 arrival, 1 service b, 2 service a, 2 departure",
                "3 arrival, 4 service a, 4 service b, 4 departure",
            ],
            {"entry": ("b",), "b": ("a",), "a": ("exit",)},
        ),
        (["0 arrival a, 2 departure b"], {"entry": ("a",), "a": ("b",), "b": ("exit",)}),
        (["0 arrival, 1 service a"], {"entry": ("a",), "a": ("last",), "last": ("exit",)}),
        (["0 arrival", "1 departure b"], {"entry": ("b",), "b": ("exit",)}),
    ],
)
def test_routes_from_the_named_stations(start, tasks, routes):
    assert start(events(*tasks)).routes == routes


def test_a_move_that_is_never_recorded_is_not_said_to_be_always(start):
    assert start(events("0 arrival a, 2 departure b")).observed_fraction is None


def test_any_name_survives(start):
    text = 'task,class,time,event,station\n1,"a ""b"" \\ é\n😀",1,arrival,front desk\n'
    model = start(text)
    assert (model.classes, list(model.stations)) == (('a "b" \\ é\n😀',), ["front desk"])


def test_a_station_name_that_no_model_can_hold(write):
    with pytest.raises(InputError, match="row 2: a station cannot be called 'a:b'"):
        starter_model(write(EVENTS + "1,1,arrival,a:b"))


def test_the_command(write, tmp_path, capsys):
    log, out = write("In;Out\n9:00;9:05\n"), tmp_path / "model.toml"
    command = ["init", str(log), "--column", "arrival=In", "--column", "departure=Out"]
    assert main(command) == 0
    printed = capsys.readouterr().out
    assert tomllib.loads(printed)["log"] == {"columns": {"arrival": "In", "departure": "Out"}}
    assert main([*command, "--out", str(out)]) == 0
    assert (out.read_text(), load_model(out).time_unit) == (printed, "s")
    out.write_text("mine")
    assert main([*command, "--out", str(out)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert out.read_text() == "mine"
    assert main([*command, "--out", str(out), "--overwrite"]) == 0
    assert out.read_text() == printed
    assert main([*command, "--out", str(log), "--overwrite"]) == 2
    assert main([*command, "--column", "task"]) == 2
    assert "ROLE=NAME" in capsys.readouterr().err
