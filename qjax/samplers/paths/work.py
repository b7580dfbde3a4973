"""What a stay's work adds to a path's log density, and the account of changes to it.

A move takes stays out of their lines and puts others in, and on the way the lines need not be
possible. Exponential service is linear in the work, so each change is weighed at once. Under any
other law a change is only noted, and `settle` weighs where each stay has ended up.
"""

import math
from typing import Any

import numpy as np

from qjax.dynamics.density import weigh_work
from qjax.dynamics.replay import FAR
from qjax.runtime.compiled import helper, inlined, wide
from qjax.samplers.paths.records import LEAD, StationLines

ABSENT = -FAR  # the work of a stay that is in no line
_NO_MORE = 1  # ends the list of `pending` stays, which starts at stay 0. Neither has a task.


@inlined
def has_begun(own: Any, start: float) -> bool:
    """Whether a stay had some service before the watch, as those inside then joined their lines."""
    return bool(own.latent == LEAD and start <= own.low)


@inlined
def weigh_stay(lines: StationLines, own: Any, rate: float, start: float, work: float) -> float:
    """What a stay adds, apart from its terms and its share."""
    if not own.law:
        return -rate * work
    place = lines.places[own.place]
    if place.pickup_at >= 0:
        return weigh_held(place, own, rate, (start, work), lines.calls[own.call], lines.penalty)
    return weigh_work(place, max(rate * work, place.least), has_begun(own, start), own.cut != 0)


@helper
def weigh_held(
    place: Any, own: Any, rate: float, span: tuple[float, float], call: float, penalty: float
) -> float:
    """The same where a pick-up may come first. `span` is when it got a server, and for how long.

    In a thaw it matters only whether the stay can meet its call, and by how far it misses.
    """
    at_once, late = ways_to_start(place, own, rate, span, call)
    if penalty == math.inf:
        return add_logs(at_once, late)
    start, held = span
    missed = max(start - call, call - start - held, 0.0) * rate if own.call and held > 0 else 3.0
    return -rate * held - penalty * (1 + math.log1p(missed)) * (max(at_once, late) == -math.inf)


@helper
def ways_to_start(
    place: Any, own: Any, rate: float, span: tuple[float, float], call: float
) -> tuple[float, float]:
    """A stay's log weight if its service starts at once, and if it does so after its `pickup`.

    That is a length, or with a call a time within the call's box. Its prior is left out.
    """
    (start, held), cut, never = span, own.cut != 0, -math.inf
    at_once, late, pickup = math.log1p(-place.late), math.log(place.late), own.pickup
    if own.call:
        pickup -= start
        at_once = at_once if abs(start - call) <= place.box / 2 else never
        if 0 < pickup < held:
            late += math.log(place.box) + place.late_constant - place.late_rate * pickup
            late += (place.late_shape - 1) * math.log(pickup)
    elif has_begun(own, start) or (cut and held <= 0):
        return weigh_work(place, rate * held, held > 0, cut), never
    else:
        at_once, late = at_once + place.unseen, late + (place.unseen if pickup < held else 0.0)
    if at_once > never:
        at_once += weigh_work(place, rate * held, False, cut)
    if not (0 < pickup < held if own.call else pickup < held):
        return at_once, late if cut and not own.call else never
    return at_once, late + weigh_work(place, rate * (held - pickup), False, cut)


@inlined
def add_logs(one: float, other: float) -> float:
    high, low = max(one, other), min(one, other)
    return high + math.log1p(math.exp(low - high)) if low > high - 40 else high


@inlined
def revise(
    stays: np.ndarray, stay: int, old: tuple[float, float], new: tuple[float, float]
) -> float:
    """Give a stay a new start and work. Returns what that adds, unless it is left to `settle`."""
    own = stays[stay]
    own.start, own.work = new
    if not own.law:
        return own.rate * (old[1] * (old[1] > ABSENT) - new[1] * (new[1] > ABSENT))
    if not own.pending:
        own.old_start, own.old_work = old
        own.pending, stays[0].pending = max(stays[0].pending, _NO_MORE), stay
    return 0.0


@helper
def settle(lines: StationLines, weighing: bool) -> float:
    """What the noted changes add, if `weighing`. They are then forgotten."""
    stay, gain = wide(lines.stays[0].pending), 0.0
    lines.stays[0].pending = 0
    while stay > _NO_MORE:
        own = lines.stays[stay]
        changed = own.latent == LEAD or abs(own.work - own.old_work) > 1e-11 * abs(own.work)
        if weighing and (changed or (own.call and own.start != own.old_start)):
            for start, work, sign in ((own.start, own.work, 1), (own.old_start, own.old_work, -1)):
                if work > ABSENT:
                    gain += sign * weigh_stay(lines, own, own.rate, start, work)
        stay, own.pending = wide(own.pending), 0
    return gain
