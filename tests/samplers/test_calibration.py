"""Simulation-based calibration: with the truth drawn from the prior, its rank among the draws
is uniform, and so every interval covers at its stated rate.

Rates and routing belong to a class. So one fit holds many replicates, each with classes and
realizations of its own, and their posteriors are independent. Arrival rates are left out.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests import reference
from tests.ciw_logs import Node, ciw_log, ciw_model
from tests.samplers.agreement import KEY, draws_of, fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")]

LEVEL = 1e-3  # the chance that one test fails on correct code
PRIOR = {"shape": 6, "rate": 3}
FEEDBACK = {
    "classes": ["x"],
    "observed_fraction": 0.4,
    "window_start": 0,
    "window_end": 3,
    "rate_prior": PRIOR,
    "rate_order": [["doctor", "desk"]],
    "stations": {"desk": {}, "doctor": {"discipline": "ps"}},
    "routes": {
        "entry": "desk",
        "desk": ["exit", "doctor"],
        "doctor": "desk@done",
        "desk@done": "exit",
    },
}


def ranks(model, replicates, **options):
    """[replicate, parameter] the share of the draws below the truth.

    A replicate is a log of `model` and the [values] behind it.
    """
    numbers = range(len(replicates))

    def copies(classes):
        return [f"{name}/{number}" for name in classes for number in numbers]

    stations = {
        name: station | ({"priority": copies(station["priority"])} if "priority" in station else {})
        for name, station in model["stations"].items()
    }
    logs = [
        log.dropna(subset="task").assign(
            realization=lambda t, n=number: t["realization"].astype(str) + f"/{n}",
            **{"class": lambda t, n=number: t["class"] + f"/{n}"},
        )
        for number, (log, _) in enumerate(replicates)
    ]
    joint = model | {"classes": copies(model["classes"]), "stations": stations, "values": {}}
    found = fit(joint, pd.concat(logs, ignore_index=True), **options)
    assert found.summary["ess_bulk"].min() > 50
    truths = [reference.Network(model).parameters(values) for _, values in replicates]
    table = [{} for _ in numbers]
    for key, draws in zip(found.summary[KEY].to_numpy(), draws_of(found), strict=True):
        kind, station, copy, to = key
        if kind != "arrival_rate" and to != "exit":  # The exit's chance mirrors the other's.
            name, number = copy.split("/")
            truth = truths[int(number)][kind, station, name, to]
            table[int(number)][f"{kind} {station} {name}"] = np.mean(draws < truth)
    return pd.DataFrame(table)


def least_p_value(table):
    """Of the tests of bias and of 50% and 95% coverage for each parameter, by Bonferroni."""
    found = []
    for _, column in table.items():
        found.append(2 * stats.norm.sf(abs(column.mean() - 0.5) * np.sqrt(12 * len(column))))
        for level in (0.5, 0.95):
            covered = int((abs(column - 0.5) < level / 2).sum())
            found.append(stats.binomtest(covered, len(column), level).pvalue)
    return min(found) * len(found)


def feedback_replicate(seed, horizon=3, arrivals=0.5):
    values = reference.draw_values(FEEDBACK, seed) | {"arrival_rate": arrivals}
    return reference.simulate(FEEDBACK, values, realizations=12, horizon=horizon, seed=seed), values


def busy_replicates():
    """Tasks must often share the doctor, or a wrong share would not show."""
    return [feedback_replicate(seed, horizon=1.5, arrivals=1.2) for seed in range(200)]


def test_gibbs_is_calibrated():
    table = ranks(FEEDBACK, busy_replicates(), method="gibbs", clamp=0.3, draws=1000)
    assert least_p_value(table) > LEVEL, table.describe()


def test_exact_is_calibrated():
    batches = [[feedback_replicate(seed) for seed in range(n, n + 4)] for n in range(200, 280, 4)]
    table = pd.concat([ranks(FEEDBACK, batch, method="exact", draws=300) for batch in batches])
    assert least_p_value(table) > LEVEL, table.describe()


def test_a_wrong_share_of_the_server_is_not_calibrated():
    wrong = FEEDBACK | {"stations": {"desk": {}, "doctor": {"discipline": "delay"}}}
    table = ranks(wrong, busy_replicates(), method="gibbs", clamp=0, draws=500)
    assert least_p_value(table) < LEVEL


@pytest.mark.parametrize(
    ("discipline", "servers"),
    [("delay", 1), *((d, n) for d in ("fcfs", "ps", "lcfs", "priority") for n in (1, 2))],
)
def test_intervals_cover_on_ciw_logs(discipline, servers):
    arrivals, replicates = {"x": 0.45, "y": 0.45}, []
    for seed in range(50):
        rates = np.random.default_rng(seed).gamma(PRIOR["shape"], 1 / PRIOR["rate"], (2, 2))
        first, second = (dict(zip(arrivals, pair.tolist(), strict=True)) for pair in rates)
        nodes = [Node(first, discipline, servers), Node(second)]
        model = ciw_model(nodes, arrivals, horizon=2, q=0.5, rate_prior=PRIOR).to_dict()
        log = ciw_log(nodes, arrivals, horizon=2, realizations=12, seed=seed, q=0.5)
        replicates.append((log, model["values"]))
    table = ranks(model, replicates, method="gibbs", clamp=0, draws=400, warmup=200)
    assert least_p_value(table) > LEVEL, table.describe()


def test_intervals_cover_on_logs_cut_at_both_ends():
    """The prior over the places of the tasks inside at the start is not the one behind these logs,
    so this also shows that it does little harm."""
    model, tables = FEEDBACK | {"window_start": 2, "window_end": 6}, []
    for first in range(300, 2220, 240):
        replicates = [feedback_replicate(seed, horizon=6) for seed in range(first, first + 240)]
        replicates = [(reference.cut(log, 2, 6), values) for log, values in replicates]
        options = {"method": "gibbs", "clamp": 0, "draws": 700, "warmup": 100, "max_states": 800}
        tables.append(ranks(model, replicates, **options))
    table = pd.concat(tables)
    # With 1,920 logs the error of a coverage is 0.005, so 0.93 tells 0.95 from 0.90.
    covered = (abs(table - 0.5) < 0.475).mean()
    print(covered)
    assert covered.min() >= 0.93, covered
    assert least_p_value(tables[0]) > LEVEL, tables[0].describe()
