"""Reading a log."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qjax.logs.log import ARRIVAL, DEPARTURE, EVENT_NAMES, Log
from qjax.model.network import resolve
from qjax.model.reader import as_model


def read_log(
    source: Any, model: Any, *, columns: Mapping[str, str] | None = None, tick: float | None = None
) -> Log:
    """Read a clean table of either shape."""
    model = as_model(model)
    framed = isinstance(source, pd.DataFrame)
    frame = source if framed else pd.read_csv(source, dtype=str, keep_default_na=False)
    frame = frame.rename(columns={name: role for role, name in (columns or {}).items()})
    text = frame.astype(object).where(frame.notna(), "").map(str).reset_index(drop=True)
    text["row"] = np.arange(len(text)) + 2
    for role, default in (("realization", "1"), ("task", text["row"].map(str)), ("station", "")):
        if role not in text:
            text[role] = default
    runs = sorted(set(text["realization"]), key=lambda name: (len(name), name))
    if "event" not in text:
        text = pd.concat([text.assign(event=e, time=text[e]) for e in ("arrival", "departure")])
    seen = sorted(set(text["class"]) - {""}) if "class" in text else []
    network = resolve(model, seen)
    if not seen:
        text["class"] = network.classes[0]
    text = text[text["time"] != ""]
    events = pd.DataFrame(
        {
            "run": text["realization"].map({n: i for i, n in enumerate(runs)}).to_numpy(int),
            "task": text["task"].to_numpy(),
            "group": text["class"].map({n: i for i, n in enumerate(network.classes)}).to_numpy(int),
            "time": [float(t) for t in text["time"]],
            "kind": text["event"].map({n: i for i, n in enumerate(EVENT_NAMES)}).to_numpy(int),
            "station": text["station"]
            .map({"": -1} | {n: i for i, n in enumerate(network.stations)})
            .to_numpy(int),
            "row": text["row"].to_numpy(),
        }
    )
    by = [events["run"], events["task"]]
    events["enter"] = (
        events["time"].where(events["kind"] == ARRIVAL).groupby(by).transform("max").fillna(-np.inf)
    )
    events["leave"] = (
        events["time"]
        .where(events["kind"] == DEPARTURE)
        .groupby(by)
        .transform("max")
        .fillna(np.inf)
    )
    events = events.sort_values(
        ["run", "enter", "leave", "group", "task", "time", "kind", "station"]
    )
    first = ~events.duplicated(["run", "task"])
    tasks, every = events[first], range(len(runs))
    start = events[events["kind"] == ARRIVAL].groupby("run")["time"].min().reindex(every)
    end = events.groupby("run")["time"].max().reindex(every)
    if model.window_start is not None:
        start[:] = model.window_start
    if model.window_end is not None:
        end[:] = model.window_end
    start = start.fillna(end).fillna(0.0)
    gaps = events.sort_values("time").groupby("run")["time"].diff()
    servers = [station.servers for station in model.stations.values()]
    return Log(
        "the table" if framed else str(source),
        "number",
        tick or float(gaps[gaps > 0].min()) if (gaps > 0).any() else 1.0,
        (),
        network.classes,
        network.stations,
        np.array(runs),
        np.zeros(len(runs)),
        start.to_numpy(float),
        end.fillna(start).to_numpy(float),
        model.window_start is not None,
        np.tile(servers, (len(runs), 1)),
        tasks["task"].to_numpy(str),
        tasks["run"].to_numpy(),
        tasks["group"].to_numpy(),
        first.cumsum().to_numpy() - 1,
        events["time"].to_numpy(),
        events["kind"].to_numpy(),
        events["station"].to_numpy(),
        events["row"].to_numpy(),
    )


def as_log(log: Any, model: Any) -> Log:
    """A log, or the log in a file or a DataFrame."""
    return log if isinstance(log, Log) else read_log(log, model)
