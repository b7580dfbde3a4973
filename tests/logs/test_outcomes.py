"""Who gave up or was turned away, and a log's place on the calendar."""

import io
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax import InputError, QjaxWarning
from qjax.logs.calendar import from_calendar, intervals_in, on_calendar, traffic_in
from qjax.logs.scales import arrival_counts
from tests.queues import in_a_row

PATIENT = in_a_row({"desk": {"patience": "exponential"}})
BALK = {"arrival": "start_time", "departure": "end_time", "start": ""}


def table(text):
    return pd.read_csv(io.StringIO(text))


def starter(source):
    with warnings.catch_warnings(action="ignore"):
        return tomllib.loads(qjax.starter_model(source))


def test_outcomes_are_read_by_their_values(cases):
    log = qjax.read_log(cases / "abandon.csv", PATIENT, gave_up="Hung up")
    assert (len(log.tasks), log.gave_up.sum()) == (40, 19)
    assert set(log.tasks[log.gave_up]) >= {"2", "6", "39"}


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (PATIENT, {"gave_up": "HANG"}, "unknown outcome 'HANG'.*'hung up', 'served'"),
        (PATIENT, {}, "an unknown outcome would count as served"),
        (PATIENT, {"gave_up": "hung up", "turned_away": "hung up"}, "cannot mean both"),
        (PATIENT, {"columns": {"outcome": ""}}, "no column is read that says who did"),
        (PATIENT, {"turned_away": "hung up"}, "give the station that it came to a `room`"),
        (in_a_row({"desk": {}}), {"gave_up": "hung up"}, 'patience = "exponential"'),
    ],
)
def test_outcomes_that_do_not_fit_are_refused(model, options, words, cases):
    with pytest.raises(InputError, match=f"(?s){words}"):
        qjax.read_log(cases / "abandon.csv", model, **options)


def test_a_header_alone_gives_only_a_warning(cases):
    with pytest.warns(QjaxWarning, match="looks like the outcomes"):
        log = qjax.read_log(cases / "abandon.csv", in_a_row({"desk": {}}))
    assert not log.gave_up.any()


def test_stays_of_no_length_are_turned_away_only_from_a_full_station(cases):
    with warnings.catch_warnings(action="ignore"):
        log = qjax.read_log(cases / "balk.csv", in_a_row({"desk": {"room": 2}}), columns=BALK)
    assert (len(log.tasks), len(log.refused), arrival_counts(log).sum()) == (24, 12, 35)


def test_a_visit_that_is_given_up_needs_no_exit():
    model = in_a_row({"desk": {"patience": "gamma"}, "lab": {}})
    rows = "task,station,arrival,departure,outcome\n1,desk,0,5,\n2,desk,1,2,renege\n1,lab,5,6,\n"
    log = qjax.read_log(table(rows), model)
    assert log.gave_up.tolist() == [False, True] and log.departure.tolist() == [6, 2]


def test_the_calendar_follows_the_wall_clock_across_a_change():
    times = pd.to_datetime(["2025-03-29 08:30", "2025-03-31 08:30"])
    rows = pd.DataFrame({"arrival": times, "departure": times + pd.Timedelta("1min")})
    model = in_a_row({"desk": {}}, time_unit="h", arrivals={"every": "1h", "cycle": "week"})
    log = qjax.read_log(rows, model, timezone="Europe/London")
    assert np.diff(log.arrival) == pytest.approx(47)
    wall = on_calendar(log, log.task_realization, log.arrival)
    np.testing.assert_allclose(
        from_calendar(log, log.task_realization, wall), log.arrival, atol=1e-8
    )
    intervals = intervals_in(model, log)
    assert [intervals.labels[int(time % 168)] for time in wall] == ["Sat 08:00", "Mon 08:00"]


def test_a_day_on_which_nobody_came_is_left_out():
    came = np.concatenate([24 * day + np.linspace(0.1, 23.9, 50) for day in (0, 1, 3)])
    model = in_a_row({"desk": {}}, arrivals={"every": 6, "cycle": 24})
    log = qjax.read_log(pd.DataFrame({"arrival": came, "departure": came + 0.01}), model)
    traffic = traffic_in(log, intervals_in(model, log))
    assert traffic.left_out == 1 and traffic.watched.sum() == pytest.approx(72, abs=0.3)


def test_a_weekly_rota_needs_dates(cases):
    with pytest.raises(InputError, match="no dates"):
        qjax.read_log(cases / "lunch.csv", in_a_row({"desk": {"servers": {"Mon 09:00": 1}}}))


def test_init_proposes_outcomes_and_room(cases):
    model = starter(cases / "abandon.csv")
    assert model["log"]["gave_up"] == ["hung up"]
    assert model["stations"]["desk"] == {
        "discipline": "fcfs",
        "servers": 1,
        "patience": "exponential",
    }
    assert starter(cases / "balk.csv")["stations"]["desk"] == {
        "discipline": "fcfs",
        "servers": 1,
        "room": 2,
    }


@pytest.mark.parametrize("rush", [0, 600])
def test_init_proposes_a_profile_only_for_a_rush(rush):
    rng = np.random.default_rng(0)
    hours = np.append(rng.uniform(0, 24, 1500), rng.uniform(9, 12, rush))
    came = pd.Timestamp("2025-01-06") + pd.to_timedelta(
        hours + 24 * rng.integers(10, size=len(hours)), "h"
    )
    came = came.floor("s")
    rows = pd.DataFrame({"arrival": came, "departure": came + pd.Timedelta("2s")})
    assert ("arrivals" in starter(rows)) == bool(rush)
