"""A chain's first path: found under a relaxed order, which is then tightened.

While a path *thaws*, a task may leave a line before it is served. The moves pay a penalty for each
place by which it missed a seat, and the penalty rises until no such *fault* is left. That finds
paths where the search gives up. It also frees tasks that hold each other to unlikely routes, which
no move on a few of them could do. Nothing here has to keep the posterior.
"""

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, attach_log
from qjax.dynamics.density import no_statistics
from qjax.dynamics.path import HiddenPath, empty_path, joined
from qjax.dynamics.terms import NO_MOVE
from qjax.errors import InputError
from qjax.lattice.conflicts import dead_end_error
from qjax.lattice.search import ATTEMPTS, DeadEnd, find_path
from qjax.logs.scales import busy_periods, prior_for
from qjax.model.disciplines import DISCIPLINES
from qjax.model.priors import make_prior
from qjax.runtime.rng import stream
from qjax.samplers.conjugate import make_conditionals
from qjax.samplers.contract import Chain
from qjax.samplers.paths.layout import make_heads, with_leads
from qjax.samplers.paths.mover import Mover, Schedule
from qjax.samplers.paths.records import DELAY, GENERAL, SERVERS, SHARED, SINGLE
from qjax.samplers.problem import starting_values

_BRIEF_SEARCH = 12  # attempts, before thawing is the quicker way
_RISING = 1.0, 1.5, 2.0, 3.0, 4.0  # penalties, each for a round of sweeps over all tasks
_MENDING = 5.0, 8.0, 8.0, 8.0, 3.0  # and then over those near a fault, again and again
# Penalties, each with the `least` work.
_SOFTENING = (0.5, 0.4), (1.0, 0.3), (1.5, 0.25), (2.0, 0.2), (3.0, 0.15), (5.0, 0.1), (20.0, 0.05)
_SWEEPS, _ROUNDS_TO_FIND, _ROUNDS_TO_FREE = 10, 300, 25
_MOST_TO_FREE = 1000  # tasks. In a larger log, a few that are held hardly move the parameters.


def first_path(logged: LoggedNetwork, chain: Chain) -> HiddenPath:
    """A path for a chain to start from. Raises `InputError` if none is found."""
    try:
        path = possible_path(logged, chain)
    except DeadEnd as dead_end:
        raise dead_end_error(dead_end) from None
    if len(logged.arrays.newcomers) > _MOST_TO_FREE or not _returns(logged):
        return path
    return _filled(_thaw(logged, path, chain, _ROUNDS_TO_FREE, singles=True), path)


def soften(logged: LoggedNetwork, path: HiddenPath, chain: Chain) -> HiddenPath:
    """Thaw the orders at several servers, at a chain's own parameters.

    Under a steady law, whether a slow task was held at one station or at the next can be as good as
    fixed by the times around it. A first path decides that with no regard to the law.
    """
    mover = Mover(logged)
    if not (mover.places["law"].any() and (mover.heads["kind"] == SERVERS).any()):
        return path
    network = logged.network
    fixed, nothing = (
        make_conditionals(network, make_prior(network)).only([]),
        no_statistics(network),
    )
    thawed, sound = path, empty_path(0)
    for mover.penalty, mover.places["least"] in _SOFTENING:
        thawed = mover.move(chain, thawed, _SWEEPS, fixed, nothing)[0]
        sound = _filled(_without_faults(logged, thawed), sound)
    return _filled(sound, path)


def _filled(path: HiddenPath, spare: HiddenPath) -> HiddenPath:
    """A path, with the tasks that it lacks from another."""
    return joined(path, spare.select(~np.isin(spare.task, path.task)))


def _faults(path: HiddenPath) -> np.ndarray:
    return np.flatnonzero((path.work == 0) & (path.ended_by != NO_MOVE))


def _without_faults(logged: LoggedNetwork, path: HiddenPath) -> HiddenPath:
    period = _periods_of(logged, path.task)
    return path.select(~np.isin(period, period[_faults(path)]))


def why_no_path(logged: LoggedNetwork) -> InputError | None:
    """The error, if no path is found."""
    network, log, rng = logged.network, logged.log, np.random.default_rng(0)
    theta = starting_values(network, log, prior_for(network, log), 1, rng)[0]
    try:
        possible_path(logged, Chain(theta=theta, rng=stream(0)))
    except DeadEnd as dead_end:
        return dead_end_error(dead_end)
    return None


