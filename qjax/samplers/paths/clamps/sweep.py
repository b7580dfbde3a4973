"""The clamped sweep: the paper's path step, with the states indexed anew each time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.jumps import JUMP, jumps_of, path_of
from qjax.dynamics.path import HiddenPath
from qjax.dynamics.states import MOVE
from qjax.kernels.ffbs import (
    FAILED,
    NODE,
    Lanes,
    Nodes,
    Tables,
    lanes_for,
    more_room,
    sample_frames,
)
from qjax.lattice.pruning import make_pruner
from qjax.runtime.deadline import stop_if_late
from qjax.runtime.padding import power_of_two
from qjax.samplers.contract import Chain
from qjax.samplers.paths.clamps import reindex
from qjax.samplers.paths.clamps.windows import WINDOW, Clamps, Walk

MOST_CAPACITY = 64
GAPS_AT_ONCE = 2048  # of a sweep, so that its memory does not grow with the log


@dataclass(kw_only=True)
class ClampedChain(Chain):
    path: HiddenPath
    levels: np.ndarray  # as in `Clamps`
    tunings: np.ndarray  # [scheme, band] how often its level has been tuned
    windows: np.ndarray  # how many were tried, moved and overflowed since the warm-up


class _Front:
    """How far a chain's sweep has come: the walk along its old path, and the new path so far."""

    def __init__(self, chain: ClampedChain, logged: LoggedNetwork) -> None:
        self.chain, state = chain, np.zeros(logged.width, np.int64)
        self.old = Walk(jumps_of(logged, chain.path), np.zeros(1, np.int64), state)
        self.new: list[np.ndarray] = []


