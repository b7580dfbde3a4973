"""Exact Bayesian inference for queueing networks, from a log of arrivals and departures.

The names in `__all__` are the public interface. Each is imported on first use, so that
`import qjax` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qjax.analyses.compare import compare as compare
    from qjax.analyses.paths import sample_paths as sample_paths
    from qjax.analyses.predict.table import predict as predict
    from qjax.analyses.reconstruct import reconstruct as reconstruct
    from qjax.api.checking import check as check
    from qjax.api.fit import Fit as Fit
    from qjax.api.fit import load_fit as load_fit
    from qjax.api.fitting import fit as fit
    from qjax.api.likelihood import Likelihood as Likelihood
    from qjax.dynamics.simulation.simulate import simulate as simulate
    from qjax.errors import InputError as InputError
    from qjax.errors import QjaxWarning as QjaxWarning
    from qjax.logs.log import Log as Log
    from qjax.logs.reader import read_log as read_log
    from qjax.logs.starter import starter_model as starter_model
    from qjax.model.reader import load_model as load_model
    from qjax.model.spec import Gamma as Gamma
    from qjax.model.spec import Model as Model
    from qjax.model.spec import Station as Station
    from qjax.runtime.devices import use_all_cores as use_all_cores

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "QjaxWarning": "errors",
    "Gamma": "model.spec",
    "Model": "model.spec",
    "Station": "model.spec",
    "load_model": "model.reader",
    "Log": "logs.log",
    "read_log": "logs.reader",
    "starter_model": "logs.starter",
    "simulate": "dynamics.simulation.simulate",
    "Likelihood": "api.likelihood",
    "use_all_cores": "runtime.devices",
    "check": "api.checking",
    "fit": "api.fitting",
    "Fit": "api.fit",
    "load_fit": "api.fit",
    "sample_paths": "analyses.paths",
    "reconstruct": "analyses.reconstruct",
    "predict": "analyses.predict.table",
    "compare": "analyses.compare",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qjax' has no attribute {name!r}")
    return getattr(import_module(f"qjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
