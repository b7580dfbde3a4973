"""Whether a log hides so little that it needs neither a lattice nor a path sampler."""

from dataclasses import dataclass, replace

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, attach_log
from qjax.dynamics.itineraries import (
    GOES_ON,
    IMPOSSIBLE,
    LAST_PLACE,
    NOTHING,
    TIMES,
    Itineraries,
    itineraries,
)
from qjax.dynamics.terms import GAVE_UP
from qjax.dynamics.timeline import is_coarse
from qjax.errors import InputError
from qjax.logs.findings import counted, listing, rows_named
from qjax.logs.log import DEPARTURE, Log, select_events
from qjax.logs.scales import largest_tie, peak_inside, service_scale
from qjax.model.disciplines import DISCIPLINES, UNLIMITED
from qjax.model.network import Network
from qjax.model.priors import Prior
from qjax.model.spec import COLUMN, COUNT, staffed_by
from qjax.samplers.recorded.conflicts import Overloaded, Overloads, spells_at
from qjax.samplers.recorded.visits import Recorded, read_off
from qjax.samplers.settings import Settings

# The general samplers are quick on a log within all of these.
_MOST_TASKS, _LARGEST_TIE, _MOST_INSIDE = 2000, 8, 100
_LARGE_LOG, _COARSE = 5000, 0.1  # visits, and a tick over a typical service


@dataclass(frozen=True)
class RecordedProblem:
    """A `Problem` with visits in place of a lattice."""

    network: Network
    log: Log
    prior: Prior
    arrivals: np.ndarray
    recorded: Recorded
    warnings: tuple[str, ...]

    @property
    def is_large(self) -> bool:
        return len(self.recorded.visits) > _LARGE_LOG

    @property
    def rounds_apart(self) -> bool:
        """Whether it matters that each stay is weighed as if its stamps were rounded alone."""
        network, log = self.network, self.log
        most = log.servers.max(axis=0).tolist()
        servers = min(network.line(p.station, most[p.station]).capacity for p in network.places)
        coarse = self.recorded.tick > _COARSE * service_scale(log, servers)
        return bool(servers < UNLIMITED and coarse)


class Unrouted(InputError):
    """`tasks` are those that no route explains."""

    tasks: np.ndarray


def recorded_if_best(network: Network, log: Log, settings: Settings) -> Recorded | None:
    """None where the general samplers should take the log. Raises `Overloaded` or `Unrouted`.

    They treat a coarse clock exactly and tell the story of a conflict, so they keep small logs.
    """
    if network.irregular:
        if (found := recorded_visits(network, log)) is None:
            raise _too_hidden(network, log)
        return found
    if network.picking:
        found = recorded_visits(network, log)
        return None if settings.method == "gibbs" else found
    asked = settings.clamp, settings.omega, settings.max_states
    if settings.method in ("gibbs", "map") or any(value is not None for value in asked):
        return None
    thin = largest_tie(log) <= _LARGEST_TIE and peak_inside(log) <= _MOST_INSIDE
    small = thin and len(log.tasks) <= _MOST_TASKS
    if small and (not network.beyond_markov or is_coarse(log, shapes=True)):
        return None
    try:
        return recorded_visits(network, log)
    except Overloaded:
        if thin:
            return None
        raise


def recorded_visits(network: Network, log: Log) -> Recorded | None:
    """None if the log hides a move or an order."""
    logged, ways = ways_through(
        network, log, IMPOSSIBLE if network.picking or network.irregular else NOTHING
    )
    if ways is None:
        return None
    _require_routes(logged, ways)
    found = read_off(logged, ways) if ways.leaves_open.max(initial=0) <= LAST_PLACE else None
    if found is None and not network.irregular:
        _require_servers(logged, ways)
    return found


