"""Small logs and fits for the tests of results."""

import warnings

import numpy as np
import pandas as pd

import qjax
from qjax.model.network import resolve
from qjax.model.values import theta_from
from qjax.samplers.contract import Posterior

ODD_CLASSES = ["<script>", "=1+1", "$x$", "急診室", "</svg><img src=x>", "_hidden"]


def single(rate=1.0, arrival=0.6, **station):
    """One station."""
    return qjax.Model(
        stations={"desk": station},
        routes={"entry": "desk", "desk": "exit"},
        values={"arrival_rate": arrival, "service_rate": {"desk": rate}},
    )


def tandem(first=None, second=None, **keys):
    """Two stations in a row."""
    return qjax.Model(
        stations={"a": first or {}, "b": second or {}},
        routes={"entry": "a", "a": "b", "b": "exit"},
        values={"arrival_rate": 0.4, "service_rate": {"a": 1.0, "b": 3.0}},
        **keys,
    )


def clinic(classes=("mild", "severe"), **keys):
    """A desk, then perhaps a shared lab and the desk again, with half of the moves recorded."""
    return qjax.Model(
        classes=list(classes),
        stations={"desk": {"shared_rate": True}, "lab": {"discipline": "ps"}},
        routes={
            "entry": "desk",
            "desk": ["exit", "lab"],
            "lab": "desk@again",
            "desk@again": "exit",
        },
        values={
            "arrival_rate": 0.5 / len(classes),
            "service_rate": {"desk": 3.0, "lab": 0.9},
            "routing": {"desk": {"exit": 0.4, "lab": 0.6}},
            "observed_fraction": 0.5,
        },
        **{"observed_fraction": 0.5, "window_start": 0} | keys,
    )


def line_log(services, gaps):
    """The log of single first-come-first-served servers in a row, given [station, task] times."""
    arrival = time = np.cumsum(gaps)
    for service in np.atleast_2d(services):
        work = np.cumsum(service)
        time = work + np.maximum.accumulate(time - (work - service))
    return pd.DataFrame({"arrival": arrival, "departure": time})


def quick_fit(model, log, **options):
    """A real fit, short and silent."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qjax.QjaxWarning)
        return qjax.fit(model, log, **{"draws": 250, "progress": False} | options)


def made_up_fit(model, log, *, chains=4, draws=500, method="exact", spread=0.03, seed=0, **more):
    """A fit with no sampler: independent draws scattered around the model's values."""
    log = qjax.read_log(log, model)
    network = resolve(model, log.classes)
    theta = np.tile(theta_from(network), (chains, draws, 1))
    noise = np.random.default_rng(seed).normal(0, spread, theta[..., network.unknown].shape)
    theta[..., network.unknown] *= np.exp(noise)
    for group in map(list, network.simplices):
        theta[..., group] /= theta[..., group].sum(axis=-1, keepdims=True)
    settings = {"seed": seed, "fingerprint": "abc"}
    return qjax.Fit(network, log, Posterior(theta, method, settings, {"sample": 1.5}, **more))
