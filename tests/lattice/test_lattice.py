"""The lattice and its likelihood against the plain-Python reference."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qjax.lattice import lattice as building
from qjax.lattice.conflicts import impossible_periods
from tests import reference
from tests.lattice.cases import KINDS, Case, fits, log_likelihood, small_case, spoilt
from tests.networks import DISCIPLINES, NETWORKS, log_of

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

SEEDS = st.integers(0, 9999)
LINES = [f"{name}_{n}" for name in DISCIPLINES for n in ([1] if name == "delay" else [1, 2])]


def short_runs(name, most_tasks=4, realizations=12):
    log = log_of(NETWORKS[name], realizations=realizations, seed=5, named=0.2)
    return log[log.groupby("realization")["task"].transform("nunique") <= most_tasks]


def assert_as_the_reference(case):
    """The value, or that there is none; and that early pruning leaves the same lattice."""
    lattice, expected = case.lattice(), case.expected()
    unpruned = case.lattice(prune=False)
    if not len(unpruned.crowded):
        np.testing.assert_array_equal(lattice.outcomes[:, 0], unpruned.outcomes[:, 0])
        for name in ("states", "opening", "inner"):
            np.testing.assert_array_equal(lattice.gaps[name], unpruned.gaps[name])
    assert bool(len(impossible_periods(lattice))) == (expected == -math.inf)
    if expected > -math.inf and fits(lattice):
        assert log_likelihood(lattice) == pytest.approx(expected, rel=1e-10, abs=1e-10)
    return expected


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=25)
@given(seed=SEEDS)
def test_random_networks(kind, seed):
    assert math.isfinite(assert_as_the_reference(small_case(seed, kind)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=300)
@given(seed=SEEDS)
def test_many_larger_random_networks(kind, seed):
    assert math.isfinite(assert_as_the_reference(small_case(seed, kind, most_tasks=4)))


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("name", LINES)
def test_every_discipline_keeps_the_contract(name, kind):
    case = spoilt(NETWORKS[name], short_runs(name), kind)
    assert fits(case.lattice())
    assert math.isfinite(assert_as_the_reference(case))


@pytest.mark.parametrize("name", LINES)
def test_a_discipline_explains_just_the_orders_that_it_allows(name):
    """Runs of a delay station leave in any order."""
    runs = [run for _, run in short_runs("delay_1", 5, 40).groupby("realization")]
    found = [assert_as_the_reference(Case(NETWORKS[name], run)) for run in runs if len(run) > 6]
    assert np.isfinite(found).any()
    if not name.endswith("2"):
        assert np.isfinite(found).all() == name.startswith(("ps", "delay"))


@pytest.mark.parametrize("name", sorted(set(NETWORKS) - set(LINES)))
def test_the_catalogue(name):
    case = Case(NETWORKS[name], short_runs(name))
    assert case.lattice().largest == reference.Likelihood(case.model, case.log).largest
    assert fits(case.lattice())
    assert math.isfinite(assert_as_the_reference(case))


@pytest.mark.parametrize("q", [0, 1])
def test_an_unknown_q_at_either_end(q):
    known = NETWORKS["loop"] | {"observed_fraction": q}
    log = log_of(known, realizations=4, horizon=2)
    values = known["values"] | {"observed_fraction": q}
    lattice = Case(known | {"observed_fraction": "unknown"}, log).lattice()
    assert log_likelihood(lattice, values) == pytest.approx(Case(known, log).expected(), rel=1e-10)
    assert log_likelihood(Case(known, log).lattice()) == pytest.approx(
        Case(known, log).expected(), rel=1e-10
    )


def test_a_recorded_move_is_impossible_at_q_0():
    case = Case(NETWORKS["unknown_q"], short_runs("unknown_q"))
    values = case.model["values"] | {"observed_fraction": 0}
    assert log_likelihood(case.lattice(), values) == -math.inf


def test_the_budget_is_the_most_states_kept_in_a_gap():
    case = Case(NETWORKS["ps_1"], short_runs("ps_1"))
    largest = case.lattice().largest
    assert largest > 4
    assert not len(case.lattice(largest).crowded)
    tight = case.lattice(largest - 1)
    assert 0 < len(tight.crowded) < len(tight.outcomes)
    assert tight.largest < largest


def test_pruning_keeps_a_long_fcfs_line_small():
    """Forty tasks pass two stations in order, so a state only says how many have moved on."""
    arrivals = np.arange(40) * 0.1
    log = pd.DataFrame({"arrival": arrivals, "departure": 10.013 + arrivals})
    lattice = Case(NETWORKS["tandem_ordered"], log).lattice()
    assert lattice.largest == 41


def test_the_lattice_does_not_depend_on_how_the_work_is_split(monkeypatch):
    case = Case(NETWORKS["switching"], short_runs("switching", realizations=40))
    whole = log_likelihood(case.lattice())
    monkeypatch.setattr(building, "_GAPS_IN_A_JOB", 7)
    assert log_likelihood(case.lattice()) == pytest.approx(whole, rel=1e-13)


def test_a_tick_in_which_every_route_may_be_seen_or_unseen():
    """That is the most moves that a state can have, and the scratch space must hold them."""
    stages = [f"a@{n}" for n in range(3)]
    model = NETWORKS["self_loop"] | {
        "stations": {"a": {"discipline": "delay"}},
        "routes": {"entry": "a@0"} | dict.fromkeys(stages, dict.fromkeys([*stages, "exit"], 0.25)),
    }
    events = [(0, "arrival", None), (1, "service", "a"), (2, "departure", None)]
    one = pd.DataFrame(events, columns=["time", "event", "station"])
    log = pd.concat([one.assign(task=task) for task in "xy"], ignore_index=True)
    case = Case(model | {"values": {"arrival_rate": 1, "service_rate": {"a": 1}}}, log, 1.0)
    assert case.lattice().logged.most_moves >= 2 * 2 * 4
    assert math.isfinite(assert_as_the_reference(case))
