"""The sampler for a few crowded periods among many light ones, which stay summed out.

Given the crowded periods' paths, the parameters' density is that of the light periods times that
of those paths. Independent proposals do not depend on the paths, so the first factor is still
found in large batches, and the second costs next to nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qjax.dynamics.density import path_log_density
from qjax.runtime.runner import Runner
from qjax.samplers.chains import ChainSampler
from qjax.samplers.conjugate import draw_parameters
from qjax.samplers.contract import Chain, Outcome
from qjax.samplers.exact.collapsed import search_modes, tune_proposal
from qjax.samplers.exact.proposal import Tuned
from qjax.samplers.exact.target import Target
from qjax.samplers.paths.crowded import CrowdedChain, CrowdedIteration
from qjax.samplers.problem import Problem
from qjax.samplers.settings import Settings

# An iteration tries as many proposals as this effort buys, since the paths' step costs far more.
_EFFORT, _FEWEST_TRIES, _MOST_TRIES = 60_000, 2, 8
_LEAST_ACCEPTANCE = 0.15


class Candidates(NamedTuple):
    """Proposed parameters, with leading axes."""

    theta: np.ndarray
    log_weight: np.ndarray  # the light periods' posterior over the proposal's density
    log_uniform: np.ndarray

    def at(self, index: Any) -> "Candidates":
        """Some of them."""
        return Candidates._make(field[index] for field in self)


class Proposals:
    """A queue of candidates for each chain, refilled in batches of one size."""

    def __init__(self, target: Target, tuned: Tuned, chains: int, rng: np.random.Generator) -> None:
        self.target, self.tuned, self.rng, self.chains = target, tuned, rng, chains
        self.tries = int(np.clip(_EFFORT / target.effort, _FEWEST_TRIES, _MOST_TRIES))
        self.first = self._weigh(tuned.starts(chains, rng))
        self.queue = self.first.at(slice(0))
        self.dealt: list[Iterator[Candidates]] = []  # [chain] the tries of each next iteration

    def deal(self, iterations: int) -> None:
        """Hand each chain its candidates for a block."""
        each = self.chains * self.tries
        while len(self.queue.theta) < iterations * each:
            count = max(self.target.block // each, 1) * each
            more = self._weigh(self.tuned.proposal.draw(count, self.rng))
            self.queue = Candidates._make(map(np.concatenate, zip(self.queue, more, strict=True)))
        rows = np.arange(iterations * each).reshape(iterations, self.chains, self.tries)
        self.dealt = [map(self.queue.at, own) for own in rows.swapaxes(0, 1)]
        self.queue = self.queue.at(slice(rows.size, None))

    def _weigh(self, points: np.ndarray) -> Candidates:
        weights = self.tuned.proposal.log_weight(self.target, points)
        theta = self.target.space.unfold(points)[0]
        return Candidates(theta, weights, -self.rng.exponential(size=len(points)))


@dataclass(kw_only=True)
class MixedChain(CrowdedChain):
    held: Candidates  # the last that it accepted
    tried: int = 0
    accepted: int = 0


class MixedIteration(CrowdedIteration):
    """Paths given the parameters, then Metropolis-Hastings steps on the parameters."""

    chain_type = MixedChain

    def __init__(
        self, problem: Problem, settings: Settings, proposals: Proposals, device: Any
    ) -> None:
        super().__init__(problem, settings, device)
        self.proposals = proposals
        self.arrival_rates = problem.conditionals.only(problem.network.indices("arrival_rate"))

    def start(self, chain: Chain) -> MixedChain:
        return MixedChain(**vars(super().start(chain)), held=self.proposals.first.at(chain.number))

    def __call__(self, chains: Sequence[Any], warming: bool, others: Any = None) -> None:
        for chain, statistics in zip(chains, self.update(chains, warming), strict=True):
            tries = next(self.proposals.dealt[chain.number])
            old, news = (
                c.log_weight + path_log_density(statistics, c.theta) for c in (chain.held, tries)
            )
            for at, new in enumerate(news):
                if tries.log_uniform[at] < new - old:
                    chain.held, old, chain.accepted = tries.at(at), new, chain.accepted + 1
            chain.theta, chain.tried = chain.held.theta.copy(), chain.tried + len(news)
            draw_parameters(self.arrival_rates, self.problem.arrivals, chain.rng, chain.theta)
            self.finish(chain, warming)

    def report(self, chains: Sequence[Any], dropped: float, outcome: Outcome) -> None:
        super().report(chains, dropped, outcome)
        acceptance = sum(chain.accepted for chain in chains) / sum(chain.tried for chain in chains)
        outcome.diagnostics["acceptance"] = acceptance
        outcome.notes.append(
            f"The light periods stayed collapsed, and {acceptance:.0%} of the proposals were "
            "accepted."
        )


class MixedSampler(ChainSampler):
    """It weighs each block's proposals beforehand, on every device."""

    def __init__(self, problem: Problem, settings: Settings, proposals: Proposals) -> None:
        self.proposals, make = proposals, partial(MixedIteration, problem, settings, proposals)
        super().__init__(make, proposals.first.theta, settings.seed, proposals.target.runner)

    def run_block(self, draws: int, stride: int, warming: bool) -> np.ndarray:
        self.proposals.deal(draws * stride)
        return super().run_block(draws, stride, warming)

    def accepts_enough(self) -> bool:
        """Whether the proposals so far say to go on this way."""
        tried, accepted = self.read(lambda chain: (chain.tried, chain.accepted)).T
        return bool(accepted.sum() >= _LEAST_ACCEPTANCE * tried.sum() and accepted.all())


def fit_proposals(
    problem: Problem, chains: int, runner: Runner, rng: np.random.Generator
) -> Proposals | None:
    """Proposals made from the light periods, unless they fit those badly."""
    target, modes = search_modes(partial(Target, problem), runner, rng)
    if modes and (tuned := tune_proposal(target, modes, rng)).efficiency >= _LEAST_ACCEPTANCE:
        return Proposals(target, tuned, chains, rng)
    return None
