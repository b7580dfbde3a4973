"""`predict` and `staff` at a model's values, against published tables and closed forms."""

import numpy as np
import pytest
from scipy import stats

import qjax
from qjax import InputError
from qjax.analyses.predict import table as predict_table
from tests.commands import run
from tests.queues import in_a_row


def desk(arrival, rate, impatience=None, **keys):
    values = {"arrival_rate": arrival, "service_rate": {"desk": rate}}
    values |= {"patience_rate": {"desk": impatience}} if impatience else {}
    return in_a_row({"desk": keys}, time_unit="min", values=values)


def figures(model, **options):
    table = qjax.predict(model, **options)
    return table[(table["station"] == "desk") & (table["period"] == "")].set_index("measure")


ERLANG_A = desk(5, 0.5, 0.5, servers=10, patience="exponential")
ERLANG_C = desk(100 / 30, 1 / 3)


def test_erlang_a():
    found = figures(ERLANG_A)
    np.testing.assert_allclose(
        found["mean"][["p_wait", "p_gave_up"]], [0.54207, 0.12511], atol=5e-6
    )
    assert set(found["method"]) == {"formula"}


@pytest.mark.parametrize(
    ("servers", "room", "load"), [(1, 1, 2.0), (3, 7, 2.0), (2, 5, 30.0), (40, 40, 45.0)]
)
def test_limited_room_is_a_birth_and_death_chain(servers, room, load):
    weights = np.cumprod([1, *(load / np.minimum(np.arange(1, room + 1), servers))])
    law, found = weights / weights.sum(), figures(desk(load, 1, servers=servers, room=room))["mean"]
    expected = [law[-1], law[servers:-1].sum(), law @ np.arange(room + 1)]
    np.testing.assert_allclose(
        found[["p_turned_away", "p_wait", "tasks_present"]], expected, rtol=1e-6, atol=1e-12
    )


# Whitt (2005), "Engineering Solution of a Basic Call-Center Model": P(no wait), P(give up), queue.
@pytest.mark.parametrize(
    ("laws", "published", "errors"),
    [
        ({"patience": "exponential"}, [0.4083, 0.0499, 5.092], [5e-5, 5e-5, 5e-4]),
        ({"patience": "lognormal", "patience_cv": 1}, [0.242, 0.0376, 11.42], [3e-3, 3e-4, 0.07]),
        pytest.param(
            {"service": "gamma", "cv": 0.5**0.5, "patience": "gamma", "patience_cv": 0.5**0.5},
            *([0.217, 0.0351, 11.52], [2e-3, 3e-4, 0.08]),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"service": "lognormal", "cv": 2, "patience": "lognormal", "patience_cv": 1},
            *([0.286, 0.0425, 11.55], [2e-3, 2e-4, 0.05]),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_whitts_table(laws, published, errors):
    found = figures(desk(102, 1, 1, servers=100, room=300, **laws)).loc[
        ["p_wait", "p_gave_up", "queue_length"]
    ]
    means = np.abs(found["mean"] - [1, 0, 0])
    assert (np.abs(means - published) < errors + 2 * found["mcse"]).all()
    assert (found["mcse"] < 1.5 * np.array(errors)).all()


def test_the_simulation_agrees_with_the_formula_on_every_measure(monkeypatch):
    model = desk(3.3, 1, 0.4, servers=3, room=8, patience="weibull", patience_cv=0.6)
    exact = figures(model, within=0.5)
    monkeypatch.setattr(predict_table, "lone_station", lambda situation: None)
    simulated = figures(model, within=0.5, effort=0.05)
    assert set(simulated["method"]) == {"formula", "simulation"}
    assert (
        abs(simulated["mean"] - exact["mean"]) <= 4 * simulated["mcse"] + 1e-3 * exact["mean"]
    ).all()


def test_a_rush_fills_a_delay_station_as_theory_says():
    values = {"arrival_rate": 10, "arrival_profile": [2, 0], "service_rate": {"desk": 1}}
    model = in_a_row(
        {"desk": {"discipline": "delay"}}, arrivals={"every": 2, "cycle": 4}, values=values
    )
    table = qjax.predict(model, by=1, effort=0.05).query("measure == 'tasks_present'")
    peak = 20 / (1 + np.exp(-2))
    rising = 20 - (20 - peak * np.exp(-2)) * -np.diff(stats.expon.sf([0, 1, 2]))
    expected = [10, *rising, *(peak * -np.diff(stats.expon.sf([0, 1, 2])))]
    assert table["period"].tolist() == ["", "0", "1", "2", "3"]
    assert (abs(table["mean"] - expected) < 4 * table["mcse"]).all()


RUSH = in_a_row(
    {"desk": {"servers": {"00:00": 3, "12:00": 5}, "patience": "exponential"}},
    time_unit="min",
    arrivals={"every": "6h", "cycle": "day"},
    values={
        **{"arrival_rate": 1, "arrival_profile": [0.3, 1, 2.2, 0.5]},
        **{"service_rate": {"desk": 0.4}, "patience_rate": {"desk": 0.1}},
    },
)


def test_scenarios_share_their_random_numbers():
    found = figures(RUSH, speed={"desk": 1.02}, effort=0.05).loc["waiting_time"]
    assert found["difference"] < -5 * found["difference_mcse"]
    assert found["difference_mcse"] < found["mcse"] / 3


def test_added_servers_are_those_of_a_larger_rota():
    more = figures(RUSH, add_servers={"desk": 1}, effort=0.02)
    same = figures(RUSH, rota={"desk": {"00:00": 4, "12:00": 6}}, effort=0.02)
    np.testing.assert_allclose(more["mean"], same["mean"], rtol=1e-9)


def test_staff_gives_erlang_cs_fourteen_agents():
    plan = qjax.staff(ERLANG_C, target=0.8, within="20s").iloc[0]
    assert (plan["servers"], plan["p_met"]) == (14, 1)
    assert plan["service_level"] == pytest.approx(0.88835, abs=5e-6)


def test_staff_meets_other_bounds():
    assert qjax.staff(ERLANG_C, max_utilisation=0.6)["servers"].item() == 17
    count = qjax.staff(ERLANG_A, max_gave_up=0.05)["servers"].item()
    gave_up = [
        figures(ERLANG_A, servers={"desk": n})["mean"]["p_gave_up"] for n in (count - 1, count)
    ]
    assert gave_up[0] > 0.05 > gave_up[1]


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (ERLANG_C, {"target": 1, "within": 1}, "No plan can meet"),
        (desk(5, 1, room=4), {"target": 0.9, "within": 1}, "no plan can meet.*`room`"),
        (ERLANG_C, {"target": 80, "within": 1}, "such as 0.8"),
        (ERLANG_C, {"target": 0.8}, "--within 20s"),
        (ERLANG_C, {"max_gave_up": 0.1}, "nobody gives up"),
        (ERLANG_C, {}, "what the plan must meet"),
    ],
)
def test_a_goal_that_cannot_be_met_is_refused(model, options, words):
    with pytest.raises(InputError, match=words):
        qjax.staff(model, **options)


