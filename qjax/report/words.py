"""Where the time went, in sentences and in a table: the bottleneck and the share spent waiting."""

import numpy as np
import pandas as pd

from qjax.analyses.overview import Estimates, Usage, ratio
from qjax.model.disciplines import DISCIPLINES, UNLIMITED
from qjax.model.laws import EXPONENTIAL, LAWS
from qjax.model.spec import ROTA
from qjax.results.fit import Section
from qjax.tables import listing, number, printable, spoken

_TAILS = (0.05, 0.95)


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


def _sure(share: float, paths: int) -> str:
    return f"over {1 - 1 / paths:.0%}" if share == 1 and paths < 200 else percent(share)


def sentences(estimates: Estimates, usage: Usage) -> list[str]:
    """The findings in words, the chief one first."""
    names = [printable(name) for name in estimates.network.stations]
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
            + f" It is the busiest with probability {_sure(usage.p_bottleneck, len(usage.busy))}."
            * (len(names) > 1)
        )
        busiest = np.nan_to_num(usage.busy).argmax(axis=1)
        if usage.p_bottleneck < 0.9:
            rival = np.bincount(busiest[busiest != worst]).argmax()
            found.append(
                f"That is not certain: {names[rival]} is the busiest station instead with "
                f"probability {percent((busiest == rival).mean())}."
            )
    unit, log = estimates.time_unit, estimates.log
    found.append(
        f"Tasks spent {_share(waiting / (waiting + service), 'their time waiting')}. On average "
        f"a task waited for {spoken(waiting.mean() / usage.tasks, unit)} and was served for "
        f"{spoken(service.mean() / usage.tasks, unit)}."
    )
    came = len(log.tasks) + len(log.refused)
    lost = {"gave up": int(log.gave_up.sum()), "were turned away": len(log.refused)}
    if said := [f"{percent(count / came)} {verb}" for verb, count in lost.items() if count]:
        found.append(f"Of the {came:,} who came, {listing(said)}.")
    if waiting.any() and len(names) > 1:
        longest = int(usage.waiting.mean(axis=0).argmax())
        share = usage.waiting[:, longest].sum() / waiting.sum()
        found.append(f"The most waiting is at {names[longest]}, with {percent(share)} of it all.")
    return found


def describe_station(estimates: Estimates, station: int) -> str:
    """A station's discipline and servers, such as `fcfs, 3 to 4 servers`, and any other law."""
    model, name = estimates.network.model, estimates.network.stations[station]
    discipline = model.stations[name].discipline
    law = f", {model.law_at(name)}" * (model.law_at(name) != LAWS[EXPONENTIAL])
    if DISCIPLINES[discipline].line(1).capacity == UNLIMITED:
        return discipline + law
    counts, stated = estimates.log.servers[:, station], model.stations[name].servers
    if isinstance(stated, str):
        mean = estimates.posterior.theta[..., estimates.network.index_at("servers", station)].mean()
        return f"{discipline}, about {mean:.3g} servers, {stated}{law}"
    if isinstance(stated, dict) and station in estimates.network.staffed(ROTA):
        counts = np.array(list(stated.values()))
    low, high = int(counts.min()), int(counts.max())
    servers = f"{low:,} to {high:,}" if low < high else f"{low:,}"
    return f"{discipline}, {servers} server{'s' if high > 1 else ''}{law}"


def station_table(estimates: Estimates, usage: Usage) -> Section:
    """A row for each station."""
    visits, waiting, service = (total.mean(axis=0) for total in usage[1:4])
    table = pd.DataFrame(
        {
            "station": estimates.network.stations,
            "discipline": [describe_station(estimates, index) for index in range(len(visits))],
            "busy": map(percent, usage.busy.mean(axis=0)),
            "visits a task": map(number, visits / max(usage.tasks, 1)),
            "wait a visit": [spoken(time, estimates.time_unit) for time in ratio(waiting, visits)],
            "service a visit": [
                spoken(time, estimates.time_unit) for time in ratio(service, visits)
            ],
            "share of all waiting": map(percent, ratio(waiting, waiting.sum())),
        }
    )
    return Section("The stations during the log", table, ("station", "discipline"))
