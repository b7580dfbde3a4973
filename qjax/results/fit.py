"""A finished fit: its estimates, its warnings and its folder."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from qjax.errors import warn
from qjax.files import PathLike, replacing
from qjax.logs.log import Log
from qjax.model.network import Network
from qjax.model.spec import Model
from qjax.results import folders
from qjax.results.summary import convergence_warnings, labelled_draws, sections, summarise
from qjax.samplers.posterior import Posterior
from qjax.tables import printable, text_table, write_csv

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from qjax.analyses.checks.predictive import Replicates
    from qjax.analyses.findings import Usage
    from qjax.report.plots.history import Scene


class Fit:
    """The posterior of a model given a log. Get one from `fit` or `load_fit`."""

    def __init__(self, network: Network, log: Log, posterior: Posterior) -> None:
        self.network, self.log, self.posterior = network, log, posterior
        self.folder: Path | None = None  # where it was last saved or loaded

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.network.model

    @property
    def method(self) -> str:
        """The method that made the draws: "exact", "gibbs" or "map"."""
        return self.posterior.method

    @property
    def time_unit(self) -> str | None:
        """The unit of all times and rates, or None where the log's plain numbers name none."""
        return self.model.time_unit or (None if self.log.clock == "number" else "s")

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table of summary.csv: a row for each unknown parameter."""
        return summarise(self.network, self.posterior)

    @cached_property
    def draws(self) -> "xarray.DataTree":
        """The draws with named coordinates, as in posterior.nc and as ArviZ takes them."""
        return labelled_draws(self.network, self.posterior)

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the run or the model, in plain sentences."""
        return [
            *self.posterior.warnings,
            *convergence_warnings(self.network, self.posterior, self.summary),
            *_checked(self),
        ]

    def predictive_check(self) -> pd.DataFrame:
        """Percentiles of the log's sojourn times by class, beside those of the fitted network.

        A report runs this check. A flag is added to `warnings`.
        """
        from qjax.analyses.checks.predictive import check_table, check_warnings

        table = check_table(self, self._replicates)
        self.warnings += [
            s for s in check_warnings(table, self.time_unit) if s not in self.warnings
        ]
        return table

    def plot(self, name: str = "posteriors") -> "Figure":
        """A figure of the report, as a matplotlib figure.

        The names are network, posteriors, correlations, traces, autocorrelations, queues, timeline
        and predictive.
        """
        from qjax.report.plots import plot

        return plot(self, name)

    def report(self, path: PathLike) -> None:
        """Write the report to an HTML file, as for a fit that was saved without one."""
        with _without_collection():
            from qjax.report.page import render

            page = render(self)
        with replacing(path) as scratch:
            scratch.write_text(page, encoding="utf-8")

    def save(self, folder: PathLike, *, report: bool = True, overwrite: bool = False) -> None:
        """Write the fit's folder. Other files in it are left alone."""
        if folders.is_finished(folder) and not overwrite:
            raise folders.already_finished(folder)
        began = time.perf_counter()
        summary, _ = self.summary, self.warnings
        checked = time.perf_counter()
        with folders.staging(folder) as stage:
            write_csv(summary, stage / folders.SUMMARY)
            # HDF5 can crash on a full disk, so it writes to memory.
            (stage / folders.POSTERIOR).write_bytes(self.draws.to_netcdf(engine="h5netcdf"))
            folders.write_state(stage, self.network, self.log, self.posterior)
            seconds = {"summary": checked - began, **self.posterior.seconds}
            seconds["write"] = time.perf_counter() - checked
            folders.write_run(stage, self.posterior, seconds, self.warnings)
            try:
                if report:
                    self._add_report(stage, seconds)
            finally:  # The fit is whole by now, and not even Ctrl-C in the report may lose it.
                folders.publish(stage)
        self.folder = Path(folder)

    def _add_report(self, stage: Path, seconds: dict[str, float]) -> None:
        began = time.perf_counter()
        try:
            self.report(stage / folders.REPORT)
            seconds["report"] = time.perf_counter() - began
            folders.write_run(stage, self.posterior, seconds, self.warnings)
        except Exception as error:
            warn(
                f"The fit is saved, but its report could not be completed ({_cause(error)}). "
                "In Python, qjax.load_fit(DIR).report(FILE) tries again."
            )

    # What the report's figures share:

    @cached_property
    def _replicates(self) -> "Replicates":
        from qjax.analyses.checks.predictive import replicate

        return replicate(self)

    @cached_property
    def _usage(self) -> "Usage":
        from qjax.analyses.findings import measure

        return measure(self)

    @cached_property
    def _scene(self) -> "Scene | None":
        from qjax.report.plots.history import busiest_scene

        return busiest_scene(self)

    def __repr__(self) -> str:
        return f"<Fit: {_headline(self)}>"

    def __str__(self) -> str:
        tables = (
            f"{section.title}\n{text_table(section.table, left=section.names)}"
            for section in sections(self.summary, self.time_unit)
        )
        return "\n\n".join([_headline(self), *tables])

    def _repr_html_(self) -> str:
        parts = [f"<p><b>{escape(_headline(self))}</b></p>"]
        parts += [f"<p>&#9888; {escape(sentence)}</p>" for sentence in self.warnings]
        for section in sections(self.summary, self.time_unit):
            parts += [
                f"<p><b>{section.title}</b></p>",
                section.table.to_html(index=False, border=0),
            ]
        # These classes stop a notebook from typesetting a name such as $x$.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


@contextmanager
def _without_collection() -> Iterator[None]:
    """Figures make many objects, and each collection would walk all of JAX's and Numba's too."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _checked(fit: Fit) -> list[str]:
    from qjax.analyses.checks.trust import trust_warnings

    try:
        return trust_warnings(fit)
    except Exception as error:  # A long run must not be lost to a check of it.
        return [f"The checks of the model could not be run ({_cause(error)}), so it is unchecked."]


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _headline(fit: Fit) -> str:
    chains, draws, _ = fit.posterior.theta.shape
    method = f"method {fit.method}, {chains:,} x {draws:,} draws"
    if fit.method == "map":
        method = "method map, an approximate posterior (Laplace)"
    runs, tasks = len(fit.log.realizations), len(fit.log.tasks)
    within = f" in {runs:,} realizations" if runs > 1 else ""
    return printable(
        f"{tasks:,} task{'' if tasks == 1 else 's'}{within} from {fit.log.source}; {method}"
    )


def load_fit(folder: PathLike) -> Fit:
    """Open the folder that a fit left. It needs neither the model file nor the log."""
    network, log, posterior, warnings = folders.read(folder)
    fit = Fit(network, log, posterior)
    fit.warnings, fit.folder = warnings, Path(folder)
    return fit


def as_fit(fit: Fit | PathLike) -> Fit:
    """A fit, or the fit in a folder."""
    return fit if isinstance(fit, Fit) else load_fit(fit)
