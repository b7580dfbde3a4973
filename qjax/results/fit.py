"""A finished fit as data: its network, log, draws, estimates and warnings."""

import os
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from qjax import __version__
from qjax.errors import InputError, check_type
from qjax.files import PathLike
from qjax.logs.calendar import unit_of
from qjax.logs.findings import counted
from qjax.logs.log import Log
from qjax.model.network import Network, Parameter
from qjax.model.spec import PICKUP_KEYS, Model
from qjax.results import folders
from qjax.results.convergence import (
    APPROXIMATE,
    convergence_warnings,
    has_converged,
    is_a_handful,
    ran_out_of_time,
    verdict,
)
from qjax.results.profile import profile_table
from qjax.samplers.contract import EXTERNAL, Posterior
from qjax.samplers.diagnostics import DIAGNOSTICS, diagnose
from qjax.samplers.usual_day import on_the_logged_days
from qjax.tables import interval, number, printable, text_table

if TYPE_CHECKING:
    import xarray

QUANTILES = (2.5, 25, 50, 75, 97.5)
_DIMENSIONS = {
    "arrival_rate": "class",
    "service_rate": "service",
    "service_cv": "cv_station",
    "strictness": "loose_station",
    **dict.fromkeys(PICKUP_KEYS, "pickup_station"),
    "priority_share": "ranked_station",
    "patience_rate": "patience_station",
    "patience_cv": "patience_cv_station",
    "servers": "staffed_station",
    **dict.fromkeys(("server_pace", "server_spread", "server_response"), "varying_station"),
    "server_level": "level",
    "routing": "route",
    "observed_fraction": "station",
}
_HEADINGS = {"service_cv": "CV", "strictness": "strictness", "pickup_time": "mean time"}
_HEADINGS |= {"patience_cv": "CV", "servers": "servers"}


class FitData:
    """The posterior of a model given a log. It is what the analyses take."""

    def __init__(self, network: Network, log: Log, posterior: Posterior) -> None:
        self.network, self.log, self.posterior = network, log, posterior
        self.folder: Path | None = None  # where it was last saved or loaded

    @classmethod
    def _load(cls, folder: PathLike) -> Self:
        check_type(folder, str | os.PathLike, "a fit, or the folder that `fit` wrote")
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
        """The method that made the draws: "exact", "gibbs", "map" or "external"."""
        return self.posterior.method

    @property
    def time_unit(self) -> str | None:
        """The unit of all times and rates, or None where the log's plain numbers name none."""
        return unit_of(self.model, self.log)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table of summary.csv: a row for each unknown parameter."""
        return summarise(self.network, self.posterior)

    @cached_property
    def profile(self) -> pd.DataFrame:
        """The table of profile.csv: arrival rates and servers by interval, where they change."""
        return profile_table(self.network, self.log, self.posterior)

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the run. A fit from a folder has all that it was saved with."""
        of_chains = convergence_warnings(self.network, self.posterior, self.summary)
        return [*self.posterior.warnings, *of_chains]

    @property
    def converged(self) -> bool:
        """Whether R-hat and ESS are adequate; or under method map, whether a peak was found."""
        return has_converged(self.network, self.posterior, self.summary)

    def __repr__(self) -> str:
        return f"<Fit: {_headline(self)}>"

    def __str__(self) -> str:
        tables = (
            f"{section.title}\n{text_table(section.table, left=section.names)}"
            for section in sections(self.summary, self.time_unit)
        )
        first = [] if self.converged else [verdict(self.posterior)]
        return "\n\n".join([*first, _headline(self), *tables])

    def _repr_html_(self) -> str:
        first = [] if self.converged else [verdict(self.posterior)]
        parts = [f"<p><b>{escape(line)}</b></p>" for line in (*first, _headline(self))]
        parts += [f"<p>&#9888; {escape(sentence)}</p>" for sentence in self.warnings]
        for section in sections(self.summary, self.time_unit):
            parts.append(f"<p><b>{section.title}</b></p>")
            parts.append(section.table.to_html(index=False, border=0))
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


def require_draws(fit: FitData) -> None:
    """Refuse to build on a run that the time limit stopped after a handful of draws."""
    if ran_out_of_time(fit.posterior) and is_a_handful(fit.posterior):
        draws = counted(fit.posterior.theta.shape[1], "draw")
        raise InputError(
            f"{fit.folder or 'the fit'}: it has not converged. Its time limit stopped it after "
            f"{draws} a chain, which is too few to build on. Run it again with a higher "
            f"--time-limit{', and add --resume to carry it on' * bool(fit.folder)}."
        )


class Section(NamedTuple):
    """A table of text for display. The columns in `names` hold names and the rest numbers."""

    title: str
    table: pd.DataFrame
    names: tuple[str, ...]


