"""The arrays that the simulator's kernel reads and writes. A field that is None costs nothing."""

from typing import Any, NamedTuple

from qjax.model.disciplines import Line
from qjax.model.laws import Form

Array = Any  # NumPy on the host, JAX on the device
FREE = -1
ARRIVES, GIVES_UP, TURNED_AWAY, STAFFING = -1, -2, -3, -4  # in place of a way


class Places(NamedTuple):
    """What all realizations share. No route leads to a padded place."""

    station: Array  # [place]
    rank: Array  # [place]
    target: Array  # [place, route] a place or OUTSIDE


class Rules(NamedTuple):
    """One realization's parameters, and its `Line` at each station."""

    rate: Array  # [place]
    threshold: Array  # [place, route] cumulative probabilities; infinite from the last route on
    lines: Line  # each field [station]
    beyond: "BeyondMarkov | None"  # None leaves its part out of the kernel
    day: "DayRules | None" = None


class BeyondMarkov(NamedTuple):
    """Each field is [place]."""

    remembers: Array  # whether its service is not exponential
    form: Form
    strictness: Array  # 1 where the line is not loose
    pickups: "Pickups | None"


class Pickups(NamedTuple):
    """Each field is [place]. A pick-up is 0, or with the chance `share` a gamma."""

    share: Array
    mean: Array  # of the gamma
    shape: Array


class DayRules(NamedTuple):
    """What a real day adds, each field [station]. The lines are then those of one server."""

    room: Array
    unbroken: Array  # whether a server who is due to go first finishes a service
    pace: Array  # of varying servers; 0 where they are not
    variance: Array
    service: Array  # a mean length
    patience: "Patience | None"
    choices: Array  # [station, 2] of a loose line: the chances of the head, and of it or the oldest


class Patience(NamedTuple):
    """Each field is [station]."""

    mean: Array  # infinite where nobody gives up
    form: Form


class Waits(NamedTuple):
    """What a real day adds to each slot."""

    stream: Array  # the task's own random numbers, so that no other task's fate changes them
    entered: Array
    deadline: Array  # when it gives up; infinite once it is served


class Staff(NamedTuple):
    """Each field is [station]."""

    count: Array
    seated: Array  # above the count while a service outlasts its server's hours
    level: Array  # to which a varying count reverts


class Details(NamedTuple):
    """What a real day adds to `Incoming`, among which are then the changes of servers."""

    stream: Array  # of an arrival
    station: Array  # of a change; FREE for an arrival
    level: Array  # the count from then on, or the level of a varying one
    chance: Array  # uniform; it decides whether a varying count moves


class Slots(NamedTuple):
    """The tasks inside, each field [slot]. A slot whose `station` is FREE has no effect."""

    station: Array
    place: Array
    position: Array  # in its station's line
    task: Array
    rank: Array
    rate: Array
    share: Array  # of a server; 0 in a free slot
    waited: Array  # during this stay, with its whole pick-up
    pickup: Array
    needed: Array  # the work still to do, where that was drawn; then `rate` is 0
    waits: Waits | None = None


class State(NamedTuple):
    """One realization between two steps."""

    realization: Array
    stream: Array  # the state of its own random numbers
    time: Array
    arrived: Array  # tasks are numbered in order of arrival
    overflow: Array  # An arrival found no slot: all that follows is void.
    rejected: Array  # draws of work, since the last jump
    crowd: Array  # [station]
    slots: Slots
    staff: Staff | None = None


class Incoming(NamedTuple):
    """The next arrivals, one more than there are steps. Padding arrives at an infinite time."""

    time: Array
    place: Array
    details: Details | None = None


class Moves(NamedTuple):
    """A task arrives, or ends a stay in which it `waited`. Padding has task -1."""

    time: Array
    task: Array
    way: Array  # the cell of `Places.target` that it took, counted by rows, or ARRIVES and so on
    waited: Array
    pickup: Array  # of the stay that ends
    option: Array  # with which it joined the next line; for STAFFING, the count before


class Jump(NamedTuple):
    """What happens next. If nothing does, `left` is FREE and `way` is a route's."""

    time: Array
    way: Array  # as in `Moves`
    slot: Array  # of the task whose stay ends
    left: Array  # its station, or FREE
    joined: Array  # the station that the task goes to, or FREE
    target: Array  # its place there, or OUTSIDE


class Feed(NamedTuple):
    """The arrivals and the changes of all realizations, merged."""

    incoming: Incoming
    first: Array  # [realization + 1] where its entries start
    last: Array  # [realization] where its arrivals end
    source: Array  # [entry] its index among the arrivals, and then the changes


class TooManyInside(Exception):
    """More tasks were inside at once than the caller allowed."""
