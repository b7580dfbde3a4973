"""On first use, a second process compiles what a fit needs last, while the first lists the states.

Numba compiles one function at a time in a process. The two meet only in its cache on disk.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from qjax.runtime.compiled import is_missing_from_cache


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Run that process, if it is needed and has a core, for no longer than the block."""
    helper = None
    if is_missing_from_cache("bridges._walk") and (os.cpu_count() or 1) > 1:
        with suppress(OSError):
            quiet = subprocess.DEVNULL
            helper = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=quiet,
                stdout=quiet,
                stderr=quiet,
                env=os.environ | {"JAX_PLATFORMS": "cpu"},
            )
    try:
        yield
    finally:
        if helper:
            helper.kill()
            helper.wait()


def compile_path_draws() -> None:
    """Draw a path through a lattice of one gap, which is written out so that none is built."""
    import numpy as np
    import pandas as pd

    from qjax import Model, read_log
    from qjax.dynamics.arrays import attach_log
    from qjax.dynamics.jumps import path_of
    from qjax.lattice.bridges import Bridges
    from qjax.lattice.explore import EDGE, GAP, LOAD
    from qjax.lattice.lattice import Lattice
    from qjax.model.network import resolve
    from qjax.runtime.rng import stream

    model = Model(stations={"desk": {}}, routes={"entry": "desk", "desk": "exit"})  # type: ignore[dict-item]
    log = read_log(pd.DataFrame({"arrival": [0.5], "departure": [1.7]}), model)
    logged = attach_log(resolve(model, log.classes), log)
    gaps, edges = np.zeros(1, GAP), np.zeros(1, EDGE)
    gaps["states"] = gaps["opening"] = edges["factor"] = 1
    lattice = Lattice(
        logged, gaps, np.zeros(1, np.int32), edges, np.zeros(0, LOAD), np.zeros((1, 6))
    )
    jumps = Bridges(lattice).draw(np.ones(len(logged.network.parameters)), stream(0))
    path_of(logged, jumps[:0])


if __name__ == "__main__":
    compile_path_draws()
