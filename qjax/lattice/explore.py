"""The compiled walk that builds the lattice of each busy period: forward, then pruned backward."""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import NetworkArrays
from qjax.dynamics.states import (
    apply_move,
    copy_state,
    enter_gap,
    hash_state,
    line_end,
    list_moves,
    place_of,
    same_state,
    serving,
    station_of,
    step_of,
)
from qjax.dynamics.terms import NO_MOVE
from qjax.lattice.pruning import Pruner, is_viable
from qjax.runtime.compiled import compiled, helper, inlined, record, wide
from qjax.runtime.rng import scramble

# `source` and `target` count within their gaps. The source of an opening edge is in the gap before.
EDGE = record(i4="source target term step option", f8="factor")
# `origin` is the timeline's gap. `depth` is the longest chain of inner moves, or -1 if they cycle.
GAP = record(i4="origin states opening inner depth loops", f8="length")
LOAD = record(i4="load rate", f8="share")

# What became of a busy period; then the arrays that can be too small, as negative outcomes.
BUILT, CROWDED, IMPOSSIBLE = 0, 1, 2
GAPS, STATES, EDGES, ENTRIES, LOADS, LAYER = range(6)


class Store(NamedTuple):
    """The growing lattice. A *load* is a distinct pattern of server shares by rate."""

    gaps: np.ndarray
    state_load: np.ndarray
    edges: np.ndarray
    entries: np.ndarray  # the parts of the loads
    loads: np.ndarray  # [bucket, (hash, load)], open addressing; a hash of 0 marks a free bucket
    used: np.ndarray  # how much of each array above is filled


class Layers(NamedTuple):
    """Scratch space. `states` holds the states of the current gap and of the one before."""

    states: np.ndarray  # [2, state, width]
    buckets: np.ndarray  # [bucket, (visit, state)]; those of an earlier visit are free
    visit: np.ndarray
    moves: np.ndarray
    base: np.ndarray  # [width]
    marks: np.ndarray  # [state of the store]
    counts: np.ndarray  # [state of a layer]
    pruner: Pruner


class Job(NamedTuple):
    """Some busy periods to build, from `first` up to `stop`."""

    period_gaps: np.ndarray
    outcomes: np.ndarray  # [period] its fate, the gap where that was decided, and the blame
    first: int
    stop: int
    # The budget, past which a period is crowded:
    kept: int  # states in a gap, after pruning
    explored: int  # states in a gap, before
    edges: int  # in all, beyond an allowance for each gap
    late: np.ndarray  # a deadline's flag, which ends the job with any outcomes


@compiled
def explore(arrays: NetworkArrays, store: Store, layers: Layers, job: Job) -> tuple[int, int]:
    """Returns the next period to build, and which array was too small for it."""
    used, pruner, outcomes, period = store.used, layers.pruner, job.outcomes, job.first
    while period < job.stop and not job.late[0]:
        gaps, states, edges = used[GAPS], used[STATES], used[EDGES]
        pruner.blame[0] = -1
        first, end = job.period_gaps[period], job.period_gaps[period + 1]
        fate, gap = _forward(arrays, store, layers, job, first, end)
        if fate == BUILT:
            _mark_living(store, layers.marks, gaps)
            if _compact(store, layers, gaps, states, edges) > job.kept:
                fate = CROWDED
        if fate != BUILT:
            used[GAPS], used[STATES], used[EDGES] = gaps, states, edges
        if fate < 0:
            return period, -1 - fate
        outcomes[period, 0], outcomes[period, 1] = fate, gap
        for i in range(4):
            outcomes[period, 2 + i] = pruner.blame[i]
        period += 1
    return period, -1


