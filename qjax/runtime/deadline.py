"""Stopping work that has run out of time, on a clock that stands still during compilation.

A deadline raises a *flag*: an array of one number, which compiled loops can read too.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax
import numpy as np
from numba.core import event

_POLL = 0.05  # seconds
_NEVER = np.zeros(1, np.int64)
_FLAG: ContextVar[np.ndarray] = ContextVar("flag")
_EARLY_FLAG: ContextVar[np.ndarray] = ContextVar("early flag")


class OutOfTime(Exception):
    """The work was given up at its deadline."""


def late_flag() -> np.ndarray:
    """That of this context's deadline."""
    return _FLAG.get(_NEVER)


def stop_if_late() -> None:
    """Raise `OutOfTime` if this context's deadline has passed."""
    if late_flag()[0]:
        raise OutOfTime


@contextmanager
def dispensable() -> Iterator[None]:
    """Mark work that can be done without, and so is held to any early deadline."""
    token = _FLAG.set(_EARLY_FLAG.get(late_flag()))
    try:
        yield
    finally:
        _FLAG.reset(token)


@contextmanager
def deadline(seconds: float, *, early: bool = False) -> Iterator[None]:
    """Raise the flag after so much `working_time`. Threads must copy the context to see it."""
    flag, over, end = np.zeros(1, np.int64), threading.Event(), working_time() + seconds

    def watch() -> None:
        while not (flag[0] or over.wait(_POLL)):
            flag[0] = working_time() >= end

    variable = _EARLY_FLAG if early else _FLAG
    token = variable.set(flag)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        over.set()
        variable.reset(token)


def working_time() -> float:
    """Seconds from any origin, without those in which JAX or Numba was compiling."""
    return time.perf_counter() - _stopwatch().seconds()


class _Stopwatch(event.Listener):
    """It runs while any thread compiles."""

    def __init__(self) -> None:
        self._lock, self._depth, self._since, self._total = threading.Lock(), 0, 0.0, 0.0

    def seconds(self) -> float:
        with self._lock:
            return self._total + (time.perf_counter() - self._since) * bool(self._depth)

    def on_start(self, event: Any = None) -> None:
        self._change(1)

    def on_end(self, event: Any = None) -> None:
        self._change(-1)

    def _change(self, step: int) -> None:
        with self._lock:
            now = time.perf_counter()
            self._total += (now - self._since) * bool(self._depth)
            self._depth, self._since = max(self._depth + step, 0), now


@cache
def _stopwatch() -> _Stopwatch:
    watch = _Stopwatch()

    def of_jax(action: Callable[[], None]) -> Callable[..., None]:
        return lambda name, *_, **__: action() if name.startswith("/jax/core/compile/") else None

    event.register("numba:compiler_lock", watch)
    # JAX reports the start of each stage as a scalar, and its end as a duration.
    jax.monitoring.register_scalar_listener(of_jax(watch.on_start))
    jax.monitoring.register_event_duration_secs_listener(of_jax(watch.on_end))
    return watch
