"""The default prior, as a log scales it."""

import pandas as pd
import pytest

from qjax import read_log
from qjax.logs.scales import prior_for
from qjax.model.network import resolve
from tests.logs.samples import desk


@pytest.mark.parametrize("unit", [1, 1 / 3600])
def test_the_default_prior_follows_the_unit_of_time(unit):
    times = pd.DataFrame({"arrival": [0, 1, 27], "departure": [4, 6, 30]}) * unit
    network = resolve(desk())
    prior = prior_for(network, read_log(times, desk()))
    # A tenth of the window for each task, and of the busy time for each task.
    assert prior.rate[network.unknown] / unit == pytest.approx([1.0, 0.3])
