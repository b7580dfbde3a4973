"""Each step keeps the posterior under other laws of service, and in loose lines."""

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.dynamics.arrays import attach_log
from qjax.model.network import resolve
from qjax.model.priors import LOG_CV_MEAN, LOG_CV_SD
from qjax.model.twins import carried_over
from qjax.samplers.paths.leads import with_leads
from qjax.samplers.paths.mover import Mover
from qjax.samplers.paths.moves.scratch import HOPS, PAIRED_HOPS, TRADES, TURNS, WARPS
from tests import reference
from tests.laws import LAWS
from tests.networks import DISCIPLINES
from tests.samplers.agreement import fit
from tests.samplers.paths.drift import LIMIT, NETWORKS, Case, busy_log
from tests.samplers.paths.truths import Truth, three_in_a_row, with_law

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

NAMES = [
    *(f"{name}_{n}" for name in DISCIPLINES for n in ([1] if name == "delay" else [1, 2])),
    *("several_in_a_row", "bottleneck", "feedback_ps", "loop", "self_loop_hidden", "switching"),
]
SPOILT = {"clean": {}, "tied": {"tick": 0.25}, "cut": {"cut": True}}
SIZES = [400, pytest.param(5000, marks=pytest.mark.slow)]


@pytest.mark.parametrize("runs", SIZES)
@pytest.mark.parametrize(("at", "name"), list(enumerate(NAMES)))
def test_paths_keep_their_posterior(at, name, runs):
    """The laws, the spreads and the kinds of log take turns, so that each meets each."""
    model = with_law(name, LAWS[at % 3], (0.4, 1.3)[at % 2])
    truth = Truth(model, runs, **list(SPOILT.values())[at // 3 % 3])
    assert np.abs(truth.drift(12)).max() < LIMIT


@pytest.mark.parametrize("runs", SIZES)
@pytest.mark.parametrize("spoilt", SPOILT)
@pytest.mark.parametrize(
    ("name", "law"), [("fcfs_2", "gamma"), ("priority_1", "exponential"), ("loop", "lognormal")]
)
def test_a_loose_line_keeps_its_posterior(name, law, spoilt, runs):
    truth = Truth(with_law(name, law, discipline="loose"), runs, **SPOILT[spoilt])
    assert np.abs(truth.drift(8)).max() < LIMIT
    assert truth.mover.scratch.counts[TURNS, 1] > runs


@pytest.mark.parametrize("runs", SIZES)
@pytest.mark.parametrize("mirrored", [0.0, 1.0])
@pytest.mark.parametrize("spoilt", SPOILT)
def test_slides_hops_and_trades_alone_keep_the_posterior(spoilt, mirrored, runs):
    truth = Truth(with_law("several_in_a_row", "lognormal"), runs, **SPOILT[spoilt])
    truth.mover.schedule = truth.mover.schedule._replace(mirrored=mirrored, thorough=0.0)
    assert np.abs(truth.drift(10)).max() < LIMIT
    assert truth.mover.scratch.counts[[HOPS, TRADES], 1].min() > runs
    assert truth.mover.scratch.counts[PAIRED_HOPS, 1] > runs / 10


ROWS = {
    "servers": {"a": {}, "b": {"servers": 2}, "c": {"servers": 3}},
    "delay": {"a": {"servers": 2}, "b": {}, "c": {"discipline": "delay"}},
}


@pytest.mark.parametrize("runs", SIZES)
@pytest.mark.parametrize(("row", "spoilt"), [("servers", "cut"), ("delay", "tied")])
def test_warps_keep_the_posterior(row, spoilt, runs):
    truth = Truth(three_in_a_row(ROWS[row], "lognormal"), runs, **SPOILT[spoilt])
    assert np.abs(truth.drift(3)).max() < LIMIT
    assert truth.mover.scratch.counts[WARPS, 1] > 10 * runs


@pytest.mark.parametrize("runs", SIZES)
@pytest.mark.parametrize("name", ["bottleneck", "loop"])
def test_warps_keep_the_posterior_where_routes_meet(name, runs):
    model = with_law(name, "weibull") | {"observed_fraction": 0}
    truth = Truth(model, runs, cut=True)
    assert np.abs(truth.drift(3)).max() < LIMIT
    assert truth.mover.scratch.counts[WARPS, 1] > runs


@pytest.mark.slow
def test_a_warp_never_rounds_a_work_to_nothing():
    model = three_in_a_row(ROWS["servers"], "gamma")
    truth = Truth(model, 200)
    truth.theta[truth.network.indices("service_cv")] = 4.0
    path = truth.moved(60)[0]
    assert 0 < path.work.min() < 1e-14


def test_a_loop_that_no_arrival_reaches_relays_nothing():
    model = qjax.Model(
        service="gamma",
        window_start=0,
        stations={"a": {}, "b": {}, "c": {}},
        routes={"entry": "a", "a": "b", "b": ["a", "c"], "c": "exit"},
    )
    log = qjax.read_log(pd.DataFrame({"arrival": np.nan, "departure": [1.0, 2.0]}), model)
    assert not Mover(attach_log(resolve(model), log)).places["relays"].any()


def test_the_terms_of_some_periods_are_those_of_the_whole_log():
    model, table = start_of("priority", [("x", 0.4), ("y", 1.4)])
    log = qjax.read_log(table.assign(realization=[1, 2]), model)
    whole, part = (attach_log(resolve(model), log, some).arrays for some in (None, np.array([1])))
    np.testing.assert_array_equal(part.route_target, whole.route_target)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "factor"), [("service_cv", 1.5), ("strictness", 0.6)])
