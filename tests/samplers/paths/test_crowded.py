"""Busy periods over the budget: the clamps, the starting paths, and whole fits."""

import copy
import tomllib

import jax
import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.dynamics.density import statistics
from qjax.dynamics.jumps import jumps_of, path_of
from qjax.kernels.ffbs import FAILED
from qjax.model.network import resolve
from qjax.model.values import theta_from
from qjax.runtime.rng import stream
from qjax.samplers.contract import Chain
from qjax.samplers.paths.clamps import sweep as clamped
from qjax.samplers.paths.clamps.sweep import ClampedSweep
from qjax.samplers.paths.crowded import CrowdedIteration
from qjax.samplers.paths.mixed import MixedSampler
from qjax.samplers.paths.mover import Mover
from qjax.samplers.preparing import prepare
from qjax.samplers.settings import Settings
from tests import reference
from tests.networks import log_of
from tests.samplers.agreement import assert_agrees, fit, table_of
from tests.samplers.paths.drift import LIMIT, NETWORKS, Case, busy_log

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

PS_TANDEM = {
    "rate_order": [["a", "b"]],
    "stations": {"a": {"discipline": "ps"}, "b": {"discipline": "ps"}},
    "routes": {"entry": "a", "a": "b", "b": "exit"},
    "values": {"arrival_rate": 0.9, "service_rate": {"a": 1.0, "b": 1.3}},
}


