"""The one type for a path: what the simulator and the samplers give, and the analyses take."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

UNKNOWN = -1  # a term of a path that was read from a fit's folder, which does not keep them


class HiddenPath(NamedTuple):
    """A row for each *stay* of a task at a station, sorted by task and then by time.

    Times are on the clock of the `Log`. A stay that the watch cuts off begins or ends with the
    watch. Otherwise no two moves of a busy period share a time, so the times give their order.
    """

    task: np.ndarray
    place: np.ndarray
    enter: np.ndarray
    leave: np.ndarray
    work: np.ndarray  # the server time that it received; the rest of the stay is waiting
    begun_by: np.ndarray  # the term of the move into it
    ended_by: np.ndarray  # the term of the move out of it, or NO_MOVE if it was cut off, or GAVE_UP
    option: np.ndarray  # where it joined its line, if out of turn or at the start; otherwise 0
    pickup: np.ndarray  # how long it held a server before its work, as part of its waiting
    call: np.ndarray  # 1 + the index of its recorded start among the log's calls, or 0

    @property
    def is_last(self) -> np.ndarray:
        """[stay] whether it is its task's last."""
        return np.asarray(np.diff(self.task, append=-1) != 0)

    def select(self, chosen: np.ndarray | slice) -> "HiddenPath":
        """Some of the rows."""
        return HiddenPath._make(column[chosen] for column in self)


def empty_path(stays: int) -> HiddenPath:
    """Rows of zeros, in the types that compiled code expects."""
    task, place, call, *moves = np.zeros((6, stays), np.int32)
    pickup, *times = np.zeros((4, stays))
    return HiddenPath._make([task, place, *times, *moves, pickup, call])


def concatenate(paths: Iterable[HiddenPath]) -> HiddenPath:
    """The rows of one path after those of another."""
    return HiddenPath._make(map(np.concatenate, zip(*paths, strict=True)))


def joined(first: HiddenPath, second: HiddenPath) -> HiddenPath:
    """One path out of those of different tasks."""
    both = concatenate([first, second])
    return both.select(np.argsort(both.task, kind="stable"))
