"""From a network and a log to a `Problem`: which busy periods to sum out, sample or set aside."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, attach_log
from qjax.dynamics.density import arrival_statistics
from qjax.errors import InputError
from qjax.lattice.conflicts import impossible_periods, require_explained
from qjax.lattice.lattice import Lattice, build_lattice
from qjax.logs.log import Log, drop_tasks
from qjax.logs.scales import busy_periods, prior_for
from qjax.model.network import Network
from qjax.runtime.deadline import OutOfTime, dispensable
from qjax.runtime.runner import Runner
from qjax.samplers.leaving import check_rooms, hinting_at_leavers
from qjax.samplers.problem import CROWDED_SHARE, Problem
from qjax.samplers.recorded.conflicts import Overloaded
from qjax.samplers.recorded.problem import RecordedProblem, Unrouted, recorded_if_best
from qjax.samplers.settings import CHEAP_BUDGET, MAX_STATES, Settings

# With more effort than this, for each task and in all, the heavier periods are quicker to sample
# than to sum. Many unknowns need many more evaluations, and so lower the bar tenfold.
_COSTLY_FOR_A_TASK, _COSTLY, _MANY = 250, 300_000, 12
_WORTH_PROBING, _PROBES = 4000, 16  # tasks


def pose(network: Network, log: Log, settings: Settings) -> Problem | RecordedProblem:
    """The problem in the form that suits it. Raises `InputError` for a conflict."""
    if not len(log.tasks):
        raise InputError(f"{log.source}: there is no task to fit. Check that it is the right file.")
    with hinting_at_leavers(network, log):
        return _pose(network, log, settings)


def pose_in_time(
    network: Network, log: Log, settings: Settings, runner: Runner
) -> Problem | RecordedProblem:
    """The same, with a small lattice if the one that it wants would take half of the time limit."""
    with runner.phase("lattice", "Listing what the log allows"):
        if problem := runner.attempt(partial(pose, network, log, settings), 0.5):
            return problem
        cheap = replace(settings, max_states=min(settings.max_states or MAX_STATES, CHEAP_BUDGET))
        if not (problem := runner.attempt(partial(pose, network, log, cheap), 1.0)):
            raise OutOfTime
    hurried = (
        f"Listing the states took half of the time limit, so only {cheap.max_states} were kept in "
        "a gap. The result is no less exact, but a higher --time-limit may allow a quicker method."
    )
    return replace(problem, warnings=(*problem.warnings, hurried))


def _pose(network: Network, log: Log, settings: Settings) -> Problem | RecordedProblem:
    kept, warnings = log, check_rooms(network, log)
    while True:
        try:
            recorded = recorded_if_best(network, kept, settings)
            break
        except (Overloaded, Unrouted) as error:
            first_task = busy_periods(kept).first_task
            faulty = np.unique(np.searchsorted(first_task, error.tasks, side="right") - 1)
            if not settings.set_aside or len(faulty) == len(first_task) - 1:
                raise
            kept = _without(kept, faulty.tolist(), warnings)
    prior, arrivals = prior_for(network, kept), arrival_statistics(network, log)
    if recorded is not None:
        return RecordedProblem(
            network, kept, prior, arrivals, recorded, (*warnings, *recorded.warnings)
        )
    problem = prepare(network, kept, settings)
    return replace(problem, arrivals=arrivals, warnings=(*warnings, *problem.warnings))


def prepare(network: Network, log: Log, settings: Settings) -> Problem:
    """Build the lattice. Raises `InputError` if the model cannot explain the log."""
    budget = settings.max_states or MAX_STATES
    prior, arrivals = prior_for(network, log), arrival_statistics(network, log)
    if network.beyond_markov:  # The lattice then serves only to name conflicts.
        budget = min(budget, CHEAP_BUDGET)
    elif not settings.max_states and _looks_crowded(network, log, settings.method == "auto"):
        budget = CHEAP_BUDGET
    lattice = _build(attach_log(network, log), budget)
    faulty = _faulty_periods(lattice) if settings.set_aside else []
    warnings: list[str] = []
    if 0 < len(faulty) < len(lattice.outcomes):
        log = _without(log, faulty, warnings)
        lattice = _build(attach_log(network, log), budget)
    require_explained(lattice)
    problem = Problem(network, log, prior, arrivals, lattice, budget, tuple(warnings))
    free_to_sample = settings.method == "auto" or len(lattice.crowded)
    if free_to_sample and not settings.max_states and _is_costly(problem):
        lattice = build_lattice(lattice.logged, CHEAP_BUDGET)
        return replace(problem, lattice=lattice, max_states=CHEAP_BUDGET)
    return problem


def _build(logged: LoggedNetwork, budget: int) -> Lattice:
    with dispensable() if budget > CHEAP_BUDGET else nullcontext():
        return build_lattice(logged, budget)


def _without(log: Log, faulty: list[int], warnings: list[str]) -> Log:
    """The log without some busy periods, which adds a warning."""
    sizes = np.diff(busy_periods(log).first_task)
    aside = np.repeat(np.isin(np.arange(len(sizes)), faulty), sizes)
    rows = log.event_row[aside[log.event_task]]
    warnings.append(
        f"Set aside {len(faulty):,} of {len(sizes):,} busy periods that the model cannot "
        f"explain, with {aside.sum():,} of {len(aside):,} tasks (the first in row "
        f"{rows.min()}). Their arrivals still count. Long busy periods are the likeliest to "
        "go, so service may look faster than it is."
    )
    return drop_tasks(log, aside)


def _looks_crowded(network: Network, log: Log, or_costly: bool) -> bool:
    """Whether the periods of a few tasks, spread over a large log, say to build no large lattice.

    This only chooses between exact samplers, so a wrong guess costs time and nothing else.
    """
    if len(log.tasks) < _WORTH_PROBING:
        return False
    tasks = (np.arange(_PROBES) + 0.5) * len(log.tasks) / _PROBES
    found = np.searchsorted(busy_periods(log).first_task, tasks, side="right") - 1
    periods, weights = np.unique(found, return_counts=True)
    probe = _build(attach_log(network, log, periods), MAX_STATES)
    effort = np.bincount(probe.gap_period, probe.gap_effort, len(periods))
    for_a_task = np.average(effort / probe.logged.timeline.period_tasks, weights=weights)
    costly = for_a_task > 2 * _most_effort(network, log) / len(log.tasks)
    crowded = np.average(np.isin(periods, probe.crowded), weights=weights)
    return bool(crowded > CROWDED_SHARE or (costly and (or_costly or crowded > 0)))


def _is_costly(problem: Problem) -> bool:
    if problem.lattice.largest <= CHEAP_BUDGET or not problem.mostly_light:
        return False
    effort = problem.lattice.gap_effort.sum()
    if len(problem.lattice.crowded):
        effort *= 3  # A mixed log needs that many more evaluations.
    return bool(effort > _most_effort(problem.network, problem.log))


def _most_effort(network: Network, log: Log) -> float:
    most = max(_COSTLY, _COSTLY_FOR_A_TASK * len(log.tasks))
    return most / 10 if network.dimension > _MANY else most


def _faulty_periods(lattice: Lattice) -> list[int]:
    from qjax.samplers.paths.thaw import why_no_path

    network, log = lattice.logged.network, lattice.logged.log
    return impossible_periods(lattice).tolist() + [
        period
        for period in lattice.crowded
        if why_no_path(attach_log(network, log, np.array([period])))
    ]