class Clamped(Case):
    """The clamped sweep alone, with a capacity that often overflows."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.sweep, self.windows = ClampedSweep(self.logged, 4, 0.1, None), 0

    def step(self, chain, path, prior):
        clamped = self.sweep.start(chain, path)
        with jax.enable_x64(True):
            for _ in range(3):
                self.sweep([clamped], warming=False)
        chain.rng, self.windows = clamped.rng, self.windows + clamped.windows
        path = path_of(self.logged, jumps_of(self.logged, clamped.path))  # by the true rules
        return path, statistics(self.logged, path) + self.arrivals


@pytest.mark.parametrize(
    ("name", "replicates"),
    [
        ("feedback_ps", 300),
        *(pytest.param(name, 1500, marks=pytest.mark.slow) for name in NETWORKS),
    ],
)
def test_the_clamps_keep_the_posterior_through_overflows(name, replicates):
    case = Clamped(NETWORKS[name], busy_log(name))
    case.assert_still(replicates, hides=name != "tandem_recorded")
    tried, moved, overflowed = case.windows
    assert name != "feedback_ps" or min(moved, overflowed) > 0.02 * tried


@pytest.mark.parametrize(
    "name", ["priority_1", *(pytest.param(n, marks=pytest.mark.slow) for n in ("loop", "lcfs_2"))]
)
def test_the_clamps_keep_the_posterior_of_a_tied_and_cut_log(name):
    log = reference.cut(reference.rounded(busy_log(name, 4), 0.2), 0.9, 2.1).dropna(subset="time")
    model = NETWORKS[name] | {"window_start": 0.9, "window_end": 2.1}
    Clamped(model, log, tick=0.2).assert_still(400)


@pytest.mark.slow
def test_a_long_sweep_is_made_in_parts(monkeypatch):
    monkeypatch.setattr(clamped, "GAPS_AT_ONCE", 10)
    model = NETWORKS["tandem_ordered"] | {"window_end": 60}
    values = model["values"] | {"arrival_rate": 1.5}
    case = Clamped(model, log_of(model, values, realizations=1, seed=2))
    assert np.diff(case.logged.timeline.period_gaps).max() > 70  # more than a window
    case.assert_still(200)


@pytest.mark.slow
def test_clamps_that_forget_a_server_are_caught():
    case = Clamped(NETWORKS["ps_2"], busy_log("ps_2"))
    lines = case.logged.arrays.lines.copy()
    lines["capacity"][lines["capacity"] == 2] = 1
    wrong = case.logged._replace(arrays=case.logged.arrays._replace(lines=lines))
    case.sweep = ClampedSweep(wrong, 8, 0.1, None)
    assert np.abs(case.drift(600).errors).max() > 2 * LIMIT


def problem_of(model, log, **settings):
    model = qjax.Model.from_dict(model)
    log = qjax.read_log(log, model)
    return prepare(resolve(model, log.classes), log, Settings(**settings))


@pytest.mark.parametrize(
    ("load", "method", "budget"), [(0.25, "auto", 5000), (0.7, "auto", 64), (1.0, "exact", 64)]
)
def test_a_large_log_is_probed_before_its_lattice_is_built(load, method, budget, monkeypatch):
    monkeypatch.setattr("qjax.samplers.preparing._WORTH_PROBING", 100)
    monkeypatch.setattr("qjax.samplers.preparing._COSTLY", 1000)
    monkeypatch.setattr("qjax.samplers.preparing.MAX_STATES", 5000 if load < 1 else 200)
    values = PS_TANDEM["values"] | {"arrival_rate": load}
    log = log_of(PS_TANDEM, values, realizations=1, horizon=200 / load, seed=1)
    assert problem_of(PS_TANDEM, log, method=method).max_states == budget


def test_a_few_very_wide_gaps_are_sampled_though_the_lattice_is_small():
    values = PS_TANDEM["values"] | {"arrival_rate": 0.5}
    log = log_of(PS_TANDEM, values, realizations=1, horizon=2000, seed=4)
    whole = problem_of(PS_TANDEM, log, max_states=5000)
    assert whole.mostly_light and whole.lattice.largest > 1000
    assert len(whole.lattice.state_load) < 100_000
    assert problem_of(PS_TANDEM, log).max_states == 64


def test_the_warm_up_spares_sweeps_only_while_draws_are_independent():
    problem = problem_of(NETWORKS["ps_1"], busy_log("ps_1"), max_states=2)
    iteration, rng = CrowdedIteration(problem, Settings(), None), np.random.default_rng(0)
    chain = iteration.start(Chain(theta=theta_from(problem.network), rng=stream(0)))
    most, steps, found = chain.sweeps, rng.normal(size=(400, len(chain.theta))), []
    for draws, warming in ((steps, False), (steps, True), (steps.cumsum(0), True)):
        for chain.theta in draws:
            iteration.finish(chain, warming)
        found.append(chain.sweeps)
    assert found[0] == found[2] == most > 4 * found[1]


def mixed_log():
    """Many light runs, and one that passes a budget of 16."""
    model = NETWORKS["feedback_ps"]
    light = log_of(model, realizations=90, seed=3)
    light = light[light.groupby("realization")["task"].transform("nunique") <= 3]
    heavy = busy_log("feedback_ps")
    return model, pd.concat([light, heavy.assign(realization=heavy["realization"] + " busy")[:30]])


@pytest.fixture(scope="module")
def mixed():
    model, log = mixed_log()
    log = log[log.groupby(["realization", "task"])["event"].transform("size") == 2]
    problem = problem_of(model, log, max_states=16)
    assert 0 < problem.crowded_tasks < 0.2 * len(problem.log.tasks)
    return model, log, table_of(fit(model, log, method="exact", draws=2000))


@pytest.mark.slow
def test_light_periods_stay_collapsed_beside_crowded_ones(mixed):
    model, log, expected = mixed
    found = fit(model, log, max_states=16, draws=1000)
    assert any("stayed collapsed" in note for note in found.posterior.notes)
    assert_agrees(found, expected)


@pytest.mark.slow
def test_the_papers_frames_serve_the_light_periods_if_asked_for(mixed):
    model, log, expected = mixed
    assert_agrees(fit(model, log, method="gibbs", max_states=16, draws=6000), expected)


@pytest.mark.slow
def test_proposals_that_are_seldom_accepted_are_given_up(mixed, monkeypatch):
    model, log, expected = mixed
    monkeypatch.setattr(MixedSampler, "accepts_enough", lambda self: False)
    found = fit(model, log, max_states=16, draws=1000)
    assert not any("stayed collapsed" in note for note in found.posterior.notes)
    assert_agrees(found, expected)


def test_paths_that_do_not_move_are_reported(monkeypatch):
    model, log = NETWORKS["ps_1"], busy_log("ps_1")
    options = {"max_states": 2, "chains": 2, "draws": 60, "warmup": 0}
    moving = fit(model, log, **options).posterior
    assert moving.diagnostics["paths_moved"] > 0.5
    assert 0 < moving.diagnostics["overflowed"] < 1
    assert not any("stuck" in warning for warning in moving.warnings)

    move = Mover.move

    def keep_still(self, chain, path, *rest):
        return path, move(self, copy.deepcopy(chain), path, *rest)[1]

    monkeypatch.setattr(Mover, "move", keep_still)
    stuck = fit(model, log, clamp=0.999, **options).posterior
    assert stuck.diagnostics["paths_moved"] < 0.02
    assert any("stuck" in warning and "lower --clamp" in warning for warning in stuck.warnings)
    monkeypatch.setattr(ClampedSweep, "_splice", unchanged)
    (advice,) = (said for said in fit(model, log, **options).posterior.warnings if "stuck" in said)
    assert "--max-states from 2" in advice and "--clamp" not in advice


def unchanged(self, front, trellis, nodes, warming, splice=ClampedSweep._splice):
    """As if no frame could be redrawn."""
    nodes["choice"] = FAILED
    splice(self, front, trellis, nodes, warming)


@pytest.mark.slow
def test_paths_with_nothing_to_hide_are_not_called_stuck():
    model = {
        "stations": {"desk": {"discipline": "lcfs"}},
        "routes": {"entry": "desk", "desk": "exit"},
    }
    model |= {"values": {"arrival_rate": 1.0, "service_rate": {"desk": 1.1}}}
    log = qjax.simulate(model, horizon=60).round({"time": 0})
    found = fit(model, log, max_states=1, draws=100, warmup=20).posterior
    assert found.diagnostics["crowded_periods"] and found.diagnostics["paths_moved"] < 0.5
    assert not any("stuck" in warning for warning in found.warnings)


HARD_TO_MOVE = {
    # A brief stay must not pin the time between its neighbours.
    "brief stay": {
        "stations": {
            "a": {"discipline": "ps", "rate": 1.0},
            "b": {"discipline": "delay", "rate": 100.0},
            "c": {"discipline": "ps"},
        },
        "routes": {"entry": "a", "a": "b", "b": "c", "c": "exit"},
        "values": {"arrival_rate": 0.6, "service_rate": {"c": 2.0}},
    },
    # Most routes are too long to redraw whole.
    "many rounds": {
        "stations": {"a": {"discipline": "ps"}, "b": {"discipline": "ps", "rate": 40.0}},
        "routes": {"entry": "a", "a": {"exit": 0.1, "b": 0.9}, "b": "a"},
        "values": {"arrival_rate": 0.55, "service_rate": {"a": 10.0}},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD_TO_MOVE)
def test_chains_leave_their_starting_paths(name):
    model = HARD_TO_MOVE[name] | {"rate_prior": {"shape": 2, "rate": 0.4}}
    log = log_of(model, realizations=20, horizon=5, seed=1)
    log = log[log.groupby("realization")["task"].transform("nunique") <= 4]
    expected = table_of(fit(model, log, method="exact", draws=1000))
    assert_agrees(fit(model, log, max_states=2, draws=3000), expected)


def assert_converged(found):
    assert found.posterior.diagnostics["crowded_periods"] > 0
    assert found.summary["r_hat"].max() < 1.05, found.summary.to_string()
    assert found.summary["ess_bulk"].min() > 100, found.summary.to_string()
    return found.summary.query("parameter == 'service_rate'").set_index("station")


@pytest.mark.slow
def test_the_overloaded_server(models, data):
    rates = assert_converged(fit(models / "rpc-pipeline.toml", data / "rpc-pipeline.csv"))
    np.testing.assert_allclose(1 / rates.loc[["q4", "q5"], "mean"], [2.79, 3.89], rtol=0.1)


@pytest.mark.slow
def test_two_sharing_stations_near_their_limit():
    model = qjax.Model.from_dict(PS_TANDEM)
    rates = assert_converged(fit(model, qjax.simulate(model, realizations=1, horizon=1500, seed=1)))
    assert (rates["q2.5"] < [1.0, 1.3]).all()
    assert (rates["q97.5"] > [1.0, 1.3]).all()


@pytest.mark.slow
def test_the_doctor_at_twice_the_load(models):
    text = tomllib.loads((models / "feedback.toml").read_text())
    del text["window_end"]
    values = text["values"]
    values["arrival_rate"] = {name: 2 * rate for name, rate in values["arrival_rate"].items()}
    model = qjax.Model.from_dict(text)
    rates = assert_converged(fit(model, qjax.simulate(model, realizations=1, horizon=2000, seed=1)))
    truth = [values["service_rate"]["buffer"], *values["service_rate"]["doctor"].values()]
    assert ((rates["q2.5"] < truth) & (truth < rates["q97.5"])).sum() >= 12  # of 15


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 9])
def test_tasks_that_hold_each_other_to_a_change_of_class_are_freed(cases, seed):
    inputs = cases / "class-loop.toml", cases / "class-loop.csv"
    found = fit(*inputs, max_states=16, draws=2500, seed=seed)
    assert_agrees(found, table_of(fit(*inputs, method="exact")))
