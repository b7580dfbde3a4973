"""The rates of a varying count, as `model/varying.py` defines them, in a vector for the kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.dynamics.terms import extend
from qjax.model.network import Network
from qjax.model.varying import MOST_LOG_ODDS, chance_to_go, log_odds_of_more

# Tables by cell and count: the rates at which a server comes and an idle one goes, the chances
# that one goes or stays after a service, and that of the count as a realization opens.
RISE, FALL, GOES, STAYS, FIRST = range(5)


class CountRates(NamedTuple):
    """Arrays only, so that JAX can pass it. A *cell* has one level, and one group's parameters."""

    group: Any  # [cell]
    level_at: Any  # [cell] indexes theta
    pace_at: Any  # [cell] The spread and the response follow it.
    factor: Any  # [cell]
    services: Any  # [cell, parameter] the weight of each mean service in the usual one
    counts: Any  # [count]

    def holds(self, theta: Array) -> Array:
        """Whether the counts reach five spreads past every level, so that no tail is missed."""
        level, _, spread = self._of_cells(theta[self.group])
        return jnp.all(level + 5 * spread <= len(self.counts))

    def entries(self, theta: Array, tilt: Array) -> Array:
        """`extend` of [group, parameter], then `tilt`, then the tables.

        `tilt` is [station]: each path is weighed by exp(-tilt * its mean count there).
        """
        own, m = theta[self.group], self.counts
        level, pace, spread = self._of_cells(own)
        service = (self.services / jnp.where(self.services > 0, own, 1.0)).sum(1, keepdims=True)

        def odds(count: Array) -> Array:
            return log_odds_of_more(count, level, spread**2).clip(-MOST_LOG_ODDS, MOST_LOG_ODDS)

        rise = 2 * pace * jax.nn.sigmoid(odds(m))
        fall = 2 * pace * jax.nn.sigmoid(-odds(m - 1)) * (m > 0)
        goes = chance_to_go(fall, m, service)
        first = jax.nn.softmax(-((m - level) ** 2) / spread**2 / 2, axis=1)
        tables = jnp.stack([rise, fall, goes, 1 - goes, first])
        return jnp.concatenate([extend(theta).ravel(), tilt, tables.ravel()])

    def _of_cells(self, own: Array) -> tuple[Array, Array, Array]:
        """[cell, 1] the level, the pace and the spread, at [cell, parameter]."""
        level, pace, spread, response = (
            jnp.take_along_axis(own, at[:, None], axis=1)
            for at in (self.level_at, self.pace_at, self.pace_at + 1, self.pace_at + 2)
        )
        return level * self.factor[:, None] ** response, pace, spread


class EntryIndex(NamedTuple):
    """Where each number stands among those entries."""

    parameters: int
    groups: int
    stations: int
    cells: int
    counts: int

    @property
    def one(self) -> int:
        return 2 * self.parameters

    def extended(self, group: Any, at: Any) -> Any:
        return group * (self.one + 1) + at

    def tilt(self, station: Any) -> Any:
        return self.extended(self.groups, station)

    def table(self, which: Any, cell: Any, count: Any) -> Any:
        return self.tilt(self.stations) + (which * self.cells + cell) * self.counts + count


def make_rates(
    network: Network, cells: np.ndarray, group: np.ndarray, counts: int, groups: int
) -> tuple[CountRates, EntryIndex]:
    """For cells of the type `CELL`, each in a group."""
    services = np.zeros((len(cells), len(network.parameters)))
    for station in range(len(network.stations)):
        rates = network.rates_at(station)
        here = cells["pace_at"] == network.index_at("server_pace", station)
        services[np.ix_(here, rates)] = 1 / max(len(rates), 1)
    columns = (np.ascontiguousarray(cells[name]) for name in ("level_at", "pace_at", "factor"))
    level_at, pace_at, factor = columns
    return (
        CountRates(group, level_at, pace_at, factor, services, np.arange(float(counts))),
        EntryIndex(len(network.parameters), groups, len(network.stations), len(cells), counts),
    )
