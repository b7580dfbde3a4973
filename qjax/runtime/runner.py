"""What surrounds a sampler: the run's phases, their times, the time limit and the progress."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
from tqdm import tqdm

from qjax.runtime.checkpoint import Checkpoint
from qjax.runtime.devices import as_the_leader_says, is_leader

_FIRST_LINE, _LONGEST_SILENCE = 10.0, 60.0  # seconds
_COUNTED = "{desc}: {percentage:3.0f}%|{bar}| {n:,}/{total:,} [{elapsed}<{remaining}]"
_UNCOUNTED = "{desc}... [{elapsed}]"


class Runner:
    """What a sampler needs from the run around it. A `limit` of None never runs out."""

    def __init__(self, checkpoint: Checkpoint, limit: float | None, progress: bool) -> None:
        self.checkpoint, self.limit, self.progress = checkpoint, limit, progress and is_leader()
        self.seconds = checkpoint.seconds
        self._phase, self._since = "", time.perf_counter()
        self.bar = Progress(None)

    def say(self, sentence: str) -> None:
        """Tell the user something, above the progress bar."""
        if self.progress:
            say(sentence)

    @contextmanager
    def phase(self, name: str, label: str | None = None) -> Iterator[None]:
        """Count the time inside toward `name`, and show a bar if there is a `label`."""
        self._phase, self._since = name, time.perf_counter()
        with closing(Progress(label if self.progress else None)) as self.bar:
            yield
        self._count_time()

    def recall(self, step: Callable[[], Any]) -> np.ndarray:
        """Take a costly step, or replay it. See `Checkpoint.recall`."""
        if self.checkpoint.replaying:
            self._since = time.perf_counter()
        found = self.checkpoint.recall(step)
        self._count_time()
        self.checkpoint.save_if_due()
        return found

    def spent(self, phase: str | None = None) -> float:
        """The seconds spent on a phase or on all, the same in every process and every replay."""

        def clock() -> float:
            self._count_time()
            seconds = self.seconds.get(phase, 0.0) if phase else sum(self.seconds.values())
            return as_the_leader_says(seconds)

        return float(self.recall(clock))

    def has_time(self, share: float = 1.0) -> bool:
        """Whether less than this share of the time limit is gone."""
        return self.limit is None or self.spent() < share * self.limit

    def _count_time(self) -> None:
        now = time.perf_counter()
        self.seconds[self._phase] = self.seconds.get(self._phase, 0.0) + now - self._since
        self._since = now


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
