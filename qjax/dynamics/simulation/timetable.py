"""Real days for the simulator: who comes when, and when the servers change."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qjax.dynamics.simulation.engine import Arrivals, Changes, Simulation, check_size, run
from qjax.dynamics.terms import NO_MOVE
from qjax.logs.calendar import (
    all_who_came,
    intervals_in,
    on_calendar,
    traffic_in,
    unit_of,
    windows_in,
)
from qjax.logs.log import Log
from qjax.logs.rosters import Roster, roster_of, volumes
from qjax.model.intervals import Cells, Intervals, Windows
from qjax.model.network import Network
from qjax.model.rotas import Rota
from qjax.model.spec import UNKNOWN, VARYING
from qjax.model.timing import rotas_of
from qjax.model.varying import log_odds_of_more
from qjax.runtime.padding import ranks

_DRAINING = 30  # mean services after the last arrival, for which a count still varies
_NEVER = 1e6  # windows, after which a station that has closed for good opens, to end the run
_ALL_STAY = 1e9  # a level at which no server goes


@dataclass(frozen=True)
class Timetable:
    """All of a scenario that follows the calendar."""

    intervals: Intervals
    profile: np.ndarray  # [draw, interval] factors on the arrival rates
    variation: np.ndarray  # [draw] the CV of a further factor that each day has
    rotas: Mapping[int, Rota]  # by station; for varying servers it gives their levels
    added: Mapping[int, int] = field(default_factory=dict)  # servers, whenever there are any
    rosters: Mapping[int, Roster] = field(default_factory=dict)
    reopens: bool = True  # whether a rota that closes as a window ends, or later, goes on


class Demand(NamedTuple):
    """What the scenarios share. Each run's time counts from the start of its window."""

    windows: Windows
    cells: Cells
    factors: Mapping[int, np.ndarray]  # by station with varying servers, as in a `Roster`
    arrivals: Arrivals
    seed: int


class SimulatedDays(NamedTuple):
    simulation: Simulation
    changes: Changes
    servers: np.ndarray  # [run, station] at the start


def timetable_of(network: Network, log: Log) -> Timetable:
    """That of a fitted log, with a flat profile."""
    intervals, rotas = (
        intervals_in(network.model, log),
        rotas_of(network.model, unit_of(network.model, log)),
    )
    rosters = {at: roster_of(log, intervals, at) for at in network.staffed(VARYING)}
    return Timetable(intervals, np.ones((1, intervals.size)), np.zeros(1), rotas, rosters=rosters)


def draw_demand(
    network: Network,
    theta: np.ndarray,
    timetable: Timetable,
    draw: np.ndarray,
    windows: Windows,
    seed: int,
    *,
    share: np.ndarray | None = None,
) -> Demand:
    """`theta` is by run, and `draw` gives each run's row of the timetable.

    `share` is by class, and keeps that much of the arrivals, as `thinned` does.
    """
    share = np.ones(len(network.arrival)) if share is None else share
    rng, cells = np.random.default_rng([seed, 2]), timetable.intervals.cut(windows)
    own = draw[cells.run]
    variance = (
        np.maximum(timetable.variation[own][np.unique(cells.day, return_index=True)[1]], 1e-6) ** 2
    )
    busier = rng.gamma(1 / variance, variance)[cells.day]
    length = cells.end - cells.begin
    entering = np.flatnonzero(np.array(network.arrival) >= 0)
    expected = theta[:, np.array(network.arrival)[entering]][cells.run]
    usual = expected @ share[entering] * timetable.profile[own, cells.interval] * length
    expected *= (timetable.profile[own, cells.interval] * busier * length)[:, None]
    check_size(expected.sum())
    shares = np.cumsum(expected, axis=1)
    came = rng.poisson(shares[:, -1])
    cell = np.repeat(np.arange(len(length)), came)
    within = np.sort(cell + rng.random(len(cell))) - cell
    time = (cells.begin - windows.start[cells.run])[cell] + within * length[cell]
    ticket, task_class = rng.random(len(cell)) * shares[cell, -1], np.zeros(len(cell), int)
    for column in shares.T[:-1]:
        task_class += ticket >= column[cell]
    arrivals, order = _keyed(cells.run[cell], time, entering[task_class], rng)
    # Servers follow the tasks that came, as a fit takes them to, and not the day's unseen rate.
    came = np.bincount(cell[order][_kept(arrivals, share, seed)], minlength=len(length))
    volume = volumes(cells.day, came, usual)[cells.day]
    factors = {
        station: volume ** timetable.rosters[station].slope
        if station in timetable.rosters
        else volume
        for station in network.staffed(VARYING)
    }
    return thinned(Demand(windows, cells, factors, arrivals, seed), share)


