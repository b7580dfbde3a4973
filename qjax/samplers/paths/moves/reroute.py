"""Redrawing the routes and times of *legs*: a task's stays between two of its steps in the log.

A proposal walks the routes that the log allows, each by the value of its term. So the weight of a
leg over its chance of being proposed is the product of the sums that the walk divides by.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import NetworkArrays
from qjax.dynamics.replay import FAR
from qjax.dynamics.states import can_hide, can_show, terms_from
from qjax.dynamics.terms import NO_MOVE, is_recorded, route_of
from qjax.dynamics.timeline import END
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import truncated_gamma, uniform
from qjax.samplers.paths.layout import StayIndex, locate
from qjax.samplers.paths.lines import entry_time, exit_time
from qjax.samplers.paths.moves.pickups import pass_calls
from qjax.samplers.paths.moves.retime import exchange, length_of
from qjax.samplers.paths.moves.scratch import (
    LONGEST,
    NEW,
    OLD,
    RATE_JUMPS,
    REROUTINGS,
    Scratch,
    count_move,
    read_parameters,
)
from qjax.samplers.paths.records import TURN, StationLines

ANYWHERE = -2  # as the target of a leg
_STUCK = -1
_RETIMED = 3  # stays; a leg this short gets new times from cheaper moves


class Leg(NamedTuple):
    """What the log requires of a route."""

    step: int  # that begins it
    target: int  # the place that the next step must lead to, or ANYWHERE
    opened: bool  # whether the move that takes `step` is already chosen


@inlined
def _choose(
    arrays: NetworkArrays, terms: np.ndarray, place: int, leg: Leg, stop: float, pick: float
) -> tuple[int, float]:
    """The term at which the running sum over the ways out of a place passes `pick`, and the sum.

    The ways are the leg's opening step; or once that is taken hidden moves, the next step, and
    stopping, which weighs `stop`.
    """
    total, chosen = stop, NO_MOVE if pick < stop else _STUCK
    for term in terms_from(arrays, place):
        route, step = route_of(term), leg.step + leg.opened
        if is_recorded(term):
            fits = not leg.opened or leg.target in (ANYWHERE, wide(arrays.route_target[route]))
            fits = fits and can_show(arrays, step, route)
        else:
            fits = leg.opened and can_hide(arrays, step, route)
        if fits:
            total += terms[term]
            chosen = term if chosen == _STUCK and pick < total else chosen
    return chosen, total


@inlined
def walk(
    arrays: NetworkArrays,
    scratch: Scratch,
    rng: np.ndarray,
    leg: Leg,
    route: np.ndarray,
    draw: bool,
) -> tuple[int, float]:
    """The number of stays of a leg, and the log of its weight over its chance.

    `route` holds its terms, from the one that opens it to the one that ends it. To `draw`
    replaces them, but not the first if the leg is opened. A walk that fails has no stays.
    """
    place, odds, weight = wide(arrays.route_source[route_of(route[0])]), 1.0, 0.0
    for i in range(LONGEST + 1):
        stop = scratch.place_rates[place] if i and arrays.step_kind[leg.step + 1] == END else 0.0
        if i or not leg.opened:
            total, rest = 0.0, Leg(leg.step, leg.target, i > 0)
            for again in range(1 + draw):
                pick = uniform(rng) * total if again else 0.0
                term, total = _choose(arrays, scratch.terms, place, rest, stop, pick)
            if draw:
                route[i] = term
            if route[i] == _STUCK or not total > 0:
                return 0, 0.0
            odds *= total / stop if route[i] == NO_MOVE else total
            if not 1e-100 < odds < 1e100:
                odds, weight = 1.0, weight + math.log(odds)
        if i and (is_recorded(route[i]) or route[i] == NO_MOVE):
            return i, weight + math.log(odds)
        place = wide(arrays.route_target[route_of(route[i])])
    return 0, 0.0


@helper
def reroute(
    arrays: NetworkArrays,
    lines: StationLines,
    index: StayIndex,
    scratch: Scratch,
    rng: np.ndarray,
    legs: int,
) -> None:
    """Redraw the first `legs` of `scratch.group`, given by their opening steps.

    Those of one task must follow each other, and may then meet at other places than before.
    """
    tasks, log_odds = wide(0), 0.0
    spare, new = index.spare[0], 0
    for k in range(legs):
        step, routes, segments = scratch.group[k], scratch.routes[tasks], scratch.segments[tasks]
        old, after = _read_leg(lines.stays, index.legs[step], segments[OLD], routes[OLD])
        if old > LONGEST:
            return
        follows, gain = k > 0 and scratch.group[k - 1] == step - 1, 0.0
        leads = k < legs - 1 and scratch.group[k + 1] == step + 1
        routes[NEW, 0] = scratch.routes[tasks - 1, NEW, new] if follows else routes[OLD, 0]
        target = wide(ANYWHERE if leads else lines.stays[after]["place"])
        leg = Leg(step, target, follows)
        for side in (NEW, OLD):
            count, weight = walk(arrays, scratch, rng, leg, routes[side], side == NEW)
            if not count:
                return
            gain, new = (weight, count) if side == NEW else (gain - weight, new)
            same = not (follows or leads) and new == old <= (_RETIMED if legs == 1 else 1)
            for i in range(new + 1 if same else 0):
                same = same and routes[NEW, i] == routes[OLD, i]
            if same:
                break
        if not same:
            make_segment(arrays, lines, scratch, tasks, new, index.spare[: spare + 1])
            if len(lines.calls) > 1 and not pass_calls(lines, rng, segments):
                return
            tasks, spare, log_odds = tasks + 1, spare - new, log_odds + gain
    if not tasks:
        return
    count_users(arrays, lines, scratch, tasks, OLD, -1)
    which, value, gain = _jump_rate(arrays, lines, scratch, rng, tasks)

    accepted = exchange(lines, rng, scratch.segments, tasks, log_odds + gain, scratch.group[:0])
    count_move(scratch, RATE_JUMPS if which >= 0 else REROUTINGS, accepted)
    count_users(arrays, lines, scratch, tasks, NEW if accepted else OLD, 1)
    if accepted:
        index.spare[0] = spare
        for task in range(tasks):
            adopt(lines.stays, index, scratch, task)
        if which >= 0:
            scratch.theta[which] = value
            read_parameters(arrays, scratch)


@inlined
def _read_leg(
    stays: np.ndarray, stay: int, segment: np.ndarray, route: np.ndarray
) -> tuple[int, int]:
    """Write a leg's stays and terms, as far as they fit. Returns its length and the next stay."""
    count = 0
    while True:
        term, at = stays[stay]["term"], min(count, LONGEST)
        ends = count > 0 and (is_recorded(term) or term == NO_MOVE)
        route[at], segment[at]["stay"] = term, 0 if ends else stay
        segment[at]["low"], segment[at]["high"] = -FAR, FAR
        if ends:
            return count, stay
        count, stay = count + 1, wide(stays[stay]["after"])


