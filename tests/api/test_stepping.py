"""`PathSampler`, through its public methods."""

from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qjax
from qjax import InputError
from tests.networks import NETWORKS
from tests.queues import in_a_row
from tests.samplers.agreement import assert_agrees, expected, looped, ordinary_log

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
NAME, KEY = "preemptive_1", jax.random.key
MODEL = qjax.Model.from_dict(NETWORKS[NAME])
RATES = {"arrival_rate": 0.5, "service_rate": {"a": 1.0, "b": 2.0}}
TANDEM = in_a_row({"a": {}, "b": {}}, values=RATES, window_start=0, window_end=10)


@pytest.fixture(scope="module")
def sampler():
    return qjax.PathSampler(MODEL, ordinary_log(NAME), clamp=0.3)


@pytest.fixture(scope="module")
def tandem():
    log = qjax.simulate(TANDEM, realizations=8, seed=2)
    return qjax.PathSampler(TANDEM, log, clamp=0.3, omega=3), log


def test_a_loop_gives_the_posterior(sampler):
    found = qjax.Fit.from_draws(MODEL, ordinary_log(NAME), looped(sampler, 1100, 100))
    assert_agrees(found, expected(NAME))


def test_a_loop_with_a_wrong_step_does_not(sampler):
    def too_fast(*given):
        values = sampler.draw_values(*given)
        return values | {"service_rate": jax.tree.map(lambda r: 1.1 * r, values["service_rate"])}

    found = qjax.Fit.from_draws(MODEL, ordinary_log(NAME), looped(sampler, 600, 100, too_fast))
    with pytest.raises(AssertionError):
        assert_agrees(found, expected(NAME))


def test_the_statistics_and_the_frames_are_those_of_the_paths(tandem):
    sampler, log = tandem
    before = sampler.init(KEY(0), chains=4)
    after, info = sampler.step(KEY(1), before)
    frames = sampler.frames(info)
    for state, move in ((before, "move"), (after, "new_move")):
        paths, found = sampler.paths(state), sampler.statistics(state)
        for name, own in paths.groupby("station"):
            work = own.groupby("chain")["service"]
            np.testing.assert_allclose(found["exposure"]["service_rate"][name]["all"], work.sum())
            np.testing.assert_array_equal(found["count"]["service_rate"][name]["all"], work.size())
        hidden = np.sort(frames.loc[frames[move] == "a -> b", "time"])
        np.testing.assert_allclose(hidden, np.sort(paths.query("station == 'b'")["enter"]))
    assert list(paths) == ["chain", *qjax.sample_paths(TANDEM, log)]
    np.testing.assert_array_equal(found["exposure"]["arrival_rate"]["all"], [80] * 4)
    assert frames["observed"].sum() == 4 * log["event"].notna().sum()
    assert frames["changed"].any() and not (frames["changed"] & frames["clamped"]).any()
    assert (frames["virtual"] == (frames["move"] == "")).all()
    assert stats.binomtest(int(frames["clamped"].sum()), len(frames), 0.3).pvalue > 1e-3
    assert frames.groupby(["chain", "realization"])["time"].is_monotonic_increasing.all()


def test_frames_of_a_log_that_records_some_moves():
    model = replace(TANDEM, observed_fraction=0.5)
    log = qjax.simulate(model, realizations=8, seed=2)
    sampler = qjax.PathSampler(model, log)
    frames = sampler.frames(sampler.step(KEY(1), sampler.init(KEY(0)))[1])
    assert frames["virtual"].any() and not (frames["virtual"] & frames["observed"]).any()
    assert frames["observed"].sum() <= log["event"].notna().sum()


def test_values_by_chain_say_how_many_chains_there_are(tandem):
    values = RATES | {"service_rate": {"a": np.ones(3), "b": 2.0}}
    assert set(tandem[0].paths(tandem[0].init(KEY(0), values))["chain"]) == {0, 1, 2}


def test_a_step_depends_on_its_arguments_alone(tandem):
    sampler, state = tandem[0], tandem[0].init(KEY(0), chains=4)
    values = RATES | {"service_rate": {"a": np.array([1, 1, 1, 9.0]), "b": jax.numpy.asarray(2.0)}}
    one, same, raw, other, faster = (
        sampler.paths(sampler.step(key, state, own)[0])
        for key, own in (
            *((KEY(1), None), (KEY(1), RATES), (jax.random.PRNGKey(1), None)),
            *((KEY(2), None), (KEY(1), values)),
        )
    )
    assert one.equals(same) and one.equals(raw) and not one.equals(other)
    pd.testing.assert_frame_equal(one.query("chain < 3"), faster.query("chain < 3"))
    assert not one.equals(faster)


def test_an_iteration_makes_one_transfer_each_way(tandem):
    sampler, key = tandem[0], np.asarray(jax.random.PRNGKey(1))
    state = sampler.step(key, sampler.init(key, chains=4))[0]
    with (
        jax.transfer_guard("disallow"),
        mock.patch.object(jax, "device_put", wraps=jax.device_put) as put,
        mock.patch.object(jax, "device_get", wraps=jax.device_get) as get,
    ):
        sampler.draw_values(key, sampler.step(key, state)[0])
    assert (put.call_count, get.call_count) == (1, 1)


def test_a_log_that_hides_nothing_has_nothing_to_move():
    model = in_a_row({"a": {}}, values={"arrival_rate": 1, "service_rate": {"a": 1}})
    sampler = qjax.PathSampler(model, pd.DataFrame({"arrival": [0, 3.1], "departure": [1.7, 5.2]}))
    state, info = sampler.step(KEY(1), sampler.init(KEY(0), chains=4))
    assert sampler.frames(info)["observed"].tolist() == [True] * 16
    np.testing.assert_allclose(
        sampler.statistics(state)["exposure"]["service_rate"]["a"]["all"], 3.8
    )


def test_refusals(tandem, sampler):
    own, state = tandem[0], tandem[0].init(KEY(0), chains=4)
    for call, message in (
        (lambda: own.step(3, state), "one JAX key"),
        (lambda: own.step(jax.random.split(KEY(0)), state), "one JAX key"),
        (lambda: own.step(KEY(0), RATES), "a state from"),
        (lambda: own.frames(state), "the info from"),
        (lambda: sampler.paths(state), "another PathSampler"),
        (lambda: own.step(KEY(0), state, RATES | {"arrival_rate": np.ones(3)}), r"shape \(3,\)"),
        (lambda: own.step(KEY(0), state, RATES | {"arrival_rate": [1, 1, np.nan, 1]}), "nan"),
        (lambda: own.step(KEY(0), state, RATES | {"service_rate": {"a": 1e12, "b": 1}}), "so high"),
        (lambda: qjax.PathSampler(TANDEM, tandem[1], clamp=1), "no path move"),
        (lambda: qjax.PathSampler(TANDEM, tandem[1], max_states=1), "too crowded"),
        (lambda: qjax.PathSampler(in_a_row({"a": {}}, service="gamma"), tandem[1]), "exponential"),
    ):
        with pytest.raises(InputError, match=message):
            call()
