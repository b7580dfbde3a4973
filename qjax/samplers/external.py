"""A posterior whose draws come from the user's own sampler."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qjax.errors import InputError
from qjax.logs.log import Log
from qjax.model import fields as check
from qjax.model.network import Network
from qjax.model.values import thetas_from
from qjax.samplers.contract import EXTERNAL, RECORDED, Posterior
from qjax.samplers.preparing import pose
from qjax.samplers.profile import with_profile
from qjax.samplers.recorded.problem import RecordedProblem
from qjax.samplers.settings import CHEAP_BUDGET, Settings


def external_posterior(network: Network, log: Log, values: Mapping[str, Any]) -> Posterior:
    """Raises `InputError` for values out of range, or a log that the model cannot explain."""
    theta = thetas_from(network, check.table(values, "values"))
    if theta.ndim != 3:
        raise InputError(
            f"the draws have the shape {theta.shape[:-1]}, and must be [chain, draw] arrays. "
            "For one chain, give draws[None]."
        )
    problem = pose(network, log, Settings(max_states=CHEAP_BUDGET))
    sampler = RECORDED if isinstance(problem, RecordedProblem) else EXTERNAL
    notes = ["The draws come from another sampler, by Fit.from_draws."]
    notes += ["The profile of the arrivals was drawn from the log."] * bool(network.model.arrivals)
    found = Posterior(theta, EXTERNAL, {}, {}, {"sampler": sampler}, tuple(notes), problem.warnings)
    return replace(with_profile(found, network, log, problem.prior, 0), theta=theta)
