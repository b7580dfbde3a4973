"""The path step for crowded busy periods: moves on single tasks, and now and then the clamps.

The first give most of the mixing for their cost. The second can change anything at all, such as
where tasks were at the start, or the routes of many tasks at once.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.timeline import PLACEMENT
from qjax.logs.scales import busy_periods, prior_for
from qjax.samplers.conjugate import Conditionals, make_conditionals
from qjax.samplers.contract import Outcome
from qjax.samplers.gibbs.paper import Chain
from qjax.samplers.paths.clamps.sweep import ClampedSweep
from qjax.samplers.paths.mover import Mover
from qjax.samplers.paths.moves.scratch import MOVES
from qjax.samplers.problem import Problem, starting_path

_TASKS_IN_AN_UPDATE, _FEWEST_SWEEPS, _MOST_SWEEPS = 12_000, 2, 25
_CLAMPS_EVERY, _CLAMPS_EVERY_IF_CUT = 400, 50  # sweeps
# A path first settles under the starting values, for so many updates or so much effort.
_SETTLING, _SETTLING_EFFORT = 25, 5e6
_STUCK = 0.02


class CrowdedPaths:
    """A `Sweep`. An update is several sweeps of moves, whose number depends on the log alone."""

    def __init__(self, logged: LoggedNetwork, max_states: int, clamp: float, device: Any) -> None:
        self.logged, self.mover = logged, Mover(logged)
        self.clamps = ClampedSweep(logged, max_states, clamp, device)
        arrays, network = logged.arrays, logged.network
        sweeps = int(_TASKS_IN_AN_UPDATE / self.mover.effort)
        self.sweeps = min(max(sweeps, _FEWEST_SWEEPS), _MOST_SWEEPS)
        cut = (arrays.step_kind == PLACEMENT).any()
        self.clamps_every = (_CLAMPS_EVERY_IF_CUT if cut else _CLAMPS_EVERY) // self.sweeps
        self.held = make_conditionals(network, prior_for(network, logged.log)).only([])

    def start(self, chain: Chain) -> None:
        chain["records"] = starting_path(self.logged, chain["rng"])
        sweeps = min(_SETTLING * self.sweeps, 2 + int(_SETTLING_EFFORT / self.mover.effort))
        self.mover.move(chain, sweeps, self.held, self._nothing())
        chain["updates"] = np.zeros(2, np.int64)  # in all, and after the warm-up
        chain["changes"] = np.zeros(len(self.logged.timeline.periods), np.int64)
        chain["moves"] = np.zeros((len(MOVES), 2), np.int64)
        self.clamps.start(chain)

    def update(
        self,
        chains: Sequence[Chain],
        adapt: bool,
        prior: Conditionals | None = None,
        elsewhere: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        """With a `prior`, the parameters are drawn too, between the sweeps.

        `elsewhere` is then each chain's statistics of all but these paths, and is in the result.
        """
        shapes = [self._shapes(chain) for chain in chains if not adapt]
        if chains[0]["updates"][int(not adapt)] % self._spacing(adapt) == 0:
            self.clamps.update(chains, adapt)
        found = []
        for at, chain in enumerate(chains):
            rest = self._nothing() if elsewhere is None else elsewhere[at]
            found.append(self.mover.move(chain, self.sweeps, prior or self.held, rest))
            chain["updates"] += 1, not adapt
            if not adapt:
                chain["moves"] += self.mover.desk.counts
                chain["changes"] += self._shapes(chain) != shapes[at]
        return found

    def shrink(self) -> None:
        self.clamps.shrink()

    def _spacing(self, adapt: bool) -> int:
        """The clamps get more turns while they tune themselves."""
        return max(self.clamps_every // (1 + adapt), 1)

    def _nothing(self) -> np.ndarray:
        return np.zeros((2, 2 * len(self.logged.network.parameters) + 1))

    def _shapes(self, chain: Chain) -> np.ndarray:
        """[period] a hash of which moves fall in which gap, without their times."""
        path = chain["records"]
        mixed = (path["step"] * np.int64(1_000_003) + path["term"]) * (path["gap"] % 8191 + 1)
        starts = np.searchsorted(path["gap"], self.logged.timeline.period_gaps[:-1])
        return np.add.reduceat(mixed * (mixed >> 3), starts)


def movement(problem: Problem, chains: Sequence[Chain], outcome: Outcome) -> None:
    """Add to `outcome` how often the crowded paths moved and the capacity overflowed."""
    assert problem.crowded is not None
    periods, updates = problem.lattice.crowded, int(chains[0]["updates"][1])
    over = np.isin(problem.crowded.timeline.periods, periods)
    changes = np.array([chain["changes"][over] for chain in chains]) / updates
    windows, redrawn, overflowed = np.sum([chain["windows"] for chain in chains], axis=0).tolist()
    moves = np.sum([chain["moves"] for chain in chains], axis=0).tolist()
    outcome.diagnostics |= {
        "crowded_periods": len(periods),
        "paths_moved": float(changes.mean()),
        "frames_moved": redrawn / windows,
        "overflowed": overflowed / windows,
        "moves_accepted": {
            name: accepted / tried
            for name, (tried, accepted) in zip(MOVES, moves, strict=True)
            if tried
        },
    }
    outcome.notes.append(
        f"In the crowded periods the hidden paths moved in {changes.mean():.0%} of the iterations. "
        f"Of {windows:,} clamped frames, {redrawn / windows:.0%} changed and "
        f"{overflowed / windows:.1%} overflowed the capacity."
    )
    if updates >= 1 / _STUCK and (stuck := periods[(changes < _STUCK).any(0)]).size:
        task = problem.log.tasks[busy_periods(problem.log).first_task[stuck[0]]]
        outcome.warnings.append(
            f"The hidden paths are stuck in {len(stuck):,} crowded period(s), the first opening "
            f"with task {task}: they moved in under {_STUCK:.0%} of a chain's iterations. The "
            "result may depend on the starting paths. Raise --max-states, or lower --clamp."
        )
