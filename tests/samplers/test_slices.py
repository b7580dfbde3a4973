"""The slice step keeps its density, however it is mirrored."""

import math

import numba
import numpy as np
import pytest
from scipy import stats

from qjax.runtime.rng import stream
from qjax.samplers.slices import BLURRED, slice_step

step = slice_step(numba.njit(lambda shape, y: shape * y - math.exp(y)))


@numba.njit
def moved(shape, rng, old, mirror):
    return np.array([step(shape, rng, y, -12.0, 4.0, mirror) for y in old])


@pytest.mark.parametrize("mirror", [0.0, BLURRED, 1.0])
def test_a_step_is_reversible_under_a_skewed_density(mirror):
    old = np.log(np.random.default_rng(0).gamma(2.0, size=200_000))
    new = moved(2.0, stream(1), old, mirror)
    assert stats.kstest(np.exp(new), stats.gamma(2.0).cdf).pvalue > 0.001
    lopsided = old * new * (old - new)
    assert abs(lopsided.mean()) < 4 * stats.sem(lopsided)
    assert (np.corrcoef(old, new)[0, 1] < -0.1) == (mirror > 0)
    wrong = moved(2.1, stream(1), old, mirror)
    assert stats.kstest(np.exp(wrong), stats.gamma(2.0).cdf).pvalue < 0.001
