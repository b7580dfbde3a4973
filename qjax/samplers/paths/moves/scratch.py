"""What the moves read of the parameters, and their scratch space."""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.runtime.compiled import helper
from qjax.samplers.paths.moves.exchange import LONGEST, RUN

MOVES = ("slides", "retimings", "swaps", "reroutings", "jumps", "cycles")
SLIDES, RETIMINGS, SWAPS, REROUTINGS, JUMPS, CYCLES = range(len(MOVES))
LARGEST_GROUP = 6  # of tasks that move at once

# A parameter. `shape`, `rate`, `low` and `high` are a service rate's Gamma given all but these
# stays, with a `shape` of 0 if it may not jump. `users` counts the stays that have it.
RATE = np.dtype(
    [*((name, "f8") for name in ("shape", "rate", "low", "high")), ("users", "i8")], align=True
)


class Desk(NamedTuple):
    """One thread may use it at a time."""

    factors: np.ndarray  # as in `LoggedNetwork`
    terms: np.ndarray
    place_rates: np.ndarray
    rates: np.ndarray
    service: np.ndarray  # [place]
    runs: np.ndarray  # [task, side, LONGEST + 1]
    routes: np.ndarray  # [task, side, LONGEST + 1] terms
    group: np.ndarray  # [task]
    counts: np.ndarray  # [kind of move, (tried, accepted)]


def make_desk(logged: LoggedNetwork) -> Desk:
    """A desk for a logged's paths."""
    places = len(logged.arrays.place_rate)
    return Desk(
        logged.factors,
        np.zeros(len(logged.factors)),
        np.zeros(places),
        np.zeros(len(logged.network.parameters), RATE),
        np.zeros(places),
        np.zeros((LARGEST_GROUP, 2, LONGEST + 1), RUN),
        np.zeros((LARGEST_GROUP, 2, LONGEST + 1), np.int64),
        np.zeros(LARGEST_GROUP, np.int64),
        np.zeros((len(MOVES), 2), np.int64),
    )


@helper
def read_parameters(desk: Desk, place_rate: np.ndarray, theta: np.ndarray) -> None:
    """Work out the terms and each place's rate."""
    size = len(theta)
    for term in range(len(desk.terms)):
        desk.terms[term] = 1.0
        for i in desk.factors[term]:
            if i < 2 * size:
                desk.terms[term] *= theta[i] if i < size else 1 - theta[i - size]
    for place in range(len(place_rate)):
        desk.place_rates[place] = theta[place_rate[place]] if place_rate[place] >= 0 else 0.0
