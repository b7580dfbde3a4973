"""Forms of a table of tasks: durations, no header, stated patterns, sheets and rows left out."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest

from qjax import InputError, QjaxWarning, fit, read_log
from tests.logs.samples import content, desk, stays, workbook

pytestmark = pytest.mark.filterwarnings("error::qjax.QjaxWarning")

BY_NUMBER = {"arrival": "#1", "departure": "#2"}
LATER = {"arrival": "#2", "departure": "#3"}
SLURM = {"task": "JobID", "arrival": "Submit", "departure": "End"}
# The file, its options, and the mean of the services that made it, in the model's unit.
CASES = {
    "duration.csv": ({"columns": {"arrival": "received", "stay": "finished_after"}}, 74.4),
    "dotted.csv": ({"columns": {"arrival": "in", "departure": "out"}}, 74.4),
    "headerless.csv": ({"columns": {"arrival": "#1", "stay": "#2"}}, 0.744),
    "jobs.swf": ({"columns": {"arrival": "#2", "wait": "#3", "service_time": "#4"}}, 74.4),
    "sheet_per_day.xlsx": ({"sheet": "all"}, 74.4),
    "sacct.txt": ({"columns": SLURM, "skip": {"JobID": "*.*"}}, 70.3),
    "hhmm.csv": ({"time_format": "%H%M"}, 8.57 * 60),
}


def mean_service(log):
    """At one FCFS server, a service begins when both the task and the server are there."""
    table = pd.DataFrame({"run": log.task_realization, "came": log.arrival, "went": log.departure})
    freed = table.groupby("run")["went"].shift()
    return (table["went"] - np.fmax(table["came"], freed)).mean()


@pytest.mark.parametrize("name", CASES)
def test_each_case_holds_the_services_that_made_it(cases, name):
    options, right = CASES[name]
    warnings.filterwarnings("ignore", ".*(read as no time|like the starts)")
    log = read_log(cases / name, desk(time_unit="s"), **options)
    assert mean_service(log) == pytest.approx(right, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_cases_interval_holds_the_right_mean(cases, name):
    options, right = CASES[name]
    warnings.simplefilter("ignore", QjaxWarning)
    table = fit(desk(time_unit="s", log=options), cases / name).summary
    (rate,) = table[table["parameter"] == "service_rate"].to_dict("records")
    assert rate["q2.5"] < 1 / right < rate["q97.5"]


@pytest.mark.parametrize("seed", range(5))
def test_every_form_of_one_log_reads_alike(read, seed):
    rng = np.random.default_rng(seed)
    came = np.sort(rng.choice(np.arange(10 * 3600, 16 * 3600), 40, replace=False))
    stay = rng.integers(0, 4000, 40)
    plain = read(pd.DataFrame({"arrival": came, "departure": came + stay}).to_csv(index=False))

    def clock(seconds, pattern="%H:%M:%S"):
        return pd.to_datetime(seconds, unit="s").strftime(pattern)

    dotted, digits = "%H.%M.%S", "%H%M%S"
    forms = [
        ({"arrival": came, "stay": stay}, {}),
        ({"departure": came + stay, "stay": stay * 1000}, {"duration_unit": "ms"}),
        ({"arrival": clock(came), "stay": clock(stay)}, {}),
        ({"departure": clock(came + stay), "stay": [f"{s} sec" for s in stay]}, {}),
        ({"arrival": clock(came), "stay": pd.to_timedelta(stay, unit="s")}, {}),
        ({"arrival": clock(came, dotted), "departure": clock(came + stay, dotted)}, {}),
        ({"arrival": clock(came, digits), "stay": clock(stay)}, {"time_format": digits}),
    ]
    for columns, options in forms:
        table, separator = pd.DataFrame(columns), rng.choice(list(",;\t|"))
        numbers = {role: f"#{at + 1}" for at, role in enumerate(columns)}
        for header, named in ((True, {}), (True, numbers), (False, numbers)):
            text = table.to_csv(index=False, header=header, sep=separator)
            log = read(text, desk(time_unit="s"), columns=named, **options)
            assert content(log) == content(plain), (text[:80], named)


@pytest.mark.parametrize(
    ("stay", "options", "seconds"),
    [
        ("90", {"duration_unit": "s"}, 90),
        ("1.5", {"duration_unit": "min"}, 90),
        ("1.5 min", {"duration_unit": "h"}, 90),
        ("250ms", {}, 0.25),
        ("1h 30m", {}, 5400),
        ("PT1M30S", {}, 90),
        ("00.01.30", {}, 90),
        ("0:01:30.5", {}, 90.5),
        ("26:00:00", {}, 93_600),
        ("1-02:00:00", {}, 93_600),
        ("1:30", {"duration_unit": "min"}, 90),
        ("1:30", {"duration_unit": "h"}, 5400),
    ],
)
def test_a_stay_may_pass_midnight_in_any_unit(read, stay, options, seconds):
    assert stays(read(f"arrival,stay\n23:59:00,{stay}\n", **options)) == [seconds]


def test_a_stay_is_real_time_across_a_change_of_the_clocks(read):
    log = read("arrival,stay\n2024-03-31 00:50,20 min\n", timezone="Europe/London")
    assert stays(log) == [1200]


def test_epoch_seconds_take_durations_in_another_unit(read):
    text = "arrival,stay\n1700000000.1,250\n1700000001.3,1200\n"
    assert stays(read(text, desk(time_unit="s"), duration_unit="ms")) == pytest.approx([0.25, 1.2])
    with pytest.warns(QjaxWarning, match="durations are converted to s"):
        assert stays(read(text, duration_unit="ms")) == pytest.approx([0.25, 1.2])


def test_durations_beside_serial_dates_become_days(read):
    with pytest.warns(QjaxWarning, match="converted to d|serial dates"):
        log = read("arrival,stay\n45352.38194444,6:00:00\n", desk(time_unit="min"))
    assert stays(log) == pytest.approx([0.25])


def test_times_and_durations_share_one_decimal_mark(read):
    assert stays(read("arrival\tstay\n1,5\t1.200\n2,25\t300\n")) == [1200, 300]


def test_a_departure_that_falls_on_an_arrival_is_a_tie(read):
    log = read("arrival,stay\n0.1,0.2\n0.3,0.4\n")
    assert (log.departure[0], log.tick) == (log.arrival[1], pytest.approx(0.1))


def test_an_empty_stay_is_a_task_that_was_cut_off(read):
    assert np.isnan(read("arrival,stay\n1,2\n4,\n").departure).tolist() == [False, True]
    assert np.isnan(read("departure,stay\n1,\n4,2\n").arrival).tolist() == [True, False]


def test_a_header_called_stay_changes_no_log_that_has_both_times(read):
    assert stays(read("arrival,departure,stay,wait\n1,3,9,9\n")) == [2]
    assert stays(read("arrival,departure,stay\n1,3,9\n", columns={"stay": "stay"})) == [9]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("arrival,stay\n09:00,5\n", {}, "Give their unit with --duration-unit"),
        ("arrival,stay\n09:00,5:30\n", {}, "may be hours and minutes"),
        ("arrival,stay\n1,5 min\n", {}, "must give that of the times"),
        ("arrival,stay\n1,2\n3,-1\n", {}, "row 3: '-1' in column 'stay' is not a length"),
        ("arrival,stay\n1,2\n3,4 weeks\n", {}, "row 3: '4 weeks'"),
        ("arrival,stay\n1,2\n,2\n", {}, "row 3: it has a stay but no arrival"),
        ("arrival,wait,service_time\n1,,2\n", {}, "it has a service_time but no wait"),
        ("arrival,Total stay\n1,2\n", {}, "--column 'stay=Total stay'"),
        ("Submit,Start,Elapsed\n1,2,3\n", {}, "--column arrival=Submit --column departure=NAME"),
        ("id,a,d\nx,tbd,tbd\nw,1,2\n", {"columns": {"task": "id", **LATER}}, "row 2: 'tbd'"),
        ("arrival,stay\n09:00,P1M\n", {}, "is not a length"),
        ("arrival,departure\n10,2\n20,3\n", {}, "--column stay=NAME"),
        ("1,2\n3,4\n", {}, "--column 'arrival=#1'"),
        ("1,2\n3,4\n", {"columns": {"arrival": "#1", "stay": "#3"}}, "columns #1, #3"),
        ("arrival,departure\n930,975\n", {"time_format": "%H%M"}, "row 2: '975' is not a time"),
        ("arrival,departure\n1,2\n", {"skip": {"state": "x"}}, "which --skip asks for"),
        ("arrival,departure\n1,2\n", {"skip": {"arrival": "*"}}, "leaves out every row"),
        ("task,arrival,departure\na,1,2\na,2,3\n", {}, "visits to stations, add --column station"),
        ("at,arrival,departure\na,1,2\n", {"columns": {"station": "at"}}, "--column task=NAME"),
    ],
)
def test_refusals(refusal, text, options, words):
    assert words in refusal(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("arrival,stay\n09:00,5\n", {}, "durations are read in min"),
        ("arrival,departure\n1,2\n3,Unknown\n", {}, "read as no time in row 3"),
        ("arrival,departure\n13.03.24,14.03.24\n", {}, "--time-format %H.%M.%S"),
        ("1,x\n3,4\n", {"columns": BY_NUMBER}, "Skipped row 1"),
        ("0,1\n3,4\n", {"columns": BY_NUMBER}, "Row 1 is read as data"),
        ("task,arrival,departure\n5,1,2\n5.batch,1,2\n", {}, r"--skip 'task=\*\.\*'"),
        ("arrival,departure\n1,2\n", {"skip": {"arrival": "9"}}, "Left out 0 rows"),
        ("3\n1 2\n3 4\n", {"columns": BY_NUMBER}, "Skipped row 1"),
        ("# 1,1,2\n2,3,4\n", {"columns": LATER}, "Skipped row 1"),
        ("1,1,2\n# 2,3,4\n", {"columns": LATER}, "Skipped 1 line"),
        ("arrival,stay (ms)\n1,2\n", {"columns": {"stay": "#2"}}, "unit in the header"),
        ("arrival,departure\n1,2\n", {"duration_unit": "s"}, "has no effect"),
        ("realization,s,arrival,departure\n1,x,1,2\n2,y,3,4\n", {"skip": {"s": "x"}}, "whole"),
        ("task,time,event,s\n1,1,arrival,\n1,2,departure,x\n", {"skip": {"s": "x"}}, "cut off"),
        ("arrival,departure\n1,2\n; the end\n", {}, "Skipped row 3"),
    ],
)
def test_warnings(read, text, options, words):
    with pytest.warns(QjaxWarning, match=words):
        read(text, desk(time_unit="min"), **options)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("12,14\n15,19\n", [1, 2]),
        ("12,0;14,0\n15,0;19,0\n", [1, 2]),
        ("  12   14\n  15   19\n", [1, 2]),
        ("Desk log\n\nIn,Out\n12,14\n15,19\n", [4, 5]),
        ('# 3 "4\n#note\n12 14\n15 19\n', [3, 4]),
        ("2024\n1st scan,t2\n12,14\n15,19\n", [3, 4]),
        ("id,#1,#2\na,12,14\nb,15,19\n", [2, 3]),
        ("#1,#2\n12,14\n15,19\n", [2, 3]),
    ],
)
def test_columns_by_number_lose_no_task_and_gain_none(read, text, rows):
    log = read(text, columns=BY_NUMBER)
    assert (stays(log), log.event_row[::2].tolist()) == ([2, 4], rows)


def test_a_long_comment_among_the_rows_is_no_task(read):
    with pytest.warns(QjaxWarning, match="as comments"):
        log = read("12 14\n; 5 6 and many more words than any row\n15 19\n", columns=BY_NUMBER)
    assert (stays(log), log.event_row[::2].tolist()) == ([2, 4], [1, 3])


@pytest.mark.parametrize("head", ["n,a,d,realization\n,s,s,", "#,a,d,realization"])
def test_a_header_keeps_its_roles_beside_numbers(read, head):
    warnings.filterwarnings("ignore", ".*Skipped row 2")
    assert read(f"{head}\n1,1,2,x\n2,3,4,y\n", columns=LATER).realizations.tolist() == ["x", "y"]


def test_columns_by_number_in_a_frame_and_a_workbook(tmp_path):
    rows = [[12, 14], [15, 19]]
    for source in pd.DataFrame(rows), workbook(tmp_path / "log.xlsx", data=rows):
        assert stays(read_log(source, desk(), columns=BY_NUMBER)) == [2, 4]


@pytest.mark.parametrize(
    ("pattern", "came", "went", "minutes"),
    [
        ("%H%M", "5", "130", 85),
        ("%H%M", "2330.0", "2400", 30),
        ("%H%M%S.%f", "13000.5", "20000.5", 30),
        ("%F_%H%M", "2024-01-01_115", "2024-01-01_200", 45),
        ("%M.%S", "1.3", "2", 0.5),
        ("%H.%M", "9", "9.3", 30),
        ("%H.%M", "9.05", "10.1", 65),
        ("%d%m%y %H%M", "10324 945", "10324 1005", 20),
        ("%Y%m%d", "20240229", "20240301", 1440),
        ("%d/%m %Hh", "29/02 23h", "01/03 01h", 120),
        ("%I%M%p", "1155AM", "105PM", 70),
        ("%d/%b/%Y:%H:%M:%S %z", "31/Mar/2024:00:50:00 +0000", "31/Mar/2024:02:10:00 +0100", 20),
    ],
)
def test_a_stated_pattern(read, pattern, came, went, minutes):
    log = read(f"arrival;departure\n{came};{went}\n", desk(time_unit="min"), time_format=pattern)
    assert stays(log) == pytest.approx([minutes])


@pytest.mark.parametrize("pattern", ["HHMM", "%H%H", "%I:%M", "%d %H:%M", "%H:%M %Z", "%H%"])
def test_a_pattern_that_leaves_a_time_open_is_refused(read, pattern):
    with pytest.raises(InputError, match="An example is"):
        read("arrival,departure\n1,2\n", time_format=pattern)


def test_dotted_dates_stay_dates(read):
    assert stays(read("arrival,departure\n23.03.24,25.03.24\n")) == [2 * 86_400]
    assert stays(read("arrival,departure\n13.03.24,14.03.24\n", date_order="dmy")) == [86_400]


def test_dotted_times_go_with_a_column_of_dates(read):
    text = "date,arrival,departure\n01/02/2024,07.32.00,07.40.00\n02/02/2024,08.32.00,08.41.00\n"
    assert stays(read(text, date_order="dmy")) == [480, 540]


def test_a_sheet_with_no_rows_is_an_empty_run(tmp_path):
    header = ["arrival", "departure"]
    path = workbook(tmp_path / "log.xlsx", a=[header, [1, 2]], b=[header])
    with pytest.warns(QjaxWarning, match="nothing arrived"):
        log = read_log(path, desk(window_start=0, window_end=5), sheet="all")
    assert (log.realizations.tolist(), stays(log)) == (["a", "b"], [1])


def test_each_sheet_is_a_realization(tmp_path):
    nine, ten = datetime.time(9), datetime.time(10)
    path = workbook(
        tmp_path / "log.xlsx",
        notes=[["Read me"]],
        Mon=[["arrival", "departure"], [nine, ten]],
        Tue=[["Tuesday"], ["departure", "arrival"], [datetime.time(11), nine]],
    )
    with pytest.warns(QjaxWarning, match="no log was found: 'notes'"):
        log = read_log(path, desk(time_unit="h"), sheet="all")
    assert (log.realizations.tolist(), stays(log)) == (["Mon", "Tue"], [1, 2])
    assert log.event_row.tolist() == [2, 2, 3, 3]


def test_a_sheet_called_all_is_only_that_sheet(tmp_path):
    header = ["arrival", "departure"]
    path = workbook(tmp_path / "log.xlsx", All=[header, [1, 2]], Mon=[header, [1, 5]])
    assert stays(read_log(path, desk(), sheet="all")) == [1]


def test_sheets_must_have_the_same_roles(tmp_path):
    header = ["arrival", "departure"]
    path = workbook(tmp_path / "log.xlsx", a=[header, [1, 2]], b=[[*header, "task"], [1, 5, "x"]])
    with pytest.raises(InputError, match="has a column for task"):
        read_log(path, desk(), sheet="all")


def test_only_a_star_is_special_in_a_pattern_to_skip(read):
    text = "State,arrival,departure\na_b,1,2\naxb,3,5\nTEST 1,x,y\n,6,9\n50%,1,1\n"
    log = read(text, skip={"state": ["a_b", "test*", "50%"]})
    assert stays(log) == [2, 3]
    assert "Left out 1 row whose 'state' is 'test*'." in log.notes