def replayed(
    network: Network, log: Log, timetable: Timetable, seed: int, chosen: np.ndarray | None = None
) -> tuple[Demand, np.ndarray]:
    """A log's own arrivals, each somewhere in its tick, and their order among `all_who_came`.

    One that was inside at the start comes then. `chosen` keeps to some of them.
    """
    run, time, task_class = (
        column[slice(None) if chosen is None else chosen] for column in all_who_came(log)
    )
    rng, windows, traffic = (
        np.random.default_rng([seed, 2]),
        windows_in(log, log.opening),
        traffic_in(log, timetable.intervals),
    )
    time = on_calendar(log, run, time) - windows.start[run] + log.tick * rng.random(len(run))
    first = np.diff(traffic.cells.run, prepend=-1) != 0
    cells = traffic.cells._replace(
        begin=np.where(first, windows.start[traffic.cells.run], traffic.cells.begin)
    )
    factors = {
        at: timetable.rosters[at].of_log(log, at, traffic) for at in network.staffed(VARYING)
    }
    arrivals, order = _keyed(run, np.maximum(time, 0), task_class, rng)
    return Demand(windows, cells, factors, arrivals, seed), order


def _keyed(
    run: np.ndarray, time: np.ndarray, task_class: np.ndarray, rng: np.random.Generator
) -> tuple[Arrivals, np.ndarray]:
    """Arrivals in their order, each with a key; and where each stood before."""
    order = np.argsort(run + 1j * time, kind="stable")
    keys = rng.integers(1 << 64, size=len(run), dtype=np.uint64)
    return Arrivals(run[order], time[order], task_class[order], keys), order


def thinned(demand: Demand, share: np.ndarray) -> Demand:
    """With the same servers, and a share of the arrivals of each class."""
    kept = _kept(demand.arrivals, share, demand.seed)
    return demand._replace(
        arrivals=Arrivals._make(np.asarray(column)[kept] for column in demand.arrivals)
    )


def _kept(arrivals: Arrivals, share: np.ndarray, seed: int) -> np.ndarray | slice:
    """A larger share holds all of a smaller."""
    if share.min() >= 1:
        return slice(None)
    return np.random.default_rng([seed, 3]).random(len(arrivals.time)) < share[arrivals.task_class]


def run_days(
    network: Network,
    theta: np.ndarray,
    servers: np.ndarray,
    timetable: Timetable,
    demand: Demand,
    **options: float,
) -> SimulatedDays:
    """`theta` and `servers` are by run. Tasks that no server ever comes for are cut off."""
    servers, windows = np.array(servers, np.int64), demand.windows
    parts = [Changes(*(np.zeros(0, kind) for kind in (int, float, int, float, float)))]
    never = _NEVER * (
        np.max(windows.end - windows.start) + 1 / theta[:, [p.rate for p in network.places]].min()
    )
    for station in range(len(network.stations)):
        rng, added = (
            np.random.default_rng([demand.seed, 4, station]),
            timetable.added.get(station, 0),
        )
        if station in network.staffed(VARYING):
            levels = _levels(network, theta, station, timetable, demand)
            servers[:, station], changes = _varying(network, theta, levels, windows, rng)
            parts.append(changes)
        elif station in timetable.rotas:
            counts = _by_rota(timetable, station, windows, never)
            servers[:, station], changes = _one_at_a_time(counts, rng)
            parts.append(changes)
        elif station in network.staffed(UNKNOWN):
            servers[:, station] = np.maximum(
                theta[:, network.index_at("servers", station)] + added, 1
            )
        else:
            servers[:, station] = np.maximum(servers[:, station] + added, 1)
    changes = Changes._make(map(np.concatenate, zip(*parts, strict=True)))
    arguments = network, theta, servers, windows.end - windows.start, demand.seed
    found = run(*arguments, arrivals=demand.arrivals, changes=changes, **options)  # type: ignore[arg-type]
    path = found.path.select(found.path.enter < never)
    stranded = path.leave >= never
    path.ended_by[stranded], path.work[stranded], path.pickup[stranded] = NO_MOVE, 0.0, 0.0
    ending = (windows.end - windows.start)[demand.arrivals.realization[path.task[stranded]]]
    path.leave[stranded] = np.maximum(path.enter[stranded], ending)
    return SimulatedDays(found._replace(path=path), changes, servers)


