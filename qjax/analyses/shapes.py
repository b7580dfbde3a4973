"""Whether arrivals look like a Poisson stream, and services like their law.

A check that times are exponential speaks only when a departure is both unlikely to be chance and
large enough to matter, since a large real log differs a little from any model.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from qjax.analyses.paths import cut_short, drawn_paths, scattered_periods
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.terms import GAVE_UP
from qjax.logs.calendar import arrivals_in, intervals_in, on_calendar, traffic_in
from qjax.logs.log import Log
from qjax.logs.scales import busy_periods
from qjax.model.intervals import Intervals
from qjax.model.laws import EXPONENTIAL, LAWS, form_of, log_survival
from qjax.model.spec import PROFILE, VARYING, Model
from qjax.results.fit import FitData
from qjax.tables import listing, printable

_FEWEST_TIMES = 20
_TASKS, _PATHS = 2000, 3
# With a fitted mean, sqrt(n) times the Kolmogorov distance passes 1.6 about once in 2,000.
_CRITICAL_DISTANCE, _LEAST_DISTANCE = 1.6, 0.06
# The log of the coefficient of variation has a standard deviation of about 1 / sqrt(n).
_CRITICAL_VARIATION, _LEAST_VARIATION = 4.0, np.log(1.2)
_BIN = 25  # arrivals expected in each slice of time


class ShapeTest(NamedTuple):
    """A sample's coefficient of variation, and its misfit, which passes 1 where it matters."""

    misfit: float
    variation: float


