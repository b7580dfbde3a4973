"""Choosing the clamps of a crowded busy period, and adding its virtual jumps.

A period is cut into *windows*. In each, a few tasks are *free*, at every station or at one or
two, and all other moves are clamped. Nothing in that choice looks at the path.

The paper thins by a dominating rate. Here virtual jumps come at a rate U of their own, and the
time between nodes is weighed exactly (Rao and Teh, 2012), so a very fast station costs nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import NetworkArrays
from qjax.dynamics.states import (
    apply_move,
    enter_gap,
    line_end,
    place_of,
    position_of,
    serving,
    station_of,
    step_of,
)
from qjax.dynamics.terms import NO_MOVE
from qjax.runtime.compiled import helper, inlined, record, wide
from qjax.runtime.rng import exponential, scramble, uniform

THINNING = 1.5  # virtual jumps for each service that the free tasks are due


# `first` and `end` count the jumps of its frame. `most` tasks may be free at a time, of `peak`.
WINDOW = record(
    i8="first_gap end_gap first end first_layer end_layer scheme band pinned most peak",
    f8="openness background limited load",
)


class Clamps(NamedTuple):
    """What is free in the current window, how much may be, and the rates that decide."""

    step: np.ndarray  # [step] whether its task is free
    station: np.ndarray  # [station]
    levels: np.ndarray  # [scheme, band] log of the free tasks at a time; below 0, of the openness
    schemes: np.ndarray  # the stations worth freeing alone; scheme 0 frees all
    gap_crowd: np.ndarray
    last_gap: np.ndarray  # [step] the gap of its task's last step
    leaving: np.ndarray  # [gap + 1] scratch: the free tasks that leave in it
    clamp: float  # the paper's p, on top of all this
    terms: np.ndarray
    place_rates: np.ndarray


@inlined
def hazards(
    arrays: NetworkArrays, free: Clamps, gap: int, state: np.ndarray
) -> tuple[float, float]:
    """A state's whole service rate, and the part of it that belongs to free moves."""
    whole, unclamped, first = 0.0, 0.0, 1
    while first <= state[0]:
        end, station = line_end(state, first), station_of(state[first])
        served, each = serving(arrays, gap, station, end - first)
        all_here, free_here = 0.0, 0.0
        for position in range(first, first + served):
            rate = free.place_rates[place_of(state[position])]
            all_here += rate
            free_here += rate * free.step[step_of(state[position])]
        whole += each * all_here
        unclamped += each * free_here * free.station[station]
        first = end
    return whole, unclamped


@inlined
def virtual_rate(arrays: NetworkArrays, window: np.void, gap: int, unclamped: float) -> float:
    """U, before the openness thins it."""
    return THINNING * unclamped + window["background"] + window["load"] * arrays.gap_boost[gap, 0]


@inlined
def _set_free(arrays: NetworkArrays, free: Clamps, step: int, value: bool) -> None:
    task = arrays.step_task[step]
    while step < len(arrays.step_task) and arrays.step_task[step] == task:
        free.step[step] = value
        step += 1


@helper
def draw_window(
    arrays: NetworkArrays,
    free: Clamps,
    rng: np.ndarray,
    first: int,
    state: np.ndarray,
    window: np.void,
) -> None:
    """Draw a window that starts at gap `first`, and what is free in it."""
    crowd = max(free.gap_crowd[first], 2)
    end, total, span, peak = first, 0, 0.0, 0
    length = 2 * uniform(rng) if arrays.gap_fresh[first] else uniform(rng) + 0.5
    while end == first or not (arrays.gap_fresh[end] or end - first > length * (24 + 8 * crowd)):
        total, span = total + free.gap_crowd[end], span + arrays.gap_length[end]
        peak, end = max(peak, free.gap_crowd[end]), end + 1
        crowd = max(total / (end - first), 1.0)
    band = min(int(math.log2(crowd + 1)), free.levels.shape[1] - 1)
    scheme = 0
    if len(free.schemes) > 1 and peak > math.exp(free.levels[0, band]) and uniform(rng) < 0.6:
        scheme = 1 + int(uniform(rng) * len(free.schemes))
    for station in range(len(free.station)):
        free.station[station] = scheme == 0
    if scheme:
        free.station[free.schemes[scheme - 1]] = True
    level = math.exp(free.levels[scheme, band])
    most = max(int(level * (0.7 + 0.6 * uniform(rng)) + uniform(rng)), 1 + (uniform(rng) < 0.2))
    window["scheme"], window["band"], window["limited"] = scheme, band, most < peak or level < 1
    window["openness"], window["load"] = min(level, 1.0) * (1 - free.clamp), min(most / crowd, 1.0)
    window["background"] = 0.4 * window["load"] * (end - first) / span if span > 0 else 0.0
    window["first_gap"], window["end_gap"], window["pinned"] = first, end, not arrays.gap_fresh[end]
    window["most"], window["peak"] = most, peak

    # Free neighbours, or tasks at random. Who is inside at a gap's start is known from the log.
    neighbours, salt = uniform(rng) < 0.5, np.uint64(uniform(rng) * 2.0**52)
    oldest, newest = len(arrays.step_task), 0
    for i in range(1, state[0] + 1):
        _set_free(arrays, free, step_of(state[i]), False)
        oldest, newest = min(oldest, step_of(state[i])), max(newest, step_of(state[i]))
    pivot = oldest + uniform(rng) * (newest - oldest)
    for _ in range(min(most, state[0])):
        chosen, best = 0, math.inf
        for i in range(1, state[0] + 1):
            step = step_of(state[i])
            key = abs(step - pivot) if neighbours else float(scramble(salt + np.uint64(step)))
            if key < best and not free.step[step]:
                chosen, best = step, key
        _set_free(arrays, free, chosen, True)
    _admit(arrays, free, rng, window, state, 1.0 if neighbours else 2 * most / crowd)


