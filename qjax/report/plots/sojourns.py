"""The figure of the posterior predictive check."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from qjax.analyses.checks.predictive import STATISTICS
from qjax.report.plots.style import (
    ALERT,
    INK,
    PALE,
    Figure,
    in_unit,
    label_rows,
    logarithmic,
    new_figure,
    notice,
    plain,
)

if TYPE_CHECKING:
    from qjax.results.fit import Fit

_MOST_CLASSES = 30
_SHADES = ("#9cc3e2", "#5c9ccc", "#9cc3e2")


def predictive(fit: "Fit") -> Figure:
    """The log's sojourn times beside simulated ones: all together, and percentiles by class."""
    replicates, table = fit._replicates, fit.predictive_check()
    if table.empty or not replicates.simulated.any():
        return notice(fit, "The log has no sojourn time to check.")
    size = len(STATISTICS)
    flagged, tasks = (table[name].to_numpy().reshape(-1, size) for name in ("flagged", "tasks"))
    groups = np.sort(np.lexsort((-tasks[:, 0], ~flagged.any(axis=1)))[:_MOST_CLASSES])
    figure = new_figure(fit, max(3.1, 0.3 * len(groups) + 1.3))
    pooled, by_class = figure.subplots(1, 2, width_ratios=(1, 1.15))

    longest = max(np.quantile(times, 0.99) for times in (replicates.observed, replicates.simulated))
    x = np.linspace(0, longest or 1.0, 200)
    shares = np.array(
        [
            np.searchsorted(np.sort(times), x, side="right") / len(times)
            for times in (replicates.observed, *replicates.simulated)
        ]
    )
    pooled.fill_between(x, *np.quantile(shares[1:], [0.025, 0.975], axis=0), color=PALE, lw=0)
    pooled.plot(x, shares[0], color=INK, linewidth=1.2)
    pooled.set(xlim=(0, x[-1]), ylim=(0, 1.02), title="All tasks", ylabel="share of tasks gone")

    floor = max(fit.log.tick / 2, 1e-4 * x[-1])  # A logarithmic axis has no room for 0.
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
        axes.set_xlabel(in_unit("sojourn time", fit))
        axes.grid(axis="x")
    keys = {
        "the log": Line2D([], [], color=INK, marker="o", markersize=3, linewidth=1.2),
        "95% of simulations": Patch(color=_SHADES[0]),
    }
    if flagged.any():
        keys["flagged"] = Line2D([], [], color=ALERT, marker="X", linewidth=0, mew=0, markersize=7)
    figure.legend(list(keys.values()), list(keys), loc="outside lower center", ncols=len(keys))
    return figure
