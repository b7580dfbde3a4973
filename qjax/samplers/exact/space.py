"""Unconstrained coordinates for the unknowns that hidden paths affect, and their prior.

A service rate is the exponential of its coordinate, clipped softly between its bounds and above
the rates that must be slower. Far from those limits the clip does nothing, so an order that the
data already respect costs no efficiency. Probabilities are logits against their group's first.
Arrival rates are conjugate and have no coordinate.

`Space.unfold` runs on NumPy arrays for batches, and on JAX arrays for gradients.
"""

from typing import Any, NamedTuple

import numpy as np

from qjax.dynamics.terms import extend
from qjax.model.network import Network
from qjax.model.priors import Prior

_FAR = 600.0  # stands for an infinite log rate


class Space(NamedTuple):
    """Coordinates are the rates and then the logits. Arrays only, so that JAX can pass it."""

    levels: tuple[Any, ...]  # each [rate of the level, slower rate], indexing the earlier levels
    rates: Any  # [rate] indexes theta
    low: Any  # [rate] the log of its bounds
    high: Any
    shape: Any
    rate: Any
    sharpness: Any  # of the clip, about one over a posterior standard deviation
    groups: Any  # [group, member] its logit; -2 for the first member, and -1 for padding
    members: Any  # [group, member] indexes theta, or is -1
    source: Any  # [parameter] indexes the rates, then the members, then `known`
    known: Any  # [parameter]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.rates) + int((np.asarray(self.groups) >= 0).sum())

    @property
    def ceiling(self) -> np.ndarray:
        """[rate] past which its prior is under e^-100 of its peak."""
        return np.asarray((self.shape + 15 * np.sqrt(self.shape) + 100) / self.rate)

    def entries(self, theta: Any) -> Any:
        """What the kernel takes for one vector of parameters."""
        return extend(theta)

    def unfold(self, points: Any) -> tuple[Any, Any]:
        """From [point, coordinate] to [point, parameter], and the log prior of each point."""
        xp, k = points.__array_namespace__(), self.sharpness
        logs, density = xp.full((len(points), 1), -_FAR), 0.0
        for slower in self.levels:
            own = slice(logs.shape[1] - 1, logs.shape[1] - 1 + len(slower))
            low, high = xp.maximum(self.low[own], logs[:, slower].max(-1)), self.high[own]
            z = points[:, own]
            under, over = xp.logaddexp(0, k * (low - z)), xp.logaddexp(0, k * (z - high))
            logs = xp.concatenate([logs, xp.clip(z + (under - over) / k, low, high)], axis=1)
            room = xp.maximum(-xp.expm1(k * (low - high)), 1e-300)
            density = density + (xp.log(room) - under - over).sum(1)
        rates = xp.exp(logs[:, 1:])
        density = density + (self.shape * logs[:, 1:] - self.rate * rates).sum(1)

        fixed = xp.broadcast_to(xp.asarray([0.0, -2 * _FAR]), (len(points), 2))
        logits = xp.concatenate([points, fixed], axis=1)[:, self.groups]
        logits = logits - logits.max(-1, keepdims=True)
        logits = logits - xp.log(xp.exp(logits).sum(-1, keepdims=True))
        density = density + xp.where(self.groups == -1, 0.0, logits).sum((1, 2))
        known = xp.broadcast_to(self.known, (len(points), len(self.known)))
        parts = [rates, xp.exp(logits).reshape(len(points), self.groups.size), known]
        return xp.concatenate(parts, axis=1)[:, self.source], density

    def fold(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `unfold`. A value on or past its limit is put just inside."""
        logs, k = np.log(theta[:, self.rates]), self.sharpness
        earlier = np.column_stack([np.full(len(theta), -_FAR), logs])
        low = np.concatenate([logs[:, :0], *(earlier[:, s].max(-1) for s in self.levels)], axis=1)
        above, below = logs - np.maximum(low, self.low), self.high - logs
        above, below = (np.log(-np.expm1(-np.maximum(k * x, 1e-3))) for x in (above, below))
        shares = theta[:, self.members]
        shares[:, :, 0] = np.where(self.members[:, 0] < 0, 1 - shares[:, :, 1], shares[:, :, 0])
        logits = np.log(np.maximum(shares, 1e-12))
        logits = (logits - logits[:, :, :1])[:, self.groups >= 0]
        return np.concatenate([logs + (above - below) / k, logits], axis=1)

    def information(self, counts: np.ndarray) -> np.ndarray:
        """[point, coordinate] the curvature if paths with these counts had been seen."""
        size = len(self.known)
        unseen = counts[:, size + self.members[:, 1]]
        shares = np.where(self.members >= 0, counts[:, self.members] + 1, 0.0)
        shares[:, :, 0] = np.where(self.members[:, 0] < 0, unseen + 1, shares[:, :, 0])
        spread = shares * (1 - shares / shares.sum(-1, keepdims=True))
        return np.concatenate([counts[:, self.rates] + self.shape, spread[:, self.groups >= 0]], 1)


def make_space(network: Network, prior: Prior, tasks: int) -> Space:
    """The coordinates of a network's unknowns, for a log of so many tasks."""
    slower: dict[int, list[int]] = {index: [] for index in prior.service}
    for first, second in prior.order:
        slower[second].append(first)
    depth: dict[int, int] = {}
    for index in prior.service:
        depth[index] = 1 + max((depth[other] for other in slower[index]), default=-1)
    rates = np.array(sorted(depth, key=depth.__getitem__), np.int64)
    column = {index: at for at, index in enumerate(rates, 1)}
    levels = tuple(
        _table([[column[other] for other in slower[i]] for i in rates if depth[i] == level], 1, 0)
        for level in sorted(set(depth.values()))
    )
    # An unknown q is the second of two shares, of which the first is no parameter.
    fractions = [(-1, index) for index in network.indices("observed_fraction")]
    members = _table([*network.simplices, *fractions], 2, -1)
    free = (members >= 0) & (np.arange(members.shape[1]) > 0)
    groups = np.where(free, len(rates) + np.cumsum(free).reshape(free.shape) - 1, -1)
    groups[:, 0] = -2
    source = len(rates) + members.size + np.arange(len(network.parameters))
    source[rates] = np.arange(len(rates))
    source[members[members >= 0]] = len(rates) + np.flatnonzero(members >= 0)
    with np.errstate(divide="ignore"):
        low, high = np.log([prior.low[rates], prior.high[rates]]).clip(-_FAR, _FAR)
    return Space(
        levels,
        rates,
        low,
        high,
        prior.shape[rates],
        prior.rate[rates],
        np.array(max(np.sqrt(tasks / len(network.classes)), 2.0)),
        groups,
        members,
        source,
        np.nan_to_num(network.known, nan=1.0),
    )


def _table(rows: list[Any], least: int, fill: int) -> np.ndarray:
    table = np.full((len(rows), max([least, *map(len, rows)])), fill, np.int64)
    for at, row in enumerate(rows):
        table[at, : len(row)] = row
    return table
