"""Control variates: what a simulated unit drew beyond its due explains much of its noise."""

import numpy as np

from qjax.analyses.predict.situation import Situation
from qjax.analyses.predict.tally import History
from qjax.dynamics.terms import GAVE_UP, NO_MOVE
from qjax.model.intervals import Windows

_UNITS_FOR_EACH = 10


def surpluses(situation: Situation, history: History, windows: Windows | None) -> np.ndarray:
    """Of the work at each station, and of the arrivals in `windows`. Each has a mean of 0.

    The situation has one draw.
    """
    network, theta, path = situation.network, situation.theta[0], history.path
    due = 1 / theta[[place.rate for place in network.places]][path.place]
    served = (path.ended_by != GAVE_UP) & (path.ended_by != NO_MOVE)
    work = np.bincount(
        network.place_station[path.place], (path.work - due) * served, len(network.stations)
    )
    if windows is None:
        return work
    cells = situation.timetable.intervals.cut(windows)
    length = situation.timetable.profile[0, cells.interval] @ (cells.end - cells.begin)
    rate = sum(theta[at] for at in network.arrival if at >= 0)
    return np.append(work, len(history.task_class) - rate * length)


def controlled(sums: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """[unit, ...] less their regression on [unit, control], where there are units enough."""
    if len(sums) < _UNITS_FOR_EACH * controls.shape[1]:
        return sums
    flat = sums.reshape(len(sums), -1)
    slopes = np.linalg.lstsq(controls - controls.mean(0), flat - flat[0], rcond=1e-9)[0]
    return np.asarray(sums - (controls @ slopes).reshape(sums.shape))
