"""CSV files and plain-text tables."""

import csv

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qjax.tables import escape, interval, number, text_table, write_csv


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+2", "@SUM(A1)", "\t=1", " =x", "-inf"])
def test_a_formula_is_escaped(text):
    assert escape(text) == f"'{text}"


@pytest.mark.parametrize("text", ["<script>", "-5", "+1.5e3", "-", "a=b", "desk@again", "é", ""])
def test_other_names_are_left_alone(text):
    assert escape(text) == text


@pytest.mark.parametrize("kind", [object, "str", "category"])
def test_a_file_keeps_names_and_precision(tmp_path, kind):
    names = pd.Series(["=1+1", 'a,"b"\nc', "急診", None], dtype=kind)
    frame = pd.DataFrame({"=name": names, "value": [0.1 + 0.2, -1e-300, 2.0, float("nan")]})
    write_csv(frame, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=name", "value"],
            ["'=1+1", "0.30000000000000004"],
            ['a,"b"\nc', "-1e-300"],
            ["急診", "2.0"],
            ["", ""],
        ]
    assert frame.iloc[0, 0] == "=1+1"


@given(st.floats(-1e30, 1e30, allow_subnormal=False))
def test_a_number_keeps_three_digits(value):
    assert float(number(value).replace(",", "")) == pytest.approx(value, rel=0.005, abs=0)


def test_a_narrow_interval_gets_more_digits():
    assert interval(1.0001, 1.0004) == "1.0001 to 1.0004"


def test_text_is_aligned_and_cannot_steer_a_terminal():
    table = text_table(pd.DataFrame({"name": ["急診", "a\x1b"], "rate": [1.0, 12.34]}))
    assert table.splitlines() == ["name   rate", "急診   1.00", "a\\x1b  12.3"]
