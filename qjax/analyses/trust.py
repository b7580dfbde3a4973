"""Reasons to doubt a model, or to doubt that its log can say much about it.

A check that times are exponential speaks only when a departure is both unlikely to be chance and
large enough to matter, since a large real log differs a little from any model.
"""

from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
from scipy import special

from qjax.analyses.paths import cut_short, drawn_paths, scattered_periods
from qjax.analyses.traffic import visits_per_arrival
from qjax.dynamics.path import HiddenPath
from qjax.logs.log import SERVICE, Log
from qjax.logs.scales import busy_periods, prior_for, service_scale
from qjax.model.network import OUTSIDE, Network, closure, reverse
from qjax.model.priors import Prior
from qjax.results.fit import FitData
from qjax.tables import listing, number, printable

_FEWEST_DRAWS = 30  # to judge a spread
_PRIOR_SHARE = 0.35  # of the variance; the default prior leaves this much after a single service
_PULL = 2.0  # posterior standard deviations
_COARSE = 0.2  # a tick, over a mean service time
_MOST_PAIRS = 50
_FEWEST_TIMES = 20
_TASKS, _PATHS = 2000, 3
# With a fitted mean, sqrt(n) times the Kolmogorov distance passes 1.6 about once in 2,000.
_CRITICAL_DISTANCE, _LEAST_DISTANCE = 1.6, 0.06
# The log of the coefficient of variation has a standard deviation of about 1 / sqrt(n).
_CRITICAL_VARIATION, _LEAST_VARIATION = 4.0, np.log(1.2)
_BIN = 25  # arrivals expected in each slice of time


def trust_warnings(fit: FitData) -> list[str]:
    """The checks that are quick enough for every fit."""
    prior = prior_for(fit.network, fit.log)
    draws = fit.posterior.theta.reshape(-1, len(fit.network.parameters))
    vague = _vague(fit.network, fit.log, prior, draws)
    # A rate that only its prior holds can be huge without a word from the clock.
    rates = [place.rate for place in fit.network.places if place.rate not in vague]
    theta = np.median(draws, axis=0)
    return [
        *service_warnings(fit),
        *arrival_warnings(fit.log),
        *_prior_warnings(fit.network, prior, draws, vague),
        *_swap_warnings(fit.network, fit.log, prior, draws),
        *_loop_warnings(fit.network),
        *_clock_warnings(fit.log, 1 / theta[rates].max() if rates else service_scale(fit.log)),
    ]


def early_warnings(network: Network, log: Log) -> list[str]:
    """The checks that need no fit."""
    return [
        *arrival_warnings(log),
        *_loop_warnings(network),
        *_clock_warnings(log, service_scale(log)),
    ]


def _loop_warnings(network: Network) -> list[str]:
    """In a loop, more rounds of which fewer are recorded look much like fewer rounds."""
    looping = {
        network.stations[place.station]: None
        for index, place in enumerate(network.places)
        if network.parameters[network.fraction[place.station]].known is None
        and index in closure(network.successors[index], network.successors)
    }
    if not looping:
        return []
    return [
        f"observed_fraction is unknown at {listing([printable(name) for name in looping])}, on a "
        "loop, where it may not be identified: more rounds, with fewer of them recorded, can "
        "explain the log as well. Give observed_fraction a number if you can."
    ]


def _vague(network: Network, log: Log, prior: Prior, draws: np.ndarray) -> list[int]:
    """The parameters whose posterior is not much narrower than their prior."""
    watched = float((log.end - log.start).sum())
    share = {i: prior.rate[i] / (prior.rate[i] + watched) for i in network.indices("arrival_rate")}
    if len(draws) >= _FEWEST_DRAWS:
        for index in network.indices("service_rate"):
            share[index] = _log(draws[:, index]).var() / _prior_variance(prior, index)
        for group in network.simplices:
            size = len(group)
            share |= {i: draws[:, i].var() * size**2 * (size + 1) / (size - 1) for i in group}
        share |= {i: 12 * draws[:, i].var() for i in network.indices("observed_fraction")}
    return [index for index in share if share[index] > _PRIOR_SHARE]


def _log(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(np.maximum(values, np.finfo(float).tiny)))


def _prior_variance(prior: Prior, index: int) -> float:
    """The variance of a log rate under its Gamma prior, within its bounds."""
    shape, bounds = prior.shape[index], np.array([prior.low[index], prior.high[index]])
    low, high = special.gammainc(shape, prior.rate[index] * bounds)
    if not high - low > 1e-12:  # The bounds lie far out in a tail, and the prior hugs one of them.
        return float(special.polygamma(1, shape))
    grid = special.gammaincinv(shape, low + (high - low) * (np.arange(400) + 0.5) / 400)
    return float(_log(grid).var())


