"""R-hat, effective sample sizes and Monte Carlo errors, against ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from qjax.samplers.diagnostics import diagnose


@pytest.mark.parametrize("chains", [1, 2, 4])
@pytest.mark.parametrize("length", [8, 9, 14, 101, 1000])
def test_they_are_those_of_arviz(chains, length):
    noise = np.random.default_rng(length).normal(size=(chains, length))
    slow, swinging = (lfilter([1], [1, -memory], noise) for memory in (0.99, -0.8))
    apart, rejected = noise + np.arange(chains)[:, None], noise[:, np.arange(length) // 3]
    draws = np.array([noise, slow, swinging, apart, rejected, np.exp(3 * noise)])
    half = length // 2
    rivals = draws if chains > 1 else np.hstack([draws[..., :half], draws[..., -half:]])
    with np.errstate(all="ignore"):
        expected = [
            array_stats.ess(draws),
            array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
            array_stats.rhat(rivals),
            array_stats.mcse(draws),
        ]
    np.testing.assert_allclose(diagnose(draws), np.transpose(expected), rtol=1e-9)


@pytest.mark.parametrize("unit", [2.0**-600, 2.0**600])
def test_the_unit_does_not_matter(unit):
    draws = np.random.default_rng(0).normal(size=(2, 4, 50))
    np.testing.assert_allclose(diagnose(draws * unit), diagnose(draws) * [1, 1, 1, unit])
