"""The table of profile.csv: arrival rates and servers by interval, where they change."""

import numpy as np
import pandas as pd

from qjax.logs.calendar import intervals_in, traffic_in
from qjax.logs.log import Log
from qjax.model.network import Network
from qjax.model.rotas import in_order
from qjax.model.spec import ROTA, VARYING
from qjax.results.convergence import is_a_handful
from qjax.samplers.contract import Posterior

_COLUMNS = ["measure", "station", "class", "period", "mean", "q2.5", "q97.5"]


def profile_table(network: Network, log: Log, posterior: Posterior) -> pd.DataFrame:
    """It leaves out the intervals that were never watched. `arrival_cv` is that of the days."""
    rows, theta = [], posterior.theta.reshape(-1, len(network.parameters))

    def add(key: tuple[str, str, str, str], draws: np.ndarray) -> None:
        ends = [np.nan] * 2 if is_a_handful(posterior) else np.quantile(draws, [0.025, 0.975])
        rows.append((*key, draws.mean(), *ends))

    watched: list[tuple[int, str]] = []
    if posterior.profile or network.staffed(VARYING):
        intervals = intervals_in(network.model, log)
        cells, _, lengths = traffic_in(log, intervals)
        labels = intervals.labels
        watched = [(at, labels[at]) for at in np.unique(cells.interval[lengths > 0]).tolist()]
    if posterior.profile:
        factors = posterior.profile["factors"]
        own = theta[np.linspace(0, len(theta), len(factors), endpoint=False).astype(int)]
        for index in network.indices("arrival_rate"):
            for at, label in watched:
                key = "arrival_rate", "", network.parameters[index].task_class, label
                add(key, own[:, index] * factors[:, at])
    for station in network.staffed(VARYING):
        for at, label in watched:
            level = theta[:, network.index_at("server_level", station) + at]
            add(("servers", network.stations[station], "", label), level)
    for station in network.staffed(ROTA):
        stated = network.model.stations[network.stations[station]].servers
        assert isinstance(stated, dict)
        for label in in_order(stated):
            add(("servers", network.stations[station], "", label), np.array([float(stated[label])]))
    if posterior.profile.get("variation", np.zeros(1)).any():
        add(("arrival_cv", "", "", ""), posterior.profile["variation"])
    return pd.DataFrame(rows, columns=_COLUMNS)
