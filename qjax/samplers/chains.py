"""The `Sampler` that repeats an `Iteration`, in blocks, on every core, device and process."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import Any, NamedTuple, get_type_hints

import jax
import numpy as np

from qjax.runtime.blocks import is_wide
from qjax.runtime.deadline import OutOfTime, stop_if_late
from qjax.runtime.devices import as_the_leader_says, cores, gather
from qjax.runtime.rng import stream
from qjax.runtime.runner import Runner
from qjax.samplers.contract import Chain, Iteration, Outcome

_WARMUP, _TRIAL = 500, 60  # iterations by default, and the fewest in the first part
_BLOCK_SECONDS, _MOST_IN_A_BLOCK = 1.0, 2000
_LATE = "late"


class ChainGroup(NamedTuple):
    """The chains that one thread moves together on one device."""

    numbers: list[int]
    iteration: Iteration


class ChainSampler:
    """The chains live in the checkpoint, which thus always holds the latest."""

    def __init__(
        self,
        make: Callable[[Any], Iteration],
        starts: np.ndarray,
        seed: int,
        runner: Runner,
        *,
        batched: bool = False,
    ) -> None:
        """`make` gives the iteration for a device, and `starts` is [chain, parameter].

        Each core gets a group of chains. If a kernel does the work, and so they are better
        `batched`, the wide layout has one group for each device.
        """
        self.runner, self.count, self.skipped, self._pace = runner, len(starts), 0, np.inf
        self.traces: dict[str, np.ndarray] = {}
        devices = jax.local_devices()
        mine = list(range(jax.process_index(), self.count, jax.process_count()))
        threads = max(min(len(mine), len(devices) if batched and is_wide() else cores()), 1)
        self.groups = [
            ChainGroup(mine[at::threads], make(devices[at % len(devices)])) for at in range(threads)
        ]

        def start(group: ChainGroup) -> Iterator[tuple[Chain, Any]]:
            for number in group.numbers:
                stop_if_late()
                chain = Chain(
                    theta=starts[number].copy(), rng=stream(seed, 1, number), number=number
                )
                yield group.iteration.start(chain), ()

        with runner.phase("start", "Finding a first path for each chain", quiet=True):
            self._on_every_thread(start)

    def warm_up(self, iterations: int | None, going_well: Callable[[], bool] | None = None) -> bool:
        """Warm up in two parts. Returns False, having stopped, unless the first is `going_well`."""
        iterations = _WARMUP if iterations is None else iterations
        early = min(iterations, max(iterations // 2, _TRIAL))
        with self.runner.phase("warmup", "Warming up"):
            self.runner.bar.expect(iterations)
            self._warm(early, 0.15)
            if early and going_well and not going_well():
                return False
            for group in self.groups:
                group.iteration.shrink()
            self._warm(iterations - early, 0.3)
        return True

    def advance(self, draws: int, stride: int) -> np.ndarray:
        return self.run_block(self._affordable(draws, stride), stride, warming=False)

    def outcome(self, dropped: float) -> Outcome:
        found = Outcome({"sampler": "gibbs"})
        if self.skipped:
            found.notes.append(f"The time limit cut {self.skipped:,} iterations of the warm-up.")
        self.groups[0].iteration.report(self._chains(range(self.count)), dropped, found)
        return found

    def read(self, part: Callable[[Any], Any]) -> np.ndarray:
        """[chain, ...] a part of each chain's state, as it was here if the run is replaying."""
        return self.runner.recall(
            lambda: list(map(part, self._chains(range(self.count)))), brief=True
        )

    def run_block(self, draws: int, stride: int, warming: bool) -> np.ndarray:
        """[chain, draw, parameter] after each `stride` of `draws * stride` iterations."""

        def iterate(group: ChainGroup) -> Iterator[tuple[Chain, Any]]:
            chains = self._chains(group.numbers)
            theta = np.empty((len(chains), draws, len(chains[0].theta)))
            for i in range(draws * stride):
                stop_if_late()
                group.iteration(chains, warming)
                for at, chain in enumerate(chains):
                    theta[at, i // stride] = chain.theta
                    chain.iterations += not warming
            group.iteration.rest(chains)
            return zip(chains, theta, strict=True)

        return self._on_every_thread(iterate, draws * stride)

    def _warm(self, iterations: int, share_of_time: float) -> None:
        done = 0
        while done < iterations and (
            not done or self.runner.has_time(share_of_time, for_good=True)
        ):
            self.run_block(made := self._affordable(iterations - done, 1), 1, warming=True)
            self.runner.bar.advance(made)
            done += made
        self.skipped += iterations - done

    def _affordable(self, draws: int, stride: int) -> int:
        pace = self.runner.recall(lambda: as_the_leader_says(self._pace), brief=True)
        return int(np.clip(_BLOCK_SECONDS / (pace * stride), 1, min(draws, _MOST_IN_A_BLOCK)))

    def _chains(self, numbers: Sequence[int]) -> list[Any]:
        kind, state = self.groups[0].iteration.chain_type, self.runner.checkpoint.state
        return [_from_arrays(kind, str(number), state) for number in numbers]

    def _on_every_thread(
        self, task: Callable[[ChainGroup], Iterator[tuple[Chain, Any]]], iterations: int = 0
    ) -> np.ndarray:
        """[chain, ...] the results of a task, which gives a group's chains, each with one."""

        def on_thread(group: ChainGroup) -> list[tuple[Chain, Any]]:
            with jax.enable_x64(True):  # Threads do not inherit it.
                return list(task(group)) if group.numbers else []

        def step() -> list[np.ndarray]:
            began, mine = time.perf_counter(), {}
            try:
                with self.runner.deadline(), ThreadPoolExecutor(len(self.groups)) as pool:
                    jobs = [pool.submit(copy_context().run, on_thread, own) for own in self.groups]
                    for chain, result in (pair for job in jobs for pair in job.result()):
                        mine[f"result {chain.number}"] = np.asarray(result)
                        mine |= _to_arrays(chain, str(chain.number))
            except OutOfTime:
                mine = {_LATE: np.zeros(0)}
            if _LATE in (merged := gather(mine)):  # in any process
                raise OutOfTime
            self.runner.checkpoint.state = merged
            if iterations:
                self._pace = (time.perf_counter() - began) / iterations
            return [merged.pop(f"result {number}") for number in range(self.count)]

        return self.runner.recall(step)


_fields: Callable[[type], dict[str, Any]] = cache(get_type_hints)


def _to_arrays(record: Any, name: str) -> dict[str, np.ndarray]:
    """A chain, or one of its fields, as the named arrays that files and processes can take."""
    if not isinstance(record, Chain | tuple):
        return {name: np.asarray(record)}
    parts = (_to_arrays(getattr(record, own), f"{name}.{own}") for own in _fields(type(record)))
    return {key: array for part in parts for key, array in part.items()}


def _from_arrays(kind: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    if name in arrays:  # A copy, so that a step which is given up leaves no trace.
        return kind(arrays[name]) if kind in (int, float) else arrays[name].copy()
    return kind(
        **{own: _from_arrays(t, f"{name}.{own}", arrays) for own, t in _fields(kind).items()}
    )
