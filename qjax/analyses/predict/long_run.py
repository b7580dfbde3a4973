"""Long-run waits and percentiles by simulation, for networks that have no formula.

One run for each of thousands of draws would be so short that its noise would pass for posterior
spread. So a few dozen draws get long runs, and these measure the ratio of the truth to
`mean_waits`, which varies little. That ratio, with its trend and whatever spread the noise does
not explain, then corrects the formula at every draw.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import erfcx

from qjax.analyses.paths import time_to_start
from qjax.analyses.predict.formulas import (
    LEVEL,
    Load,
    Scenario,
    Scope,
    mean_waits,
    offered_load,
    queues,
    roughly_later,
)
from qjax.dynamics.simulation.engine import TooManyInside, run
from qjax.model.network import Network

T = TypeVar("T")
_BUDGET = 4e6  # steps of the simulator in a lightly loaded network, at an effort of 1
_FEWEST_RUNS, _MOST_RUNS = 8, 64
_THREADS = 4
_FEWEST_TIMES = 400  # behind one estimate, and wanted in each of its batches
_LIGHTEST = 0.9  # the least share of the arrivals that may stand in for all of them


class Estimate(NamedTuple):
    """A measure at each stable draw, and the standard error that simulation leaves in each."""

    values: np.ndarray
    error: np.ndarray


class RunTimes(NamedTuple):
    """One run's visits or whole journeys, without those of its warm-up and its end."""

    label: np.ndarray  # a visit's place, or a task's class on arrival
    late: np.ndarray  # whether it began in the second half
    waiting: np.ndarray
    sojourn: np.ndarray
    until_start: np.ndarray


class RunPlan(NamedTuple):
    """What a run needs, each field [draw]."""

    margin: np.ndarray  # the time left out at each end
    horizon: np.ndarray
    cost: np.ndarray  # of a unit of time, in steps
    inside: np.ndarray  # roughly the mean number of tasks


class Unreachable(Exception):
    """Simulation cannot find the long run. The message says why."""


class LongRun:
    """Simulations of a scenario whose draws are all stable."""

    def __init__(self, network: Network, scenario: Scenario, effort: float, seed: int) -> None:
        self.network, budget = network, _BUDGET * effort
        theta, servers = scenario
        self.varied = bool(np.ptp(theta, axis=0).any())
        lighter, self.lightened = _affordable(network, scenario, budget / _FEWEST_RUNS)
        plan = _plan(network, lighter, servers)
        needed, usable = plan.cost * plan.horizon, np.flatnonzero(~np.isnan(self.lightened))
        if len(usable) < LEVEL * len(theta):
            raise Unreachable(
                "it settles too slowly for a simulation of this length, because some services are "
                "very long beside the time between arrivals. Raise --effort"
            )
        count = int(np.clip(budget / needed[usable].mean(), _FEWEST_RUNS, _MOST_RUNS))
        by_crowd = usable[np.argsort(plan.inside[usable], kind="stable")]
        chosen = by_crowd[((np.arange(count) + 0.5) * len(usable) / count).astype(int)]
        spare = max(budget - needed[chosen].sum(), 0.0) / count
        horizon = plan.horizon[chosen] + spare / plan.cost[chosen]
        margin = np.maximum(plan.margin[chosen], 0.02 * horizon)

        self.load = offered_load(network, lighter[chosen], servers)
        self.queues = queues(network, self.load, servers)
        self.waits = mean_waits(self.queues, self.load)
        seeds = np.random.default_rng(seed).integers(1 << 62, size=count)
        scenarios = [Scenario(lighter[[draw]], servers) for draw in chosen]
        try:
            settings = scenarios, horizon, margin, plan.inside[chosen], seeds
            self.runs = in_threads(partial(_simulate, network), *settings)
        except TooManyInside:
            raise Unreachable(GROWING) from None
        early, late = np.array(
            [[s.sojourn[s.late == half].mean() for _, s in self.runs] for half in (False, True)]
        )
        growth = np.log(late / early)
        if growth.mean() > max(0.1, 5 * growth.std(ddof=1) / np.sqrt(count)):
            raise Unreachable(GROWING)

    def estimate(
        self, scope: Scope, rough: np.ndarray, *, waiting: bool, percentile: bool
    ) -> Estimate | None:
        """The mean or 95th percentile of a time whose mean by `mean_waits` is `rough[draw]`.

        None if too few such times were simulated.
        """
        by_place = self.waits if waiting else self.waits + 1 / self.load.rate
        scale = np.maximum(scope.mean(self.network, self.load, by_place), 1e-30)

        def ratios(index: int, times: RunTimes) -> np.ndarray:
            return np.asarray((times.waiting if waiting else times.sojourn) / scale[index])

        found = self._across_draws(scope, ratios, scale, rough, percentile)
        return found and Estimate(rough * np.maximum(found.values, 0.0), rough * found.error)

    def later_than(
        self, scope: Scope, time: float, rough: np.ndarray, wait: np.ndarray
    ) -> Estimate | None:
        """The chance that a service starts after `time`, which `roughly_later` puts at `rough`.

        The runs measure the difference from that, since a ratio of two far tails is wild.
        """
        own = roughly_later(self.network, self.queues, self.load, scope, time)
        scale = np.maximum(scope.mean(self.network, self.load, self.waits), 1e-30)

        def excess(index: int, times: RunTimes) -> np.ndarray:
            return np.asarray((times.until_start > time) - own[index])

        found = self._across_draws(scope, excess, scale, wait, False)
        return found and Estimate(np.clip(rough + found.values, 0.0, 1.0), found.error)

    def _across_draws(
        self,
        scope: Scope,
        measured: Callable[[int, RunTimes], np.ndarray],
        scale: np.ndarray,
        wanted_at: np.ndarray,
        percentile: bool,
    ) -> Estimate | None:
        """Carry a statistic from the runs, which lie at `scale`, to the draws at `wanted_at`."""
        wanted = np.zeros(max(len(self.network.places), len(self.network.classes)), bool)
        if scope.station is not None:
            wanted[scope.places(self.network)] = True
        else:
            wanted[slice(None) if scope.task_class is None else scope.task_class] = True
        order, halves = np.argsort(scale, kind="stable"), []
        for index in order:
            times = self.runs[index][scope.station is None]
            times = RunTimes._make(map(itemgetter(wanted[times.label]), times))
            values = measured(index, times)
            halves.append((values[~times.late], values[times.late]))
        batches = _batches(halves, np.log(scale[order]), percentile)
        if batches is None:
            return None
        return Estimate(*smooth(*batches, np.log(np.maximum(wanted_at, 1e-30)), self.varied))


