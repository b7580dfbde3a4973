"""Redrawing the legs of a group of tasks: their routes and times, and a rate of their own."""

import math

import numpy as np

from qjax.dynamics.arrays import NO_MOVE, NetworkArrays
from qjax.dynamics.timeline import PLACEMENT
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import truncated_gamma, uniform
from qjax.samplers.paths.layout import StayIndex, settle
from qjax.samplers.paths.lines import FAR, StationLines
from qjax.samplers.paths.moves.exchange import LONGEST, NEW, OLD, exchange, run_length
from qjax.samplers.paths.moves.legs import ANYWHERE, walk
from qjax.samplers.paths.moves.scratch import JUMPS, REROUTINGS, Desk, read_parameters

_RETIMED = 3  # stays; a leg this short gets new times from cheaper moves


@helper
def reroute(
    arrays: NetworkArrays,
    yard: StationLines,
    roll: StayIndex,
    desk: Desk,
    rng: np.ndarray,
    theta: np.ndarray,
    legs: int,
) -> None:
    """Redraw the first `legs` of `desk.group`, given by their opening steps.

    They belong to different tasks, or else follow each other in one.
    """
    tasks, log_odds = wide(0), 0.0
    spare, new = roll.spare[0], 0
    joined = legs > 1 and desk.group[1] == desk.group[0] + 1
    for k in range(legs):
        step, routes = desk.group[k], desk.routes[tasks]
        old, after = _read_leg(yard.stays, roll.legs[step], desk.runs[tasks, OLD], routes[OLD])
        if old > LONGEST:
            return
        follows, gain = joined and k > 0, 0.0
        routes[NEW, 0] = desk.routes[k - 1, NEW, new] if follows else routes[OLD, 0]
        opened = follows or arrays.step_kind[step] == PLACEMENT
        target = wide(ANYWHERE if joined and k < legs - 1 else yard.stays[after]["place"])
        for side in (NEW, OLD):
            count, weight = walk(
                arrays,
                desk.terms,
                desk.place_rates,
                rng,
                step,
                target,
                routes[side],
                opened,
                side == NEW,
            )
            if not count:
                return
            gain, new = (weight, count) if side == NEW else (gain - weight, new)
            same = not joined and new == old <= (_RETIMED if legs == 1 else 1)
            for i in range(new + 1 if same else 0):
                same = same and routes[NEW, i] == routes[OLD, i]
            if same:
                break
        if not same:
            make_run(arrays, yard, roll, desk, tasks, new, spare)
            tasks, spare, log_odds = tasks + 1, spare - new, log_odds + gain
    if not tasks:
        return
    count_users(arrays, yard, desk, tasks, OLD, -1)
    index, value, gain = _jump(arrays, yard, desk, rng, theta, tasks)
    counts = desk.counts[JUMPS if index >= 0 else REROUTINGS]
    accepted = exchange(yard, rng, desk.runs, tasks, log_odds + gain, desk.group[:0])
    counts[0] += 1
    counts[1] += accepted
    count_users(arrays, yard, desk, tasks, NEW if accepted else OLD, 1)
    if accepted:
        roll.spare[0] = spare
        for task in range(tasks):
            adopt(yard.stays, roll, desk, task)
        if index >= 0:
            theta[index] = value
            read_parameters(desk, arrays.place_rate, theta)


@inlined
def _read_leg(stays: np.ndarray, stay: int, run: np.ndarray, route: np.ndarray) -> tuple[int, int]:
    """Write a leg's run and terms, as far as they fit. Returns its length and the stay after it."""
    count = 0
    while True:
        term, at = stays[stay]["term"], min(count, LONGEST)
        ends = count > 0 and (term & 1 or term == NO_MOVE)
        route[at], run[at]["stay"] = term, 0 if ends else stay
        run[at]["low"], run[at]["high"] = 0.0, FAR
        if ends:
            return count, stay
        count, stay = count + 1, wide(stays[stay]["after"])


