"""The exact log-likelihood of a log, as a JAX function of named parameters."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import xlogy

from qjax.api.terms import terms_of
from qjax.errors import InputError
from qjax.files import PathLike
from qjax.kernels import differentiable
from qjax.logs.log import Log
from qjax.logs.scales import arrival_counts
from qjax.logs.stamps.clock import to_user_time
from qjax.model.spec import Model
from qjax.model.values import MAY_BE_ZERO, SHARES, look_up, theta_from, values_from, with_paces
from qjax.samplers.usual_day import level_ratios, logged_days

Values = Mapping[str, Any]
_SUM_TOLERANCE = 1e-4  # of probabilities in an array, which leaves room for finite differences
_MOST_SERVICES = 1e6  # expected in a gap that is too wide to cross by squaring
_TINY = 1e-30  # stands in for a value out of range, and is quick in any unit of time
_total, _by_stretch = jax.jit(differentiable.total), jax.jit(differentiable.by_stretch)


class Likelihood:
    """The log-likelihood of a log under a model, with the hidden paths summed out.

    Call it with a table shaped like `[values]`, by default the model's own. It is a pure JAX
    function of that table, so it can be jitted, vmapped and differentiated. Any number in the table
    may be an array with one element for each of `realizations`. A value out of range is an
    `InputError`, or gives NaN inside a transformation.
    """

    def __init__(
        self,
        model: Model | PathLike,
        log: Log | pd.DataFrame | PathLike,
        *,
        max_states: int = 100_000,
    ) -> None:
        self._terms = terms_of(model, log, max_states)
        self._network, self._log = self._terms.network, self._terms.log
        self._days = logged_days(self._network, self._log)

    @property
    def realizations(self) -> list[str]:
        """The names of the realizations, in the order that arrays follow."""
        return [str(name) for name in self._log.realizations]

    @property
    def values(self) -> dict[str, Any]:
        """The model's `[values]`, with a number for every unknown."""
        return values_from(self._network, theta_from(self._network))

    @cached_property
    def stretches(self) -> pd.DataFrame:
        """The realization and the start of each stretch: a span of time that is independent of
        the others, given the parameters."""
        run = self._terms.run
        stamps = to_user_time(self._log, run, self._terms.start)
        return pd.DataFrame({"realization": self._log.realizations[run], "start": stamps})

    def __call__(self, values: Values | None = None) -> Any:
        """The log-likelihood."""
        return self._evaluate(
            values, lambda theta: self._paths(theta) + self._arrivals(theta).sum()
        )

    def by_realization(self, values: Values | None = None) -> Any:
        """One term for each of `realizations`. They sum to the log-likelihood."""
        run = self._terms.run
        return self._evaluate(
            values, lambda theta: self._arrivals(theta).at[run].add(self._stretch_terms(theta))
        )

    def by_stretch(self, values: Values | None = None) -> Any:
        """One term for each of `stretches`. The term of the arrival rates belongs to none."""
        return self._evaluate(values, self._stretch_terms)

    def _evaluate(self, values: Values | None, function: Callable[[Array], Array]) -> Any:
        if not jax.config.jax_enable_x64 and _is_traced(values):  # type: ignore[attr-defined]
            raise InputError(
                "the likelihood needs 64-bit floats inside jit, vmap or grad. Call "
                'jax.config.update("jax_enable_x64", True) first, or use `with jax.enable_x64():`.'
            )
        with jax.enable_x64(True):
            theta = self._theta(values)
            sound = self._in_range(theta)
            if not _is_traced(theta) and not sound.all():
                group, index = np.argwhere(~np.asarray(sound))[0]
                raise InputError(
                    f"the value of {self._network.parameters[index].label} is "
                    f"{float(theta[group, index]):g}. A rate must be positive and finite, and "
                    "probabilities must lie in [0, 1] and sum to 1."
                )
            if self._days:
                theta = theta / level_ratios(self._network, self._days, theta)
            covered = self._terms.covers(jax.lax.stop_gradient(theta))
            if _is_traced(theta):  # A sampler's wild proposal must not take for ever.
                sound &= (theta * self._terms.wide_reach < _MOST_SERVICES) & covered
            elif not covered:
                raise InputError(
                    "these values allow far more servers than this log has tasks at once, and "
                    "the likelihood does not sum over so many. Lower the level or server_spread."
                )
            found = function(jnp.where(sound, theta, _TINY)) * jnp.where(sound.all(), 1.0, jnp.nan)
        # Without 64-bit floats, JAX would round the result at its next operation.
        return found if jax.config.jax_enable_x64 else np.asarray(found)[()]  # type: ignore[attr-defined]

    def _theta(self, values: Values | None) -> Array:
        """[group, parameter], with one group or one for each realization."""
        if all(isinstance(leaf, int | float | str) for leaf in jax.tree.leaves(values, _is_list)):
            return jnp.asarray(theta_from(self._network, values))[None]
        columns: list[Any] = list(self._network.known)
        for index, value in look_up(self._network, {} if values is None else values).items():
            columns[index] = jnp.asarray(value, float)
            if columns[index].shape not in ((), (len(self._log.realizations),)):
                raise InputError(
                    f"the value of {self._network.parameters[index].label} has the shape "
                    f"{columns[index].shape}. Give a number, or one for each of the "
                    f"{len(self._log.realizations):,} realizations; use jax.vmap for a batch."
                )
        theta = jnp.atleast_2d(jnp.stack(jnp.broadcast_arrays(*columns), axis=-1))
        return with_paces(self._network, values or {}, theta)

    def _in_range(self, theta: Array) -> Array:
        """[group, parameter] whether each value is one that it can have."""
        kinds = np.array([parameter.kind for parameter in self._network.parameters])
        theta, is_share = jax.lax.stop_gradient(theta), np.isin(kinds, SHARES)
        sound = jnp.where(is_share | np.isin(kinds, MAY_BE_ZERO), theta >= 0, theta > 0)
        sound &= jnp.where(is_share, theta <= 1, theta < np.inf)
        if simplices := self._network.simplices:
            members = np.concatenate(simplices)
            of = np.repeat(np.arange(len(simplices)), [len(simplex) for simplex in simplices])
            sums = jnp.zeros((len(theta), len(simplices))).at[:, of].add(theta[:, members])
            sound = sound.at[:, members].min(abs(sums[:, of] - 1) < _SUM_TOLERANCE)
        return sound

    def _paths(self, theta: Array) -> Array:
        if _is_traced(theta):
            return _total(*self._terms.inputs(theta))
        return self._stretch_terms(theta).sum()

    def _stretch_terms(self, theta: Array) -> Array:
        terms = _by_stretch(*self._terms.inputs(theta))[: len(self._terms.run)]
        return terms if _is_traced(theta) else self._terms.mended(terms, np.asarray(theta))

    def _arrivals(self, theta: Array) -> Array:
        index = np.array(self._network.arrival)
        rates, watched = theta[:, index[index >= 0]], self._log.end - self._log.start
        counts = arrival_counts(self._log)[:, index >= 0]
        return (xlogy(counts, rates) - rates * watched[:, None]).sum(1)


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # type: ignore[attr-defined]


def _is_list(leaf: object) -> bool:
    return isinstance(leaf, list | tuple)
