"""The paper's sampler, on the stretches whose lattice is built. There a clamp is a mask."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from qjax.dynamics.density import statistics
from qjax.dynamics.jumps import JUMP, path_of
from qjax.kernels.ffbs import NODE, FrameNodes, Lanes, Tables, more_room, sample_frames
from qjax.lattice.bridges import Bridges
from qjax.samplers.conjugate import draw_parameters
from qjax.samplers.contract import Chain, Iteration, Outcome
from qjax.samplers.gibbs.frames import Frames, draw_clamps, fill_frames, lay_tables, read_jumps
from qjax.samplers.paths.crowded import CrowdedChain, CrowdedIteration
from qjax.samplers.problem import Problem
from qjax.samplers.settings import OMEGA, Settings

# Where k tasks hold each other to their routes, 2k nodes must be open at once for any to change,
# which heavy clamps allow once in many thousand iterations. So every path is drawn afresh and
# exactly in each iteration of the warm-up, and afterwards once in so many.
REDRAW_EVERY = 20
# Frames add nothing to a fresh path, so the warm-up makes only enough of them to size their arrays.
_FRAMES_EVERY = 5
_CROWDED_SWEEPS = 4  # More would gain little, since the light periods get only one.


@dataclass(kw_only=True)
class PaperChain(Chain):
    jumps: np.ndarray  # its path through the lattice
    underflows: int = 0
    warmed: int = 0  # iterations of the warm-up


class PaperIteration(Iteration[PaperChain]):
    """One iteration of Perez, Hodge and Kypraios's sampler, for several chains at once."""

    chain_type: type[Chain] = PaperChain

    def __init__(self, problem: Problem, settings: Settings, device: Any) -> None:
        self.problem, self.bridges = problem, Bridges(problem.lattice)
        self.omega, self.clamp = settings.omega or OMEGA, settings.clamp or 0.0
        self.plan, self.buckets = lay_tables(problem.lattice)
        self.lanes = [Lanes() for _ in self.buckets]
        self.source, self.label = jax.device_put((self.plan.source, self.plan.label), device)
        self.room = 4 * len(problem.lattice.gaps) + 64

    def start(self, chain: Chain) -> PaperChain:
        return PaperChain(**vars(chain), jumps=self.bridges.draw(chain.theta, chain.rng))

    def __call__(self, chains: Sequence[PaperChain], warming: bool) -> None:
        for chain in chains:
            chain.warmed += warming
            if warming or (chain.iterations + 1) % REDRAW_EVERY == 0:
                chain.jumps = self.bridges.draw(chain.theta, chain.rng)
        if not warming or chains[0].warmed % _FRAMES_EVERY == 0:
            frames = [self.add_virtual_jumps(chain) for chain in chains]
            for chain, own in zip(chains, frames, strict=True):
                draw_clamps(own.nodes, self.clamp, chain.rng)
            self.forward_filter_backward_sample(chains, frames, warming)  # Algorithm 2
        logged, arrivals = self.problem.lattice.logged, self.problem.arrivals
        paths = (path_of(logged, chain.jumps) for chain in chains)
        self.draw_parameters(chains, [arrivals + statistics(logged, p) for p in paths], warming)

    def add_virtual_jumps(self, chain: PaperChain) -> Frames:
        """A chain's frames. If they outgrow their arrays, they are remade from the same seed."""
        graph, values = self.bridges.graph, self.bridges.table.evaluate(chain.theta)
        ends = np.zeros(len(self.problem.lattice.stretch_gaps), np.int64)
        weight, seed = np.zeros(len(self.plan.source)), chain.rng[0]
        while True:
            nodes, jumps = np.empty(self.room, NODE), np.empty(self.room, JUMP)
            frames = Frames(nodes, jumps, ends, weight, values, self.omega)
            if (used := fill_frames(graph, self.plan, chain.jumps, chain.rng, frames)) >= 0:
                return frames._replace(nodes=nodes[:used])
            self.room, chain.rng[0] = more_room(self.room, len(graph.gaps)), seed

    def forward_filter_backward_sample(
        self, chains: Sequence[PaperChain], frames: list[Frames], warming: bool
    ) -> None:
        """Draw the moves of the open nodes, and make them each chain's path."""
        weight = np.array([own.weight for own in frames])
        tables = Tables(self.source, weight, self.label if self.clamp else None)  # type: ignore[arg-type]
        choices = []
        for lanes, (chosen, states, degree) in zip(self.lanes, self.buckets, strict=True):
            parts = [FrameNodes(f.nodes, f.ends[chosen], f.ends[chosen + 1]) for f in frames]
            choices.append(sample_frames(tables, lanes.lay(parts), states, degree))
        for lanes, choice in zip(self.lanes, choices, strict=True):
            lanes.collect(choice)
        for chain, own in zip(chains, frames, strict=True):
            length, failed = read_jumps(self.bridges.graph, self.plan, own)
            chain.jumps = own.jumps[:length]
            chain.underflows += failed * (not warming)

    def draw_parameters(
        self, chains: Sequence[Any], found: list[np.ndarray], warming: bool
    ) -> None:
        """The conjugate steps, given each chain's statistics."""
        for chain, own in zip(chains, found, strict=True):
            draw_parameters(self.problem.conditionals, own, chain.rng, chain.theta)

    def shrink(self) -> None:
        for lanes in self.lanes:
            lanes.shrink()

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
