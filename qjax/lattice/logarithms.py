"""The likelihood of a stretch in logarithms, for parameters at which the kernel could underflow.

The kernel scales each gap's vector as a whole, so it loses a state that falls e^700 behind the
leader. That matters only if later gaps let the state win after all. Here each state has a scale of
its own.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.lattice.lattice import Lattice
from qjax.lattice.series import SQUARING_TERMS, squarings
from qjax.lattice.weights import Graph, Series, ValueIndex, make_graph, plan_series
from qjax.runtime.compiled import compiled, helper, inlined

_SAFE = 500.0  # the most that one state of a stretch can fall behind another, in the log

_WIDEST_SQUARED = 2048


class LogScratch(NamedTuple):
    """Scratch space, by state of a gap."""

    vectors: np.ndarray  # [(before, now), state] logarithms
    series: np.ndarray  # [(scale, sum, term, next term), state]
    weights: np.ndarray  # [inner edge]
    powers: np.ndarray  # [(this, next), from, to] logarithms


def risky_terms(lattice: Lattice, values: ValueIndex, theta: np.ndarray) -> tuple[np.ndarray, ...]:
    """The stretches that could underflow, and their log-likelihoods."""
    gaps, graph = lattice.gaps, make_graph(lattice, values)
    if not len(gaps):
        return np.zeros(0, int), np.zeros(0)
    series = plan_series(graph, values.table.evaluate(theta))
    behind = np.bincount(lattice.gap_stretch, series.reach * (gaps["states"] > 1))
    stretches = np.flatnonzero(behind > _SAFE)
    if not len(stretches):
        return stretches, np.zeros(0)
    chosen, sizes = np.flatnonzero(behind[lattice.gap_stretch] > _SAFE), gaps["states"] * 1.0
    halvings = squarings(series.reach, graph.gap_depth)
    squared = sizes**3 * halvings < series.reach * (sizes + gaps["inner"])
    squared &= sizes <= _WIDEST_SQUARED
    series = series._replace(
        pieces=np.where(squared, 2.0**halvings, series.pieces),
        terms=np.where(squared, lattice.gap_depth + SQUARING_TERMS, series.terms),
    )
    widest = int(sizes[chosen][squared[chosen]].max(initial=0))
    scratch = LogScratch(
        np.zeros((2, lattice.largest)),
        np.empty((4, lattice.largest)),
        np.empty(gaps["inner"].max()),
        np.empty((2, widest, widest)),
    )
    found = np.empty(len(stretches))
    _forward(graph, series, chosen, squared, scratch, found)
    constants = lattice.logged.timeline.gap_constant[gaps["origin"]]
    return stretches, found + np.bincount(lattice.gap_stretch, constants)[stretches]


@inlined
def _plus(first: float, second: float) -> float:
    """The logarithm of a sum, from those of its two terms."""
    high, low = max(first, second), min(first, second)
    return high + math.log1p(math.exp(low - high)) if low > high - 40 else high


@compiled
def _forward(
    graph: Graph,
    series: Series,
    chosen: np.ndarray,
    squared: np.ndarray,
    scratch: LogScratch,
    found: np.ndarray,
) -> None:
    before, now, stretch = scratch.vectors[0], scratch.vectors[1], 0
    for gap in chosen:
        size, first = graph.gaps[gap]["states"], graph.gap_edges[gap]
        for s in range(size):
            now[s] = -math.inf
        for e in range(first, first + graph.gaps[gap]["opening"]):
            edge, weight = graph.edges[e], np.log(series.values[graph.edge_value[e]])
            now[edge["target"]] = _plus(now[edge["target"]], before[edge["source"]] + weight)

        if squared[gap]:
            for s in range(size):
                for to in range(size):
                    scratch.powers[0, s, to] = 0.0 if to == s else -math.inf
                _advance(graph, series, gap, scratch, scratch.powers[0, s])
            halvings = round(math.log2(series.pieces[gap]))
            for k in range(halvings):
                power, square = scratch.powers[k & 1], scratch.powers[1 - (k & 1)]
                for s in range(size):
                    _multiply(power[s], power, size, square[s])
            _multiply(now, scratch.powers[halvings & 1], size, before)
        else:
            for _ in range(int(series.pieces[gap])):
                _advance(graph, series, gap, scratch, now)
            before, now = now, before
        if size == 1:
            found[stretch], before[0] = before[0], 0.0
            stretch += 1


@helper
def _multiply(vector: np.ndarray, matrix: np.ndarray, size: int, product: np.ndarray) -> None:
    for to in range(size):
        product[to] = -math.inf
    for s in range(size):
        if vector[s] > -math.inf:
            for to in range(size):
                product[to] = _plus(product[to], vector[s] + matrix[s, to])


@helper
def _advance(graph: Graph, series: Series, gap: int, scratch: LogScratch, logs: np.ndarray) -> None:
    """Advance a vector of logarithms by one piece, with a series in plain numbers.

    A state's scale is the most that any chain of moves could bring to it, roughly.
    """
    size, inner = graph.gaps[gap]["states"], graph.gaps[gap]["inner"]
    first, values = graph.gap_edges[gap + 1] - inner, series.values
    top, span = series.top[gap], graph.gaps[gap]["length"] / series.pieces[gap]
    scale, total, term, following = (
        scratch.series[0],
        scratch.series[1],
        scratch.series[2],
        scratch.series[3],
    )
    for s in range(size):
        scale[s] = max(logs[s], -1e300)
    for e in range(inner):
        weight = values[graph.edge_value[first + e]] * span / (1 + graph.gap_depth[gap] / 3)
        scratch.weights[e] = min(np.log(weight), 0.0)
    changed = True
    while changed:
        changed = False
        for e in range(inner):
            edge = graph.edges[first + e]
            if scale[edge["source"]] + scratch.weights[e] > scale[edge["target"]]:
                scale[edge["target"]], changed = scale[edge["source"]] + scratch.weights[e], True
    for e in range(inner):
        edge, weight = graph.edges[first + e], values[graph.edge_value[first + e]] * span
        scratch.weights[e] = math.exp(
            np.log(weight) + (scale[edge["source"]] - scale[edge["target"]])
        )
    for s in range(size):
        total[s] = term[s] = math.exp(logs[s] - scale[s])
    for n in range(1, series.terms[gap] + 1):
        for s in range(size):
            rate = values[graph.state_value[graph.gap_states[gap] + s]]
            following[s] = (top - rate) * span * term[s]
        for e in range(inner):
            edge = graph.edges[first + e]
            following[edge["target"]] += scratch.weights[e] * term[edge["source"]]
        for s in range(size):
            term[s] = following[s] / n
            total[s] += term[s]
    for s in range(size):
        logs[s] = scale[s] + np.log(total[s]) - top * span
