"""Resolving a model: its places, parameters, values and prior."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qjax import InputError, Model, load_model
from qjax.model.network import OUTSIDE, resolve
from qjax.model.priors import make_prior
from qjax.model.values import theta_from, values_from

LINE = {"entry": "a", "a": "b", "b": "c", "c": "exit"}
BRANCH = {"entry": "a", "a": ["exit", "b"], "b": "c", "c": "exit"}


def network(routes=LINE, log_classes=(), a=None, b=None, c=None, **keys):
    stations = {"a": a or {}, "b": b or {}, "c": c or {}}
    return resolve(Model(stations=stations, routes=routes, **keys), log_classes)


def unknowns(net):
    return [net.parameters[index].label for index in net.unknown]


def by_station(net, array):
    return [array[i] for i, p in enumerate(net.parameters) if p.kind == "service_rate"]


def test_stages_and_switches_make_places_but_not_rates():
    routes = {"entry:x": "a", "a": ["exit", "b"], "b": "a@again:y", "a@again": "exit"}
    net = network(routes, classes=["x", "y"], a={"shared_rate": True})
    assert [net.describe(place) for place in net.reachable(0)] == ["a:x", "b:x", "a@again:y"]
    assert unknowns(net) == [
        "arrival_rate[x]",
        "service_rate[a]",
        "service_rate[b, x]",
        "routing[a, x -> exit]",
        "routing[a, x -> b]",
    ]
    assert net.arrival == (0, -1)


def test_the_key_with_the_class_wins_and_a_zero_is_no_route():
    net = network(LINE | {"a:y": {"exit": 1, "b": 0}}, ["x", "y"])
    assert [len(net.reachable(task_class)) for task_class in (0, 1)] == [3, 1]


def test_where_the_classes_come_from():
    assert network().classes == ("all",)
    assert network(log_classes=["x"]).classes == ("x",)
    assert network(log_classes=["x"], classes=["y"]).classes == ("y",)
    assert network(values={"arrival_rate": {"p": 1, "q": 2}}).classes == ("p", "q")
    assert network(LINE | {"a": "b:z"}, ["x"]).classes == ("x", "z")


def test_observed_fractions():
    net = network(observed_fraction="unknown", a={"observed_fraction": 1})
    assert [net.parameters[index].known for index in net.fraction] == [1, None, 0]
    assert [network().parameters[index].known for index in network().fraction] == [0, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"routes": {"entry": "a", "a": "b"}}, "can reach 'b', but"),
        ({"routes": LINE | {"c": "b"}}, "class 'all' can never leave"),
        ({"routes": LINE | {"a:z": "exit"}, "classes": ["x"]}, "unknown class 'z'"),
        ({"a": {"rate": {"z": 1}}, "log_classes": ["x"]}, "list it in `classes`"),
        ({"a": {"discipline": "priority", "priority": ["x"]}, "classes": ["x", "y"]}, "missing"),
        ({"log_classes": [str(n) for n in range(1001)]}, "1,001 classes"),
    ],
)
def test_a_network_that_cannot_run(arguments, words):
    with pytest.raises(InputError, match=words):
        network(**arguments)


VALUES = {
    "arrival_rate": {"x": 1, "y": 0},
    "service_rate": {"a": 2, "b": {"x": 3, "y": 4}},
    "routing": {"a": {"exit": 0.25, "b": 0.75}, "a:y": {"exit": 1}},
    "observed_fraction": 0.5,
}
VALUED = {"classes": ["x", "y"], "c": {"rate": 9}, "observed_fraction": "unknown"}


def test_values():
    net = network(BRANCH, **VALUED, values=VALUES)
    theta = theta_from(net)
    assert theta[net.unknown].tolist() == [1, 0, 2, 2, 3, 4, 0.25, 0.75, 1, 0, 0.5]
    assert by_station(net, theta)[-2:] == [9, 9]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"arrival_rate": None}, r"no number for arrival_rate\[x\]"),
        ({"arrival_rate": -1}, "above 0, not -1"),
        ({"arrival_rate": {"z": 1}}, "unknown key 'z'"),
        ({"service_rate": 1}, "must be a table"),
        ({"service_rate": {"a": 1}}, "service_rate.b = 0.5"),
        ({"service_rate": {"a": 0, "b": 1}}, "above 0, not 0"),
        ({"service_rate": {"d": 1}}, "unknown key 'd'"),
        ({"routing": {}}, "no number for routing"),
        ({"routing": {"d": {}}}, "unknown 'd'"),
        ({"routing": {"a:z": {}}}, "unknown 'z'"),
        ({"routing": {"a": {"c": 1}}}, "unknown key 'c'"),
        ({"routing": {"a": {"exit": 0.5}}}, "sum to 0.5"),
        ({"observed_fraction": 2}, "from 0 to 1"),
    ],
)
def test_faulty_values(change, words):
    with pytest.raises(InputError, match=words):
        theta_from(network(BRANCH, **VALUED), VALUES | change)


def test_a_shared_rate_takes_one_value():
    net = network(BRANCH, **VALUED, b={"shared_rate": True})
    with pytest.raises(InputError, match="the rate is shared"):
        theta_from(net, VALUES)


@given(st.integers(0, 999), st.booleans(), st.sampled_from([None, 0.5, "unknown"]))
def test_values_and_theta_are_inverses(seed, shared, own):
    net = network(BRANCH, **VALUED, b={"shared_rate": shared, "observed_fraction": own})
    theta = np.where(
        np.isnan(net.known), np.random.default_rng(seed).random(len(net.known)), net.known
    )
    for group in map(list, net.simplices):
        theta[group] /= theta[group].sum()
    assert theta_from(net, values_from(net, theta)) == pytest.approx(theta)


def test_each_shipped_model_has_routes_that_sum_to_one(models):
    for path in models.glob("*.toml"):
        net = resolve(load_model(path))
        theta, total = theta_from(net), {}
        for route in net.routes:
            key = (route.source, route.task_class if route.source == OUTSIDE else 0)
            total[key] = total.get(key, 0) + theta[route.probability]
        assert list(total.values()) == pytest.approx([1] * len(total))


def test_the_default_prior_scales_with_the_log():
    net = network()
    prior = make_prior(net, service_scale=20, arrival_scale=50)
    assert prior.shape[net.unknown].tolist() == [1] * 4
    assert prior.rate[net.unknown].tolist() == [5, 2, 2, 2]


def test_a_stations_prior_wins():
    net = network(rate_prior={"shape": 2, "rate": 3}, b={"rate_prior": {"shape": 4, "rate": 5}})
    assert make_prior(net, 20, 50).rate[net.unknown].tolist() == [3, 3, 5, 3]


def test_orders_pass_bounds_and_known_rates_along():
    net = network(rate_order=[["c", "b"], ["b", "a"]], a={"rate": 7}, c={"rate_bounds": [2, 9]})
    prior = make_prior(net)
    assert (by_station(net, prior.low), by_station(net, prior.high)) == ([7, 2, 2], [7, 7, 7])
    assert [net.parameters[index].station for index in prior.service] == ["c", "b"]
    assert prior.order == (prior.service,)


def test_an_order_holds_within_each_class_and_over_a_station_that_it_skips():
    net = network(LINE | {"a:y": "c"}, ["x", "y"], rate_order=[["a", "b", "c"]])
    pairs = [[net.parameters[index][1:3] for index in pair] for pair in make_prior(net).order]
    assert [("a", "y"), ("c", "y")] in pairs
    assert len(pairs) == 4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"rate_order": [["a", "b"], ["b", "a"]]}, "contradicts itself"),
        ({"rate_order": [["a", "b"]], "a": {"rate": 2}, "b": {"rate": 1}}, "no room"),
        ({"rate_order": [["a", "b"]], "a": {"rate": 2}, "b": {"rate_bounds": [1, 2]}}, "no room"),
        ({"a": {"rate": 3, "rate_bounds": [1, 2]}}, "no room"),
    ],
)
def test_an_empty_prior(arguments, words):
    with pytest.raises(InputError, match=words):
        make_prior(network(**arguments))
