"""Forward filtering and backward sampling against a listing of every path."""

from collections import Counter
from functools import partial
from itertools import product

import jax
import numpy as np
import pytest
from scipy import stats

from qjax.kernels.ffbs import (
    FAILED,
    NODE,
    OPEN,
    FrameNodes,
    Lanes,
    Nodes,
    Tables,
    sample_frames,
    sample_lane,
)

SIZES, DEGREE, DRAWS = (2, 3, 2, 3, 1), 3, 40_000


def random_frame(rng):
    """Tables that differ at every node, after the table of a padded node."""
    before = np.repeat([1, *SIZES[:-1]], np.multiply(SIZES, DEGREE))
    source = np.concatenate([np.zeros(DEGREE), rng.integers(before)]).astype(np.int32)
    weight = np.concatenate([np.eye(DEGREE)[0], rng.uniform(0.2, 1, len(before))])
    label = (np.arange(len(source)) % DEGREE % 2).astype(np.int32)
    starts = DEGREE * (1 + np.cumsum([0, *SIZES[:-1]]))
    return Tables(source, weight, label), starts.astype(np.int32)


def listed(tables, starts, clamps):
    """The probability of each sequence of choices, which names a path when read from the end."""
    found = {}
    for choices in product(range(DEGREE), repeat=len(SIZES)):
        state, weight = 0, 1.0
        for start, choice, clamp in reversed(list(zip(starts, choices, clamps, strict=True))):
            entry = start + state * DEGREE + choice
            weight *= tables.weight[entry] * (clamp in (OPEN, tables.label[entry]))
            state = tables.source[entry]
        found[choices] = weight
    return {choices: weight / sum(found.values()) for choices, weight in found.items() if weight}


@jax.jit
def _sample(tables, nodes):
    by_draw = Nodes(None, None, None, 0)
    return jax.vmap(partial(sample_lane, states=4, degree=DEGREE), (None, by_draw))(tables, nodes)


def sampled(tables, starts, clamps, rng):
    nodes = Nodes(starts, np.int32(SIZES), np.int32(clamps), rng.random((DRAWS, len(SIZES))))
    with jax.enable_x64():
        return np.asarray(_sample(tables, nodes))


def p_value(choices, chances):
    counts = Counter(map(tuple, choices.tolist()))
    assert counts.keys() <= chances.keys()
    expected = DRAWS * np.array(list(chances.values()))
    return stats.chisquare([counts[path] for path in chances], expected).pvalue


@pytest.mark.parametrize("clamps", [[OPEN] * 5, [OPEN, 1, OPEN, 0, OPEN], [0, OPEN, 0, OPEN, 1]])
@pytest.mark.parametrize("seed", range(3))
def test_paths_are_drawn_with_their_exact_probabilities(seed, clamps):
    rng = np.random.default_rng(seed)
    tables, starts = random_frame(rng)
    choices = sampled(tables, starts, clamps, rng)
    assert p_value(choices, listed(tables, starts, clamps)) > 1e-4


def test_a_small_error_in_the_weights_would_show():
    rng = np.random.default_rng(0)
    tables, starts = random_frame(rng)
    wrong = tables._replace(weight=tables.weight**1.25)
    choices = sampled(wrong, starts, [OPEN] * 5, rng)
    assert p_value(choices, listed(tables, starts, [OPEN] * 5)) < 1e-8


def test_a_frame_with_no_path_says_so():
    rng = np.random.default_rng(0)
    tables, starts = random_frame(rng)
    assert (sampled(tables, starts, [OPEN, OPEN, 7, OPEN, OPEN], rng) == FAILED).any(1).all()


def test_no_draw_depends_on_the_lanes_or_the_capacity():
    rng = np.random.default_rng(0)
    tables, starts = random_frame(rng)
    nodes = np.zeros(20 * len(SIZES), NODE)
    nodes["table"], nodes["size"] = np.tile(starts, 20), np.tile(SIZES, 20)
    nodes["clamp"], nodes["uniform"] = OPEN, rng.random(len(nodes))
    ends = np.arange(21) * len(SIZES)
    found = []
    for length, states in ((0, 3), (77, 16)):
        lanes = Lanes()
        lanes.length = length
        laid = lanes.lay([FrameNodes(nodes, ends[:-1], ends[1:])])
        with jax.enable_x64():
            by_chain = tables._replace(weight=tables.weight[None])
            lanes.collect(sample_frames(by_chain, laid, states, DEGREE))
        found.append(nodes["choice"].copy())
        nodes["choice"] = FAILED
    assert set(found[0]) == set(range(DEGREE))
    np.testing.assert_array_equal(*found)


def test_a_wide_batch_draws_the_paths_of_a_narrow_one():
    """The two are compiled in different ways on a CPU."""
    rng = np.random.default_rng(0)
    tables, starts = random_frame(rng)
    shape = (len(SIZES), 1, 2048)
    fields = (starts, np.int32(SIZES), np.full(len(SIZES), OPEN, np.int32))
    nodes = Nodes(*(np.broadcast_to(f[:, None, None], shape) for f in fields), rng.random(shape))
    tables = tables._replace(weight=tables.weight[None])
    with jax.enable_x64():
        wide = sample_frames(tables, nodes, 4, DEGREE)
        narrow = sample_frames(tables, Nodes(*(field[..., :64] for field in nodes)), 4, DEGREE)
    assert (np.asarray(wide) != FAILED).all()
    np.testing.assert_array_equal(np.asarray(wide)[..., :64], narrow)
