"""Forward filtering and backward sampling over clamped frames: the paper's Algorithm 2.

A *frame* is a run of nodes that starts and ends in a single state, and a chain's frames lie end to
end. Each node points at a table of the edges into each of its states: entry
`table + state * degree + d` holds the d-th edge's source, weight and label.

The frames are dealt into *lanes*, which the scan walks side by side. It takes a node's states a
*tile* at a time, so that one shape serves nodes of every size.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.errors import InputError
from qjax.kernels.crossing import take
from qjax.runtime.blocks import is_wide, most_floats
from qjax.runtime.compiled import record
from qjax.runtime.devices import as_one_function
from qjax.runtime.padding import capacity, power_of_two

OPEN = -1  # the clamp of a node that may take any move
FAILED = -1  # the choice at each node of a frame whose weights all underflowed
_MOST_NODES = 30_000_000
_NARROW_TILE, _WIDE_LANE = 4, 256  # states; and the steps that a lane is dealt, in the wide layout

# `table` is where the node's edges start, and `size` its number of states or 0 for padding. Each
# node brings its own random number, so that no draw depends on where the node is laid.
NODE = record(i4="table size clamp choice", f8="uniform")


class Nodes(NamedTuple):
    """The fields of NODE that the kernel reads, each as [chain, node]."""

    table: Any
    size: Any
    clamp: Any
    uniform: Any


class Tables(NamedTuple):
    """A padded edge has weight 0. `label` is None where the clamps are already in the tables."""

    source: Any  # [entry], or [chain, entry]
    weight: Any  # [chain, entry]
    label: Any  # [entry]


class Lanes(NamedTuple):
    """The static shape of the scan."""

    tile: int
    degree: int
    number: int  # for each chain
    steps: int  # the most that a lane has room for


def lanes_for(size: np.ndarray, nodes: np.ndarray, degree: int, chains: int) -> Lanes:
    """The shape for runs of so many `nodes` of each `size`, in the order of the frames."""
    if not is_wide() or not len(size):
        steps = nodes @ -(-size // _NARROW_TILE)
        return Lanes(_NARROW_TILE, degree, 1, power_of_two(1.2 * steps, 2048))
    frame, options = np.cumsum(size == 1) - (size == 1), list[Lanes]()
    while True:  # Tiles grow until the deepest frame takes little over a step for a node.
        tile = _NARROW_TILE << len(options)
        steps = np.bincount(frame, nodes * -(-size // tile))
        room = capacity(1.1 * _WIDE_LANE + 1.5 * steps.max(), 256)
        options.append(Lanes(tile, degree, capacity(steps.sum() / _WIDE_LANE, 4), room))
        if steps.max() <= 1.25 * np.bincount(frame, nodes).max():
            break
    over = [-(-chains * own.number * own.steps * own.tile // most_floats()) for own in options]
    fewer, best = min(zip(over[::-1], options[::-1], strict=True), key=lambda pair: pair[0])
    return best._replace(number=-(-best.number // fewer), steps=best.steps * fewer)


def more_room(room: float, gaps: int) -> int:
    """The next size of an array of nodes that has proved too small."""
    if not room <= _MOST_NODES + 100 * gaps:
        raise InputError(
            f"a rate is so high beside the log's gaps that a frame needs over {room:,.0f} virtual "
            "jumps. Use --method exact, or keep the rate down with rate_prior or rate_bounds."
        )
    return 2 * int(room)


class _Dealt(NamedTuple):
    """One chain's lanes."""

    first: Array  # [lane] its first node
    end: Array
    base: Array  # [lane] the tiles before it
    length: Array  # [lane] in tiles
    lane: Any  # [node]
    before: Array  # [node] the tiles before the node before it


