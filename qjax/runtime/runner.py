"""What surrounds a sampler: the run's phases, their times, the time limit and the progress."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from qjax.runtime.checkpoint import Checkpoint
from qjax.runtime.deadline import OutOfTime, deadline, working_time
from qjax.runtime.devices import as_the_leader_says, gather, is_leader

T = TypeVar("T")
GRACE = 4.0  # seconds past the limit, for a step to end in
_SETTING_UP = ("lattice", "start")
_FIRST_LINE, _LONGEST_SILENCE = 10.0, 60.0  # seconds
_COUNTED = "{desc}: {percentage:3.0f}%|{bar}| {n:,}/{total:,} [{elapsed}<{remaining}]"
_UNCOUNTED = "{desc}... [{elapsed}]"


class Runner:
    """What a sampler needs from the run around it. A `limit` of None never runs out.

    The limit leaves out compiling. Each phase plans for a share of it, by `has_time`. A step that
    is still going a little after the whole limit raises `OutOfTime`.
    """

    def __init__(self, checkpoint: Checkpoint, limit: float | None, progress: bool) -> None:
        self.checkpoint, self.limit, self.progress = checkpoint, limit, progress and is_leader()
        self.seconds, self._worked = checkpoint.seconds, checkpoint.worked
        self._phase, self._since = "", _clocks()
        self.doing = ""  # the label of the latest phase
        self.bar = Progress(None)

    def say(self, sentence: str) -> None:
        """Tell the user something, above the progress bar."""
        if self.progress:
            say(sentence)

    @contextmanager
    def phase(self, name: str, label: str = "", *, quiet: bool = False) -> Iterator[None]:
        """Count the time inside toward `name`, and unless it is `quiet` show a bar."""
        self._phase, self._since, self.doing = name, _clocks(), label
        with closing(Progress(label if self.progress and not quiet else None)) as self.bar:
            try:
                yield
            finally:
                self._count_time()

    def recall(self, step: Callable[[], Any], *, brief: bool = False) -> np.ndarray:
        """Take a costly step, or replay it from the journal. A `brief` one is never late."""
        if self.checkpoint.replaying:
            self._since = _clocks()
        elif not brief and self.limit is not None and as_the_leader_says(self._left() < -GRACE):
            raise OutOfTime
        found = self.checkpoint.recall(step)
        self._count_time()
        self.checkpoint.save_if_due()
        return found

    def has_time(self, share: float = 1.0, *, for_good: bool = False) -> bool:
        """Whether less than this share of the limit is gone, the same in each process and replay.

        A run that resumes with a higher limit takes a "no" back, unless it was `for_good`. That is
        for where chains move on afterwards, since a checkpoint holds only their latest state.
        """
        if self.limit is None:
            return True
        if not for_good:
            self._reconsider(share)
        return bool(self.recall(partial(self._is_early, share), brief=True))

    def attempt(self, step: Callable[[], T], share: float) -> T | None:
        """The result of a step that no checkpoint holds, or None if it ran out of time.

        Its `dispensable` work has only a share of the limit.
        """
        if self.limit is None:
            return step()
        if share == 1:  # After any other, the run went on by another way.
            self._reconsider(share)
        if self.checkpoint.replaying:
            again = step() if self.recall(bool) else None
            self._since = _clocks()  # That time has been counted once.
            return again
        found = None
        with suppress(OutOfTime), self.deadline(), deadline(self._left(share) + GRACE, early=True):
            found = step() if self._left() > -GRACE else None
        everywhere = all(gather({f"done {jax.process_index()}": np.array(bool(found))}).values())
        return found if self.recall(lambda: everywhere, brief=True) else None

    def deadline(self) -> AbstractContextManager[None]:
        """That of the whole run, for work that can stop halfway."""
        return nullcontext() if self.limit is None else deadline(self._left() + GRACE)

    def _reconsider(self, share: float) -> None:
        if self.checkpoint.replaying and not self.checkpoint.upcoming:
            self._since = _clocks()
            if self._is_early(share):
                self.checkpoint.forget_the_rest()

    def _is_early(self, share: float) -> bool:
        return bool(as_the_leader_says(self._left(share) > 0))

    def _left(self, share: float = 1.0) -> float:
        """The seconds left of a share, which is of the time that setting up has left over."""
        assert self.limit is not None
        self._count_time()
        ready = sum(self._worked.get(name, 0.0) for name in _SETTING_UP if name != self._phase)
        return ready + share * (self.limit - ready) - sum(self._worked.values())

    def _count_time(self) -> None:
        now = _clocks()
        for by_phase, gone in zip((self.seconds, self._worked), now - self._since, strict=True):
            by_phase[self._phase] = by_phase.get(self._phase, 0.0) + float(gone)
        self._since = now


def _clocks() -> np.ndarray:
    return np.array([time.perf_counter(), working_time()])


class Progress:
    """The progress of one phase, on standard error. Without a `label` it shows nothing."""

    def __init__(self, label: str | None) -> None:
        self.label, self.done, self.total = label, 0, 0
        self._began, self._due = time.monotonic(), _FIRST_LINE
        self._bar = None
        if label and sys.stderr.isatty():
            self._bar = tqdm(
                desc=label, bar_format=_UNCOUNTED, leave=False, miniters=1, dynamic_ncols=True
            )
        elif label:
            say(f"{label}...")

    def expect(self, total: int) -> None:
        """Set the number of steps, which a run that goes on may raise."""
        self.total = total
        if self._bar is not None and total:
            self._bar.total, self._bar.bar_format = total, _COUNTED
            self._bar.refresh()

    def advance(self, steps: int = 1) -> None:
        """Count some steps as done."""
        self.done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif self.label and (elapsed := time.monotonic() - self._began) >= self._due:
            self._due = min(2 * elapsed, elapsed + _LONGEST_SILENCE)
            share = f"{self.done:,} of {self.total:,}" if self.total else "still going"
            say(f"{self.label}: {share} after {elapsed:,.0f} s")

    def close(self) -> None:
        """Clear the bar."""
        if self._bar is not None:
            self._bar.close()


def say(sentence: str) -> None:
    """Write a line to standard error, above any bar."""
    tqdm.write(sentence, file=sys.stderr)
