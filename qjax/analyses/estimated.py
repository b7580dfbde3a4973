"""The likelihood of each busy period at a fit's posterior mean, where none is exact.

Sampled paths give only ratios of likelihoods. Fits that differ in nothing but their laws are set
against one of them. Any other is set against its own exponential twin, whose likelihood is exact.
"""

from typing import NamedTuple

import numpy as np

from qjax.errors import InputError, warn
from qjax.logs.scales import busy_periods
from qjax.model.twins import carried_over, exponential_twin, gamma_twin
from qjax.results.fit import FitData
from qjax.samplers.contract import RECORDED
from qjax.tables import listing


class Estimated(NamedTuple):
    terms: dict[str, np.ndarray]  # by fit, [period] log-likelihoods; NaN where there is none
    relative: bool  # whether all of them lack one constant
    error: float  # roughly the most by which two of their sums may be wrongly apart


def estimated(named: dict[str, FitData], max_states: int) -> Estimated:
    """The terms of the fits that need an estimate, with a warning if there are any."""
    beyond = [name for name, fit in named.items() if fit.network.beyond_markov]
    for name in (name for name in beyond if named[name].network.irregular):
        raise InputError(
            f"{name}: {named[name].network.irregular}, so it has no score to rank. Judge it by "
            "`qjax backtest` on other days, or by the predictive check in its report."
        )
    if not beyond:
        return Estimated({}, False, 0.0)
    if direct := _from_visits(named):
        return direct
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


def _from_visits(named: dict[str, FitData]) -> Estimated | None:
    """Where the log hides nothing, each visit can be weighed as it stands."""
    from qjax.samplers.recorded.iteration import log_densities
    from qjax.samplers.recorded.problem import recorded_visits

    first, starts = next(iter(named.values())), any(len(f.log.call_task) for f in named.values())
    terms = {}
    for name, fit in named.items():
        direct = starts or any(
            f.posterior.diagnostics.get("sampler") == RECORDED for f in named.values()
        )
        recorded = recorded_visits(fit.network, fit.log) if direct else None
        alike = _orders(fit) == _orders(first) and fit.network.picking == first.network.picking
        if (
            recorded
            and alike
            and not (recorded.hides_starts if starts else recorded.hides_anything)
        ):
            theta, sizes = (
                fit.posterior.theta.mean(axis=(0, 1)),
                np.diff(busy_periods(fit.log).first_task),
            )
            period = np.repeat(np.arange(len(sizes)), sizes)[recorded.path.task]
            terms[name] = np.bincount(
                period, next(log_densities(fit.network, fit.log, recorded, theta[None])), len(sizes)
            )
        elif starts:
            raise InputError(
                f"{name}: fits with recorded starts can be ranked only if the log has every move "
                "and start, and the models have the same disciplines. Judge each by the predictive "
                "check in its report, or rank fits that were made with --column start=."
            )
        else:
            return None
    warn(
        f"The scores of {listing(list(terms))} are estimates: the likelihood at the posterior "
        "mean, less the number of unknowns (AIC)."
    )
    return Estimated(terms, False, 0.0)


def _orders(fit: FitData) -> list[object]:
    """A visit's weight leaves out the chance of a loose order, and any share of a server."""
    return [(station.discipline, station.priority) for station in fit.model.stations.values()]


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
