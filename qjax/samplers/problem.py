"""What every sampler starts from: a log's lattice, its crowded periods, the prior and a start."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, attach_log
from qjax.dynamics.density import arrival_statistics
from qjax.dynamics.path import HiddenPath
from qjax.errors import InputError
from qjax.lattice.conflicts import dead_end_error, impossible_periods, require_explained
from qjax.lattice.lattice import Lattice, build_lattice
from qjax.lattice.search import DeadEnd, find_path
from qjax.logs.log import Log, drop_tasks
from qjax.logs.scales import busy_periods, prior_for, service_scale
from qjax.model.network import Network
from qjax.model.priors import Prior
from qjax.samplers.conjugate import Conditionals, make_conditionals
from qjax.samplers.settings import MAX_STATES, Settings

_CROWDED_SHARE = 0.2  # of the tasks; beyond it, proposals made from the light periods fit badly
# With more effort than this, for each task and in all, the heavier periods are quicker to sample
# than to sum. Many unknowns need many more evaluations, and so lower the bar.
_COSTLY_FOR_A_TASK, _COSTLY, _COSTLY_WITH_MANY, _MANY = 25, 300_000, 30_000, 12
_CHEAP_BUDGET = 64
_WORTH_PROBING, _PROBES = 4000, 16  # tasks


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

    @property
    def dimension(self) -> int:
        """The free unknowns, without the arrival rates."""
        network = self.network
        return len(network.unknown) - len(network.indices("arrival_rate")) - len(network.simplices)

    @property
    def crowded_tasks(self) -> int:
        """The tasks of the busy periods that are over the budget."""
        return int(self.lattice.logged.timeline.period_tasks[self.lattice.crowded].sum())

    @property
    def mostly_light(self) -> bool:
        """Whether the other periods say so much that they are worth summing out."""
        summing = self.summing and not self.network.beyond_markov
        return summing and self.crowded_tasks <= _CROWDED_SHARE * len(self.log.tasks)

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


def prepare(network: Network, log: Log, settings: Settings) -> Problem:
    """Build the lattice. Raises `InputError` if the model cannot explain the log."""
    if not len(log.tasks):
        raise InputError(f"{log.source}: there is no task to fit. Check that it is the right file.")
    budget = settings.max_states or MAX_STATES
    prior, arrivals = prior_for(network, log), arrival_statistics(network, log)
    if network.beyond_markov:  # The lattice then serves only to name conflicts.
        budget = min(budget, _CHEAP_BUDGET)
    elif not settings.max_states and _looks_crowded(network, log, settings.method == "auto"):
        budget = _CHEAP_BUDGET
    lattice = build_lattice(attach_log(network, log), budget)
    faulty = _faulty_periods(lattice) if settings.set_aside else []
    warnings = []
    if 0 < len(faulty) < len(lattice.outcomes):
        sizes = np.diff(busy_periods(log).first_task)
        aside = np.repeat(np.isin(np.arange(len(sizes)), faulty), sizes)
        rows = log.event_row[aside[log.event_task]]
        warnings.append(
            f"Set aside {len(faulty):,} of {len(sizes):,} busy periods that the model cannot "
            f"explain, with {aside.sum():,} of {len(aside):,} tasks (the first in row "
            f"{rows.min()}). Their arrivals still count. Long busy periods are the likeliest to "
            "go, so service may look faster than it is."
        )
        log = drop_tasks(log, aside)
        lattice = build_lattice(attach_log(network, log), budget)
    require_explained(lattice)
    problem = Problem(network, log, prior, arrivals, lattice, budget, tuple(warnings))
    free_to_sample = settings.method == "auto" or len(lattice.crowded)
    if free_to_sample and not settings.max_states and _is_costly(problem):
        lattice = build_lattice(lattice.logged, _CHEAP_BUDGET)
        return replace(problem, lattice=lattice, max_states=_CHEAP_BUDGET)
    return problem


def _looks_crowded(network: Network, log: Log, or_costly: bool) -> bool:
    """Whether the periods of a few tasks, spread over a large log, say to build no large lattice.

    This only chooses between exact samplers, so a wrong guess costs time and nothing else.
    """
    if len(log.tasks) < _WORTH_PROBING:
        return False
    tasks = (np.arange(_PROBES) + 0.5) * len(log.tasks) / _PROBES
    found = np.searchsorted(busy_periods(log).first_task, tasks, side="right") - 1
    periods, weights = np.unique(found, return_counts=True)
    probe = build_lattice(attach_log(network, log, periods), MAX_STATES)
    effort = np.bincount(probe.gap_period, probe.gap_effort, len(periods))
    for_a_task = np.average(effort / probe.logged.timeline.period_tasks, weights=weights)
    costly = for_a_task > 2 * max(_COSTLY / len(log.tasks), _COSTLY_FOR_A_TASK)
    crowded = np.average(np.isin(periods, probe.crowded), weights=weights)
    return bool(crowded > _CROWDED_SHARE or (costly and (or_costly or crowded > 0)))


def _is_costly(problem: Problem) -> bool:
    if problem.lattice.largest <= _CHEAP_BUDGET or not problem.mostly_light:
        return False
    most = _COSTLY_WITH_MANY if problem.dimension > _MANY else _COSTLY
    effort = problem.lattice.gap_effort.sum()
    if len(problem.lattice.crowded):
        effort *= 3  # A mixed log needs that many more evaluations.
    return bool(effort > max(most, _COSTLY_FOR_A_TASK * len(problem.log.tasks)))


def starting_path(logged: LoggedNetwork, rng: np.ndarray) -> HiddenPath:
    """A path through crowded periods. Raises `InputError` if none is found."""
    try:
        return find_path(logged, rng)
    except DeadEnd as dead_end:
        raise dead_end_error(logged, dead_end) from None


def _faulty_periods(lattice: Lattice) -> list[int]:
    faulty = impossible_periods(lattice).tolist()
    for period in lattice.crowded:
        try:
            logged = attach_log(lattice.logged.network, lattice.logged.log, np.array([period]))
            find_path(logged, np.zeros(1, np.uint64))
        except DeadEnd:
            faulty.append(period)
    return faulty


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
    for index in (*network.indices("observed_fraction"), *network.indices("strictness")):
        theta[:, index] = rng.uniform(0.2, 0.8, count)
    for index in network.indices("service_cv"):
        theta[:, index] = rng.uniform(0.5, 1.0, count)
    return theta
