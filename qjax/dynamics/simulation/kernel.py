"""The paper's Algorithm 1 (uniformization) as a pure function of padded arrays.

Algorithm 1 draws jumps at a dominating rate Ω, and makes each virtual with probability
1 - |Q_x| / Ω. The virtual jumps before the next real one are geometric in number, so that together
they last an exponential time of rate |Q_x|, whatever Ω is. One draw therefore crosses the whole
run, and a step costs the same however far apart the rates are. Arrivals do not depend on the
state, so their part of the frame is drawn beforehand and merged in here.

A service of another law has a memory, and so stays out of that race. Its work is drawn as its stay
begins, and it ends when that is used up.

`day` adds changing servers, patience and room.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qjax.dynamics.simulation import day
from qjax.dynamics.simulation.draws import at, choose, first_least, try_work, uniforms
from qjax.dynamics.simulation.state import (
    ARRIVES,
    FREE,
    Array,
    BeyondMarkov,
    Incoming,
    Jump,
    Moves,
    Places,
    Rules,
    Slots,
    State,
)
from qjax.model.disciplines import OUT_OF_TURN, Line, in_service, keeps_ahead, out_of_turn, share
from qjax.model.laws import Form
from qjax.model.network import OUTSIDE
from qjax.runtime.devices import as_one_function


class _Needs(NamedTuple):
    """What is drawn for a stay as it begins."""

    work: Array  # with a mean of 1
    pickup: Array
    option: Array
    accepted: Array


@partial(jax.jit, static_argnames="steps")
def advance(
    places: Places, rules: Rules, state: State, incoming: Incoming, steps: int
) -> tuple[State, Moves]:
    """Take a batch of realizations up to `steps` further. The jumps are [step, realization]."""
    lanes, first = len(state.time), state.arrived

    def upcoming(state: State) -> Incoming:
        return jax.tree.map(lambda field: jax.vmap(at)(field, state.arrived - first), incoming)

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
    widest = state.slots.needed.size * (rules.beyond is not None or lanes > 256)
    run = partial(lax.while_loop, unfinished, step)
    return as_one_function(lambda start: run(start)[1:], start, widest=widest)


def _step(places: Places, rules: Rules, state: State, arrival: Incoming) -> tuple[State, Moves]:
    """The next real jump: an arrival or the end of a stay. An empty network stays as it is."""
    before, slots, lines = state, state.slots, rules.lines
    stream, jump = _next_jump(places, rules, state, arrival)
    time, way, slot, left, joined, target = jump
    arrives, elapsed = way == ARRIVES, time - state.time
    index = jnp.arange(len(slots.share), dtype=jnp.int32)
    vacancy = jnp.min(jnp.where(slots.station == FREE, index, len(index)))
    mover = index == jnp.where(arrives, vacancy, jnp.where(left != FREE, slot, -1))
    task = jnp.where(left != FREE, at(slots.task, slot), state.arrived)
    stations = jnp.arange(len(state.crowd))
    crowd = state.crowd - (stations == left) + (stations == joined)
    waited = slots.waited + elapsed * (1.0 - slots.share)
    if rules.day is not None:
        stream, staff = day.staff_after(rules.day, state, arrival, jump, stream)
        lines, state = day.lines_for(lines, staff), state._replace(staff=staff)
    branch = stream

    # The task leaves first, so that in a self-loop the next in line takes its server.
    behind = (slots.station == left) & (slots.position > at(slots.position, slot))
    position, rank, line = slots.position - behind, at(places.rank, target), _line(lines, joined)
    in_line = (slots.station == joined) & ~mover
    spot = jnp.max(
        jnp.where(in_line & keeps_ahead(line, position, slots.rank, rank), position + 1, 0)
    )
    rate, needed, needs = at(rules.rate, target), slots.needed, _Needs(1.0, 0.0, jnp.int32(0), True)
    if rules.beyond is not None:
        stream, needs = _draw_needs(rules.beyond, target, stream, state.rejected)
        anywhere = out_of_turn(line, in_line.sum(), needs.option.astype(jnp.int64))
        spot = jnp.where(needs.option > 0, anywhere.astype(jnp.int32), spot)
        needed = jnp.where(mover, needs.pickup + needs.work / rate, needed - elapsed * slots.share)
        rate = 0.0 if rules.day else jnp.where(at(rules.beyond.remembers, target), 0.0, rate)
    state = state._replace(
        stream=stream,
        time=time,
        arrived=state.arrived + ((left == FREE) & (way < 0)),
        overflow=state.overflow | (arrives & (vacancy == len(index))),
        rejected=jnp.int32(0),
        crowd=crowd,
        slots=slots._replace(
            station=jnp.where(mover, joined, slots.station),
            place=jnp.where(mover, target, slots.place),
            position=jnp.where(mover, spot, position + (in_line & (position >= spot))),
            task=jnp.where(mover, task, slots.task),
            rank=jnp.where(mover, rank, slots.rank),
            rate=jnp.where(mover, rate, slots.rate),
            waited=jnp.where(mover, needs.pickup, waited),
            pickup=slots.pickup
            if rules.beyond is None
            else jnp.where(mover, needs.pickup, slots.pickup),
            needed=needed,
        ),
    )
    served, changed, option, accepted = in_service(lines, crowd), left, needs.option, needs.accepted
    if rules.day is not None:
        state, drawn = day.with_patience(rules.day, state, mover, jump, before.rejected)
        changed, option = day.staffing_change(before, arrival, jump, option)
        state, accepted = day.seat(rules.day, state, served, changed, way, branch), accepted & drawn
    state = state._replace(slots=_with_shares(state.slots, lines, served, (changed, joined)))
    if rules.beyond is not None:
        # A rejected draw voids the step, which is made again alike but for that draw. In a batch,
        # a loop of its own would hold up every realization.
        again = before._replace(rejected=before.rejected + 1)
        state = jax.tree.map(partial(jnp.where, accepted), state, again)
    task = jnp.where(accepted & ((left != FREE) | (way < 0)), task, -1)
    return state, Moves(time, task, way, at(waited, slot), at(slots.pickup, slot), option)


def _next_jump(places: Places, rules: Rules, state: State, arrival: Incoming) -> tuple[Array, Jump]:
    """With the random stream from which the mover's needs are then drawn."""
    slots, stream, finish = state.slots, state.stream, jnp.asarray(jnp.inf)
    if rules.day is None:
        stream, (when, which, where) = uniforms(stream, 3)
        total, slot = choose(slots.share * slots.rate, which)
        finish = jnp.where(total > 0, state.time - jnp.log(when) / total, jnp.inf)
    if rules.beyond is not None:
        timed = (slots.share > 0) & (slots.rate == 0)
        due = jnp.where(timed, state.time + jnp.maximum(slots.needed, 0) / slots.share, jnp.inf)
        soonest, first = first_least(due if rules.day is None else day.or_gives_up(slots, due))
        slot = first if rules.day else jnp.where(soonest < finish, first, slot)
        finish = jnp.minimum(finish, soonest)
    arrives, ends = arrival.time < finish, (finish <= arrival.time) & (finish < jnp.inf)
    if rules.day is not None:
        stream, (where,) = uniforms(day.stream_of(slots, slot, arrival, arrives), 1)
    source = jnp.maximum(at(slots.place, slot), 0)
    choice = jnp.sum(at(rules.threshold, source) <= where, dtype=jnp.int32)
    routed = at(at(places.target, source), choice)
    target = jnp.where(arrives, arrival.place, jnp.where(ends, routed, OUTSIDE))
    jump = Jump(
        time=jnp.where(arrives | ends, jnp.minimum(finish, arrival.time), state.time),
        way=jnp.where(arrives, ARRIVES, source * places.target.shape[1] + choice),
        slot=slot,
        left=jnp.where(ends, at(slots.station, slot), FREE),
        joined=jnp.where(target == OUTSIDE, FREE, at(places.station, target)),
        target=target,
    )
    return stream, jump if rules.day is None else day.as_it_turns_out(
        rules.day, state, arrival, jump
    )


