"""Draws of the hidden paths: exact ones through the lattice, and those that a chain kept."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from qjax.dynamics.arrays import NO_MOVE, LoggedNetwork, attach_log
from qjax.dynamics.path import UNKNOWN, HiddenPath
from qjax.dynamics.replay import RECORD, service_times
from qjax.errors import InputError, warn
from qjax.lattice.bridges import draw_path
from qjax.lattice.conflicts import require_explained
from qjax.lattice.graph import make_graph, records_of
from qjax.lattice.lattice import Lattice, build_lattice
from qjax.lattice.weights import index_values
from qjax.logs.log import Log
from qjax.logs.scales import busy_periods
from qjax.model.network import Network
from qjax.runtime.rng import stream
from qjax.samplers.gibbs.paper import Chain
from qjax.samplers.posterior import Posterior
from qjax.samplers.problem import Problem
from qjax.samplers.settings import MAX_STATES
from qjax.samplers.starts import IMPOSSIBLE_RATES

_MOST_PATHS, _FEWEST_PATHS, _MOST_RECORDS = 1000, 40, 2_000_000  # kept by all chains together
_STORED = ("task", "place", "enter", "leave", "service")
_SETTLING, _APART = 200, 5  # updates before the first path at given values, and between two


def paths_at(network: Network, log: Log, theta: np.ndarray, seed: int) -> Iterator[HiddenPath]:
    """A path of the whole log for each row of `theta`."""
    lattice = build_lattice(attach_log(network, log), 4 * MAX_STATES)
    require_explained(lattice)
    light = _through(lattice, theta, stream(seed, 2))
    if not len(lattice.crowded):
        return light
    warn(
        f"{len(lattice.crowded):,} busy period(s) are too crowded for independent draws. Their "
        f"paths come from a Markov chain, {_APART} updates apart, and may resemble each other."
    )
    heavy = _by_chain(attach_log(network, log, lattice.crowded), theta, stream(seed, 3))
    return map(_joined, light, heavy)


def posterior_paths(
    network: Network,
    log: Log,
    posterior: Posterior,
    count: int,
    seed: int,
    periods: np.ndarray | None = None,
) -> Iterator[HiddenPath]:
    """Up to `count` paths of the chosen busy periods, each under a draw of the parameters.

    A seed picks the same draws for any choice of periods.
    """
    kept, first_task = posterior.paths, busy_periods(log).first_task
    theta = kept.get("theta", posterior.theta.reshape(-1, len(network.parameters)))
    order = np.random.default_rng(seed).permutation(len(theta))
    draws = order[:count] if kept else np.resize(order, count)
    chosen = np.arange(len(first_task) - 1) if periods is None else np.asarray(periods)
    light = np.setdiff1d(chosen, kept.get("periods", []))
    budget = max(posterior.settings.get("max_states") or 0, 100_000)
    lattice = build_lattice(attach_log(network, log, light), budget)
    if len(lattice.crowded):
        raise InputError(f"{log.source}: the fit holds no paths of its crowded periods. Fit again.")
    paths = _through(lattice, theta[draws], stream(seed, 2, *chosen[:1].tolist()))
    if not kept:
        return paths
    wanted = np.repeat(np.isin(np.arange(len(first_task) - 1), chosen), np.diff(first_task))

    def stored(draw: int) -> HiddenPath:
        rows = np.arange(*kept["starts"][draw : draw + 2])
        return HiddenPath(
            *(kept[name][rows[wanted[kept["task"][rows]]]] for name in _STORED),
            *np.full((3, wanted[kept["task"][rows]].sum()), UNKNOWN),
        )

    return map(_joined, paths, map(stored, draws))


def keep_path(chain: Chain, iteration: int, chains: int) -> None:
    """Keep a chain's crowded paths at evenly spaced iterations, twice as far apart when full."""
    # A row of `kept_index` is a path's iteration, its length and its theta.
    index = chain.get("kept_index", np.empty((0, 2 + len(chain["theta"]))))
    if len(index) and iteration % index[0, 0]:
        return
    row = np.concatenate([[iteration, len(chain["records"])], chain["theta"]])
    index = np.vstack([index, row])
    records = np.concatenate(
        [chain.get("kept", chain["records"][:0]), chain["records"]], dtype=RECORD
    )
    fewest = min(_FEWEST_PATHS, 5 * _MOST_RECORDS // index[0, 1])
    room = np.clip(_MOST_RECORDS // index[0, 1], fewest, _MOST_PATHS) // chains
    if len(index) > max(room, 1) and len(index) % 2 == 0:
        stays = np.arange(len(index)) % 2 == 1
        index, records = index[stays], records[np.repeat(stays, index[:, 1].astype(int))]
    chain["kept_index"], chain["kept"] = index, records


def kept_paths(problem: Problem, chains: Sequence[Chain], since: float) -> dict[str, np.ndarray]:
    """The paths that `keep_path` kept after an iteration, as `Posterior.paths` holds them."""
    assert problem.crowded is not None
    theta, paths = [], []
    for chain in chains:
        index = chain["kept_index"]
        records = np.split(chain["kept"], np.cumsum(index[:-1, 1].astype(int)))
        for at in np.flatnonzero(index[:, 0] >= min(since, index[-1, 0])):
            theta.append(index[at, 2:])
            paths.append(visits_of(problem.crowded, records[at]))
    return {
        "periods": problem.crowded.timeline.periods,
        "theta": np.array(theta),
        "starts": np.cumsum([0, *(len(path.task) for path in paths)]),
        **dict(zip(_STORED, map(np.concatenate, zip(*paths, strict=True)), strict=False)),
    }


def visits_of(logged: LoggedNetwork, records: np.ndarray) -> HiddenPath:
    """The stays along a path."""
    arrays, timeline = logged.arrays, logged.timeline
    moves = np.flatnonzero(records["term"] != NO_MOVE)
    moves = moves[np.argsort(arrays.step_task[records["step"][moves]], kind="stable")]
    gap, task = records["gap"][moves], arrays.step_task[records["step"][moves]]
    time = timeline.gap_start[gap] + records["offset"][moves]
    # A stay that no move ends lasts as long as its busy period.
    last_gap = timeline.period_gaps[np.searchsorted(timeline.period_gaps, gap, side="right")] - 1
    closing = timeline.gap_start[last_gap] + timeline.gap_length[last_gap]
    leave = np.where(np.diff(task, append=-1) == 0, np.roll(time, -1), closing)
    place = arrays.route_target[records["term"][moves] >> 1]
    columns = (
        task,
        place,
        time,
        leave,
        service_times(logged, records)[moves],
        *np.full((3, len(moves)), UNKNOWN),
    )
    return HiddenPath(*(column[place >= 0] for column in columns))


def _through(lattice: Lattice, theta: np.ndarray, rng: np.ndarray) -> Iterator[HiddenPath]:
    values = index_values(lattice)
    graph = make_graph(lattice, values, np.arange(len(lattice.gaps)))
    for row in theta:
        if (path := draw_path(graph, values.table.evaluate(row), rng)) is None:
            raise InputError(f"{lattice.logged.log.source}: {IMPOSSIBLE_RATES}")
        yield visits_of(lattice.logged, records_of(lattice, path))


def _by_chain(logged: LoggedNetwork, theta: np.ndarray, rng: np.ndarray) -> Iterator[HiddenPath]:
    from qjax.samplers.paths.crowded import CrowdedPaths

    paths, chain = CrowdedPaths(logged, MAX_STATES, 0.0, None), {"theta": theta[0], "rng": rng}
    paths.start(chain)
    for number, row in enumerate(theta):
        chain["theta"] = np.array(row, float)
        with jax.enable_x64(True):
            for _ in range(_APART if number else _SETTLING):
                paths.update([chain], adapt=not number)
        yield visits_of(logged, chain["records"])


def _joined(first: HiddenPath, second: HiddenPath) -> HiddenPath:
    order = np.argsort(np.concatenate([first.task, second.task]), kind="stable")
    return HiddenPath(*(np.concatenate(pair)[order] for pair in zip(first, second, strict=True)))
