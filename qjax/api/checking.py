"""`check`: how a log was read, whether a model explains it, and what a fit will cost."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qjax.analyses.checks.trust import early_warnings
from qjax.errors import warn
from qjax.files import PathLike
from qjax.logs.describe import describe
from qjax.logs.log import Log
from qjax.logs.reader import as_log
from qjax.model.network import resolve
from qjax.model.reader import as_model
from qjax.model.spec import Model
from qjax.runtime.machine import cores
from qjax.runtime.rng import stream
from qjax.samplers.choice import choose
from qjax.samplers.problem import Problem, prepare, starting_path
from qjax.samplers.settings import TIME_LIMIT, Settings
from qjax.tables import printable

# Core-seconds of a default fit, for each unit of the lattice's effort and for each crowded task
# (0.2 to 0.4 on three networks); then the seconds to start and to write the report.
_EFFORT_COST, _CROWDED_COST, _FIXED_SECONDS = 3e-4, 0.3, 7.0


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
    network = resolve(model, log.classes)
    problem = prepare(network, log, settings)
    if problem.crowded is not None:
        starting_path(problem.crowded, stream(0))
    lattice = problem.lattice
    yield printable(f"The model {model.source}")
    yield f"  It explains {'the rest of ' if problem.warnings else ''}the log."
    yield f"  Stations: {len(network.stations):,}. Unknown parameters: {len(network.unknown):,}."
    yield "A fit"
    if len(lattice.gaps):
        yield (
            f"  The lattice has {len(lattice.state_load):,} states in {len(lattice.gaps):,} gaps, "
            f"and {lattice.largest:,} in the largest"
            f"{', without the crowded periods' if len(lattice.crowded) else ''}."
        )
    else:
        yield f"  The lattice passes {problem.max_states:,} states in a gap of every busy period."
    yield f"  {choose(problem, settings)}"
    yield f"  Rough cost: {_cost(problem)}, and half a minute to compile on the first run."
    for sentence in (*problem.warnings, *early_warnings(network, problem.log)):
        warn(sentence)


def _cost(problem: Problem) -> str:
    work = _EFFORT_COST * problem.lattice.gap_effort.sum() + _CROWDED_COST * problem.crowded_tasks
    seconds = _FIXED_SECONDS + work / cores()
    if seconds > TIME_LIMIT:
        return f"about {seconds / 60:,.0f} minutes, which needs a longer --time-limit"
    shown = (
        f"{5 * np.ceil(seconds / 5):.0f} seconds" if seconds < 90 else f"{seconds / 60:.0f} minutes"
    )
    return f"{shown} or more" if problem.crowded_tasks else f"about {shown}"
