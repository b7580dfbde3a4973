"""The paper's frames on a prebuilt lattice: virtual jumps and clamps, and the path read back.

Each gap has a table of opening edges and, if anything can move in it, a table of inner edges
whose first column is the virtual jump. Stretches are bucketed by their largest gap.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.kernels.ffbs import FAILED, OPEN
from qjax.lattice.lattice import Lattice
from qjax.lattice.weights import Graph, take_edge
from qjax.runtime.compiled import compiled, inlined
from qjax.runtime.padding import offsets, power_of_two, ranks
from qjax.runtime.rng import exponential, uniform

VIRTUAL = 0  # the label of a virtual jump


class TablePlan(NamedTuple):
    """Where each edge stands in the tables. Entry 0 is the table of a padded node."""

    settled: np.ndarray  # [gap] as in `Lattice`; such a gap has no table
    opening_table: np.ndarray  # [gap]
    inner_table: np.ndarray  # [gap]
    degree: np.ndarray  # [gap] that of its bucket
    tick_rate: np.ndarray  # [gap] added to Omega, so that the steps of a tick can move
    edge_entry: np.ndarray
    entry_edge: np.ndarray  # -1 for a virtual jump or padding
    source: np.ndarray  # [entry]
    label: np.ndarray  # [entry] equal for edges that move the same task along the same route


class Bucket(NamedTuple):
    """Stretches that share a compiled shape."""

    stretches: np.ndarray
    states: int
    degree: int


class Frames(NamedTuple):
    """One chain's frames, one for each stretch, end to end."""

    nodes: np.ndarray  # of NODE
    jumps: np.ndarray  # [node] its jump on the chain's path, whose edge is -1 if it is virtual
    ends: np.ndarray  # [stretch + 1] where its nodes start
    weight: np.ndarray  # [entry]
    values: np.ndarray  # the chain's parameters, as `weights` defines them
    omega: float


