"""A posterior whose draws come from the user's own sampler."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qjax.errors import InputError
from qjax.logs.log import Log
from qjax.model import fields as check
from qjax.model.network import Network
from qjax.model.priors import Prior
from qjax.model.spec import blaming
from qjax.model.values import drawn_in_vain, look_up, thetas_from
from qjax.samplers.contract import EXTERNAL, RECORDED, Posterior
from qjax.samplers.preparing import pose
from qjax.samplers.profile import with_profile
from qjax.samplers.recorded.problem import RecordedProblem
from qjax.samplers.settings import CHEAP_BUDGET, Settings
from qjax.samplers.usual_day import logged_days
from qjax.tables import listing, printable


def external_posterior(network: Network, log: Log, values: Mapping[str, Any]) -> Posterior:
    """Raises `InputError` for values out of range, or a log that the model cannot explain."""
    with blaming("values"):
        look_up(network, check.table(values, "values"), defaults=False)
    theta = thetas_from(network, values)
    if theta.ndim != 3:
        raise InputError(
            f"the draws have the shape {theta.shape[:-1]}, and must be [chain, draw] arrays. "
            "For one chain, give draws[None]."
        )
    problem = pose(network, log, Settings(max_states=CHEAP_BUDGET))
    sampler = RECORDED if isinstance(problem, RecordedProblem) else EXTERNAL
    notes = ["The draws come from another sampler, by Fit.from_draws."]
    notes += ["The profile of the arrivals was drawn from the log."] * bool(network.model.arrivals)
    doubts = (*problem.warnings, *_doubts(network, problem.prior, theta, values))
    found = Posterior(theta, EXTERNAL, {}, {}, {"sampler": sampler}, tuple(notes), doubts)
    profile = with_profile(found, network, log, problem.prior, 0)
    return replace(profile, theta=theta, profile=profile.profile | logged_days(network, log))


def _doubts(
    network: Network, prior: Prior, theta: np.ndarray, values: Mapping[str, Any]
) -> list[str]:
    labels, rates = np.array([p.label for p in network.parameters]), list(prior.service)
    flat, free = theta.reshape(-1, len(labels)), network.unknown[~network.whole]
    outside = (flat.min(0) < prior.low) | (flat.max(0) > prior.high)
    for slower, faster in prior.order:
        outside[[slower, faster]] |= (flat[:, slower] > flat[:, faster]).any()
    sentences = {
        "Every draw of {} is the same, so the intervals leave that uncertainty out.": (
            labels[free][np.ptp(flat[:, free], axis=0) == 0]
        ),
        "Some draws of {} break the model's rate_order or rate_bounds. They are kept as given.": (
            labels[rates][outside[rates]]
        ),
        "The model states {}, so those draws are ignored. Make it unknown there to use them.": (
            drawn_in_vain(network, values)
        ),
    }
    return [
        sentence.format(printable(listing(list(which))))
        for sentence, which in sentences.items()
        if len(which)
    ]
