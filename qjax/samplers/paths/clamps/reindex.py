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

from qjax.dynamics.arrays import NetworkArrays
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
from qjax.dynamics.terms import NO_MOVE, route_of
from qjax.dynamics.timeline import PLACEMENT
from qjax.kernels.ffbs import FAILED, OPEN
from qjax.lattice.pruning import Pruner, is_viable
from qjax.runtime.compiled import compiled, helper, inlined, record, wide
from qjax.runtime.rng import uniform
from qjax.samplers.paths.clamps.windows import (
    Clamps,
    Walk,
    draw_window,
    hazards,
    make_frame,
    virtual_rate,
)

# `node` is -1 in a window's last layer, which leads to the state that the window must end in.
LAYER = record(i8="node size first_arc end_arc")
ARC = record(i4="source target step term option", f8="weight")
FRAME, LAYERS, ARCS, WINDOWS, DEGREE = range(5)  # the entries of `Trellis.used`
_OVERFLOW, _DONE = -2, -1


class Trellis(NamedTuple):
    """A part of one chain's sweep. A window that overflowed has no layers."""

    frame: np.ndarray
    layers: np.ndarray
    arcs: np.ndarray
    windows: np.ndarray
    used: np.ndarray


class TrellisScratch(NamedTuple):
    """Scratch space, whose size is set by the capacity and not by the state space."""

    states: np.ndarray  # [2, capacity + 1, width]
    hashes: np.ndarray  # [capacity]
    log_weights: np.ndarray  # [capacity] gathered since the last layer
    unclamped: np.ndarray  # [capacity]
    moves: np.ndarray
    pruner: Pruner
    old: Walk


@compiled
def index_sweep(
    arrays: NetworkArrays,
    free: Clamps,
    scratch: TrellisScratch,
    trellis: Trellis,
    rng: np.ndarray,
    gaps: int,
) -> int:
    """Clamp and index windows along `scratch.old` until they cover this many gaps.

    Returns which array is too small, or -1.
    """
    used, old = trellis.used, scratch.old
    for i in range(len(used)):
        used[i] = 0
    end_gap = old.jumps[old.done[0]]["gap"] + gaps
    while old.done[0] < len(old.jumps) and old.jumps[old.done[0]]["gap"] < end_gap:
        if used[WINDOWS] == len(trellis.windows):
            return WINDOWS
        gap, window = wide(old.jumps[old.done[0]]["gap"]), trellis.windows[used[WINDOWS]]
        if arrays.gap_fresh[gap]:
            old.state[0] = 0
        copy_state(old.state, scratch.states[0, 0])
        window["first"], window["first_layer"], arcs = used[FRAME], used[LAYERS], used[ARCS]
        draw_window(arrays, free, rng, gap, old.state, window)
        if not make_frame(arrays, free, rng, window, old, trellis.frame):
            return FRAME
        outcome = _index(arrays, free, scratch, trellis, window)
        if outcome >= 0:
            return outcome
        if outcome == _OVERFLOW:
            used[LAYERS], used[ARCS] = window["first_layer"], arcs
        window["end_layer"], used[FRAME] = used[LAYERS], window["end"]
        used[WINDOWS] += 1
    return -1


@helper
def _index(
    arrays: NetworkArrays, free: Clamps, scratch: TrellisScratch, trellis: Trellis, window: np.void
) -> int:
    frame, used, moves = trellis.frame, trellis.used, scratch.moves
    first, end = window["first"], window["end"]
    size, side, since = 1, 0, first
    for k in range(first, end + 1):
        if k < end and not frame[k]["open"]:
            continue
        old, new = scratch.states[side], scratch.states[1 - side]
        best = -math.inf
        for s in range(size):
            found = _follow(arrays, free, scratch.moves, (frame, since, k), window, old[s])
            scratch.log_weights[s], scratch.unclamped[s] = found
            best = max(best, scratch.log_weights[s])
        if used[LAYERS] == len(trellis.layers):
            return LAYERS
        layer = trellis.layers[used[LAYERS]]
        layer["node"], layer["size"], layer["first_arc"] = k if k < end else -1, size, used[ARCS]
        used[LAYERS] += 1
        gap = wide(frame[min(k, end - 1)]["gap"])
        opening = k < end and (k == first or frame[k - 1]["gap"] != gap)
        fresh = 0
        for s in range(size):
            if scratch.log_weights[s] == -math.inf:
                continue
            weight, start = math.exp(scratch.log_weights[s] - best), used[ARCS]
            count = list_moves(arrays, gap, old[s], opening, moves) if k < end else 0
            if used[ARCS] + count + 1 > len(trellis.arcs):
                return ARCS
            if k == end:
                if not window["pinned"] or same_state(old[s], scratch.old.state):
                    _arc(trellis, s, 0, (-1, NO_MOVE, 0), weight)
                continue
            for m in range(0 if opening else -1, count):
                step, term, option, position, move = -1, NO_MOVE, 0, 0, moves[max(m, 0)]
                if m < 0:
                    rate = virtual_rate(arrays, window, gap, scratch.unclamped[s])
                else:
                    position, term, option = move["position"], move["term"], move["option"]
                    step, rate = step_of(old[s, position]), move["factor"] * free.terms[term]
                    station = station_of(old[s, position])
                    if not (opening or (free.step[step] and free.station[station])):
                        continue
                copy_state(old[s], new[fresh])
                if m >= 0:
                    position = apply_move(arrays, gap, new[fresh], position, move.term, move.option)
                key, target = hash_state(new[fresh]), 0
                while target < fresh and not (
                    scratch.hashes[target] == key and same_state(new[target], new[fresh])
                ):
                    target += 1
                if target == fresh:
                    if not is_viable(arrays, scratch.pruner, gap, new[fresh], position):
                        continue
                    if fresh == len(scratch.hashes):
                        return _OVERFLOW
                    scratch.hashes[fresh] = key
                    fresh += 1
                _arc(trellis, s, target, (step, term, option), weight * rate)
            used[DEGREE] = max(used[DEGREE], used[ARCS] - start)
        layer["end_arc"] = used[ARCS]
        size, side, since = fresh, 1 - side, k + 1
    return _DONE


