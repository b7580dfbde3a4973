"""Tables of visits and of steps, against the same facts as a table of events."""

import tomllib
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax import InputError, Model, QjaxWarning, read_log, starter_model
from qjax.logs.reader import network_of
from tests.commands import run
from tests.logs.samples import content, journey, network, stays

pytestmark = pytest.mark.filterwarnings("error::qjax.QjaxWarning")

VISITS = "task,station,arrival,departure\n"
ENDS = "task,station,departure\n"
LINE = {"entry": "desk", "desk": "lab", "lab": "exit"}
FORK = LINE | {"desk": ["lab", "exit"]}
WALK = LINE | {"desk": "walk", "walk": "lab"}
STEPS = {"arrival": "came", "departure@desk": "desk_end", "departure@lab": "lab_end"}
TANDEMS = {
    "complete_only.csv": {},
    "per_resource.csv": {},
    "wide.csv": STEPS | {"start": ""},
}


def plain(routes, **keys):
    return network(routes, observed_fraction=None, **keys)


def fractions(model, log):
    found = network_of(model, log)
    return dict(zip(found.stations, found.known[list(found.fraction)].tolist(), strict=True))


@pytest.mark.parametrize("name", TANDEMS)
def test_each_shape_of_the_tandem_holds_the_same_services(cases, name):
    model = replace(qjax.load_model(cases / "tandem.toml"), observed_fraction=None)
    log = read_log(cases / name, model, columns=TANDEMS[name])
    came, between, went = log.event_time.reshape(-1, 3).T
    desk = between - np.fmax(came, np.r_[np.nan, between[:-1]])
    lab = went - np.fmax(between, np.r_[np.nan, went[:-1]])
    assert (desk.mean(), lab.mean()) == pytest.approx((58.3, 108.6))
    assert journey(log)[1:] == ["service desk", "departure lab"]
    assert fractions(model, log) == {"desk": 1, "lab": 1}


@pytest.mark.slow
@pytest.mark.parametrize("name", TANDEMS)
def test_each_shape_of_the_tandem_gives_the_same_posterior(cases, name, tmp_path):
    warnings.simplefilter("ignore", QjaxWarning)
    stated = qjax.load_model(cases / "tandem.toml")
    model = replace(stated, observed_fraction=None, log={"columns": TANDEMS[name]})
    found = qjax.fit(model, cases / name, seed=1, out=tmp_path / "fit", report=False)
    expected = qjax.fit(stated, cases / "tandem.csv", seed=1).summary
    np.testing.assert_allclose(found.summary["mean"], expected["mean"], rtol=1e-6)
    assert qjax.load_fit(tmp_path / "fit").log.listed == ("desk", "lab")


@pytest.mark.slow
def test_ciws_records_give_the_services_that_made_them(cases):
    warnings.simplefilter("ignore", QjaxWarning)
    stations = {"1": {}, "2": {"servers": 4}}
    model = Model(stations=stations, routes={"entry": "1", "1": "2", "2": "exit"})
    rates = qjax.fit(model, cases / "ciw_records.csv").summary.query("parameter == 'service_rate'")
    assert (rates["q2.5"] < [1 / 2.31, 1 / 5.01]).all()
    assert (rates["q97.5"] > [1 / 2.31, 1 / 5.01]).all()


def random_visits(seed, routes):
    """Whole-number times, on which two visits of a task may end together."""
    rng, rows = np.random.default_rng(seed), []
    for task in range(25):
        time, at = int(rng.integers(0, 900)), routes["entry"]
        while at != "exit":
            rows.append((f"t{task}", at, time, time := time + int(rng.integers(0, 9) ** 2)))
            at = rng.choice(np.atleast_1d(routes[at]))
    return pd.DataFrame(rows, columns=VISITS.strip().split(","))


def as_events(visits):
    first, last = visits.groupby("task").head(1), visits.groupby("task").tail(1)
    parts = [
        first.assign(time=first["arrival"], event="arrival", station=""),
        visits.assign(time=visits["departure"], event="service"),
        last.assign(time=last["departure"], event="departure", station=""),
    ]
    return pd.concat(parts)[["task", "time", "event", "station"]]


def facts(log):
    """Without the station of an arrival, where only one is possible."""
    return content(replace(log, event_station=np.where(log.event_kind, log.event_station, -1)))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("routes", [LINE, FORK, WALK, FORK | {"lab": "desk"}], ids=str)
