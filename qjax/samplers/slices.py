"""Slice sampling in one dimension, plain or overrelaxed (Neal, 2003, "Slice sampling").

The overrelaxed step *mirrors* a value within the range in which its density passes a random level.
When every time and parameter is mirrored in turn, they keep moving together in one direction, where
random steps would only diffuse. A mirror alone never changes a value's distance from the middle,
so it may be blurred, as in Adler's (1981) overrelaxation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qjax.runtime.compiled import pasted
from qjax.runtime.rng import exponential, uniform

_HALVINGS = 2  # in the search for each end of a slice, before a straight line finishes it
BLURRED = 0.6  # a `mirror` under which both a value and its distance from the middle mix well
_STEEPEST = 3.0  # A density that falls further than this bends too much for a straight line.


def slice_step(log_density: Callable[[Any, float], float]) -> Callable[..., float]:
    """The compiled step for `log_density(context, value)`."""

    @pasted
    def end_of_slice(context: Any, level: float, inner: float, above: float, outer: float) -> float:
        """Roughly where the density falls to the level. At `inner` it is so far `above` that."""
        below = level - log_density(context, outer + 1e-9 * (inner - outer))
        if below < 0:
            return outer
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            height = log_density(context, middle) - level
            inner, above = (middle, height) if height > 0 else (inner, above)
            outer, below = (outer, below) if height > 0 else (middle, -height)
        return inner + (outer - inner) * above / (above + min(below, _STEEPEST))

    @pasted
    def step(
        context: Any, rng: np.ndarray, old: float, low: float, high: float, mirror: float
    ) -> float:
        """A new value. The range must not depend on the old one, unless it is placed at random.

        The ends that are found depend only on the level and on the range that is left, which holds
        both values. So a mirrored step is its own reverse, however rough they are. A `mirror` of 0
        is a plain step, and one under 1 blurs the image by up to 1 - `mirror` of the slice.
        """
        level = log_density(context, old) - exponential(rng)
        while True:
            inner = low + (0.5 if mirror else uniform(rng)) * (high - low)
            if not low < inner < high:
                return old
            above = log_density(context, inner) - level
            if above > 0:
                break
            low, high = (inner, high) if inner < old else (low, inner)
        if not mirror:
            return inner
        first = last = 0.0
        for outer in (low, high):
            first, last = last, end_of_slice(context, level, inner, above, outer)
        new = first + last - old
        if mirror < 1 and first < old < last:
            new += (2 * uniform(rng) - 1) * (1 - mirror) * (last - first)
            new = min(max(new, 2 * first - new), 2 * last - new)
        return new if low < new < high and log_density(context, new) > level else old

    return step