@inlined
def make_segment(
    arrays: NetworkArrays,
    lines: StationLines,
    scratch: Scratch,
    task: int,
    count: int,
    spares: np.ndarray,
) -> None:
    """Make the stays of a new route, from the last `spares`. It begins as the old did."""
    segment, route = scratch.segments[task, NEW], scratch.routes[task, NEW]
    model = lines.stays[scratch.segments[task, OLD, 0]["stay"]]
    period = model["line"] // (arrays.lines.shape[1] - 1)
    segment[count]["stay"] = 0
    for i in range(count):
        stay, place = spares[-1 - i], wide(arrays.route_target[route_of(route[i])])
        segment[i]["stay"], segment[i]["low"], segment[i]["high"] = stay, -FAR, FAR
        locate(arrays, lines, stay, period, place)
        own = lines.stays[stay]
        own["term"], own["rate"] = route[i], scratch.place_rates[place]
        own["step"] = model["step"] + (i > 0 and is_recorded(route[0]))
        own["cut"] = route[i + 1] == NO_MOVE
        own["low"], own["high"] = (-FAR, FAR) if i else (model["low"], model["high"])
        if not i and model["latent"] != TURN:  # Any other option is about to be drawn.
            own["option"], own["latent"] = model["option"], model["latent"] or own["latent"]


