"""Following a path that is written as moves, to find who was served when."""

import numpy as np

from qjax.dynamics.arrays import NO_MOVE, LoggedNetwork, NetworkArrays
from qjax.dynamics.states import (
    apply_move,
    enter_gap,
    line_end,
    position_of,
    serving,
    station_of,
    step_of,
)
from qjax.runtime.compiled import compiled

# One move of the task whose next step is `step`. Each gap's first record is its opening, at
# offset 0, with the term NO_MOVE if no step opens it.
RECORD = np.dtype(
    [(name, "i4") for name in ("gap", "step", "term", "option")] + [("offset", "f8")], align=True
)


def service_times(logged: LoggedNetwork, path: np.ndarray) -> np.ndarray:
    """[record] the server time that its task receives in the stay that it begins."""
    service, arrays = np.zeros(len(path) + 1), logged.arrays
    stays = np.full(len(arrays.step_kind) + 1, len(path))  # Time at a door goes to the last entry.
    _replay(arrays, path, np.zeros(logged.width, np.int64), stays, service)
    return service[:-1]


def statistics(logged: LoggedNetwork, path: np.ndarray) -> np.ndarray:
    """[(count, exposure), entry of `extend(theta)`]: all that a path says of the parameters."""
    arrays, size = logged.arrays, 2 * len(logged.network.parameters) + 1
    terms = np.bincount(path["term"], minlength=len(logged.factors))
    by_route = np.bincount(path["term"] >> 1, service_times(logged, path), len(arrays.route_target))
    inner = arrays.route_target >= 0
    return np.array(
        [
            np.bincount(logged.factors.ravel(), np.repeat(terms, 3), size),
            np.bincount(arrays.place_rate[arrays.route_target[inner]], by_route[inner], size),
        ]
    )


@compiled
def _replay(
    arrays: NetworkArrays,
    path: np.ndarray,
    state: np.ndarray,
    stays: np.ndarray,
    service: np.ndarray,
) -> None:
    for i in range(len(path)):
        gap, step, term = path[i]["gap"], path[i]["step"], path[i]["term"]
        if i == 0 or gap != path[i - 1]["gap"]:
            if arrays.gap_fresh[gap]:
                state[0] = 0
            enter_gap(arrays, gap, state)
        if term != NO_MOVE and apply_move(
            arrays, gap, state, position_of(state, step), term, path[i]["option"]
        ):
            stays[step + (term & 1)] = i
        more = i + 1 < len(path) and path[i + 1]["gap"] == gap
        span = (path[i + 1]["offset"] if more else arrays.gap_length[gap]) - path[i]["offset"]
        first = 1
        while first <= state[0]:
            end = line_end(state, first)
            served, share = serving(arrays, gap, station_of(state[first]), end - first)
            for position in range(first, first + served):
                service[stays[step_of(state[position])]] += share * span
            first = end
