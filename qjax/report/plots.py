"""The figures of a fit, by name. None of them touches pyplot or its global state.

In those of the draws each parameter is a row of one set of axes, which is far quicker to draw than
a panel for each.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from qjax.analyses.overview import Estimates, Excerpt
from qjax.analyses.paths import waiting_of
from qjax.analyses.predictive import STATISTICS, PredictiveCheck
from qjax.errors import InputError, suggest
from qjax.logs.stamps.clock import to_user_time
from qjax.report import diagram, style
from qjax.report.day import plot_day
from qjax.report.style import ALERT, BLUE, COLOURS, INK, MUTED, PALE, RULE, Figure, styled
from qjax.samplers.diagnostics import autocovariance

_MOST_ROWS, _MOST_TRACES, _MOST_CORRELATED = 40, 10, 14
_TRACE_POINTS, _MOST_CHAINS, _LAGS = 250, 8, 40
_TINY = np.finfo(float).tiny
_MOST_STATIONS, _TIMELINE_TASKS, _MOST_CLASSES = 8, 24, 30
_SHADES = ("#9cc3e2", "#5c9ccc", "#9cc3e2")


def parts_of(name: str) -> tuple[str, ...]:
    """The fields of an `Overview` that a figure is drawn from."""
    if not isinstance(name, str) or name not in PLOTS:
        raise InputError(f"there is no plot {name!r:.60}. {suggest(name, PLOTS)}")
    return PLOTS[name][1]


@styled()
def plot(name: str, *parts: object) -> Figure:
    """One of the figures, from those fields."""
    return PLOTS[name][0](*parts)


def _free(estimates: Estimates) -> list[int]:
    """The unknowns, less the levels and the second of each pair of probabilities that sum to 1."""
    mirrored = {group[1] for group in estimates.network.simplices if len(group) == 2}
    mirrored |= set(estimates.network.indices("server_level"))
    return [int(index) for index in estimates.network.unknown if index not in mirrored]


def _flat(estimates: Estimates) -> np.ndarray:
    return estimates.posterior.theta.reshape(-1, len(estimates.network.parameters))


def _part(shown: int, total: int, which: str) -> str:
    return f" ({which.format(shown)} of {total:,})" if shown < total else ""


def posteriors(estimates: Estimates) -> Figure:
    """Each unknown's density, with its median and its 50% and 95% intervals."""
    parameters = estimates.network.parameters
    per = f" per {estimates.time_unit}" if estimates.time_unit else ""
    kinds = {
        f"Service rates{per}": ("service_rate",),
        f"Arrival rates{per}": ("arrival_rate",),
        "Coefficients of variation of service": ("service_cv",),
        "Mean pick-up times": ("pickup_time",),
        f"Rates of giving up{per}": ("patience_rate",),
        "Servers at work": ("servers",),
        "Probabilities": ("routing", "observed_fraction", "strictness", "priority_share"),
    }
    groups = {t: [i for i in _free(estimates) if parameters[i].kind in k] for t, k in kinds.items()}
    groups = {title: indices for title, indices in groups.items() if indices}
    rows = [min(len(indices), _MOST_ROWS) + 0.2 for indices in groups.values()]
    figure = style.new_figure(estimates, 0.26 * sum(rows) + 0.8 * len(rows) + 0.1)
    panels = figure.subplots(len(rows), squeeze=False, height_ratios=rows)[:, 0]
    for axes, (title, indices) in zip(panels, groups.items(), strict=True):
        shown = indices[:_MOST_ROWS]
        draws = _flat(estimates)[:, shown]
        if title == "Probabilities":
            _violins(axes, draws)
            axes.set_xlim(0, 1)
        else:
            _violins(axes, np.log10(np.maximum(draws, _TINY)))
            style.logarithmic(axes)
        style.label_rows(
            axes, [style.parameter_name(estimates, index, kind=False) for index in shown]
        )
        axes.set_title(title + _part(len(shown), len(indices), "the first {}"))
        axes.grid(axis="x")
    return figure


