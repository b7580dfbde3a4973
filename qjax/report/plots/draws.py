"""Figures of the parameters' draws: posteriors, correlations, traces and autocorrelations.

Each parameter is a row of one set of axes, which is far quicker to draw than a panel for each.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from qjax.analyses.overview import Estimates
from qjax.report.plots.style import (
    BLUE,
    COLOURS,
    INK,
    PALE,
    RULE,
    Figure,
    label_rows,
    logarithmic,
    new_figure,
    notice,
    parameter_name,
)
from qjax.samplers.diagnostics import autocovariance

_MOST_ROWS, _MOST_TRACES, _MOST_CORRELATED = 40, 10, 14
_TRACE_POINTS, _MOST_CHAINS, _LAGS = 250, 8, 40
_TINY = np.finfo(float).tiny


def _free(estimates: Estimates) -> list[int]:
    """The unknowns, less the second of each pair of probabilities that sum to 1."""
    mirrored = {group[1] for group in estimates.network.simplices if len(group) == 2}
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
        "Probabilities": ("routing", "observed_fraction"),
    }
    groups = {t: [i for i in _free(estimates) if parameters[i].kind in k] for t, k in kinds.items()}
    groups = {title: indices for title, indices in groups.items() if indices}
    rows = [min(len(indices), _MOST_ROWS) + 0.2 for indices in groups.values()]
    figure = new_figure(estimates, 0.26 * sum(rows) + 0.8 * len(rows) + 0.1)
    panels = figure.subplots(len(rows), squeeze=False, height_ratios=rows)[:, 0]
    for axes, (title, indices) in zip(panels, groups.items(), strict=True):
        shown = indices[:_MOST_ROWS]
        draws = _flat(estimates)[:, shown]
        if title == "Probabilities":
            _violins(axes, draws)
            axes.set_xlim(0, 1)
        else:
            _violins(axes, np.log10(np.maximum(draws, _TINY)))
            logarithmic(axes)
        label_rows(axes, [parameter_name(estimates, index, kind=False) for index in shown])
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
        return notice(estimates, "Correlations need two unknowns and three draws.")
    matrix = np.corrcoef(_flat(estimates)[:: 1 + len(_flat(estimates)) // 20_000, moving].T)
    strength = np.abs(matrix - np.eye(len(moving))).max(axis=0)
    chosen = np.sort(np.argsort(-strength, kind="stable")[:_MOST_CORRELATED])
    matrix, size = matrix[np.ix_(chosen, chosen)], len(chosen)
    figure = new_figure(estimates, 0.3 * size + 0.75)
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
    names = [parameter_name(estimates, moving[index]) for index in chosen]
    label_rows(axes, [f"{name}  {number}" for number, name in enumerate(names, 1)])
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
    figure = new_figure(estimates, row_height * len(chosen) + 1.0)
    axes = figure.subplots()
    label_rows(axes, [parameter_name(estimates, index) for index in chosen])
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
    axes.set_xlabel(
        "draw" + (f" (one in {step[1]} is shown)" if len(step) < draws.shape[2] else "")
    )
    return figure


def autocorrelations(estimates: Estimates) -> Figure:
    """How long each chain remembers, averaged over the chains. A row runs from 0 up to 1."""
    if estimates.posterior.theta.shape[1] < 4:
        return notice(estimates, "Autocorrelations need four draws in a chain.")
    figure, axes, draws = _slowest(estimates, "Autocorrelations", 0.3)
    covariance = autocovariance(draws)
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
