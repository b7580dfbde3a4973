"""What the log shows for each measure, and whether the fitted network's long run agrees."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax.analyses.paths import (
    cut_short,
    drawn_paths,
    scattered_periods,
    time_to_start,
    waiting_of,
)
from qjax.analyses.predict.formulas import LEVEL
from qjax.analyses.predictive import predictive_check
from qjax.dynamics.path import HiddenPath
from qjax.logs.scales import busy_periods
from qjax.model.laws import EXPONENTIAL
from qjax.results.fit import FitData
from qjax.tables import number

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


class Logged:
    """The times of the tasks that were watched from arrival to departure.

    Their sojourns are the log's. All else is read off paths that are drawn to explain it.
    """

    def __init__(self, fit: FitData, within: float | None, seed: int) -> None:
        self.fit, self.within, log = fit, within, fit.log
        self.sojourn = log.departure - log.arrival
        self.whole = ~np.isnan(self.sojourn)
        self.visits = self.journeys = pd.DataFrame()
        if self.whole.sum() < _FEWEST_TASKS:
            return
        periods = busy_periods(log)
        chosen = scattered_periods(periods, _MOST_TASKS)
        tasks = np.diff(periods.first_task)[chosen].sum()
        count = int(np.clip(4 * _MOST_TASKS // tasks, 2, _MOST_PATHS))
        paths = drawn_paths(fit, count, seed, chosen)
        self.visits = pd.concat([self._visits(p).assign(draw=d) for d, p in enumerate(paths)])
        times = ["processing_time", "waiting_time"]
        self.journeys = self.visits.groupby(["task", "draw"])[times].sum().reset_index()

    def _visits(self, path: HiddenPath) -> pd.DataFrame:
        network, log = self.fit.network, self.fit.log
        run = log.task_realization[path.task]
        visits = {
            "task": path.task,
            "station": network.place_station[path.place],
            "class": np.array([place.task_class for place in network.places])[path.place],
            "processing_time": path.work,
            "waiting_time": waiting_of(path),
            "sojourn_time": path.leave - path.enter,
            "until_start": time_to_start(network, path, run, log.servers),
        }
        return pd.DataFrame(visits)[self.whole[path.task] & ~cut_short(log, path)]

    def of(self, measure: str, station: str, task_class: str) -> float:
        """The figure for a row of the table, or NaN where the log has none."""
        name = measure.removeprefix("overall_").removesuffix("_p95")
        times = self._times(name, station, task_class)
        if not len(times):
            return np.nan
        return float(np.quantile(times, LEVEL) if measure.endswith("_p95") else times.mean())

    def _times(self, name: str, station: str, task_class: str) -> np.ndarray:
        network, rows = self.fit.network, self.visits if station else self.journeys
        wanted = np.array([task_class in ("", own) for own in network.classes])
        arrived_so = wanted[self.fit.log.task_class]
        if name == "sojourn_time" and not station:
            return np.asarray(self.sojourn[self.whole & arrived_so])
        if rows.empty or not (name in rows or name in ("p_wait", "service_level")):
            return np.empty(0)
        if station:
            rows = rows[
                (rows["station"] == network.stations.index(station)) & wanted[rows["class"]]
            ]
        else:
            rows = rows[arrived_so[rows["task"]]]
        if name == "p_wait":
            return rows["until_start"].to_numpy() > 0
        if name == "service_level":
            return np.asarray(rows["until_start"].to_numpy() <= self.within)
        return rows[name].to_numpy()

    def verdict(self, wait: pd.Series) -> Verdict | None:
        """Set the fitted network's row for the total wait beside the log, if both have a figure."""
        logged = self.of("waiting_time", "", "")
        if not (logged > 0 and wait["median"] > 0):
            return None
        predicted = wait["median"] if wait["note"] else wait["mean"]
        unit = f" {self.fit.time_unit}" if self.fit.time_unit else ""
        gap = np.log(predicted / logged)
        spread = np.log(wait["q97.5"] / max(wait["q2.5"], 1e-300)) / 4
        error = np.linalg.norm([spread, wait["mcse"] / predicted, self._error() / logged])
        size = f"{predicted / logged:.1f} times" if predicted > 2 * logged else None
        size = size or f"{abs(predicted / logged - 1):.0%} {'above' if gap > 0 else 'below'}"
        opening = (
            f"The fitted network predicts a total wait of {number(predicted)}{unit}, which is "
            f"{size} the log's {number(logged)}{unit}"
        )
        if abs(gap) > max(_CRITICAL * error, np.log(_LEAST_RATIO)):
            return Verdict(f"{opening}: {self._cause(predicted, logged)}.", True)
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
        waits = self.journeys.groupby("task")["waiting_time"].mean().to_numpy()
        means = [batch.mean() for batch in np.array_split(waits, min(_BATCHES, len(waits)))]
        return float(np.std(means, ddof=1) / np.sqrt(len(means)))

    def _cause(self, predicted: float, logged: float) -> str:
        """A replay of the log's own arrivals parts the fault of the arrivals from the stations'."""
        low = predicted < logged
        if not low and np.mean(~self.whole) > _MANY_CUT:
            return "the log's figure leaves out the tasks that were cut off, which wait longest"
        check = predictive_check(self.fit)
        replayed = logged + check.simulated.mean() - check.observed.mean()
        if (replayed - predicted) / (logged - predicted) > 0.5:
            if low:
                return (
                    "arrivals likely come in rushes, which constant rates leave out, so fit busy "
                    "and quiet hours separately"
                )
            return (
                "the log's arrivals are likely more regular than a Poisson stream, or its "
                "realizations too short to reach the long run"
            )
        laws = {place.law for place in self.fit.network.places}
        shape = "more variable" if low else "more regular"
        advice = ' (try service = "gamma")' * (EXPONENTIAL in laws)
        return (
            f"service is likely {shape} than its law{advice}, or {'fewer' if low else 'more'} "
            "servers were at work than the model says"
        )
