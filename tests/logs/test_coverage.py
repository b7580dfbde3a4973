"""Intervals from default fits of imperfect logs, made by Ciw, cover the truth."""

import numpy as np
import pytest
from scipy import stats

from tests import reference
from tests.ciw_logs import Node, ciw_log, ciw_model
from tests.results.fits import quick_fit

pytestmark = pytest.mark.slow

ARRIVALS = {"x": 0.4, "y": 0.3}
START, END, LOGS = 8, 24, 20


def shares_below_the_truth(nodes, seed):
    """For each rate, from a log on a coarse clock whose watch opens and closes on a queue."""
    log = ciw_log(nodes, ARRIVALS, horizon=END, realizations=20, seed=seed, q=0.4)
    log = reference.cut(log, START, END).round({"time": 2})
    model = ciw_model(nodes, ARRIVALS, horizon=END, q=0.4, window_start=START)
    fit = quick_fit(model, log, draws=100)
    assert np.isnan(fit.log.arrival).any() and np.isnan(fit.log.departure).any()
    draws = fit.draws["posterior"]
    truth = {
        "arrival_rate": list(ARRIVALS.values()),
        "service_rate": [node.rates[name] for node in nodes for name in ARRIVALS],
    }
    return np.concatenate([(draws[kind] < truth[kind]).mean(["chain", "draw"]) for kind in truth])


@pytest.mark.parametrize(
    ("discipline", "servers"), [("fcfs", 2), ("ps", 1), ("delay", 1), ("lcfs", 1), ("priority", 1)]
)
def test_rounded_logs_cut_at_both_ends(discipline, servers):
    first = Node({"x": 2.5 / servers, "y": 1.6 / servers}, discipline, servers)
    nodes = [first, Node({"x": 3.0, "y": 4.0})]
    shares = np.array([shares_below_the_truth(nodes, seed) for seed in range(LOGS)])
    covered = (np.abs(shares - 0.5) < 0.45).mean(axis=1)
    print(f"{discipline}: 90% intervals cover {covered.mean():.3f}; ranks {shares.mean(axis=0)}")
    # Rates of one log are dependent, so the error is measured between logs.
    assert stats.ttest_1samp(covered, 0.9).pvalue > 1e-3
    bias = (shares.mean(axis=0) - 0.5) * np.sqrt(12 * LOGS)
    assert np.abs(bias).max() < stats.norm.isf(1e-3 / 2 / len(bias))
