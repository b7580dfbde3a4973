"""The look that all figures share, and users' names made fit for one."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from qjax.analyses.overview import Estimates
from qjax.results.fit import short_label
from qjax.tables import printable, width_of

WIDTH = 9.6  # inches
INK, MUTED, RULE = "#1f2933", "#616e7c", "#d9dee4"
BLUE, PALE, ALERT = "#1b6ca8", "#c5dcee", "#c8481f"
COLOURS = (BLUE, "#e08a1e", "#23946f", "#b5548f", "#6b5bb5", "#8a6d3b", "#3aa6c9", "#7a8b1f")
SETTINGS: dict[str, Any] = {
    "font.family": ["DejaVu Sans", "sans-serif"],
    "font.size": 9,
    "text.usetex": False,
    "text.parse_math": True,  # so that \$ is a dollar sign, now and when the figure is drawn
    "text.color": INK,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": MUTED,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.axisbelow": True,
    "grid.color": RULE,
    "grid.linewidth": 0.5,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "ytick.labelcolor": INK,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.1,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "qjax",
}
_KINDS = {"arrival_rate": "arrival", "service_rate": "service", "routing": "route"}
_KINDS |= {"service_cv": "CV", "strictness": "strictness"}
_KINDS |= {"pickup_time": "pick-up", "pickup_share": "pick-up share", "pickup_cv": "pick-up CV"}
_KINDS |= {"patience_rate": "giving up", "patience_cv": "patience CV", "servers": "servers"}


class Figure(matplotlib.figure.Figure):
    """A figure that a notebook displays even though pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


@contextmanager
def styled() -> Iterator[None]:
    """Apply the report's look, and put the caller's settings back afterwards."""
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():  # type: ignore[arg-type]
        # A page shows such letters in the reader's own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_figure(estimates: Estimates, height: float, width: float = WIDTH) -> Figure:
    """An empty figure, which carries the caveat of an approximate fit wherever it is copied."""
    figure = Figure(figsize=(width, height), layout="constrained")
    if estimates.posterior.method == "map":
        figure.suptitle("Approximate (method map)", x=0.995, ha="right", size=8, color=ALERT)
    return figure


def notice(estimates: Estimates, text: str) -> Figure:
    """A figure that only says why there is nothing to draw."""
    figure = new_figure(estimates, 0.7)
    figure.text(0.5, 0.4, text, ha="center", va="center", color=MUTED)
    return figure


def plain(name: object, most: int = 40) -> str:
    """A name that is never read as a formula, cut in its middle to `most` columns."""
    text = printable(str(name))
    if width_of(text) > most:
        keep = max((most - 1) * len(text) // width_of(text) // 2, 1)
        text = f"{text[:keep]}…{text[-keep:]}"
    return text.replace("$", r"\$")


def parameter_name(estimates: Estimates, index: int, *, kind: bool = True) -> str:
    """A parameter's name for an axis, without the class where there is only one."""
    parameter = estimates.network.parameters[index]
    if len(estimates.network.classes) == 1 and parameter.station:
        parameter = parameter._replace(task_class="")
    label = short_label(parameter).replace(" -> ", " → ")
    if parameter.kind == "observed_fraction":
        return plain(f"q {label}".strip())
    return plain(
        f"{_KINDS.get(parameter.kind, parameter.kind.replace('_', ' '))} {label}"
        if kind
        else label,
        46,
    )


def label_rows(axes: Axes, names: Sequence[str]) -> None:
    """Name the rows 0, 1, ... from the top down."""
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def logarithmic(axes: Axes, most: int = 9) -> None:
    """Round, plainly written ticks for an x axis whose data are log10 of the values."""
    axis, (low, high) = axes.xaxis, axes.get_xlim()
    decades = np.arange(np.floor(low), np.ceil(high) + 1)
    if high - low < 0.8:
        locator = MaxNLocator(most - 1, steps=[1, 2, 5, 10])
        values = np.asarray(locator.tick_values(10**low, 10**high))
        ticks = np.log10(values[values > 0])
    elif 3 * (high - low) <= most:
        ticks = (decades[:, None] + np.log10([1, 2, 5])).ravel()
    else:
        ticks = decades[:: int(np.ceil(len(decades) / most))]
    axis.set_major_locator(FixedLocator(ticks[(ticks >= low) & (ticks <= high)].tolist()))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda exponent, _: f"{10**exponent:.6g}"))


def in_unit(text: str, estimates: Estimates) -> str:
    """An axis label for a time."""
    return f"{text} ({estimates.time_unit})" if estimates.time_unit else text
