"""A log after reading: validated events in a canonical order, as flat arrays."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

# A start moves no task. A `Log` keeps those apart from its events, as *calls*.
ARRIVAL, SERVICE, DEPARTURE, START = range(4)
EVENT_NAMES = ("arrival", "service", "departure", "start")
EVENT_COLUMNS = ("realization", "task", "class", "time", "event", "station")  # as qjax writes them
_TASK_FIELDS = ("tasks", "task_realization", "task_class")
_EVENT_FIELDS = ("event_task", "event_time", "event_kind", "event_station", "event_row")
CALL_FIELDS = ("call_task", "call_time", "call_until", "call_station", "call_row")
REFUSED_FIELDS = (
    "refused",
    "refused_realization",
    "refused_class",
    "refused_time",
    "refused_station",
)
DUTY_FIELDS = ("duty_realization", "duty_station", "duty_server", "duty_time")


def _no_indices() -> np.ndarray:
    return np.zeros(0, np.int64)


def _no_times() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """A log as read for one model. Make it with `read_log`; its fields are not public.

    Times are in the model's unit and are measured from the `origin` of their realization.
    Nothing here but `event_row` and default task names depends on the order of the file's rows:
    realizations are sorted by name, tasks by realization and then by their events' times, and
    events by task and then in the order in which that task met them.
    """

    source: str  # the file's name, for messages
    clock: str  # "number", "datetime" or "time of day"
    tick: float  # the resolution of the stamps; no two stamps of a realization are closer
    notes: tuple[str, ...]  # how the file was read, a sentence each
    classes: tuple[str, ...]  # those of the resolved network
    stations: tuple[str, ...]

    realizations: np.ndarray  # [realization] names
    origin: np.ndarray  # [realization] the user's time at 0; for clocks, seconds since 1970 UTC
    start: np.ndarray  # [realization] when arrivals were first watched
    end: np.ndarray  # [realization] when arrivals were last watched
    start_given: bool  # False if each window opens with an arrival, which then does not count
    servers: np.ndarray  # [realization, station] the most of a rota; 1 where they are to be found

    tasks: np.ndarray  # [task] names
    task_realization: np.ndarray  # [task]
    task_class: np.ndarray  # [task] the class on arrival

    event_task: np.ndarray  # [event]; a task that was inside throughout has no event
    event_time: np.ndarray  # [event]; tied stamps are equal floats
    event_kind: np.ndarray  # [event] ARRIVAL, SERVICE or DEPARTURE
    event_station: np.ndarray  # [event] the station named, or -1
    event_row: np.ndarray  # [event] the row of the file, as its user counts

    time_unit: str = ""  # the model's; never empty where the log has clock times
    zone: str = ""  # the name of the date-times' zone, if that is known
    # [realization] seconds ahead of UTC at `origin`; empty unless the date-times have zones
    offsets: np.ndarray = field(default_factory=_no_times)
    date_order: str = ""  # "dmy", "mdy" or "ymd" where the dates were in a local format
    read_for: str = ""  # as JSON, the parts of the model on which the reading depends
    listed: tuple[str, ...] = ()  # the stations whose every visit the file tells of

    # [call] the recorded starts of service, by task and then by time
    call_task: np.ndarray = field(default_factory=_no_indices)
    call_time: np.ndarray = field(default_factory=_no_times)
    call_until: np.ndarray = field(default_factory=_no_times)  # its visit's end if stated, or NaN
    call_station: np.ndarray = field(default_factory=_no_indices)
    call_row: np.ndarray = field(default_factory=_no_indices)
    came_unseen: bool = False  # whether first starts stand in for the arrivals

    task_gave_up: np.ndarray = field(default_factory=_no_indices)  # [task]; empty with no outcomes

    # [refusal] those who were turned away. They are no tasks, but count as arrivals.
    refused: np.ndarray = field(default_factory=_no_indices)  # their names
    refused_realization: np.ndarray = field(default_factory=_no_indices)
    refused_class: np.ndarray = field(default_factory=_no_indices)
    refused_time: np.ndarray = field(default_factory=_no_times)
    refused_station: np.ndarray = field(default_factory=_no_indices)

    # [duty] the moments at which a named server is seen at work
    duty_realization: np.ndarray = field(default_factory=_no_indices)
    duty_station: np.ndarray = field(default_factory=_no_indices)
    duty_server: np.ndarray = field(default_factory=_no_indices)
    duty_time: np.ndarray = field(default_factory=_no_times)

    read_with: str = ""  # as JSON, the keywords that `read_log` was given

    def __repr__(self) -> str:
        return (
            f"<Log {self.source}: {len(self.tasks):,} tasks in "
            f"{len(self.realizations):,} realizations>"
        )

    @cached_property
    def gave_up(self) -> np.ndarray:
        """[task] whether its departure ends a wait, and not a service."""
        return np.resize(self.task_gave_up, len(self.tasks)) > 0

    @cached_property
    def event_realization(self) -> np.ndarray:
        """[event] the realization of its task."""
        return self.task_realization[self.event_task]

    @cached_property
    def arrival(self) -> np.ndarray:
        """[task] when it arrived, or NaN if it was inside at the start."""
        return self._time_of(ARRIVAL)

    @cached_property
    def departure(self) -> np.ndarray:
        """[task] when it left, or NaN if it was inside at the end."""
        return self._time_of(DEPARTURE)

    @cached_property
    def opening(self) -> np.ndarray:
        """[realization] when watching began: the earlier of `start` and the first event."""
        opening = self.start.copy()
        np.minimum.at(opening, self.event_realization, self.event_time)
        np.minimum.at(opening, self.task_realization[self.call_task], self.call_time)
        return opening

    @cached_property
    def closing(self) -> np.ndarray:
        """[realization] when watching ended: the later of `end` and the last event."""
        closing = self.end.copy()
        np.maximum.at(closing, self.event_realization, self.event_time)
        np.maximum.at(closing, self.task_realization[self.call_task], self.call_time)
        return closing

    def _time_of(self, kind: int) -> np.ndarray:
        times = np.full(len(self.tasks), np.nan)
        chosen = self.event_kind == kind
        times[self.event_task[chosen]] = self.event_time[chosen]
        return times


def drop_tasks(log: Log, mask: np.ndarray) -> Log:
    """The log without the tasks where `mask` is true. Realizations and windows stay."""
    return select_tasks(log, np.flatnonzero(~np.asarray(mask, dtype=bool)))


def select_tasks(log: Log, chosen: np.ndarray) -> Log:
    """The log of the tasks with these indices, in that order."""
    position = np.full(len(log.tasks), -1)
    position[chosen] = np.arange(len(chosen))
    columns = {name: getattr(log, name)[chosen] for name in _TASK_FIELDS}
    if len(log.task_gave_up):
        columns["task_gave_up"] = log.task_gave_up[chosen]
    for of_task, *others in (_EVENT_FIELDS, CALL_FIELDS):
        task = position[getattr(log, of_task)]
        kept = np.argsort(task, kind="stable")[np.sum(task < 0) :]
        columns |= {of_task: task[kept]} | {name: getattr(log, name)[kept] for name in others}
    return replace(log, **columns)


def select_events(log: Log, chosen: np.ndarray) -> Log:
    """The log with only these events."""
    return replace(log, **{name: getattr(log, name)[chosen] for name in _EVENT_FIELDS})
