"""The host's side of the moves on tasks."""

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.density import COUNT, EXPOSURE
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.timeline import END
from qjax.lattice.search import has_cycle
from qjax.logs.log import DEPARTURE
from qjax.samplers.conjugate import Conditionals
from qjax.samplers.contract import Chain
from qjax.samplers.paths.lines.layout import lay_out, make_heads
from qjax.samplers.paths.lines.links import GENERAL
from qjax.samplers.paths.moves.scratch import LARGEST_GROUP, LONGEST, make_scratch
from qjax.samplers.paths.moves.sweep import Sweeps, run_sweeps


class Mover:
    """Moves paths through some busy periods. One thread may use it at a time."""

    def __init__(self, logged: LoggedNetwork) -> None:
        self.logged, self.heads, self.scratch = logged, make_heads(logged), make_scratch(logged)
        self.ends, self.cyclic = _ends_of_legs(logged), has_cycle(logged.arrays)
        self.spare = 2 * LONGEST * LARGEST_GROUP + len(logged.arrays.newcomers) // 4

    @property
    def effort(self) -> float:
        """The cost of a sweep, in tasks at quick lines. A general line weighs all who wait."""
        arrays = self.logged.arrays
        crowd = self.logged.timeline.gap_crowd[arrays.step_gap[arrays.newcomers]]
        return float(np.sum(1 + (self.heads["kind"] == GENERAL).any() * (crowd / 10) ** 2))

    def move(
        self, chain: Chain, path: HiddenPath, sweeps: int, prior: Conditionals, others: np.ndarray
    ) -> tuple[HiddenPath, np.ndarray]:
        """Sweep a path, and between sweeps draw the chain's parameters of `prior`.

        `others` is the statistics of all else. Returns the new path, and those plus its own.
        """
        scratch, total, rates = self.scratch, np.empty_like(others), self.scratch.rates
        jumping = prior.rates[np.diff(prior.neighbour_starts)[prior.rates] == 0]
        rates["shape"], rates["low"], rates["high"] = 0.0, prior.low, prior.high
        rates["shape"][jumping] = prior.shape[jumping] + others[COUNT, jumping]
        rates["rate"][jumping] = prior.rate[jumping] + others[EXPOSURE, jumping]
        while True:
            lines, index, out = lay_out(self.logged, self.heads, path, self.spare)
            job = Sweeps(sweeps, prior, others, self.ends, self.cyclic, out, total)
            rng, scratch.theta[:], scratch.counts[:] = chain.rng.copy(), chain.theta, 0
            if (stays := run_sweeps(self.logged.arrays, lines, index, scratch, job, rng)) >= 0:
                chain.rng, chain.theta = rng, scratch.theta.copy()
                return out.path.select(slice(stays)), total
            self.spare *= 2


def _ends_of_legs(logged: LoggedNetwork) -> np.ndarray:
    """Each leg's opening step, once for its beginning and once for its end, in the log's order.

    Where every route is fixed there are none.
    """
    arrays, period_gaps = logged.arrays, logged.timeline.period_gaps
    legs = np.flatnonzero(~np.isin(arrays.step_kind, (DEPARTURE, END)))
    if np.diff(arrays.place_routes)[: len(logged.network.places)].max() == 1:
        entrances = arrays.step_entrance[arrays.newcomers]
        legs = legs[: len(legs) * (np.diff(arrays.place_routes)[entrances].max() > 1)]
    opens = arrays.step_gap[legs]
    closing = period_gaps[np.searchsorted(period_gaps, opens, side="right")] - 0.5
    gaps = np.concatenate([opens, np.minimum(arrays.step_gap[legs + 1], closing)])
    return np.tile(legs, 2)[np.argsort(gaps, kind="stable")]
