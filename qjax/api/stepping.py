"""`PathSampler`: the paper's sampler, a step at a time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from qjax.analyses.frames import frame_table
from qjax.analyses.paths import path_table
from qjax.api.terms import whole_lattice
from qjax.dynamics.density import COUNT, EXPOSURE, arrival_statistics, statistics
from qjax.dynamics.jumps import path_of
from qjax.errors import InputError, check_type, warn
from qjax.files import PathLike
from qjax.kernels.frames import Frames, Jumps
from qjax.lattice.bridges import Bridges
from qjax.logs.log import Log
from qjax.logs.scales import prior_for
from qjax.model.spec import Model
from qjax.model.values import thetas_from, values_from
from qjax.runtime.devices import on_every_core
from qjax.samplers.conjugate import draw_parameters, make_conditionals
from qjax.samplers.gibbs.frames import PathStepper
from qjax.samplers.settings import OMEGA, Settings

Values = Mapping[str, Any]
_STATE = "a state from `init` or `step` of this sampler"


class PathState(NamedTuple):
    """Each chain's hidden path. No call changes it, so it may be used again."""

    jumps: Jumps  # on the device
    statistics: np.ndarray
    sampler: "PathSampler"


class StepInfo(NamedTuple):
    """What a step did. It stays on the device until `PathSampler.frames` reads it."""

    frames: Frames
    seeds: np.ndarray
    sampler: "PathSampler"


class PathSampler:
    """The sampler of Perez, Hodge and Kypraios, for loops of your own.

    `clamp` is the paper's p, and `omega` its dominating rate as a factor on the largest rate of
    service. Keys are JAX keys. `values` is shaped like `[values]`, by default the model's own, and
    each number may be an array with an element for each chain.
    """

    def __init__(
        self,
        model: Model | PathLike,
        log: Log | pd.DataFrame | PathLike,
        *,
        clamp: float = 0.0,
        omega: float = OMEGA,
        max_states: int = 100_000,
    ) -> None:
        settings = Settings(clamp=clamp, omega=omega)
        self._lattice = lattice = whole_lattice(model, log, max_states, "the paper's sampler")
        self._network, self._log = network, read = lattice.logged.network, lattice.logged.log
        if not len(read.tasks):
            raise InputError(f"{read.source}: there is no task. Check that it is the right file.")
        self._bridges, self._arrivals = Bridges(lattice), arrival_statistics(network, read)
        paper = settings.clamp or 0.0, settings.omega or OMEGA
        self._stepper = PathStepper(lattice, self._bridges.values, *paper)
        self._conditionals = make_conditionals(network, prior_for(network, read))

    def init(self, key: Any, values: Values | None = None, chains: int = 1) -> PathState:
        """A state in which each chain's path is an exact draw, given its `values`.

        Values with an element for each chain need no `chains`.
        """
        if chains == 1 and values is not None:
            chains = next(iter(thetas_from(self._network, values).shape[:-1]), 1)
        theta = thetas_from(self._network, values, (Settings(chains=chains).chains,))
        given = list(zip(theta, _seeds(key, 0, len(theta))[:, None], strict=True))
        paths = on_every_core(lambda own: self._bridges.draw(*own), given)
        logged = self._lattice.logged
        found = np.array([statistics(logged, path_of(logged, path)) for path in paths])
        return PathState(self._stepper.upload(paths), found + self._arrivals, self)

    def step(
        self, key: Any, state: PathState, values: Values | None = None
    ) -> tuple[PathState, StepInfo]:
        """Add virtual jumps, draw the clamps and run Algorithm 2, in one jitted call."""
        theta = self._theta(state, values)
        seeds = _seeds(key, 1, len(theta))
        jumps, frames, found, failed = self._stepper.step(seeds, state.jumps, theta)
        if failed.any():
            warn(
                "A frame kept its old path, since no path through it has any weight at these "
                "values. If that goes on, check them, or draw new paths with `init`."
            )
        return PathState(jumps, found + self._arrivals, self), StepInfo(frames, seeds, self)

    def draw_values(
        self, key: Any, state: PathState, values: Values | None = None
    ) -> dict[str, Any]:
        """The conjugate steps under the model's prior. `rate_order` makes the old values matter."""
        theta = self._theta(state, values)
        seeds = _seeds(key, 2, len(theta))[:, None]
        for found, rng, own in zip(state.statistics, seeds, theta, strict=True):
            draw_parameters(self._conditionals, found, rng, own)
        return values_from(self._network, theta)

    def statistics(self, state: PathState) -> dict[str, Any]:
        """All that the paths say of the unknowns: three tables like `values`, of [chain] arrays.

        - `count`: the arrivals, services, uses of a route, or recorded moves.
        - `exposure`, for rates: the time watched, or the time in service. The path's density is
          proportional to `rate ** count * exp(-rate * exposure)`.
        - `unrecorded`, for `observed_fraction`: the moves that the log missed.
        """
        found, size = self._own(state, PathState, _STATE).statistics, len(self._network.parameters)
        count, exposure, unrecorded = (
            values_from(self._network, part.copy())
            for part in (found[:, COUNT], found[:, EXPOSURE], found[:, COUNT, size:])
        )
        return {
            "count": count,
            "exposure": {kind: own for kind, own in exposure.items() if kind.endswith("rate")},
            "unrecorded": {k: own for k, own in unrecorded.items() if k == "observed_fraction"},
        }

    def paths(self, state: PathState) -> pd.DataFrame:
        """The paths as `sample_paths` gives them, with a `chain` column."""
        jumps = self._stepper.download(self._own(state, PathState, _STATE).jumps)
        paths = (path_of(self._lattice.logged, own) for own in jumps)
        return _by_chain([path_table(self._network, self._log, 0, path) for path in paths])

    def frames(self, info: StepInfo) -> pd.DataFrame:
        """A row for each node of a step's frames.

        The columns are chain, realization, time, observed (the log records a move there), virtual,
        clamped and changed; then task and move before the step, and new_task and new_move after
        it, which are empty for a virtual jump.
        """
        frames = jax.device_get(self._own(info, StepInfo, "the info from `step`").frames)
        chains = zip(map(Frames._make, zip(*frames, strict=True)), info.seeds, strict=True)
        return _by_chain([frame_table(self._stepper, own, seed) for own, seed in chains])

    def _own(self, given: Any, kind: type, wanted: str) -> Any:
        check_type(given, kind, wanted)
        if given.sampler is not self:
            raise InputError(f"this comes from another PathSampler. Give {wanted}.")
        return given

    def _theta(self, state: PathState, values: Values | None) -> np.ndarray:
        chains = len(self._own(state, PathState, _STATE).statistics)
        return thetas_from(self._network, values, (chains,))


def _seeds(key: Any, use: int, chains: int) -> np.ndarray:
    """[chain] a stream for each, which differs by its `use`."""
    try:
        raw = isinstance(key, np.ndarray) and key.dtype == np.uint32
        words = key if raw else np.asarray(jax.random.key_data(key))
    except (TypeError, ValueError):
        words = np.zeros(())
    if words.ndim != 1:
        raise InputError(
            f"one JAX key is needed, such as jax.random.key(0), and not {key!r:.60}. The sampler "
            "is called from a Python loop, and not inside jit or vmap."
        )
    return np.random.SeedSequence([use, *words.tolist()]).generate_state(chains, np.uint64)


def _by_chain(tables: list[pd.DataFrame]) -> pd.DataFrame:
    joined = pd.concat(tables, keys=range(len(tables)), names=["chain", None])
    return joined.reset_index("chain").reset_index(drop=True)
