"""`Fit`: a fit's data, with the methods that check, draw and save it.

They import the analyses and the report when called, so that opening a fit stays quick.
"""

import gc
import os
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from qjax.errors import check_type, warn
from qjax.files import PathLike, replacing
from qjax.logs.log import Log
from qjax.logs.reader import as_log, network_of
from qjax.model.reader import as_model
from qjax.model.spec import Model
from qjax.results import folders
from qjax.results.convergence import ran_out_of_time
from qjax.results.fit import FitData, labelled_draws
from qjax.results.guards import claiming, spare_folder
from qjax.tables import write_csv

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from qjax.analyses.overview import OverviewParts


class Fit(FitData):
    """The posterior of a model given a log. Get one from `fit` or `load_fit`."""

    @classmethod
    def from_draws(
        cls,
        model: Model | PathLike,
        log: Log | pd.DataFrame | PathLike,
        values: Mapping[str, Any],
    ) -> "Fit":
        """A fit from draws of your own: `values` is like `[values]`, with [chain, draw] arrays.

        Its method is "external". qjax checks their R-hat and ESS, but not that they are right.
        """
        from qjax.samplers.external import external_posterior

        model = as_model(model)
        read = as_log(log, model)
        network = network_of(model, read)
        return cls(network, read, external_posterior(network, read, values))

    @cached_property
    def draws(self) -> "xarray.DataTree":
        """The draws with named coordinates, as ArviZ takes them.

        A fit that has been saved also has the other groups of its posterior.nc.
        """
        import xarray

        found = labelled_draws(self.network, self.posterior)
        if self.folder is not None:
            path = self.folder / folders.POSTERIOR
            with (
                suppress(OSError, ValueError),
                xarray.open_datatree(path, engine="h5netcdf") as tree,
            ):
                if "posterior" in tree and tree.children["posterior"].equals(
                    found.children["posterior"]
                ):
                    found.update({name: tree[name].load() for name in tree if name not in found})
        return found

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the run or the model, in plain sentences."""
        from qjax.analyses.split import split_warnings
        from qjax.analyses.trust import trust_warnings

        split = _guarded(lambda: split_warnings(self, lambda: self._parts.check))
        of_model = _guarded(lambda: trust_warnings(self))
        stopped = self.posterior.warnings[:1] * ran_out_of_time(self.posterior)
        return list(dict.fromkeys([*stopped, *split, *super().warnings, *of_model]))

    def predictive_check(self) -> pd.DataFrame:
        """Percentiles of the log's sojourn times by class, beside those of the fitted network.

        A report runs this check. A flag is added to `warnings`.
        """
        from qjax.analyses.predictive import check_warnings

        table = self._parts.check.table.copy()
        flags = check_warnings(table, self.time_unit)
        self.warnings += [flag for flag in flags if flag not in self.warnings]
        return table

    def plot(self, name: str = "posteriors") -> "Figure":
        """A figure of the report, as a matplotlib figure.

        The names are network, posteriors, correlations, traces, autocorrelations, queues, timeline,
        predictive and day.
        """
        from qjax.report.plots import parts_of, plot

        if "check" in parts_of(name):
            self.predictive_check()
        return plot(name, *(getattr(self._parts, part) for part in parts_of(name)))

    def report(self, path: PathLike) -> None:
        """Write the report to an HTML file, as for a fit that was saved without one."""
        with _without_collection():
            from qjax.report.page import render

            self.predictive_check()
            page = render(self._parts.assemble(self.warnings))
        with replacing(path) as scratch:
            scratch.write_text(page, encoding="utf-8")

    def save(self, folder: PathLike, *, report: bool = True, overwrite: bool = False) -> None:
        """Write the fit's folder. Other files in it are left alone."""
        check_type(folder, str | os.PathLike, "the path of a folder")
        with claiming(folder):
            if folders.is_finished(folder) and not overwrite:
                raise folders.already_finished(folder)
            inputs = self.model.source, self.log.source
            spare_folder(folder, inputs, overwrite=overwrite, report=report)
            self._write(folder, report)

    def _write(self, folder: PathLike, report: bool) -> None:
        began = time.perf_counter()
        tree, summary, _ = self._with_every_group(), self.summary, self.warnings
        checked = time.perf_counter()
        with folders.staging(folder) as stage:
            write_csv(summary, stage / folders.SUMMARY)
            if len(self.profile):
                write_csv(self.profile, stage / folders.PROFILE)
            # HDF5 can crash on a full disk, so it writes to memory.
            (stage / folders.POSTERIOR).write_bytes(tree.to_netcdf(engine="h5netcdf"))
            folders.write_state(stage, self.network, self.log, self.posterior)
            seconds = {"summary": checked - began, **self.posterior.seconds}
            seconds["write"] = time.perf_counter() - checked
            self._write_run(stage, seconds)
            try:
                if report:
                    self._add_report(stage, seconds)
            finally:  # The fit is whole by now, and not even Ctrl-C in the report may lose it.
                folders.publish(stage)
        self.folder, self.draws = Path(folder), tree

    def _with_every_group(self) -> "xarray.DataTree":
        from qjax.analyses.groups import pointwise, predictive

        tree, shape = labelled_draws(self.network, self.posterior), self.posterior.theta.shape
        try:
            with ThreadPoolExecutor(1) as pool:  # Its kernel runs while the checks hold the GIL.
                terms = pool.submit(pointwise, self)
                _, groups = self.warnings, predictive(self._parts.check, *shape[:2])
            for name, group in (terms.result() | groups).items():
                tree[name] = group
        except Exception as error:  # A long run must not be lost to these.
            warn(f"{folders.POSTERIOR} lacks some of ArviZ's groups ({_cause(error)}).")
        return tree

    def _write_run(self, stage: Path, seconds: dict[str, float]) -> None:
        folders.write_run(stage, self.log, self.posterior, seconds, self.warnings, self.converged)

    def _add_report(self, stage: Path, seconds: dict[str, float]) -> None:
        began = time.perf_counter()
        try:
            self.report(stage / folders.REPORT)
            seconds["report"] = time.perf_counter() - began
            self._write_run(stage, seconds)
        except Exception as error:
            warn(
                f"The fit is saved, but its report could not be completed ({_cause(error)}). "
                "In Python, qjax.load_fit(DIR).report(FILE) tries again."
            )

    @cached_property
    def _parts(self) -> "OverviewParts":
        from qjax.analyses.overview import OverviewParts

        return OverviewParts(self)


def load_fit(folder: PathLike) -> Fit:
    """Open the folder that a fit left. It needs neither the model file nor the log."""
    return Fit._load(folder)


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


def _guarded(check: Callable[[], list[str]]) -> list[str]:
    """A long run must not be lost to a check of it."""
    try:
        return check()
    except Exception as error:
        return [f"The checks of the model could not be run ({_cause(error)}), so it is unchecked."]


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
