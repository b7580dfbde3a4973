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
_AT_ONCE = 1 << 15  # draws of all the parameters that are measured together


def diagnose(draws: np.ndarray, whole: np.ndarray | None = None) -> np.ndarray:
    """[parameter, diagnostic] from [parameter, chain, draw]; NaN where they cannot be measured.

    A parameter that is marked as a `whole` number may well be the same in every draw.
    """
    found = np.full((len(draws), len(DIAGNOSTICS)), np.nan)
    if draws.shape[2] < FEWEST_DRAWS:
        return found
    spread, size = np.ptp(draws, axis=(1, 2)), draws.shape[1] * draws.shape[2]
    if whole is not None:
        found[whole & (spread == 0)] = size, size, 1.0, 0.0
    with np.errstate(all="ignore"):
        for rows in _in_parts(np.flatnonzero(spread > 0), size):  # Stuck chains show nothing.
            # A power of two rounds nothing, and keeps the squares within range in any unit.
            scale = 2.0 ** np.frexp(np.abs(draws[rows]).max(axis=(1, 2)))[1]
            found[rows] = _measure(draws[rows] / scale[:, None, None])
            found[rows, -1] *= scale
    return found


def is_adequate(draws: np.ndarray, whole: np.ndarray | None = None) -> bool:
    """Whether every parameter of [parameter, chain, draw] meets the limits."""
    for rows in _in_parts(np.arange(len(draws)), draws.shape[1] * draws.shape[2]):
        bulk, tail, r_hat, _ = diagnose(draws[rows], None if whole is None else whole[rows]).T
        if not ((bulk >= SMALLEST_ESS) & (tail >= SMALLEST_ESS) & (r_hat <= LARGEST_R_HAT)).all():
            return False
    return True


def autocovariance(chains: np.ndarray) -> np.ndarray:
    """[..., lag] from [..., chain, draw], on average over the chains."""
    size = chains.shape[-1]
    padded = 1 << (2 * size - 1).bit_length()
    spectrum = np.fft.rfft(chains - chains.mean(axis=-1, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=-2)
    return np.fft.irfft(power, padded)[..., :size] / size


def _in_parts(rows: np.ndarray, size: int) -> list[np.ndarray]:
    step = max(_AT_ONCE // max(size, 1), 1)
    return [rows[low : low + step] for low in range(0, len(rows), step)]


def _measure(chains: np.ndarray) -> np.ndarray:
    """[parameter, diagnostic] from [parameter, chain, draw]."""
    halves = _split(chains)
    scores = _normal_scores(halves)
    tails = halves <= np.quantile(chains, [0.05, 0.95], axis=(1, 2), keepdims=True)
    of_scores, of_mean, *of_tails = _ess(np.concatenate([[scores, halves], tails]))
    error = chains.std(axis=(1, 2), ddof=1) / np.sqrt(of_mean)
    # A lone chain's halves stand in for rival chains.
    parts = halves if chains.shape[1] > 1 else _split(halves)
    bulk = scores if chains.shape[1] > 1 else _normal_scores(parts)
    folded = _normal_scores(np.abs(parts - np.median(parts, axis=(1, 2), keepdims=True)))
    r_hat = np.fmax(_r_hat(bulk), _r_hat(folded))
    return np.column_stack([of_scores, np.minimum(*of_tails), r_hat, error])


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[-1] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=-2)


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    flat = chains.reshape(len(chains), -1)
    size = flat.shape[1]
    order = (flat.argsort(axis=1) + size * np.arange(len(flat))[:, None]).ravel()
    ranked = flat.ravel()[order]
    new = np.append(True, ranked[1:] != ranked[:-1])
    new[::size] = True
    firsts = np.flatnonzero(new)
    ties = np.diff(firsts, append=flat.size)
    scores = np.empty(flat.size)
    scores[order] = _scores(size)[2 * (firsts % size) + ties + 1].repeat(ties)
    return scores.reshape(chains.shape)


@lru_cache(maxsize=4)
def _scores(size: int) -> np.ndarray:
    """By twice the rank."""
    return np.asarray(ndtri((np.arange(2 * size + 1).clip(1) / 2 - 3 / 8) / (size + 1 / 4)))


def _r_hat(chains: np.ndarray) -> np.ndarray:
    between, within = chains.mean(-1).var(-1, ddof=1), chains.var(-1, ddof=1).mean(-1)
    return np.asarray(np.sqrt(between / within + 1 - 1 / chains.shape[-1]))


def _ess(chains: np.ndarray) -> np.ndarray:
    """Of each of [..., chain, draw], by Geyer's initial monotone sequence."""
    size, count = chains.shape[-1], chains.shape[-2] * chains.shape[-1]
    covariance = autocovariance(chains)
    variance = covariance[..., :1]
    total = variance + chains.mean(-1).var(-1, ddof=1, keepdims=True)
    correlation = 1 - (variance * size / (size - 1) - covariance) / total
    correlation[..., 0] = 1
    end = (size - 1) // 2 * 2
    even = correlation[..., :end:2]
    pairs = even + correlation[..., 1:end:2]
    stops = pairs <= 0
    stops[..., -1] = True
    stop = stops.argmax(-1, keepdims=True)
    last = np.take_along_axis(np.where(pairs >= 0, even, even.clip(0)), stop, -1)[..., 0]
    summed = np.minimum.accumulate(pairs, -1).sum(-1, where=np.arange(pairs.shape[-1]) < stop)
    time = np.maximum(2 * summed - 1 + last, 1 / np.log10(count))
    return np.where(np.ptp(chains, axis=(-2, -1)) == 0, count, count / time)
