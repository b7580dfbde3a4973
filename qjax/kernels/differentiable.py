"""The likelihood of one parameter vector, as a function that JAX can transform.

`vmap` moves its axis into the kernels' own batch axis, and `grad` uses the forward-backward
algorithm. Both take the entries of `extend(theta)` as one vector.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from qjax.kernels import likelihood
from qjax.kernels.rows import Packed


def total(packed: Packed, entries: Array, *, stiff: bool = True) -> Array:
    """The log-likelihood, without the term of the arrival rates."""
    return _total(stiff, packed, likelihood.evaluate(packed.table, entries[None]))[0]


def by_stretch(packed: Packed, entries: Array) -> Array:
    """[stretch] the same for each stretch, with padding at the end."""
    return _by_stretch(packed, likelihood.evaluate(packed.table, entries[None]))[:, 0]


def _batched(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel of a lattice and of arrays whose last axis is the batch, taught to `vmap`."""
    wrapped = custom_vmap(kernel)

    @wrapped.def_vmap
    def rule(size: int, mapped: list[Any], packed: Packed, *arrays: Array) -> tuple[Any, Any]:
        whole = [
            array if is_mapped else jnp.broadcast_to(array, (size, *array.shape))
            for array, is_mapped in zip(arrays, mapped[1:], strict=True)
        ]
        found = wrapped(packed, *(a.transpose(1, 0, 2).reshape(a.shape[1], -1) for a in whole))
        found = jax.tree.map(
            lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], size, -1), -2, 0), found
        )
        return found, jax.tree.map(lambda _: True, found)

    return wrapped


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total(stiff: bool, packed: Packed, values: Array) -> Array:
    return _batched(partial(likelihood.total, stiff=stiff))(packed, values)


@_total.defjvp
def _total_jvp(stiff: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    found, slope = _batched(lambda *given: likelihood.gradient(*given, stiff=stiff))(*primals)
    return found, (slope * tangents[1]).sum(0)


@jax.custom_vjp
def _by_stretch(packed: Packed, values: Array) -> Array:
    return _batched(lambda *given: likelihood.by_stretch(*given))(packed, values)


def _by_stretch_back(saved: tuple[Packed, Array], weights: Array) -> tuple[None, Array]:
    return None, _batched(lambda *given: likelihood.gradient(*given)[1])(*saved, weights)


_by_stretch.defvjp(lambda *given: (_by_stretch(*given), given), _by_stretch_back)
