"""From a model and a log to a posterior and its folder: `fit`, and `check`, its dry run."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from qjax import __version__
from qjax.analyses.trust import early_warnings
from qjax.api.fit import Fit, load_fit
from qjax.errors import InputError, warn
from qjax.files import PathLike
from qjax.logs.log import DUTY_FIELDS, REFUSED_FIELDS, Log
from qjax.logs.reader import as_log, network_of
from qjax.logs.scales import describe
from qjax.model.reader import as_model
from qjax.model.spec import Model
from qjax.results import folders
from qjax.runtime.checkpoint import Checkpoint, require_same
from qjax.runtime.compiled import SOURCE_DIGEST
from qjax.runtime.devices import cores, from_the_leader, gather, is_leader, make_room_to_compile
from qjax.runtime.runner import Runner, say
from qjax.samplers.choice import choose
from qjax.samplers.driver import sample
from qjax.samplers.leaving import hinting_at_leavers
from qjax.samplers.preparing import pose
from qjax.samplers.problem import Problem
from qjax.samplers.profile import with_profile
from qjax.samplers.recorded.problem import RecordedProblem
from qjax.samplers.settings import TIME_LIMIT, Settings
from qjax.tables import printable

# All of a log that the draws depend on. The order of its rows and its file's name are not in it.
_LOG_FIELDS = (
    *("tick", "start", "end", "servers", "task_realization", "task_class"),
    *("event_task", "event_time", "event_kind", "event_station"),
)
# Core-seconds of a default fit, for each unit of the lattice's effort and for each crowded task
# (0.2 to 0.4 on three networks); then the seconds to start and to write the report.
_EFFORT_COST, _CROWDED_COST, _FIXED_SECONDS = 3e-4, 0.3, 7.0
_RECORDED_COST = 3e-4  # for each visit of a log that hides no move


def fit(
    model: Model | PathLike,
    log: Log | pd.DataFrame | PathLike,
    out: PathLike | None = None,
    *,
    method: str = "auto",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
    clamp: float | None = None,
    omega: float | None = None,
    max_states: int | None = None,
    time_limit: float | None = None,
    set_aside: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    progress: bool = True,
) -> Fit:
    """Infer a model's unknowns from a log. With `out`, checkpoint there and save the fit there.

    - `method`: "auto", "exact", "gibbs" or "map".
    - `draws`: kept in each chain, exactly. By default the fit goes on until R-hat and ESS are
      adequate, or `time_limit` seconds (540) have passed.
    - `clamp`, `omega`: the paper's p, and its dominating rate as a factor (2), for "gibbs".
    - `max_states`: the most states in a gap (5,000). Paths of more crowded periods are sampled.
    - `set_aside`: leave out the busy periods that the model cannot explain.
    - `resume`: continue the run in `out`. `overwrite`: replace a finished fit there.

    Raises `InputError` for input to mend, and a `QjaxWarning` for each reason to doubt the result.
    """
    keywords = locals()
    settings = Settings(**{setting.name: keywords[setting.name] for setting in fields(Settings)})
    model, folder = as_model(model), None if out is None else Path(out)
    finished = from_the_leader(lambda: inspect_folder(folder, resume, overwrite))["finished"]
    log = as_log(log, model)
    identity = identity_of(model, log, settings)
    _require_one_run(identity | {"resume": resume, "out": folder is None, "version": __version__})
    if finished and folder:
        found = _reopen(folder)
        require_same(found.posterior.settings.get("identity", {}), identity, folder)
        if progress and is_leader():
            say(f"The fit in {folder} has already finished.")
        return _with_warnings(found)

    path = folder / folders.CHECKPOINT if folder else None
    version = f"{__version__}+{SOURCE_DIGEST}"  # A checkpoint fits only the code that wrote it.
    checkpoint = Checkpoint(path, identity | {"version of qjax": version}, resume)
    runner = Runner(checkpoint, settings.limit, progress)
    if checkpoint.replaying:
        runner.say(f"Resuming the run in {folder}.")
    with runner.phase("lattice", "Listing what the log allows"):
        problem = pose(network_of(model, log), log, settings)
    found = sampled(problem, log, settings, runner)
    if folder and is_leader():
        runner.say("Checking the fit and writing " + ("the report..." if report else "it..."))
        found.save(folder, report=report, overwrite=overwrite)
        checkpoint.discard()
    return _with_warnings(found)


def sampled(
    problem: Problem | RecordedProblem, log: Log, settings: Settings, runner: Runner
) -> Fit:
    """The fit of a problem. `log` is whole, with any periods that the problem sets aside."""
    make_room_to_compile()
    with jax.enable_x64(True):
        posterior = sample(problem, settings, runner)
    posterior = with_profile(posterior, problem.network, log, problem.prior, settings.seed)
    return Fit(problem.network, problem.log, posterior)


def inspect_folder(folder: Path | None, resume: bool, overwrite: bool) -> dict[str, np.ndarray]:
    """Refuse a folder before any work is done, and say whether its fit needs no resuming."""
    if folder is None:
        if resume:
            raise InputError("resume needs the folder of the run. Give `out`.")
        return {"finished": np.array(False)}
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        cause = "cannot be written" if existing.is_dir() else "is a file"
        raise InputError(f"{folder}: {existing} {cause}. Give --out a folder that can be made.")
    finished, begun = folders.is_finished(folder), os.path.exists(folder / folders.CHECKPOINT)
    finished &= not (overwrite and (begun or not resume))
    if finished and not resume:
        raise folders.already_finished(folder)
    if begun and not resume:
        warn(f"{folder} holds an unfinished run, which --resume would continue. Starting afresh.")
    return {"finished": np.array(finished)}


def _require_one_run(identity: dict[str, Any]) -> None:
    """Refuse processes that were given different work, whose mixed draws would mean nothing."""
    everyone = gather({str(jax.process_index()): np.array(json.dumps(identity))})
    first = json.loads(str(everyone["0"]))
    for process, text in everyone.items():
        if keys := [key for key, value in json.loads(str(text)).items() if value != first[key]]:
            raise InputError(
                f"processes 0 and {process} differ in: {', '.join(keys)}. Give every process the "
                "same model, log and options."
            )


def _reopen(folder: Path) -> Fit:
    """A finished fit, even in a process that cannot see the leader's folder."""
    if jax.process_count() == 1:
        return load_fit(folder)

    def files() -> dict[str, np.ndarray]:
        load_fit(folder)
        names = folders.RUN, folders.MODEL, folders.LOG, folders.DRAWS
        return {name: np.fromfile(folder / name, np.uint8) for name in names}

    with tempfile.TemporaryDirectory() as copy:
        for name, content in from_the_leader(files).items():
            content.tofile(Path(copy) / name)
        return load_fit(folder if is_leader() else copy)


