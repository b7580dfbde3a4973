"""Levels of varying servers: on the log's average day, or on the average of all such days.

A sampler sets each day's staffing against the log's own average. But a level, in `[values]` and in
a fit, is that of a day with `arrival_rate` arrivals. A few days tell only roughly how busy that
is, and if servers follow the work, its level is in doubt with it.
"""

from dataclasses import replace

import numpy as np

from qjax.logs.calendar import intervals_in, traffic_in
from qjax.logs.log import Log
from qjax.logs.rosters import roster_of
from qjax.model.network import Network
from qjax.model.spec import VARYING
from qjax.samplers.contract import Posterior


def on_a_usual_day(posterior: Posterior, network: Network, log: Log) -> Posterior:
    """A sampler's draws, with each level carried to that draw's arrival rates."""
    if not (network.model.arrivals and (stations := network.staffed(VARYING))):
        return posterior
    intervals = intervals_in(network.model, log)
    traffic = traffic_in(log, intervals)
    if not traffic.arrivals.sum() > 0 < traffic.watched.sum():
        return posterior
    profile = posterior.profile | {
        "logged_rate": np.array(traffic.arrivals.sum() / traffic.watched.sum()),
        "slopes": np.array([roster_of(log, intervals, at).slope for at in stations]),
    }
    return replace(posterior, theta=_carried(network, profile, posterior.theta, 1), profile=profile)


def on_the_logged_days(network: Network, posterior: Posterior, theta: np.ndarray) -> np.ndarray:
    """[..., parameter] some of a fit's draws, with the levels that go with its log's factors."""
    if "logged_rate" not in posterior.profile:  # Then they are those already.
        return theta
    return _carried(network, posterior.profile, theta, -1)


def _carried(
    network: Network, profile: dict[str, np.ndarray], theta: np.ndarray, way: int
) -> np.ndarray:
    rates, theta = [at for at in network.arrival if at >= 0], theta.copy()
    busier = theta[..., rates].sum(-1, keepdims=True) / profile["logged_rate"]
    for station, slope in zip(network.staffed(VARYING), profile["slopes"], strict=True):
        response = theta[..., [network.index_at("server_response", station)]]
        theta[..., network.levels_at(station)] *= busier ** (way * slope * response)
    return theta
