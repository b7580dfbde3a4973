"""From a model and a log to a posterior and its folder."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from qjax import __version__
from qjax.api.fit import Fit, load_fit
from qjax.errors import InputError, check_type, warn
from qjax.files import PathLike, nearest_existing
from qjax.logs.log import DUTY_FIELDS, REFUSED_FIELDS, Log
from qjax.logs.reader import as_log, network_of
from qjax.model.reader import as_model
from qjax.model.spec import Model
from qjax.results import folders
from qjax.results.convergence import ran_out_of_time
from qjax.results.guards import claiming, spare_folder
from qjax.runtime.checkpoint import Checkpoint, require_same
from qjax.runtime.cluster import connect, meet
from qjax.runtime.compiled import SOURCE_DIGEST
from qjax.runtime.deadline import OutOfTime
from qjax.runtime.devices import from_the_leader, gather, is_leader, make_room_to_compile
from qjax.runtime.runner import Runner, say
from qjax.samplers.driver import sample
from qjax.samplers.preparing import pose_in_time
from qjax.samplers.problem import Problem
from qjax.samplers.profile import with_profile
from qjax.samplers.recorded.problem import RecordedProblem
from qjax.samplers.settings import TIME_LIMIT, Settings
from qjax.samplers.usual_day import on_a_usual_day

# All of a log that the draws depend on. The order of its rows and its file's name are not in it.
_LOG_FIELDS = (
    *("tick", "start", "end", "servers", "task_realization", "task_class"),
    *("event_task", "event_time", "event_kind", "event_station"),
)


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
    - `resume`: continue the run in `out`, even one that a lower `time_limit` stopped.
    - `overwrite`: replace a finished fit there.

    Raises `InputError` for input to mend, and a `QjaxWarning` for each reason to doubt the result.
    """
    settings = Settings.among(locals())
    check_type(out, str | os.PathLike | None, "the path of a folder for `out`")
    connect()
    model, folder = as_model(model), None if out is None else Path(out)
    source = log.source if isinstance(log, Log) else log
    inputs = [own for own in (model.source, source) if isinstance(own, str | os.PathLike)]
    with ExitStack() as held:

        def claim() -> dict[str, np.ndarray]:
            if folder:
                _require_writable(folder)
                held.enter_context(claiming(folder))
            state = inspect_folder(folder, resume, overwrite)
            if folder and (state["begun"] or not state["finished"]):
                spare_folder(folder, inputs, overwrite=overwrite, report=report)
            return state

        state, log = from_the_leader(claim), as_log(log, model)
        identity = identity_of(model, log, settings)
        asked = {"resume": resume, "out": folder is None, "version": __version__}
        _require_one_run(identity | asked)
        if state["finished"] and folder:
            found = _reopen(folder)
            require_same(found.posterior.settings.get("identity", {}), identity, folder)
            if not _goes_on(found, settings, bool(state["begun"])):
                if progress and is_leader():
                    say(f"The fit in {folder} has already finished.")
                return _with_warnings(found)

        path = folder / folders.CHECKPOINT if folder else None
        version = f"{__version__}+{SOURCE_DIGEST}"  # A checkpoint fits only the code that wrote it.
        checkpoint = Checkpoint(path, identity | {"version of qjax": version}, resume)
        runner = Runner(checkpoint, settings.limit, progress)
        if checkpoint.replaying:
            runner.say(f"Resuming the run in {folder}.")
        with explaining_lateness(runner):
            problem = pose_in_time(network_of(model, log), log, settings, runner)
            found = sampled(problem, log, settings, runner)
        if folder:
            _save(found, folder, runner, report)
    return _with_warnings(found)


def _goes_on(found: Fit, settings: Settings, has_checkpoint: bool) -> bool:
    """Whether a saved fit was stopped by a lower time limit than it has now."""
    then = found.posterior.settings.get("time_limit") or TIME_LIMIT
    if not ran_out_of_time(found.posterior) or (settings.limit or 0) <= then:
        return False
    if not has_checkpoint:
        raise InputError(
            f"{found.folder}: this fit has no {folders.CHECKPOINT} to carry on from. Run it again "
            "with --overwrite in place of --resume."
        )
    return True


def _save(found: Fit, folder: Path, runner: Runner, report: bool) -> None:
    """A fit that ran out of time keeps its checkpoint."""
    if unfinished := ran_out_of_time(found.posterior):
        runner.checkpoint.save()
    try:
        if is_leader():
            runner.say("Checking the fit and writing " + ("the report..." if report else "it..."))
            found._write(folder, report)
            if not unfinished:
                runner.checkpoint.discard()
    finally:
        meet()


@contextmanager
def explaining_lateness(runner: Runner) -> Iterator[None]:
    """Turn a time limit that came before the first draw into an `InputError`."""
    try:
        yield
    except OutOfTime:
        runner.checkpoint.save()
        carry_on = ", and add --resume to keep what was done" * bool(runner.checkpoint.path)
        raise InputError(
            f"the time limit of {runner.limit:g} s ran out while {runner.doing.lower()}, before "
            f"any draw was made. Raise --time-limit{carry_on}."
        ) from None


def sampled(
    problem: Problem | RecordedProblem, log: Log, settings: Settings, runner: Runner
) -> Fit:
    """The fit of a problem. `log` is whole, with any periods that the problem sets aside."""
    make_room_to_compile()
    with jax.enable_x64(True):
        posterior = sample(problem, settings, runner)
    posterior = with_profile(posterior, problem.network, log, problem.prior, settings.seed)
    return Fit(problem.network, problem.log, on_a_usual_day(posterior, problem.network, log))


def inspect_folder(folder: Path | None, resume: bool, overwrite: bool) -> dict[str, np.ndarray]:
    """Refuse a folder before any work is done, and say whether it holds a fit and a checkpoint."""
    if folder is None:
        if resume:
            raise InputError("resume needs the folder of the run. Give `out`.")
        return {"finished": np.array(False)}
    _require_writable(folder)
    finished, begun = folders.is_finished(folder), os.path.exists(folder / folders.CHECKPOINT)
    finished &= not (overwrite and (begun or not resume))
    if finished and not resume:
        raise folders.already_finished(folder)
    if begun and not resume:
        warn(f"{folder} holds an unfinished run, which --resume would continue. Starting afresh.")
    return {"finished": np.array(finished), "begun": np.array(begun)}


def _require_writable(folder: Path) -> None:
    existing = nearest_existing(folder)
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        cause = "cannot be written" if existing.is_dir() else "is a file"
        raise InputError(f"{folder}: {existing} {cause}. Give --out a folder that can be made.")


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