def identity_of(model: Model, log: Log, settings: Settings) -> dict[str, Any]:
    """All that a fit's draws depend on."""
    content = {key: value for key, value in model.to_dict().items() if key != "values"}
    digest = hashlib.sha256(json.dumps([log.classes, log.tasks.tolist()]).encode())
    digest.update("\n".join(log.listed).encode())
    for name in (
        *_LOG_FIELDS,
        "call_task",
        "call_time",
        "call_until",
        "call_station",
        "task_gave_up",
        *REFUSED_FIELDS[1:],
        *DUTY_FIELDS,
    ):
        digest.update(np.ascontiguousarray(getattr(log, name), float).tobytes())
    return {
        "model": hashlib.sha256(json.dumps(content, default=str).encode()).hexdigest(),
        "log": digest.hexdigest(),
        **asdict(settings),
    }


def _with_warnings(found: Fit) -> Fit:
    for sentence in found.warnings if is_leader() else ():
        warn(sentence)
    return found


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
    seconds = _FIXED_SECONDS + work / cores()
    if seconds > TIME_LIMIT:
        return f"about {seconds / 60:,.0f} minutes, which needs a longer --time-limit"
    rounded = 5 * np.ceil(seconds / 5)
    shown = f"{rounded:.0f} seconds" if seconds < 90 else f"{seconds / 60:.0f} minutes"
    return f"{shown} or more" if sampled else f"about {shown}"
