"""Times that are read, with a warning that they may not mean what they say."""

import pytest

from qjax import QjaxWarning
from tests.logs.samples import desk, network, stays

pytestmark = pytest.mark.filterwarnings("error")
HEADER = "arrival,departure\n"
DAYS = [
    (day, f"2024-06-{day} {hour:02}:{minute}:00", f"2024-06-{day} {hour:02}:{minute}:30")
    for day in (11, 12, 13)
    for hour in range(9, 17)
    for minute in (10, 20, 45)
]


def test_days_that_are_read_as_one_realization(read, refusal):
    rows = "".join(f"{day},{came},{went}\n" for day, came, went in DAYS)
    with pytest.warns(QjaxWarning, match="2 times .* from 2024-06-11 16:45:00 to 2024-06-12 09:10"):
        read("x," + HEADER + rows)
    hours = desk(window_start="09:00", window_end="17:00", time_unit="h")
    assert "make each day a realization" in refusal("x," + HEADER + rows, hours)
    log = read("realization," + HEADER + rows, hours)
    assert (log.end - log.start).tolist() == [8, 8, 8]


def test_a_twelve_hour_clock_with_no_half(read, refusal):
    with pytest.warns(QjaxWarning, match="'1:05' is read as just after midnight"):
        read(HEADER + "11:50,12:10\n1:05,1:20\n")
    assert "needs AM and PM" in refusal(HEADER + "12:50,1:05\n")
    assert stays(read(HEADER + "11:50 AM,12:10 PM\n1:05 AM,1:20 AM\n")) == [900, 1200]
    assert stays(read(HEADER + "2024-06-11 09:00+08:00,2024-06-11 20:00+08:00\n")) == [39_600]


@pytest.mark.parametrize(
    "row", ["2024-06-11 10:00,9999-12-31 00:00", "1900-01-01 00:00,2024-06-11 10:00"]
)
def test_a_date_that_stands_for_no_time(read, row):
    with pytest.warns(QjaxWarning, match=r"suspiciously long \(row 3\)"):
        read(f"{HEADER}2024-06-11 09:00,2024-06-11 09:10\n{row}\n", timezone="UTC")


def test_dates_written_as_numbers(read):
    with pytest.warns(QjaxWarning, match="as if 20240314 were year, month and day"):
        read(HEADER + "20240314,20240402\n")


def test_an_empty_realization_among_date_times(read):
    text = f"realization,{HEADER}1,2024-06-11 09:00,2024-06-11 09:10\n2,,\n"
    log = read(text, desk(window_start="09:00", window_end="10:00"))
    assert (log.end - log.start).tolist() == [3600, 3600]


def test_a_station_that_no_task_reaches_is_noted(read):
    log = read(HEADER + "1,2\n", network({"entry": "a", "a": "exit", "b": "exit"}))
    assert "No task can reach 'b', so it has no rate." in log.notes
