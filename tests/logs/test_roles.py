"""What `init` makes of a file that names its columns in its own way."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from qjax import InputError, Model, check, read_log, starter_model
from tests.queues import visits

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")


def started(source, **options):
    text = starter_model(source, **options)
    model = Model.from_dict(tomllib.loads(text))
    return text, model, read_log(source, model)


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        *(
            ("with_start.csv", 29.15),
            ("duration.csv", 74.4),
            ("sacct.txt", 70.3),
            ("wide.csv", 83.45),
        ),
        *(("dotted.csv", 74.4), ("headerless.csv", 0.744), ("hhmm.csv", 8.57 * 60)),
    ],
)
def test_a_raw_case_needs_no_option(cases, name, mean):
    _, _, log = started(cases / name)
    service = log.departure - np.fmax(log.arrival, np.r_[np.nan, log.departure[:-1]])
    if len(log.call_time):
        service = np.where(np.isnan(log.call_until), log.departure[log.call_task], log.call_until)
        service -= log.call_time
    assert np.nanmean(service) == pytest.approx(mean, rel=1e-3)


def call_centre(servers, tick=1 / 60):
    rng = np.random.default_rng(0)
    table = visits(rng, 3000, 0.9 * servers / 5, {"desk": (servers, 5.0, 1.0, 0.0, 1.0)}, tick)
    times = table[["arrival", "start", "departure"]].apply(pd.to_timedelta, unit="min")
    times = (pd.Timestamp("2024-01-08 08:00") + times).apply(lambda time: time.dt.round("s"))
    return pd.DataFrame(
        {
            "Ref": table["task"],
            "Hung up": times["departure"],
            "Answered": times["start"],
            "Rang": times["arrival"],
            "Type": rng.choice(["sales", "help"], 3000),
            "Remark": "none to speak of",
        }
    )


def test_guesses_are_marked_and_the_rest_is_listed():
    text, model, log = started(call_centre(12))
    roles = {"arrival": "Rang", "start": "Answered", "departure": "Hung up", "class": "Type"}
    assert model.log == {"columns": roles}
    assert text.count("# a guess") == 4
    assert "# Unused columns: 'Ref', 'Remark'." in text
    assert (model.stations["desk"].discipline, model.stations["desk"].servers) == ("fcfs", 12)
    assert len(log.call_time) == 3000


def test_what_the_user_states_is_no_guess():
    text, model, log = started(call_centre(3), columns={"start": "", "arrival": "Rang"})
    assert 'columns.arrival = "Rang"\n' in text
    assert (len(log.call_time), model.stations["desk"].servers) == (0, 3)


def test_a_call_centre_with_no_starts_gets_its_servers_from_the_overtaking():
    station = started(call_centre(20).drop(columns="Answered"))[1].stations["desk"]
    assert station.discipline == "fcfs"
    assert 18 <= station.servers <= 20


def test_names_tell_of_servers_that_were_never_all_busy():
    rows = [(9 * n, 9 * n + 1, 9 * n + 5, f"clerk {n % 4}") for n in range(20)]
    table = pd.DataFrame(rows, columns=["arrival", "called", "departure", "Agent"])
    assert started(table)[1].stations["desk"].servers == 4


def test_a_start_shows_a_station_that_no_move_names():
    table = pd.DataFrame({"arrival": [1, 2], "a": [1, 4], "b": [3, 8], "departure": [5, 9]})
    model = started(table, columns={"start@desk": "a", "start@lab": "b"})[1]
    assert model.routes == {"entry": ("desk",), "desk": ("lab",), "lab": ("exit",)}


def test_a_title_with_a_comma_is_not_the_header(write):
    path = write("Counter log, March\nTicket;Came;Left\n1;09:02:10;09:05:40\n2;09:04:00;09:09:15\n")
    assert started(path)[1].log == {
        "columns": {"arrival": "Came", "departure": "Left", "task": "Ticket"}
    }


def test_a_real_ambiguity_names_the_option():
    times = pd.Timestamp("2024-01-08") + pd.to_timedelta(
        np.arange(20).reshape(5, 4).T.ravel(), "min"
    )
    with pytest.raises(InputError, match="--column arrival=NAME --column departure=NAME"):
        starter_model(pd.DataFrame(dict(zip("abcd", np.reshape(times, (4, 5)), strict=True))))


@pytest.mark.parametrize(
    ("text", "roles"),
    [
        (
            "Interarrival,Arrival Time,End Time\n5,5,9\n3,8,14",
            "arrival=Arrival Time,departure=End Time",
        ),
        (
            "Arrival,Wait Time,Total Duration\n1,2,6\n2,5,6",
            "arrival=Arrival,wait=Wait Time,stay=Total Duration",
        ),
        (
            "Arrival,Response Time,Talk Time\n1,2,4\n2,5,1",
            "arrival=Arrival,wait=Response Time,service_time=Talk Time",
        ),
        ("time,response_code,latency\n1,200,4\n2,404,5", "arrival=time,stay=latency"),
        ("ServiceStart,ServiceEnd\n1,4\n5,7", "start=ServiceStart,departure=ServiceEnd"),
        ("In,Out,Wait\n1,7,2\n2,8,5", "arrival=In,departure=Out,wait=Wait"),
        (
            "Queue Start,Queue End,Service Start,Service End\n1,3,3,7\n2,7,7,8",
            "arrival=Queue Start,start=Service Start,departure=Service End",
        ),
        (
            "Date of Birth,In,Out\n" + "1990-01-01,9:00,9:05\n1980-01-01,9:10,9:15\n" * 2,
            "arrival=In,departure=Out",
        ),
        ("session,in,out\na,1,2\nb,3,4\na,5,6\nb,7,8", "arrival=in,departure=out"),
        (
            "session,in,out\na,1,2\na,3,4\nb,1,2\nb,3,4",
            "arrival=in,departure=out,realization=session",
        ),
    ],
)
def test_columns_that_resemble_others(write, text, roles):
    assert started(write(text))[1].log["columns"] == dict(r.split("=") for r in roles.split(","))


def test_a_stay_of_days_keeps_both_of_its_dates(write):
    header = "Admission Date,Admission Time,Discharge Date,Discharge Time\n"
    log = started(
        write(header + "2024-01-14,09:00,2024-01-18,13:00\n2024-01-15,22:00,2024-01-16,01:00")
    )[2]
    assert ((log.departure - log.arrival) / 3600).tolist() == [100, 3]


@pytest.mark.parametrize(
    "rows",
    [
        "case_id,activity,timestamp/c1,A,1/c1,B,1/c2,R,6/c2,B,9/c2,A,11",
        "case_id,activity,timestamp/c0,R,4/c0,A,7/c0,A,9/c1,R,5/c1,A,7/c1,A,7",
        "case_id,activity,enabled_time,start_time,end_time/c1,A,1,2,3/c1,B,6,6,6/c1,C,7,9,12",
        "task,time,event,station/1,0,arrival,/1,0,start,A/1,2,service,A/1,2,start,B/1,2,service,B/"
        "1,3,start,A/1,4,service,A/1,4,start,C/1,5,departure,C",
    ],
)
def test_the_starter_model_explains_a_process_with_ties(write, rows):
    _, model, log = started(write(rows.replace("/", "\n")))
    assert "It explains the log" in check(model, log)
