"""Pick-ups in the simulator, and in `predict`."""

import numpy as np
import pytest

import qjax
from tests.queues import in_a_row, visits
from tests.results.fits import quick_fit

VALUES = {"arrival_rate": 0.5, "service_rate": {"desk": 1.0}, "pickup_time": {"desk": 0.4}}
VALUES |= {"pickup_share": {"desk": 0.5}, "pickup_cv": {"desk": 0.5**0.5}}
# By Pollaczek and Khinchine, for a server that is held for the pick-up and the service.
WAIT = 0.4 + 0.5 * (2 + 2 * 0.4 + 0.4**2 / 0.5 * 1.5) / 2 / (1 - 0.5 * 1.4)


def test_a_pickup_holds_the_server_and_counts_as_waiting():
    model = in_a_row({"desk": {}}, values=VALUES)
    log, path = qjax.simulate(model, horizon=60_000, hidden=True)
    times = log.pivot(index="task", columns="event", values="time")
    pickup = times["start"] - np.fmax(times["arrival"], times["departure"].shift())
    assert (pickup.mean(), (pickup == 0).mean()) == pytest.approx((0.4, 0.5), abs=0.015)
    np.testing.assert_allclose(path["waiting"], times["start"] - times["arrival"], atol=1e-8)
    assert (path["service"].mean(), path["waiting"].mean()) == pytest.approx((1, WAIT), rel=0.1)


def test_a_station_that_shares_its_servers_has_no_pickup():
    with pytest.raises(qjax.InputError, match="ps station, which shares or interrupts"):
        qjax.simulate(in_a_row({"desk": {"discipline": "ps"}}, values=VALUES), horizon=5)


def predicted(model, table, **options):
    found = qjax.predict(quick_fit(model, table), draws=100, **options)
    return found[found["station"] == "desk"].set_index("measure")


@pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
def test_predict_includes_the_pickup():
    table = visits(np.random.default_rng(0), 6000, 0.5, {"desk": (1, 1.0, 1.0, 0.4, 0.5)})
    model = in_a_row({"desk": {}}, log={"columns": {"station": "station"}})
    found = predicted(model, table, speed={"desk": 2}, effort=0.05)
    truths = {"utilisation": 0.7, "waiting_time": WAIT, "processing_time": 1}
    for measure, truth in truths.items():
        assert found["fitted_mean"][measure] == pytest.approx(
            truth, rel=0.15 if "wait" in measure else 0.04
        )
    assert found["mean"]["utilisation"] == pytest.approx(0.5 * (0.5 + 0.4), rel=0.04)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
def test_predicted_waits_at_several_servers_agree_with_a_plain_simulator():
    rng, made = np.random.default_rng(0), {"desk": (3, 3.0, 0.6, 1.0, 0.4)}
    model = in_a_row(
        {"desk": {"servers": 3}}, service="gamma", log={"columns": {"station": "station"}}
    )
    found = predicted(model, visits(rng, 20_000, 0.5, made))
    waits = visits(rng, 400_000, 0.5, made).eval("start - arrival")
    for measure, truth in {
        "waiting_time": waits.mean(),
        "waiting_time_p95": waits.quantile(0.95),
    }.items():
        row = found.loc[measure]
        assert abs(row["mean"] - truth) < row["q97.5"] - row["q2.5"] < 0.3 * truth
