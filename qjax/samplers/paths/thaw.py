"""A chain's first path: found under a relaxed order, which is then tightened.

While a path *thaws*, a task may leave a line before it is served. The moves pay a penalty for each
place by which it missed a seat, and the penalty rises until no such *fault* is left. That finds
paths where the search gives up. It also frees tasks that hold each other to unlikely routes, which
no move on a few of them could do. Nothing here has to keep the posterior.
"""

from contextlib import suppress
from itertools import cycle

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, attach_log
from qjax.dynamics.density import no_statistics
from qjax.dynamics.path import HiddenPath, concatenate, empty_path, joined
from qjax.dynamics.terms import NO_MOVE
from qjax.errors import InputError
from qjax.lattice.conflicts import dead_end_error
from qjax.lattice.search import ATTEMPTS, DeadEnd, find_path
from qjax.logs.scales import busy_periods, prior_for
from qjax.model.disciplines import DISCIPLINES
from qjax.model.network import resolve
from qjax.model.priors import make_prior
from qjax.runtime.rng import stream
from qjax.samplers.conjugate import make_conditionals
from qjax.samplers.contract import Chain
from qjax.samplers.paths.layout import make_heads
from qjax.samplers.paths.leads import with_leads
from qjax.samplers.paths.mover import Mover, Schedule
from qjax.samplers.paths.moves.pickups import FAULTY
from qjax.samplers.paths.records import (
    AFTER_PICKUP,
    DELAY,
    GENERAL,
    RANKED,
    SERVERS,
    SHARED,
    SINGLE,
)
from qjax.samplers.paths.sketch import sketch, with_times_of
from qjax.samplers.problem import starting_values

_BRIEF_SEARCH = 12  # attempts, before thawing is the quicker way
# Penalties, each for a round of sweeps. They rise for all tasks, and then mend or melt again those
# near a fault.
_RISING, _MENDING = (1.0, 1.5, 2.0, 3.0, 4.0), (5.0, 8.0, 8.0, 8.0, 8.0, 8.0, 8.0)
_PENALTIES = (_RISING + _MENDING) * 2
# Kinds of sketch, with their penalties. One that keeps the orders should hardly melt at first.
# A searched one has the times of a path that ignores the starts, which can be slow to find.
_GENTLY = (30.0,) * 4 + _MENDING + _RISING[2:] + _MENDING
_QUICK_SKETCHES = ("late", _GENTLY), ("plain", _PENALTIES), ("late", _MENDING + _PENALTIES)
_SEARCHED = ("searched", _GENTLY), ("searched", _MENDING + _PENALTIES)
_FROM_A_SKETCH = _QUICK_SKETCHES + (*_SEARCHED, *_QUICK_SKETCHES[:2]) * 8
# For each fresh start on the periods that are left, whether single FCFS servers are relaxed too.
# They come late, since one task that holds such a server faults all others.
_STARTS = ((False,) * 7 + (True,)) * 3
# For those starts in turn, how readily the search takes detours. Most take few, since thawing adds
# a missing one more easily than it takes back a needless one.
_DETOURS = (0.3, 0.3, 1.0)
# Penalties, each with the `least` work. A quicker rise leaves a task held now and then.
_SOFTENING = np.geomspace((0.4, 0.42), (8.0, 0.07), 20).tolist()
_WHILE_SOFT = Schedule(4, 0.5, 0.05, hemmed=1.0)
_SOFTENINGS = 4  # at most, each of the periods that the last one left with a fault
_BATCHES = 40  # of periods, each searched alone once the whole has stalled
_SWEEPS = 8  # in a round
_MOST_TO_FREE = 1000  # tasks. In a larger log, a few that are held hardly move the parameters.


def first_path(logged: LoggedNetwork, rng: np.ndarray) -> HiddenPath:
    """A path for a chain to start from. Raises `InputError` if none is found."""
    try:
        path = possible_path(logged, rng)
    except DeadEnd as dead_end:
        raise dead_end_error(dead_end) from None
    if len(logged.arrays.newcomers) > _MOST_TO_FREE or not _returns(logged):
        return path
    return _filled(_thaw(logged, path, rng, singles=True), path)


