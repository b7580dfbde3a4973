"""The steps of a chain on its queues: their orders, and their unknown or varying counts."""

from collections.abc import Callable

import numpy as np

from qjax.model.network import Network
from qjax.model.priors import Prior
from qjax.runtime.rng import uniforms
from qjax.samplers.lengths import Lengths
from qjax.samplers.recorded.queues.counts import CountPath
from qjax.samplers.recorded.queues.layout import Placed, QueueLayout
from qjax.samplers.recorded.queues.levels import Levels
from qjax.samplers.recorded.queues.orders import (
    draw_strictness,
    log_turns,
    make_reordering,
    reorder,
)
from qjax.samplers.recorded.queues.weights import POINTS, fill_tables
from qjax.samplers.recorded.records import Seating
from qjax.samplers.recorded.sweep import read_out

_SWEEPS, _TRIALS = 2, 8  # over the order in one update; and updates that judge a first count
_ROUNDS = 3  # further ones of those sweeps and of the strictness, beside a varying count


class QueueSteps:
    """One thread may use it at a time."""

    def __init__(
        self, network: Network, prior: Prior, layout: QueueLayout, lengths: Lengths, first: Seating
    ) -> None:
        self.network, self.prior, self.layout, self.lengths = network, prior, layout, lengths
        self.queues, queues = layout.queues, layout.queues.queues
        self.one_each = queues[np.unique(queues["row"], return_index=True)[1]]
        own = first.visits[np.concatenate([placed.rows for placed in layout.stations])]
        self.laws = np.setdiff1d([own["service"], own["pickup"], own["patience"]], -1)
        self.tables = np.zeros((len(lengths.laws), POINTS + 2))
        self.scratch = make_reordering(self.queues, len(first.seats))
        self.levels = Levels(network, self.queues, layout.varying) if layout.varying else None
        self.started = bool(self.levels) and not np.isnan(own["began"][own["quit"] == 0]).any()
        self.is_loose = bool((queues["strictness_at"] >= 0).any())
        self.unknown = [placed for placed in layout.stations if placed.counts]

    def start(
        self, now: Seating, theta: np.ndarray, rng: np.ndarray, learn: Callable[[np.ndarray], None]
    ) -> None:
        """Give a chain values for the servers. `learn` is one step on the laws."""
        generator = np.random.default_rng(uniforms(rng, 1).view(np.uint64))
        for own in self.layout.varying:
            rates = self._rates_at(own.station)
            scaled = theta.copy()
            scaled[rates] = 1 / (own.stay or 1) / generator.uniform(0.7, 0.9)
            theta[:] = scaled if self._log_prior(scaled, rates) > -np.inf else theta
        if self.levels:
            self.levels.start(theta, generator)
        for placed in self.unknown:
            scores = []
            for count in placed.counts:
                placed.put(placed.own.at_count(count), now, holders=True)
                for _ in range(_TRIALS):
                    learn(theta)
                scores.append(self._log_weight(placed, now, theta) - np.log(count))
            count = placed.counts[np.argmax(scores + generator.gumbel(size=len(scores)))]
            theta[self.network.index_at("servers", placed.own.station)] = count
            placed.put(placed.own.at_count(count), now, holders=True)

    def follow(self, now: Seating, theta: np.ndarray, old: np.ndarray | None) -> None:
        """Seat the tasks afresh wherever given values have another count than the last."""
        for placed in self.unknown:
            at = self.network.index_at("servers", placed.own.station)
            if old is None or old[at] != theta[at]:
                placed.put(placed.own.at_count(int(theta[at])), now, holders=True)

    def move(
        self, now: Seating, path: CountPath, theta: np.ndarray, rng: np.ndarray, warming: bool
    ) -> CountPath:
        """Redraw the varying counts, and then the orders.

        While a chain is `warming` up, tasks take their seats in the order of any recorded starts.
        An order that only its first, wide pick-ups allow would otherwise hardly ever be undone.
        """
        sweeps = int(not warming) if self.started else _SWEEPS
        fill_tables(self.lengths, theta, self.laws, self.tables)
        if self.levels:
            path = self.levels.draw_path((self.lengths, self.tables), now, path, theta, rng)
        reorder(self.lengths, self.tables, self.queues, now, self.scratch, (theta, rng, sweeps))
        return path

    def learn(self, now: Seating, theta: np.ndarray, rng: np.ndarray) -> None:
        """Draw all parameters but those of the laws, given the last move."""
        draw_strictness(self.one_each, self.scratch.turns, theta, rng, 0.0 if self.started else 0.9)
        if self.levels:
            # An order holds its strictness tightly, and costs little beside the filter.
            for turn in range(_ROUNDS * (self.is_loose and not self.started)):
                if not turn:
                    fill_tables(self.lengths, theta, self.laws, self.tables)
                state = theta, rng, _SWEEPS
                reorder(self.lengths, self.tables, self.queues, now, self.scratch, state)
                draw_strictness(self.one_each, self.scratch.turns, theta, rng, 0.9)
            self.levels.learn(theta, rng)
        for placed in self.unknown:
            self._change_count(placed, now, theta, rng)

    def passing(self, now: Seating, theta: np.ndarray) -> np.ndarray:
        """[row] how many tasks were taken out of turn. It brings the tally up to date."""
        reorder(
            self.lengths,
            self.tables,
            self.queues,
            now,
            self.scratch,
            (theta, np.zeros(1, np.uint64), 0),
        )
        return np.asarray(self.scratch.turns[:, 0].sum(axis=(1, 2)))

    def _change_count(
        self, placed: Placed, now: Seating, theta: np.ndarray, rng: np.ndarray
    ) -> None:
        """Try one server more or fewer, with the rates scaled to the work that this leaves.

        The prior of the count is in proportion to its inverse, up to the most tasks present.
        """
        at, (way, level) = self.network.index_at("servers", placed.own.station), uniforms(rng, 2)
        old, new = int(theta[at]), int(theta[at]) + (1 if way < 0.5 else -1)
        if not 1 <= new <= placed.own.peak:
            return
        seated, visits = placed.own.at_count(new), now.visits[now.holder[placed.seats]]
        time, due = (
            seated.seats["time"],
            np.fmin(visits["began"], np.where(visits["cut"], np.inf, visits["went"])),
        )
        early = (visits["went"] < seated.seats["least"]) & (visits["cut"] == 0)
        if (
            len(seated.missed) + len(seated.idle)
            or (early | (time < visits["came"]) | (time > due + self.queues.slack)).any()
        ):
            return

        def work() -> float:
            began = np.fmax(now.seats["time"][placed.seats], visits["began"])
            return float(np.maximum(visits["went"] - began, 0).sum()) + self.lengths.tick

        rates, trial = self._rates_at(placed.own.station), theta.copy()
        before, done = self._log_weight(placed, now, theta) + self._log_prior(theta, rates), work()
        placed.put(seated, now, holders=False)
        trial[at], trial[rates] = new, theta[rates] * done / work()
        after = self._log_weight(placed, now, trial) + self._log_prior(trial, rates)
        if np.log(level) < after - before - np.log(new / old):
            theta[:] = trial
        else:
            placed.put(placed.own.at_count(old), now, holders=False)
            self.passing(now, theta)

    def _rates_at(self, station: int) -> list[int]:
        return [at for at in self.network.rates_at(station) if at in self.prior.service]

    def _log_prior(self, theta: np.ndarray, rates: list[int]) -> float:
        """Of the logs of some rates."""
        prior, own = self.prior, theta[rates]
        inside = ((prior.low[rates] < own) & (own < prior.high[rates])).all()
        if not inside or any(theta[slower] >= theta[faster] for slower, faster in prior.order):
            return -np.inf
        return float(prior.shape[rates] @ np.log(own) - prior.rate[rates] @ own)

    def _log_weight(self, placed: Placed, now: Seating, theta: np.ndarray) -> float:
        found = np.zeros((3, len(now.visits)))
        self.passing(now, theta)
        read_out(self.lengths, now, theta, found)
        return float(
            found[2, placed.rows].sum() + log_turns(self.one_each, self.scratch.turns, theta)
        )
