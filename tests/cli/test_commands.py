"""`qjax demo`, `qjax check` and `qjax loglik`."""

import io
import math
import re
import shlex

import pandas as pd
import pytest

import qjax
from tests.commands import MODEL, contents, run


@pytest.mark.slow
@pytest.mark.smoke
@pytest.mark.smoke
def test_the_demo_leaves_a_fit_that_every_command_takes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "qjax-demo").mkdir()
    ran, folder = run("demo").succeeded(), tmp_path / "qjax-demo-2"
    assert re.search(r"service_rate\[nurse\] +10\.0 ", ran.out)
    assert int(re.search(r"(\d+) of the 10 intervals hold the truth", ran.out)[1]) >= 8
    assert "warning" not in ran.err
    assert "<svg" in (folder / "report.html").read_text(encoding="utf-8")

    run(*shlex.split(ran.err.splitlines()[-1].partition(": qjax ")[2])).succeeded()
    assert "utilisation" in set(pd.read_csv("what-if.csv")["measure"])
    run("reconstruct", folder, "--draws", 20, "--out", "waits.csv").succeeded()
    assert set(pd.read_csv("waits.csv")["station"]) == {"nurse", "doctors", "lab"}

    before = contents(folder)
    assert "--overwrite" in run("demo", "--out", folder, "--seed", 1).refusal()
    assert contents(folder) == before


def test_the_demo_refuses_a_bad_seed_before_it_writes(tmp_path):
    assert "--seed" in run("demo", "--out", tmp_path / "demo", "--seed", -1).refusal()
    assert not contents(tmp_path)


@pytest.mark.smoke
def test_check(inputs):
    ran = run("check", *inputs).succeeded()
    tasks = (pd.read_csv(inputs[1])["event"] == "arrival").sum()
    for words in (
        "Column 'time' is read as time",
        f"{tasks} tasks in 12 realizations",
        "Peak number inside",
        "It explains the log",
        "The lattice has",
        "Method exact",
        "Rough cost: about",
    ):
        assert words in ran.out
    assert qjax.check(*inputs) + "\n" == ran.out


def test_check_foresees_crowding(inputs):
    out = run("check", *inputs, "--max-states", 16).succeeded().out
    assert "Method gibbs" in out
    assert "too crowded" in out


def test_check_says_how_it_read_a_log_that_the_model_cannot_explain(inputs, tmp_path):
    model = tmp_path / "model.toml"
    model.write_text(MODEL.partition("[values]")[0].replace('discipline = "ps"', ""))
    ran = run("check", model, inputs[1])
    assert "desk" in ran.refusal()
    assert "Column 'time' is read as time" in ran.out
    assert "It explains" not in ran.out


@pytest.fixture
def one_desk(tmp_path):
    model, log = tmp_path / "model.toml", tmp_path / "log.csv"
    model.write_text(
        "window_start = 0\nwindow_end = 10\nstations.desk = {}\n"
        'routes = { entry = "desk", desk = "exit" }\n'
        "values = { arrival_rate = 0.5, service_rate.desk = 3 }\n"
    )
    log.write_text("realization,arrival,departure\na,1,2\na,1.5,4\nb,7,7.25\n")
    return model, log


@pytest.mark.smoke
def test_loglik_prints_the_closed_form_in_full(one_desk):
    expected = 3 * math.log(0.5) - 0.5 * 20 + 3 * math.log(3) - 3 * 3.25
    assert float(run("loglik", *one_desk).succeeded().out) == pytest.approx(expected, rel=1e-14)


def test_loglik_by_realization_and_by_stretch(one_desk):
    table, total = run("loglik", *one_desk, "--by", "realization").succeeded().out.split("\n\n")
    terms = pd.read_csv(io.StringIO(table)).set_index("realization")["loglik"]
    assert terms["b"] == pytest.approx(math.log(0.5) - 5 + math.log(3) - 0.75)
    assert terms.sum() == pytest.approx(float(total))
    table, _ = run("loglik", *one_desk, "--by", "stretch").succeeded().out.split("\n\n")
    assert pd.read_csv(io.StringIO(table))["loglik"].sum() == pytest.approx(3 * math.log(3) - 9.75)


def test_loglik_needs_values_and_a_lattice_within_budget(inputs, tmp_path):
    assert "--max-states 16" in run("loglik", *inputs, "--max-states", 16).refusal()
    assert "--max-states" in run("loglik", *inputs, "--max-states", 0).refusal()
    (tmp_path / "model.toml").write_text(MODEL.partition("[values]")[0])
    assert "[values]" in run("loglik", tmp_path / "model.toml", inputs[1]).refusal()


@pytest.mark.parametrize(
    ("model", "log", "expected"),
    [("bottleneck", "bottleneck", -9203.3295396), ("feedback", "feedback-small", -1218.1633478)],
)
def test_the_published_log_likelihoods(models, data, model, log, expected):
    ran = run("loglik", models / f"{model}.toml", data / f"{log}.csv").succeeded()
    assert float(ran.out.splitlines()[-1]) == pytest.approx(expected, abs=1e-6)
