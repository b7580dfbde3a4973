"""The sampler for crowded busy periods: moves on tasks, and now and then a clamped sweep.

The first give most of the mixing for their cost. The second can change anything at all, such as
the routes of many tasks at once. It needs a Markov network.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.density import no_statistics
from qjax.dynamics.path import HiddenPath
from qjax.logs.scales import busy_periods
from qjax.model.priors import make_prior
from qjax.samplers.conjugate import Conditionals, draw_parameters, make_conditionals
from qjax.samplers.contract import Chain, Iteration, Outcome
from qjax.samplers.paths.clamps.sweep import ClampedChain, ClampedSweep
from qjax.samplers.paths.kept import KeptPaths, keep, none_kept, stored_form
from qjax.samplers.paths.mover import Mover
from qjax.samplers.paths.moves.scratch import MOVES
from qjax.samplers.paths.thaw import first_path, soften
from qjax.samplers.problem import Problem
from qjax.samplers.settings import Settings

_TASKS_IN_AN_UPDATE, _FEW_SWEEPS, _MOST_SWEEPS = 12_000, 2, 25
_CLAMPS_EVERY, _CLAMPS_EVERY_IF_CUT = 400, 50  # sweeps
# A path first adjusts to the starting values, for so many updates or so much effort.
_ADJUSTING, _ADJUSTING_EFFORT = 25, 5e6
_SOFTENED_AT = 40  # updates into the warm-up, when the parameters are about right
_STUCK = 0.02
# So many draws of the warm-up judge a chain's sweeps. They halve if no parameter's correlation with
# its last draw reaches the first level, and double again if one passes the second.
_JUDGED, _EASY, _HARD = 80, 0.3, 0.6


@dataclass(kw_only=True)
class CrowdedChain(ClampedChain):
    shapes: np.ndarray  # [period] of its path
    changes: np.ndarray  # [period] in how many iterations its path moved
    moves: np.ndarray  # [kind of move, (tried, accepted)]
    kept: KeptPaths
    recent: np.ndarray  # [draw, parameter] of the warm-up, since its sweeps were last judged
    sweeps: float  # in an update
    updates: int = 0  # those of the warm-up included


class PathUpdate:
    """An update is several sweeps of moves: at first `sweeps`, which depends on the log alone."""

    def __init__(self, logged: LoggedNetwork, max_states: int, clamp: float, device: Any) -> None:
        self.logged, self.mover, timeline = logged, Mover(logged), logged.timeline
        self.clamps = ClampedSweep(logged, max_states, clamp, device)
        sweeps = int(_TASKS_IN_AN_UPDATE / self.mover.effort)
        lightest = self.mover.lightest
        self.sweeps = min(sweeps, _MOST_SWEEPS) if sweeps >= _FEW_SWEEPS else lightest
        apart = _CLAMPS_EVERY_IF_CUT if logged.has_placements else _CLAMPS_EVERY
        self.every = int(apart / self.sweeps)
        self.fixed = make_conditionals(logged.network, make_prior(logged.network)).only([])
        # One clock through all the periods, for `_shapes`.
        self.clock = np.cumsum(timeline.gap_length) - timeline.gap_length

        self.first_task = busy_periods(logged.log).first_task[timeline.periods]
        self.shift = (self.clock - timeline.gap_start)[timeline.period_gaps[:-1]]

    def start(self, chain: Chain) -> CrowdedChain:
        """The chain, with a first path."""
        sweeps = min(
            _ADJUSTING * max(self.sweeps, 1), 2 + int(_ADJUSTING_EFFORT / self.mover.effort)
        )
        path, nothing = first_path(self.logged, chain.rng), no_statistics(self.logged.network)
        path = self.mover.move(chain, path, sweeps, self.fixed, nothing)[0]
        return CrowdedChain(
            **vars(self.clamps.start(chain, path)),
            shapes=np.zeros(len(self.logged.timeline.periods), np.int64),
            changes=np.zeros(len(self.logged.timeline.periods), np.int64),
            moves=np.zeros((len(MOVES), 2), np.int64),
            kept=none_kept(len(chain.theta)),
            recent=np.zeros((0, len(chain.theta))),
            sweeps=self.sweeps,
        )

    def __call__(
        self,
        chains: Sequence[CrowdedChain],
        warming: bool,
        prior: Conditionals | None = None,
        others: Sequence[np.ndarray] | None = None,
    ) -> list[np.ndarray]:
        """Move each chain's path, and return its statistics plus the chain's `others`.

        With a `prior`, the parameters are drawn too, between the sweeps.
        """
        # The clamps get twice the turns while they tune themselves.
        turn = chains[0].updates if warming else chains[0].iterations
        due = turn % max(self.every // (1 + warming), 1) == 0
        if due and not self.logged.network.beyond_markov:
            self.clamps(chains, warming)
        found = list(others or [no_statistics(self.logged.network)] * len(chains))
        for at, chain in enumerate(chains):
            if warming and chain.updates == _SOFTENED_AT:
                chain.path = soften(self.logged, chain.path, chain)
            moved = self.mover.move(chain, chain.path, chain.sweeps, prior or self.fixed, found[at])
            (chain.path, found[at]), chain.updates = moved, chain.updates + 1
            chain.moves += self.mover.scratch.counts * (not warming)
            if not (warming or self.logged.network.beyond_markov):
                before, chain.shapes = chain.shapes, self._shapes(chain.path)
                chain.changes += (chain.shapes != before) * (chain.iterations > 0)
        return found

    def _shapes(self, path: HiddenPath) -> np.ndarray:
        """[period] a hash of which moves fall in which gap, without their times."""
        rows = np.searchsorted(path.task, self.first_task)
        shift = np.repeat(self.shift, np.diff(rows, append=len(path.task)))
        gap = np.searchsorted(self.clock, path.enter + shift)
        mixed = (path.task * np.int64(1_000_003) + path.begun_by) * (gap % 8191 + 1)
        return np.add.reduceat(mixed * (mixed >> 3), rows)


class CrowdedIteration(Iteration[CrowdedChain]):
    """Paths given the parameters, and parameters given the paths, in turn."""

    chain_type: type[Chain] = CrowdedChain

    def __init__(self, problem: Problem, settings: Settings, device: Any) -> None:
        assert problem.crowded is not None
        self.problem, self.chains, self.clamp = problem, settings.chains, settings.clamp
        self.update = PathUpdate(problem.crowded, problem.max_states, settings.clamp or 0.0, device)

    def start(self, chain: Chain) -> CrowdedChain:
        return self.update.start(chain)

    def __call__(
        self, chains: Sequence[Any], warming: bool, others: list[np.ndarray] | None = None
    ) -> None:
        """`others` is each chain's statistics of all else, if there is more than the arrivals."""
        prior, others = self.problem.conditionals, others or [self.problem.arrivals] * len(chains)
        for chain, found in zip(chains, self.update(chains, warming, prior, others), strict=True):
            draw_parameters(prior, found, chain.rng, chain.theta)
            self.finish(chain, warming)

    def finish(self, chain: CrowdedChain, warming: bool) -> None:
        """Keep some of the paths for `reconstruct`, or in the warm-up spare needless sweeps."""
        if not warming:
            chain.kept = keep(chain.kept, chain, chain.path, self.chains)
            return
        chain.recent = np.vstack([chain.recent, chain.theta])
        if len(chain.recent) == _JUDGED:
            ranks = chain.recent.argsort(0).argsort(0)[:, self.problem.network.unknown]
            worst = 1 - ((np.diff(ranks, axis=0) ** 2).mean(0) / ranks.var(0)).min(initial=2) / 2
            wanted = chain.sweeps * (0.5 if worst < _EASY else 2 if worst > _HARD else 1)
            fewest, most = sorted([_FEW_SWEEPS, self.update.sweeps])
            chain.sweeps = float(np.clip(wanted, fewest, most))
            chain.recent = chain.recent[:0]

    def shrink(self) -> None:
        self.update.clamps.shrink()

    def report(self, chains: Sequence[Any], dropped: float, outcome: Outcome) -> None:
        """How often the paths moved and the capacity overflowed, and the paths that were kept."""
        log, carried = self.problem.log, self.update.logged.timeline.periods
        periods, updates = self.problem.lattice.crowded, chains[0].iterations
        moves = np.sum([chain.moves for chain in chains], axis=0).tolist()
        outcome.paths = stored_form([chain.kept for chain in chains], carried, dropped * updates)
        outcome.diagnostics["moves_accepted"] = {
            name: accepted / tried
            for name, (tried, accepted) in zip(MOVES, moves, strict=True)
            if tried
        }
        if self.problem.network.beyond_markov:
            return
        changes = np.array([chain.changes[np.isin(carried, periods)] for chain in chains]) / updates
        windows, redrawn, overflowed = np.sum([chain.windows for chain in chains], axis=0).tolist()
        outcome.diagnostics |= {
            "crowded_periods": len(periods),
            "paths_moved": float(changes.mean()),
            "frames_moved": redrawn / windows,
            "overflowed": overflowed / windows,
        }
        outcome.notes.append(
            f"In the crowded periods the hidden paths moved in {changes.mean():.0%} of the "
            f"iterations. Of {windows:,} clamped frames, {redrawn / windows:.0%} changed and "
            f"{overflowed / windows:.1%} overflowed the capacity."
        )
        # Only hidden moves give a path more than one shape, and then the chains' starts differ.
        shapes = np.array([chain.shapes[np.isin(carried, periods)] for chain in chains])
        hides = self.update.logged.arrays.route_hides.any()
        others = hides & ((shapes != shapes[0]).any(0) | (changes > 0).any(0) | (len(chains) == 1))
        if updates >= 1 / _STUCK and (stuck := periods[(changes < _STUCK).any(0) & others]).size:
            advice = f"{self.problem.max_states:,}" + ", or lower --clamp" * bool(self.clamp)
            outcome.warnings.append(
                f"The hidden paths are stuck in {len(stuck):,} crowded period(s), the first "
                f"opening with task {log.tasks[busy_periods(log).first_task[stuck[0]]]}: they "
                f"moved in under {_STUCK:.0%} of a chain's iterations. The result may depend on "
                f"the starting paths. Raise --max-states from {advice}."
            )
