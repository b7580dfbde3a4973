"""The lattice of a log that records every move, and the values that weigh it.

Each move, and each service or wait of known length, is a gap with one state. At a station of
varying servers, each moment opens a gap whose states are the counts that the line allows.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax.dynamics.arrays import attach_log
from qjax.kernels.rows import Packed, pack_weighed, regrouped
from qjax.lattice.explore import EDGE, GAP, LOAD
from qjax.lattice.lattice import Lattice
from qjax.lattice.weights import ValueIndex, make_table
from qjax.logs.log import Log
from qjax.logs.scales import tied_events
from qjax.model.disciplines import DISCIPLINES
from qjax.model.network import Network
from qjax.model.spec import UNKNOWN, VARYING
from qjax.runtime.padding import offsets, owners, ranks
from qjax.samplers.recorded.queues.layout import Placed
from qjax.samplers.recorded.queues.levels import CELL, most_counts
from qjax.samplers.recorded.queues.moments import CLOSES, ENDS, OPENS
from qjax.samplers.recorded.summed.lines import StandingLines, passes_a_quitter, standing_lines
from qjax.samplers.recorded.summed.rates import (
    FALL,
    FIRST,
    GOES,
    RISE,
    STAYS,
    CountRates,
    EntryIndex,
    make_rates,
)
from qjax.samplers.recorded.visits import Recorded

_MOST_STATES = 4_000_000  # in all, which take about 3 GiB to pack


def why_not_summed(network: Network, log: Log, recorded: Recorded) -> str:
    """What keeps the likelihood from being exact, in words; empty if nothing does."""
    if reason := network.has_memory:
        return reason
    for station in network.staffed(UNKNOWN):
        return f"the number of servers at {network.stations[station]} is unknown"
    for name, own in network.model.stations.items():
        if not DISCIPLINES[own.discipline].unbroken:
            return f"services at {name} are shared or interrupted"
    if recorded.visits["placed"].any():
        return "some tasks were inside at the start"
    if tied_events(log) or recorded.seats["end"].any():
        return "some stamps are tied, which hides their order"
    for placed in recorded.queues.stations if recorded.queues else ():
        name = network.stations[placed.own.station]
        if not placed.own.queues["ordered"].all():
            return f"priorities hide the order of service at {name}"
        if passes_a_quitter(placed.own):
            return f"some tasks at {name} were served ahead of their turn"
    if recorded.warnings:
        return "some rows fit the model only roughly"
    varying = _varying(network, recorded)
    if _counts(varying) * sum(len(own.own.moments) for own in varying) > _MOST_STATES:
        return f"its counts of servers would take over {_MOST_STATES:,} states"
    return ""


class _Piece(NamedTuple):
    """Some gaps, of which the last has one state. Edges may come in any order."""

    run: np.ndarray  # [gap], like the next two
    states: np.ndarray
    length: np.ndarray
    edges: np.ndarray  # [edge, (gap, whether inner, source, target, three entries)]
    load: np.ndarray  # [state, part] entries
    scale: np.ndarray  # [state, part] how often each of those counts


class CountLattice:
    """`why_not_summed` must find nothing. If `apart`, each realization has its own parameters."""

    def __init__(self, network: Network, log: Log, recorded: Recorded, apart: bool = False) -> None:
        self.network, self.log, self.recorded, self.apart = network, log, recorded, apart
        logged, varying = (
            attach_log(network, log, np.zeros(0, np.int64)),
            _varying(network, recorded),
        )
        cell_of, self.rates, self.index = self._cells(varying)
        self.reach = np.zeros(len(network.parameters))  # as `Lattice.reach`
        pieces = [self._settled(logged.arrays.term_factors), *map(self._counted, varying, cell_of)]
        self.gap_run = np.concatenate([piece.run for piece in pieces])
        gaps, edges, self.values = _joined(pieces, self.index.one)
        loads = self.values.of_state, np.zeros(0, LOAD)
        self.lattice = Lattice(logged, gaps, loads[0], edges, loads[1], np.zeros((0, 6), np.int64))

    def pack(self) -> Packed:
        """With a stretch for each realization."""
        packed = pack_weighed(self.lattice, self.values, np.zeros(len(self.gap_run)))
        return regrouped(packed, self.gap_run[self.lattice.stretch_gaps[:-1]])

    def _cells(self, varying: list[Placed]) -> tuple[list[np.ndarray], CountRates, EntryIndex]:
        """For each of those stations, [moment] its cell among the rates'."""
        cells, groups, cell_of = [np.zeros(0, CELL)], [np.zeros(0, np.int64)], []
        for own in (placed.own for placed in varying):
            keys = _runs(own.queues) * self.apart * len(own.cells) + own.moments["value"]
            distinct, which = np.unique(keys, return_inverse=True)
            cell_of.append(which + sum(map(len, cells)))
            groups.append(distinct // len(own.cells))
            cells.append(own.cells[distinct % len(own.cells)])
        sizes = _counts(varying), len(self.log.realizations) if self.apart else 1
        joined = np.concatenate(cells).astype(CELL), np.concatenate(groups)
        return cell_of, *make_rates(self.network, *joined, *sizes)

    def _settled(self, term_factors: np.ndarray) -> _Piece:
        """Arrivals; the ends of stays, with their services; and waits that try a patience."""
        network, path, visits = self.network, self.recorded.path, self.recorded.visits
        station, one = network.place_station[path.place], self.index.one
        start = visits["went"].copy()
        start[self.recorded.holder] = self.recorded.seats["time"]
        start, known = (
            np.minimum(start, visits["went"]),
            ~np.isin(station, network.staffed(VARYING)),
        )
        rate = np.array([place.rate for place in network.places])[path.place]
        patience = _patiences(network)[station]
        first, waits = np.diff(path.task, prepend=-1) != 0, patience >= 0
        quitting = np.full((len(station), 3), one)
        quitting[:, 0] = np.where(visits["quit"], patience, one)
        kinds = (
            (first, term_factors[path.begun_by], rate, 0 * start),
            (slice(None), term_factors[path.ended_by], rate, (visits["went"] - start) * known),
            (waits, quitting, patience, (start - visits["came"]) * known),
        )
        run = self.log.task_realization[path.task]
        run, factors, load, length = (
            np.concatenate(column)
            for column in zip(
                *([a[own] for a in (run, *rest)] for own, *rest in kinds), strict=True
            )
        )
        group, gap = (run * self.apart)[:, None], np.arange(len(run))
        edges = np.column_stack(
            [gap, 0 * gap, 0 * gap, 0 * gap, self.index.extended(group, factors)]
        )
        load = self.index.extended(group, load[:, None])
        return _Piece(run, np.ones_like(gap), length, edges, load, np.ones(load.shape))

    def _counted(self, placed: Placed, cell: np.ndarray) -> _Piece:
        """The gaps of one station of varying servers."""
        own, index = placed.own, self.index
        lines, kind = standing_lines(own, index.counts - 1), own.moments["kind"]
        length = np.maximum(np.diff(own.moments["time"], append=0.0), 0) * (kind != CLOSES)
        # A realization ends in gaps that each merge the states in pairs, down to one. Merging all
        # at once would give every row of the kernel that many edges to a state.
        merges = np.where(kind == CLOSES, np.log2(lines.high - lines.low + 1) + 1, 1).astype(int)
        moment = np.repeat(np.arange(len(kind)), merges)
        closes = kind[moment] == CLOSES
        spare = (lines.high - lines.low)[moment] >> (ranks(moment) + 1) * closes
        gap = owners(offsets(spare + 1))  # by state, like the rest
        state, at = ranks(gap), moment[gap]
        m, before = lines.low[at] + state, np.maximum(gap - 1, 0)

        def edges(
            chosen: np.ndarray, inner: int, source: np.ndarray, entry: np.ndarray
        ) -> np.ndarray:
            chosen = chosen & (source >= 0) & (source <= spare[gap if inner else before])
            columns = gap, inner, source, state, entry, index.one, index.one
            return np.column_stack([np.broadcast_to(own, gap.shape)[chosen] for own in columns])

        def table(which: int, count: np.ndarray) -> np.ndarray:
            return np.asarray(index.table(which, cell[at], count))

        n, same, one = lines.length[at], m - lines.low[moment[before]], np.array(index.one)
        ends, moves = kind[at] == ENDS, length[at] > 0
        served, busy = m > lines.place[at], m <= n + 1  # both with the count as it was
        found = [
            edges(kind[at] == OPENS, 0, 0 * m, table(FIRST, m)),
            edges(~np.isin(kind[at], (OPENS, ENDS, CLOSES)), 0, same, one),
            edges(ends & served, 0, same, np.where(busy, table(STAYS, m), one)),
            edges(ends & (m <= n), 0, same + 1, table(GOES, m + 1)),
            edges(closes[gap], 0, 2 * state, one),
            edges(closes[gap], 0, 2 * state + 1, one),
            edges(moves, 1, state - 1, table(RISE, m - 1)),
            edges(moves & (m >= n), 1, state + 1, table(FALL, m + 1)),
        ]
        parts = [
            (table(RISE, m), np.ones(len(m))),
            (table(FALL, m), m > n),
            (index.tilt(own.station), m / max(length.sum(), 1e-300)),
        ]
        run = _runs(own.queues)
        for rate, tasks in self._exposed(placed, lines, at, m):
            parts.append((index.extended(run[at] * self.apart, rate), tasks))
            self.reach[rate] = max(self.reach[rate], (tasks * length[at]).max())
        self.reach[self.network.index_at("server_pace", own.station)] = 2 * length.max()
        load, scale = (np.column_stack(np.broadcast_arrays(*p)) for p in zip(*parts, strict=True))
        return _Piece(run[moment], spare + 1, length[moment], np.vstack(found), load, scale)

    def _exposed(
        self, placed: Placed, lines: StandingLines, at: np.ndarray, m: np.ndarray
    ) -> list[tuple[int, np.ndarray]]:
        """Each rate, with [state] the tasks that it works on: in service, or else waiting."""
        places = self.recorded.path.place[placed.rows][lines.visits]
        rate = np.array([place.rate for place in self.network.places])[places]
        head, serving = offsets(lines.length)[at], np.minimum(m, lines.length[at])
        found = []
        for own in np.unique(rate).tolist():
            ahead = offsets(rate == own)
            found.append((own, ahead[head + serving] - ahead[head]))
        if (patience := int(_patiences(self.network)[placed.own.station])) >= 0:
            found.append((patience, lines.length[at] - serving))
        return found


def _varying(network: Network, recorded: Recorded) -> list[Placed]:
    stations = recorded.queues.stations if recorded.queues else ()
    return [placed for placed in stations if placed.own.station in network.staffed(VARYING)]


def _counts(varying: list[Placed]) -> int:
    return most_counts(max((placed.own.peak for placed in varying), default=0))


def _patiences(network: Network) -> np.ndarray:
    return np.array([network.index_at("patience_rate", s) for s in range(len(network.stations))])


def _runs(queues: np.ndarray) -> np.ndarray:
    """[moment] its realization."""
    return np.repeat(np.arange(len(queues)), queues["end_moment"] - queues["first_moment"])


def _joined(pieces: list[_Piece], one: int) -> tuple[np.ndarray, np.ndarray, ValueIndex]:
    """The gaps and edges of a `Lattice`, and their values."""
    firsts, width = (
        offsets(np.array([len(p.run) for p in pieces])),
        max(p.load.shape[1] for p in pieces),
    )
    for piece, first in zip(pieces, firsts, strict=False):
        piece.edges[:, 0] += first
    rows = np.vstack([piece.edges for piece in pieces])
    rows = rows[np.argsort(2 * rows[:, 0] + rows[:, 1], kind="stable")]
    gaps, edges = np.zeros(firsts[-1], GAP), np.zeros(len(rows), EDGE)
    edges["source"], edges["target"] = rows[:, 2], rows[:, 3]
    gaps["states"] = np.concatenate([piece.states for piece in pieces])
    gaps["length"] = np.concatenate([piece.length for piece in pieces])
    degrees = np.bincount(2 * rows[:, 0] + rows[:, 1], minlength=2 * len(gaps))
    gaps["opening"], gaps["inner"] = degrees.reshape(-1, 2).T
    gaps["loops"] = gaps["inner"] > 0
    gaps["depth"] = (gaps["states"] - 1) * gaps["loops"]

    load, scale = (
        np.vstack([np.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts])
        for parts in ([piece.load for piece in pieces], [piece.scale for piece in pieces])
    )
    weights, of_edge = _distinct(list(rows[:, 4:].T))
    loads, of_state = _distinct([*load.T, *scale.T])
    which, part = np.nonzero(scale[loads])
    table = make_table(
        (rows[weights, 4:], np.ones(len(weights))),
        (which, load[loads[which], part], scale[loads[which], part]),
        len(loads),
        one,
    )
    return gaps, edges, ValueIndex(table, 1 + of_edge, 1 + len(weights) + of_state)


def _distinct(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind, and [row] its kind."""
    kind = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes, values = pd.factorize(column)
        kind = pd.factorize(kind * len(values) + codes)[0]
    chosen = np.zeros(kind.max() + 1, np.int64)
    chosen[kind] = np.arange(len(kind))
    return chosen, kind.astype(np.int32)
