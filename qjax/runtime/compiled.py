"""Compiling the host's hot loops with Numba, and where compilations are kept.

Compiled functions allocate nothing: their callers pass every array, and grow one when a function
reports that it is full. That keeps reference counting out of the loops and compilation short.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from qjax.files import cache_folder, nearest_existing
from qjax.runtime.cache import trim_numba

F = TypeVar("F", bound=Callable[..., Any])

# Numba notices a change to a function's own file only, but it also compiles in the functions and
# constants of other files. So each state of the packages that those come from has its own folder.
_PACKAGES = ("runtime", "model", "logs", "dynamics", "lattice", "kernels", "samplers")
_FILES = (file for name in _PACKAGES for file in (Path(__file__).parents[1] / name).rglob("*.py"))
SOURCE_DIGEST = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(_FILES)))).hexdigest()[:12]
_FOLDER = cache_folder() / f"numba-{SOURCE_DIGEST}"
trim_numba(_FOLDER)
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_NO_C_ENTRY: dict[str, Any] = {"no_cfunc_wrapper": True}
_NO_ENTRY: dict[str, Any] = {"no_cpython_wrapper": True, **_NO_C_ENTRY}

# A whole number as 64 bits, and not as a constant: one type of argument means one compilation.
wide = cast(Callable[[Any], int], np.int64)


def record(**names_by_type: str) -> np.dtype:
    """The type of an array of records, as in `record(i4="stay rank", f8="start work")`."""
    fields = [(name, kind) for kind, names in names_by_type.items() for name in names.split()]
    return np.dtype(fields, align=True)


class _MendingCache(FunctionCache):
    """Numba's cache, in which a damaged file costs a compilation and nothing else."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling can raise anything.
            try:
                self.flush()
            except OSError:
                self.disable()
            return None


def compiled(function: F) -> F:
    """An entry point: called from Python without the GIL, and cached on disk."""
    before = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = os.fspath(_FOLDER)  # type: ignore[attr-defined]
    dispatcher: Any = numba.njit(function, **_OPTIONS, **_NO_C_ENTRY)
    try:
        with suppress(RuntimeError):  # No folder can be written.
            dispatcher._cache = _MendingCache(function)
    finally:
        numba.config.CACHE_DIR = before  # type: ignore[attr-defined]
    return cast(F, dispatcher)


def is_missing_from_cache(name: str) -> bool:
    """Whether `module.function` has yet to be compiled, and can then be kept."""
    writable = os.access(nearest_existing(_FOLDER), os.W_OK)
    return writable and not any(_FOLDER.glob(f"*/{name}-*.nbi"))


def helper(function: F) -> F:
    """A function that only compiled code calls."""
    return cast(F, numba.njit(function, **_OPTIONS, **_NO_ENTRY))


def also_compiled(*functions: Callable[..., Any], inline: bool = True) -> None:
    """Let compiled code call plain functions, which stay as they are for Python and JAX."""
    for function in functions:
        register_jitable(forceinline=inline, error_model="numpy", _nrt=False)(function)


def inlined(function: F) -> F:
    """A helper so short and so hot that passing its tuples of arrays would dominate it."""
    return cast(F, numba.njit(function, forceinline=True, **_OPTIONS, **_NO_ENTRY))


def pasted(function: F) -> F:
    """A helper with one caller, into which it is copied before types are known.

    Any other helper is optimised by itself, with all that it calls, and again within its caller.
    So this saves most for one that calls much and does little.
    """
    return cast(F, numba.njit(function, inline="always", **_OPTIONS, **_NO_ENTRY))
