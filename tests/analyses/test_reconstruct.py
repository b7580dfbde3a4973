"""Reconstructed routes, waits and queue lengths, against hidden paths that were kept aside."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.cli import main
from tests.results.fits import clinic, line_log, made_up_fit, quick_fit, single, tandem

pytestmark = pytest.mark.filterwarnings("ignore:From the fit")
KEYS = ["realization", "task", "station"]
MODEL = clinic(["=1+1", "<script>"], observed_fraction=0.2)


@pytest.fixture(scope="module")
def simulated():
    log, hidden = qjax.simulate(MODEL, realizations=100, horizon=20, seed=4, hidden=True)
    return log, hidden.astype({"realization": str, "task": str})


@pytest.fixture(scope="module")
def fit(simulated):
    return quick_fit(MODEL, simulated[0])


@pytest.fixture(scope="module")
def table(fit):
    return qjax.reconstruct(fit, draws=200)


def coverage(table, hidden, name):
    """The share of true times in their intervals, with its standard error over realizations."""
    rows = table.merge(hidden.groupby(KEYS, as_index=False)[["waiting", "service"]].sum())
    rows = rows[rows[f"{name}_q95"] - rows[f"{name}_q5"] > 1e-9]
    inside = rows[name].between(rows[f"{name}_q5"] - 1e-9, rows[f"{name}_q95"] + 1e-9)
    residuals = (inside - inside.mean()).groupby(rows["realization"]).sum()
    return inside.mean(), np.sqrt((residuals**2).sum()) / len(rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "exact"},
        {"method": "map"},
        pytest.param({"method": "gibbs"}, marks=pytest.mark.slow),
        pytest.param({"max_states": 8}, marks=pytest.mark.slow),
    ],
    ids=["exact", "map", "gibbs", "crowded"],
)
def test_intervals_cover_the_truth_nine_times_in_ten(simulated, fit, table, options):
    log, hidden = simulated
    if options != {"method": fit.method}:
        table = qjax.reconstruct(quick_fit(MODEL, log, **options), draws=200)
    service, error = coverage(table, hidden, "service")
    waiting, waiting_error = coverage(table, hidden, "waiting")
    print(f"{options}: service {service:.3f} ({error:.3f}), waiting {waiting:.3f}")
    assert abs(service - 0.9) < 3 * error
    # A wait is often exactly 0, and an interval that starts there has no lower tail.
    assert 0.9 - 3 * waiting_error < waiting < 0.95 + 3 * waiting_error


@pytest.mark.slow
def test_intervals_from_the_wrong_rates_do_not(simulated):
    values = MODEL.values | {"service_rate": {"desk": 0.9, "lab": 3.0}}
    wrong = made_up_fit(dataclasses.replace(MODEL, values=values), simulated[0])
    service, error = coverage(qjax.reconstruct(wrong, draws=200), simulated[1], "service")
    assert service < 0.9 - 3 * error


def assert_times_add_up(fit, table):
    spent = (table["p_visited"] * (table["waiting_mean"] + table["service_mean"])).fillna(0)
    sojourn = fit.log.departure - fit.log.arrival
    np.testing.assert_allclose(spent.to_numpy().reshape(-1, 2).sum(axis=1), sojourn, atol=1e-5)


def test_times_add_up_to_the_logged_sojourn(fit, table):
    assert list(table.columns[:6]) == [*KEYS, "p_visited", "waiting_mean", "service_mean"]
    assert_times_add_up(fit, table)
    assert (table["waiting_mean"].isna() == (table["p_visited"] == 0)).all()


def test_routes_are_right_as_often_as_they_claim(simulated, table):
    truth = simulated[1].groupby(KEYS[:2])["station"].agg(" > ".join).rename("truth")
    rows = table.query("station == 'lab'").join(truth, on=KEYS[:2])
    assert set(rows["route"]) == {"desk", "desk > lab > desk"}
    np.testing.assert_allclose(
        rows["p_route"], np.maximum(rows["p_visited"], 1 - rows["p_visited"])
    )
    right = (rows["route"] == rows["truth"]) - rows["p_route"]
    assert abs(right.sum()) < 3 * np.sqrt((right.groupby(rows["realization"]).sum() ** 2).sum())


def test_counts_at_a_time_match_the_hidden_path(simulated, fit):
    hidden = simulated[1]
    rows = qjax.reconstruct(fit, at=[5, 10.0], draws=200)
    assert list(rows.columns[:4]) == ["realization", "time", "station", "tasks_mean"]
    rows["truth"] = [
        ((own["station"] == station) & (own["enter"] <= time) & (time < own["leave"])).sum()
        for run, time, station in rows.iloc[:, :3].to_numpy()
        for own in [hidden[hidden["realization"] == run]]
    ]
    totals = rows.groupby(["realization", "time"])[["tasks_mean", "truth"]].sum()
    np.testing.assert_allclose(totals["tasks_mean"], totals["truth"])
    errors = rows.query("station == 'lab'").eval("tasks_mean - truth")
    assert errors.any() and abs(errors.mean()) < 3 * errors.sem()
    assert rows["truth"].between(rows["tasks_q5"], rows["tasks_q95"]).mean() > 0.9


def test_a_large_log_is_done_in_pieces(monkeypatch):
    fit = made_up_fit(single(), line_log(*np.random.default_rng(0).exponential(1, (2, 60))))
    whole = qjax.reconstruct(fit, draws=20)
    monkeypatch.setattr("qjax.analyses.reconstruct._CELLS", 7 * 20)
    pd.testing.assert_frame_equal(qjax.reconstruct(fit, draws=20), whole)


def test_every_doubt_about_the_fit_is_passed_on():
    log = line_log(*np.random.default_rng(0).exponential([[1], [2]], (2, 30)))
    fit = made_up_fit(single(), log, draws=20, warnings=("A harmless remark.",))
    with pytest.warns(qjax.QjaxWarning) as said:
        qjax.reconstruct(fit, draws=20)
    assert "few effective draws" in " ".join(str(warning.message) for warning in said)


def test_the_seed_fixes_the_result(fit):
    one, same, other = (qjax.reconstruct(fit, realization=3, draws=30, seed=s) for s in (1, 1, 2))
    assert one.equals(same) and not one.equals(other) and set(one["realization"]) == {"3"}


def test_clock_times_and_tasks_that_are_cut_off():
    log = pd.DataFrame(
        {
            "arrival": ["2024-03-01 09:00:00", "2024-03-01 09:01:01", "2024-03-01 09:07:00"],
            "departure": ["2024-03-01 09:03:00", "2024-03-01 09:05:00", None],
        }
    )
    fit = made_up_fit(dataclasses.replace(single(), time_unit="min"), log)
    rows = qjax.reconstruct(fit, at=["09:02", "2024-03-01 09:06", "09:07"], draws=20)
    assert rows["tasks_mean"].tolist() == [2, 0, 1]
    assert rows["time"][0] == "2024-03-01T09:02:00"
    with pytest.warns(qjax.QjaxWarning, match="outside the log"):
        assert qjax.reconstruct(fit, at="08:00")["tasks_mean"].tolist() == [0]
    with pytest.raises(qjax.InputError, match="tasks were inside"):
        qjax.reconstruct(fit, at="10:00")


@pytest.mark.filterwarnings("ignore:.*Nothing arrived")
def test_a_task_that_leaves_as_the_watch_opens_has_no_visit():
    log = {
        "realization": [1, 1, 2],
        "arrival": [None, 1.4, None],
        "departure": [1.01, 3.07, 1.03],
    }
    rows = qjax.reconstruct(made_up_fit(tandem(), pd.DataFrame(log)), draws=20)
    assert rows["p_visited"].tolist() == [0, 0, 1, 1, 0, 0]
    assert rows["route"][::2].tolist() == ["", "a > b", ""] and (rows["p_route"] == 1).all()


def assert_paths_survive_a_move(fit, folder):
    fit.save(folder / "a", report=False)
    moved = qjax.load_fit((folder / "a").rename(folder / "b"))
    assert len(moved.posterior.paths["periods"])
    assert_times_add_up(moved, qjax.reconstruct(moved, draws=40))


def test_a_moved_fit_of_crowded_periods_keeps_their_paths(inputs, tmp_path):
    fit = quick_fit(*inputs, max_states=16, chains=3, draws=20, warmup=10)
    assert_paths_survive_a_move(fit, tmp_path)


@pytest.mark.slow
def test_so_does_one_of_tasks_that_return_to_a_queue(simulated, tmp_path):
    log = simulated[0].query("realization <= 6")
    assert_paths_survive_a_move(quick_fit(MODEL, log, max_states=3, draws=20, warmup=20), tmp_path)


def test_waits_of_a_real_server(data):
    log = pd.read_csv(data / "two-workers.csv", dtype={"task": str})
    fit = quick_fit(single(servers=2), data / "two-workers.csv")
    rows = qjax.reconstruct(fit, draws=50).merge(log, on="task")
    error = (rows["waiting_mean"] - (rows["start"] - rows["arrival"])).abs().mean()
    print(f"mean absolute error {1000 * error:.4f} ms")
    assert len(rows) == len(log) and error < 0.001


def test_paths_explain_the_log():
    model = tandem()
    log = line_log(np.random.default_rng(0).exponential(0.5, (2, 30)), np.full(30, 1.1))
    for paths in (
        qjax.sample_paths(model, log, draws=3),
        qjax.sample_paths(made_up_fit(model, log), draws=3),
    ):
        first, second = paths[paths["station"] == "a"], paths[paths["station"] == "b"]
        np.testing.assert_allclose(first["enter"], np.tile(log["arrival"], 3))
        np.testing.assert_allclose(second["leave"], np.tile(log["departure"], 3))
        np.testing.assert_array_equal(first["leave"], second["enter"])
        np.testing.assert_allclose(paths.eval("waiting + service"), paths.eval("leave - enter"))
        assert first["leave"].nunique() == 90


def test_the_command(fit, tmp_path, capsys):
    fit.save(tmp_path / "fit", report=False)
    command = ["reconstruct", str(tmp_path / "fit"), "--out", str(tmp_path / "out.csv")]
    assert main([*command, "--draws", "40", "--level", "0.95"]) == 0
    assert "waiting_q97.5" in pd.read_csv(tmp_path / "out.csv")
    assert main([*command, "--at", "7.5", "--realization", "2"]) == 0
    assert pd.read_csv(tmp_path / "out.csv")["time"].tolist() == [7.5, 7.5]
    capsys.readouterr()
    for extra, words in [
        (["--at", "noonish"], "noonish"),
        (["--realization", "nine"], "'nine'"),
        (["--level", "90"], "90"),
        (["--draws", "0"], "draws"),
        (["--out", str(tmp_path / "fit" / "summary.csv")], "part of the fit"),
    ]:
        assert main(command + extra) == 2
        assert words in capsys.readouterr().err
