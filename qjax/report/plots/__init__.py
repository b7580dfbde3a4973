"""The figures of a fit, by name. None of them touches pyplot or its global state."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import matplotlib

from qjax.errors import InputError, suggest
from qjax.report.plots import diagram, draws, history
from qjax.report.plots.style import SETTINGS, Figure

# The function of each, and the fields of an `Overview` that it takes.
PLOTS: dict[str, tuple[Callable[..., Figure], tuple[str, ...]]] = {
    "network": (diagram.network, ("estimates", "usage")),
    "posteriors": (draws.posteriors, ("estimates",)),
    "correlations": (draws.correlations, ("estimates",)),
    "traces": (draws.traces, ("estimates",)),
    "autocorrelations": (draws.autocorrelations, ("estimates",)),
    "queues": (history.queues, ("estimates", "excerpt")),
    "timeline": (history.timeline, ("estimates", "excerpt")),
    "predictive": (history.predictive, ("estimates", "check")),
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the report's look, and put the caller's settings back afterwards."""
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():  # type: ignore[arg-type]
        # A page shows such letters in the reader's own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def parts_of(name: str) -> tuple[str, ...]:
    """The fields of an `Overview` that a figure is drawn from."""
    if name not in PLOTS:
        raise InputError(f"there is no plot {name!r}. {suggest(name, PLOTS)}")
    return PLOTS[name][1]


@styled()
def plot(name: str, *parts: object) -> Figure:
    """One of the figures, from those fields."""
    return PLOTS[name][0](*parts)