@helper
def _forward(
    arrays: NetworkArrays, store: Store, layers: Layers, job: Job, first: int, end: int
) -> tuple[int, int]:
    used, moves, base = store.used, layers.moves, layers.base
    most_edges = used[EDGES] + job.edges + 200 * (end - first)
    layers.states[(first + 1) & 1, 0, 0] = 0
    size = 1
    for gap in range(first, end):
        old, new, before = layers.states[(gap + 1) & 1], layers.states[gap & 1], size
        layers.visit[0] += 1
        size, start, opened = 0, used[EDGES], used[EDGES]
        # One loop expands the last gap's states by the opening move, then this gap's own.
        i = 0
        while i < before + (size if arrays.gap_length[gap] > 0 else 0):
            opening = i < before
            source = i if opening else i - before
            i += 1
            copy_state(old[source] if opening else new[source], base)
            if opening and not enter_gap(arrays, gap, base):
                continue
            passing = opening and arrays.gap_step[gap] < 0
            count = 1 if passing else list_moves(arrays, gap, base, opening, moves)
            if used[EDGES] + count > len(store.edges):
                return -1 - EDGES, gap
            for m in range(count):
                if size == len(new):
                    return -1 - LAYER, gap
                state, move, edge = new[size], moves[m], store.edges[used[EDGES]]
                copy_state(base, state)
                position = 0
                _pass(edge, source)
                if not passing:
                    edge["term"], edge["option"] = move["term"], move["option"]
                    position = wide(move["position"])
                    edge["step"], edge["factor"] = step_of(base[position]), move["factor"]
                    position = apply_move(arrays, gap, state, position, move.term, move.option)
                bucket = _bucket(layers, new, state)
                if layers.buckets[bucket, 0] != layers.visit[0]:
                    if not is_viable(arrays, layers.pruner, gap, state, position):
                        continue
                    layers.buckets[bucket, 0], layers.buckets[bucket, 1] = layers.visit[0], size
                    size += 1
                edge["target"] = layers.buckets[bucket, 1]
                used[EDGES] += 1
            if opening:
                opened = used[EDGES]
            if size > job.explored or used[EDGES] > most_edges or job.late[0]:
                return CROWDED, gap
        if size == 0:
            return IMPOSSIBLE, gap
        full = _add_gap(store, gap, size, opened - start, used[EDGES] - opened)
        if full >= 0:
            return -1 - full, gap
        store.gaps[used[GAPS] - 1]["length"] = arrays.gap_length[gap]
        for i in range(size):
            load = _load(arrays, store, gap, new[i])
            if load < 0:
                return load, gap
            store.state_load[used[STATES] - size + i] = load
    # A log that is cut off ends in any of several states. Gaps of no length merge them in pairs,
    # so that every stretch ends in one state and no state has many edges into it.
    while size > 1:
        if used[EDGES] + size > len(store.edges):
            return -1 - EDGES, end - 1
        full = _add_gap(store, end - 1, (size + 1) // 2, size, wide(0))
        if full >= 0:
            return -1 - full, end - 1
        for i in range(size):
            _pass(store.edges[used[EDGES] + i], i)
            store.edges[used[EDGES] + i]["target"] = i // 2
            store.state_load[used[STATES] - 1 - i // 2] = 0
        used[EDGES] += size
        size = (size + 1) // 2
    return BUILT, end - 1


@inlined
def _pass(edge: np.void, source: int) -> None:
    edge["source"], edge["term"], edge["step"] = source, NO_MOVE, -1
    edge["option"], edge["factor"] = 0, 1.0


@inlined
def _bucket(layers: Layers, layer: np.ndarray, state: np.ndarray) -> int:
    mask = len(layers.buckets) - 1
    bucket = hash_state(state) & mask
    while layers.buckets[bucket, 0] == layers.visit[0]:
        if same_state(state, layer[layers.buckets[bucket, 1]]):
            break
        bucket = (bucket + 1) & mask
    return bucket


@inlined
def _add_gap(store: Store, origin: int, size: int, opening: int, inner: int) -> int:
    if store.used[GAPS] == len(store.gaps):
        return GAPS
    if store.used[STATES] + size > len(store.state_load):
        return STATES
    gap = store.gaps[store.used[GAPS]]
    gap["origin"], gap["states"], gap["length"] = origin, size, 0.0
    gap["opening"], gap["inner"] = opening, inner
    store.used[GAPS] += 1
    store.used[STATES] += size
    return -1


@inlined
def _load(arrays: NetworkArrays, store: Store, gap: int, state: np.ndarray) -> int:
    """The index of a state's load, or which array is too small. Load 0 is that of no work."""
    used = store.used
    if used[ENTRIES] + state[0] > len(store.entries):
        return -1 - ENTRIES
    if 2 * used[LOADS] > len(store.loads):
        return -1 - LOADS
    total, at, first = np.uint64(0), used[ENTRIES], 1
    while first <= state[0]:
        end = line_end(state, first)
        served, share = serving(arrays, gap, station_of(state[first]), end - first)
        for position in range(first, first + served):
            rate = arrays.place_rate[place_of(state[position])]
            if rate >= 0:
                entry = store.entries[at]
                entry["load"], entry["rate"], entry["share"] = used[LOADS], rate, share
                total += scramble(scramble(np.uint64(share * 2.0**62)) + np.uint64(rate))
                at += 1
        first = end
    if at == used[ENTRIES]:
        return 0
    key, mask = np.int64(total >> np.uint64(1)) | 1, len(store.loads) - 1
    bucket = (key >> 1) & mask
    while store.loads[bucket, 0] != 0 and store.loads[bucket, 0] != key:
        bucket = (bucket + 1) & mask
    if store.loads[bucket, 0] == 0:
        store.loads[bucket, 0], store.loads[bucket, 1] = key, used[LOADS]
        used[LOADS] += 1
        used[ENTRIES] = at
    return store.loads[bucket, 1]


@helper
def _mark_living(store: Store, marks: np.ndarray, first_gap: int) -> None:
    """Mark with 1 the states from which the end of the period can be reached."""
    state, edge = store.used[STATES], store.used[EDGES]
    if store.used[GAPS] > first_gap:
        marks[state - 1] = 1
    for g in range(store.used[GAPS] - 1, first_gap - 1, -1):
        gap = store.gaps[g]
        state -= gap["states"]
        changed = True
        while changed:
            changed = False
            for e in range(edge - 1, edge - gap["inner"] - 1, -1):
                source = state + store.edges[e]["source"]
                if marks[state + store.edges[e]["target"]] and not marks[source]:
                    marks[source] = changed = True
        edge -= gap["inner"] + gap["opening"]
        if g > first_gap:
            before = state - store.gaps[g - 1]["states"]
            for s in range(before, state):
                marks[s] = 0
            for e in range(edge, edge + gap["opening"]):
                if marks[state + store.edges[e]["target"]]:
                    marks[before + store.edges[e]["source"]] = 1


@helper
def _compact(store: Store, layers: Layers, first_gap: int, state: int, edge: int) -> int:
    """Keep the marked states and the edges into them. Returns the size of the largest gap."""
    marks, edges = layers.marks, store.edges
    new_state, new_edge, before, largest = state, edge, -1, 0
    for g in range(first_gap, store.used[GAPS]):
        gap = store.gaps[g]
        size = 0
        for s in range(state, state + gap["states"]):
            if marks[s]:
                store.state_load[new_state + size] = store.state_load[s]
                size += 1
                marks[s] = size
        opening = inner = 0
        for e in range(edge, edge + gap["opening"] + gap["inner"]):
            target, opens = marks[state + edges[e]["target"]], e < edge + gap["opening"]
            if target:
                origin = before if opens else state
                source = marks[origin + edges[e]["source"]] if origin >= 0 else 1
                edges[new_edge] = edges[e]
                edges[new_edge]["source"], edges[new_edge]["target"] = source - 1, target - 1
                new_edge += 1
                opening += opens
                inner += not opens
        before, state = state, state + gap["states"]
        edge += gap["opening"] + gap["inner"]
        gap["states"], gap["opening"], gap["inner"] = size, opening, inner
        _measure(gap, edges, new_edge - inner, layers.counts)
        new_state += size
        largest = max(largest, size)
    store.used[STATES], store.used[EDGES] = new_state, new_edge
    return largest


@inlined
def _measure(gap: np.void, edges: np.ndarray, first: int, depth: np.ndarray) -> None:
    """Find the longest chain of a gap's inner moves by relaxation, giving up if it drags on."""
    for s in range(gap["states"]):
        depth[s] = 0
    longest, changed, rounds = 0, True, 0
    gap["loops"] = 0
    while changed and longest < gap["states"] and rounds < 64:
        changed, rounds = False, rounds + 1
        for e in range(first, first + gap["inner"]):
            source, target = edges[e]["source"], edges[e]["target"]
            if source == target:
                gap["loops"] = 1
            elif depth[target] <= depth[source]:
                depth[target], changed = depth[source] + 1, True
                longest = max(longest, depth[target])
    gap["depth"] = -1 if changed else longest
    gap["loops"] |= changed
