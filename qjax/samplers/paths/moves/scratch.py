"""What the moves read of the parameters, and their scratch space."""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, NetworkArrays
from qjax.dynamics.replay import is_exit, stay_of
from qjax.runtime.compiled import helper, inlined, record
from qjax.samplers.paths.lines import ends_of
from qjax.samplers.paths.records import StationLines

MOVES = (
    *("slides", "warps", "hops", "paired hops", "trades"),
    *("retimings", "swaps", "turns", "reroutings", "jumps", "cycles"),
)
SLIDES, WARPS, HOPS, PAIRED_HOPS, TRADES = range(5)
RETIMINGS, SWAPS, TURNS, REROUTINGS, RATE_JUMPS, CYCLES = range(5, len(MOVES))

OLD, NEW = range(2)
LARGEST_GROUP, LONGEST = 6, 16  # tasks that move at once, and stays in a segment

# A *segment* is some consecutive stays of one task: a row of these, up to a stay of 0. The move
# that begins each but the first is proposed between `low` and `high`. `time` and `option` are what
# it had.
SEGMENT = record(i8="stay option", f8="low high time")
# A parameter. `shape`, `rate`, `low` and `high` are a service rate's Gamma given all but these
# stays, with a `shape` of 0 if it may not jump. `users` counts the stays that have it.
RATE = record(f8="shape rate low high", i8="users")


class Scratch(NamedTuple):
    """One thread may use it at a time."""

    theta: np.ndarray
    terms: np.ndarray
    place_rates: np.ndarray
    rates: np.ndarray
    segments: np.ndarray  # [task, (OLD, NEW), LONGEST + 1]
    routes: np.ndarray  # likewise, their terms
    group: np.ndarray  # [task]
    counts: np.ndarray  # [kind of move, (tried, accepted)]


def make_scratch(logged: LoggedNetwork) -> Scratch:
    """Scratch space for a network's paths."""
    size, shape = len(logged.network.parameters), (LARGEST_GROUP, 2, LONGEST + 1)
    return Scratch(
        np.zeros(size),
        np.zeros(len(logged.arrays.term_factors)),
        np.zeros(len(logged.arrays.place_rate)),
        np.zeros(size, RATE),
        np.zeros(shape, SEGMENT),
        np.zeros(shape, np.int64),
        np.zeros(LARGEST_GROUP, np.int64),
        np.zeros((len(MOVES), 2), np.int64),
    )


@inlined
def count_move(scratch: Scratch, kind: int, accepted: bool) -> None:
    scratch.counts[kind, 0] += 1
    scratch.counts[kind, 1] += accepted


@helper
def read_parameters(arrays: NetworkArrays, scratch: Scratch) -> None:
    """Work out the terms and each place's rate."""
    theta, size = scratch.theta, len(scratch.theta)
    for term in range(len(scratch.terms)):
        scratch.terms[term] = 1.0
        for i in arrays.term_factors[term]:
            if i < 2 * size:
                scratch.terms[term] *= theta[i] if i < size else 1 - theta[i - size]
    for place, rate in enumerate(arrays.place_rate):
        scratch.place_rates[place] = theta[rate] if rate >= 0 else 0.0


@helper
def set_rates(arrays: NetworkArrays, lines: StationLines, scratch: Scratch) -> None:
    """Give each stay its rate, each mark its count and load, and each rate its users."""
    marks = lines.marks
    for rate in scratch.rates:
        rate["users"] = 0
    for line in range(len(lines.heads)):
        first, last = ends_of(line)
        at, count, load = marks[first]["later"], 0, 0.0
        while at != last:
            own, sign = lines.stays[stay_of(at)], -1 if is_exit(at) else 1
            own["rate"] = scratch.place_rates[own["place"]]
            scratch.rates[arrays.place_rate[own["place"]]]["users"] += sign > 0
            count, load = count + sign, load + sign * own["rate"] if count + sign else 0.0
            marks[at]["count"], marks[at]["load"] = count, load
            at = marks[at]["later"]
