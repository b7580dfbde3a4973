"""The simulator on a real day: against Ciw, against itself in JAX, and across scenarios."""

from dataclasses import replace

import ciw
import numpy as np
import pandas as pd
import pytest

import qjax
from qjax import Model, QjaxWarning
from qjax.dynamics.simulation import engine
from tests.queues import in_a_row

DAYS, HORIZON = 150, 120.0
ROTA = {0: 2, 30: 0, 45: 3, 80: 0, 95: 1}


def by_ciw(seed):
    """At a change of shift Ciw replaces every server, so here all are parted by breaks."""
    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1.2)],
        service_distributions=[ciw.dists.Gamma(4, 0.4)],
        number_of_servers=[ciw.Schedule(list(ROTA.values()), [*list(ROTA)[1:], 1e6])],
        reneging_time_distributions=[
            ciw.dists.Lognormal(np.log(6) - np.log(2) / 2, np.log(2) ** 0.5)
        ],
        baulking_functions=[lambda n, **_: float(n >= 7)],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(HORIZON + 200)
    records = pd.DataFrame(simulation.get_all_records()).query("arrival_date < @HORIZON")
    kind = records["record_type"]
    wait = records.loc[kind == "service", "waiting_time"].sum()
    return (kind == "service").sum(), (kind == "renege").sum(), (kind == "baulk").sum(), wait


def by_qjax(**changes):
    station = {"servers": ROTA, "cv": 0.5, "patience": "lognormal", "patience_cv": 1, "room": 7}
    values = {
        "arrival_rate": 1.2,
        "service_rate": {"desk": 1 / 1.6},
        "patience_rate": {"desk": 1 / 6},
    }
    model = in_a_row({"desk": station | changes}, service="gamma", values=values)
    log, path = qjax.simulate(model, realizations=10 * DAYS, horizon=HORIZON, hidden=True)
    counts = log.groupby("realization")["outcome"].value_counts().unstack(fill_value=0)
    waits = path[~path["gave_up"]].groupby("realization")["waiting"].sum()
    return np.column_stack([counts[["served", "gave up", "turned away"]], waits])


@pytest.fixture(scope="module")
def from_ciw():
    return np.array([by_ciw(seed) for seed in range(DAYS)], float)


def scores(one, other):
    return abs(one.mean(0) - other.mean(0)) / np.hypot(
        *(x.std(0) / len(x) ** 0.5 for x in (one, other))
    )


def test_a_rota_with_patience_and_room_agrees_with_ciw(from_ciw):
    assert scores(by_qjax(), from_ciw).max() < 4


@pytest.mark.parametrize("bug", [{"room": 6}, {"patience_cv": 0.6}, {"servers": ROTA | {95: 2}}])
def test_a_planted_bug_disagrees_with_ciw(bug, from_ciw):
    assert scores(by_qjax(**bug), from_ciw).max() > 4


def test_services_in_progress_finish_when_the_count_falls():
    values = {"arrival_rate": 50, "service_rate": {"desk": 0.1}}
    model = in_a_row(
        {"desk": {"servers": {0: 3, 5: 1}, "cv": 0.01}}, service="gamma", values=values
    )
    path = qjax.simulate(model, horizon=0.2, hidden=True)[1]
    np.testing.assert_allclose(path["leave"][:5], [10, 10, 10, 20, 30], atol=0.6)


def test_tasks_that_wait_when_a_rota_ends_have_no_departure():
    values = {"arrival_rate": 1, "service_rate": {"desk": 5}}
    with pytest.warns(QjaxWarning, match="still wait"):
        log = qjax.simulate(
            in_a_row({"desk": {"servers": {0: 1, 10: 0}}}, values=values), horizon=30
        )
    assert log.query("event == 'departure'")["time"].max() < 12 < log["time"].max()


def test_arrivals_follow_the_profile_and_vary_by_day():
    values = {"arrival_rate": 40, "arrival_profile": [0, 3, 1], "arrival_cv": 0.3}
    values["service_rate"] = {"desk": 1}
    model = in_a_row(
        {"desk": {"discipline": "delay"}}, arrivals={"every": 1, "cycle": 3}, values=values
    )
    time = qjax.simulate(model, horizon=1200).query("event == 'arrival'")["time"]
    counts = np.bincount(time.astype(int), minlength=1200).reshape(-1, 3)
    np.testing.assert_allclose(counts.mean(0), [0, 120, 40], rtol=4 * 0.35 / 20)
    assert np.sqrt(counts.sum(1).var() - 160) / 160 == pytest.approx(0.3, abs=4 * 0.3 / 28)


