"""The resolution of a log's clock, found from its stamps."""

import numpy as np

_CONTINUOUS = 1e-6  # the tick of a clock that shows none, as a share of the mean gap
_MOST_TICKS = 100_000  # in the smallest gap; any finer clock counts as continuous
_ODDS = 1e4  # against a divisor that fits by chance
_TRIED = 200
_MOST_RANGES = 20_000  # of ticks, past which none is halved


def neighbours(run: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each pair of events that follow each other in a realization."""
    order = np.lexsort((time, run))
    same = run[order[1:]] == run[order[:-1]]
    return order[:-1][same], order[1:][same]


def without_rounding_noise(run: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The times, with those that differ only as 0.1 + 0.2 does from 0.3 made equal."""
    order = np.lexsort((time, run))
    ordered = time[order]
    apart = np.ones(len(time), bool)
    noise = 4 * np.spacing(np.abs(ordered[1:]))
    apart[1:] = (np.diff(ordered) > noise) | (np.diff(run[order]) != 0)
    tied = np.empty_like(time)
    tied[order] = ordered[apart][np.cumsum(apart) - 1]
    return tied


def last_digit(values: np.ndarray) -> float:
    """The unit of the last decimal that any of the values needs, or 0 if they fill a float."""
    largest = np.abs(values).max(initial=0.0)
    for digits in range(25):
        scaled = values * 10.0**digits
        if largest * 10.0**digits > 1e13:
            break
        if (np.abs(scaled - np.rint(scaled)) <= 4 * np.spacing(np.abs(scaled))).all():
            return 10.0**-digits
    return 0.0


def infer_tick(
    earlier: np.ndarray, later: np.ndarray, digit: float, origin: float, *, seconds: bool = False
) -> float:
    """The largest step of which every gap between two stamps is a multiple, give or take the
    rounding of the stamps. `digit` is their `last_digit`, and `origin` the largest taken off.
    `seconds` says that they come from a clock, which may count whole minutes."""
    gaps = later - earlier
    if not len(gaps):
        return digit or 1e-9
    smallest, noise = float(gaps.min()), _noise(earlier, later).max()
    if digit and noise < digit / 4:
        common = int(np.gcd.reduce(np.rint(gaps / digit).astype(np.int64)))
        if common > 1:
            # A few gaps share a factor by chance, and one gap is a multiple of itself.
            if (len(gaps) - 1) * np.log(common) < np.log(_ODDS):
                common = _round_factor(common, seconds and digit == 1)
            return min(common * digit, smallest)
    if len(gaps) > 2 and gaps.max() - smallest <= 2 * noise:
        return smallest
    if digit == 1 and (seconds or 0.9e9 < origin < 2.5e9):  # a clock, or seconds since 1970
        return min(1.0, smallest)
    # Hours written to six decimals count seconds, not millionths of an hour. Spans from a
    # realization's first stamp add to the evidence.
    distinct = len(np.unique(gaps))
    first = np.flatnonzero(np.r_[True, earlier[1:] != later[:-1]])
    starts = earlier[first].repeat(np.diff(first, append=len(gaps)))
    earlier, later = np.concatenate([earlier, starts]), np.tile(later, 2)
    printed = np.maximum(digit, _last_significant(earlier, later) if not origin else 0)
    of_origin = 0.0 if digit > 4 * np.spacing(origin) else np.spacing(origin)
    error = 0.999 * printed + _noise(earlier, later) + of_origin
    tick = _divisor(later - earlier, error) or 0.0
    # Those spans are sums of the gaps, which alone must make a fit by chance unlikely.
    if digit and tick > 2 * digit:
        tick *= (distinct - 1) * np.log(tick / (2 * digit)) > np.log(_ODDS * smallest / tick)
    return min(tick or digit or _CONTINUOUS * float(gaps.mean()), smallest)


def _round_factor(number: int, seconds: bool) -> int:
    """The largest power of ten, or else of a clock's units, that divides a number."""
    units = (1, 60, 3600, 86_400) if seconds else (10**power for power in range(19))
    return max(unit for unit in units if number % unit == 0)


def _noise(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    return 4 * np.spacing(np.maximum(np.abs(earlier), np.abs(later)))


def _last_significant(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """For each gap, the last digit of its stamps, if they have a fixed number of figures."""
    stamps = np.abs(np.stack([earlier, later]))
    decade = 10.0 ** np.floor(np.log10(np.where(stamps > 0, stamps, stamps.max())))
    return np.where(stamps > 0, decade, 0).max(axis=0) * (last_digit(stamps / decade) or 1e-13)


def _divisor(gaps: np.ndarray, error: np.ndarray) -> float | None:
    """Suppose the smallest gap to be 1, 2, 3, ... ticks, and let each further gap narrow or
    refute each range of ticks. The fewest that survive against the odds win."""
    gaps, first = np.unique(gaps, return_index=True)
    error = error[first]
    fresh = np.r_[True, np.diff(gaps) > error[1:] / 2]  # Others repeat a gap, but for noise.
    gaps, error = gaps[fresh], error[fresh]
    ticks = np.arange(1.0, min(_MOST_TICKS, gaps[0] / (2 * error[0]) + 1) + 1)
    low, high = (gaps[0] - error[0]) / ticks, (gaps[0] + error[0]) / ticks
    evidence, previous = np.zeros(len(ticks)), ticks
    spread = np.linspace(0, len(gaps) - 1, _TRIED).astype(int)
    for index in np.union1d(np.arange(min(len(gaps), _TRIED)), spread)[1:]:
        gap = gaps[index]
        # A range tells nothing once its width, times the ticks in a gap, fills what the rounding
        # leaves of a tick. Its halves can, and each starts with half the odds.
        while len(ticks) < _MOST_RANGES:
            room = high - 2 * error[index]
            wide = (room > high / 5) & (gap / high * (high - low) > room / 4)
            if not wide.any():
                break
            upper = np.flatnonzero(wide) + np.arange(wide.sum())
            ticks, low, high, evidence, previous = (
                values.repeat(1 + wide)
                for values in (ticks, low, high, evidence - wide * np.log(2), previous)
            )
            low[upper] = high[upper + 1] = (low[upper] + high[upper]) / 2
        middle = (low + high) / 2
        count = np.maximum(np.rint(gap / middle), 1)
        chance = (2 * error[index] + count * (high - low)) / middle
        telling = chance < 1
        low = np.where(telling, np.maximum(low, (gap - error[index]) / count), low)
        high = np.where(telling, np.minimum(high, (gap + error[index]) / count), high)
        evidence = evidence - np.where(telling & (count != previous), np.log(abs(chance)), 0)
        alive = low <= high
        ticks, low, high, evidence, previous = (
            values[alive] for values in (ticks, low, high, evidence, count)
        )
        if not len(ticks):
            return None
    for at in np.flatnonzero(evidence > np.log(_ODDS * ticks))[:5]:
        tick = (low[at] + high[at]) / 2
        counts = np.rint(gaps / tick)
        if (np.abs(gaps - counts * tick) <= error + counts * (high[at] - low[at])).all():
            return float(tick)
    return None
