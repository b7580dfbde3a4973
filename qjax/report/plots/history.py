"""Figures of time in the network: queue lengths, a timeline of tasks, and sojourn times."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from qjax.analyses.checks.predictive import STATISTICS, PredictiveCheck
from qjax.analyses.overview import Estimates, Excerpt
from qjax.analyses.stays import stations_of, waiting_of
from qjax.logs.stamps.clock import to_user_time
from qjax.report.plots.style import (
    ALERT,
    COLOURS,
    INK,
    MUTED,
    PALE,
    Figure,
    in_unit,
    label_rows,
    logarithmic,
    new_figure,
    notice,
    plain,
)

_MOST_STATIONS, _TIMELINE_TASKS, _MOST_CLASSES = 8, 24, 30
_SHADES = ("#9cc3e2", "#5c9ccc", "#9cc3e2")


def _time_axis(estimates: Estimates, axes: Axes, run: int, start: float, end: float) -> float:
    """Label a time axis, and return what to take from the log's times to plot them on it."""
    log = estimates.log
    where = f", realization {plain(log.realizations[run])}" if len(log.realizations) > 1 else ""
    if log.clock == "number" and abs(log.origin[run] + end) < 1000 * (end - start):
        zero, label = -float(log.origin[run]), in_unit("time", estimates)
    else:
        moment = to_user_time(log, np.array([run]), np.array([start]))[0]
        moment = f"{moment:.15g}" if log.clock == "number" else moment
        zero, label = start, f"{in_unit('time', estimates)} since {moment}"
    axes.set_xlim(start - zero, end - zero)
    axes.set_xlabel(label + where)
    axes.ticklabel_format(axis="x", useOffset=False)
    return zero


def queues(estimates: Estimates, excerpt: Excerpt | None) -> Figure:
    """The tasks at each station over time: the mean, and a 90% band."""
    if excerpt is None:
        return notice(estimates, "The log has no tasks.")
    times, counts = excerpt.times, excerpt.present
    mean = counts.mean(axis=0)
    shown = np.sort(np.argsort(-mean.sum(axis=1), kind="stable")[:_MOST_STATIONS])
    low, high = np.quantile(counts, [0.05, 0.95], axis=0, method="inverted_cdf")
    figure = new_figure(estimates, 1.05 * len(shown) + 1.0)
    panels = figure.subplots(len(shown), squeeze=False, sharex=True)[:, 0]
    x = times - _time_axis(estimates, panels[-1], excerpt.realization, times[0], times[-1])
    for axes, station in zip(panels, shown, strict=True):
        colour = COLOURS[station % len(COLOURS)]
        axes.fill_between(x, low[station], high[station], color=colour, alpha=0.22, linewidth=0)
        axes.plot(x, mean[station], color=colour, linewidth=1.2)
        axes.set_ylim(0, 1.08 * max(high[shown].max(), mean[shown].max(), 1))
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        axes.set_title(f"Tasks at {plain(estimates.network.stations[station])}", size=9, pad=3, y=1)
        axes.grid(axis="y")
    return figure


