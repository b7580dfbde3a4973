"""Recorded starts, in every shape of table."""

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax import QjaxWarning, read_log
from qjax.logs.log import drop_tasks
from qjax.logs.reader import network_of
from tests.logs.samples import EVENTS, desk, journey
from tests.queues import in_a_row

pytestmark = pytest.mark.filterwarnings("error::qjax.QjaxWarning")

TANDEM = in_a_row({"desk": {}, "lab": {}})
PHASES = "case_id,activity,lifecycle,timestamp\n"


def calls(log):
    names = np.array(log.stations)[log.call_station]
    return list(zip(log.tasks[log.call_task], names, log.call_time, strict=True))


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("arrival,start,departure\n1,3,7\n2,7,8", "start"),
        ("arrival,wait,departure\n1,2,7\n2,5,8", "wait"),
        ("arrival,service_time,departure\n1,4,7\n2,1,8", "service_time"),
        ("arrival,wait,service_time\n1,2,4\n2,5,1", ""),
        ("arrival,start,service_time\n1,3,4\n2,7,1", ""),
        ("arrival,wait,stay\n1,2,6\n2,5,6", "wait"),
        ("arrival,service_time,stay\n1,4,6\n2,1,6", "service_time"),
        ("departure,wait,stay\n7,2,6\n8,5,6", "wait"),
        ("arrival,start@desk,departure\n1,3,7\n2,7,8", "start@desk"),
        ("task,station,arrival,start,departure\n1,desk,1,3,7\n2,desk,2,7,8", "station"),
        *(
            (
                f"task,time,event\n1,1,arrival\n2,2,arrival\n1,3,start\n1,7,{end}\n2,7,Start\n2,8,{end}",
                "",
            )
            for end in ("departure", "complete")
        ),
    ],
)
def test_each_way_to_give_a_start(read, text, named):
    log = read(text, columns={named: named} if named else None)
    assert (log.arrival.tolist(), log.departure.tolist()) == ([1, 2], [7, 8])
    assert calls(log) == [("1", "desk", 3), ("2", "desk", 7)]
    assert network_of(desk(), log).picking == ("desk",)


def test_a_header_alone_gives_no_role_in_a_file_that_reads_without_it(read):
    with pytest.warns(QjaxWarning, match="add --column start=start; if not, --column start=."):
        assert calls(read("arrival,start,departure\n1,3,7")) == []
    assert calls(read("arrival,start,departure\n1,3,7", columns={"start": ""})) == []
    assert calls(read("arrival,wait,service_time\n1,2,4", columns={"start": ""})) == []


def test_any_share_of_the_starts_may_be_missing(read):
    log = read("arrival,s,departure\n1,,7\n2,7,8\n3,9,\n,0.5,1", columns={"start": "s"})
    assert calls(log) == [("4", "desk", 0.5), ("2", "desk", 7), ("3", "desk", 9)]
    assert (log.opening.tolist(), log.closing.tolist()) == ([0.5], [9])
    assert calls(drop_tasks(log, log.tasks == "2")) == [("4", "desk", 0.5), ("3", "desk", 9)]


@pytest.mark.parametrize("name", ["intervals.csv", "lifecycle.csv", "process.xes", "wide.csv"])
def test_each_shape_of_the_tandem_holds_the_same_starts(cases, name):
    steps = {
        f"{r}@{at}": f"{at}_{e}"
        for at in TANDEM.stations
        for r, e in [("start",) * 2, ("departure", "end")]
    }
    log = read_log(
        cases / name, TANDEM, columns=steps | {"arrival": "came"} if "wide" in name else None
    )
    services = (log.call_until - log.call_time).reshape(-1, 2)
    assert services.mean(0) == pytest.approx([58.3, 108.6])
    assert journey(log) == [
        "arrival desk" if "wide" not in name else "arrival",
        "service desk",
        "departure lab",
    ]
    assert log.came_unseen == ("wide" not in name)


def test_a_start_alone_does_not_list_its_station(read):
    log = read("arrival,seen,departure\n1,3,7", TANDEM, columns={"start@lab": "seen"})
    assert (calls(log), log.listed, journey(log)) == (
        [("1", "lab", 3)],
        (),
        ["arrival", "departure"],
    )


