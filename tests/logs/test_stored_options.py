"""The model's `[log]` table."""

import io
import tomllib

import pandas as pd
import pytest

from qjax import InputError, Model, load_fit, read_log, starter_model
from qjax.cli import main
from tests.logs.samples import desk, stays

TEXT = "In,Out,Gone,Who is it\n901,905,910,a\n920,930,940,test\n"
STORED = {"columns": {"arrival": "In", "departure": "Out"}, "time_format": "%H%M"}
MODEL = desk(time_unit="min", log=STORED)


def test_it_stands_for_the_options(read):
    assert stays(read(TEXT, MODEL)) == [4, 10]


def test_an_option_wins_role_by_role(read):
    assert stays(read(TEXT, MODEL, columns={"Departure": "Gone"})) == [9, 20]


def test_a_simulated_log_is_read_without_it(read):
    text = "realization,task,class,time,event,station\n1,1,all,2,arrival,\n1,1,all,5,departure,\n"
    for log in read(text, MODEL), read_log(pd.read_csv(io.StringIO(text)), MODEL):
        assert stays(log) == [3]
        assert "is not used" in log.notes[0]


def test_a_refusal_says_that_the_table_took_part(refusal):
    assert "the [log] of the model, which sets columns" in refusal("a,b\n1,2\n", MODEL)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"colums": {}}, "Did you mean 'columns'"),
        ({"columns": "In"}, "must be a table"),
        ({"decimal": ["."]}, "cannot be"),
        ({"tick": "1"}, "tick"),
        ({"skip": {"a": {"b": 1}}}, "must be text"),
    ],
)
def test_a_fault_in_it_is_blamed_on_the_model(read, table, words):
    with pytest.raises(InputError, match=rf"the model, in \[log\]: .*{words}"):
        read(TEXT, desk(log=table))


def test_a_top_level_key_below_it_is_sent_up():
    with pytest.raises(InputError, match=r"time_unit is below \[log\]"):
        Model.from_dict(desk().to_dict() | {"log": {"time_unit": "s"}})


def test_the_starter_stores_every_option(write):
    options = STORED | {"separator": ",", "tick": 60.0, "skip": {"Who is it": ["test"]}}
    assert tomllib.loads(starter_model(write(TEXT), **options))["log"] == options


def test_it_is_written_once_and_kept_with_the_fit(write, tmp_path):
    log, model, out = str(write(TEXT)), str(tmp_path / "model.toml"), str(tmp_path / "fit")
    options = "--column arrival=#1 --column departure=Out --time-format %H%M --skip #4=te*"
    assert main(["init", log, "--out", model, *options.split()]) == 0
    quick = ["--draws", "5", "--warmup", "5", "--no-report"]
    assert main(["fit", model, log, "--out", out, *quick]) == 0
    found = load_fit(out)
    assert (stays(found.log), found.model.log["skip"]) == ([240], {"#4": ["te*"]})
