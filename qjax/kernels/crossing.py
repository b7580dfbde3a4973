"""Crossing the gaps of one row: the action of exp(A t), and its derivative.

A is the generator restricted to a gap's states. With Omega the largest service rate in the gap,
M = (A + Omega) t has no negative entry, so neither the series for exp(M) nor repeated squaring
subtracts anything, and every entry of the result has a small *relative* error.

Vectors are [slot, batch]: the batch of parameter values is last, where it vectorizes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax.lattice.series import LONGEST_PIECE, MOST_TERMS, SQUARING_TERMS, squarings, truncation
from qjax.runtime.devices import as_one_function

WIDEST_SQUARED = 256
_KEPT_PIECES = 32


class Sparse(NamedTuple):
    """M or its transpose: (M v)[s] = diagonal[s] v[s] + sum of weight[d, s] v[other[d, s]]."""

    diagonal: Array  # [slot, batch]
    weight: Array  # [degree, slot, batch]
    other: Array  # [degree, slot]

    def __call__(self, vector: Array) -> Array:
        total = self.diagonal * vector
        for d in range(len(self.other)):
            total += self.weight[d] * take(vector, self.other[d])
        return total


class Layout(NamedTuple):
    """Which slots form a gap, and how hard the row is to cross."""

    tile: Array  # [slot]
    first: Array  # [slot]
    tiles: int
    stiff: bool  # whether to compile squaring too, which only ever saves time
    depth: Array
    largest: Array
    reach: Array  # a bound on the expected number of steps of M beyond `depth`

    def total(self, vector: Array) -> Array:
        """[tile, batch] the sum over each gap."""
        return jax.ops.segment_sum(
            vector, self.tile, self.tiles, indices_are_sorted=True, mode="promise_in_bounds"
        )

    def divide(self, vector: Array, total: Array) -> Array:
        """Divide each gap by its total. A gap of no probability stays zero."""
        return vector / take(jnp.where(total > 0, total, 1.0), self.tile)


def take(table: Array, index: Array) -> Array:
    """Rows of a table, by indices that are known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def cross(matrix: Sparse, layout: Layout, start: Array) -> tuple[Array, Array]:
    """exp(M) start, rescaled to sum to 1 in each gap, and [tile, batch] the log of each scale."""
    pieces, terms = truncation(layout.reach, layout.depth)

    def by_series() -> tuple[Array, Array]:
        def piece(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            vector = _looped(layout, _series, matrix, carry[0], pieces, terms)
            total = layout.total(vector)
            return layout.divide(vector, total), carry[1] + jnp.log(total)

        return lax.fori_loop(0, pieces, piece, (start, jnp.zeros((layout.tiles, start.shape[1]))))

    def by_squaring() -> tuple[Array, Array]:
        power, log_scale = _exponential(_blocks(matrix, layout), layout)
        vector = (power * _along_gap(start, layout)).sum(1)
        total = layout.total(vector)
        return layout.divide(vector, total), log_scale + jnp.log(total)

    if not _may_square(layout):
        return by_series()
    return lax.cond(_squaring_pays(layout), by_squaring, by_series)


def cross_back(
    matrix: Sparse, transpose: Sparse, layout: Layout, start: Array, pull: Array, store: Array
) -> tuple[Array, Array, Array]:
    """The derivatives of (pull . exp(M) start) / total(exp(M) start), with the total held fixed.

    Returns that by `start`; that by M as [diagonal and each degree, slot, batch]; and `store`,
    which is scratch space of shape [terms + kept pieces, slot, batch].
    """
    pieces, terms = truncation(layout.reach, layout.depth)
    slots = jnp.arange(len(start), dtype=matrix.other.dtype)
    columns = jnp.concatenate([slots[None], matrix.other])
    terms += 1  # Differentiating a series shortens it by one.
    # Pieces are undone last first. The store keeps the starts of the last few, and of evenly spaced
    # ones from which the others are found again.
    kept, spaced = len(store) - _KEPT_PIECES, len(store) - 2 * _KEPT_PIECES
    spacing = _KEPT_PIECES * (1 + pieces // _KEPT_PIECES**2)

    def home(piece: Array) -> Array:
        return jnp.where(
            piece % spacing == 0, spaced + piece // spacing, kept + piece % _KEPT_PIECES
        )

    def record(vector: Array, store: Array) -> tuple[Array, Array, Array]:
        end, store = _looped(layout, _kept_series, matrix, vector, store, pieces, terms)
        return end, layout.total(end), store

    def piece(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pull, gradient, store = carry
        now = pieces - 1 - k
        afresh = now % _KEPT_PIECES == _KEPT_PIECES - 1
        since = jnp.where(k == 0, 0, jnp.where(afresh, now - now % spacing, now))

        def advance(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            vector, _, store = carry
            end, total, store = record(vector, store.at[home(i)].set(vector))
            return layout.divide(end, total), total, store

        origin = jnp.where(k == 0, start, store[home(since)])
        blank = jnp.zeros((layout.tiles, start.shape[1]))
        _, total, store = lax.fori_loop(since, now + 1, advance, (origin, blank, store))

        given = layout.divide(pull, total), gradient
        return *_looped(
            layout, _series_back, transpose, columns, store, given, (pieces, terms)
        ), store

    def by_squaring() -> tuple[Array, Array]:
        # The gradient is the derivative of exp(M') in the direction pull start'.
        direction = pull[:, None] * _along_gap(start, layout)
        power, change = jax.jvp(
            lambda blocks: _exponential(blocks, layout)[0],
            (_blocks(transpose, layout),),
            (direction,),
        )
        total = layout.total(start * power.sum(1))
        back = (power * _along_gap(pull, layout)).sum(1)
        picked = change[slots, jnp.clip(columns - layout.first, 0, len(start) - 1)]
        return layout.divide(back, total), layout.divide(picked, total)

    # The series stays outside the branch, which would copy the store.
    blank = jnp.zeros((len(columns), *start.shape))
    squared = _squaring_pays(layout) & _may_square(layout)
    back, gradient, store = lax.fori_loop(
        0, jnp.where(squared, 0, pieces), piece, (pull, blank, store)
    )
    results = back, gradient
    if _may_square(layout):
        results = lax.cond(squared, by_squaring, lambda: results)
    return *results, store


def scratch(most_depth: int, width: int, batch: int) -> Array:
    """The `store` of `cross_back`."""
    return jnp.zeros((most_depth + MOST_TERMS + 2 * _KEPT_PIECES, width, batch))


def _looped(layout: Layout, series: Callable[..., Any], *arguments: Any) -> Any:
    """The terms of a narrow row are so cheap that dispatching them one by one would dominate."""
    narrow = len(layout.tile) <= WIDEST_SQUARED
    return as_one_function(series, *arguments) if narrow else series(*arguments)


def _kept_series(
    matrix: Sparse, start: Array, store: Array, pieces: Array, terms: Array
) -> tuple[Array, Array]:
    """As `_series`, with each partial sum kept in `store`."""

    def term(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        n = terms - i
        kept = lax.dynamic_update_index_in_dim(carry[1], carry[0], n - 1, 0)
        return start + matrix(carry[0]) * (1 / (n * pieces)), kept

    return lax.fori_loop(0, terms, term, (start, store))


def _series_back(
    transpose: Sparse,
    columns: Array,
    store: Array,
    given: tuple[Array, Array],
    sizes: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Pass a pull back through `_kept_series`, and add to the gradient. Those two are `given`."""
    pieces, terms = sizes

    def term(n: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        adjoint, back, gradient = carry
        adjoint = adjoint * (1 / ((n + 1) * pieces))
        gradient += adjoint * take(store[n], columns)
        adjoint = transpose(adjoint)
        return adjoint, back + adjoint, gradient

    return lax.fori_loop(0, terms, term, (given[0], *given))[1:]


def _series(matrix: Sparse, start: Array, pieces: Array, terms: Array) -> Array:
    """The Taylor series of exp(M / pieces) start, by Horner's rule.

    Two vectors take turns, which spares a copy in each term. The barrier keeps the second in
    the loop's state; without it the compiler fuses the two terms and computes one many times.
    """

    def two_terms(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        n = 2 * (pairs - i)
        between = start + matrix(carry[0]) * (1 / (n * pieces))
        return start + matrix(between) * (1 / ((n - 1) * pieces)), between

    pairs = (terms + 1) // 2
    return lax.optimization_barrier(lax.fori_loop(0, pairs, two_terms, (start, start)))[0]


def _may_square(layout: Layout) -> bool:
    return layout.stiff and len(layout.tile) <= WIDEST_SQUARED


def _squaring_pays(layout: Layout) -> Array:
    return layout.reach > 4.0 * len(layout.tile) * layout.largest + 4 * LONGEST_PIECE


def _along_gap(vector: Array, layout: Layout) -> Array:
    """[slot, j, batch] the vector at the j-th state of each slot's gap, and 0 past its end."""
    slots = layout.first[:, None] + jnp.arange(len(vector))
    inside = jnp.minimum(slots, len(vector) - 1)
    within = (slots == inside) & (take(layout.tile, inside) == layout.tile[:, None])
    return jnp.where(within[..., None], take(vector, inside), 0.0)


def _blocks(matrix: Sparse, layout: Layout) -> Array:
    """[slot, j, batch] a block-diagonal matrix; j counts from the first slot of the gap."""
    j = jnp.arange(len(layout.tile))
    blocks = ((j - layout.first)[:, None] == j)[..., None] * matrix.diagonal[:, None]
    hits = (matrix.other - layout.first)[..., None] == j
    return blocks + (hits[..., None] * matrix.weight[:, :, None]).sum(0)


def _exponential(blocks: Array, layout: Layout) -> tuple[Array, Array]:
    """exp of each block by scaling and squaring, rescaled, and [tile, batch] the log scale."""
    j = jnp.arange(len(blocks))
    identity = ((j - layout.first)[:, None] == j)[..., None] * jnp.ones_like(blocks)
    halvings = squarings(layout.reach, layout.depth)
    small = blocks * 2.0**-halvings

    def product(left: Array, right: Array) -> Array:
        def add(k: Array, total: Array) -> Array:
            rows = jnp.minimum(layout.first + k, len(blocks) - 1)
            return total + left[:, k, None] * take(right, rows)

        return lax.fori_loop(0, layout.largest, add, jnp.zeros_like(left))

    def advance(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_scale = carry
        summing = i < SQUARING_TERMS
        power = product(jnp.where(summing, small / (SQUARING_TERMS - i), power), power)
        total = jnp.where(summing, 1.0, lax.stop_gradient(layout.total(power.sum(1))))
        total = jnp.where(total > 0, total, 1.0)
        power = power / take(total, layout.tile)[:, None] + summing * identity
        return power, 2 * log_scale + jnp.log(total)

    blank = jnp.zeros((layout.tiles, blocks.shape[-1]))
    return lax.fori_loop(0, SQUARING_TERMS + halvings, advance, (identity, blank))
