"""The host's side of the paper's step on paths: it indexes the states, and sizes the arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.dynamics.jumps import JUMP
from qjax.dynamics.terms import extend
from qjax.kernels.ffbs import Lanes, lane_lengths, lanes_for, more_room
from qjax.kernels.frames import FramePlan, Frames, Jumps, Needs, step_paths
from qjax.kernels.rows import pad_entries, settle
from qjax.lattice.lattice import Lattice
from qjax.lattice.weights import ValueIndex
from qjax.runtime.devices import kernel
from qjax.runtime.padding import capacity, offsets, owners, padded, ranks

_LEAST = 512  # of any array, so that small logs share one compilation
_REVIEW_EVERY = 100  # steps, after which arrays that have become far too large are given up
_step = kernel(step_paths, static_argnames=("virtual", "lanes"))


class Room(NamedTuple):
    """The capacities of a step."""

    jumps: int
    virtual: int
    lanes: Lanes


class Stepped(NamedTuple):
    """The first two stay on the device."""

    jumps: Jumps
    frames: Frames
    statistics: np.ndarray  # [chain, (COUNT, EXPOSURE), entry], without the arrivals'
    failed: np.ndarray  # [chain] frames whose weights underflowed


class Work(NamedTuple):
    """The shape of a kernel's main loop."""

    steps: int  # in sequence
    numbers: int  # weights of edges, in a typical one of those
    useful: float  # the share of the padded states that are real


class PathStepper:
    """Moves paths through one lattice, on one device. One thread may use it at a time."""

    def __init__(
        self, lattice: Lattice, values: ValueIndex, clamp: float, omega: float, device: Any = None
    ) -> None:
        self.lattice, self.device = lattice, device
        self.live = np.flatnonzero(~lattice.settled)
        self.host, self.edge_entry = _lay_tables(lattice, values, clamp, omega)
        self.entry_edge = np.full(len(self.host.entry_value), -1, np.int32)
        self.entry_edge[self.edge_entry] = np.arange(len(self.edge_entry))
        self.entry_edge[0] = -1  # a virtual jump, which the edges of settled gaps point to as well
        with jax.enable_x64(True):
            self.plan = jax.device_put(self.host, device)
        self.room: Room | None = None
        self.steps = 0

    def step(self, seeds: np.ndarray, jumps: Jumps, theta: np.ndarray) -> Stepped:
        """One call of the kernel. If a frame overflows, it is repeated with larger arrays."""
        entries = pad_entries(extend(theta))
        given = np.column_stack([entries, seeds >> np.uint64(32), seeds & np.uint64(0xFFFFFFFF)])
        room, self.steps = self.room, self.steps + 1
        if room is None or self.steps % _REVIEW_EVERY == 0:
            fresh = self._room_for(theta, jumps.entry.shape[1])
            room = fresh if room is None or 2 * fresh.virtual < room.virtual else room
        room = room._replace(jumps=max(room.jumps, jumps.entry.shape[1]))
        with jax.enable_x64(True):
            given = jax.device_put(given, self.device)
            while True:
                if extra := room.jumps - jumps.entry.shape[1]:
                    wider = Jumps(*(np.pad(part, [(0, 0), (0, extra)]) for part in jumps))
                    jumps = jax.device_put(wider, self.device)
                new, frames, report = _step(self.plan, jumps, given, room.virtual, room.lanes)
                found, needs = np.hsplit(jax.device_get(report), [2 * entries.shape[1]])
                if (larger := self._grown(room, Needs(*needs.max(0)))) == room:
                    break
                room = larger
        self.room, found = room, found.reshape(len(theta), 2, -1)[..., : 2 * theta.shape[1] + 1]
        return Stepped(new, frames, found, Needs(*needs.T).failed.astype(int))

    def upload(self, paths: Sequence[np.ndarray]) -> Jumps:
        """Each chain's jumps through the lattice, as the kernel holds them."""
        paths = [path[self.edge_entry[path["edge"]] > 0] for path in paths]
        most = max(map(len, paths))
        size = self.room.jumps if self.room else 0
        if size <= most:
            size = capacity(most + 0.2 * (most - len(self.live)) + 4 * most**0.5, _LEAST)
        entry = np.array([padded(self.edge_entry[path["edge"]], size) for path in paths])
        offset = np.array([padded(path["offset"], size) for path in paths])
        with jax.enable_x64(True):
            return jax.device_put(Jumps(entry, offset), self.device)

    def download(self, jumps: Jumps) -> list[np.ndarray]:
        """The inverse of `upload`."""
        lattice, paths = self.lattice, []
        settled = lattice.gap_edges[:-1][lattice.settled]
        for entry, offset in zip(*jax.device_get(jumps), strict=True):
            edge = np.append(self.entry_edge[entry[entry > 0]], settled)
            order = np.argsort(lattice.edge_gap[edge], kind="stable")
            path, edge = np.zeros(len(edge), JUMP), edge[order]
            path["edge"], path["gap"] = edge, lattice.gaps["origin"][lattice.edge_gap[edge]]
            path["offset"] = padded(offset[entry > 0], len(edge))[order]
            for name in ("step", "term", "option"):
                path[name] = lattice.edges[name][edge]
            paths.append(path)
        return paths

    def work(self, frames: Frames) -> Work:
        """What the filter did in the latest step."""
        assert self.room is not None
        lanes, size = self.room.lanes, self.host.gap_size[np.asarray(frames.gap)]
        lengths = np.array([lane_lengths(own, lanes) for own in size])
        together = lanes.number > 1
        steps = int(lengths.max() if together else lengths.sum())
        cells = lanes.tile * (lengths.size if together else 1)
        return Work(steps, cells * lanes.degree, float(size.sum() / max(steps * cells, 1)))

    def _room_for(self, theta: np.ndarray, jumps: int) -> Room:
        """A guess that seldom overflows, since each new size costs a compilation."""
        plan = self.host
        values = np.max([plan.table.evaluate(row) for row in theta], axis=0)
        top = np.zeros(len(plan.gap_size))
        np.maximum.at(top, plan.state_gap, values[plan.state_value])
        inner = (plan.omega * top + plan.gap_tick_rate) * plan.gap_length * (plan.gap_inner > 0)
        more_room(inner.sum(), len(self.live))
        own, degree = slice(1, len(self.live) + 1), len(plan.entry_value) // len(plan.row_state)
        lanes = lanes_for(plan.gap_size[own], 1 + inner[own], degree, len(theta))
        return Room(jumps, capacity(inner.sum() + 4 * inner.sum() ** 0.5, 2 * _LEAST), lanes)

    def _grown(self, room: Room, needs: Needs) -> Room:
        """Each of these needs is known only once those before it are met."""
        if not needs.virtual <= room.virtual:
            return room._replace(virtual=capacity(0.65 * more_room(needs.virtual, len(self.live))))
        if needs.steps > room.lanes.steps:
            return room._replace(lanes=room.lanes._replace(steps=capacity(1.5 * needs.steps)))
        if needs.jumps > room.jumps:
            return room._replace(jumps=capacity(1.2 * needs.jumps))
        return room


