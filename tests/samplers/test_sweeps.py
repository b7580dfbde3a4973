"""Every path step on a lattice, at fixed parameters, against the exact mean statistics."""

import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats

from qjax.dynamics.density import no_statistics, statistics
from qjax.dynamics.jumps import path_of
from qjax.lattice.bridges import Bridges
from qjax.model.values import theta_from
from qjax.runtime.rng import stream
from qjax.samplers.contract import Chain
from qjax.samplers.gibbs.paper import PaperIteration
from qjax.samplers.problem import Problem
from qjax.samplers.settings import Settings
from tests.lattice.cases import KINDS, mean_statistics, small_case, spoilt
from tests.networks import NETWORKS, log_of
from tests.samplers.agreement import LIMIT

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

SWEEPS = {"bridges": None, "frames": {}, "clamped frames": {"omega": 1.5, "clamp": 0.3}}


class AtFixedValues(PaperIteration):
    """The paper's iteration, which notes the statistics where it would draw the parameters."""

    def __init__(self, lattice, **settings):
        network, log = lattice.logged[:2]
        problem = Problem(network, log, None, no_statistics(network), lattice, 0, ())
        super().__init__(problem, Settings(**settings), None)
        self.found = []

    def draw_parameters(self, chains, found, warming):
        self.found.append(found)


def run(lattice, sweep, theta, iterations=400, room=None):
    """[statistic, chain, iteration]. A chain starts from an exact draw, and needs no warm-up."""
    chains = [Chain(theta=theta, rng=stream(0, number)) for number in range(4)]
    if sweep == "bridges":
        bridges, logged = Bridges(lattice), lattice.logged
        found = [
            [statistics(logged, path_of(logged, bridges.draw(theta, c.rng))) for c in chains]
            for _ in range(iterations)
        ]
    else:
        iteration = AtFixedValues(lattice, **SWEEPS[sweep])
        chains, found = [iteration.start(chain) for chain in chains], iteration.found
        if room:
            stepper, guess = iteration.stepper, iteration.stepper._room_for
            stepper._room_for = lambda *given: room(guess(*given))
            tight = max((stepper.edge_entry[c.jumps["edge"]] > 0).sum() for c in chains) + 1
            stepper.room = stepper._room_for(np.array([theta] * 4), int(tight))
        with jax.enable_x64():
            for _ in range(iterations):
                iteration(chains, warming=False)  # Its count stays 0, so no path is redrawn.
    return np.reshape(found, (iterations, len(chains), -1))[..., :-1].T


def errors(draws, lattice, theta):
    """How far the statistics of the unknowns are from their means, in Monte Carlo errors."""
    expected = mean_statistics(lattice, theta)
    unknown = lattice.logged.network.unknown
    rows = np.concatenate([unknown, len(theta) + unknown, expected.shape[1] + unknown])
    draws, apart = draws[rows], draws[rows].mean((1, 2)) - expected.ravel()[rows]
    # A move so rare that the draws hardly show it has an error of about one occurrence.
    floor = 1 / draws[0].size
    moving = np.ptp(draws, axis=(1, 2)) > 1e-9
    error = np.zeros(len(draws))
    error[moving] = array_stats.mcse(draws[moving])
    return np.abs(apart) / np.hypot(error, 2 * floor)


def catalogue_lattice(name, kind="clean"):
    log = log_of(NETWORKS[name], realizations=10, seed=6)
    log = log[log.groupby("realization")["task"].transform("nunique") <= 3]
    return spoilt(NETWORKS[name], log, kind).lattice()


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("loop", "tied"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("self_loop", "clean"), ("priority_1", "cut")]
        ),
    ],
)
def test_paths_have_the_exact_mean_statistics(name, kind, sweep):
    lattice = catalogue_lattice(name, kind)
    theta = theta_from(lattice.logged.network)
    assert errors(run(lattice, sweep, theta), lattice, theta).max() < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("seed", range(25))
def test_paths_through_random_networks(seed, sweep):
    lattice = small_case(seed, KINDS[seed % len(KINDS)]).lattice()
    theta = theta_from(lattice.logged.network)
    draws = run(lattice, sweep, theta, iterations=2000)
    assert errors(draws, lattice, theta).max() < LIMIT


def test_paths_drawn_at_a_wrong_rate_would_show():
    lattice = catalogue_lattice("loop")
    theta = theta_from(lattice.logged.network)
    wrong = theta.copy()
    wrong[lattice.logged.network.indices("service_rate")[0]] *= 1.2
    assert errors(run(lattice, "bridges", wrong), lattice, theta).max() > 2 * LIMIT


def test_bridges_cross_stiff_gaps():
    lattice = catalogue_lattice("feedback_ps")
    theta = theta_from(lattice.logged.network)
    theta[lattice.logged.network.indices("service_rate")[0]] = 300
    assert errors(run(lattice, "bridges", theta, iterations=200), lattice, theta).max() < LIMIT


def test_a_frame_that_outgrows_its_arrays_gets_the_same_draws():
    lattice = catalogue_lattice("self_loop")
    theta = theta_from(lattice.logged.network)

    def cramped(room):
        return room._replace(virtual=1, lanes=room.lanes._replace(steps=1))

    roomy, tight = (run(lattice, "clamped frames", theta, 20, room) for room in (None, cramped))
    np.testing.assert_array_equal(roomy, tight)


def test_both_layouts_draw_the_same_paths(monkeypatch):
    lattice = catalogue_lattice("loop", "tied")
    theta = theta_from(lattice.logged.network)
    narrow = run(lattice, "clamped frames", theta, 20)
    monkeypatch.setenv("QJAX_LAYOUT", "wide")
    np.testing.assert_allclose(run(lattice, "clamped frames", theta, 20), narrow, rtol=1e-9)
