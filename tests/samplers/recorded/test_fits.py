"""Fits of logs that record every move, against closed forms and a plain simulator."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qjax
from qjax.logs.scales import prior_for
from tests.commands import run_json
from tests.queues import estimate, in_a_row, visits
from tests.samplers.agreement import LIMIT, assert_agrees, fit, table_of

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

STARTS = {"log": {"columns": {"start": "start"}}}
ROW = {"desk": (1, 1.0, 0.5, 0.2, 0.5), "lab": (3, 3.0, 1.0, 0.6, 1.0)}
TANDEM = in_a_row({"desk": {}, "lab": {"servers": 3}}, service="gamma")


def desk(keys=STARTS, **station):
    return in_a_row({"desk": station}, **keys)


def is_direct(found):
    return found.posterior.diagnostics["sampler"] == "recorded"


def test_exponential_service_has_its_gamma_posterior():
    table = visits(np.random.default_rng(0), 60, 0.6, ROW)
    found = fit(in_a_row(TANDEM.stations), table)
    prior = prior_for(found.network, found.log)
    for index, (name, own) in enumerate(table.groupby("station"), 1):
        work, row = (own["departure"] - own["start"]).sum(), estimate(found, "service_rate", name)
        exact = stats.gamma(prior.shape[index] + 60, scale=1 / (prior.rate[index] + work))
        assert abs(row["mean"] - exact.mean()) < LIMIT * row["mcse_mean"]
        assert row["sd"] == pytest.approx(exact.std(), rel=0.08)
    assert (found.method, is_direct(found)) == ("exact", True)


def scores(replicates, *, tick=None, share=1.0, cut=False, stated=TANDEM):
    """[replicate, parameter] how far the truth is from each estimate, in standard deviations."""
    truth = {("service_rate", "desk"): 1, ("service_rate", "lab"): 1 / 3}
    truth |= {("service_cv", "desk"): 0.5, ("service_cv", "lab"): 1}
    truth |= {("pickup_time", "desk"): 0.2, ("pickup_time", "lab"): 0.6}
    found = []
    for rng in map(np.random.default_rng, range(replicates)):
        table = visits(rng, 400, 0.65, ROW, tick)
        table["start"] = table["start"].where(rng.random(len(table)) < share)
        if cut:
            end, times = table["arrival"].iloc[380], ["arrival", "start", "departure"]
            table[times] = table[times].where(table[times] <= end)
        one = fit(stated, table.dropna(subset="arrival"), chains=1, draws=120, warmup=40)
        assert is_direct(one)
        rows = [estimate(one, *key) for key in truth]
        found.append([(r["mean"] - t) / r["sd"] for r, t in zip(rows, truth.values(), strict=True)])
    return np.array(found)


def is_calibrated(found):
    """Each column has a mean of 0 and a standard deviation of 1, within their errors."""
    mean, spread = (
        found.mean(0) * np.sqrt(len(found)),
        np.log(found.std(0)) * np.sqrt(2 * len(found)),
    )
    return np.abs([mean, spread]).max() < LIMIT


SPOILT = {}, {"tick": 0.25, "cut": True}, {"share": 0.4, "tick": 0.1}


@pytest.mark.parametrize(
    ("spoilt", "replicates"),
    [
        ({"share": 0.7, "cut": True}, 5),
        *(pytest.param(s, 100, marks=pytest.mark.slow) for s in SPOILT),
    ],
)
def test_services_and_pickups_are_calibrated(spoilt, replicates):
    found = scores(replicates, **spoilt)
    assert is_calibrated(found), (found.mean(0), found.std(0))


def test_calibration_fails_if_waits_for_a_server_pass_for_pickups():
    stated = in_a_row({"desk": {}, "lab": {"servers": 5}}, service="gamma")
    assert not is_calibrated(scores(5, stated=stated))


@pytest.mark.parametrize(("servers", "tick"), [(None, 1.0), (50, 1.0), (300, 1 / 60)])
def test_crowds_on_a_coarse_clock(servers, tick):
    station = {"servers": servers} if servers else {"discipline": "delay"}
    made = {"desk": (servers or 10_000, 5.0, 0.3, 0.0, 1.0)}
    table = visits(np.random.default_rng(1), 4000, 0.95 * (servers or 100) / 5, made, tick)
    found = fit(desk({"service": "gamma"}, **station), table[["arrival", "departure"]], draws=150)
    for parameter, truth in {"service_rate": 0.2, "service_cv": 0.3}.items():
        row = estimate(found, parameter, "desk")
        assert abs(row["mean"] - truth) < 3.5 * row["sd"] < 0.05 * truth
    assert is_direct(found)
    assert any("rounded apart" in note for note in found.posterior.notes) == (servers == 50)


def test_the_order_of_a_tie_is_sampled_where_it_matters():
    """Two come together and find one of two servers free. Either can have taken it."""
    rows = [(run, *times) for run in range(700) for times in [(0, 10), (5, 30), (5, 40)]]
    table = pd.DataFrame(rows, columns=["realization", "arrival", "departure"])
    model = desk({"service": "gamma", "values": {"arrival_rate": 1}}, servers=2, rate=0.05, cv=0.4)
    log, law = qjax.read_log(table, model, tick=0.01), stats.gamma(0.4**-2, scale=20 * 0.4**2)
    path = qjax.sample_paths(model, log).query("leave == 30")
    one, other = law.pdf([25, 30]).prod(), law.pdf([20, 35]).prod()
    first = int(np.isclose(path["service"], 25).sum())
    assert stats.binomtest(first, 700, one / (one + other)).pvalue > 1e-4
    assert first + np.isclose(path["service"], 20).sum() == 700


@pytest.mark.slow
@pytest.mark.parametrize("discipline", ["fcfs", "ps", "lcfs", "priority", "preemptive", "delay"])
def test_it_agrees_with_the_path_sampler(discipline):
    station = {"discipline": discipline, "servers": 2}
    station |= {"priority": ["b", "a"]} if discipline in ("priority", "preemptive") else {}
    values = {"arrival_rate": 0.7, "service_rate": {"desk": 1.0}, "service_cv": {"desk": 0.6}}
    keys = {"service": "weibull", "classes": ["a", "b"], "values": values, "window_start": 0}
    model = desk(keys, **station)
    table = qjax.simulate(model, realizations=8, horizon=9, seed=2).query("time < 9")
    found = fit(model, table)
    assert is_direct(found)
    assert_agrees(found, table_of(fit(model, table, method="gibbs")))


def test_the_case_of_a_delay_before_each_start(cases, tmp_path):
    model = desk(STARTS | {"service": "gamma"}, servers=3)
    found = fit(model, cases / "with_start.csv", out=tmp_path, report=False)
    row, logged = estimate(found, "service_rate", "desk"), pd.read_csv(cases / "with_start.csv")
    assert 1 / row["mean"] == pytest.approx(29.15, rel=0.04)
    stored = qjax.load_fit(tmp_path)
    assert (run_json(tmp_path)["format"], len(stored.log.call_time)) == (2, 40)
    table = qjax.reconstruct(stored, draws=20).astype({"task": int}).sort_values("task")
    np.testing.assert_allclose(table["waiting_q95"], logged["start"] - logged["arrival"])
    assert table["waiting_mean"].mean() == pytest.approx(15.07, abs=0.01)


@pytest.mark.parametrize("name", ["intervals.csv", "lifecycle.csv", "process.xes"])
def test_starts_with_no_arrivals(cases, name):
    found = fit(qjax.load_model(cases / "tandem.toml"), cases / name, draws=300)
    for station, mean in {"desk": 58.3, "lab": 108.6}.items():
        assert 1 / estimate(found, "service_rate", station)["mean"] == pytest.approx(mean, rel=0.15)
    assert any("wait at its first station is unknown" in said for said in found.warnings)


def test_the_case_of_half_hour_slots(cases):
    found = fit(desk({"time_unit": "min"}, discipline="delay"), cases / "slots.csv")
    row = estimate(found, "service_rate", "desk")
    assert row["q2.5"] < 1 / 54 < row["q97.5"]
    assert is_direct(found)


def test_too_few_servers_are_a_conflict_that_names_the_count(cases):
    with pytest.raises(qjax.InputError, match=r"(?s)task 5 \(row 6\).* needs 3 servers where"):
        qjax.check(desk(servers=2), cases / "with_start.csv")
    found = fit(desk(servers=2), cases / "with_start.csv", set_aside=True, draws=20)
    assert len(found.log.tasks) < 40
    assert any(sentence.startswith("Set aside") for sentence in found.warnings)


def test_a_crowd_with_too_few_servers_is_refused_without_a_lattice():
    table = visits(np.random.default_rng(1), 3000, 9.0, {"desk": (50, 5.0, 1.0, 0.0, 1.0)}, 1.0)
    with pytest.raises(qjax.InputError, match=r"needs (4\d|50) servers where the model has 30"):
        qjax.check(desk({}, servers=30), table[["arrival", "departure"]])


def test_a_start_that_no_route_explains():
    rows = [(1, "arrival"), (2, "start"), (3, "start"), (4, "departure")]
    table = pd.DataFrame(rows, columns=["time", "event"]).assign(task="a")
    with pytest.raises(qjax.InputError, match="Each start needs a visit of its own"):
        qjax.check(desk({}), table)


def test_starts_out_of_turn_are_followed_and_said():
    values = {"arrival_rate": 1.7, "service_rate": {"desk": 1.0}, "strictness": {"desk": 0.6}}
    loose = desk({"values": values | {"pickup_time": {"desk": 0}}}, servers=2, discipline="loose")
    table = qjax.simulate(loose, horizon=900, seed=1)
    row = estimate(fit(loose, table, draws=200), "strictness", "desk")
    assert abs(row["mean"] - 0.6) < 3.5 * row["sd"] < 0.1
    strict = fit(desk({}, servers=2), table, draws=200)
    assert any("started out of turn" in sentence for sentence in strict.warnings)
    assert estimate(strict, "pickup_time", "desk")["q97.5"] < 0.01


def test_starts_are_not_used_where_servers_are_shared(cases):
    with pytest.warns(qjax.QjaxWarning, match="The starts at desk are not used"):
        qjax.check(desk(discipline="ps"), cases / "with_start.csv")


def test_an_unfinished_task_at_an_unknown_station_is_said():
    stations = {name: {} for name in "abc"}
    model = qjax.Model(
        stations=stations, routes={"entry": "a", "a": ["b", "c"], "b": "exit", "c": "exit"}
    )
    rows = [(1, "a", 1, 1, 2), (1, "b", 2, 3, 4), (2, "a", 3, 3, 5)]
    found = fit(
        model, pd.DataFrame(rows, columns=["task", "station", "arrival", "start", "departure"])
    )
    assert any("1 unfinished task" in sentence for sentence in found.warnings)
    assert estimate(found, "routing", "a")["mean"] == pytest.approx(2 / 3, abs=0.02)


def test_compare_ranks_the_laws_of_recorded_services():
    table = visits(np.random.default_rng(0), 300, 0.5, ROW)
    laws = "exponential", "gamma"
    fits = {law: fit(in_a_row(TANDEM.stations, service=law), table, draws=100) for law in laws}
    ranked, own = qjax.compare(fits), table.query("station == 'desk'").eval("departure - start")
    gain = stats.gamma(*stats.gamma.fit(own, floc=0)).logpdf(own) - stats.expon(
        0, own.mean()
    ).logpdf(own)
    assert ranked["fit"].tolist() == ["gamma", "exponential"]
    assert ranked["elpd_diff"].iloc[1] == pytest.approx(2 - gain.sum(), abs=4)
    with pytest.raises(qjax.InputError, match="one has 600 recorded starts and the other 0"):
        qjax.compare([fits["gamma"], fit(TANDEM, table.drop(columns="start"), draws=50)])


def test_the_ticket_counters_with_their_starts(data):
    names = {
        "realization": "Session",
        "arrival": "Arrive",
        "start": "Serv_start",
        "departure": "Serv_end",
    }
    model = desk({"service": "gamma", "log": {"columns": names}}, servers={"column": "Servers"})
    found, logged = (
        fit(model, data / "ticket-counters.csv", draws=200),
        pd.read_csv(data / "ticket-counters.csv"),
    )
    assert 1 / estimate(found, "service_rate", "desk")["mean"] == pytest.approx(34.15, rel=0.02)
    assert estimate(found, "pickup_time", "desk")["mean"] == pytest.approx(3, abs=0.5)
    assert any("conflict with the servers" in sentence for sentence in found.warnings)
    waits = (
        pd.to_timedelta(logged["Serv_start"]) - pd.to_timedelta(logged["Arrive"])
    ).dt.total_seconds()
    table = qjax.reconstruct(found, draws=20).astype({"task": int}).sort_values("task")
    np.testing.assert_allclose(table["waiting_mean"], waits.clip(0), atol=1e-9)


def test_a_ward_with_dates_alone_and_patients_inside_at_both_ends():
    made = {"desk": (10_000, 5.0, 1.0, 0.0, 1.0)}
    table = visits(np.random.default_rng(0), 24_000, 500, made, 1.0)[["arrival", "departure"]]
    table = table.query("departure >= 40 and arrival <= 46")
    found = fit(
        desk({}, discipline="delay"),
        table.where((table >= 40) & (table <= 46)).assign(task=table.index),
        draws=100,
    )
    for row, truth in zip(found.summary.itertuples(), (500, 0.2), strict=True):
        assert abs(row.mean - truth) < 3.5 * row.sd < 0.07 * truth


def test_services_of_no_length_are_named_and_do_not_outweigh_the_rest():
    table = visits(np.random.default_rng(0), 500, 0.5, {"desk": (1, 1.0, 0.5, 0.0, 1.0)})
    table.loc[::50, "departure"] = table["start"]
    found = fit(desk(service="lognormal"), table.drop(columns="station"), draws=100)
    assert 1 / estimate(found, "service_rate", "desk")["mean"] == pytest.approx(1, abs=0.2)
    assert any("have no length, at desk (10)" in sentence for sentence in found.warnings)


def test_a_lost_time_is_not_blamed_on_the_others():
    table = visits(np.random.default_rng(0), 300, 0.7, {"desk": (1, 1.0, 0.5, 0.0, 1.0)})
    table = table.drop(columns="station")
    table.loc[5, "departure"] = np.nan
    with pytest.raises(qjax.InputError, match=r"held to the end by task 5 \(row 5\)"):
        qjax.check(desk(), table)
    table.loc[5, "start"] = np.nan
    assert not any("out of turn" in said for said in fit(desk(), table, draws=10).warnings)


def test_a_priority_that_is_not_kept_is_said():
    rng = np.random.default_rng(0)
    table = visits(rng, 400, 0.9, {"desk": (1, 1.0, 0.5, 0.0, 1.0)}).drop(columns="station")
    with pytest.warns(qjax.QjaxWarning, match="out of the order of `priority`"):
        qjax.check(
            desk(discipline="priority", priority=["a", "b"]),
            table.assign(**{"class": rng.choice(["a", "b"], 400)}),
        )
