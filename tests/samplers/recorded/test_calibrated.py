"""Each parameter of a real day is calibrated: over many logs, the truth falls where it should."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import qjax
from qjax.api import fitting
from qjax.dynamics.simulation.simulate import at_values
from qjax.logs.calendar import intervals_in, traffic_in
from qjax.model.spec import PICKUP_KEYS, VARYING_KEYS
from qjax.model.values import theta_from
from qjax.samplers.profile import draw_profile
from tests.queues import estimate, in_a_row
from tests.samplers.recorded.test_queues import desk, fit
from tests.varying import simulate_days

BASE = {"arrival_rate": 1.6, "service_rate": {"desk": 1.0}, "patience_rate": {"desk": 0.3}}
TWO = {
    "classes": ["a", "b"],
    "values": BASE
    | {"arrival_rate": 1.0, "strictness": {"desk": 0.7}, "priority_share": {"desk": 0.6}},
}
RANKED = {
    "discipline": "loose",
    "priority": ["a", "b"],
    "shared_rate": True,
    "patience": "exponential",
}
VARIES = {"servers": {"desk": 2.3}, "server_pace": {"desk": 0.3}, "server_spread": {"desk": 0.9}}
CALIBRATED = {
    "patience": desk(
        {
            "service": "gamma",
            "values": BASE | {"service_cv": {"desk": 0.6}, "patience_cv": {"desk": 0.7}},
        },
        servers={0: 2, 20: 0, 24: 3, 40: 1},
        patience="weibull",
        room=8,
    ),
    "loose": desk(TWO, servers=2, **RANKED),
    "unknown": desk(
        {"values": {"arrival_rate": 2.2, "service_rate": {"desk": 1.0}, "servers": {"desk": 3}}},
        servers="unknown",
    ),
    "varying": desk(TWO | {"values": TWO["values"] | VARIES}, servers="varying", **RANKED),
    "starts": desk(
        {
            "values": BASE
            | VARIES
            | {
                "pickup_time": {"desk": 0.1},
                "pickup_share": {"desk": 0.6},
                "pickup_cv": {"desk": 0.5},
            }
        },
        servers="varying",
        patience="exponential",
    ),
    "response": desk(
        {
            "arrivals": {"every": 30, "cycle": 60},
            "window_start": 0,
            "window_end": 60,
            "values": BASE
            | {"arrival_rate": 3.2, "arrival_profile": [0.7, 1.3], "arrival_cv": 0.4}
            | VARIES
            | {"server_level": {"desk": [3.4, 5.6]}, "server_response": {"desk": 1.0}},
        },
        servers="varying",
        patience="exponential",
    ),
}


def score(draws, truth):
    return stats.norm.ppf(((draws < truth).sum(0) + 0.5) / (len(draws) + 1))


def scores(model, replicates, stated=None):
    """[replicate, unknown] where the truth falls in each posterior, as a normal score."""
    found = []
    for seed in range(replicates):
        log = qjax.simulate(model, realizations=6, horizon=60, seed=seed)
        watched = replace(stated or model, window_start=0, window_end=60)
        own = fit(watched, log, chains=1, draws=120, seed=seed)
        wanted = [i for i in own.network.unknown if own.network.parameters[i].kind != "servers"]
        truth, draws = (
            theta_from(own.network, model.values)[wanted],
            own.posterior.theta[0][:, wanted],
        )
        found.append(score(draws, truth))
        if own.network.whole.any():
            assert estimate(own, "servers", "desk")["q50"] == model.values["servers"]["desk"]
    return np.array(found)


def is_calibrated(found):
    """A fixed truth leaves the prior a small pull, for which 0.2 allows."""
    error = 1 / len(found) ** 0.5
    return bool(
        (abs(found.mean(0)) < 0.2 + 3.5 * error).all() and (found.std(0) < 1 + 2.5 * error).all()
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", CALIBRATED)
def test_each_new_parameter_is_calibrated(name):
    found = scores(CALIBRATED[name], 40)
    assert is_calibrated(found), (found.mean(0), found.std(0))


def test_no_parameter_of_a_line_or_of_its_servers_is_left_out():
    kinds = set()
    for model in CALIBRATED.values():
        network = at_values(model, None, None)[0]
        kinds |= {network.parameters[at].kind for at in network.unknown}
    assert kinds >= {*VARYING_KEYS, *PICKUP_KEYS, "patience_rate", "patience_cv", "priority_share"}


@pytest.mark.slow
def test_calibration_fails_if_the_logged_days_are_taken_to_be_usual(monkeypatch):
    monkeypatch.setattr(fitting, "on_a_usual_day", lambda posterior, *_: posterior)
    assert not is_calibrated(scores(CALIBRATED["response"], 40))


@pytest.mark.slow
@pytest.mark.parametrize(("named", "calibrated"), [(True, True), (False, False)])
def test_servers_that_follow_their_names_are_calibrated(named, calibrated):
    """On a plain simulator, which also knows the mean count. Without the names, days look alike."""
    keys = {"arrivals": {"every": 60, "cycle": 60}, "window_start": 0, "window_end": 60}
    keys |= {"log": {"columns": {"server": "server" * named}}}
    model, found = desk(keys, servers="varying", patience="exponential"), []
    for rng in map(np.random.default_rng, range(40)):
        names = rng.integers(2, 9, 8)
        levels = 2.6 * ((names + 1) / (names.mean() + 1)) ** 0.8
        log, mean = simulate_days(rng, 60, 1.6, levels, (0.3, 0.7, 1.0, 0.3), names)
        own = fit(model, log, chains=1, warmup=100)
        truth = {"servers": mean, "server_level": 2.6, "server_response": 0.8, "server_pace": 0.3}
        truth |= {"server_spread": 0.7, "service_rate": 1.0, "patience_rate": 0.3}
        at = [own.network.index_at(kind, 0) for kind in truth]
        found.append(score(own.posterior.theta[0][:, at], list(truth.values())))
    assert is_calibrated(np.array(found)) == calibrated, (np.mean(found, 0), np.std(found, 0))


@pytest.mark.slow
def test_calibration_fails_under_a_wrong_law_of_patience():
    model = CALIBRATED["patience"]
    stations = {"desk": vars(model.stations["desk"]) | {"patience": "exponential"}}
    assert not is_calibrated(scores(model, 15, in_a_row(stations, service="gamma")))


@pytest.mark.slow
@pytest.mark.parametrize(("variation", "calibrated"), [(0.25, True), (0.0, False)])
def test_the_profile_is_calibrated_unless_days_are_taken_to_be_alike(variation, calibrated):
    values = {"arrival_rate": 8, "arrival_profile": [0.4, 1.9, 0.7], "arrival_cv": 0.25}
    keys = {"arrivals": {"every": 1, "cycle": 3}, "window_start": 0, "window_end": 3}
    model, found = desk(keys | {"values": values | {"service_rate": {"desk": 9}}}), []
    for seed in range(20):
        log = qjax.read_log(qjax.simulate(model, realizations=40, seed=seed), model)
        traffic = traffic_in(log, intervals_in(model, log))
        if not variation:
            traffic = traffic._replace(cells=traffic.cells._replace(day=0 * traffic.cells.day))
        rate, factors, cv = draw_profile(traffic, 3, (1.0, 0.01), 160, np.random.default_rng(seed))
        below = np.column_stack([rate < 8, factors < values["arrival_profile"], cv < 0.25])
        found.append(stats.norm.ppf((below.sum(0) + 0.5) / 161))
    assert is_calibrated(np.array(found)) == calibrated
