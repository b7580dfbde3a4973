"""Logs with recorded starts, from a plain simulator of FCFS stations in a row."""

import heapq

import numpy as np
import pandas as pd

from qjax import Model


def in_a_row(stations, **keys):
    """A model of the stations, given as a dictionary, in their order."""
    names = list(stations)
    routes = dict(zip(["entry", *names], [*names, "exit"], strict=True))
    return Model(stations=stations, routes=routes, **keys)


def visits(rng, tasks, rate, stations, tick=None):
    """One row a visit. A station is (servers, mean, cv, mean pick-up, share that have one)."""
    came, tables = np.cumsum(rng.exponential(1 / rate, tasks)), []
    for name, (servers, mean, cv, pickup, share) in stations.items():
        work = rng.gamma(cv**-2, mean * cv**2, tasks)
        late = (rng.random(tasks) < share) * rng.gamma(2, pickup / share / 2, tasks)
        free, start = [0.0] * servers, np.empty(tasks)
        for task in np.argsort(came):
            start[task] = max(came[task], free[0]) + late[task]
            heapq.heapreplace(free, start[task] + work[task])
        times = {"arrival": came, "start": start, "departure": start + work}
        times = {role: np.floor(t / tick) * tick if tick else t for role, t in times.items()}
        tables.append(pd.DataFrame({"task": np.arange(tasks), "station": name, **times}))
        came = start + work
    return pd.concat(tables, ignore_index=True)


def estimate(fit, parameter, station):
    """The row of the summary."""
    table = fit.summary
    return table[(table["parameter"] == parameter) & (table["station"] == station)].iloc[0]
