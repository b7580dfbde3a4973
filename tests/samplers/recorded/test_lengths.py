"""The chance of a rounded length, against quadrature of SciPy's densities."""

import numpy as np
import pytest
from scipy import integrate, stats

from qjax.model.laws import LAWS, form_of
from qjax.runtime.compiled import compiled
from qjax.samplers.lengths import log_chance_of_ticks


@compiled
def chance(form, ticks, tick):
    return np.exp(log_chance_of_ticks(form, ticks, tick))


def law_of(name, cv):
    if name == "gamma":
        return stats.gamma(cv**-2, scale=cv**2)
    if name == "lognormal":
        return stats.lognorm(np.sqrt(np.log1p(cv**2)), scale=(1 + cv**2) ** -0.5)
    power = form_of(LAWS.index(name), cv).power
    return stats.weibull_min(power, scale=1 / stats.weibull_min(power).mean())


@pytest.mark.parametrize("name", ["gamma", "lognormal", "weibull"])
@pytest.mark.parametrize(("cv", "tick"), [(0.05, 0.4), (0.5, 0.02), (1.0, 3.0), (3.0, 0.2)])
def test_it_is_the_density_under_a_triangle(name, cv, tick):
    form, law = form_of(LAWS.index(name), cv), law_of(name, cv)
    found = np.array([chance(form, ticks, tick) for ticks in range(int(400 / tick))])
    assert found.sum() == pytest.approx(1, abs=1e-4)
    for ticks in [*np.flatnonzero(found > 1e-6)[:4], found.argmax()]:
        # With the beginning at u of its tick, the end falls between two edges.
        expected = integrate.quad(
            lambda u, k=ticks: law.cdf((k + 1 - u) * tick) - law.cdf((k - u) * tick), 0, 1
        )[0]
        assert found[ticks] == pytest.approx(expected, rel=1e-4)
