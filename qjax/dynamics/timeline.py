"""From a log's events to steps and gaps: where ties get their length and cut-off tasks enter."""

from typing import NamedTuple

import numpy as np

from qjax.logs.log import ARRIVAL, DEPARTURE, Log
from qjax.logs.scales import busy_periods, service_scale

# Kinds of step, beside the log's own: being somewhere at the start, and inside at the end.
PLACEMENT, END = 4, 5
NEVER = 2**31 - 1
COARSE_SHARE = 1 / 20  # of the median stay
_BLURRING_SHARE = 1 / 5  # of a typical service, past which rounding would pass for its spread


class Timeline(NamedTuple):
    """The steps and gaps of some busy periods. `arrays` explains both words."""

    periods: np.ndarray  # which of the log's busy periods these are
    period_gaps: np.ndarray  # [period + 1] where its gaps start
    period_tasks: np.ndarray  # [period] how many tasks it has
    step_kind: np.ndarray
    step_station: np.ndarray
    step_task: np.ndarray
    step_event: np.ndarray  # indexes the log's events, or -1
    step_gap: np.ndarray  # NEVER for END
    gap_period: np.ndarray
    gap_step: np.ndarray
    gap_start: np.ndarray
    gap_length: np.ndarray
    gap_boost: np.ndarray
    gap_constant: np.ndarray  # what the log-likelihood gains beside the weights of the moves
    gap_crowd: np.ndarray  # the most tasks that it can hold
    gap_realization: np.ndarray


def is_coarse(log: Log, shapes: bool = False) -> bool:
    """Whether the clock is so coarse that every stamp, tied or not, is taken as a whole tick.

    The bar is lower where the `shapes` of services matter.
    """
    stays = (log.departure - log.arrival)[~np.isnan(log.departure - log.arrival)]
    fine = len(stays) and log.tick <= COARSE_SHARE * np.median(stays) * (1 + 1e-6)
    if fine and not (shapes and log.tick > _BLURRING_SHARE * service_scale(log)):
        return False
    return bool((_stamps(log.event_realization, log.event_time)[2] > 1).any())


