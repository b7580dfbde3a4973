"""Figures of what happened inside the network: queue lengths over time, and a timeline of tasks."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from qjax.analyses.visits import joint_visits, occupancy, stations_of, waiting_of
from qjax.dynamics.path import HiddenPath
from qjax.logs.scales import busy_periods
from qjax.logs.stamps.clock import to_user_time
from qjax.report.plots.style import (
    COLOURS,
    MUTED,
    Figure,
    in_unit,
    label_rows,
    new_figure,
    notice,
    plain,
)

if TYPE_CHECKING:
    from qjax.results.fit import Fit

_TASKS, _PATHS, _POINTS, _MOST_STATIONS, _TIMELINE_TASKS = 200, 60, 500, 8, 24


class Scene(NamedTuple):
    """Drawn paths of the busiest part of a log."""

    realization: int
    tasks: np.ndarray
    start: float
    end: float
    paths: list[HiddenPath]


def busiest_scene(fit: "Fit") -> Scene | None:
    """The tasks around the longest busy period, within its realization."""
    log, periods = fit.log, busy_periods(fit.log)
    if not len(log.tasks):
        return None
    longest = int(np.diff(periods.first_task).argmax())
    run = int(periods.realization[longest])
    first, last = np.searchsorted(log.task_realization, [run, run + 1])
    low, high = periods.first_task[longest : longest + 2]
    spare = max(_TASKS - (high - low), 0) // 2
    ends = np.array([max(low - spare, first), min(high + spare, last) - 1])
    opening, closing = np.searchsorted(periods.first_task, ends, side="right") - 1
    tasks = np.arange(periods.first_task[opening], periods.first_task[closing + 1])
    count = int(np.clip(1000 * _TASKS // len(tasks), 10, _PATHS))
    paths = list(joint_visits(fit, count, 0, np.arange(opening, closing + 1)))
    start, end = periods.start[opening], periods.end[closing]
    return Scene(run, tasks, start, end if end > start else start + (log.tick or 1.0), paths)


def _time_axis(fit: "Fit", axes: Axes, run: int, start: float, end: float) -> float:
    """Label a time axis, and return what to take from the log's times to plot them on it."""
    log = fit.log
    where = f", realization {plain(log.realizations[run])}" if len(log.realizations) > 1 else ""
    if log.clock == "number" and abs(log.origin[run] + end) < 1000 * (end - start):
        zero, label = -float(log.origin[run]), in_unit("time", fit)
    else:
        moment = to_user_time(log, np.array([run]), np.array([start]))[0]
        moment = f"{moment:.15g}" if log.clock == "number" else moment
        zero, label = start, f"{in_unit('time', fit)} since {moment}"
    axes.set_xlim(start - zero, end - zero)
    axes.set_xlabel(label + where)
    axes.ticklabel_format(axis="x", useOffset=False)
    return zero


def queues(fit: "Fit") -> Figure:
    """The tasks at each station over time: the mean, and a 90% band."""
    if (scene := fit._scene) is None:
        return notice(fit, "The log has no tasks.")
    times = np.linspace(scene.start, scene.end, _POINTS)
    counts = np.array([occupancy(fit.network, fit.log, path, times) for path in scene.paths])
    mean = counts.mean(axis=0)
    shown = np.sort(np.argsort(-mean.sum(axis=1), kind="stable")[:_MOST_STATIONS])
    low, high = np.quantile(counts, [0.05, 0.95], axis=0, method="inverted_cdf")
    figure = new_figure(fit, 1.05 * len(shown) + 1.0)
    panels = figure.subplots(len(shown), squeeze=False, sharex=True)[:, 0]
    x = times - _time_axis(fit, panels[-1], scene.realization, scene.start, scene.end)
    for axes, station in zip(panels, shown, strict=True):
        colour = COLOURS[station % len(COLOURS)]
        axes.fill_between(x, low[station], high[station], color=colour, alpha=0.22, linewidth=0)
        axes.plot(x, mean[station], color=colour, linewidth=1.2)
        axes.set_ylim(0, 1.08 * max(high[shown].max(), mean[shown].max(), 1))
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        axes.set_title(f"Tasks at {plain(fit.network.stations[station])}", size=9, pad=3, y=1)
        axes.grid(axis="y")
    return figure


def timeline(fit: "Fit") -> Figure:
    """One drawn path of the tasks that stayed longest: a bar for each, coloured by station."""
    if (scene := fit._scene) is None or not len(scene.paths[0].task):
        return notice(fit, "The log holds no time in the network.")
    path, size = scene.paths[0], min(_TIMELINE_TASKS, len(scene.tasks))
    stays = np.bincount(path.task - scene.tasks[0], path.leave - path.enter, len(scene.tasks))
    first = scene.tasks[np.convolve(stays, np.ones(size), "valid").argmax()]
    path = path.select((path.task >= first) & (path.task < first + size))
    station = stations_of(fit.network, path)
    used = np.unique(station)
    figure = new_figure(fit, 0.21 * size + 1.1 + 0.2 * (min(len(used), 14) // 4))
    axes = figure.subplots()
    start = path.enter.min()
    end = max(path.leave.max(), start + (fit.log.tick or 1.0))
    zero = _time_axis(fit, axes, scene.realization, start, end)
    row, served = path.task - first, path.enter + waiting_of(path)
    colours = [COLOURS[index % len(COLOURS)] for index in station]
    for left, right, half, alpha in (
        (path.enter, served, 0.2, 0.35),
        (served, path.leave, 0.36, 1),
    ):
        x = np.column_stack([left, right, right, left]) - zero
        corners = np.stack([x, row[:, None] + half * np.array([-1, -1, 1, 1])], axis=-1)
        axes.add_collection(PolyCollection(list(corners), facecolors=colours, alpha=alpha, lw=0))
    names = [plain(name, 20) for name in fit.log.tasks[first : first + size]]
    if len(fit.network.classes) > 1:
        classes = (fit.network.classes[c] for c in fit.log.task_class[first : first + size])
        names = [f"{name} ({plain(c, 20)})" for name, c in zip(names, classes, strict=True)]
    label_rows(axes, names)
    axes.set_ylabel("task (class)" if len(fit.network.classes) > 1 else "task")
    axes.grid(axis="x")
    keys = [Patch(color=COLOURS[index % len(COLOURS)]) for index in used[:14]]
    labels = [f" {plain(fit.network.stations[index], 22)}" for index in used[:14]]
    keys.append(Patch(color=MUTED, alpha=0.35, linewidth=0))
    figure.legend(keys, [*labels, " pale: waiting"], loc="outside lower center", ncols=4)
    return figure
