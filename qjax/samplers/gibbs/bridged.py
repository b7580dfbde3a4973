"""The Gibbs sampler that draws every path afresh and exactly. It suits many unknowns."""

from collections.abc import Sequence

from qjax.dynamics.density import statistics
from qjax.dynamics.jumps import path_of
from qjax.lattice.bridges import Bridges
from qjax.samplers.conjugate import draw_parameters
from qjax.samplers.contract import Chain, Iteration
from qjax.samplers.problem import Problem


class BridgedIteration(Iteration[Chain]):
    """A chain has no path to remember."""

    def __init__(self, problem: Problem, device: object = None) -> None:
        self.problem, self.bridges = problem, Bridges(problem.lattice)

    def __call__(self, chains: Sequence[Chain], warming: bool) -> None:
        problem, logged = self.problem, self.problem.lattice.logged
        for chain in chains:
            path = path_of(logged, self.bridges.draw(chain.theta, chain.rng))
            found = problem.arrivals + statistics(logged, path)
            draw_parameters(problem.conditionals, found, chain.rng, chain.theta)