def _deal(size: Array, lanes: Lanes) -> _Dealt:
    """Cut the frames into runs of about the same number of tiles."""
    tiles, node = -(-size // lanes.tile), jnp.arange(len(size), dtype=jnp.int32)
    ends = jnp.cumsum(tiles, dtype=jnp.int32)
    start, zero = ends - tiles, jnp.zeros(lanes.number, jnp.int32)
    before = jnp.append(zero[:1] - 1, start[:-1])
    if lanes.number == 1:
        return _Dealt(
            zero, zero + (size > 0).sum(dtype=jnp.int32), zero, ends[-1:], 0 * node, before
        )
    begun = lax.cummax(jnp.where(jnp.roll(size, 1) <= 1, start, 0))
    lane = begun // (ends[-1] // lanes.number + 1)
    end = zero.at[lane].max((node + 1) * (size > 0))
    first = jnp.minimum((zero + len(size)).at[lane].min(node), end)
    return _Dealt(first, end, start[first], zero.at[lane].add(tiles), lane, before)


def lane_lengths(size: np.ndarray, lanes: Lanes) -> np.ndarray:
    """[lane] the steps that the filter takes over one chain's nodes."""
    return np.asarray(_deal(jnp.asarray(size), lanes).length)


def _flow(
    tables: Tables, node: Nodes, rows: tuple[Array, int, int], alpha: Array, earlier: Array
) -> tuple[list[Array], Array]:
    """[degree][state] the running sums of the mass along the edges into some states of a node.

    `rows` is the first state, their number and the degree. Also gives the first edge's entry.
    """
    state, count, degree = rows
    first = node.table + state * degree

    def edges(column: Array) -> Array:
        size = count * degree
        return lax.dynamic_slice_in_dim(column, first, size, allow_negative_indices=False)

    mass = edges(tables.weight) * take(alpha, earlier + edges(tables.source))
    if tables.label is not None:  # A clamp admits one label.
        mass = jnp.where((node.clamp == OPEN) | (node.clamp == edges(tables.label)), mass, 0.0)
    return list(accumulate(mass.reshape(count, degree).T)), first


class _Cursor(NamedTuple):
    """How far a lane's filter has come."""

    node: Array
    done: Array  # of its states
    earlier: Array  # where the weights of the node before lie
    scale: Array  # one over the largest of those
    top: Array  # the largest so far of this node's


def _filter_tile(
    lanes: Lanes, step: Array, tables: Tables, nodes: Nodes, alpha: Array, at: _Cursor
) -> tuple[Array, _Cursor]:
    """The weights of a lane's next tile. Past its end they mean nothing, and are not read."""
    node = jax.tree.map(lambda field: take(field, at.node), nodes)
    new = _flow(tables, node, (at.done, lanes.tile, lanes.degree), alpha, at.earlier)[0][-1]
    real = at.done + jnp.arange(lanes.tile, dtype=jnp.int32) < node.size
    new = jnp.where(real, jnp.where(node.size == 1, 1.0, new * at.scale), 0.0)
    top, whole = jnp.maximum(at.top, new.max()), at.done + lanes.tile >= node.size
    return new, _Cursor(
        jnp.minimum(at.node + whole, len(nodes.size) - 1),
        jnp.where(whole, 0, at.done + lanes.tile),
        jnp.where(whole, (step + 1) * lanes.tile - at.done, at.earlier),
        jnp.where(whole, 1 / jnp.where(top > 0, top, 1.0), at.scale),
        jnp.where(whole, 0.0, top),
    )


def _draw_edge(
    lanes: Lanes, step: Array, tables: Tables, chain: Any, alpha: Array, lane: Any
) -> tuple[Array, Array]:
    """The entry by which a lane came into its state, or FAILED; and the state before."""
    (nodes, before), (end, base, state) = chain, lane
    at = jnp.maximum(end - 1 - step, 0)
    node = jax.tree.map(lambda field: take(field, at), nodes)
    earlier = jnp.maximum(take(before, at) - base + 1, 0) * lanes.tile
    state = jnp.where(node.size <= 1, 0, jnp.minimum(state, node.size - 1))
    running, first = _flow(tables, node, (jnp.maximum(state, 0), 1, lanes.degree), alpha, earlier)
    *sums, total = (mass[0] for mass in running)
    entry = first + sum((mass < node.uniform * total for mass in sums), jnp.int32(0))
    sound = (total > 0) & (state != FAILED)
    return jnp.where(sound, entry, FAILED), jnp.where(sound, take(tables.source, entry), FAILED)


def _scan(
    lanes: Lanes, over: Callable[..., Any], tables: Tables, nodes: Nodes, at: _Dealt
) -> Array:
    """[..., node from the lane's last] the chosen entries, of one lane or of all that go `over`."""
    room, axis = at.length.max() <= lanes.steps, at.first.ndim

    def forward(step: Array, carry: tuple[Array, _Cursor]) -> tuple[Array, _Cursor]:
        new, cursor = over(partial(_filter_tile, lanes, step))(tables, nodes, *carry)
        return lax.dynamic_update_slice_in_dim(carry[0], new, (step + 1) * lanes.tile, axis), cursor

    def backward(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        draw = over(partial(_draw_edge, lanes, step))
        entry, state = draw(tables, (nodes, at.before), alpha, (at.end, at.base, carry[1]))
        return lax.dynamic_update_index_in_dim(carry[0], entry, step, axis), state

    zero, ones = jnp.zeros_like(at.first), jnp.ones(at.first.shape)
    start = jnp.ones((*zero.shape, (lanes.steps + 1) * lanes.tile))
    cursor = _Cursor(at.first, zero, zero, ones, 0 * ones)
    alpha, _ = lax.fori_loop(jnp.int32(0), room * at.length.max(), forward, (start, cursor))
    blank, most = jnp.zeros((*zero.shape, lanes.steps), jnp.int32), (at.end - at.first).max()
    return lax.fori_loop(jnp.int32(0), room * most, backward, (blank, zero))[0]


@partial(jax.jit, static_argnames="lanes")
def sample_frames(tables: Tables, nodes: Nodes, lanes: Lanes) -> tuple[Array, Array]:
    """[chain, node] the entry that a draw from the filter takes into each node, or FAILED.

    Also the steps that the longest lane needs. Unless `lanes` has room for them, the draw is void.
    """
    dealt, own_source = jax.vmap(partial(_deal, lanes=lanes))(nodes.size), tables.source.ndim == 2
    nodes = nodes._replace(clamp=None) if tables.label is None else nodes
    spare = 0, lanes.tile * lanes.degree  # A tile may reach past the last table.
    tables = jax.tree.map(lambda a: jnp.pad(a, [*[(0, 0)] * (a.ndim - 1), spare]), tables)

    def side_by_side(function: Callable[..., Any]) -> Callable[..., Any]:
        by_chain = Tables(0 if own_source else None, 0, None)
        return jax.vmap(jax.vmap(function, (None, None, 0, 0)), (by_chain, 0, 0, 0))

    def alone(chain: tuple[Any, ...]) -> Array:
        source, weight, nodes, at = chain
        own = Tables(source if own_source else tables.source, weight, tables.label)
        at = _Dealt._make([*(field[0] for field in at[:4]), None, at.before])
        return as_one_function(partial(_scan, lanes, lambda f: f), own, nodes, at)[None]

    if lanes.number > 1:
        found = _scan(lanes, side_by_side, tables, nodes, dealt)
    else:
        found = lax.map(alone, (tables.source if own_source else None, tables.weight, nodes, dealt))

    def read(found: Array, dealt: _Dealt) -> Array:
        back = take(dealt.end, dealt.lane) - 1 - jnp.arange(len(dealt.lane), dtype=jnp.int32)
        return take(found.ravel(), dealt.lane * lanes.steps + back.clip(0, lanes.steps - 1))

    return jax.vmap(read)(found, dealt), dealt.length.max()
