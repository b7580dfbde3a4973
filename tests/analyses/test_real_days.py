"""A real call centre and a simulated emergency department, against their known answers."""

from dataclasses import replace

import pandas as pd
import pytest

import qjax
from tests.queues import estimate, in_a_row

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")]
HOURLY = {"every": "1h", "cycle": "day"}


def test_a_fourth_doctor(data, cases):
    model = qjax.load_model(cases / "emergency.toml")
    model = replace(model, service="lognormal", arrivals=HOURLY, observed_fraction=1)
    fit = qjax.fit(model, data / "emergency-all.csv.gz", progress=False)
    wait = qjax.predict(fit, servers={"doctor": 4}).set_index("measure").loc["overall_waiting_time"]
    assert wait["fitted_q2.5"] < 80.6 < wait["fitted_q97.5"] and wait["q2.5"] < 37.9 < wait["q97.5"]
    assert wait["difference"] == pytest.approx(-42.7, rel=0.25)


def test_the_banks_waits_with_no_starts_and_no_names(data):
    calls = pd.read_csv(data / "bank-january.csv.gz", parse_dates=["arrival", "answered"])
    station = {"servers": "varying", "discipline": "loose", "priority": ["high", "normal"]}
    columns = {"realization": "day", "class": "priority", "outcome": "result", "start": ""}
    model = in_a_row(
        {"phones": station | {"patience": "exponential"}},
        arrivals=HOURLY,
        log={"columns": columns, "gave_up": ["hung up"]},
    )
    fit = qjax.fit(model, data / "bank-january.csv.gz", progress=False, chains=2, draws=200)
    assert 1 / estimate(fit, "patience_rate", "phones")["mean"] == pytest.approx(365, rel=0.15)
    found = qjax.reconstruct(fit)
    served = calls["result"] == "served"
    found = found.set_index(found["task"].astype(int) - 1).sort_index()[served]
    true = (calls["answered"] - calls["arrival"]).dt.total_seconds()[served]
    assert found["service_mean"].mean() == pytest.approx(188.2, rel=0.05)
    assert found["waiting_mean"].mean() == pytest.approx(38.0, rel=0.15)
    assert (found["waiting_mean"] - true).abs().mean() < 0.55 * 37.5
    assert true.between(found["waiting_q5"] - 0.5, found["waiting_q95"] + 0.5).mean() >= 0.8
    table = qjax.predict(fit, effort=0.3)
    means = table[table["class"] == ""].groupby("measure")["mean"].first()
    assert means[["waiting_time", "p_gave_up"]].tolist() == pytest.approx([38.0, 0.11], rel=0.2)