@pytest.mark.slow
def test_a_plan_is_met_and_has_no_server_to_spare(tmp_path):
    plan = qjax.staff(RUSH, target=0.8, within=1, by="3h", effort=0.2)
    rota = dict(zip(plan["period"], plan["servers"], strict=True))

    def levels(table):
        found = qjax.predict(RUSH, rota={"desk": table}, by="3h", within=1, effort=0.1, seed=9)
        return found.query("measure == 'service_level' and period != ''").set_index("period")

    assert (levels(rota)["mean"] > 0.8).all() and (plan["p_met"] >= 0.9).all()
    for period in rota:
        fewer = levels(rota | {period: rota[period] - 1})
        assert (fewer["mean"] - 3 * fewer["mcse"]).min() < 0.8


@pytest.mark.slow
@pytest.mark.smoke
def test_a_plan_from_the_command_line_is_a_rota(tmp_path):
    (model := tmp_path / "m.toml").write_text(
        'arrivals = { every = 10, cycle = 20 }\nstations.desk = {}\nroutes = { entry = "desk", '
        'desk = "exit" }\n'
        "values = { arrival_rate = 2, arrival_profile = [1.6, 0.4], service_rate.desk = 1 }\n"
    )
    plan, picture, quick = tmp_path / "plan.csv", tmp_path / "day.svg", ("--effort", 0.05)
    goal = "--station", "desk", "--target", 0.8, "--within", 0.2
    run("staff", model, *goal, "--out", plan, "--plot", picture, *quick).succeeded()
    assert plan.read_text().startswith("station,period,servers,service_level,q2.5,q97.5,p_met")
    assert "Servers in the plan" in picture.read_text()
    out = run("predict", model, "--rota", f"desk={plan}", "--by", 10, *quick).succeeded().out
    assert "desk by interval, as changed" in out
    assert (
        "is the input" in run("predict", model, "--rota", f"desk={plan}", "--out", plan).refusal()
    )
