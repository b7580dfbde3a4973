"""Predictions, plans and backtests of logs that have nights, weekends and closing times."""

import warnings

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax import InputError, QjaxWarning
from qjax.analyses.backtest import errors_of
from tests.queues import in_a_row

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
HOURLY = {"every": "1h", "cycle": "day"}
WEEK = {
    f"{day} {hour}": count
    for day in ("Mon", "Tue", "Wed", "Thu", "Fri")
    for hour, count in (("09:00", 2), ("18:00", 0))
}
MM2_WAIT = 4 * 0.5**2 / (1 - 0.5**2)  # at a load of a half, with a service of 4


def office(servers, **keys):
    return in_a_row({"desk": {"servers": servers}}, time_unit="min", **keys)


def weekdays(seed=0, service=4):
    """Four weeks of two servers, with 15 arrivals an hour from 09:00 to 17:00."""
    values = {"arrival_rate": 0.25, "service_rate": {"desk": 1 / service}}
    log = qjax.simulate(office(2, values=values), realizations=20, horizon=480, seed=seed)
    rows = log.pivot(index=["realization", "task"], columns="event", values="time").reset_index()
    days = pd.date_range("2025-03-03 09:00", periods=20, freq="B")[
        rows["realization"].astype(int) - 1
    ]
    times = {c: days + pd.to_timedelta(rows[c].to_numpy(), "min") for c in ("arrival", "departure")}
    return pd.DataFrame(times)


def fit(model, log, **options):
    return qjax.fit(model, log, progress=False, chains=2, draws=100, warmup=30, **options)


@pytest.fixture(scope="module")
def weeks():
    with warnings.catch_warnings(action="ignore"):
        return fit(office(WEEK, arrivals=HOURLY), weekdays())


def whole(table):
    return table[(table["station"] == "desk") & (table["period"] == "")].set_index("measure")


def test_nobody_comes_at_night_or_on_a_day_that_the_log_leaves_out(weeks):
    rates = weeks.profile.query("measure == 'arrival_rate'").set_index("period")["q97.5"]
    assert rates[rates > 0].index.tolist() == [f"{hour:02}:00" for hour in range(9, 17)]
    assert not any("Arrivals stop" in sentence for sentence in weeks.warnings)
    found = whole(qjax.predict(weeks, effort=0.05))
    assert found.loc["waiting_time", "q2.5"] < MM2_WAIT < found.loc["waiting_time", "q97.5"] < 2
    assert found.loc["utilisation", "logged"] == pytest.approx(
        found.loc["utilisation", "mean"], rel=0.08
    )


@pytest.mark.slow
def test_a_plan_closes_for_the_night(weeks):
    plan = qjax.staff(weeks, target=0.8, within=1, effort=0.03).set_index("period")["servers"]
    plan = plan.filter(like="Tue").rename(lambda period: period[4:])
    assert plan["09:00":"16:00"].between(2, 4).all() and plan["17:00"] == 1
    assert not plan["18:00":].any() and not plan[:"08:00"].any()


def test_a_queue_at_closing_time_does_not_wait_for_another_day():
    values = {"arrival_rate": 0.4, "service_rate": {"desk": 0.25}}
    model = office(
        {"09:00": 2, "17:00": 0}, window_start="09:00", window_end="17:00", values=values
    )
    with pytest.warns(QjaxWarning, match="still wait when a station closes"):
        assert whole(qjax.predict(model, effort=0.02)).loc["waiting_time", "mean"] < 7.2  # M/M/2


def test_a_stated_profile_begins_with_a_window_of_times_of_day():
    values = {"arrival_rate": 1, "arrival_profile": [2, 0.9, 0.1], "service_rate": {"desk": 3}}
    window = {"window_start": "09:00", "window_end": "12:00"}
    model = office(1, arrivals={"every": "1h"}, values=values, **window)
    rates = qjax.predict(model, by="1h", effort=0.02).query("measure == 'arrival_rate'")
    assert rates["period"].tolist() == ["09:00", "10:00", "11:00"]
    np.testing.assert_allclose(rates["mean"], [2, 0.9, 0.1], rtol=0.05)


@pytest.fixture(scope="module")
def days():
    log = weekdays()
    log = log.apply(lambda c: c.dt.strftime("%H:%M:%S.%f")).assign(
        realization=log["arrival"].dt.day
    )
    log["staff"] = np.where(log["realization"] == 3, 6, 2)
    with warnings.catch_warnings(action="ignore"):
        return fit(office({"column": "staff"}, arrivals=HOURLY), log)


def test_a_replay_changes_each_days_own_servers(days):
    def servers(**change):
        table = qjax.predict(days, replay=True, by="1h", effort=0.02, **change)
        return table.query("measure == 'servers' and period == '12:00'")["mean"].item()

    found = servers(), servers(add_servers={"desk": 1}), servers(servers={"desk": 2})
    assert found == pytest.approx((2.2, 3.2, 2))


def test_a_weekly_rota_needs_a_log_with_dates(days):
    with pytest.raises(InputError, match="has no dates"):
        qjax.predict(days, rota={"desk": WEEK})


@pytest.mark.slow
@pytest.mark.parametrize(("service", "alike"), [(4, True), (6, False)])
def test_a_backtest_covers_like_days_and_misses_others(weeks, service, alike):
    table = qjax.backtest(weeks, weekdays(1, service).query("departure.dt.hour < 18"), effort=0.1)
    assert list(table)[:8] == [
        "measure",
        "station",
        "realization",
        "period",
        "logged",
        "mean",
        "q2.5",
        "q97.5",
    ]
    errors = errors_of(table).set_index(["measure", "by"]).loc["sojourn_time", "interval"]
    assert (errors["covered"] >= 0.75) == alike


@pytest.mark.slow
def test_the_day_is_stored_and_reported(weeks, tmp_path):
    weeks.save(tmp_path)
    pd.testing.assert_frame_equal(qjax.load_fit(tmp_path).profile, weeks.profile)
    assert pd.read_csv(tmp_path / "profile.csv")["measure"].nunique() == 3
    assert 'id="day"' in (tmp_path / "report.html").read_text("utf-8")
    assert len(weeks.plot("day").axes) >= 3
