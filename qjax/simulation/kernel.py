"""The paper's Algorithm 1 (uniformization) as a pure function of padded arrays.

Algorithm 1 draws jumps at a dominating rate Ω, and makes each virtual with probability
1 - |Q_x| / Ω. The virtual jumps before the next real one are geometric in number, so that together
they last an exponential time of rate |Q_x|, whatever Ω is. One draw therefore crosses the whole
run, and a step costs the same however far apart the rates are. Arrivals do not depend on the
state, so their part of the frame is drawn beforehand and merged in here.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qjax.model.network import OUTSIDE

Array = Any  # NumPy on the host, JAX on the device
BLOCK = 32  # Steps that share one key. Changing it changes what a seed gives.
FREE = -1


class Layout(NamedTuple):
    """What all realizations share. No route leads to a padded place."""

    station: Array  # [place]
    rank: Array  # [place]
    target: Array  # [place, route] a place or OUTSIDE


class Rules(NamedTuple):
    """One realization's parameters, and its `Line` at each station."""

    rate: Array  # [place]
    threshold: Array  # [place, route] cumulative probabilities; infinite from the last route on
    seats: Array  # [station]
    capacity: Array  # [station]
    protected: Array  # [station]
    newest_first: Array  # [station]


class Slots(NamedTuple):
    """The tasks inside, each field [slot]. A slot whose `station` is FREE has no effect."""

    station: Array
    place: Array
    position: Array  # in its station's line
    task: Array
    waited: Array  # during this visit


class State(NamedTuple):
    """One realization between two steps."""

    realization: Array  # with `block`, it picks the draws
    block: Array
    time: Array
    arrived: Array  # tasks are numbered in order of arrival
    overflow: Array  # An arrival found no slot: all that follows is void.
    crowd: Array  # [station]
    slots: Slots


class Incoming(NamedTuple):
    """The next arrivals, one more than there are steps. Padding arrives at an infinite time."""

    time: Array
    place: Array


class Jump(NamedTuple):
    """A task moves to `target`, ending a visit in which it `waited`. Padding has task -1."""

    time: Array
    task: Array
    target: Array
    waited: Array


@partial(jax.jit, static_argnames="steps")
def advance(
    key: Array, layout: Layout, rules: Rules, state: State, incoming: Incoming, steps: int
) -> tuple[State, Jump]:
    """Take a batch of realizations up to `steps` further. The jumps are [step, realization]."""
    lanes, first = len(state.time), state.arrived
    step = jax.vmap(partial(_step, layout))

    def draws(realization: Array, block: Array) -> Array:
        own = jax.random.fold_in(jax.random.fold_in(key, realization), block)
        return jax.random.uniform(own, (BLOCK, 3), jnp.float64)

    def upcoming(state: State) -> Incoming:
        return Incoming(*(field[jnp.arange(lanes), state.arrived - first] for field in incoming))

    def unfinished(carry: tuple[Array, State, Jump]) -> Array:
        done, state, _ = carry
        alive = (state.crowd.sum(axis=1) > 0) | jnp.isfinite(upcoming(state).time)
        return (done < steps) & jnp.any(alive & ~state.overflow)

    def one_block(carry: tuple[Array, State, Jump]) -> tuple[Array, State, Jump]:
        done, state, jumps = carry
        uniform = jax.vmap(draws, out_axes=2)(state.realization, state.block)
        state, fresh = lax.scan(
            lambda state, drawn: step(rules, state, upcoming(state), *drawn),
            state,
            (-jnp.log1p(-uniform[:, 0]), uniform[:, 1], uniform[:, 2]),
        )
        jumps = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, done, 0), jumps, fresh
        )
        return done + BLOCK, state._replace(block=state.block + 1), jumps

    real, whole = jnp.zeros((steps, lanes)), jnp.full((steps, lanes), -1, jnp.int32)
    start = (jnp.int32(0), state, Jump(real, whole, whole, real))
    return lax.while_loop(unfinished, one_block, start)[1:]


def _step(
    layout: Layout,
    rules: Rules,
    state: State,
    arrival: Incoming,
    exponential: Array,
    which: Array,
    where: Array,
) -> tuple[State, Jump]:
    """The next real jump: an arrival or the end of a service. An empty network stays as it is."""
    slots = state.slots
    at = jnp.maximum(slots.station, 0)
    served = (slots.station != FREE) & (slots.position < rules.seats[at])
    each = jnp.minimum(1.0, rules.capacity / jnp.clip(state.crowd, 1, rules.seats).astype(float))
    share = jnp.where(served, each[at], 0.0)
    total, finisher = _choose(share * rules.rate[slots.place], which)

    finish = jnp.where(total > 0, state.time + exponential / total, jnp.inf)
    arrives, finishes = arrival.time < finish, (finish <= arrival.time) & (total > 0)
    moves = arrives | finishes
    time = jnp.where(moves, jnp.minimum(finish, arrival.time), state.time)
    waited = slots.waited + (time - state.time) * (1.0 - share)

    index = jnp.arange(len(at), dtype=jnp.int32)
    vacancy = jnp.min(jnp.where(slots.station == FREE, index, len(at)))
    mover = index == jnp.where(arrives, vacancy, jnp.where(finishes, finisher, -1))
    source = slots.place[finisher]
    routed = layout.target[source, jnp.sum(rules.threshold[source] <= where)]
    target = jnp.where(arrives, arrival.place, jnp.where(finishes, routed, OUTSIDE))
    task = jnp.where(arrives, state.arrived, jnp.where(finishes, slots.task[finisher], -1))

    # The task leaves first, so that in a self-loop the next in line takes its server.
    left = jnp.where(finishes, slots.station[finisher], FREE)
    position = slots.position - (
        (slots.station == left) & (slots.position > slots.position[finisher])
    )
    joined = jnp.where(target == OUTSIDE, FREE, layout.station[target])
    in_line = (slots.station == joined) & ~mover
    urgency = layout.rank[slots.place] - layout.rank[target]
    ahead = in_line & (
        (position < rules.protected[joined])
        | (urgency < 0)
        | ((urgency == 0) & ~rules.newest_first[joined])
    )
    slots = Slots(
        jnp.where(mover, joined, slots.station),
        jnp.where(mover, jnp.maximum(target, 0), slots.place),
        jnp.where(mover, jnp.sum(ahead, dtype=jnp.int32), position + (in_line & ~ahead)),
        jnp.where(mover, task, slots.task),
        jnp.where(mover, 0.0, waited),
    )
    stations = jnp.arange(len(state.crowd))
    state = state._replace(
        time=time,
        arrived=state.arrived + arrives,
        overflow=state.overflow | (arrives & (vacancy == len(at))),
        crowd=state.crowd - (stations == left) + (stations == joined),
        slots=slots,
    )
    return state, Jump(time, task, target, waited[finisher])


def _choose(weight: Array, uniform: Array) -> tuple[Array, Array]:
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
        a, b, c, d = level[index]
        # The tests against zero keep rounding from ever choosing an idle slot.
        past = [
            (rest >= a) & (b + c + d > 0),
            (rest >= a + b) & (c + d > 0),
            (rest >= a + b + c) & (d > 0),
        ]
        index = 4 * index + sum(passed.astype(jnp.int32) for passed in past)
        rest -= jnp.where(past[2], a + b + c, jnp.where(past[1], a + b, jnp.where(past[0], a, 0.0)))
    return weight[0], index