def _draw_needs(
    beyond: BeyondMarkov, target: Array, stream: Array, rejected: Array
) -> tuple[Array, _Needs]:
    form = Form(None, *(at(field, target) for field in beyond.form[1:]))
    stream, (turn, point) = uniforms(stream, 2)
    work, accepted = try_work(stream, rejected, form)
    in_turn = turn < at(beyond.strictness, target)
    option = jnp.where(in_turn, 0, ((1 + point) * OUT_OF_TURN).astype(jnp.int32))
    if beyond.pickups is None:
        return stream, _Needs(work, 0.0, option, accepted)
    chance, mean, shape = (at(field, target) for field in beyond.pickups)
    stream, (slow,) = uniforms(stream, 1)
    pickup, drawn = try_work(stream, rejected, Form(None, shape - 1, 0.0, shape, 1.0))
    return stream, _Needs(
        work, jnp.where(slow < chance, pickup * mean, 0.0), option, accepted & drawn
    )


def _with_shares(slots: Slots, lines: Line, served: Array, stations: tuple[Array, ...]) -> Slots:
    """Those at the stations whose lines have changed."""
    each, shares = share(lines, served), slots.share
    for station in stations:
        own = jnp.where(slots.position < at(served, station), at(each, station), 0.0)
        shares = jnp.where(slots.station == station, own, shares)
    shares = jnp.where(slots.station == FREE, 0.0, shares)
    waits = slots.waits and slots.waits._replace(
        deadline=jnp.where((shares > 0) | (slots.station == FREE), jnp.inf, slots.waits.deadline)
    )
    return slots._replace(share=shares, waits=waits)


def _line(lines: Line, station: Array) -> Line:
    return Line(*(at(field, station) for field in lines[:-1]))  # `loose` goes unread.
