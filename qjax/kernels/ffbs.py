"""Forward filtering and backward sampling over clamped frames: the paper's Algorithm 2.

A *frame* is a run of nodes that starts and ends in a single state. Frames lie end to end in
*lanes*. Each node points at a table of the edges into each of its states: entry
`table + state * degree + d` holds the d-th edge's source, weight and label.
"""

from functools import partial
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax.kernels.crossing import take
from qjax.kernels.lanes import FAILED, OPEN, Nodes


class Tables(NamedTuple):
    """A padded edge has weight 0. `label` is None where the clamps are already in the tables."""

    source: Array  # [entry], or [chain, entry]
    weight: Array  # [chain, entry]
    label: Array | None  # [entry]


def sample_lane(tables: Tables, nodes: Nodes, states: int, degree: int) -> Array:
    """[node] the edge that a draw from the filter takes into each node, or FAILED.

    A padded node points at a table with one edge, from state 0 to state 0.
    """

    # A node's table is read as one slice, which may run on into other tables or this padding.
    tables = jax.tree.map(lambda table: jnp.pad(table, (0, states * degree)), tables)

    def flow(node: Nodes, first: Array, count: int, alpha: Array) -> list[Array]:
        """The running sums of the mass along the edges into `count` states, from entry `first`."""
        source, weight, label = jax.tree.map(
            lambda table: lax.dynamic_slice_in_dim(
                table, first, count * degree, allow_negative_indices=False
            ).reshape(count, degree),
            tables,
        )
        mass = weight * take(alpha, jnp.minimum(source, states - 1))
        if label is not None:  # A clamp admits one label.
            mass = jnp.where((node.clamp == OPEN) | (node.clamp == label), mass, 0)
        return list(accumulate(mass[:, d] for d in range(degree)))

    def forward(alpha: Array, node: Nodes) -> tuple[Array, Array]:
        new = jnp.where(
            jnp.arange(states) < node.size, flow(node, node.table, states, alpha)[-1], 0
        )
        top = new.max()
        return jnp.where((node.size == 1) | ~(top > 0), node.size == 1, new / top), alpha

    def backward(state: Array, inputs: tuple[Nodes, Array]) -> tuple[Array, Array]:
        node, alpha = inputs
        first = node.table + jnp.minimum(state, node.size - 1) * degree
        running = [mass[0] for mass in flow(node, first, 1, alpha)]
        choice = sum((mass < node.uniform * running[-1] for mass in running[:-1]), jnp.int32(0))
        return take(tables.source, first + choice), jnp.where(running[-1] > 0, choice, FAILED)

    _, alphas = lax.scan(forward, jnp.ones(states), nodes)
    return lax.scan(backward, jnp.int32(0), (nodes, alphas), reverse=True)[1]


@partial(jax.jit, static_argnames="shapes")
def sample_frames(
    tables: Tables, buckets: tuple[Nodes, ...], shapes: tuple[tuple[int, int], ...]
) -> list[Array]:
    """`sample_lane` over lanes and chains, for buckets of [node, chain, lane] arrays.

    `shapes` gives each bucket's capacity for states and its degree.
    """
    by_chain = Tables(0 if tables.source.ndim == 2 else None, 0, None)  # type: ignore[arg-type]
    choices = []
    for nodes, (states, degree) in zip(buckets, shapes, strict=True):
        lanes = jax.vmap(partial(sample_lane, states=states, degree=degree), (None, 1), 1)
        choices.append(jax.vmap(lanes, (by_chain, 1), 1)(tables, nodes))
    return choices
