"""All that the report shows of a fit, as plain data."""

import warnings
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax.analyses.paths import drawn_paths, scattered_periods, tasks_present, waiting_of
from qjax.analyses.predict.logged import shifts_in
from qjax.analyses.predictive import PredictiveCheck, predictive_check
from qjax.analyses.traffic import visits_per_arrival
from qjax.dynamics.path import HiddenPath
from qjax.errors import QjaxWarning
from qjax.logs.log import Log
from qjax.logs.scales import busy_periods
from qjax.model.network import OUTSIDE, Network
from qjax.model.spec import ENTRY, EXIT, ROTA, UNKNOWN, VARYING, Address
from qjax.results.fit import FitData
from qjax.samplers.contract import Posterior

_EXCERPT_TASKS, _EXCERPT_PATHS, _POINTS = 200, 60, 500
_USAGE_TASKS, _USAGE_PATHS, _DAY_EFFORT = 4000, 80, 0.2


class Estimates(NamedTuple):
    """What is known of a fit without drawing a path or simulating."""

    network: Network
    log: Log
    posterior: Posterior
    summary: pd.DataFrame
    time_unit: str | None


class Usage(NamedTuple):
    """Totals along drawn paths of `tasks` of the log's tasks, [draw, station], and the routing."""

    tasks: int
    visits: np.ndarray
    waiting: np.ndarray
    service: np.ndarray
    busy: (
        np.ndarray
    )  # the share of the servers' time, with pick-ups; NaN where servers are unlimited
    shares: dict[tuple[str, str], float]  # of each route, in what leaves its source

    @property
    def bottleneck(self) -> int | None:
        """The station whose servers are busiest, if any has a limit."""
        busy = np.nan_to_num(self.busy.mean(axis=0))
        return int(busy.argmax()) if busy.any() else None

    @property
    def p_bottleneck(self) -> float:
        """The share of the paths along which it is the busiest."""
        return float(np.mean(np.nan_to_num(self.busy).argmax(axis=1) == self.bottleneck))


class Excerpt(NamedTuple):
    """The busiest part of a log, along drawn paths."""

    realization: int
    tasks: np.ndarray
    times: np.ndarray
    present: np.ndarray  # [path, station, time] numbers of tasks
    path: HiddenPath  # one of them


class Overview(NamedTuple):
    """The content of a report."""

    estimates: Estimates
    usage: Usage
    excerpt: Excerpt | None  # None for a log without tasks
    check: PredictiveCheck
    warnings: list[str]
    day: pd.DataFrame | None  # a prediction by interval, if anything changes with the time


