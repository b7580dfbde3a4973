"""The density of a path, in terms of the work that the replay gives each stay.

    density = product over stays of  rate * g(rate * work) * share * routing * (q or 1 - q)

Here g is the density of the law with a mean of 1. `weigh_work` gives its log, or what stands in for
it in a stay that the watch cuts. The rate belongs to the term that ends the stay, and the shares do
not depend on the parameters. Under exponential service, all that a path says of those is in its
*statistics*, an array [(COUNT, EXPOSURE), entry]: how often each entry of `extend(theta)` is a
factor, and how much work was done at each rate.
"""

import math
from typing import Any

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, NetworkArrays
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.terms import NO_MOVE, extend
from qjax.logs.log import Log
from qjax.logs.scales import arrival_counts
from qjax.model.disciplines import OUT_OF_TURN, Line, keeps_ahead
from qjax.model.laws import Form, form_of, log_density, log_gamma_tail, log_moments, log_survival
from qjax.model.network import Network
from qjax.runtime.compiled import also_compiled, compiled, helper, inlined, record, wide

COUNT, EXPOSURE = range(2)
FORM = record(f8=" ".join(Form._fields))
LEAST_WORK = 1e-15  # of a mean service; rounding can leave less, or none

also_compiled(log_density, log_moments)
also_compiled(form_of, log_survival, log_gamma_tail, inline=False)


@inlined
def weigh_work(form: Any, x: float, begun: bool, cut: bool) -> float:
    """What a stay adds to the log density, if it had x mean services' worth of work.

    One that had `begun` before the watch is met at a random moment of its service, so that the rest
    has the density P(more than x). One that is `cut` off needed more than it had.
    """
    if cut and x <= 0:
        return 0.0
    x = max(x, LEAST_WORK)
    if not (begun or cut):
        return log_density(form, x)
    return _weigh_part(form, x, begun and cut)


@helper
def _weigh_part(form: Any, x: float, both_ends: bool) -> float:
    more = log_survival(form, x, wide(0))
    if not both_ends or more == -math.inf:
        return more
    longer = log_survival(form, x, wide(1))  # The integral of the survival beyond x follows.
    return longer + math.log(max(1 - x * math.exp(more - longer), 1e-300))


def stay_log_densities(logged: LoggedNetwork, path: HiddenPath, theta: np.ndarray) -> np.ndarray:
    """[stay] its part of the log density under any law, without its share.

    The options of the tasks that are inside at the start must be their leads.
    """
    network, arrays, found = logged.network, logged.arrays, np.empty(len(path.task))
    first = np.diff(path.task, prepend=-1) != 0
    placed = first & np.isnan(logged.log.arrival[path.task])
    lines = arrays.lines[arrays.task_staffing[path.task], arrays.place_station[path.place]]
    begun = np.zeros(len(found), bool)
    rows = np.flatnonzero(placed)
    where = logged.log.task_realization[path.task[rows]], arrays.place_station[path.place[rows]]
    ranks, leads = arrays.place_rank[path.place[rows]], path.option[rows]
    for at, row in enumerate(rows):  # It had begun if it found a seat as its line formed.
        earlier = (where[0] == where[0][at]) & (where[1] == where[1][at]) & (leads > leads[at])
        ahead = keeps_ahead(Line(*lines[row].tolist()), 0, ranks[earlier], ranks[at])
        begun[row] = ahead.sum() < lines["seats"][row]
    forms = np.array([form_of(p.law, float(theta[p.cv])) for p in network.places], FORM)
    x = theta[arrays.place_rate[path.place]] * path.work
    _weigh_each(forms, path, x, begun, found)
    terms = np.log(np.maximum(logged.terms(theta), 1e-300))
    found += terms[path.ended_by] + first * terms[path.begun_by]
    strictness = theta[np.array([place.strictness for place in network.places])[path.place]]
    turn = np.where(path.option >= OUT_OF_TURN, 1 - strictness, strictness)
    return found + np.log(np.where((lines["loose"] > 0) & ~placed, turn, 1.0))


@compiled
def _weigh_each(
    forms: np.ndarray, path: HiddenPath, x: np.ndarray, begun: np.ndarray, found: np.ndarray
) -> None:
    for stay in range(len(x)):
        cut = path.ended_by[stay] == NO_MOVE
        found[stay] = weigh_work(forms[path.place[stay]], x[stay], begun[stay], cut)


def path_log_density(statistics: Any, theta: Any) -> Any:
    """[...] the exponential log density at [..., parameter], without the shares. NumPy or JAX."""
    xp, entries = theta.__array_namespace__(), extend(theta)
    counts, exposure = statistics[..., COUNT, :], statistics[..., EXPOSURE, :]
    logs = xp.log(xp.where(counts > 0, xp.maximum(entries, 1e-300), 1.0))
    return (counts * logs - entries * exposure).sum(-1)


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
