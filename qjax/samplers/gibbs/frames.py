"""The paper's frames on a prebuilt lattice: virtual jumps and clamps, and the path read back.

Each gap has a table of opening edges and, if anything can move in it, a table of inner edges
whose first column is the virtual jump. Stretches are bucketed by their largest gap.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.kernels.lanes import FAILED, OPEN
from qjax.lattice.graph import Graph
from qjax.lattice.lattice import Lattice, offsets
from qjax.runtime.compiled import compiled, inlined
from qjax.runtime.padding import power_of_two, ranks
from qjax.runtime.rng import exponential, uniform

VIRTUAL = 0  # the label of a virtual jump


class Plan(NamedTuple):
    """Where each edge stands in the tables. Entry 0 is the table of a padded node."""

    opening_table: np.ndarray  # [gap]
    inner_table: np.ndarray  # [gap]
    degree: np.ndarray  # [gap] that of its bucket
    tick_rate: np.ndarray  # [gap] added to Omega, so that the steps of a tick can move
    edge_entry: np.ndarray
    entry_edge: np.ndarray  # -1 for a virtual jump or padding
    source: np.ndarray  # [entry]
    label: np.ndarray  # [entry] equal for edges that move the same task along the same route


class Bucket(NamedTuple):
    """Stretches that share a compiled shape. `frames` counts among the unsettled stretches."""

    frames: np.ndarray
    states: int
    degree: int


def make_plan(lattice: Lattice) -> tuple[Plan, list[Bucket]]:
    """The tables of the stretches that are not settled."""
    gaps, edges, inner, edge_gap = (
        lattice.gaps,
        lattice.edges,
        lattice.edge_is_inner,
        lattice.edge_gap,
    )
    column = ranks(2 * (lattice.gap_states[edge_gap] + edges["target"]) + inner) + inner
    firsts = lattice.stretch_gaps[:-1]
    live = np.flatnonzero(~lattice.settled[firsts])
    size, degree = np.zeros((2, len(firsts)), np.int64)
    np.maximum.at(size, lattice.gap_stretch, gaps["states"])
    np.maximum.at(degree, lattice.gap_stretch[edge_gap], column + 1)
    kind = np.ceil(np.log(np.maximum(size[live], 4)) / np.log(4) - 1e-9)
    buckets = []
    for frames in (np.flatnonzero(kind == k) for k in np.unique(kind)):
        largest, most = int(size[live[frames]].max()), int(degree[live[frames]].max())
        buckets.append(Bucket(frames, min(power_of_two(largest, 4), -(-largest // 16) * 16), most))
        degree[live[frames]] = most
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
    move = edges["step"][own].astype(np.int64) * len(lattice.logged.factors) + edges["term"][own]
    move = move * (2 * np.abs(option).max(initial=0) + 1) + option
    label[edge_entry[own]] = 1 + np.unique(move, return_inverse=True)[1]
    tick_rate = lattice.logged.arrays.gap_boost[gaps["origin"], 0]
    plan = Plan(
        opening_table, inner_table, gap_degree, tick_rate, edge_entry, entry_edge, source, label
    )
    return plan, buckets


@compiled
def make_frames(
    graph: Graph,
    plan: Plan,
    values: np.ndarray,
    omega: float,
    clamp: float,
    rng: np.ndarray,
    path: np.ndarray,
    weight: np.ndarray,
    nodes: np.ndarray,
    hops: np.ndarray,
    frame_ends: np.ndarray,
) -> int:
    """Add virtual jumps to a path and clamp its nodes. Fills `weight`, and for each node `nodes`
    and `hops` (edge -1 if virtual). Returns the number of nodes, or -1 if they do not fit."""
    used = hop = frame = 0
    for gap in graph.chosen:
        size, length = graph.gaps[gap]["states"], graph.gaps[gap]["length"]
        rate = _weigh(graph, plan, values, omega, gap, weight)
        table, end = plan.opening_table[gap], graph.gap_edges[gap + 1]
        while hop < len(path) and path[hop]["edge"] < end:
            edge, time = path[hop]["edge"], path[hop]["offset"]
            hop += 1
            until = path[hop]["offset"] if hop < len(path) and path[hop]["edge"] < end else length
            state = graph.gap_states[gap] + graph.edges[edge]["target"]
            idle = rate - values[graph.state_value[state]]
            label = plan.label[plan.edge_entry[edge]]
            while True:
                if used == len(nodes):
                    return -1
                node = nodes[used]
                node["table"], node["size"], node["uniform"] = table, size, uniform(rng)
                node["clamp"] = label if clamp > 0 and uniform(rng) < clamp else OPEN
                hops[used]["edge"], hops[used]["offset"] = edge, time
                used += 1
                table, edge, label = plan.inner_table[gap], -1, VIRTUAL
                time += exponential(rng) / idle if idle > 0 else math.inf
                if time >= until:
                    break
        if size == 1:
            frame_ends[frame] = used
            frame += 1
    return used


@inlined
def _weigh(
    graph: Graph, plan: Plan, values: np.ndarray, omega: float, gap: int, weight: np.ndarray
) -> float:
    """Fill a gap's tables, and return its dominating rate, which no path has a say in."""
    size, first = graph.gaps[gap]["states"], graph.gap_states[gap]
    least, most = math.inf, 0.0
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
    dominating = omega * most + plan.tick_rate[gap]
    for s in range(size):
        idle = dominating - values[graph.state_value[first + s]]
        weight[plan.inner_table[gap] + s * plan.degree[gap]] = idle
    return dominating


@compiled
def read_path(
    graph: Graph, plan: Plan, nodes: np.ndarray, hops: np.ndarray, frame_ends: np.ndarray
) -> tuple[int, int]:
    """Turn `hops` into the new path, in place. Returns its length and the frames that failed.

    A frame whose weights underflowed keeps its path, which is valid: the path had no say in that.
    """
    first, failed, position = 0, 0, -1
    for end in frame_ends:
        position += 1
        while graph.gaps[graph.chosen[position]]["states"] > 1:
            position += 1
        degree, sound = plan.degree[graph.chosen[position]], True
        for i in range(first, end):
            sound &= nodes[i]["choice"] != FAILED
        failed += not sound
        state = 0
        for i in range(end - 1, first - 1 if sound else end, -1):
            entry = nodes[i]["table"] + state * degree + nodes[i]["choice"]
            hops[i]["edge"], state = plan.entry_edge[entry], plan.source[entry]
        first = end
    used = 0
    for i in range(first):
        if hops[i]["edge"] >= 0:
            hops[used] = hops[i]
            used += 1
    return used, failed


@compiled
def tally(graph: Graph, path: np.ndarray, by_value: np.ndarray) -> None:
    """Add, for each value, how often the path has it as a weight or for how long as a load."""
    hop = 0
    for gap in graph.chosen:
        end = graph.gap_edges[gap + 1]
        while hop < len(path) and path[hop]["edge"] < end:
            edge, since = path[hop]["edge"], path[hop]["offset"]
            hop += 1
            more = hop < len(path) and path[hop]["edge"] < end
            until = path[hop]["offset"] if more else graph.gaps[gap]["length"]
            state = graph.gap_states[gap] + graph.edges[edge]["target"]
            by_value[0, graph.edge_value[edge]] += 1.0
            by_value[1, graph.state_value[state]] += until - since
