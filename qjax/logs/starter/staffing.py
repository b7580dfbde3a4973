"""The discipline and the servers that a station's visits suggest."""

from typing import NamedTuple

import numpy as np

from qjax.logs.cells import names_in
from qjax.logs.log import ARRIVAL
from qjax.logs.records import Records
from qjax.logs.seats import (
    FAR,
    NEARLY_ALL,
    Spells,
    are_rare,
    beyond_servers,
    fewest_servers,
    out_of_turn,
    slack_for,
    take_seats,
)
from qjax.logs.stamps.dates import DAY
from qjax.logs.stamps.parse import DATETIME
from qjax.logs.starter.day import passes_quitters, servers_vary

_FEW_SERVERS = 8  # Past this, a station at which nobody need have waited is taken to have no queue.
_HARDLY_A_QUEUE = 0.85  # servers, over the most tasks present
_SHARING = 1.8  # how much longer the tasks that meet the larger crowds stay


class Staffing(NamedTuple):
    """Each has its reason in words. `servers` is 0 where a column of the log gives them."""

    discipline: str
    why: str
    servers: int
    why_so_many: str = ""
    varies: bool = False


def staffing(
    spells: Spells, tick: float, stated: np.ndarray | None, named: int, certain: bool
) -> Staffing:
    """`stated` is by realization, and `named` is the most servers that the log shows at work.

    Unless the spells are `certain`, each may hold stays at other stations too.
    """
    slack, started = slack_for(spells, tick), ~np.isnan(spells.began)
    if started.any():
        sure = spells if certain else spells._replace(came=spells.began).take(started)
        return _by_starts(sure, slack, stated, named)
    needed = fewest_servers(spells, slack, "strict")
    if stated is not None:
        for discipline, order in (("fcfs", "strict"), ("loose", "nearly")) if certain else ():
            if not take_seats(spells, stated, slack, order).missed.any():
                return Staffing(discipline, "some are served out of turn" * (order != "strict"), 0)
    if stated is not None or not certain:
        reason = "tasks leave out of order" if needed > 1 else "the log does not show the order"
        return Staffing("ps", f"allows any order, since {reason}", max(named, 1) * (stated is None))
    if named >= needed:
        return Staffing("fcfs", "", named, "the most that the log names at once")
    crowd = _crowds(spells)
    if needed > _FEW_SERVERS and needed >= _HARDLY_A_QUEUE * crowd.max():
        if _slows_in_a_crowd(spells, crowd):
            return Staffing("ps", "tasks leave in any order, and stay far longer in a crowd", 1)
        return Staffing("delay", "tasks leave in any order, as if none had to wait", 1)
    return Staffing("fcfs", "", needed, "the fewest that explain who overtakes whom" * (needed > 1))


def with_quitters(found: Staffing, served: Spells, quitters: Spells) -> Staffing:
    """Tasks give up only in a line, and only while every server is busy."""
    if found.discipline in ("ps", "delay"):
        found = Staffing(
            "loose", "tasks leave in any order", found.servers and most_present(served)
        )
    if found.servers and (why := servers_vary(served, quitters, found.servers)):
        return Staffing("loose", "allows any order of service", found.servers, why, varies=True)
    if found.discipline == "fcfs" and passes_quitters(served, quitters, found.servers or 1):
        return found._replace(discipline="loose", why="some are served before others who gave up")
    return found


def most_present(spells: Spells) -> int:
    return int(_crowds(spells).max(initial=1))


def _by_starts(spells: Spells, slack: float, stated: np.ndarray | None, named: int) -> Staffing:
    count, why, started = 0, "", ~np.isnan(spells.began)
    if stated is not None:
        extra = beyond_servers(spells, stated, slack)
        rest = spells.take(~(extra & are_rare(extra.sum(), started.sum())))
        fits = not take_seats(rest, stated, slack, "nearly").missed.any()
        spells, stated = (rest, stated) if fits else (spells, None)
    if stated is None:
        needed = fewest_servers(spells, slack, "nearly")
        count, stated = max(needed, named), np.full(spells.run.max() + 1, max(needed, named))
        why = (
            "the most that the log names at once"
            if named > needed
            else "the most in service at once"
        )
    passing = int(out_of_turn(spells, take_seats(spells, stated, slack, "nearly").holder).sum())
    whole = (spells.came > -FAR) & (spells.went < FAR)
    if passing and np.sum(~np.isnan(spells.began[whole])) >= NEARLY_ALL * whole.sum():
        return Staffing("loose", f"{passing:,} started out of turn", count, why)
    return Staffing("fcfs", "", count, why)


def _crowds(spells: Spells) -> np.ndarray:
    """[visit] how many were present as it came, itself included."""
    came, went = (np.sort(spells.run + 1j * time) for time in (spells.came, spells.went))
    own = spells.run + 1j * spells.came
    return np.maximum(np.searchsorted(came, own, "right") - np.searchsorted(went, own, "right"), 1)


def _slows_in_a_crowd(spells: Spells, crowd: np.ndarray) -> bool:
    whole = (spells.came > -FAR) & (spells.went < FAR)
    stay, dense = (spells.went - spells.came)[whole], (crowd > np.median(crowd))[whole]
    return bool(
        dense.any() and not dense.all() and stay[dense].mean() > _SHARING * stay[~dense].mean()
    )


def named_servers(records: Records, time: np.ndarray) -> dict[str, int]:
    """By station, the most at work together. Each is so from a day's first record to its last."""
    if "server" not in records.table.cells:
        return {}
    server = names_in(records.table.cells["server"]).codes[records.event_line]
    day = records.stamps.whole // DAY * (records.stamps.clock == DATETIME)
    found, (codes, names) = {}, records.stations
    for code in np.unique(codes if len(names) > 1 else 0).tolist():
        here = (
            (server >= 0) & (records.event_kind != ARRIVAL) & ((codes == code) | (len(names) < 2))
        )
        keys = np.stack([records.event_run, day, server])[:, here]
        spans, which = np.unique(keys, axis=1, return_inverse=True)
        first, last = np.full((2, spans.shape[1]), [[np.inf], [-np.inf]])
        np.minimum.at(first, which.ravel(), time[here])
        np.maximum.at(last, which.ravel(), np.nextafter(time[here], np.inf))
        found[[*names, ""][code]] = int(
            _crowds(Spells(spans[0], first, first, last)).max(initial=0)
        )
    return found
