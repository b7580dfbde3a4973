"""Queueing disciplines, each defined once for the simulator, the lattice and the samplers.

A station is a line of tasks. A discipline says where a newcomer joins the line and how fast
each position is served:

* the first `seats` positions are in service, each at min(1, `capacity` / number in service);
* a newcomer never displaces the first `protected` positions, so their order has no effect;
* behind those it passes every less urgent task, and its equals too if `newest_first`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

UNLIMITED = 1 << 30


class Line(NamedTuple):
    """A discipline's rule at a given number of servers."""

    seats: int
    capacity: int
    protected: int
    newest_first: bool = False


@dataclass(frozen=True)
class Discipline:
    """`line` maps a number of servers to the rule. A `ranked` discipline reads `priority`."""

    description: str
    line: Callable[[int], Line]
    ranked: bool = False


DISCIPLINES = {
    "fcfs": Discipline("first come, first served", lambda n: Line(n, n, n)),
    "ps": Discipline("processor sharing", lambda n: Line(UNLIMITED, n, UNLIMITED)),
    "delay": Discipline("no waiting", lambda n: Line(UNLIMITED, UNLIMITED, UNLIMITED)),
    "lcfs": Discipline("newest first, pre-emptive", lambda n: Line(n, n, 0, newest_first=True)),
    "priority": Discipline("most urgent class first", lambda n: Line(n, n, n), ranked=True),
}
