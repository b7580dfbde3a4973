"""Indexing, anew in each sweep, the states that a crowded period's clamps leave open.

Only open nodes get a *layer* of states; a run of clamped nodes is folded into the weights of the
next layer's edges. A window keeps its old path if a layer overflows the capacity. That is exact,
because the overflow depends on the frame, the clamps and the log, and not on the path.

Layers list the edges *out of* each state, of which there are few. So the filter is run on each
window back to front.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import NO_MOVE, NetworkArrays
from qjax.dynamics.states import (
    apply_move,
    copy_state,
    enter_gap,
    hash_state,
    list_moves,
    place_of,
    position_of,
    same_state,
    share_of,
    station_of,
    step_of,
)
from qjax.dynamics.timeline import PLACEMENT
from qjax.kernels.lanes import FAILED, OPEN
from qjax.lattice.pruning import Pruner, is_viable
from qjax.runtime.compiled import compiled, helper, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.clamps.windows import Freedom, choose, hazards, make_frame, virtual_rate

# `knot` is -1 in a window's last layer, which leads to the state that the window must end in.
LAYER = np.dtype([(name, "i8") for name in ("knot", "size", "first_arc", "end_arc")], align=True)
ARC = np.dtype(
    [(name, "i4") for name in ("source", "target", "step", "term", "option")] + [("weight", "f8")],
    align=True,
)
KNOTS, LAYERS, ARCS, WINDOWS, LARGEST, DEGREE, RECORDS = range(7)  # the entries of `Trellis.used`
_OVERFLOW, _DONE = -2, -1


class Trellis(NamedTuple):
    """A part of one chain's sweep. A window that overflowed has no layers."""

    knots: np.ndarray
    layers: np.ndarray
    arcs: np.ndarray
    windows: np.ndarray
    used: np.ndarray


class Bench(NamedTuple):
    """Scratch space, whose size is set by the capacity and not by the state space."""

    states: np.ndarray  # [2, capacity + 1, width]
    hashes: np.ndarray  # [capacity]
    log_weights: np.ndarray  # [capacity] gathered since the last layer
    loose: np.ndarray  # [capacity]
    old: np.ndarray  # [width] the state of the old path
    moves: np.ndarray


@compiled
def index_sweep(
    arrays: NetworkArrays,
    pruner: Pruner,
    free: Freedom,
    bench: Bench,
    trellis: Trellis,
    terms: np.ndarray,
    place_rates: np.ndarray,
    rng: np.ndarray,
    path: np.ndarray,
    gaps: int,
) -> int:
    """Clamp and index windows from the start of `path`, whose state is `bench.old`, until they
    cover this many gaps. Returns which array is too small, or -1."""
    used, record = trellis.used, wide(0)
    for i in range(len(used)):
        used[i] = 0
    while record < len(path) and path[record]["gap"] < path[0]["gap"] + gaps:
        if used[WINDOWS] == len(trellis.windows):
            return WINDOWS
        gap, window = wide(path[record]["gap"]), trellis.windows[used[WINDOWS]]
        if arrays.gap_fresh[gap]:
            bench.old[0] = 0
        copy_state(bench.old, bench.states[0, 0])
        end_gap, first = choose(arrays, free, rng, gap, bench.old, window), used[KNOTS]
        record, used[KNOTS] = make_frame(
            arrays,
            free,
            place_rates,
            rng,
            window,
            path,
            record,
            end_gap,
            bench.old,
            trellis.knots,
            first,
        )
        if used[KNOTS] < 0:
            return KNOTS
        window["end"], window["first_layer"], arcs = used[KNOTS], used[LAYERS], used[ARCS]
        outcome = _index(arrays, pruner, free, bench, trellis, terms, place_rates, window, first)
        if outcome >= 0:
            return outcome
        if outcome == _OVERFLOW:
            used[LAYERS], used[ARCS] = window["first_layer"], arcs
        window["end_layer"] = used[LAYERS]
        used[WINDOWS], used[RECORDS] = used[WINDOWS] + 1, record
    return -1


