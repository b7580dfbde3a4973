"""The moves on tasks leave the posterior of the paths as it is.

Each replicate starts from an exact draw through the lattice. If the moves are right, no statistic
drifts, however slowly they mix.
"""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import qjax
from qjax.chance import stream
from qjax.inference.conjugate import arrival_statistics, draw_parameters, make_conditionals
from qjax.inference.starts import starting_values
from qjax.lattice.bridges import draw_path
from qjax.lattice.graph import make_graph, records_of
from qjax.lattice.lattice import build_lattice
from qjax.lattice.replay import service_times, statistics
from qjax.lattice.timeline import PLACEMENT
from qjax.lattice.values import index_values
from qjax.lattice.world import make_setting
from qjax.logs.scales import prior_for
from qjax.model.network import resolve
from qjax.stays import layout
from qjax.stays.desk import JUMPS
from qjax.stays.lines import QUEUE
from qjax.stays.mover import Mover
from tests import reference
from tests.networks import NETWORKS, log_of, random_case

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

LIMIT = 4.5  # standard errors, over about 2,000 comparisons
SWEEPS = 8


class Case:
    def __init__(self, model, table, tick=None):
        model = qjax.Model.from_dict(model)
        log = qjax.read_log(table, model, tick=tick)
        network = resolve(model, log.classes)
        self.setting, prior = make_setting(network, log), prior_for(network, log)
        self.lattice = build_lattice(self.setting, 200_000)
        assert not len(self.lattice.crowded)
        self.values = index_values(self.lattice)
        self.graph = make_graph(self.lattice, self.values, np.arange(len(self.lattice.gaps)))
        self.theta = starting_values(network, log, prior, 1, np.random.default_rng(0))[0]
        self.prior, self.arrivals = (
            make_conditionals(network, prior),
            arrival_statistics(network, log),
        )
        self.mover, self.rng = Mover(self.setting), stream(7)

    def exact_chain(self):
        path = draw_path(self.graph, self.values.recipe.cook(self.theta), self.rng)
        return {
            "records": records_of(self.lattice, path),
            "theta": self.theta.copy(),
            "rng": self.rng,
        }

    def features(self, chain):
        path, world = chain["records"], self.setting.world
        service, term = service_times(self.setting, path), path["term"]
        assert (service[world.route_target[term >> 1] >= 0] >= 0).all()
        by_term = [
            np.bincount(term, weights, len(self.setting.factors))
            for weights in (None, service, np.sqrt(service), path["offset"])
        ]
        return np.concatenate([*by_term, np.log(chain["theta"] + 1e-300)])

    def drift(self, replicates, learning=False, prior=None):
        """How far each statistic moves, in standard errors. `learning` moves theta as well."""
        changes, self.counts = [], 0
        prior = prior or (self.prior if learning else self.prior.only([]))
        for _ in range(replicates):
            chain = self.exact_chain()
            before = self.features(chain)
            if learning:
                found = statistics(self.setting, chain["records"]) + self.arrivals
                draw_parameters(self.prior, found, self.rng, self.theta)
            found = self.mover.move(chain, SWEEPS, prior, self.arrivals)
            self.found, self.chain = found, chain
            changes.append(self.features(chain) - before)
            self.counts += self.mover.desk.counts
        changes = np.array(changes)
        changes = changes[:, (np.abs(changes) > 1e-9).sum(0) >= 30]
        errors = changes.std(0) / np.sqrt(replicates)
        if learning:
            errors = np.maximum(errors, array_stats.mcse(changes.T[:, None]))
        return changes.mean(0) / errors

    def assert_still(self, replicates, **options):
        drift = self.drift(replicates, **options)
        expected = statistics(self.setting, self.chain["records"]) + self.arrivals
        np.testing.assert_allclose(self.found[:, :-1], expected[:, :-1], rtol=1e-9, atol=1e-9)
        assert (np.abs(drift) < LIMIT).all(), drift.round(1)
        return drift


def busy_log(name, most_tasks=5):
    model = NETWORKS[name]
    values = model["values"] | {"arrival_rate": 2.2 / len(model.get("classes", "1"))}
    log = log_of(model, values, realizations=12, horizon=2.0, seed=1, named=0.1)
    return log[log.groupby("realization")["task"].transform("nunique") <= most_tasks]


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


@pytest.mark.parametrize(("name", "replicates"), lengths(MOVING, MOVING))
def test_paths_keep_their_posterior(name, replicates):
    assert len(Case(NETWORKS[name], busy_log(name)).assert_still(replicates))


@pytest.mark.parametrize(("name", "replicates"), lengths(SPOILT, SPOILT[::2]))
def test_with_tied_stamps(name, replicates):
    case = Case(NETWORKS[name], reference.rounded(busy_log(name, 4), 0.4), tick=0.4)
    assert case.setting.world.gap_boost.any()
    case.assert_still(replicates)


@pytest.mark.parametrize("window", [{"window_start": 1.0, "window_end": 2.0}, {}], ids=str)
@pytest.mark.parametrize(("name", "replicates"), lengths(SPOILT, SPOILT[1::2]))
def test_with_a_log_cut_at_both_ends(name, replicates, window):
    model = {k: v for k, v in NETWORKS[name].items() if not k.startswith("window")} | window
    case = Case(model, reference.cut(busy_log(name), 1.0, 2.0).dropna(subset="time"))
    assert (case.setting.world.step_kind == PLACEMENT).any()
    case.assert_still(replicates)


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 80))]
)
def test_on_random_networks(seed):
    Case(*random_case(seed)).assert_still(300 if seed < 10 else 1000)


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
    assert case.counts[JUMPS, 1] > replicates / 4


def test_a_planted_second_server_is_caught():
    case = Case(NETWORKS["ps_1"], busy_log("ps_1"))
    case.mover.lines["capacity"] = 2
    assert np.abs(case.drift(300)).max() > 2 * LIMIT


def test_a_planted_prior_is_caught():
    case = rare_class()
    wrong = case.prior._replace(shape=case.prior.shape + 0.5)
    assert np.abs(case.drift(2000, learning=True, prior=wrong)).max() > 2 * LIMIT


@pytest.mark.parametrize("name", ["feedback_ps", "ps_2"])
def test_the_general_line_is_right_for_every_discipline(name):
    case = Case(NETWORKS[name], busy_log(name))
    case.mover.lines["kind"] = QUEUE
    case.assert_still(300)


@pytest.mark.parametrize("tick", [None, 0.4])
def test_a_path_survives_being_laid_out(tick):
    log = busy_log("priority_2", 4)
    log = reference.cut(reference.rounded(log, tick) if tick else log, 0.7, 1.9)
    model = NETWORKS["priority_2"] | {"window_start": 0.6, "window_end": 2.0}
    case = Case(model, log.dropna(subset="time"), tick)
    path = case.exact_chain()["records"]
    again = layout.records_of(
        case.setting.world, *layout.lay_out(case.setting, case.mover.lines, path, 0)
    )
    for field in ("gap", "term", "option"):
        np.testing.assert_array_equal(again[field], path[field])
    np.testing.assert_allclose(again["offset"], path["offset"], atol=1e-12)


def test_no_draw_depends_on_the_spare_room():
    paths = []
    for spare in (1, 10_000):
        case = Case(NETWORKS["loop"], busy_log("loop"))
        case.mover.spare = spare
        case.drift(3)
        paths.append(case.chain["records"])
    np.testing.assert_array_equal(*paths)
