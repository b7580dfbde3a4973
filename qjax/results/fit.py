"""A finished fit: its estimates, its warnings and its folder."""

import time
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from qjax.errors import InputError
from qjax.files import PathLike
from qjax.inference.posterior import Posterior
from qjax.logs.log import Log
from qjax.model.network import Network
from qjax.model.spec import Model
from qjax.results import storage
from qjax.results.summary import convergence_warnings, labelled_draws, sections, summarise
from qjax.results.tables import printable, text_table, write_csv

if TYPE_CHECKING:
    import xarray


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
        ]

    def save(self, folder: PathLike, *, report: bool = True, overwrite: bool = False) -> None:
        """Write the fit's folder. Other files in it are left alone."""
        if storage.is_finished(folder) and not overwrite:
            raise InputError(
                f"{folder}: already holds a finished fit. Choose another folder, or replace it "
                "with --overwrite (overwrite=True in Python)."
            )
        began = time.perf_counter()
        summary, warnings = self.summary, self.warnings
        checked = time.perf_counter()
        with storage.staging(folder) as stage:
            write_csv(summary, stage / storage.SUMMARY)
            # HDF5 can crash on a full disk, so it writes to memory.
            (stage / storage.POSTERIOR).write_bytes(self.draws.to_netcdf(engine="h5netcdf"))
            storage.write_state(stage, self.network, self.log, self.posterior)
            seconds = {"summary": checked - began, **self.posterior.seconds}
            seconds["write"] = time.perf_counter() - checked
            storage.write_run(stage, self.posterior, seconds, warnings)
            storage.publish(stage)
        self.folder = Path(folder)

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


def _headline(fit: Fit) -> str:
    chains, draws, _ = fit.posterior.theta.shape
    method = f"method {fit.method}, {chains:,} x {draws:,} draws"
    if fit.method == "map":
        method = "method map, an approximate posterior (Laplace)"
    runs = len(fit.log.realizations)
    within = f" in {runs:,} realizations" if runs > 1 else ""
    return printable(f"{len(fit.log.tasks):,} tasks{within} from {fit.log.source}; {method}")


def load_fit(folder: PathLike) -> Fit:
    """Open the folder that a fit left. It needs neither the model file nor the log."""
    network, log, posterior, warnings = storage.read(folder)
    fit = Fit(network, log, posterior)
    fit.warnings, fit.folder = warnings, Path(folder)
    return fit


def as_fit(fit: Fit | PathLike) -> Fit:
    """A fit, or the fit in a folder."""
    return fit if isinstance(fit, Fit) else load_fit(fit)
