"""A fit's summary, its warnings about the sampler, and its folder."""

import dataclasses
import errno
import json
import pickle
import shutil
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.results import folders
from tests.results.fits import ODD_CLASSES, clinic, made_up_fit

COLUMNS = (
    "parameter,station,class,to,mean,sd,q2.5,q25,q50,q75,q97.5,ess_bulk,ess_tail,r_hat,mcse_mean"
)
MODEL = clinic(ODD_CLASSES[:4], observed_fraction="unknown")


@pytest.fixture(scope="module")
def log():
    return qjax.simulate(MODEL, realizations=20, horizon=20, seed=1)


@pytest.fixture
def fit(log):
    return made_up_fit(MODEL, log, notes=("A note.",), warnings=("A doubt.",))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_the_summary_has_a_row_for_each_unknown(fit):
    table = fit.summary
    assert ",".join(table.columns) == COLUMNS
    counts = {"arrival_rate": 4, "service_rate": 5, "routing": 8, "observed_fraction": 1}
    assert table["parameter"].value_counts().to_dict() == counts
    desk = table.query("parameter == 'service_rate' and station == 'desk'").squeeze()
    draws = fit.draws["posterior"]["service_rate"].sel(service="desk").to_numpy()
    assert desk["class"] == ""
    assert desk["mean"] == pytest.approx(draws.mean())
    assert desk["q97.5"] == pytest.approx(np.quantile(draws, 0.975))
    assert desk["ess_bulk"] == pytest.approx(float(arviz.ess(draws)), rel=0.01)
    assert desk["mcse_mean"] == pytest.approx(draws.std() / np.sqrt(draws.size), rel=0.2)


def test_a_fit_survives_pickling(fit):
    table = fit.predictive_check()
    again = pickle.loads(pickle.dumps(fit))
    assert type(again) is qjax.Fit and again.warnings == fit.warnings
    pd.testing.assert_frame_equal(again.predictive_check(), table)


def test_the_text_gives_rates_and_mean_times(fit):
    line = next(line for line in str(fit).splitlines() if "(shared)" in line)
    assert line.split()[2] == "3.00" and "0.333" in line
    assert "<script>" not in fit._repr_html_() and "&lt;script&gt;" in fit._repr_html_()


def test_chains_that_disagree_are_named(fit):
    assert not any("R-hat" in sentence or "ESS" in sentence for sentence in fit.warnings)
    theta = fit.posterior.theta.copy()
    theta[0, :, fit.network.places[0].rate] *= 1.2
    stuck = qjax.Fit(fit.network, fit.log, dataclasses.replace(fit.posterior, theta=theta))
    assert stuck.warnings[0] == "A doubt."
    assert "service_rate[desk]: R-hat" in stuck.warnings[1]
    assert "service_rate[desk]: the ESS" in stuck.warnings[2]
    assert fit.converged and not stuck.converged
    assert str(stuck).startswith("This fit has not converged") and "converged" not in str(fit)


@pytest.mark.parametrize("draws", [1, 2, 7, 8, 10])
def test_a_very_short_run_is_saved_and_doubted(log, tmp_path, draws):
    fit = made_up_fit(MODEL, log, chains=1, draws=draws)
    fit.save(tmp_path, report=False)
    assert any("--draws" in sentence for sentence in qjax.load_fit(tmp_path).warnings)
    assert "desk" in str(fit)


def test_a_map_fit_says_that_it_is_approximate(log, tmp_path):
    fit = made_up_fit(MODEL, log, chains=1, method="map")
    fit.save(tmp_path, report=False)
    assert fit.summary[["ess_bulk", "ess_tail", "r_hat"]].isna().all(axis=None)
    assert "approximate" in str(fit) and "approximate" in fit.warnings[0]
    assert "approximate" in fit.draws["posterior"].attrs
    assert folders.read_run(tmp_path)["approximate"]


