"""Model files and fit folders that a release wrote keep opening whole."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qjax
from tests.commands import contents, draws_in, run, run_json

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

STORED = Path(__file__).parent / "format-1"
OPTIONS = {
    "exact": "--method exact --chains 2 --draws 40",
    "crowded": "--max-states 16 --chains 2 --draws 13 --warmup 20",
}
TASK = ["realization", "task"]
LOG_LIKELIHOOD, ELPD = -466.7722243271758, [-246.7782909, -246.6345137]  # as 0.1.0 gave them


def read(path, names):
    table = pd.read_csv(path, dtype=dict.fromkeys(names, str), float_precision="round_trip")
    return table.fillna(dict.fromkeys(names, ""))


@pytest.fixture(params=OPTIONS)
def folder(request, tmp_path):
    """A copy, away from its model file and its log."""
    return shutil.copytree(STORED / request.param, tmp_path / request.param)


def assert_holds(fit, stored):
    summary = read(stored / "summary.csv", ["parameter", "station", "class", "to"])
    pd.testing.assert_frame_equal(fit.summary[summary.columns], summary, check_dtype=False)
    with xr.open_datatree(stored / "posterior.nc") as draws:
        xr.testing.assert_equal(fit.draws["posterior"].dataset, draws["posterior"].dataset)
    assert list(fit.warnings) == run_json(stored)["warnings"] != []
    assert fit.method == run_json(stored)["method"]
    assert fit.model.to_dict() == qjax.load_model(STORED / "model.toml").to_dict()


def assert_gives_the_kept_stays(folder):
    then = read(STORED / "crowded-stays.csv", [*TASK, "class", "station", "stage"])
    now = qjax.sample_paths(folder, draws=3).merge(then[TASK].drop_duplicates())
    pd.testing.assert_frame_equal(now[then.columns], then, check_dtype=False, rtol=0, atol=1e-9)


def test_the_model_file_means_what_it_meant():
    assert qjax.Likelihood(STORED / "model.toml", STORED / "log.csv")() == pytest.approx(
        LOG_LIKELIHOOD, rel=1e-9
    )


def test_a_fit_opens_whole(folder):
    assert_holds(qjax.load_fit(folder), folder)


def test_a_crowded_fit_gives_the_paths_that_it_kept():
    assert_gives_the_kept_stays(STORED / "crowded")


def test_paths_and_waits_add_up_to_the_log(folder):
    log = read(STORED / "log.csv", [*TASK, "event"])
    ends = log[log["event"] != "service"].pivot(index=TASK, columns="event", values="time")
    ends = ends.reindex(log.set_index(TASK).index.unique())
    assert ends.isna().any().all()
    inside = ends["departure"].fillna(20) - ends["arrival"].fillna(0)

    paths, waits = qjax.sample_paths(folder), qjax.reconstruct(folder, draws=4)
    paths["time"] = paths["waiting"] + paths["service"]
    waits["time"] = waits["p_visited"] * (waits["waiting_mean"] + waits["service_mean"])
    for table in (paths, waits):
        found = table.groupby(TASK)["time"].sum()
        np.testing.assert_allclose(found.reindex(inside.index), inside, atol=1e-9)


def test_predict(folder):
    table = qjax.predict(folder, speed={"desk": 2}, effort=0.01)
    desk = table.query("measure == 'utilisation' and station == 'desk'").iloc[0]
    draws = qjax.load_fit(folder).draws["posterior"]
    load = draws["arrival_rate"].sum("class") / draws["service_rate"].sel(service="desk")
    np.testing.assert_allclose([2 * desk["mean"], desk["fitted_mean"]], float(load.mean()))


def test_compare():
    table = qjax.compare({name: STORED / name for name in OPTIONS}).set_index("fit")
    np.testing.assert_allclose(table.loc[list(OPTIONS), "elpd"], ELPD, rtol=1e-6)


def test_a_fit_is_saved_again_whole_and_with_a_report(folder, tmp_path):
    again = tmp_path / "again"
    qjax.load_fit(folder).save(again)
    assert_holds(qjax.load_fit(again), folder)
    np.testing.assert_array_equal(draws_in(again), draws_in(folder))
    for key in ("settings", "diagnostics", "notes"):
        assert run_json(folder)[key] == run_json(again)[key]
    assert "desk" in (again / "report.html").read_text(encoding="utf-8")
    if folder.name == "crowded":
        assert_gives_the_kept_stays(again)


def test_resuming_prints_the_fit_and_changes_nothing(folder):
    words = "fit", STORED / "model.toml", STORED / "log.csv", "--out", folder, "--resume"
    words += (*OPTIONS[folder.name].split(),)
    ran = run(*words).succeeded()
    assert "already finished" in ran.err and "desk" in ran.out
    assert "--seed was 0" in run(*words, "--seed", 1).refusal()
    assert contents(folder) == contents(STORED / folder.name)