def _violins(axes: Axes, draws: np.ndarray) -> None:
    quantiles = np.percentile(draws, [0.2, 2.5, 25, 50, 75, 97.5, 99.8], axis=0)
    kernel = np.exp(-0.5 * (np.arange(-6, 7) / 2.0) ** 2)
    shapes = []
    for row, (column, low, high) in enumerate(zip(draws.T, *quantiles[[0, -1]], strict=True)):
        if high - low > 1e-9:
            counts, edges = np.histogram(column, 48, (low, high))
            density = np.convolve(np.pad(counts, 6, mode="symmetric"), kernel, "valid")
            half, x = 0.42 * density / max(density.max(), 1), np.linspace(low, high, len(edges) - 1)
            shapes.append(np.column_stack([np.r_[x, x[::-1]], row + np.r_[half, -half[::-1]]]))
    axes.add_collection(PolyCollection(shapes, facecolors=PALE, linewidths=0))
    rows = np.arange(draws.shape[1])
    axes.hlines(rows, quantiles[1], quantiles[5], color=BLUE, linewidth=1)
    axes.hlines(rows, quantiles[2], quantiles[4], color=BLUE, linewidth=3.2)
    axes.plot(quantiles[3], rows, "o", color="white", markeredgecolor=BLUE, markersize=4)


