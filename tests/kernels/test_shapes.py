"""The kernels take and give the shapes and types that they document. Nothing here compiles."""

from functools import partial

import chex
import jax
import numpy as np
import pytest

import qjax
from qjax.dynamics.simulation import engine
from qjax.dynamics.terms import extend
from qjax.kernels import differentiable, likelihood
from qjax.kernels.ffbs import NODE, Lanes, Nodes, Tables, sample_frames
from qjax.kernels.rows import pack
from qjax.model.values import theta_from
from tests.lattice.cases import Case
from tests.networks import NETWORKS, log_of

BATCH = 5  # No other axis has this length, so a swap or a stray broadcast shows.
INDEX, REAL = np.int32, np.float64


def traced(function, *arguments, promotion="raise"):
    with jax.enable_x64(), jax.numpy_rank_promotion(promotion):
        return jax.eval_shape(function, *arguments)


# The likelihood's kernels broadcast a row's [slot, 1] against its [degree, slot, batch].
broadcasting = partial(traced, promotion="allow")


def assert_arrays(arrays, shape, dtype):
    for array in jax.tree.leaves(arrays):
        chex.assert_shape(array, shape)
        assert array.dtype == dtype


@pytest.fixture(scope="module")
def lattice():
    return Case(NETWORKS["loop"], log_of(NETWORKS["loop"], realizations=3, horizon=2)).lattice()


@pytest.fixture(scope="module")
def packed(lattice):
    return pack(lattice)


@pytest.fixture(scope="module")
def entries(lattice):
    return np.array([extend(theta_from(lattice.logged.network))] * BATCH)


@pytest.fixture(scope="module")
def axes(packed, entries):
    """Batch, entry, value and stretch."""
    return chex.Dimensions(
        B=BATCH, E=entries.shape[1], V=len(packed.table.value), S=len(packed.constant)
    )


@pytest.mark.parametrize("by_realization", [False, True])
def test_the_axes_of_a_packed_lattice_agree(lattice, by_realization):
    packed = pack(lattice, by_realization)
    table, settled = packed.table, packed.settled
    values = len(table.value)
    assert_arrays(table.value, (values,), INDEX)
    assert_arrays(table.factors, (values, 3), INDEX)
    assert_arrays((table.scale, settled.counts, settled.exposure), (values,), REAL)
    chex.assert_equal_shape([settled.stretch, settled.weight, settled.load, settled.length])
    chex.assert_type([settled.stretch, settled.weight, settled.load], int)
    assert_arrays((settled.length, packed.constant), (None,), REAL)
    assert_arrays(packed.round_rows, (None, len(packed.shapes)), INDEX)
    assert_arrays(packed.batch_rounds, (None,), INDEX)
    assert_arrays(packed.batches, (), INDEX)
    chex.assert_shape([packed.buffer, packed.series], (None, 0))
    chex.assert_axis_dimension_gt(packed.batch_rounds, 0, int(packed.batches))
    chex.assert_axis_dimension_gt(packed.round_rows, 0, int(packed.batch_rounds.max()))
    assert packed.shapes
    for rows, used in zip(packed.shapes, packed.round_rows[-1], strict=True):
        count, slots = rows.tile.shape
        assert_arrays((rows.offset, rows.depth, rows.largest), (count,), INDEX)
        assert_arrays((rows.load, rows.tile, rows.first), (count, slots), INDEX)
        assert_arrays(rows.length, (count, slots), REAL)
        assert_arrays((rows.loops, rows.closes), (count, slots), bool)
        assert_arrays(rows.stretch, (count, rows.tile.max() + 1), INDEX)
        for links in (rows.opening, rows.incoming, rows.outgoing):
            assert_arrays(links, (count, links.other.shape[1], slots), INDEX)
            assert links.value.max() < values
        assert used <= count and rows.stretch.max() < len(packed.constant)
        assert rows.offset.max() + slots <= len(packed.buffer)
        assert rows.depth.max() <= len(packed.series)


