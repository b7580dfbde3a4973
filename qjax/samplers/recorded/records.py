"""The records that the compiled steps on a recorded log share."""

from typing import NamedTuple

import numpy as np

from qjax.runtime.compiled import record

# `began` is NaN where no start is recorded, which has the log chance `unseen` at its station. The
# next three index the laws. `exit` counts the services of its queue that end on earlier stamps.
VISIT = record(f8="came began went unseen", i4="service pickup patience cut placed quit rank exit")
# The holders of the seats from `first` up to `end` came on one stamp, and may trade them. A seat
# is `held` from before the watch if its holder was inside then. In a queue it is taken at or after
# a `moment`, by one of so many `waiting`, and is `fresh` if its server has just come.
SEAT = record(f8="time least", i4="first end held moment waiting fresh")
UNSEEN, AT_START = 1, 2  # a fresh server takes a task whose start is not recorded, or one whose is


class Seating(NamedTuple):
    """The visits and seats of a `Recorded`, with one chain's choices."""

    visits: np.ndarray
    seats: np.ndarray
    holder: np.ndarray  # [seat]
    pickup: np.ndarray  # [visit] in whole ticks, where no start is recorded
