"""Sweeps of moves over every task, with the parameter steps between them."""

from typing import NamedTuple

import numpy as np

from qjax.chance import uniform
from qjax.compiled import compiled, helper, inlined
from qjax.inference.conjugate import Conditionals, draw_parameters
from qjax.lattice.world import NO_MOVE, World
from qjax.stays.accounts import add_service, price
from qjax.stays.layout import Roll, settle
from qjax.stays.legs import walk
from qjax.stays.lines import FAR, OUTSIDE, SINGLE, Yard
from qjax.stays.regrow import LONGEST, NEW, OLD, exchange, slide

SLIDES, RETIMINGS, REROUTINGS = range(3)


class Desk(NamedTuple):
    """What a sweep reads of the parameters, and its scratch space."""

    factors: np.ndarray  # as in `Setting`
    terms: np.ndarray
    place_rates: np.ndarray
    service: np.ndarray  # [place]
    runs: np.ndarray  # [side, LONGEST] of RUN
    routes: np.ndarray  # [side, LONGEST + 1] terms
    counts: np.ndarray  # [kind of move, (tried, accepted)]
    knobs: np.ndarray


@compiled
def run_sweeps(
    world: World,
    yard: Yard,
    roll: Roll,
    desk: Desk,
    prior: Conditionals,
    elsewhere: np.ndarray,
    sweeps: int,
    branching: bool,
    rng: np.ndarray,
    theta: np.ndarray,
    statistics: np.ndarray,
) -> bool:
    """Move the stays and, between sweeps, the parameters of `prior`. False if spares ran out.

    `statistics` gets those of the last path plus those from `elsewhere`.
    """
    add_service(yard, desk.service)
    for sweep in range(sweeps):
        if sweep:
            draw_parameters(prior, statistics, rng, theta)
        _read_parameters(world, desk, theta)
        price(yard, desk.place_rates)
        for _ in range(int(desk.knobs[0])):
            _slide_all(yard, roll, rng, desk.counts[SLIDES], desk.knobs[1])
        for task in range(len(roll.doors)):
            _retime(yard, desk.runs, rng, roll.doors[task], desk.counts[RETIMINGS])
            stay = np.int64(yard.stays[roll.doors[task]]["after"])
            while yard.stays[stay]["kind"] != OUTSIDE:
                if roll.spare[0] < LONGEST:
                    return False
                stay = _reroute(world, yard, roll, desk, rng, task, stay, branching)
        _tally(world, yard, roll, desk, elsewhere, statistics)
    return True


@inlined
def _read_parameters(world: World, desk: Desk, theta: np.ndarray) -> None:
    size = len(theta)
    for term in range(len(desk.terms)):
        desk.terms[term] = 1.0
        for i in desk.factors[term]:
            if i < 2 * size:
                desk.terms[term] *= theta[i] if i < size else 1 - theta[i - size]
    for place in range(len(desk.place_rates)):
        desk.place_rates[place] = theta[world.place_rate[place]] * (world.place_rate[place] >= 0)


@inlined
def _tally(
    world: World, yard: Yard, roll: Roll, desk: Desk, elsewhere: np.ndarray, statistics: np.ndarray
) -> None:
    for row in range(2):
        for i in range(statistics.shape[1]):
            statistics[row, i] = elsewhere[row, i]
    for place in range(len(desk.service)):
        desk.service[place] = 0.0
    add_service(yard, desk.service)
    for place in range(len(desk.service)):
        if world.place_rate[place] >= 0:
            statistics[1, world.place_rate[place]] += desk.service[place]
    for door in roll.doors:
        stay = yard.stays[door]["after"]
        while stay:
            for k in range(3):
                statistics[0, desk.factors[yard.stays[stay]["term"], k]] += 1
            stay = yard.stays[stay]["after"]


@inlined
def _is_loose(stays: np.ndarray, stay: int) -> bool:
    """Whether the log leaves the beginning of a stay open."""
    return bool(stays[stay]["low"] < stays[stay]["high"])


@inlined
def _can_slide(stays: np.ndarray, stay: int) -> bool:
    left, right = stays[stays[stay]["before"]], stays[stay]
    apart = left["kind"] != right["kind"] or left["line"] != right["line"]
    return bool(left["kind"] <= SINGLE and right["kind"] <= SINGLE and apart)


