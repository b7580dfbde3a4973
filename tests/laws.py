"""The laws of service as SciPy states them, and a plain simulator of lines that may be loose."""

import heapq

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

LAWS = ("gamma", "lognormal", "weibull")


def distribution(law, cv, mean=1.0):
    """A new law needs a row here."""
    if law == "weibull":

        def excess(shape):
            return special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape) - spread

        spread = np.log1p(cv**2)
        shape = optimize.brentq(excess, 0.1, 500, xtol=1e-14)
        return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))
    return {
        "exponential": lambda: stats.expon(scale=mean),
        "gamma": lambda: stats.gamma(cv**-2, scale=mean * cv**2),
        "lognormal": lambda: stats.lognorm(np.log1p(cv**2) ** 0.5, scale=mean / np.hypot(1, cv)),
    }[law]()


def through(enter, work, servers, strictness, rng):
    """When each task leaves a station that it came to at `enter`."""
    coming, line, leave = list(np.argsort(enter)[::-1]), [], np.empty(len(enter))
    free = [-np.inf] * servers
    while coming or line:
        if line and (not coming or free[0] <= enter[coming[-1]]):
            task = line.pop(0)
            leave[task] = max(free[0], enter[task]) + work[task]
            heapq.heapreplace(free, leave[task])
        else:
            in_turn = rng.random() < strictness
            line.insert(len(line) if in_turn else rng.integers(len(line) + 1), coming.pop())
    return leave


def tandem_log(model, values, runs, tasks, rng):
    """Entries and exits of a model's stations in a row. Each run has a Poisson number of tasks."""
    rows = []
    for run in range(runs):
        arrival = time = np.sort(rng.uniform(0, model["window_end"], rng.poisson(tasks)))
        for name, station in model["stations"].items():
            law, cv = station.get("service", "exponential"), values["service_cv"].get(name, 1.0)
            work = distribution(law, cv, 1 / values["service_rate"][name]).rvs(len(time), rng)
            time = through(
                time, work, station.get("servers", 1), values["strictness"].get(name, 1), rng
            )
        rows.append(pd.DataFrame({"realization": run, "arrival": arrival, "departure": time}))
    return pd.concat(rows, ignore_index=True)
