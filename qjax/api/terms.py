"""A log's likelihood as a term for each stretch, from one of the two kinds of lattice."""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from qjax.dynamics.arrays import attach_log
from qjax.dynamics.terms import extend
from qjax.errors import InputError, check_whole, warn
from qjax.files import PathLike
from qjax.kernels.crossing import WIDEST_SQUARED
from qjax.kernels.rows import Packed, pack, pad_entries
from qjax.lattice.conflicts import require_explained, require_whole
from qjax.lattice.lattice import Lattice, build_lattice
from qjax.lattice.logarithms import risky_terms
from qjax.lattice.weights import ValueIndex, index_values
from qjax.logs.log import Log
from qjax.logs.reader import as_log, network_of
from qjax.model.network import Network, resolve
from qjax.model.reader import as_model
from qjax.model.spec import Model
from qjax.runtime.devices import make_room_to_compile

_USER = "the exact likelihood"
_OTHERWISE = "`qjax fit` takes this model as it is."


class StretchTerms(Protocol):
    """Wherever it stands, `theta` is [group, parameter], with one group or one a realization.

    Its levels of varying servers are those of the logged days.
    """

    network: Network
    log: Log
    run: np.ndarray  # [stretch] its realization
    start: np.ndarray  # [stretch]
    wide_reach: np.ndarray  # `Lattice.reach` of the gaps that are too wide to cross by squaring

    def inputs(self, theta: Array) -> tuple[Packed, Array]:
        """The kernel's."""

    def covers(self, theta: Array) -> Array | bool:
        """Whether the states hold all that is likely at these values."""

    def mended(self, terms: Array, theta: np.ndarray) -> Array:
        """The kernel's terms, with any that it may have lost to underflow."""


def terms_of(
    model: Model | PathLike, log: Log | pd.DataFrame | PathLike, max_states: int
) -> StretchTerms:
    """Raises `InputError` unless the likelihood is exact."""
    check_whole(max_states, "max_states", 1)
    network, read = _read(model, log, _USER)
    if network.departs_from_the_textbook:
        return _OfCounts(network, read)
    return _OfPaths(_whole(network, read, max_states, _USER))


def whole_lattice(
    model: Model | PathLike, log: Log | pd.DataFrame | PathLike, max_states: int, user: str
) -> Lattice:
    """That of every busy period of a Markov model's log. `user` names what needs it."""
    check_whole(max_states, "max_states", 1)
    network, read = _read(model, log, user)
    if network.departs_from_the_textbook:
        raise InputError(
            f"{network.model.source}: {user} needs fixed servers, and no task that gives "
            f"up or is turned away. {_OTHERWISE}"
        )
    return _whole(network, read, max_states, user)


def _read(
    model: Model | PathLike, log: Log | pd.DataFrame | PathLike, user: str
) -> tuple[Network, Log]:
    model = as_model(model)
    read = as_log(log, model)
    network = network_of(model, read)
    if network.picking and not network.departs_from_the_textbook:
        warn(f"{user.capitalize()} is that of the log without its starts of service.")
        network = resolve(network.model, network.classes)
    if model.arrivals:
        warn(f"{user.capitalize()} takes the arrival rates to be constant, with no profile.")
    return network, read


def _whole(network: Network, log: Log, max_states: int, user: str) -> Lattice:
    if reason := network.beyond_markov:
        raise InputError(
            f"{network.model.source}: {user} needs exponential service and no loose "
            f"line, but {reason}. {_OTHERWISE}"
        )
    lattice = build_lattice(attach_log(network, log), max_states)
    require_explained(lattice)
    require_whole(lattice, max_states, user)
    make_room_to_compile()
    return lattice


class _OfPaths:
    """With the hidden moves summed out."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, (self.network, self.log) = lattice, lattice.logged[:2]
        first = lattice.stretch_gaps[:-1]
        self.run = lattice.gap_realization[first]
        self.start = lattice.logged.timeline.gap_start[lattice.gaps["origin"][first]]
        self.wide_reach = lattice.reach(lattice.gaps["states"] > WIDEST_SQUARED)
        self._packs: dict[bool, Packed] = {}  # by whether each realization has its own parameters
        self._indexed: dict[bool, ValueIndex] = {}

    def inputs(self, theta: Array) -> tuple[Packed, Array]:
        if (apart := len(theta) > 1) not in self._packs:
            with jax.ensure_compile_time_eval():
                self._packs[apart] = jax.device_put(pack(self.lattice, apart))
        return self._packs[apart], pad_entries(extend(theta).ravel())

    def covers(self, theta: Array) -> bool:
        return True

    def mended(self, terms: Array, theta: np.ndarray) -> Array:
        if (apart := len(theta) > 1) not in self._indexed:
            self._indexed[apart] = index_values(self.lattice, apart)
        stretches, risky = risky_terms(self.lattice, self._indexed[apart], theta)
        return terms.at[stretches].set(risky) if len(stretches) else terms


class _OfCounts:
    """Of real days, with any varying servers summed out. A stretch is a whole realization."""

    def __init__(self, network: Network, log: Log) -> None:
        from qjax.samplers.leaving import check_rooms
        from qjax.samplers.recorded.problem import recorded_visits
        from qjax.samplers.recorded.summed.graph import CountLattice, why_not_summed

        recorded = None if network.has_memory else recorded_visits(network, log)
        if recorded is None:
            reason = network.has_memory or "the log hides some moves"
        else:
            reason = why_not_summed(network, log, recorded)
        if reason or recorded is None:
            raise InputError(
                f"{network.model.source}: with changing servers, patience or room, {_USER} needs a "
                f"Markov model and a log that hides only the count of servers, but {reason}. "
                + (_OTHERWISE if network.has_memory or recorded else "Record every move.")
            )
        for sentence in check_rooms(network, log):
            warn(sentence)
        make_room_to_compile()
        self.network, self.log, self.recorded = network, log, recorded
        self.run, self.start = np.arange(len(log.realizations)), log.start
        self._graphs = {False: (graph := CountLattice(network, log, recorded))}
        self.wide_reach = graph.reach * (graph.lattice.largest > WIDEST_SQUARED)
        self._packs: dict[bool, Packed] = {}

    def inputs(self, theta: Array) -> tuple[Packed, Array]:
        from qjax.samplers.recorded.summed.graph import CountLattice

        if (apart := len(theta) > 1) not in self._packs:
            if apart:
                self._graphs[apart] = CountLattice(self.network, self.log, self.recorded, apart)
            with jax.ensure_compile_time_eval():
                self._packs[apart] = jax.device_put(self._graphs[apart].pack())
        tilt, rates = jnp.zeros(len(self.network.stations)), self._graphs[apart].rates
        return self._packs[apart], rates.entries(theta, tilt)

    def covers(self, theta: Array) -> Array:
        return jax.vmap(lambda own: self._graphs[False].rates.holds(own[None]))(theta).all()

    def mended(self, terms: Array, theta: np.ndarray) -> Array:
        return terms
