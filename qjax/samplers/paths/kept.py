"""The paths through crowded periods that a fit keeps, since they cannot be drawn afterwards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qjax.dynamics.path import UNKNOWN, HiddenPath, concatenate, empty_path
from qjax.samplers.contract import Chain

_MOST_PATHS, _FEWEST_PATHS, _MOST_STAYS = 1000, 40, 1_300_000  # kept by all chains together
# The first columns of a `HiddenPath`, as a fit's folder names them.
_STORED = ("task", "place", "enter", "leave", "service")


class KeptPaths(NamedTuple):
    """One chain's paths, end to end. The other fields are [path]."""

    stays: HiddenPath
    length: np.ndarray
    iteration: np.ndarray
    theta: np.ndarray

    def select(self, chosen: np.ndarray) -> "KeptPaths":
        """The paths where a mask is true."""
        stays = self.stays.select(np.repeat(chosen, self.length))
        return KeptPaths(stays, self.length[chosen], self.iteration[chosen], self.theta[chosen])


def none_kept(parameters: int) -> KeptPaths:
    """What a chain starts with."""
    return KeptPaths(empty_path(0), np.zeros(0, int), np.zeros(0, int), np.zeros((0, parameters)))


def keep(kept: KeptPaths, chain: Chain, path: HiddenPath, chains: int) -> KeptPaths:
    """Add a chain's path at evenly spaced iterations, which go twice as far apart when full."""
    if len(kept.iteration) and (chain.iterations + 1) % kept.iteration[0]:
        return kept
    kept = KeptPaths(
        concatenate([kept.stays, path]),
        np.append(kept.length, len(path.task)),
        np.append(kept.iteration, chain.iterations + 1),
        np.vstack([kept.theta, chain.theta]),
    )
    fewest, count = min(_FEWEST_PATHS, 5 * _MOST_STAYS // kept.length[0]), len(kept.length)
    room = np.clip(_MOST_STAYS // kept.length[0], fewest, _MOST_PATHS) // chains
    return (
        kept.select(np.arange(count) % 2 == 1) if count > max(room, 1) and count % 2 == 0 else kept
    )


def stored_form(
    chains: Sequence[KeptPaths], periods: np.ndarray, since: float
) -> dict[str, np.ndarray]:
    """The paths that were kept after an iteration, as `Posterior.paths` holds them."""
    late = [kept.select(kept.iteration >= min(since, kept.iteration[-1])) for kept in chains]
    return {
        "periods": periods,
        "theta": np.concatenate([kept.theta for kept in late]),
        "starts": np.cumsum(np.concatenate([[0], *(kept.length for kept in late)])),
        **dict(zip(_STORED, concatenate(kept.stays for kept in late), strict=False)),
    } | ({"call": calls} if (calls := np.concatenate([k.stays.call for k in late])).any() else {})


def stored_path(paths: dict[str, np.ndarray], draw: int) -> HiddenPath:
    """One path out of `stored_form`."""
    first, end = paths["starts"][draw : draw + 2]
    path = empty_path(end - first)
    path.begun_by[:] = path.ended_by[:] = path.option[:] = UNKNOWN
    path.call[:] = paths["call"][first:end] if "call" in paths else 0
    return HiddenPath._make([*(paths[name][first:end] for name in _STORED), *path[len(_STORED) :]])
