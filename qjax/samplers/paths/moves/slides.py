"""The cheapest move: one time slides, and only the span that it crosses is weighed."""

import math

import numpy as np

from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.lines import QUEUE, SERVERS, SHARED, SINGLE, StationLines, is_loose, share
from qjax.samplers.paths.moves.orders import merge, separate

_PASSES, _MIRRORED = 4, 0.85  # in a sweep, and the share of them that mirror


@inlined
def can_slide(stays: np.ndarray, stay: int) -> bool:
    left, right = stays[stays[stay]["before"]], stays[stay]
    apart = left["kind"] != right["kind"] or left["line"] != right["line"]
    return bool(left["kind"] != QUEUE and right["kind"] != QUEUE and apart)


@helper
def slide_all(
    yard: StationLines, doors: np.ndarray, turns: np.ndarray, rng: np.ndarray, counts: np.ndarray
) -> None:
    """Slide every time that can, a few times over, and count the tries and the successes.

    They take `turns` in an order that no slide changes: that of an FCFS line, or else of the tasks.
    """
    marks, stays, used = yard.marks, yard.stays, 0
    separate(yard)
    for line in range(len(yard.lines)):
        at = marks[4 * line]["later"]
        while at != 4 * line + 2 and yard.lines[line]["kind"] in (SINGLE, SERVERS):
            turns[used] = at >> 1
            used += is_loose(stays, at >> 1) and can_slide(stays, at >> 1)
            at = marks[at]["later"]
    for door in doors:
        stay = wide(stays[door]["after"])
        while stay:
            turns[used] = stay
            if is_loose(stays, stay) and stays[stay]["kind"] not in (SINGLE, SERVERS):
                used += can_slide(stays, stay)
            stay = wide(stays[stay]["after"])
    for _ in range(_PASSES):
        mirror = uniform(rng) < _MIRRORED
        for turn in range(used):
            counts[1] += _slide(yard, rng, turns[turn], mirror)
        counts[0] += used
    merge(yard)


@inlined
def _slide(yard: StationLines, rng: np.ndarray, stay: int, mirror: bool) -> bool:
    """Move the beginning of a stay, keeping the orders of every FCFS line.

    To `mirror` the time in its range trades the spans on its two sides. Done to one task after
    another, that carries a span along a whole queue, where random steps would only diffuse.
    """
    marks, stays = yard.marks, yard.stays
    right, before = stays[stay], wide(stays[stay]["before"])
    left, old = stays[before], marks[2 * stay]["time"]
    low = max(right["low"], marks[2 * before]["time"])
    high = min(right["high"], marks[2 * stay + 1]["time"])
    own = behind = onward = pace = came = freed = 0.0
    if left["kind"] in (SINGLE, SERVERS):
        single = left["kind"] == SINGLE
        link = marks[2 * before + 1 - single]
        low = max(low, marks[link["earlier"] + single]["time"])
        high = min(high, marks[link["later"] + single]["time"])
        heir = link["later"] if single else link["partner"]
        own, behind, came = left["rate"], stays[heir >> 1]["rate"], marks[heir]["time"]
    elif left["kind"] == SHARED:
        capacity = yard.lines[left["line"]]["capacity"]
        pace = left["rate"] * share(capacity, marks[2 * before]["count"])
    if right["kind"] in (SINGLE, SERVERS):
        link = marks[2 * stay]
        low = max(low, marks[link["earlier"]]["time"])
        high = min(high, marks[link["later"]]["time"])
        opener = link["earlier"] + 1 if right["kind"] == SINGLE else link["partner"]
        onward, freed = right["rate"], marks[opener]["time"]
    elif right["kind"] == SHARED:
        capacity = yard.lines[right["line"]]["capacity"]
        pace = max(pace, right["rate"] * share(capacity, marks[2 * stay + 1]["count"] + 1))
    width = 5 / max(own, onward, pace)
    if mirror and not pace and high - low < 2 * width:
        new = low + high - old
    else:
        start = old - uniform(rng) * width
        low, high = max(low, start), min(high, start + width)
        new = low + uniform(rng) * (high - low)
    if not low < new < high:
        return False
    gain = own * (old - new) + behind * (max(came, new) - max(came, old))
    gain += onward * (max(freed, new) - max(freed, old))
    odds = 1.0
    for mark in (2 * before + 1, 2 * stay):
        if stays[mark >> 1]["kind"] == SHARED:
            exponent, factor = _weigh_shift(yard, mark, new)
            gain, odds = gain + exponent, odds * factor
    if (gain < -1e-12 or odds != 1) and uniform(rng) > odds * math.exp(gain):
        return False
    for mark in (2 * before + 1, 2 * stay):
        if stays[mark >> 1]["kind"] == SHARED:
            _shift(marks, mark, new, stays[mark >> 1]["rate"])
        marks[mark]["time"] = new
    return True


@inlined
def _weigh_shift(yard: StationLines, mark: int, new: float) -> tuple[float, float]:
    """The density's ratio, as exp(first) * second, if a mark of a SHARED line moves to `new`."""
    marks, own = yard.marks, yard.stays[mark >> 1]
    rate, capacity, now = own["rate"], yard.lines[own["line"]]["capacity"], marks[mark]["time"]
    forward = new > now
    shrinks = forward != (mark & 1)
    at = mark if forward else wide(marks[mark]["earlier"])  # the mark that a span follows
    cost, product, first = 0.0, 1.0, marks[at]["count"] - shrinks + 1
    while True:
        others, load = marks[at]["count"] - shrinks, marks[at]["load"] - rate * shrinks
        each = share(capacity, others + 1)
        shared = others >= capacity
        hazard = each * (rate - (load / others if shared else 0.0))
        crossed = wide(marks[at]["later"]) if forward else at
        time = marks[crossed]["time"]
        arrived = (time >= new) == forward
        cost += hazard * abs((new if arrived else time) - now)
        if arrived:
            break
        now, ends = time, crossed & 1
        tasks = others + (not forward)  # beside this one, just before the other's end
        product *= tasks / (tasks + 1) if ends & (tasks >= capacity) else 1.0
        if product < 1e-100:
            cost -= math.log(product)
            product = 1.0
        at = crossed if forward else wide(marks[at]["earlier"])
    ending = each / share(capacity, first) if mark & 1 else 1.0
    return (cost, ending / product) if shrinks else (-cost, ending * product)


@inlined
def _shift(marks: np.ndarray, mark: int, new: float, rate: float) -> None:
    own = marks[mark]
    forward, earlier, later = new > own["time"], own["earlier"], own["later"]
    sign = 1 if forward == (mark & 1) else -1
    marks[earlier]["later"], marks[later]["earlier"] = later, earlier
    while marks[later]["time"] < new if forward else marks[earlier]["time"] >= new:
        crossed = marks[later if forward else earlier]
        crossed["count"] += sign
        crossed["load"] += sign * rate
        earlier, later = (later, crossed["later"]) if forward else (crossed["earlier"], earlier)
    step = 1 - 2 * (mark & 1)
    own["count"], own["load"] = marks[earlier]["count"] + step, marks[earlier]["load"] + step * rate
    own["earlier"], own["later"] = earlier, later
    marks[earlier]["later"] = marks[later]["earlier"] = mark