def ways_through(
    network: Network, log: Log, most_open: int
) -> tuple[LoggedNetwork, Itineraries | None]:
    """A task that gives up is followed as if the watch had cut it off, where it could do so."""
    quits = log.gave_up[log.event_task] & (log.event_kind == DEPARTURE)
    if not quits.any():
        logged = attach_log(network, log)
        return logged, itineraries(logged, most_open)
    logged, ends = (
        attach_log(network, replace(select_events(log, ~quits), end=log.closing)),
        np.full(len(log.tasks), GOES_ON),
    )
    ends[log.event_task[quits]] = log.event_station[quits]
    if (ways := itineraries(logged, most_open, ends)) is None:
        return logged, None
    path = ways.path
    last = path.is_last & log.gave_up[path.task]
    path.leave[last], path.ended_by[last] = log.departure[path.task[last]], GAVE_UP
    for odd, what, remedy in (
        (
            path.call > 0,
            "gave up after their service had started",
            "Only a wait can be given up. Mend the outcome or the start.",
        ),
        (
            ways.leaves_open[path.task] == LAST_PLACE,
            "could have given up at several stations",
            "Name the station in the row of each departure.",
        ),
    ):
        if len(tasks := path.task[last & odd]):
            rows = np.unique(log.event_row[quits & np.isin(log.event_task, tasks)])
            raise InputError(
                f"{log.source}: {counted(len(tasks), 'task')} {what}, in "
                f"{rows_named(rows)}. {remedy}"
            )
    return logged._replace(log=log), ways


def _too_hidden(network: Network, log: Log) -> InputError:
    """The samplers of hidden moves know neither rotas nor patience."""
    opening = (
        f"{log.source}: in {network.model.source} {network.irregular}, which a fit can take only"
    )
    for name, station in network.model.stations.items():
        changing = station.patience or staffed_by(station) not in (COUNT, COLUMN)
        if changing and not DISCIPLINES[station.discipline].unbroken:
            return InputError(
                f"{opening} where services run whole, and {name!r} is {station.discipline}. Use "
                '"fcfs", "priority" or "loose" there. `simulate` and `predict` take it as it is.'
            )
    return InputError(
        f"{opening} from a log that records every move between stations, with no ties where "
        "service is shared or interrupted. If this one does, add observed_fraction = 1. Otherwise "
        "model the stretch between two recorded times as one station, or fit the hours of each "
        "fixed number of servers as realizations."
    )


def _require_routes(logged: LoggedNetwork, ways: Itineraries) -> None:
    log, tasks = logged.log, np.flatnonzero(ways.leaves_open == IMPOSSIBLE)
    if len(tasks):
        rows = np.append(
            log.event_row[log.event_task == tasks[0]], log.call_row[log.call_task == tasks[0]]
        )
        error = Unrouted(
            f"{log.source}: no route of {logged.network.model.source} fits the moves and starts of "
            f"{counted(len(tasks), 'task')}. The first is task {log.tasks[tasks[0]]} (rows "
            f"{listing(np.unique(rows))}). Each start needs a visit of its own to its station. "
            "Check [routes], and observed_fraction: at 1 every move is in the log, and at 0 none "
            "is. A task can give up only where there is `patience`. Or pass --set-aside to leave "
            "out these busy periods."
        )
        error.tasks = tasks
        raise error


def _require_servers(logged: LoggedNetwork, ways: Itineraries) -> None:
    """Even where much is hidden, the services that have both ends recorded must find servers."""
    network, path = logged.network, ways.path
    ended = ~np.isnan(np.append(np.nan, logged.log.call_until)[path.call])
    whole = (
        (ended | (ways.leaves_open[path.task] <= TIMES)) & (path.call > 0) & ~np.isnan(path.leave)
    )
    overloads = Overloads(logged, path, forgiving=False)
    for station in map(network.stations.index, network.picking):
        rows, spells = spells_at(logged, path, station)
        if network.line(station, 1).capacity < UNLIMITED and whole[rows].any():
            spells = spells._replace(came=spells.began).take(whole[rows])
            overloads.check(station, rows[whole[rows]], spells, "nearly")
    overloads.settle()
