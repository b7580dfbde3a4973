"""Showing how far a phase has come: a bar on a terminal, and a few plain lines in a file."""

import sys
import time

from tqdm import tqdm

_FIRST_LINE, _LONGEST_SILENCE = 10.0, 60.0  # seconds
_COUNTED = "{desc}: {percentage:3.0f}%|{bar}| {n:,}/{total:,} [{elapsed}<{remaining}]"
_UNCOUNTED = "{desc}... [{elapsed}]"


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

    def advance(self, steps: int) -> None:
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
