"""The exact log-likelihood of each busy period, at many draws."""

import jax
import numpy as np
from jax import Array

from qjax.dynamics.arrays import attach_log
from qjax.dynamics.terms import extend
from qjax.kernels import likelihood as kernel
from qjax.kernels.rows import Packed, pack
from qjax.lattice.lattice import Lattice, build_lattice
from qjax.logs.log import Log
from qjax.model.network import Network
from qjax.runtime.devices import make_room_to_compile, replicate, spread


def by_period(network: Network, log: Log, theta: np.ndarray, *, max_states: int) -> np.ndarray:
    """[draw, busy period] log-likelihoods given the arrivals; NaN for a crowded period."""
    lattice = build_lattice(attach_log(network, log), max_states)
    found = np.zeros((len(lattice.outcomes), len(theta)))
    make_room_to_compile()
    with jax.enable_x64(True):
        packed, period = replicate(pack(lattice)), _stretch_periods(lattice)
        for low in range(0, len(theta), 64):
            terms = spread(_stretches, packed, extend(theta[low : low + 64]), 16)
            np.add.at(found[:, low : low + 64], period, terms.T[: len(period)])
    found[lattice.crowded] = np.nan
    return found.T


def _stretch_periods(lattice: Lattice) -> np.ndarray:
    return lattice.gap_period[lattice.stretch_gaps[:-1]]


def _stretches(packed: Packed, entries: Array) -> Array:
    return kernel.by_stretch(packed, kernel.evaluate(packed.table, entries)).T
