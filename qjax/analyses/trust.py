"""Reasons to doubt a model, or to doubt that its log can say much about it."""

from itertools import combinations, islice

import numpy as np
from scipy import special

from qjax.analyses.paths import drawn_paths, waiting_of
from qjax.analyses.shapes import arrival_warnings, service_warnings
from qjax.analyses.traffic import visits_per_arrival
from qjax.logs.calls import CAME_UNSEEN
from qjax.logs.log import SERVICE, Log
from qjax.logs.scales import prior_for, service_scale
from qjax.model.laws import GAMMA
from qjax.model.network import OUTSIDE, Network, closure, reverse
from qjax.model.priors import LOG_CV_SD, Prior
from qjax.model.spec import UNKNOWN, VARYING
from qjax.results.fit import FitData
from qjax.samplers.contract import RECORDED
from qjax.tables import listing, number, printable

_PATHS, _FEW_WAITS = 5, 0.02
_FEWEST_DRAWS = 30  # to judge a spread
_PRIOR_SHARE = 0.35  # of the variance; the default prior leaves this much after a single service
_PULL = 2.0  # posterior standard deviations
_COARSE = 0.2  # a tick, over a mean service time
_MOST_PAIRS, _WIDEST_GAMMA = 50, 2.0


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
        *arrival_warnings(fit.log, fit.model),
        *_prior_warnings(fit.network, prior, draws, vague),
        *_swap_warnings(fit.network, fit.log, prior, draws),
        *_loop_warnings(fit.network),
        *_count_warnings(fit, draws),
        *_start_warnings(fit.network, fit.log),
        *(
            ()
            if fit.posterior.diagnostics.get("sampler") == RECORDED
            else _spread_warnings(fit.network, theta)
        ),
        *_clock_warnings(
            fit.log, 1 / theta[rates].max() if rates else _scale(fit.network, fit.log)
        ),
    ]


def early_warnings(network: Network, log: Log) -> list[str]:
    """The checks that need no fit."""
    return [
        *arrival_warnings(log, network.model),
        *_loop_warnings(network),
        *_start_warnings(network, log),
        *_clock_warnings(log, _scale(network, log)),
    ]


def _start_warnings(network: Network, log: Log) -> list[str]:
    called = (log.stations[at] for at in np.unique(log.call_station))
    found = [CAME_UNSEEN] * log.came_unseen
    if unused := [printable(name) for name in called if name not in network.picking]:
        found.append(
            f"The starts at {listing(unused)} are not used, since the discipline there shares or "
            "interrupts services. If each service runs whole, use fcfs, priority or loose."
        )
    return found


def _count_warnings(fit: FitData, draws: np.ndarray) -> list[str]:
    """Servers show only in the waits that they cause."""
    sought = fit.network.staffed(UNKNOWN, VARYING)
    paths = list(drawn_paths(fit, _PATHS, 0)) if sought else []
    found = []
    for station in sought:
        waited = [waiting_of(p)[fit.network.place_station[p.place] == station] > 0 for p in paths]
        if min(each.sum() for each in waited) < max(1, _FEW_WAITS * len(waited[0])):
            count = np.median(draws[:, fit.network.index_at("servers", station)])
            found.append(
                f"Hardly anyone need have waited at {printable(fit.network.stations[station])}, so "
                f"the log shows only that about {count:.0f} servers were enough. There "
                "may have been "
                "more, and predictions for more arrivals would then be too gloomy. State `servers` "
                "if you know it."
            )
    return found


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


def _spread_warnings(network: Network, theta: np.ndarray) -> list[str]:
    """Work is the difference of two floats, which cannot be as small as such a gamma's often is."""
    wide = {
        printable(network.stations[place.station]): None
        for place in network.places
        if place.law == GAMMA and theta[place.cv] > _WIDEST_GAMMA
    }
    if not wide:
        return []
    return [
        f"Gamma service at {listing(list(wide))} has a CV over {_WIDEST_GAMMA:g}. Many such "
        "services are too short for a clock or a float to hold, which biases the CV downward. Use "
        'service = "lognormal" or "weibull" there.'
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
        for kind in ("observed_fraction", "strictness"):
            share |= {i: 12 * draws[:, i].var() for i in network.indices(kind)}
        share |= {
            i: _log(draws[:, i]).var() / LOG_CV_SD**2
            for i in network.indices("service_cv") + network.indices("patience_cv")
        }
        share |= {
            i: _log(draws[:, i]).var() / _prior_variance(prior, i)
            for i in network.indices("patience_rate")
        }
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
        cv = ", cv" * any(network.parameters[i].kind == "service_cv" for i in vague)
        found.append(
            f"The data say little beyond the prior about {listing(names)}, so the prior largely "
            "sets the estimate. Use a longer log, merge rare classes, share a rate (shared_rate), "
            f"or state what you know (rate, rate_prior{cv})."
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
        and len({network.model.law_at(network.stations[index]) for index in (a, b)}) == 1
        and first.cv == second.cv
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


def _scale(network: Network, log: Log) -> float:
    """A typical service, which among many servers lasts far longer than the gap between tasks."""
    staff = enumerate(log.servers.max(axis=0, initial=1).tolist())
    return service_scale(log, min(network.line(at, count).capacity for at, count in staff))


def _clock_warnings(log: Log, shortest: float) -> list[str]:
    if not len(log.tasks) or log.tick <= _COARSE * shortest:
        return []
    unit = f" {log.time_unit}" if log.time_unit else ""
    return [
        f"The clock is coarse beside the service times: one tick is {number(log.tick)}{unit}, "
        f"and the shortest mean service takes about {number(shortest)}{unit}. Rounding then shapes "
        "the estimates of fast stations; use finer stamps if you have them."
    ]
