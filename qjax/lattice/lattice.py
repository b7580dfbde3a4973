"""The lattice: in each gap, the states and moves that lie on some path through the whole log."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork
from qjax.dynamics.states import MOVE
from qjax.lattice import explore as walk
from qjax.lattice.pruning import make_pruner
from qjax.runtime.deadline import late_flag, stop_if_late
from qjax.runtime.devices import cores
from qjax.runtime.padding import offsets, owners

_LAYER_CELLS = 1 << 25  # The most slots in the states of one gap, which bounds the scratch space.
_GAPS_IN_A_JOB = 4096


@dataclass(frozen=True)
class Lattice:
    """The gaps of the busy periods that fit the budget. It does not depend on the parameters.

    A *stretch* is a run of gaps up to and including one with a single state. Stretches are
    independent given the parameters. States and edges are stored gap by gap, opening edges first.
    """

    logged: LoggedNetwork
    gaps: np.ndarray  # of explore.GAP
    state_load: np.ndarray
    edges: np.ndarray  # of explore.EDGE
    load_entries: np.ndarray  # of explore.LOAD, sorted by load
    outcomes: np.ndarray  # [period, (fate, gap, *blame)]

    @property
    def crowded(self) -> np.ndarray:
        """The log's busy periods that were over the budget."""
        return self.logged.timeline.periods[self.outcomes[:, 0] == walk.CROWDED]

    @property
    def largest(self) -> int:
        """The most states in one gap."""
        return int(self.gaps["states"].max(initial=0))

    @cached_property
    def load_count(self) -> int:
        return int(self.load_entries["load"].max(initial=0)) + 1

    @cached_property
    def gap_states(self) -> np.ndarray:
        """[gap + 1] where its states start."""
        return offsets(self.gaps["states"])

    @cached_property
    def gap_edges(self) -> np.ndarray:
        """[gap + 1] where its edges start."""
        return offsets(self.gaps["opening"] + self.gaps["inner"])

    @cached_property
    def edge_gap(self) -> np.ndarray:
        return owners(self.gap_edges)

    @cached_property
    def edge_is_inner(self) -> np.ndarray:
        inner_from = self.gap_edges[:-1] + self.gaps["opening"]
        return np.arange(len(self.edges)) >= inner_from[self.edge_gap]

    @cached_property
    def stretch_gaps(self) -> np.ndarray:
        """[stretch + 1] where its gaps start."""
        return np.concatenate([[0], np.flatnonzero(self.gaps["states"] == 1) + 1])

    @cached_property
    def gap_stretch(self) -> np.ndarray:
        return owners(self.stretch_gaps)

    @cached_property
    def gap_period(self) -> np.ndarray:
        """[gap] its busy period, counted within the timeline."""
        return self.logged.timeline.gap_period[self.gaps["origin"]]

    @cached_property
    def gap_realization(self) -> np.ndarray:
        return self.logged.timeline.gap_realization[self.gaps["origin"]]

    @cached_property
    def settled(self) -> np.ndarray:
        """[gap] whether it is a stretch by itself in which nothing is hidden: a closed form."""
        single = self.gaps["states"] == 1
        return single & np.roll(single, 1) & (self.gaps["opening"] == 1) & (self.gaps["inner"] == 0)

    @cached_property
    def needs_series(self) -> np.ndarray:
        """[gap] whether it takes a series to cross, as it has several states or an inner move."""
        return np.asarray((self.gaps["states"] > 1) | (self.gaps["inner"] > 0))

    @cached_property
    def gap_depth(self) -> np.ndarray:
        """[gap] the most moves needed to get from one of its states to another.

        Where moves cycle, it is the number for every task to pass every place that it can reach,
        and to take its steps of a tick.
        """
        network, arrays, timeline = self.logged.network, self.logged.arrays, self.logged.timeline
        if (self.gaps["depth"] >= 0).all():
            return self.gaps["depth"]
        tour = max(len(network.reachable(c)) for c in range(len(network.classes)))
        origin = self.gaps["origin"]
        steps = np.rint(arrays.gap_boost[origin, 0] * self.gaps["length"]).astype(np.int64)
        bound = (timeline.gap_crowd[origin] + steps) * (tour + 1)
        cycling = np.minimum(bound, self.gaps["states"] - 1)
        return np.where(self.gaps["depth"] >= 0, self.gaps["depth"], cycling)

    @cached_property
    def gap_effort(self) -> np.ndarray:
        """[gap] what the likelihood spends on it, in units of one edge of a small gap.

        The edges of a wide gap need longer series and outgrow the CPU's caches. The square root
        fits timings of gaps of up to 2,048 states within a factor of two.
        """
        width = np.sqrt(np.maximum(self.gaps["states"] / 16, 1))
        return np.asarray(np.diff(self.gap_edges) * width)

    def reach(self, chosen: np.ndarray) -> np.ndarray:
        """[parameter] times the rates, it bounds the services expected in one chosen gap."""
        longest, entries = np.zeros(self.load_count), self.load_entries
        lengths = np.repeat(self.gaps["length"] * chosen, self.gaps["states"])
        np.maximum.at(longest, self.state_load, lengths)
        reach = np.zeros(len(self.logged.network.parameters))
        np.maximum.at(reach, entries["rate"], entries["share"] * longest[entries["load"]])
        return reach


