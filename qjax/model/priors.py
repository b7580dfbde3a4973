"""The prior of a network's parameters: Gammas, bounds and orders."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import combinations

import numpy as np

from qjax.errors import InputError
from qjax.model.laws import LEAST_CV, MOST_CV
from qjax.model.network import Network
from qjax.model.spec import Gamma, blaming

# The default prior weighs as much as one event seen in this share of a typical time.
DEFAULT_EXPOSURE = 0.1
# The log of an unknown CV is normal, with 95% of it from 0.1 to 3, and is cut off at the limits.
LOG_CV_MEAN, LOG_CV_SD = -0.6, 0.87
# The log of the mean of the pick-ups that are not 0 is normal, around this share of the waits.
PICKUP_OF_WAIT, LOG_PICKUP_SD, MOST_PICKUP_CV = 0.1, 1.5, 2.0


@dataclass(frozen=True)
class Prior:
    """Independent Gammas on the unknown rates, restricted to their bounds and orders.

    Arrays run over all parameters, and mean something only at unknown rates. Unknown
    probabilities and strictnesses are uniform. `low` and `high` already reflect what the orders
    imply, and bound the CVs too.
    """

    shape: np.ndarray
    rate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    order: tuple[tuple[int, int], ...]  # (slower, faster), both unknown
    service: tuple[int, ...]  # the unknown service rates, each after all that are slower


def make_prior(network: Network, service_scale: float = 1.0, arrival_scale: float = 1.0) -> Prior:
    """The prior. The scales are the log's typical times, and set the default."""
    model, size = network.model, len(network.parameters)
    shape, rate, low, high = np.ones(size), np.ones(size), np.zeros(size), np.full(size, np.inf)
    for index, parameter in enumerate(network.parameters):
        gamma = model.rate_prior or Gamma(1.0, DEFAULT_EXPOSURE * arrival_scale)
        if parameter.kind == "service_rate":
            station = model.stations[parameter.station]
            default = Gamma(1.0, DEFAULT_EXPOSURE * service_scale)
            gamma = station.rate_prior or model.rate_prior or default
            low[index], high[index] = station.rate_bounds or (0.0, np.inf)
        elif parameter.kind == "patience_rate":
            gamma = Gamma(1.0, service_scale)
        elif parameter.kind in ("service_cv", "patience_cv"):
            low[index], high[index] = LEAST_CV, MOST_CV
        shape[index], rate[index] = gamma.shape, gamma.rate
    with blaming(model.source):
        pairs = _ordered_pairs(network)
        ascending = _tighten(network, pairs, low, high)
    unknown = set(network.indices("service_rate"))
    order = tuple(pair for pair in pairs if unknown.issuperset(pair))
    service = tuple(index for index in ascending if index in unknown)
    return Prior(shape, rate, low, high, order, service)


def _ordered_pairs(network: Network) -> list[tuple[int, int]]:
    rates: dict[tuple[str, int], int] = {}
    for place in network.places:
        name = network.stations[place.station]
        shared = network.model.stations[name].shared_rate
        for task_class in range(len(network.classes)) if shared else [place.task_class]:
            rates[name, task_class] = place.rate
    pairs: set[tuple[int, int]] = set()
    for chain in network.model.rate_order:
        for task_class in range(len(network.classes)):
            present = [rates[name, task_class] for name in chain if (name, task_class) in rates]
            pairs.update(combinations(present, 2))
    return sorted(pairs)


def _tighten(
    network: Network, pairs: list[tuple[int, int]], low: np.ndarray, high: np.ndarray
) -> list[int]:
    """Pass bounds and known rates along the orders, in place. Returns the rates, slowest first."""
    rates = [i for i, p in enumerate(network.parameters) if p.kind == "service_rate"]
    slower: dict[int, list[int]] = {index: [] for index in rates}
    for first, second in pairs:
        slower[second].append(first)
    try:
        ascending = list(TopologicalSorter(slower).static_order())
    except CycleError as error:
        names = " < ".join(network.parameters[index].station for index in error.args[1])
        raise InputError(f"rate_order contradicts itself: {names}. Remove a chain.") from None
    for index in rates:
        if (known := network.parameters[index].known) is not None:
            low[index], high[index] = max(low[index], known), min(high[index], known)
    for index in ascending:
        low[index] = low[[index, *slower[index]]].max()
    for index in reversed(ascending):
        high[slower[index]] = np.minimum(high[slower[index]], high[index])
    for index in rates:
        parameter = network.parameters[index]
        if low[index] > high[index] or (low[index] == high[index] and parameter.known is None):
            raise InputError(
                f"rate_order, rate_bounds and the known rates leave no room for {parameter.label}: "
                f"it must be above {low[index]:g} and below {high[index]:g}. Relax one of them."
            )
    return ascending
