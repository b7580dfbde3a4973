"""The parts of the simulator's step that a real day needs: changing servers, patience and room.

Every task has random numbers of its own, so two scenarios give it the same work, patience and
route. A varying count is uniformized: the host draws the times at which it may move.
"""

import jax
import jax.numpy as jnp

from qjax.dynamics.simulation.draws import at, first_least, try_work, uniforms
from qjax.dynamics.simulation.state import (
    ARRIVES,
    FREE,
    GIVES_UP,
    STAFFING,
    TURNED_AWAY,
    Array,
    DayRules,
    Incoming,
    Jump,
    Slots,
    Staff,
    State,
    Waits,
)
from qjax.model.disciplines import Line
from qjax.model.laws import Form
from qjax.model.network import OUTSIDE
from qjax.model.varying import chance_to_go, log_odds_of_more


def or_gives_up(slots: Slots, due: Array) -> Array:
    """[slot] when its stay ends, if its service would at `due`."""
    assert slots.waits is not None
    return jnp.minimum(due, slots.waits.deadline)


def stream_of(slots: Slots, slot: Array, arrival: Incoming, arrives: Array) -> Array:
    """That of the task which moves, or of the change of servers."""
    assert slots.waits is not None
    assert arrival.details is not None
    return jnp.where(arrives, arrival.details.stream, at(slots.waits.stream, slot))


def as_it_turns_out(rules: DayRules, state: State, arrival: Incoming, jump: Jump) -> Jump:
    """An arrival may be a change of servers or find no room, and a stay may end unserved."""
    assert arrival.details is not None
    arrives = jump.way == ARRIVES
    way = jnp.where(arrives & (at(state.crowd >= rules.room, jump.joined)), TURNED_AWAY, jump.way)
    way = jnp.where(arrives & (arrival.details.station != FREE), STAFFING, way)
    way = jnp.where((jump.left != FREE) & (at(state.slots.share, jump.slot) == 0), GIVES_UP, way)
    return jump._replace(
        way=way,
        joined=jnp.where(way < ARRIVES, FREE, jump.joined),
        target=jnp.where(way < ARRIVES, OUTSIDE, jump.target),
    )


def staff_after(
    rules: DayRules, state: State, arrival: Incoming, jump: Jump, stream: Array
) -> tuple[Array, Staff]:
    """The counts after a jump, before any free server has taken a task."""
    assert state.staff is not None
    assert arrival.details is not None
    (count, seated, level), (_, station, new, chance) = state.staff, arrival.details
    stations = jnp.arange(len(count))
    changes = (stations == station) & (jump.way == STAFFING)
    finishes = (stations == jump.left) & (jump.way >= 0)
    stream, (whim,) = uniforms(stream, 1)
    level, idle = jnp.where(changes, new, level), count > state.crowd
    rises = chance < jax.nn.sigmoid(log_odds_of_more(count, level, rules.variance))
    falling = jax.nn.sigmoid(-log_odds_of_more(count - 1, level, rules.variance))
    goes = ~idle & (whim < chance_to_go(2 * rules.pace * falling, count, rules.service))
    varied = (
        count + (changes & rises) - (changes & idle & (1 - chance < falling)) - (finishes & goes)
    )
    count = jnp.where(rules.pace > 0, varied, jnp.where(changes, new.astype(count.dtype), count))
    return stream, Staff(count, jnp.where(rules.unbroken, seated - finishes, 0), level)


def lines_for(lines: Line, staff: Staff) -> Line:
    """From the lines of one server."""
    servers = jnp.maximum(staff.count, staff.seated)
    return Line._make([*(jnp.where(field == 1, servers, field) for field in lines[:3]), *lines[3:]])


def with_patience(
    rules: DayRules, state: State, mover: Array, jump: Jump, rejected: Array
) -> tuple[State, Array]:
    """The mover keeps its stream and gets a deadline. Also whether that draw is accepted."""
    waits, stream, patience, accepted = (
        state.slots.waits,
        state.stream,
        jnp.asarray(jnp.inf),
        jnp.bool(True),
    )
    assert waits is not None
    stream = uniforms(stream, 1)[0]
    if rules.patience is not None:
        form = Form(None, *(at(field, jump.joined) for field in rules.patience.form[1:]))
        draw, accepted = try_work(stream, rejected, form)
        mean = at(rules.patience.mean, jump.joined)
        patience = jnp.where(mean < jnp.inf, jnp.maximum(draw, 1e-300) * mean, jnp.inf)
        accepted |= mean == jnp.inf
    own = Waits(stream, jump.time, jump.time + patience)
    waits = Waits._make(jnp.where(mover, new, old) for new, old in zip(own, waits, strict=True))
    return state._replace(slots=state.slots._replace(waits=waits)), accepted


def staffing_change(
    before: State, arrival: Incoming, jump: Jump, option: Array
) -> tuple[Array, Array]:
    """The station at which a server may have come free, and the `option` of `Moves`."""
    assert before.staff is not None
    assert arrival.details is not None
    station, changes = arrival.details.station, jump.way == STAFFING
    count = at(before.staff.count, station)
    return jnp.where(changes, station, jump.left), jnp.where(changes, count, option)


def seat(
    rules: DayRules, state: State, served: Array, station: Array, way: Array, stream: Array
) -> State:
    """Let a station's free server take a task. Counts rise one at a time, so there is just one."""
    assert state.staff is not None
    slots, first = state.slots, at(state.staff.seated, station)
    assert slots.waits is not None
    waiting = (slots.station == station) & (slots.position >= first) & (at(served, station) > first)
    position = slots.position
    if rules.choices is not None:
        rule, point = uniforms(stream ^ jnp.uint64(0x5851F42D4C957F2D), 2)[1]
        oldest = at(position, first_least(jnp.where(waiting, slots.waits.entered, jnp.inf))[1])
        anyone = first + (point * (at(state.crowd, station) - first)).astype(jnp.int32)
        head, either = at(rules.choices, station)
        chosen = jnp.where(rule < head, first, jnp.where(rule < either, oldest, anyone))
        moved = jnp.where(position == chosen, first, position + (position < chosen))
        position = jnp.where(waiting, moved, position)
    # When an unseen server came is the same to a log as when it began, so it has no pick-up.
    fresh = waiting & (position == first) & (way == STAFFING) & (at(rules.pace, station) > 0)
    spared = jnp.where(fresh, slots.pickup, 0.0)
    slots = slots._replace(
        position=position,
        needed=slots.needed - spared,
        waited=slots.waited - spared,
        pickup=slots.pickup - spared,
    )
    return state._replace(slots=slots, staff=state.staff._replace(seated=served))
