"""Packing a lattice into fixed-width rows for the likelihood.

A row holds the states of several gaps side by side, each in its own *tile*. Gaps share a row if
they stand equally deep in their stretches, so that none waits for another, and if they need
series of about the same length. Rows come in a few shapes, and are run in *rounds*: a round's
rows depend only on earlier rounds. A *batch* of rounds covers whole stretches and reuses one
buffer, so memory does not grow with the log. Slot 0 of the buffer holds the constant 1.

In the wide layout a row holds a whole round, so the steps follow the longest stretch alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.kernels.crossing import WIDEST_SQUARED
from qjax.lattice.lattice import Lattice
from qjax.lattice.series import truncation
from qjax.lattice.weights import ValueIndex, WeightTable, index_values
from qjax.runtime.blocks import is_wide, most_floats
from qjax.runtime.padding import offsets, owners, padded, power_of_two, ranks

NARROWEST = 64
_BATCH_STATES = 1 << 15
STIFF = 1500.0  # services expected in one gap, past which crossing it by squaring pays
_FLOATS_A_SLOT = 2048  # that a gradient keeps, at a few points
_USUAL_REACH = 4.0  # a guess, for a gap of the mean length
_URGENCY = 8  # A stretch counts by this power of the work that it has left.
_THINNER = 4  # the wide layout's second shape, for the late rounds, is this part of the first


class Links(NamedTuple):
    """[row, degree, slot] each slot's edges. A padded edge has value 0."""

    other: np.ndarray
    value: np.ndarray


class Rows(NamedTuple):
    """All the rows of one shape. A padded slot has no edges, and lies in the unused last tile."""

    offset: np.ndarray  # [row] where it lies in the buffer
    depth: np.ndarray  # [row] the most moves needed inside one of its gaps
    largest: np.ndarray  # [row] the size of its largest gap
    opening: Links  # from the buffer
    incoming: Links  # from slots of the row
    outgoing: Links  # to slots of the row
    load: np.ndarray  # [row, slot] the value that is its whole service rate
    tile: np.ndarray  # [row, slot]
    first: np.ndarray  # [row, slot] the first slot of its gap
    length: np.ndarray  # [row, slot] of its gap
    loops: np.ndarray  # [row, slot] whether its gap's moves can cycle
    closes: np.ndarray  # [row, slot] whether it ends a stretch
    stretch: np.ndarray  # [row, tile]; -1 in an unused tile


class Settled(NamedTuple):
    """One-state gaps that are stretches by themselves: log(weight) - load * length."""

    stretch: np.ndarray
    weight: np.ndarray
    load: np.ndarray
    length: np.ndarray
    counts: np.ndarray  # [value] in all, how often it is a weight
    exposure: np.ndarray  # [value] in all, for how long it is a load


class Packed(NamedTuple):
    """A lattice as the likelihood's kernel reads it."""

    table: WeightTable
    shapes: tuple[Rows, ...]
    round_rows: np.ndarray  # [round + 1, shape] where its rows start
    batch_rounds: np.ndarray  # [batch + 1] where its rounds start
    batches: np.ndarray  # how many of those are real
    settled: Settled
    constant: np.ndarray  # [stretch] the part of its log-likelihood that no parameter moves
    buffer: np.ndarray  # [slot, 0] empty: it carries the size of the buffer
    series: np.ndarray  # [move, 0] empty: it carries a bound on `depth`
    # Only narrow rows can be squared. So the wide layout has those too, for stiff values.
    narrow: "Packed | None" = None
    reach: np.ndarray | None = None  # [value] the longest gap in which it is a load


def pack(lattice: Lattice, by_realization: bool = False, *, stiff: bool = True) -> Packed:
    """Pack a lattice, for shared parameters or each realization's own, and for `stiff` values."""
    values = index_values(lattice, by_realization)
    return pack_weighed(lattice, values, _constants(lattice), stiff=stiff)


def pack_weighed(
    lattice: Lattice, values: ValueIndex, constant: np.ndarray, *, stiff: bool = True
) -> Packed:
    """The same for any values, and [gap] a constant to add. It reads only the gaps and edges."""
    packed = _pack(lattice, values, constant, is_wide())
    if not (stiff and is_wide()):
        return packed
    reach, gaps = np.zeros(len(values.table.value)), lattice.gaps
    lengths = gaps["length"] * lattice.needs_series
    np.maximum.at(reach, values.of_state, np.repeat(lengths, gaps["states"]))
    return packed._replace(narrow=_pack(lattice, values, constant, False), reach=reach)