def timeline(estimates: Estimates, excerpt: Excerpt | None) -> Figure:
    """One drawn path of the tasks that stayed longest: a bar for each, coloured by station."""
    if excerpt is None or not len(excerpt.path.task):
        return notice(estimates, "The log holds no time in the network.")
    path, size = excerpt.path, min(_TIMELINE_TASKS, len(excerpt.tasks))
    sojourns = np.bincount(
        path.task - excerpt.tasks[0], path.leave - path.enter, len(excerpt.tasks)
    )
    first = excerpt.tasks[np.convolve(sojourns, np.ones(size), "valid").argmax()]
    path = path.select((path.task >= first) & (path.task < first + size))
    station = stations_of(estimates.network, path)
    used = np.unique(station)
    figure = new_figure(estimates, 0.21 * size + 1.1 + 0.2 * (min(len(used), 14) // 4))
    axes = figure.subplots()
    start = path.enter.min()
    end = max(path.leave.max(), start + (estimates.log.tick or 1.0))
    zero = _time_axis(estimates, axes, excerpt.realization, start, end)
    row, served = path.task - first, path.enter + waiting_of(path)
    colours = [COLOURS[index % len(COLOURS)] for index in station]
    for left, right, half, alpha in (
        (path.enter, served, 0.2, 0.35),
        (served, path.leave, 0.36, 1),
    ):
        x = np.column_stack([left, right, right, left]) - zero
        corners = np.stack([x, row[:, None] + half * np.array([-1, -1, 1, 1])], axis=-1)
        axes.add_collection(PolyCollection(list(corners), facecolors=colours, alpha=alpha, lw=0))
    names = [plain(name, 20) for name in estimates.log.tasks[first : first + size]]
    if len(estimates.network.classes) > 1:
        classes = (
            estimates.network.classes[c] for c in estimates.log.task_class[first : first + size]
        )
        names = [f"{name} ({plain(c, 20)})" for name, c in zip(names, classes, strict=True)]
    label_rows(axes, names)
    axes.set_ylabel("task (class)" if len(estimates.network.classes) > 1 else "task")
    axes.grid(axis="x")
    keys = [Patch(color=COLOURS[index % len(COLOURS)]) for index in used[:14]]
    labels = [f" {plain(estimates.network.stations[index], 22)}" for index in used[:14]]
    keys.append(Patch(color=MUTED, alpha=0.35, linewidth=0))
    figure.legend(keys, [*labels, " pale: waiting"], loc="outside lower center", ncols=4)
    return figure


def predictive(estimates: Estimates, check: PredictiveCheck) -> Figure:
    """The log's sojourn times beside simulated ones: all together, and percentiles by class."""
    table = check.table
    if table.empty or not check.simulated.any():
        return notice(estimates, "The log has no sojourn time to check.")
    size = len(STATISTICS)
    flagged, tasks = (table[name].to_numpy().reshape(-1, size) for name in ("flagged", "tasks"))
    groups = np.sort(np.lexsort((-tasks[:, 0], ~flagged.any(axis=1)))[:_MOST_CLASSES])
    figure = new_figure(estimates, max(3.1, 0.3 * len(groups) + 1.3))
    pooled, by_class = figure.subplots(1, 2, width_ratios=(1, 1.15))

    longest = max(np.quantile(times, 0.99) for times in (check.observed, check.simulated))
    x = np.linspace(0, longest or 1.0, 200)
    shares = np.array(
        [
            np.searchsorted(np.sort(times), x, side="right") / len(times)
            for times in (check.observed, *check.simulated)
        ]
    )
    pooled.fill_between(x, *np.quantile(shares[1:], [0.025, 0.975], axis=0), color=PALE, lw=0)
    pooled.plot(x, shares[0], color=INK, linewidth=1.2)
    pooled.set(xlim=(0, x[-1]), ylim=(0, 1.02), title="All tasks", ylabel="share of tasks gone")

    floor = max(estimates.log.tick / 2, 1e-4 * x[-1])  # A logarithmic axis has no room for 0.
    observed, low, high = (
        np.log10(np.maximum(table[name].to_numpy().reshape(-1, size)[groups], floor))
        for name in ("observed", "q2.5", "q97.5")
    )
    y = np.arange(len(groups))[:, None] + np.linspace(-0.24, 0.24, size)
    shades = list(_SHADES) * len(groups)
    by_class.hlines(y.ravel(), low.ravel(), high.ravel(), colors=shades, linewidth=4.5)
    for chosen, colour, marker in ((~flagged[groups], INK, "o"), (flagged[groups], ALERT, "X")):
        area = 7 if marker == "X" else 3
        by_class.plot(observed[chosen], y[chosen], marker, color=colour, markersize=area, mew=0)
    logarithmic(by_class, most=7)
    names = table["class"].to_numpy()[::size]
    label_rows(by_class, [f"{plain(names[g], 22)}  n={tasks[g, 0]:,}" for g in groups])
    by_class.set_title("10th, 50th and 90th percentiles")
    for axes in (pooled, by_class):
        axes.set_xlabel(in_unit("sojourn time", estimates))
        axes.grid(axis="x")
    keys = {
        "the log": Line2D([], [], color=INK, marker="o", markersize=3, linewidth=1.2),
        "95% of simulations": Patch(color=_SHADES[0]),
    }
    if flagged.any():
        keys["flagged"] = Line2D([], [], color=ALERT, marker="X", linewidth=0, mew=0, markersize=7)
    figure.legend(list(keys.values()), list(keys), loc="outside lower center", ncols=len(keys))
    return figure
