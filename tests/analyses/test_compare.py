"""Ranking rival models."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special

import qjax
from qjax.cli import main
from qjax.logs.scales import busy_periods, prior_for
from tests.results.fits import line_log, made_up_fit, quick_fit, single, tandem

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")


def pair(**second):
    return tandem({"servers": 2}, second, rate_order=[["a", "b"]])


def plain_log(tasks=300, seed=0):
    return line_log(*np.random.default_rng(seed).exponential([[1], [2.5]], (2, tasks)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "rivals"),
    [
        pytest.param(
            single(0.5, servers=2),
            [single(discipline="ps"), single(discipline="delay")],
            marks=pytest.mark.slow,
        ),
        (single(discipline="ps"), [single(servers=20), single(discipline="ps", servers=2)]),
        (single(), [single(servers=2), single(discipline="ps")]),
        pytest.param(tandem(rate_order=[["a", "b"]]), [single(), pair()], marks=pytest.mark.slow),
    ],
    ids=["two servers", "ps", "fcfs", "two stations"],
)
def test_the_generating_network_wins(truth, rivals):
    log = qjax.simulate(truth, realizations=30, horizon=50, seed=1).drop(columns="station")
    fits = {f"rival {n}": quick_fit(rival, log) for n, rival in enumerate(rivals)}
    table = qjax.compare(fits | {"truth": quick_fit(truth, log)})
    print(table)
    assert table["fit"][0] == "truth" and table["elpd_diff"][0] == 0
    assert (-table["elpd_diff"] > 2 * table["se_diff"])[1:].all()


def test_the_score_is_that_of_exact_cross_validation():
    fit = quick_fit(single(), plain_log())
    periods, prior = busy_periods(fit.log), prior_for(fit.network, fit.log)
    count, busy = np.diff(periods.first_task), periods.end - periods.start
    index = fit.network.places[0].rate
    shape = prior.shape[index] + count.sum() - count
    rate = prior.rate[index] + busy.sum() - busy
    exact = special.gammaln(shape + count) - special.gammaln(shape)
    exact += shape * np.log(rate) - (shape + count) * np.log(rate + busy)
    best = qjax.compare([fit, fit]).iloc[0]
    # The error is that of a posterior variance, as a share of about one effective parameter.
    assert best["elpd"] == pytest.approx(exact.sum(), abs=0.3)
    assert best["se"] == pytest.approx(np.sqrt(len(exact)) * exact.std(ddof=1), rel=0.01)


def test_units_classes_and_names_do_not_count():
    log = plain_log().map(lambda minutes: pd.Timestamp("2024-01-01") + pd.Timedelta(minutes, "min"))
    log = log.map(lambda moment: moment.round("ms").isoformat())
    routes = {"entry": "till", "till": "exit"}
    renamed = qjax.Model(stations={"till": {"shared_rate": True}}, routes=routes, time_unit="h")
    table = qjax.compare(
        [
            quick_fit(single(), log),
            quick_fit(renamed, log.assign(**{"class": ["x", "y"] * 150})[::-1]),
        ]
    )
    assert abs(table["elpd_diff"][1]) < 0.5


def test_known_rates_need_no_smoothing():
    models = {
        rate: dataclasses.replace(single(), stations={"desk": {"rate": rate}}) for rate in (1, 3)
    }
    table = qjax.compare({rate: made_up_fit(model, plain_log()) for rate, model in models.items()})
    assert table["fit"].tolist() == ["1", "3"] and not table["p_loo"].any()


def test_fits_of_different_logs_are_refused():
    fit, moved = made_up_fit(single(), plain_log()), plain_log()
    moved.loc[299, "departure"] += 0.01
    for log, words in [(plain_log(299), "299"), (moved, "events differ")]:
        with pytest.raises(qjax.InputError, match=f"different logs.*{words}"):
            qjax.compare([fit, made_up_fit(single(), log)])
    with pytest.raises(qjax.InputError, match="two or more"):
        qjax.compare([fit])


@pytest.mark.parametrize(
    ("log", "options", "words"),
    [
        (plain_log(12), {}, "rests on only"),
        (plain_log(), {"method": "map", "chains": 1}, "approximate"),
        (plain_log(), {"spread": 1.0}, "Pareto k"),
    ],
)
def test_a_doubtful_ranking_says_so(log, options, words):
    with pytest.warns(qjax.QjaxWarning, match=words):
        qjax.compare([made_up_fit(single(), log, **options), made_up_fit(single(), log)])


def test_crowded_periods_are_left_out_of_every_score():
    fits = {"one": made_up_fit(single(), plain_log()), "two": made_up_fit(tandem(), plain_log())}
    whole = qjax.compare(fits).set_index("fit")
    with pytest.warns(qjax.QjaxWarning, match="too crowded"):
        part = qjax.compare(fits, max_states=3).set_index("fit")
    assert (part["elpd"] > whole["elpd"]).all()


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, model in {"shared": single(discipline="ps"), "queue": single()}.items():
        made_up_fit(model, plain_log()).save(name, report=False)
    assert main(["compare", "shared", "queue", "--out", "ranks.csv"]) == 0
    assert "queue predicts the log best" in capsys.readouterr().out
    assert pd.read_csv("ranks.csv")["fit"].tolist() == ["queue", "shared"]
    assert main(["compare", "queue", "absent"]) == 2
    assert "absent: no such folder" in capsys.readouterr().err
