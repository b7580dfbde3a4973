"""Whether a path step leaves the posterior of the paths as it is.

Each replicate starts from an exact draw through the lattice. If the step is right, no statistic
drifts, however slowly it mixes. A step that does nothing has no drift either, so it must also move
most of the statistics that differ between exact draws.
"""

from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

import qjax
from qjax.dynamics.arrays import attach_log
from qjax.dynamics.density import arrival_statistics, statistics
from qjax.dynamics.jumps import jumps_of, path_of
from qjax.lattice.bridges import Bridges
from qjax.lattice.lattice import build_lattice
from qjax.logs.scales import prior_for
from qjax.model.network import resolve
from qjax.runtime.rng import stream
from qjax.samplers.conjugate import draw_parameters, make_conditionals
from qjax.samplers.contract import Chain
from qjax.samplers.paths.mover import Mover
from qjax.samplers.problem import starting_values
from tests import networks
from tests.networks import log_of

LIMIT = 4.5  # standard errors, over about 2,000 comparisons
SWEEPS = 8
FEWEST_CHANGES = 30  # of a statistic, for its mean change to be about normal

NETWORKS = networks.NETWORKS | {
    "several_in_a_row": networks.NETWORKS["fcfs_2"]
    | {"observed_fraction": 0, "stations": {"a": {"servers": 2}, "b": {"servers": 3}}}
    | {"routes": {"entry": "a", "a": "b", "b": "exit"}}
}


class Drift(NamedTuple):
    errors: np.ndarray  # how far each statistic that moves goes, in standard errors
    hidden: np.ndarray  # [statistic] whether it differs between many pairs of exact draws
    moved: np.ndarray  # [statistic]


class Case:
    def __init__(self, model, table, tick=None):
        model = qjax.Model.from_dict(model)
        log = qjax.read_log(table, model, tick=tick)
        network = resolve(model, log.classes)
        self.logged, prior = attach_log(network, log), prior_for(network, log)
        self.lattice = build_lattice(self.logged, 200_000)
        assert not len(self.lattice.crowded)
        self.theta = starting_values(network, log, prior, 1, np.random.default_rng(0))[0]
        self.prior = make_conditionals(network, prior)
        self.arrivals = arrival_statistics(network, log)
        self.bridges, self.mover, self.rng = Bridges(self.lattice), Mover(self.logged), stream(7)

    def exact_path(self):
        return path_of(self.logged, self.bridges.draw(self.theta, self.rng))

    def step(self, chain, path, prior):
        """The new path, and its statistics with those of the arrivals."""
        return self.mover.move(chain, path, SWEEPS, prior, self.arrivals)

    def features(self, path, theta):
        assert (path.work >= 0).all()
        terms = len(self.logged.arrays.term_factors)
        by_term = [
            np.bincount(path.begun_by, weights, terms)
            for weights in (None, path.work, np.sqrt(path.work))
        ]
        jumps = jumps_of(self.logged, path)
        by_term.append(np.bincount(jumps["term"], jumps["offset"], terms))
        return np.concatenate([*by_term, np.log(theta + 1e-300)])

    def drift(self, replicates, learning=False, prior=None):
        """`learning` moves theta as well."""
        before, after, self.counts = [], [], 0
        prior = prior or (self.prior if learning else self.prior.only([]))
        for _ in range(replicates):
            path, chain = self.exact_path(), Chain(theta=self.theta.copy(), rng=self.rng)
            before.append(self.features(path, chain.theta))
            if learning:
                found = statistics(self.logged, path) + self.arrivals
                draw_parameters(self.prior, found, self.rng, self.theta)
            self.path, self.found = self.step(chain, path, prior)
            after.append(self.features(self.path, chain.theta))
            self.rng, self.counts = chain.rng, self.counts + self.mover.scratch.counts
        changes = np.subtract(after, before)
        moved = (np.abs(changes) > 1e-9).sum(0) >= FEWEST_CHANGES
        hidden = (np.abs(np.diff(before, axis=0)) > 1e-9).mean(0) > 0.25
        errors = changes[:, moved].std(0) / np.sqrt(replicates)
        if learning:
            errors = np.maximum(errors, array_stats.mcse(changes[:, moved].T[:, None]))
        return Drift(changes[:, moved].mean(0) / errors, hidden, moved)

    def assert_still(self, replicates, hides=True, **options):
        """Unless the log `hides` something, it is allowed to leave nothing to move."""
        errors, hidden, moved = self.drift(replicates, **options)
        replayed = path_of(self.logged, jumps_of(self.logged, self.path))
        expected = statistics(self.logged, replayed) + self.arrivals
        np.testing.assert_allclose(self.found, expected, rtol=1e-9, atol=1e-9)
        assert moved[hidden].sum() >= hidden.sum() / 2, "the step hardly moves the path"
        assert moved[: -len(self.theta)].any() or not hides, "nothing moves"
        assert (np.abs(errors) < LIMIT).all(), errors.round(1)


def busy_log(name, most_tasks=5):
    model = NETWORKS[name]
    values = model["values"] | {"arrival_rate": 2.2 / len(model.get("classes", "1"))}
    log = log_of(model, values, realizations=12, horizon=2.0, seed=1, named=0.1)
    return log[log.groupby("realization")["task"].transform("nunique") <= most_tasks]
