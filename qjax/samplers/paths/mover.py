"""Sweeps of moves over every task, with the parameter steps between them."""

import math
from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, NetworkArrays
from qjax.dynamics.density import COUNT, EXPOSURE, add_statistics
from qjax.dynamics.path import HiddenPath
from qjax.lattice.search import has_cycle
from qjax.logs.log import SERVICE
from qjax.logs.scales import service_scale
from qjax.runtime.compiled import compiled, helper, inlined, pasted, wide
from qjax.runtime.deadline import late_flag, stop_if_late
from qjax.runtime.rng import uniform
from qjax.samplers.conjugate import Conditionals, draw_parameters
from qjax.samplers.contract import Chain
from qjax.samplers.paths.choices import ends_of_legs
from qjax.samplers.paths.layout import (
    Readout,
    StayIndex,
    lay_out,
    make_heads,
    make_places,
    read_out,
)
from qjax.samplers.paths.leads import with_random_leads, without_leads
from qjax.samplers.paths.lines import lines_at_hand
from qjax.samplers.paths.moves.hops import hop_all
from qjax.samplers.paths.moves.order import merge, separate
from qjax.samplers.paths.moves.pickups import PickupSteps, split_work
from qjax.samplers.paths.moves.reroute import reroute
from qjax.samplers.paths.moves.rescale import rescale
from qjax.samplers.paths.moves.retime import retime
from qjax.samplers.paths.moves.rounds import change_rounds
from qjax.samplers.paths.moves.scratch import (
    LARGEST_GROUP,
    LONGEST,
    Scratch,
    make_scratch,
    read_parameters,
    set_rates,
)
from qjax.samplers.paths.moves.shapes import draw_laws, set_form
from qjax.samplers.paths.moves.slides import list_slides, slide_all
from qjax.samplers.paths.moves.trades import trade_all
from qjax.samplers.paths.moves.turns import draw_turns, set_strictness
from qjax.samplers.paths.moves.warp import warp_all
from qjax.samplers.paths.records import (
    BORDER,
    DELAY,
    GENERAL,
    RANKED,
    SERVERS,
    SHARED,
    StationLines,
)


class Schedule(NamedTuple):
    """The make-up of a sweep."""

    passes: int  # of slides
    mirrored: float  # the share of those that mirror
    thorough: float  # the share of the sweeps that also redraw the times that can slide
    hemmed: float = 0.3  # the share of the hidden times at RANKED lines that a sweep redraws
    spacing: float = 0.0  # a typical service, if each pass also warps the times


_EXPONENTIAL, _OF_LAWS = Schedule(4, 0.85, 0.1), Schedule(8, 0.5, 0.02, hemmed=1.0)
_LOOSE = Schedule(2, 0.5, 1.0)  # What hides there is the order, which slides keep.
_ALONE, _TOGETHER = 0.35, 0.35  # the chances, at each end of a leg, of rerouting it in these ways
_WHOLE = 0.4  # of those, with each task's next legs
_IN_STEP, _BETWEEN_PICKUPS = 3, 1  # tasks, and sweeps
# Tasks. A sweep finishes with about so many at a time, while their stays are in the core's cache.
# Beyond a Markov network it takes all at once, since it draws parameters between its passes.
_PORTION = 2000


