"""A network's *twin* has the same places and routes, under other laws of service."""

from dataclasses import replace

import numpy as np

from qjax.model.laws import EXPONENTIAL, GAMMA, LAWS
from qjax.model.network import Network, resolve


def gamma_twin(network: Network, everywhere: bool = False) -> Network:
    """With gamma service where it is exponential, or else `everywhere`."""
    model, stations = network.model, dict(network.model.stations)
    for name, station in stations.items():
        if everywhere or model.law_at(name) == LAWS[EXPONENTIAL]:
            stations[name] = replace(station, service=LAWS[GAMMA])
    return resolve(replace(model, stations=stations, classes=network.classes), (), network.picking)


def exponential_twin(network: Network) -> Network:
    """With exponential service everywhere."""
    model = network.model
    stations = {name: replace(s, service=None, cv=None) for name, s in model.stations.items()}
    plain = replace(model, stations=stations, service=None, classes=network.classes)
    return resolve(plain, (), network.picking)


def carried_over(network: Network, theta: np.ndarray, twin: Network) -> np.ndarray:
    """A network's parameters as those of its twin. One that it lacks, such as a CV, is 1."""
    known = {p[:4]: value for p, value in zip(network.parameters, theta, strict=True)}
    return np.array([known.get(parameter[:4], 1.0) for parameter in twin.parameters])
