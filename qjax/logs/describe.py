"""A log in a few sentences: how it was read and what it holds."""

import numpy as np

from qjax.logs.findings import counted, listing
from qjax.logs.log import SERVICE, Log
from qjax.logs.stamps.ticks import neighbours


def describe(log: Log) -> list[str]:
    """One sentence for each fact, starting with how the file was read."""
    sizes = np.bincount(log.task_class, minlength=len(log.classes))
    classes = [f"{name} ({size:,})" for name, size in zip(log.classes, sizes, strict=True)]
    empty = len(log.realizations) - len(np.unique(log.task_realization))
    unit = f" {log.time_unit}" if log.time_unit else ""
    early, late = np.isnan(log.arrival), np.isnan(log.departure)
    lines = [
        *log.notes,
        f"{counted(len(log.tasks), 'task')} in {counted(len(log.realizations), 'realization')}"
        f"{f' ({empty:,} empty)' if empty else ''}, with "
        f"{counted(int((log.event_kind == SERVICE).sum()), 'recorded service')}.",
        f"{counted(len(log.classes), 'class')}: {listing(classes, 20)}.",
        f"Arrivals were watched for {(log.end - log.start).sum():,.6g}{unit} in all"
        f"{'' if log.start_given else ', from the first arrival of each realization'}.",
    ]
    if tied := tied_events(log):
        lines.append(
            f"Ties: {tied:,} of {counted(len(log.event_time), 'event')} share a stamp, on a clock "
            f"that ticks every {log.tick:.4g}{unit}."
        )
    else:
        lines.append("No ties: each event has a stamp of its own.")
    lines.append(f"Peak number inside: {counted(peak_inside(log), 'task')}.")
    if early.any() or late.any():
        lines.append(
            f"Cut off: {counted(int(early.sum()), 'task')} already inside at the start, and "
            f"{int(late.sum()):,} still inside at the end."
        )
    else:
        lines.append("No task is cut off: each has an arrival and a departure.")
    return lines


def tied_events(log: Log) -> int:
    """How many events share their stamp with another of their realization."""
    earlier, later = neighbours(log.event_realization, log.event_time)
    tied = log.event_time[earlier] == log.event_time[later]
    return len(np.union1d(earlier[tied], later[tied]))


def peak_inside(log: Log) -> int:
    """The most tasks that can have been inside at once: on a tie, arrivals may come first."""
    enter, leave = np.nan_to_num(log.arrival, nan=-np.inf), np.nan_to_num(log.departure, nan=np.inf)
    step = np.repeat([1, -1], len(log.tasks))
    order = np.lexsort((-step, np.concatenate([enter, leave]), np.tile(log.task_realization, 2)))
    return int(np.cumsum(step[order]).max(initial=0))
