"""The one rule for where to cut the series of exp(A t) short.

A is the generator within a gap, and Omega its largest service rate. The series is that of
(A + Omega) t, which has no negative term. The gap's `depth` is the most moves needed to get from
one state to another, and its `reach` bounds the mean number of further steps, which is Poisson.
"""

from typing import Any

import numpy as np
from scipy.special import pdtri

LONGEST_PIECE = 64.0  # A gap of more reach is crossed in pieces, between which it is rescaled.
TOLERANCE = 1e-12  # the relative error that one piece leaves in the weight of any state
# Squaring doubles an error each time. So it starts from a piece whose reach is at most 1/2, where
# this many terms leave none that a float can hold.
SQUARING_TERMS = 14

# Element k is the largest reach at which more than k steps have a chance under the tolerance.
_REACH = pdtri(np.arange(160), 1 - TOLERANCE)
_REACH = _REACH[: np.searchsorted(_REACH, LONGEST_PIECE) + 1]
MOST_TERMS = len(_REACH) + 1  # beyond the depth


def truncation(reach: Any, depth: Any) -> tuple[Any, Any]:
    """The number of pieces, and of terms in the series of each. For NumPy or JAX."""
    xp = reach.__array_namespace__()
    pieces = xp.maximum(xp.ceil(reach / LONGEST_PIECE), 1).astype(int)
    # In a kernel, a search would be one more loop.
    how = {} if xp is np else {"method": "compare_all"}
    return pieces, depth + xp.searchsorted(_REACH, reach / pieces, **how)


def squarings(reach: Any, depth: Any) -> Any:
    """How often to halve a gap, so that a piece has a reach under 1/2 and few of the moves."""
    xp = reach.__array_namespace__()
    return xp.ceil(xp.log2(2 * reach + 8 * depth + 1)).astype(int)
