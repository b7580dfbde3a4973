"""Saying why a log has no lattice: the model cannot explain it, or it is too crowded."""

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.timeline import END
from qjax.errors import InputError
from qjax.lattice import explore
from qjax.lattice.lattice import Lattice
from qjax.lattice.search import DeadEnd
from qjax.logs.log import DEPARTURE, EVENT_NAMES
from qjax.logs.stamps.clock import to_user_time
from qjax.model.disciplines import DISCIPLINES, UNLIMITED

_MOST_NAMED = 10
_ASIDE = "Or pass --set-aside to leave out these busy periods."


def impossible_periods(lattice: Lattice) -> np.ndarray:
    """The busy periods, counted within the timeline, that have no path."""
    return np.flatnonzero(lattice.outcomes[:, 0] == explore.IMPOSSIBLE)


def require_explained(lattice: Lattice) -> None:
    """Raise an `InputError` that names the first conflict of each period that has one."""
    logged, faulty = lattice.logged, impossible_periods(lattice)
    if not len(faulty):
        return
    lines = [explain(logged, row[1], row[2:]) for row in lattice.outcomes[faulty[:_MOST_NAMED]]]
    if len(faulty) > _MOST_NAMED:
        lines.append(f"and {len(faulty) - _MOST_NAMED:,} more")
    raise InputError(
        f"{logged.log.source}: {logged.network.model.source} cannot explain {len(faulty):,} of "
        f"the log's {len(lattice.outcomes):,} busy periods:\n"
        + "".join(f"  - {line}\n" for line in lines)
        + _remedies(logged)
    )


def _remedies(logged: LoggedNetwork) -> str:
    """A loose line takes any waiting task next, so the advice stops where no strict one is left."""
    lines = logged.arrays.lines[:, :-1]
    if ((lines["seats"] < UNLIMITED) & (lines["loose"] == 0)).any():
        return (
            'If the rows are right, use discipline = "loose" where some tasks are served out of '
            f"turn, give the station more `servers`, or add the missing route. {_ASIDE}"
        )
    return (
        'If the rows are right, give the station more `servers`, use discipline = "ps" where a '
        f"newcomer can pass those in service, or add the missing route. {_ASIDE}"
    )


def require_whole(lattice: Lattice, max_states: int, user: str = "the exact likelihood") -> None:
    """Raise an `InputError` if a busy period was over the budget."""
    crowded = np.flatnonzero(lattice.outcomes[:, 0] == explore.CROWDED)
    if not len(crowded):
        return
    log, timeline = lattice.logged.log, lattice.logged.timeline
    first, end = timeline.period_gaps[crowded[0] : crowded[0] + 2]
    task = timeline.step_task[timeline.step_gap == first][0]
    raise InputError(
        f"{log.source}: {len(crowded):,} busy period(s) are too crowded for {user} "
        f"within --max-states {max_states:,}. The first opens with task {log.tasks[task]} of "
        f"realization {log.realizations[timeline.gap_realization[first]]} and holds up to "
        f"{timeline.gap_crowd[first:end].max():,} tasks. Raise --max-states, or use `qjax fit`, "
        "which samples such periods."
    )


def dead_end_error(dead_end: DeadEnd) -> InputError:
    """The error for a crowded period through which the search found no path."""
    logged = dead_end.logged
    where = f"  - {explain(logged, dead_end.gap, dead_end.blame)}\n"
    names = logged.log.source, logged.network.model.source
    if dead_end.proven:
        return InputError(
            "{}: {} cannot explain a crowded busy period:\n".format(*names)
            + where
            + _remedies(logged)
        )
    return InputError(
        "{}: the search for a first path under {} gave up in a crowded busy period. ".format(*names)
        + f"The log may still be possible, and the model right. It got no further than:\n{where}"
        "Another --seed searches differently, and recording more of the moves makes it easier. "
        f"The model may also be at fault. {_remedies(logged)}"
    )


def explain(logged: LoggedNetwork, gap: int, blame: np.ndarray) -> str:
    """One sentence on the conflict that left no state in a gap."""
    story = _Story(logged, int(gap))
    log, run = logged.log, logged.timeline.gap_realization[gap]
    where = f"in realization {log.realizations[run]}, " if len(log.realizations) > 1 else ""
    blamed_gap, step, other, station = (int(number) for number in blame)
    if (lone := story.lone_fault()) is not None:
        return where + lone
    if blamed_gap < gap - 1:
        return where + story.stuck()
    return where + (story.overtook_many(step, station) if other < 0 else story.pair(step, other))


