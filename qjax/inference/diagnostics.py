"""R-hat and effective sample sizes, and when they are adequate."""

import warnings

import numpy as np

DIAGNOSTICS = ("ess_bulk", "ess_tail", "r_hat", "mcse_mean")
# The usual limits, from Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).
LARGEST_R_HAT, SMALLEST_ESS = 1.01, 400
_FEWEST_DRAWS = 8  # Each half of a split chain needs four.


def diagnose(draws: np.ndarray) -> np.ndarray:
    """[parameter, diagnostic] from [parameter, chain, draw]; NaN where they cannot be measured."""
    if draws.shape[2] < _FEWEST_DRAWS or not len(draws):
        return np.full((len(draws), len(DIAGNOSTICS)), np.nan)
    from arviz_stats.base import array_stats

    # ArviZ takes draws that span under 1e-15 as constant, which a unit of time must not decide.
    scale = np.abs(draws).max(axis=(1, 2)).clip(np.finfo(float).tiny)
    draws = draws / scale[:, None, None]
    half = draws.shape[2] // 2
    chains = draws if draws.shape[1] > 1 else draws[..., : 2 * half].reshape(len(draws), 2, half)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        found = np.column_stack(
            [
                array_stats.ess(draws),
                array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
                array_stats.rhat(chains),
                array_stats.mcse(draws) * scale,
            ]
        )
    found[np.ptp(draws, axis=(1, 2)) == 0] = np.nan  # A chain that never moved shows nothing.
    return found


def is_adequate(draws: np.ndarray) -> bool:
    """Whether every parameter of [parameter, chain, draw] meets the limits."""
    found = diagnose(draws)
    return bool((found[:, :2] >= SMALLEST_ESS).all() and (found[:, 2] <= LARGEST_R_HAT).all())
