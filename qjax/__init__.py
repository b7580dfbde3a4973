"""Exact Bayesian inference for queueing networks, from a log of arrivals and departures.

The names in `__all__` are the public interface. Each is imported on first use, so that
`import qjax` costs nothing.
"""

from importlib import import_module
from typing import Any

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
    "simulate": "simulation.simulate",
    "Likelihood": "inference.likelihood",
    "use_all_cores": "inference.devices",
    "check": "checking",
    "fit": "fitting",
    "Fit": "results.fit",
    "load_fit": "results.fit",
    "sample_paths": "results.paths",
    "reconstruct": "results.reconstruct",
    "predict": "results.predict",
    "compare": "results.compare",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qjax' has no attribute {name!r}")
    return getattr(import_module(f"qjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
