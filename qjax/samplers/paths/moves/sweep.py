"""Sweeps of moves over every task, with the parameter steps between them."""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import NetworkArrays
from qjax.dynamics.density import add_statistics
from qjax.logs.log import SERVICE
from qjax.runtime.compiled import compiled, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.conjugate import Conditionals, draw_parameters
from qjax.samplers.paths.lines.layout import Readout, StayIndex, read_out
from qjax.samplers.paths.lines.links import StationLines
from qjax.samplers.paths.moves.cycles import change_rounds
from qjax.samplers.paths.moves.reroute import reroute
from qjax.samplers.paths.moves.retime import retime
from qjax.samplers.paths.moves.scratch import (
    LARGEST_GROUP,
    LONGEST,
    SLIDES,
    Scratch,
    read_parameters,
    set_rates,
)
from qjax.samplers.paths.moves.slides import slide_all

_THOROUGH = 0.1  # of the sweeps
_ALONE, _TOGETHER = 0.35, 0.35  # the chances, at each end of a leg, of rerouting it in these ways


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
        slide_all(lines, index, rng, scratch.counts[SLIDES])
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
