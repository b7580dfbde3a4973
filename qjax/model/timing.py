"""What in a model follows the calendar: the intervals of its profile, and its rotas."""

from collections.abc import Mapping

import numpy as np

from qjax.model.durations import DAY, SECONDS_IN, duration
from qjax.model.intervals import WHOLE, Intervals, Windows, repeating, spanning
from qjax.model.rotas import Rota, rota_of
from qjax.model.spec import ROTA, VARYING, Model, blaming, staffed_by

_HOUR = 3600


def cycle_of(model: Model, time_unit: str | None) -> float:
    """The length of the cycle of its arrivals, or 0."""
    with blaming(model.source):
        return duration((model.arrivals or {}).get("cycle", 0), "arrivals.cycle", time_unit)


def intervals_over(every: float, windows: Windows, clock: str, unit: float, key: str) -> Intervals:
    """Intervals that do not repeat. `clock` is as in a `Log`, and `unit` is in seconds."""
    start, end = (edge - windows.base for edge in (windows.start, windows.end))
    origin = np.floor(start.min() / every + 1e-9) * every if every else 0.0
    date = float(windows.base[0]) if clock == "datetime" and len(start) == 1 else None
    found = spanning(every, float(origin), float(end.max()), key)
    return found._replace(seconds=unit * (clock != "number"), date=date)


def intervals_of(
    model: Model, time_unit: str | None, windows: Windows | None, clock: str = "number"
) -> Intervals:
    """Those of the profile. With none, varying servers still have a level for each hour.

    Where there is no log, and so no `windows`, the lists in `[values]` say how many there are.
    """
    unit = SECONDS_IN.get(time_unit or "", 0.0)
    if model.arrivals is None:
        varying = any(staffed_by(station) == VARYING for station in model.stations.values())
        return repeating(_HOUR / unit, DAY / unit, unit, "") if varying and unit else WHOLE
    cycle = cycle_of(model, time_unit)
    with blaming(model.source):
        every = duration(model.arrivals["every"], "arrivals.every", time_unit)
        if cycle:
            return repeating(every, cycle, unit, "arrivals.every")
        if windows is None:
            profile = model.values.get("arrival_profile")
            size = len(profile) if isinstance(profile, list | tuple | np.ndarray) else 1
            start = model.window_start if isinstance(model.window_start, float) else 0.0
            return Intervals(every, max(size, 1), False, start)
        if clock == "number" and isinstance(model.window_start, float):
            return spanning(every, model.window_start, windows.end.max(), "arrivals.every")
        return intervals_over(every, windows, clock, unit, "arrivals.every")


def rotas_of(model: Model, time_unit: str | None) -> dict[int, Rota]:
    """By the index of each station that has one."""
    cycle, found = cycle_of(model, time_unit), {}
    with blaming(model.source):
        for index, station in enumerate(model.stations.values()):
            if staffed_by(station) == ROTA and isinstance(station.servers, Mapping):
                found[index] = rota_of(station.servers, time_unit, cycle)
    return found