def soften(logged: LoggedNetwork, path: HiddenPath, chain: Chain) -> HiddenPath:
    """Thaw the orders at several servers and in ranked lines, at a chain's own parameters.

    Under a steady law, whether a slow task was held at one station or at the next can be as good as
    fixed by the times around it. A first path decides that with no regard to the law.
    """
    mover, network = Mover(logged), logged.network
    holding = np.isin(mover.heads["kind"], (SERVERS, RANKED)) & (mover.heads["loose"] == 0)
    if network.picking or not (mover.places["law"].any() and holding.any()):
        return path
    fixed = make_conditionals(network, make_prior(network)).only([])
    left, nothing = logged, no_statistics(network)
    for _ in range(_SOFTENINGS):
        soft, thawed = Mover(left), path.select(np.isin(path.task, left.arrays.step_task))
        soft.schedule = _WHILE_SOFT
        for soft.penalty, soft.places["least"] in _SOFTENING:
            thawed = soft.move(chain, thawed, _SWEEPS, fixed, nothing)[0]
            path = _filled(_without_faults(left, thawed), path)
        if not len(faults := _faults(thawed)):
            break
        left = attach_log(network, logged.log, np.unique(_periods_of(left, thawed.task[faults])))
    return mover.move(chain, path, _SWEEPS, fixed, nothing)[0]


def _filled(path: HiddenPath, spare: HiddenPath) -> HiddenPath:
    """A path, with the tasks that it lacks from another."""
    return joined(path, spare.select(~np.isin(spare.task, path.task)))


def _faults(path: HiddenPath) -> np.ndarray:
    return np.flatnonzero(((path.work == 0) & (path.ended_by != NO_MOVE)) | (path.pickup == FAULTY))


def _without_faults(logged: LoggedNetwork, path: HiddenPath) -> HiddenPath:
    period = _periods_of(logged, path.task)
    return path.select(~np.isin(period, period[_faults(path)]))


def why_no_path(logged: LoggedNetwork) -> InputError | None:
    """The error, if no path is found."""
    try:
        possible_path(logged, stream(0))
    except DeadEnd as dead_end:
        return dead_end_error(dead_end)
    except InputError as error:
        return error
    return None


def possible_path(logged: LoggedNetwork, rng: np.ndarray) -> HiddenPath:
    """Any path through all of the busy periods. Raises `DeadEnd` or `InputError`."""
    if logged.network.picking:
        return _through_calls(logged, rng)
    if len((found := _found_quickly(logged, rng)).task):
        return found
    tasks, periods = logged.timeline.period_tasks, logged.timeline.periods
    batch = (np.cumsum(tasks) - tasks) * _BATCHES // tasks.sum()
    parts = (periods[batch == number] for number in np.unique(batch[tasks > 0]))
    found = concatenate(
        _found_quickly(attach_log(logged.network, logged.log, p), rng) for p in parts
    )
    for singles, detours in zip((*_STARTS, None), cycle(_DETOURS)):
        if not len(lacking := np.setdiff1d(logged.arrays.step_task, found.task)):
            break
        left = attach_log(logged.network, logged.log, _periods_of(logged, lacking))
        if singles is None:
            return joined(found, _ready(left, find_path(left, rng, ATTEMPTS)))
        with suppress(DeadEnd):
            unordered = _unordered_path(left, rng, singles, detours)
            found = joined(found, _thaw(left, unordered, rng, singles))
    return found