def make_timeline(log: Log, chosen: np.ndarray | None = None, shapes: bool = False) -> Timeline:
    """The timeline of the chosen busy periods, by default all, in the log's order."""
    busy = busy_periods(log)
    every = np.arange(len(busy.start))
    periods = every if chosen is None else np.unique(np.asarray(chosen, np.int64))
    local = np.full(len(every), -1)
    local[periods] = np.arange(len(periods))
    task_period = np.repeat(local, np.diff(busy.first_task))
    starter = _clock_starters(log)
    task_period[log.event_task[starter & (log.event_kind == DEPARTURE)]] = -1
    events = np.flatnonzero((task_period[log.event_task] >= 0) & ~starter)
    placed = np.flatnonzero((task_period >= 0) & np.isnan(log.arrival))
    staying = np.flatnonzero((task_period >= 0) & np.isnan(log.departure))

    event_period = task_period[log.event_task[events]]
    event_stamp, first, tied = _stamps(event_period, log.event_time[events])
    period, time = event_period[first], log.event_time[events[first]]
    wide = (tied > 1) | is_coarse(log, shapes)
    start = time - wide * log.tick / 2
    touching = np.zeros(len(time), bool)
    touching[:-1] = wide[1:] & (np.diff(period) == 0) & (np.diff(time) < 1.0001 * log.tick)
    closed = np.flatnonzero(wide & ~touching)
    opening = log.opening[busy.realization[periods]]
    np.minimum.at(opening, period, start)

    # Three kinds of gap: one for each placement, one for each stamp, and one after a tick.
    gap_period = np.concatenate([task_period[placed], period, period[closed]])
    sequence = np.concatenate([np.full(len(placed), -1), 2 * np.arange(len(time)), 2 * closed + 1])
    order = np.lexsort((sequence, gap_period))
    position = np.argsort(order)
    gap_period = gap_period[order]
    starts = [opening[task_period[placed]], start, time[closed] + log.tick / 2]
    gap_start = np.concatenate(starts)[order]
    stamp_gap = position[len(placed) : len(placed) + len(time)]
    gap_realization = busy.realization[periods][gap_period]
    last = np.diff(gap_period, append=-1) != 0
    open_ended = np.isin(gap_period, task_period[staying])
    gap_end = np.where(open_ended, log.closing[gap_realization], gap_start)
    gap_length = np.maximum(np.where(last, gap_end, np.roll(gap_start, -1)) - gap_start, 0.0)
    gap_length[stamp_gap[wide]] = log.tick

    def by_step(at_start: object, at_event: np.ndarray, at_end: object) -> np.ndarray:
        parts = np.full(len(placed), at_start), at_event, np.full(len(staying), at_end)
        return np.concatenate(parts).astype(np.int64)

    step_task = by_step(placed, log.event_task[events], staying)
    steps = np.argsort(step_task, kind="stable")
    step_kind = by_step(PLACEMENT, log.event_kind[events], END)[steps]
    step_gap = by_step(position[: len(placed)], stamp_gap[event_stamp], NEVER)[steps]

    def count(*kinds: int) -> np.ndarray:
        return np.bincount(step_gap[np.isin(step_kind, kinds)], minlength=len(gap_start))

    # A tick's likelihood is a probability over tick^steps. Its steps are weighed so that their
    # product stays near 1, whatever the tick, and the constant undoes the difference.
    in_tick = np.zeros(len(gap_start))
    in_tick[stamp_gap[wide]] = tied[wide]
    scale = service_scale(log) if wide.any() else 1.0
    boost = in_tick[:, None] / (log.tick or 1.0) * np.array([1.0, scale])
    services = np.where(in_tick > 0, in_tick - count(ARRIVAL), 0)
    gap_step = np.full(len(gap_start), -1)
    timed = np.flatnonzero(step_kind != END)
    gap_step[step_gap[timed]] = timed
    gap_step[in_tick > 0] = -1
    left = count(DEPARTURE)
    stayed = np.bincount(task_period[staying], minlength=len(periods))[gap_period] * last
    return Timeline(
        periods=periods,
        period_gaps=np.searchsorted(gap_period, np.arange(len(periods) + 1)),
        period_tasks=np.diff(busy.first_task)[periods],
        step_kind=step_kind,
        step_station=by_step(-1, log.event_station[events], -1)[steps],
        step_task=step_task[steps],
        step_event=by_step(-1, events, -1)[steps],
        step_gap=step_gap,
        gap_period=gap_period,
        gap_step=gap_step,
        gap_start=gap_start,
        gap_length=gap_length,
        gap_boost=boost,
        gap_constant=-in_tick * np.log(np.maximum(in_tick, 1)) - services * np.log(scale),
        gap_crowd=np.cumsum(count(ARRIVAL, PLACEMENT) - left - stayed) + left + stayed,
        gap_realization=gap_realization,
    )


def _stamps(group: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each event's stamp; and for each stamp, in order, one of its events and their number."""
    order = np.lexsort((time, group))
    fresh = np.ones(len(order), bool)
    fresh[1:] = (np.diff(group[order]) != 0) | (np.diff(time[order]) != 0)
    stamp = np.empty(len(order), np.int64)
    stamp[order] = np.cumsum(fresh) - 1
    return stamp, order[fresh], np.bincount(stamp)


def _clock_starters(log: Log) -> np.ndarray:
    """Services and departures that start a watch. Like a first arrival, they do not count."""
    run = log.event_realization
    first = np.full(len(log.realizations), np.inf)
    np.minimum.at(first, run, log.event_time)
    np.minimum.at(first, log.task_realization[log.call_task], np.nextafter(log.call_time, -np.inf))
    opens = log.event_time == first[run]
    alone = np.bincount(run[opens], minlength=len(first))[run] == 1
    return opens & alone & (log.event_kind != ARRIVAL) & (not log.start_given)
