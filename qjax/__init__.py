"""Exact Bayesian inference for queueing networks, from a log of arrivals and departures.

The names in `__all__` are the public interface. Each is imported on first use, so that
`import qjax` costs nothing.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qjax.analyses.compare import compare as compare
    from qjax.analyses.paths import sample_paths as sample_paths
    from qjax.analyses.predict.table import predict as predict
    from qjax.analyses.reconstruct import reconstruct as reconstruct
    from qjax.api.fit import Fit as Fit
    from qjax.api.fit import load_fit as load_fit
    from qjax.api.fitting import check as check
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

# The imports above are the one list of the public names and their modules.
_HOMES = {
    node.names[0].name: str(node.module)
    for node in ast.walk(ast.parse(Path(__file__).read_bytes()))
    if isinstance(node, ast.ImportFrom) and node.names[0].asname
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qjax' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