def test_a_planted_value_is_caught(kind, factor):
    truth = Truth(with_law("fcfs_2", "gamma", discipline="loose"), 5000)
    truth.theta[truth.network.indices(kind)] *= factor
    assert np.abs(truth.drift(12)).max() > 2 * LIMIT


def test_a_planted_law_is_caught():
    truth = Truth(with_law("fcfs_1", "gamma", 1.3), 4000)
    truth.mover.places["law"] = 1 + LAWS.index("lognormal")
    assert np.abs(truth.drift(6)).max() > 2 * LIMIT


class AsGamma(Case):
    """Exact paths of an exponential network, moved as if its service were gamma with a CV of 1."""

    def __init__(self, model, table):
        super().__init__(model, table)
        stations = {name: station | {"cv": 1} for name, station in model["stations"].items()}
        twin = Case(model | {"service": "gamma", "stations": stations}, table)
        self.twin, self.mover = twin, Mover(twin.logged)

    def step(self, chain, path, prior):
        twin, theta = self.twin, chain.theta
        chain.theta = carried_over(self.logged.network, theta, twin.logged.network)
        path, _ = self.mover.move(
            chain, with_leads(twin.logged, path), 8, twin.prior.only([]), twin.arrivals
        )
        chain.theta = theta
        return path._replace(option=0 * path.option), None


