"""`staff`: the fewest servers in each interval that meet a target.

A formula gives each interval a first count. The whole day is then simulated, so that each interval
meets the queue that the one before hands on. Those that fall short gain servers, and then any that
can lose them does. Fresh random numbers check the plan.
"""

import textwrap
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from qjax.analyses.predict.days import DayMeasures, Units
from qjax.analyses.predict.erlang import LoneStation, OfferedWait, lone_station
from qjax.analyses.predict.formulas import Scope, offered_load
from qjax.analyses.predict.logged import is_guess
from qjax.analyses.predict.situation import (
    Situation,
    by_name,
    fitted,
    intervals_by,
    period_of,
    source_of,
    stated,
    windows_for,
    with_rates,
    with_rota,
)
from qjax.analyses.predict.table import check_options, warn_of_fit
from qjax.analyses.predict.tally import WHOLE_TIME, Row
from qjax.errors import InputError, check_type, warn
from qjax.files import PathLike
from qjax.model import fields as check
from qjax.model.durations import duration
from qjax.model.intervals import WHOLE
from qjax.model.spec import VARYING, Model
from qjax.results.convergence import without_intervals
from qjax.results.fit import FitData
from qjax.tables import interval, listing, number, printable, spoken, text_table

_MEASURES = ("service_level", "p_gave_up", "utilisation", "waiting_time", "arrival_rate")
_ROUGH, _FINE, _CHECKS = 0.1, 0.4, 3  # shares of a prediction's effort; and fresh checks at most


