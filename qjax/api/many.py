"""`fit_many`: one model and many logs."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from qjax.api.fit import Fit
from qjax.api.fitting import explaining_lateness, identity_of, sampled
from qjax.errors import InputError, check_type, warn
from qjax.files import PathLike
from qjax.logs.log import Log
from qjax.logs.reader import as_log, network_of
from qjax.model.reader import as_model
from qjax.model.spec import Model, blaming
from qjax.results.convergence import convergence_warnings
from qjax.runtime.blocks import is_wide
from qjax.runtime.checkpoint import Checkpoint
from qjax.runtime.devices import cores, on_one_device
from qjax.runtime.runner import Progress, Runner
from qjax.samplers.choice import choose
from qjax.samplers.exact.batch import LogBatch, Seat
from qjax.samplers.preparing import pose
from qjax.samplers.problem import Problem
from qjax.samplers.settings import Settings
from qjax.tables import listing

_LOGS, _STATES = (10, 64), (30_000, 1_000_000)  # in one kernel, in the narrow and the wide layout
_Job = Callable[..., Fit]


def fit_many(
    model: Model | PathLike,
    logs: Iterable[Log | pd.DataFrame | PathLike],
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
    progress: bool = True,
) -> list[Fit]:
    """Fit one model to each of many logs, side by side. The keywords are those of `fit`.

    Log i has the seed `seed + i`. Without `draws`, each run is only as long as R-hat and ESS need.
    Doubts about the runs are raised as warnings. The checks of the model against each log cost more
    than its fit, so they run when that fit's `warnings` are first read.
    """
    settings = Settings.among(locals())
    wanted = "a list of logs. For one log, use qjax.fit"
    check_type(None if isinstance(logs, str | pd.DataFrame | Mapping) else logs, Iterable, wanted)
    if jax.process_count() > 1:
        raise InputError("fit_many runs in one process. Give each process its own logs.")
    model, given, found = as_model(model), list(logs), list[Fit]()
    groups = _grouped(_posed(model, log, at, settings) for at, log in enumerate(given))
    with closing(Progress("Fitting" if progress else None)) as bar:
        bar.expect(len(given))
        for fits in _in_turn(groups):
            found += fits
            bar.advance(len(fits))
    _warn_of_runs(found)
    return found


def _posed(model: Model, log: Any, number: int, settings: Settings) -> tuple[_Job, Problem | None]:
    """What fits one log; and its problem, if the likelihood's kernel will do the work."""
    settings = replace(settings, seed=settings.seed + number)
    with blaming(name := f"logs[{number}]"):
        read = as_log(log, model)
        problem = pose(network_of(model, read), read, settings)
    checkpoint = Checkpoint(None, identity_of(model, read, settings), resume=False)

    def job(seat: Seat | None = None) -> Fit:
        own = problem
        if isinstance(own, Problem):
            own = replace(own, one_of_many=True, seat=seat)
        with blaming(name), on_one_device():
            runner = Runner(checkpoint, settings.limit, False)
            with explaining_lateness(runner):
                return sampled(own, read, settings, runner)

    summed = isinstance(problem, Problem) and choose(problem, settings).method != "gibbs"
    return job, problem if summed else None  # type: ignore[return-value]


def _grouped(jobs: Iterable[tuple[_Job, Problem | None]]) -> Iterator[list[Any]]:
    """Runs of logs that can share a kernel. Any other log is alone."""
    group: list[Any] = []
    for job, problem in jobs:
        first, states = group and group[0][1], sum(len(p.lattice.state_load) for _, p in group if p)
        alike = problem and first and len(problem.network.known) == len(first.network.known)
        if group and not (alike and len(group) < _LOGS[is_wide()] and states < _STATES[is_wide()]):
            yield group
            group = []
        group.append((job, problem))
    if group:
        yield group


def _in_turn(groups: Iterator[list[Any]]) -> Iterator[list[Fit]]:
    """A group for each core, while the next is read."""
    going: deque[Future[list[Fit]]] = deque()
    workers = 2 if is_wide() else cores() + 1  # Each spends a third of its time on the GIL.
    with ThreadPoolExecutor(workers) as pool:
        for group in groups:
            going.append(pool.submit(_in_one_kernel, group))
            if len(going) > workers:
                yield going.popleft().result()
        yield from (future.result() for future in going)


def _in_one_kernel(group: list[Any]) -> list[Fit]:
    if len(group) == 1:
        return [group[0][0]()]
    with jax.enable_x64(True), on_one_device():
        batch = LogBatch([problem.lattice for _, problem in group])

    def beside_others(number: int) -> Fit:
        seat = Seat(batch, number)
        try:
            return group[number][0](seat)
        finally:
            with jax.enable_x64(True), on_one_device():
                seat.leave()

    with ThreadPoolExecutor(len(group)) as pool:
        return list(pool.map(beside_others, range(len(group))))


def _warn_of_runs(fits: list[Fit]) -> None:
    """One warning for each kind of doubt, which the first words tell."""
    doubts: dict[str, list[tuple[int, str]]] = {}
    for number, one in enumerate(fits):
        sentences = list(one.posterior.warnings)
        if one.posterior.diagnostics["stopped"] != "adequate":
            sentences += convergence_warnings(one.network, one.posterior, one.summary)
        for sentence in sentences:
            doubts.setdefault(" ".join(sentence.split()[:3]), []).append((number, sentence))
    for own in doubts.values():
        which = listing([str(number) for number in np.unique([number for number, _ in own])])
        warn(f"In the fits at {which}; in the first of them: {own[0][1]}")
