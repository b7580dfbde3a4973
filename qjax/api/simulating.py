"""`simulate`: from a model's values, or from a fit's posterior."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from qjax.dynamics.simulation.engine import MAX_TASKS
from qjax.dynamics.simulation.simulate import Runs, runs_at_values, tables_of, warn_of_horizon
from qjax.errors import InputError, check_whole
from qjax.files import PathLike
from qjax.model import fields as check
from qjax.model.reader import as_model
from qjax.model.spec import Model

Source = Any  # a `Model`, a `Fit`, or the path of either


@overload
def simulate(
    model: Source, *, hidden: Literal[True], **options: Any
) -> tuple[pd.DataFrame, pd.DataFrame]: ...
@overload
def simulate(model: Source, *, hidden: Literal[False] = False, **options: Any) -> pd.DataFrame: ...
def simulate(  # type: ignore[misc]
    model: Model | PathLike | Source,
    *,
    realizations: int = 1,
    horizon: float | None = None,
    seed: int = 0,
    values: Mapping[str, Any] | None = None,
    servers: Mapping[str, int] | None = None,
    hidden: bool = False,
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a log: one row an event, at `values`, which default to the model's own.

    Each realization starts empty at the model's `window_start`, or at 0. Arrivals stop at the time
    `horizon`, by default `window_end`, and the network drains. `servers` gives a count to each
    station that would read it from a log. A station with a `pickup_time` has its starts logged.
    Where tasks can give up or be turned away, each departure has an `outcome`.

    Given a fit or its folder, each realization has a posterior draw of its own. It takes the window
    and the servers of one of the fitted log's realizations, in turn.

    With `hidden`, returns the log and the path behind it, one row a visit. There `class` is the
    class during the visit, `service` is the server time received and `waiting` is the rest.
    """
    count = check.count(realizations, "realizations", MAX_TASKS)
    check_whole(seed, "seed", 0)
    if hasattr(model, "posterior") or (
        isinstance(model, str | os.PathLike) and os.path.isdir(model)
    ):
        if values is not None:
            raise InputError("a fit has its own draws. To use `values`, simulate `fit.model`.")
        runs = _runs_of_fit(model, count, horizon, servers, seed)
    else:
        runs = runs_at_values(as_model(model), count, horizon, values, servers)
    return tables_of(runs, seed, hidden)


def _runs_of_fit(
    source: Source, count: int, horizon: float | None, servers: Mapping[str, int] | None, seed: int
) -> Runs:
    from qjax.analyses.paths import warn_of_doubts
    from qjax.analyses.predict.situation import fitted, with_servers
    from qjax.logs.calendar import windows_in
    from qjax.logs.checks import server_columns
    from qjax.results.fit import as_fit

    fit = as_fit(source)
    warn_of_doubts(fit)
    now, log = with_servers(fitted(fit, 1 << 62), servers, None, None)[0], fit.log
    draw = np.resize(np.random.default_rng([seed, 6]).permutation(len(now.theta)), count)
    like = np.arange(count) % len(log.realizations)
    windows, staff = windows_in(log).take(like), np.tile(now.servers, (count, 1))
    for station in now.as_logged:
        staff[:, station] = log.servers[like, station]
    start = windows.start - windows.base
    if horizon is not None:
        if not start.max() < check.number(horizon, "horizon") < np.inf:
            raise InputError(
                f"horizon must be a finite time after {start.max():g}, when arrivals start in the "
                f"fitted log, not {horizon:g}."
            )
        warn_of_horizon(fit.model, horizon)
        windows = windows._replace(end=windows.base + horizon)
    columns = {
        column: staff[:, fit.network.stations.index(name)]
        for name, column in server_columns(fit.model).items()
    }
    own = now.timetable
    timetable = replace(own, profile=own.profile[draw], variation=own.variation[draw])
    return Runs(now.network, now.theta[draw], staff, timetable, windows, start, columns)