def test_the_values(packed, entries, axes):
    assert_arrays(traced(likelihood.evaluate, packed.table, entries), axes["VB"], REAL)


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize(
    ("kernel", "given", "gives"),
    [
        ("total", "VB", "B"),
        ("by_stretch", "VB", "SB"),
        ("gradient", "VB", "B VB"),
        ("gradient", "VB SB", "B VB"),
        ("expectations", "BE", "B B2E"),
    ],
)
def test_the_likelihood(packed, axes, stiff, kernel, given, gives):
    arguments = (np.ones(axes[names]) for names in given.split())
    found = broadcasting(partial(getattr(likelihood, kernel), stiff=stiff), packed, *arguments)
    for array, names in zip(jax.tree.leaves(found), gives.split(), strict=True):
        assert_arrays(array, axes[names], REAL)


def test_the_likelihood_of_one_point(packed, entries, axes):
    value, slope = broadcasting(jax.value_and_grad(differentiable.total, 1), packed, entries[0])
    assert_arrays(value, (), REAL)
    assert_arrays(slope, axes["E"], REAL)
    assert_arrays(broadcasting(differentiable.by_stretch, packed, entries[0]), axes["S"], REAL)


@pytest.mark.parametrize("clamps", ["none", "by label", "in the tables"])
def test_sampling_frames_gives_a_choice_for_each_node(clamps):
    chains, edges = 2, 64
    source = np.zeros((chains, edges) if clamps == "in the tables" else edges, INDEX)
    tables = Tables(source, np.ones((chains, edges)), source if clamps == "by label" else None)
    shapes = (chains, 32), (chains, 16)
    buckets = tuple(
        Nodes(*(np.zeros(shape, NODE[name]) for name in Nodes._fields)) for shape in shapes
    )
    for nodes, shape, lanes in zip(buckets, shapes, ((4, 3, 1, 9), (8, 1, 7, 9)), strict=True):
        choice, _ = traced(partial(sample_frames, lanes=Lanes(*lanes)), tables, nodes)
        assert_arrays(choice, shape, NODE["choice"])


@pytest.mark.parametrize("realizations", [1, 300])
def test_the_simulator_keeps_its_state_and_gives_a_move_for_each_step(monkeypatch, realizations):
    class Called(Exception):
        pass

    def stop(*arguments):
        raise Called(*arguments)

    advance = engine.advance
    monkeypatch.setattr(engine, "advance", stop)
    with pytest.raises(Called) as call:
        qjax.simulate(qjax.Model.from_dict(NETWORKS["loop"]), realizations=realizations, horizon=20)
    places, rules, state, incoming, steps = call.value.args

    axes = chex.Dimensions(T=steps, A=steps + 1)
    axes["PW"] = places.target.shape  # place, way out of it
    axes["RS"] = state.crowd.shape  # realization, station
    assert_arrays((places.station, places.rank), axes["P"], INDEX)
    assert_arrays(rules.rate, axes["RP"], REAL)
    assert_arrays(rules.threshold, axes["RPW"], REAL)
    assert_arrays(rules.lines, axes["RS"], INDEX)
    assert_arrays(incoming.time, axes["RA"], REAL)
    assert_arrays(incoming.place, axes["RA"], INDEX)
    assert_arrays((state.realization, state.arrived), axes["R"], INDEX)
    assert_arrays(state.stream, axes["R"], np.uint64)
    assert_arrays(state.time, axes["R"], REAL)
    assert_arrays(state.overflow, axes["R"], bool)
    assert state.slots.waits is None
    chex.assert_shape(list(state.slots[:-1]), (*axes["R"], state.slots.task.shape[1]))

    after, moves = traced(partial(advance, steps=steps), places, rules, state, incoming)
    chex.assert_trees_all_equal_shapes_and_dtypes(after, state)
    assert_arrays((moves.time, moves.waited), axes["TR"], REAL)
    assert_arrays((moves.task, moves.way), axes["TR"], INDEX)
