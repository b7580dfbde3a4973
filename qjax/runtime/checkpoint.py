"""Keeping a run's progress on disk, so that it resumes to the draws of an unbroken run.

A run is a deterministic program with some costly steps. The *journal* holds the result of each
costly step, and a resumed run replays the program with those results until it catches up. Steps
that move Markov chains over paths keep only the latest chains, in `state`.
"""

import json
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qjax.errors import InputError
from qjax.files import replacing
from qjax.runtime.devices import as_the_leader_says, from_the_leader, is_leader

_PAUSE = 2.0  # seconds between writes, or ten times what the last one took


class Checkpoint:
    """Without a path, it keeps nothing. `identity` is all that the draws depend on."""

    def __init__(self, path: Path | None, identity: dict[str, Any], resume: bool) -> None:
        self.path, self.identity = path, identity
        self.state: dict[str, np.ndarray] = {}
        self.seconds: dict[str, float] = {}  # by phase, of all attempts
        self.worked: dict[str, float] = {}  # the same without compiling
        self._journal: list[np.ndarray] = []
        self._replayed, self._due = 0, time.monotonic() + _PAUSE
        if resume:
            self._load()

    @property
    def replaying(self) -> bool:
        """Whether the run is still catching up."""
        return self._replayed < len(self._journal)

    @property
    def upcoming(self) -> np.ndarray:
        """What the next step of a replay will give."""
        return self._journal[self._replayed]

    def forget_the_rest(self) -> None:
        """End the replay here, so that the run may take another course."""
        del self._journal[self._replayed :]

    def recall(self, step: Callable[[], Any]) -> np.ndarray:
        """The result of a costly step, as floats: from the journal, or else by taking it."""
        if not self.replaying:
            self._journal.append(np.array(step(), float))
        self._replayed += 1
        return self._journal[self._replayed - 1].copy()

    def save_if_due(self) -> None:
        """Write the file, unless it was written a moment ago."""
        if self.path and not self.replaying and as_the_leader_says(time.monotonic() >= self._due):
            self.save()

    def save(self) -> None:
        """Write the file now."""
        began = time.monotonic()
        if self.path is None:
            return
        try:
            from_the_leader(self._write)
        except InputError as error:
            raise InputError(f"{error} Then continue the fit with --resume.") from error
        self._due = time.monotonic() + max(_PAUSE, 10 * (time.monotonic() - began))

    def discard(self) -> None:
        """Remove the file, and any that a killed run left half written."""
        if self.path is not None and is_leader():
            for path in (self.path, *self.path.parent.glob(f".partial-*-{self.path.name}")):
                path.unlink(missing_ok=True)

    def _write(self) -> dict[str, np.ndarray]:
        assert self.path is not None
        header = {
            "identity": self.identity,
            "seconds": self.seconds,
            "worked": self.worked,
            "shapes": [entry.shape for entry in self._journal],
        }
        arrays: dict[str, Any] = {
            "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
            "journal": np.concatenate([np.zeros(0), *(entry.ravel() for entry in self._journal)]),
        }
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays, **self.state)
        return {}

    def _read(self) -> dict[str, np.ndarray]:
        if self.path is None or not self.path.exists():
            return {}
        try:
            with self.path.open("rb") as stream, np.load(stream) as file:
                return dict(file) | {name: file[name] for name in ("header", "journal")}
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self.path}: damaged, or not a checkpoint of qjax. Run the fit again without "
                "--resume."
            ) from error

    def _load(self) -> None:
        if not (arrays := from_the_leader(self._read)):
            return
        header, journal = json.loads(arrays.pop("header").tobytes()), arrays.pop("journal")
        require_same(header["identity"], self.identity, self.path)
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in header["shapes"]], dtype=int)
        parts = zip(np.split(journal, ends), header["shapes"], strict=False)
        self._journal = [part.reshape(shape) for part, shape in parts]
        self.state, self.seconds, self.worked = arrays, header["seconds"], header["worked"]


def require_same(then: dict[str, Any], now: dict[str, Any], place: object) -> None:
    """Refuse to resume a run of another model, log or settings. The time limit may change."""
    changes = [
        f"the {key} has changed"
        if key in ("model", "log", "version of qjax")
        else f"--{key.replace('_', '-')} was {_shown(then[key])} and is now {_shown(value)}"
        for key, value in now.items()
        if then.get(key, value) != value and key != "time_limit"
    ]
    if changes:
        raise InputError(
            f"{place}: cannot resume, because {', and '.join(changes)}. Repeat the first command "
            "exactly, or start a new fit in another folder."
        )


def _shown(value: object) -> str:
    if isinstance(value, bool) or value is None:
        return "given" if value else "not given"
    return str(value)