def correlations(estimates: Estimates) -> Figure:
    """The posterior correlations of the unknowns; of the most correlated, if there are many."""
    moving = [index for index in _free(estimates) if np.ptp(_flat(estimates)[:, index]) > 0]
    if len(moving) < 2 or len(_flat(estimates)) < 3:
        return style.notice(estimates, "Correlations need two unknowns and three draws.")
    matrix = np.corrcoef(_flat(estimates)[:: 1 + len(_flat(estimates)) // 20_000, moving].T)
    strength = np.abs(matrix - np.eye(len(moving))).max(axis=0)
    chosen = np.sort(np.argsort(-strength, kind="stable")[:_MOST_CORRELATED])
    matrix, size = matrix[np.ix_(chosen, chosen)], len(chosen)
    figure = style.new_figure(estimates, 0.3 * size + 0.75)
    axes = figure.subplots()
    edges = np.arange(size + 1) - 0.5
    below = np.ma.masked_where(np.triu(np.ones((size, size), bool)), matrix)
    axes.pcolormesh(edges, edges, below, cmap="RdBu_r", vmin=-1, vmax=1, edgecolors="white", lw=1)
    for row, column in np.argwhere(np.tri(size)):
        value = matrix[row, column]
        colour = RULE if row == column else "white" if abs(value) > 0.6 else INK
        text = f"{round(value, 2) + 0.0:.2f}"
        axes.text(
            column, row, text, ha="center", va="center", size=7.5, color=colour, in_layout=False
        )
    names = [style.parameter_name(estimates, moving[index]) for index in chosen]
    style.label_rows(axes, [f"{name}  {number}" for number, name in enumerate(names, 1)])
    axes.set_xticks(range(size), [str(number) for number in range(1, size + 1)])
    axes.set_xlim(-0.5, max(size, 8) - 0.5)
    axes.tick_params(length=0)
    axes.spines["bottom"].set_visible(False)
    axes.set_title("Posterior correlations" + _part(size, len(moving), "the {} most correlated"))
    return figure


def _slowest(
    estimates: Estimates, title: str, row_height: float
) -> tuple[Figure, Axes, np.ndarray]:
    """Labelled rows for the unknowns that mix worst, and their draws [row, chain, draw]."""
    ess = dict(zip(estimates.network.unknown, estimates.summary["ess_bulk"].fillna(0), strict=True))
    free = _free(estimates)
    chosen = sorted(sorted(free, key=ess.__getitem__)[:_MOST_TRACES])
    figure = style.new_figure(estimates, row_height * len(chosen) + 1.0)
    axes = figure.subplots()
    style.label_rows(axes, [style.parameter_name(estimates, index) for index in chosen])
    which = "the first {}" if estimates.posterior.method == "map" else "the {} with the lowest ESS"
    axes.set_title(title + _part(len(chosen), len(free), which))
    return figure, axes, np.moveaxis(estimates.posterior.theta[:_MOST_CHAINS, :, chosen], -1, 0)


def traces(estimates: Estimates) -> Figure:
    """The chains over time, a colour each, with every row scaled to its own range."""
    figure, axes, draws = _slowest(estimates, "Traces", 0.42)
    step = np.arange(0, draws.shape[2], -(-draws.shape[2] // _TRACE_POINTS))
    lines, colours = [], COLOURS[: draws.shape[1]]
    for row, chains in enumerate(draws[:, :, step]):
        height = (chains - chains.min()) / (np.ptp(chains) or 1.0)
        lines += [np.column_stack([step + 1, row + 0.42 - 0.84 * chain]) for chain in height]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=0.55, alpha=0.75))
    axes.set_xlim(1, max(draws.shape[2], 2))
    axes.set_xlabel(f"draw (one in {step[1]} is shown)" if len(step) < draws.shape[2] else "draw")
    return figure


def autocorrelations(estimates: Estimates) -> Figure:
    """How long each chain remembers, averaged over the chains. A row runs from 0 up to 1."""
    if estimates.posterior.theta.shape[1] < 4:
        return style.notice(estimates, "Autocorrelations need four draws in a chain.")
    figure, axes, draws = _slowest(estimates, "Autocorrelations", 0.3)
    covariance = autocovariance(draws[:, :, None])  # of each chain alone
    with np.errstate(all="ignore"):
        values = np.nan_to_num(covariance / covariance[..., :1], nan=1.0).mean(axis=1)
    values = values[:, : min(_LAGS, draws.shape[2] // 2) + 1]
    row, lag = np.indices(values.shape)
    axes.hlines(row[:, 0] + 0.35, -0.5, lag.max() + 0.5, color=RULE, linewidth=0.6)
    base = row.ravel() + 0.35
    axes.vlines(lag.ravel(), base, base - 0.75 * values.ravel(), color=BLUE, linewidth=4)
    axes.set_xlim(-0.7, lag.max() + 0.7)
    axes.set_xlabel("lag, in draws")
    return figure


def _time_axis(estimates: Estimates, axes: Axes, run: int, start: float, end: float) -> float:
    """Label a time axis, and return what to take from the log's times to plot them on it."""
    log = estimates.log
    where = (
        f", realization {style.plain(log.realizations[run])}" if len(log.realizations) > 1 else ""
    )
    if log.clock == "number" and abs(log.origin[run] + end) < 1000 * (end - start):
        zero, label = -float(log.origin[run]), style.in_unit("time", estimates)
    else:
        moment = to_user_time(log, np.array([run]), np.array([start]))[0]
        moment = f"{moment:.15g}" if log.clock == "number" else moment
        zero, label = start, f"{style.in_unit('time', estimates)} since {moment}"
    axes.set_xlim(start - zero, end - zero)
    axes.set_xlabel(label + where)
    axes.ticklabel_format(axis="x", useOffset=False)
    return zero


def queues(estimates: Estimates, excerpt: Excerpt | None) -> Figure:
    """The tasks at each station over time: the mean, and a 90% band."""
    if excerpt is None:
        return style.notice(estimates, "The log has no tasks.")
    times, counts = excerpt.times, excerpt.present
    mean = counts.mean(axis=0)
    shown = np.sort(np.argsort(-mean.sum(axis=1), kind="stable")[:_MOST_STATIONS])
    low, high = np.quantile(counts, [0.05, 0.95], axis=0, method="inverted_cdf")
    figure = style.new_figure(estimates, 1.05 * len(shown) + 1.0)
    panels = figure.subplots(len(shown), squeeze=False, sharex=True)[:, 0]
    x = times - _time_axis(estimates, panels[-1], excerpt.realization, times[0], times[-1])
    for axes, station in zip(panels, shown, strict=True):
        colour = COLOURS[station % len(COLOURS)]
        axes.fill_between(x, low[station], high[station], color=colour, alpha=0.22, linewidth=0)
        axes.plot(x, mean[station], color=colour, linewidth=1.2)
        axes.set_ylim(0, 1.08 * max(high[shown].max(), mean[shown].max(), 1))
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        axes.set_title(
            f"Tasks at {style.plain(estimates.network.stations[station])}", size=9, pad=3, y=1
        )
        axes.grid(axis="y")
    return figure


def timeline(estimates: Estimates, excerpt: Excerpt | None) -> Figure:
    """One drawn path of the tasks that stayed longest: a bar for each, coloured by station."""
    if excerpt is None or not len(excerpt.path.task):
        return style.notice(estimates, "The log holds no time in the network.")
    path, size = excerpt.path, min(_TIMELINE_TASKS, len(excerpt.tasks))
    stays = path.leave - path.enter
    sojourns = np.bincount(path.task - excerpt.tasks[0], stays, len(excerpt.tasks))
    first = excerpt.tasks[np.convolve(sojourns, np.ones(size), "valid").argmax()]
    path = path.select((path.task >= first) & (path.task < first + size))
    station = estimates.network.place_station[path.place]
    used = np.unique(station)
    figure = style.new_figure(estimates, 0.21 * size + 1.1 + 0.2 * (min(len(used), 14) // 4))
    axes = figure.subplots()
    start = path.enter.min()
    end = max(path.leave.max(), start + (estimates.log.tick or 1.0))
    zero = _time_axis(estimates, axes, excerpt.realization, start, end)
    row, served = path.task - first, path.enter + waiting_of(path)
    colours = [COLOURS[index % len(COLOURS)] for index in station]
    waiting, service = (path.enter, served, 0.2, 0.35), (served, path.leave, 0.36, 1)
    for left, right, half, alpha in waiting, service:
        x = np.column_stack([left, right, right, left]) - zero
        corners = np.stack([x, row[:, None] + half * np.array([-1, -1, 1, 1])], axis=-1)
        axes.add_collection(PolyCollection(list(corners), facecolors=colours, alpha=alpha, lw=0))
    shown = slice(first, first + size)
    names = [style.plain(name, 20) for name in estimates.log.tasks[shown]]
    if len(estimates.network.classes) > 1:
        classes = (estimates.network.classes[c] for c in estimates.log.task_class[shown])
        names = [f"{name} ({style.plain(c, 20)})" for name, c in zip(names, classes, strict=True)]
    style.label_rows(axes, names)
    axes.set_ylabel("task (class)" if len(estimates.network.classes) > 1 else "task")
    axes.grid(axis="x")
    keys = [Patch(color=COLOURS[index % len(COLOURS)]) for index in used[:14]]
    labels = [f" {style.plain(estimates.network.stations[index], 22)}" for index in used[:14]]
    keys.append(Patch(color=MUTED, alpha=0.35, linewidth=0))
    figure.legend(keys, [*labels, " pale: waiting"], loc="outside lower center", ncols=4)
    return figure


def predictive(estimates: Estimates, check: PredictiveCheck) -> Figure:
    """The log's sojourn times beside simulated ones: all together, and percentiles by class."""
    table = check.table
    if table.empty or not check.simulated.any():
        return style.notice(estimates, "The log has no sojourn time to check.")
    size = len(STATISTICS)
    flagged, tasks = (table[name].to_numpy().reshape(-1, size) for name in ("flagged", "tasks"))
    groups = np.sort(np.lexsort((-tasks[:, 0], ~flagged.any(axis=1)))[:_MOST_CLASSES])
    figure = style.new_figure(estimates, max(3.1, 0.3 * len(groups) + 1.3))
    pooled, by_class = figure.subplots(1, 2, width_ratios=(1, 1.15))

    longest = max(np.quantile(times, 0.99) for times in (check.observed, check.simulated))
    x = np.linspace(0, longest or 1.0, 200)
    samples = check.observed, *check.simulated
    shares = [np.searchsorted(np.sort(times), x, side="right") / len(times) for times in samples]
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
    style.logarithmic(by_class, most=7)
    names = table["class"].to_numpy()[::size]
    style.label_rows(by_class, [f"{style.plain(names[g], 22)}  n={tasks[g, 0]:,}" for g in groups])
    by_class.set_title("10th, 50th and 90th percentiles")
    for axes in (pooled, by_class):
        axes.set_xlabel(style.in_unit("sojourn time", estimates))
        axes.grid(axis="x")
    keys = {
        "the log": Line2D([], [], color=INK, marker="o", markersize=3, linewidth=1.2),
        "95% of simulations": Patch(color=_SHADES[0]),
    }
    if flagged.any():
        keys["flagged"] = Line2D([], [], color=ALERT, marker="X", linewidth=0, mew=0, markersize=7)
    figure.legend(list(keys.values()), list(keys), loc="outside lower center", ncols=len(keys))
    return figure


def day(estimates: Estimates, table: pd.DataFrame | None) -> Figure:
    """Arrivals, servers and waits by interval, as predicted and as logged."""
    if table is None:
        figure = style.notice(estimates, "Nothing in this model changes with the time.")
        figure.add_subplot().set_axis_off()
        return figure
    return plot_day(table)


# The function of each, and the fields of an `Overview` that it takes.
PLOTS: dict[str, tuple[Callable[..., Figure], tuple[str, ...]]] = {
    "network": (diagram.network, ("estimates", "usage")),
    "posteriors": (posteriors, ("estimates",)),
    "correlations": (correlations, ("estimates",)),
    "traces": (traces, ("estimates",)),
    "autocorrelations": (autocorrelations, ("estimates",)),
    "queues": (queues, ("estimates", "excerpt")),
    "timeline": (timeline, ("estimates", "excerpt")),
    "predictive": (predictive, ("estimates", "check")),
    "day": (day, ("estimates", "day")),
}
