"""The replay, the density and the two readings of a path, on random networks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qjax
from qjax.dynamics.arrays import attach_log
from qjax.dynamics.density import EXPOSURE, path_log_density, statistics
from qjax.dynamics.jumps import jumps_of, path_of
from qjax.dynamics.simulation import engine
from qjax.dynamics.terms import NO_MOVE
from qjax.lattice.bridges import Bridges
from qjax.lattice.weights import index_values
from qjax.model.disciplines import DISCIPLINES, in_service, share
from qjax.model.network import resolve
from qjax.model.values import theta_from
from qjax.runtime.rng import stream
from tests import networks
from tests.dynamics.paths import replayed
from tests.lattice.cases import KINDS, Case, small_case

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
SEEDS = st.integers(0, 9999)


def drawn(seed, kind):
    lattice = small_case(seed, kind).lattice()
    theta = theta_from(lattice.logged.network)
    return lattice, theta, Bridges(lattice).draw(theta, stream(seed))


def test_the_tests_know_every_discipline():
    assert {*networks.DISCIPLINES, "loose"} == set(DISCIPLINES)


@given(name=st.sampled_from(list(DISCIPLINES)), servers=st.integers(1, 5), tasks=st.integers(0, 9))
def test_a_line_wastes_no_server(name, servers, tasks):
    line = DISCIPLINES[name].line(servers)
    served = in_service(line, tasks)
    assert line.protected in (0, line.seats)
    assert served * share(line, served) == pytest.approx(min(tasks, line.capacity))


@pytest.mark.parametrize("name", networks.DISCIPLINES)
def test_the_replay_gives_the_work_that_the_simulator_gave(name):
    model = qjax.Model.from_dict(networks.NETWORKS[f"{name}_{1 if name == 'delay' else 2}"])
    network, servers = resolve(model), [[s.servers for s in model.stations.values()]]
    _, path, *_ = engine.run(network, theta_from(network)[None], servers, [300.0], 0)
    logged = attach_log(
        network, qjax.read_log(qjax.simulate(model, horizon=300.0), model_until(model))
    )
    start, work, log_shares = replayed(logged, path)
    np.testing.assert_allclose(work, path.work, atol=1e-9)
    assert np.isfinite(log_shares)
    assert ((path.enter <= start) & (start + work <= path.leave + 1e-9)).all()
    at_b = logged.arrays.place_station[path.place] == 1
    assert (start > path.enter)[at_b].any() == (name not in ("ps", "delay", "lcfs"))
    if name in ("fcfs", "priority"):
        np.testing.assert_allclose(start + work, path.leave, atol=1e-9)


def model_until(model):
    return qjax.Model.from_dict(model.to_dict() | {"window_end": 300})


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(seed=SEEDS)
def test_a_path_and_its_jumps_give_each_other(kind, seed):
    lattice, _, jumps = drawn(seed, kind)
    path = path_of(lattice.logged, jumps)
    again = jumps_of(lattice.logged, path)
    jumps = jumps[(jumps["term"] != NO_MOVE) | (np.diff(jumps["gap"], prepend=-1) != 0)]
    for name in ("gap", "step", "term", "option"):
        np.testing.assert_array_equal(again[name], jumps[name])
    np.testing.assert_allclose(again["offset"], jumps["offset"], atol=1e-12)
    for old, new in zip(path, path_of(lattice.logged, again), strict=True):
        np.testing.assert_allclose(new, old, atol=1e-12)


def test_moves_that_round_to_one_time_keep_their_order():
    lattice = Case(
        networks.NETWORKS["loop"], networks.log_of(networks.NETWORKS["loop"], horizon=1)
    ).lattice()
    jumps = Bridges(lattice).draw(theta_from(lattice.logged.network), stream(0))
    inner = np.flatnonzero(np.diff(jumps["gap"], prepend=-1) == 0)
    assert len(inner)
    for offset in (0.0, lattice.logged.arrays.gap_length[jumps["gap"][inner]]):
        jumps["offset"][inner] = offset
        again = jumps_of(lattice.logged, path_of(lattice.logged, jumps))
        for name in ("gap", "step", "term"):
            np.testing.assert_array_equal(again[name], jumps[name])


@settings(max_examples=20)
@given(seed=SEEDS)
def test_the_density_is_the_product_along_the_lattice(seed):
    """There each jump has its rate and each state its decay, as the reference confirms."""
    lattice, theta, jumps = drawn(seed, "clean")
    index, path = index_values(lattice), path_of(lattice.logged, jumps)
    values, gap = index.table.evaluate(theta), lattice.edge_gap[jumps["edge"]]
    state = lattice.gap_states[gap] + lattice.edges["target"][jumps["edge"]]
    until = np.where(
        np.diff(gap, append=-1), lattice.gaps["length"][gap], np.roll(jumps["offset"], -1)
    )
    expected = np.log(values[index.of_edge[jumps["edge"]]]).sum()
    expected -= values[index.of_state[state]] @ (until - jumps["offset"])
    found = statistics(lattice.logged, path)
    assert found[EXPOSURE].sum() == pytest.approx(path.work.sum())
    log_shares = replayed(lattice.logged, path)[2]
    assert path_log_density(found, theta) + log_shares == pytest.approx(expected, abs=1e-9)
