"""Who stands in a first-come-first-served line after each moment, and which counts that allows."""

from typing import NamedTuple

import numpy as np

from qjax.samplers.recorded.queues.moments import COMES, ENDS, QUITS, QUITTER_COMES
from qjax.samplers.recorded.queues.stations import QueuedStation


class StandingLines(NamedTuple):
    """All but `visits` are [moment], and hold from just after it."""

    visits: np.ndarray  # the lines, end to end, each from its head
    length: np.ndarray
    place: np.ndarray  # from 0, of the task whose service ends at it
    low: np.ndarray  # the fewest servers that can be at work
    high: np.ndarray  # and the most: none is free for a task that will give up


def standing_lines(own: QueuedStation, most: int) -> StandingLines:
    """No two of the station's stamps may be tied. `most` bounds the count."""
    visits, quits = own.visits, own.visits["quit"].tolist()
    entries = iter(np.lexsort((visits["came"], own.run)).tolist())
    order = np.lexsort((visits["went"], own.run))
    exits = iter(order[visits["cut"][order] == 0].tolist())
    standing: list[int] = []
    rows = []
    for queue in own.queues:
        line: list[int] = []
        low = 0
        for kind in own.moments["kind"][queue["first_moment"] : queue["end_moment"]].tolist():
            place = 0
            if kind in (COMES, QUITTER_COMES):
                line.append(next(entries))
            elif kind in (ENDS, QUITS):
                del line[place := line.index(next(exits))]
                low = max(low - 1, place) if kind == ENDS else low
            high = next((at for at, visit in enumerate(line) if quits[visit]), most)
            rows.append((len(line), place, low, high))
            standing += line
    return StandingLines(np.array(standing, np.int64), *np.array(rows).T)


def passes_a_quitter(own: QueuedStation) -> bool:
    """Whether a task was served although one that came before it waited on, and gave up."""
    order = np.lexsort((own.visits["came"], own.run))
    visits, run = own.visits[order], own.run[order]
    latest = np.maximum.accumulate(run + 1j * np.where(visits["quit"], visits["went"], -1e300))
    served = (visits["quit"] == 0) & (visits["cut"] == 0)
    return bool((served & (visits["went"] < latest.imag)).any())