def _by_rota(timetable: Timetable, station: int, windows: Windows, never: float) -> Changes:
    """The count of each run as it starts, and from each change on, until all have surely left."""
    distinct, which = np.unique(np.array(windows), axis=1, return_inverse=True)
    rota, added, rows = timetable.rotas[station], timetable.added.get(station, 0), []
    for start, end, base in distinct.T:
        until = end + max(2 * rota.period, end - start) if rota.period else np.inf
        times, counts = rota.changes(start, until, base)
        final = np.flatnonzero((counts == 0) & (np.append(times[1:], np.inf) >= end))
        if len(final) and not timetable.reopens:
            times, counts, until = times[: final[0] + 1], counts[: final[0] + 1], np.inf
        if not counts[-1]:
            times, counts = (
                np.append(times, min(until, start + 2 * never)),
                np.append(counts, max(rota.counts)),
            )
        rows.append((times - start, np.where(counts > 0, np.maximum(counts + added, 1), 0)))
    time, level = (np.concatenate([rows[at][part] for at in which.ravel()]) for part in (0, 1))
    runs = np.repeat(np.arange(len(windows.start)), [len(rows[at][0]) for at in which.ravel()])
    return Changes(
        runs, time, np.full(len(runs), station), level.astype(float), np.full(len(runs), 0.5)
    )


def _one_at_a_time(counts: Changes, rng: np.random.Generator) -> tuple[np.ndarray, Changes]:
    """The first count of each run, and the changes with each rise as so many of one."""
    first = np.diff(counts.realization, prepend=-1) != 0
    steps = np.where(first, 0, np.maximum(np.diff(counts.level, prepend=0), 1)).astype(int)
    row = np.repeat(np.arange(len(steps)), steps)
    changes = Changes._make(column[row] for column in counts)
    level = changes.level - (steps[row] - 1 - ranks(row))
    return counts.level[first], changes._replace(level=level, chance=rng.random(len(row)))


def _levels(
    network: Network, theta: np.ndarray, station: int, timetable: Timetable, demand: Demand
) -> Changes:
    """The level of each run as it starts, and from each change on."""
    windows, cells, added = demand.windows, demand.cells, timetable.added.get(station, 0)
    if station in timetable.rotas:
        found = _by_rota(timetable, station, windows, np.inf)
        return Changes._make(column[np.isfinite(found.time)] for column in found)
    first, response = (
        network.index_at(kind, station) for kind in ("server_level", "server_response")
    )
    level = (
        theta[cells.run, first + cells.interval]
        * demand.factors[station] ** theta[cells.run, response]
    )
    time, same = cells.begin - windows.start[cells.run], np.ones(len(level))
    return Changes(
        cells.run, time, np.full(len(level), station), np.maximum(level + added, 0), same / 2
    )


def _varying(
    network: Network, theta: np.ndarray, levels: Changes, windows: Windows, rng: np.random.Generator
) -> tuple[np.ndarray, Changes]:
    """The first count of each run, and the moments at which it may move."""
    station, runs = int(levels.station[0]), np.arange(len(theta))
    pace, spread = (
        theta[:, network.index_at(kind, station)] for kind in ("server_pace", "server_spread")
    )
    length = windows.end - windows.start + _DRAINING * network.usual_service(theta, station)
    check_size(2 * pace @ length)
    opening = levels.level[np.searchsorted(levels.realization, runs)]
    reach = int(np.ceil(6 * spread.max())) + 1
    counts = np.maximum(np.rint(opening) - reach, 0)[:, None] + np.arange(2 * reach + 1)
    weights = np.cumsum(
        log_odds_of_more(counts - 1, opening[:, None], spread[:, None] ** 2), axis=1
    )
    first = counts[runs, np.argmax(weights + rng.gumbel(size=weights.shape), axis=1)]
    own = np.repeat(runs, rng.poisson(2 * pace * length))
    time, chance = rng.random(len(own)) * length[own], rng.random(len(own))
    moments = np.sort(own + 1j * time)
    at = np.searchsorted(levels.realization + 1j * levels.time, moments, "right") - 1
    station_of = np.full(len(own), station)
    inner = levels.time < length[levels.realization]
    parts = (
        # A chance that is not a number moves no count, and so only sets the level.
        Changes._make(column[inner] for column in levels._replace(chance=levels.chance * np.nan)),
        Changes(own, moments.imag, station_of, levels.level[at], chance),
        Changes(
            runs,
            length,
            np.full(len(runs), station),
            np.full(len(runs), _ALL_STAY),
            1e-9 * rng.random(len(runs)),
        ),
    )
    return first, Changes._make(map(np.concatenate, zip(*parts, strict=True)))