def summarise(network: Network, posterior: Posterior) -> pd.DataFrame:
    """The table of summary.csv: a row for each unknown parameter."""
    draws = np.ascontiguousarray(np.moveaxis(posterior.theta[..., network.unknown], -1, 0))
    flat = draws.reshape(len(draws), -1)
    names = [network.parameters[index][:4] for index in network.unknown]
    table = pd.DataFrame(names, columns=["parameter", "station", "class", "to"])
    table["mean"] = flat.mean(axis=1)
    table["sd"] = flat.std(axis=1, ddof=1) if flat.shape[1] > 1 else np.nan
    table[[f"q{q:g}" for q in QUANTILES]] = np.percentile(flat, QUANTILES, axis=1).T
    if is_a_handful(posterior):
        table[["sd", *(f"q{q:g}" for q in QUANTILES if q != 50)]] = np.nan
    may_be_fixed = network.whole | (posterior.method == EXTERNAL)
    # The noise of the arrival rates would hide a level's chain that has not mixed.
    sampled = on_the_logged_days(network, posterior, posterior.theta)
    if sampled is not posterior.theta and posterior.method != EXTERNAL:
        draws = np.ascontiguousarray(np.moveaxis(sampled[..., network.unknown], -1, 0))
    table[list(DIAGNOSTICS)] = (
        np.nan if posterior.method == "map" else diagnose(draws, may_be_fixed)
    )
    return table


def short_label(parameter: Parameter) -> str:
    """A parameter's name within its kind, spelled as in a model file: `desk:mild -> lab`."""
    label = ":".join(part for part in (parameter.station, parameter.task_class) if part)
    arrow = " ->" * (parameter.kind == "routing")
    return f"{label}{arrow} {parameter.to}" if parameter.to else label


def labelled_draws(network: Network, posterior: Posterior) -> "xarray.DataTree":
    """The groups of posterior.nc that cost nothing.

    Each variable has one labelled axis besides chain and draw. A grid of stations by classes
    would hold NaN for the pairs that do not exist, which ArviZ cannot summarise.
    """
    import xarray

    chains, draws, _ = posterior.theta.shape
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    for kind, dimension in _DIMENSIONS.items():
        indices = network.indices(kind)
        labels = [short_label(network.parameters[index]) for index in indices]
        if labels == [""]:
            variables[kind] = (("chain", "draw"), posterior.theta[..., indices[0]])
        elif labels:
            variables[kind] = (("chain", "draw", dimension), posterior.theta[..., indices])
            storable = [label.replace("\0", "\\x00") or "@default" for label in labels]
            coordinates[dimension] = np.array(storable, dtype=object)
    attributes = {
        "inference_library": "qjax",
        "inference_library_version": __version__,
        "method": posterior.method,
        **({"time_unit": network.model.time_unit} if network.model.time_unit else {}),
        **({"approximate": APPROXIMATE} if posterior.method == "map" else {}),
    }
    dataset = xarray.Dataset(variables, coordinates, attributes)
    groups, kinds = {"posterior": dataset}, {"diverging": bool, "n_steps": int}
    if traces := posterior.traces:
        own: dict[str, Any] = {
            name: (("chain", "draw"), traces[name].astype(kinds.get(name, float)))
            for name in traces
        }
        groups["sample_stats"] = xarray.Dataset(own, dataset[["chain", "draw"]].coords)
    return xarray.DataTree.from_dict(groups)


def sections(summary: pd.DataFrame, unit: str | None) -> list[Section]:
    """The estimates as a person reads them, with a mean time beside each rate."""
    per, within = (f" per {unit}", f" in {unit}") if unit else ("", "")
    titles = {
        "arrival_rate": f"Arrival rates{per}, and mean times between arrivals{within}",
        "service_rate": f"Service rates{per}, and mean service times{within}",
        "service_cv": "Spread of the service times: their standard deviation over their mean",
        "strictness": "Strictness of the order of service, from 0 for random to 1 for strict",
        "pickup_time": f"Pick-up, from when a server is free to the start of service{within}",
        "priority_share": "Share of the choices in turn that go by priority, and not by age alone",
        "patience_rate": f"Rates of giving up{per}, and mean patience{within}",
        "patience_cv": "Spread of the patience: its standard deviation over its mean",
        "servers": "Servers at work, on average over the time",
        "routing": "Routing probabilities",
        "observed_fraction": "Share of the moves that the log records (q)",
    }
    found = []
    for kind, title in titles.items():
        rows = summary[summary["parameter"] == kind]
        if rows.empty:
            continue
        blank = {"station": "(all)", "class": "(shared)", "to": ""}
        names = tuple(name for name in blank if (rows[name] != "").any())
        columns = [(name, [cell or blank[name] for cell in rows[name]]) for name in names]
        mean, low, high = (rows[name].to_numpy() for name in ("mean", "q2.5", "q97.5"))
        if kind.endswith("rate"):
            with np.errstate(divide="ignore", over="ignore"):
                columns += _estimate("rate", mean, low, high)
                columns += _estimate("mean time", 1 / mean, 1 / high, 1 / low)
        else:
            columns += _estimate(_HEADINGS.get(kind, "probability"), mean, low, high)
        if rows["ess_bulk"].notna().all() and rows["r_hat"].notna().all():
            columns.append(("ESS", [f"{ess:,.0f}" for ess in rows["ess_bulk"]]))
            columns.append(("R-hat", [f"{r_hat:.3f}" for r_hat in rows["r_hat"]]))
        cells = list(zip(*(cells for _, cells in columns), strict=True))
        found.append(Section(title, pd.DataFrame(cells, columns=[c[0] for c in columns]), names))
    return found


def _estimate(
    name: str, mean: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[tuple[str, list[str]]]:
    return [(name, list(map(number, mean))), ("95% interval", list(map(interval, low, high)))]