def possible_path(logged: LoggedNetwork, chain: Chain) -> HiddenPath:
    """Any path through all of the busy periods. Raises `DeadEnd`.

    Single FCFS servers are relaxed last, since one task that holds such a server faults all others.
    """
    try:
        return _search(logged, logged, chain, _BRIEF_SEARCH)
    except DeadEnd as dead_end:
        if dead_end.proven:
            raise
    found, left = empty_path(0), logged
    for singles in (False, True):
        try:
            path = _search(left, _without_order(left, singles), chain, _BRIEF_SEARCH)
        except DeadEnd:
            continue
        found = joined(found, _thaw(left, path, chain, _ROUNDS_TO_FIND, singles))
        if not len(periods := np.setdiff1d(left.timeline.periods, _periods_of(left, found.task))):
            return found
        left = attach_log(logged.network, logged.log, periods)
    return joined(found, _search(left, left, chain, ATTEMPTS))


def _search(logged: LoggedNetwork, rules: LoggedNetwork, chain: Chain, attempts: int) -> HiddenPath:
    path = find_path(rules, chain.rng, attempts)
    return with_leads(logged, path) if logged.network.beyond_markov else path


def _without_order(logged: LoggedNetwork, singles: bool) -> LoggedNetwork:
    """With no waiting at the stations that keep an order, but at single servers only if asked."""
    lines, heads = logged.arrays.lines.copy(), make_heads(logged)
    stations = heads["station"][_relaxed(heads["kind"], singles)]
    lines[:, np.unique(stations)] = tuple(DISCIPLINES["delay"].line(1))
    return logged._replace(arrays=logged.arrays._replace(lines=lines))


def _relaxed(kind: np.ndarray, singles: bool) -> np.ndarray:
    return ~np.isin(kind, (SHARED, DELAY)) & ((kind != SINGLE) | singles)


def _returns(logged: LoggedNetwork) -> bool:
    """Whether a task can come back to a station that keeps an order, in any class."""
    arrays, stations = logged.arrays, logged.arrays.lines.shape[1]
    inner, reaches = arrays.route_target >= 0, np.zeros((stations, stations))
    ends = arrays.route_source[inner], arrays.route_target[inner]
    reaches[arrays.place_station[ends[0]], arrays.place_station[ends[1]]] = 1
    for _ in range(stations.bit_length()):
        reaches = np.sign(reaches + reaches @ reaches)
    heads = make_heads(logged)
    return bool(reaches.diagonal()[heads["station"][_relaxed(heads["kind"], True)]].any())


def _periods_of(logged: LoggedNetwork, tasks: np.ndarray) -> np.ndarray:
    return np.searchsorted(busy_periods(logged.log).first_task, tasks, side="right") - 1


def _thaw(
    logged: LoggedNetwork, path: HiddenPath, chain: Chain, rounds: int, singles: bool
) -> HiddenPath:
    """The busy periods that end with no fault. Service is exponential, with rates of its own."""
    network, mover, nothing = logged.network, Mover(logged), no_statistics(logged.network)
    mover.places["law"], mover.schedule = 0, Schedule(2, 0.8, 0.1)
    kind, station = mover.heads["kind"], mover.heads["station"]
    kind[np.isin(station, station[_relaxed(kind, singles)])] = GENERAL
    prior = prior_for(network, logged.log)
    steps = make_conditionals(network, prior)
    steps = steps._replace(rates=np.array(prior.service, np.int64), of_laws=steps.of_laws[:0])
    own = Chain(theta=chain.theta.copy(), rng=chain.rng)
    for number, mover.penalty in enumerate((_RISING + _MENDING * rounds)[:rounds], 1):
        path = mover.move(own, path, _SWEEPS, steps, nothing)[0]
        if number >= len(_RISING):
            if not len(faults := _faults(path)):
                break
            mover.keep_to(path.task[_near(logged, path, faults, everywhere=number % 3 == 0)])
    chain.rng = own.rng
    return _without_faults(logged, path)


def _near(
    logged: LoggedNetwork, path: HiddenPath, faults: np.ndarray, everywhere: bool
) -> np.ndarray:
    """[stay] whether it lasts through a fault at its own station, or else `everywhere`."""
    station = logged.network.place_station[path.place] * (not everywhere)
    line = _periods_of(logged, path.task) * len(logged.network.stations) + station
    times = np.sort(line[faults] + 1j * path.leave[faults])
    before = np.searchsorted(times, line + 1j * path.enter)
    return np.searchsorted(times, line + 1j * path.leave, side="right") > before
