"""Methods `exact` and `map`: from a lattice to a sampler of the parameters alone."""

from collections.abc import Callable

import numpy as np

from qjax.runtime.runner import Runner
from qjax.samplers.contract import Outcome, Sampler
from qjax.samplers.exact.modes import Mode, draw_laplace, find_modes, is_plain, mode_warnings
from qjax.samplers.exact.proposal import Tuned, tune
from qjax.samplers.exact.target import Target
from qjax.samplers.settings import Settings

# A draw by NUTS costs about as much as a hundred batched evaluations.
LEAST_EFFICIENCY = 0.03
_TRIAL, _FAIR = 256, 0.7  # evaluations, and the efficiency past which a short run repays no tuning


class Independent:
    """A `Sampler` of the collapsed posterior. An iteration tries `tries` proposals.

    Each chain is two Metropolis-Hastings *strands*, which take turns to give a draw. Each strand's
    proposals are independent, but lean against the other's, so that their errors partly cancel.
    """

    def __init__(self, target: Target, tuned: Tuned, chains: int, rng: np.random.Generator) -> None:
        self.target, self.tuned, self.rng = target, tuned, rng
        self.tries = 1 if target.hurried else max(int(0.7 / tuned.efficiency), 1)
        self.points = tuned.starts(2 * chains, rng)  # the first strands, and then the second
        self.heights = np.empty(0)  # They are found with those of the first proposals.
        self.traces: dict[str, np.ndarray] = {}
        self.proposed = self.accepted = 0

    def advance(self, draws: int, stride: int) -> np.ndarray:
        strands, every = len(self.points), self.tries * stride
        steps = every * min(-(-draws // 2), max(self.target.at_once // (strands * every), 1))
        points = self.tuned.proposal.draw(strands * steps, self.rng, paired=True)
        points = np.vstack([points, self.points])
        heights = np.append(self.target(points[: len(points) - len(self.heights)]), self.heights)
        weights = heights - self.tuned.proposal.log_density(points)
        bars = weights[:-strands] + self.rng.exponential(size=strands * steps)
        held, bar, weight = np.empty((strands, steps), np.int64), bars.tolist(), weights.tolist()
        for strand in range(strands):
            at, own = strands * steps + strand, []
            for trial in range(strand * steps, (strand + 1) * steps):
                at = trial if bar[trial] > weight[at] else at
                own.append(at)
            held[strand] = own
        moved = held == np.arange(held.size).reshape(held.shape)
        self.accepted += int(moved.sum())
        self.proposed += held.size
        self.points, self.heights = points[held[:, -1]], heights[held[:, -1]]
        kept, rate = (
            np.dstack(np.split(own, 2)).reshape(strands // 2, -1)[:, :draws]
            for own in (held[:, every - 1 :: every], moved.reshape(strands, -1, every).mean(2))
        )
        self.traces = {"lp": heights[kept], "acceptance_rate": rate}
        return self.target.parameters(points[kept], self.rng)

    def outcome(self, dropped: float) -> Outcome:
        acceptance = self.accepted / self.proposed
        note = f"Independent proposals were accepted {acceptance:.0%} of the time"
        return Outcome(
            {"sampler": "independent", "acceptance": acceptance, "proposals_a_draw": self.tries},
            [note + (f", and {self.tries} were tried for each draw." if self.tries > 1 else ".")],
        )


class Laplace:
    """A `Sampler` of the normal approximation. With no mode, only arrival rates are unknown."""

    def __init__(
        self, target: Target, modes: list[Mode], chains: int, rng: np.random.Generator
    ) -> None:
        self.target, self.modes, self.chains, self.rng = target, modes, chains, rng
        self.traces: dict[str, np.ndarray] = {}

    def advance(self, draws: int, stride: int) -> np.ndarray:
        count = self.chains * draws
        points = draw_laplace(self.modes, count, self.rng) if self.modes else np.empty((count, 0))
        return self.target.parameters(points.reshape(self.chains, draws, points.shape[1]), self.rng)

    def outcome(self, dropped: float) -> Outcome:
        if not self.modes:
            return Outcome(
                notes=["Only arrival rates are unknown, and their posterior is a Gamma."]
            )
        found = Outcome({"sampler": "laplace", "at_peak": self.modes[0].at_peak})
        if not self.modes[0].at_peak:
            found.warnings.append(
                "The search for the mode did not come to rest at a peak, so these estimates are "
                "not reliable. Use --method exact."
            )
        return found


def start_collapsed(
    make: Callable[[Runner], Target], settings: Settings, runner: Runner, outcome: Outcome
) -> Sampler:
    """Find the modes and warm up. What there is to say of the modes is added to `outcome`."""
    rng = np.random.default_rng([settings.seed, 0])
    target, modes = search_modes(make, runner, rng)
    problem, network = target.problem, target.problem.network
    if modes:
        theta = target.space.unfold(modes[0].point[None])[0][0]
        outcome.warnings += mode_warnings(network, target, modes)
        outcome.diagnostics["modes"] = len(modes)
        outcome.diagnostics["mode"] = {
            network.parameters[index].label: theta[index]
            for index in network.unknown
            if network.parameters[index].kind not in ("arrival_rate", "servers")
        }
    if settings.method == "map" or not modes:
        return Laplace(target, modes, settings.chains, rng)
    tuned = tune_proposal(target, modes, rng)
    outcome.diagnostics["proposal_efficiency"] = tuned.efficiency
    with runner.phase("warmup", "Warming up"):
        # One draw by NUTS cannot be stopped, and may outlast what is left after a hurried search.
        if tuned.efficiency >= LEAST_EFFICIENCY or target.hurried:
            sampler = Independent(target, tuned, settings.chains, rng)
            left = 25 if settings.warmup is None else settings.warmup
            runner.bar.expect(left)
            while left and runner.has_time(0.6):
                runner.bar.advance(made := sampler.advance(left, 1).shape[1])
                left -= made
            return sampler
        from qjax.samplers.exact.nuts import WARMUP, Nuts

        if problem.seat:  # Its steps never come to the batch, which would wait for them.
            problem.seat.leave()
        nuts = Nuts(target, modes, tuned, settings.chains, rng)
        nuts.warm_up(WARMUP if settings.warmup is None else settings.warmup)
        return nuts


def search_modes(
    make: Callable[[Runner], Target], runner: Runner, rng: np.random.Generator
) -> tuple[Target, list[Mode]]:
    """The posterior of the light periods, and its modes: none if only arrivals are unknown."""
    with runner.phase("mode", "Finding the mode"):
        target = make(runner)
        return target, find_modes(target, rng) if target.space.size else []


def tune_proposal(target: Target, modes: list[Mode], rng: np.random.Generator) -> Tuned:
    """Tune in rounds that are large enough to learn from, and larger where they are cheap.

    One of a batch saves those only at a lone, sharp peak. A small round would miss a long tail.
    At such a peak it first tries the normal approximation as it is.
    """
    least = 128 + 32 * target.space.size
    brief = target.problem.one_of_many and is_plain(modes)
    with target.runner.phase("tune", "Tuning proposals"):
        if brief and (tried := tune(target, modes, _TRIAL, rng, 1)).efficiency > _FAIR:
            return tried
        parts = 1 if target.hurried else -(-max(least, 0 if brief else target.block) // 128)
        return tune(target, modes, 128 * parts, rng)
