"""Forward filtering and backward sampling against a listing of every path."""

from collections import Counter
from itertools import product

import jax
import numpy as np
import pytest
from scipy import stats

from qjax.kernels.ffbs import FAILED, OPEN, Lanes, Nodes, Tables, sample_frames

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


def choices_of(tables, starts, clamps, uniforms, lanes):
    """[frame, node] for as many frames end to end as `uniforms` has rows."""
    fields = (np.tile(np.int32(field), len(uniforms)) for field in (starts, SIZES, clamps))
    nodes = Nodes(*(field[None] for field in fields), uniforms.reshape(1, -1))
    with jax.enable_x64():
        entries, needed = sample_frames(tables._replace(weight=tables.weight[None]), nodes, lanes)
    assert needed <= lanes.steps
    return np.where(entries == FAILED, FAILED, np.asarray(entries) % DEGREE).reshape(uniforms.shape)


def sampled(tables, starts, clamps, rng):
    lanes = Lanes(4, DEGREE, 1, DRAWS * len(SIZES))
    return choices_of(tables, starts, clamps, rng.random((DRAWS, len(SIZES))), lanes)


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


@pytest.mark.parametrize(
    "lanes", [Lanes(2, DEGREE, 1, 20_000), Lanes(1, DEGREE, 7, 4096), Lanes(16, DEGREE, 4096, 16)]
)
def test_no_draw_depends_on_the_tiles_the_lanes_or_the_capacity(lanes):
    """One lane and many are compiled in different ways on a CPU."""
    rng = np.random.default_rng(0)
    given = *random_frame(rng), [OPEN] * len(SIZES), rng.random((2048, len(SIZES)))
    usual = choices_of(*given, Lanes(4, DEGREE, 1, 2048 * len(SIZES)))
    assert set(usual.ravel()) == set(range(DEGREE))
    np.testing.assert_array_equal(choices_of(*given, lanes), usual)