def _prior_warnings(
    network: Network, prior: Prior, draws: np.ndarray, vague: list[int]
) -> list[str]:
    found = []
    # The probabilities of one route sum to 1, so its first can speak for a pair.
    seconds = {group[1] for group in network.simplices if len(group) == 2}
    if names := [printable(network.parameters[i].label) for i in vague if i not in seconds]:
        found.append(
            f"The data say little beyond the prior about {listing(names)}, so the prior largely "
            "sets the estimate. Use a longer log, merge rare classes, share a rate (shared_rate), "
            "or state what you know (rate, rate_prior)."
        )
    rates = network.indices("arrival_rate") + network.indices("service_rate")
    # To first order, a prior moves a log rate by its own slope times the posterior's variance.
    slope = prior.shape[rates] - prior.rate[rates] * np.median(draws[:, rates], axis=0)
    pulled = np.abs(slope) * _log(draws[:, rates]).std(axis=0) > _PULL
    chosen = [i for i in np.compress(pulled, rates) if i not in vague]
    if chosen and len(draws) >= _FEWEST_DRAWS:
        names = [printable(network.parameters[index].label) for index in chosen]
        found.append(
            f"The prior and the data disagree about {listing(names)}: the prior moves the estimate "
            f"by more than {_PULL:g} standard deviations. Check that rate_prior is in the log's "
            "unit of time, or remove it to use the default."
        )
    return found


def _swap_warnings(network: Network, log: Log, prior: Prior, draws: np.ndarray) -> list[str]:
    pairs = [
        f"{printable(network.stations[a])} and {printable(network.stations[b])}"
        for a, b in swappable(network, log, prior, draws)
    ]
    if not pairs:
        return []
    more = f" (as could {'; '.join(pairs[1:4])})" if pairs[1:] else ""
    return [
        f"The stations {pairs[0]} could be swapped{more}: the log can hardly tell which is the "
        "slower, so each estimate may belong to the other or mix the two. If you know, say so "
        "with rate_order (slowest first), or record some of the moves."
    ]


