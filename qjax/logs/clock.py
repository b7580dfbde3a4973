"""Between the user's clock and a log's own times."""

from typing import Any

import numpy as np

from qjax.logs.log import Log


def to_log_time(log: Log, realization_index: int, text_or_number: Any) -> float:
    """A time as the user would write it, measured from the origin of one realization."""
    return float(text_or_number) - float(log.origin[realization_index])


def to_user_time(log: Log, realization_indices: Any, times: Any) -> np.ndarray:
    """The inverse of `to_log_time`: numbers, or text if the log has clock times."""
    return np.asarray(log.origin[realization_indices] + times)
