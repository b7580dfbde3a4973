"""Gillespie's simulation of a network, and ways to spoil its log as real ones are spoilt."""

import random

import numpy as np
import pandas as pd

from tests.reference.network import ENTRY, Network

COLUMNS = ["realization", "task", "class", "time", "event", "station"]


def simulate(model, values=None, *, realizations=1, horizon=None, seed=0, named=0.0, columns=None):
    """An event table. Arrivals come from 0 to `horizon` (or `window_end`) and the network drains.

    `named` is the chance that an arrival or departure row names its station. `columns` maps each
    column of server counts to a list, through which the realizations cycle.
    """
    network, rng, rows = Network(model), random.Random(seed), []
    parameters = network.parameters(values)
    horizon = model["window_end"] if horizon is None else horizon
    for run in range(realizations):
        counts = {name: given[run % len(given)] for name, given in (columns or {}).items()}
        events = _run(network, parameters, network.servers(counts), horizon, named, rng)
        own = [dict(zip(COLUMNS[1:], event, strict=True)) | counts for event in events]
        rows += [{"realization": str(run + 1)} | row for row in own or [{}]]
    return pd.DataFrame(rows, columns=[*COLUMNS, *(columns or {})])


def _run(network, parameters, servers, horizon, named, rng):
    arrivals = {c: parameters["arrival_rate", "", c, ""] for c in network.entering}
    state, now, classes = network.empty, 0.0, {}
    while True:
        clocks = {
            job: share * parameters[network.rate_key(job[1])]
            for job, share in network.serving(state, servers)
        }
        if now < horizon:
            newcomer = str(len(classes) + 1)
            clocks |= {(newcomer, (ENTRY, "", c)): rate for c, rate in arrivals.items()}
        if not clocks:
            return
        later = now + rng.expovariate(sum(clocks.values()))
        if now < horizon <= later:
            now = horizon
            continue
        now = later
        [(task, place)] = rng.choices(list(clocks), clocks.values())
        routes = network.routes[place]
        [(target, _)] = rng.choices(routes, [parameters[key] for _, key in routes])
        station = place[0]
        if station == ENTRY:
            classes[task] = place[2]
            yield task, place[2], now, "arrival", target[0] if rng.random() < named else None
        else:
            state = network.left(state, (task, place), servers)
            if target is None:
                yield (
                    task,
                    classes[task],
                    now,
                    "departure",
                    (station if rng.random() < named else None),
                )
            elif rng.random() < parameters[network.q_key(station)]:
                yield task, classes[task], now, "service", station
        if target is not None:
            state = network.joined(state, (task, target), servers)


def rounded(log, tick):
    """An event table with its stamps rounded to the nearest tick."""
    return log.assign(time=(np.round(log["time"].astype(float) / tick) * tick).round(12))


def is_coarse(log, tick):
    """Whether an event table has a tie and a tick over 1/20 of its median time inside."""
    tasks = as_tasks(log)
    tied = log.dropna(subset="time").duplicated(["realization", "time"]).any()
    return bool(tied and tick > (tasks["departure"] - tasks["arrival"]).median() / 20)


def cut(log, start=-np.inf, end=np.inf):
    """An event table as seen from `start` to `end`.

    A task that is inside throughout keeps one row with no time or event, which `as_tasks` turns
    into a row with no arrival or departure. A realization in which nothing is seen keeps its row.
    """
    times = log.groupby(["realization", "task"])["time"]
    throughout = (times.transform("min") < start) & (times.transform("max") > end)
    silent = log[throughout & (log["event"] == "arrival")].assign(
        time=np.nan, event=None, station=None
    )
    kept = pd.concat([log[log["time"].between(start, end)], silent])
    emptied = log.loc[~log["realization"].isin(kept["realization"]), ["realization"]]
    return pd.concat([kept, emptied.drop_duplicates()]).sort_index().reset_index(drop=True)


def as_tasks(log):
    """An event table as one row a task, without its services."""
    tasks = log.drop(columns=["time", "event", "station"]).drop_duplicates(["realization", "task"])
    for kind in ("arrival", "departure"):
        times = log.loc[log["event"] == kind, ["realization", "task", "time"]]
        tasks = tasks.merge(times.rename(columns={"time": kind}), how="left")
    return tasks