@helper
def _slide_all(yard: Yard, roll: Roll, rng: np.ndarray, counts: np.ndarray, p: float) -> None:
    stays, mirror = yard.stays, uniform(rng) < p
    tried = accepted = 0
    for door in roll.doors:
        stay = np.int64(stays[door]["after"])
        while stay:
            if _is_loose(stays, stay) and _can_slide(stays, stay):
                tried += 1
                accepted += slide(yard.marks, stays, rng, stay, mirror)
            stay = np.int64(stays[stay]["after"])
    counts[0] += tried
    counts[1] += accepted


@inlined
def _retime(
    yard: Yard, runs: np.ndarray, rng: np.ndarray, door: int, counts: np.ndarray
) -> None:
    """Redraw each open time of a task that cannot slide, and each pair of them in a row.

    A pair lets the task change its place in the line between them.
    """
    stays, stay = yard.stays, np.int64(yard.stays[door]["after"])
    while stay:
        for count in range(2, 4):
            after = stays[stay]["after"]
            wanted = after and _is_loose(stays, after) if count == 3 else not _can_slide(stays, stay)
            if not (wanted and _is_loose(stays, stay)):
                continue
            at, narrow = np.int64(stays[stay]["before"]), uniform(rng) < 0.3
            for i in range(count):
                low, high = stays[at]["low"], stays[at]["high"]
                if narrow and i:
                    width = 3 / max(stays[at]["rate"], stays[stays[at]["before"]]["rate"])
                    start = yard.marks[2 * at]["time"] - uniform(rng) * width
                    low, high = max(low, start), min(high, start + width)
                for side in (OLD, NEW):
                    runs[side, i]["stay"], runs[side, i]["low"] = at, low
                    runs[side, i]["high"] = high
                at = np.int64(stays[at]["after"])
            counts[0] += 1
            counts[1] += exchange(yard, rng, runs, count, count, 0.0)
        stay = np.int64(stays[stay]["after"])


@inlined
def _reroute(
    world: World,
    yard: Yard,
    roll: Roll,
    desk: Desk,
    rng: np.ndarray,
    task: int,
    first: int,
    branching: bool,
) -> int:
    """Redraw the leg that begins with a stay. Returns the stay after the leg."""
    stays, runs, routes, spare = yard.stays, desk.runs, desk.routes, roll.spare
    old, after = 0, first
    while True:
        term = stays[after]["term"]
        if old <= LONGEST:
            routes[OLD, old] = term
        if old and (term & 1 or term == NO_MOVE):
            break
        if old < LONGEST:
            runs[OLD, old]["stay"], runs[OLD, old]["low"], runs[OLD, old]["high"] = after, 0.0, FAR
        old, after = old + 1, np.int64(stays[after]["after"])
    if old > LONGEST or (old <= 3 and not branching):
        return after
    step, target, routes[NEW, 0] = stays[first]["step"], stays[after]["place"], routes[OLD, 0]
    log_odds, new = 0.0, 0
    for side in range(NEW, OLD - 1, -1):
        count, weight = walk(
            world, desk.terms, desk.place_rates, rng, step, target, routes[side], side == NEW
        )
        same = side == NEW and count == old <= 3  # `_retime` serves those.
        for i in range(count + 1 if same else 0):
            same = same and routes[NEW, i] == routes[OLD, i]
        if same or not count:
            return after
        log_odds, new = (weight, count) if side == NEW else (log_odds - weight, new)
    for i in range(new):
        stay = spare[spare[0] - i]
        runs[NEW, i]["stay"], runs[NEW, i]["low"], runs[NEW, i]["high"] = stay, 0.0, FAR
        own, place = stays[stay], world.route_target[routes[NEW, i] >> 1]
        settle(world, yard, stay, roll.periods[task], place)
        own["term"], own["step"], own["rate"] = routes[NEW, i], step + 1, desk.place_rates[place]
        own["low"], own["high"], own["cut"] = 0.0, FAR, routes[NEW, i + 1] == NO_MOVE
    own, model = stays[runs[NEW, 0]["stay"]], stays[first]
    own["step"], own["option"] = step, model["option"]
    own["low"], own["high"] = model["low"], model["high"]
    desk.counts[REROUTINGS, 0] += 1
    if exchange(yard, rng, runs, old, new, log_odds):
        desk.counts[REROUTINGS, 1] += 1
        stays[after]["term"], before = routes[NEW, new], np.int64(model["before"])
        for i in range(new + 1):
            stay = runs[NEW, i]["stay"] if i < new else after
            stays[before]["after"], stays[stay]["before"] = stay, before
            before = stay
        spare[0] += old - new
        for i in range(old):
            spare[spare[0] - i] = runs[OLD, i]["stay"]
    return after
