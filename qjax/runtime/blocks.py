"""How much independent work goes side by side.

In the *narrow* layout a block fits a CPU's cache. In the *wide* one it is as large as memory
allows, so that a kernel's sequential steps do not grow with the log. No result depends on the
layout, but for rounding.
"""

import os

import jax

from qjax.errors import InputError

_ASSUMED_BYTES = 8 << 30  # where a device does not say
_SHARE = 4  # One kernel may take this part of the memory.


def is_wide() -> bool:
    """Whether to use the wide layout: as `QJAX_LAYOUT` says, or else on any device but a CPU."""
    chosen = os.environ.get("QJAX_LAYOUT", "")
    if chosen not in ("", "narrow", "wide"):
        raise InputError(f"QJAX_LAYOUT is {chosen!r}. Set it to narrow or wide, or unset it.")
    return chosen == "wide" if chosen else jax.default_backend() != "cpu"


def most_floats() -> int:
    """How many one wide kernel may hold."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
    return int(limit) // 8 // _SHARE