def test_every_shape_of_one_log_reads_alike(routes, seed):
    warnings.filterwarnings("ignore", ".*too many for a clock")
    visits = random_visits(seed, routes)
    expected = facts(read_log(as_events(visits), network(routes, observed_fraction=1)))
    came = visits.groupby("task").head(1)
    signed = came.assign(station="sign in", departure=came["arrival"])
    ends = pd.concat([signed, visits]).drop(columns="arrival")
    went = visits.groupby("task").tail(1).assign(station="End")
    marked = pd.concat([ends.replace("sign in", "Start"), went.drop(columns="arrival")])
    tables = [(visits, {}), (ends, {}), (marked, {})]
    if "walk" in routes:
        tables.append((visits[visits["station"] != "walk"], {}))
    if routes["lab"] == "exit":
        wide = visits.pivot(index="task", columns="station")
        wide.columns = [f"{side}@{station}" for side, station in wide.columns]
        wide = wide.assign(arrival=wide["arrival@desk"], departure=wide.max(axis=1))
        for roles in ("@", "^arrival$|departure@", "arrival@|^departure$", "."):
            table = wide.filter(regex=roles)
            tables.append((table.reset_index(), dict(zip(table, table, strict=True))))
        tables.append((wide.filter(regex="@").reset_index(), {}))
    for table, columns in tables:
        shuffled = table.sample(frac=1, random_state=seed, ignore_index=True)
        assert facts(read_log(shuffled, plain(routes), columns=columns)) == expected, table.head()


@pytest.mark.parametrize("seed", range(3))
def test_the_starter_model_explains_a_table_of_visits(seed, write):
    warnings.filterwarnings("ignore", ".*too many for a clock")
    visits = random_visits(seed, WALK | {"desk": ["walk", "exit"]})
    path = write(visits[visits["station"] != "walk"].to_csv(index=False))
    model = qjax.load_model(write(starter_model(path), "model.toml"))
    assert model.stations["before lab"].discipline == "delay"
    assert model.observed_fraction == 1
    assert "It explains the log" in qjax.check(model, path)


def test_the_model_may_say_that_not_every_visit_is_listed(read):
    text = VISITS + "a,desk,1,2\na,lab,2,4\n"
    assert fractions(plain(LINE), read(text, plain(LINE))) == {"desk": 1, "lab": 1}
    assert fractions(network(LINE), read(text, network(LINE))) == {"desk": 0.5, "lab": 0.5}
    model = replace(plain(LINE), stations={"desk": {"observed_fraction": 0.2}, "lab": {}})
    assert fractions(model, read(text, model)) == {"desk": 0.2, "lab": 1}


def test_a_route_may_pass_a_station_that_is_never_named(read):
    log = read(ENDS + "a,in,1\na,desk,2\na,lab,7\n", plain(WALK))
    assert fractions(plain(WALK), log) == {"desk": 1, "lab": 1, "walk": 0}


def test_a_column_called_station_is_ignored_while_each_task_has_one_row(read):
    with pytest.warns(QjaxWarning, match="--column station=station"):
        log = read(VISITS + "a,anything,1,2\nb,else,2,4\n")
    assert (stays(log), log.listed) == ([1, 2], ())


@pytest.mark.parametrize(
    ("rows", "events"),
    [
        ("a,desk,1,\n", ["arrival desk"]),
        ("a,desk,1,2\na,lab,2,\n", ["arrival desk", "service desk"]),
        ("a,desk,1,2\na,lab,,\n", ["arrival desk", "service desk"]),
        ("a,lab,,2\n", ["departure lab"]),
        ("a,desk,1,\na,lab,2,3\n", ["arrival desk", "service desk", "departure lab"]),
    ],
)
def test_empty_times(read, rows, events):
    assert journey(read(VISITS + rows + "b,desk,5,6\nb,lab,6,8\n", plain(FORK))) == events


def test_a_task_with_no_end_mark_is_still_inside_where_others_have_one(read):
    log = read(ENDS + "a,Start,1\na,desk,2\na,End,2\nb,Start,3\nb,desk,5\n", plain(FORK))
    assert [journey(log, task)[-1] for task in (0, 1)] == ["departure desk", "service desk"]
    assert "'End' is no station, but marks when a task left the network: 1 row." in log.notes


def test_a_station_of_the_model_is_no_mark(read):
    log = read(
        VISITS + "a,start,1,2\na,end,2,4\n",
        plain({"entry": "start", "start": "end", "end": "exit"}),
    )
    assert journey(log) == ["arrival start", "service start", "departure end"]


