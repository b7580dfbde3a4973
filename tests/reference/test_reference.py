"""The reference itself, against published figures, closed forms and its own simulator."""

import math
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from tests import reference
from tests.networks import NETWORKS, log_of, random_case


def one_station(station=(), **settings):
    return {
        "stations": {"a": dict(station)},
        "routes": {"entry": "a", "a": "exit"},
        "rate_prior": {"shape": 3, "rate": 2},
        "values": {"arrival_rate": 0.5, "service_rate": {"a": 2.0}},
    } | settings


def tasks(*times):
    return [{"task": i, "arrival": a, "departure": d} for i, (a, d) in enumerate(times)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "log", "expected"),
    [("bottleneck", "bottleneck", -9203.3295396), ("feedback", "feedback-small", -1218.1633478)],
)
def test_known_log_likelihoods(models, data, model, log, expected):
    model = tomllib.loads((models / f"{model}.toml").read_text())
    found = reference.log_likelihood(model, pd.read_csv(data / f"{log}.csv"))
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("station", "shares", "busy"),
    [
        ({}, 0, 4),
        ({"servers": 2}, 0, 7),
        ({"discipline": "delay"}, 1, 8),
        ({"discipline": "lcfs"}, 1, 4),
        ({"discipline": "lcfs", "servers": 2}, 1, 7),
        ({"discipline": "ps"}, 1 / 6, 4),
        ({"discipline": "ps", "servers": 2}, 2 / 3, 7),
    ],
)
def test_three_tasks_that_leave_newest_first(station, shares, busy):
    found = reference.log_likelihood(one_station(station), tasks((0, 4), (0.5, 3.5), (1, 2)))
    arrivals = 0.5**2 * math.exp(-0.5 * 4)
    assert math.exp(found) == pytest.approx(
        arrivals * shares * 2**3 * math.exp(-2 * busy), 1e-10, 0
    )


def test_priority_reorders_the_waiting_but_does_not_preempt():
    model = one_station({"discipline": "priority", "priority": ["y", "x"]}, classes=["x", "y"])

    def explained(*departures):
        rows = tasks(*enumerate(departures))
        rows = [row | {"class": c} for row, c in zip(rows, "xxy", strict=True)]
        return math.isfinite(reference.log_likelihood(model, rows))

    assert explained(3, 5, 4)
    assert not explained(3, 4, 5)
    assert not explained(4, 5, 3)


def test_a_task_that_arrives_and_leaves_within_one_tick():
    model = one_station(window_start=0, window_end=3)
    chance, _ = integrate.quad(lambda arrival: 1 - math.exp(-2 * (0.4 - arrival)), 0, 0.4)
    found = reference.log_likelihood(model, tasks((1, 1)), tick=0.4)
    assert found == pytest.approx(math.log(0.5 * chance / 0.4**2) - 0.5 * 3)


def test_tasks_inside_at_either_end():
    log = tasks((None, 1), (None, 2), (1.5, None))
    watched = reference.log_likelihood(one_station(window_start=0, window_end=3), log)
    assert watched == pytest.approx(math.log(0.5 * 2**2 / 2) - 2 * 3 - 0.5 * 3)
    clock_started_by_a_departure = reference.log_likelihood(one_station(), log)
    assert clock_started_by_a_departure == pytest.approx(math.log(2) - 2 * 1 - 0.5 * 0.5)


@pytest.mark.parametrize("seed", range(30))
def test_pruning_and_the_series_change_nothing(seed):
    model, log = random_case(seed, most_tasks=3)
    if seed % 2:
        log = reference.cut(log, 0.5, 2.5)
        model |= {"window_start": 0.5}
    likelihood = reference.Likelihood(model, log)
    assert math.isfinite(value := likelihood())
    assert reference.log_likelihood(model, log, prune=False) == pytest.approx(value, rel=1e-10)
    parameters = likelihood.network.parameters()
    series = likelihood.many({key: np.array([v, v], float) for key, v in parameters.items()})
    arrivals = sum(likelihood._arrivals(run, parameters) for run in likelihood.runs)
    assert series + arrivals == pytest.approx(value, rel=1e-10)


def score_in_errors(model, log, **options):
    """The slope of the log-likelihood in each service rate, in its own standard errors."""
    likelihood = reference.Likelihood(model, log, **options)
    network = likelihood.network
    truth, scores = network.parameters(), []
    keys = [key for key in network.unknown if key[0] == "service_rate"]
    for key in keys:
        points = {k: np.full(3, float(v)) for k, v in truth.items()}
        low, middle, high = likelihood.many(points | {key: truth[key] * np.exp([-0.01, 0, 0.01])})
        scores.append((high - low) / 2 / math.sqrt(2 * middle - low - high))
    return np.abs(scores)


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_the_likelihood_peaks_at_the_simulators_rates(name):
    log = log_of(NETWORKS[name], realizations=300, horizon=2.0)
    assert score_in_errors(NETWORKS[name], log).max() < 4


@pytest.mark.slow
def test_a_coarse_clock_leaves_the_peak_in_place_and_a_wrong_discipline_moves_it():
    model = NETWORKS["fcfs_1"]
    log = reference.rounded(log_of(model, realizations=250, horizon=2.0), 0.5)
    assert score_in_errors(model, log, tick=0.5, coarse=True).max() < 4
    delay = model | {"stations": NETWORKS["delay_1"]["stations"]}
    assert score_in_errors(delay, log, tick=0.5, coarse=True).max() > 4


@pytest.mark.parametrize("bounds", [(0, math.inf), (0.9, math.inf), (0.5, 1.0)])
def test_posterior_of_one_server_is_a_truncated_gamma(bounds):
    model = one_station({"rate_bounds": bounds})
    found = reference.posterior(model, tasks((0, 1), (0.5, 2), (3, 4)))
    gamma = stats.gamma(3 + 3, scale=1 / (2 + 3))
    mean, square = (
        gamma.expect(lambda x, n=n: x**n, lb=bounds[0], ub=bounds[1], conditional=True)
        for n in (1, 2)
    )
    rate = found.loc["service_rate", "a", "all", ""]
    assert abs(rate["mean"] - mean) < 4 * rate["mcse_mean"]
    assert abs(rate["sd"] - math.sqrt(square - mean**2)) < 4 * rate["mcse_sd"]
    assert found.loc[("arrival_rate", "", "all", ""), "mean"] == pytest.approx((3 + 2) / (2 + 4))


def test_without_data_the_posterior_is_the_prior():
    for name in ("bottleneck", "unknown_entry", "unknown_q"):
        model = NETWORKS[name] | {"window_end": 1e-9}
        found = reference.posterior(model, [{"realization": 1}])
        network = reference.Network(model)
        draws = pd.DataFrame(
            [network.parameters(reference.draw_values(model, seed)) for seed in range(800)]
        )
        for key, row in found.iterrows():
            error = math.hypot(row["mcse_mean"], draws[key].sem())
            assert abs(row["mean"] - draws[key].mean()) < 4 * error
