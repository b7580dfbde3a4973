"""Between stays and parameters: the rates that moves read, and the statistics that they leave."""

import numpy as np

from qjax.runtime.compiled import helper, wide
from qjax.samplers.paths.lines import SHARED, SINGLE, StationLines, pass_mark, share
from qjax.samplers.paths.moves.scratch import Desk


@helper
def price(yard: StationLines, desk: Desk, place_rate: np.ndarray) -> None:
    """Give each stay its rate, each mark its count and load, and each rate its users."""
    marks, stays, place_rates = yard.marks, yard.stays, desk.place_rates
    for index in range(len(desk.rates)):
        desk.rates[index]["users"] = 0
    for line in range(len(yard.lines)):
        at, count, load = marks[4 * line]["later"], 0, 0.0
        while at != 4 * line + 2:
            own, sign = stays[at >> 1], 1 - 2 * (at & 1)
            own["rate"] = place_rates[own["place"]]
            desk.rates[place_rate[own["place"]]]["users"] += sign > 0
            count, load = count + sign, load + sign * own["rate"] if count + sign else 0.0
            marks[at]["count"], marks[at]["load"] = count, load
            at = marks[at]["later"]


@helper
def add_service(yard: StationLines, service: np.ndarray) -> None:
    """Add to `service`, by place, the server time of every stay. It also notes who is seated."""
    marks, stays, queue = yard.marks, yard.stays, yard.queues[0]
    for index in range(len(yard.lines)):
        line, at = yard.lines[index], wide(marks[4 * index]["later"])
        had, count, queue[0] = 0.0, 0, 0  # `had`: the service of one who was there throughout
        while at != 4 * index + 2:
            mark, place = marks[at], stays[at >> 1]["place"]
            span = marks[mark["later"]]["time"] - mark["time"]
            if line["kind"] == SINGLE:
                start = max(mark["time"], marks[mark["earlier"] + 1]["time"])
                service[place] += marks[at + 1]["time"] - start
            elif line["kind"] == SHARED:
                service[place] += had if at & 1 else -had
                count += 1 - 2 * (at & 1)
                had = had + span * share(line["capacity"], count) if count else 0.0
            else:
                pass_mark(marks, stays, line, queue, at, at >= 0)
                served = min(queue[0], line["seats"])
                for i in range(1, served + 1):
                    service[stays[queue[i]]["place"]] += span * share(line["capacity"], served)
            at = wide(mark["later"])
