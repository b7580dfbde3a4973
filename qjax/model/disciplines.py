"""Queueing disciplines, each defined once for the simulator, the lattice and the samplers.

A station is a line of tasks. A discipline says where a newcomer joins the line and how fast
each position is served:

* the first `seats` positions are in service, each at min(1, `capacity` / number in service);
* a newcomer never displaces the first `protected` positions, so their order has no effect;
* behind those it passes every less urgent task, and its equals too if `newest_first`;
* in a `loose` line it does so with the probability *strictness*, and otherwise goes *out of turn*,
  to any point behind the protected positions.

`keeps_ahead`, `out_of_turn`, `in_service` and `share` are those rules. They use operators alone, so
that the same code runs on numbers, inside Numba and inside JAX.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

UNLIMITED = 1 << 30
# A stay that joined out of turn has an *option* from this to twice this, which says where it went.
OUT_OF_TURN = 1 << 30


class Line(NamedTuple):
    """A discipline's rule at a given number of servers."""

    seats: int
    capacity: int
    protected: int  # 0 if a service can be interrupted, and otherwise `seats`
    newest_first: bool = False
    loose: bool = False


def keeps_ahead(line: Any, position: Any, rank: Any, newcomer_rank: Any) -> Any:
    """Whether the task at a position, counted from 0, stays ahead of a newcomer."""
    return (position < line.protected) | (rank + line.newest_first <= newcomer_rank)


def points_to_join(line: Any, tasks: Any) -> Any:
    """At how many points a newcomer could join so many tasks."""
    return 1 + (tasks > line.protected) * (tasks - line.protected)


def out_of_turn(line: Any, tasks: Any, option: Any) -> Any:
    """The position that a newcomer takes among so many tasks. A uniform option gives any alike."""
    return tasks - (option - OUT_OF_TURN) * points_to_join(line, tasks) // OUT_OF_TURN


def option_to_pass(passed: Any, points: Any, within: Any) -> Any:
    """An option that passes so many tasks. `within`, from 0 to 1, picks among those that do."""
    low, end = -(-passed * OUT_OF_TURN // points), -(-(passed + 1) * OUT_OF_TURN // points)
    return OUT_OF_TURN + low + int(within * (end - low))


def in_service(line: Any, tasks: Any) -> Any:
    """How many of so many tasks are served: the lesser of `tasks` and `seats`."""
    return tasks - (tasks > line.seats) * (tasks - line.seats)


def share(line: Any, served: Any) -> Any:
    """The part of a server that each of so many tasks in service has."""
    return 1.0 * line.capacity / (served + (served < line.capacity) * (line.capacity - served))


@dataclass(frozen=True)
class Discipline:
    """`line` maps a number of servers to the rule. A `ranked` discipline needs `priority`."""

    description: str
    line: Callable[[int], Line]
    ranked: bool = False

    @property
    def unbroken(self) -> bool:
        """Whether a task that starts has a server to itself until it is done."""
        line = self.line(2)
        return line.seats == line.capacity == line.protected

    @property
    def takes_priority(self) -> bool:
        return self.ranked or self.line(1).loose


DISCIPLINES = {
    "fcfs": Discipline("first come, first served", lambda n: Line(n, n, n)),
    "ps": Discipline("processor sharing", lambda n: Line(UNLIMITED, n, UNLIMITED)),
    "delay": Discipline("no waiting", lambda n: Line(UNLIMITED, UNLIMITED, UNLIMITED)),
    "lcfs": Discipline("newest first, pre-emptive", lambda n: Line(n, n, 0, newest_first=True)),
    "priority": Discipline("most urgent class first", lambda n: Line(n, n, n), ranked=True),
    "preemptive": Discipline("most urgent first, at once", lambda n: Line(n, n, 0), ranked=True),
    "loose": Discipline("mostly in turn", lambda n: Line(n, n, n, loose=True)),
}