class Mover:
    """Moves paths through some busy periods. One thread may use it at a time."""

    def __init__(self, logged: LoggedNetwork) -> None:
        self.logged, self.heads, self.scratch = logged, make_heads(logged), make_scratch(logged)
        self.places = make_places(logged, self.heads)
        self.pickups = PickupSteps(logged) if logged.network.picking else None
        self.schedule = _OF_LAWS if self.places["law"].any() else _EXPONENTIAL
        self.schedule = _LOOSE if self.heads["loose"].any() else self.schedule
        self.lightest = 0.5 if self.schedule == _OF_LAWS else 1.0  # of a sweep that is worthwhile
        if self.schedule == _OF_LAWS and not self.places["pinned"].all():
            self.schedule = self.schedule._replace(spacing=service_scale(logged.log))
        self.all_ends = ends_of_legs(logged, LARGEST_GROUP)
        in_order = not np.isin(self.heads["kind"], (SHARED, DELAY)).all()
        self.in_step = has_cycle(logged.arrays) * (_IN_STEP if in_order else 1)
        self.all_tasks, self.penalty = np.unique(logged.arrays.step_task), math.inf
        self.keep_to(self.all_tasks)
        self.spare = 3 * LONGEST * LARGEST_GROUP + len(logged.arrays.newcomers) // 4

    def keep_to(self, tasks: np.ndarray) -> None:
        """From now on, retime and reroute only these tasks of the log."""
        self.tasks = np.flatnonzero(np.isin(self.all_tasks, tasks))
        self.ends = self.all_ends[np.isin(self.logged.arrays.step_task[self.all_ends], tasks)]
        self.borders = _borders(self.logged, self.tasks, self.ends)

    @property
    def effort(self) -> float:
        """The cost of a sweep, in tasks at quick lines. A general line weighs all who wait."""
        arrays = self.logged.arrays
        crowd = self.logged.timeline.gap_crowd[arrays.step_gap[arrays.newcomers]]
        general = np.isin(self.heads["kind"], (GENERAL, RANKED)).any()
        return float(np.sum(1 + 3 * self.places["law"].any() + general * (crowd / 10) ** 2))

    def move(
        self, chain: Chain, path: HiddenPath, sweeps: float, prior: Conditionals, others: np.ndarray
    ) -> tuple[HiddenPath, np.ndarray]:
        """Sweep a path, and between sweeps draw the chain's parameters of `prior`.

        Less than one sweep makes that share of its passes. `others` is the statistics of all else.
        Returns the new path, and those plus its own.
        """
        # The pick-ups are redrawn only between two layouts of the lines.
        for _ in range(
            int(sweeps) // _BETWEEN_PICKUPS - 1 if self.pickups and len(prior.pickups) else 0
        ):
            path, total = self.move(chain, path, _BETWEEN_PICKUPS, prior, others)
            draw_parameters(prior, total, chain.rng, chain.theta)
            sweeps -= _BETWEEN_PICKUPS
        scratch, total, rates = self.scratch, np.empty_like(others), self.scratch.rates
        jumping = np.concatenate([prior.rates, prior.of_laws])
        jumping = jumping[np.diff(prior.neighbour_starts)[jumping] == 0]
        rates["shape"], rates["low"], rates["high"] = 0.0, prior.low, prior.high
        rates["shape"][jumping] = prior.shape[jumping] + others[COUNT, jumping]
        rates["rate"][jumping] = prior.rate[jumping] + others[EXPOSURE, jumping]
        passes = math.ceil(self.schedule.passes * min(sweeps, 1))
        plan = math.ceil(sweeps), self.schedule._replace(passes=passes), prior, others
        path = self.pickups.before(chain, path, self.places) if self.pickups else path
        markov = not self.logged.network.beyond_markov
        path = with_random_leads(self.logged, path, chain.rng) if markov else path
        while True:
            lines, index, out = lay_out(self.logged, self.heads, self.places, path, self.spare)
            calls = self.pickups.calls if self.pickups else lines.calls
            lines = lines._replace(penalty=self.penalty, calls=calls)
            job = Sweeps(
                *plan, self.borders, self.tasks, self.ends, self.in_step, out, total, late_flag()
            )
            rng, scratch.theta[:], scratch.counts[:] = chain.rng.copy(), chain.theta, 0
            if (stays := run_sweeps(self.logged.arrays, lines, index, scratch, job, rng)) >= 0:
                chain.rng, chain.theta = rng, scratch.theta.copy()
                break
            stop_if_late()
            self.spare *= 2
        stop_if_late()
        path = out.path.select(slice(stays))
        if self.pickups:
            split_work(lines, index, path, chain.rng)
            if len(prior.pickups):
                self.pickups.learn(chain, path)
        return without_leads(self.logged, path, chain.rng) if markov else path, total


