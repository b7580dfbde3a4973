"""The host's side of the moves on single tasks."""

import numpy as np

from qjax.inference.conjugate import Conditionals
from qjax.lattice.world import Setting
from qjax.stays.layout import lay_out, make_lines, records_of
from qjax.stays.regrow import LONGEST, RUN
from qjax.stays.sweep import Desk, run_sweeps


class Mover:
    """Moves the paths of a setting's busy periods. One thread may use it at a time."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.lines = setting, make_lines(setting)
        world = setting.world
        self.branching = bool(np.diff(world.place_routes)[world.place_rate >= 0].max() > 1)
        self.branching |= bool(np.bincount(world.route_source[1:]).max() > 1)
        self.spare = 4 * LONGEST + len(world.newcomers) // 4
        self.desk = Desk(
            setting.factors,
            np.zeros(len(setting.factors)),
            np.zeros(len(world.place_rate)),
            np.zeros(len(world.place_rate)),
            np.zeros((2, LONGEST), RUN),
            np.zeros((2, LONGEST + 1), np.int64),
            np.zeros((3, 2), np.int64),
            np.array([4, 0.8]),
        )

    def move(
        self, chain: dict[str, np.ndarray], sweeps: int, prior: Conditionals, elsewhere: np.ndarray
    ) -> np.ndarray:
        """Sweep a chain's path, and between sweeps draw its parameters of `prior`.

        `elsewhere` is the statistics of all else. Returns those plus the new path's.
        """
        world, statistics = self.setting.world, np.empty_like(elsewhere)
        while True:
            yard, roll = lay_out(self.setting, self.lines, chain["records"], self.spare)
            rng, theta = chain["rng"].copy(), chain["theta"].copy()
            self.desk.counts[:] = 0
            work = prior, elsewhere, sweeps, self.branching, rng, theta, statistics
            if run_sweeps(world, yard, roll, self.desk, *work):
                break
            self.spare *= 2
        chain["rng"][:], chain["theta"][:] = rng, theta
        chain["records"] = records_of(world, yard, roll)
        return statistics
