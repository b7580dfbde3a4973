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
from qjax.samplers.recorded.queues.counts import NODE, CountPath
from qjax.samplers.recorded.queues.steps import QueueSteps
from qjax.samplers.recorded.records import SEAT, Seating
from qjax.samplers.recorded.sweep import read_out, sweep
from qjax.samplers.recorded.visits import Recorded
from qjax.tables import printable

_VISITS_IN_AN_UPDATE, _MOST_SWEEPS = 5000, 10
_SETTLING, _APART = 20, 3  # updates before the first path at given values, and between two


@dataclass(kw_only=True)
class RecordedChain(Chain):
    holder: np.ndarray
    pickup: np.ndarray
    # Where a count is hidden: the bytes of the seats, and the parts of a `CountPath`
    seats: np.ndarray
    jumps: np.ndarray
    after: np.ndarray


class Seater:
    """Redraws the seats and pick-ups of a chain. One thread may use it at a time."""

    def __init__(self, network: Network, log: Log, recorded: Recorded) -> None:
        self.recorded, self.visits, tick = recorded, recorded.visits.copy(), recorded.tick
        prior, visits = prior_for(network, log), self.visits
        self.lengths, laws = make_lengths(
            network, log, prior, tick=tick, least=tick, room=len(visits), services=True
        )
        visits["service"], visits["pickup"], visits["patience"] = laws[recorded.path.place].T
        visits["patience"][visits["placed"] > 0] = -1  # How long it had waited is not known.
        for own, floors in zip(laws.T[::2], recorded.floors, strict=True):
            self.lengths.laws["floor"][own[own >= 0]] = floors[network.place_station[own >= 0]]
        affordable = np.clip(_VISITS_IN_AN_UPDATE // max(len(visits), 1), 1, _MOST_SWEEPS)
        self.sweeps = int(affordable) if recorded.hides_anything else 1
        first = Seating(visits, recorded.seats, recorded.holder, np.zeros(len(visits)))
        self.steps = recorded.queues and QueueSteps(
            network, prior, recorded.queues, self.lengths, first
        )

    def start(self, chain: Chain, learning: bool = False) -> RecordedChain:
        seats, holder, steps = self.recorded.seats, self.recorded.holder.copy(), self.steps
        own = RecordedChain(
            **vars(chain),
            holder=holder,
            pickup=np.zeros(len(self.visits)),
            seats=seats[: len(seats) if steps else 0].copy().view(np.uint8),
            jumps=np.zeros(0, np.uint8),
            after=np.zeros(0, np.int32),
        )
        if steps and steps.levels:
            jumps, own.after = steps.levels.first_path(self.seating(own))
            own.jumps = jumps.view(np.uint8)
        if steps and learning:
            now = self.seating(own)
            steps.start(
                now,
                own.theta,
                own.rng,
                lambda theta: sweep(self.lengths, now, theta, own.rng, 1, True),
            )
        return own

    def seating(self, chain: RecordedChain) -> Seating:
        seats = chain.seats.view(SEAT) if self.steps else self.recorded.seats
        return Seating(self.visits, seats, chain.holder, chain.pickup)

    def move(
        self, chain: RecordedChain, updates: int, learning: bool, warming: bool = False
    ) -> None:
        now, theta, rng, steps = self.seating(chain), chain.theta, chain.rng, self.steps
        if steps is None:
            return sweep(self.lengths, now, theta, rng, updates * self.sweeps, learning)
        path = CountPath(chain.jumps.view(NODE), chain.after)
        for _ in range(updates * self.sweeps):
            path = steps.move(now, path, theta, rng, warming)
            sweep(self.lengths, now, theta, rng, 1, learning)
            if learning:
                steps.learn(now, theta, rng)
        chain.jumps = path.jumps.view(np.uint8)

    def read(self, chain: RecordedChain, theta: np.ndarray) -> np.ndarray:
        """[(pick-up, service, log density), visit]"""
        found = np.zeros((3, len(self.visits)))
        read_out(self.lengths, self.seating(chain), np.array(theta, float), found)
        return found

    def paths(self, theta: np.ndarray, rng: np.ndarray) -> Iterator[HiddenPath]:
        """One for each row of `theta`, with every time on its stamp."""
        chain, path = self.start(Chain(theta=theta[0], rng=rng)), self.recorded.path
        for number, row in enumerate(theta):
            if self.steps:
                self.steps.follow(self.seating(chain), row, chain.theta if number else None)
            chain.theta = np.array(row, float)
            # A filter draws the counts almost afresh, and is dear.
            apart = 1 if self.steps and self.steps.levels else _APART
            self.move(chain, (apart if number else _SETTLING) * self.recorded.hides_anything, False)
            pickup, service, _ = self.read(chain, row)
            yield path._replace(work=np.clip(service, 0.0, path.leave - path.enter), pickup=pickup)


def log_densities(
    network: Network, log: Log, recorded: Recorded, draws: np.ndarray
) -> Iterator[np.ndarray]:
    """By draw, [visit] its part of the likelihood, with routes, in the first choice of seats."""
    seater, path = Seater(network, log, recorded), recorded.path
    chain = seater.start(Chain(theta=draws[0], rng=stream(0)))
    factors = list_routes(network, np.unique(log.task_class[np.isnan(log.arrival)])).factors
    first = np.diff(path.task, prepend=-1) != 0
    for theta in draws:
        terms = np.log(np.maximum(extend(theta)[factors[:, 1:]].prod(-1), 1e-300))
        yield seater.read(chain, theta)[2] + terms[path.ended_by] + first * terms[path.begun_by]


class RecordedIteration(Iteration[RecordedChain]):
    """What is hidden given the parameters, and the parameters given that, in turn."""

    chain_type = RecordedChain

    def __init__(self, problem: RecordedProblem, device: Any) -> None:
        network = problem.network
        self.problem, self.seater = problem, Seater(network, problem.log, problem.recorded)
        steps = make_conditionals(network, problem.prior)
        self.steps = steps._replace(rates=np.array(network.indices("arrival_rate"), np.int64))
        queued = self.seater.steps.one_each["strictness_at"] if self.seater.steps else np.zeros(0)
        self.strictnesses = np.setdiff1d(steps.strictnesses, queued).astype(int).tolist()
        self.statistics, log = problem.arrivals + problem.recorded.counts, problem.log
        if is_coarse(log):
            start, end = whole_ticks(log, log.start, log.end)
            self.statistics[EXPOSURE, self.steps.rates] = (end - start).sum()

    def start(self, chain: Chain) -> RecordedChain:
        return self.seater.start(chain, learning=True)

    def __call__(self, chains: Sequence[RecordedChain], warming: bool) -> None:
        for chain in chains:
            self.seater.move(chain, 1, learning=True, warming=warming)
            draw_parameters(self.steps, self.statistics, chain.rng, chain.theta)
            for at in self.strictnesses:
                level = np.random.default_rng([at, chain.rng[0]]).random()
                quantiles = self.problem.recorded.strictness.get(at, np.array([0.0, 1.0]))
                chain.theta[at] = np.interp(level, np.linspace(0, 1, len(quantiles)), quantiles)

    def report(self, chains: Sequence[RecordedChain], dropped: float, outcome: Outcome) -> None:
        outcome.diagnostics["sampler"] = RECORDED
        if (steps := self.seater.steps) is None:
            return
        network, now = self.problem.network, self.seater.seating
        passing = np.min([steps.passing(now(chain), chain.theta) for chain in chains], axis=0)
        for own in steps.layout.varying:
            if passing[own.row] and network.index_at("strictness", own.station) < 0:
                outcome.warnings.append(
                    f"At {printable(network.stations[own.station])}, {passing[own.row]:,.0f} tasks "
                    "must have been served out of turn, and a strict order makes the estimates "
                    'explain all others by more servers. Use discipline = "loose".'
                )
