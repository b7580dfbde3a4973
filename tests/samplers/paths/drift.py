"""Whether a path step leaves the posterior of the paths as it is.

Each replicate starts from an exact draw through the lattice. If the step is right, no statistic
drifts, however slowly it mixes.
"""

import numpy as np
from arviz_stats.base import array_stats

import qjax
from qjax.dynamics.arrays import attach_log
from qjax.dynamics.replay import service_times, statistics
from qjax.lattice.bridges import draw_path
from qjax.lattice.graph import make_graph, records_of
from qjax.lattice.lattice import build_lattice
from qjax.lattice.weights import index_values
from qjax.logs.scales import prior_for
from qjax.model.network import resolve
from qjax.runtime.rng import stream
from qjax.samplers.conjugate import arrival_statistics, draw_parameters, make_conditionals
from qjax.samplers.paths.mover import Mover
from qjax.samplers.starts import starting_values
from tests import networks
from tests.networks import log_of

LIMIT = 4.5  # standard errors, over about 2,000 comparisons
SWEEPS = 8
NETWORKS = networks.NETWORKS | {
    "several_in_a_row": networks.NETWORKS["fcfs_2"]
    | {"observed_fraction": 0, "stations": {"a": {"servers": 2}, "b": {"servers": 3}}}
    | {"routes": {"entry": "a", "a": "b", "b": "exit"}}
}


class Case:
    def __init__(self, model, table, tick=None):
        model = qjax.Model.from_dict(model)
        log = qjax.read_log(table, model, tick=tick)
        network = resolve(model, log.classes)
        self.logged, prior = attach_log(network, log), prior_for(network, log)
        self.lattice = build_lattice(self.logged, 200_000)
        assert not len(self.lattice.crowded)
        self.values = index_values(self.lattice)
        self.graph = make_graph(self.lattice, self.values, np.arange(len(self.lattice.gaps)))
        self.theta = starting_values(network, log, prior, 1, np.random.default_rng(0))[0]
        self.prior, self.arrivals = (
            make_conditionals(network, prior),
            arrival_statistics(network, log),
        )
        self.mover, self.rng = Mover(self.logged), stream(7)

    def exact_chain(self):
        path = draw_path(self.graph, self.values.table.evaluate(self.theta), self.rng)
        return {
            "records": records_of(self.lattice, path),
            "theta": self.theta.copy(),
            "rng": self.rng,
        }

    def step(self, chain, prior):
        return self.mover.move(chain, SWEEPS, prior, self.arrivals)

    def features(self, chain):
        path, arrays = chain["records"], self.logged.arrays
        service, term = service_times(self.logged, path), path["term"]
        assert (service[arrays.route_target[term >> 1] >= 0] >= 0).all()
        by_term = [
            np.bincount(term, weights, len(self.logged.factors))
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
                found = statistics(self.logged, chain["records"]) + self.arrivals
                draw_parameters(self.prior, found, self.rng, self.theta)
            self.found, self.chain = self.step(chain, prior), chain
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
        expected = statistics(self.logged, self.chain["records"]) + self.arrivals
        np.testing.assert_allclose(self.found[:, :-1], expected[:, :-1], rtol=1e-9, atol=1e-9)
        assert (np.abs(drift) < LIMIT).all(), drift.round(1)
        return drift


def busy_log(name, most_tasks=5):
    model = NETWORKS[name]
    values = model["values"] | {"arrival_rate": 2.2 / len(model.get("classes", "1"))}
    log = log_of(model, values, realizations=12, horizon=2.0, seed=1, named=0.1)
    return log[log.groupby("realization")["task"].transform("nunique") <= most_tasks]
