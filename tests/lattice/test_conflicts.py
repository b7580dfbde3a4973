"""What a user is told when a log has no lattice."""

import pandas as pd
import pytest

import qjax

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

TANDEM = {
    "stations": {"desk": {}, "lab": {}},
    "routes": {"entry": "desk", "desk": "lab", "lab": "exit"},
}


def desk(**station):
    return {"stations": {"desk": station}, "routes": {"entry": "desk", "desk": "exit"}}


def tasks(*rows):
    return pd.DataFrame(rows, columns=["task", "arrival", "departure"])


def refusal(model, log, **options):
    with pytest.raises(qjax.InputError) as raised:
        qjax.Likelihood(qjax.Model.from_dict(model), log, **options)
    return str(raised.value)


def test_overtaking_names_both_tasks_their_rows_and_the_remedies():
    message = refusal(desk(), tasks((15, 2.1, 2.9), (16, 4.03, 7.5), (17, 4.6, 6.3)))
    assert "1 of the log's 2 busy periods" in message
    assert "task 17 left before task 16" in message
    assert "the one FCFS server at desk" in message
    assert "departure at 6.3 in row 2" in message
    assert all(remedy in message for remedy in ("servers", '"loose"', "--set-aside"))


def test_overtaking_behind_hidden_moves_names_the_stations():
    message = refusal(TANDEM, tasks(("a", 0.0, 5.01), ("b", 1.0, 4.0)))
    assert "task b left before task a" in message
    assert "at desk" in message
    assert "at lab" in message


def test_overtaking_of_two_servers_names_those_who_held_them():
    log = tasks(("a", 0.0, 9.01), ("b", 1.0, 8.0), ("c", 2.0, 3.0))
    message = refusal(desk(servers=2), log)
    assert "task c" in message.partition("left out of order")[0]
    assert all(f"task {name}" in message.partition("left out of order")[2] for name in "ab")
    assert "the 2 FCFS servers at desk" in message


def test_lcfs_refuses_the_order_that_fcfs_needs():
    message = refusal(desk(discipline="lcfs"), tasks(("a", 0.0, 2.01), ("b", 1.0, 3.0)))
    assert all(words in message for words in ("task a", "task b", "LCFS"))


def test_priority_refuses_a_waiting_task_that_passes_a_more_urgent_one():
    log = tasks(("a", 0.0, 3.01), ("b", 1.0, 4.0), ("c", 2.0, 5.0))
    model = desk(discipline="priority", priority=["urgent", "mild"])
    message = refusal(model, log.assign(**{"class": ["mild", "mild", "urgent"]}))
    assert all(words in message for words in ("task b", "task c"))


def test_a_missing_record_at_q_1_names_the_task_and_the_setting():
    message = refusal(TANDEM | {"observed_fraction": 1}, tasks(("a", 0.0, 2.01)))
    assert "no route of class 'all' fits task a" in message
    assert "observed_fraction" in message


def test_a_conflict_between_tied_stamps_is_found():
    log = tasks(("a", 0, 5), ("b", 2, 2), ("c", 7, 8))
    assert "task b left before task a" in refusal(desk(), log)


def test_ten_conflicts_are_named_and_the_rest_counted():
    pairs = [tasks(("a", 0.0, 5.01), ("b", 1.0, 4.0)).assign(realization=n) for n in range(13)]
    message = refusal(desk(), pd.concat(pairs, ignore_index=True))
    assert message.count("left before") == 10
    assert "in realization 0," in message
    assert "and 3 more" in message


def test_a_crowded_period_names_its_first_task_and_the_budget():
    model = TANDEM | {"stations": {name: {"discipline": "ps"} for name in TANDEM["stations"]}}
    log = tasks(*((f"t{n}", n + 0.01, 100.0 + n) for n in range(40)))
    message = refusal(model, log, max_states=500)
    assert all(words in message for words in ("--max-states 500", "task t0", "40 tasks"))
