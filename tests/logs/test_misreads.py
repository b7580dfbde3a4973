"""Cells that look like one thing and mean another."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xlwt
from dateutil import tz
from hypothesis import given
from hypothesis import strategies as st

from qjax import InputError, QjaxWarning, read_log
from qjax.logs.cells import names_in, text_of
from qjax.logs.stamps.clock import to_log_time
from qjax.logs.stamps.ticks import infer_tick
from qjax.tables import escape
from tests.logs.samples import desk

MINUTES = desk(time_unit="min")


def stays(log):
    return (log.departure - log.arrival).tolist()


def test_an_abbreviation_means_what_the_named_zone_means_by_it(read, refusal):
    text = "arrival,departure\n2024-10-27 01:50 IST,2024-10-27 01:10 GMT\n"
    assert stays(read(text, MINUTES, timezone="Europe/Dublin")) == [20]
    assert stays(read(text, MINUTES, timezone="Asia/Kolkata")) == [290]
    assert "Europe/Dublin" in refusal(text, MINUTES)
    watched = desk(time_unit="min", window_start="2024-10-27 01:40 IST")
    log = read(text, watched, timezone="Europe/Dublin")
    assert (log.arrival - log.start).tolist() == [10]
    assert to_log_time(log, 0, "2024-10-27 01:55 IST") == log.arrival[0] + 5
    china = "arrival,departure\n2024-10-27 09:00 CST,2024-10-28 01:00 UTC\n"
    assert stays(read(china, MINUTES, timezone="Asia/Shanghai")) == [1440]
    with pytest.warns(QjaxWarning, match="CST is read as in the United States"):
        read(china, MINUTES)


def test_a_two_digit_year_beside_a_month_in_words(read, refusal):
    text = "arrival,departure\n24-Mar-14 23:00,24-Mar-15 01:00\n"
    assert "--date-order ymd" in refusal(text, MINUTES)
    assert stays(read(text, MINUTES, date_order="ymd", timezone="UTC")) == [120]
    assert "day or year" in refusal(text.replace("\n24", "\nThu 24").replace(",24", ",Fri 24"))
    usual = "arrival,departure\n14-Mar-24 23:00,15-Mar-24 01:00\n"
    for order in (None, "dmy", "mdy"):
        assert stays(read(usual, MINUTES, date_order=order, timezone="UTC")) == [120]


@pytest.mark.parametrize(
    "typed",
    [
        lambda column: column.astype(pd.ArrowDtype(pa.timestamp("us", "Europe/Berlin"))),
        lambda column: column.dt.tz_convert(tz.gettz("Europe/Berlin")),
        lambda column: column.dt.tz_convert("CET"),
        lambda column: column.astype(object),
    ],
)
def test_a_typed_column_keeps_its_zone_across_a_change_of_the_clocks(typed):
    times = pd.to_datetime(["2024-03-31 01:10", "2024-03-31 01:30"]).tz_localize("Europe/Berlin")
    frame = pd.DataFrame({"arrival": times[:1], "departure": times[1:]})
    model = desk(time_unit="min", window_start="2024-03-31 01:00", window_end="2024-03-31 04:00")
    log = read_log(pd.DataFrame({name: typed(frame[name]) for name in frame}), model)
    assert (log.end - log.start).tolist() == [120]


@pytest.mark.parametrize("form", ["typed", "objects", "parquet"])
def test_periods_are_date_times(form, tmp_path):
    hours = pd.period_range("2024-01-10 09:00", periods=4, freq="h")
    source = pd.DataFrame({"arrival": hours[:2], "departure": hours[2:]})
    if form == "parquet":
        source.to_parquet(source := tmp_path / "log.parquet")
    assert (
        stays(read_log(source.astype(object) if form == "objects" else source, MINUTES))
        == [120] * 2
    )


@pytest.mark.parametrize("origin", [0, 1_700_000_000])
def test_a_few_whole_stamps_show_no_fractional_tick(origin):
    rng = np.random.default_rng(0)
    for _ in range(600):
        times = np.append(0, np.ceil(rng.exponential(400, 5)).cumsum())
        tick = infer_tick(times[:-1], times[1:], 1.0, origin)
        assert tick == round(tick)


def workbook(rows, number_format=None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["arrival", "departure"], *rows]:
        book.active.append(row)
        for cell in book.active[book.active.max_row] if number_format else ():
            cell.number_format = number_format
    book.save(file)
    return file.getvalue()


def respelled(raw, change):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if "worksheets/" in name else old.read(name))
    return file.getvalue()


@pytest.mark.parametrize("cell", ["#DIV/0!", "=A3+1"])
@pytest.mark.parametrize(
    "change",
    [
        lambda xml: re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x="),
        lambda xml: re.sub(rb' r="\w+"', b"", xml),
    ],
    ids=["prefixed", "unnumbered"],
)
def test_a_cell_without_a_value_in_any_spelling(refusal, cell, change):
    message = refusal(respelled(workbook([[1, 2], [3, cell], [4, 5]]), change))
    assert "row 3" in message and cell in message


def test_an_error_cell_in_the_old_format(refusal):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("log")
    for at, value in enumerate(["arrival", "departure", 1, 2, 3]):
        sheet.write(*divmod(at, 2), value)
    sheet.row(2).set_cell_error(1, "#DIV/0!")
    book.save(file)
    assert "#DIV/0!" in refusal(file.getvalue())


def test_times_of_day_from_midnight_on(read):
    hours = [[23, 23.5], [23.75, 24], [24.25, 25.5]]
    log = read(workbook((np.array(hours) / 24).tolist(), "hh:mm"), MINUTES)
    assert stays(log) == pytest.approx([30, 15, 75])
    wrapped = workbook((np.array([[23.75, 24], [0.1, 0.25]]) / 24).tolist(), "hh:mm")
    assert np.ptp(read(wrapped, MINUTES, day_start="06:00").arrival) == pytest.approx(21)


def test_a_date_that_stands_for_no_time_is_not_taken_for_an_hour(read):
    day = datetime.datetime(2024, 1, 10, 9)
    with pytest.raises(InputError, match="1900"):
        read(workbook([[day, day.replace(hour=10)], [day, datetime.datetime(1900, 1, 1)]]))


def test_bytes_that_are_text_stay_text():
    assert text_of([b"3\t", "a\u00a0b".encode()]).to_pylist() == ["3", "a\u00a0b"]


def test_binary_names_stay_distinct(tmp_path):
    frame = pd.DataFrame({"task": [b"\xff", b"\xfe", b" a", b"a "], "arrival": [1, 2, 3, 4]})
    frame.assign(departure=[5, 6, 7, 8]).to_parquet(tmp_path / "log.parquet")
    assert len(set(read_log(tmp_path / "log.parquet", desk()).tasks)) == 4


@pytest.mark.parametrize(
    "text", ["\uff1d1+1", "\uff0b1+1", "\uff0dA1", "\uff20SUM(1)", "x;=1+1", 'x\n"@A1']
)
def test_no_part_of_a_name_runs_as_a_formula(text):
    for part in re.split("[;\t\n]", escape(text)):
        assert part.lstrip(' "')[0] in "'x"


@given(st.text("x;=-\uff20\t", min_size=1).map(str.strip).filter(bool))
def test_an_escaped_name_is_read_back(name):
    assert names_in(text_of([escape(name)])).names == [name]