def test_varying_servers_keep_near_their_level():
    """Under a queue that never clears, the departures count the servers."""
    values = {"arrival_rate": 9, "service_rate": {"desk": 1}, "servers": {"desk": 5}}
    values["server_spread"] = {"desk": 0.6}
    model = in_a_row({"desk": {"servers": "varying", "room": 40}}, values=values)
    log = qjax.simulate(model, horizon=3000)
    assert (log["outcome"] == "served").sum() / 3000 == pytest.approx(5, abs=0.2)


BUSY = Model(
    classes=["a", "b"],
    service="weibull",
    stations={
        "desk": {"servers": "varying", "discipline": "loose", "priority": ["a", "b"], "room": 9},
        "lab": {"servers": {0: 2, 20: 0, 25: 3}, "discipline": "priority", "priority": ["b", "a"]},
        "rest": {"discipline": "delay", "service": "lognormal"},
    },
    routes={
        "entry": "desk",
        "desk": {"desk": 0.2, "lab": 0.8},
        "lab": {"rest": 0.5, "exit": 0.5},
        "rest": "exit",
    },
    values={
        "arrival_rate": 1.2,
        "service_rate": {"desk": 1.0, "lab": 1.0, "rest": 0.5},
        "service_cv": {"desk": 0.7, "lab": 1.3, "rest": 0.5},
        **{"servers": {"desk": 3}, "strictness": {"desk": 0.6}, "priority_share": {"desk": 0.5}},
        **{"patience_rate": {"desk": 0.3}, "patience_cv": {"desk": 0.8}},
        **{"pickup_time": {"desk": 0.1}, "pickup_share": {"desk": 0.5}},
    },
)
BUSY = replace(
    BUSY, stations=BUSY.stations | {"desk": replace(BUSY.stations["desk"], patience="gamma")}
)
PLAIN = in_a_row(
    {"desk": {"discipline": "loose", "servers": 2}},
    arrivals={"every": 10, "cycle": 20},
    values={
        "arrival_rate": 1.7,
        "arrival_profile": [1.5, 0.5],
        "service_rate": {"desk": 1},
        "strictness": {"desk": 0.5},
    },
)


@pytest.mark.slow
@pytest.mark.parametrize("model", [BUSY, PLAIN], ids=["busy", "plain"])
def test_the_special_case_draws_the_kernels_own_path(model, monkeypatch):
    quick = [
        qjax.simulate(model, realizations=3, horizon=60, seed=s, hidden=True) for s in range(5)
    ]
    monkeypatch.setattr(engine, "runs_whole", lambda network: False)
    for seed, tables in enumerate(quick):
        general = qjax.simulate(model, realizations=3, horizon=60, seed=seed, hidden=True)
        pd.testing.assert_frame_equal(tables[1], general[1], atol=1e-9)
        assert tables[0]["event"].value_counts().equals(general[0]["event"].value_counts())


def test_another_rota_leaves_each_task_its_work_and_route():
    def served(count):
        with pytest.warns(QjaxWarning, match="Change the model"):
            path = qjax.simulate(BUSY, horizon=60, servers={"lab": count}, hidden=True)[1]
        return path.query("station != 'desk'")[["task", "station", "service"]]

    pd.testing.assert_frame_equal(served(1), served(4), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("discipline", ["ps", "lcfs"])
def test_a_station_that_shares_or_interrupts_does_no_work_while_closed(discipline):
    values = {"arrival_rate": 0.8, "service_rate": {"desk": 1}}
    model = in_a_row(
        {"desk": {"discipline": discipline, "servers": {0: 2, 10: 0, 20: 1}}}, values=values
    )
    path = qjax.simulate(model, realizations=60, horizon=20, hidden=True)[1]
    assert not path["leave"].between(10, 20).any()
    assert path["service"].mean() == pytest.approx(1, abs=4 / len(path) ** 0.5)
    late = path[path["leave"] > 20].groupby("realization")
    assert (late["leave"].max() - 20 <= late["service"].sum() + 1e-9).all()
