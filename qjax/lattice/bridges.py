"""Exact, independent draws of the hidden path through a lattice, given the parameters.

A backward pass finds each state's likelihood of the future. A forward pass then draws, piece by
piece, how many uniformized steps were taken, which, and when (Hobolth and Stone, 2009).
"""

import math

import numpy as np

from qjax.dynamics.jumps import JUMP
from qjax.errors import InputError
from qjax.lattice.lattice import Lattice
from qjax.lattice.weights import Graph, Series, index_values, make_graph, plan_series, take_edge
from qjax.runtime.compiled import compiled, helper, inlined
from qjax.runtime.rng import uniform

IMPOSSIBLE_RATES = (
    "the log is all but impossible at the known rates and bounds of the model. "
    "Check that they are in the log's unit of time."
)
_FULL, _NO_PATH = -1, -2


class Bridges:
    """Draws paths through one lattice."""

    def __init__(self, lattice: Lattice) -> None:
        self.source, self.values = lattice.logged.log.source, index_values(lattice)
        self.table, self.graph = self.values.table, make_graph(lattice, self.values)

    def draw(self, theta: np.ndarray, rng: np.ndarray) -> np.ndarray:
        """The jumps of a path. Raises `InputError` if every path has probability 0."""
        graph, sizes = self.graph, self.graph.gaps["states"].astype(np.int64)
        if not len(sizes):
            return np.empty(0, JUMP)
        series = plan_series(graph, self.table.evaluate(theta))
        series.pieces[graph.gaps["inner"] == 0] = 0
        ahead = np.empty((series.pieces + 1) @ sizes)
        powers = np.empty(((series.terms + 1) * sizes).max())
        _look_ahead(graph, series, ahead, powers)
        jumps, seed = np.empty(2 * len(sizes) + 64, JUMP), rng[0]
        while (used := _walk(graph, series, ahead, powers, rng, jumps)) == _FULL:
            jumps, rng[0] = np.empty(4 * len(jumps), JUMP), seed
        if used == _NO_PATH:
            raise InputError(f"{self.source}: {IMPOSSIBLE_RATES}")
        return jumps[:used]


@helper
def _fill_powers(
    graph: Graph, series: Series, gap: int, end: np.ndarray, powers: np.ndarray
) -> None:
    """Row n of `powers` becomes M^n end / n!, where M is A + Omega times a piece's length."""
    size, first, values = graph.gaps[gap]["states"], graph.gap_states[gap], series.values
    top, span = series.top[gap], graph.gaps[gap]["length"] / series.pieces[gap]
    for s in range(size):
        powers[s] = end[s]
    for n in range(1, series.terms[gap] + 1):
        old, new, step = (n - 1) * size, n * size, span / n
        for s in range(size):
            powers[new + s] = (top - values[graph.state_value[first + s]]) * step * powers[old + s]
        for e in range(graph.gap_edges[gap] + graph.gaps[gap]["opening"], graph.gap_edges[gap + 1]):
            edge, weight = graph.edges[e], values[graph.edge_value[e]] * step
            powers[new + edge["source"]] += weight * powers[old + edge["target"]]


@compiled
def _look_ahead(graph: Graph, series: Series, ahead: np.ndarray, powers: np.ndarray) -> None:
    """Fill `ahead` with each state's likelihood of the future, as a gap opens and a piece ends."""
    at, values = len(ahead), series.values
    for gap in range(len(graph.gaps) - 1, -1, -1):
        size, length = graph.gaps[gap]["states"], graph.gaps[gap]["length"]
        following, at = at, at - size
        for s in range(size):
            ahead[at + s] = size == 1
        if size > 1:
            first = graph.gap_edges[gap + 1]
            for e in range(first, first + graph.gaps[gap + 1]["opening"]):
                future = ahead[following + graph.edges[e]["target"]]
                ahead[at + graph.edges[e]["source"]] += values[graph.edge_value[e]] * future
        if series.pieces[gap] == 0:  # Nothing moves, so each state only decays.
            least = series.top[gap]
            for s in range(size):
                if ahead[at + s] > 0:
                    least = min(least, values[graph.state_value[graph.gap_states[gap] + s]])
            for s in range(size):
                rate = values[graph.state_value[graph.gap_states[gap] + s]]
                ahead[at + s] *= math.exp(min(least - rate, 0.0) * length)
        _rescale(ahead, at, size)
        for _ in range(series.pieces[gap]):
            _fill_powers(graph, series, gap, ahead[at:], powers)
            at -= size
            for s in range(size):
                ahead[at + s] = 0.0
                for n in range(series.terms[gap] + 1):
                    ahead[at + s] += powers[n * size + s]
            _rescale(ahead, at, size)


@inlined
def _rescale(vector: np.ndarray, at: int, size: int) -> None:
    largest = 1e-300
    for s in range(size):
        largest = max(largest, vector[at + s])
    for s in range(size):
        vector[at + s] /= largest


@inlined
def _pick(
    graph: Graph,
    values: np.ndarray,
    ways: tuple[int, int, int],
    future: np.ndarray,
    idle: float,
    rng: np.ndarray,
) -> int:
    """An edge, by its weight times its future; or -1, which weighs `idle`.

    `ways` is the state that it must leave, and the first and the end of the edges to look at.
    """
    picked, total, (state, first, end) = -1, idle, ways
    for e in range(first, end):
        if graph.edges[e]["source"] == state:
            weight = values[graph.edge_value[e]] * future[graph.edges[e]["target"]]
            total += weight
            if weight > 0 and uniform(rng) * total <= weight:
                picked = e
    return picked


@compiled
def _walk(
    graph: Graph,
    series: Series,
    ahead: np.ndarray,
    powers: np.ndarray,
    rng: np.ndarray,
    jumps: np.ndarray,
) -> int:
    at = used = state = 0
    values = series.values
    for gap in range(len(graph.gaps)):
        size, first, terms = graph.gaps[gap]["states"], graph.gap_edges[gap], series.terms[gap]
        inner, end = first + graph.gaps[gap]["opening"], graph.gap_edges[gap + 1]
        edge = _pick(graph, values, (state, first, inner), ahead[at:], 0.0, rng)
        if edge < 0:
            return _NO_PATH
        if used == len(jumps):
            return _FULL
        take_edge(graph, gap, edge, jumps[used])
        jumps[used]["offset"] = 0.0
        used, state, at = used + 1, graph.edges[edge]["target"], at + size
        span = graph.gaps[gap]["length"] / max(series.pieces[gap], 1)
        for piece in range(series.pieces[gap]):
            _fill_powers(graph, series, gap, ahead[at:], powers)
            at += size
            steps, total = 0, 0.0
            for n in range(terms + 1):
                total += powers[n * size + state]
            total *= uniform(rng)
            while steps < terms and total > powers[steps * size + state]:
                total -= powers[steps * size + state]
                steps += 1
            left = 1.0
            for n in range(steps, 0, -1):
                left *= uniform(rng) ** (1 / n)  # The first of n uniform times.
                future = powers[(n - 1) * size :]
                idle = series.top[gap] - values[graph.state_value[graph.gap_states[gap] + state]]
                edge = _pick(graph, values, (state, inner, end), future, idle * future[state], rng)
                if edge >= 0:
                    if used == len(jumps):
                        return _FULL
                    take_edge(graph, gap, edge, jumps[used])
                    jumps[used]["offset"] = (piece + 1 - left) * span
                    used, state = used + 1, graph.edges[edge]["target"]
    return used
