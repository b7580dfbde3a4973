"""Markov chains over hidden paths, advanced in blocks on every core, device and process."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.runtime.devices import as_the_leader_says, gather
from qjax.runtime.machine import cores
from qjax.runtime.rng import stream
from qjax.runtime.runner import Runner
from qjax.samplers.gibbs.paper import Chain, Sweep

_BLOCK_SECONDS = 1.0


class ChainGroup(NamedTuple):
    """The chains that one thread moves together on one device."""

    numbers: list[int]
    sweeps: list[Sweep]


class Chains:
    """Each chain has a random stream of its own, so no draw depends on where it is made."""

    def __init__(
        self,
        runner: Runner,
        starts: np.ndarray,
        seed: int,
        make_sweeps: Callable[[Any], list[Sweep]],
    ) -> None:
        self.runner, self.make_sweeps, self._pace = runner, make_sweeps, np.inf
        self.all: list[Chain] = [
            {"theta": theta.copy(), "rng": stream(seed, 1, number)}
            for number, theta in enumerate(starts)
        ]
        self.groups: list[ChainGroup] = []
        self._restore(runner.checkpoint.state)
        self.restart()

    def restart(self) -> None:
        """Make the sweeps that `make_sweeps` now gives, and a starting path for each chain."""
        devices = jax.local_devices()
        mine = list(range(jax.process_index(), len(self.all), jax.process_count()))
        threads = min(len(mine), cores() if devices[0].platform == "cpu" else len(devices))
        self.groups = [
            ChainGroup(mine[at::threads], self.make_sweeps(devices[at % len(devices)]))
            for at in range(threads)
        ]
        self.work(self._start)

    def affordable(self, iterations: int) -> float:
        """How many times that many iterations fit in one block."""
        pace = self.runner.recall(lambda: as_the_leader_says(self._pace))
        return float(_BLOCK_SECONDS / (pace * iterations))

    def work(
        self, task: Callable[[ChainGroup, Sequence[Chain]], np.ndarray], iterations: int = 0
    ) -> np.ndarray:
        """[chain, ...] the results of a task that each crew does on its chains."""

        def on_thread(crew: ChainGroup) -> np.ndarray:
            with jax.enable_x64(True):  # Threads do not inherit it.
                return task(crew, [self.all[number] for number in crew.numbers])

        def step() -> np.ndarray:
            began, mine = time.perf_counter(), {}
            with ThreadPoolExecutor(max(len(self.groups), 1)) as pool:
                for crew, rows in zip(self.groups, pool.map(on_thread, self.groups), strict=True):
                    for number, row in zip(crew.numbers, rows, strict=True):
                        mine[f"result {number}"] = row
                        mine |= {f"{number}.{name}": a for name, a in self.all[number].items()}
            merged = gather(mine)
            results = [merged.pop(f"result {number}") for number in range(len(self.all))]
            self.runner.checkpoint.state = merged
            self._restore(merged)
            if iterations:
                self._pace = (time.perf_counter() - began) / iterations
            return np.array(results)

        return self.runner.recall(step)

    def _start(self, crew: ChainGroup, chains: Sequence[Chain]) -> np.ndarray:
        for sweep in crew.sweeps:
            for chain in chains:
                sweep.start(chain)
        return np.zeros((len(chains), 0))

    def _restore(self, state: dict[str, np.ndarray]) -> None:
        for key, array in state.items():
            number, _, name = key.partition(".")
            self.all[int(number)][name] = array