def pack_together(lattices: Sequence[Lattice]) -> Packed:
    """Those of several logs, each as one stretch. Their entries stand end to end, in that order."""
    indices, span = (
        list(map(index_values, lattices)),
        2 * len(lattices[0].logged.network.parameters),
    )
    firsts = offsets(np.array([len(index.table.value) for index in indices])).tolist()
    moved = [
        ValueIndex(
            WeightTable(table.value + first, table.scale, table.factors + at * (span + 1)),
            of_edge + first,
            of_state + first,
        )
        for at, ((table, of_edge, of_state), first) in enumerate(zip(indices, firsts, strict=False))
    ]
    gaps = np.concatenate([one.gaps for one in lattices])
    gaps["depth"] = np.concatenate([one.gap_depth for one in lattices])
    joined = replace(lattices[0], gaps=gaps, edges=np.concatenate([one.edges for one in lattices]))
    values = jax.tree.map(lambda *parts: np.concatenate(parts), *moved)
    packed = _pack(joined, values, np.concatenate(list(map(_constants, lattices))), is_wide())
    stretches = [len(one.stretch_gaps) - 1 for one in lattices]
    return regrouped(packed, np.repeat(np.arange(len(lattices)), stretches))


def regrouped(packed: Packed, group: np.ndarray) -> Packed:
    """With the stretches of each `group[stretch]` counted as one."""
    renamed, count = np.append(group, -1).astype(np.int32), int(group.max(initial=0)) + 1
    constant = np.bincount(group, packed.constant[: len(group)], power_of_two(count, 1024))
    return packed._replace(
        shapes=tuple(rows._replace(stretch=renamed[rows.stretch]) for rows in packed.shapes),
        settled=packed.settled._replace(stretch=renamed[packed.settled.stretch]),
        constant=constant.astype(float),
        narrow=packed.narrow and regrouped(packed.narrow, group),
    )


def _constants(lattice: Lattice) -> np.ndarray:
    # A gap that merges final states shares its origin with the last real one, which is no tick.
    return np.asarray(lattice.logged.timeline.gap_constant[lattice.gaps["origin"]])


