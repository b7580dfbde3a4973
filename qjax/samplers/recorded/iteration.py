"""Parameters and paths of a log that records every move."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qjax.dynamics.density import EXPOSURE
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.terms import extend, list_routes
from qjax.dynamics.timeline import is_coarse
from qjax.logs.log import Log
from qjax.logs.scales import prior_for
from qjax.model.network import Network
from qjax.runtime.rng import stream
from qjax.samplers.conjugate import draw_parameters, make_conditionals
from qjax.samplers.contract import RECORDED, Chain, Iteration, Outcome
from qjax.samplers.lengths import make_lengths
from qjax.samplers.recorded.edges import whole_ticks
from qjax.samplers.recorded.problem import RecordedProblem
from qjax.samplers.recorded.sweep import Seating, read_out, sweep
from qjax.samplers.recorded.visits import Recorded

_VISITS_IN_AN_UPDATE, _MOST_SWEEPS = 5000, 10
_SETTLING, _APART = 20, 3  # updates before the first path at given values, and between two


@dataclass(kw_only=True)
class RecordedChain(Chain):
    holder: np.ndarray
    pickup: np.ndarray


class Seater:
    """Redraws the seats and pick-ups of a chain. One thread may use it at a time."""

    def __init__(self, network: Network, log: Log, recorded: Recorded) -> None:
        self.recorded, self.visits, tick = recorded, recorded.visits.copy(), recorded.tick
        self.lengths, laws = make_lengths(
            network,
            log,
            prior_for(network, log),
            tick=tick,
            least=tick,
            room=len(self.visits),
            services=True,
        )
        self.visits["service"], self.visits["pickup"] = laws[recorded.path.place].T
        self.lengths.laws["floor"][laws[:, 0]] = recorded.floors[network.place_station]
        affordable = np.clip(_VISITS_IN_AN_UPDATE // max(len(self.visits), 1), 1, _MOST_SWEEPS)
        self.sweeps = int(affordable) if recorded.hides_anything else 1

    def start(self, chain: Chain) -> RecordedChain:
        holder = self.recorded.holder
        return RecordedChain(**vars(chain), holder=holder.copy(), pickup=np.zeros(len(holder)))

    def move(self, chain: RecordedChain, updates: int, learning: bool) -> None:
        now = Seating(self.visits, self.recorded.seats, chain.holder, chain.pickup)
        sweep(self.lengths, now, chain.theta, chain.rng, updates * self.sweeps, learning)

    def read(self, chain: RecordedChain, theta: np.ndarray) -> np.ndarray:
        """[(pick-up, service, log density), visit]"""
        now = Seating(self.visits, self.recorded.seats, chain.holder, chain.pickup)
        found = np.empty((3, len(self.visits)))
        read_out(self.lengths, now, np.array(theta, float), found)
        return found

    def paths(self, theta: np.ndarray, rng: np.ndarray) -> Iterator[HiddenPath]:
        """One for each row of `theta`, with every time on its stamp."""
        chain, path = self.start(Chain(theta=theta[0], rng=rng)), self.recorded.path
        for number, row in enumerate(theta):
            chain.theta = np.array(row, float)
            self.move(
                chain, (_APART if number else _SETTLING) * self.recorded.hides_anything, False
            )
            pickup, service, _ = self.read(chain, row)
            yield path._replace(work=np.clip(service, 0.0, path.leave - path.enter), pickup=pickup)


def log_densities(network: Network, log: Log, recorded: Recorded, theta: np.ndarray) -> np.ndarray:
    """[visit] its part of the likelihood, with its routes, in the first choice of seats."""
    seater, path = Seater(network, log, recorded), recorded.path
    weights = seater.read(seater.start(Chain(theta=theta, rng=stream(0))), theta)[2]
    factors = list_routes(network, np.unique(log.task_class[np.isnan(log.arrival)])).factors
    terms = np.log(np.maximum(extend(theta)[factors[:, 1:]].prod(-1), 1e-300))
    first = np.diff(path.task, prepend=-1) != 0
    return np.asarray(weights + terms[path.ended_by] + first * terms[path.begun_by])


class RecordedIteration(Iteration[RecordedChain]):
    """What is hidden given the parameters, and the parameters given that, in turn."""

    chain_type = RecordedChain

    def __init__(self, problem: RecordedProblem, device: Any) -> None:
        network = problem.network
        self.problem, self.seater = problem, Seater(network, problem.log, problem.recorded)
        steps = make_conditionals(network, problem.prior)
        self.steps = steps._replace(rates=np.array(network.indices("arrival_rate"), np.int64))
        self.statistics, log = problem.arrivals + problem.recorded.counts, problem.log
        if is_coarse(log):
            start, end = whole_ticks(log, log.start, log.end)
            self.statistics[EXPOSURE, self.steps.rates] = (end - start).sum()

    def start(self, chain: Chain) -> RecordedChain:
        return self.seater.start(chain)

    def __call__(self, chains: Sequence[RecordedChain], warming: bool) -> None:
        for chain in chains:
            self.seater.move(chain, 1, learning=True)
            draw_parameters(self.steps, self.statistics, chain.rng, chain.theta)
            for at in self.steps.strictnesses.tolist():
                level = np.random.default_rng([at, chain.rng[0]]).random()
                quantiles = self.problem.recorded.strictness.get(at, np.array([0.0, 1.0]))
                chain.theta[at] = np.interp(level, np.linspace(0, 1, len(quantiles)), quantiles)

    def report(self, chains: Sequence[RecordedChain], dropped: float, outcome: Outcome) -> None:
        outcome.diagnostics["sampler"] = RECORDED