def _through_calls(logged: LoggedNetwork, rng: np.ndarray) -> HiddenPath:
    """The search knows nothing of recorded starts, so these paths are thawed from sketches."""
    network, log, found, left = logged.network, logged.log, empty_path(0), logged
    for kind, penalties in _FROM_A_SKETCH:
        rough = sketch(left, np.random.default_rng([0, rng[0]]), kind == "plain")
        if kind == "searched":
            blind = attach_log(resolve(network.model, network.classes), log, left.timeline.periods)
            with suppress(DeadEnd):
                path = possible_path(blind, rng)
                rough = with_times_of(
                    rough, path if blind.network.beyond_markov else with_leads(blind, path)
                )
        found = joined(found, _thaw(left, rough, rng, True, penalties))
        if not len(lacking := np.setdiff1d(logged.arrays.step_task, found.task)):
            return found
        left = attach_log(network, log, _periods_of(logged, lacking))
    raise InputError(
        f"{log.source}: under {network.model.source}, no path was found that meets the recorded "
        f"starts in {len(left.timeline.periods):,} busy period(s), the first opening with task "
        f"{log.tasks[lacking[0]]}. The log may still be possible, and another --seed searches "
        "differently; a fit without the starts does not need them met. The model may also be at "
        'fault: use discipline = "loose" if some tasks are served out of turn, or raise `servers`. '
        "Or pass --set-aside to leave out these busy periods."
    )


def _found_quickly(logged: LoggedNetwork, rng: np.ndarray) -> HiddenPath:
    """A path, or one of no stays if the search stalls."""
    try:
        return _ready(logged, find_path(logged, rng, _BRIEF_SEARCH))
    except DeadEnd as dead_end:
        if dead_end.proven:
            raise
    return empty_path(0)


def _ready(logged: LoggedNetwork, path: HiddenPath) -> HiddenPath:
    return with_leads(logged, path) if logged.network.beyond_markov else path


def _unordered_path(
    logged: LoggedNetwork, rng: np.ndarray, singles: bool, detours: float
) -> HiddenPath:
    """One that ignores the orders of the relaxed lines."""
    lines, heads = logged.arrays.lines.copy(), make_heads(logged)
    stations = np.unique(heads["station"][_relaxed(heads["kind"], singles)])
    lines[:, stations] = tuple(DISCIPLINES["delay"].line(1))
    rules = logged._replace(arrays=logged.arrays._replace(lines=lines))
    return _ready(logged, find_path(rules, rng, _BRIEF_SEARCH, detours))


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
    logged: LoggedNetwork,
    path: HiddenPath,
    rng: np.ndarray,
    singles: bool,
    penalties: tuple[float, ...] = (),
) -> HiddenPath:
    """The busy periods that end with no fault. Service is exponential, with rates of its own."""
    network, mover, nothing = logged.network, Mover(logged), no_statistics(logged.network)
    mover.places["law"] = AFTER_PICKUP * (mover.places["pickup_at"] >= 0)
    mover.schedule = Schedule(2, 0.8, 0.1)
    kind, station = mover.heads["kind"], mover.heads["station"]
    kind[np.isin(station, station[_relaxed(kind, singles)])] = GENERAL
    prior = prior_for(network, logged.log)
    steps = make_conditionals(network, prior)
    rates = np.array(prior.service, np.int64)
    steps = steps._replace(rates=rates, of_laws=rates[:0], pickups=rates[:0])
    theta = starting_values(network, logged.log, prior, 1, np.random.default_rng(rng[0]))[0]
    chain, sound = Chain(theta=theta, rng=rng), empty_path(0)
    for number, mover.penalty in enumerate(penalties or _PENALTIES):
        path = mover.move(chain, path, _SWEEPS, steps, nothing)[0]
        if network.picking:  # A fault costs so little there that mended periods can break again.
            sound = _filled(_without_faults(logged, path), sound)
        if mover.penalty >= _RISING[-1]:
            if not len(faults := _faults(path)):
                break
            everywhere = number % 3 == 2 or bool(network.picking)
            mover.keep_to(path.task[_near(logged, path, faults, everywhere)])
    rng[:] = chain.rng
    return sound if network.picking else _without_faults(logged, path)


def _near(
    logged: LoggedNetwork, path: HiddenPath, faults: np.ndarray, everywhere: bool
) -> np.ndarray:
    """[stay] whether it lasts through a fault at its own station, or else `everywhere`."""
    station = logged.network.place_station[path.place] * (not everywhere)
    line = _periods_of(logged, path.task) * len(logged.network.stations) + station
    times = np.sort(line[faults] + 1j * path.leave[faults])
    before = np.searchsorted(times, line + 1j * path.enter)
    return np.searchsorted(times, line + 1j * path.leave, side="right") > before
