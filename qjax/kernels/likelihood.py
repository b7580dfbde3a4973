"""The exact log-likelihood of a packed lattice, and its gradient, for a batch of parameters.

The loops run for as long as the parameters require, which reverse-mode differentiation cannot
follow. So the gradient is the forward-backward algorithm, written out.

`stiff=False` halves the time to compile. The result is the same, but its cost then grows in
proportion to the fastest rate times the longest gap.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax.kernels.crossing import Layout, Sparse, cross, cross_back, scratch, take
from qjax.kernels.rows import STIFF, Links, Packed, Rows
from qjax.lattice.weights import WeightTable


def evaluate(table: WeightTable, entries: Array) -> Array:
    """[value, batch] from the entries of `extend(theta)` as [batch, entry]."""
    first, second, third = (entries.T[table.factors[:, i]] for i in range(3))
    parts = table.scale[:, None] * first * second * third
    return jax.ops.segment_sum(parts, table.value, len(table.value), indices_are_sorted=True)


def expectations(
    packed: Packed, entries: Array, *, stiff: bool = True, apart: bool = False
) -> tuple[Array, Array]:
    """As `gradient`, but with [batch, (count, exposure), entry] the paths' mean statistics.

    By Fisher's identity these are the gradient in another form. A weight can only raise the
    likelihood and a load can only lower it, which tells the two kinds of value apart.
    """
    values = evaluate(packed.table, entries)
    found, slope = gradient(packed, values, stiff=stiff, apart=apart)
    counts, exposure = jnp.maximum(slope, 0) * values, jnp.maximum(-slope, 0)
    return found, by_entry(packed.table, counts, exposure, entries.shape[1])


def by_entry(table: WeightTable, counts: Array, exposure: Array, entries: int) -> Array:
    """[batch, (count, exposure), entry] from the statistics of the values, as [value, batch]."""
    blank = jnp.zeros((entries, counts.shape[1]))
    found = [
        blank.at[table.factors].add(counts[table.value][:, None]),
        blank.at[table.factors[:, 0]].add(exposure[table.value] * table.scale[:, None]),
    ]
    return jnp.stack(found).transpose(2, 0, 1)


def total(packed: Packed, values: Array, *, stiff: bool = True) -> Array:
    """[batch] the log-likelihood, without the term of the arrival rates."""
    return _sweep(packed, values, stiff, _settled_total(packed, values))[0]


def by_stretch(packed: Packed, values: Array, *, stiff: bool = True) -> Array:
    """[stretch, batch] the same for each stretch."""
    return _sweep(packed, values, stiff, _settled_by_stretch(packed, values))[0]


def gradient(
    packed: Packed,
    values: Array,
    weights: Array | None = None,
    *,
    stiff: bool = True,
    apart: bool = False,
) -> tuple[Array, Array]:
    """`total`, or `by_stretch` if `apart`; and [value, batch] the gradient of the total.

    `weights`, as [stretch, batch], make that a weighted sum.
    """
    settled = packed.settled
    counts, exposure = jnp.asarray(settled.counts)[:, None], jnp.asarray(settled.exposure)[:, None]
    if weights is not None:
        each = jnp.where(settled.stretch[:, None] >= 0, weights[settled.stretch], 0.0)
        counts = jax.ops.segment_sum(each, settled.weight, len(values))
        exposure = jax.ops.segment_sum(each * settled.length[:, None], settled.load, len(values))
    slope = counts / jnp.where(values > 0, values, 1.0) - exposure
    result = (_settled_by_stretch if apart else _settled_total)(packed, values)
    return _sweep(packed, values, stiff, result, slope, weights)


def _settled_by_stretch(packed: Packed, values: Array) -> Array:
    settled = packed.settled
    each = jnp.log(values[settled.weight]) - values[settled.load] * settled.length[:, None]
    each = jax.ops.segment_sum(each, settled.stretch, len(packed.constant))
    return each + packed.constant[:, None]


def _settled_total(packed: Packed, values: Array) -> Array:
    counts, exposure = packed.settled.counts[:, None], packed.settled.exposure[:, None]
    each = counts * jnp.log(jnp.where(counts > 0, values, 1.0)) - exposure * values
    return each.sum(0) + packed.constant.sum()


def _sweep(
    packed: Packed,
    values: Array,
    stiff: bool,
    result: Array,
    slope: Array | None = None,
    weights: Array | None = None,
) -> tuple[Array, Any]:
    """Add every row's log-likelihood to `result` and, if given, its gradient to `slope`."""
    if packed.narrow is not None:
        given = result, slope, weights
        wide = partial(_sweep, packed._replace(narrow=None), values, False, *given)
        if not stiff:
            return wide()
        is_stiff = (values.max(1) * jnp.asarray(packed.reach)).max() > STIFF
        return lax.cond(is_stiff, partial(_sweep, packed.narrow, values, True, *given), wide)
    batch = values.shape[1]
    buffer = jnp.ones((len(packed.buffer), batch))

    def forward(_: int, row: Rows, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        buffer, result = carry
        matrix, layout, decay = _matrix(row, values, stiff)
        vector, log_scale = cross(matrix, layout, _opened(row.opening, values, buffer))
        gained = jnp.where(row.stretch[:, None] >= 0, log_scale - decay, 0.0)
        result = result + gained.sum(0) if result.ndim == 1 else result.at[row.stretch].add(gained)
        return lax.dynamic_update_slice_in_dim(buffer, vector, row.offset, 0), result

    def one_batch(
        index: Array, carry: tuple[Array, Array, Any, Any]
    ) -> tuple[Array, Array, Any, Any]:
        buffer, result, slope, stores = carry
        buffer, result = _each_row(packed, index, forward, (buffer, result), backwards=False)
        if slope is None:
            return buffer, result, None, None

        def backward(shape: int, row: Rows, carry: tuple[Array, Array, list[Array]]) -> Any:
            pulls, slope, stores = carry
            found = _pull_back(row, values, stiff, weights, buffer, (pulls, slope, stores[shape]))
            return *found[:2], [*stores[:shape], found[2], *stores[shape + 1 :]]

        start = jnp.zeros_like(buffer), slope, stores
        return buffer, result, *_each_row(packed, index, backward, start, backwards=True)[1:]

    stores = None
    if slope is not None:
        stores = [scratch(len(packed.series), rows.tile.shape[1], batch) for rows in packed.shapes]
    return lax.fori_loop(0, packed.batches, one_batch, (buffer, result, slope, stores))[1:3]


def _each_row(
    packed: Packed,
    batch: Array,
    visit: Callable[[int, Rows, Any], Any],
    carry: Any,
    backwards: bool,
) -> Any:
    first, end = packed.batch_rounds[batch], packed.batch_rounds[batch + 1]

    def one_round(i: Array, carry: Any) -> Any:
        index = first + end - 1 - i if backwards else i
        for shape, rows in enumerate(packed.shapes):

            def one_row(r: Array, carry: Any, shape: int = shape, rows: Rows = rows) -> Any:
                return visit(shape, jax.tree.map(lambda array: array[r], rows), carry)

            bounds = packed.round_rows[index, shape], packed.round_rows[index + 1, shape]
            carry = lax.fori_loop(*bounds, one_row, carry)
        return carry

    return lax.fori_loop(first, end, one_round, carry)


def _opened(opening: Any, values: Array, buffer: Array) -> Array:
    """The vector at the start of a row's gaps."""
    return (take(values, opening.value) * take(buffer, opening.other)).sum(0)


def _matrix(row: Any, values: Array, stiff: bool) -> tuple[Sparse, Layout, Array]:
    """A row's M, its layout, and [tile, batch] Omega t."""
    tiles = len(row.stretch)
    decay = take(values, row.load) * row.length[:, None]
    top = jax.ops.segment_max(
        lax.stop_gradient(decay), row.tile, tiles, indices_are_sorted=True, mode="promise_in_bounds"
    )
    ceiling = take(top, row.tile)
    diagonal = ceiling - decay
    reach = lax.stop_gradient(jnp.where(row.loops[:, None], ceiling, diagonal))
    reach = jnp.where(jnp.isfinite(reach), reach, 0.0).max()  # Its result is NaN in any case.
    layout = Layout(row.tile, row.first, tiles, stiff, row.depth, row.largest, reach)
    return _sparse(diagonal, row.incoming, row, values), layout, top


def _sparse(diagonal: Array, links: Links, row: Any, values: Array) -> Sparse:
    weight = take(values, jnp.asarray(links.value)) * row.length[:, None]
    return Sparse(diagonal, weight, jnp.asarray(links.other))


def _pull_back(
    row: Any,
    values: Array,
    stiff: bool,
    weights: Array | None,
    buffer: Array,
    carry: tuple[Array, Array, Array],
) -> tuple[Array, Array, Array]:
    """Pass the derivative by a row's vector on to its values and to the rows before it."""
    pulls, slope, store = carry
    matrix, layout, _ = _matrix(row, values, stiff)
    transpose = _sparse(matrix.diagonal, row.outgoing, row, values)
    own = 1.0 if weights is None else weights[take(row.stretch, row.tile)]
    later = lax.dynamic_slice_in_dim(pulls, row.offset, len(row.tile))
    pull = jnp.where(row.closes[:, None], own, later)
    start = _opened(row.opening, values, buffer)
    back, by_link, store = cross_back(matrix, transpose, layout, start, pull, store)
    by_link *= row.length[:, None]
    index = jnp.concatenate([row.load[None], row.incoming.value, row.opening.value])
    change = jnp.concatenate([-by_link[:1], by_link[1:], back * take(buffer, row.opening.other)])
    pulls = pulls.at[row.opening.other].add(back * take(values, row.opening.value))
    return pulls, slope.at[index].add(change), store
