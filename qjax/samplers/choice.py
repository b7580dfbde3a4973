"""Which sampler suits a problem, and why."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qjax.model.spec import UNKNOWN, VARYING
from qjax.runtime.runner import Runner
from qjax.samplers.chains import ChainSampler
from qjax.samplers.contract import Outcome, Sampler
from qjax.samplers.exact.collapsed import start_collapsed
from qjax.samplers.exact.target import Target
from qjax.samplers.problem import Problem, starting_values
from qjax.samplers.recorded.problem import RecordedProblem
from qjax.samplers.settings import Settings

_MOST_UNKNOWNS = 150  # for proposals or NUTS, whose tuning grows with the square of their number
_BRIEF_WARMUP = 160  # iterations, for a run that will go on and drop more if that is too few
_ROUNDED_APART = (
    "Each stay is weighed as if its two stamps had been rounded apart from the others'. On this "
    "coarse clock that is an approximation, which makes the intervals a little too wide."
)


class Choice(NamedTuple):
    """`frames` says whether the paper's frames draw the paths of the light periods."""

    method: str
    reason: str
    frames: bool = False

    def __str__(self) -> str:
        return f"Method {self.method}, because {self.reason}."


def choose(problem: Problem | RecordedProblem, settings: Settings) -> Choice:
    """The method that was asked for, if it can be used, or else the one that should be fastest."""
    if isinstance(problem, RecordedProblem):
        return _for_recorded(problem, settings.method)
    lattice, asked = problem.lattice, settings.method
    if reason := problem.network.beyond_markov:
        return Choice(
            "gibbs", f"{reason}, so the hidden paths cannot be summed out and are sampled"
        )
    if asked == "gibbs":
        return Choice("gibbs", "it was asked for", frames=True)
    if asked == "auto" and (settings.clamp is not None or settings.omega is not None):
        return Choice("gibbs", "--clamp and --omega are its settings", frames=True)
    if len(lattice.crowded):
        return Choice(
            "gibbs",
            f"{len(lattice.crowded):,} of {len(lattice.outcomes):,} busy periods, with "
            f"{problem.crowded_tasks:,} of {len(problem.log.tasks):,} tasks, are too crowded to "
            f"sum out (over {problem.max_states:,} states in a gap; see --max-states), so their "
            "paths are sampled",
        )
    if asked != "auto":
        return Choice(asked, "it was asked for")
    if (unknowns := problem.network.dimension) > _MOST_UNKNOWNS:
        return Choice("gibbs", f"conjugate steps cope best with {unknowns:,} unknowns")
    return Choice(
        "exact",
        f"every hidden path can be summed out: the largest gap has {lattice.largest:,} "
        f"state{'s' * (lattice.largest != 1)}",
    )


def _for_recorded(problem: RecordedProblem, asked: str) -> Choice:
    reason = "the log records every move, so no lattice or path is needed"
    if problem.network.irregular and asked in ("exact", "map"):
        from qjax.samplers.recorded.summed.graph import why_not_summed

        if obstacle := why_not_summed(problem.network, problem.log, problem.recorded):
            return Choice("gibbs", f"{obstacle}, so the likelihood has no exact form")
        return Choice(asked, "it was asked for")
    if problem.recorded.queues:
        hidden = " and the servers at work" * bool(problem.network.staffed(UNKNOWN, VARYING))
        return Choice(
            "gibbs",
            f"the log records every move, and hides only the order of service{hidden}",
        )
    if problem.recorded.hides_anything:
        return Choice(
            "gibbs", f"{reason}, and only the order of ties and any missing start are sampled"
        )
    return Choice("gibbs" if problem.rounds_apart else "exact", reason)


def start_sampler(
    choice: Choice,
    problem: Problem | RecordedProblem,
    settings: Settings,
    runner: Runner,
    told: Outcome,
) -> Sampler:
    """The sampler, warmed up. What there is to say of its start is added to `told`."""
    if isinstance(problem, RecordedProblem):
        if problem.network.irregular and choice.method != "gibbs":
            from qjax.samplers.recorded.summed.target import CountTarget

            return start_collapsed(partial(CountTarget, problem), settings, runner, told)
        from qjax.samplers.recorded.iteration import RecordedIteration

        told.notes += [_ROUNDED_APART] * problem.rounds_apart
        rng = np.random.default_rng([settings.seed, 0])
        starts = starting_values(problem.network, problem.log, problem.prior, settings.chains, rng)
        sampler = ChainSampler(partial(RecordedIteration, problem), starts, settings.seed, runner)
        slow = problem.recorded.hides_counts and not len(problem.log.call_task)
        usual = _BRIEF_WARMUP // (2 if problem.is_large and not slow else 1)
        sampler.warm_up(usual if settings.warmup is None else settings.warmup)
        return sampler
    if choice.method != "gibbs":
        return start_collapsed(partial(Target, problem), settings, runner, told)
    from qjax.samplers.gibbs.bridged import BridgedIteration
    from qjax.samplers.gibbs.paper import PaperCrowdedIteration, PaperIteration
    from qjax.samplers.paths.crowded import CrowdedIteration
    from qjax.samplers.paths.mixed import MixedSampler, fit_proposals

    rng, crowded = np.random.default_rng([settings.seed, 0]), len(problem.lattice.crowded) > 0
    starts = starting_values(
        problem.network,
        problem.log,
        problem.prior,
        settings.chains,
        rng,
        apart=not problem.mostly_light,
    )
    make: Any = partial(CrowdedIteration, replace(problem, summing=False), settings)
    if choice.frames and problem.mostly_light:
        make = partial(PaperCrowdedIteration if crowded else PaperIteration, problem, settings)
    elif problem.mostly_light and not crowded:
        make = partial(BridgedIteration, problem)
    elif problem.mostly_light and (proposals := fit_proposals(problem, len(starts), runner, rng)):
        mixed = MixedSampler(problem, settings, proposals)
        if mixed.warm_up(settings.warmup, mixed.accepts_enough):
            return mixed
        starts = mixed.read(lambda chain: chain.theta)
    batched = choice.frames and not crowded
    sampler = ChainSampler(make, starts, settings.seed, runner, batched=batched)
    brief = problem.is_large and settings.warmup is None and settings.draws is None
    sampler.warm_up(_BRIEF_WARMUP if brief else settings.warmup)
    return sampler
