"""Logs made by Ciw, a simulator that shares nothing with qjax, in the shapes that qjax reads.

    log = ciw_log([Node({"all": 0.6}, "fcfs", servers=2)], {"all": 0.8}, horizon=200, seed=1)

Stations are called s0, s1, ... and tasks enter at s0. `ciw_model` is the same network for qjax.
"""

from typing import NamedTuple

import ciw
import numpy as np
import pandas as pd

from qjax.model.spec import Model
from tests.laws import distribution
from tests.networks import RANKED


class Node(NamedTuple):
    """A station. `rates` is by class; under `priority`, the order of the arrival rates counts."""

    rates: dict
    discipline: str = "fcfs"
    servers: int = 1
    law: str = "exponential"
    cv: float = 1.0


class _Arrivals(ciw.dists.Exponential):
    def __init__(self, rate, horizon):
        super().__init__(rate)
        self.horizon = horizon

    def sample(self, t=None, ind=None):
        gap = super().sample(t, ind)
        return gap if (t or 0) + gap < self.horizon else float("inf")


class _Unranked(ciw.Node):
    """Ciw's priorities hold at every node, so a node without them orders its own line."""

    def waiting_order(self, task):
        return task.arrival_date

    def choose_next_customer(self):
        waiting = [task for task in self.all_individuals if not task.server]
        return min(waiting, key=self.waiting_order, default=None)


class _Ranked(_Unranked):
    def waiting_order(self, task):
        return self.simulation.urgency.index(task.customer_class), task.arrival_date


class _NewestFirst(_Unranked):
    """Pre-emptive LCFS: Ciw's own LIFO lets a service finish."""

    def waiting_order(self, task):
        return -task.arrival_date

    def decide_preempt(self, newcomer):
        oldest = min((server.cust for server in self.servers), key=lambda task: task.arrival_date)
        self.preempt(oldest, newcomer)


class _Preempting(_Ranked):
    def decide_preempt(self, newcomer):
        last = max((server.cust for server in self.servers), key=self.waiting_order)
        if self.waiting_order(newcomer) < self.waiting_order(last):
            self.preempt(last, newcomer)


class _Random(ciw.Node):
    """A loose line at a strictness of 0."""

    def choose_next_customer(self):
        waiting = [task for task in self.all_individuals if not task.server]
        return ciw.disciplines.SIRO(waiting, self.now) if waiting else None


def _service(node, rate):
    if node.law == "exponential":
        return ciw.dists.Exponential(rate)
    law = distribution(node.law, node.cv, 1 / rate)
    shape, scale = law.args[0], law.kwds["scale"]
    if node.law == "lognormal":
        return ciw.dists.Lognormal(np.log(scale), shape)
    return ciw.dists.Gamma(shape, scale) if node.law == "gamma" else ciw.dists.Weibull(scale, shape)


_NODES = {
    "fcfs": ciw.Node,
    "delay": ciw.Node,
    "ps": ciw.PSNode,
    "lcfs": _NewestFirst,
    "priority": _Ranked,
    "preemptive": _Preempting,
    "loose": _Random,
}


def _routing(nodes, routing):
    return np.eye(len(nodes), k=1) if routing is None else np.array(routing, float)


def ciw_visits(nodes, arrivals, *, horizon, realizations=1, seed=0, routing=None):
    """One row a visit: realization, task, class, station, enter, leave.

    `arrivals` holds the rates by class. `routing[i][j]` is the chance of a move from station i to
    j, and the rest leave; the default is a line. Arrivals stop at `horizon`; the network drains.
    """
    matrix = _routing(nodes, routing).tolist()
    ciw.seed(seed)
    rows = []
    for realization in range(1, realizations + 1):
        network = ciw.create_network(
            arrival_distributions={
                name: [_Arrivals(rate, horizon)] + [None] * (len(nodes) - 1)
                for name, rate in arrivals.items()
            },
            service_distributions={
                name: [_service(node, node.rates[name]) for node in nodes] for name in arrivals
            },
            routing=dict.fromkeys(arrivals, matrix),
            number_of_servers=[
                float("inf") if node.discipline in ("ps", "delay") else node.servers
                for node in nodes
            ],
            ps_thresholds=[node.servers for node in nodes],
        )
        simulation = ciw.Simulation(network, node_class=[_NODES[n.discipline] for n in nodes])
        simulation.urgency = list(arrivals)
        for node in simulation.transitive_nodes:
            node.priority_preempt = "resample"
        simulation.simulate_until_max_time(1e300)
        rows += [
            (
                realization,
                r.id_number,
                r.customer_class,
                f"s{r.node - 1}",
                r.arrival_date,
                r.exit_date,
            )
            for r in simulation.get_all_records(only=["service"])
        ]
    visits = pd.DataFrame(
        rows, columns=["realization", "task", "class", "station", "enter", "leave"]
    )
    return visits.sort_values(["realization", "task", "enter"], ignore_index=True)


def ciw_log(nodes, arrivals, *, horizon, realizations=1, seed=0, routing=None, q=0.0):
    """An event table of `ciw_visits`, with a share `q` of the services and each empty run."""
    visits = ciw_visits(
        nodes, arrivals, horizon=horizon, realizations=realizations, seed=seed, routing=routing
    )
    names = ["realization", "task"]
    first, last = ~visits.duplicated(names), ~visits.duplicated(names, keep="last")
    seen = ~last & (np.random.default_rng(seed).random(len(visits)) < q)
    parts = [
        visits[first].assign(time=visits["enter"], event="arrival", station=None),
        visits[seen].assign(time=visits["leave"], event="service"),
        visits[last].assign(time=visits["leave"], event="departure", station=None),
    ]
    log = pd.concat([part for part in parts if len(part)] or parts[:1])
    log = log[[*names, "class", "time", "event", "station"]].astype({"task": "Int64"})
    runs = pd.DataFrame({"realization": range(1, realizations + 1)})
    return runs.merge(log, how="left").sort_values(["realization", "time"], ignore_index=True)


def ciw_model(nodes, arrivals, *, horizon, routing=None, q=0.0, **keys):
    """The qjax model of the same network: unknown rates, with the truth in its `values`."""
    stations = {
        f"s{index}": {"discipline": node.discipline, "servers": node.servers, "service": node.law}
        | ({"priority": list(arrivals)} if node.discipline in RANKED else {})
        for index, node in enumerate(nodes)
    }
    routes = {
        name: dict(zip(stations, row.tolist(), strict=True)) | {"exit": max(0.0, 1 - row.sum())}
        for name, row in zip(stations, _routing(nodes, routing), strict=True)
    }
    rates = {name: dict(node.rates) for name, node in zip(stations, nodes, strict=True)}
    cvs = {name: node.cv for name, node in zip(stations, nodes, strict=True)}
    others = {"service_cv": cvs, "strictness": dict.fromkeys(stations, 0.0)}
    defaults = {"window_start": 0, "window_end": horizon, "observed_fraction": q}
    return Model(
        classes=list(arrivals),
        stations=stations,
        routes={"entry": "s0", **routes},
        values={"arrival_rate": dict(arrivals), "service_rate": rates} | others,
        **defaults | keys,
    )
