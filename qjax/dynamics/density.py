"""The density of a path, in terms of the work that the replay gives each stay.

    density = product over stays of  survival(work) * hazard(work) * share * routing * (q or 1 - q)

A stay that is cut off has only the first factor. Under exponential service the hazard is the rate,
and so belongs to the term that ends the stay. The shares do not depend on the parameters. All that
a path says of those is then in its *statistics*, an array [(COUNT, EXPOSURE), entry]: how often
each entry of `extend(theta)` is a factor, and how much work was done at each rate.
"""

from typing import Any

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, NetworkArrays
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.terms import extend
from qjax.logs.log import Log
from qjax.logs.scales import arrival_counts
from qjax.model.network import Network
from qjax.runtime.compiled import also_inlined, compiled

COUNT, EXPOSURE = range(2)


def log_survival(rate: Any, work: Any) -> Any:
    """The law of service: the log of the chance that a task needs more than this much work."""
    return -rate * work


also_inlined(log_survival)


def path_log_density(statistics: Any, theta: Any) -> Any:
    """[...] the log density at [..., parameter], without the shares. For NumPy or JAX."""
    xp, entries = theta.__array_namespace__(), extend(theta)
    counts, exposure = statistics[..., COUNT, :], statistics[..., EXPOSURE, :]
    logs = xp.log(xp.where(counts > 0, xp.maximum(entries, 1e-300), 1.0))
    return (counts * logs + log_survival(entries, exposure)).sum(-1)


def no_statistics(network: Network) -> np.ndarray:
    """Those of an empty path."""
    return np.zeros((2, 2 * len(network.parameters) + 1))


def arrival_statistics(network: Network, log: Log) -> np.ndarray:
    """The statistics of the arrivals, which no hidden path affects."""
    found, arrival = no_statistics(network), np.array(network.arrival)
    found[COUNT, arrival[arrival >= 0]] = arrival_counts(log).sum(0)[arrival >= 0]
    found[EXPOSURE, arrival[arrival >= 0]] = (log.end - log.start).sum()
    return found


def statistics(logged: LoggedNetwork, path: HiddenPath) -> np.ndarray:
    """The statistics of a path."""
    found = no_statistics(logged.network)
    add_statistics(logged.arrays, path, len(path.task), found)
    return found


@compiled
def add_statistics(arrays: NetworkArrays, path: HiddenPath, stays: int, total: np.ndarray) -> None:
    """Add the statistics of the first so many stays to `total`."""
    for stay in range(stays):
        total[EXPOSURE, arrays.place_rate[path.place[stay]]] += path.work[stay]
        for k in range(3):
            total[COUNT, arrays.term_factors[path.ended_by[stay], k]] += 1
            if stay == 0 or path.task[stay] != path.task[stay - 1]:
                total[COUNT, arrays.term_factors[path.begun_by[stay], k]] += 1
