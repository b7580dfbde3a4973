"""`qjax fit LOG --out DIR`."""

import pandas as pd
import pytest

import qjax
from tests.commands import contents, run

BRIEF = "--draws", 30, "--no-report"


def test_it_says_what_it_assumed_and_leaves_the_model(cases, tmp_path):
    log, model = cases / "with_start.csv", tmp_path / "model.toml"
    ran = run("fit", log, "--out", tmp_path, *BRIEF).succeeded()
    for said in ("'start' is start", "fcfs, with 3 servers", f"qjax fit {model} {log} --out"):
        assert said in ran.err
    assert "Pick-up" in ran.out
    assert qjax.load_fit(tmp_path).model.stations == qjax.load_model(model).stations

    model.write_text(edited := model.read_text().replace("servers = 3", "servers = 4"))
    before = contents(tmp_path)
    assert "already holds a finished fit" in run("fit", log, "--out", tmp_path).refusal()
    assert contents(tmp_path) == before
    run("fit", model, "--out", tmp_path, log, "--overwrite", *BRIEF).succeeded()
    assert (model.read_text(), qjax.load_fit(tmp_path).log.servers.item()) == (edited, 4)
    run("fit", log, "--out", tmp_path, "--overwrite", *BRIEF).succeeded()
    assert (tmp_path / "model-1.toml").read_text() == edited


def test_it_overwrites_no_model_unasked(cases, tmp_path):
    (tmp_path / "model.toml").write_text("mine")
    assert "add --overwrite" in run("fit", cases / "with_start.csv", "--out", tmp_path).refusal()
    assert contents(tmp_path) == {"model.toml": b"mine"}


def test_it_stops_on_an_ambiguity_or_a_missing_log(cases, tmp_path):
    out = "--out", tmp_path / "fit"
    assert "--sheet all" in run("fit", cases / "sheet_per_day.xlsx", *out).refusal()
    assert "Give the log after it" in run("fit", cases / "tandem.toml", *out).refusal()
    assert not (tmp_path / "fit").exists()


@pytest.mark.slow
def test_a_real_process_goes_to_a_report(data, tmp_path):
    run("fit", data / "consulta.csv.gz", "--out", tmp_path).succeeded()
    table = pd.read_csv(tmp_path / "summary.csv")
    rate = table.query("parameter == 'service_rate' and station == 'Validar solicitud'")["mean"]
    assert 1 / rate.item() == pytest.approx(1673, rel=0.1)
    assert table["r_hat"].max() < 1.01
    assert "Validar solicitud" in (tmp_path / "report.html").read_text(encoding="utf-8")
