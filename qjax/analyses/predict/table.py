"""`predict`: what a fitted network does, beside a changed one and the log."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qjax.analyses.predict.days import DayMeasures, Units, replay_windows
from qjax.analyses.predict.erlang import StationMeasures, lone_station
from qjax.analyses.predict.logged import Logged, is_guess
from qjax.analyses.predict.measures import (
    EXTRAPOLATED,
    GIVEN_STABLE,
    RARE,
    SIMULATION,
    Measure,
    Measures,
)
from qjax.analyses.predict.situation import (
    Situation,
    fitted,
    intervals_by,
    source_of,
    stated,
    windows_for,
    with_rates,
    with_servers,
)
from qjax.analyses.predict.tally import SHARES, TIMES, Row
from qjax.errors import InputError, check_whole, warn
from qjax.files import PathLike
from qjax.model import fields as check
from qjax.model.durations import duration
from qjax.model.intervals import WHOLE, Intervals
from qjax.model.network import Network
from qjax.model.spec import COLUMN, Model
from qjax.results.convergence import without_intervals
from qjax.results.fit import FitData, require_draws
from qjax.tables import listing

MAX_EFFORT = 30
_KEYS = ["measure", "station", "class"]
_CHANCES = ("p_unstable", "p_overloaded")
_ORDER = (
    *(*_CHANCES, "utilisation", "class_utilisation", "queue_length", "tasks_present"),
    *(*TIMES, *(f"overall_{name}" for name in TIMES), *SHARES, "arrival_rate", "servers"),
)
AnyMeasures = Measures | StationMeasures | DayMeasures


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
    by: float | str | None = None,
    add_servers: Mapping[str, int] | None = None,
    rota: Mapping[str, Mapping[Any, int] | PathLike] | None = None,
    replay: bool = False,
) -> pd.DataFrame:
    """Utilisations, queues and times in the long run or over the cycle, with their uncertainty.

    `arrivals` multiplies the arrival rates, of all classes or by class. `speed` multiplies the
    service rates of stations. `servers` sets their counts, `add_servers` adds to them whenever
    there are any, and `rota` gives a station a table or a file. At most `draws` posterior draws are
    used. `effort` multiplies the length of the simulations that stand in where no formula is exact.

    A model in place of a fit is taken at its `[values]`. `within`, a number in the model's unit or
    text such as "20s", adds `service_level`: the share of all who come whose service starts in that
    time. `by` adds rows for each interval of that length. `replay` uses the log's own arrivals.

    There is a row for each `measure`, `station`, `class` and `period`. The columns `mean`, `q2.5`,
    `q97.5`, `median`, `mcse`, `method` and `note` describe the changed network, the same with
    `fitted_` the unchanged one, and `difference` the change. A row with a station is for one visit,
    and one without for the whole journey. `logged` is what the fit's log shows.
    """
    source = source_of(fit)
    check_options(draws, effort, seed)
    limit = None if within is None else duration(within, "--within", source.time_unit)
    if isinstance(source, Model):
        before = stated(source, servers)
    else:
        before = fitted(source, int(draws), replay)
    after, phrases = with_rates(before, arrivals, speed)
    after, more = with_servers(after, servers, add_servers, rota)
    if replay and (before.log is None or after.arrivals.max() > 1):
        cause = "a model has no log" if before.log is None else "--arrivals above 1 needs more"
        raise InputError(f"--replay uses a log's own arrivals, but {cause}. Leave it out.")
    if isinstance(source, FitData):
        warn_of_fit(source, before, replay)

    situations = [before, after] if phrases or more else [before]
    measures, intervals, over = _measures(situations, by, replay, (effort, seed, limit))
    lists = [list(each) for each in measures]
    labels = [
        "the stated network" if before.log is None else "the fitted network",
        "the changed network",
    ]
    tables = [_table(*each) for each in zip(measures, lists, labels, strict=False)]
    table = tables[-1].join(tables[0].drop(columns=_KEYS).add_prefix("fitted_"))
    rows = [Row(m.name, m.scope, m.interval) for m in lists[0]]
    table["logged"], verdict = np.nan, ""
    if isinstance(source, FitData):
        wanted = [row for row in rows if row.name not in _CHANCES]
        logged = Logged(source, wanted, intervals, (limit, seed, replay))
        table["logged"] = [logged.figures.get(row, np.nan) for row in rows]
        verdict = _check(logged, tables[0].assign(logged=table["logged"]), replay)
    names = [*intervals.labels, ""]
    table["period"] = [names[row.interval] for row in rows]
    pairs = zip(lists[0], lists[-1], strict=True)
    table = table.join(
        pd.DataFrame([_difference(pair, (measures[0], measures[-1])) for pair in pairs])
    )
    if isinstance(source, FitData):
        table = without_intervals(source.posterior, table)
    order = np.lexsort((table["measure"].map(_ORDER.index), table["period"] != ""))
    table = table.iloc[order].reset_index(drop=True)
    table.attrs = {"changes": phrases + more, "time_unit": source.time_unit, "within": limit}
    table.attrs |= {"at_values": before.log is None, "check": verdict, "over": over}
    return table


def check_options(draws: int, effort: float, seed: int) -> None:
    """Those that every analysis by simulation has."""
    check.count(draws, "draws", 10_000_000)
    check_whole(seed, "seed", 0)
    if not 0.01 <= check.number(effort, "effort") <= MAX_EFFORT:
        raise InputError(f"effort must be from 0.01 to {MAX_EFFORT}, not {effort!r}.")


def _measures(
    situations: Sequence[Situation],
    by: float | str | None,
    replay: bool,
    options: tuple[float, int, float | None],
) -> tuple[Sequence[AnyMeasures], Intervals, str]:
    """Of each situation, all found one way; their intervals; and in words what they hold for."""
    (effort, seed, within), first = options, situations[0]
    timed = replay or any(situation.follows_the_clock for situation in situations)
    if by is not None and not timed:
        duration(by, "--by", first.time_unit)
        warn(
            "--by adds no rows, as nothing in this network changes with the time. Give the model "
            "`arrivals` or a rota"
            + ", or add --replay." * (first.log is not None)
            + "." * (first.log is None)
        )
    lone = [
        lone_station(situation)
        for situation in situations
        if not timed and first.network.loses_tasks
    ]
    if lone and all(lone):
        return (
            [
                StationMeasures(s, own, within)
                for s, own in zip(situations, lone, strict=True)
                if own
            ],
            WHOLE,
            "for the long run",
        )
    if not timed and all(situation.is_textbook for situation in situations):
        return (
            [Measures(s.network, s.scenario, effort, seed, within) for s in situations],
            WHOLE,
            "for the long run",
        )
    windows = replay_windows(first.log) if replay and first.log else windows_for(situations)
    intervals = WHOLE if by is None or not timed else intervals_by(by, situations, windows)
    units = Units(situations, windows, effort, seed, first.log if replay else None)
    if not units.settles:
        warn(
            "the network settles too slowly for a simulation of this length, so waits may come out "
            "low. Raise --effort."
        )
    over = "over the cycle" if timed else "for the long run"
    over = (
        "for the log's own arrivals"
        if replay
        else "over a window that starts empty"
        if windows
        else over
    )
    return (
        [DayMeasures(situation, units, intervals, within) for situation in situations],
        intervals,
        over,
    )


def _check(logged: Logged, fitted_table: pd.DataFrame, replay: bool) -> str:
    """The sentence that compares the unchanged network with its log."""
    wait = fitted_table[fitted_table["measure"] == "overall_waiting_time"].iloc[0]
    verdict = logged.verdict(wait, wait["logged"], replay)
    if verdict is None:
        for sentence in filter(is_guess, logged.fit.warnings):
            warn(f"From the fit: {sentence}")
    elif verdict.doubtful:
        warn(verdict.sentence)
    return verdict.sentence if verdict else ""


def warn_of_fit(fit: FitData, situation: Situation, replay: bool = False) -> None:
    """Pass on a fit's doubts, but for those that a check against its log replaces."""
    require_draws(fit)
    for station in () if replay else fit.network.staffed(COLUMN):
        name, counts = fit.network.stations[station], fit.log.servers[:, station]
        if counts.min() < counts.max():
            warn(
                f"{name!r} had from {counts.min()} to {counts.max()} servers in the log. The "
                f"fitted network has {situation.servers[station]}, the count for most of the "
                "watched time, and the "
                f"arrival rates of the whole log. Ask about another with --servers {name}=N."
            )
    for sentence in fit.warnings:
        if not is_guess(sentence):
            warn(f"From the fit: {sentence}")


