"""Sweeps of moves over every task, with the parameter steps between them."""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, NetworkArrays
from qjax.dynamics.density import COUNT, EXPOSURE, add_statistics
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.timeline import END
from qjax.lattice.search import has_cycle
from qjax.logs.log import DEPARTURE, SERVICE
from qjax.runtime.compiled import compiled, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.conjugate import Conditionals, draw_parameters
from qjax.samplers.contract import Chain
from qjax.samplers.paths.layout import Readout, StayIndex, lay_out, make_heads, read_out
from qjax.samplers.paths.lines import GENERAL, StationLines
from qjax.samplers.paths.moves.reroute import change_rounds, reroute
from qjax.samplers.paths.moves.retime import retime
from qjax.samplers.paths.moves.scratch import (
    LARGEST_GROUP,
    LONGEST,
    Scratch,
    make_scratch,
    read_parameters,
    set_rates,
)
from qjax.samplers.paths.moves.slides import slide_all

_THOROUGH = 0.1  # of the sweeps
_ALONE, _TOGETHER = 0.35, 0.35  # the chances, at each end of a leg, of rerouting it in these ways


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


class Sweeps(NamedTuple):
    """What to do, and where the results go."""

    number: int
    prior: Conditionals  # of the parameters to draw between sweeps
    others: np.ndarray  # the statistics of all but this path
    ends: np.ndarray  # each leg that may be rerouted, at both of its ends, in the log's order
    cyclic: bool  # whether hidden moves can go round
    out: Readout
    statistics: np.ndarray  # gets `others` plus those of the last path


@compiled
def run_sweeps(
    arrays: NetworkArrays,
    lines: StationLines,
    index: StayIndex,
    scratch: Scratch,
    job: Sweeps,
    rng: np.ndarray,
) -> int:
    """Returns the number of stays in the last path, or -1 if the spare stays ran out."""
    stays = read_out(arrays, lines, index, job.out)
    for sweep in range(job.number):
        if sweep:
            draw_parameters(job.prior, job.statistics, rng, scratch.theta)
        read_parameters(arrays, scratch)
        set_rates(arrays, lines, scratch)
        slide_all(lines, index, scratch, rng)
        thorough = uniform(rng) < _THOROUGH
        for entrance in index.entrances:
            retime(lines, scratch, arrays.step_task, rng, entrance, thorough)
        for end in range(len(job.ends)):
            if index.spare[0] < LONGEST * (LARGEST_GROUP + 1):
                return -1
            legs = _group(arrays, scratch, rng, job.ends, end)
            if legs:
                reroute(arrays, lines, index, scratch, rng, legs)
            if job.cyclic:
                change_rounds(arrays, lines, index, scratch, rng, job.ends[end])
        stays = read_out(arrays, lines, index, job.out)
        for i in range(job.others.size):
            job.statistics.flat[i] = job.others.flat[i]
        add_statistics(arrays, job.out.path, stays, job.statistics)
    return stays


@inlined
def _group(
    arrays: NetworkArrays, scratch: Scratch, rng: np.ndarray, ends: np.ndarray, end: int
) -> int:
    """Choose the legs to reroute, if any, and return their number.

    They are one leg; a task's next few, since a change of class outlasts a leg; or those that begin
    or end one after another, since tasks in one FCFS line can often only change routes together.
    """
    chance, legs = uniform(rng), wide(0)
    if chance > _ALONE + _TOGETHER:
        return legs
    if chance < _ALONE / 3:
        while legs < LARGEST_GROUP and (not legs or arrays.step_kind[ends[end] + legs] == SERVICE):
            scratch.group[legs] = ends[end] + legs
            legs += 1
        return legs
    span = 1 if chance < _ALONE else 2 + int((LARGEST_GROUP - 1) * uniform(rng) ** 2)
    span, backward = min(span, len(ends) - end), uniform(rng) < 0.3
    for i in range(span):
        step, fresh = ends[end + (span - 1 - i if backward else i)], True
        for k in range(legs):
            fresh = fresh and arrays.step_task[scratch.group[k]] != arrays.step_task[step]
        scratch.group[legs] = step
        legs += fresh
    return legs
