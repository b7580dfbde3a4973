"""The host's side of the moves on single tasks."""

import numpy as np

from qjax.inference.conjugate import Conditionals
from qjax.lattice.search import has_cycle
from qjax.lattice.timeline import END
from qjax.lattice.world import Setting
from qjax.logs.log import DEPARTURE
from qjax.stays.desk import LARGEST_GROUP, make_desk
from qjax.stays.layout import lay_out, make_lines, records_of
from qjax.stays.lines import QUEUE
from qjax.stays.regrow import LONGEST
from qjax.stays.sweep import run_sweeps


class Mover:
    """Moves the paths of a setting's busy periods. One thread may use it at a time."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.lines, self.desk = setting, make_lines(setting), make_desk(setting)
        self.ends, self.cyclic = _ends_of_legs(setting), has_cycle(setting.world)
        self.spare = 2 * LONGEST * LARGEST_GROUP + len(setting.world.newcomers) // 4

    @property
    def effort(self) -> float:
        """The cost of a sweep, in tasks at quick lines. A general line weighs all who wait."""
        crowd = self.setting.timeline.gap_crowd[
            self.setting.world.step_gap[self.setting.world.newcomers]
        ]
        return float(np.sum(1 + (self.lines["kind"] == QUEUE).any() * (crowd / 10) ** 2))

    def move(
        self, chain: dict[str, np.ndarray], sweeps: int, prior: Conditionals, elsewhere: np.ndarray
    ) -> np.ndarray:
        """Sweep a chain's path, and between sweeps draw its parameters of `prior`.

        `elsewhere` is the statistics of all else. Returns those plus the new path's.
        """
        world, statistics, rates = self.setting.world, np.empty_like(elsewhere), self.desk.rates
        jumping = prior.rates[np.diff(prior.neighbour_starts)[prior.rates] == 0]
        rates["shape"], rates["low"], rates["high"] = 0.0, prior.low, prior.high
        rates["shape"][jumping] = prior.shape[jumping] + elsewhere[0, jumping]
        rates["rate"][jumping] = prior.rate[jumping] + elsewhere[1, jumping]
        while True:
            yard, roll = lay_out(self.setting, self.lines, chain["records"], self.spare)
            rng, theta = chain["rng"].copy(), chain["theta"].copy()
            self.desk.counts[:] = 0
            work = prior, elsewhere, sweeps, self.ends, self.cyclic, rng, theta, statistics
            if run_sweeps(world, yard, roll, self.desk, *work):
                break
            self.spare *= 2
        chain["rng"][:], chain["theta"][:] = rng, theta
        chain["records"] = records_of(world, yard, roll)
        return statistics


def _ends_of_legs(setting: Setting) -> np.ndarray:
    """Each leg's opening step, once for its beginning and once for its end, in the log's order.

    Where every route is fixed there are none.
    """
    world, period_gaps = setting.world, setting.timeline.period_gaps
    legs = np.flatnonzero(~np.isin(world.step_kind, (DEPARTURE, END)))
    if np.diff(world.place_routes)[: len(setting.network.places)].max() == 1:
        doors = world.step_door[world.newcomers]
        legs = legs[: len(legs) * (np.diff(world.place_routes)[doors].max() > 1)]
    opens = world.step_gap[legs]
    closing = period_gaps[np.searchsorted(period_gaps, opens, side="right")] - 0.5
    gaps = np.concatenate([opens, np.minimum(world.step_gap[legs + 1], closing)])
    return np.tile(legs, 2)[np.argsort(gaps, kind="stable")]