def lay_tables(lattice: Lattice) -> tuple[TablePlan, list[Bucket]]:
    """The tables of the stretches that are not settled."""
    gaps, edges = lattice.gaps, lattice.edges
    inner, edge_gap = lattice.edge_is_inner, lattice.edge_gap
    column = ranks(2 * (lattice.gap_states[edge_gap] + edges["target"]) + inner) + inner
    firsts = lattice.stretch_gaps[:-1]
    live = np.flatnonzero(~lattice.settled[firsts])
    size, degree = np.zeros((2, len(firsts)), np.int64)
    np.maximum.at(size, lattice.gap_stretch, gaps["states"])
    np.maximum.at(degree, lattice.gap_stretch[edge_gap], column + 1)
    kind = np.ceil(np.log(np.maximum(size[live], 4)) / np.log(4) - 1e-9)
    buckets = []
    for chosen in (live[kind == k] for k in np.unique(kind)):
        largest, most = int(size[chosen].max()), int(degree[chosen].max())
        buckets.append(Bucket(chosen, min(power_of_two(largest, 4), -(-largest // 16) * 16), most))
        degree[chosen] = most
    gap_degree = degree[lattice.gap_stretch]
    table = gaps["states"] * gap_degree * ~lattice.settled
    starts = int(degree.max(initial=1)) + offsets(table * (1 + (gaps["inner"] > 0)))
    opening_table, inner_table = starts[:-1], starts[:-1] + table

    entry_edge, source, label = np.zeros((3, power_of_two(starts[-1], 4096)), np.int32)
    entry_edge -= 1
    state_gap = np.repeat(np.arange(len(gaps)), gaps["states"])
    state = np.arange(len(state_gap)) - lattice.gap_states[state_gap]
    moving = gaps["inner"][state_gap] > 0
    source[(inner_table[state_gap] + state * gap_degree[state_gap])[moving]] = state[moving]
    edge_entry = opening_table[edge_gap] + inner * table[edge_gap]
    edge_entry += edges["target"] * gap_degree[edge_gap] + column
    own = np.flatnonzero(~lattice.settled[edge_gap])
    entry_edge[edge_entry[own]], source[edge_entry[own]] = own, edges["source"][own]
    option = edges["option"][own].astype(np.int64)
    terms = len(lattice.logged.arrays.term_factors)
    move = edges["step"][own].astype(np.int64) * terms + edges["term"][own]
    move = move * (2 * np.abs(option).max(initial=0) + 1) + option
    label[edge_entry[own]] = 1 + np.unique(move, return_inverse=True)[1]
    tick_rate = lattice.logged.arrays.gap_boost[gaps["origin"], 0]
    by_gap = lattice.settled, opening_table, inner_table, gap_degree, tick_rate
    return TablePlan(*by_gap, edge_entry, entry_edge, source, label), buckets


@compiled
def fill_frames(
    graph: Graph, plan: TablePlan, path: np.ndarray, rng: np.ndarray, frames: Frames
) -> int:
    """Add virtual jumps to a path's, at Omega less the rate of real ones, and weigh the tables.

    Every node is left clamped. Returns their number, or -1 if they do not fit.
    """
    used = at = stretch = 0
    frames.weight[0] = 1.0
    for gap in range(len(graph.gaps)):
        size, length = graph.gaps[gap]["states"], graph.gaps[gap]["length"]
        rate = 0.0 if plan.settled[gap] else _weigh(graph, plan, frames, gap)
        table, end = plan.opening_table[gap], graph.gap_edges[gap + 1]
        while at < len(path) and path[at]["edge"] < end:
            edge, time = path[at]["edge"], path[at]["offset"]
            at += 1
            until = path[at]["offset"] if at < len(path) and path[at]["edge"] < end else length
            state = graph.gap_states[gap] + graph.edges[edge]["target"]
            idle = rate - frames.values[graph.state_value[state]]
            label = VIRTUAL if plan.settled[gap] else plan.label[plan.edge_entry[edge]]
            while True:
                if used == len(frames.nodes):
                    return -1
                node, jump = frames.nodes[used], frames.jumps[used]
                node["table"], node["size"], node["uniform"] = table, size, uniform(rng)
                node["clamp"], jump["gap"], jump["edge"], jump["offset"] = label, gap, edge, time
                used, table, edge, label = used + 1, plan.inner_table[gap], -1, VIRTUAL
                time += exponential(rng) / idle if idle > 0 else math.inf
                if time >= until:
                    break
        if size == 1:
            stretch += 1
            frames.ends[stretch] = used
    return used


@compiled
def draw_clamps(nodes: np.ndarray, clamp: float, rng: np.ndarray) -> None:
    """Leave each node clamped to its move with probability `clamp`, and open the others."""
    for node in nodes:
        if clamp == 0 or uniform(rng) >= clamp:
            node["clamp"] = OPEN


@inlined
def _weigh(graph: Graph, plan: TablePlan, frames: Frames, gap: int) -> float:
    """Fill a gap's tables, and return its dominating rate, which no path has a say in."""
    size, first = graph.gaps[gap]["states"], graph.gap_states[gap]
    values, weight, least, most = frames.values, frames.weight, math.inf, 0.0
    for s in range(size):
        rate = values[graph.state_value[first + s]]
        least, most = min(least, rate), max(most, rate)
    still = graph.gaps[gap]["inner"] == 0
    for e in range(graph.gap_edges[gap], graph.gap_edges[gap + 1]):
        weight[plan.edge_entry[e]] = values[graph.edge_value[e]]
        if still and most > least:  # The virtual jumps of such a gap sum to a plain decay.
            rate = values[graph.state_value[first + graph.edges[e]["target"]]]
            weight[plan.edge_entry[e]] *= math.exp((least - rate) * graph.gaps[gap]["length"])
    if still:
        return 0.0
    dominating = frames.omega * most + plan.tick_rate[gap]
    for s in range(size):
        idle = dominating - values[graph.state_value[first + s]]
        weight[plan.inner_table[gap] + s * plan.degree[gap]] = idle
    return dominating


@compiled
def read_jumps(graph: Graph, plan: TablePlan, frames: Frames) -> tuple[int, int]:
    """Make `frames.jumps` the path that was drawn. Returns its length and the frames that failed.

    A frame whose weights underflowed keeps its path, which is valid: the path had no say in that.
    """
    nodes, jumps, failed, used = frames.nodes, frames.jumps, 0, 0
    for stretch in range(len(frames.ends) - 1):
        first, end = frames.ends[stretch], frames.ends[stretch + 1]
        if plan.settled[jumps[first]["gap"]]:
            continue
        degree, sound, state = plan.degree[jumps[first]["gap"]], True, 0
        for i in range(first, end):
            sound &= nodes[i]["choice"] != FAILED
        failed += not sound
        for i in range(end - 1, first - 1 if sound else end, -1):
            entry = nodes[i]["table"] + state * degree + nodes[i]["choice"]
            jumps[i]["edge"], state = plan.entry_edge[entry], plan.source[entry]
    for i in range(len(nodes)):
        if jumps[i]["edge"] >= 0:
            jumps[used]["offset"] = jumps[i]["offset"]
            take_edge(graph, jumps[i]["gap"], jumps[i]["edge"], jumps[used])
            used += 1
    return used, failed
