"""The posterior predictive check: the log's sojourn times beside those of the fitted network.

The log's own arrivals are replayed, so that the check concerns the network and not the arrivals.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax.logs.calendar import all_who_came, on_calendar
from qjax.logs.log import Log
from qjax.results.fit import FitData
from qjax.samplers.usual_day import on_the_logged_days
from qjax.tables import listing, number, printable

STATISTICS = {"p10": 0.1, "median": 0.5, "p90": 0.9}
POOLED = "(all)"
_TASKS, _REPLICATES, _FEWEST = 2000, 48, 20
# A flag needs a gap of this many standard deviations, and of this ratio, as there are many tests.
_CRITICAL, _LEAST_RATIO = 3.5, 1.1


class PredictiveCheck(NamedTuple):
    """Sojourn times of the same tasks, as logged and as simulated, and their percentiles."""

    observed: np.ndarray  # [task]
    simulated: np.ndarray  # [replicate, task]
    table: pd.DataFrame
    realization: np.ndarray  # [task]
    arrival: np.ndarray  # [task]


def predictive_check(fit: FitData) -> PredictiveCheck:
    """Replay a bounded part of the log's arrivals under draws from the posterior.

    One that is turned away has a sojourn of 0.
    """
    log, rng = fit.log, np.random.default_rng(0)
    chosen = _replayed(log, rng)
    if not len(chosen):
        return _compared(fit, chosen, np.zeros(0), np.zeros((_REPLICATES, 0)))
    own, stamp, _ = (column[chosen] for column in all_who_came(log))
    draws = fit.posterior.theta.reshape(-1, len(fit.network.parameters))
    theta = draws[np.arange(_REPLICATES) * len(draws) // _REPLICATES]
    theta = on_the_logged_days(fit.network, fit.posterior, theta)
    real = fit.network.departs_from_the_textbook
    simulated = _on_real_days(fit, chosen, theta) if real else _all_at_once(fit, chosen, theta, rng)
    if log.tick > 0:
        simulated -= simulated % log.tick
    observed = np.append(log.departure, log.refused_time)[chosen] - stamp
    if np.isnan(log.departure).any():  # Cut the replicates off where the watch cut the log off.
        longest = log.closing[own] - stamp
        observed, simulated = np.fmin(observed, longest), np.minimum(simulated, longest)
    # A task that was inside at the start still takes up a server, but is not measured.
    measured = ~np.isnan(np.append(log.arrival, log.refused_time)[chosen])
    return _compared(fit, chosen[measured], observed[measured], simulated[:, measured])


def _all_at_once(
    fit: FitData, tasks: np.ndarray, theta: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """[replicate, task] the time from its stamp to its departure."""
    from qjax.dynamics.simulation.engine import Arrivals, run

    log = fit.log
    own, stamp, task_class = (column[tasks] for column in all_who_came(log))
    runs, position = np.unique(own, return_inverse=True)
    lane = (np.arange(_REPLICATES)[:, None] * len(runs) + position).ravel()
    time = (stamp + log.tick * rng.random((_REPLICATES, len(tasks)))).ravel()
    order, earliest = np.lexsort((time, lane)), time.min()
    arrivals = Arrivals(
        lane[order], time[order] - earliest, np.tile(task_class, _REPLICATES)[order]
    )
    theta, servers = theta.repeat(len(runs), axis=0), np.tile(log.servers[runs], (_REPLICATES, 1))
    path = run(fit.network, theta, servers, np.zeros(len(theta)), 0, arrivals=arrivals).path
    leave = np.empty(len(order))
    leave[order] = path.leave[path.is_last] + earliest
    return np.asarray(leave.reshape(_REPLICATES, -1) - stamp)


def _on_real_days(fit: FitData, chosen: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The same, with the log's calendar."""
    from qjax.dynamics.simulation.timetable import replayed, run_days, timetable_of

    network, log, found = fit.network, fit.log, np.zeros((len(theta), len(chosen)))
    timetable, (own, stamp, _) = (
        timetable_of(network, log),
        (column[chosen] for column in all_who_came(log)),
    )
    for seed, row in enumerate(theta):
        demand, order = replayed(network, log, timetable, seed, chosen)
        path = run_days(
            network, np.tile(row, (len(log.servers), 1)), log.servers, timetable, demand
        ).simulation.path
        done = order[path.task[path.is_last]]
        came = on_calendar(log, own[done], stamp[done]) - demand.windows.start[own[done]]
        found[seed, done] = path.leave[path.is_last] - came
    return found


def _replayed(log: Log, rng: np.random.Generator) -> np.ndarray:
    """Whole realizations at random, and the start of one more, among `all_who_came`.

    Busy periods would not do: where one ends depends on the very services under test.
    """
    run, time, _ = all_who_came(log)
    return np.sort(np.lexsort((time, rng.permutation(len(log.realizations))[run]))[:_TASKS])


def _compared(
    fit: FitData, tasks: np.ndarray, logged: np.ndarray, replayed: np.ndarray
) -> PredictiveCheck:
    """A row for each class and statistic, with the classes pooled first if there are several."""
    run, time, task_class = (column[tasks] for column in all_who_came(fit.log))
    groups = [(fit.network.classes[c], task_class == c) for c in np.unique(task_class)]
    if len(groups) > 1:
        groups.insert(0, (POOLED, np.ones(len(logged), bool)))
    rows = []
    for name, chosen in groups:
        for statistic, share in STATISTICS.items():
            observed = np.quantile(logged[chosen], share)
            simulated = np.quantile(replayed[:, chosen], share, axis=1)
            low, middle, high = np.quantile(simulated, [0.025, 0.5, 0.975], method="weibull")
            flagged = chosen.sum() >= _FEWEST and _far(observed, simulated, fit.log.tick)
            rows.append((name, chosen.sum(), statistic, observed, middle, low, high, flagged))
    names = ["class", "tasks", "statistic", "observed", "predicted", "q2.5", "q97.5", "flagged"]
    table = pd.DataFrame(rows, columns=names).astype({"flagged": bool})
    return PredictiveCheck(logged, replayed, table, run, time)


def _far(observed: float, simulated: np.ndarray, tick: float) -> bool:
    # Cube roots make Gamma-like statistics nearly normal, at both ends.
    roots = np.cbrt(simulated)
    middle = np.median(simulated)
    return bool(
        abs(np.cbrt(observed) - roots.mean()) > _CRITICAL * roots.std(ddof=1)
        and not simulated.min() <= observed <= simulated.max()
        and max(observed, middle) > _LEAST_RATIO * min(observed, middle) + tick
    )


def check_warnings(table: pd.DataFrame, unit: str | None) -> list[str]:
    """The flags of a check's table, in one sentence."""
    flagged = table[table["flagged"]]
    if flagged.empty:
        return []
    names = ["all classes together" if n == POOLED else f"class {n}" for n in flagged["class"]]
    whose = f" of {listing(list(dict.fromkeys(names)), 3)}" * (table["class"].nunique() > 1)
    first, suffix = flagged.iloc[0], f" {unit}" if unit else ""
    words = {"p10": "10th percentile", "p90": "90th percentile"}.get(first["statistic"], "median")
    return [
        printable(
            "The posterior predictive check fails: the fitted network does not reproduce the "
            f"sojourn times{whose}. The {words} is "
            f"{number(first['observed'])}{suffix} in the log and {number(first['predicted'])}"
            f"{suffix} in simulations. The law of service may be wrong, or the routes, servers or "
            "disciplines."
        )
    ]
