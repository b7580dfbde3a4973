"""The cheapest move: one time slides, and only the span that it crosses is weighed.

In a line that shares and interrupts nothing, that changes the work of three stays at most. A
property test ties each weight here to the replay. SHARED lines are weighed in sharing.py.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.dynamics.replay import FAR, entry_mark, exit_mark, is_exit, stay_of
from qjax.model.disciplines import share
from qjax.runtime.compiled import helper, inlined, pasted, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.layout import StayIndex
from qjax.samplers.paths.lines import (
    ends_of,
    entry_time,
    exit_time,
    is_open,
    lines_at_hand,
    tasks_at_hand,
)
from qjax.samplers.paths.moves.order import freed_for, pace_of, rate_of, start_of
from qjax.samplers.paths.moves.scratch import SLIDES, Scratch, count_move
from qjax.samplers.paths.moves.sharing import draw_shared
from qjax.samplers.paths.records import (
    DELAY,
    GENERAL,
    NO_LINE,
    RANKED,
    SERVERS,
    SHARED,
    SINGLE,
    StationLines,
)
from qjax.samplers.paths.work import weigh_stay
from qjax.samplers.slices import slice_step

_IN_ORDER = SINGLE, SERVERS, RANKED  # the kinds of line whose order a slide keeps
ELASTIC = SINGLE, SERVERS, DELAY  # those in which an entry and an exit may pass each other
_NARROW = 0.25  # of a mean service; in less room than this, a density is nearly flat


class Leeway(NamedTuple):
    """How far a move can slide and keep the order of every line, and whose work it changes.

    Stay 0 stands for nobody, and for a stay in a SHARED line, which is weighed apart.
    """

    low: float
    high: float
    ending: int  # the stay that it ends,
    started: float  # and when that one's service began
    heir: int  # the stay that takes over its server,
    heir_came: float  # and when that one came
    beginning: int  # the stay that it begins,
    freed: float  # and when a server is free for it
    pace: float  # the fastest rate of the two stays that it parts
    shared: bool  # whether either is in a SHARED line
    curved: bool  # whether any of the three has service that is not exponential


@inlined
def can_slide(stays: np.ndarray, stay: int) -> bool:
    left, right = stays[stays[stay]["before"]], stays[stay]
    apart = left["kind"] != right["kind"] or left["line"] != right["line"]
    return bool(left["kind"] != GENERAL and right["kind"] != GENERAL and apart)


@inlined
def is_elastic(stays: np.ndarray, stay: int) -> bool:
    """Whether the move that begins a stay is hidden, and can go far together with many others."""
    own = stays[stay]
    suits = own.low == -FAR and own.kind in ELASTIC and stays[own.before].kind in ELASTIC
    return bool(suits and can_slide(stays, stay))


@helper
def list_slides(lines: StationLines, index: StayIndex, passes: int) -> int:
    """List in `index.turns` the stays whose beginnings can slide. Returns their number.

    They take turns in an order that no slide changes: that of their line, or else of the tasks.
    After any `passes`, it leaves out those whose tick is too short to matter much.
    """
    marks, stays, turns, used, every = lines.marks, lines.stays, index.turns, 0, not passes
    for line in lines_at_hand(lines):
        first, last = ends_of(line)
        at = marks[first]["later"]
        while at != last and lines.heads[line]["kind"] in _IN_ORDER:
            turns[used] = stay = stay_of(at)
            used += not is_exit(at) and _is_due(lines, stay, every)
            at = marks[at]["later"]
    for task in tasks_at_hand(lines):
        stay = wide(stays[index.entrances[task]]["after"])
        while stay:
            turns[used] = stay
            used += stays[stay]["kind"] not in _IN_ORDER and _is_due(lines, stay, every)
            stay = wide(stays[stay]["after"])
    return used


@inlined
def _is_due(lines: StationLines, stay: int, every: bool) -> bool:
    own = lines.stays[stay]
    if not (is_open(lines.stays, stay) and can_slide(lines.stays, stay)):
        return False
    if every or own.low == -FAR:
        return True
    pace = max(pace_of(lines, stay), pace_of(lines, wide(own.before)))
    return bool((own.high - own.low) * pace > 1)


@helper
def slide_all(
    lines: StationLines, turns: np.ndarray, scratch: Scratch, rng: np.ndarray, mirror: bool
) -> None:
    """Slide the beginning of each of these stays, in lines that `separate` has taken apart."""
    for stay in turns:
        count_move(scratch, SLIDES, _slide(lines, rng, stay, mirror))


@pasted
def _slide(lines: StationLines, rng: np.ndarray, stay: int, mirror: bool) -> bool:
    """A step on the beginning of a stay.

    To `mirror` the time in its range trades the spans on its two sides. Done to one task after
    another, that carries a span along a whole queue, where random steps would only diffuse. Where
    the density is curved, that range is a slice of it.
    """
    leeway, old = leeway_of(lines, stay), entry_time(lines.marks, stay)
    low, high, width = leeway.low, leeway.high, 5 / leeway.pace
    if leeway.curved and not leeway.shared and (high - low) * leeway.pace > _NARROW:
        new = _slice((lines, leeway), rng, old, low, high, mirror)
    else:
        width *= 1 + leeway.shared
        whole = mirror and high - low < 2 * width
        if not whole:
            start = old - uniform(rng) * width
            low, high = max(low, start), min(high, start + width)
        if leeway.shared:
            new = draw_shared(lines, rng, stay, low, high, mirror)
        else:
            new = low + (high - old if whole else uniform(rng) * (high - low))
        if not low < new < high:
            return False
        gain = weigh_slide(lines, stay, leeway, new)
        if not gain > -1e-12 and not uniform(rng) < math.exp(gain):
            return False
    make_slide(lines, stay, new)
    return new != old


@inlined
def leeway_of(lines: StationLines, stay: int) -> Leeway:
    """That of the move which begins a stay, in lines that `separate` has taken apart."""
    marks, stays = lines.marks, lines.stays
    right, before = stays[stay], wide(stays[stay]["before"])
    left = stays[before]
    low = max(right["low"], left["low"], entry_time(marks, before))  # A lead shifts an entry early.
    high = min(right["high"], exit_time(marks, stay))
    ending = heir = beginning = wide(0)
    started = came = freed = pace = 0.0
    if left["kind"] in _IN_ORDER:
        single = left["kind"] == SINGLE  # Its links run through the entries, each before its exit.
        link = marks[exit_mark(before) - single]
        low = max(low, marks[link["earlier"] + single]["time"])
        high = min(high, marks[link["later"] + single]["time"])
        heir = stay_of(wide(link["later"] if single else link["partner"]))
        came = entry_time(marks, heir)
    if right["kind"] in _IN_ORDER:
        link = marks[entry_mark(stay)]
        low = max(low, marks[link["earlier"]]["time"])
        high = min(high, marks[link["later"]]["time"])
    if left["kind"] == SHARED:
        pace = left["rate"] * share(lines.heads[left["line"]], marks[entry_mark(before)]["count"])
    elif left["kind"] != NO_LINE:
        ending, pace = before, rate_of(lines, left)
        started = start_of(lines, before)
    if right["kind"] == SHARED:
        present = marks[exit_mark(stay)]["count"] + 1
        pace = max(pace, right["rate"] * share(lines.heads[right["line"]], present))
    elif right["kind"] != NO_LINE:
        beginning, freed, pace = stay, freed_for(lines, stay), max(pace, rate_of(lines, right))
    # A stay that starts later in any case is not touched.
    heir, beginning = heir * (came < high), beginning * (freed < high)
    shared = left["kind"] == SHARED or right["kind"] == SHARED
    curved = stays[ending].law + stays[beginning].law > 0
    return Leeway(low, high, ending, started, heir, came, beginning, freed, pace, shared, curved)


@inlined
def _weigh_three(context: tuple[StationLines, Leeway], time: float) -> float:
    """What the stays of a leeway add, if its move comes at this time."""
    lines, leeway = context
    own = lines.stays[leeway.ending]
    weight = weigh_stay(lines, own, rate_of(lines, own), leeway.started, time - leeway.started)
    for stay, ready in ((leeway.heir, leeway.heir_came), (leeway.beginning, leeway.freed)):
        if stay:
            own, start = lines.stays[stay], max(ready, time)
            work = exit_time(lines.marks, stay) - start
            weight += weigh_stay(lines, own, rate_of(lines, own), start, work)
    return weight


_slice = slice_step(_weigh_three)


@inlined
def weigh_slide(lines: StationLines, stay: int, leeway: Leeway, new: float) -> float:
    """The log of the density's ratio if a stay begins at `new`, without the SHARED lines."""
    stays, old = lines.stays, entry_time(lines.marks, stay)
    if leeway.curved:
        return _weigh_three((lines, leeway), new) - _weigh_three((lines, leeway), old)
    gain = stays[leeway.ending].rate * (old - new)
    for who, ready in ((leeway.heir, leeway.heir_came), (leeway.beginning, leeway.freed)):
        gain += stays[who].rate * (max(ready, new) - max(ready, old))
    return float(gain)


