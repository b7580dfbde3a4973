"""`predict`: the long run of a fitted network beside that of a changed one."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qjax.analyses.paths import warn_of_doubts
from qjax.analyses.predict.formulas import Scenario
from qjax.analyses.predict.measures import (
    EXTRAPOLATED,
    GIVEN_STABLE,
    RARE,
    SIMULATION,
    Measure,
    Measures,
)
from qjax.errors import InputError, check_whole, suggest, warn
from qjax.files import PathLike
from qjax.logs.log import Log
from qjax.model import fields as check
from qjax.model.network import Network
from qjax.model.spec import MAX_SERVERS
from qjax.results.fit import FitData, as_fit
from qjax.tables import interval, listing, number, printable, text_table

MAX_EFFORT = 30
_KEYS = ["measure", "station", "class"]
_TIMES = ("processing_time", "waiting_time", "waiting_time_p95", "sojourn_time", "sojourn_time_p95")
_ORDER = (
    *("p_unstable", "p_overloaded", "utilisation", "class_utilisation"),
    *("queue_length", "tasks_present", *_TIMES, *(f"overall_{name}" for name in _TIMES)),
)
_STATION = {
    "utilisation": "utilisation",
    "tasks_present": "tasks present",
    "queue_length": "tasks waiting",
    "waiting_time": "wait, mean",
    "waiting_time_p95": "wait, 95th percentile",
}
_JOURNEY = {
    "processing_time": "processing, mean",
    "waiting_time": "wait, mean",
    "sojourn_time": "sojourn, mean",
    "sojourn_time_p95": "sojourn, 95th percentile",
}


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
    changed, phrases = change(network, fitted, arrivals, speed, servers)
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
        warn(f"{cause} Queue lengths, waits and sojourn times are therefore left empty.")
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


def usual_servers(log: Log) -> np.ndarray:
    """[station] the count that held for most of the watched time, or the smaller of a tie."""
    usual = []
    for column in log.servers.T:
        counts, which = np.unique(column, return_inverse=True)
        usual.append(counts[np.argmax(np.bincount(which, log.end - log.start))])
    return np.array(usual, int)


def change(
    network: Network,
    fitted: Scenario,
    arrivals: float | Mapping[str, float],
    speed: Mapping[str, float] | None,
    servers: Mapping[str, int] | None,
) -> tuple[Scenario, list[str]]:
    """The changed scenario, and a phrase for each change. Known rates change like the others."""
    theta, counts, phrases = fitted.theta.copy(), fitted.servers.copy(), []
    entering = {c: at for c, at in zip(network.classes, network.arrival, strict=True) if at >= 0}
    if isinstance(arrivals, Mapping):
        for name, factor in _by_name(arrivals, "--arrivals", "class", list(entering)).items():
            theta[:, entering[name]] *= _factor(factor, f"the factor for arrivals of {name!r}")
            phrases.append(f"arrivals of {name} x {factor:g}")
    elif _factor(arrivals, "the factor for arrivals") != 1:
        theta[:, list(entering.values())] *= arrivals
        phrases.append(f"arrivals x {arrivals:g}")
    for name, factor in _by_name(speed, "--speed", "station", network.stations).items():
        rates = sorted({p.rate for p in network.places if network.stations[p.station] == name})
        theta[:, rates] *= _factor(factor, f"the factor for the speed of {name!r}")
        phrases.append(f"speed of {name} x {factor:g}")
    for name, count in _by_name(servers, "--servers", "station", network.stations).items():
        station = network.stations.index(name)
        counts[station] = check.count(count, f"the number of servers at {name!r}", MAX_SERVERS)
        if network.line(station, 1) == network.line(station, 2):
            warn(f"no task ever waits at {name!r}, so its number of servers changes nothing.")
        phrases.append(f"servers at {name} from {fitted.servers[station]} to {counts[station]}")
    return Scenario(theta, counts), phrases


def _factor(value: Any, key: str) -> float:
    if not 1e-9 <= check.positive(value, key) <= 1e9:
        raise InputError(f"{key} must be from 1e-9 to 1e9, not {value!r}. 1.2 means 20% more.")
    return float(value)


def _by_name(given: Any, flag: str, noun: str, known: Sequence[str]) -> dict[str, Any]:
    entries = check.table({} if given is None else given, flag.lstrip("-"))
    for name in entries:
        if name not in known:
            raise InputError(f"{flag} names the unknown {noun} {name!r}. {suggest(name, known)}")
    return entries


def describe(table: pd.DataFrame) -> str:
    """The main rows of a prediction, with the fitted and the changed network side by side."""
    changes, unit = table.attrs["changes"], table.attrs["time_unit"]
    sides = {"fitted": "fitted_", "changed": ""} if changes else {"fitted": "fitted_"}
    conditional = any(GIVEN_STABLE in note for s in sides.values() for note in table[f"{s}note"])
    centre = "median" if conditional else "mean"
    rows = {(row["measure"], row["station"], row["class"]): row for _, row in table.iterrows()}

    def section(heading: str, entries: list[tuple[str, str, pd.Series]]) -> str:
        lines, previous = [], None
        for name, label, row in entries:
            line = {heading: "" if name == previous else name, "measure": label}
            for title, side in sides.items():
                simulated = row[f"{side}method"] == SIMULATION
                value = number(row[side + centre])
                line[title] = f"{'~' * simulated}{value}" if value else "-"
                spread = interval(row[f"{side}q2.5"], row[f"{side}q97.5"])
                line[f"{title} 95%"] = spread if value else row[f"{side}note"]
            lines.append(line)
            previous = name
        frame = pd.DataFrame(lines)
        return text_table(frame, left=[column for column in frame if column not in sides])

    only = next(name for measure, _, name in rows if measure == "processing_time" and name)
    stations = [
        (station, label, row)
        for station in table.loc[table["measure"] == "utilisation", "station"]
        for measure, label in _STATION.items()
        if (row := rows.get((measure, station, ""), rows.get((measure, station, only)))) is not None
    ]
    classes = [name for measure, station, name in rows if measure == "sojourn_time" and not station]
    journeys = [(c, label, rows[m, "", c]) for c in classes for m, label in _JOURNEY.items()]
    if len(classes) > 1:
        journeys += [("(all)", text, rows[f"overall_{m}", "", ""]) for m, text in _JOURNEY.items()]
    unstable = rows["p_unstable", "", ""]
    chances = ", ".join(f"{title} {unstable[side + 'mean']:.3g}" for title, side in sides.items())
    notes = [f"Posterior {centre}s and 95% intervals, for the long run."]
    notes += [f"Times are in {unit}." if unit else "Times are in the unit of the log."]
    notes += ["Queues, waits and sojourns hold only if the network is stable."] * conditional
    if any((table[f"{side}method"] == SIMULATION).any() for side in sides.values()):
        notes += ["~ marks a simulated figure; the others are from exact formulas."]
    parts = [
        printable(f"Changed: {'; '.join(changes)}") if changes else "No change was asked for.",
        f"Probability of being unstable: {chances}",
        f"Each station (waits are for one visit)\n{section('station', stations)}",
        f"From arrival to departure\n{section('class', journeys)}",
        textwrap.fill(" ".join(notes), 100),
    ]
    return "\n\n".join(parts)
