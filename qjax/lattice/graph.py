"""A lattice as compiled code reads it, and paths through it."""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.replay import RECORD
from qjax.lattice.lattice import Lattice
from qjax.lattice.weights import Values

# A path lists each gap's opening edge and then its inner ones, timed from the gap's start.
HOP = np.dtype([("edge", "i8"), ("offset", "f8")], align=True)


class Graph(NamedTuple):
    """Whole stretches of a lattice. `chosen` lists their gaps, in order."""

    chosen: np.ndarray
    gaps: np.ndarray
    edges: np.ndarray
    gap_states: np.ndarray
    gap_edges: np.ndarray
    gap_depth: np.ndarray
    edge_value: np.ndarray
    state_value: np.ndarray


def make_graph(lattice: Lattice, values: Values, chosen: np.ndarray) -> Graph:
    """The graph of the chosen gaps."""
    return Graph(
        chosen.astype(np.int64),
        lattice.gaps,
        lattice.edges,
        lattice.gap_states,
        lattice.gap_edges,
        lattice.gap_depth.astype(np.int64),
        values.of_edge,
        values.of_state,
    )


def records_of(lattice: Lattice, path: np.ndarray) -> np.ndarray:
    """A path through every gap of a lattice, as moves that `replay` can follow."""
    gap = lattice.edge_gap[path["edge"]]
    real = np.diff(lattice.gaps["origin"], prepend=-1)[gap] != 0  # The others merge final states.
    edges = lattice.edges[path["edge"][real]]
    records = np.empty(len(edges), RECORD)
    records["gap"], records["offset"] = lattice.gaps["origin"][gap[real]], path["offset"][real]
    for name in ("step", "term", "option"):
        records[name] = edges[name]
    return records
