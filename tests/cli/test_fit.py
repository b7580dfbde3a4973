"""`qjax fit`: its outputs, its settings and its refusals."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray

import qjax
from qjax.samplers import driver
from tests.commands import MODEL, contents, draws_in, run, run_json

COLUMNS = (
    "parameter,station,class,to,mean,sd,q2.5,q25,q50,q75,q97.5,ess_bulk,ess_tail,r_hat,mcse_mean"
)


@pytest.fixture(scope="module")
def default(inputs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("default") / "new" / "fit"
    return folder, run("fit", *inputs, "--out", folder, "--no-report").succeeded()


@pytest.fixture(scope="module")
def short(inputs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("short")
    return folder, run("fit", *inputs, "--out", folder, "--no-report", "--draws", 20).succeeded()


@pytest.fixture(params=[20, pytest.param(None, marks=pytest.mark.slow)])
def finished(request):
    """The number of draws that was asked for, and the draws of the command."""
    folder, _ = request.getfixturevalue("short" if request.param else "default")
    return request.param, draws_in(folder)


@pytest.fixture
def fit(inputs, tmp_path):
    def call(options="", out="fit"):
        return run("fit", *inputs, "--out", tmp_path / out, "--no-report", *options.split())

    return call


def test_results_go_to_standard_output_and_the_rest_to_standard_error(default):
    folder, ran = default
    assert "Service rates" in ran.out
    assert "Method exact, because" in ran.err
    assert "Stopped because R-hat and ESS were adequate" in ran.err
    assert f"The results are in {folder}." in ran.err
    assert "because" not in ran.out
    assert "\r" not in ran.err


def test_the_folder(default):
    folder, _ = default
    assert {"summary.csv", "posterior.nc", "run.json"} <= set(contents(folder))
    assert not [name for name in contents(folder) if name.startswith((".", "report", "check"))]
    assert (folder / "summary.csv").read_text().splitlines()[0] == COLUMNS
    summary = pd.read_csv(folder / "summary.csv", keep_default_na=False)
    assert summary.iloc[:, :4].agg(" ".join, axis=1).tolist() == [
        "arrival_rate  mild ",
        "arrival_rate  severe ",
        "service_rate desk  ",
        "service_rate lab mild ",
        "service_rate lab severe ",
        "routing desk mild exit",
        "routing desk mild lab",
        "routing desk severe exit",
        "routing desk severe lab",
    ]
    truth = [0.5, 0.4, 1.6, 1.5, 0.9, 0.3, 0.7, 0.3, 0.7]
    assert (abs(summary["mean"] - truth) < 3.5 * summary["sd"]).all()
    assert summary["ess_bulk"].min() >= 400
    assert summary["r_hat"].max() <= 1.01


def test_run_json(default):
    content = run_json(default[0])
    assert (content["format"], content["method"]) == (1, "exact")
    assert (content["settings"]["method"], content["settings"]["chains"]) == ("auto", 4)
    assert content["versions"]["qjax"] == qjax.__version__
    assert {"lattice", "mode", "warmup", "sample"} <= set(content["seconds"])
    assert min(content["seconds"].values()) > 0


@pytest.mark.smoke
@pytest.mark.parametrize(
    ("options", "method"),
    [
        ("--method exact", "exact"),
        ("--method map", "map"),
        ("--method gibbs --warmup 10", "gibbs"),
        pytest.param("--clamp 0.5 --omega 1.5 --warmup 0", "gibbs", marks=pytest.mark.slow),
        pytest.param("--max-states 16 --warmup 10", "gibbs", marks=pytest.mark.slow),
    ],
)
def test_draws_are_exact_and_follow_the_seed(fit, tmp_path, options, method):
    for out, seed in ("a", 5), ("b", 5), ("c", 6):
        fit(f"{options} --chains 3 --draws 13 --seed {seed}", out).succeeded()
    assert run_json(tmp_path / "a")["method"] == method
    with xarray.open_datatree(tmp_path / "a" / "posterior.nc") as tree:
        assert dict(tree["posterior"]["service_rate"].sizes) == dict(chain=3, draw=13, service=3)
    a, b, c = (draws_in(tmp_path / out) for out in "abc")
    np.testing.assert_array_equal(a, b)
    assert not np.isin(a[..., 0], c).any()
    assert not np.isin(a[0, :, 0], a[1]).any()


@pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:There are few effective")
def test_python_gives_the_draws_of_the_command(inputs, finished, tmp_path, monkeypatch, capsys):
    draws, expected = finished
    monkeypatch.chdir(tmp_path)
    found = qjax.fit(inputs[0], pd.read_csv(inputs[1], dtype=str), draws=draws, progress=False)
    np.testing.assert_array_equal(found.posterior.theta, expected)
    assert capsys.readouterr() == ("", "")
    assert not contents(tmp_path)


def test_a_short_run_warns_once_in_plain_words(short):
    folder, ran = short
    warnings = [line for line in ran.err.splitlines() if line.startswith("warning: ")]
    assert any("effective" in line for line in warnings)
    assert warnings == [f"warning: {text}" for text in run_json(folder)["warnings"]]
    assert "QjaxWarning" not in ran.err


@pytest.mark.parametrize("method", ["exact", "gibbs", "map"])
def test_one_draw_of_one_chain(fit, tmp_path, method):
    fit(f"--method {method} --chains 1 --draws 1 --warmup 0").succeeded()
    assert draws_in(tmp_path / "fit").shape[:2] == (1, 1)


@pytest.mark.slow
def test_a_run_goes_on_until_it_is_adequate(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "DRAWS", 20)
    fit().succeeded()
    assert run_json(tmp_path / "fit")["diagnostics"]["stopped"] == "adequate"
    assert pd.read_csv(tmp_path / "fit" / "summary.csv")["ess_tail"].min() >= 400


@pytest.mark.slow
def test_the_time_limit_stops_a_run_with_a_warning(fit, tmp_path):
    ran = fit("--method gibbs --time-limit 0.001").succeeded()
    assert "warning: Stopped at the time limit of 0.001 s" in ran.err
    assert run_json(tmp_path / "fit")["diagnostics"]["stopped"] == "time limit"


def test_a_method_that_cannot_be_used_is_never_swapped_silently(fit, tmp_path):
    ran = fit("--method exact --max-states 16 --chains 3 --draws 10 --warmup 5").succeeded()
    assert "warning: Method exact could not be used" in ran.err
    assert run_json(tmp_path / "fit")["method"] == "gibbs"


def test_a_finished_fit_is_replaced_only_when_asked(default, fit, tmp_path):
    folder = shutil.copytree(default[0], tmp_path / "fit")
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    assert "--overwrite" in fit("--draws 10").refusal()
    assert "--draws was not given and is now 10" in fit("--draws 10 --resume").refusal()
    assert fit("--resume").succeeded().out == default[1].out
    assert contents(folder) == before
    fit("--draws 10 --overwrite").succeeded()
    assert draws_in(folder).shape[1] == 10
    assert (folder / "notes.txt").read_text() == "mine"


def test_resume_without_a_checkpoint_starts_afresh(finished, fit, tmp_path):
    draws, expected = finished
    fit(f"--resume --draws {draws}" if draws else "--resume").succeeded()
    np.testing.assert_array_equal(draws_in(tmp_path / "fit"), expected)


@pytest.mark.parametrize(
    "options",
    [
        "--chains 0",
        "--draws 0",
        "--draws 1000000000",
        "--warmup -1",
        "--seed -1",
        "--clamp 1",
        "--clamp 1.5",
        "--clamp nan",
        "--omega 1",
        "--omega inf",
        "--max-states 0",
        "--time-limit 0",
        "--time-limit 5 --draws 10",
        "--processes 2",
        "--process-id 2 --processes 2 --coordinator 127.0.0.1:1",
        "--coordinator localhost --processes 2 --process-id 0",
    ],
)
def test_a_bad_setting_is_refused_before_any_work(fit, tmp_path, options):
    assert options.split()[0] in fit(options).refusal()
    assert not contents(tmp_path)


def test_a_file_in_place_of_the_folder_is_refused(fit, tmp_path):
    (tmp_path / "fit").write_text("mine")
    assert "is a file" in fit().refusal()
    assert "is a file" in fit(out="fit/inner").refusal()


ONE_DESK = 'stations.desk = {}\nroutes = { entry = "desk", desk = "exit" }\n'
VALUES = "values = { arrival_rate = 1, service_rate.desk = 2 }\n"
GOOD = "task,arrival,departure\n16,1,2\n17,3,4\n"


@pytest.mark.parametrize("command", ["fit", "check", "loglik"])
@pytest.mark.parametrize(
    ("model", "log", "words"),
    [
        (None, GOOD, ["model.toml"]),
        (ONE_DESK, None, ["log.csv"]),
        ("[stations", GOOD, ["model.toml"]),
        (ONE_DESK.replace('"desk",', '"dsek",'), GOOD, ["model.toml", "'dsek'", "'desk'"]),
        (ONE_DESK.replace('"exit"', "{ exit = 0.6, desk = 0.6 }"), GOOD, ["model.toml", "1.2"]),
        (ONE_DESK.replace('"exit"', '"desk"'), GOOD, ["model.toml", "desk"]),
        (ONE_DESK, GOOD.replace("3,4", "3,2.5"), ["log.csv", "row 3", "17", "2.5"]),
        (ONE_DESK, GOOD.replace("1,2", "1,9"), ["log.csv", "16", "17", "desk", "servers"]),
        (ONE_DESK, "task,arrival,departure\n", ["log.csv"]),
        (MODEL, "class,arrival,departure\nmlid,1,2\n", ["log.csv", "'mlid'", "'mild'"]),
    ],
    ids=range(10),
)
def test_bad_input_gets_one_message(tmp_path, command, model, log, words):
    if model is not None:
        (tmp_path / "model.toml").write_text(model + VALUES * (model != MODEL))
    if log is not None:
        (tmp_path / "log.csv").write_text(log)
    out = ["--out", tmp_path / "fit"] * (command == "fit")
    message = run(command, tmp_path / "model.toml", tmp_path / "log.csv", *out).refusal()
    assert all(word in message for word in words), message
    assert not (tmp_path / "fit").exists()


def test_setting_aside_what_the_model_cannot_explain(tmp_path):
    model, log = tmp_path / "model.toml", tmp_path / "log.csv"
    model.write_text(ONE_DESK)
    log.write_text(GOOD + "18,5,9\n19,6,7\n")
    words = "fit", model, log, "--out", tmp_path / "fit", "--no-report"
    assert "--set-aside" in run(*words).refusal()
    assert "Set aside 1 of 3 busy periods" in run(*words, "--set-aside").succeeded().err
    assert "the rest of the log" in run("check", model, log, "--set-aside").succeeded().out
