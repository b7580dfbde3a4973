"""What every sampler starts from: a log's lattice, its crowded periods, the prior and a start."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, attach_log
from qjax.lattice.lattice import Lattice
from qjax.logs.log import Log
from qjax.logs.scales import service_scale, typical_waits
from qjax.model.network import Network
from qjax.model.priors import Prior
from qjax.samplers.conjugate import Conditionals, make_conditionals

CROWDED_SHARE = 0.2  # of the tasks; beyond it, proposals made from the light periods fit badly
_LARGE_LOG, _LARGE_EFFORT = 1000, 300_000  # tasks to sample, and effort to sum out


class SharedKernel(Protocol):
    """A log's place in a `LogBatch`."""

    def evaluate(self, entries: np.ndarray, with_statistics: bool) -> np.ndarray | None: ...
    def leave(self) -> None: ...


@dataclass(frozen=True)
class Problem:
    """`log` is without the periods that were set aside, whose arrivals still count."""

    network: Network
    log: Log
    prior: Prior
    arrivals: np.ndarray  # their statistics
    lattice: Lattice  # of the light periods
    max_states: int
    warnings: tuple[str, ...]
    summing: bool = True  # False once summing out the light periods has proved a poor way
    one_of_many: bool = False  # Then its run should be no longer than it must.
    seat: SharedKernel | None = None

    @property
    def crowded_tasks(self) -> int:
        """The tasks of the busy periods that are over the budget."""
        return int(self.lattice.logged.timeline.period_tasks[self.lattice.crowded].sum())

    @property
    def mostly_light(self) -> bool:
        """Whether the other periods say so much that they are worth summing out."""
        summing = self.summing and not self.network.beyond_markov
        return summing and self.crowded_tasks <= CROWDED_SHARE * len(self.log.tasks)

    @property
    def is_large(self) -> bool:
        """Whether a draw costs so much that a run should be no longer than it must."""
        if self.mostly_light:
            return self.one_of_many or bool(self.lattice.gap_effort.sum() > _LARGE_EFFORT)
        return len(self.log.tasks) > _LARGE_LOG

    @cached_property
    def crowded(self) -> LoggedNetwork | None:
        """The busy periods whose paths a Markov chain must carry, if any.

        Unless the log is mostly light, that is all: the light ones are then cheap to take along.
        """
        if not self.mostly_light:
            return self.lattice.logged
        periods = self.lattice.crowded
        return attach_log(self.network, self.log, periods) if len(periods) else None

    @cached_property
    def conditionals(self) -> Conditionals:
        """The prior, for the conjugate steps."""
        return make_conditionals(self.network, self.prior)


def starting_values(
    network: Network,
    log: Log,
    prior: Prior,
    count: int,
    rng: np.random.Generator,
    *,
    apart: bool = False,
) -> np.ndarray:
    """[start, parameter] points that respect the bounds and orders, strictly.

    If they are `apart`, each makes another station the busiest, as far as those allow.
    """
    stays = (log.departure - log.arrival)[~np.isnan(log.departure - log.arrival)]
    busy = service_scale(log)
    # With many servers, a service lasts far longer than the busy time for each task.
    longest = max(float(np.quantile(stays, 0.3)) if len(stays) else busy, busy)
    theta = np.tile(np.nan_to_num(network.known, nan=1.0), (count, 1))
    by_station = rng.normal(0.3, 0.7, (count, len(network.stations)))
    for start, row in enumerate(by_station if apart else ()):
        row[:] = np.roll(row, by_station[0].argmin() + start - row.argmin())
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
    for index in (
        *network.indices("observed_fraction"),
        *network.indices("strictness"),
        *network.indices("priority_share"),
    ):
        theta[:, index] = rng.uniform(0.2, 0.8, count)
    for index in (
        *network.indices("service_cv"),
        *network.indices("pickup_cv"),
        *network.indices("patience_cv"),
    ):
        theta[:, index] = rng.uniform(0.5, 1.0, count)
    for index in network.indices("patience_rate"):
        theta[:, index] = rng.uniform(0.2, 1.0, count) / longest
    for index in network.indices("pickup_time"):
        wait = typical_waits(log)[network.stations.index(network.parameters[index].station)]
        theta[:, index + 1] = share = rng.uniform(0.2, 0.8, count)
        theta[:, index] = share * max(wait, log.tick, busy / 10) * rng.uniform(0.05, 0.3, count)
    return theta
