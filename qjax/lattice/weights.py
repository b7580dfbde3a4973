"""The few distinct numbers that weigh a lattice, and how they follow from the parameters.

Many edges share one weight and many states one service rate. Each distinct number is a *value*,
and the packed arrays hold indices of values. Value 0 is zero, which makes padding harmless.
"""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.terms import extend
from qjax.lattice.lattice import Lattice
from qjax.lattice.series import truncation
from qjax.runtime.compiled import inlined
from qjax.runtime.padding import offsets, owners, padded, power_of_two


class WeightTable(NamedTuple):
    """Each value is a sum of parts. A part is a scale times three entries of `extend(theta)`.

    With parameters for each realization, those vectors stand end to end.
    """

    value: np.ndarray  # [part], sorted
    scale: np.ndarray  # [part]
    factors: np.ndarray  # [part, 3]

    def evaluate(self, theta: np.ndarray) -> np.ndarray:
        """[value] the values at one parameter vector, or one for each realization, on the host."""
        parts = self.scale * extend(theta).ravel()[self.factors].prod(-1)
        return np.bincount(self.value, parts, len(self.value))


class ValueIndex(NamedTuple):
    """A table of values, and the value of each edge and state of its lattice."""

    table: WeightTable
    of_edge: np.ndarray
    of_state: np.ndarray


def index_values(lattice: Lattice, by_realization: bool = False) -> ValueIndex:
    """Find the distinct values. There are at least as many parts as values."""
    logged, edges, entries = lattice.logged, lattice.edges, lattice.load_entries
    span, terms = 2 * len(logged.network.parameters) + 1, len(logged.arrays.term_factors)
    group = lattice.gap_realization.astype(np.int64) * by_realization

    scales, scale = _distinct(edges["factor"])
    weights, of_edge = _distinct(
        (group[lattice.edge_gap] * terms + edges["term"]) * len(scales) + scale
    )
    weight_term, weight_scale = np.divmod(weights, max(len(scales), 1))
    weight_factors = (
        logged.arrays.term_factors[weight_term % terms] + span * (weight_term // terms)[:, None]
    )

    state_group = np.repeat(group, lattice.gaps["states"])
    loads, of_state = _distinct(state_group * lattice.load_count + lattice.state_load)
    load_group, load = np.divmod(loads, lattice.load_count)
    load_starts = np.searchsorted(entries["load"], np.arange(lattice.load_count + 1))
    part_starts = offsets(np.diff(load_starts)[load])
    part_load = owners(part_starts)
    entry = entries[(load_starts[load] - part_starts[:-1])[part_load] + np.arange(len(part_load))]
    parts = part_load, entry["rate"] + span * load_group[part_load], entry["share"]
    table = make_table((weight_factors, scales[weight_scale]), parts, len(loads), span - 1)
    return ValueIndex(
        table, (1 + of_edge).astype(np.int32), (1 + len(weights) + of_state).astype(np.int32)
    )


def make_table(
    weights: tuple[np.ndarray, np.ndarray],
    parts: tuple[np.ndarray, np.ndarray, np.ndarray],
    loads: int,
    one: int,
) -> WeightTable:
    """Value 0, then the weights, then the loads. `one` is the entry that is always 1.

    A weight is three entries and a scale. A part of a load is that load, an entry and a scale.
    """
    (factors, scale), (load, entry, share) = weights, parts
    first_load = 1 + len(scale)
    size = power_of_two(first_load + max(loads, len(entry)) + 1, 256)
    value = np.concatenate([np.arange(1, first_load), first_load + load])
    of_loads = np.full((len(entry), 3), one)
    of_loads[:, 0] = entry
    return WeightTable(
        padded(value.astype(np.int32), size, size - 1),
        padded(np.concatenate([scale, share]), size),
        padded(np.concatenate([factors, of_loads]).astype(np.int32), size, one),
    )


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, but quick where few keys are distinct."""
    distinct = np.unique(keys)
    return distinct, np.searchsorted(distinct, keys)


class Graph(NamedTuple):
    """The arrays of a `Lattice`, with the value that weighs each edge and each state."""

    gaps: np.ndarray
    edges: np.ndarray
    gap_states: np.ndarray
    gap_edges: np.ndarray
    gap_depth: np.ndarray
    edge_value: np.ndarray
    state_value: np.ndarray


class Series(NamedTuple):
    """How to cross each gap, as `series` describes. All but `values` are [gap]."""

    values: np.ndarray
    top: np.ndarray  # Omega
    reach: np.ndarray
    pieces: np.ndarray
    terms: np.ndarray


def make_graph(lattice: Lattice, values: ValueIndex) -> Graph:
    """The graph of a whole lattice."""
    starts, depth = (lattice.gap_states, lattice.gap_edges), lattice.gap_depth.astype(np.int64)
    return Graph(lattice.gaps, lattice.edges, *starts, depth, values.of_edge, values.of_state)


def plan_series(graph: Graph, values: np.ndarray) -> Series:
    """Where no move can cycle, every step beyond the depth is idle, which lessens the reach."""
    rates, first = values[graph.state_value], graph.gap_states[:-1]
    top = np.maximum.reduceat(rates, first)
    least = np.where(graph.gaps["loops"], 0.0, np.minimum.reduceat(rates, first))
    reach = (top - least) * graph.gaps["length"]
    return Series(values, top, reach, *truncation(reach, graph.gap_depth))


@inlined
def take_edge(graph: Graph, gap: int, edge: int, jump: np.void) -> None:
    """Make a jump the move along an edge. Its offset is left as it is."""
    move = graph.edges[edge]
    jump["gap"], jump["edge"] = graph.gaps[gap]["origin"], edge
    jump["step"], jump["term"], jump["option"] = move["step"], move["term"], move["option"]
