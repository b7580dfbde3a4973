"""What a stay's work adds to a path's log density, and the account of changes to it.

A move takes stays out of their lines and puts others in, and on the way the lines need not be
possible. Exponential service is linear in the work, so each change is weighed at once. Under any
other law a change is only noted, and `settle` weighs where each stay has ended up.
"""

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
    return weigh_work(place, max(rate * work, place.least), has_begun(own, start), own.cut != 0)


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
        if weighing and changed:
            for start, work, sign in ((own.start, own.work, 1), (own.old_start, own.old_work, -1)):
                if work > ABSENT:
                    gain += sign * weigh_stay(lines, own, own.rate, start, work)
        stay, own.pending = wide(own.pending), 0
    return gain
