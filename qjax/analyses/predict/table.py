"""`predict`: the long run of a fitted network beside that of a changed one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qjax.analyses.predict.formulas import Scenario
from qjax.analyses.predict.logged import Logged, is_guess
from qjax.analyses.predict.measures import (
    EXTRAPOLATED,
    GIVEN_STABLE,
    RARE,
    SIMULATION,
    Measure,
    Measures,
)
from qjax.dynamics.simulation.simulate import at_values
from qjax.errors import InputError, check_whole, suggest, warn
from qjax.files import PathLike
from qjax.logs.log import Log
from qjax.model import fields as check
from qjax.model.durations import duration
from qjax.model.network import Network
from qjax.model.reader import as_model
from qjax.model.spec import MAX_SERVERS, Model
from qjax.results.fit import FitData, as_fit
from qjax.results.folders import RUN
from qjax.tables import listing

MAX_EFFORT = 30
_KEYS = ["measure", "station", "class"]
_TIMES = ("processing_time", "waiting_time", "waiting_time_p95", "sojourn_time", "sojourn_time_p95")
_ORDER = (
    *("p_unstable", "p_overloaded", "utilisation", "class_utilisation"),
    *("queue_length", "tasks_present", *_TIMES, *(f"overall_{name}" for name in _TIMES)),
    *("p_wait", "service_level"),
)


def predict(
    fit: FitData | Model | PathLike,
    *,
    arrivals: float | Mapping[str, float] = 1.0,
    speed: Mapping[str, float] | None = None,
    servers: Mapping[str, int] | None = None,
    draws: int = 2000,
    effort: float = 1.0,
    seed: int = 0,
    within: float | str | None = None,
) -> pd.DataFrame:
    """Long-run utilisations, queues and times, with the posterior's uncertainty.

    `arrivals` multiplies the arrival rates, of all classes or by class. `speed` multiplies the
    service rates of stations, and `servers` sets their counts. At most `draws` posterior draws are
    used. `effort` multiplies the length of the simulations that stand in where no formula is exact.

    A model in place of a fit is taken at its `[values]`. `within`, a number in the model's unit or
    text such as "20s", adds `service_level`: the share of the services that start in that time.

    There is a row for each `measure`, `station` and `class`. The columns `mean`, `q2.5`, `q97.5`,
    `median`, `mcse`, `method` and `note` describe the changed network, and the same with `fitted_`
    the unchanged one. A row with a station is for one visit, and one without for the whole journey.
    `logged` is what the fit's log shows for the same measure.
    """
    source = _source(fit)
    check.count(draws, "draws", 10_000_000)
    check_whole(seed, "seed", 0)
    if not 0.01 <= check.number(effort, "effort") <= MAX_EFFORT:
        raise InputError(f"effort must be from 0.01 to {MAX_EFFORT}, not {effort!r}.")
    limit = None if within is None else duration(within, "--within", source.time_unit)
    if stated := isinstance(source, Model):
        network, fitted = _stated(source, servers)
    else:
        network, fitted = source.network, _fitted(source, int(draws))
    changed, phrases = change(network, fitted, arrivals, speed, servers)
    if isinstance(source, FitData):
        _warn_of_fit(source, fitted.servers)

    def tabulate(scenario: Scenario, which: str) -> pd.DataFrame:
        return _table(Measures(network, scenario, effort, seed, limit), f"the {which} network")

    same = all(np.array_equal(old, new) for old, new in zip(fitted, changed, strict=True))
    before = tabulate(fitted, "stated" if stated else "fitted")
    after = before if same else tabulate(changed, "changed")
    table = after.join(before.drop(columns=_KEYS).add_prefix("fitted_"))
    table["logged"], verdict = (
        _beside_log(source, before, limit, seed) if isinstance(source, FitData) else (np.nan, "")
    )
    table = table.sort_values(
        "measure", key=lambda names: names.map(_ORDER.index), kind="stable", ignore_index=True
    )
    table.attrs = {"changes": phrases, "time_unit": source.time_unit, "within": limit}
    table.attrs |= {"at_values": stated, "check": verdict}
    return table


def _source(given: FitData | Model | PathLike) -> FitData | Model:
    """A file is a model, unless it is one of the others in a fit's folder."""
    if isinstance(given, FitData):
        return given
    if isinstance(given, Model | Mapping):
        return as_model(given)
    path = Path(given)
    named = path.suffix.lower() == ".toml" and not path.is_dir()
    if named or (path.is_file() and not path.with_name(RUN).exists()):
        return as_model(given)
    return as_fit(given)