@inlined
def make_run(
    arrays: NetworkArrays,
    yard: StationLines,
    roll: StayIndex,
    desk: Desk,
    task: int,
    count: int,
    spare: int,
) -> None:
    """Make the stays of a new route, from the spares below `spare`. It begins as the old did."""
    run, route = desk.runs[task, NEW], desk.routes[task, NEW]
    model = yard.stays[desk.runs[task, OLD, 0]["stay"]]
    period = model["line"] // (arrays.lines.shape[1] - 1)
    run[count]["stay"] = 0
    for i in range(count):
        stay, place = roll.spare[spare - i], arrays.route_target[route[i] >> 1]
        run[i]["stay"], run[i]["low"], run[i]["high"] = stay, 0.0, FAR
        settle(arrays, yard, stay, period, place)
        own = yard.stays[stay]
        own["term"], own["rate"] = route[i], desk.place_rates[place]
        own["step"], own["cut"] = model["step"] + (i > 0) * (route[0] & 1), route[i + 1] == NO_MOVE
        own["low"], own["high"] = (0.0, FAR) if i else (model["low"], model["high"])
        own["option"] = 0 if i else model["option"]


@inlined
def adopt(stays: np.ndarray, roll: StayIndex, desk: Desk, task: int) -> None:
    """Put a new run in its task's chain of stays, and the old one among the spares."""
    old, new = desk.runs[task, OLD], desk.runs[task, NEW]
    before, after = wide(stays[old[0]["stay"]]["before"]), wide(0)
    for i in range(run_length(old)):
        roll.spare[0] += 1
        roll.spare[roll.spare[0]], after = old[i]["stay"], stays[old[i]["stay"]]["after"]
    count, first = run_length(new), stays[new[0]["stay"]]
    if first["term"] & 1:
        roll.legs[first["step"]] = new[0]["stay"]
    stays[after]["term"] = desk.routes[task, NEW, count]
    for i in range(count + 1):
        stay = new[i]["stay"] if i < count else after
        stays[before]["after"], stays[stay]["before"] = stay, before
        before = stay


@inlined
def count_users(
    arrays: NetworkArrays, yard: StationLines, desk: Desk, tasks: int, side: int, sign: int
) -> None:
    for task in range(tasks):
        for i in range(run_length(desk.runs[task, side])):
            place = yard.stays[desk.runs[task, side, i]["stay"]]["place"]
            desk.rates[arrays.place_rate[place]]["users"] += sign


@inlined
def _jump(
    arrays: NetworkArrays,
    yard: StationLines,
    desk: Desk,
    rng: np.ndarray,
    theta: np.ndarray,
    tasks: int,
) -> tuple[int, float, float]:
    """Perhaps propose a new value for a rate that no other stay has: its index or -1, the value,
    and what that adds to the log odds.

    A rate that no stay has is drawn from its prior. Under a wide prior it would then be too
    large for any task to take that route again, unless the two change together.
    """
    stays, index = yard.stays, len(theta)
    for task in range(tasks):
        for side in (OLD, NEW):
            for i in range(run_length(desk.runs[task, side])):
                rate = arrays.place_rate[stays[desk.runs[task, side, i]["stay"]]["place"]]
                if desk.rates[rate]["shape"] > 0 and not desk.rates[rate]["users"]:
                    index = min(index, rate)
    if index == len(theta) or uniform(rng) < 0.5:
        return -1, 0.0, 0.0
    prior, value, gain = desk.rates[index], theta[index], 0.0
    first, last = desk.runs[0, OLD, 0]["stay"], desk.runs[0, OLD, run_length(desk.runs[0, OLD]) - 1]
    typical = 2 / (yard.marks[2 * last["stay"] + 1]["time"] - yard.marks[2 * first]["time"])
    for side in (OLD, NEW):
        if side == NEW:
            chance = uniform(rng)
            value = typical * chance / (1 - chance)
        used = False
        for task in range(tasks):
            for i in range(run_length(desk.runs[task, side])):
                own = stays[desk.runs[task, side, i]["stay"]]
                if arrays.place_rate[own["place"]] == index:
                    used, own["rate"] = True, value
                    gain += 0.0 if own["cut"] else math.log(value / theta[index])
        if used:  # The prior's density over that of a log-logistic proposal.
            weight = prior["shape"] * math.log(prior["rate"] * value) - prior["rate"] * value
            weight += math.log(2 + value / typical + typical / value) - math.lgamma(prior["shape"])
            gain += weight if side == NEW else -weight
        elif side == NEW:
            value = truncated_gamma(rng, prior["shape"], prior["rate"], 0.0, math.inf)
    return index, value, gain if prior["low"] <= value <= prior["high"] else -math.inf
