"""Dispersed starting values, of the log's order of magnitude."""

import numpy as np

from qjax.logs.log import Log
from qjax.logs.scales import service_scale
from qjax.model.network import Network
from qjax.model.priors import Prior


def starting_values(
    network: Network, log: Log, prior: Prior, count: int, rng: np.random.Generator
) -> np.ndarray:
    """[start, parameter] points that respect the bounds and orders, strictly."""
    stays = (log.departure - log.arrival)[~np.isnan(log.departure - log.arrival)]
    busy = service_scale(log)
    # With many servers, a service lasts far longer than the busy time for each task.
    longest = max(float(np.quantile(stays, 0.3)) if len(stays) else busy, busy)
    theta = np.tile(np.nan_to_num(network.known, nan=1.0), (count, 1))
    by_station = rng.normal(0.3, 0.7, (count, len(network.stations)))
    for index in prior.service:
        station = network.stations.index(network.parameters[index].station)
        capacity = network.line(station, int(log.servers[:, station].max(initial=1))).capacity
        noise = by_station[:, station] + rng.normal(0, 0.2, count)
        # One pseudo-observation against the prior lets a firm prior have its say.
        time = min(busy * capacity, longest) * np.exp(-noise)
        guess = (prior.shape[index] + 4) / (prior.rate[index] + 5 * time)
        slower = [first for first, second in prior.order if second == index]
        low, high = theta[:, slower].max(1, initial=prior.low[index]), prior.high[index]
        above = low * np.exp(rng.uniform(0.05, 0.7, count))
        below = high * np.exp(-rng.uniform(0.05, 0.7, count))
        guess = np.where(guess <= low, above, np.where(guess >= high, below, guess))
        between = low + (np.minimum(high, 2 * low + guess) - low) * rng.uniform(0.2, 0.8, count)
        theta[:, index] = np.where((low < guess) & (guess < high), guess, between)
    for group in network.simplices:
        theta[:, group] = rng.dirichlet(np.full(len(group), 3.0), count)
    for index in network.indices("observed_fraction"):
        theta[:, index] = rng.uniform(0.2, 0.8, count)
    return theta
