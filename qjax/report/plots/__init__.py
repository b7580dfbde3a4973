"""The figures of a fit, by name. None of them touches pyplot or its global state."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import matplotlib

from qjax.errors import InputError, suggest
from qjax.report.plots import diagram, draws, history, sojourns
from qjax.report.plots.style import SETTINGS, Figure

if TYPE_CHECKING:
    from qjax.results.fit import Fit

PLOTS: dict[str, Callable[["Fit"], Figure]] = {
    "network": diagram.network,
    "posteriors": draws.posteriors,
    "correlations": draws.correlations,
    "traces": draws.traces,
    "autocorrelations": draws.autocorrelations,
    "queues": history.queues,
    "timeline": history.timeline,
    "predictive": sojourns.predictive,
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the report's look, and put the caller's settings back afterwards."""
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():  # type: ignore[arg-type]
        # A page shows such letters in the reader's own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def plot(fit: "Fit", name: str) -> Figure:
    """One of the figures."""
    if name not in PLOTS:
        raise InputError(f"there is no plot {name!r}. {suggest(name, PLOTS)}")
    with styled():
        return PLOTS[name](fit)
