"""Tasks, their events and their order; and the faults of single rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qjax import InputError, QjaxWarning, load_model, read_log
from qjax.logs.log import drop_tasks
from qjax.logs.reader import as_log
from qjax.logs.scales import describe
from qjax.model.network import resolve
from tests.logs.samples import EVENTS, content, desk, journey, network, stays

pytestmark = pytest.mark.filterwarnings("error")

TANDEM = {"entry": "c", "c": "b", "b": "a", "a": "exit"}
BRANCH = {"entry": "a", "a": ["exit", "b"], "b": "exit"}
TASKS = "task,class,arrival,departure\n"


def test_both_shapes_give_one_log(read):
    tasks = read(TASKS + "x,a,1,4\ny,b,,2\nz,a,3,\n")
    events = read(
        "task,class,time,event\nx,a,1,arrival\nx,,4,Departure\ny,b,2,departure\nz,a,3,ARRIVAL\n"
    )
    assert content(tasks) == content(events)
    assert tasks.tasks.tolist() == ["y", "x", "z"]


@st.composite
def event_rows(draw):
    rows = []
    for task in range(draw(st.integers(1, 7))):
        run, group = draw(st.sampled_from(["2", "10"])), draw(st.sampled_from("pq"))
        times = sorted(draw(st.lists(st.integers(0, 2), min_size=4, max_size=4)))
        events = [("arrival", ""), ("service", "c"), ("service", "b"), ("departure", "")]
        kept = draw(st.sets(st.integers(0, 3), min_size=1))
        rows += [(run, task, group, times[at], *events[at]) for at in sorted(kept)]
    return rows, draw(st.permutations(rows))


@given(event_rows())
def test_the_order_is_canonical(orders):
    header = ["realization", "task", "class", "time", "event", "station"]
    model = network(TANDEM, window_start=0, window_end=2)
    log, shuffled = (read_log(pd.DataFrame(rows, columns=header), model) for rows in orders)
    assert content(log) == content(shuffled)
    assert len(log.event_time) == len(orders[0])
    assert log.realizations.tolist() == sorted(log.realizations, key=int)
    keys = list(zip(log.task_realization, np.nan_to_num(log.arrival, nan=-1), strict=True))
    assert keys == sorted(keys)
    assert (np.diff(log.event_task) >= 0).all()
    whole = ["arrival", "service c", "service b", "departure"]
    for task in range(len(log.tasks)):
        assert journey(log, task) == [event for event in whole if event in journey(log, task)]
    for event, row in enumerate(shuffled.event_row):
        *_, time, _, station = orders[1][row]
        named = (*shuffled.stations, "")[shuffled.event_station[event]]
        assert (time, station) == (shuffled.event_time[event], named)


def test_ties_are_broken_by_departure_then_class_then_name(read):
    log = read(TASKS + "t10,a,1,2\nu,a,1,\nv,b,1,2\nt9,a,1,2\nw,b,1,1\n")
    assert log.tasks.tolist() == ["w", "t9", "t10", "v", "u"]


def test_unnamed_tasks_are_numbered_and_may_be_alike(read):
    assert read("Title\narrival,departure\n5,6\n\n1,2\n1,2\n").tasks.tolist() == ["2", "3", "1"]


def test_a_task_with_no_time_is_inside_throughout(read):
    with pytest.warns(QjaxWarning, match="'y', in row 3"):
        log = read(TASKS + "x,a,1,2\ny,a,,\n")
    assert (log.tasks.tolist(), log.event_task.tolist()) == (["y", "x"], [1, 1])


def test_a_departure_that_looks_lost_is_pointed_out(read):
    rows = "".join(f"{n},a,{n},{n + 1}\n" for n in range(30))
    with pytest.warns(QjaxWarning, match="'lost'"):
        read(TASKS + rows + "lost,a,0,\n")
    assert len(read(TASKS + rows + "late,a,29,\n").tasks) == 31


def test_na_cells_as_r_writes_them(read):
    text = (
        "realization,task,time,event,station\n1,NA,1,arrival,NA\n1,NA,2,departure,NA\n2,NA,NA,NA,NA"
    )
    log = read(text, desk(window_start=0, window_end=3))
    assert (log.tasks.tolist(), log.realizations.tolist()) == (["NA"], ["1", "2"])


def test_classes_come_from_the_model_or_the_log(read):
    text = TASKS + "1,c10,1,2\n2,c9,3,4\n"
    assert read(text).classes == ("c9", "c10")
    assert read(text, desk(classes=["x", "c10", "c9"])).task_class.tolist() == [1, 2]
    assert read(TASKS + "1,2.0,1,2\n", desk(classes=[1, 2])).task_class.tolist() == [1]
    assert read("arrival,departure\n1,2\n", desk(classes=["only"])).classes == ("only",)
    switching = network({"entry": "a", "a": "b:done", "b": "exit"})
    for given_text, classes in ((text, ("c9", "c10")), ("arrival,departure\n1,2\n", ("all",))):
        log = read(given_text, switching)
        assert log.classes == (*classes, "done") == resolve(switching, log.classes).classes
        assert log.task_class[0] == len(classes) - 1


def test_later_rows_may_give_the_class_that_a_task_has_become(read):
    text = "task,class,time,event\n1,done,2,departure\n1,new,1,arrival\n"
    log = read(text, network({"entry": "a", "a": "b:done", "b": "exit"}, classes=["done", "new"]))
    assert log.task_class.tolist() == [1]


def test_names_escaped_for_a_spreadsheet_are_read_back(read):
    text = TASKS + "'@x,'=1+1,1,2\n'y,'z,3,4\n"
    for model in (desk(), desk(classes=["'z", "=1+1"])):
        log = read(text, model)
        assert (log.classes, log.tasks.tolist()) == (("'z", "=1+1"), ["@x", "'y"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TASKS + "1,mild,1,2\n2,Mild,3,4\n", "'Mild', 'mild' are read as different classes"),
        ("realization,arrival,departure\nmon,1,2\nMon,3,4\n", "different realizations"),
        ("realization,arrival,departure\n1,1,2\n2,1,2\nNaN,3,4\n", "'NaN', in row 4"),
        ("realization,arrival,departure\n,1,2\n", "realizations is empty"),
        (EVENTS + "7,1,arrival,\n7.0,2,departure,\n", "'7', '7.0' are read as different tasks"),
    ],
)
def test_a_likely_slip_in_a_name_is_pointed_out(read, text, words):
    with pytest.warns(QjaxWarning, match=words):
        read(text)


@pytest.mark.parametrize(
    ("routes", "rows", "expected"),
    [
        (TANDEM, "1 service b, 1 service c, 2 departure", "service c, service b, departure"),
        (TANDEM, "2 service a, 2 departure", "departure a"),
        (TANDEM, "2 service a, 2 departure a", "departure a"),
        (TANDEM, "2 service b, 2 departure", "service b, departure"),
        (
            TANDEM,
            "2 service a, 2 service b, 2 service c, 2 departure",
            "service c, service b, departure a",
        ),
        (BRANCH, "2 service a, 2 departure", "departure a"),
        (BRANCH, "2 service a, 2 departure b", "service a, departure b"),
        (BRANCH, "2 service b, 2 service a, 2 departure", "service a, departure b"),
        (
            {"entry": "a", "a": ["a", "exit"]},
            "2 service a, 2 service a, 2 departure",
            "service a, departure a",
        ),
        (
            {"entry": "b", "b": "a", "a": ["b", "exit"]},
            "1 service a, 1 service b, 1 service b, 2 departure",
            "service b, service a, service b, departure",
        ),
        # On its second visit the task cannot exit from a, so that service is a move.
        (
            {"entry": "a", "a": ["exit", "b"], "b": "a@again", "a@again": "c", "c": "exit"},
            "1 service b, 2 service a, 2 departure",
            "service b, service a, departure",
        ),
        # No order fits, which is for the lattice to explain.
        (
            {"entry": ["a", "b"], "a": "c", "b": "c", "c": "exit"},
            "1 service b, 1 service a, 2 departure",
            "service a, service b, departure",
        ),
    ],
)
def test_events_of_one_task_on_one_stamp(read, routes, rows, expected):
    lines = [",".join(["x", *row.split(), ""][:4]) for row in ["0 arrival", *rows.split(", ")]]
    for ordered in (lines, lines[::-1]):
        log = read(EVENTS + "\n".join(ordered), network(routes))
        assert journey(log) == ["arrival", *expected.split(", ")]


def test_a_service_that_is_the_departure_needs_no_observed_fraction(read):
    log = read(EVENTS + "x,1,arrival,desk\nx,2,service,desk\nx,2,departure,\n")
    assert journey(log) == ["arrival desk", "departure desk"]


@pytest.mark.parametrize(
    ("rows", "model", "words"),
    [
        (
            TASKS + "x,a,5,4",
            desk(),
            "row 2: the departure of task 'x', at 4, is before its arrival at 5",
        ),
        (TASKS + "x,a,1,2\nx,a,1,2", desk(), "row 3: task 'x' is a duplicate: it is also in row 2"),
        (TASKS + "x,mlid,1,2", desk(classes=["mild"]), "unknown class 'mlid'. Did you mean 'mild'"),
        (TASKS + "x,a,1,2\ny,,1,2", desk(), "row 3: task 'y' has no class"),
        ("arrival,departure\n1,2", desk(classes=["a", "b"]), "--column class=NAME"),
        (
            TASKS + "x,b,1,2",
            network({"entry:a": "s", "s": "exit"}, classes=["a", "b"]),
            "'b', with no entry",
        ),
        (
            TASKS + "x,b,,",
            network({"entry:a": "s", "s": "exit"}, classes=["a", "b"]),
            "'b' has no entry",
        ),
        ("realization,arrival,departure\n1,1,2\n,3,4", desk(), "row 3: its realization"),
        (EVENTS + "x,1,arival,", desk(), "row 2: the event is 'arival'"),
        (EVENTS + "x,1,,", desk(), "row 2: the event is empty"),
        (EVENTS + "x,,arrival,", desk(), "row 2: the arrival of task 'x' has no time"),
        (EVENTS + ",1,arrival,", desk(), "row 2: it names no task"),
        (
            EVENTS + "x,1,arrival,\nx,2,arrival,",
            desk(),
            "row 3: task 'x' has a duplicate arrival, at 2",
        ),
        (EVENTS + "x,2,arrival,\nx,1,departure,", desk(), "before its arrival at 2 (row 2)"),
        (EVENTS + "x,1,arrival,dsek", desk(), "unknown station 'dsek'. Did you mean 'desk'"),
        (EVENTS + "x,2,arrival,\nx,1,service,c", network(TANDEM), "row 3: the service of task 'x'"),
        (EVENTS + "x,2,departure,\nx,3,service,c", network(TANDEM), "after its departure at 2"),
        (EVENTS + "x,1,service,", network(TANDEM), "names no station"),
        (
            EVENTS + "x,1,service,c\nx,1,service,c",
            network(TANDEM),
            "row 3: task 'x' has a duplicate",
        ),
        (EVENTS + "x,1,arrival,b", network(TANDEM), "enter at"),
        (EVENTS + "x,1,departure,b", network(TANDEM), "exit from"),
        (EVENTS + "x,1,service,a", network(TANDEM), "move on"),
        (EVENTS + "x,1,service,c", network(TANDEM, observed_fraction=0), "observed_fraction is 0"),
        (EVENTS + "x,1,service,c", network(TANDEM, observed_fraction=None), "no observed_fraction"),
        ("task,class,time,event\nx,a,1,arrival\nx,b,2,departure", desk(), "'b', but 'a' in row 2"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "",
)
def test_a_faulty_row(refusal, rows, model, words):
    assert words in refusal(rows, model)


def test_every_faulty_row_is_named_up_to_a_limit(refusal):
    rows = "".join(f"{n},a,5,4\n" for n in range(25))
    message = refusal(TASKS + rows + "x,b,1,2\n", desk(classes=["a"]))
    assert all(f"row {row}:" in message for row in (*range(2, 22), 27))
    assert "row 22:" not in message
    assert "and 5 more" in message


def test_servers_from_a_column(read, refusal):
    model = desk({"servers": {"column": "Open"}}, window_start=0, window_end=9)
    head = "realization,open,arrival,departure\n"
    log = read(head + "a,2,1,2\na,,3,4\nb,3.0,1,2\nc,,,\n", model)
    assert log.servers.tolist() == [[2], [3], [1]]
    assert "3 servers in realization 'a', but 2 in row 2" in refusal(
        head + "a,2,1,2\na,3,3,4", model
    )
    for count in ("0", "1.5", "two", "-1"):
        assert f"row 2: column 'Open' gives '{count}'" in refusal(head + f"a,{count},1,2", model)
    assert "empty throughout realization 'a'" in refusal(head + "a,,1,2", model)
    assert "no column 'Open'" in refusal("arrival,departure\n1,2", model)


def test_a_log_serves_any_model_that_would_read_it_alike(read):
    log = read("arrival,departure\n1,2\n")
    assert as_log(log, desk({"discipline": "ps", "rate": 2})) is log
    others = {
        "servers": desk({"servers": 2}),
        "window": desk(window_start=0),
        "time_unit": desk(time_unit="h"),
        "classes": desk(classes=["a"]),
        "stations": network(TANDEM),
    }
    for key, model in others.items():
        with pytest.raises(InputError, match=f"other {key}"):
            as_log(log, model)
    served = read(EVENTS + "x,0,arrival,\nx,1,service,c\n", network(TANDEM))
    with pytest.raises(InputError, match="observed_fraction is 0"):
        as_log(served, network(TANDEM, observed_fraction=0))


def test_dropping_tasks_keeps_the_windows(read):
    log = read("realization,arrival,departure\n1,1,2\n1,3,7\n2,5,6\n")
    rest = drop_tasks(log, np.array([True, False, True]))
    assert (rest.tasks.tolist(), rest.event_task.tolist(), stays(rest)) == (["2"], [0, 0], [4])
    assert (rest.start.tolist(), rest.end.tolist()) == ([1, 5], [7, 6])


def test_the_description(read):
    log = read(
        "Who,class,arrival,departure,x\na,p,,2,\nb,p,1,3,\nc,q,2,,\n", columns={"task": "who"}
    )
    text = " ".join(describe(log))
    for fact in (
        "'Who' is read as task",
        "Ignored columns: 'x'",
        "3 tasks in 1 realization",
        "2 classes: p (2), q (1)",
        "2 of 4 events share a stamp",
        "Peak number inside: 3 tasks",
        "1 task already inside at the start, and 1 still",
    ):
        assert fact in text


def test_the_papers_log(data, models):
    log = read_log(data / "bottleneck.csv", load_model(models / "bottleneck.toml"))
    frame = pd.read_csv(data / "bottleneck.csv", dtype=str)
    assert (len(log.realizations), np.bincount(log.event_kind).tolist()) == (500, [1281, 648, 1281])
    assert log.event_time.tolist() == list(map(float, frame["time"][log.event_row - 2]))


def test_the_ticket_counters_unedited(data):
    columns = {"arrival": "Arrive", "departure": "Serv_end", "realization": "Session"}
    model = desk({"servers": {"column": "Servers"}})
    for more in ({}, {"date": "Date"}):
        with pytest.warns(QjaxWarning, match="'Serv_start' looks like the starts"):
            log = read_log(data / "ticket-counters.csv", model, columns=columns | more)
        assert (len(log.tasks), log.tick, log.servers.ravel().tolist()) == (403, 1, [4, 3, 3, 3])
        assert stays(log)[:2] == [53, 41]
