"""The scripts for the paper's examples, and the baseline, run as their users run them."""

import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

from tests import reference
from tests.samplers.agreement import LIMIT

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parent.parent


def run(script, *arguments):
    done = subprocess.run(
        [sys.executable, ROOT / script, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def is_picture(path):
    return path.read_bytes().startswith(b"\x89PNG")


def near(table, column):
    return (abs(table["mean"] - table[column]) < 4 * table["sd"]).all()


@pytest.mark.parametrize("name", ["helpline", "pharmacy"])
def test_a_tutorials_log_is_the_one_that_its_script_makes(name, tmp_path):
    run(f"scripts/{name}_log.py", "--out", tmp_path / "log.csv")
    assert (tmp_path / "log.csv").read_text() == (ROOT / "docs" / f"{name}.csv").read_text()


def test_tandem(tmp_path):
    assert "17,827" in run("scripts/paper_tandem.py", "--quick", "--out", tmp_path)
    rates = pd.read_csv(tmp_path / "rates.csv")
    assert len(rates) == 6
    assert near(rates, "paper")
    assert (pd.read_csv(tmp_path / "samplers.csv")["correlation"] < 0).all()
    assert is_picture(tmp_path / "posterior.png")


def test_bottleneck_simulates_without_data(tmp_path):
    assert "simulated" in run("scripts/paper_bottleneck.py", "--quick", "--out", tmp_path)
    assert near(pd.read_csv(tmp_path / "table1.csv"), "true")
    assert (pd.read_csv(tmp_path / "table1-settings.csv")["least ESS/s"] > 0).sum() == 4
    assert len(pd.read_csv(tmp_path / "table2.csv").dropna()) == 36
    assert is_picture(tmp_path / "rates.png")


def test_bottleneck_on_the_authors_data(tmp_path, data):
    printed = run(
        "scripts/paper_bottleneck.py", data / "bottleneck.csv", "--quick", "--out", tmp_path
    )
    assert "simulated" not in printed
    table = pd.read_csv(tmp_path / "table1.csv")
    assert (abs(table["mean"] - table["paper mean"]) < table["paper sd"]).all()


def test_feedback(tmp_path):
    assert "simulated shifts" in run("scripts/paper_feedback.py", "--quick", "--out", tmp_path)
    assert len(pd.read_csv(tmp_path / "table3.csv").dropna()) == 29
    times = pd.read_csv(tmp_path / "table4.csv")
    assert len(times) == 14
    assert near(times, "true in the simulation")
    np.testing.assert_allclose(times["true in the simulation"], times["paper mean"], rtol=0.03)
    assert is_picture(tmp_path / "estimates.png")


def test_the_baseline_draws_from_the_posterior(tmp_path):
    text = """
        observed_fraction = 0.5
        window_start = 0
        rate_prior = { shape = 4, rate = 2.5 }
        rate_order = [["a", "b", "c"]]
        stations = { a = {}, b = {}, c = {} }
        routes = { entry = { a = 0.4, b = 0.6 }, a = "c", b = "c", c = "exit" }
        values = { arrival_rate = 0.6, service_rate = { a = 0.9, b = 1.5, c = 2.5 } }
    """
    model = tomllib.loads(text)
    log = reference.simulate(model, realizations=10, horizon=4)
    paths = [tmp_path / name for name in ("model.toml", "log.csv", "draws.csv")]
    paths[0].write_text(text)
    log.to_csv(paths[1], index=False)
    options = ["--seconds", "15", "--clamp", "0.3", "--out", paths[2]]
    assert float(run("benchmarks/baseline.py", *paths[:2], *options).splitlines()[-1]) >= 15
    expected = reference.posterior(model, log)
    for name, draws in pd.read_csv(paths[2]).items():
        row = expected.loc[("service_rate", *name.split(":"), "")]
        error = np.hypot(row["mcse_mean"], array_stats.mcse(draws.to_numpy()[None]))
        assert abs(draws.mean() - row["mean"]) < LIMIT * error
