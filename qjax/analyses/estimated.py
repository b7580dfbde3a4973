"""The likelihood of each busy period at a fit's posterior mean, where none is exact.

Sampled paths give only ratios of likelihoods. Fits that differ in nothing but their laws are set
against one of them. Any other is set against its own exponential twin, whose likelihood is exact.
"""

from typing import NamedTuple

import numpy as np

from qjax.errors import InputError, warn
from qjax.model.twins import carried_over, exponential_twin, gamma_twin
from qjax.results.fit import FitData
from qjax.tables import listing


class Estimated(NamedTuple):
    terms: dict[str, np.ndarray]  # by fit, [period] log-likelihoods; NaN where there is none
    relative: bool  # whether all of them lack one constant
    error: float  # roughly the most by which two of their sums may be wrongly apart


def estimated(named: dict[str, FitData], max_states: int) -> Estimated:
    """The terms of the fits that need an estimate, with a warning if there are any."""
    beyond = [name for name, fit in named.items() if fit.network.beyond_markov]
    if not beyond:
        return Estimated({}, False, 0.0)
    from qjax.samplers.exact.target import ByPeriod
    from qjax.samplers.paths.anneal import log_ratio

    means = {name: fit.posterior.theta.mean(axis=(0, 1)) for name, fit in named.items()}
    twins = {name: gamma_twin(fit.network, everywhere=True) for name, fit in named.items()}
    relative = all(_same_but_for_laws(named[beyond[0]], fit) for fit in named.values())
    terms, errors = {}, []
    for name in named if relative else beyond:
        fit, twin = named[name], twins[name]
        if relative:
            exact, reference = 0.0, carried_over(named[beyond[0]].network, means[beyond[0]], twin)
        elif (plain := exponential_twin(fit.network)).beyond_markov:
            raise InputError(
                f"{name}: {plain.beyond_markov}, so it can be ranked only against models that "
                "differ in nothing but `service`. Judge it by the predictive check in its "
                "report, and by its strictness, which is near 1 if the order is strict."
            )
        else:
            theta = carried_over(fit.network, means[name], plain)
            exact = ByPeriod(plain, fit.log, max_states)(theta[None])[0]
            reference = carried_over(plain, theta, twin)
        ratio = log_ratio(fit.network, fit.log, means[name], twin, reference)
        terms[name] = exact + ratio.log
        errors.append(ratio.error)
    error = float(sum(sorted(errors)[-2:]))
    warn(
        f"The scores of {listing(list(terms))} are estimates: the likelihood at the posterior "
        "mean, from sampled paths, less the number of unknowns (AIC). Beside its standard error, a "
        f"difference may be off by about {max(error, 1):.0f}."
        + " Only the differences are known."
        * relative
    )
    return Estimated(terms, relative, error)


def _same_but_for_laws(one: FitData, other: FitData) -> bool:
    def structure(fit: FitData) -> tuple[object, ...]:
        twin = gamma_twin(fit.network, everywhere=True)
        lines = [twin.line(station, 2) for station in range(len(twin.stations))]
        # A q that is known to be 0 or 1 changes which paths there are.
        edges = [
            p.known if p.known in (0, 1) else None
            for p in twin.parameters
            if p.kind == "observed_fraction"
        ]
        names = [parameter[:4] for parameter in twin.parameters], edges
        return twin.places, twin.routes, names, lines, fit.time_unit, fit.log.servers.tobytes()

    return structure(one) == structure(other)
