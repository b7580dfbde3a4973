"""What the log shows for each measure, and whether the fitted network's prediction agrees."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax.analyses.paths import cut_short, drawn_paths, scattered_periods, time_to_start, waiting_of
from qjax.analyses.predict.tally import SHARES, TIMES, History, Refusals, Row, Shifts, Tally
from qjax.analyses.predictive import predictive_check
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.terms import GAVE_UP
from qjax.logs.calendar import intervals_in, on_calendar, traffic_in, unit_of, windows_in
from qjax.logs.log import Log
from qjax.logs.scales import busy_periods
from qjax.model.disciplines import UNLIMITED
from qjax.model.intervals import Cells, Intervals
from qjax.model.laws import EXPONENTIAL
from qjax.model.network import Network
from qjax.model.rotas import constant_rota
from qjax.model.spec import COLUMN, COUNT, PROFILE, ROTA, VARYING
from qjax.model.timing import rotas_of
from qjax.results.fit import FitData
from qjax.samplers.contract import RECORDED
from qjax.tables import spoken

_FEWEST_TASKS, _MOST_TASKS, _MOST_PATHS, _BATCHES = 20, 20_000, 20, 20
# A difference counts from this many standard errors, and from this ratio.
_CRITICAL, _LEAST_RATIO = 3.0, 1.2
_MANY_CUT = 0.05
# A fit's warnings of this kind each guess which way the waits will err. The check measures it.
_GUESS = re.compile(r"[Pp]redicted waits (may|will) be|posterior predictive check fails")


class Verdict(NamedTuple):
    """The check in a sentence, and whether that is a reason to doubt the prediction."""

    sentence: str
    doubtful: bool


def is_guess(warning: str) -> bool:
    """Whether a verdict takes the place of this warning of a fit."""
    return bool(_GUESS.search(warning))


def shifts_in(network: Network, log: Log) -> Shifts:
    """On the calendar, at the stations whose servers the model or the log states."""
    windows, rows = windows_in(log, log.opening, log.closing), []
    rotas = rotas_of(network.model, unit_of(network.model, log))
    for station in network.staffed(COUNT, COLUMN, ROTA):
        for run, (start, end, base) in enumerate(zip(*windows, strict=True)):
            if network.line(station, 1).capacity < UNLIMITED:
                rota = rotas.get(station) or constant_rota(log.servers[run, station])
                times, counts = rota.changes(start, end, base)
                rows += [
                    (run, *span, station, count)
                    for *span, count in zip(times, [*times[1:], end], counts, strict=True)
                ]
    run, begin, end, station_of, count = np.array(rows, float).reshape(-1, 5).T
    return Shifts(run.astype(int), begin, end, station_of.astype(int), count)


def history_of(network: Network, log: Log, path: HiddenPath, shifts: Shifts) -> History:
    """A drawn path on the calendar."""
    run = log.task_realization[path.task]
    whole = ~np.isnan(log.departure - log.arrival)[path.task] & ~cut_short(log, path)
    enter, stay, waiting = (
        on_calendar(log, run, path.enter),
        path.leave - path.enter,
        waiting_of(path),
    )
    pickup = np.clip(np.nan_to_num(path.pickup), 0, waiting)
    moved = path._replace(
        enter=enter,
        leave=enter + stay,
        work=np.where(waiting > 0, path.work, enter + stay - enter),
        pickup=pickup,
    )
    away = on_calendar(log, log.refused_realization, log.refused_time)
    refusals = Refusals(log.refused_realization, away, log.refused_station, log.refused_class)
    until_start = time_to_start(network, path, run, log.servers)
    return History(moved, run, until_start, whole, log.task_class, refusals, shifts)


def _watched_cells(network: Network, log: Log, intervals: Intervals) -> tuple[Cells, np.ndarray]:
    """Cut at the edges of any days that the fit left out, with a mask of the other cells."""
    cells, days = (
        traffic_in(log, intervals).cells,
        traffic_in(log, intervals_in(network.model, log)),
    )
    if not days.left_out:
        return cells, np.ones(len(cells.run), bool)
    edges = np.unique(np.concatenate([own.run + 1j * own.begin for own in (cells, days.cells)]))
    run, begin = edges.real.astype(int), edges.imag
    cells = Cells._make(column[cells.holding(run, begin)] for column in cells)
    end = np.where(np.diff(run, append=-1) == 0, np.roll(begin, -1), cells.end)
    return cells._replace(begin=begin, end=end), days.kept[days.cells.holding(run, begin)]


class Logged:
    """The log's figures, along paths that are drawn to explain it.

    Means and shares are of the tasks that were watched from arrival to departure.
    """

    def __init__(
        self,
        fit: FitData,
        rows: Sequence[Row],
        intervals: Intervals,
        options: tuple[float | None, int, bool],
    ) -> None:
        """`options` are the service level's time, a seed, and whether days left out count."""
        within, seed, every_day = options
        self.fit, network, log = fit, fit.network, fit.log
        self.whole, self.figures, self.waits = (
            ~np.isnan(log.departure - log.arrival),
            dict[Row, float](),
            np.zeros(0),
        )
        if self.whole.sum() < _FEWEST_TASKS:
            return
        periods, recorded = busy_periods(log), fit.posterior.diagnostics.get("sampler") == RECORDED
        chosen = scattered_periods(periods, len(log.tasks) if recorded else _MOST_TASKS)
        tasks = np.diff(periods.first_task)[chosen].sum()
        count = int(np.clip(4 * _MOST_TASKS // tasks, 2 + 4 * recorded, _MOST_PATHS))
        tally, shifts = Tally(network, rows, intervals.size, within), shifts_in(network, log)
        cells, watched = _watched_cells(network, log, intervals)
        sums, waits = np.zeros((2, len(rows))), []
        for path in drawn_paths(fit, count, seed, chosen):
            sums += tally.of(
                history_of(network, log, path, shifts), cells, watched=watched | every_day
            )
            own = np.unique(path.task[self.whole[path.task] & ~log.gave_up[path.task]])
            waits.append(np.bincount(path.task, waiting_of(path) * (path.ended_by != GAVE_UP))[own])
        self.waits = np.mean(waits, axis=0)
        for row, above, below in zip(rows, *sums, strict=True):
            of_tasks = row.name.removeprefix("overall_") in (*TIMES, *SHARES)
            if below > 0 and (of_tasks or tasks == len(log.tasks)):
                self.figures[row] = above / below

    def verdict(self, wait: pd.Series, logged: float, replayed: bool) -> Verdict | None:
        """Set the fitted network's row for the total wait beside the log, if both have a figure."""
        if not (logged > 0 and wait["median"] > 0):
            return None
        predicted, unit = wait["median"] if wait["note"] else wait["mean"], self.fit.time_unit
        gap = np.log(predicted / logged)
        spread = np.log(wait["q97.5"] / max(wait["q2.5"], 1e-300)) / 4
        error = np.linalg.norm([spread, wait["mcse"] / predicted, self._error() / logged])
        size = f"{predicted / logged:.1f} times" if predicted > 2 * logged else None
        size = size or f"{abs(predicted / logged - 1):.0%} {'above' if gap > 0 else 'below'}"
        opening = (
            f"The fitted network predicts a total wait of {spoken(predicted, unit)}, which is "
            f"{size} the log's {spoken(logged, unit)}"
        )
        if abs(gap) > max(_CRITICAL * error, np.log(_LEAST_RATIO)):
            return Verdict(f"{opening}: {self._cause(predicted, logged, replayed)}.", True)
        within = "within chance" if abs(gap) <= _CRITICAL * error else "close to it"
        if any(map(is_guess, self.fit.warnings)):
            return Verdict(
                f"{opening} and {within}, but the fit's warnings doubt its arrivals or its "
                "service, so errors may cancel here and not after a change.",
                True,
            )
        return Verdict(f"{opening} and {within}.", False)

    def _error(self) -> float:
        """Of the log's mean wait. Neighbours wait alike, so it is taken from long runs of tasks."""
        means = [
            batch.mean() for batch in np.array_split(self.waits, min(_BATCHES, len(self.waits)))
        ]
        return float(np.std(means, ddof=1) / np.sqrt(len(means)))

    def _cause(self, predicted: float, logged: float, replayed: bool) -> str:
        """A replay of the log's own arrivals parts the fault of the arrivals from the stations'."""
        low, network = predicted < logged, self.fit.network
        if not low and np.mean(~self.whole) > _MANY_CUT:
            return "the log's figure leaves out the tasks that were cut off, which wait longest"
        check = predictive_check(self.fit)
        mended = logged + check.simulated.mean() - check.observed.mean()
        if not replayed and (mended - predicted) / (logged - predicted) > 0.5:
            if low and network.model.arrivals:
                return (
                    "arrivals likely come in shorter rushes than the profile's, so shorten "
                    "arrivals.every"
                )
            if low:
                return (
                    "arrivals likely come in rushes, which constant rates leave out, so give "
                    f"the model {PROFILE}"
                )
            return (
                "the log's arrivals are likely more regular than a Poisson stream, or its "
                "realizations too short to reach the long run"
            )
        laws = {place.law for place in network.places}
        shape = "more variable" if low else "more regular"
        advice = ' (try service = "gamma")' * (
            EXPONENTIAL in laws and (bool(network.picking) or not network.staffed(VARYING))
        )
        staff = f"{'fewer' if low else 'more'} servers were at work than the model says"
        if network.staffed(VARYING):
            how = "worse" if low else "better"
            staff = f"the servers kept pace with the queue {how} than the model's do"
        return f"service is likely {shape} than its law{advice}, or {staff}"
