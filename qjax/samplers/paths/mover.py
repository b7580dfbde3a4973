"""The host's side of the moves on single tasks."""

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.timeline import END
from qjax.lattice.search import has_cycle
from qjax.logs.log import DEPARTURE
from qjax.samplers.conjugate import Conditionals
from qjax.samplers.paths.layout import lay_out, make_lines, records_of
from qjax.samplers.paths.lines import QUEUE
from qjax.samplers.paths.moves.exchange import LONGEST
from qjax.samplers.paths.moves.scratch import LARGEST_GROUP, make_desk
from qjax.samplers.paths.moves.sweep import run_sweeps


class Mover:
    """Moves the paths of a logged's busy periods. One thread may use it at a time."""

    def __init__(self, logged: LoggedNetwork) -> None:
        self.logged, self.lines, self.desk = logged, make_lines(logged), make_desk(logged)
        self.ends, self.cyclic = _ends_of_legs(logged), has_cycle(logged.arrays)
        self.spare = 2 * LONGEST * LARGEST_GROUP + len(logged.arrays.newcomers) // 4

    @property
    def effort(self) -> float:
        """The cost of a sweep, in tasks at quick lines. A general line weighs all who wait."""
        crowd = self.logged.timeline.gap_crowd[
            self.logged.arrays.step_gap[self.logged.arrays.newcomers]
        ]
        return float(np.sum(1 + (self.lines["kind"] == QUEUE).any() * (crowd / 10) ** 2))

    def move(
        self, chain: dict[str, np.ndarray], sweeps: int, prior: Conditionals, elsewhere: np.ndarray
    ) -> np.ndarray:
        """Sweep a chain's path, and between sweeps draw its parameters of `prior`.

        `elsewhere` is the statistics of all else. Returns those plus the new path's.
        """
        arrays, statistics, rates = self.logged.arrays, np.empty_like(elsewhere), self.desk.rates
        jumping = prior.rates[np.diff(prior.neighbour_starts)[prior.rates] == 0]
        rates["shape"], rates["low"], rates["high"] = 0.0, prior.low, prior.high
        rates["shape"][jumping] = prior.shape[jumping] + elsewhere[0, jumping]
        rates["rate"][jumping] = prior.rate[jumping] + elsewhere[1, jumping]
        while True:
            yard, roll = lay_out(self.logged, self.lines, chain["records"], self.spare)
            rng, theta = chain["rng"].copy(), chain["theta"].copy()
            self.desk.counts[:] = 0
            work = prior, elsewhere, sweeps, self.ends, self.cyclic, rng, theta, statistics
            if run_sweeps(arrays, yard, roll, self.desk, *work):
                break
            self.spare *= 2
        chain["rng"][:], chain["theta"][:] = rng, theta
        chain["records"] = records_of(arrays, yard, roll)
        return statistics


def _ends_of_legs(logged: LoggedNetwork) -> np.ndarray:
    """Each leg's opening step, once for its beginning and once for its end, in the log's order.

    Where every route is fixed there are none.
    """
    arrays, period_gaps = logged.arrays, logged.timeline.period_gaps
    legs = np.flatnonzero(~np.isin(arrays.step_kind, (DEPARTURE, END)))
    if np.diff(arrays.place_routes)[: len(logged.network.places)].max() == 1:
        doors = arrays.step_door[arrays.newcomers]
        legs = legs[: len(legs) * (np.diff(arrays.place_routes)[doors].max() > 1)]
    opens = arrays.step_gap[legs]
    closing = period_gaps[np.searchsorted(period_gaps, opens, side="right")] - 0.5
    gaps = np.concatenate([opens, np.minimum(arrays.step_gap[legs + 1], closing)])
    return np.tile(legs, 2)[np.argsort(gaps, kind="stable")]
