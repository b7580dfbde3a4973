"""Draws of the hidden path: exact ones through the lattice, and those that a chain kept."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import jax
import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, attach_log
from qjax.dynamics.jumps import path_of
from qjax.dynamics.path import HiddenPath, joined
from qjax.errors import InputError, warn
from qjax.lattice.bridges import Bridges
from qjax.lattice.conflicts import require_explained
from qjax.lattice.lattice import Lattice, build_lattice
from qjax.logs.log import Log
from qjax.logs.scales import busy_periods
from qjax.model.network import Network
from qjax.runtime.devices import make_room_to_compile
from qjax.runtime.rng import stream
from qjax.samplers.contract import EXTERNAL, RECORDED, Chain, Posterior
from qjax.samplers.paths.kept import stored_path
from qjax.samplers.recorded.problem import recorded_if_best, recorded_visits
from qjax.samplers.recorded.visits import Recorded
from qjax.samplers.settings import CHEAP_BUDGET, MAX_STATES, Settings
from qjax.samplers.usual_day import on_the_logged_days

_WARMUP, _APART = 200, 5  # updates before the first path at given values, and between two
_DEPENDENT = f"come from a Markov chain, {_APART} updates apart, and may resemble each other."
_USUAL, _MOST_KEPT = 20, 2_500_000  # paths, and stays
_DRAWN: WeakKeyDictionary[Log, tuple[np.ndarray, int, Recorded, list[HiddenPath]]] = (
    WeakKeyDictionary()
)


def paths_at(network: Network, log: Log, theta: np.ndarray, seed: int) -> Iterator[HiddenPath]:
    """A path of the whole log for each row of `theta`."""
    make_room_to_compile()
    if len(log.tasks) and (recorded := recorded_if_best(network, log, Settings())):
        for sentence in recorded.warnings:
            warn(sentence)
        if recorded.hides_anything:
            warn(f"The orders of ties and the missing starts {_DEPENDENT}")
        return _of_recorded(network, log, recorded, theta, stream(seed, 3))
    lattice = build_lattice(
        attach_log(network, log), CHEAP_BUDGET if network.beyond_markov else 4 * MAX_STATES
    )
    require_explained(lattice)
    if network.beyond_markov:
        warn(f"Since {network.beyond_markov}, the paths {_DEPENDENT}")
        paths = _by_chain(lattice.logged, theta, stream(seed, 3))
        return (_as_logged(network, log, path) for path in paths)
    light = _through(lattice, theta, stream(seed, 2))
    if not len(lattice.crowded):
        return light
    warn(
        f"{len(lattice.crowded):,} busy period(s) are too crowded for independent draws. Their "
        f"paths {_DEPENDENT}"
    )
    heavy = _by_chain(attach_log(network, log, lattice.crowded), theta, stream(seed, 3))
    return map(joined, light, heavy)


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
    theta, draws = draws_behind(network, posterior, count, seed)
    chosen = np.arange(len(first_task) - 1) if periods is None else np.asarray(periods)
    wanted = np.repeat(np.isin(np.arange(len(first_task) - 1), chosen), np.diff(first_task))
    if posterior.diagnostics.get("sampler") == RECORDED:
        whole = _remembered(network, log, posterior, count, seed)
        return (path.select(wanted[path.task]) for path in whole)
    if posterior.method == EXTERNAL:  # It kept no paths, so any crowded ones need a chain.
        whole = paths_at(network, log, theta, seed)
        return (path.select(wanted[path.task]) for path in whole)
    light = np.setdiff1d(chosen, kept.get("periods", []))
    budget = max(posterior.settings.get("max_states") or 0, 100_000)
    lattice = build_lattice(attach_log(network, log, light), budget)
    if len(lattice.crowded) or (len(light) and network.beyond_markov):
        raise InputError(f"{log.source}: the fit holds no paths of its crowded periods. Fit again.")
    paths = _through(lattice, theta, stream(seed, 2, *chosen[:1].tolist()))
    if not kept:
        return paths
    stored = (_as_logged(network, log, stored_path(kept, draw)) for draw in draws)
    return map(joined, paths, (path.select(wanted[path.task]) for path in stored))


def _remembered(
    network: Network, log: Log, posterior: Posterior, count: int, seed: int
) -> Iterator[HiddenPath]:
    """Those of a recorded log. A report asks for the same ones again, so a few are kept."""
    if (own := _DRAWN.get(log)) is None or own[0] is not posterior.theta or own[1] != seed:
        recorded = recorded_visits(network, log)
        assert recorded is not None
        own = _DRAWN[log] = posterior.theta, seed, recorded, []
    recorded, kept = own[2:]
    if count > len(kept):
        theta = draws_behind(network, posterior, count, seed)[0]
        if count * len(recorded.visits) > _MOST_KEPT:
            return _of_recorded(network, log, recorded, theta, stream(seed, 2))
        usual = min(_USUAL, _MOST_KEPT // 4 // len(recorded.visits))
        more = draws_behind(network, posterior, max(count, usual), seed)[0]
        kept[:] = _of_recorded(network, log, recorded, more, stream(seed, 2))
    return iter(kept[:count])


def draws_behind(
    network: Network, posterior: Posterior, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """[path, parameter] the values under which `posterior_paths` draws, and their numbers."""
    theta = posterior.paths.get("theta", posterior.theta.reshape(-1, posterior.theta.shape[-1]))
    order = np.random.default_rng(seed).permutation(len(theta))
    draws = order[:count] if posterior.paths else np.resize(order, count)
    return on_the_logged_days(network, posterior, theta[draws]), draws


def _of_recorded(
    network: Network, log: Log, recorded: Recorded, theta: np.ndarray, rng: np.ndarray
) -> Iterator[HiddenPath]:
    from qjax.samplers.recorded.iteration import Seater

    return Seater(network, log, recorded).paths(theta, rng)


def _as_logged(network: Network, log: Log, path: HiddenPath) -> HiddenPath:
    """The path, with each stay that has a recorded start put back on the log's stamps."""
    if not network.picking or not len(log.event_time):
        return path
    events, times = log.event_task + 1j * log.event_time, []
    for time in (path.enter, path.leave):
        at = np.searchsorted(events, path.task + 1j * (time - log.tick / 2)).clip(
            max=len(events) - 1
        )
        times.append(
            np.where(
                abs(events[at] - path.task - 1j * time) <= log.tick / 2, log.event_time[at], time
            )
        )
    began = np.append(np.nan, log.call_time)[path.call]
    enter, leave = np.fmin(times[0], began), np.fmax(times[1], began)
    work = np.where(path.call > 0, leave - began, np.minimum(path.work, leave - enter))
    return path._replace(enter=enter, leave=leave, work=work)


def _through(lattice: Lattice, theta: np.ndarray, rng: np.ndarray) -> Iterator[HiddenPath]:
    bridges = Bridges(lattice)
    return (path_of(lattice.logged, bridges.draw(row, rng)) for row in theta)


def _by_chain(logged: LoggedNetwork, theta: np.ndarray, rng: np.ndarray) -> Iterator[HiddenPath]:
    from qjax.samplers.paths.crowded import PathUpdate

    update = PathUpdate(logged, MAX_STATES, 0.0, None)
    chain = update.start(Chain(theta=theta[0], rng=rng))
    for number, row in enumerate(theta):
        chain.theta = np.array(row, float)
        with jax.enable_x64(True):
            for _ in range(_APART if number else _WARMUP):
                update([chain], warming=not number)
                chain.iterations += number > 0
        yield chain.path
