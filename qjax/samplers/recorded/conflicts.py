"""Visits that the stated servers cannot explain, and the count that would."""

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.terms import NO_MOVE
from qjax.errors import InputError
from qjax.logs.findings import counted
from qjax.logs.seats import (
    FAR,
    Spells,
    are_rare,
    beyond_servers,
    fewest_servers,
    slack_for,
    take_seats,
)
from qjax.logs.stamps.clock import to_user_time
from qjax.model.spec import ROTA, staffed_by
from qjax.tables import printable


class Overloaded(InputError):
    """`tasks` are those of the visits at fault."""

    tasks: np.ndarray


def spells_at(logged: LoggedNetwork, path: HiddenPath, station: int) -> tuple[np.ndarray, Spells]:
    """The rows of a station's stays, and their times."""
    log, rows = logged.log, np.flatnonzero(logged.network.place_station[path.place] == station)
    placed = (np.diff(path.task, prepend=-1) != 0) & np.isnan(log.arrival[path.task])
    spells = Spells(
        log.task_realization[path.task],
        np.where(placed, -FAR, path.enter),
        np.append(np.nan, log.call_time)[path.call],
        np.where(path.ended_by == NO_MOVE, FAR, path.leave),
    )
    return rows, spells.take(rows)


class Overloads:
    """Gathers them from one station after another, for one message."""

    def __init__(self, logged: LoggedNetwork, path: HiddenPath, forgiving: bool = True) -> None:
        self.logged, self.path, self.forgiving = logged, path, forgiving
        self.faults, self.warnings, self.tasks = list[str](), list[str](), list[int]()
        self.conflicts: list[str] = []  # each with a remedy of its own

    def check(self, station: int, rows: np.ndarray, spells: Spells, order: str) -> None:
        """`rows` are those of the spells in the path."""
        log, name = self.logged.log, printable(self.logged.network.stations[station])
        servers, slack = log.servers[:, station], slack_for(spells, log.tick)
        extra, starts = beyond_servers(spells, servers, slack), np.sum(~np.isnan(spells.began))
        rare = self.forgiving and are_rare(extra.sum(), starts)
        rest = take_seats(spells.take(~extra), servers, slack, order)
        missed = np.flatnonzero(~extra)[rest.holder[rest.missed]]
        faulty = np.union1d(missed, np.flatnonzero(extra & (not rare)))
        if not len(odd := faulty if len(faulty) else np.flatnonzero(extra)):
            return
        first = odd[np.lexsort((np.fmin(spells.began, spells.went)[odd], spells.run[odd]))[0]]
        stated = servers[spells.run[first]]
        needed = fewest_servers(spells.take(servers[spells.run] == stated), slack, order)
        sentence = (
            f"at {name}, {len(odd):,} of {len(rows):,} visits find no free server. The first is "
            f"{self._visit(rows[first])}. The log needs {counted(needed, 'server')} where the "
            f"model has {stated:,}"
        )
        endless = (
            (spells.went == FAR)
            & (spells.run == spells.run[first])
            & (spells.began < spells.began[first])
        )
        for row in rows[endless][:1]:
            sentence += f". A server is held to the end by {self._visit(row)} and has no departure"
        if len(faulty):
            self.faults.append(sentence)
            self.tasks += self.path.task[rows[faulty]].tolist()
        else:
            self.warnings.append(
                f"The starts conflict with the servers: {sentence}. As they are few, each keeps "
                "its service and its wait as logged, with no pick-up."
            )

    def check_queue(
        self, station: int, rows: np.ndarray, spells: Spells, odd: tuple[np.ndarray, ...]
    ) -> None:
        """`odd` are the visits that find no server, give up beside one, and pass another."""
        network, (missed, idle, passing) = self.logged.network, odd
        name, own = (
            printable(network.stations[station]),
            network.model.stations[network.stations[station]],
        )
        rota, ranked = staffed_by(own) == ROTA, own.priority is not None
        servers = "Check the rota, " if rota else "Check `servers`, "
        servers += 'or write servers = "varying" if staff came and went.'
        order = "out of the order of `priority`" if ranked else "out of turn"
        loose = 'If the order is not strict, use discipline = "loose". Otherwise '
        loose += servers[0].lower() + servers[1:]
        started = not np.isnan(spells.began[passing]).any()
        for visits, what, remedy in (
            (missed, "are served when no server is free" + " or on the rota" * rota, servers),
            (idle, "give up although a server is free", servers),
            (passing, f"are served {order}", loose),
        ):
            if not len(visits):
                continue
            first = visits[
                np.lexsort((np.fmin(spells.began, spells.went)[visits], spells.run[visits]))[0]
            ]
            sentence = (
                f"at {name}, {len(visits):,} of {len(rows):,} visits {what}. The first is "
                f"{self._visit(rows[first])}. {remedy}"
            )
            if are_rare(sum(map(len, odd)), len(rows)) or (visits is passing and started):
                self.warnings.append(
                    f"The log conflicts with the model: {sentence} Meanwhile the estimates take "
                    "those visits as they stand, and predictions know nothing of them."
                )
            else:
                self.conflicts.append(sentence)
                self.tasks += self.path.task[rows[visits]].tolist()

    def _visit(self, row: int) -> str:
        log, task, call = self.logged.log, self.path.task[row], self.path.call[row] - 1
        run = log.task_realization[[task]]
        time = to_user_time(
            log, run, log.call_time[[call]] if call >= 0 else self.path.leave[[row]]
        )[0]
        of = f" of realization {log.realizations[run[0]]}" * (len(log.realizations) > 1)
        own = log.call_row[[call]] if call >= 0 else log.event_row[log.event_task == task]
        return (
            f"task {log.tasks[task]}{of}{f' (row {own[0]})' if len(own) else ''}, which "
            f"{'starts' if call >= 0 else 'leaves'} at "
            f"{f'{time:.12g}' if isinstance(time, float) else time}"
        )

    def settle(self) -> list[str]:
        """The warnings. Raises `Overloaded` if there is a fault."""
        if self.faults:
            cause, items = "has too few servers for", self.faults
            remedy = "If the rows are right, raise `servers`. "
        elif self.conflicts:
            cause, items, remedy = "cannot explain", self.conflicts, ""
        else:
            return self.warnings
        listed = "".join(f"  - {item}\n" for item in items)
        error = Overloaded(
            f"{self.logged.log.source}: {self.logged.network.model.source} {cause} the log:\n"
            f"{listed}{remedy}Or pass --set-aside to leave out these busy periods."
        )
        error.tasks = np.array(self.tasks)
        raise error