@inlined
def _admit(
    arrays: NetworkArrays,
    free: Clamps,
    rng: np.ndarray,
    window: np.void,
    state: np.ndarray,
    chance: float,
) -> None:
    """Free each newcomer by chance, while fewer than `most` free tasks are inside."""
    first, end, most = window["first_gap"], window["end_gap"], window["most"]
    leaving, inside = free.leaving, 0
    for gap in range(first, end):
        leaving[gap] = 0
    for i in range(1, state[0] + 1):
        if free.step[step_of(state[i])]:
            inside += 1
            leaving[min(free.last_gap[step_of(state[i])], end)] += 1
    # The first tasks of a period must not always be the ones to fill the quota.
    waiting = int(uniform(rng) * max(window["peak"] - most + 1, 0)) if state[0] == 0 else 0
    for gap in range(first, end):
        newcomers = arrays.gap_newcomers[gap + 1] - arrays.gap_newcomers[gap]
        turn = int(uniform(rng) * newcomers) if newcomers > 1 else 0
        for i in range(newcomers):
            step = arrays.newcomers[arrays.gap_newcomers[gap] + (i + turn) % newcomers]
            freed = inside < most and waiting <= 0 and uniform(rng) < chance
            _set_free(arrays, free, step, freed)
            waiting -= 1
            if freed:
                inside += 1
                leaving[min(free.last_gap[step], end)] += 1
        inside -= leaving[gap]


class Walk(NamedTuple):
    """How far the old path has been followed."""

    jumps: np.ndarray
    done: np.ndarray  # [1] how many of them
    state: np.ndarray


@helper
def make_frame(
    arrays: NetworkArrays,
    free: Clamps,
    rng: np.ndarray,
    window: np.void,
    old: Walk,
    frame: np.ndarray,
) -> bool:
    """Follow the old path through a window, clamp its jumps and add virtual ones.

    They are written to `frame` from `window["first"]` on. Returns False if they do not fit.
    """
    jumps, state, at, used = old.jumps, old.state, old.done[0], window["first"]
    while at < len(jumps) and jumps[at]["gap"] < window["end_gap"]:
        jump = jumps[at]
        gap, step, term, time = wide(jump["gap"]), jump["step"], jump["term"], jump["offset"]
        opening = at == 0 or jumps[at - 1]["gap"] != gap
        at, is_open = at + 1, False
        if opening:
            enter_gap(arrays, gap, state)
        if term != NO_MOVE:
            position = position_of(state, step)
            is_open = free.step[step] and (opening or free.station[station_of(state[position])])
            is_open = is_open and (window["openness"] == 1 or uniform(rng) < window["openness"])
            apply_move(arrays, gap, state, position, jump["term"], jump["option"])
        more = at < len(jumps) and jumps[at]["gap"] == gap
        until = jumps[at]["offset"] if more else arrays.gap_length[gap]
        rate = virtual_rate(arrays, window, gap, hazards(arrays, free, gap, state)[1])
        rate *= window["openness"]
        while True:
            if used == len(frame):
                return False
            frame[used] = jump
            frame[used]["term"], frame[used]["offset"], frame[used]["open"] = term, time, is_open
            used, term, is_open = used + 1, NO_MOVE, True
            time += exponential(rng) / rate if rate > 0 else math.inf
            if time >= until:
                break
    window["end"], old.done[0] = used, at
    return True