@helper
def _index(
    arrays: NetworkArrays,
    pruner: Pruner,
    free: Freedom,
    bench: Bench,
    trellis: Trellis,
    terms: np.ndarray,
    place_rates: np.ndarray,
    window: np.void,
    first: int,
) -> int:
    knots, used, moves = trellis.knots, trellis.used, bench.moves
    size, side, since, end = 1, 0, first, window["end"]
    for k in range(first, end + 1):
        if k < end and not knots[k]["open"]:
            continue
        old, new = bench.states[side], bench.states[1 - side]
        best = -math.inf
        for s in range(size):
            bench.log_weights[s] = _follow(
                arrays, free, bench, knots, place_rates, window, first, since, k, s, old[s]
            )
            best = max(best, bench.log_weights[s])
        if used[LAYERS] == len(trellis.layers):
            return LAYERS
        layer = trellis.layers[used[LAYERS]]
        layer["knot"], layer["size"], layer["first_arc"] = k if k < end else -1, size, used[ARCS]
        used[LAYERS] += 1
        used[LARGEST] = max(used[LARGEST], size)
        gap = wide(knots[min(k, end - 1)]["gap"])
        opening = k < end and (k == first or knots[k - 1]["gap"] != gap)
        fresh = 0
        for s in range(size):
            if bench.log_weights[s] == -math.inf:
                continue
            weight, start = math.exp(bench.log_weights[s] - best), used[ARCS]
            count = list_moves(arrays, gap, old[s], opening, moves) if k < end else 0
            if used[ARCS] + count + 1 > len(trellis.arcs):
                return ARCS
            if k == end:
                if not window["pinned"] or same_state(old[s], bench.old):
                    _arc(trellis, s, 0, -1, NO_MOVE, 0, weight)
                continue
            for m in range(0 if opening else -1, count):
                step, term, option, position = -1, NO_MOVE, 0, 0
                if m < 0:
                    rate = virtual_rate(arrays, window, gap, bench.loose[s])
                else:
                    position, term, option = (
                        moves[m]["position"],
                        moves[m]["term"],
                        moves[m]["option"],
                    )
                    step, rate = step_of(old[s, position]), moves[m]["factor"] * terms[term]
                    if not (
                        opening or (free.step[step] and free.station[station_of(old[s, position])])
                    ):
                        continue
                copy_state(old[s], new[fresh])
                if m >= 0:
                    position = apply_move(arrays, gap, new[fresh], position, term, option)
                key, target = hash_state(new[fresh]), 0
                while target < fresh and not (
                    bench.hashes[target] == key and same_state(new[target], new[fresh])
                ):
                    target += 1
                if target == fresh:
                    if not is_viable(arrays, pruner, gap, new[fresh], position):
                        continue
                    if fresh == len(bench.hashes):
                        return _OVERFLOW
                    bench.hashes[fresh] = key
                    fresh += 1
                _arc(trellis, s, target, step, term, option, weight * rate)
            used[DEGREE] = max(used[DEGREE], used[ARCS] - start)
        layer["end_arc"] = used[ARCS]
        size, side, since = fresh, 1 - side, k + 1
    return _DONE


@inlined
def _arc(
    trellis: Trellis, source: int, target: int, step: int, term: int, option: int, weight: float
) -> None:
    arc = trellis.arcs[trellis.used[ARCS]]
    arc["source"], arc["target"], arc["weight"] = source, target, weight
    arc["step"], arc["term"], arc["option"] = step, term, option
    trellis.used[ARCS] += 1