def test_ciw_tells_who_is_still_inside(read):
    text = "id_number,node,arrival_date,exit_date,destination\n1,desk,1,2,-1\n2,desk,3,5,2\n"
    assert stays(read(text, plain(FORK))) == pytest.approx([1, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (VISITS + "a,lab,23:55,00:10\na,desk,23:50,23:55\n", {"day_start": "12:00"}),
        (ENDS + "a,lab,00:10\na,desk,23:55\na,in,23:50\n", {"day_start": "00:00"}),
        ("came,desk_end,lab_end\n23:50,23:55,00:10\n", {"columns": STEPS, "day_start": "06:00"}),
        (
            "date,came,desk_end,lab_end\n2024-01-05,23:50,23:55,00:10\n",
            {"columns": STEPS | {"date": "date"}, "timezone": "UTC"},
        ),
        (
            f"date,{VISITS}2024-01-05,a,desk,23:50,23:55\n2024-01-05,a,lab,23:55,00:10\n",
            {"columns": {"date": "date"}, "timezone": "UTC"},
        ),
        (
            ENDS + "a,in,2024-10-27T01:50+01:00\na,desk,2024-10-27T01:55+01:00\n"
            "a,lab,2024-10-27T01:10Z\n",
            {},
        ),
    ],
)
def test_visits_keep_their_order_over_midnight_and_a_change_of_the_clocks(read, text, options):
    log = read(text, plain(LINE, time_unit="min"), **options)
    assert [b - a for a, b in pairwise(log.event_time)] == pytest.approx([5, 15])


@pytest.mark.parametrize(
    ("text", "routes", "words", "times"),
    [
        (VISITS + "a,desk,1,2\na,lab,3,7\n", LINE, "counts as part of the visit", [1, 2, 7]),
        (VISITS + "a,desk,1,4\na,lab,2,7\n", LINE, "two stations at once", [1, 4, 7]),
        (ENDS + "a,in,1\na,desk,2\n", LINE, "read as still inside", [1, 2]),
        (ENDS + "a,in,1\na,desk,2\na,lab,3\na,End,4\n", FORK, "time is not used", [1, 2, 3]),
        (ENDS + "a,Start,1\na,End,3\n", FORK, "only marks", [1, 3]),
        (
            VISITS + "a,desk,1,2\na,lab,3,7\n",
            WALK | {"desk": ["walk", "ride"], "ride": "lab"},
            "are not used",
            [1, 2, 7],
        ),
        (
            "task,station,arrival,began,departure\na,desk,1,2,3\na,lab,3,4,7\n",
            LINE,
            "'began' looks like the starts",
            [1, 3, 7],
        ),
        (VISITS + "a,lab,,\na,desk,1,2\n", LINE, "has no time", [1, 2]),
        (ENDS + "a,Start,1\na,desk,3\na,lab,5\na,End,4\n", LINE, "moved to their", [1, 3, 5]),
        (ENDS + "a,in,1\na,desk,2\n", FORK, "taken to leave at once", [1, 2]),
        (
            "task,station,in,departure\na,x,0,1\na,desk,1,2\na,lab,2,4\n",
            LINE,
            "arrival=in",
            [1, 2, 4],
        ),
        ("arrival,departure@desk,departure\n1,2,4\n", LINE, "steps are ignored", [1, 4]),
        (f"class,{VISITS}x,a,desk,1,2\ny,a,lab,2,4\n", LINE, "class changes in row 3", [1, 2, 4]),
        ("arrival,Called at,departure\n1,2,4\n", LINE, "looks like the starts", [1, 4]),
    ],
)
def test_each_assumption_is_told(read, text, routes, words, times):
    with pytest.warns(QjaxWarning, match=words):
        assert read(text, plain(routes)).event_time.tolist() == times


def test_instant_visits_are_counted(read):
    log = read(VISITS + "a,desk,1,1\na,lab,1,4\n", plain(LINE))
    assert any("1 visit of no length, to 'desk'" in note for note in log.notes)


