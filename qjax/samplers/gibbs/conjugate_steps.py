"""Method `gibbs`: hidden paths given the parameters, and parameters given the paths, in turn."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qjax.runtime.runner import Runner
from qjax.samplers.chains import ChainGroup, Chains
from qjax.samplers.conjugate import draw_parameters, make_conditionals
from qjax.samplers.contract import Outcome
from qjax.samplers.exact.collapsed import tune_proposal
from qjax.samplers.exact.modes import find_modes
from qjax.samplers.exact.target import Target
from qjax.samplers.gibbs.paper import BridgeSweep, Chain, FrameSweep, Sweep
from qjax.samplers.path_draws import keep_path, kept_paths
from qjax.samplers.paths.crowded import CrowdedPaths, movement
from qjax.samplers.paths.mixed import Leaps, leap
from qjax.samplers.problem import Problem
from qjax.samplers.settings import OMEGA, Settings
from qjax.samplers.starts import starting_values

WARMUP = 500
_LEAST_ACCEPTANCE, _TRIAL = 0.15, 60
_MOST_IN_A_BLOCK = 2000


class Gibbs:
    """A `Sampler`. Light periods are drawn by the paper's `frames` if it was asked for by name.

    Otherwise they stay collapsed (see `leaps`). Where they are few, or that fails, they move with
    the crowded ones; and if there are no crowded ones, they are drawn exactly in each iteration.
    """

    def __init__(self, problem: Problem, settings: Settings, runner: Runner, frames: bool) -> None:
        self.problem, self.settings, self.runner = problem, settings, runner
        self.frames = frames and problem.mostly_light
        self.conditionals = make_conditionals(problem.network, problem.prior)
        self.iterations, self.skipped, self.leaps = 0, 0, None
        rng = np.random.default_rng([settings.seed, 0])
        starts = starting_values(problem.network, problem.log, problem.prior, settings.chains, rng)
        if not frames and problem.mostly_light:
            self.leaps = self._prepare_leaps(rng) if len(problem.lattice.crowded) else None
            if self.leaps:
                starts = self.leaps.starts[:, 1:-1]
            else:
                self._stop_summing()
        with runner.phase("start"):
            self.chains = Chains(runner, starts, settings.seed, self._make_sweeps)
        with runner.phase("warmup", "Warming up"):
            self._warm_up(WARMUP if settings.warmup is None else settings.warmup)

    def advance(self, draws: int, stride: int) -> np.ndarray:
        theta = self._block(draws, stride, adapt=False)
        self.iterations += theta.shape[1] * stride
        return theta

    def outcome(self, dropped: float) -> Outcome:
        found, chains, problem = Outcome({"sampler": "gibbs"}), self.chains.all, self.problem
        if self.skipped:
            found.notes.append(f"The time limit cut {self.skipped:,} iterations of the warm-up.")
        if underflows := sum(int(chain["underflows"][0]) for chain in chains if self.frames):
            found.diagnostics["underflows"] = underflows
            found.warnings.append(
                f"A frame kept its old path {underflows:,} times because its weights underflowed, "
                "so some paths may be stuck. Confirm the result with --method exact."
            )
        if problem.crowded is not None:
            movement(problem, chains, found)
            found.paths = kept_paths(problem, chains, dropped * self.iterations)
        if self.leaps:
            tried, accepted = np.sum([chain["leaps"] for chain in chains], axis=0)
            found.diagnostics["acceptance"] = accepted / tried
            found.notes.append(
                f"The light periods stayed collapsed, and {accepted / tried:.0%} of the proposals "
                "were accepted."
            )
        return found

    def _prepare_leaps(self, rng: np.random.Generator) -> Leaps | None:
        with self.runner.phase("mode", "Finding the mode"):
            target = Target(self.problem, self.runner)
            modes = find_modes(self.problem, target, rng) if target.space.size else []
        if not modes:
            return None
        with self.runner.phase("tune", "Tuning proposals"):
            tuned = tune_proposal(target, modes, rng)
            if tuned.efficiency < _LEAST_ACCEPTANCE:
                return None
            return Leaps(target, tuned, self.settings.chains, rng)

    def _stop_summing(self) -> None:
        self.leaps = None
        self.problem = replace(self.problem, summing=not len(self.problem.lattice.crowded))

    def _make_sweeps(self, device: Any) -> list[Sweep]:
        problem, clamp = self.problem, self.settings.clamp or 0.0
        sweeps: list[Sweep] = []
        if self.frames:
            sweeps.append(FrameSweep(problem.lattice, self.settings.omega or OMEGA, clamp, device))
        elif problem.crowded is None:
            sweeps.append(BridgeSweep(problem.lattice))
        if problem.crowded is not None:
            sweeps.append(CrowdedPaths(problem.crowded, problem.max_states, clamp, device))
        return sweeps

    def _warm_up(self, iterations: int) -> None:
        self.runner.expect(iterations)
        early = min(iterations, max(iterations // 2, _TRIAL))
        self._adapt(early, 0.15)
        if self.leaps and early:
            tried, accepted = self.chains.work(_leap_counts).T
            if accepted.sum() < _LEAST_ACCEPTANCE * tried.sum() or not accepted.all():
                self._stop_summing()
                self.chains.restart()
        for crew in self.chains.groups:
            for sweep in crew.sweeps:
                sweep.shrink()
        self._adapt(iterations - early, 0.3)

    def _adapt(self, iterations: int, share_of_time: float) -> None:
        done = 0
        while done < iterations and (not done or self.runner.has_time(share_of_time)):
            self.runner.advance(made := self._block(iterations - done, 1, adapt=True).shape[1])
            done += made
        self.skipped += iterations - done

    def _block(self, draws: int, stride: int, adapt: bool) -> np.ndarray:
        draws = int(np.clip(self.chains.affordable(stride), 1, min(draws, _MOST_IN_A_BLOCK)))
        proposals = self.leaps.take(draws * stride) if self.leaps else None
        task = partial(self._iterate, draws, stride, adapt, proposals)
        return self.chains.work(task, draws * stride)

    def _iterate(
        self,
        draws: int,
        stride: int,
        adapt: bool,
        proposals: np.ndarray | None,
        crew: ChainGroup,
        chains: Sequence[Chain],
    ) -> np.ndarray:
        problem, leaps = self.problem, self.leaps
        found = np.empty((len(chains), draws, len(problem.network.parameters)))
        arrivals = self.conditionals.only(problem.network.indices("arrival_rate"))
        for i in range(draws * stride):
            by_chain = np.tile(problem.arrivals * (not leaps), (len(chains), 1, 1))
            for sweep in crew.sweeps:
                if isinstance(sweep, CrowdedPaths) and not leaps:
                    by_chain = np.array(sweep.update(chains, adapt, self.conditionals, by_chain))
                else:
                    by_chain += sweep.update(chains, adapt)
            for at, (number, chain) in enumerate(zip(crew.numbers, chains, strict=True)):
                if leaps and proposals is not None:
                    leap(chain, leaps.starts[number], proposals[number, i], by_chain[at])
                    draw_parameters(arrivals, problem.arrivals, chain["rng"], chain["theta"])
                else:
                    draw_parameters(self.conditionals, by_chain[at], chain["rng"], chain["theta"])
                found[at, i // stride] = chain["theta"]
                if problem.crowded is not None and not adapt:
                    keep_path(chain, self.iterations + i + 1, self.settings.chains)
        return found


def _leap_counts(crew: ChainGroup, chains: Sequence[Chain]) -> np.ndarray:
    return np.array([chain["leaps"] for chain in chains])
