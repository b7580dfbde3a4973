"""The likelihoods of many logs in one kernel, for fits that otherwise go their own ways."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.kernels import likelihood
from qjax.kernels.rows import Packed, pack_together
from qjax.lattice.lattice import Lattice
from qjax.runtime.blocks import is_wide
from qjax.runtime.devices import replicate, spread
from qjax.samplers.exact.target import wide_part

_GRADIENTS = 8  # points of each log at a time
_TOO_FEW = 0.5  # of the logs, for whom a CPU should not work through all of them


@dataclass
class _Request:
    left: np.ndarray  # [point, entry] still to evaluate
    with_statistics: bool
    found: list[np.ndarray] = field(default_factory=list)


class LogBatch:
    """Each log's fit runs in a thread, which waits here until every other one does too.

    So what is evaluated together does not depend on the order in which the threads come.
    """

    def __init__(self, lattices: Sequence[Lattice]) -> None:
        self.packed = replicate(pack_together(lattices))
        states = sum(len(one.state_load) for one in lattices)
        self.part = min(wide_part(states), 128) if is_wide() else 64
        self.count = self._running = len(lattices)
        self._waiting: dict[int, _Request] = {}
        self._turn = threading.Condition()
        self._failure: Exception | None = None

    def evaluate(self, log: int, entries: np.ndarray, with_statistics: bool) -> np.ndarray | None:
        """[point] a log's log-likelihood, or [point, 1 + statistic] that and its statistics.

        None means that too few others want the same, so the log should use a kernel of its own.
        """
        request = _Request(entries, with_statistics)
        with self._turn:
            self._waiting[log] = request
            self._serve()
            self._turn.wait_for(lambda: log not in self._waiting)
        if self._failure:
            raise self._failure
        return None if len(request.left) else np.concatenate(request.found)

    def leave(self) -> None:
        """One fit will ask for no more."""
        with self._turn:
            self._running -= 1
            self._serve()

    def _serve(self) -> None:
        while self._waiting and len(self._waiting) == self._running:
            try:
                self._call()
            except Exception as error:  # Every thread must hear of it, or wait for ever.
                self._failure, self._waiting = error, {}
            self._turn.notify_all()

    def _call(self) -> None:
        """Gradients go first, which keeps the fits in the same phase."""
        kind = any(request.with_statistics for request in self._waiting.values())
        served = {log: r for log, r in self._waiting.items() if r.with_statistics == kind}
        if len(served) <= _TOO_FEW * self.count and not is_wide():
            self._waiting = {log: r for log, r in self._waiting.items() if log not in served}
            return
        part, span = _GRADIENTS if kind else self.part, next(iter(served.values())).left.shape[1]
        entries = np.zeros((part, self.count, span))
        for log, request in served.items():
            entries[: len(request.left), log] = request.left[:part]
        found = spread(_KERNELS[kind], self.packed, entries, part)
        for log, request in served.items():
            request.found.append(found[: len(request.left), log])
            request.left = request.left[part:]
            if not len(request.left):
                del self._waiting[log]


class Seat:
    """One log's place in a batch, which it may give up."""

    def __init__(self, batch: LogBatch, log: int) -> None:
        self._batch: LogBatch | None = batch
        self._log = log

    def evaluate(self, entries: np.ndarray, with_statistics: bool) -> np.ndarray | None:
        """See `LogBatch.evaluate`."""
        return self._batch.evaluate(self._log, entries, with_statistics) if self._batch else None

    def leave(self) -> None:
        """Let the others go on without this log."""
        batch, self._batch = self._batch, None
        if batch:
            batch.leave()


def _by_log(packed: Packed, entries: Array, *, with_statistics: bool) -> Array:
    points, logs, span = entries.shape
    flat = entries.reshape(points, -1)
    if not with_statistics:
        values = likelihood.evaluate(packed.table, flat)
        return likelihood.by_stretch(packed, values, stiff=False)[:logs].T
    found, statistics = likelihood.expectations(packed, flat, stiff=False, apart=True)
    own = statistics.reshape(points, 2, logs, span).swapaxes(1, 2).reshape(points, logs, -1)
    return jnp.concatenate([found[:logs].T[..., None], own], axis=-1)


_KERNELS = {kind: partial(_by_log, with_statistics=kind) for kind in (False, True)}