@pytest.mark.parametrize("replicates", [200, pytest.param(2500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["fcfs_1", "priority_2", "lcfs_1", "preemptive_1", "feedback_ps"])
def test_tasks_inside_at_the_start_move_under_their_prior(name, replicates):
    model = NETWORKS[name] | {"window_start": 1.0, "window_end": 2.0}
    case = AsGamma(model, reference.cut(busy_log(name), 1.0, 2.0).dropna(subset="time"))
    errors, hidden, moved = case.drift(replicates)
    assert case.logged.has_placements and moved[hidden].mean() > 0.9
    assert np.abs(errors).max() < LIMIT


def test_where_a_task_is_at_the_end_moves_though_its_route_is_fixed():
    truth = Truth(with_law("several_in_a_row", "gamma"), 100, cut=True)
    last = [path.place[path.is_last] for path in (truth.moved(0)[0], truth.moved(8)[0])]
    assert (last[0] != last[1]).sum() > 20


def start_of(discipline, rows):
    """One steady server, and a log whose tasks are all inside at the start."""
    model = qjax.Model(
        classes=["x", "y"],
        window_start=0,
        stations={
            "a": {
                "discipline": discipline,
                "priority": ["x", "y"],
                "shared_rate": True,
                "service": "gamma",
                "cv": 0.1,
            }
        },
        routes={"entry": "a", "a": "exit"},
    )
    return model, pd.DataFrame(rows, columns=["class", "departure"]).assign(arrival=np.nan)


def test_a_loose_line_may_be_in_any_order_at_the_start():
    model, log = start_of("loose", [("x", 0.4), ("y", 1.4), ("x", 2.4)])
    values = {"arrival_rate": 1, "service_rate": {"a": 1}, "strictness": {"a": 0.9}}
    np.testing.assert_allclose(qjax.sample_paths(model, log, values)["service"], [0.4, 1, 1])


def test_those_who_only_waited_at_the_start_have_whole_services():
    model, log = start_of("preemptive", [("x", 0.3 + n) for n in range(10)])
    found = fit(model, log, draws=100, warmup=10).summary.query("parameter == 'service_rate'")
    assert found["mean"].item() == pytest.approx(1, abs=0.02)
    assert found["sd"].item() == pytest.approx(0.1 / 3, rel=0.25)


def parameter_drift(model, replicates, schedule, planted=1.0):
    """Each replicate has parameters from the prior and a log from them, so they must not drift."""
    rng, changes = np.random.default_rng(0), []
    for seed in range(replicates):
        values = model["values"] | {
            "service_rate": {name: rng.gamma(4, 1 / 2.5) for name in model["stations"]},
            "service_cv": {name: a_cv(rng) for name in model["stations"]},
            "strictness": {name: rng.random() for name in model["stations"]},
        }
        truth = Truth(model, 4, cut=seed % 2 == 0, seed=seed, values=values)
        truth.mover.schedule = truth.mover.schedule._replace(**schedule)
        prior = truth.prior._replace(shape=truth.prior.shape * planted)
        (path, theta), drawn = truth.moved(2, prior), [*prior.of_laws, *prior.strictnesses]
        logs = np.log([theta[drawn], truth.theta[drawn]]) - LOG_CV_MEAN
        paths, places = (path, truth.moved(0)[0]), len(truth.network.places)
        work = [np.bincount(p.place, np.sqrt(p.work), places) for p in paths]
        changes.append(-np.diff(np.hstack([logs, logs**2, work]), axis=0)[0])
    assert (np.abs(changes) > 1e-9).mean(0).min() > 0.5, "the step hardly moves"
    return np.abs(np.mean(changes, 0) / np.std(changes, 0)).max() * np.sqrt(replicates)


def a_cv(rng):
    """A draw from the prior."""
    while not 0.01 < (cv := np.exp(rng.normal(LOG_CV_MEAN, LOG_CV_SD))) < 5:
        pass
    return cv


@pytest.mark.slow
@pytest.mark.parametrize("mirrored", [0.0, 1.0])
@pytest.mark.parametrize(
    ("law", "last"),
    [
        ("lognormal", {"servers": 2}),
        ("lognormal", {"discipline": "loose"}),
        ("lognormal", {"discipline": "delay"}),
    ],
    ids=str,
)
def test_the_steps_on_parameters_keep_the_joint_posterior(law, last, mirrored):
    model = with_law("tandem_ordered", law, **last) | {"rate_order": []}
    assert parameter_drift(model, 500, {"mirrored": mirrored}) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS)
def test_a_relayed_rescaling_keeps_the_joint_posterior(row):
    assert parameter_drift(three_in_a_row(ROWS[row], "lognormal"), 500, {}) < LIMIT


@pytest.mark.slow
def test_a_planted_prior_is_caught():
    model = with_law("tandem_ordered", "lognormal") | {"rate_order": []}
    assert parameter_drift(model, 500, {}, planted=1.5) > LIMIT
