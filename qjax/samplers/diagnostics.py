"""R-hat and effective sample sizes, and when they are adequate."""

import numpy as np

from qjax.samplers.mixing import measure

DIAGNOSTICS = ("ess_bulk", "ess_tail", "r_hat", "mcse_mean")
# The usual limits, from Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).
LARGEST_R_HAT, SMALLEST_ESS = 1.01, 400
_FEWEST_DRAWS = 8  # Each half of a split chain needs four.


def diagnose(draws: np.ndarray) -> np.ndarray:
    """[parameter, diagnostic] from [parameter, chain, draw]; NaN where they cannot be measured."""
    found = np.full((len(draws), len(DIAGNOSTICS)), np.nan)
    if draws.shape[2] < _FEWEST_DRAWS:
        return found
    with np.errstate(all="ignore"):
        for row in np.flatnonzero(np.ptp(draws, axis=(1, 2)) > 0):  # Stuck chains show nothing.
            # A power of two rounds nothing, and keeps the squares within range in any unit.
            scale = 2.0 ** np.frexp(np.abs(draws[row]).max())[1]
            found[row] = np.multiply(measure(draws[row] / scale), [1, 1, 1, scale])
    return found


def is_adequate(draws: np.ndarray) -> bool:
    """Whether every parameter of [parameter, chain, draw] meets the limits."""
    found = diagnose(draws)
    return bool((found[:, :2] >= SMALLEST_ESS).all() and (found[:, 2] <= LARGEST_R_HAT).all())
