"""The figure of a day: arrivals, servers and waits by interval, from a prediction or a plan."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from qjax.errors import InputError
from qjax.report import style
from qjax.report.style import ALERT, BLUE, INK, MUTED, PALE, WIDTH, Figure, styled
from qjax.tables import SECONDS_IN, spoken_unit

_MOST_STATIONS = 3


class _Panel(NamedTuple):
    """Its rows have a `mean`, and may have an interval, a `fitted_mean` and a `logged`."""

    title: str
    rows: pd.DataFrame
    factor: float = 1.0
    goal: float | None = None


@styled()
def plot_day(table: pd.DataFrame) -> Figure:
    """A matplotlib figure of what `predict` with `by`, or `staff`, returned."""
    if (
        not isinstance(table, pd.DataFrame)
        or "period" not in table
        or "time_unit" not in table.attrs
    ):
        raise InputError("plot_day takes the table that predict or staff returned.")
    if not (table["period"] != "").any():
        raise InputError(
            "there are no intervals to draw. Give --by, with a model that follows the clock."
        )
    panels = _of_plan(table) if "goal" in table.attrs else _of_prediction(table)
    figure = Figure(figsize=(WIDTH, 1.5 * len(panels) + 0.8), layout="constrained")
    every, periods = (
        figure.subplots(len(panels), squeeze=False, sharex=True)[:, 0],
        list(panels[0].rows["period"]),
    )
    for axes, panel in zip(every, panels, strict=True):
        _draw(axes, panel, bool(table.attrs.get("changes")))
    every[-1].set_xlim(0, len(periods))
    every[-1].xaxis.set_major_locator(
        MaxNLocator(12 if len(periods[0]) < 10 else 6, integer=True, steps=[1, 2, 3, 6, 10])
    )
    every[-1].xaxis.set_major_formatter(
        FuncFormatter(lambda at, _: style.plain(periods[int(at)]) if 0 <= at < len(periods) else "")
    )
    keys = {
        label: key
        for axes in every
        for key, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys))
    return figure


def _hourly(unit: str | None, rate: float) -> tuple[str, float]:
    """The words for a rate of arrivals, and the factor on it."""
    if unit is None:
        return "Arrivals in a unit of time", 1.0
    hourly = 3600 / SECONDS_IN[unit]
    return ("Arrivals an hour", hourly) if rate * hourly >= 1 else ("Arrivals a day", 24 * hourly)


def _wait(name: str, rows: pd.DataFrame, unit: str | None) -> _Panel:
    said, factor = spoken_unit(float(np.nan_to_num(rows["mean"]).max()), unit)
    return _Panel(f"Mean wait at {name}{f' ({said})' * bool(said)}", rows, factor)


def _of_prediction(table: pd.DataFrame) -> list[_Panel]:
    rows, unit, panels = table[table["period"] != ""], table.attrs["time_unit"], list[_Panel]()
    queues = rows[rows["measure"] == "queue_length"].groupby("station")[["mean", "fitted_mean"]]
    waits = queues.mean().max(axis=1).fillna(-1)
    for station in waits.sort_values(ascending=False).index[:_MOST_STATIONS]:
        if panels and waits[station] < 0.1 * waits.max():
            break
        own, name = (
            dict(iter(rows[rows["station"] == station].groupby("measure"))),
            style.plain(station),
        )
        if not panels:
            title, factor = _hourly(unit, own["arrival_rate"]["mean"].max())
            panels.append(_Panel(f"{title} at {name}", own["arrival_rate"], factor))
        counts = own["servers"][["mean", "fitted_mean"]].to_numpy()
        if counts.any() and (len(panels) == 1 or np.ptp(counts) > 1e-6):
            panels.append(_Panel(f"Servers at work at {name}", own["servers"]))
        panels.append(_wait(name, own["waiting_time"], unit))
    return panels


def _of_plan(table: pd.DataFrame) -> list[_Panel]:
    name, unit = style.plain(table["station"].iloc[0]), table.attrs["time_unit"]
    title, factor = _hourly(unit, table["arrival_rate"].max())

    def column(key: str, *others: str) -> pd.DataFrame:
        return table[["period", key, *others]].rename(columns={key: "mean"})

    panels = [
        _Panel(f"{title} at {name}", column("arrival_rate"), factor),
        _Panel("Servers in the plan", column("servers")),
    ]
    if table["service_level"].notna().any():
        panels.append(
            _Panel(
                "Service level",
                column("service_level", "q2.5", "q97.5"),
                goal=table.attrs["goal"]["target"],
            )
        )
    return [*panels, _wait(name, column("waiting_time"), unit)]


def _draw(axes: Axes, panel: _Panel, changed: bool) -> None:
    rows, edges = panel.rows.select_dtypes("number") * panel.factor, np.arange(len(panel.rows) + 1)
    if "q2.5" in rows:
        low, high = (np.nan_to_num(rows[edge]) for edge in ("q2.5", "q97.5"))
        axes.stairs(high, edges, baseline=low, fill=True, color=PALE, label="95% interval")
    if changed:
        axes.stairs(
            rows["fitted_mean"], edges, baseline=None, color=MUTED, linestyle=":", label="unchanged"
        )
    axes.stairs(
        rows["mean"],
        edges,
        baseline=None,
        color=BLUE,
        linewidth=1.5,
        label="changed" if changed else "predicted",
    )
    if "logged" in rows and rows["logged"].notna().any():
        axes.plot(edges[:-1] + 0.5, rows["logged"], "o", color=INK, markersize=3, label="the log")
    if panel.goal is not None:
        axes.axhline(panel.goal, color=ALERT, linewidth=0.8, label="target")
    if panel.goal is None:
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    axes.set_title(panel.title, size=9, pad=3)
    axes.grid(axis="y")