def _pack(lattice: Lattice, values: ValueIndex, constant: np.ndarray, wide: bool) -> Packed:
    gaps, edges, inner = lattice.gaps, lattice.edges, lattice.edge_is_inner
    edge_gap, gap_states = lattice.edge_gap, lattice.gap_states
    target = gap_states[edge_gap] + edges["target"]
    source = gap_states[np.maximum(edge_gap - ~inner, 0)] + edges["source"]
    into, out_of = ranks(2 * target + inner), ranks(2 * source + inner)
    degree = np.zeros(len(gaps), np.int32)
    np.maximum.at(degree, edge_gap[inner], np.maximum(into, out_of)[inner] + 1)

    level = np.arange(len(gaps)) - lattice.stretch_gaps[lattice.gap_stretch]
    follows = level > 0
    most = most_floats() // _FLOATS_A_SLOT
    batch = _batches(lattice, 4 * most if wide else _BATCH_STATES)[lattice.gap_stretch]
    if wide:
        level = _schedule(lattice)
        rounds = batch * (level.max(initial=0) + 1) + level
        width, shape = _wide_shapes(gaps["states"] * ~lattice.settled, rounds, most)
    else:
        width, shape = _shapes(gaps["states"], degree)
    tiles = width // 2 + 1 if wide else np.where(width == NARROWEST, NARROWEST // 2 + 1, 8)
    # One-state gaps need no series, and the others one that grows with their length.
    effort = gaps["length"] * lattice.needs_series
    order = np.flatnonzero(~lattice.settled)
    order = order[np.lexsort((-effort[order], shape[order], level[order], batch[order]))]
    new_batch = np.diff(batch[order], prepend=-1) != 0
    new_round = new_batch | (np.diff(level[order], prepend=-1) != 0)
    breaks = new_round | (np.diff(shape[order], prepend=-1) != 0)
    row, first, tile = np.full((3, len(gaps)), -1)
    sizes = gaps["states"][order], width[order], tiles[order]
    row[order], first[order], tile[order] = _fill(*sizes, breaks)

    heads = np.flatnonzero(tile[order] == 0)
    row_shape, row_width = shape[order[heads]], width[order[heads]]
    row_round, row_batch = np.cumsum(new_round)[heads] - 1, np.cumsum(new_batch)[heads] - 1
    starts = offsets(row_width)[:-1]
    row_offset = 1 + starts - starts[np.searchsorted(row_batch, row_batch)]
    state_gap = owners(gap_states)
    slot = first[state_gap] + np.arange(len(state_gap)) - gap_states[state_gap]
    in_buffer = np.append(row_offset, 0)[row[state_gap]] + slot
    opening_source = np.where(follows[edge_gap], in_buffer[source], 0)

    def rows_of(kind: int) -> Rows:
        mine = np.flatnonzero(row_shape == kind)
        count = power_of_two(len(mine), 128 if kind < 2 and not wide else 8)
        size, own_tiles = int(row_width[mine[0]]), int(tiles[order[heads[mine[0]]]])
        local = np.full(len(row_shape) + 1, -1)
        local[mine] = np.arange(len(mine))
        gap_row = local[row]
        own_gaps = np.flatnonzero(gap_row >= 0)
        states = np.flatnonzero(gap_row[state_gap] >= 0)
        own, of = gap_row[edge_gap] >= 0, state_gap[states]

        def links(chosen: np.ndarray, at: np.ndarray, rank: np.ndarray, other: np.ndarray) -> Links:
            dimensions = (count, int(rank[chosen].max(initial=0)) + 1, size)
            made = Links(np.zeros(dimensions, np.int32), np.zeros(dimensions, np.int32))
            where = gap_row[edge_gap[chosen]], rank[chosen], slot[at[chosen]]
            made.other[where], made.value[where] = other[chosen], values.of_edge[chosen]
            return made

        def by_slot(content: np.ndarray, dtype: type, fill: int = 0) -> np.ndarray:
            made: np.ndarray = np.full((count, size), fill, dtype)
            made[gap_row[of], slot[states]] = content
            return made

        def by_row(content: np.ndarray) -> np.ndarray:
            made = np.zeros(count, np.int32)
            np.maximum.at(made, gap_row[own_gaps], content[own_gaps])
            return made

        stretch = np.full((count, own_tiles), -1, np.int32)
        stretch[gap_row[own_gaps], tile[own_gaps]] = lattice.gap_stretch[own_gaps]
        return Rows(
            offset=padded(row_offset[mine].astype(np.int32), count),
            depth=by_row(lattice.gap_depth),
            largest=by_row(gaps["states"]),
            opening=links(own & ~inner, target, into, opening_source),
            incoming=links(own & inner, target, into, slot[source]),
            outgoing=links(own & inner, source, out_of, slot[target]),
            load=by_slot(values.of_state[states], np.int32),
            tile=by_slot(tile[of], np.int32, own_tiles - 1),
            first=by_slot(first[of], np.int32),
            length=by_slot(gaps["length"][of], np.float64),
            loops=by_slot(gaps["loops"][of], bool),
            closes=by_slot(gaps["states"][of] == 1, bool),
            stretch=stretch,
        )

    kinds = np.unique(row_shape)
    rounds = np.arange(power_of_two(new_round.sum(), 256) + 1)
    round_rows = [np.searchsorted(row_round[row_shape == kind], rounds) for kind in kinds]
    batch_rounds = np.flatnonzero(np.append(new_batch[new_round], True)).astype(np.int32)
    stretches = power_of_two(len(lattice.stretch_gaps), 1024)
    return Packed(
        table=values.table,
        shapes=tuple(rows_of(kind) for kind in kinds),
        round_rows=np.array(round_rows, np.int32).reshape(len(kinds), len(rounds)).T,
        batch_rounds=padded(batch_rounds, power_of_two(len(batch_rounds), 16)),
        batches=np.array(len(batch_rounds) - 1, np.int32),
        settled=settle(lattice, values),
        constant=np.bincount(lattice.gap_stretch, constant, stretches).astype(float),
        buffer=np.empty((power_of_two((row_offset + row_width).max(initial=1), 4096), 0)),
        series=np.empty((power_of_two(lattice.gap_depth.max(initial=0), 32), 0)),
    )


