"""R-hat and effective sample sizes, by the rank-based measures of Vehtari and others (2021).

These equal arviz-stats', as a test checks. Importing any part of that library loads scipy.stats and
scipy.signal, which takes 0.7 to 1.0 CPU seconds beside a whole `qjax fit` of about 7.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

DIAGNOSTICS = ("ess_bulk", "ess_tail", "r_hat", "mcse_mean")
# The usual limits, from Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).
LARGEST_R_HAT, SMALLEST_ESS = 1.01, 400
FEWEST_DRAWS = 8  # Each half of a split chain needs four.


def diagnose(draws: np.ndarray, whole: np.ndarray | None = None) -> np.ndarray:
    """[parameter, diagnostic] from [parameter, chain, draw]; NaN where they cannot be measured.

    A parameter that is marked as a `whole` number may well be the same in every draw.
    """
    found = np.full((len(draws), len(DIAGNOSTICS)), np.nan)
    if draws.shape[2] < FEWEST_DRAWS:
        return found
    if whole is not None:
        sure = whole & (np.ptp(draws, axis=(1, 2)) == 0)
        found[sure] = draws[0].size, draws[0].size, 1.0, 0.0
    with np.errstate(all="ignore"):
        for row in np.flatnonzero(np.ptp(draws, axis=(1, 2)) > 0):  # Stuck chains show nothing.
            # A power of two rounds nothing, and keeps the squares within range in any unit.
            scale = 2.0 ** np.frexp(np.abs(draws[row]).max())[1]
            found[row] = np.multiply(measure(draws[row] / scale), [1, 1, 1, scale])
    return found


def is_adequate(draws: np.ndarray, whole: np.ndarray | None = None) -> bool:
    """Whether every parameter of [parameter, chain, draw] meets the limits."""
    for at in range(len(draws)):
        bulk, tail, r_hat, _ = diagnose(draws[[at]], None if whole is None else whole[[at]])[0]
        if not (bulk >= SMALLEST_ESS and tail >= SMALLEST_ESS and r_hat <= LARGEST_R_HAT):
            return False
    return True


def measure(chains: np.ndarray) -> tuple[float, float, float, float]:
    """The bulk ESS, tail ESS, R-hat and standard error of the mean of [chain, draw]."""
    halves = _split(chains)
    scores = _normal_scores(halves)
    tails = halves <= np.quantile(chains, [0.05, 0.95])[:, None, None]
    of_scores, of_mean, *of_tails = _ess(np.concatenate([[scores, halves], tails]))
    error = chains.std(ddof=1) / np.sqrt(of_mean)
    # A lone chain's halves stand in for rival chains.
    parts = halves if len(chains) > 1 else _split(halves)
    bulk = scores if len(chains) > 1 else _normal_scores(parts)
    r_hat = max(_r_hat(bulk), _r_hat(_normal_scores(np.abs(parts - np.median(parts)))))
    return of_scores, min(of_tails), r_hat, error


def autocovariance(chains: np.ndarray) -> np.ndarray:
    """[..., lag] from [..., draw]."""
    size = chains.shape[-1]
    padded = 1 << (2 * size - 1).bit_length()
    spectrum = np.fft.rfft(chains - chains.mean(axis=-1, keepdims=True), padded)
    return np.fft.irfft(spectrum.real**2 + spectrum.imag**2, padded)[..., :size] / size


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    _, which, ties = np.unique(chains, return_inverse=True, return_counts=True)
    halves = 2 * np.cumsum(ties) - ties + 1  # twice the mean rank
    return np.asarray(_scores(chains.size)[halves][which].reshape(chains.shape))


@lru_cache(maxsize=4)
def _scores(size: int) -> np.ndarray:
    """By twice the rank."""
    return np.asarray(ndtri((np.arange(2 * size + 1).clip(1) / 2 - 3 / 8) / (size + 1 / 4)))


def _r_hat(chains: np.ndarray) -> float:
    between, within = chains.mean(axis=1).var(ddof=1), chains.var(axis=1, ddof=1).mean()
    return float(np.sqrt(between / within + 1 - 1 / chains.shape[1]))


def _ess(series: np.ndarray) -> list[float]:
    """Of each of [series, chain, draw]."""
    return list(map(_by_geyer, series, autocovariance(series).mean(axis=1)))


def _by_geyer(chains: np.ndarray, covariance: np.ndarray) -> float:
    """The ESS, by his initial monotone sequence."""
    size = chains.shape[1]
    if chains.min() == chains.max():
        return chains.size
    total = covariance[0] + chains.mean(axis=1).var(ddof=1)
    correlation = 1 - (covariance[0] * size / (size - 1) - covariance) / total
    correlation[0] = 1
    pairs = correlation[: (size - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    last = correlation[2 * stop] if pairs[stop] >= 0 else max(correlation[2 * stop], 0)
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + last
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
