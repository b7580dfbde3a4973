"""Levels of varying servers: on the log's average day, or on the average of all such days.

A sampler sets each day's staffing against the log's own average. But a level, in `[values]` and in
a fit, is that of a day with `arrival_rate` arrivals. A few days tell only roughly how busy that
is, and if servers follow the work, its level is in doubt with it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from qjax.logs.calendar import intervals_in, traffic_in
from qjax.logs.log import Log
from qjax.logs.rosters import STEADYING, roster_of
from qjax.model.network import Network
from qjax.model.spec import VARYING
from qjax.samplers.contract import Posterior


def logged_days(network: Network, log: Log) -> dict[str, np.ndarray]:
    """What carries a level between the two; empty where they are the same."""
    if not (network.model.arrivals and (stations := network.staffed(VARYING))):
        return {}
    intervals = intervals_in(network.model, log)
    cells, arrivals, watched = traffic_in(log, intervals)
    if not arrivals.sum() > 0 < watched.sum():
        return {}
    return {
        "logged_rate": np.array(arrivals.sum() / watched.sum()),
        "steadying_rate": np.array(
            STEADYING * len(np.unique(cells.day[watched > 0])) / watched.sum()
        ),
        "slopes": np.array([roster_of(log, intervals, at).slope for at in stations]),
    }


def on_a_usual_day(posterior: Posterior, network: Network, log: Log) -> Posterior:
    """A sampler's draws, with each level carried to that draw's arrival rates."""
    if not (days := logged_days(network, log)):
        return posterior
    theta = posterior.theta * level_ratios(network, days, posterior.theta)
    return replace(posterior, theta=theta, profile=posterior.profile | days)


def on_the_logged_days(network: Network, posterior: Posterior, theta: np.ndarray) -> np.ndarray:
    """[..., parameter] some of a fit's draws, with the levels that go with its log's factors."""
    if "logged_rate" not in posterior.profile:  # Then they are those already.
        return theta
    return np.asarray(theta / level_ratios(network, posterior.profile, theta))


def level_ratios(network: Network, days: dict[str, np.ndarray], theta: Any) -> Any:
    """[..., parameter] a usual day's value over the logged days', in NumPy or JAX as `theta` is."""
    rates = np.array([at for at in network.arrival if at >= 0])
    rate, steadying = theta[..., rates].sum(-1, keepdims=True), days["steadying_rate"]
    busier, power = (rate + steadying) / (days["logged_rate"] + steadying), 0.0
    for station, slope in zip(network.staffed(VARYING), days["slopes"], strict=True):
        is_level = np.zeros(theta.shape[-1])
        is_level[network.levels_at(station)] = slope
        power += theta[..., network.index_at("server_response", station), None] * is_level
    return busier**power
