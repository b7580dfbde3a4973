"""The typical times of a log, and the default prior and the warnings that rest on them."""

import numpy as np
import pandas as pd
import pytest

from qjax import read_log
from qjax.analyses.trust import early_warnings
from qjax.logs.scales import prior_for, service_scale
from qjax.model.network import resolve
from tests.logs.samples import desk


@pytest.mark.parametrize("unit", [1, 1 / 3600])
def test_the_default_prior_follows_the_unit_of_time(unit):
    times = pd.DataFrame({"arrival": [0, 1, 27], "departure": [4, 6, 30]}) * unit
    network = resolve(desk())
    prior = prior_for(network, read_log(times, desk()))
    # A tenth of the window for each task, and of the busy time for each task.
    assert prior.rate[network.unknown] / unit == pytest.approx([1.0, 0.3])


@pytest.mark.parametrize(("servers", "busy"), [(1, 9), (2, 13), (3, 14), (50, 14)])
def test_the_scale_counts_the_time_of_every_busy_server(servers, busy):
    times = pd.DataFrame({"arrival": [0, 1, 2, 27], "departure": [5, 6, 3, 30]})
    assert service_scale(read_log(times, desk()), servers) == pytest.approx(busy / 4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("station", [{"discipline": "delay"}, {"servers": 1000}])
@pytest.mark.parametrize(("ticks", "coarse"), [(20, False), (2, True)])
def test_a_busy_clock_is_judged_by_the_services_of_many_servers(station, ticks, coarse):
    rng, model = np.random.default_rng(0), desk(station)
    came = rng.uniform(0, 200, 6000)
    times = pd.DataFrame({"arrival": came, "departure": came + rng.exponential(ticks, 6000)})
    said = early_warnings(resolve(model), read_log(times.round(), model))
    assert any("clock is coarse" in sentence for sentence in said) == coarse
