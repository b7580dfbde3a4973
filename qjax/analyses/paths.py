"""Hidden paths of a log, as a flat table."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qjax.analyses.visits import joint_visits, stations_of, waiting_of
from qjax.dynamics.path import HiddenPath
from qjax.errors import InputError, check_whole, warn
from qjax.files import PathLike
from qjax.logs.log import Log
from qjax.logs.reader import as_log
from qjax.logs.stamps.clock import to_user_time
from qjax.model.network import Network, resolve
from qjax.model.reader import as_model
from qjax.model.spec import Model
from qjax.model.values import theta_from
from qjax.results.fit import Fit, as_fit
from qjax.runtime.devices import make_room_to_compile


def sample_paths(
    source: Fit | Model | PathLike,
    log: Log | pd.DataFrame | PathLike | None = None,
    values: Mapping[str, Any] | None = None,
    *,
    draws: int = 1,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw hidden paths that explain a log: a row for each stay of a task at a station.

    `sample_paths(fit)` draws over parameters and paths. `sample_paths(model, log, values)` draws
    exactly at `values`, which default to the model's `[values]`.

    The columns are draw, realization, task, class (during that stay), station, stage, enter and
    leave (on the log's clock), waiting and service (in the model's unit).
    """
    check_whole(draws, "draws", 1)
    check_whole(seed, "seed", 0)
    found: Iterator[HiddenPath]
    if log is None:
        if isinstance(source, Model) or values is not None:
            raise InputError("sample_paths takes a fit alone, or else a model and a log.")
        fit = as_fit(source)
        network, read = fit.network, fit.log
        warn_of_doubts(fit)
        found = joint_visits(fit, draws, seed)
    else:
        from qjax.samplers.path_draws import paths_at

        model = source.model if isinstance(source, Fit) else as_model(source)
        read = as_log(log, model)
        network = resolve(model, read.classes)
        theta = np.tile(theta_from(network, values), (draws, 1))
        make_room_to_compile()
        found = paths_at(network, read, theta, seed)
    tables = [_table(network, read, draw, visits) for draw, visits in enumerate(found)]
    if len(tables) < draws:
        warn(f"The fit holds only {len(tables):,} paths, and not the {draws:,} asked for.")
    return pd.concat(tables, ignore_index=True)


def _table(network: Network, log: Log, draw: int, visits: HiddenPath) -> pd.DataFrame:
    run = log.task_realization[visits.task]
    classes = np.array([network.classes[p.task_class] for p in network.places], dtype=object)
    stages = np.array([place.stage for place in network.places], dtype=object)
    return pd.DataFrame(
        {
            "draw": draw,
            "realization": log.realizations[run],
            "task": log.tasks[visits.task],
            "class": classes[visits.place],
            "station": np.array(network.stations, dtype=object)[stations_of(network, visits)],
            "stage": stages[visits.place],
            "enter": to_user_time(log, run, visits.enter),
            "leave": to_user_time(log, run, visits.leave),
            "waiting": waiting_of(visits),
            "service": visits.work,
        }
    )


def warn_of_doubts(fit: Fit) -> None:
    """Pass on the doubts about a fit to whoever builds on them."""
    for sentence in fit.warnings:
        warn(f"From the fit: {sentence}")
