"""The time limit holds in every phase, and a fit that it stopped says so and can go on.

The clock is moved by hand, so that no test depends on the machine's speed.
"""

import re
import threading
import time

import jax
import numba
import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.lattice import explore, search
from qjax.runtime import deadline, runner
from qjax.samplers import chains, driver, preparing
from qjax.samplers.exact import modes
from qjax.samplers.paths import mover
from tests.commands import contents, draws_in, run, run_json


@pytest.fixture
def slow(monkeypatch):
    """Make a function take so many seconds, at some of its calls."""
    skipped, lock = [0.0], threading.Lock()
    for module in (deadline, runner):
        monkeypatch.setattr(module, "working_time", lambda: skipped[0])

    def slow(owner, name, seconds, when=lambda call: True):
        function, calls = getattr(owner, name), []

        def slowly(*arguments, **keywords):
            with lock:
                calls.append(None)
                late = when(len(calls))
                skipped[0] += seconds * late
            time.sleep(0.3 * late)  # for the deadline's watcher
            return function(*arguments, **keywords)

        monkeypatch.setattr(owner, name, slowly)
        return calls

    return slow


@pytest.fixture
def fit(inputs, tmp_path):
    def call(options, out="fit"):
        return run("fit", *inputs, "--out", tmp_path / out, *options.split())

    return call


def test_compiling_is_not_counted():
    def traced(x):
        time.sleep(0.3)
        return x

    began = time.perf_counter(), deadline.working_time()
    jax.jit(traced)(1.0)
    with numba.core.compiler_lock.global_compiler_lock:
        time.sleep(0.3)
    paused = (time.perf_counter() - began[0]) - (deadline.working_time() - began[1])
    assert paused > 0.59
    before = deadline.working_time()
    time.sleep(0.1)
    assert deadline.working_time() - before > 0.09


def test_a_handful_of_draws_gives_no_interval_and_can_go_on(fit, slow, tmp_path, monkeypatch):
    slow(driver, "_draw", 61, lambda call: call == 1)
    monkeypatch.setattr(chains, "_MOST_IN_A_BLOCK", 1)
    ran = fit("--method gibbs --warmup 20 --time-limit 60").succeeded()
    folder = tmp_path / "fit"
    assert draws_in(folder).shape[1] == 1
    assert ran.out.startswith("This fit has not converged") and not re.search(r"\d to \d", ran.out)
    assert next(iter(run_json(folder).items())) == ("converged", False)
    assert "--resume" in run_json(folder)["warnings"][0]
    assert not any("--draws" in sentence for sentence in run_json(folder)["warnings"])
    assert pd.read_csv(folder / "summary.csv")[["sd", "q2.5", "q97.5"]].isna().all(axis=None)
    page = (folder / "report.html").read_text()
    assert 'Findings</h2>\n<p class="warning">This fit has not' in page
    assert 'class="finding"' not in page and "<svg" not in page
    for command in ("predict", "reconstruct"):
        assert "--resume" in run(command, folder, "--out", tmp_path / "x.csv").refusal()

    before = contents(folder)
    assert "Add --resume" in fit("--method gibbs --warmup 20 --time-limit 600").refusal()
    assert "already finished" in fit("--method gibbs --warmup 20 --time-limit 60 --resume").err
    assert contents(folder) == before
    (folder / "report.html").write_text("mine")
    assert "report.html" in fit("--method gibbs --warmup 20 --resume --no-report").refusal()
    (folder / "report.html").write_text(page)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "is_adequate", lambda draws, _: draws.shape[2] >= 50)
        patch.setattr(driver, "DRAWS", 50)
        fit("--method gibbs --warmup 20 --time-limit 600 --resume --no-report").succeeded()
        fit("--method gibbs --warmup 20 --no-report", "unbroken").succeeded()
    np.testing.assert_array_equal(draws_in(folder), draws_in(tmp_path / "unbroken"))
    assert not {"checkpoint.npz", "report.html"} & set(contents(folder))


@pytest.mark.slow
def test_a_search_that_was_cut_short_claims_no_modes_and_is_made_again(fit, slow, tmp_path):
    slow(modes, "_climb", 25, lambda call: call == 1)
    slow(driver, "_draw", 37, lambda call: call == 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "is_adequate", lambda *_: False)
        ran = fit("--time-limit 60 --no-report").succeeded()
        assert "cut the search" in ran.err and "modes, so" not in ran.err
        assert run_json(tmp_path / "fit")["diagnostics"]["modes"] == 1
        assert run_json(tmp_path / "fit")["diagnostics"]["sampler"] == "independent"
    assert "cut the search" not in fit("--time-limit 600 --no-report --resume").succeeded().err
    fit("--no-report", "unbroken").succeeded()
    np.testing.assert_array_equal(draws_in(tmp_path / "fit"), draws_in(tmp_path / "unbroken"))
    assert run_json(tmp_path / "fit")["converged"] is True


@pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
@pytest.mark.slow
def test_a_lattice_that_takes_too_long_gives_way_to_a_small_one(inputs, slow, monkeypatch):
    monkeypatch.setattr(preparing, "CHEAP_BUDGET", 8)
    slow(explore, "explore", 40, lambda call: call == 1)
    slow(driver, "_draw", 21)
    found = qjax.fit(*inputs, time_limit=60, warmup=5, progress=False)
    assert found.posterior.diagnostics["lattice"]["largest"] <= 8
    assert qjax.Likelihood(*inputs)._terms.lattice.largest > 8
    assert any("half of the time limit" in sentence for sentence in found.warnings)


@pytest.mark.slow
def test_a_small_lattice_may_take_over_half_of_the_limit(fit, slow):
    slow(explore, "explore", 40, lambda call: call == 1)
    slow(driver, "_draw", 21)
    ran = fit("--max-states 8 --warmup 5 --time-limit 60 --no-report").succeeded()
    assert "half of the time limit" not in ran.err


@pytest.mark.parametrize(
    ("owner", "name", "doing"),
    [
        (explore, "explore", "listing what the log allows"),
        (search, "_search", "finding a first path"),
        (mover, "run_sweeps", "finding a first path"),
        (chains.ChainSampler, "_affordable", "warming up"),
    ],
)
def test_a_phase_stops_at_the_limit(fit, slow, tmp_path, owner, name, doing):
    calls = slow(owner, name, 100)
    message = fit("--max-states 4 --chains 1 --time-limit 60").refusal()
    assert f"ran out while {doing}" in message and "--resume" in message
    assert len(calls) <= 4 and set(contents(tmp_path / "fit")) == {"checkpoint.npz"}


@pytest.mark.slow
def test_a_block_that_is_given_up_leaves_the_chains_as_they_were(fit, slow, tmp_path, monkeypatch):
    monkeypatch.setattr(chains, "_MOST_IN_A_BLOCK", 10)
    monkeypatch.setattr(driver, "is_adequate", lambda draws, _: draws.shape[2] >= 60)
    monkeypatch.setattr(driver, "DRAWS", 60)
    options = "--max-states 4 --chains 1 --warmup 5 --no-report"
    slow(mover, "run_sweeps", 100, lambda call: call == 35)
    assert "Stopped at the time limit" in fit(f"{options} --time-limit 60").succeeded().err
    assert 0 < draws_in(tmp_path / "fit").shape[1] < 60
    fit(f"{options} --time-limit 600 --resume").succeeded()
    fit(options, "unbroken").succeeded()
    np.testing.assert_array_equal(draws_in(tmp_path / "fit"), draws_in(tmp_path / "unbroken"))
