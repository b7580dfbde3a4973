"""A finished fit as data: its network, log, draws, estimates and warnings."""

from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Self

import pandas as pd

from qjax.files import PathLike
from qjax.logs.findings import counted
from qjax.logs.log import Log
from qjax.model.network import Network
from qjax.model.spec import Model
from qjax.results import folders
from qjax.results.summary import convergence_warnings, labelled_draws, sections, summarise
from qjax.samplers.contract import Posterior
from qjax.tables import printable, text_table

if TYPE_CHECKING:
    import xarray


class FitData:
    """The posterior of a model given a log. It is what the analyses take."""

    def __init__(self, network: Network, log: Log, posterior: Posterior) -> None:
        self.network, self.log, self.posterior = network, log, posterior
        self.folder: Path | None = None  # where it was last saved or loaded

    @classmethod
    def _load(cls, folder: PathLike) -> Self:
        network, log, posterior, warnings = folders.read(folder)
        fit = cls(network, log, posterior)
        fit.warnings, fit.folder = warnings, Path(folder)
        return fit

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
        """Reasons to doubt the run. A fit from a folder has all that it was saved with."""
        of_chains = convergence_warnings(self.network, self.posterior, self.summary)
        return [*self.posterior.warnings, *of_chains]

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


def _headline(fit: FitData) -> str:
    chains, draws, _ = fit.posterior.theta.shape
    method = f"method {fit.method}, {chains:,} x {draws:,} draws"
    if fit.method == "map":
        method = "method map, an approximate posterior (Laplace)"
    runs, tasks = len(fit.log.realizations), len(fit.log.tasks)
    within = f" in {runs:,} realizations" if runs > 1 else ""
    return printable(f"{counted(tasks, 'task')}{within} from {fit.log.source}; {method}")


def as_fit(fit: FitData | PathLike) -> FitData:
    """A fit, or the fit in a folder."""
    return fit if isinstance(fit, FitData) else FitData._load(fit)
