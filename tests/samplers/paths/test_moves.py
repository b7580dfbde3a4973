"""The moves on tasks leave the posterior of the paths as it is."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from qjax.dynamics.density import statistics
from qjax.dynamics.timeline import PLACEMENT
from qjax.samplers.paths import mover
from qjax.samplers.paths.moves.scratch import RATE_JUMPS
from qjax.samplers.paths.records import GENERAL
from tests import reference
from tests.networks import random_case
from tests.samplers.paths.drift import LIMIT, NETWORKS, Case, busy_log

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")


def lengths(names, quick):
    return [
        *((name, 300) for name in quick),
        *(pytest.param(name, 4000, marks=pytest.mark.slow) for name in names),
    ]


MOVING = [name for name in NETWORKS if name != "tandem_recorded"]
SPOILT = [
    "bottleneck",
    "feedback_ps",
    "loop",
    "self_loop",
    "ps_2",
    "fcfs_2",
    "lcfs_1",
    "priority_1",
]


@pytest.mark.parametrize(("name", "replicates"), lengths(MOVING, MOVING[::3]))
def test_paths_keep_their_posterior(name, replicates):
    Case(NETWORKS[name], busy_log(name)).assert_still(replicates)


@pytest.mark.parametrize(("name", "replicates"), lengths(SPOILT, SPOILT[::2]))
def test_with_tied_stamps(name, replicates):
    case = Case(NETWORKS[name], reference.rounded(busy_log(name, 4), 0.4), tick=0.4)
    assert case.logged.arrays.gap_boost.any()
    case.assert_still(replicates)


@pytest.mark.parametrize("window", [{"window_start": 1.0, "window_end": 2.0}, {}], ids=str)
@pytest.mark.parametrize(("name", "replicates"), lengths(SPOILT, SPOILT[1::2]))
def test_with_a_log_cut_at_both_ends(name, replicates, window):
    model = {k: v for k, v in NETWORKS[name].items() if not k.startswith("window")} | window
    case = Case(model, reference.cut(busy_log(name), 1.0, 2.0).dropna(subset="time"))
    assert (case.logged.arrays.step_kind == PLACEMENT).any()
    case.assert_still(replicates)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 80))]
)
def test_on_random_networks(seed):
    Case(*random_case(seed)).assert_still(300 if seed < 10 else 1000, hides=False)


@pytest.mark.parametrize(("name", "replicates"), lengths(SPOILT, ["loop", "fcfs_2"]))
def test_a_log_swept_in_portions(name, replicates, monkeypatch):
    monkeypatch.setattr(mover, "_PORTION", 2)
    case = Case(NETWORKS[name], busy_log(name))
    assert len(case.mover.borders) > 3
    case.assert_still(replicates)


@pytest.mark.parametrize("cut", [False, True])
def test_each_portion_holds_its_own_tasks_and_legs(cut, monkeypatch):
    monkeypatch.setattr(mover, "_PORTION", 4)
    model, log = NETWORKS["loop"], busy_log("loop")
    if cut:  # Then some tasks only start the clock, and are in no portion.
        model = {key: value for key, value in model.items() if not key.startswith("window")}
        log = reference.cut(log, 1.0, 2.0).dropna(subset="time")
    moving = Case(model, log).mover
    moving.keep_to(moving.all_tasks[::2])
    borders, owners = moving.borders, moving.logged.arrays.step_task[moving.ends]
    assert borders[-1].tolist() == tuple(
        map(len, (moving.heads, moving.all_tasks, moving.tasks, moving.ends))
    )
    for first, last in pairwise(borders):
        kept = np.intersect1d(moving.all_tasks[first["task"] : last["task"]], moving.all_tasks[::2])
        retimed = moving.all_tasks[moving.tasks[first["retimed"] : last["retimed"]]]
        assert set(owners[first["rerouted"] : last["rerouted"]]) == set(retimed) == set(kept)


def rare_class():
    """One task of a class, under a wide prior: its own rate is often used by no stay."""
    model, log = NETWORKS["feedback_ps"], busy_log("feedback_ps", 4)
    runs = [run for _, run in log.groupby("realization")][:2]
    log = pd.concat(runs).assign(**{"class": "x"})
    first = (log["realization"] == log["realization"].iloc[0]) & (
        log["task"] == log["task"].iloc[0]
    )
    log.loc[first, "class"] = "y"
    return Case(model | {"rate_prior": {"shape": 1.5, "rate": 0.3}}, log)


@pytest.mark.parametrize("replicates", [2000, pytest.param(40_000, marks=pytest.mark.slow)])
def test_rates_that_jump_with_their_tasks(replicates):
    case = rare_class()
    case.assert_still(replicates, learning=True)
    assert case.counts[RATE_JUMPS, 1] > replicates / 4


def test_a_step_that_moves_nothing_is_caught():
    case = Case(NETWORKS["ps_1"], busy_log("ps_1"))
    case.step = lambda chain, path, prior: (path, statistics(case.logged, path) + case.arrivals)
    with pytest.raises(AssertionError, match="hardly moves"):
        case.assert_still(100)


def test_a_planted_second_server_is_caught():
    case = Case(NETWORKS["ps_1"], busy_log("ps_1"))
    case.mover.heads["capacity"] = 2
    assert np.abs(case.drift(300).errors).max() > 2 * LIMIT


def test_a_planted_prior_is_caught():
    case = rare_class()
    wrong = case.prior._replace(shape=case.prior.shape + 0.5)
    assert np.abs(case.drift(2000, learning=True, prior=wrong).errors).max() > 2 * LIMIT


@pytest.mark.parametrize("name", ["feedback_ps", "ps_2"])
def test_the_general_line_is_right_for_every_discipline(name):
    case = Case(NETWORKS[name], busy_log(name))
    case.mover.heads["kind"] = GENERAL
    case.assert_still(300)


def test_no_draw_depends_on_the_spare_room():
    paths = []
    for spare in (1, 10_000):
        case = Case(NETWORKS["loop"], busy_log("loop"))
        case.mover.spare = spare
        case.drift(3)
        paths.append(case.path)
    np.testing.assert_array_equal(*paths)
