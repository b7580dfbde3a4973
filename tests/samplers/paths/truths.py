"""Whether the moves keep the posterior of the paths, where no lattice can draw from it.

The path that made a log is an exact draw from that posterior. So over many short runs, each started
at its true path, no statistic may drift.
"""

import numpy as np
import pandas as pd

import qjax
from qjax.dynamics.arrays import attach_log
from qjax.dynamics.density import no_statistics
from qjax.dynamics.simulation import engine
from qjax.dynamics.terms import NO_MOVE, is_recorded
from qjax.model.disciplines import OUT_OF_TURN
from qjax.model.network import resolve
from qjax.model.priors import make_prior
from qjax.model.values import theta_from
from qjax.runtime.rng import stream
from qjax.samplers.conjugate import make_conditionals
from qjax.samplers.contract import Chain
from qjax.samplers.paths.mover import Mover
from tests.samplers.paths.drift import FEWEST_CHANGES, NETWORKS

HORIZON = 3.0


def with_law(name, law, cv=0.5, **station):
    """A network of the catalogue, busier, with a law everywhere and `station` at its last."""
    model = NETWORKS[name] | {"service": law, "window_start": 0, "window_end": HORIZON}
    last = list(model["stations"])[-1]
    stations = model["stations"] | {last: model["stations"][last] | station}
    values = model["values"] | {
        "arrival_rate": 2.0 / len(model.get("classes", "1")),
        "service_cv": dict.fromkeys(stations, cv),
        "strictness": dict.fromkeys(stations, 0.6),
    }
    return model | {"stations": stations, "values": values}


def three_in_a_row(stations, law):
    """Stations a, b and c, with nothing recorded between them and a queue at each."""
    model = with_law("several_in_a_row", law) | {"stations": stations}
    rates = {name: 3.5 / station.get("servers", 2) for name, station in stations.items()}
    values = {"arrival_rate": 3.0, "service_rate": rates, "service_cv": dict.fromkeys("abc", 0.5)}
    return model | {"routes": {"entry": "a", "a": "b", "b": "c", "c": "exit"}, "values": values}


class Truth:
    """Simulated runs, their log and their path. `cut` ends the watch with the arrivals."""

    def __init__(self, model, runs, tick=None, cut=False, seed=0, values=None):
        model = qjax.Model.from_dict(model)
        self.network = network = resolve(model, (), model.values.get("pickup_time", ()))
        self.theta = theta_from(network, values)
        servers = np.tile([station.servers for station in model.stations.values()], (runs, 1))
        theta = np.tile(self.theta, (runs, 1))
        arrivals, path, *_ = engine.run(network, theta, servers, np.full(runs, HORIZON), seed)
        chance = self.theta[list(network.fraction)][network.place_station[path.place]]
        ended = path.ended_by | (np.random.default_rng(seed).random(len(chance)) < chance)
        if tick:  # The reader takes a service on its departure's stamp and station for that row.
            last, station = (
                np.flatnonzero(path.is_last)[path.task],
                network.place_station[path.place],
            )
            twice = (path.leave // tick == path.leave[last] // tick) & (station == station[last])
            ended = np.where(twice, path.ended_by, ended)
        first = np.roll(path.is_last, 1)
        path = path._replace(
            ended_by=ended, begun_by=np.where(first, path.begun_by, np.roll(ended, 1))
        )
        self.starts = path.leave - path.work
        if cut:
            self.starts = self.starts[path.enter < HORIZON]
            late = path.leave > HORIZON
            path = path._replace(
                leave=np.minimum(path.leave, HORIZON),
                ended_by=np.where(late, NO_MOVE, ended).astype(np.int32),
            ).select(path.enter < HORIZON)
        self.run, self.path = arrivals.realization, path
        table = self.table(arrivals, tick)
        self.logged = attach_log(network, qjax.read_log(table, model, tick=tick))
        self.mover, self.prior = Mover(self.logged), make_conditionals(network, make_prior(network))
        self.in_log_order()

    def table(self, arrivals, tick):
        path, classes = self.path, np.array(self.network.classes)
        seen = path.select(is_recorded(path.ended_by))
        leaves = path.is_last[is_recorded(path.ended_by)] & (self.leads_out(seen.ended_by))
        names = np.array(self.network.stations)[self.network.place_station[seen.place]]
        task = np.concatenate([np.arange(len(self.run)), seen.task])
        time = np.concatenate([arrivals.time, seen.leave])
        return pd.DataFrame(
            {
                "realization": self.run[task],
                "task": task,
                "class": classes[arrivals.task_class[task]],
                "time": (np.floor(time / tick) + 0.5) * tick if tick else time,
                "event": ["arrival"] * len(self.run)
                + list(np.where(leaves, "departure", "service")),
                "station": [None] * len(self.run) + list(names),
            }
        )

    def leads_out(self, term):
        return engine.list_routes(self.network).target[term // 2] < 0

    def in_log_order(self):
        """Tied arrivals may stand in another order in the log, whose clock has its own origin."""
        log = self.logged.log
        assert len(log.event_time) == len(log.tasks) + is_recorded(self.path.ended_by).sum()
        task = np.argsort(log.tasks.astype(int)).astype(np.int32)[self.path.task]
        self.run, origin = log.task_realization, log.origin[log.task_realization[task]]
        path = self.path._replace(
            task=task, enter=self.path.enter - origin, leave=self.path.leave - origin
        )
        order = np.argsort(task, kind="stable")
        self.path, self.starts = path.select(order), (self.starts - origin)[order]

    def moved(self, sweeps, prior=None, seed=0):
        """The path and the parameters after some sweeps, which draw those of `prior`."""
        chain, nothing = (
            Chain(theta=self.theta.copy(), rng=stream(1 + seed)),
            no_statistics(self.network),
        )
        path, _ = self.mover.move(chain, self.path, sweeps, prior or self.prior.only([]), nothing)
        return path, chain.theta

    def features(self, path):
        """[run, statistic]"""
        size, late = len(self.network.places), path.option >= OUT_OF_TURN
        cell, cells = self.run[path.task] * size + path.place, (self.run[-1] + 1) * size
        passes = np.zeros(len(cell))
        order = np.lexsort((path.enter, cell))
        passes[order[1:]] = (np.diff(cell[order]) == 0) & (np.diff(path.leave[order]) < 0)
        weights = None, path.work, path.work**2, np.log(path.work + 0.01), path.leave, passes, late
        sums = [
            np.bincount(cell, w, cells) for w in (*weights, late * (path.option / OUT_OF_TURN - 1))
        ]
        return np.hstack([total.reshape(-1, size) for total in sums])

    def drift(self, sweeps):
        """How far each statistic that moves goes, in standard errors."""
        changes = -self.features(self.moved(0)[0]) + self.features(self.moved(sweeps)[0])
        changes = changes[:, (np.abs(changes) > 1e-9).sum(0) >= FEWEST_CHANGES]
        assert changes.size, "nothing moves"
        return changes.mean(0) / changes.std(0) * np.sqrt(len(changes))
