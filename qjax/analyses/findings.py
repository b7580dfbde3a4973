"""What a fit says about where time goes: the bottleneck and the share spent waiting."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from qjax.analyses.visits import joint_visits, scattered_periods, stations_of, waiting_of
from qjax.logs.scales import busy_periods
from qjax.model.disciplines import DISCIPLINES, UNLIMITED
from qjax.results.summary import Section
from qjax.tables import number, printable

if TYPE_CHECKING:
    from qjax.results.fit import Fit

_TASKS, _PATHS = 4000, 80
_TAILS = (0.05, 0.95)


class Usage(NamedTuple):
    """Totals along drawn paths of `tasks` of the log's tasks, each [draw, station]."""

    tasks: int
    visits: np.ndarray
    waiting: np.ndarray
    service: np.ndarray
    busy: np.ndarray  # the share of the servers' time; NaN where servers are unlimited

    @property
    def bottleneck(self) -> int | None:
        """The station whose servers are busiest, if any has a limit."""
        busy = np.nan_to_num(self.busy.mean(axis=0))
        return int(busy.argmax()) if busy.any() else None


def measure(fit: "Fit") -> Usage:
    """Draw paths of the log, or of a random part of a large one, and add up their times."""
    network, log, width = fit.network, fit.log, len(fit.network.stations)
    periods = busy_periods(log)
    chosen = scattered_periods(periods, _TASKS)
    tasks = int(np.diff(periods.first_task)[chosen].sum())
    count = int(np.clip(2 * _PATHS * _TASKS // max(tasks, 1), 10, _PATHS))
    totals = [
        [
            np.bincount(stations_of(network, path), weights, width)
            for weights in (None, waiting_of(path), path.work)
        ]
        for path in (joint_visits(fit, count, 0, chosen) if tasks else ())
    ]
    visits, waiting, service = np.swapaxes(totals or np.zeros((1, 3, width)), 0, 1)
    offered = (log.closing - log.opening) @ log.servers * tasks / max(len(log.tasks), 1)
    limited = np.array([network.line(index, 1).capacity < UNLIMITED for index in range(width)])
    busy = np.minimum(_ratio(service, np.where(limited, offered, 0.0)), 1.0)
    return Usage(tasks, visits, waiting, service, busy)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))


def percent(share: float) -> str:
    """A share in whole percent, or in tenths where that would round it to none or all."""
    if np.isnan(share):
        return ""
    return f"{share:.1%}" if 0 < share < 0.01 or 0.99 < share < 0.9995 else f"{share:.0%}"


def _share(shares: np.ndarray, whole: str) -> str:
    low, high = np.quantile(shares, _TAILS)
    same = percent(low) == percent(high)
    interval = "" if same else f" (90% interval {percent(low)} to {percent(high)})"
    return f"{percent(shares.mean())} of {whole}{interval}"


def sentences(fit: "Fit", usage: Usage) -> list[str]:
    """The findings in words, the chief one first."""
    names = [printable(name) for name in fit.network.stations]
    waiting, service = usage.waiting.sum(axis=1), usage.service.sum(axis=1)
    if not usage.tasks or not (waiting + service).all():
        return ["The log holds no time in the network, so there is no bottleneck or waiting."]
    found = []
    if (worst := usage.bottleneck) is None:
        found.append("There is no bottleneck: every station in use serves all its tasks at once.")
    else:
        found.append(
            f"The bottleneck is {names[worst]}, which was busy for "
            f"{_share(usage.busy[:, worst], 'the time')}."
        )
        busiest = np.nan_to_num(usage.busy).argmax(axis=1)
        if (busiest == worst).mean() < 0.9:
            rival = np.bincount(busiest[busiest != worst]).argmax()
            found.append(
                f"That is not certain: {names[rival]} is the busiest station instead with "
                f"probability {percent((busiest == rival).mean())}."
            )
    unit = f" {fit.time_unit}" if fit.time_unit else ""
    found.append(
        f"Tasks spent {_share(waiting / (waiting + service), 'their time waiting')}. On average "
        f"a task waited for {number(waiting.mean() / usage.tasks)}{unit} and was served for "
        f"{number(service.mean() / usage.tasks)}{unit}."
    )
    if waiting.any() and len(names) > 1:
        longest = int(usage.waiting.mean(axis=0).argmax())
        share = usage.waiting[:, longest].sum() / waiting.sum()
        found.append(f"The most waiting is at {names[longest]}, with {percent(share)} of it all.")
    return found


def describe_station(fit: "Fit", station: int) -> str:
    """A station's discipline and servers, such as `fcfs, 3 to 4 servers`."""
    discipline = fit.model.stations[fit.network.stations[station]].discipline
    if DISCIPLINES[discipline].line(1).capacity == UNLIMITED:
        return discipline
    counts = fit.log.servers[:, station]
    low, high = int(counts.min()), int(counts.max())
    servers = f"{low:,} to {high:,}" if low < high else f"{low:,}"
    return f"{discipline}, {servers} server{'s' if high > 1 else ''}"


def station_table(fit: "Fit", usage: Usage) -> Section:
    """A row for each station."""
    visits, waiting, service = (total.mean(axis=0) for total in usage[1:4])
    table = pd.DataFrame(
        {
            "station": fit.network.stations,
            "discipline": [describe_station(fit, index) for index in range(len(visits))],
            "busy": map(percent, usage.busy.mean(axis=0)),
            "visits a task": map(number, visits / max(usage.tasks, 1)),
            "wait a visit": map(number, _ratio(waiting, visits)),
            "service a visit": map(number, _ratio(service, visits)),
            "share of all waiting": map(percent, _ratio(waiting, waiting.sum())),
        }
    )
    unit = f", with times in {fit.time_unit}" if fit.time_unit else ""
    return Section(f"The stations during the log{unit}", table, ("station", "discipline"))
