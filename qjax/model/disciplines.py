"""Queueing disciplines, each defined once for the simulator, the lattice and the samplers.

A station is a line of tasks. A discipline says where a newcomer joins the line and how fast
each position is served:

* the first `seats` positions are in service, each at min(1, `capacity` / number in service);
* a newcomer never displaces the first `protected` positions, so their order has no effect;
* behind those it passes every less urgent task, and its equals too if `newest_first`.

`keeps_ahead`, `in_service` and `share` are those rules. They use operators alone, so that the same
code runs on numbers, inside Numba and inside JAX.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

UNLIMITED = 1 << 30


class Line(NamedTuple):
    """A discipline's rule at a given number of servers."""

    seats: int
    capacity: int
    protected: int  # 0 if a service can be interrupted, and otherwise `seats`
    newest_first: bool = False


def keeps_ahead(line: Any, position: Any, rank: Any, newcomer_rank: Any) -> Any:
    """Whether the task at a position, counted from 0, stays ahead of a newcomer."""
    return (position < line.protected) | (rank + line.newest_first <= newcomer_rank)


def in_service(line: Any, tasks: Any) -> Any:
    """How many of so many tasks are served: the lesser of `tasks` and `seats`."""
    return tasks - (tasks > line.seats) * (tasks - line.seats)


def share(line: Any, served: Any) -> Any:
    """The part of a server that each of so many tasks in service has."""
    return 1.0 * line.capacity / (served + (served < line.capacity) * (line.capacity - served))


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
    "preemptive": Discipline("most urgent first, at once", lambda n: Line(n, n, 0), ranked=True),
}
