"""Varying servers in a chain: a first path, and the steps on levels, pace and spread."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qjax.model.network import Network
from qjax.model.varying import LEAST_SPREAD, chance_to_go
from qjax.runtime.compiled import compiled, helper, record, wide
from qjax.runtime.rng import uniform
from qjax.samplers.lengths import Lengths
from qjax.samplers.recorded.queues import counts
from qjax.samplers.recorded.queues.counts import (
    CAME,
    IDLE,
    NODE,
    OPENED,
    SEEN,
    STAYED,
    TIME,
    WENT,
    WENT_BUSY,
    CountPath,
    Filtering,
    odds_of_more,
)
from qjax.samplers.recorded.queues.moments import COMES, ENDS, STARTS, Queues
from qjax.samplers.recorded.records import Seating
from qjax.samplers.slices import BLURRED, slice_step

# A cell's level is theta[level_at] * factor^response. The pace, the spread and the response stand
# at `pace_at` and after it.
CELL = record(f8="factor", i4="level_at pace_at row")
# It bears on the cells from `first` up to `end`. It, or its log, has a normal prior within bounds.
# `scale` is roughly its standard deviation, given a path with one change. `mirror` is its step's.
UNKNOWN = record(f8="centre spread low high scale mirror", i4="at first end logged")
# The count changes no faster than twice in a stay, or in the time between two arrivals, and a
# crowd of over five allows more. A faster one would flicker, to mimic the shape of service.
# Recorded starts leave little to mimic, and so double the limit.
_MOST_PACE, _CROWD = 2.0, 5.0


class VaryingStation(NamedTuple):
    """One, with the cells that its moments name."""

    station: int
    row: int
    cells: np.ndarray  # sorted by interval
    stay: float  # the mean of those who are served
    started: bool  # whether most of their starts are recorded


def most_counts(peak: int) -> int:
    """How many counts, from 0, a fit allows where up to `peak` tasks are present."""
    return peak + peak // 2 + 12


class Levels:
    """The steps of all varying stations. One thread may use it at a time."""

    def __init__(
        self, network: Network, queues: Queues, stations: Sequence[VaryingStation]
    ) -> None:
        self.network, self.queues, self.stations = network, queues, stations
        self.cells, own, moments = (
            np.concatenate([s.cells for s in stations]),
            queues.queues,
            queues.moments,
        )
        self.varying = own[own["pace_at"] >= 0]
        self.varies = np.repeat(own["pace_at"] >= 0, own["end_moment"] - own["first_moment"])
        present = (moments["come"] - moments["gone"])[self.varies]
        cell, span = moments["value"][self.varies], moments["span"][self.varies]
        self.spans = np.add.reduceat(moments["span"], own["first_moment"])[own["pace_at"] >= 0]
        watched, inside = (np.bincount(cell, w, len(self.cells)) for w in (span, span * present))
        came = np.bincount(cell, moments["kind"][self.varies] == COMES, len(self.cells))
        peak, self.fastest = int(present.max()), np.zeros(own["row"].max() + 1)
        priors = [row for s in stations for row in self._priors(s, watched, inside, came, peak)]
        self.unknowns = np.array(
            [p for p in priors if network.parameters[p[6]].known is None], UNKNOWN
        )
        self.counts = most_counts(peak)
        self.statistics = np.zeros((len(self.cells), self.counts, SEEN + 1))
        self.holders = np.zeros((own["end"] - own["first"]).max() + 1, counts.HOLDER)
        self.soonest = np.zeros((len(self.holders), own["ranks"].max()))

    def _priors(
        self,
        own: VaryingStation,
        watched: np.ndarray,
        inside: np.ndarray,
        came: np.ndarray,
        peak: int,
    ) -> list[tuple]:
        """They lean to the fewest servers that the crowd of each interval needs."""
        here = np.flatnonzero(self.cells["row"] == own.row)
        pace, ends = self.network.index_at("server_pace", own.station), (here[0], here[-1] + 1)
        crowd = inside[here].sum() / watched[here].sum()
        slowest = max(own.stay, watched[here].sum() / max(came[here].sum(), 1))
        self.fastest[own.row] = most = (
            _MOST_PACE * (1 + own.started) * max(crowd / _CROWD, 1) / slowest
        )
        spreads = math.log(LEAST_SPREAD), math.log(max(peak / 3, 1))
        found: list[tuple] = [
            (
                math.log(most / 4),
                1.0,
                math.log(most) - 8,
                math.log(most),
                1.0,
                0.85,
                pace,
                *ends,
                1,
            ),
            (math.log(max(crowd, 1) ** 0.5 / 2), 0.7, *spreads, 1.5, 0.85, pace + 1, *ends, 1),
            (0.5, 0.5, 0.0, 2.0, 5.0, BLURRED, pace + 2, *ends, 0),
        ]
        for at in self.network.levels_at(own.station):
            first, end = here[0] + np.searchsorted(self.cells["level_at"][here], [at, at + 1])
            mean = (
                inside[first:end].sum() / watched[first:end].sum()
                if watched[first:end].any()
                else crowd
            )
            centre = mean + mean**0.5
            found.append(
                (
                    centre,
                    0.25 + centre / 2,
                    0.0,
                    peak + 2.0,
                    1 + centre**0.5 / 2,
                    BLURRED * watched[first:end].any(),
                    at,
                    first,
                    end,
                    0,
                )
            )
        return found

    def start(self, theta: np.ndarray, rng: np.random.Generator) -> None:
        """Give a chain its first values. The mean service lies below the mean stay."""
        own = self.unknowns
        shrunk = np.where(own["logged"], (own["centre"] + 2 * own["high"]) / 3, 0.8 * own["centre"])
        shrunk = np.where(
            (own["logged"] > 0) & ~np.isin(own["at"], self.cells["pace_at"]), own["centre"], shrunk
        )
        y = np.clip(
            shrunk + 0.2 * own["spread"] * rng.normal(size=len(own)),
            own["low"] + 0.01,
            own["high"] - 0.01,
        )
        theta[own["at"]] = np.where(own["logged"], np.exp(y * own["logged"]), y)

    def first_path(self, now: Seating) -> CountPath:
        """Each task brings a server as it starts, and takes it away. Any log allows that.

        Pick-ups reorder the starts of a strict line, and no step could undo that order. So there,
        if a pick-up could explain it, each brings its server as it comes.
        """
        moments, jumps = self.queues.moments, []
        after = np.zeros(len(moments), np.int32)
        for queue in self.varying:
            seats, own = (
                slice(queue["first"], queue["end"]),
                slice(queue["first_moment"], queue["end_moment"]),
            )
            visits, kind = now.visits[now.holder[seats]], moments["kind"][own]
            in_turn = queue["strictness_at"] < 0 and queue["ranks"] == 1 and _nearly_in_turn(visits)
            unseen = np.isnan(visits["began"]) | in_turn
            now.holder[seats] = now.holder[seats][
                np.lexsort(
                    (
                        ~unseen,
                        np.where(unseen, visits["came"], np.fmax(visits["came"], visits["began"])),
                    )
                )
            ]
            brings = np.zeros(len(kind), bool)
            brings[kind == COMES] = unseen[np.argsort(visits["came"], kind="stable")]
            count = np.cumsum(brings + (kind == STARTS) * int(not in_turn) - (kind == ENDS))
            after[own], nodes = count - brings, np.zeros(brings.sum(), NODE)
            nodes["moment"], nodes["count"] = own.start + np.flatnonzero(brings), count[brings]
            jumps.append(nodes)
        return CountPath(np.concatenate(jumps).astype(NODE), after)

    def _service(self, theta: np.ndarray) -> np.ndarray:
        found = np.ones(len(self.fastest))
        for own in self.stations:
            found[own.row] = self.network.usual_service(theta, own.station)
        return found

    def draw_path(
        self,
        weights: tuple[Lengths, np.ndarray],
        now: Seating,
        path: CountPath,
        theta: np.ndarray,
        rng: np.ndarray,
    ) -> CountPath:
        """It sets the seats too."""
        cells, own, dominating = self.cells, self.varying, self.fastest / 3
        dominating[own["row"]] += 2 * theta[own["pace_at"]]
        virtual = dominating[own["row"]] * self.spans
        virtual += 8 * np.sqrt(virtual) + 16
        real = np.diff(
            np.searchsorted(path.jumps["moment"], [own["first_moment"], own["end_moment"]]), axis=0
        )
        nodes = int((virtual + real + own["end_moment"] - own["first_moment"]).max())
        self.statistics[:] = 0
        work = Filtering(
            theta[cells["level_at"]] * cells["factor"] ** theta[cells["pace_at"] + 2],
            self._service(theta),
            dominating,
            self.holders,
            self.soonest,
            np.zeros((4, self.counts + 1)),
            np.empty(nodes, NODE),
            np.empty((nodes, self.counts + 1), np.int8),
            np.empty(nodes * len(own), NODE),
            self.statistics,
        )
        jumps = counts.draw_counts(weights, self.queues, now, path, work, (theta, rng))
        return CountPath(work.jumps[:jumps].copy(), path.after)

    def learn(self, theta: np.ndarray, rng: np.ndarray) -> None:
        """Draw their parameters, given the last path."""
        _draw_levels((self.cells, self.statistics, self._service(theta), theta), self.unknowns, rng)
        times = self.statistics[:, :, TIME]
        for own in self.stations:
            total = times[self.cells["row"] == own.row].sum(0)
            theta[self.network.index_at("servers", own.station)] = (
                total @ np.arange(len(total)) / total.sum()
            )


def _nearly_in_turn(visits: np.ndarray) -> bool:
    """Whether no start is a mean service later than that of a task which came after it."""
    own = visits[~np.isnan(visits["began"])]
    began = own["began"][np.lexsort((own["began"], own["came"]))]
    lag = began - np.minimum.accumulate(began[::-1])[::-1]
    return bool(lag.any() and lag.max() < np.mean(own["went"] - own["began"]))


_Path = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # cells, statistics, service, theta


@helper
def _log_path(path: _Path, first: int, end: int) -> float:
    (cells, statistics, service, theta), total = path, 0.0
    for at in range(first, end):
        cell, opened = cells[at], 0.0
        pace, variance = 2 * theta[cell.pace_at], theta[cell.pace_at + 1] ** 2
        level = theta[cell.level_at] * cell.factor ** theta[cell.pace_at + 2]
        odds = math.nan
        for count in range(statistics.shape[1]):
            own = statistics[at, count]
            if not own[SEEN]:
                odds = math.nan
                continue
            fall = pace / (1 + (odds if odds == odds else odds_of_more(count - 1, level, variance)))
            odds = odds_of_more(count, level, variance)
            rise, go = pace * odds / (1 + odds), chance_to_go(fall, count, service[cell.row])
            total -= (
                own[TIME] * rise
                + own[IDLE] * fall
                + own[OPENED] * (count - level) ** 2 / variance / 2
            )
            for times, chance in (
                (own[CAME], rise),
                (own[WENT], fall),
                (own[WENT_BUSY], go),
                (own[STAYED], 1 - go),
            ):
                total += times * math.log(chance) if times else 0.0
            opened += own[OPENED]
        weight = 0.0
        for count in range(statistics.shape[1] if opened else 0):
            weight += math.exp(-((count - level) ** 2) / variance / 2)
        total -= opened * math.log(weight + 1e-300) if opened else 0.0
    return total


@helper
def _log_posterior(context: tuple[_Path, np.ndarray, int], y: float) -> float:
    path, unknown = context[0], context[1][context[2]]
    path[3][unknown.at] = math.exp(y) if unknown.logged else y
    prior = ((y - unknown.centre) / unknown.spread) ** 2 / 2
    return float(_log_path(path, wide(unknown.first), wide(unknown.end)) - prior)


_step = slice_step(_log_posterior)


@compiled
def _draw_levels(path: _Path, unknowns: np.ndarray, rng: np.ndarray) -> None:
    """They are mirrored, as the path holds them far tighter than the log does."""
    statistics, theta = path[1], path[3]
    for number, unknown in enumerate(unknowns):
        changes = 1.0
        for at in range(unknown.first, unknown.end):
            for own in statistics[at]:
                changes += own[CAME]
        old, width = theta[unknown.at], 16 * unknown.scale / math.sqrt(changes)
        old = math.log(old) if unknown.logged else old
        low = old - uniform(rng) * width
        low, high = max(low, unknown.low), min(low + width, unknown.high)
        new = _step((path, unknowns, number), rng, old, low, high, unknown.mirror)
        theta[unknown.at] = math.exp(new) if unknown.logged else new