def _lay_tables(
    lattice: Lattice, values: ValueIndex, clamp: float, omega: float
) -> tuple[FramePlan, np.ndarray]:
    """The kernel's arrays, and [edge] its entry, which is 0 in a settled gap."""
    live, own = ~lattice.settled, np.flatnonzero(~lattice.settled[lattice.edge_gap])
    gaps, edges, inner = lattice.gaps[live], lattice.edges[own], lattice.edge_is_inner[own]
    gap, size, moves = np.cumsum(live)[lattice.edge_gap[own]] - 1, gaps["states"], gaps["inner"] > 0
    gap_states, gap_rows = offsets(size), 1 + offsets(size * (1 + moves))
    row = gap_rows[gap] + inner * size[gap] + edges["target"]
    column = ranks(row) + inner
    degree, rows = max(int(column.max(initial=0)) + 1, 3), capacity(gap_rows[-1], _LEAST)
    edge_entry = np.zeros(len(lattice.edges), np.int32)
    edge_entry[own] = entry = row * degree + column

    row_gap = owners(gap_rows)
    row_is_inner, row_state = np.divmod(
        np.arange(len(row_gap)) + 1 - gap_rows[row_gap], size[row_gap]
    )
    source, value, label = np.zeros((3, rows * degree), np.int32)
    source[degree::degree][: len(row_gap)] = row_state * row_is_inner  # A virtual jump stays.
    source[entry], value[entry] = edges["source"], values.of_edge[own]
    option = edges["option"].astype(np.int64)
    move = edges["step"].astype(np.int64) * len(lattice.logged.arrays.term_factors) + edges["term"]
    move = move * (2 * np.abs(option).max(initial=0) + 1) + option
    label[entry] = 1 + np.unique(move, return_inverse=True)[1]

    def after_padding(array: np.ndarray, kind: type = np.int32) -> np.ndarray:
        return padded(np.append(0, array).astype(kind), capacity(len(array) + 1, _LEAST))

    settled = settle(lattice, values)
    plan = FramePlan(
        table=values.table,
        settled=np.array([settled.counts, settled.exposure]),
        omega=np.array(float(omega)),
        clamp=np.array(float(clamp)),
        gap_length=after_padding(gaps["length"], float),
        gap_size=after_padding(size),
        gap_opening=after_padding(gap_rows[:-1] * degree),
        gap_inner=after_padding((gap_rows[:-1] + size) * degree * moves),
        gap_tick_rate=after_padding(lattice.logged.arrays.gap_boost[gaps["origin"], 0], float),
        state_gap=after_padding(1 + owners(gap_states)),
        state_value=after_padding(values.of_state[np.repeat(live, lattice.gaps["states"])]),
        row_state=after_padding(1 + gap_states[row_gap] + row_state),
        row_is_inner=after_padding(row_is_inner, bool),
        entry_source=source,
        entry_value=value,
        entry_label=label,
    )
    return plan, edge_entry
