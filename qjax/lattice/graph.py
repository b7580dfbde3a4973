"""A lattice as compiled code reads it, and its numbers at one value of the parameters."""

from typing import NamedTuple

import numpy as np

from qjax.lattice.lattice import Lattice
from qjax.lattice.series import truncation
from qjax.lattice.weights import Values
from qjax.runtime.compiled import inlined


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


def make_graph(lattice: Lattice, values: Values) -> Graph:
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
