"""Who gave up and who was turned away, from a column of outcomes or from stays of no length."""

from dataclasses import replace
from difflib import get_close_matches
from functools import partial

import numpy as np

from qjax.logs.cells import fold, names_in
from qjax.logs.files import tools
from qjax.logs.files.table import Table
from qjax.logs.findings import Findings, counted, listing, quote, rows_named
from qjax.logs.log import ARRIVAL, SERVICE, Log, drop_tasks
from qjax.logs.options import Options
from qjax.logs.seats import FAR
from qjax.model.disciplines import UNLIMITED
from qjax.model.network import OUTSIDE, Network

SERVED, GAVE_UP, TURNED_AWAY = range(3)
OUTCOME_NAMES = ("served", tools.GAVE_UP[0], tools.TURNED_AWAY[0])  # as qjax writes them
_PLAINLY_SERVED = (OUTCOME_NAMES[SERVED], "service")
_FEWEST_REFUSALS, _NEARLY_ALL = 3, 0.8


def outcomes_in(
    table: Table, line_task: np.ndarray, options: Options, findings: Findings
) -> np.ndarray:
    """[task] what any of its rows says. With no option, only qjax's and Ciw's words are known."""
    found = np.zeros(line_task.max(initial=-1) + 1, np.int64)
    stated = {"--gave-up": options.gave_up or (), "--turned-away": options.turned_away or ()}
    if "outcome" not in table.cells:
        for flag in (flag for flag, values in stated.items() if values):
            raise findings.error(
                f"{flag} needs the column of outcomes. Name it with --column outcome=NAME."
            )
        return found
    codes, words = names_in(table.cells["outcome"])
    header, folded = quote(table.headers["outcome"]), [fold(word) for word in words]
    holding = f"column {header} holds {listing([quote(word) for word in sorted(words)], 12)}"
    for flag, value in ((flag, value) for flag, values in stated.items() for value in values):
        if fold(value) not in folded:
            sentence = f"{flag} names the unknown outcome {quote(value)}: {holding}."
            named = any(fold(own) in folded for values in stated.values() for own in values)
            if len(words) > 1 and (not named or get_close_matches(fold(value), folded)):
                raise findings.error(f"{sentence} Name one of those, or none if nobody did.")
            findings.doubt(sentence)
    gave_up, away = (
        np.isin(folded, [*map(fold, values), *usual])
        for values, usual in zip(stated.values(), (tools.GAVE_UP, tools.TURNED_AWAY), strict=True)
    )
    if (gave_up & away).any():
        word = quote(words[int(np.argmax(gave_up & away))])
        raise findings.error(f"{word} cannot mean both giving up and being turned away. Keep one.")
    unexplained = ~gave_up & ~away & ~np.isin(folded, _PLAINLY_SERVED)
    if unexplained.any() and not any(stated.values()):
        raise findings.error(
            f"{holding}, and an unknown outcome would count as served. Say which mean otherwise, "
            "with --gave-up VALUE or --turned-away VALUE."
        )
    if served := [quote(word) for word, no in zip(words, gave_up | away, strict=True) if not no]:
        findings.note(f"Read as served in column {header}: {listing(sorted(served), 12)}.")
    of_line = np.append(GAVE_UP * gave_up + TURNED_AWAY * away, SERVED)[codes]
    np.maximum.at(found, line_task[line_task >= 0], of_line[line_task >= 0])
    return found


def with_outcomes(
    log: Log, outcome: np.ndarray | None, network: Network, rows: np.ndarray, findings: Findings
) -> tuple[Log, np.ndarray]:
    """The log with those who were turned away set apart, and a mask of the tasks that remain."""
    if outcome is not None:
        log = replace(log, task_gave_up=(outcome == GAVE_UP).astype(np.int8))
        away = outcome == TURNED_AWAY
    elif (away := _bounced(log, network.rooms.min())).any():
        findings.note(
            f"Read as turned away: {counted(int(away.sum()), 'task')} that came to a full station "
            f"and left at once, in {rows_named(np.sort(rows[away]))}."
        )
    for faulty, say, remedy in (
        (log.gave_up & np.isnan(log.departure), "gave up, but has no departure", "Fill in when."),
        (away & np.isnan(log.arrival), "was turned away, but has no arrival", "Fill in when."),
        (
            away & np.isin(np.arange(len(away)), log.event_task[log.event_kind == SERVICE]),
            "was turned away after a service",
            "Only an arrival from outside can be. If it left a later line, use --gave-up.",
        ),
    ):
        findings.fault(faulty, rows, partial(_of_task, log, say), remedy)
    findings.settle()
    if not away.any():
        return log, ~away
    order = np.flatnonzero(away)
    order = order[
        np.lexsort((log.task_class[order], log.arrival[order], log.task_realization[order]))
    ]
    apart = replace(
        log,
        refused=log.tasks[order],
        refused_realization=log.task_realization[order],
        refused_class=log.task_class[order],
        refused_time=log.arrival[order],
        refused_station=_doors(log, network, order, rows, findings),
    )
    return drop_tasks(apart, away), ~away