def _fitted(fit: FitData, draws: int) -> Scenario:
    theta = fit.posterior.theta.reshape(-1, len(fit.network.parameters))
    kept = np.linspace(0, len(theta), min(draws, len(theta)), endpoint=False).astype(int)
    return Scenario(theta[kept], usual_servers(fit.log))


def _stated(model: Model, servers: Mapping[str, int] | None) -> tuple[Network, Scenario]:
    if not model.values:
        raise InputError(
            f"{model.source} has no [values] to predict at. Give it a number for each rate there, "
            "or name the folder of a fit."
        )
    network, theta = at_values(model)
    if not any(theta[at] > 0 for at in network.arrival if at >= 0):
        raise InputError(f"{model.source}: nothing arrives. Give an arrival_rate above 0.")
    given, counts = _by_name(servers, "--servers", "station", network.stations), []
    for name in network.stations:
        count = model.stations[name].servers
        if not isinstance(count, int) and name not in given:
            raise InputError(
                f"{model.source}: station {name!r} reads its servers from a log, so a prediction "
                f"from the model alone needs a count. Give one, as in --servers {name}=2."
            )
        counts.append(count if isinstance(count, int) else _servers(given[name], name))
    return network, Scenario(theta[None], np.array(counts))


def _beside_log(
    fit: FitData, fitted: pd.DataFrame, within: float | None, seed: int
) -> tuple[list[float], str]:
    """The log's figure for each row, and the sentence that compares the two."""
    logged = Logged(fit, within, seed)
    verdict = logged.verdict(fitted[fitted["measure"] == "overall_waiting_time"].iloc[0])
    if verdict is None:
        for sentence in filter(is_guess, fit.warnings):
            warn(f"From the fit: {sentence}")
    elif verdict.doubtful:
        warn(verdict.sentence)
    return [
        logged.of(*key) for key in fitted[_KEYS].to_numpy()
    ], verdict.sentence if verdict else ""


def _warn_of_fit(fit: FitData, usual: np.ndarray) -> None:
    for name, counts, count in zip(fit.network.stations, fit.log.servers.T, usual, strict=True):
        if counts.min() < counts.max():
            warn(
                f"{name!r} had from {counts.min()} to {counts.max()} servers in the log. The "
                f"fitted network has {count}, the count for most of the watched time, and the "
                f"arrival rates of the whole log. Ask about another with --servers {name}=N."
            )
    for sentence in fit.warnings:
        if not is_guess(sentence):
            warn(f"From the fit: {sentence}")


def _table(measures: Measures, label: str) -> pd.DataFrame:
    network = measures.network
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
    if name in ("p_unstable", "p_overloaded"):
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
    # Of a share, half a percentage point is little, however small the share.
    allowed = np.maximum(allowed, 0.005 * table["measure"].isin(["p_wait", "service_level"]))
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
        counts[station] = _servers(count, name)
        if network.line(station, 1) == network.line(station, 2):
            warn(f"no task ever waits at {name!r}, so its number of servers changes nothing.")
        phrases.append(f"servers at {name} from {fitted.servers[station]} to {counts[station]}")
    return Scenario(theta, counts), phrases


def _servers(count: Any, station: str) -> int:
    return check.count(count, f"the number of servers at {station!r}", MAX_SERVERS)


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
