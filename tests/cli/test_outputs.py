"""No command loses a file: not an input, not the user's own, and not an earlier fit."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import qjax
from qjax.api import fitting
from tests.commands import contents, run

COMMANDS = {
    "simulate": "simulate model.toml --out {}",
    "hidden": "simulate model.toml --out log.csv --hidden {}",
    "reconstruct": "reconstruct fit --draws 5 --out {}",
    "at": "reconstruct fit --draws 5 --at 5 --out {}",
    "predict": "predict fit --draws 5 --effort 0.01 --out {}",
    "staff": "staff model.toml --station desk --max-utilisation 0.9 --effort 0.01 --out {}",
    "plot": "predict fit --draws 5 --effort 0.01 --replay --by 5 --plot {}",
    "backtest": "backtest fit real.csv --draws 2 --effort 0.01 --out {}",
    "compare": "compare fit fit --out {}",
}
QUICK = "--draws", 30, "--no-report"


@pytest.fixture(scope="module")
def made(inputs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    for name, path in zip(("model.toml", "real.csv"), inputs, strict=True):
        shutil.copy(path, folder / name)
    run("fit", *inputs, "--out", folder / "fit", *QUICK).succeeded()
    run("fit", *inputs, "--out", folder / "other", *QUICK, "--seed", 1).succeeded()
    return folder


@pytest.fixture(autouse=True)
def here(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "here"))


def names_of(command):
    return COMMANDS[command].format(name := "mine.svg" if command == "plot" else "mine.csv"), name


@pytest.mark.parametrize("command", COMMANDS)
def test_a_file_of_the_users_is_kept(command):
    line, name = names_of(command)
    Path(name).write_text("arrival,departure\n1,2\n")
    assert "--overwrite" in run(*line.split()).refusal()
    assert Path(name).read_text() == "arrival,departure\n1,2\n"


@pytest.mark.parametrize(
    "command",
    [
        own if own in ("simulate", "hidden", "at") else pytest.param(own, marks=pytest.mark.slow)
        for own in COMMANDS
    ],
)
def test_a_command_may_be_run_twice(command):
    line, name = names_of(command)
    Path(name).write_text("mine")
    run(*line.split(), "--overwrite").succeeded()
    run(*line.split()).succeeded()
    Path(name).write_text("")
    run(*line.split()).succeeded()
    assert Path(name).stat().st_size


def test_no_input_is_replaced_even_on_request():
    os.link("real.csv", "linked.csv")
    Path("rota.csv").write_text("time,servers\n0,1\n")
    text = Path("model.toml").read_text()
    Path("rota.toml").write_text(
        text.replace("shared_rate", 'servers.file = "rota.csv"\nshared_rate')
    )
    for line in (
        "simulate fit --out fit/summary.csv",
        "simulate rota.toml --out rota.csv",
        "backtest fit real.csv --out linked.csv",
    ):
        assert "another name" in run(*line.split(), "--overwrite").refusal()
    assert "--overwrite" in run("reconstruct", "fit", "--out", "real.csv").refusal()


def test_a_fit_spares_its_log_and_the_users_files():
    Path("own").mkdir()
    shutil.copy("real.csv", "own/summary.csv")
    before = contents(Path("own"))
    for inputs in (["model.toml", "own/summary.csv"], ["own/summary.csv"]):
        assert "the input" in run("fit", *inputs, "--out", "own", "--overwrite").refusal()
    assert "--overwrite" in run("fit", "model.toml", "real.csv", "--out", "own").refusal()
    with pytest.raises(qjax.InputError, match="already exists"):
        qjax.load_fit("fit").save("own")
    assert contents(Path("own")) == before


def test_files_that_only_resemble_qjaxs_are_kept():
    Path("own").mkdir()
    np.savez("own/checkpoint.npz", weights=np.ones(3))
    Path("own/demo-model.toml").write_text("# edited")
    Path("own/log.csv").write_text("realization,task,class,time,event,station,notes\n")
    before = contents(Path("own"))
    for line in ("fit model.toml real.csv --out own", "demo --out own"):
        assert "--overwrite" in run(*line.split()).refusal()
    assert "--overwrite" in run("simulate", "model.toml", "--out", "own/log.csv").refusal()
    assert contents(Path("own")) == before


def test_a_second_fit_into_a_folder_is_refused_at_the_start(monkeypatch):
    sampled, second = fitting.sampled, []

    def meanwhile(*arguments):
        monkeypatch.setattr(fitting, "sampled", None)
        second.append(run("fit", "model.toml", "real.csv", "--out", "new", *QUICK))
        second.append(run("fit", "real.csv", "--out", "new", *QUICK))
        return sampled(*arguments)

    monkeypatch.setattr(fitting, "sampled", meanwhile)
    run("fit", "model.toml", "real.csv", "--out", "new", *QUICK).succeeded()
    assert all("another fit is running" in ran.refusal() for ran in second)
    assert set(contents(Path("new"))) == set(contents(Path("fit")))


def test_a_file_that_is_open_elsewhere_leaves_the_earlier_fit_whole(monkeypatch):
    before, replace, other = contents(Path("fit")), Path.replace, qjax.load_fit("other")

    def as_on_windows(source, target):
        if Path("fit/summary.csv") in (source, target):
            raise PermissionError(13, "The file is in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(qjax.InputError, match=r"summary\.csv.*Close any program"):
        other.save("fit", overwrite=True, report=False)
    assert contents(Path("fit")) == before


def test_another_fits_draws_are_damage():
    shutil.copy("other/fit-draws.npz", "fit")
    with pytest.raises(qjax.InputError, match=r"fit-draws\.npz: missing, damaged"):
        qjax.load_fit("fit")


@pytest.mark.parametrize("key", ["settings", "diagnostics", "seconds", "method", "checksums"])
def test_a_null_in_run_json_is_damage(key):
    path = Path("fit/run.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: None}))
    assert "damaged" in run("fit", "model.toml", "real.csv", "--out", "fit", "--resume").refusal()