GROWING = (
    "its simulated queues keep growing, although no station is offered more than it can do. "
    "Classes that loop through stations at different speeds or priorities can starve one another, "
    "so treat it as unstable whatever p_unstable says"
)


def _plan(network: Network, theta: np.ndarray, servers: np.ndarray) -> RunPlan:
    load = offered_load(network, theta, servers)
    stations = queues(network, load, servers)
    work = load.flow * load.held
    inside = (load.flow / load.rate + load.flow * mean_waits(stations, load)).sum(axis=1)
    arrivals = load.arrival_rate.sum(axis=1)
    relaxation, longest = np.zeros(len(theta)), np.maximum(load.residual, load.held)
    for index, queue in enumerate(stations):
        if len(queue.places) and not queue.never_waits:
            # That of M/M/c, with a service as long as all the work of a task that has some here.
            here = work[:, queue.places]
            service = (here * longest[:, queue.places]).sum(axis=1) / here.sum(axis=1)
            service *= _repeats(load, queue.places)
            gap = queue.servers * (1 - np.sqrt(load.utilisation[:, index])) ** 2
            relaxation = np.maximum(relaxation, service / np.maximum(gap, 1e-30))
    matters = work > 1e-3 * work.sum(axis=1, keepdims=True)
    filling = np.maximum((matters * longest).max(axis=1), work.sum(axis=1) / arrivals)
    margin = 2 * relaxation + 5 * filling
    cost = (arrivals + load.flow.sum(axis=1)) * (1 + inside / 8)
    return RunPlan(margin, 4 * margin + 12 * relaxation + 100 / arrivals, cost, inside)


def _repeats(load: Load, places: np.ndarray) -> np.ndarray:
    """[draw] the mean number of visits to some places by the class that makes most, or else 1."""
    counts = [count[:, np.isin(own, places)].sum(axis=1) for own, count in load.visits.values()]
    return np.maximum(np.max(counts, axis=0), 1.0)


def _affordable(network: Network, scenario: Scenario, most: float) -> tuple[np.ndarray, np.ndarray]:
    """Thin the arrivals of draws so near saturation that no run would settle.

    Returns the draws and the share of arrivals that each keeps, which is NaN if thinning fails.
    """
    theta, kept = scenario.theta.copy(), np.ones(len(scenario.theta))
    columns = [index for index in network.arrival if index >= 0]
    dear = np.arange(len(theta))
    while len(dear):
        plan = _plan(network, theta[dear], scenario.servers)
        dear = dear[plan.cost * plan.horizon > most]
        theta[np.ix_(dear, columns)] *= 0.995
        kept[dear] *= 0.995
        kept[dear[kept[dear] < _LIGHTEST]] = np.nan
        dear = dear[~np.isnan(kept[dear])]
    return theta, kept


