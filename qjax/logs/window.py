"""The window in which arrivals were watched, placed in each realization."""

from typing import NamedTuple

import numpy as np

from qjax.errors import InputError
from qjax.logs.findings import Findings, counted
from qjax.logs.log import ARRIVAL
from qjax.logs.records import Records
from qjax.logs.stamps.clock import Clock, read_moment
from qjax.logs.stamps.parse import DATETIME, TIME_OF_DAY, Stamps
from qjax.model.spec import Model, blaming

_SLACK = 6 * 3600  # An event this far on the wrong side of a window's edge is on another day.


class Window(NamedTuple):
    """The model's `window_start` and `window_end`, where it gives them."""

    start: Stamps | None = None
    end: Stamps | None = None

    @classmethod
    def of(cls, model: Model, date_order: str, zone: str) -> "Window":
        edges = {"window_start": model.window_start, "window_end": model.window_end}
        with blaming(model.source):
            moments = [
                v if v is None else read_moment(v, k, date_order, zone) for k, v in edges.items()
            ]
        return cls(*moments)

    @property
    def hours(self) -> tuple[int, int] | None:
        """Both edges in seconds since midnight, if they are times of day."""
        if self.start and self.end and self.start.clock == self.end.clock == TIME_OF_DAY:
            return int(self.start.whole[0]), int(self.end.whole[0])
        return None


def extreme(pick: np.ufunc, values: np.ndarray, run: np.ndarray, size: int) -> np.ndarray:
    """[realization] the least or the greatest of its values; infinite if it has none."""
    found = np.full(size, np.inf if pick is np.minimum else -np.inf)
    pick.at(found, run, values)
    return found


def place_window(
    records: Records,
    clock: Clock,
    time: np.ndarray,
    window: Window,
    model: Model,
    findings: Findings,
) -> tuple[np.ndarray, np.ndarray]:
    """[realization] the start and the end of the time in which arrivals were watched."""
    run, size = records.event_run, len(records.realizations)
    arriving = records.event_kind == ARRIVAL
    with blaming(model.source):
        start, end = _edges(clock, window, extreme(np.minimum, time, run, size))
    for edge, key, side, beyond in (
        (start, "window_start", "before", np.less),
        (end, "window_end", "after", np.greater),
    ):
        if edge is not None:
            # An edge that rounding alone parts from a stamp is moved onto it.
            near = np.abs(time - edge[run]) <= 4 * np.spacing(np.abs(time))
            edge[run[near]] = time[near]
            _check_edge(records, arriving & beyond(time, edge[run]), side, key, model, findings)
    first = extreme(np.minimum, time[arriving], run[arriving], size)
    if end is None:
        end = extreme(np.maximum, time, run, size)
        end = np.where(np.isfinite(end), end, 0.0) if start is None else np.maximum(end, start)
    if start is None:
        start = np.minimum(first, end)
    if (unwatched := np.isinf(first) & (start == end)).any():
        findings.doubt(
            f"Nothing arrived in {counted(int(unwatched.sum()), 'realization')}. Without both "
            "window_start and window_end such a window has length 0, so the arrival rates come "
            "out high. State them in the model."
        )
    return start, end


def _check_edge(
    records: Records, faulty: np.ndarray, side: str, key: str, model: Model, findings: Findings
) -> None:
    remedy = f"Every arrival must be inside the window: move {key} in {model.source}, or remove it."
    if records.stamps.clock == DATETIME and len(records.realizations) == 1:
        remedy += " For hours that repeat daily, make each day a realization."
    findings.fault(
        faulty,
        records.event_row,
        lambda event: (
            f"{records.who(records.event_line[event])} arrives at {records.when(event)}, {side} "
            f"{key} = {getattr(model, key)}."
        ),
        remedy,
    )


def _edges(
    clock: Clock, window: Window, first: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The stated edges. Times of day fall on the days that `first`, the first events, suggest."""
    first = np.where(np.isfinite(first), first, np.nan)
    start = end = None
    slack, days, wraps = _SLACK / clock.unit, 0, False
    if window.hours:
        opens, closes = window.hours
        wraps = closes <= opens
        slack = (opens - closes) / 2 / clock.unit if wraps else np.inf
    if window.start:
        days = -(clock.place(window.start, "window_start") - first > slack).astype(int)
        start = clock.place(window.start, "window_start", days)
    if window.end:
        if not window.hours:
            after = first if start is None else start
            days = (after - clock.place(window.end, "window_end") > slack).astype(int)
        end = clock.place(window.end, "window_end", days + wraps)
    if start is not None and end is not None and (end <= start).any():
        raise InputError("window_end must be later than window_start. Mend one of them.")
    return start, end
