"""Whether the split of the time between the stations rests on exponential service.

With the inside hidden, the shape of service is what tells stations apart, so a wrong shape moves
the means. Replayed arrivals raise the doubt, which costs little, and a short fit with the shape
free settles it.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from qjax.analyses.paths import scattered_periods
from qjax.analyses.predictive import PredictiveCheck
from qjax.dynamics.arrays import attach_log
from qjax.dynamics.density import arrival_statistics
from qjax.logs.scales import busy_periods, prior_for
from qjax.model.laws import EXPONENTIAL
from qjax.model.network import OUTSIDE, Network
from qjax.model.twins import carried_over, gamma_twin
from qjax.results.fit import FitData
from qjax.runtime.deadline import OutOfTime, deadline
from qjax.runtime.rng import stream
from qjax.tables import number, printable

OPENING = "The split of the time between the stations rests on exponential service"
_FEWEST_TASKS, _NEARLY_ALL = 15, 0.95
_CRITICAL, _LEAST_RATIO = 3.0, 1.05  # for a doubt, in standard deviations and as a ratio
_TASKS, _EFFORT, _CHAINS, _DRAWS = 500, 600_000, 2, 100  # of the short fit
_MOST_STATIONS, _MOST_VISITS, _MOST_SECONDS = 50, 5000, 30.0  # likewise
_CLEAR = 1.2  # the factor by which nearly all draws of a CV must be off 1


def split_warnings(fit: FitData, check: Callable[[], PredictiveCheck]) -> list[str]:
    """The warning, if it is due. `check` is called only if anything could rest on the law."""
    network = fit.network
    assumed = [place for place in network.places if place.law == EXPONENTIAL]
    if (
        network.picking
        or not assumed
        or len(fit.log.tasks) < _FEWEST_TASKS
        or not _hides_a_split(fit)
    ):
        return []
    if not is_doubtful(check()):
        return []
    twin = gamma_twin(network)
    theta = fit.posterior.theta.mean(axis=(0, 1))
    draws = None
    with suppress(OutOfTime), deadline(_MOST_SECONDS):
        if len(network.stations) <= _MOST_STATIONS:
            draws = _short_fit(fit, twin, carried_over(network, theta, twin))
    if draws is None:
        return [
            "The log's sojourn times differ from the fitted network's as if service were not "
            "exponential, and it is too large for the short fit that would settle that. The split "
            'of the time between the stations may then be wrong: fit with service = "gamma" too.'
        ]
    pairs = [pair for pair in zip(network.places, twin.places, strict=True) if pair[0] in assumed]
    low, high = np.quantile(draws[..., [free.cv for _, free in pairs]], [0.025, 0.975], axis=1)
    clear = (low > _CLEAR) | (high < 1 / _CLEAR)
    if not clear.any(axis=1).all():
        return []
    found = np.median(draws, axis=(0, 1))
    moved = np.abs([1 / found[free.rate] - 1 / theta[old.rate] for old, free in pairs])
    old, free = pairs[np.argmax(moved * clear.any(axis=0))]
    unit = f" {fit.time_unit}" if fit.time_unit else ""
    named = fit.model.service or any(
        s.service == "exponential" for s in fit.model.stations.values()
    )
    remedy = (
        'write service = "gamma" in place of "exponential" in the model'
        if named
        else 'add the line service = "gamma" at the top of the model'
    )
    return [
        f"{OPENING}, which this log contradicts. With the shape left free, a short and rough fit "
        f"gives {printable(network.stations[old.station])} a CV of {found[free.cv]:.2f}, not 1, "
        f"and a mean service time of {number(1 / found[free.rate])}{unit}, against "
        f"{number(1 / theta[old.rate])}{unit} here. Do not rely on the service times, the waits or "
        f"the bottleneck: {remedy}, and fit again."
    ]


def _hides_a_split(fit: FitData) -> bool:
    """Whether tasks go from one station to another unseen, or choose their first one unseen."""
    network, log, theta = fit.network, fit.log, fit.posterior.theta.mean(axis=(0, 1))
    station = network.place_station
    unseen = any(
        OUTSIDE not in (source, target)
        and station[source] != station[target]
        and theta[network.fraction[station[source]]] < _NEARLY_ALL
        for source, target, *_ in network.routes
    )
    choice = any(r.source == OUTSIDE and theta[r.probability] < 1 for r in network.routes)
    named = len(np.unique(log.event_task[log.event_station >= 0])) / len(log.tasks)
    return len(set(station)) > 1 and (unseen or (choice and named < _NEARLY_ALL))


def is_doubtful(check: PredictiveCheck) -> bool:
    """Whether the log stands apart from its replays, in a way that a wrong shape would cause."""
    neighbours = np.flatnonzero(np.diff(check.realization) == 0)
    if len(neighbours) < _FEWEST_TASKS:
        neighbours = np.arange(len(check.observed) - 1)
    if len(neighbours) < _FEWEST_TASKS - 1:
        return False
    sojourns = np.vstack([check.observed, check.simulated])
    change, apart = np.diff(sojourns)[:, neighbours], np.diff(check.arrival)[neighbours]
    typical = sojourns.mean(axis=1) + 1e-300
    measures = np.array(
        [
            (change + apart < 0).mean(axis=1),  # overtaking
            np.abs(change).mean(axis=1) / typical,  # how much neighbours differ
            np.quantile(sojourns, 0.03, axis=1) / typical,  # the quickest
            np.quantile(np.abs(change + apart), 0.1, axis=1) / typical,  # the closest departures
        ]
    )
    logged, replayed = measures[:, 0], measures[:, 1:]
    middle, spread = replayed.mean(axis=1), replayed.std(axis=1, ddof=1)
    large = np.maximum(logged, middle) > _LEAST_RATIO * np.minimum(logged, middle)
    # A long log shows misfits too slight for the short fit, which sees only a part, to confirm.
    critical = _CRITICAL * np.clip(np.sqrt(len(check.observed) / _TASKS), 1, 1.5)
    return bool((large & (np.abs(logged - middle) > critical * spread)).any())


def _short_fit(fit: FitData, twin: Network, start: np.ndarray) -> np.ndarray:
    """[chain, draw, parameter] the later half of some short chains, on a part of the log."""
    from qjax.samplers.conjugate import make_conditionals
    from qjax.samplers.contract import Chain
    from qjax.samplers.paths.crowded import PathUpdate

    tasks = min(_TASKS, _MOST_VISITS // len(twin.stations))
    logged = attach_log(twin, fit.log, scattered_periods(busy_periods(fit.log), tasks))
    update, prior = (
        PathUpdate(logged, 2, 0.0, None),
        make_conditionals(twin, prior_for(twin, fit.log)),
    )
    sweeps = int(np.clip(_EFFORT / update.mover.effort / _DRAWS, 2, 6))
    arrivals, draws = arrival_statistics(twin, fit.log), np.empty((_CHAINS, _DRAWS, len(start)))
    for at, own in enumerate(draws):
        chain = update.start(Chain(theta=start.copy(), rng=stream(0, 4, at)))
        for draw in own:
            chain.path = update.mover.move(chain, chain.path, sweeps, prior, arrivals)[0]
            draw[:] = chain.theta
    return draws[:, _DRAWS // 2 :]
