"""What a prediction is about: a fit or a model at its values, as it is or with changes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from math import lcm
from pathlib import Path
from typing import Any

import numpy as np

from qjax.analyses.predict.formulas import Scenario
from qjax.dynamics.simulation.simulate import at_values, timetable_at
from qjax.dynamics.simulation.timetable import Timetable, timetable_of
from qjax.errors import InputError, check_type, suggest, warn
from qjax.files import PathLike
from qjax.logs.calendar import tells_dates, traffic_in, windows_in
from qjax.logs.log import Log
from qjax.logs.stamps.clock import read_moment
from qjax.logs.stamps.parse import TIME_OF_DAY
from qjax.model import fields as check
from qjax.model.durations import DAY, SECONDS_IN, duration, seconds_in
from qjax.model.intervals import Intervals, Windows, repeating, spanning
from qjax.model.network import Network
from qjax.model.reader import as_model
from qjax.model.rotas import checked_rota, constant_rota, read_rota, rota_of
from qjax.model.spec import COLUMN, COUNT, MAX_SERVERS, ROTA, UNKNOWN, VARYING, Model, staffed_by
from qjax.model.timing import cycle_of, intervals_over
from qjax.results.fit import FitData, as_fit
from qjax.results.folders import RUN
from qjax.samplers.usual_day import on_the_logged_days

_LONGEST_CYCLE = 64  # times the longest that repeats within it


@dataclass(frozen=True)
class Situation:
    """`arrivals` is by class: the factor that `theta` has already been given."""

    network: Network
    theta: np.ndarray  # [draw, parameter]
    servers: np.ndarray  # [station] wherever the count is fixed
    timetable: Timetable
    arrivals: np.ndarray
    time_unit: str | None
    log: Log | None
    # The stations at which a replay takes each realization's own count, and what it adds to that
    as_logged: Mapping[int, int] = field(default_factory=dict)

    @property
    def scenario(self) -> Scenario:
        return Scenario(self.theta, self.servers)

    @property
    def follows_the_clock(self) -> bool:
        """Whether anything in it changes with the time."""
        changing = any(
            len(rota.times) > 1 or np.isfinite(rota.times[0])
            for rota in self.timetable.rotas.values()
        )
        return (
            changing or self.timetable.intervals.size > 1 or self.network.model.arrivals is not None
        )

    @property
    def is_textbook(self) -> bool:
        """Whether its rates and servers are constant, and everyone is served."""
        network = self.network
        counts = self.theta[:, [network.index_at("servers", at) for at in network.staffed(UNKNOWN)]]
        unsure = np.ptp(counts, axis=0).any() or network.staffed(VARYING)
        return not (self.follows_the_clock or unsure or network.loses_tasks or self.timetable.rotas)

    def counts_at(self, station: int) -> np.ndarray:
        """[draw] the servers of a station that has no rota, and does not vary."""
        if station in self.network.staffed(UNKNOWN):
            return self.theta[:, self.network.index_at("servers", station)].astype(int)
        return np.full(len(self.theta), self.servers[station])


def source_of(given: FitData | Model | PathLike) -> FitData | Model:
    """A file is a model, unless it is one of the others in a fit's folder."""
    if isinstance(given, FitData):
        return given
    if isinstance(given, Model | Mapping):
        return as_model(given)
    check_type(given, str | os.PathLike, "a fit or a model, or the path of either")
    path = Path(given)
    named = path.suffix.lower() == ".toml" and not path.is_dir()
    if named or (path.is_file() and not path.with_name(RUN).exists()):
        return as_model(given)
    return as_fit(given)


def fitted(fit: FitData, draws: int, replay: bool = False) -> Situation:
    """With at most so many of its draws, for new days or to `replay` logged ones."""
    network, log, profile = fit.network, fit.log, fit.posterior.profile
    theta = fit.posterior.theta.reshape(-1, len(network.parameters))
    theta = on_the_logged_days(network, fit.posterior, theta) if replay else theta
    kept = np.linspace(0, len(theta), min(draws, len(theta)), endpoint=False).astype(int)
    flat = timetable_of(network, log)
    factors, variation = (
        profile.get("factors", flat.profile),
        profile.get("variation", flat.variation),
    )
    rows = kept * len(factors) // len(theta)
    timetable = replace(flat, profile=factors[rows], variation=variation[rows])
    return _situation(network, theta[kept], usual_servers(log), timetable, fit.time_unit, log)


