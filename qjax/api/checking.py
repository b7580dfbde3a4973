"""`check`: the dry run of a fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qjax.analyses.trust import early_warnings
from qjax.errors import warn
from qjax.files import PathLike
from qjax.logs.log import Log
from qjax.logs.reader import as_log, network_of
from qjax.logs.scales import describe
from qjax.model.reader import as_model
from qjax.model.spec import Model
from qjax.runtime.devices import cores
from qjax.samplers.choice import choose
from qjax.samplers.leaving import hinting_at_leavers
from qjax.samplers.preparing import pose
from qjax.samplers.problem import Problem
from qjax.samplers.recorded.problem import RecordedProblem
from qjax.samplers.settings import TIME_LIMIT, Settings
from qjax.tables import printable

# Core-seconds of a default fit, for each unit of the lattice's effort and for each crowded task
# (0.2 to 0.4 on three networks); then the seconds to start and to write the report.
_EFFORT_COST, _CROWDED_COST, _FIXED_SECONDS = 3e-4, 0.3, 7.0
# Those two grow with the network: for each station in each sampled period, and each unknown.
_LINE_COST, _UNKNOWN_SECONDS = 0.015, 0.03
_RECORDED_COST = 3e-4  # for each visit of a log that hides no move


def check(
    model: Model | PathLike,
    log: Log | pd.DataFrame | PathLike,
    *,
    max_states: int | None = None,
    set_aside: bool = False,
) -> str:
    """What `qjax check` prints. Raises `InputError` if the model cannot explain the log."""
    model = as_model(model)
    return "\n".join(sentences(model, as_log(log, model), max_states, set_aside))


def sentences(model: Model, log: Log, max_states: int | None, set_aside: bool) -> Iterator[str]:
    """The lines of `check`, each as soon as it is known."""
    settings = Settings(max_states=max_states, set_aside=set_aside)
    yield printable(f"The log {log.source}")
    yield from (f"  {printable(line)}" for line in describe(log))
    network = network_of(model, log)
    problem = pose(network, log, settings)
    if isinstance(problem, Problem) and problem.crowded is not None:
        from qjax.samplers.paths.thaw import why_no_path

        if error := why_no_path(problem.crowded):
            with hinting_at_leavers(network, log):
                raise error
    yield printable(f"The model {model.source}")
    yield f"  It explains {'the rest of ' * (len(problem.log.tasks) < len(log.tasks))}the log."
    yield f"  Stations: {len(network.stations):,}. Unknown parameters: {len(network.unknown):,}."
    yield "A fit"
    if isinstance(problem, Problem) and not network.beyond_markov:
        yield f"  {_lattice_size(problem)}"
    yield f"  {choose(problem, settings)}"
    yield f"  Rough cost: {_cost(problem)}, and half a minute to compile on the first run."
    for sentence in (*problem.warnings, *early_warnings(network, problem.log)):
        warn(sentence)


def _lattice_size(problem: Problem) -> str:
    lattice = problem.lattice
    if not len(lattice.gaps):
        return f"The lattice passes {problem.max_states:,} states in a gap of every busy period."
    return (
        f"The lattice has {len(lattice.state_load):,} states in {len(lattice.gaps):,} gaps, "
        f"and {lattice.largest:,} in the largest"
        f"{', without the crowded periods' if len(lattice.crowded) else ''}."
    )


def _cost(problem: Problem | RecordedProblem) -> str:
    if isinstance(problem, RecordedProblem):
        each = _RECORDED_COST * (
            50 if problem.recorded.hides_counts else 10 if problem.recorded.queues else 1
        )
        sampled, work = 0, each * len(problem.recorded.visits)
    else:
        beyond = problem.network.beyond_markov
        sampled = len(problem.log.tasks) if beyond else problem.crowded_tasks
        work = _EFFORT_COST * problem.lattice.gap_effort.sum() + _CROWDED_COST * sampled
        carried = problem.lattice.crowded if problem.mostly_light else problem.lattice.outcomes
        work += _LINE_COST * len(carried) * len(problem.network.stations)
    seconds = _FIXED_SECONDS + _UNKNOWN_SECONDS * len(problem.network.unknown) + work / cores()
    if seconds > TIME_LIMIT:
        return f"about {seconds / 60:,.0f} minutes, which needs a longer --time-limit"
    rounded = 5 * np.ceil(seconds / 5)
    shown = f"{rounded:.0f} seconds" if seconds < 90 else f"{seconds / 60:.0f} minutes"
    return f"{shown} or more" if sampled else f"about {shown}"
