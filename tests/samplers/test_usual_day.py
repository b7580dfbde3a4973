"""A level of varying servers means the same in a fit, a replay and a scenario."""

from dataclasses import replace

import numpy as np
import pytest

import qjax
from qjax.dynamics.simulation.timetable import Timetable, draw_demand
from qjax.model.intervals import WHOLE, Windows
from qjax.model.values import theta_from
from qjax.results.fit import summarise
from tests.queues import estimate, in_a_row
from tests.varying import simulate_days

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

END, RATE, LEVEL, RESPONSE = 15.0, 1.6, 2.2, 0.8
MODEL = in_a_row(
    {"desk": {"servers": "varying", "patience": "exponential"}},
    arrivals={"every": END, "cycle": END},
    window_start=0,
    window_end=END,
)
LOG = simulate_days(np.random.default_rng(0), END, RATE, [LEVEL] * 4, (0.5, 0.8, 1.0, 0.4))[0]
SAME = np.ones((2, 100))


def values_of(rate, level):
    own = {"server_level": [level], "server_pace": 0.5, "server_spread": 0.8, "service_rate": 1.0}
    own |= {"patience_rate": 0.4, "server_response": RESPONSE, "servers": LEVEL}
    return {kind: {"desk": value} for kind, value in own.items()} | {"arrival_rate": rate}


def carried(rate):
    """The level of a day with this rate, if servers follow the work."""
    return LEVEL * ((rate * END + 10) / (RATE * END + 10)) ** RESPONSE


def fit_at(rate, level):
    return qjax.Fit.from_draws(MODEL, LOG, values_of(rate * SAME, level * SAME))


def test_outside_draws_keep_their_levels():
    assert estimate(fit_at(2 * RATE, 3.0), "server_level", "desk")["mean"] == pytest.approx(3.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "replay",
    [
        lambda fit: qjax.predict(fit, replay=True, effort=0.01),
        lambda fit: qjax.backtest(fit, LOG, effort=0.01),
    ],
    ids=["predict", "backtest"],
)
def test_a_replay_is_the_same_whichever_day_the_level_is_stated_for(replay):
    plain, busier, wrong = (
        replay(fit_at(*own)).query("measure == 'waiting_time'")["mean"].iloc[0]
        for own in ((RATE, LEVEL), (2 * RATE, carried(2 * RATE)), (2 * RATE, LEVEL))
    )
    assert busier == pytest.approx(plain, rel=1e-6)
    assert wrong > 1.5 * plain


def test_the_noise_of_the_arrival_rate_hides_no_stuck_level():
    rng = np.random.default_rng(0)
    rate = RATE * np.exp(rng.normal(0, 0.3, SAME.shape))
    apart = np.exp(rng.normal([[-0.01], [0.01]], 0.002, SAME.shape))
    fit = fit_at(rate, carried(rate) * apart)
    as_given, as_sampled = (
        summarise(fit.network, replace(fit.posterior, method=method)).set_index("parameter")
        for method in (fit.method, "gibbs")
    )
    assert (
        as_given.at["server_level", "r_hat"] < 1.05 < 1.5 < as_sampled.at["server_level", "r_hat"]
    )


@pytest.mark.parametrize("share", [1.0, 0.3])
def test_servers_follow_the_arrivals_of_their_own_scenario(share):
    network, days = fit_at(RATE, LEVEL).network, 50
    theta = np.tile(theta_from(network, values_of(RATE, LEVEL)), (days, 1))
    timetable = Timetable(WHOLE, np.ones((1, 1)), np.array([0.3]), {})
    windows = Windows(np.zeros(days), np.full(days, END), np.zeros(days))
    demand = draw_demand(
        network, theta, timetable, np.zeros(days, int), windows, 0, share=np.array([share])
    )
    came = np.bincount(demand.arrivals.realization, minlength=days)
    assert came.mean() == pytest.approx(share * RATE * END, rel=0.2)
    assert demand.factors[0] == pytest.approx((came + 10) / (share * RATE * END + 10))


def test_a_list_of_servers_points_to_the_levels():
    values = values_of(RATE, LEVEL) | {"servers": {"desk": [LEVEL]}}
    with pytest.raises(qjax.InputError, match=r"as server_level\.desk"):
        qjax.simulate(replace(MODEL, values=values))