@inlined
def _follow(
    arrays: NetworkArrays,
    free: Freedom,
    bench: Bench,
    knots: np.ndarray,
    place_rates: np.ndarray,
    window: np.void,
    first: int,
    since: int,
    stop: int,
    index: int,
    state: np.ndarray,
) -> float:
    """Take a state through the clamped knots from `since`, up to the moment of knot `stop`.

    Returns the log of its weight, without factors that all states share; -inf if it cannot.
    """
    cost, product = 0.0, 1.0
    for k in range(since, stop + 1):
        opening = k == first or k == window["end"] or knots[k]["gap"] != knots[k - 1]["gap"]
        if k > first:
            gap = knots[k - 1]["gap"]
            span = (arrays.gap_length[gap] if opening else knots[k]["offset"]) - knots[k - 1][
                "offset"
            ]
            whole, loose = hazards(arrays, free, place_rates, gap, state)
            cost += (whole + window["openness"] * virtual_rate(arrays, window, gap, loose)) * span
            bench.loose[index] = loose
        if k == window["end"]:
            break
        knot = knots[k]
        gap, term = wide(knot["gap"]), knot["term"]
        if opening and not enter_gap(arrays, gap, state):
            return -math.inf
        if k == stop or term == NO_MOVE:
            continue
        position = position_of(state, knot["step"])
        if position == 0 or place_of(state[position]) != arrays.route_source[term >> 1]:
            return -math.inf
        if arrays.step_kind[knot["step"]] == PLACEMENT:
            product *= _placement_chance(arrays, gap, state, knot, bench.moves)
        else:
            product *= share_of(arrays, gap, state, position)
        if product == 0:
            return -math.inf
        if product < 1e-200:
            cost, product = cost - math.log(product), 1.0
        apply_move(arrays, gap, state, position, term, knot["option"])
    return math.log(product) - cost if product != 1 else -cost


@inlined
def _placement_chance(
    arrays: NetworkArrays, gap: int, state: np.ndarray, knot: np.void, moves: np.ndarray
) -> float:
    for m in range(list_moves(arrays, gap, state, knot["step"] >= 0, moves)):
        if moves[m]["term"] == knot["term"] and moves[m]["option"] == knot["option"]:
            return moves[m]["factor"]
    return 0.0


@compiled
def fill_tables(
    trellis: Trellis,
    degree: int,
    rng: np.ndarray,
    source: np.ndarray,
    weight: np.ndarray,
    nodes: np.ndarray,
) -> None:
    """Write the layers, last first, as the filter's nodes and its zeroed tables."""
    count, table = trellis.used[LAYERS], degree
    weight[0] = 1.0
    for i in range(count):
        layer, node = trellis.layers[i], nodes[count - 1 - i]
        node["table"], node["size"] = table, layer["size"]
        node["clamp"], node["uniform"] = OPEN, uniform(rng)
        state, entry = -1, 0
        for a in range(layer["first_arc"], layer["end_arc"]):
            arc = trellis.arcs[a]
            entry = entry + 1 if arc["source"] == state else table + arc["source"] * degree
            state, source[entry], weight[entry] = arc["source"], arc["target"], arc["weight"]
        table += layer["size"] * degree


@compiled
def splice(trellis: Trellis, nodes: np.ndarray, path: np.ndarray, outcomes: np.ndarray) -> int:
    """Write the new path and return its length. A row of `outcomes` gets, for a window, whether
    its path moved (-1 if it was kept for want of room or of precision) and its mean layer."""
    count, knots = trellis.used[LAYERS], trellis.knots
    for w in range(trellis.used[WINDOWS]):
        first, end = trellis.windows[w]["first_layer"], trellis.windows[w]["end_layer"]
        sound, moved, state, states = end > first, False, 0, 0
        for i in range(first, end):
            sound &= nodes[count - 1 - i]["choice"] != FAILED
            states += trellis.layers[i]["size"]
        for i in range(first, end - 1 if sound else first):
            a = trellis.layers[i]["first_arc"]
            while trellis.arcs[a]["source"] != state:
                a += 1
            arc, knot = (
                trellis.arcs[a + nodes[count - 1 - i]["choice"]],
                knots[trellis.layers[i]["knot"]],
            )
            moved |= arc["term"] != knot["term"] or (
                arc["term"] != NO_MOVE and arc["step"] != knot["step"]
            )
            knot["step"], knot["term"], knot["option"] = arc["step"], arc["term"], arc["option"]
            state = arc["target"]
        outcomes[w, 0], outcomes[w, 1] = moved if sound else -1, states / max(end - first, 1)
    used = 0
    for k in range(trellis.used[KNOTS]):
        knot, record = knots[k], path[used]
        if knot["term"] != NO_MOVE or k == 0 or knot["gap"] != knots[k - 1]["gap"]:
            record["gap"], record["step"], record["term"] = knot["gap"], knot["step"], knot["term"]
            record["option"], record["offset"] = knot["option"], knot["offset"]
            used += 1
    return used