def stated(model: Model, servers: Mapping[str, int] | None) -> Situation:
    """At a model's values. `servers` stands in for the counts that it lacks."""
    if not model.values:
        raise InputError(
            f"{model.source} has no [values] to predict at. Give it a number for each rate there, "
            "or name the folder of a fit."
        )
    given = by_name(servers, "--servers", "station", list(model.stations))
    network, theta = at_values(model, None, given)
    if not any(theta[at] > 0 for at in network.arrival if at >= 0):
        raise InputError(f"{model.source}: nothing arrives. Give an arrival_rate above 0.")
    counts = []
    for name, station in model.stations.items():
        if staffed_by(station) == COLUMN and name not in given:
            raise InputError(
                f"{model.source}: station {name!r} reads its servers from a log, so a prediction "
                f"from the model alone needs a count. Give one, as in --servers {name}=2."
            )
        counts.append(
            station.servers if staffed_by(station) == COUNT else _count(given.get(name, 1), name)
        )
    timetable = timetable_at(model)
    if model.arrivals and not timetable.intervals.repeats and model.window_start is not None:
        seconds = SECONDS_IN.get(model.time_unit or "", 0.0)
        intervals = timetable.intervals._replace(
            origin=_edge(model, "window_start") or 0.0,
            seconds=0.0 if isinstance(model.window_start, float) else seconds,
        )
        timetable = replace(timetable, intervals=intervals)
    return _situation(network, theta[None], np.array(counts), timetable, model.time_unit, None)


def _situation(
    network: Network,
    theta: np.ndarray,
    servers: np.ndarray,
    timetable: Timetable,
    unit: str | None,
    log: Log | None,
) -> Situation:
    for station in network.staffed(UNKNOWN):
        servers[station] = np.median(theta[:, network.index_at("servers", station)])
    factors, as_logged = np.ones(len(network.classes)), dict.fromkeys(network.staffed(COLUMN), 0)
    return Situation(network, theta, servers, timetable, factors, unit, log, as_logged)


def usual_servers(log: Log) -> np.ndarray:
    """[station] the count that held for most of the watched time, or the smaller of a tie."""
    usual = []
    for column in log.servers.T:
        counts, which = np.unique(column, return_inverse=True)
        usual.append(counts[np.argmax(np.bincount(which, log.end - log.start))])
    return np.array(usual, int)


def with_rates(
    now: Situation, arrivals: float | Mapping[str, float], speed: Mapping[str, float] | None
) -> tuple[Situation, list[str]]:
    """And a phrase for each change. Known rates change like the others."""
    network, theta, factors, phrases = now.network, now.theta.copy(), now.arrivals.copy(), []
    entering = [name for name, at in zip(network.classes, network.arrival, strict=True) if at >= 0]
    if isinstance(arrivals, Mapping):
        for name, factor in by_name(arrivals, "--arrivals", "class", entering).items():
            factors[network.classes.index(name)] = _factor(
                factor, f"the factor for arrivals of {name!r}"
            )
            phrases.append(f"arrivals of {name} x {factor:g}")
    elif _factor(arrivals, "the factor for arrivals") != 1:
        factors[:] = arrivals
        phrases.append(f"arrivals x {arrivals:g}")
    for name, factor in by_name(speed, "--speed", "station", network.stations).items():
        rates = sorted({p.rate for p in network.places if network.stations[p.station] == name})
        theta[:, rates] *= _factor(factor, f"the factor for the speed of {name!r}")
        phrases.append(f"speed of {name} x {factor:g}")
    return replace(now, theta=with_arrivals(network, theta, factors), arrivals=factors), phrases