@inlined
def adopt(stays: np.ndarray, index: StayIndex, scratch: Scratch, task: int) -> None:
    """Put a new segment in its task's chain of stays, and the old one among the spares."""
    old, new = scratch.segments[task, OLD], scratch.segments[task, NEW]
    before, after = wide(stays[old[0]["stay"]]["before"]), wide(0)
    for i in range(length_of(old)):
        index.spare[0] += 1
        index.spare[index.spare[0]], after = old[i]["stay"], stays[old[i]["stay"]]["after"]
    count, first = length_of(new), stays[new[0]["stay"]]
    if is_recorded(first["term"]):
        index.legs[first["step"]] = new[0]["stay"]
    stays[after]["term"] = scratch.routes[task, NEW, count]
    for i in range(count + 1):
        stay = new[i]["stay"] if i < count else after
        stays[before]["after"], stays[stay]["before"] = stay, before
        before = stay


@inlined
def count_users(
    arrays: NetworkArrays, lines: StationLines, scratch: Scratch, tasks: int, side: int, sign: int
) -> None:
    for task in range(tasks):
        for i in range(length_of(scratch.segments[task, side])):
            place = lines.stays[scratch.segments[task, side, i]["stay"]]["place"]
            scratch.rates[arrays.place_rate[place]]["users"] += sign


@inlined
def _jump_rate(
    arrays: NetworkArrays, lines: StationLines, scratch: Scratch, rng: np.ndarray, tasks: int
) -> tuple[int, float, float]:
    """Perhaps propose a new value for a rate that no other stay has: its index or -1, the value,
    and what that adds to the log odds.

    A rate that no stay has is drawn from its prior. Under a wide prior it would then be too
    large for any task to take that route again, unless the two change together.
    """
    stays, theta, which = lines.stays, scratch.theta, len(scratch.theta)
    for task in range(tasks):
        for side in (OLD, NEW):
            for i in range(length_of(scratch.segments[task, side])):
                rate = arrays.place_rate[stays[scratch.segments[task, side, i]["stay"]]["place"]]
                if scratch.rates[rate]["shape"] > 0 and not scratch.rates[rate]["users"]:
                    which = min(which, rate)
    if which == len(theta) or uniform(rng) < 0.5:
        return -1, 0.0, 0.0
    prior, value, gain = scratch.rates[which], theta[which], 0.0
    old = scratch.segments[0, OLD]
    first, last = old[0]["stay"], old[length_of(old) - 1]["stay"]
    typical = 2 / (exit_time(lines.marks, last) - entry_time(lines.marks, first))
    for side in (OLD, NEW):
        if side == NEW:
            chance = uniform(rng)
            value = typical * chance / (1 - chance)
        used = False
        for task in range(tasks):
            for i in range(length_of(scratch.segments[task, side])):
                own = stays[scratch.segments[task, side, i]["stay"]]
                if arrays.place_rate[own["place"]] == which:
                    used, own["rate"] = True, value
                    gain += 0.0 if own["cut"] else math.log(value / theta[which])
        if used:  # The prior's density over that of a log-logistic proposal.
            weight = prior["shape"] * math.log(prior["rate"] * value) - prior["rate"] * value
            weight += math.log(2 + value / typical + typical / value) - math.lgamma(prior["shape"])
            gain += weight if side == NEW else -weight
        elif side == NEW:
            value = truncated_gamma(rng, prior["shape"], prior["rate"], 0.0, math.inf)
    return which, value, gain if prior["low"] <= value <= prior["high"] else -math.inf