@pytest.mark.parametrize(
    ("text", "columns", "words"),
    [
        (VISITS + "a,desk,1,2\na,lab,4,3\n", {}, "row 3: task 'a' leaves 'lab' at 3, before"),
        (VISITS + "a,desk,1,2\na,,2,3\n", {}, "row 3: a visit of task 'a' names no station"),
        (VISITS + "a,desk,1,2\na,lap,2,3\n", {}, "unknown station 'lap'"),
        (VISITS + "a,desk,1,2\na,lab,2,x\n", {}, "'x' in column 'departure'"),
        (ENDS + "a,in,1\n,desk,2\n", {}, "row 3: it names no task"),
        (ENDS + "a,desk,1\na,lab,2\n", {}, "'desk' is only ever a task's first row"),
        (ENDS + "a,desk,1\nb,desk,2\n", {}, "--column arrival=NAME"),
        (ENDS + "a,Start,1\na,desk,2\na,Start,5\n", {}, "row 4: task 'a' has a second Start"),
        (VISITS + "a,desk,0,1\na,lab,1,2\na,desk,2,3\na,lab,3,4\n", {}, "realization=NAME"),
        ("task,at,time\na,desk,1\n", {"station": "at"}, "--column departure=time"),
        ("came,desk_end,lab_end\n1,x,3\n", STEPS, "'x' in column 'desk_end'"),
        ("came,desk_end,lab_end\n2,1,3\n", STEPS, "is before its arrival"),
        ("task,came,desk_end,lab_end\na,1,2,3\na,4,5,6\n", STEPS, "duplicate"),
        ("checked in,x\n1,2\n", {"departure@desk": "x"}, "--column 'arrival=checked in'"),
        ("a,b\n1,2\n", {"arrival@desk": "a", "departure@desk": "a"}, "cannot be both"),
    ],
)
def test_refusals(refusal, text, columns, words):
    assert words in refusal(text, plain(LINE), columns=columns)


@pytest.mark.parametrize("role", ["task@desk", "departure@", "arrival@a:b"])
def test_roles_that_are_not_read(read, role):
    with pytest.raises(InputError, match="must be arrival@STATION"):
        read("a\n1\n", columns={role: "a"})


@pytest.mark.parametrize("name", ["intervals.csv", "lifecycle.csv", "process.xes"])
def test_a_process_log_can_be_read_by_its_completions_alone(cases, name):
    model, skip = plain({"entry": "lab", "lab": "exit"}), {"lifecycle:transition": "start"}
    options = {"columns": {"start": ""}} if name == "intervals.csv" else {"skip": skip}
    log = read_log(cases / name, model, **options)
    events = read_log(cases / "tandem.csv", cases / "tandem.toml").event_time.reshape(-1, 3)
    assert stays(log) == (events[:, 2] - events[:, 1]).tolist()


def test_steps_keep_the_case_of_their_stations_through_init(write, tmp_path):
    path, model = write("in,A,B\n1,2,4\n3,5,9\n"), tmp_path / "model.toml"
    columns = ["--column=arrival=in", "--column=Departure@Desk=A", "--column=departure@X-ray=B"]
    run("init", path, *columns, "--out", model).succeeded()
    assert journey(read_log(path, model)) == ["arrival", "service Desk", "departure X-ray"]


def test_a_long_day_does_not_pass_midnight(read):
    model, text = plain(LINE, time_unit="h"), VISITS + "a,lab,08:00,20:30\na,desk,07:00,08:00\n"
    assert stays(read(text, model, day_start="00:00")) == [13.5]


def test_a_task_is_still_inside_where_its_own_class_cannot_exit(read):
    model = plain({"entry": "desk", "desk:x": "exit", "desk:y": "lab", "lab": "exit"})
    text = f"class,{VISITS}x,a,desk,1,2\ny,b,desk,3,4\ny,b,lab,4,6\ny,c,desk,7,8\n"
    with pytest.warns(QjaxWarning, match=r"1 task \(row 5\)"):
        assert stays(read(text, model)) == pytest.approx([1, 3, np.nan], nan_ok=True)


def test_an_unfinished_task_leaves_the_starter_model_as_it_was(write):
    whole = VISITS + "a,desk,0,1\na,lab,1,2\n"
    texts = whole, whole + "b,desk,2,3\nb,lab,3,\n"
    one, other = (tomllib.loads(starter_model(write(text))) for text in texts)
    assert one == other


def test_a_real_process_is_read_by_its_completions(data, write):
    warnings.simplefilter("ignore", QjaxWarning)
    path = data / "consulta.csv.gz"
    log = read_log(path, write(starter_model(path, columns={"start": ""}), "model.toml"))
    assert np.isfinite(stays(log)).sum() == len(log.tasks) == 954