def build_lattice(logged: LoggedNetwork, max_states: int, *, prune: bool = True) -> Lattice:
    """Build every busy period whose gaps keep at most `max_states` states, on all cores."""
    period_gaps = logged.timeline.period_gaps.astype(np.int64)
    explored = min(max(8 * max_states, 2048), max_states + 300_000, _LAYER_CELLS // logged.width)
    budget = int(max_states), int(explored), int(min(1000 * explored, 40_000_000))
    outcomes = np.zeros((len(period_gaps) - 1, 6), np.int64)
    # The jobs depend on the log alone, so that no result depends on the number of cores.
    size = max(min(_GAPS_IN_A_JOB, period_gaps[-1] // 4 + 256), period_gaps[-1] // 64)
    cuts = np.searchsorted(period_gaps, np.arange(size, period_gaps[-1], size))
    spans = pairwise([0, *np.unique(cuts).tolist(), len(outcomes)])
    jobs = [walk.Job(period_gaps, outcomes, *span, *budget, late_flag()) for span in spans]
    with ThreadPoolExecutor(cores()) as pool:
        parts = list(pool.map(lambda job: _build(logged, job, prune), jobs))
    stop_if_late()
    gaps, state_load, edges, entries, keys = zip(*parts, strict=True)

    # Number the loads across the jobs, keeping only those of surviving states.
    first = offsets(np.array([len(key) for key in keys]))
    every_key = np.concatenate(keys)
    every_load = np.concatenate([load + at for load, at in zip(state_load, first, strict=False)])
    alive = np.union1d([0], np.flatnonzero(np.bincount(every_load))).astype(np.int64)
    _, chosen, renamed = np.unique(every_key[alive], return_index=True, return_inverse=True)
    number, kept = np.full(len(every_key), -1, np.int32), np.zeros(len(every_key), bool)
    number[alive], kept[alive[chosen]] = renamed, True
    for part, at in zip(entries, first, strict=False):
        part["load"] += at
    load_entries = np.concatenate(entries, dtype=walk.LOAD)
    load_entries = load_entries[kept[load_entries["load"]]]
    load_entries["load"] = number[load_entries["load"]]
    return Lattice(
        logged,
        np.concatenate(gaps, dtype=walk.GAP),
        number[every_load],
        np.concatenate(edges, dtype=walk.EDGE),
        load_entries[np.argsort(load_entries["load"], kind="stable")],
        outcomes,
    )


def _build(
    logged: LoggedNetwork, whole: walk.Job, prune: bool, loads: int = 4096
) -> tuple[np.ndarray, ...]:
    """One job's gaps, states, edges, load entries, and the hash of each load."""
    job, room = (
        whole,
        8 * int(whole.period_gaps[whole.stop] - whole.period_gaps[whole.first]) + 4096,
    )
    types = walk.GAP, np.dtype(np.int32), walk.EDGE, walk.LOAD
    buffers: list[np.ndarray] = [np.empty(room, dtype) for dtype in types]
    buffers.append(np.zeros((loads, 2), np.int64))
    used, layer, pruner = np.array([0, 0, 0, 0, 1]), min(1024, job.explored), make_pruner(prune)
    while True:
        layers = walk.Layers(
            states=np.empty((2, layer, logged.width), np.int64),
            buckets=np.zeros((4 << layer.bit_length(), 2), np.int64),
            visit=np.zeros(1, np.int64),
            moves=np.empty(logged.most_moves, MOVE),
            base=np.empty(logged.width, np.int64),
            marks=np.empty(len(buffers[walk.STATES]), np.int32),
            counts=np.empty(layer, np.int32),
            pruner=pruner,
        )
        store = walk.Store._make([*buffers, used])

        period, full = walk.explore(logged.arrays, store, layers, job)
        job = job._replace(first=period)
        if full < 0:
            break
        if full == walk.LAYER:
            layer = min(8 * layer, job.explored + logged.most_moves + 1)
        elif full == walk.LOADS:  # Their hashes would all move, so the job starts again.
            return _build(logged, whole, prune, 16 * loads)
        else:
            larger = np.empty(4 * len(buffers[full]), buffers[full].dtype)
            larger[: used[full]] = buffers[full][: used[full]]
            buffers[full] = larger
    table = buffers[walk.LOADS]
    keys = np.zeros(used[walk.LOADS], np.int64)
    keys[table[:, 1]] = table[:, 0]
    return *(array[:count].copy() for array, count in zip(buffers[:4], used, strict=False)), keys
