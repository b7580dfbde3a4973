"""The paper's sampler, on the stretches whose lattice is built: a loop over `PathStepper`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from qjax.dynamics.density import statistics
from qjax.dynamics.jumps import path_of
from qjax.errors import InputError
from qjax.kernels.frames import Jumps
from qjax.lattice.bridges import Bridges
from qjax.runtime.devices import on_every_core
from qjax.runtime.rng import next_seed
from qjax.samplers.conjugate import draw_parameters
from qjax.samplers.contract import Chain, Iteration, Outcome
from qjax.samplers.gibbs.frames import PathStepper
from qjax.samplers.paths.crowded import CrowdedChain, CrowdedIteration
from qjax.samplers.problem import Problem
from qjax.samplers.settings import OMEGA, Settings

# Where k tasks hold each other to their routes, 2k nodes must be open at once for any to change,
# which heavy clamps allow once in many thousand iterations. So every path is drawn afresh and
# exactly in each iteration of the warm-up, and afterwards once in so many.
REDRAW_EVERY = 20
_CROWDED_SWEEPS = 4  # More would gain little, since the light periods get only one.


@dataclass(kw_only=True)
class PaperChain(Chain):
    jumps: np.ndarray  # its path through the lattice, as of the last `rest`
    underflows: int = 0


class PaperIteration(Iteration[PaperChain]):
    """One iteration of Perez, Hodge and Kypraios's sampler, for several chains at once."""

    chain_type: type[Chain] = PaperChain

    def __init__(self, problem: Problem, settings: Settings, device: Any) -> None:
        self.problem, self.bridges = problem, Bridges(problem.lattice)
        paper = settings.clamp or 0.0, settings.omega or OMEGA
        self.stepper = PathStepper(problem.lattice, self.bridges.values, *paper, device)
        self.held: Jumps | None = None  # the chains' paths, while they are on the device
        self.priming = False

    def start(self, chain: Chain) -> PaperChain:
        return PaperChain(**vars(chain), jumps=self.bridges.draw(chain.theta, chain.rng))

    def __call__(self, chains: Sequence[PaperChain], warming: bool) -> None:
        theta, logged = np.array([chain.theta for chain in chains]), self.problem.lattice.logged
        if warming or (chains[0].iterations + 1) % REDRAW_EVERY == 0:
            paths = on_every_core(lambda chain: self.bridges.draw(chain.theta, chain.rng), chains)
            for chain, path in zip(chains, paths, strict=True):
                chain.jumps, self.held = path, None
        if warming:  # A frame adds nothing to a fresh path.
            found = np.array([statistics(logged, path_of(logged, c.jumps)) for c in chains])
            if self.priming:
                self._compile(chains, theta)
        else:
            held = self.held or self.stepper.upload([chain.jumps for chain in chains])
            seeds = np.array([next_seed(chain.rng) for chain in chains], np.uint64)
            self.held, _, found, failed = self.stepper.step(seeds, held, theta)
            for chain, count in zip(chains, failed.tolist(), strict=True):
                chain.underflows += count
        self.draw_parameters(chains, list(found + self.problem.arrivals), warming)

    def _compile(self, chains: Sequence[PaperChain], theta: np.ndarray) -> None:
        """Take a step and drop it, so that compiling counts toward the warm-up."""
        held, self.priming = self.stepper.upload([chain.jumps for chain in chains]), False
        with suppress(InputError):  # The rates may not have settled yet.
            self.stepper.step(np.zeros(len(chains), np.uint64), held, theta)

    def draw_parameters(
        self, chains: Sequence[Any], found: list[np.ndarray], warming: bool
    ) -> None:
        """The conjugate steps, given each chain's statistics."""
        for chain, own in zip(chains, found, strict=True):
            draw_parameters(self.problem.conditionals, own, chain.rng, chain.theta)

    def rest(self, chains: Sequence[PaperChain]) -> None:
        if self.held is not None:
            for chain, path in zip(chains, self.stepper.download(self.held), strict=True):
                chain.jumps, self.held = path, None

    def shrink(self) -> None:
        self.stepper.room, self.priming = None, True

    def report(self, chains: Sequence[Any], dropped: float, outcome: Outcome) -> None:
        if underflows := sum(chain.underflows for chain in chains):
            outcome.diagnostics["underflows"] = underflows
            outcome.warnings.append(
                f"A frame kept its old path {underflows:,} times because its weights underflowed, "
                "so some paths may be stuck. Confirm the result with --method exact."
            )


@dataclass(kw_only=True)
class PaperCrowdedChain(PaperChain, CrowdedChain):
    """It has a path through the light periods, and one through the crowded ones."""


class PaperCrowdedIteration(PaperIteration):
    """The same beside a few crowded periods, whose iteration takes over the last step."""

    chain_type = PaperCrowdedChain

    def __init__(self, problem: Problem, settings: Settings, device: Any) -> None:
        super().__init__(problem, settings, device)
        self.crowded = CrowdedIteration(problem, settings, device)
        self.crowded.update.sweeps = min(self.crowded.update.sweeps, _CROWDED_SWEEPS)

    def start(self, chain: Chain) -> PaperCrowdedChain:
        return PaperCrowdedChain(**vars(super().start(chain)) | vars(self.crowded.start(chain)))

    def draw_parameters(
        self, chains: Sequence[Any], found: list[np.ndarray], warming: bool
    ) -> None:
        self.crowded(chains, warming, found)

    def shrink(self) -> None:
        super().shrink()
        self.crowded.shrink()

    def report(self, chains: Sequence[Any], dropped: float, outcome: Outcome) -> None:
        super().report(chains, dropped, outcome)
        self.crowded.report(chains, dropped, outcome)
