"""Exact Bayesian inference for queueing networks, from a log of arrivals and departures.

The names in `__all__` are the public interface. Each is imported on first use, so that
`import qjax` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qjax.analyses.backtest import backtest as backtest
    from qjax.analyses.compare import compare as compare
    from qjax.analyses.paths import sample_paths as sample_paths
    from qjax.analyses.predict.table import predict as predict
    from qjax.analyses.reconstruct import reconstruct as reconstruct
    from qjax.analyses.staff import staff as staff
    from qjax.api.checking import check as check
    from qjax.api.fit import Fit as Fit
    from qjax.api.fit import load_fit as load_fit
    from qjax.api.fitting import fit as fit
    from qjax.api.likelihood import Likelihood as Likelihood
    from qjax.api.many import fit_many as fit_many
    from qjax.api.simulating import simulate as simulate
    from qjax.api.stepping import PathSampler as PathSampler
    from qjax.errors import InputError as InputError
    from qjax.errors import QjaxWarning as QjaxWarning
    from qjax.logs.log import Log as Log
    from qjax.logs.reader import read_log as read_log
    from qjax.logs.starter.text import starter_model as starter_model
    from qjax.model.reader import load_model as load_model
    from qjax.model.spec import Gamma as Gamma
    from qjax.model.spec import Model as Model
    from qjax.model.spec import Station as Station
    from qjax.report.day import plot_day as plot_day
    from qjax.runtime.devices import use_all_cores as use_all_cores

__version__ = "0.6.0"

_MODULES = {
    "analyses.backtest": "backtest",
    "analyses.compare": "compare",
    "analyses.paths": "sample_paths",
    "analyses.predict.table": "predict",
    "analyses.reconstruct": "reconstruct",
    "analyses.staff": "staff",
    "api.fit": "Fit load_fit",
    "api.checking": "check",
    "api.fitting": "fit",
    "api.likelihood": "Likelihood",
    "api.many": "fit_many",
    "api.simulating": "simulate",
    "api.stepping": "PathSampler",
    "errors": "InputError QjaxWarning",
    "logs.log": "Log",
    "logs.reader": "read_log",
    "logs.starter.text": "starter_model",
    "model.reader": "load_model",
    "model.spec": "Gamma Model Station",
    "report.day": "plot_day",
    "runtime.devices": "use_all_cores",
}
_HOMES = {name: f"qjax.{module}" for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qjax' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