class OverviewParts:
    """The fields of a fit's `Overview`, each computed once, when it is first needed."""

    def __init__(self, fit: FitData) -> None:
        self.fit = fit
        self.estimates = Estimates(fit.network, fit.log, fit.posterior, fit.summary, fit.time_unit)

    @cached_property
    def usage(self) -> Usage:
        """Draw paths of the log, or of a random part of a large one, and add up their times."""
        fit = self.fit
        network, log, width = fit.network, fit.log, len(fit.network.stations)
        periods = busy_periods(log)
        # A count that changes would bias a part of the log, and those paths come whole anyway.
        chosen = scattered_periods(periods, len(log.tasks) if network.irregular else _USAGE_TASKS)
        tasks = int(np.diff(periods.first_task)[chosen].sum())
        count = int(np.clip(2 * _USAGE_PATHS * _USAGE_TASKS // max(tasks, 1), 10, _USAGE_PATHS))
        totals = [
            [
                np.bincount(network.place_station[path.place], weights, width)
                for weights in (None, waiting_of(path), path.work)
            ]
            for path in (drawn_paths(fit, count, 0, chosen) if tasks else ())
        ]
        visits, waiting, service = np.swapaxes(totals or np.zeros((1, 3, width)), 0, 1)
        shifts, theta = shifts_in(network, log), fit.posterior.theta.mean(axis=(0, 1))
        offered = (
            np.bincount(shifts.station, shifts.servers * (shifts.end - shifts.begin), width) * 1.0
        )
        for station in network.staffed(UNKNOWN, VARYING):
            offered[station] = (
                theta[network.index_at("servers", station)] * (log.closing - log.opening).sum()
            )
        offered *= tasks / max(len(log.tasks), 1)
        pickups = np.zeros(width)
        for place in network.places:
            pickups[place.station] = theta[place.pickup] * (place.pickup >= 0)
        busy = np.minimum(ratio(service + visits * pickups, offered), 1.0)
        return Usage(tasks, visits, waiting, service, busy, _route_shares(fit))

    @cached_property
    def check(self) -> PredictiveCheck:
        return predictive_check(self.fit)

    @cached_property
    def day(self) -> pd.DataFrame | None:
        """By the intervals of the profile, or else in 24 parts."""
        network = self.fit.network
        if not (network.model.arrivals or network.staffed(ROTA, VARYING)):
            return None
        from qjax.analyses.predict.situation import fitted, period_of, windows_for
        from qjax.analyses.predict.table import predict

        if not (now := fitted(self.fit, 1)).follows_the_clock:
            return None
        intervals, windows = now.timetable.intervals, windows_for([now])
        span = period_of([now]) or (float(np.max(windows.end - windows.start)) if windows else 0.0)
        with warnings.catch_warnings(
            action="ignore", category=QjaxWarning
        ):  # The page has its own.
            return predict(
                self.fit,
                by=intervals.every if intervals.size > 1 else span / 24,
                effort=_DAY_EFFORT,
            )

    @cached_property
    def excerpt(self) -> Excerpt | None:
        """The tasks around the longest busy period, within its realization."""
        fit, log, periods = self.fit, self.fit.log, busy_periods(self.fit.log)
        if not len(log.tasks):
            return None
        longest = int(np.diff(periods.first_task).argmax())
        run = int(periods.realization[longest])
        first, last = np.searchsorted(log.task_realization, [run, run + 1])
        low, high = periods.first_task[longest : longest + 2]
        spare = max(_EXCERPT_TASKS - (high - low), 0) // 2
        ends = np.array([max(low - spare, first), min(high + spare, last) - 1])
        opening, closing = np.searchsorted(periods.first_task, ends, side="right") - 1
        tasks = np.arange(periods.first_task[opening], periods.first_task[closing + 1])
        count = int(np.clip(1000 * _EXCERPT_TASKS // len(tasks), 10, _EXCERPT_PATHS))
        count = (
            min(count, max(8 * _USAGE_PATHS * _USAGE_TASKS // 5 // len(log.tasks), 10))
            if fit.network.irregular
            else count
        )
        paths = list(drawn_paths(fit, count, 0, np.arange(opening, closing + 1)))
        start, end = periods.start[opening], periods.end[closing]
        times = np.linspace(start, end if end > start else start + (log.tick or 1.0), _POINTS)
        present = [tasks_present(fit, path, np.array([run]), times[None])[0].T for path in paths]
        return Excerpt(run, tasks, times, np.array(present), paths[0])

    def assemble(self, doubts: list[str]) -> Overview:
        """All of them together."""
        return Overview(self.estimates, self.usage, self.excerpt, self.check, doubts, self.day)


def _route_shares(fit: FitData) -> dict[tuple[str, str], float]:
    """At the posterior mean, with classes pooled by their traffic."""
    network, theta = fit.network, fit.posterior.theta.mean(axis=(0, 1))
    arriving, through = theta[list(network.arrival)], np.zeros(len(network.places))
    for task_class, (places, visits) in visits_per_arrival(network, theta[None]).items():
        through[places] += arriving[task_class] * visits[0]
    names = [Address(network.stations[p.station], p.stage, None).place for p in network.places]
    flows: dict[tuple[str, str], float] = defaultdict(float)
    leaving: dict[str, float] = defaultdict(float)
    for source, target, task_class, probability in network.routes:
        edge = ENTRY if source == OUTSIDE else names[source], [*names, EXIT][target]
        flow = (arriving[task_class] if source == OUTSIDE else through[source]) * theta[probability]
        flows[edge] += flow
        leaving[edge[0]] += flow
    return {edge: flow / (leaving[edge[0]] or 1.0) for edge, flow in flows.items()}


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """A quotient that is NaN where there is nothing to divide by."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))