def test_rows_of_phases_are_paired_in_turn(read):
    rows = ["desk,complete,1", "desk,start,2", "desk,start,3", "desk,complete,4", "desk,complete,6"]
    rows += ["lab,schedule,6", "lab,START,7"]
    model = qjax.Model(stations=TANDEM.stations, routes=TANDEM.routes | {"desk": ["desk", "lab"]})
    with pytest.warns(QjaxWarning) as caught:
        log = read(PHASES + "a,Start,complete,0\n" + "\n".join(f"a,{r}" for r in rows[::-1]), model)
    said = " ".join(str(warning.message) for warning in caught)
    assert "Passed over 1 row" in said
    assert "two stations at once" in said
    assert calls(log) == [("a", "desk", 2), ("a", "desk", 3), ("a", "lab", 7)]
    np.testing.assert_array_equal(log.call_until, [4, 6, np.nan])
    assert journey(log) == ["arrival", *["service desk"] * 3]


def test_an_event_table_may_say_complete(read):
    rows = "a,1,arrival,\na,2,start,desk\na,3,complete,desk\na,5,start,lab\na,6,complete,lab"
    log = read(EVENTS + rows, TANDEM)
    assert journey(log) == ["arrival", "service desk", "departure lab"]
    assert calls(log) == [("a", "desk", 2), ("a", "lab", 5)]


def test_with_no_arrivals_a_task_comes_at_its_start(read):
    log = read("start,departure\n3,7\n7,8", columns={"start": "start"})
    assert (log.arrival.tolist(), log.came_unseen) == ([3, 7], True)


@pytest.mark.parametrize(
    ("text", "model", "message"),
    [
        ("arrival,s,departure\n4,3,7", desk(), "row 2: the start of the task, at 3, is before"),
        ("arrival,s,departure\n1,9,7", desk(), "row 2: the start of the task, at 9, is after"),
        ("arrival,s,departure\n1,soon,7", desk(), "'soon' in column 's'"),
        ("arrival,s,departure\n1,3,7", TANDEM, "--column start@STATION=NAME"),
        (
            "task,station,arrival,s,departure\na,desk,1,9,7\na,lab,7,8,9",
            TANDEM,
            "outside its visit",
        ),
    ],
)
def test_a_start_that_cannot_be(refusal, text, model, message):
    assert message in refusal(text, model, columns={"start": "s"})


def test_a_few_early_starts_are_a_warning():
    table = pd.DataFrame({"arrival": np.arange(100.0) * 9}).eval(
        "s = arrival + 1\ndeparture = s + 4"
    )
    table.loc[7, "s"] -= 2
    with pytest.warns(QjaxWarning, match="In row 7, a service starts before its task arrives"):
        assert len(read_log(table, desk(), columns={"start": "s"}).call_time) == 100


def test_durations_that_name_no_station_only_give_the_departure(read):
    with pytest.warns(QjaxWarning, match="does not say at which station"):
        log = read("arrival,wait,service_time\n1,2,4", TANDEM)
    assert (calls(log), log.departure.tolist()) == ([], [7])


@pytest.mark.parametrize(
    "text",
    [
        EVENTS + "a,1,arrival,desk\na,2,start,desk\na,3,complete,desk\na,3,arrival,lab\n"
        "a,5,start,lab\na,6,complete,lab",
        "case_id,activity,Status,timestamp\na,in,Completed,1\na,desk,Started,2\na,desk,Completed,3\n"
        "a,lab,Started,5\na,lab,Completed,6",
    ],
)
def test_other_words_for_the_phases(read, text):
    log = read(text, TANDEM)
    assert (log.event_time.tolist(), log.call_time.tolist()) == ([1, 3, 6], [2, 5])


def test_each_duration_has_the_unit_of_its_header_if_they_differ(read):
    columns = {"wait": "Wait (min)", "service_time": "Talk (sec)"}
    log = read("arrival,Wait (min),Talk (sec)\n09:00,2,30", columns=columns)
    assert ((log.call_time - log.arrival).item(), (log.departure - log.call_time).item()) == (
        120,
        30,
    )


def test_a_column_called_start_that_holds_no_such_times_is_ignored(read):
    text = "task,station,arrival,departure,start\na,desk,1,3,2024-01-01\na,lab,3,5,2024-01-01"
    with pytest.warns(QjaxWarning, match="column of starts is ignored"):
        assert calls(read(text, TANDEM)) == []
