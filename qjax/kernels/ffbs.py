"""Forward filtering and backward sampling over clamped frames: the paper's Algorithm 2.

A *frame* is a run of nodes that starts and ends in a single state. Frames lie end to end in
*lanes*. Each node points at a table of the edges into each of its states: entry
`table + state * degree + d` holds the d-th edge's source, weight and label.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.errors import InputError
from qjax.kernels.crossing import take
from qjax.runtime.compiled import compiled, record
from qjax.runtime.devices import as_one_function
from qjax.runtime.padding import power_of_two, round_up

OPEN = -1  # the clamp of a node that may take any move
FAILED = -1  # the choice at a node whose weights all underflowed
_MOST_NODES = 30_000_000

# `table` is where the node's edges start and `size` its number of states. Each node brings its
# own random number, so that no draw depends on where the node is laid.
NODE = record(i4="table size clamp choice", f8="uniform")


class Nodes(NamedTuple):
    """The fields of NODE that the kernel reads, each as [node, chain, lane]."""

    table: Any
    size: Any
    clamp: Any
    uniform: Any


class FrameNodes(NamedTuple):
    """Some frames of one chain."""

    nodes: np.ndarray  # of NODE
    first: np.ndarray  # [frame]
    end: np.ndarray  # [frame]


class Lanes:
    """The padded arrays of one bucket. They grow to fit any frame, and never cut one short."""

    def __init__(self) -> None:
        self.length = self.count = 0
        self._laid: list[tuple[FrameNodes, np.ndarray]] = []

    def shrink(self) -> None:
        """Forget the capacities, which an untypical start may have inflated."""
        self.length = self.count = 0

    def lay(self, chains: Sequence[FrameNodes]) -> Nodes:
        """Pack the frames of each chain. Table 0 must lead from state 0 to itself."""
        lengths = [frames.end - frames.first for frames in chains]
        longest = max(int(length.max(initial=1)) for length in lengths)
        if longest > self.length:
            self.length, self.count = _capacity(1.15 * longest, 32, 128), 0
        self._laid = [(frames, np.empty((len(frames.first), 2), np.int64)) for frames in chains]
        needed = max(
            _assign(length, np.argsort(length), self.length, places)
            for length, (_, places) in zip(lengths, self._laid, strict=True)
        )
        if needed > self.count:
            self.count = _capacity(needed + (needed > 4), 1, 8)
        shape = self.length, len(chains), self.count
        table, clamp = np.zeros(shape, np.int32), np.full(shape, OPEN, np.int32)
        nodes = Nodes(table, np.ones(shape, np.int32), clamp, np.full(shape, 0.5))
        for chain, (frames, places) in enumerate(self._laid):
            _scatter(frames, places, chain, nodes)
        return nodes

    def collect(self, choices: Any) -> None:
        """Write the kernel's choices into the nodes that were last laid."""
        host = np.array(choices)
        for chain, (frames, places) in enumerate(self._laid):
            _gather(frames, places, chain, host)


def _capacity(size: float, least: int, small: int) -> int:
    """Small arrays cost less to run than to compile, and so come in fewer sizes."""
    return power_of_two(int(size), least) if size <= small else round_up(size)


def more_room(room: int, gaps: int) -> int:
    """The next size of an array of nodes that has proved too small."""
    if room > _MOST_NODES + 100 * gaps:
        raise InputError(
            f"a rate is so high beside the log's gaps that a frame needs over {room:,} virtual "
            "jumps. Use --method exact, or keep the rate down with rate_prior or rate_bounds."
        )
    return 2 * room


@compiled
def _assign(length: np.ndarray, order: np.ndarray, capacity: int, places: np.ndarray) -> int:
    """Fill each lane with the longest frames that fit, then the shortest. Returns the lanes."""
    shortest, longest, lanes = 0, len(order) - 1, 0
    while shortest <= longest:
        used = 0
        while shortest <= longest and used + length[order[shortest]] <= capacity:
            if used + length[order[longest]] <= capacity:
                frame, longest = order[longest], longest - 1
            else:
                frame, shortest = order[shortest], shortest + 1
            places[frame, 0], places[frame, 1] = used, lanes
            used += length[frame]
        lanes += 1
    return max(lanes, 1)


@compiled
def _scatter(frames: FrameNodes, places: np.ndarray, chain: int, out: Nodes) -> None:
    for frame in range(len(places)):
        for i in range(frames.end[frame] - frames.first[frame]):
            node = frames.nodes[frames.first[frame] + i]
            at = places[frame, 0] + i, chain, places[frame, 1]
            out.table[at], out.size[at] = node["table"], node["size"]
            out.clamp[at], out.uniform[at] = node["clamp"], node["uniform"]


@compiled
def _gather(frames: FrameNodes, places: np.ndarray, chain: int, choices: np.ndarray) -> None:
    for frame in range(len(places)):
        for i in range(frames.end[frame] - frames.first[frame]):
            choice = choices[places[frame, 0] + i, chain, places[frame, 1]]
            frames.nodes[frames.first[frame] + i]["choice"] = choice


class Tables(NamedTuple):
    """A padded edge has weight 0. `label` is None where the clamps are already in the tables."""

    source: Array  # [entry], or [chain, entry]
    weight: Array  # [chain, entry]
    label: Array | None  # [entry]


def sample_lane(tables: Tables, nodes: Nodes, states: int, degree: int) -> Array:
    """[node] the edge that a draw from the filter takes into each node, or FAILED.

    A padded node points at a table with one edge, from state 0 to state 0.
    """

    def flow(node: Nodes, state: Array, alpha: Array) -> list[Array]:
        """The running sums of the mass along the edges into a state, or into each of several."""
        first = node.table + jnp.minimum(state, node.size - 1) * degree
        masses = []
        for entry in (first + d for d in range(degree)):
            mass = take(tables.weight, entry) * take(alpha, take(tables.source, entry))
            if tables.label is not None:  # A clamp admits one label.
                mass *= (node.clamp == OPEN) | (node.clamp == take(tables.label, entry))
            masses.append(mass)
        return list(accumulate(masses))

    def forward(alpha: Array, node: Nodes) -> tuple[Array, Array]:
        every = jnp.arange(states, dtype=jnp.int32)
        new = jnp.where(every < node.size, flow(node, every, alpha)[-1], 0)
        top = new.max()
        return jnp.where((node.size == 1) | ~(top > 0), node.size == 1, new / top), alpha

    def backward(state: Array, inputs: tuple[Nodes, Array]) -> tuple[Array, Array]:
        node, alpha = inputs
        first = node.table + jnp.minimum(state, node.size - 1) * degree
        running = flow(node, state, alpha)
        choice = sum((mass < node.uniform * running[-1] for mass in running[:-1]), jnp.int32(0))
        return take(tables.source, first + choice), jnp.where(running[-1] > 0, choice, FAILED)

    _, alphas = lax.scan(forward, jnp.ones(states), nodes)
    return lax.scan(backward, jnp.int32(0), (nodes, alphas), reverse=True)[1]


@partial(jax.jit, static_argnames=("states", "degree"))
def sample_frames(tables: Tables, nodes: Nodes, states: int, degree: int) -> Array:
    """[node, chain, lane] `sample_lane` over chains and lanes, with room for so many states."""
    by_chain = Tables(0 if tables.source.ndim == 2 else None, 0, None)  # type: ignore[arg-type]
    lanes = jax.vmap(partial(sample_lane, states=states, degree=degree), (None, 1), 1)
    sample = jax.vmap(lanes, (by_chain, 1), 1)
    return as_one_function(sample, tables, nodes, widest=states * nodes.size[0].size)
