"""Slow, plain answers that qjax is checked against. Nothing here imports qjax.

A model is the dictionary that its TOML file parses to, and a log is a DataFrame or a list of rows.
"""

from tests.reference.likelihood import Likelihood, log_likelihood
from tests.reference.network import Network
from tests.reference.posterior import draw_values, posterior
from tests.reference.precise import precise_log_likelihood
from tests.reference.simulator import as_tasks, cut, is_coarse, rounded, simulate

__all__ = [
    "Likelihood",
    "Network",
    "as_tasks",
    "cut",
    "draw_values",
    "is_coarse",
    "log_likelihood",
    "posterior",
    "precise_log_likelihood",
    "rounded",
    "simulate",
]