class ClampedSweep:
    """Redraws each chain's path, a window at a time. One thread may use it at a time."""

    def __init__(self, logged: LoggedNetwork, max_states: int, clamp: float, device: Any) -> None:
        self.logged, self.device, arrays = logged, device, logged.arrays
        self.capacity = min(max(max_states, 2), MOST_CAPACITY)
        self.target = min(max(self.capacity / 3, 1.2), 10.0)
        movers = arrays.route_source[arrays.route_hides | arrays.gap_boost.any()]
        last_step = np.searchsorted(arrays.step_task, arrays.step_task, side="right") - 1
        self.free = Clamps(
            step=np.zeros(len(arrays.step_task), bool),
            station=np.zeros(arrays.lines.shape[1], bool),
            levels=np.zeros((0, 0)),
            schemes=np.unique(arrays.place_station[movers[movers >= 0]]),
            gap_crowd=logged.timeline.gap_crowd.astype(np.int64),
            last_gap=arrays.step_gap[last_step],
            leaving=np.zeros(len(arrays.gap_length) + 1, np.int64),
            clamp=float(clamp),
            terms=np.zeros(0),
            place_rates=np.zeros(0),
        )
        self.scratch = reindex.TrellisScratch(
            states=np.zeros((2, self.capacity + 1, logged.width), np.int64),
            hashes=np.zeros(self.capacity, np.int64),
            log_weights=np.zeros(self.capacity),
            unclamped=np.zeros(self.capacity),
            moves=np.empty(logged.most_moves, MOVE),
            pruner=make_pruner(),
            old=Walk._make([None] * 3),
        )
        self.trellises: list[reindex.Trellis] = []
        self.shrink()

    def start(self, chain: Chain, path: HiddenPath) -> ClampedChain:
        """The chain with this path, and with two tasks free at a time."""
        levels = np.full((1 + len(self.free.schemes), 8), np.log(2.0))
        tunings, windows = np.zeros_like(levels), np.zeros(3, np.int64)
        return ClampedChain(
            **vars(chain), path=path, levels=levels, tunings=tunings, windows=windows
        )

    def __call__(self, chains: Sequence[ClampedChain], warming: bool) -> None:
        fronts = [_Front(chain, self.logged) for chain in chains]
        while going := [front for front in fronts if front.old.done[0] < len(front.old.jumps)]:
            stop_if_late()
            trellises = [self._clamp_and_index(front, slot) for slot, front in enumerate(going)]
            drawn = self._filter_and_sample([front.chain for front in going], trellises)
            for front, trellis, nodes in zip(going, trellises, drawn, strict=True):
                self._splice(front, trellis, nodes, warming)
        for front in fronts:
            front.chain.path = path_of(self.logged, np.concatenate(front.new, dtype=JUMP))

    def shrink(self) -> None:
        """Forget the padded capacities."""
        self.rows = 4096
        self.lanes: Lanes | None = None

    def _clamp_and_index(self, front: _Front, slot: int) -> reindex.Trellis:
        """The next windows. If they outgrow an array, they are made again from the same seed."""
        chain, arrays = front.chain, self.logged.arrays
        if slot == len(self.trellises):
            parts = [np.empty(1024, t) for t in (JUMP, reindex.LAYER, reindex.ARC, WINDOW)]
            self.trellises.append(reindex.Trellis._make([*parts, np.zeros(5, np.int64)]))
        terms, rates = self.logged.terms(chain.theta), np.append(chain.theta, 0)[arrays.place_rate]
        free = self.free._replace(levels=chain.levels, terms=terms, place_rates=rates)
        while True:
            trellis, rng = self.trellises[slot], chain.rng.copy()
            old = Walk(front.old.jumps, front.old.done.copy(), front.old.state.copy())
            scratch = self.scratch._replace(old=old)
            if (full := reindex.index_sweep(arrays, free, scratch, trellis, rng, GAPS_AT_ONCE)) < 0:
                front.old, chain.rng = old, rng
                return trellis
            room = more_room(len(trellis[full]), len(arrays.gap_length))
            larger = {trellis._fields[full]: np.empty(room, trellis[full].dtype)}
            self.trellises[slot] = trellis._replace(**larger)

    def _filter_and_sample(
        self, chains: Sequence[Chain], trellises: list[reindex.Trellis]
    ) -> list[np.ndarray]:
        """Each chain's nodes, with the edges that Algorithm 2 chose."""
        most = np.max([trellis.used for trellis in trellises], axis=0)
        degree = -(-max(int(most[reindex.DEGREE]), 1) // 4) * 4
        rows = max(int(t.layers["size"][: t.used[reindex.LAYERS]].sum()) for t in trellises)
        self.rows = max(self.rows, power_of_two(rows + 1))
        source = np.zeros((len(chains), self.rows * degree), np.int32)
        weight, nodes = np.zeros(source.shape), np.zeros((len(chains), self.rows), NODE)
        for i, (chain, trellis) in enumerate(zip(chains, trellises, strict=True)):
            reindex.fill_tables(trellis, degree, chain.rng, source[i], weight[i], nodes[i])
        size = nodes["size"][0][: trellises[0].used[reindex.LAYERS]]
        lanes = self.lanes or lanes_for(size, np.ones(len(size)), degree, len(chains))
        lanes = lanes._replace(degree=degree, steps=self.rows if lanes.number == 1 else lanes.steps)
        given = Tables(source, weight, None), Nodes(*(nodes[name] for name in Nodes._fields))
        with jax.default_device(self.device):
            entry, needed = jax.device_get(sample_frames(*given, lanes))
            if needed > lanes.steps:
                lanes = lanes._replace(steps=power_of_two(1.5 * needed))
                entry = np.asarray(sample_frames(*given, lanes)[0])
        self.lanes, nodes["choice"] = lanes, np.where(entry == FAILED, FAILED, entry % degree)
        return list(nodes)

    def _splice(
        self, front: _Front, trellis: reindex.Trellis, nodes: np.ndarray, warming: bool
    ) -> None:
        windows = trellis.windows[: trellis.used[reindex.WINDOWS]]
        outcomes = np.empty((len(windows), 2))
        front.new.append(trellis.frame[: reindex.splice(trellis, nodes, outcomes)].copy())
        moved, mean_states = outcomes.T
        if warming:
            push = np.where(moved < 0, -4.0, np.clip(1 - mean_states / self.target, -1, 1))
            _tune(front.chain, windows, push)
        else:
            front.chain.windows += len(moved), (moved > 0).sum(), (moved < 0).sum()


def _tune(chain: ClampedChain, windows: np.ndarray, push: np.ndarray) -> None:
    """Robbins-Monro steps toward the target size of a layer, and away from overflows.

    A window in which everything was free already is no reason to free more.
    """
    counted = (windows["limited"] > 0) | (push < 0)
    cell = (windows["scheme"] * chain.levels.shape[1] + windows["band"])[counted]
    seen = np.bincount(cell, minlength=chain.levels.size).reshape(chain.levels.shape)
    total = np.bincount(cell, push[counted], seen.size).reshape(seen.shape)
    chain.tunings += seen > 0
    change = total / np.maximum(seen, 1) * 0.5 / (4 + chain.tunings) ** 0.55
    chain.levels = np.clip(chain.levels + change, np.log(0.02), np.log(500))
