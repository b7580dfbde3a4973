"""LoggedNetwork aside the busy periods that a model cannot explain."""

import numpy as np
import pandas as pd
import pytest

import qjax
from tests.results.fits import line_log, quick_fit, single

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
# Two busy periods in which a task overtakes another, well after all the rest.
FAULTY = pd.DataFrame(
    {"arrival": [900.0, 901, 950, 951, 952], "departure": [909.0, 902, 953, 959, 955]}
)


@pytest.fixture(scope="module")
def sound():
    return line_log(*np.random.default_rng(0).exponential([[1], [2.5]], (2, 200)))


@pytest.fixture(scope="module")
def log(sound):
    return pd.concat([sound, FAULTY], ignore_index=True)


def test_without_the_option_both_conflicts_are_named(log):
    with pytest.raises(qjax.InputError, match=r"(?s)2 of the log's.*row 201.*row 204.*--set-aside"):
        quick_fit(single(), log)


@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_the_rest_gives_the_service_rate_and_all_give_the_arrival_rate(sound, log, method):
    fit = quick_fit(single(), log, method=method, set_aside=True, draws=500)
    assert "Set aside 2 of" in fit.warnings[0] and "5 of 205 tasks" in fit.warnings[0]
    start = np.maximum(sound["arrival"], sound["departure"].shift(fill_value=0))
    rates = {"arrival_rate": 204 / (959 - log["arrival"][0])}
    rates["service_rate"] = 200 / (sound["departure"] - start).sum()
    for row in fit.summary.itertuples():
        # The default prior is worth at most one observation in 200.
        allowed = 4 * row.mcse_mean + row.mean / 200
        assert row.mean == pytest.approx(rates[row.parameter], abs=allowed)


def test_later_results_leave_those_tasks_out_and_say_so(log, tmp_path):
    quick_fit(single(), log, set_aside=True).save(tmp_path, report=False)
    with pytest.warns(qjax.QjaxWarning, match="5 of 205 tasks"):
        assert len(qjax.reconstruct(tmp_path, draws=20)) == 200
    with pytest.raises(qjax.InputError, match="sets aside busy periods which a rival explains"):
        qjax.compare([tmp_path, quick_fit(single(discipline="ps"), log)])


def test_a_log_with_nothing_left_is_refused():
    with pytest.raises(qjax.InputError, match="cannot explain"):
        quick_fit(single(), FAULTY, set_aside=True)