def _table(measures: AnyMeasures, found: list[Measure], label: str) -> pd.DataFrame:
    network = measures.network
    table = pd.DataFrame([_row(network, measure) for measure in found])
    _warn_of_overload(network, measures, label)
    _warn_of_simulation(table[[measure.interval < 0 for measure in found]], measures, label)
    if isinstance(measures, DayMeasures) and measures.stranded > 1e-3:
        warn(
            f"in {label}, {measures.stranded:.1%} of the visits are by tasks that still wait when "
            "a station closes at the end of the window. They are left out of the waits and the "
            "shares. If its servers finish the queue, let its rota end later."
        )
    return table


def _summary(values: np.ndarray, error: np.ndarray | float, trimmed: bool) -> tuple[float, ...]:
    """The mean, the interval, the median and the error of the mean."""
    if not len(values):
        return (np.nan,) * 5
    low, median, high = np.quantile(values, [0.025, 0.5, 0.975])
    # Waits grow as 1 / (1 - utilisation), whose mean is infinite if the posterior reaches 1.
    cut = int(0.025 * len(values)) if trimmed else 0
    middle = np.argsort(values)[cut : len(values) - cut]
    return (
        values[middle].mean(),
        low,
        high,
        median,
        np.broadcast_to(error, len(values))[middle].mean(),
    )


