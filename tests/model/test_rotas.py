"""Rotas, the calendar's intervals, and the keys of a real day."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qjax import InputError, Model, load_model
from qjax.model.intervals import Windows, repeating
from qjax.model.network import resolve
from qjax.model.rotas import checked_rota, read_rota, rota_of
from tests.queues import in_a_row


def desk(**keys):
    return in_a_row({"desk": keys}, time_unit="min")


def counts_at(table, times, cycle=0.0):
    rota = rota_of(checked_rota(table.items(), "rota"), "min", cycle)
    return [int(rota.changes(time, time, 0.0)[1][0]) for time in times]


def test_a_rota_gives_the_count_from_each_time_on():
    day = {"08:00": 2, "12:00": 0, "1:00 PM": 3}
    assert counts_at(day, [479, 480, 719, 720, 780, 1440 + 480]) == [3, 2, 2, 0, 3, 2]
    week = {"Mon 08:00": 1, "saturday 00:00": 0}
    assert counts_at(week, [0, 480, 5 * 1440 - 1, 5 * 1440, 7 * 1440 + 480]) == [0, 1, 1, 0, 1]
    assert counts_at({10: 1, "20.5": 4}, [0, 10, 21, 115]) == [0, 1, 4, 4]
    assert counts_at({10: 1, "20.5": 4}, [0, 10, 21, 115], cycle=100) == [4, 1, 4, 1]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"servers": {"8:00": 1, "08:00": 2}}, "overlaps itself"),
        ({"servers": {"00:00": 1, "24:00": 2}}, "overlaps itself"),
        ({"servers": {"08:00": 1, "Mon 09:00": 2}}, "overlap itself"),
        ({"servers": {"08:00": 0, "09:00": 0}}, "never staffed"),
        ({"servers": 0}, "never staffed"),
        ({"servers": {"08:00-12:00": 1}}, "only when each count begins"),
        ({"servers": {"25:00": 1}}, "has the time '25:00'"),
        ({"servers": {"08:00": -1}}, "from 0 to"),
        ({"servers": {"1": {"5": 2}}}, "in quotes"),
        ({"servers": "varyng"}, "Did you mean 'varying'"),
        ({"servers": "varying", "discipline": "ps"}, "cannot be told from their speed"),
        ({"servers": {"08:00": 1}, "discipline": "delay"}, "a server for every task"),
        ({"patience": "gamma", "discipline": "ps"}, "no task waits to start"),
        ({"patience_rate": 1}, "not its law"),
        ({"patience": "exponential", "patience_cv": 2}, "always has a CV of 1"),
        ({"room": 0}, "from 1 to"),
    ],
)
def test_a_station_that_cannot_be_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        desk(**keys)


def test_room_needs_arrivals_from_outside():
    with pytest.raises(InputError, match="none enters there"):
        resolve(in_a_row({"desk": {}, "lab": {"room": 3}}))


@pytest.mark.parametrize(
    "content",
    [
        b"time,servers\n08:00,2\n12:00,0\n",
        b"\xef\xbb\xbfTime;Servers;note\r\n08:00;2,0;early\r\n\r\n12:00;0;\r\n",
        "time\tservers\n08:00\t2\n12:00\t0".encode("utf-16"),
        b"station,period,servers\ndesk,08:00,2\nlab,09:00,5\ndesk,12:00,0\n",
    ],
)
def test_a_rota_in_a_file_is_kept_in_the_model(content, tmp_path):
    (tmp_path / "rota.csv").write_bytes(content)
    (tmp_path / "m.toml").write_text(
        'stations.desk.servers = { file = "rota.csv" }\nroutes = { entry = "desk", desk = "exit" }'
    )
    model = load_model(tmp_path / "m.toml")
    assert model.stations["desk"].servers == {"08:00": 2, "12:00": 0}
    assert Model.from_dict(model.to_dict()) == model


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,servers\n08:00,2\n08:00,3\n", "overlaps itself"),
        ("08:00,2\n", "Add that header"),
        ("time,servers\n08:00,two\n", "row 2 gives 'two'"),
        ("time,servers\n08:00,2,5\n", "more cells"),
        ("station,period,servers\nlab,08:00,2\n", "only for 'lab'"),
    ],
)
def test_a_faulty_file_is_refused(text, words, tmp_path):
    (tmp_path / "rota.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_rota(tmp_path / "rota.csv", "desk")


@given(st.integers(1, 30), st.floats(-500, 500), st.floats(0, 400))
def test_cells_tile_their_window(size, start, length):
    intervals = repeating(3.0, 3.0 * size, 0.0, "")
    cells = intervals.cut(Windows(np.array([start]), np.array([start + length]), np.zeros(1)))
    np.testing.assert_array_equal(np.append(cells.begin, start + length), [start, *cells.end])
    inner = cells.end - cells.begin > 1e-6
    middle = (cells.begin + cells.end)[inner] / 2
    np.testing.assert_array_equal(cells.interval[inner], middle // 3 % size)


@pytest.mark.parametrize(("every", "cycle"), [(60, 1440), (720, 10_080), (0.5, 1440), (7, 70)])
def test_the_names_of_intervals_make_a_rota(every, cycle):
    intervals = repeating(every, cycle, 60.0, "")
    rota = rota_of(dict.fromkeys(intervals.labels, 1), "min", cycle)
    np.testing.assert_allclose(rota.times, every * np.arange(intervals.size))
    assert rota.period == cycle
