"""Comparing two posteriors within their Monte Carlo errors, through the public interface."""

from functools import cache

import jax
import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import qjax
from tests import reference
from tests.networks import NETWORKS, log_of

KEY = ["parameter", "station", "class", "to"]
# In Monte Carlo errors. Of the 1,500 or so comparisons in the suite, correct code fails one in
# about one set of seeds in a hundred.
LIMIT = 4.5


def runs_of(log, most_tasks):
    return [run for _, run in log.groupby("realization") if run["task"].nunique() <= most_tasks]


@cache
def ordinary_log(name):
    return pd.concat(runs_of(log_of(NETWORKS[name], realizations=24, seed=1, named=0.15), 5))


@cache
def expected(name):
    return reference.posterior(NETWORKS[name], ordinary_log(name))


def fit(model, log, *, tick=None, **options):
    """A quiet fit of a model, which may be a dictionary."""
    model = qjax.Model.from_dict(model) if isinstance(model, dict) else model
    log = log if tick is None else qjax.read_log(log, model, tick=tick)
    return qjax.fit(model, log, progress=False, **options)


def looped(sampler, iterations, warmup, step=None):
    """[chain, draw] arrays from a loop over a `PathSampler`, with its own step or another."""
    values, state, kept = None, sampler.init(jax.random.key(0), chains=4), []
    for for_paths, for_values in np.asarray(
        jax.random.split(jax.random.PRNGKey(1), (iterations, 2))
    ):
        state, _ = sampler.step(for_paths, state, values)
        kept.append(values := (step or sampler.draw_values)(for_values, state, values))
    return jax.tree.map(lambda *draws: np.column_stack(draws), *kept[warmup:])


def draws_of(found):
    """[parameter, chain, draw], in the order of the summary's rows."""
    posterior = found.draws["posterior"]
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], -1)
    draws = np.empty((len(found.summary), *shape[:2]))
    for kind, rows in found.summary.groupby("parameter").indices.items():
        draws[rows] = np.moveaxis(posterior[kind].to_numpy().reshape(shape), -1, 0)
    np.testing.assert_allclose(draws.mean(axis=(1, 2)), found.summary["mean"])
    return draws


def table_of(found):
    """A fit's summary in the form of `reference.posterior`."""
    draws = draws_of(found)
    errors = array_stats.mcse(draws, method="sd")
    if found.posterior.diagnostics.get("sampler") in ("nuts", "independent"):
        # ArviZ goes by the ESS of the mean, which these make larger than that of the squares.
        squares = (draws - draws.mean(axis=(1, 2), keepdims=True)) ** 2
        by_squares = array_stats.mcse(squares, method="mean") / (2 * draws.std(axis=(1, 2)))
        errors = np.fmax(errors, by_squares)
    return found.summary.assign(mcse_sd=errors).set_index(KEY)


def distances(found, table):
    """How far each mean and sd of a fit is from a table's, in their joint Monte Carlo error.

    A chain that has not mixed has errors wide enough to agree with anything, and so fails here.
    """
    ours = table_of(found)
    assert sorted(ours.index) == sorted(table.index)
    assert ours["ess_bulk"].min() > 200, ours.to_string()
    assert ours["r_hat"].max() < 1.05, ours.to_string()
    return pd.DataFrame(
        {
            name: (ours[name] - table[name])
            / np.sqrt(ours[f"mcse_{name}"] ** 2 + table[f"mcse_{name}"] ** 2)
            for name in ("mean", "sd")
        }
    )


def assert_agrees(found, table):
    apart = distances(found, table)
    assert (apart.abs() < LIMIT).all(axis=None), f"in Monte Carlo errors:\n{apart.round(1)}"
