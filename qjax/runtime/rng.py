"""Random numbers for compiled code. A stream is one 64-bit word, so a checkpoint can hold it."""

import math

import numpy as np

from qjax.runtime.compiled import compiled, helper, inlined

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def stream(*key: int) -> np.ndarray:
    """The stream that belongs to a key, such as (seed, chain)."""
    return np.random.SeedSequence(key).generate_state(1, np.uint64)


def next_seed(rng: np.ndarray) -> int:
    """A word that seeds another stream."""
    return int(uniforms(rng, 1)[0] * 2.0**53) * 0xD1342543DE82EF95 % (1 << 64)


@inlined
def scramble(word: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014), which is also a hash."""
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@inlined
def uniform(rng: np.ndarray) -> float:
    """A draw from the open interval (0, 1)."""
    rng[0] += _GOLDEN
    return (float(scramble(rng[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


def uniforms(rng: np.ndarray, count: int) -> np.ndarray:
    """Some such draws, for code that is not compiled."""
    found = np.empty(count)
    _fill(rng, found)
    return found


@compiled
def _fill(rng: np.ndarray, draws: np.ndarray) -> None:
    for at in range(len(draws)):
        draws[at] = uniform(rng)


@inlined
def exponential(rng: np.ndarray) -> float:
    """A draw with mean 1."""
    return -math.log(uniform(rng))


@helper
def truncated_gamma(rng: np.ndarray, shape: float, rate: float, low: float, high: float) -> float:
    """A Gamma draw restricted to [low, high], exact however far that lies in a tail.

    The logarithm of a Gamma has a concave log density. So it is bounded by its peak as far as the
    points where it has dropped by about 1, and beyond them by the chords from the peak.
    """
    peak = min(max(shape / rate, low), high)
    pull = rate * peak
    bottom = math.log(low / peak) if low > 0 else -math.inf
    top = math.log(high / peak)
    left, right = _shoulder(shape, pull, bottom), _shoulder(shape, pull, top)
    left_drop, right_drop = _drop(shape, pull, left), _drop(shape, pull, right)
    left_tail = -left / left_drop * math.exp(-left_drop) if left > bottom else 0.0
    right_tail = right / right_drop * math.exp(-right_drop) if right < top else 0.0
    while True:
        pick = uniform(rng) * (left_tail + right - left + right_tail)
        if pick < left_tail:
            bound = left_drop + exponential(rng)
            y = left * bound / left_drop
        elif pick < left_tail + right_tail:
            bound = right_drop + exponential(rng)
            y = right * bound / right_drop
        else:
            bound, y = 0.0, left + (pick - left_tail - right_tail)
        if bottom <= y <= top and _drop(shape, pull, y) - bound <= exponential(rng):
            return min(max(peak * math.exp(y), low, 1e-300), high)


@inlined
def _drop(shape: float, pull: float, y: float) -> float:
    """How far the log density at `peak * exp(y)` lies below that at the peak."""
    return pull * math.expm1(y) - shape * y


@helper
def _shoulder(shape: float, pull: float, limit: float) -> float:
    """A point between 0 and `limit` where the drop has just passed 1/2, or else `limit`."""
    y = math.copysign(min(1 / (math.sqrt(pull) + abs(pull - shape)), 1.0), limit)
    while abs(y) < abs(limit) and _drop(shape, pull, y) < 0.5:
        y *= 1.5
    return y if abs(y) < abs(limit) else limit
