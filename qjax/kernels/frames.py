"""The paper's step on paths, as one array program: virtual jumps, clamps, Algorithm 2, statistics.

The tables have a *row* for each state of a gap, of the edges that open the gap. If anything can
move in the gap, each state has a second row, of the inner edges, with the virtual jump first. Row 0
is padding, and belongs to a state and a gap that are padding too.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qjax.dynamics.simulation.draws import uniform_at
from qjax.kernels.crossing import take
from qjax.kernels.ffbs import FAILED, OPEN, Lanes, Nodes, Tables, sample_frames
from qjax.kernels.likelihood import by_entry, evaluate
from qjax.lattice.weights import WeightTable

VIRTUAL = 0  # the label of a virtual jump
# Hazards are summed as whole numbers of this unit, so that no bit depends on the padding.
_UNIT = 2.0**-32
_APART = 1 << 40  # between the random numbers of the virtual jumps, the clamps and the draw


class FramePlan(NamedTuple):
    """The gaps of a lattice that are not settled."""

    table: WeightTable
    settled: Any  # [(count, exposure), value] the statistics of the other gaps
    omega: Any
    clamp: Any
    gap_length: Any
    gap_size: Any
    gap_opening: Any  # where its tables start
    gap_inner: Any  # or 0, if nothing can move in it
    gap_tick_rate: Any  # added to Omega, so that the steps of a tick can move
    state_gap: Any
    state_value: Any
    row_state: Any
    row_is_inner: Any
    entry_source: Any
    entry_value: Any
    entry_label: Any  # equal for edges that move the same task along the same route


class Jumps(NamedTuple):
    """[chain, jump] a path, by the entry of each move and its time from the start of its gap."""

    entry: Any  # 0 in the padding, of which there is always some
    offset: Any


class Frames(NamedTuple):
    """[chain, node] what a step did."""

    gap: Any  # 0 in the padding
    offset: Any
    clamped: Any
    old: Any  # the entry of the path's move, or 0 at a virtual jump
    new: Any  # likewise


class Needs(NamedTuple):
    """What the host learns of a step, which holds only if its arrays sufficed."""

    virtual: Any
    jumps: Any
    steps: Any
    failed: Any  # frames that kept their path, since their weights underflowed


def step_paths(
    plan: FramePlan, jumps: Jumps, given: Array, virtual: int, lanes: Lanes
) -> tuple[Jumps, Frames, Array]:
    """The new paths, their frames, and for each chain its flattened statistics and its `Needs`.

    `given` holds each chain's entries of `extend(theta)`, and then the two halves of its seed.
    There is room for so many `virtual` jumps.
    """
    halves = given[:, -2:].astype(jnp.uint64)
    seed, values = halves[:, 0] << 32 | halves[:, 1], evaluate(plan.table, given[:, :-2]).T
    weight, idle = jax.vmap(partial(_weigh, plan))(values)
    adding = jax.vmap(partial(add_virtual_jumps, plan, virtual))
    gap, offset, old, needed = adding(jumps, idle, seed)
    nodes = jax.vmap(partial(draw_clamps, plan))(gap, old, seed)
    drawn, steps = sample_frames(Tables(plan.entry_source, weight, plan.entry_label), nodes, lanes)

    # A frame that failed keeps its path, which is valid: the path had no say in the failure.
    new = jnp.where((drawn == FAILED) | (gap == 0), old, drawn)
    new = jnp.where(take(plan.entry_label, new) == VIRTUAL, 0, new)
    jumps, count = jax.vmap(partial(_drop_virtual_jumps, jumps.entry.shape[1]))(new, offset)
    counts, exposure = jax.vmap(partial(_statistics, plan), out_axes=1)(jumps)
    found = by_entry(plan.table, counts, exposure, given.shape[1] - 2).reshape(len(given), -1)
    needs = Needs(
        needed, count + 1, steps + 0 * count, ((drawn == FAILED) & (nodes.size == 1)).sum(1)
    )
    frames = Frames(gap, offset, nodes.clamp != OPEN, old, new)
    return jumps, frames, jnp.column_stack([found, *needs])


def _degree(plan: FramePlan) -> int:
    return len(plan.entry_value) // len(plan.row_state)


def _weigh(plan: FramePlan, values: Array) -> tuple[Array, Array]:
    """[entry] the weights, and [state] the rate of virtual jumps. No path has a say in Omega."""
    rate, gaps = take(values, plan.state_value), len(plan.gap_size)
    moves = take(plan.gap_inner > 0, plan.state_gap)
    # The largest rate of a gap in which something moves, and minus the least of any other.
    extreme = jax.ops.segment_max(jnp.where(moves, rate, -rate), plan.state_gap, gaps)
    extreme = take(extreme, plan.state_gap)
    dominating = plan.omega * extreme + take(plan.gap_tick_rate, plan.state_gap)
    idle = jnp.where(moves, dominating - rate, 0.0)
    # Where nothing moves, the virtual jumps sum to a plain decay.
    decay = jnp.exp(jnp.where(moves, 0.0, -extreme - rate) * take(plan.gap_length, plan.state_gap))
    weight = take(values, plan.entry_value).reshape(len(plan.row_state), -1)
    weight *= take(decay, plan.row_state)[:, None]
    is_virtual = plan.row_is_inner[:, None] & (jnp.arange(_degree(plan)) == 0)[None]
    return jnp.where(is_virtual, take(idle, plan.row_state)[:, None], weight).ravel(), idle


def _holding(plan: FramePlan, jumps: Jumps) -> tuple[Array, Array]:
    """[jump] the state that it leads to, and until when that holds."""
    row = jumps.entry // _degree(plan)
    state, followed = take(plan.row_state, row), jnp.roll(take(plan.row_is_inner, row), -1)
    length = take(plan.gap_length, take(plan.state_gap, state))
    return state, jnp.where(followed, jnp.roll(jumps.offset, -1), length)


def add_virtual_jumps(
    plan: FramePlan, room: int, jumps: Jumps, idle: Array, seed: Array
) -> tuple[Array, Array, Array, Array]:
    """The first three of one chain's `Frames`, but for the clamps; and the room that it needs.

    Virtual jumps come at Omega less the rate of real ones. They are the points of one Poisson
    process of rate 1, laid along the whole path's cumulative hazard.
    """
    state, until = _holding(plan, jumps)
    rate = take(idle, state)
    hazard = rate * (until - jumps.offset)
    own = jnp.rint(jnp.minimum(hazard, room) / _UNIT).astype(jnp.int64)
    ends = jnp.cumsum(own)
    spacing = -jnp.log(uniform_at(seed, jnp.arange(room, dtype=jnp.uint64)))
    points = jnp.cumsum(jnp.rint(spacing / _UNIT).astype(jnp.int64))
    earlier = jnp.searchsorted(points, ends - own)
    # Past twice the room, the sums above may have wrapped round.
    needed = jnp.where(hazard.sum() < 2 * room, earlier[-1] + 1, hazard.sum() + 1)
    needed = jnp.where(hazard.max() < room, needed, jnp.maximum(needed, hazard.sum() + 1))

    node = jnp.arange(len(state) + room, dtype=jnp.int32)
    real = jnp.zeros_like(node).at[node[: len(state)] + earlier].set(1, mode="drop")
    jump = jnp.cumsum(real, dtype=jnp.int32) - 1
    point = points.at[node - jump - 1].get(mode="clip", wrap_negative_indices=False)
    since = (point - take(ends - own, jump)) * _UNIT / take(jnp.where(rate > 0, rate, 1.0), jump)
    offset = take(jumps.offset, jump) + jnp.where(real > 0, 0.0, since)
    gap = take(take(plan.state_gap, state), jump)
    return gap, jnp.minimum(offset, take(until, jump)), take(jumps.entry, jump) * real, needed


def draw_clamps(plan: FramePlan, gap: Array, old: Array, seed: Array) -> Nodes:
    """One chain's nodes, each clamped to its move with the probability p."""
    node = jnp.arange(len(gap), dtype=jnp.uint64)
    clamped = uniform_at(seed, node + _APART) < plan.clamp
    opens = (old > 0) & ~take(plan.row_is_inner, old // _degree(plan))
    return Nodes(
        jnp.where(opens, take(plan.gap_opening, gap), take(plan.gap_inner, gap)),
        take(plan.gap_size, gap),
        jnp.where(clamped, take(plan.entry_label, old), OPEN),
        uniform_at(seed, node + 2 * _APART),
    )


def _drop_virtual_jumps(room: int, entry: Array, offset: Array) -> tuple[Jumps, Array]:
    count = jnp.cumsum(entry > 0, dtype=jnp.int32)
    place, node = jnp.where(entry > 0, count - 1, room), jnp.arange(len(entry), dtype=jnp.int32)
    kept = jnp.full(room, len(entry) - 1, jnp.int32).at[place].set(node, mode="drop")
    return Jumps(take(entry, kept), take(offset, kept)), count[-1]


def _statistics(plan: FramePlan, jumps: Jumps) -> tuple[Array, Array]:
    """[value] how often each weighs a move, and for how long it is the rate of service."""
    state, until = _holding(plan, jumps)
    counts = plan.settled[0].at[take(plan.entry_value, jumps.entry)].add(1.0)
    return counts, plan.settled[1].at[take(plan.state_value, state)].add(until - jumps.offset)
