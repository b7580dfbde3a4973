"""The groups of posterior.nc that ArviZ's checks read, beside the posterior itself."""

from typing import TYPE_CHECKING

import numpy as np

from qjax.analyses.predictive import PredictiveCheck
from qjax.results.fit import FitData
from qjax.runtime.devices import on_one_device
from qjax.samplers.contract import RECORDED
from qjax.samplers.settings import MAX_STATES
from qjax.samplers.usual_day import on_the_logged_days

if TYPE_CHECKING:
    import xarray

_MOST_TERMS = 2000  # Beyond this, neighbouring busy periods are summed.
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 6_000_000, 400, 4000  # draws x tasks; and draws in all
_LONGEST_STRIDE = 8  # ArviZ takes thinned draws to be better than independent, and so overrates k.


def pointwise(fit: FitData) -> dict[str, "xarray.Dataset"]:
    """`log_likelihood`, of each busy period given the arrivals, if each has an exact one.

    Servers outlast a busy period, so on real days each term is of a realization.
    """
    import xarray

    from qjax.samplers.exact.target import ByPeriod

    posterior, network, log = fit.posterior, fit.network, fit.log
    if posterior.method == "gibbs":
        return {}
    chains, draws, size = posterior.theta.shape
    by_day = "summed_by" in posterior.diagnostics
    wanted = np.clip(_WORK // max(len(log.tasks), 1) * (not by_day), _FEWEST_DRAWS, _MOST_DRAWS)
    kept = np.arange(0, draws, np.clip(chains * draws // wanted, 1, _LONGEST_STRIDE))
    theta = posterior.theta[:, kept].reshape(-1, size)
    terms: np.ndarray | None
    if by_day:
        from qjax.samplers.recorded.summed.target import by_realization

        with on_one_device():
            terms = by_realization(network, log, on_the_logged_days(network, posterior, theta))
    elif posterior.diagnostics.get("sampler") == RECORDED:
        terms = _of_recorded(fit, theta)
    elif network.beyond_markov or network.departs_from_the_textbook:
        return {}
    else:
        budget = max(posterior.settings.get("max_states") or 0, MAX_STATES)
        with on_one_device():  # Any other processes have left by now.
            by_period = ByPeriod(network, log, budget, _MOST_TERMS)
            terms = None if len(by_period.lattice.crowded) else by_period(theta)
    if terms is None or not terms.size:
        return {}
    unit = "realization" if by_day else "busy_period"
    axes = {"chain": np.arange(chains), "draw": kept, unit: np.arange(terms.shape[1])}
    values = tuple(axes), terms.reshape(chains, len(kept), -1)
    return {"log_likelihood": xarray.Dataset({f"{unit}s": values}, axes)}


def _of_recorded(fit: FitData, theta: np.ndarray) -> np.ndarray | None:
    """[draw, busy period] where the log hides nothing."""
    from qjax.logs.scales import busy_periods
    from qjax.samplers.recorded.iteration import log_densities
    from qjax.samplers.recorded.problem import recorded_visits

    recorded = recorded_visits(fit.network, fit.log)
    if recorded is None or recorded.hides_anything:
        return None
    first = busy_periods(fit.log).first_task
    period = np.searchsorted(first, recorded.path.task, "right") - 1
    period = period * min(len(first) - 1, _MOST_TERMS) // (len(first) - 1)
    each = log_densities(fit.network, fit.log, recorded, theta)
    return np.array([np.bincount(period, row) for row in each])


def predictive(check: PredictiveCheck, chains: int, draws: int) -> dict[str, "xarray.Dataset"]:
    """`observed_data` and `posterior_predictive`: the sojourn times of the predictive check."""
    import xarray

    replicates, tasks = check.simulated.shape
    if not tasks:
        return {}
    # The replicates are evenly spaced through the chains, laid end to end.
    chains, draws = (1, chains * draws) if replicates % chains else (chains, draws)
    each, stay = replicates // chains, {"stay": np.arange(tasks)}
    draw, kept = np.unique(np.arange(each) * draws // each, return_index=True)
    axes = {"chain": np.arange(chains), "draw": draw, **stay}
    simulated = tuple(axes), check.simulated.reshape(chains, -1, tasks)[:, kept]
    return {
        "observed_data": xarray.Dataset({"sojourn_time": ("stay", check.observed)}, stay),
        "posterior_predictive": xarray.Dataset({"sojourn_time": simulated}, axes),
    }