def _row(network: Network, measure: Measure) -> dict[str, Any]:
    name, (station, task_class), values, method, error, note, *_ = measure
    mean, low, high, median, mcse = _summary(values, error, GIVEN_STABLE in note)
    if name in _CHANCES:
        low = median = high = np.nan  # A probability has already averaged over the posterior.
    return {
        "measure": name,
        "station": "" if station is None else network.stations[station],
        "class": "" if task_class is None else network.classes[task_class],
        **{"mean": mean, "q2.5": low, "q97.5": high, "median": median, "mcse": mcse},
        "method": method,
        "note": note,
    }


def _difference(
    pair: tuple[Measure, Measure], of: tuple[AnyMeasures, AnyMeasures]
) -> dict[str, float]:
    """The changed less the unchanged, draw by draw, wherever both are stable."""
    values = np.full((2, np.size(of[0].unstable)), np.nan)
    for row, measure, measures in zip(values, pair, of, strict=True):
        if len(measure.values):
            row[slice(None) if len(measure.values) == len(row) else ~measures.unstable] = (
                measure.values
            )
    old, new = pair
    change = (values[1] - values[0])[~np.isnan(values).any(axis=0)]
    error = float(np.hypot(np.mean(old.error), np.mean(new.error))) * (old is not new)
    if old.units is not None and new.units is not None:
        noise = np.diff(new.units - old.units)[:, 0]
        error = float(np.sqrt(np.nansum(noise**2)) / 2 / max(np.isfinite(noise).sum(), 1))
    mean, low, high, _, mcse = _summary(change, error, GIVEN_STABLE in old.note + new.note)
    low, high = (np.nan, np.nan) if old.name in _CHANCES else (low, high)
    return {
        "difference": mean,
        "difference_q2.5": low,
        "difference_q97.5": high,
        "difference_mcse": mcse,
    }


def _warn_of_overload(network: Network, measures: AnyMeasures, label: str) -> None:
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


def _warn_of_simulation(table: pd.DataFrame, measures: AnyMeasures, label: str) -> None:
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
    allowed = np.maximum(allowed, 0.005 * table["measure"].isin(SHARES))
    noisy = table[(table["method"] == SIMULATION) & (table["mcse"] > allowed)]
    if len(noisy):
        warn(
            f"the simulation of {label} leaves an error (`mcse`) of up to "
            f"{(noisy['mcse'] / noisy['mean']).max():.0%}, which the intervals do not include, in "
            f"{named(noisy)}. Four times the --effort halves it."
        )