def shape_of(times: np.ndarray, group: np.ndarray, slack: float = 0.0) -> ShapeTest:
    """Test that times are exponential, with a mean of its own in each group.

    One of n such times has a Beta(1, n - 1) share of their sum whatever the mean, so small groups
    can be pooled. `slack` is a distance that the clock's rounding could cause by itself.
    """
    size, total = np.bincount(group)[group], np.bincount(group, times)[group]
    kept = (size > 1) & (total > 0)
    if (count := int(kept.sum())) < _FEWEST_TIMES:
        return ShapeTest(0.0, 1.0)
    share, size = times[kept] / total[kept], size[kept]
    uniform = np.sort(1 - (1 - share) ** (size - 1))
    distance = np.abs(uniform - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    variation = np.sqrt(np.sum((share * size - 1) ** 2) / np.sum((size - 1) / (size + 1)))
    # In a pair each share fixes the other, so a pair tells no more than one time does.
    root = np.sqrt(np.sum(1 - 1 / size))
    misfit = max(
        (distance - slack) / max(_CRITICAL_DISTANCE / root, _LEAST_DISTANCE),
        (abs(np.log(max(variation, 1e-3))) - 2 * slack)
        / max(_CRITICAL_VARIATION / root, _LEAST_VARIATION),
    )
    return ShapeTest(float(misfit), float(variation))


def arrival_warnings(log: Log, model: Model | None = None) -> list[str]:
    """Whether the arrivals of each realization could be a Poisson stream of the model's shape."""
    run, time = arrivals_in(log)
    # A stamp stands for a whole tick, within which a Poisson stream is uniform.
    time = time + log.tick * np.random.default_rng(0).random(len(run))
    profiled = bool(model and model.arrivals)
    if model and profiled and len(run):
        time = _expected_by(log, intervals_in(model, log), run, time)
    order = np.lexsort((time, run))
    run, time = run[order], time[order]
    same = np.flatnonzero(run[1:] == run[:-1])
    shape = shape_of(time[same + 1] - time[same], run[same])
    remedy = "shorten arrivals.every" if profiled else f"give the model {PROFILE}"
    if shape.misfit > 1:
        how, effect = _departure(shape.variation)
        return [
            "Arrivals do not look like a Poisson stream: the times between them are not "
            f"exponential, but {how}. Service rates and reconstructed waits do not rest on this, "
            f"but predicted waits may be {effect}."
            + f" If they follow the hour, {remedy}."
            * (shape.variation > 1)
        ]
    if (dispersion := _dispersion(time, run)) is not None:
        return [
            "Arrivals do not look like a Poisson stream of one "
            f"rate{' in each interval' * profiled}: "
            f"their counts over time vary {dispersion:.1f} times as much as "
            "exponential gaps allow. "
            f"Predicted waits will be too low for the peaks; {remedy}."
        ]
    return []


def _expected_by(log: Log, intervals: Intervals, run: np.ndarray, time: np.ndarray) -> np.ndarray:
    """How many a profile expects before each time. On that clock its arrivals have one rate."""
    cells, arrivals, watched = traffic_in(log, intervals)
    rate = np.ones(len(watched))
    for group in (cells.interval, cells.day):
        rate *= (
            np.bincount(group, arrivals) / np.maximum(np.bincount(group, rate * watched), 1e-300)
        )[group]
    time = on_calendar(log, run, time)
    cell, before = cells.holding(run, time), np.cumsum(rate * watched) - rate * watched
    return np.asarray(before[cell] + rate[cell] * (time - cells.begin[cell]))


def _departure(variation: float) -> tuple[str, str]:
    """How times that failed the test differ from exponential ones, and what that does to waits."""
    measured = f"a coefficient of variation of about {variation:.2f}, against 1"
    if abs(np.log(max(variation, 1e-3))) < _LEAST_VARIATION / 2:
        return "of another shape with much the same spread", "somewhat off"
    if variation < 1:
        return f"more regular ({measured})", "too high"
    return f"more variable ({measured})", "too low"


def _dispersion(time: np.ndarray, run: np.ndarray) -> float | None:
    """The variance of counts in slices of time over a Poisson stream's, if clearly too large."""
    edges = np.flatnonzero(np.diff(run, prepend=-1, append=-1))
    statistic, freedom = 0.0, 0
    for index in np.flatnonzero(np.diff(edges) >= 2 * _BIN):
        own = time[edges[index] : edges[index + 1]]
        counts, _ = np.histogram(own[1:-1], len(own) // _BIN, (own[0], own[-1]))
        statistic += np.sum((counts - counts.mean()) ** 2) / counts.mean()
        freedom += len(counts) - 1
    clear = freedom and statistic > 2 * freedom and special.chdtrc(freedom, statistic) < 1e-4
    return statistic / freedom if clear else None


def service_warnings(fit: FitData) -> list[str]:
    """Whether the service times along drawn paths follow their law.

    If the model holds, a path drawn from the posterior is distributed as the true one. So the test
    keeps its level although no service time was seen.
    """
    periods = scattered_periods(busy_periods(fit.log), _TASKS)
    if not len(periods):
        return []
    from qjax.samplers.path_draws import draws_behind

    rng, draws = np.random.default_rng(0), draws_behind(fit.network, fit.posterior, _PATHS, 0)[0]
    paths = drawn_paths(fit, _PATHS, 0, periods)
    shapes = [_shapes(fit, path, theta, rng) for path, theta in zip(paths, draws, strict=True)]
    found: dict[str, list[str]] = {}  # the stations, by what is said of them
    for name, own in zip(fit.network.stations, zip(*shapes, strict=True), strict=False):
        (misfit, variation), law = np.median(own, axis=0), fit.model.law_at(name)
        if misfit <= 1:
            continue
        if law == LAWS[EXPONENTIAL]:
            how, effect = _departure(variation)
            advice = (
                f": its times are {how}. The intervals may mislead, and predicted waits may be "
                f"{effect}. "
            )
            advice += (
                'Add the starts, if the log has them, and then service = "gamma". Without them, '
                "breaks would pass for its shape."
                if fit.model.stations[name].servers == VARYING and name not in fit.network.picking
                else 'Give the station service = "gamma", which leaves the shape free.'
            )
        else:
            other = "leave its `cv` unknown, or " * (fit.model.stations[name].cv is not None)
            judge = "backtest" if fit.network.irregular else "compare"
            advice = (
                f". Predicted waits may be off: {other}fit another law and `qjax {judge}` them."
            )
        found.setdefault(law + advice, []).append(printable(name))
    return [
        f"Service at {listing(names)} does not look {said} A missing station or class, or a wrong "
        "number of servers, can also cause this."
        for said, names in found.items()
    ]


def _shapes(
    fit: FitData, path: HiddenPath, theta: np.ndarray, rng: np.random.Generator
) -> list[ShapeTest]:
    """By station. Under its law, a service's cumulative hazard is exponential with a mean of 1."""
    places, station = fit.network.places, fit.network.place_station[path.place]
    rate = np.array([place.rate for place in places])[path.place]
    hazard, pace, usable = path.work * theta[rate], theta[rate], np.ones(len(rate), bool)
    placed = (np.diff(path.task, prepend=-1) != 0) & np.isnan(fit.log.arrival[path.task])
    for index, place in enumerate(places):
        if place.law != EXPONENTIAL:
            here, form = path.place == index, form_of(place.law, theta[place.cv])
            hazard[here] = [-log_survival(form, max(x, 1e-300), 0) for x in hazard[here]]
            pace[here], usable[here] = pace[here] / min(theta[place.cv], 1), ~placed[here]
    # Dropping the services that the watch cut off would drop long ones: finish them instead.
    hazard += cut_short(fit.log, path) * rng.exponential(size=len(hazard))
    shapes = []
    for index in range(len(fit.network.stations)):
        here = (station == index) & usable & (path.ended_by != GAVE_UP)
        slack = fit.log.tick * pace[here].mean() / 2 if here.any() else 0.0
        shapes.append(shape_of(hazard[here], rate[here], slack))
    return shapes
