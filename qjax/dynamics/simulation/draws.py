"""Random draws and look-ups inside the simulator's kernel."""

import jax.numpy as jnp

from qjax.dynamics.simulation.state import Array
from qjax.model.laws import Form

_GOLDEN = 0x9E3779B97F4A7C15


def try_work(stream: Array, rejected: Array, form: Form) -> tuple[Array, Array]:
    """A draw with a mean of 1, and whether it is accepted. Gammas are by Marsaglia and Tsang."""
    branch = stream ^ ((rejected.astype(jnp.uint64) + 1) << 32)  # a stream for this try alone
    radius, angle, level, uniform = uniforms(branch * jnp.uint64(0xD1342543DE82EF95), 4)[1]
    normal = jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle)
    shape = jnp.where(form.square > 0, 1.0, (form.linear + 1) / form.power)
    middle = shape + 2 / 3  # for one more than the shape, which `uniform` then takes back
    cube = (1 + normal / jnp.sqrt(9 * middle)) ** 3
    accepted = jnp.log(level) < normal**2 / 2 + middle * (1 - cube + jnp.log(cube))
    powered = (jnp.log(middle * cube / form.scale) + jnp.log(uniform) / shape) / form.power
    logged = (form.linear + 1 + normal * jnp.sqrt(2 * form.square)) / (2 * form.square)
    return jnp.exp(jnp.where(form.square > 0, logged, powered)), accepted | (form.square > 0)


def at(array: Array, index: Array) -> Array:
    """A row. FREE and OUTSIDE read the first, which the caller ignores."""
    return jnp.take(array, index, axis=0, mode="clip")


def uniforms(stream: Array, count: int) -> tuple[Array, list[Array]]:
    """Draws between 0 and 1 by SplitMix64 (Steele, Lea and Flood, 2014).

    On a CPU `jax.random` is a loop of its own, which doubled the cost of compiling and of a step.
    """
    draws = []
    for _ in range(count):
        stream = stream + jnp.uint64(_GOLDEN)
        draws.append(_scrambled(stream))
    return stream, draws


def uniform_at(stream: Array, index: Array) -> Array:
    """The draws that `uniforms` would give at these places."""
    return _scrambled(stream + (index + 1) * jnp.uint64(_GOLDEN))


def _scrambled(bits: Array) -> Array:
    bits = (bits ^ (bits >> 30)) * jnp.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * jnp.uint64(0x94D049BB133111EB)
    return (((bits ^ (bits >> 31)) >> 12).astype(float) + 0.5) * 2.0**-52


def choose(weight: Array, uniform: Array) -> tuple[Array, Array]:
    """The total weight, and an index drawn in proportion to it.

    The length is a power of four. Summing in a fixed tree, to which padding adds only zeros,
    keeps every bit of the result independent of the capacity.
    """
    levels = []
    while len(weight) > 1:
        levels.append(weight.reshape(-1, 4))
        weight = levels[-1][:, 0] + levels[-1][:, 1] + levels[-1][:, 2] + levels[-1][:, 3]
    index, rest = jnp.int32(0), uniform * weight[0]
    for level in reversed(levels):
        row = at(level, index)
        a, b, c, _ = row
        before = jnp.stack([0.0, a, a + b, a + b + c])
        # The last branch that starts in time and has weight: rounding never picks an idle slot.
        open_ = (before <= rest) & (row > 0)
        index = 4 * index + jnp.max(jnp.where(open_, jnp.arange(4, dtype=jnp.int32), 0))
        rest -= jnp.max(jnp.where(open_, before, 0.0))
    return weight[0], index


def first_least(values: Array) -> tuple[Array, Array]:
    """The least value, and the first index that has it."""
    least, index = values.min(), jnp.arange(len(values), dtype=jnp.int32)
    return least, jnp.min(jnp.where(values == least, index, len(values)))