@inlined
def make_slide(lines: StationLines, stay: int, new: float) -> None:
    """Give a stay a new beginning. In a line without an order its mark may pass others."""
    for mark in (exit_mark(wide(lines.stays[stay]["before"])), entry_mark(stay)):
        own = lines.stays[stay_of(mark)]
        if own.kind in (SHARED, DELAY):
            _shift(lines.marks, mark, new, own.rate)
        lines.marks[mark].time = new


@inlined
def _shift(marks: np.ndarray, mark: int, new: float, rate: float) -> None:
    own = marks[mark]
    forward, earlier, later = new > own["time"], own["earlier"], own["later"]
    sign = 1 if forward == is_exit(mark) else -1
    marks[earlier]["later"], marks[later]["earlier"] = later, earlier
    while marks[later]["time"] < new if forward else marks[earlier]["time"] >= new:
        crossed = marks[later if forward else earlier]
        crossed["count"] += sign
        crossed["load"] += sign * rate
        earlier, later = (later, crossed["later"]) if forward else (crossed["earlier"], earlier)
    step = -1 if is_exit(mark) else 1
    own["count"], own["load"] = marks[earlier]["count"] + step, marks[earlier]["load"] + step * rate
    own["earlier"], own["later"] = earlier, later
    marks[earlier]["later"] = marks[later]["earlier"] = mark