def _schedule(lattice: Lattice) -> np.ndarray:
    """[gap] its round in the wide layout, where a round lasts as long as its longest series.

    Each round takes the stretches whose next gap is within some length: the one that does most,
    for each of its terms, for the stretches with most left. So long gaps wait, and go together.
    """
    gaps, ends = lattice.gaps, lattice.stretch_gaps[1:]
    length = gaps["length"] * lattice.needs_series
    reach = _USUAL_REACH * length * np.count_nonzero(length) / max(length.sum(), 1e-300)
    cost = 1 + np.multiply(*truncation(reach, lattice.gap_depth))
    before, rounds = offsets(cost), np.zeros(len(gaps), np.int64)
    at = lattice.stretch_gaps[:-1].copy()
    for number in range(len(gaps)):
        if not len(at):
            break
        left = before[ends] - before[at]
        now, then = (np.stack([left, left - cost[at]]) / left.max()) ** _URGENCY
        lengths, rank = np.unique(cost[at], return_inverse=True)
        chosen = rank <= np.argmax(np.bincount(rank, now - then).cumsum() / lengths)
        rounds[at[chosen]] = number
        at += chosen
        at, ends = at[at < ends], ends[at < ends]
    return rounds


def _wide_shapes(size: np.ndarray, rounds: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Each gap's row width and shape: the narrower of two that holds its whole round."""
    needed = np.maximum(np.bincount(rounds, size), 2 * np.bincount(rounds, size > 0))[rounds]
    widest = min(power_of_two(needed.max(initial=0)), power_of_two(most + 1) // 2)
    widest = max(widest, power_of_two(size.max(initial=0), 2 * WIDEST_SQUARED))
    thin = (needed <= widest // _THINNER) & (widest // _THINNER > WIDEST_SQUARED)
    return np.where(thin, widest // _THINNER, widest), thin.astype(np.int64)


def _shapes(size: np.ndarray, degree: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each gap's row width, growing fourfold, and its shape. Sparse narrow gaps get their own,
    if they are so many that another compilation pays."""
    growth = np.ceil(np.log2(np.maximum(size / NARROWEST, 1)) / 2).astype(np.int64)
    sparse = (growth == 0) & (degree <= 2) & (size.sum() > _BATCH_STATES)
    return NARROWEST << (2 * growth), np.where(sparse, 0, growth + 1)


def _batches(lattice: Lattice, most: int) -> np.ndarray:
    """[stretch] its batch. Stretches of like depth go together, which fills the last rounds."""
    order = np.argsort(-np.diff(lattice.stretch_gaps), kind="stable")
    states = np.diff(lattice.gap_states[lattice.stretch_gaps])[order]
    batch = np.empty(len(order), np.int64)
    batch[order] = offsets(states)[:-1] // most
    return batch


def _fill(size: np.ndarray, width: np.ndarray, tiles: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """[(row, first slot, tile), gap] from filling one row after another."""
    placed, row, slot, tile = [], -1, 0, 0
    for states, room, most, fresh in np.column_stack([size, width, tiles, breaks]).tolist():
        if fresh or slot + states > room or tile == most - 1:
            row, slot, tile = row + 1, 0, 0
        placed += [row, slot, tile]
        slot, tile = slot + states, tile + 1
    return np.array(placed, np.int64).reshape(-1, 3).T


def settle(lattice: Lattice, index: ValueIndex) -> Settled:
    """The gaps that have a closed form."""
    of_edge, of_state, values = index.of_edge, index.of_state, len(index.table.value)
    gaps = np.flatnonzero(lattice.settled)
    weight, load = of_edge[lattice.gap_edges[gaps]], of_state[lattice.gap_states[gaps]]
    length, size = lattice.gaps["length"][gaps], power_of_two(len(gaps), 1024)
    return Settled(
        padded(lattice.gap_stretch[gaps], size, -1),
        padded(weight, size),
        padded(load, size),
        padded(length, size),
        np.bincount(weight, minlength=values).astype(float),
        np.bincount(load, length, values).astype(float),
    )


def series_steps(packed: Packed, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[row] the terms that cross it at these values, and the weights in each term."""
    terms, weights = [], []
    for rows, used in zip(packed.shapes, packed.round_rows[-1], strict=True):
        decay, tile = (values[rows.load] * rows.length)[:used], rows.tile[:used]
        top, row = np.zeros(rows.stretch.shape), np.arange(used)[:, None]
        np.maximum.at(top, (row, tile), decay)
        reach = (top[row, tile] - decay * ~rows.loops[:used]).max(1)
        terms += np.multiply(*truncation(reach, rows.depth[:used])).tolist()
        weights += [rows.load.shape[1] * (1 + rows.incoming.value.shape[1])] * used
    return np.array(terms, int), np.array(weights, int)


def pad_entries(entries: Any) -> Any:
    """[..., entry] padded, so that models of a similar size share a compilation. NumPy or JAX."""
    xp, (*batch, size) = entries.__array_namespace__(), entries.shape
    return xp.concatenate([entries, xp.zeros((*batch, power_of_two(size, 128) - size))], axis=-1)