class Goal(NamedTuple):
    """The first three bound the first of `_MEASURES`, where they are not None."""

    target: float | None
    gave_up: float | None
    utilisation: float | None
    within: float | None
    confidence: float

    def margins(self, figures: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Each bounded one of [measure, ...], with how far it is on the right side."""
        bounds = enumerate(self[:3])
        return [(at, (b - figures[at]) * (1 if at else -1)) for at, b in bounds if b is not None]


class Trial(NamedTuple):
    """What a plan does."""

    figures: np.ndarray  # [measure, interval, draw]; NaN where a draw is unstable
    p_met: np.ndarray  # [interval]
    simulated: bool


def staff(
    fit: FitData | Model | PathLike,
    *,
    station: str | None = None,
    target: float | None = None,
    within: float | str | None = None,
    by: float | str | None = None,
    confidence: float = 0.9,
    max_gave_up: float | None = None,
    max_utilisation: float | None = None,
    arrivals: float | Mapping[str, float] = 1.0,
    draws: int = 2000,
    effort: float = 1.0,
    seed: int = 0,
) -> pd.DataFrame:
    """The fewest servers at a station, in each interval of length `by`, that meet a goal.

    The goal is that a share `target` of all who come start `within` a time, that at most
    `max_gave_up` give up, and that the servers are at most `max_utilisation` busy; any may be left
    out. Each interval meets it, on average over many days, with posterior probability `confidence`.
    A model in place of a fit is taken at its `[values]`. The other options are those of `predict`.

    The columns are station, period, servers, service_level with its q2.5 and q97.5, and p_met;
    then p_gave_up, utilisation, waiting_time and arrival_rate. All come from a fresh simulation,
    unless a formula is exact.
    """
    source = source_of(fit)
    check_options(draws, effort, seed)
    names = list((source if isinstance(source, Model) else source.model).stations)
    if station is None and len(names) > 1:
        raise InputError(f"say which station to staff with --station: {listing(names, 12)}.")
    check_type(station, str | int | None, "the name of a station")
    (name,) = by_name({names[0] if station is None else station: 1}, "--station", "station", names)
    limit = None if within is None else duration(within, "--within", source.time_unit)
    goal = _checked(Goal(target, max_gave_up, max_utilisation, limit, confidence))
    now = stated(source, {name: 1}) if isinstance(source, Model) else fitted(source, int(draws))
    planner = _Planner(with_rates(now, arrivals, None)[0], names.index(name), goal, by, effort)
    if isinstance(source, FitData):
        warn_of_fit(source, now)
        if any(map(is_guess, source.warnings)):
            warn(
                "The fit's warnings doubt its arrivals or its service. `qjax predict` says how far "
                "its waits are from the log's."
            )
    plan, trial = planner.search(seed)
    means = _over_draws(trial.figures, np.nanmean)
    low, high = (_over_draws(trial.figures[0], np.nanquantile, q) for q in (0.025, 0.975))
    table = pd.DataFrame({"station": name, "period": planner.labels, "servers": plan})
    table[["service_level", "q2.5", "q97.5"]] = np.transpose([means[0], low, high]) * (
        np.nan if limit is None else 1
    )
    table["p_met"], table[list(_MEASURES[1:])] = trial.p_met, means[1:].T
    if isinstance(source, FitData):
        table = without_intervals(source.posterior, table)
    table.attrs = {
        "goal": goal._asdict(),
        "time_unit": source.time_unit,
        "simulated": trial.simulated,
    }
    table.attrs["varying"] = names.index(name) in now.network.staffed(VARYING)
    return table


def _over_draws(figures: np.ndarray, statistic: object, *arguments: float) -> np.ndarray:
    known = ~np.isnan(figures).all(axis=-1)
    found = np.full(known.shape, np.nan)
    if known.any():
        found[known] = statistic(figures[known], *arguments, axis=-1)  # type: ignore[operator]
    return found


def _checked(goal: Goal) -> Goal:
    flags = "--target", "--max-gave-up", "--max-utilisation", "", "--confidence"
    for flag, value in zip(flags, goal, strict=True):
        if flag and value is not None and not 0 < check.number(value, flag) < 1:
            if value == 1 and flag == "--max-utilisation":
                continue
            edge = " No plan can meet that, since any number of servers is sometimes too few." * (
                value == (flag in ("--target", "--confidence"))
            )
            raise InputError(
                f"{flag} must be a share between 0 and 1, such as 0.8, not {value!r}.{edge}"
            )
    if all(bound is None for bound in goal[:3]):
        raise InputError(
            "say what the plan must meet: --target with --within, --max-gave-up or "
            "--max-utilisation."
        )
    if goal.target is not None and goal.within is None:
        raise InputError(
            "--target needs the time within which service must start, as in --within 20s."
        )
    return goal


class _Planner:
    def __init__(
        self, now: Situation, station: int, goal: Goal, by: float | str | None, effort: float
    ) -> None:
        network, name = now.network, now.network.stations[station]
        self.now, self.station, self.goal, self.effort = now, station, goal, effort
        if (
            network.line(station, 1) == network.line(station, 2)
            or station not in network.place_station
        ):
            raise InputError(
                f"no task ever waits at {name!r}, so it needs no plan. Name another station."
            )
        if goal.gave_up is not None and network.patience_law(station) < 0:
            raise InputError(
                f"--max-gave-up has no effect, as nobody gives up at {name!r}. Give "
                "it a `patience`."
            )
        # The station's own rota is replaced, but still says when the day begins and repeats.
        self.cycle, self.windows, self.intervals = period_of([now]), windows_for([now]), WHOLE
        if now.follows_the_clock and (by is not None or network.model.arrivals):
            self.intervals = intervals_by(
                now.timetable.intervals.every if by is None else by, [now], self.windows
            )
        elif by is not None:
            duration(by, "--by", now.time_unit)
            warn(
                "--by has no effect, as nothing in this network changes with the time. Give the "
                "model `arrivals`."
            )
        self.watched = Units([now], self.windows, effort, 0).watched(self.intervals) or [WHOLE_TIME]
        self.labels = [self.intervals.labels[at] for at in self.watched]

    def _with(self, plan: np.ndarray) -> Situation:
        table = dict(zip(self.labels, plan.tolist(), strict=True))
        return with_rota(self.now, self.station, table, self.cycle * self.intervals.repeats)

    def trial(self, plan: np.ndarray, effort: float, seed: int) -> Trial:
        situation, goal = self._with(plan), self.goal
        if lone := lone_station(situation):
            found = OfferedWait(lone, goal.within).figures | {"arrival_rate": lone.arrival}
            figures, errors = (
                np.array([found[name] for name in _MEASURES])[:, None],
                np.zeros((len(_MEASURES), 1)),
            )
        else:
            units = (
                Units([situation, self.now], self.windows, self.effort * effort, seed)
                if self.now.follows_the_clock
                else Units([situation], None, self.effort * effort, seed)
            )
            rows = [
                Row(name, Scope(self.station, None), at)
                for name in _MEASURES
                for at in self.watched
            ]
            measures = DayMeasures(situation, units, self.intervals, goal.within, rows)
            others = np.delete(measures.overloaded, self.station, axis=1)
            if others.any(axis=1).mean() > 1 - goal.confidence:
                busiest = np.delete(situation.network.stations, self.station)[
                    others.mean(axis=0).argmax()
                ]
                raise InputError(
                    f"no plan can meet the goal while {str(busiest)!r} is overloaded. Give that "
                    "more servers in the model first."
                )
            if not len(measures.sums):
                return Trial(
                    np.full((len(_MEASURES), len(plan), 1), np.nan), np.zeros(len(plan)), True
                )
            values, noise, _ = zip(*map(measures.figure, range(len(rows))), strict=True)
            figures, errors = (
                np.reshape(values, (len(_MEASURES), len(plan), -1)),
                np.reshape(noise, (len(_MEASURES), -1)),
            )
            figures[..., measures.unstable] = np.nan
        met = np.ones(figures.shape[1:])
        for at, margin in goal.margins(figures):
            chance = np.nan_to_num(ndtr(margin / np.maximum(errors[at], 1e-100)[:, None]))
            met *= np.where(np.isnan(errors[at])[:, None], 1.0, chance)  # Hardly anyone comes then.
        return Trial(figures, met.mean(axis=1), not lone)

    def _first_guess(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """[interval] a count by formula, and one that is surely ample."""
        network, theta = self.now.network, self.now.theta.mean(axis=0)
        load, here = (
            offered_load(network, theta, self.now.servers),
            network.place_station == self.station,
        )
        service = float(np.average(load.held[0, here], weights=load.flow[0, here]))
        peak = load.flow[0, here].sum() * service * self.now.timetable.profile.mean(axis=0).max()
        most = int(np.ceil(3 * peak / (self.goal.utilisation or 1) + 10 * np.sqrt(peak) + 20))
        ample = self.trial(np.full(len(self.watched), most), _ROUGH, seed)
        if (short := ample.p_met < self.goal.confidence).any():
            self._refuse(ample, short, most)
        arrival, ones = (
            np.nan_to_num(_over_draws(ample.figures[-1], np.nanmean)),
            np.ones(len(self.watched)),
        )
        patience = ones * np.append(theta, 0.0)[network.index_at("patience_rate", self.station)]
        low, high = np.zeros(len(ones), int), np.full(len(ones), most)
        while (high - low > 1).any():
            count = (low + high + 1) // 2
            found = OfferedWait(
                LoneStation(count, arrival, ones / service, patience, ones), self.goal.within
            ).figures
            enough = np.all(
                [
                    m >= 0
                    for _, m in self.goal.margins(np.array([found[name] for name in _MEASURES[:3]]))
                ],
                axis=0,
            )
            low, high = np.where(enough, [low, count], [count, np.maximum(high, count)])
        # Where nobody comes, the first interval still finishes the queue, and the rest close.
        needed = (arrival > 0) | (np.roll(arrival, 1) > 0) | (not arrival.any())
        return high * needed, most * needed

    def _refuse(self, trial: Trial, short: np.ndarray, most: int) -> None:
        network, at = self.now.network, int(np.argmax(short))
        causes = ["its `room` turns tasks away"] * bool(
            network.model.stations[network.stations[self.station]].room
        )
        causes += ["a free server takes time to pick a task up"] * (
            network.stations[self.station] in network.picking
        )
        level = _over_draws(trial.figures[0], np.nanmean)[at]
        raise InputError(
            f"no plan can meet the goal at {network.stations[self.station]!r}"
            f"{f' from {self.labels[at]}' * bool(self.labels[at])}: even with {most:,} servers the "
            f"service level is {number(level) or 'unknown'}, and the goal is met with probability "
            f"{trial.p_met[at]:.2f}{f', as {listing(causes)}' * bool(causes)}. Lower --target or "
            "--confidence, or lengthen --within."
        )

    def search(self, seed: int) -> tuple[np.ndarray, Trial]:
        """The plan, and its last check."""
        plan, most = self._first_guess(seed)
        step = 1 << int(np.log2(max(np.sqrt(plan.max()) / 2, 1)))
        for size in [step >> halvings for halvings in range(step.bit_length())]:
            plan = self._trimmed(
                self._mended(plan, most, size, _ROUGH, seed)[0], size, _ROUGH, seed
            )
        plan = self._trimmed(self._mended(plan, most, 1, _FINE, seed)[0], 1, _FINE, seed)
        for fresh in range(1, _CHECKS + 1):
            trial = self.trial(plan, 1.0, seed + fresh)
            short = trial.p_met < self.goal.confidence
            if not short.any() or fresh == _CHECKS:
                break
            plan = plan + short
        if short.any():
            names = [self.labels[at] or "the plan" for at in np.flatnonzero(short)]
            warn(
                f"in a fresh simulation {listing(names)} falls short of the confidence; see p_met. "
                "Raise --effort."
            )
        return plan, trial

    def _mended(
        self, plan: np.ndarray, most: np.ndarray, step: int, effort: float, seed: int
    ) -> tuple[np.ndarray, Trial]:
        while (
            short := (trial := self.trial(plan, effort, seed)).p_met < self.goal.confidence
        ).any():
            if not (short & (plan < most)).any():
                self._refuse(trial, short, int(most.max()))
            plan = np.minimum(plan + step * short, most)
        return plan, trial

    def _trimmed(self, plan: np.ndarray, step: int, effort: float, seed: int) -> np.ndarray:
        """Intervals that are not neighbours are tried together, and each answers for both sides."""
        loose, size = plan > step, len(plan)
        groups = np.arange(size) % 2 + 2 * (
            (np.arange(size) == size - 1) & (size % 2 == 1) & (size > 1)
        )
        while loose.any():
            for group in np.unique(groups[loose]):
                tried = loose & (groups == group)
                while (
                    tried.any()
                    and (
                        short := self.trial(plan - step * tried, effort, seed).p_met
                        < self.goal.confidence
                    ).any()
                ):
                    blamed = tried & short
                    if not blamed.any():
                        blamed = tried & (np.roll(short, -1) | np.roll(short, 1))
                    blamed = blamed if blamed.any() else tried
                    loose, tried = loose & ~blamed, tried & ~blamed
                plan = plan - step * tried
                loose &= plan > step
        return plan


def describe(table: pd.DataFrame) -> str:
    """A plan as the command prints it."""
    goal, unit = Goal(**table.attrs["goal"]), table.attrs["time_unit"]
    shown = pd.DataFrame({"period": table["period"], "servers": table["servers"]})
    if goal.within is not None:
        shown["service level"] = table["service_level"]
        shown["95% interval"] = list(map(interval, table["q2.5"], table["q97.5"]))
    shown["goal met"], shown["busy"] = table["p_met"], table["utilisation"]
    if table["p_gave_up"].any():
        shown["give up"] = table["p_gave_up"]
    shown["mean wait"] = [spoken(wait, unit) for wait in table["waiting_time"]]
    words = (
        "{:.4g}% start within " + spoken(goal.within or 0, unit),
        "at most {:.4g}% give up",
        "servers are at most {:.4g}% busy",
    )
    parts = [
        text.format(100 * bound)
        for text, bound in zip(words, goal, strict=False)
        if bound is not None
    ]
    notes = [
        f"The goal is that {listing(parts)}, on average over many days, with probability "
        f"{goal.confidence:g}"
        f"{' in each interval' * (len(table) > 1)}.",
        "The figures are from a fresh simulation of the plan."
        if table.attrs["simulated"]
        else "The figures are from an exact formula.",
        "Servers come and go here, so each count is the mean number at work, not the "
        "number on the rota." * table.attrs["varying"],
    ]
    shown = shown if table["period"].any() else shown.drop(columns="period")
    title = f"Servers at {printable(table['station'].iloc[0])}"
    return f"{title}\n{text_table(shown, left=['period'])}\n\n{textwrap.fill(' '.join(notes), 100)}"
