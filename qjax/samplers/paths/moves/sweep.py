"""Sweeps of moves over every task, with the parameter steps between them."""

import numpy as np

from qjax.dynamics.arrays import NetworkArrays
from qjax.logs.log import SERVICE
from qjax.runtime.compiled import compiled, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.conjugate import Conditionals, draw_parameters
from qjax.samplers.paths.accounts import add_service, price
from qjax.samplers.paths.layout import StayIndex
from qjax.samplers.paths.lines import StationLines
from qjax.samplers.paths.moves.cycles import recycle
from qjax.samplers.paths.moves.exchange import LONGEST
from qjax.samplers.paths.moves.reroute import reroute
from qjax.samplers.paths.moves.retime import retime
from qjax.samplers.paths.moves.scratch import LARGEST_GROUP, SLIDES, Desk, read_parameters
from qjax.samplers.paths.moves.slides import slide_all

_THOROUGH = 0.1  # of the sweeps
_ALONE, _TOGETHER = 0.35, 0.35  # the chances, at each end of a leg, of rerouting it in these ways


@compiled
def run_sweeps(
    arrays: NetworkArrays,
    yard: StationLines,
    roll: StayIndex,
    desk: Desk,
    prior: Conditionals,
    elsewhere: np.ndarray,
    sweeps: int,
    ends: np.ndarray,
    cyclic: bool,
    rng: np.ndarray,
    theta: np.ndarray,
    statistics: np.ndarray,
) -> bool:
    """Move the stays and, between sweeps, the parameters of `prior`. False if spares ran out.

    `ends` lists each leg that may be rerouted where it begins and where it ends, in the order of
    the log, and `cyclic` says whether hidden moves can go round. `statistics` gets those of the
    last path plus those from `elsewhere`.
    """
    add_service(yard, desk.service)
    for sweep in range(sweeps):
        if sweep:
            draw_parameters(prior, statistics, rng, theta)
        read_parameters(desk, arrays.place_rate, theta)
        price(yard, desk, arrays.place_rate)
        slide_all(yard, roll.doors, roll.turns, rng, desk.counts[SLIDES])
        thorough = uniform(rng) < _THOROUGH
        for door in roll.doors:
            retime(yard, desk, arrays.step_task, rng, door, thorough)
        for end in range(len(ends)):
            if roll.spare[0] < LONGEST * (LARGEST_GROUP + 1):
                return False
            legs = _group(arrays, desk, rng, ends, end)
            if legs:
                reroute(arrays, yard, roll, desk, rng, theta, legs)
            if cyclic:
                recycle(arrays, yard, roll, desk, rng, ends[end])
        _tally(arrays, yard, roll, desk, elsewhere, statistics)
    return True


@inlined
def _group(arrays: NetworkArrays, desk: Desk, rng: np.ndarray, ends: np.ndarray, end: int) -> int:
    """Choose the legs to reroute, if any, and return their number.

    They are one leg; a task's next few, since a change of class outlasts a leg; or those that begin
    or end one after another, since tasks in one FCFS line can often only change routes together.
    """
    chance, legs = uniform(rng), wide(0)
    if chance > _ALONE + _TOGETHER:
        return legs
    if chance < _ALONE / 3:
        while legs < LARGEST_GROUP and (not legs or arrays.step_kind[ends[end] + legs] == SERVICE):
            desk.group[legs] = ends[end] + legs
            legs += 1
        return legs
    span = 1 if chance < _ALONE else 2 + int((LARGEST_GROUP - 1) * uniform(rng) ** 2)
    span, backward = min(span, len(ends) - end), uniform(rng) < 0.3
    for i in range(span):
        step, fresh = ends[end + (span - 1 - i if backward else i)], True
        for k in range(legs):
            fresh = fresh and arrays.step_task[desk.group[k]] != arrays.step_task[step]
        desk.group[legs] = step
        legs += fresh
    return legs


@inlined
def _tally(
    arrays: NetworkArrays,
    yard: StationLines,
    roll: StayIndex,
    desk: Desk,
    elsewhere: np.ndarray,
    statistics: np.ndarray,
) -> None:
    for row in range(2):
        for i in range(statistics.shape[1]):
            statistics[row, i] = elsewhere[row, i]
    for place in range(len(desk.service)):
        desk.service[place] = 0.0
    add_service(yard, desk.service)
    for place in range(len(desk.service)):
        if arrays.place_rate[place] >= 0:
            statistics[1, arrays.place_rate[place]] += desk.service[place]
    for door in roll.doors:
        stay = yard.stays[door]["after"]
        while stay:
            for k in range(3):
                statistics[0, desk.factors[yard.stays[stay]["term"], k]] += 1
            stay = yard.stays[stay]["after"]