def _of_task(log: Log, words: str, task: int) -> str:
    return f"task {quote(log.tasks[task])} {words}."


def _inside(run: np.ndarray, arrival: np.ndarray, departure: np.ndarray) -> np.ndarray:
    """[task] the most whose stays have a length that can have been inside as it came."""
    came, went = (
        run + 1j * np.nan_to_num(t, nan=edge) for t, edge in ((arrival, -FAR), (departure, FAR))
    )
    lasting = came != went
    return np.asarray(
        np.searchsorted(np.sort(came[lasting]), came, "right")
        - np.searchsorted(np.sort(went[lasting]), came)
    )


def _bounced(log: Log, room: int) -> np.ndarray:
    """[task] whether it left as it came, while so many others were inside."""
    at_once = (log.departure == log.arrival) & (room < UNLIMITED)
    if not at_once.any():
        return np.asarray(at_once)
    return np.asarray(at_once & (_inside(log.task_realization, log.arrival, log.departure) >= room))


def likely_room(
    run: np.ndarray, arrival: np.ndarray, departure: np.ndarray
) -> tuple[int, np.ndarray]:
    """The most inside, if nearly all stays of no length met so many; and a mask of those that did.

    Otherwise it is 0, with none.
    """
    at_once = departure == arrival
    if _FEWEST_REFUSALS <= at_once.sum() < len(at_once):
        inside = _inside(run, arrival, departure)
        full = at_once & (inside >= inside[~at_once].max())
        if full.sum() >= max(_NEARLY_ALL * at_once.sum(), _FEWEST_REFUSALS):
            return int(inside[~at_once].max()), full
    return 0, np.zeros(len(at_once), bool)


def _doors(
    log: Log, network: Network, tasks: np.ndarray, rows: np.ndarray, findings: Findings
) -> np.ndarray:
    """The station that turned each away: the one that its row names, or the only one that can."""
    limited = np.zeros((len(network.classes), len(network.stations) + 1), bool)
    for route in (route for route in network.routes if route.source == OUTSIDE):
        station = network.places[route.target].station
        limited[route.task_class, station] = network.rooms[station] < UNLIMITED
    named, arriving = np.full(len(log.tasks), -1), log.event_kind == ARRIVAL
    named[log.event_task[arriving]] = log.event_station[arriving]
    own = limited[log.task_class[tasks]]
    found = np.where((named[tasks] < 0) & (own.sum(1) == 1), own.argmax(1), named[tasks])
    findings.fault(
        ~own[np.arange(len(tasks)), found],
        rows[tasks],
        lambda at: (
            f"task {quote(log.tasks[tasks[at]])} was turned away, but no one station "
            "can have done it."
        ),
        f"In {network.model.source}, give the station that it came to a `room`: the most tasks "
        "that it holds. If several have one, the log must name the station.",
    )
    findings.settle()
    return found


def check_outcomes(log: Log, network: Network, findings: Findings) -> None:
    """A model lets tasks give up if, and only if, its log says who did."""
    model = network.model
    patient = [name for name, station in model.stations.items() if station.patience]
    if log.gave_up.any() and not patient:
        raise findings.error(
            f"{counted(int(log.gave_up.sum()), 'task')} gave up, but in {model.source} nobody "
            'does. Give the station where they waited a law, such as patience = "exponential".'
        )
    if len(log.refused) and (network.rooms[log.refused_station] >= UNLIMITED).any():
        raise findings.error(
            f"some were turned away, but {model.source} lacks that `room`. Add it."
        )
    if patient and len(log.tasks) and not len(log.task_gave_up):
        raise findings.error(
            f"in {model.source} tasks give up at {quote(patient[0])}, but no column is read that "
            "says who did. Add --column outcome=NAME and --gave-up VALUE, or remove `patience`."
        )
