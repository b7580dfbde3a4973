"""The traffic equations, against a closed form."""

import numpy as np
import pytest

from qjax.analyses import traffic
from qjax.model.network import resolve
from qjax.model.spec import Model
from qjax.model.values import theta_from


@pytest.mark.parametrize("size", [1, 3, traffic._MOST_DENSE + 1])
def test_a_ring_with_a_way_out(size, monkeypatch):
    monkeypatch.setattr(traffic, "_SOLVE_CELLS", 18)
    names = [f"s{index}" for index in range(size)]
    routes = dict(zip(["entry", *names], [*names, {"s0": 0.25, "exit": 0.75}], strict=True))
    stations = {name: {"rate": 1.0} for name in names}
    network = resolve(Model(stations=stations, routes=routes, values={"arrival_rate": 1.0}))
    theta, going_on = np.tile(theta_from(network), (3, 1)), np.array([[1], [0.99], [0.5]])
    ((places, visits),) = traffic.visits_per_arrival(
        network, theta, going_on.repeat(size, 1)
    ).values()
    station = np.array([network.places[place].station for place in places])
    np.testing.assert_allclose(visits, going_on**station / (1 - 0.25 * going_on**size))
