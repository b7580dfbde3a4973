"""Whether a fit's draws may be relied on, and what to tell its user if not."""

import re

import numpy as np
import pandas as pd

from qjax.model.network import Network
from qjax.samplers.contract import EXTERNAL, OUT_OF_TIME, Posterior
from qjax.samplers.diagnostics import FEWEST_DRAWS, LARGEST_R_HAT, SMALLEST_ESS
from qjax.tables import listing, printable

APPROXIMATE = (
    "This fit is approximate: method map draws from a normal (Laplace) approximation around "
    "the posterior's mode. Confirm it with method exact or gibbs."
)
_HANDFUL, _HANDFUL_IF_STOPPED = 20, 100  # draws in all. A stopped run's are hardly warmed up.


def ran_out_of_time(posterior: Posterior) -> bool:
    """Whether the time limit stopped the run."""
    return bool(posterior.diagnostics.get("stopped") == OUT_OF_TIME)


def is_a_handful(posterior: Posterior) -> bool:
    """Whether the draws are too few to give any interval."""
    chains, draws, _ = posterior.theta.shape
    least = _HANDFUL_IF_STOPPED if ran_out_of_time(posterior) else _HANDFUL
    return bool(chains * draws < least or (draws < FEWEST_DRAWS and posterior.method != "map"))


def has_converged(network: Network, posterior: Posterior, table: pd.DataFrame) -> bool:
    """See `Fit.converged`."""
    if posterior.method == "map":
        return bool(posterior.diagnostics.get("at_peak", True)) and not is_a_handful(posterior)
    return not (ran_out_of_time(posterior) or convergence_warnings(network, posterior, table))


def without_intervals(posterior: Posterior, table: pd.DataFrame) -> pd.DataFrame:
    """An analysis's table, with its intervals emptied if they would rest on a handful of draws."""
    ends = [name for name in table if re.search(r"(^|_)q[\d.]+$", name)]
    return table.assign(**dict.fromkeys(ends, np.nan)) if is_a_handful(posterior) else table


def remedy(posterior: Posterior) -> str:
    """How to get more draws of this run, as the end of a sentence."""
    if ran_out_of_time(posterior):
        return "give the fit a higher --time-limit, and --resume if it has a folder"
    if posterior.method == EXTERNAL:
        return "run your sampler for longer"
    return "run again with more --draws"


def verdict(posterior: Posterior) -> str:
    """What a fit that has not converged says before all else."""
    if is_a_handful(posterior):
        return (
            "This fit has not converged. It has too few draws to give any interval, and its "
            f"estimates may be far off; {remedy(posterior)}."
        )
    advice = "see its warnings" if posterior.method == "map" else remedy(posterior)
    return f"This fit has not converged, so do not rely on its estimates or intervals; {advice}."


def convergence_warnings(network: Network, posterior: Posterior, table: pd.DataFrame) -> list[str]:
    """Reasons to doubt that the draws stand for the posterior."""
    if posterior.method == "map":
        said = any("approximat" in sentence for sentence in posterior.warnings)
        return [] if said else [APPROXIMATE]
    labels = np.array([printable(network.parameters[i].label) for i in network.unknown])
    r_hat, ess = table["r_hat"].to_numpy(), table[["ess_bulk", "ess_tail"]].min(axis=1).to_numpy()
    advice = remedy(posterior)
    if np.isnan(ess).any():
        return [
            "The run is too short, or its chains never moved, so that R-hat and the effective "
            f"sample size (ESS) cannot be measured. Do not rely on it; {advice}."
        ]
    found = []
    if (apart := np.flatnonzero(r_hat > LARGEST_R_HAT)).size:
        apart = apart[np.argsort(-r_hat[apart])]
        found.append(
            f"The chains disagree on {listing(list(labels[apart]), 3)}: R-hat reaches "
            f"{r_hat[apart[0]]:.3f} and should be under {LARGEST_R_HAT}. These estimates have not "
            f"converged; {advice}{' and --warmup' * advice.endswith('--draws')}."
        )
    if (scarce := np.flatnonzero(ess < SMALLEST_ESS)).size:
        scarce = scarce[np.argsort(ess[scarce])]
        found.append(
            f"There are few effective draws of {listing(list(labels[scarce]), 3)}: the ESS falls "
            f"to {ess[scarce[0]]:.0f} and should be over {SMALLEST_ESS}. These intervals are "
            f"rough; {advice}."
        )
    return found
