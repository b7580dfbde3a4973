"""Exact, independent draws of the hidden path through a lattice, given the parameters.

A backward pass finds each state's likelihood of the future. A forward pass then draws, leg by
leg, how many uniformized steps were taken, which, and when (Hobolth and Stone, 2009).
"""

import math

import numpy as np

from qjax.lattice.graph import HOP, Graph
from qjax.runtime.compiled import compiled, helper, inlined
from qjax.runtime.rng import uniform

_LEG = 64.0
_FULL, _IMPOSSIBLE = -1, -2


def draw_path(graph: Graph, values: np.ndarray, rng: np.ndarray) -> np.ndarray | None:
    """A path through the graph's gaps, or None if every path has probability 0."""
    if not len(graph.chosen):
        return np.empty(0, HOP)
    gaps, rates = graph.gaps, values[graph.state_value]
    top = np.maximum.reduceat(rates, graph.gap_states[:-1])
    least = np.where(gaps["loops"], 0.0, np.minimum.reduceat(rates, graph.gap_states[:-1]))
    reach = (top - least) * gaps["length"]
    legs = np.where(gaps["inner"] > 0, np.maximum(np.ceil(reach / _LEG), 1), 0).astype(np.int64)
    x = reach / np.maximum(legs, 1)
    terms = graph.gap_depth + np.ceil(x + 7.5 * np.sqrt(x) + 6).astype(np.int64)
    sizes = gaps["states"][graph.chosen].astype(np.int64)
    ahead = np.empty(int(((legs[graph.chosen] + 1) * sizes).sum()))
    powers = np.empty(int(((terms[graph.chosen] + 1) * sizes).max()))
    _look_ahead(graph, values, top, legs, terms, ahead, powers)
    room, seed = 2 * len(graph.chosen) + 64, rng[0]
    while (
        used := _walk(
            graph, values, top, legs, terms, ahead, powers, rng, path := np.empty(room, HOP)
        )
    ) == _FULL:
        room, rng[0] = 4 * room, seed
    return None if used == _IMPOSSIBLE else path[:used]


@helper
def _fill_powers(
    graph: Graph,
    values: np.ndarray,
    gap: int,
    top: float,
    span: float,
    terms: int,
    end: np.ndarray,
    powers: np.ndarray,
) -> None:
    """Row n of `powers` becomes M^n end / n!, for M = (A + top) span."""
    size, first = graph.gaps[gap]["states"], graph.gap_states[gap]
    for s in range(size):
        powers[s] = end[s]
    for n in range(1, terms + 1):
        old, new, step = (n - 1) * size, n * size, span / n
        for s in range(size):
            powers[new + s] = (top - values[graph.state_value[first + s]]) * step * powers[old + s]
        for e in range(graph.gap_edges[gap] + graph.gaps[gap]["opening"], graph.gap_edges[gap + 1]):
            edge, weight = graph.edges[e], values[graph.edge_value[e]] * step
            powers[new + edge["source"]] += weight * powers[old + edge["target"]]


@compiled
def _look_ahead(
    graph: Graph,
    values: np.ndarray,
    top: np.ndarray,
    legs: np.ndarray,
    terms: np.ndarray,
    ahead: np.ndarray,
    powers: np.ndarray,
) -> None:
    """Fill `ahead` with each state's likelihood of the future, at a gap's start and leg ends."""
    at = len(ahead)
    for gap in graph.chosen[::-1]:
        size, length = graph.gaps[gap]["states"], graph.gaps[gap]["length"]
        following, at = at, at - size
        for s in range(size):
            ahead[at + s] = size == 1
        if size > 1:
            first = graph.gap_edges[gap + 1]
            for e in range(first, first + graph.gaps[gap + 1]["opening"]):
                future = ahead[following + graph.edges[e]["target"]]
                ahead[at + graph.edges[e]["source"]] += values[graph.edge_value[e]] * future
        if legs[gap] == 0:  # Nothing moves, so each state only decays.
            least = top[gap]
            for s in range(size):
                if ahead[at + s] > 0:
                    least = min(least, values[graph.state_value[graph.gap_states[gap] + s]])
            for s in range(size):
                rate = values[graph.state_value[graph.gap_states[gap] + s]]
                ahead[at + s] *= math.exp(min(least - rate, 0.0) * length)
        _rescale(ahead, at, size)
        for _ in range(legs[gap]):
            _fill_powers(
                graph, values, gap, top[gap], length / legs[gap], terms[gap], ahead[at:], powers
            )
            at -= size
            for s in range(size):
                ahead[at + s] = 0.0
                for n in range(terms[gap] + 1):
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
    first: int,
    end: int,
    state: int,
    future: np.ndarray,
    stay: float,
    rng: np.ndarray,
) -> int:
    """One of these edges out of `state`, by weight times future; or -1, which weighs `stay`."""
    picked, total = -1, stay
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
    values: np.ndarray,
    top: np.ndarray,
    legs: np.ndarray,
    terms: np.ndarray,
    ahead: np.ndarray,
    powers: np.ndarray,
    rng: np.ndarray,
    path: np.ndarray,
) -> int:
    at = used = state = 0
    for gap in graph.chosen:
        size, first = graph.gaps[gap]["states"], graph.gap_edges[gap]
        inner, end = first + graph.gaps[gap]["opening"], graph.gap_edges[gap + 1]
        edge = _pick(graph, values, first, inner, state, ahead[at:], 0.0, rng)
        if edge < 0:
            return _IMPOSSIBLE
        if used == len(path):
            return _FULL
        path[used]["edge"], path[used]["offset"] = edge, 0.0
        used, state, at = used + 1, graph.edges[edge]["target"], at + size
        span = graph.gaps[gap]["length"] / max(legs[gap], 1)
        for leg in range(legs[gap]):
            _fill_powers(graph, values, gap, top[gap], span, terms[gap], ahead[at:], powers)
            at += size
            steps, total = 0, 0.0
            for n in range(terms[gap] + 1):
                total += powers[n * size + state]
            total *= uniform(rng)
            while steps < terms[gap] and total > powers[steps * size + state]:
                total -= powers[steps * size + state]
                steps += 1
            left = 1.0
            for n in range(steps, 0, -1):
                left *= uniform(rng) ** (1 / n)  # The first of n uniform times.
                future = powers[(n - 1) * size :]
                idle = top[gap] - values[graph.state_value[graph.gap_states[gap] + state]]
                edge = _pick(graph, values, inner, end, state, future, idle * future[state], rng)
                if edge >= 0:
                    if used == len(path):
                        return _FULL
                    path[used]["edge"], path[used]["offset"] = edge, (leg + 1 - left) * span
                    used, state = used + 1, graph.edges[edge]["target"]
    return used