def swappable(network: Network, log: Log, prior: Prior, draws: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of stations whose rates can trade places with no effect on what a lone task logs."""
    rates: list[dict[str, int]] = [{} for _ in network.stations]
    for place in network.places:
        if network.parameters[place.rate].known is None:
            rates[place.station][network.parameters[place.rate].task_class] = place.rate
    # Arbitrary rates leave no symmetry but the network's own; equal odds add none to break it.
    theta = np.where(np.isnan(network.known), 1.0, network.known)
    service = [place.rate for place in network.places]
    theta[service] = np.random.default_rng(0).uniform(2, 6, len(theta))[service]
    for group in network.simplices:
        theta[list(group)] = 1 / len(group)
    station = network.place_station
    visits = visits_per_arrival(network, theta[None]).values()
    by_station = np.transpose([np.bincount(station[at], n[0], len(rates)) for at, n in visits])
    candidates = (
        (a, b)
        for a, b in combinations(range(len(rates)), 2)
        if rates[a] and rates[a].keys() == rates[b].keys()
        if np.allclose(by_station[a], by_station[b])
    )
    found = []
    for a, b in islice(candidates, _MOST_PAIRS):
        one, other = list(rates[a].values()), [rates[b][name] for name in rates[a]]
        swapped = theta.copy()
        swapped[one + other] = theta[other + one]
        faster = np.mean(draws[:, one] > draws[:, other], axis=0)
        if (
            not _ordered(network, prior, one, other)
            and not _named_apart(network, log, a, b)
            and (_alike(network, prior, a, b, one, other) or np.any(np.abs(faster - 0.5) < 0.45))
            and _same_sojourns(network, np.array([theta, swapped]))
        ):
            found.append((a, b))
    return found


def _ordered(network: Network, prior: Prior, one: list[int], other: list[int]) -> bool:
    faster: list[list[int]] = [[] for _ in network.parameters]
    for slow, fast in prior.order:
        faster[slow].append(fast)
    return all(
        b in closure([a], faster)
        or a in closure([b], faster)
        or max(prior.low[[a, b]]) >= min(prior.high[[a, b]])
        for a, b in zip(one, other, strict=True)
    )


def _alike(
    network: Network, prior: Prior, a: int, b: int, one: list[int], other: list[int]
) -> bool:
    """Whether neither a queue nor the prior can tell two stations apart."""
    first, second = (network.model.stations[network.stations[index]] for index in (a, b))
    return (
        (first.discipline, first.servers) == (second.discipline, second.servers)
        and np.array_equal(prior.shape[one], prior.shape[other])
        and np.array_equal(prior.rate[one], prior.rate[other])
    )


def _named_apart(network: Network, log: Log, a: int, b: int) -> bool:
    """Whether the log records a move between two stations in a row, or names one of a choice."""
    station = network.place_station.tolist()
    before = reverse(network.successors)
    between: set[int] = set()
    for first, second in ((a, b), (b, a)):
        starts = [place for place, at in enumerate(station) if at == first]
        ends = [source for p, at in enumerate(station) if at == second for source in before[p]]
        between |= {station[p] for p in closure(starts, network.successors) & closure(ends, before)}
    if between:
        return bool(np.isin(log.event_station[log.event_kind == SERVICE], list(between)).any())
    return bool(np.isin(log.event_station, [a, b]).any())


def _same_sojourns(network: Network, theta: np.ndarray) -> bool:
    """Whether two rows of `theta` give a lone task's time the same Laplace transform at 1."""
    rate = theta[:, [place.rate for place in network.places]]
    discount, leaving = rate / (rate + 1), np.zeros_like(rate)
    for route in network.routes:
        if route.target == OUTSIDE:
            leaving[:, route.source] += theta[:, route.probability]
    visits = visits_per_arrival(network, theta, discount).values()
    one, other = np.transpose([((leaving * discount)[:, at] * n).sum(axis=1) for at, n in visits])
    return np.allclose(one, other, 1e-9, 0)


def _clock_warnings(log: Log, shortest: float) -> list[str]:
    if not len(log.tasks) or log.tick <= _COARSE * shortest:
        return []
    unit = f" {log.time_unit}" if log.time_unit else ""
    return [
        f"The clock is coarse beside the service times: one tick is {number(log.tick)}{unit}, "
        f"and the shortest mean service takes about {number(shortest)}{unit}. Rounding then shapes "
        "the estimates of fast stations; use finer stamps if you have them."
    ]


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


def arrival_warnings(log: Log) -> list[str]:
    """Whether the arrivals of each realization could be a Poisson stream of one rate."""
    arrived = ~np.isnan(log.arrival)
    run = log.task_realization[arrived]
    # A stamp stands for a whole tick, within which a Poisson stream is uniform.
    time = log.arrival[arrived] + log.tick * np.random.default_rng(0).random(len(run))
    time = time[np.lexsort((time, run))]
    same = np.flatnonzero(run[1:] == run[:-1])
    shape = shape_of(time[same + 1] - time[same], run[same])
    if shape.misfit > 1:
        how, effect = _departure(shape.variation)
        return [
            "Arrivals do not look like a Poisson stream: the times between them are not "
            f"exponential, but {how}. Service rates and reconstructed waits do not rest on this, "
            f"but predicted waits may be {effect}."
        ]
    if (dispersion := _dispersion(time, run)) is not None:
        return [
            "Arrivals do not look like a Poisson stream of one rate: their counts over time vary "
            f"{dispersion:.1f} times as much as exponential gaps allow. Predicted waits will be "
            "too low for the peaks; fit busy and quiet hours separately."
        ]
    return []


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
    """Whether the service times along drawn paths are exponential.

    If the model holds, a path drawn from the posterior is distributed as the true one. So the test
    keeps its level although no service time was seen.
    """
    periods = scattered_periods(busy_periods(fit.log), _TASKS)
    if not len(periods):
        return []
    theta = np.median(fit.posterior.theta, axis=(0, 1))
    rng = np.random.default_rng(0)
    shapes = [_shapes(fit, path, theta, rng) for path in drawn_paths(fit, _PATHS, 0, periods)]
    found = []
    for name, own in zip(fit.network.stations, zip(*shapes, strict=True), strict=False):
        misfit, variation = np.median(own, axis=0)
        if misfit > 1:
            how, effect = _departure(variation)
            found.append(
                f"Service at {printable(name)} does not look exponential: its times are {how}. "
                f"The intervals may mislead, and predicted waits may be {effect}. A missing "
                "station or class, or a wrong number of servers, can also cause this."
            )
    return found


def _shapes(
    fit: FitData, path: HiddenPath, theta: np.ndarray, rng: np.random.Generator
) -> list[ShapeTest]:
    rate = np.array([place.rate for place in fit.network.places])[path.place]
    # Dropping the services that the watch cut off would drop long ones: finish them instead.
    service = path.work + cut_short(fit.log, path) * rng.exponential(1 / theta[rate])
    station = fit.network.place_station[path.place]
    shapes = []
    for index in range(len(fit.network.stations)):
        here = station == index
        slack = fit.log.tick * theta[rate[here]].mean() / 2 if here.any() else 0.0
        shapes.append(shape_of(service[here], rate[here], slack))
    return shapes