def _simulate(
    network: Network, scenario: Scenario, horizon: float, margin: float, inside: float, seed: int
) -> tuple[RunTimes, RunTimes]:
    """The visits and the whole journeys of one run.

    The start is left out since the network is then too empty, and the end since tasks there meet
    no later arrivals.
    """
    theta, servers = scenario
    arrivals, path, *_ = run(
        network, theta, servers[None], np.array([horizon]), seed, most_inside=1000 + 50 * inside
    )
    sojourn = path.leave - path.enter
    waiting, first = sojourn - path.work, np.flatnonzero(np.diff(path.task, prepend=-1))

    def times(label: np.ndarray, began: np.ndarray, *spans: np.ndarray) -> RunTimes:
        keep = (began > margin) & (began < horizon - margin)
        compact = (span[keep].astype(np.float32) for span in spans)
        return RunTimes(label[keep].astype(np.int32), began[keep] > horizon / 2, *compact)

    spans = waiting, sojourn, time_to_start(network, path, np.zeros_like(path.task), servers[None])
    totals = (np.add.reduceat(span, first) for span in spans)
    journeys = times(arrivals.task_class, path.enter[first], *totals)
    return times(path.place, path.enter, *spans), journeys


def _batches(
    halves: list[tuple[np.ndarray, np.ndarray]], position: np.ndarray, percentile: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Each batch's position, statistic and variance. A rare class pools neighbouring runs."""
    sizes = np.array([len(early) + len(late) for early, late in halves])
    if sizes.sum() < _FEWEST_TIMES:
        return None
    least = min(_FEWEST_TIMES, sizes.sum() // _FEWEST_RUNS)
    edges = [0]
    for end in range(1, len(sizes) + 1):
        if min(sizes[edges[-1] : end].sum(), sizes[end:].sum()) >= least:
            edges.append(end)
    statistic: Any = partial(np.quantile, q=LEVEL, method="hazen") if percentile else np.mean
    rows = []
    for start, end in pairwise([*edges, len(sizes)]):
        early, late = map(np.concatenate, zip(*halves[start:end], strict=True))
        if len(early) and len(late):
            one, other = statistic(early), statistic(late)
            whole = statistic(np.concatenate([early, late]))
            # The jackknife removes the bias of a percentile in a run of finite length.
            value = 2 * whole - (one + other) / 2 if percentile else whole
            at = np.average(position[start:end], weights=sizes[start:end])
            rows.append((at, value, (one - other) ** 2 / 4))
    if len(rows) < 4:
        return None
    at, value, variance = np.array(rows, float).T
    return at, value, variance


def in_threads(task: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    """As `map`, for independent simulations."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _THREADS)) as pool:
        return list(pool.map(task, *arguments))


def smooth(
    at: np.ndarray,
    ratio: np.ndarray,
    noise: np.ndarray,
    wanted: np.ndarray,
    varied: bool,
    *,
    cautious: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The ratio at each wanted position, and the standard error of its level there."""
    count = len(at)
    degree = 0 if np.ptp(at) < 1e-9 else 2 if len(np.unique(at)) >= 24 else 1
    centre, spread = at.mean(), at.std() or 1.0
    design = np.vander((at - centre) / spread, degree + 1)
    beyond = np.vander((np.clip(wanted, at.min(), at.max()) - centre) / spread, degree + 1)
    solver = np.linalg.pinv(design)
    residual = (ratio - design @ (solver @ ratio)) * np.sqrt(count / (count - degree - 1))
    excess = residual**2 - noise
    mean, error = excess.mean(), excess.std() / np.sqrt(count)
    real = mean if mean > 3 * error else 0.0  # Only scatter that is clearly more than noise counts.
    if cautious and error > 0:  # Or else its mean, given that it is not below 0.
        real = mean + error * np.sqrt(2 / np.pi) / erfcx(-mean / error / np.sqrt(2))
    real = min(real, np.mean(residual**2)) * varied
    scatter = residual * np.sqrt(real / np.mean(residual**2)) if real else np.zeros(count)
    shuffled = np.random.default_rng(0).permutation(np.resize(scatter, len(wanted)))
    level = beyond @ (solver @ ratio) + shuffled
    return level, np.full(len(wanted), np.sqrt(np.mean(residual**2) / count))