class _Story:
    """Puts the steps near one gap into words."""

    def __init__(self, logged: LoggedNetwork, gap: int) -> None:
        self.logged, self.gap, self.log = logged, gap, logged.log
        self.arrays, self.timeline, self.network = logged.arrays, logged.timeline, logged.network
        self.run = int(self.timeline.gap_realization[gap])
        # A tick is found wanting only in the gap after it.
        after_tick = not self.arrays.gap_fresh[gap] and self.arrays.gap_boost[gap - 1, 0] > 0
        step_gap = self.timeline.step_gap
        self.due = np.flatnonzero((step_gap == gap) | (after_tick & (step_gap == gap - 1)))

    def steps(self, step: int) -> np.ndarray:
        return np.flatnonzero(self.timeline.step_task == self.timeline.step_task[step])

    def name(self, step: int) -> str:
        return f"task {self.log.tasks[self.timeline.step_task[step]]}"

    def event(self, step: int) -> str:
        event, log = self.timeline.step_event[step], self.log
        if event < 0:
            return f"inside at the {'end' if self.timeline.step_kind[step] == END else 'start'}"
        time = to_user_time(log, np.array([self.run]), log.event_time[[event]])[0]
        station = log.event_station[event]
        at = f" ({log.stations[station]})" if station >= 0 else ""
        shown = f"{time:.12g}" if isinstance(time, float) else str(time)
        return f"{EVENT_NAMES[log.event_kind[event]]}{at} at {shown} in row {log.event_row[event]}"

    def history(self, step: int) -> str:
        steps = self.steps(step)
        shown = [self.event(s) for s in (steps if len(steps) <= 6 else [*steps[:5], steps[-1]])]
        return f"{self.name(step)} ({', '.join(shown)})"

    def server(self, station: int) -> str:
        name = self.network.stations[station]
        discipline, count = (
            self.network.model.stations[name].discipline,
            self.log.servers[self.run, station],
        )
        kind = discipline if DISCIPLINES[discipline].ranked else discipline.upper()
        return (
            f"the one {kind} server at {name}"
            if count == 1
            else f"the {count} {kind} servers at {name}"
        )

    def lone_fault(self) -> str | None:
        """A task that no route explains, even with the network to itself."""
        arrays = self.arrays
        for step in self.due.tolist():
            first = self.steps(step)[0]
            if arrays.distance[arrays.step_future[first], arrays.step_entrance[first]] < 0:
                task_class = self.log.classes[self.log.task_class[self.timeline.step_task[step]]]
                return (
                    f"no route of class {task_class!r} fits {self.history(step)}. Check [routes], "
                    "and observed_fraction: at 1 every move is in the log, and at 0 none is"
                )
        return None

    def pair(self, step: int, other: int) -> str:
        gaps = self.timeline.step_gap
        early, late = sorted((step, other), key=lambda s: gaps[self.steps(s)[-1]])
        shared = sorted(self.single_files(step) & self.single_files(other))
        servers = " or ".join(self.server(station) for station in shared[:3]) or "one server"
        if self.timeline.step_kind[self.steps(early)[-1]] == DEPARTURE and (
            gaps[self.steps(early)[0]] > gaps[self.steps(late)[0]]
        ):
            opening = f"{self.name(early)} left before {self.name(late)}, which came first"
        else:
            opening = (
                f"{self.name(early)} and {self.name(late)} cannot be served in the log's order"
            )
        return (
            f"{opening}, but both must pass {servers}: {self.history(early)}; {self.history(late)}"
        )

    def single_files(self, step: int) -> set[int]:
        """The stations with one seat that a task may visit."""
        task_class = self.log.task_class[self.timeline.step_task[step]]
        stations = {self.network.places[p].station for p in self.network.reachable(task_class)}
        return {
            s for s in stations if self.network.line(s, self.log.servers[self.run, s]).seats == 1
        }

    def overtook_many(self, step: int, station: int) -> str:
        gaps = self.timeline.step_gap
        passed = [s for s in self.inside() if gaps[self.steps(s)[-1]] > gaps[step]]
        return (
            f"{self.history(step)} left out of order, before {self.listing(passed, step)}, "
            f"which came earlier and would still have held {self.server(station)}"
        )

    def stuck(self) -> str:
        due = "; ".join(f"{self.name(step)} ({self.event(step)})" for step in self.due[:6])
        others = self.listing(self.inside(), self.due[0] if len(self.due) else -1)
        return f"no order of service allows {due or 'the last events'}, with {others} inside"

    def inside(self) -> list[int]:
        """The last steps of the tasks that are inside during the gap."""
        timeline = self.timeline
        first = np.flatnonzero(np.diff(timeline.step_task, prepend=-1))
        last = np.append(first[1:], len(timeline.step_task)) - 1
        here = (timeline.step_gap[first] <= self.gap) & (timeline.step_gap[last] >= self.gap)
        here &= self.log.task_realization[timeline.step_task[first]] == self.run
        return last[here].tolist()

    def listing(self, steps: list[int], but: int) -> str:
        task = self.timeline.step_task
        others = [step for step in steps if but < 0 or task[step] != task[but]]
        named = [f"{self.name(step)} ({self.event(step)})" for step in others[:6]]
        more = [f"{len(others) - 6} more"] if len(others) > 6 else []
        return ", ".join(named + more) or "no other task"
