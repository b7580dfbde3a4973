"""The paper's path step, for busy periods whose lattice is over the budget."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.replay import RECORD
from qjax.dynamics.states import MOVE
from qjax.kernels.ffbs import Tables, sample_frames
from qjax.kernels.lanes import NODE, Frames, Lanes
from qjax.lattice.pruning import make_pruner
from qjax.runtime.padding import power_of_two
from qjax.samplers.gibbs.paper import Chain, more_room
from qjax.samplers.paths.clamps import reindex
from qjax.samplers.paths.clamps.windows import KNOT, WINDOW, Freedom

MOST_CAPACITY = 64
GAPS_AT_ONCE = 2048  # of a sweep, so that its memory does not grow with the log


class _Front:
    """How far a chain's sweep has come: the new path so far, the state there, and the old rest."""

    def __init__(self, chain: Chain, width: int) -> None:
        self.chain, self.ahead, self.state = chain, chain["records"], np.zeros(width, np.int64)
        self.behind: list[np.ndarray] = []


class ClampedSweep:
    """The paper's sampler where the clamps bound the states, which are indexed in each sweep."""

    def __init__(self, logged: LoggedNetwork, max_states: int, clamp: float, device: Any) -> None:
        self.logged, self.device = logged, device
        arrays, timeline, width = logged.arrays, logged.timeline, logged.width
        self.capacity = capacity = min(max(max_states, 2), MOST_CAPACITY)
        self.target = min(max(capacity / 3, 1.2), 10.0)
        movers = arrays.route_source[arrays.route_hides | arrays.gap_boost.any()]
        last_step = np.searchsorted(arrays.step_task, arrays.step_task, side="right") - 1
        self.free = Freedom(
            step=np.zeros(len(arrays.step_task), bool),
            station=np.zeros(arrays.lines.shape[1], bool),
            levels=np.zeros((0, 0)),
            schemes=np.unique(arrays.place_station[movers[movers >= 0]]),
            gap_crowd=timeline.gap_crowd.astype(np.int64),
            last_gap=arrays.step_gap[last_step],
            leaving=np.zeros(len(arrays.gap_length) + 1, np.int64),
            clamp=float(clamp),
        )
        self.bench = reindex.Bench(
            np.zeros((2, capacity + 1, width), np.int64),
            np.zeros(capacity, np.int64),
            np.zeros(capacity),
            np.zeros(capacity),
            np.zeros(width, np.int64),
            np.empty(logged.most_moves, MOVE),
        )
        self.pruner, self.lanes = make_pruner(), Lanes()
        self.trellises: list[reindex.Trellis] = []
        self.states = self.rows = 0
        self.shrink()

    def start(self, chain: Chain) -> None:
        chain["levels"] = np.full((1 + len(self.free.schemes), 8), np.log(2.0))
        chain["visits"] = np.zeros_like(chain["levels"])
        chain["windows"] = np.zeros(3, np.int64)  # tried, moved, overflowed

    def update(self, chains: Sequence[Chain], adapt: bool) -> None:
        fronts = [_Front(chain, self.logged.width) for chain in chains]
        while going := [front for front in fronts if len(front.ahead)]:
            self._advance(going, adapt)
        for front in fronts:
            front.chain["records"] = np.concatenate(front.behind, dtype=RECORD)

    def _advance(self, fronts: list[_Front], adapt: bool) -> None:
        chains = [front.chain for front in fronts]
        trellises = [self._index(front, slot) for slot, front in enumerate(fronts)]
        most = np.max([trellis.used for trellis in trellises], axis=0)
        self.states = max(self.states, power_of_two(most[reindex.LARGEST]))
        degree = -(-max(int(most[reindex.DEGREE]), 1) // 4) * 4
        rows = max(int(t.layers["size"][: t.used[reindex.LAYERS]].sum()) for t in trellises)
        self.rows = max(self.rows, power_of_two(rows + 1))
        source = np.zeros((len(chains), self.rows * degree), np.int32)
        weight, frames = np.zeros(source.shape), []
        for i, (chain, trellis) in enumerate(zip(chains, trellises, strict=True)):
            count, windows = (
                trellis.used[reindex.LAYERS],
                trellis.windows[: trellis.used[reindex.WINDOWS]],
            )
            nodes = np.empty(count, NODE)
            reindex.fill_tables(trellis, degree, chain["rng"], source[i], weight[i], nodes)
            frames.append(
                Frames(nodes, count - windows["end_layer"], count - windows["first_layer"])
            )
        with jax.default_device(self.device):
            tables = Tables(source, weight, None)  # type: ignore[arg-type]
            choices = sample_frames(tables, (self.lanes.lay(frames),), ((self.states, degree),))
        self.lanes.collect(choices[0])
        for front, trellis, (nodes, *_) in zip(fronts, trellises, frames, strict=True):
            self._finish(front, trellis, nodes, adapt)

    def shrink(self) -> None:
        self.states, self.rows = min(power_of_two(self.capacity), 32), 4096
        self.lanes.shrink()

    def _index(self, front: _Front, slot: int) -> reindex.Trellis:
        chain = front.chain
        arrays, theta, rng = self.logged.arrays, chain["theta"], chain["rng"]
        if slot == len(self.trellises):
            grown = [np.empty(1024, t) for t in (KNOT, reindex.LAYER, reindex.ARC, WINDOW)]
            self.trellises.append(reindex.Trellis._make([*grown, np.zeros(7, np.int64)]))
        free, seed = self.free._replace(levels=chain["levels"]), rng[0]
        rates = self.logged.terms(theta), np.append(theta, 0.0)[arrays.place_rate]
        while True:
            trellis = self.trellises[slot]
            tools = self.pruner, free, self.bench, trellis
            self.bench.old[:] = front.state
            full = reindex.index_sweep(arrays, *tools, *rates, rng, front.ahead, GAPS_AT_ONCE)
            if full < 0:
                front.state[:] = self.bench.old
                front.ahead = front.ahead[trellis.used[reindex.RECORDS] :]
                return trellis
            larger = np.empty(
                more_room(len(trellis[full]), len(arrays.gap_length)), trellis[full].dtype
            )
            self.trellises[slot], rng[0] = trellis._replace(**{trellis._fields[full]: larger}), seed

    def _finish(
        self, front: _Front, trellis: reindex.Trellis, nodes: np.ndarray, adapt: bool
    ) -> None:
        chain, windows = front.chain, trellis.windows[: trellis.used[reindex.WINDOWS]]
        path, outcomes = np.zeros(trellis.used[reindex.KNOTS], RECORD), np.empty((len(windows), 2))
        front.behind.append(path[: reindex.splice(trellis, nodes, path, outcomes)].copy())
        moved, mean_states = outcomes.T
        if not adapt:
            chain["windows"] += len(moved), (moved > 0).sum(), (moved < 0).sum()
            return
        # Robbins-Monro steps toward the target size of a layer, and away from overflows. A window
        # in which everything was free already is no reason to free more.
        push = np.where(moved < 0, -4.0, np.clip(1 - mean_states / self.target, -1, 1))
        counted = (windows["limited"] > 0) | (push < 0)
        cell = (windows["scheme"] * chain["levels"].shape[1] + windows["band"])[counted]
        seen = np.bincount(cell, minlength=chain["levels"].size).reshape(chain["levels"].shape)
        total = np.bincount(cell, push[counted], seen.size).reshape(seen.shape)
        chain["visits"] += seen > 0
        change = total / np.maximum(seen, 1) * 0.5 / (4 + chain["visits"]) ** 0.55
        chain["levels"] = np.clip(chain["levels"] + change, np.log(0.02), np.log(500))
