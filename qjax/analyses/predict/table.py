"""`predict`: the long run of a fitted network beside that of a changed one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qjax.analyses.paths import warn_of_doubts
from qjax.analyses.predict.measures import (
    EXTRAPOLATED,
    GIVEN_STABLE,
    RARE,
    SIMULATION,
    Measure,
    Measures,
)
from qjax.analyses.predict.scenario import Scenario, change, usual_servers
from qjax.errors import InputError, check_whole, warn
from qjax.files import PathLike
from qjax.model import fields as check
from qjax.model.network import Network
from qjax.results.fit import FitData, as_fit
from qjax.tables import listing

MAX_EFFORT = 30
_KEYS = ["measure", "station", "class"]
_TIMES = ("processing_time", "waiting_time", "waiting_time_p95", "sojourn_time", "sojourn_time_p95")
_ORDER = (
    *("p_unstable", "p_overloaded", "utilisation", "class_utilisation"),
    *("queue_length", "tasks_present", *_TIMES, *(f"overall_{name}" for name in _TIMES)),
)


def predict(
    fit: FitData | PathLike,
    *,
    arrivals: float | Mapping[str, float] = 1.0,
    speed: Mapping[str, float] | None = None,
    servers: Mapping[str, int] | None = None,
    draws: int = 2000,
    effort: float = 1.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Long-run utilisations, queues and times, with the posterior's uncertainty.

    `arrivals` multiplies the arrival rates, of all classes or by class. `speed` multiplies the
    service rates of stations, and `servers` sets their counts. At most `draws` posterior draws are
    used. `effort` multiplies the length of the simulations that stand in where no formula is exact.

    There is a row for each `measure`, `station` and `class`. The columns `mean`, `q2.5`, `q97.5`,
    `median`, `mcse`, `method` and `note` describe the changed network, and the same with `fitted_`
    the unchanged one. A row with a station is for one visit, and one without for the whole journey.
    """
    fit = as_fit(fit)
    check.count(draws, "draws", 10_000_000)
    check_whole(seed, "seed", 0)
    if not 0.01 <= check.number(effort, "effort") <= MAX_EFFORT:
        raise InputError(f"effort must be from 0.01 to {MAX_EFFORT}, not {effort!r}.")
    network, theta = fit.network, fit.posterior.theta.reshape(-1, len(fit.network.parameters))
    kept = np.linspace(0, len(theta), min(int(draws), len(theta)), endpoint=False).astype(int)
    fitted = Scenario(theta[kept], usual_servers(fit.log))
    changed, phrases = change(
        network,
        fitted,
        arrivals,
        {} if speed is None else speed,
        {} if servers is None else servers,
    )
    _warn_of_fit(fit, fitted.servers)
    same = all(np.array_equal(old, new) for old, new in zip(fitted, changed, strict=True))
    before = _table(network, fitted, effort, seed, "the fitted network")
    after = before if same else _table(network, changed, effort, seed, "the changed network")
    table = after.join(before.drop(columns=_KEYS).add_prefix("fitted_"))
    table = table.sort_values(
        "measure", key=lambda names: names.map(_ORDER.index), kind="stable", ignore_index=True
    )
    table.attrs = {"changes": phrases, "time_unit": fit.time_unit}
    return table


def _warn_of_fit(fit: FitData, usual: np.ndarray) -> None:
    for name, counts, count in zip(fit.network.stations, fit.log.servers.T, usual, strict=True):
        if counts.min() < counts.max():
            warn(
                f"{name!r} had from {counts.min()} to {counts.max()} servers in the log. The "
                f"fitted network has {count}, the count for most of the watched time, and the "
                f"arrival rates of the whole log. Ask about another with --servers {name}=N."
            )
    warn_of_doubts(fit)


def _table(
    network: Network, scenario: Scenario, effort: float, seed: int, label: str
) -> pd.DataFrame:
    measures = Measures(network, scenario, effort, seed)
    table = pd.DataFrame([_row(network, measure) for measure in measures])
    _warn_of_overload(network, measures, label)
    _warn_of_simulation(table, measures, label)
    return table


def _row(network: Network, measure: Measure) -> dict[str, Any]:
    name, (station, task_class), values, method, error, note = measure
    mean = low = median = high = mcse = np.nan
    if len(values):
        low, median, high = np.quantile(values, [0.025, 0.5, 0.975])
        # Waits grow as 1 / (1 - utilisation), whose mean is infinite if the posterior reaches 1.
        cut = int(0.025 * len(values)) if GIVEN_STABLE in note else 0
        middle = np.argsort(values)[cut : len(values) - cut]
        mean, mcse = values[middle].mean(), np.broadcast_to(error, len(values))[middle].mean()
    if name.startswith("p_"):
        low = median = high = np.nan  # A probability has already averaged over the posterior.
    return {
        "measure": name,
        "station": "" if station is None else network.stations[station],
        "class": "" if task_class is None else network.classes[task_class],
        "mean": mean,
        "q2.5": low,
        "q97.5": high,
        "median": median,
        "mcse": mcse,
        "method": method,
        "note": note,
    }


def _warn_of_overload(network: Network, measures: Measures, label: str) -> None:
    chance, by_station = measures.unstable.mean(), measures.overloaded.mean(axis=0)
    if not chance:
        return
    names = [repr(network.stations[s]) for s in np.argsort(-by_station) if by_station[s]]
    cause = (
        f"{label} is unstable with probability {chance:.3g}: more work arrives at "
        f"{listing(names)} than can be done, and the queue then grows without end."
    )
    if measures.hopeless:
        warn(f"{cause} StationTheory lengths, waits and sojourn times are therefore left empty.")
    else:
        warn(
            f"{cause} Its queue lengths, waits and sojourn times hold only if it is stable. Even "
            "so their posterior means are infinite: prefer the median, as `mean` leaves out the "
            "highest and lowest 2.5% of the draws."
        )


def _warn_of_simulation(table: pd.DataFrame, measures: Measures, label: str) -> None:
    def named(rows: pd.DataFrame) -> str:
        return listing([" ".join(filter(None, key)) for key in rows[_KEYS].to_numpy()], 3)

    if measures.failure:
        warn(f"measures of {label} that have no formula are left empty: {measures.failure}.")
    if table["note"].str.contains(EXTRAPOLATED).any():
        warn(
            f"{label} is too near saturation for a simulation to settle in "
            f"{measures.extrapolated:.0%} of its stable draws. Those were simulated with up to 10% "
            "fewer arrivals and scaled up by formula, which `mcse` does not allow for. Raise "
            "--effort to simulate more of them as they are."
        )
    if len(rare := table[table["note"] == RARE]):
        warn(
            f"too few tasks of a kind came up in the simulation of {label}, so these are left "
            f"empty: {named(rare)}. Raise --effort."
        )
    # An interval is about four standard deviations wide, so this is a third of one.
    allowed = np.maximum((table["q97.5"] - table["q2.5"]) / 12, 0.03 * table["mean"])
    noisy = table[(table["method"] == SIMULATION) & (table["mcse"] > allowed)]
    if len(noisy):
        warn(
            f"the simulation of {label} leaves an error (`mcse`) of up to "
            f"{(noisy['mcse'] / noisy['mean']).max():.0%}, which the intervals do not include, in "
            f"{named(noisy)}. Four times the --effort halves it."
        )
