"""`predict` against textbook formulas, the paper's Table 4 and Ciw."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import qjax
from qjax.analyses.predict import long_run
from qjax.cli import main
from qjax.model.network import resolve
from qjax.model.values import theta_from
from qjax.samplers.contract import Posterior
from tests.ciw_logs import Node, ciw_model, ciw_visits

pytestmark = pytest.mark.filterwarnings("ignore:the simulation of .* leaves an error")
QUICK = 0.03  # an effort for tests that read no simulated figure


def made_up(model, spread=0.0, draws=400, log=None):
    """A fit whose rates are log-normal about the model's values."""
    network = resolve(model)
    theta = np.tile(theta_from(network), (draws, 1))
    rates = network.indices("arrival_rate") + network.indices("service_rate")
    theta[:, rates] *= np.exp(spread * np.random.default_rng(0).normal(size=(draws, len(rates))))
    if log is None:
        log = pd.DataFrame({"class": network.classes[0], "arrival": [0.25], "departure": [0.75]})
    posterior = Posterior(theta.reshape(2, draws // 2, -1), "exact", {}, {"sample": 1.0})
    fit = qjax.Fit(network, qjax.read_log(log, model), posterior)
    fit.warnings = []  # Its log is only a placeholder.
    return fit


def fit_of(nodes, arrivals, routing=None, **options):
    return made_up(ciw_model(nodes, arrivals, horizon=1, routing=routing), **options)


def row(table, measure, station="", task_class=""):
    return table.set_index(["measure", "station", "class"]).loc[measure, station, task_class]


def assert_exact(table, expected, side=""):
    for key, value in expected.items():
        found = row(table, *key)
        assert found[f"{side}method"] == "formula", key
        assert found[f"{side}mean"] == pytest.approx(value, rel=2e-5), key


def erlang(servers, work):
    queued = work**servers / math.factorial(servers) / (1 - work / servers)
    return queued / (queued + sum(work**n / math.factorial(n) for n in range(servers)))


def test_mm1_as_fitted_and_as_changed():
    table = qjax.predict(
        fit_of([Node({"all": 2.0})], {"all": 1.0}), arrivals=2.4, speed={"s0": 1.5}
    )
    assert list(table)[:6] == ["measure", "station", "class", "mean", "q2.5", "q97.5"]
    assert not table.duplicated(["measure", "station", "class"]).any()
    for side, arrival, rate in ("fitted_", 1.0, 2.0), ("", 2.4, 3.0):
        rho, gap = arrival / rate, rate - arrival
        expected = {
            ("p_unstable",): 0,
            ("utilisation", "s0"): rho,
            ("queue_length", "s0"): rho**2 / (1 - rho),
            ("tasks_present", "s0"): rho / (1 - rho),
            ("waiting_time", "s0", "all"): rho / gap,
            ("waiting_time_p95", "", "all"): math.log(20 * rho) / gap,
            ("processing_time", "", "all"): 1 / rate,
            ("sojourn_time", "", "all"): 1 / gap,
            ("sojourn_time_p95", "", "all"): math.log(20) / gap,
            ("overall_sojourn_time",): 1 / gap,
        }
        assert_exact(table, expected, side)


@pytest.mark.parametrize(("servers", "work"), [(2, 1.5), (5, 0.7), (40, 37.0), (3, 2.997)])
def test_mmc(servers, work):
    fit = fit_of([Node({"all": 1.0}, servers=50)], {"all": work})
    full, gap = erlang(servers, work), servers - work

    def survival(t):
        return math.exp(-t) + full * (math.exp(-t) - math.exp(-gap * t)) / (gap - 1)

    expected = {
        ("utilisation", "s0"): work / servers,
        ("queue_length", "s0"): full * work / gap,
        ("sojourn_time", "", "all"): 1 + full / gap,
        ("waiting_time_p95", "s0", "all"): max(math.log(20 * full) / gap, 0),
        ("sojourn_time_p95", "", "all"): brentq(lambda t: survival(t) - 0.05, 0, 1e5),
    }
    assert_exact(qjax.predict(fit, servers={"s0": servers}), expected)


def test_jackson_with_a_loop():
    nodes = [Node({"all": 3.0}), Node({"all": 1.0}, servers=2), Node({"all": 0.5}, "delay")]
    routing = [[0, 0.6, 0.2], [0.5, 0, 0], [0, 0, 0]]
    flow = np.linalg.solve(np.eye(3) - np.array(routing).T, [1.0, 0, 0])
    present = [flow[0] / (3 - flow[0]), flow[1] / (1 - (flow[1] / 2) ** 2), 2 * flow[2]]
    table = qjax.predict(fit_of(nodes, {"all": 1.0}, routing), effort=QUICK)
    expected = {("tasks_present", f"s{index}"): value for index, value in enumerate(present)}
    expected["sojourn_time", "", "all"] = sum(present)
    expected["processing_time", "", "all"] = flow @ [1 / 3, 1, 2]
    expected["waiting_time_p95", "s2", "all"] = 0
    assert_exact(table, expected)
    assert row(table, "sojourn_time_p95", "", "all")["method"] == "simulation"


def test_the_sojourns_of_a_tandem_add_up_independently():
    fit = fit_of([Node({"all": 2.0}), Node({"all": 4.0})], {"all": 1.0})
    p95 = brentq(lambda t: 1.5 * math.exp(-t) - 0.5 * math.exp(-3 * t) - 0.05, 0, 99)
    assert_exact(qjax.predict(fit, effort=QUICK), {("sojourn_time_p95", "", "all"): p95})


@pytest.mark.parametrize(
    ("discipline", "waits"),
    [
        # The utilisations are 0.2 and 0.5, and the mean residual work is 0.1 + 1.
        ("priority", (1.1 / 0.8, 1.1 / 0.8 / 0.3)),
        ("fcfs", (1.1 / 0.3, 1.1 / 0.3)),
        ("ps", (0.5 * 0.7 / 0.3, 2 * 0.7 / 0.3)),
        ("lcfs", (0.5 * 0.7 / 0.3, 2 * 0.7 / 0.3)),
    ],
)
def test_two_classes_at_one_server(discipline, waits):
    fit = fit_of([Node({"a": 2.0, "b": 0.5}, discipline)], {"a": 0.4, "b": 0.25})
    expected = {
        ("waiting_time", "s0", "a"): waits[0],
        ("sojourn_time", "", "b"): waits[1] + 2,
        ("queue_length", "s0"): 0.4 * waits[0] + 0.25 * waits[1],
        ("class_utilisation", "s0", "b"): 0.5,
        ("overall_waiting_time",): (0.4 * waits[0] + 0.25 * waits[1]) / 0.65,
    }
    assert_exact(qjax.predict(fit, effort=QUICK), expected)


def test_one_class_can_grow_alone():
    fit = fit_of([Node({"a": 2.0, "b": 0.5})], {"a": 0.4, "b": 0.25})
    assert_exact(qjax.predict(fit, arrivals={"a": 2}), {("utilisation", "s0"): 0.9})


@pytest.mark.filterwarnings("ignore:too few tasks")
def test_processing_times_match_table_4(models):
    model = qjax.load_model(models / "feedback.toml")
    published = [1.796, 0.985, 1.400, 1.856, 1.588, 1.971, 0.920]
    published += [1.828, 1.701, 2.263, 3.173, 1.442, 1.818, 3.877]
    table = qjax.predict(made_up(model, draws=10), effort=0.1)
    ours = table[(table["measure"] == "processing_time") & (table["station"] == "")]
    assert ours["class"].tolist() == list(model.classes)
    np.testing.assert_allclose(ours["mean"], published, rtol=0.03)


def scores_against_ciw(runs, horizon, effort, speed=1.0):
    nodes = [
        Node({"a": 2.5, "b": 0.8}, "priority"),
        Node({"a": 0.4, "b": 1.0}, "fcfs", 2),
        Node({"a": 1.0, "b": 2.0}, "ps"),
    ]
    arrivals, routing = {"a": 0.35, "b": 0.3}, [[0, 0.9, 0], [0.2, 0, 0.8], [0, 0, 0]]
    table = qjax.predict(fit_of(nodes, arrivals, routing), speed={"s1": speed}, effort=effort)
    visits = ciw_visits(nodes, arrivals, horizon=horizon, realizations=runs, routing=routing)
    stays = visits.groupby(["realization", "task", "class"], as_index=False).agg(
        enter=("enter", "min"), leave=("leave", "max")
    )
    spans = pd.concat([visits, stays.assign(station="")], ignore_index=True)
    spans = spans[spans["enter"].between(100, horizon - 100)]
    scores = []
    for (station, name), group in spans.groupby(["station", "class"]):
        time = group["leave"] - group["enter"]
        mean, p95 = (row(table, m, station, name) for m in ("sojourn_time", "sojourn_time_p95"))
        assert mean["method"] == p95["method"] == "simulation"
        # A percentile is judged by the share of Ciw's times beyond it.
        beyond = [(time > p95["mean"] + shift * p95["mcse"]).mean() for shift in (-1, 1)]
        for values, ours, error in (
            (time, mean["mean"], mean["mcse"]),
            (time > p95["mean"], 0.05, (beyond[0] - beyond[1]) / 2),
        ):
            by_run = values.groupby(group["realization"]).mean()
            scores.append(abs(by_run.mean() - ours) / np.hypot(by_run.sem(), error))
    return scores


@pytest.mark.slow
def test_agrees_with_ciw_where_there_is_no_formula():
    assert max(scores_against_ciw(25, 1500, 0.3)) < 4


@pytest.mark.slow
def test_agrees_closely_with_ciw_and_notices_a_wrong_speed():
    assert max(scores_against_ciw(30, 10_000, 1)) < 4
    assert max(scores_against_ciw(30, 10_000, 1, speed=1.05)) > 4


def test_the_posterior_is_carried_through():
    fit = fit_of([Node({"all": 2.0})], {"all": 1.0}, spread=0.1)
    arrival, rate = fit.posterior.theta.reshape(400, -1)[:, :2].T
    sojourn = 1 / (rate - arrival)
    table = qjax.predict(fit)
    for measure, values in ("sojourn_time", sojourn), ("sojourn_time_p95", math.log(20) * sojourn):
        found = row(table, measure, "", "all")[["mean", "q2.5", "median", "q97.5"]].tolist()
        expected = [values.mean(), *np.quantile(values, [0.025, 0.5, 0.975])]
        np.testing.assert_allclose(found, expected, rtol=2e-5)


def test_an_overloaded_network_has_no_waits():
    fit = fit_of([Node({"all": 2.0})], {"all": 1.0})
    with pytest.warns(qjax.QjaxWarning, match="changed network is unstable with probability 1.*s0"):
        table = qjax.predict(fit, arrivals=2)
    assert_exact(table, {("p_unstable",): 1, ("utilisation", "s0"): 1, ("p_overloaded", "s0"): 1})
    waits = table[table["measure"].str.contains("waiting|sojourn|queue|present")]
    assert waits[["mean", "q2.5", "median", "q97.5"]].isna().all(axis=None)
    assert waits["note"].eq("probably unstable").all()
    assert waits["fitted_mean"].notna().all()


def test_a_posterior_that_reaches_saturation_says_what_is_conditional():
    fit = fit_of([Node({"all": 1.0})], {"all": 0.88}, spread=0.1)
    arrival, rate = fit.posterior.theta.reshape(400, -1)[:, :2].T
    stable = np.sort(1 / (rate - arrival)[rate > arrival])
    with pytest.warns(qjax.QjaxWarning, match="only if it is stable.*infinite"):
        table = qjax.predict(fit)
    assert 0.1 < row(table, "p_unstable")["mean"] == np.mean(arrival >= rate)
    found, cut = row(table, "sojourn_time", "", "all"), len(stable) // 40
    assert found["median"] == pytest.approx(np.median(stable))
    assert found["mean"] == pytest.approx(stable[cut:-cut].mean())
    assert found["note"] == "if stable; trimmed mean"


def test_says_when_it_is_too_near_saturation_to_simulate():
    fit = fit_of([Node({"all": 1.0}, "ps")], {"all": 0.93})
    with pytest.warns(qjax.QjaxWarning, match="too near saturation"):
        table = qjax.predict(fit, effort=0.1)
    assert_exact(table, {("sojourn_time", "", "all"): 1 / 0.07})
    assert row(table, "sojourn_time_p95", "", "all")["note"] == "extrapolated near saturation"


def test_says_when_a_simulation_could_never_settle():
    fit = fit_of([Node({"all": 1e-5}, "delay"), Node({"all": 2.0}, "ps")], {"all": 1.0})
    with pytest.warns(qjax.QjaxWarning, match="settles too slowly"):
        table = qjax.predict(fit)
    assert_exact(table, {("sojourn_time", "", "all"): 1e5 + 1})
    assert np.isnan(row(table, "sojourn_time_p95", "", "all")["mean"])


def test_notices_instability_that_utilisation_does_not_show():
    """Rybko and Stolyar's network: the two urgent stages starve each other."""
    model = qjax.Model(
        stations={
            "left": {
                "discipline": "priority",
                "priority": ["b2", "a"],
                "rate": {"a": 20, "b2": 1.4},
            },
            "right": {
                "discipline": "priority",
                "priority": ["a2", "b"],
                "rate": {"b": 20, "a2": 1.4},
            },
        },
        routes={
            **{"entry:a": "left", "left:a": "right:a2", "right:a2": "exit"},
            **{"entry:b": "right", "right:b": "left:b2", "left:b2": "exit"},
        },
        classes=["a", "b", "a2", "b2"],
        values={"arrival_rate": 1.0},
    )
    with pytest.warns(qjax.QjaxWarning, match="keep growing"):
        table = qjax.predict(made_up(model), effort=0.1)
    assert row(table, "utilisation", "left")["mean"] < 0.8
    assert row(table, "sojourn_time", "", "a")["note"] == "did not settle"


def test_a_rare_class_is_left_empty_rather_than_guessed():
    fit = fit_of([Node({"a": 2.0, "b": 2.0}, "ps")], {"a": 1.0, "b": 1e-5})
    with pytest.warns(qjax.QjaxWarning, match="too few tasks"):
        table = qjax.predict(fit, effort=QUICK)
    assert row(table, "sojourn_time_p95", "", "b")["note"] == "too rare to simulate"
    assert row(table, "sojourn_time_p95", "", "a")["mean"] > 1


def test_the_same_seed_gives_the_same_table_and_a_short_simulation_warns(monkeypatch):
    fit = fit_of([Node({"all": 1.0}, "ps")], {"all": 0.7})
    monkeypatch.setattr(long_run, "_BUDGET", 3e4)
    with pytest.warns(qjax.QjaxWarning, match="Four times the --effort"):
        first, again, other = (qjax.predict(fit, seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


def test_servers_that_vary_are_taken_at_their_usual_count():
    model = ciw_model([Node({"all": 1.0}, servers={"column": "staff"})], {"all": 1.5}, horizon=1)
    log = {
        "realization": [1, 2, 3],
        "arrival": [0, 0, 0],
        "departure": [1, 2, 50],
        "staff": [2, 2, 3],
    }
    fit = made_up(replace(model, window_end=None), log=pd.DataFrame(log))
    with pytest.warns(qjax.QjaxWarning, match="from 2 to 3 servers.*has 3"):
        assert_exact(qjax.predict(fit), {("utilisation", "s0"): 0.5})


@pytest.mark.slow
def test_chains_that_disagree_are_not_passed_over():
    sound = fit_of([Node({"all": 2.0})], {"all": 0.5}, spread=0.01)
    apart = replace(sound.posterior, theta=sound.posterior.theta * [[[1.0]], [[1.5]]])
    with pytest.warns(qjax.QjaxWarning) as said:
        qjax.predict(qjax.Fit(sound.network, sound.log, apart))
    assert "From the fit: The chains disagree" in str(said[0].message)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("predict") / "fit"
    fit_of([Node({"=1+1": 2.0, "b": 1.0})], {"=1+1": 0.5, "b": 0.25}).save(folder, report=False)
    return str(folder)


def test_the_command_prints_both_networks_and_writes_safe_names(folder, tmp_path, capsys):
    out = tmp_path / "what-if.csv"
    assert main(["predict", folder, "--arrivals", "1.5", "--out", str(out)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "Changed: arrivals x 1.5"
    utilisation = next(line for line in lines if "utilisation" in line)
    assert 0 < utilisation.index("0.500") < utilisation.index("0.750")
    assert set(pd.read_csv(out)["class"].dropna()) == {"'=1+1", "b"}
    assert main(["predict", folder, "--arrivals", "b=4"]) == 0
    printed = capsys.readouterr()
    assert "fitted 0, changed 1" in printed.out
    assert "probably unstable" in printed.out
    assert "unstable with probability 1" in printed.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--arrivals 0", "above 0"),
        ("--arrivals nan", "nan"),
        ("--arrivals 20%", "'20%' must be a factor"),
        ("--arrivals 2 --arrivals b=2", "one FACTOR"),
        ("--arrivals c=2", "unknown class 'c'"),
        ("--speed S0=2", "Did you mean 's0'"),
        ("--speed s0=-1", "not -1"),
        ("--speed s0=1e300", "from 1e-9 to 1e9"),
        ("--speed 2", "STATION=NUMBER"),
        ("--servers s0=0", "not 0"),
        ("--servers s0=2.5", "not 2.5"),
        ("--draws 0", "not 0"),
        ("--effort 1000", "not 1000"),
        ("--seed -3", "not -3"),
        ("--out {}/summary.csv", "part of the fit"),
    ],
)
def test_bad_options_exit_2(folder, flags, words, capsys):
    assert main(["predict", folder, *(flag.format(folder) for flag in flags.split())]) == 2
    assert words in capsys.readouterr().err
