"""Numbers, dates, zones, midnight and windows."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qjax import InputError, Model, QjaxWarning, read_log
from qjax.logs.stamps.clock import to_log_time, to_user_time
from tests.logs.samples import desk, stays

pytestmark = pytest.mark.filterwarnings("error")


def table(*rows, header="arrival\tdeparture"):
    return "\n".join([header, *("\t".join(map(str, row)) for row in rows)])


def runs(*rows):
    return table(*rows, header="realization\tarrival\tdeparture")


@given(st.lists(st.floats(1e-9, 9e5), min_size=1, max_size=9))
def test_no_bit_of_a_float_is_lost(times):
    frame = pd.DataFrame({"realization": range(len(times)), "arrival": 0.0, "departure": times})
    for source in (frame, frame.map(repr)):
        assert read_log(source, desk()).departure.tolist() == times


@pytest.mark.parametrize(
    ("arrival", "departure", "stay"),
    [
        ("1700000000123456789", "1700000000123456792", 3),
        ("1700000000.000001", "1700000000.000004", 3e-6),
        ("1700000000.123456789012", "1700000000.123456789015", 3e-12),
        ("1.700000000123e12", "1.700000000126e12", 3),
        ("-2000000.5", "-1999999.25", 1.25),
        ("\u22121.5", "+2", 3.5),
        ("2024-03-04T09:00:00.000000001", "2024-03-04T09:00:00.000000004", 3e-9),
        ("2024-03-04T23:59:30Z", "2024-03-05T00:00:30Z", 60),
        ("2024-03-31T01:59:00+01:00", "2024-03-31T03:01:00+02:00", 120),
        ("2024-10-27 02:50:00+0200", "2024-10-27 02:10:00+0100", 1200),
        ("2024-11-03 01:50 EDT", "2024-11-03 01:10 EST", 1200),
        ("2024-03-04 09:00:00-05", "2024-03-04 19:31:00 UTC+5:30", 60),
        ("2024-03-04T09:00+01:00[Europe/Paris]", "2024-03-04T08:01Z", 60),
        ("2024-03-04 09:00:00,250", "2024-03-04 09:00:01", 0.75),
        ("2024-03-04", "2024-03-06", 172800),
        ("2024/03/04 9:00", "2024/3/5 9:01", 86460),
        ("31/01/2024 23:00", "01/02/2024 00:30", 5400),
        ("1/31/2024 11:00 PM", "2/1/2024 12:30:00 am", 5400),
        ("1/31/24, 11:00\u202fPM", "2/1/24", 3600),
        ("01.02.2024 23:00", "02.02.2024 00:30", 5400),
        ("1.2.2024 23.00.00", "2.2.2024 0.30.00", 5400),
        ("31 Jan 2024 23:00", "1 February 2024 00:30", 5400),
        ("Jan 31, 2024 at 11:00 p.m.", "Thu, 01-Feb-24 00:30", 5400),
        ("Wed Jan 31 23:00:00 2024", "Thu Feb  1 00:30:00 2024", 5400),
        ("31/Jan/2024:23:00:00 +0000", "01/Feb/2024:00:30:00 +0000", 5400),
        ("2024年1月31日 23:00", "2024年2月1日 00:30", 5400),
        ("20240131T230000Z", "20240201T003000Z", 5400),
        ("20240131230000", "20240201003000", 5400),
        ("202401312300", "202402010030", 5400),
        ("20240131T2300Z", "20240201T0030Z", 5400),
        ("31-JAN-24 11.00.00.000000 PM", "01-FEB-24 12.30.00.500000 AM", 5400.5),
        ("2024/1/31 下午 11:00", "2024/2/1 上午 12:30", 5400),
        ("2024. 1. 31. 오후 11:00:00", "2024. 2. 1. 오전 12:30:00", 5400),
        ("午前11:30", "午後1:00", 5400),
        ("Jan 31 23:00:00", "Feb  1 00:30:00", 5400),
        ("9:05", "13:05:30", 14430),
        ("11:30 AM", "12:15 PM", 2700),
        ("12:05 AM", "1 AM", 3300),
        ("9h05", "10h00", 3300),
        ("23:30:00", "25:00:00", 5400),
        ("12:30.5", "13:00.0", 29.5),
    ],
)
def test_a_way_to_write_times(read, arrival, departure, stay):
    assert stays(read(table((arrival, departure)))) == pytest.approx(
        [stay], rel=1e-4 if stay < 1e-9 else 1e-12
    )


def test_an_epoch_float_is_its_shortest_decimal():
    frame = pd.DataFrame({"arrival": [1700000000123.1], "departure": [1700000000123.4]})
    assert stays(read_log(frame, desk())) == pytest.approx([0.3], rel=1e-12)


@pytest.mark.parametrize(
    ("unit", "stay"), [(None, 5400), ("ms", 5.4e6), ("min", 90), ("d", 1 / 16)]
)
def test_clock_times_are_in_the_models_unit(read, unit, stay):
    assert stays(read(table(("9:00", "10:30")), desk(time_unit=unit))) == pytest.approx([stay])


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        *(("1.5", bad) for bad in ("abc", "inf", "1e999", "1.2.3", "about 3", "09:00", "#VALUE!")),
        *(("9:00", bad) for bad in ("9:61", "13:00 AM", "17", "9:00 sharp", "2024-03-04 09:00")),
        *(("2024-03-04 09:00", bad) for bad in ("2024-02-30 09:00", "2024-03-04 25:00", "10:00")),
        ("2024-03-04 09:00", "March 2024"),
        ("25/03/2024 09:00", "03/26/2024 09:00"),
    ],
)
def test_a_bad_time_is_quoted_with_its_row(refusal, good, bad):
    message = refusal(table((good, good), (good, bad)))
    assert f"row 3: {bad!r} in column 'departure'" in message


def test_a_word_for_no_time(read):
    with pytest.warns(QjaxWarning, match="NA is read as no time in rows 3, 4"):
        log = read(table((1, 2), (3, "NA"), (4, "null")))
    assert np.isnan(log.departure).tolist() == [False, True, True]


def test_a_mark_that_may_be_decimal_or_thousands(read, refusal):
    text = table((950, "1,200"))
    assert "--decimal comma" in refusal(text)
    assert stays(read(text, decimal="point")) == [250]
    assert stays(read(table(("1,200", 950)), decimal="comma")) == [948.8]
    assert "--decimal" in refusal("arrival;departure\n950;1.200\n")
    with pytest.warns(QjaxWarning, match="--decimal point"):
        assert stays(read("arrival;departure\n1,250;2,500\n")) == [1.25]
    assert stays(read(table(("1.250", "2.500")))) == [1.25]


def test_day_or_month_first(read, refusal):
    text = table(("01/02/2024 09:00", "02/02/2024 09:00"))
    message = refusal(text)
    assert "01 February 2024 (--date-order dmy) or 02 January 2024 (--date-order mdy)" in message
    assert stays(read(text, desk(time_unit="d"), date_order="dmy")) == [1]
    assert stays(read(text, desk(time_unit="d"), date_order="mdy")) == [31]
    with pytest.warns(QjaxWarning, match="--date-order"):
        assert stays(read(table(("01/02/2024 09:00", "01/02/2024 09:01")))) == [60]


def test_a_short_year_that_may_come_first(read, refusal):
    text = table(("24/03/25 09:00", "24/03/26 09:00"))
    assert "--date-order ymd" in refusal(text)
    assert stays(read(text, date_order="ymd")) == [86400]


def test_local_times_across_a_change_of_the_clocks(read, refusal):
    text = table(("2024-03-31 01:59", "2024-03-31 03:01"))
    with pytest.warns(QjaxWarning, match="--timezone"):
        assert stays(read(text)) == [3720]
    assert stays(read(text, timezone="Europe/Berlin")) == [120]
    assert stays(read(text, timezone="UTC")) == [3720]
    repeated = table(("2024-10-27 01:00", "2024-10-27 02:30"))
    assert "'2024-10-27 02:30' is skipped or repeated" in refusal(
        repeated, timezone="Europe/Berlin"
    )
    mixed = table(("2024-06-01 10:00Z", "2024-06-01 12:30"))
    assert "--timezone" in refusal(mixed)
    assert stays(read(mixed, timezone="Europe/Berlin")) == [1800]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([("45355.3750578704", "45355.3822916667")], "serial dates"),
        ([(1700000000123, 1700000000456)], "rates are per ms"),
        ([(100 * h + m, 100 * h + m + 2) for h in range(9, 13) for m in range(0, 57, 7)], "09:30"),
    ],
)
def test_numbers_that_look_like_a_clock_are_pointed_out(read, rows, words):
    with pytest.warns(QjaxWarning, match=words):
        read(table(*rows), desk(time_unit="s"))


NIGHT = [("23:10", "23:40"), ("23:50", "00:20"), ("00:30", "00:45")]


@pytest.mark.parametrize("rows", [NIGHT, NIGHT[::2]])
def test_midnight_is_not_guessed(refusal, rows):
    message = refusal(table(*rows))
    assert "midnight" in message
    assert "--day-start" in message


@pytest.mark.parametrize(
    ("options", "window"),
    [
        ({"day_start": "12:00"}, {}),
        ({"day_start": "auto"}, {}),
        ({}, {"window_start": "22:00", "window_end": "06:00"}),
    ],
)
def test_a_night_shift(read, options, window):
    log = read(table(*NIGHT), desk(time_unit="min", **window), **options)
    assert (log.arrival - log.arrival[0]).tolist() == [0, 40, 80]
    assert stays(log) == [30, 30, 15]
    assert (log.end - log.start).tolist() == [480 if window else 95]


def test_a_calendar_day_whose_last_task_stays_past_midnight(read):
    log = read(table(*NIGHT), desk(time_unit="min"), day_start="00:00")
    assert (log.arrival.tolist(), stays(log)) == ([30, 1390, 1430], [15, 30, 30])


def test_each_shift_may_start_at_its_own_time(read):
    rows = [
        (1, "06:00", "06:10"),
        (1, "13:50", "14:30"),
        (2, "22:00", "22:10"),
        (2, "5:50", "6:30"),
    ]
    log = read(runs(*rows), desk(time_unit="h"), day_start="auto")
    assert log.end - log.start == pytest.approx([8.5, 8.5])


def test_a_slip_of_a_minute_is_not_a_stay_of_a_day(refusal):
    assert "before its arrival" in refusal(table(("10:01", "10:00")), day_start="auto")


def test_a_column_of_dates(read, refusal):
    rows = [("2024-03-04", "23:50", "00:20"), ("2024-03-05", "00:30", "00:45")]
    for header, columns in (("Date", None), ("Day", {"date": "Day"})):
        log = read(table(*rows, header=f"{header}\tarrival\tdeparture"), columns=columns)
        assert (log.clock, log.event_time.tolist()) == ("datetime", [0, 1800, 2400, 3300])
    rows.append(("soon", "01:00", "01:10"))
    assert "row 4: 'soon'" in refusal(table(*rows, header="date\tarrival\tdeparture"))


def test_the_default_window(read):
    log = read(runs((1, 2, 9), (1, 3, 5), (2, "", 4), (2, 6, "")))
    assert (log.start.tolist(), log.end.tolist(), log.start_given) == ([2, 6], [9, 6], False)
    assert (log.opening.tolist(), log.closing.tolist()) == ([2, 4], [9, 6])


@pytest.mark.parametrize(
    ("arrival", "start", "end", "before", "length"),
    [
        (3, 1, 8, 2, 7),
        (7700000003.5, 7700000001.1, 7700000008.1, 2.4, 7),
        ("9:30", datetime.time(9), "5:00 PM", 0.5, 8),
        ("9:30", 9, 17, 0.5, 8),
        ("9:30", "00:00", "24:00", 9.5, 24),
        ("2024-03-04 09:30", "09:00", datetime.time(17), 0.5, 8),
        ("2024-03-04 09:30-08:00", "09:00", "17:00", 0.5, 8),
        ("2024-03-05 01:30", "22:00", "06:00", 3.5, 8),
        ("2024-03-04 23:30", "22:00", "06:00", 1.5, 8),
        ("2024-03-04 05:30", "06:00", "06:00", 23.5, 24),
        ("2024-03-05 01:30", "22:00", None, 3.5, 3.5),
        ("2024-03-04 23:30", None, "06:00", 0, 6.5),
        ("2024-03-04 09:30", datetime.date(2024, 3, 4), "2024-03-06T00:00:00", 9.5, 48),
        ("2024-03-04 09:30+01:00", "2024-03-04T08:00:00Z", "2024-03-04 10:00", 0.5, 1),
    ],
)
def test_a_stated_window(read, arrival, start, end, before, length):
    model = desk(time_unit="h", window_start=start, window_end=end)
    for same in (model, Model.from_dict(model.to_dict())):
        log = read(table((arrival, arrival)), same)
        assert log.arrival - log.start == pytest.approx([before], abs=1e-12)
        assert log.end - log.start == pytest.approx([length], abs=1e-12)


def test_a_daily_window_in_each_realization_and_in_an_empty_one(read):
    rows = [("a", *["2024-03-30 23:00"] * 2), ("b", *["2024-04-02 01:00"] * 2), ("c", "", "")]
    model = desk(time_unit="h", window_start="22:00", window_end="06:00")
    log = read(runs(*rows), model, timezone="Europe/Berlin")
    assert (log.arrival - log.start[:2]).tolist() == [1, 3]
    assert (log.end - log.start)[:2].tolist() == [7, 8]
    assert (log.end - log.start)[2] in (7, 8)


@pytest.mark.parametrize(
    ("arrival", "window", "words"),
    [
        (3, {"window_start": 4}, "row 2: the task arrives at 3, before window_start = 4"),
        (3, {"window_end": 2}, "row 2: the task arrives at 3, after window_end = 2"),
        ("2024-03-04 08:55", {"window_start": "09:00"}, "before window_start"),
        ("2024-03-04 17:05", {"window_end": "17:00"}, "after window_end"),
        ("2024-03-04 09:00", {"window_start": 0}, "window_start is a number"),
        (3, {"window_start": "09:00"}, "window_start is a time of day"),
        (3, {"window_end": "late"}, "window_end is 'late'"),
        ("2024-03-04", {"window_start": "2024-03-04", "window_end": "2024-03-03"}, "later than"),
    ],
)
def test_a_window_that_does_not_fit(read, arrival, window, words):
    with pytest.raises(InputError, match=words):
        read(table((arrival, arrival)), desk(**window))


def test_tasks_may_be_followed_past_the_window(read):
    log = read(table((8, 11)), desk(window_start=0, window_end=8))
    assert (log.end.tolist(), log.closing.tolist()) == ([8], [11])


def test_an_empty_realization_counts(read):
    text = runs((1, 2, 3), (2, "", ""))
    assert read(text, desk(window_start=0, window_end=8)).end.tolist() == [8, 8]
    assert len(read(runs((1, "", "")), desk(window_start="9:00", window_end="10:00")).tasks) == 0
    for window in ({}, {"window_start": 1}, {"window_end": 8}):
        with pytest.warns(QjaxWarning, match="arrival rates come out high"):
            log = read(text, desk(**window))
        assert log.start[1] == log.end[1]


@pytest.mark.parametrize(
    ("arrival", "departure", "shown"),
    [
        (1.5, 4, 4),
        (1700000000.5, 1700000004, 1700000004),
        ("9:00", "1:05:00.25 PM", "13:05:00.25"),
        ("23:00", "24:30", "24:30:00"),
        ("25/03/2024 09:00", "25/03/2024 09:10", "2024-03-25T09:10:00"),
        ("2024-03-04 09:00-08:00", "2024-03-04 17:10Z", "2024-03-04T09:10:00-08:00"),
    ],
)
def test_to_the_users_time_and_back(read, arrival, departure, shown):
    log = read(table((arrival, departure)), desk(time_unit="s"))
    assert to_user_time(log, [0], log.departure).tolist() == [shown]
    assert to_user_time(log, 0, log.departure[0]) == shown
    for text in (departure, str(departure), shown):
        assert to_log_time(log, 0, text) == log.departure[0]


def test_a_time_of_day_is_found_in_its_realization(read):
    for rows in ([("2024-03-04 23:00", "2024-03-05 01:00")], [("23:00", "01:00")]):
        log = read(table(*rows), desk(time_unit="h"), day_start="12:00")
        assert [to_log_time(log, 0, t) - log.arrival[0] for t in ("23:30", "0:30")] == [0.5, 1.5]
    with pytest.raises(InputError, match="'noonish'"):
        to_log_time(log, 0, "noonish")


@pytest.mark.parametrize("dates", [("Feb 28", "Mar 1"), ("Dec 31", "Jan 1")])
def test_dates_with_no_year_are_refused_where_the_year_matters(refusal, dates):
    assert "give no year" in refusal(table((f"{dates[0]} 23:50", f"{dates[1]} 00:10")))
