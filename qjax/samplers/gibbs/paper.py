"""The path step of the Gibbs sampler, on a prebuilt lattice.

Every kind of path step has one shape. A `Sweep` serves a group of chains on one device, and keeps
all that a chain must remember in that chain's dictionary of arrays, which a checkpoint holds.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import jax
import numpy as np

from qjax.errors import InputError
from qjax.kernels.ffbs import Tables, sample_frames
from qjax.kernels.lanes import NODE, Frames, Lanes
from qjax.lattice.bridges import draw_path
from qjax.lattice.graph import HOP, make_graph
from qjax.lattice.lattice import Lattice
from qjax.lattice.weights import index_values
from qjax.samplers.gibbs.frames import make_frames, make_plan, read_path, tally
from qjax.samplers.starts import IMPOSSIBLE_RATES

Chain = dict[str, np.ndarray]
MOST_NODES = 30_000_000


class Sweep(Protocol):
    """A Markov step that leaves the hidden paths' posterior, given a chain's theta, unchanged."""

    def start(self, chain: Chain) -> None:
        """Give a chain a path of its own."""

    def update(self, chains: Sequence[Chain], adapt: bool) -> list[np.ndarray]:
        """Move each chain's path, and return its statistics. Tune only if `adapt`."""

    def shrink(self) -> None:
        """Forget the padded capacities. No draw depends on them."""


class BridgeSweep:
    """Whole paths drawn afresh and exactly, so that a chain has none to remember."""

    def __init__(self, lattice: Lattice) -> None:
        self.source_name, self.values = lattice.logged.log.source, index_values(lattice)
        self.graph = make_graph(lattice, self.values, np.flatnonzero(~lattice.settled))
        self.size = 2 * len(lattice.logged.network.parameters) + 1
        settled = np.flatnonzero(lattice.settled)
        self.settled, path = (
            np.zeros((2, len(self.values.table.value))),
            np.zeros(len(settled), HOP),
        )
        path["edge"] = lattice.gap_edges[settled]
        tally(make_graph(lattice, self.values, settled), path, self.settled)

    def start(self, chain: Chain) -> None:
        pass

    def update(self, chains: Sequence[Chain], adapt: bool) -> list[np.ndarray]:
        return [self._statistics(self._draw(chain)) for chain in chains]

    def shrink(self) -> None:
        pass

    def _draw(self, chain: Chain) -> np.ndarray:
        path = draw_path(self.graph, self.values.table.evaluate(chain["theta"]), chain["rng"])
        if path is None:
            raise InputError(f"{self.source_name}: {IMPOSSIBLE_RATES}")
        return path

    def _statistics(self, path: np.ndarray) -> np.ndarray:
        by_value, table = self.settled.copy(), self.values.table
        tally(self.graph, path, by_value)
        counts, exposure = by_value[:, table.value]
        return np.array(
            [
                np.bincount(table.factors.ravel(), np.repeat(counts, 3), self.size),
                np.bincount(table.factors[:, 0], exposure * table.scale, self.size),
            ]
        )


class FrameSweep(BridgeSweep):
    """The paper's sampler on stretches whose lattice is built: a clamp is a mask on labels."""

    def __init__(self, lattice: Lattice, omega: float, clamp: float, device: Any) -> None:
        super().__init__(lattice)
        self.omega, self.clamp = float(omega), float(clamp)
        self.plan, self.buckets = make_plan(lattice)
        self.lanes = [Lanes() for _ in self.buckets]
        self.source, self.label = jax.device_put((self.plan.source, self.plan.label), device)
        self.frames = sum(len(bucket.frames) for bucket in self.buckets)
        self.room = 4 * len(self.graph.chosen) + 64

    def start(self, chain: Chain) -> None:
        chain["hops"], chain["underflows"] = self._draw(chain), np.zeros(1, np.int64)

    def update(self, chains: Sequence[Chain], adapt: bool) -> list[np.ndarray]:
        # Heavy clamps let some routes change only rarely, and those would go on telling of the
        # starting rates. So the warm-up also draws each path afresh.
        for chain in chains if adapt else ():
            chain["hops"] = self._draw(chain)
        if self.buckets:
            weight = np.zeros((len(chains), len(self.plan.source)))
            weight[:, 0] = 1.0
            made = [self._frames(chain, row) for chain, row in zip(chains, weight, strict=True)]
            laid = tuple(
                lanes.lay([Frames(n, e[b.frames], e[b.frames + 1]) for n, _, e in made])
                for lanes, b in zip(self.lanes, self.buckets, strict=True)
            )
            on_device = jax.device_put(weight, self.source.sharding)
            tables = Tables(self.source, on_device, self.label if self.clamp else None)
            # A call for each bucket, so that lanes that grow recompile no other bucket's kernel.
            choices = [
                sample_frames(tables, (nodes,), (bucket[1:],))[0]
                for nodes, bucket in zip(laid, self.buckets, strict=True)
            ]
            for lanes, choice in zip(self.lanes, choices, strict=True):
                lanes.collect(choice)
            for chain, (nodes, hops, edges) in zip(chains, made, strict=True):
                length, failed = read_path(self.graph, self.plan, nodes, hops, edges[1:])
                chain["hops"] = hops[:length]
                chain["underflows"] += failed * (not adapt)
        return [self._statistics(chain["hops"]) for chain in chains]

    def shrink(self) -> None:
        for lanes in self.lanes:
            lanes.shrink()

    def _frames(self, chain: Chain, weight: np.ndarray) -> tuple[np.ndarray, ...]:
        """A chain's nodes, their hops, and where each frame starts and the last ends."""
        values, rng = self.values.table.evaluate(chain["theta"]), chain["rng"]
        edges, seed = np.zeros(self.frames + 1, np.int64), rng[0]
        while True:
            nodes, hops = np.empty(self.room, NODE), np.empty(self.room, HOP)
            settings = values, self.omega, self.clamp, rng, chain["hops"]
            if make_frames(self.graph, self.plan, *settings, weight, nodes, hops, edges[1:]) >= 0:
                return nodes, hops, edges
            self.room, rng[0] = more_room(self.room, len(self.graph.chosen)), seed


def more_room(room: int, gaps: int) -> int:
    """The next size of an array of nodes that has proved too small."""
    if room > MOST_NODES + 100 * gaps:
        raise InputError(
            f"a rate is so high beside the log's gaps that a frame needs over {room:,} virtual "
            "jumps. Use --method exact, or keep the rate down with rate_prior or rate_bounds."
        )
    return 2 * room
