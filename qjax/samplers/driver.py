"""Running a fit: choose a sampler, warm it up, and draw for as long as needed."""

from dataclasses import asdict
from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np

from qjax.runtime.deadline import OutOfTime
from qjax.runtime.runner import Runner
from qjax.samplers.choice import choose, start_sampler
from qjax.samplers.contract import OUT_OF_TIME, RECORDED, Outcome, Posterior, Sampler
from qjax.samplers.diagnostics import is_adequate
from qjax.samplers.problem import Problem
from qjax.samplers.recorded.problem import RecordedProblem
from qjax.samplers.settings import DRAWS, Settings

_FEWER_DRAWS = 250  # at which a large problem is first judged
_AMONG_MANY = 384  # likewise for one of a batch, where most should pass at once
_GROWTH, _SLOWER_GROWTH = 1.4, 1.2  # of a run that is not yet adequate, and of a large problem's
_MOST_KEPT = 10_000  # draws of one chain; a longer run keeps every second, every fourth, ...
_DROPPED = 0.2  # of a run that had to go on, if it fails whole: its warm-up may have been short


class Drawn(NamedTuple):
    """The kept draws, and how they came about."""

    theta: np.ndarray  # with the sampler's traces as further parameters
    stride: int
    dropped: float
    stopped: str  # "draws", "adequate" or OUT_OF_TIME


def sample(problem: Problem | RecordedProblem, settings: Settings, runner: Runner) -> Posterior:
    """The posterior. It needs 64-bit floats to be enabled."""
    choice = choose(problem, settings)
    runner.say(str(choice))
    told = Outcome(notes=[str(choice)], warnings=list(problem.warnings))
    if settings.method not in ("auto", choice.method):
        told.warnings.append(f"Method {settings.method} could not be used. {choice}")
    if problem.network.beyond_markov and (settings.clamp or settings.omega):
        told.warnings.append(
            f"--clamp and --omega had no effect, as {problem.network.beyond_markov}."
        )
    sampler = start_sampler(choice, problem, settings, runner, told)
    fixed = settings.draws is not None or choice.method == "map"
    with runner.phase("sample", "Sampling"):
        drawn = _draw(sampler, problem, settings, runner, fixed)
    seconds = dict(runner.seconds)
    seconds["warmup"] = seconds.get("warmup", 0.0) + drawn.dropped * seconds["sample"]
    seconds["sample"] *= 1 - drawn.dropped

    size = f"{drawn.theta.shape[1]:,} draws a chain"
    size += f", one for every {drawn.stride:,} iterations" if drawn.stride > 1 else ""
    if drawn.stopped == "adequate":
        told.notes.append(f"Stopped because R-hat and ESS were adequate, with {size}.")
        runner.say(told.notes[-1])
    elif drawn.stopped == OUT_OF_TIME:
        carry_on = ", and add --resume to carry on from here" * bool(runner.checkpoint.path)
        told.warnings.insert(
            0,
            f"Stopped at the time limit of {runner.limit:g} s, with {size}, before R-hat and ESS "
            f"were adequate. Raise --time-limit{carry_on}.",
        )
    outcome = sampler.outcome(drawn.dropped)
    for note in outcome.notes:
        runner.say(note)
    sizes = dict.fromkeys(("gaps", "states", "largest"), 0)
    if isinstance(problem, Problem):
        lattice = problem.lattice
        sizes.update(
            gaps=len(lattice.gaps), states=len(lattice.state_load), largest=lattice.largest
        )
    elif (own := outcome.diagnostics.get("sampler")) != RECORDED:
        outcome.diagnostics |= {"sampler": RECORDED, "summed_by": own or "conjugate"}
    theta, traces = np.dsplit(drawn.theta, [len(problem.network.parameters)])
    return Posterior(
        theta.copy(),
        choice.method,
        asdict(settings) | {"identity": runner.checkpoint.identity},
        seconds,
        {"stopped": drawn.stopped, "lattice": sizes, **told.diagnostics, **outcome.diagnostics},
        (*told.notes, *outcome.notes),
        (*told.warnings, *outcome.warnings),
        outcome.paths,
        traces=dict(zip(sampler.traces, np.moveaxis(traces, -1, 0), strict=True)),
    )


def _draw(
    sampler: Sampler,
    problem: Problem | RecordedProblem,
    settings: Settings,
    runner: Runner,
    fixed: bool,
) -> Drawn:
    usual, growth = (_FEWER_DRAWS, _SLOWER_GROWTH) if problem.is_large else (DRAWS, _GROWTH)
    if isinstance(problem, Problem) and problem.one_of_many:
        usual = _AMONG_MANY
    wanted, stride, droppable = settings.draws or (DRAWS if fixed else usual), 1, 0.0
    parts, count = [], 0
    while True:
        runner.bar.expect(wanted * stride)
        in_time, judge = True, partial(runner.recall, brief=True)
        try:
            while count < wanted and in_time:
                new = sampler.advance(wanted - count, stride)
                parts.append(np.dstack([new, *sampler.traces.values()]))
                count += new.shape[1]
                runner.bar.advance(new.shape[1] * stride)
                in_time = fixed or runner.has_time()
        except OutOfTime:
            if not parts:
                raise
            in_time, judge = False, partial(call)  # A resumed run goes on from the journal's end.
        theta = np.concatenate(parts, axis=1)
        if fixed:
            return Drawn(theta, stride, 0.0, "draws")
        for dropped in sorted({0.0, droppable}):
            kept = theta[:, int(dropped * count) :]
            unknowns = np.moveaxis(kept[..., problem.network.unknown], -1, 0)
            if judge(partial(is_adequate, unknowns, problem.network.whole)):
                return Drawn(kept, stride, dropped, "adequate")
        if not in_time:
            return Drawn(kept, stride, dropped, OUT_OF_TIME)
        if count * growth > _MOST_KEPT:
            theta, stride = theta[:, (count + 1) % 2 :: 2], 2 * stride
        parts, count = [theta], theta.shape[1]
        wanted, droppable = int(count * growth), _DROPPED * (settings.warmup is None)