def _borders(logged: LoggedNetwork, tasks: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """[portion + 1] for these tasks to retime, and these ends of legs."""
    timeline, gaps = logged.timeline, logged.arrays.step_gap
    of_tasks = timeline.gap_period[gaps[np.unique(timeline.step_task, return_index=True)[1]]]
    portions = 1 if logged.network.beyond_markov else math.ceil(len(of_tasks) / _PORTION)
    inner = of_tasks[np.arange(1, portions) * len(of_tasks) // max(portions, 1)]
    periods = np.unique([0, *inner, len(timeline.periods)])
    borders = np.zeros(len(periods), BORDER)
    borders["line"] = periods * len(logged.network.stations)
    borders["task"] = np.searchsorted(of_tasks, periods)
    borders["retimed"] = np.searchsorted(tasks, borders["task"])
    borders["rerouted"] = np.searchsorted(timeline.gap_period[gaps[ends]], periods)
    return borders


class Sweeps(NamedTuple):
    """What to do, and where the results go."""

    number: int
    schedule: Schedule
    prior: Conditionals  # of the parameters to draw between sweeps
    others: np.ndarray  # the statistics of all but this path
    borders: np.ndarray  # [portion + 1]
    tasks: np.ndarray  # those to retime
    ends: np.ndarray  # each leg that may be rerouted, at both of its ends, in the log's order
    in_step: int  # the most tasks that change their rounds together; 0 if hidden moves cannot cycle
    out: Readout
    statistics: np.ndarray  # gets `others` plus those of the last path
    late: np.ndarray  # a deadline's flag


@compiled
def run_sweeps(
    arrays: NetworkArrays,
    lines: StationLines,
    index: StayIndex,
    scratch: Scratch,
    job: Sweeps,
    rng: np.ndarray,
) -> int:
    """Returns the number of stays in the last path, or -1 if the spare stays or time ran out."""
    stays, loose = read_out(arrays, lines, index, job.out, wide(0)), False
    for place in lines.places:
        loose |= place.strictness_at >= 0
    for sweep in range(job.number):
        if sweep:
            draw_parameters(job.prior, job.statistics, rng, scratch.theta)
        spread_parameters(arrays, lines, scratch)
        stays = wide(0)
        for portion in range(len(job.borders) - 1):
            first, last = job.borders[portion], job.borders[portion + 1]
            lines.portion[0], lines.portion[1] = first, last
            _slide(lines, index, scratch, job, rng)
            if loose:
                draw_turns(lines, job.prior.strictnesses, scratch.theta, rng)
            if len(job.prior.of_laws):
                spread_parameters(arrays, lines, scratch)
            thorough, hemmed = uniform(rng) < job.schedule.thorough, job.schedule.hemmed
            for task in job.tasks[first.retimed : last.retimed]:
                if job.late[0]:
                    return -1
                retime(arrays, lines, scratch, rng, index.entrances[task], (thorough, hemmed))
            ends = job.ends[first.rerouted : last.rerouted]
            for end in range(len(ends)):
                if index.spare[0] < 2 * LONGEST * LARGEST_GROUP or job.late[0]:
                    return -1
                legs = _group(arrays, scratch, rng, ends, end)
                if legs:
                    reroute(arrays, lines, index, scratch, rng, legs)
                for span in range(1, 1 + min(job.in_step, len(ends) - end)):
                    legs = _in_a_row(arrays, scratch, ends[end : end + span])
                    if legs:
                        change_rounds(arrays, lines, index, scratch, rng, legs)
            stays = read_out(arrays, lines, index, job.out, stays)
        for i in range(job.others.size):
            job.statistics.flat[i] = job.others.flat[i]
        add_statistics(arrays, job.out.path, stays, job.statistics)
    return stays


@helper
def spread_parameters(arrays: NetworkArrays, lines: StationLines, scratch: Scratch) -> None:
    """Pass `scratch.theta` on to the terms, the places and the stays."""
    read_parameters(arrays, scratch)
    set_rates(arrays, lines, scratch)
    for place in lines.places:
        place.rate, place.log_rate = (
            scratch.theta[place.rate_at],
            math.log(scratch.theta[place.rate_at]),
        )
        set_strictness(place, scratch.theta)
        if place.law:
            set_form(place, scratch.theta[place.cv_at] if place.cv_at >= 0 else 1.0)


@pasted
def _slide(
    lines: StationLines, index: StayIndex, scratch: Scratch, job: Sweeps, rng: np.ndarray
) -> None:
    """The quick moves, a few times over, in turn with the steps on the unknowns of the laws."""
    separate(lines)
    used, learning, several = list_slides(lines, index, wide(0)), len(job.prior.of_laws) > 0, False
    sliding = used > 0  # Later lists depend on the parameters, and so may not choose their steps.
    for line in lines_at_hand(lines):
        several |= lines.heads[line].kind == SERVERS
    for number in range(job.schedule.passes):
        if number == 1 or (number and (several or learning or job.schedule.spacing)):
            used = list_slides(lines, index, number)
        mirror = uniform(rng) < job.schedule.mirrored and sliding
        slide_all(lines, index.turns[:used], scratch, rng, mirror)
        if job.schedule.spacing:
            warp_all(lines, scratch, rng, index.turns, job.schedule.spacing)
        if several:
            hop_all(lines, index, scratch, rng)
        if several and not number % 2:
            trade_all(lines, scratch, rng)
        if learning:
            draw_laws(lines, job.prior, scratch.theta, rng, mirror)
        if not sliding:
            break
        if learning:
            rescale(lines, job.prior, scratch.theta, rng, index.turns)
    merge(lines)


@inlined
def _group(
    arrays: NetworkArrays, scratch: Scratch, rng: np.ndarray, ends: np.ndarray, end: int
) -> int:
    """Choose the legs to reroute, if any, and return their number.

    They are one leg; or those that begin or end one after another, since tasks in one FCFS line can
    often only change routes together. Either may take each task's neighbouring legs along, since a
    change of class outlasts a leg, and a record may be of another visit than it was taken for.
    """
    chance, legs = uniform(rng), wide(0)
    if chance > _ALONE + _TOGETHER:
        return legs
    whole = uniform(rng) < _WHOLE
    most = LARGEST_GROUP // 2 if whole else LARGEST_GROUP
    span = 1 if chance < _ALONE else 2 + int((most - 1) * uniform(rng) ** 2)
    span, backward = min(span, len(ends) - end), uniform(rng) < 0.3
    for i in range(span):
        step, fresh = ends[end + (span - 1 - i if backward else i)], legs < LARGEST_GROUP
        for k in range(legs):
            fresh = fresh and arrays.step_task[scratch.group[k]] != arrays.step_task[step]
        if whole and arrays.step_kind[step] == SERVICE and uniform(rng) < 0.7:
            step -= 1
        while fresh:
            scratch.group[legs], step, legs = step, step + 1, legs + 1
            fresh = whole and legs < LARGEST_GROUP and arrays.step_kind[step] == SERVICE
    return legs


@inlined
def _in_a_row(arrays: NetworkArrays, scratch: Scratch, ends: np.ndarray) -> int:
    """Group these legs and return their number, or 0 if two are of one task."""
    for i in range(len(ends)):
        scratch.group[i] = ends[i]
        for k in range(i):
            if arrays.step_task[ends[k]] == arrays.step_task[ends[i]]:
                return wide(0)
    return wide(len(ends))
