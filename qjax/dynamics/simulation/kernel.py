"""The paper's Algorithm 1 (uniformization) as a pure function of padded arrays.

Algorithm 1 draws jumps at a dominating rate Ω, and makes each virtual with probability
1 - |Q_x| / Ω. The virtual jumps before the next real one are geometric in number, so that together
they last an exponential time of rate |Q_x|, whatever Ω is. One draw therefore crosses the whole
run, and a step costs the same however far apart the rates are. Arrivals do not depend on the
state, so their part of the frame is drawn beforehand and merged in here.

A service of another law has a memory, and so stays out of that race. Its work is drawn as its stay
begins, and it ends when that is used up.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qjax.model.disciplines import OUT_OF_TURN, Line, in_service, keeps_ahead, out_of_turn, share
from qjax.model.laws import Form
from qjax.model.network import OUTSIDE
from qjax.runtime.devices import as_one_function

Array = Any  # NumPy on the host, JAX on the device
FREE = -1


class Places(NamedTuple):
    """What all realizations share. No route leads to a padded place."""

    station: Array  # [place]
    rank: Array  # [place]
    target: Array  # [place, route] a place or OUTSIDE


class Rules(NamedTuple):
    """One realization's parameters, and its `Line` at each station."""

    rate: Array  # [place]
    threshold: Array  # [place, route] cumulative probabilities; infinite from the last route on
    lines: Line  # each field [station]
    beyond: "BeyondMarkov | None"  # None leaves its part out of the kernel


class BeyondMarkov(NamedTuple):
    """Each field is [place]."""

    remembers: Array  # whether its service is not exponential
    form: Form
    strictness: Array  # 1 where the line is not loose
    pickups: "Pickups | None"


class Pickups(NamedTuple):
    """Each field is [place]. A pick-up is 0, or with the chance `share` a gamma."""

    share: Array
    mean: Array  # of the gamma
    shape: Array


class Slots(NamedTuple):
    """The tasks inside, each field [slot]. A slot whose `station` is FREE has no effect."""

    station: Array
    place: Array
    position: Array  # in its station's line
    task: Array
    rank: Array
    rate: Array
    share: Array  # of a server; 0 in a free slot
    waited: Array  # during this stay, with its whole pick-up
    pickup: Array
    needed: Array  # the work still to do, where that was drawn; then `rate` is 0


class State(NamedTuple):
    """One realization between two steps."""

    realization: Array
    stream: Array  # the state of its own random numbers
    time: Array
    arrived: Array  # tasks are numbered in order of arrival
    overflow: Array  # An arrival found no slot: all that follows is void.
    rejected: Array  # draws of work, since the last jump
    crowd: Array  # [station]
    slots: Slots


class Incoming(NamedTuple):
    """The next arrivals, one more than there are steps. Padding arrives at an infinite time."""

    time: Array
    place: Array


class Moves(NamedTuple):
    """A task arrives, or ends a stay in which it `waited`. Padding has task -1."""

    time: Array
    task: Array
    way: Array  # the cell of `Places.target` that it took, counted by rows, or -1 for an arrival
    waited: Array
    pickup: Array  # of the stay that ends
    option: Array  # with which it joined the next line


@partial(jax.jit, static_argnames="steps")
def advance(
    places: Places, rules: Rules, state: State, incoming: Incoming, steps: int
) -> tuple[State, Moves]:
    """Take a batch of realizations up to `steps` further. The jumps are [step, realization]."""
    lanes, first = len(state.time), state.arrived

    def upcoming(state: State) -> Incoming:
        return Incoming(*(jax.vmap(_at)(field, state.arrived - first) for field in incoming))

    def unfinished(carry: tuple[Array, State, Moves]) -> Array:
        done, state, _ = carry
        alive = (state.crowd.sum(axis=1) > 0) | jnp.isfinite(upcoming(state).time)
        return (done < steps) & jnp.any(alive & ~state.overflow)

    def step(carry: tuple[Array, State, Moves]) -> tuple[Array, State, Moves]:
        done, state, jumps = carry
        state, jump = jax.vmap(partial(_step, places))(rules, state, upcoming(state))
        record = partial(lax.dynamic_update_index_in_dim, index=done, axis=0)
        return done + 1, state, jax.tree.map(record, jumps, jump)

    real, whole = jnp.zeros((steps, lanes)), jnp.full((steps, lanes), -1, jnp.int32)
    start = jnp.int32(0), state, Moves(real, whole, whole, real, real, whole)
    widest = state.slots.needed.size * (rules.beyond is not None)
    run = partial(lax.while_loop, unfinished, step)
    return as_one_function(lambda start: run(start)[1:], start, widest=widest)


