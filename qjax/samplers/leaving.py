"""Whether a log agrees with its rooms, and whether a conflict looks like leaving unserved."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from qjax.dynamics.itineraries import TIMES
from qjax.errors import InputError
from qjax.logs.files.columns import LOOKS_LIKE_OUTCOMES
from qjax.logs.findings import counted, listing, quote
from qjax.logs.log import Log
from qjax.logs.outcomes import likely_room
from qjax.logs.seats import FAR, Spells, are_rare, take_seats
from qjax.model.disciplines import DISCIPLINES, UNLIMITED
from qjax.model.network import Network
from qjax.samplers.recorded.conflicts import spells_at
from qjax.samplers.recorded.problem import ways_through
from qjax.tables import printable


def check_rooms(network: Network, log: Log) -> list[str]:
    """The warnings. A room has no part in the likelihood where its station's crowd is known."""
    limited, found = np.flatnonzero(network.rooms < UNLIMITED), []
    logged, ways = ways_through(network, log, TIMES) if len(limited) else (None, None)
    for station in limited.tolist():
        name, room = printable(network.stations[station]), int(network.rooms[station])
        rows, spells = spells_at(logged, ways.path, station) if logged and ways else (None, None)
        if ways is None or spells is None or np.isnan([spells.came, spells.went]).any():
            found.append(
                f"The log hides how many were at {name}, and the fit does not use its `room` to "
                "tell. Those turned away count as arrivals, but the service rates are approximate. "
                "Record the moves out of it, with observed_fraction = 1."
            )
            continue
        came, went = (np.sort(spells.run + 1j * time) for time in (spells.came, spells.went))
        new = (np.diff(ways.path.task, prepend=-1) != 0)[rows] & (spells.came > -FAR)
        entry, away = (spells.run + 1j * spells.came)[new], log.refused_station == station
        before = np.searchsorted(came, entry, "right") - np.searchsorted(went, entry, "right")
        refusal = (log.refused_realization + 1j * log.refused_time)[away]
        full = np.searchsorted(came, refusal, "right") - np.searchsorted(went, refusal)
        names = log.tasks[ways.path.task[rows][new]][before > room], log.refused[away][full < room]
        for odd, what in zip(
            names,
            ("were let in although it was full", "were turned away although it had room"),
            strict=True,
        ):
            if len(odd):
                sentence = (
                    f"At {name}, whose `room` is {room:,}, {counted(len(odd), 'task')} {what}: "
                    f"{listing([quote(task) for task in odd], 5)}. The log has up to "
                    f"{before.max(initial=0):,} there, counting those in service. Check `room`, "
                    "and the outcomes."
                )
                if not are_rare(len(odd), len(entry) + len(refusal)):
                    raise InputError(f"{log.source}: {sentence}")
                found.append(sentence)
    return found


@contextmanager
def hinting_at_leavers(network: Network, log: Log) -> Iterator[None]:
    """Add to a conflict that some tasks may not have been served, ahead of its other remedies."""
    try:
        yield
    except InputError as error:
        if hint := _hint(network, log):
            story, _, remedies = str(error).rpartition("\n")
            error.args = (f"{story}\n{hint}\n{remedies}" if story else f"{remedies}\n{hint}",)
        raise


def _hint(network: Network, log: Log) -> str:
    harm = "More servers or another discipline would then make service look far shorter than it is."
    room, full = likely_room(log.task_realization, log.arrival, log.departure)
    if room and not (network.rooms < UNLIMITED).any():
        return (
            f"{counted(int(full.sum()), 'task')} left at once, each with {room} inside, as if "
            f"turned away. If so, give the station room = {room}. {harm}"
        )
    if len(log.task_gave_up):
        return ""
    remedy = (
        'give the station patience = "exponential", and say who gave up with --column outcome=NAME '
        f"and --gave-up VALUE. {harm}"
    )
    for note in (note for note in log.notes if LOOKS_LIKE_OUTCOMES in note):
        return f"{note.partition(', but')[0]}. If some gave up waiting, {remedy}"
    (name, station), *others = network.model.stations.items()
    if others or not DISCIPLINES[station.discipline].unbroken or network.irregular:
        return ""
    came, went = np.nan_to_num(log.arrival, nan=-FAR), np.nan_to_num(log.departure, nan=FAR)
    uncalled = ~np.isin(np.arange(len(came)), log.call_task)
    spells = Spells(log.task_realization, came, came * np.nan, went)
    seats = take_seats(spells, log.servers[:, 0], 0.0, "strict")
    if early := int(uncalled[seats.holder[seats.missed]].sum()):
        return (
            f"{counted(early, 'task')} left {printable(name)} before any turn could have come. If "
            f"some gave up waiting, {remedy}"
        )
    return ""