@inlined
def _arc(
    trellis: Trellis, source: int, target: int, move: tuple[int, int, int], weight: float
) -> None:
    arc = trellis.arcs[trellis.used[ARCS]]
    arc["source"], arc["target"], arc["weight"] = source, target, weight
    arc["step"], arc["term"], arc["option"] = move
    trellis.used[ARCS] += 1


@inlined
def _follow(
    arrays: NetworkArrays,
    free: Clamps,
    moves: np.ndarray,
    clamped: tuple[np.ndarray, int, int],
    window: np.void,
    state: np.ndarray,
) -> tuple[float, float]:
    """Take a state through `clamped`: the nodes of a frame from one up to the moment of another.

    Returns the log of its weight, without factors that all states share, or -inf if it cannot
    follow them; and the service rate of its free moves at the end.
    """
    (frame, since, stop), first = clamped, window["first"]
    cost, product, unclamped = 0.0, 1.0, 0.0
    for k in range(since, stop + 1):
        opening = k == first or k == window["end"] or frame[k]["gap"] != frame[k - 1]["gap"]
        if k > first:
            gap = frame[k - 1]["gap"]
            until = arrays.gap_length[gap] if opening else frame[k]["offset"]
            whole, unclamped = hazards(arrays, free, gap, state)
            virtual = window["openness"] * virtual_rate(arrays, window, gap, unclamped)
            cost += (whole + virtual) * (until - frame[k - 1]["offset"])
        if k == window["end"]:
            break
        node = frame[k]
        gap, term = wide(node["gap"]), node["term"]
        if opening and not enter_gap(arrays, gap, state):
            return -math.inf, 0.0
        if k == stop or term == NO_MOVE:
            continue
        position = position_of(state, node["step"])
        if position == 0 or place_of(state[position]) != arrays.route_source[route_of(term)]:
            return -math.inf, 0.0
        if arrays.step_kind[node["step"]] == PLACEMENT:
            product *= _placement_chance(arrays, gap, state, node, moves)
        else:
            product *= share_of(arrays, gap, state, position)
        if product == 0:
            return -math.inf, 0.0
        if product < 1e-200:
            cost, product = cost - math.log(product), 1.0
        apply_move(arrays, gap, state, position, term, node["option"])
    return math.log(product) - cost if product != 1 else -cost, unclamped


@inlined
def _placement_chance(
    arrays: NetworkArrays, gap: int, state: np.ndarray, node: np.void, moves: np.ndarray
) -> float:
    for m in range(list_moves(arrays, gap, state, node["step"] >= 0, moves)):
        if moves[m]["term"] == node["term"] and moves[m]["option"] == node["option"]:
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
def splice(trellis: Trellis, nodes: np.ndarray, outcomes: np.ndarray) -> int:
    """Put the drawn moves in the frame, drop its virtual jumps, and return its length.

    A row of `outcomes` gets, for a window, whether its path moved (-1 if it was kept for want
    of room or of precision) and the mean size of its layers.
    """
    count, frame = trellis.used[LAYERS], trellis.frame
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
            arc = trellis.arcs[a + nodes[count - 1 - i]["choice"]]
            node = frame[trellis.layers[i]["node"]]
            moved |= arc["term"] != node["term"] or (
                arc["term"] != NO_MOVE and arc["step"] != node["step"]
            )
            node["step"], node["term"], node["option"] = arc["step"], arc["term"], arc["option"]
            state = arc["target"]
        outcomes[w, 0], outcomes[w, 1] = moved if sound else -1, states / max(end - first, 1)
    used, gap = 0, -1
    for k in range(trellis.used[FRAME]):
        if frame[k]["term"] != NO_MOVE or frame[k]["gap"] != gap:
            frame[used], gap = frame[k], frame[k]["gap"]
            used += 1
    return used