def _step(places: Places, rules: Rules, state: State, arrival: Incoming) -> tuple[State, Moves]:
    """The next real jump: an arrival or the end of a service. An empty network stays as it is."""
    before, slots = state, state.slots
    stream, (when, which, where) = _uniforms(state.stream, 3)
    total, finisher = _choose(slots.share * slots.rate, which)

    finish = jnp.where(total > 0, state.time - jnp.log(when) / total, jnp.inf)
    if rules.beyond is not None:
        timed = (slots.share > 0) & (slots.rate == 0)
        due = jnp.where(timed, state.time + jnp.maximum(slots.needed, 0) / slots.share, jnp.inf)
        first = jnp.min(jnp.where(due == due.min(), jnp.arange(len(due)), len(due)))
        finisher = jnp.where(due.min() < finish, first.astype(jnp.int32), finisher)
        finish = jnp.minimum(finish, due.min())
    arrives, finishes = arrival.time < finish, (finish <= arrival.time) & (finish < jnp.inf)
    moves = arrives | finishes
    time = jnp.where(moves, jnp.minimum(finish, arrival.time), state.time)
    waited = slots.waited + (time - state.time) * (1.0 - slots.share)

    index = jnp.arange(len(waited), dtype=jnp.int32)
    vacancy = jnp.min(jnp.where(slots.station == FREE, index, len(index)))
    mover = index == jnp.where(arrives, vacancy, jnp.where(finishes, finisher, -1))
    source = _at(slots.place, finisher)
    choice = jnp.sum(_at(rules.threshold, source) <= where, dtype=jnp.int32)
    routed = _at(_at(places.target, source), choice)
    target = jnp.where(arrives, arrival.place, jnp.where(finishes, routed, OUTSIDE))
    task = jnp.where(arrives, state.arrived, jnp.where(finishes, _at(slots.task, finisher), -1))
    left = jnp.where(finishes, _at(slots.station, finisher), FREE)
    joined = jnp.where(target == OUTSIDE, FREE, _at(places.station, target))
    stations = jnp.arange(len(state.crowd))
    crowd = state.crowd - (stations == left) + (stations == joined)

    # The task leaves first, so that in a self-loop the next in line takes its server.
    behind = (slots.station == left) & (slots.position > _at(slots.position, finisher))
    position, rank = slots.position - behind, _at(places.rank, target)
    in_line = (slots.station == joined) & ~mover
    ahead = in_line & keeps_ahead(_line(rules, joined), position, slots.rank, rank)
    spot = jnp.max(jnp.where(ahead, position + 1, 0))
    rate, needed, option = _at(rules.rate, target), slots.needed, jnp.int32(0)
    pickup: Array = 0.0
    if rules.beyond is not None:
        remembers, strictness = (
            _at(rules.beyond.remembers, target),
            _at(rules.beyond.strictness, target),
        )
        form = Form(None, *(_at(field, target) for field in rules.beyond.form[1:]))
        stream, (turn, point) = _uniforms(stream, 2)
        work, accepted = _try_work(stream, state.rejected, form)
        option = jnp.where(turn < strictness, 0, ((1 + point) * OUT_OF_TURN).astype(jnp.int32))
        anywhere = out_of_turn(_line(rules, joined), in_line.sum(), option.astype(jnp.int64))
        spot = jnp.where(option > 0, anywhere.astype(jnp.int32), spot)
        if rules.beyond.pickups is not None:
            chance, mean, shape = (_at(field, target) for field in rules.beyond.pickups)
            stream, (slow,) = _uniforms(stream, 1)
            pickup, drawn = _try_work(
                stream, state.rejected, Form(None, shape - 1, 0.0, shape, 1.0)
            )
            pickup, accepted = jnp.where(slow < chance, pickup * mean, 0.0), accepted & drawn
        needed = jnp.where(mover, pickup + work / rate, needed - (time - state.time) * slots.share)
        rate = jnp.where(remembers, 0.0, rate)
    position = jnp.where(mover, spot, position + (in_line & (position >= spot)))
    station = jnp.where(mover, joined, slots.station)

    served = in_service(rules.lines, crowd)
    each, shares = share(rules.lines, served), slots.share
    for changed in (left, joined):
        own = jnp.where(position < _at(served, changed), _at(each, changed), 0.0)
        shares = jnp.where(station == changed, own, shares)
    state = state._replace(
        stream=stream,
        time=time,
        arrived=state.arrived + arrives,
        overflow=state.overflow | (arrives & (vacancy == len(index))),
        rejected=jnp.int32(0),
        crowd=crowd,
        slots=Slots(
            station,
            jnp.where(mover, target, slots.place),
            position,
            jnp.where(mover, task, slots.task),
            jnp.where(mover, rank, slots.rank),
            jnp.where(mover, rate, slots.rate),
            jnp.where(station == FREE, 0.0, shares),
            jnp.where(mover, pickup, waited),
            slots.pickup if rules.beyond is None else jnp.where(mover, pickup, slots.pickup),
            needed,
        ),
    )
    if rules.beyond is not None:
        # A rejected draw voids the step, which is made again alike but for that draw. In a batch,
        # a loop of its own would hold up every realization.
        again = before._replace(rejected=before.rejected + 1)
        state = jax.tree.map(partial(jnp.where, accepted), state, again)
        task = jnp.where(accepted, task, -1)
    way = jnp.where(arrives, -1, source * places.target.shape[1] + choice)
    return state, Moves(time, task, way, _at(waited, finisher), _at(slots.pickup, finisher), option)