def with_arrivals(network: Network, theta: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """A copy, with a factor on the arrival rate of each class."""
    index, theta = np.array(network.arrival), theta.copy()
    theta[:, index[index >= 0]] *= factors[index >= 0]
    return theta


def with_servers(
    now: Situation,
    servers: Mapping[str, int] | None,
    added: Mapping[str, int] | None,
    rotas: Mapping[str, Any] | None,
) -> tuple[Situation, list[str]]:
    """And a phrase for each change. A rota is a table as in a model, or a file."""
    network, phrases, cycle = now.network, [], cycle_of(now.network.model, now.time_unit)
    counts, more, tables = (
        by_name(given, flag, "station", network.stations)
        for given, flag in ((servers, "--servers"), (added, "--add-servers"), (rotas, "--rota"))
    )
    for name in dict.fromkeys([*counts, *tables, *more]):
        station = network.stations.index(name)
        if network.line(station, 1) == network.line(station, 2):
            warn(f"no task ever waits at {name!r}, so its number of servers changes nothing.")
        if name in counts and name in tables:
            raise InputError(f"--servers and --rota both name {name!r}. Keep one.")
        if name in counts:
            fixed = station not in network.staffed(ROTA, VARYING)
            phrases.append(
                f"servers at {name} {f'from {now.servers[station]} ' * fixed}to "
                f"{_count(counts[name], name)}"
            )
            now = with_rota(now, station, {"": _count(counts[name], name)}, cycle)
        if name in tables:
            given = tables[name]
            table = (
                checked_rota(given.items(), f"the rota of {name!r}")
                if isinstance(given, Mapping)
                else read_rota(given, name)
            )
            now = with_rota(now, station, table, cycle or period_of([now]))
            if now.log and not tells_dates(now.log, list(now.timetable.rotas.values())):
                raise InputError(
                    f"the rota of {name!r} names days, but the fitted log has no dates. Give it "
                    "times of day, and predict for each kind of day in turn."
                )
            phrases.append(f"another rota at {name}")
        if name in more:
            now = _with_more(
                now,
                station,
                check.count(more[name], f"--add-servers {name}", MAX_SERVERS, -MAX_SERVERS),
            )
            phrases.append(f"servers at {name} {more[name]:+g}")
    return now, phrases


def with_rota(now: Situation, station: int, table: Mapping[str, int], cycle: float) -> Situation:
    """With a checked table for a station. Varying servers take it as their levels."""
    rotas = {at: rota for at, rota in now.timetable.rotas.items() if at != station}
    if "" in table and station not in now.network.staffed(VARYING):
        now = _with_counts(now, station, np.full(len(now.theta), table[""]))
    else:
        rotas[station] = (
            constant_rota(table[""]) if "" in table else rota_of(table, now.time_unit, cycle)
        )
    as_logged = {at: more for at, more in now.as_logged.items() if at != station}
    return replace(now, timetable=replace(now.timetable, rotas=rotas), as_logged=as_logged)


def _with_more(now: Situation, station: int, more: int) -> Situation:
    rota, name = now.timetable.rotas.get(station), now.network.stations[station]
    if station in now.network.staffed(VARYING) or rota is not None:
        if rota is not None and rota.counts[rota.counts > 0].min() + more < 1:
            warn(
                f"--add-servers leaves {name!r} one server in the hours that would have none left."
            )
        return replace(
            now, timetable=replace(now.timetable, added={**now.timetable.added, station: more})
        )
    if (counts := now.counts_at(station) + more).min() < 1:
        raise InputError(
            f"--add-servers {name}={more} leaves the station never staffed. Take fewer away."
        )
    as_logged = {at: own + more * (at == station) for at, own in now.as_logged.items()}
    return replace(_with_counts(now, station, counts), as_logged=as_logged)


def _with_counts(now: Situation, station: int, counts: np.ndarray) -> Situation:
    theta, servers = now.theta.copy(), now.servers.copy()
    servers[station] = np.median(counts)
    if station in now.network.staffed(UNKNOWN):
        theta[:, now.network.index_at("servers", station)] = counts
    return replace(now, theta=theta, servers=servers)


def period_of(situations: Sequence[Situation]) -> float:
    """The time after which all that repeats in them does so together, or 0."""
    periods = [s.timetable.intervals.period for s in situations]
    periods += [rota.period for s in situations for rota in s.timetable.rotas.values()]
    if not (longest := max(periods)):
        return 0.0
    shares = [Fraction(period / longest).limit_denominator(10_080) for period in periods if period]
    if (times := lcm(*(share.numerator for share in shares))) > _LONGEST_CYCLE:
        raise InputError(
            "the cycle of the arrivals and the rotas hardly ever repeat together. Give `arrivals` "
            'a cycle that fits them, such as "day" or "week".'
        )
    return longest * times


def windows_for(situations: Sequence[Situation]) -> Windows | None:
    """The spans that each begin with an empty network; None where it runs on without end."""
    first, period = situations[0], period_of(situations)
    if not any(situation.follows_the_clock for situation in situations):
        return None
    timetables = [situation.timetable for situation in situations]
    rotas = [
        rota for each in timetables for rota in each.rotas.values() if np.isfinite(rota.times[0])
    ]
    intervals, model = first.timetable.intervals, first.network.model
    once = any(not rota.period for rota in rotas) or (
        model.arrivals is not None and not intervals.repeats
    )
    if first.log is None:
        return _stated_window(model, intervals, once, any(rota.dated for rota in rotas))
    windows, traffic = windows_in(first.log), traffic_in(first.log, intervals)
    (cells, _, watched), kept = traffic, traffic.kept
    length = np.bincount(cells.run, cells.end - cells.begin)
    goes_on = (
        np.isnan(first.log.arrival).any()
        and len(np.unique(cells.interval[watched > 0])) == intervals.size
    )
    # Days that the log leaves out must not be simulated where a rota tells them from the others.
    once |= not kept.all() and period > intervals.period * (1 + 1e-9)
    if not once and (
        length.max() > period * (1 + 1e-9) or (goes_on and length.max() > 0.9 * period)
    ):
        return None
    joined = kept[1:] & kept[:-1] & (np.diff(cells.run) == 0)
    opens, closes = kept & ~np.append(False, joined), kept & ~np.append(joined, False)
    return Windows(cells.begin[opens], cells.end[closes], windows.base[cells.run[opens]])


def _stated_window(model: Model, intervals: Intervals, once: bool, dated: bool) -> Windows | None:
    start, end = (_edge(model, key) for key in ("window_start", "window_end"))
    if end is None and model.arrivals and not intervals.repeats:
        end = intervals.origin + intervals.every * intervals.size
    if dated or (end is None and once):
        remedy = (
            "Use weekdays or times of day in it"
            if dated
            else "Give the model a window_end, or use times of day"
        )
        raise InputError(
            f"{model.source}: a rota does not repeat, and nothing says when it applies. {remedy}."
        )
    if end is None:
        return None
    if end <= (start := start or 0.0):
        end += DAY / seconds_in(model.time_unit, "the window passes midnight")
    return Windows(np.array([start]), np.array([end]), np.zeros(1))


def _edge(model: Model, key: str) -> float | None:
    if isinstance(given := getattr(model, key), float | None):
        return given
    if (moment := read_moment(given, key)).clock != TIME_OF_DAY:
        raise InputError(f"{model.source}: with no log, {key} must be a number or a time of day.")
    return float(moment.whole[0] + moment.rest[0]) / seconds_in(
        model.time_unit, f"{key} is a time of day"
    )


def intervals_by(
    by: float | str, situations: Sequence[Situation], windows: Windows | None
) -> Intervals:
    """Those that `--by` asks for, in a situation that follows the clock or is replayed."""
    first, period = situations[0], period_of(situations)
    every, own = duration(by, "--by", first.time_unit), first.timetable.intervals
    unit, clock = (
        SECONDS_IN.get(first.time_unit or "", 0.0),
        first.log.clock if first.log else "number",
    )
    once = first.network.model.arrivals is not None and not own.repeats
    if (
        not period
        and not once
        and unit
        and clock != "number"
        and windows
        and np.max(windows.end - windows.start) * unit > DAY >= every * unit
    ):
        period = (
            DAY
            / unit
            * all(not rota.dated for s in situations for rota in s.timetable.rotas.values())
        )
    if windows is None or (period and not once):
        return repeating(every, period, unit, "--by")
    if once and clock == "number":
        found = spanning(every, own.origin, float(windows.end.max()), "--by")
        return found._replace(seconds=own.seconds)
    return intervals_over(every, windows, clock, unit, "--by")


def _count(count: Any, station: str) -> int:
    return check.count(count, f"the number of servers at {station!r}", MAX_SERVERS)


def _factor(value: Any, key: str) -> float:
    if not 1e-9 <= check.positive(value, key) <= 1e9:
        raise InputError(f"{key} must be from 1e-9 to 1e9, not {value!r}. 1.2 means 20% more.")
    return float(value)


def by_name(given: Any, flag: str, noun: str, known: Sequence[str]) -> dict[str, Any]:
    """An option's table, whose keys must all be known."""
    entries = check.table({} if given is None else given, flag.lstrip("-"))
    for name in entries:
        if name not in known:
            raise InputError(f"{flag} names the unknown {noun} {name!r}. {suggest(name, known)}")
    return entries