def test_a_moved_folder_reopens_as_the_same_fit(log, tmp_path):
    bounded = dataclasses.replace(MODEL.stations["lab"], rate_bounds=[0.1, np.inf])
    model = dataclasses.replace(MODEL, stations={**MODEL.stations, "lab": bounded})
    fit = made_up_fit(model, log, paths={"kept": np.arange(3)}, diagnostics={"k": np.nan})
    fit.save(tmp_path / "here", report=False)
    again = qjax.load_fit(shutil.move(tmp_path / "here", tmp_path / "there"))
    assert again.network == fit.network
    for field in dataclasses.fields(fit.log):
        np.testing.assert_array_equal(getattr(again.log, field.name), getattr(fit.log, field.name))
    np.testing.assert_array_equal(again.posterior.theta, fit.posterior.theta)
    assert again.posterior.paths["kept"].tolist() == [0, 1, 2]
    assert (again.warnings, again.posterior.settings) == (fit.warnings, fit.posterior.settings)
    for file in again.folder.glob("*.json"):
        json.loads(file.read_text(), parse_constant=pytest.fail)
    assert {"sample", "write"} <= set(folders.read_run(again.folder)["seconds"])


def test_other_tools_open_the_files(fit, tmp_path):
    fit.save(tmp_path, report=False)
    table = pd.read_csv(tmp_path / "summary.csv", dtype={"mean": str})
    assert table["class"][:4].tolist() == ["<script>", "'=1+1", "$x$", "急診室"]
    assert list(map(float, table["mean"])) == fit.summary["mean"].tolist()
    opened = arviz.from_netcdf(tmp_path / "posterior.nc")
    assert opened.posterior["class"].to_numpy().tolist() == ODD_CLASSES[:4]
    means = arviz.summary(opened, kind="stats", round_to=9)["mean"].astype(float)
    np.testing.assert_allclose(np.sort(means), np.sort(fit.summary["mean"]), rtol=1e-6)


def test_overwriting_is_asked_for_and_spares_other_files(fit, log, tmp_path):
    fit.save(tmp_path, report=False)
    for name in ("checkpoint.npz", "notes.txt", "report.html"):
        (tmp_path / name).write_text("old")
    other = made_up_fit(MODEL, log, seed=5)
    with pytest.raises(qjax.InputError, match="--overwrite"):
        other.save(tmp_path)
    other.save(tmp_path, report=False, overwrite=True)
    assert qjax.load_fit(tmp_path).posterior.settings["seed"] == 5
    left = contents(tmp_path)
    assert left["checkpoint.npz"] == left["notes.txt"] == b"old" and "report.html" not in left


def test_a_full_disk_leaves_the_old_fit(fit, log, tmp_path, monkeypatch):
    fit.save(tmp_path, report=False)
    before = contents(tmp_path)

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(qjax.InputError, match="No space left"):
        made_up_fit(MODEL, log, seed=5).save(tmp_path, report=False, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("survived", range(6))
def test_an_interrupted_overwrite_never_looks_finished(fit, tmp_path, monkeypatch, survived):
    fit.save(tmp_path, report=False)
    rename, moved = Path.replace, []

    def interrupted(path, target):
        if target.parent == tmp_path:
            if len(moved) == survived:
                raise KeyboardInterrupt
            moved.append(path)
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(tmp_path, report=False, overwrite=True)
    assert not folders.is_finished(tmp_path)


@pytest.mark.parametrize(
    ("failure", "expected"),
    [
        (RuntimeError, pytest.warns(qjax.QjaxWarning)),
        (KeyboardInterrupt, pytest.raises(KeyboardInterrupt)),
    ],
)
def test_a_failed_report_does_not_lose_the_fit(fit, tmp_path, monkeypatch, failure, expected):
    def fail(_):
        raise failure

    monkeypatch.setattr("qjax.report.page.render", fail)
    with expected:
        fit.save(tmp_path)
    pd.testing.assert_frame_equal(qjax.load_fit(tmp_path).summary, fit.summary)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("run.json", '{"format": 3}', "format 3.*Upgrade"),
        ("run.json", "[", "run.json: missing, damaged"),
        ("run.json", None, "not a finished fit"),
        ("fit-log.npz", "junk", "fit-log.npz: missing, damaged"),
        ("fit-draws.npz", None, "fit-draws.npz: missing"),
    ],
)
def test_a_bad_folder_is_a_clear_error(fit, tmp_path, name, text, message):
    fit.save(tmp_path, report=False)
    (tmp_path / name).unlink()
    if text:
        (tmp_path / name).write_text(text)
    with pytest.raises(qjax.InputError, match=message):
        qjax.load_fit(tmp_path)