def _try_work(stream: Array, rejected: Array, form: Form) -> tuple[Array, Array]:
    """A draw with a mean of 1, and whether it is accepted. Gammas are by Marsaglia and Tsang."""
    branch = stream ^ ((rejected.astype(jnp.uint64) + 1) << 32)  # a stream for this try alone
    radius, angle, level, uniform = _uniforms(branch * jnp.uint64(0xD1342543DE82EF95), 4)[1]
    normal = jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle)
    shape = jnp.where(form.square > 0, 1.0, (form.linear + 1) / form.power)
    middle = shape + 2 / 3  # for one more than the shape, which `uniform` then takes back
    cube = (1 + normal / jnp.sqrt(9 * middle)) ** 3
    accepted = jnp.log(level) < normal**2 / 2 + middle * (1 - cube + jnp.log(cube))
    powered = (jnp.log(middle * cube / form.scale) + jnp.log(uniform) / shape) / form.power
    logged = (form.linear + 1 + normal * jnp.sqrt(2 * form.square)) / (2 * form.square)
    return jnp.exp(jnp.where(form.square > 0, logged, powered)), accepted | (form.square > 0)


def _line(rules: Rules, station: Array) -> Line:
    return Line(*(_at(field, station) for field in rules.lines[:-1]))  # `loose` goes unread.


def _at(array: Array, index: Array) -> Array:
    """A row. FREE and OUTSIDE read the first, which the caller ignores."""
    return jnp.take(array, index, axis=0, mode="clip")


def _uniforms(stream: Array, count: int) -> tuple[Array, list[Array]]:
    """Draws between 0 and 1 by SplitMix64 (Steele, Lea and Flood, 2014).

    On a CPU `jax.random` is a loop of its own, which doubled the cost of compiling and of a step.
    """
    draws = []
    for _ in range(count):
        bits = stream = stream + jnp.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> 30)) * jnp.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> 27)) * jnp.uint64(0x94D049BB133111EB)
        draws.append((((bits ^ (bits >> 31)) >> 12).astype(float) + 0.5) * 2.0**-52)
    return stream, draws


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
        row = _at(level, index)
        a, b, c, _ = row
        before = jnp.stack([0.0, a, a + b, a + b + c])
        # The last branch that starts in time and has weight: rounding never picks an idle slot.
        open_ = (before <= rest) & (row > 0)
        index = 4 * index + jnp.max(jnp.where(open_, jnp.arange(4, dtype=jnp.int32), 0))
        rest -= jnp.max(jnp.where(open_, before, 0.0))
    return weight[0], index
