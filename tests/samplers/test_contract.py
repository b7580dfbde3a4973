"""The one contract of every sampler, under every discipline."""

from contextlib import contextmanager
from functools import cache

import jax
import numpy as np
import pytest

import qjax
from qjax.model.network import resolve
from qjax.runtime.checkpoint import Checkpoint
from qjax.runtime.runner import Runner
from qjax.samplers import chains, choice
from qjax.samplers.contract import Outcome, Posterior
from qjax.samplers.exact import collapsed
from qjax.samplers.preparing import prepare
from qjax.samplers.settings import Settings
from tests.networks import DISCIPLINES, NETWORKS
from tests.samplers.agreement import assert_agrees, expected, ordinary_log

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

# By the name of its class: the settings that lead to a sampler, how much of the log is then
# crowded, and the draws that it needs.
SAMPLERS = {
    "Independent": ({"method": "exact"}, None, 500),
    "Nuts": ({"method": "exact", "warmup": 150}, None, 300),
    "Laplace": ({"method": "map"}, None, 500),
    "PaperIteration": ({"method": "gibbs", "clamp": 0.3}, None, 1500),
    "PaperCrowdedIteration": ({"method": "gibbs"}, "some", 1000),
    "BridgedIteration": ({}, None, 1000),
    "CrowdedIteration": ({}, "most", 500),
    "MixedIteration": ({}, "some", 500),
}
QUICK = [(sampler, "preemptive") for sampler in SAMPLERS if sampler != "Nuts"]


def network_of(discipline):
    return f"{discipline}_1"


@cache
def problem_of(discipline, crowded):
    model = qjax.Model.from_dict(NETWORKS[network_of(discipline)])
    log = qjax.read_log(ordinary_log(network_of(discipline)), model)
    for budget in range(1, 200) if crowded else [None]:
        problem = prepare(resolve(model, log.classes), log, Settings(max_states=budget))
        if crowded != "some" or problem.mostly_light:
            assert bool(problem.crowded_tasks) == bool(crowded)
            return problem


@contextmanager
def started(name, discipline, **more):
    """A sampler that has warmed up, and its problem."""
    options, crowded, _ = SAMPLERS[name]
    settings = Settings(**{"warmup": 100} | options | more)
    with pytest.MonkeyPatch.context() as patch, jax.enable_x64():
        if discipline == "lcfs":  # Any budget that crowds its log crowds 12 of 58 tasks or more.
            patch.setattr("qjax.samplers.problem.CROWDED_SHARE", 0.25)
        problem = problem_of(discipline, crowded)
        if name == "Nuts":
            patch.setattr(collapsed, "LEAST_EFFICIENCY", 2.0)
        if name == "BridgedIteration":
            patch.setattr(choice, "_MOST_UNKNOWNS", 0)
        runner = Runner(Checkpoint(None, {}, resume=False), None, progress=False)
        chosen = choice.choose(problem, settings)
        sampler = choice.start_sampler(chosen, problem, settings, runner, Outcome())
        inner = sampler.groups[0].iteration if hasattr(sampler, "groups") else sampler
        assert type(inner).__name__ == name
        yield sampler, problem


def draw(sampler, count, stride=1, most=None):
    parts = []
    while left := count - sum(part.shape[1] for part in parts):
        parts.append(sampler.advance(min(left, most or left), stride))
        assert 1 <= parts[-1].shape[1] <= left
    return np.concatenate(parts, axis=1)


@pytest.mark.parametrize(
    ("name", "discipline"),
    [
        pytest.param(*pair, marks=() if pair in QUICK else pytest.mark.slow)
        for pair in ((name, discipline) for discipline in DISCIPLINES for name in SAMPLERS)
    ],
)
def test_a_sampler_draws_from_the_posterior(name, discipline):
    with started(name, discipline) as (sampler, problem):
        theta, outcome = draw(sampler, SAMPLERS[name][2]), sampler.outcome(0.0)
    network, known = problem.network, ~np.isnan(problem.network.known)
    assert theta.shape == (4, SAMPLERS[name][2], len(network.parameters))
    assert (theta[..., known] == network.known[known]).all()
    assert bool(outcome.paths) == bool(problem.crowded_tasks)
    assert not outcome.warnings
    found = qjax.Fit(network, problem.log, Posterior(theta, "exact", {}, {}, outcome.diagnostics))
    wanted = expected(network_of(discipline))
    if name == "Laplace":  # It is approximate.
        means = found.summary.set_index(wanted.index.names)["mean"]
        assert ((means - wanted["mean"]).abs() < 0.3 * wanted["sd"]).all()
    else:
        assert_agrees(found, wanted)


@pytest.mark.parametrize("name", [name for name in SAMPLERS if name.endswith("Iteration")])
def test_a_chain_remembers_all_that_its_draws_depend_on(name, monkeypatch):
    """So neither the threads, nor the blocks, nor the stride can change them."""
    found = []
    for threads, stride, most in ((1, 1, None), (2, 2, 1)):
        monkeypatch.setattr(chains, "cores", lambda threads=threads: threads)
        with started(name, "preemptive", warmup=4) as (sampler, _):
            assert len(sampler.groups) == threads
            found.append(draw(sampler, 12 // stride, stride, most))
    np.testing.assert_array_equal(found[0][:, 1::2], found[1])
