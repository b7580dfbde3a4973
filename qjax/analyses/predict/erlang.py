"""One station of exponential servers, with patience of any law and any room: M/M/c/K+G.

The *offered wait* is what a task would wait if it never gave up. With S the survival of patience
and H its integral, that has the density (Baccelli and Hebuterne, 1981; Movaghar, 1998)

    v(x) = const * exp(-c mu x) * sum over j < K - c of (lambda H(x))^j / j!

Erlang's B, C and A formulas are its special cases. The integrals are taken numerically.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import erfc, gammaincc, gammaln, logsumexp, xlogy

from qjax.analyses.predict.formulas import LEVEL, Scope, offered_load
from qjax.analyses.predict.measures import Measure
from qjax.analyses.predict.situation import Situation
from qjax.analyses.predict.tally import rows_of
from qjax.model.disciplines import UNLIMITED, Line
from qjax.model.laws import EXPONENTIAL, Form, form_of
from qjax.model.network import OUTSIDE
from qjax.model.spec import VARYING

_POINTS, _NEGLIGIBLE = 1024, 32.0  # of the grid; and a fall in the log density
_GRID = np.linspace(0, 1, _POINTS + 1)


class LoneStation(NamedTuple):
    """Each of the first five is [case]. A `patience` rate of 0 never gives up."""

    servers: np.ndarray
    arrival: np.ndarray
    service: np.ndarray
    patience: np.ndarray
    cv: np.ndarray
    law: int = EXPONENTIAL
    room: int = UNLIMITED


class OfferedWait:
    """The measures of each case, by name. They are NaN where a queue grows without end."""

    def __init__(self, lone: LoneStation, within: float | None = None) -> None:
        self.station, self.within = lone, within or 0.0
        self.servers, self.arrival, self.service, self.patience = (
            np.asarray(column, float)[:, None]
            for column in (np.minimum(lone.servers, lone.room), *lone[1:4])
        )
        self.arrival = np.maximum(self.arrival, 1e-100)
        cvs, which = np.unique(lone.cv, return_inverse=True)
        self.form = Form._make(
            np.array([form_of(lone.law, cv) for cv in cvs.tolist()])[which].T[..., None]
        )
        speed, limited = self.servers * self.service, lone.room < UNLIMITED
        self.stable = ((self.arrival < speed) | (self.patience > 0) | limited)[:, 0]
        self.arrival = np.where(self.stable[:, None], self.arrival, speed / 2)
        reach, peak = 1 / speed, np.zeros_like(speed)
        while (
            short := (
                peak := np.maximum(peak, height := np.logaddexp(*self._log_density(reach)[::3]))
            )
            - height
            < _NEGLIGIBLE
        ).any():
            reach = np.where(short, 1.5 * reach, reach)
        self.x = reach * _GRID**2
        log_density, self.survival, self.waited, log_full = self._log_density(self.x)
        work = self.arrival / self.service
        with np.errstate(divide="ignore"):
            free = (
                np.log(gammaincc(self.servers, work))
                + work
                + gammaln(self.servers)
                - xlogy(self.servers - 1, work)
            )
            # Far above the servers that underflows, and a geometric series is exact enough.
            free = np.where(
                np.isfinite(free), free, -np.log1p(-np.minimum((self.servers - 1) / work, 0.99))
            )
            slope = np.log(2 * self.arrival * reach * _GRID)
        most = np.maximum(
            free, logsumexp(slope + np.logaddexp(log_density, log_full), axis=1, keepdims=True)
        )
        self.density, full = np.exp(log_density + slope - most), np.exp(log_full + slope - most)
        free, full = np.exp(free - most)[:, 0], _integral(full)[:, -1]
        total = free + full + _integral(self.density)[:, -1]
        self.at_once, self.full, self.density = (
            free / total,
            full / total,
            self.density / total[:, None],
        )
        self.starts = self.at_once[:, None] + _integral(self.density * self.survival)
        self.served = self.starts[:, -1]

    def _log_density(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """With S and H there, and the like term of those who find no room."""
        scaled, rate = np.maximum(x * self.patience, 1e-300), np.maximum(self.patience, 1e-300)
        survival = _survival(self.form, scaled, 0)
        waited = np.where(
            self.patience > 0, x * survival + (1 - _survival(self.form, scaled, 1)) / rate, x
        )
        mean, decay = self.arrival * waited, self.servers * self.service * x
        if self.station.room >= UNLIMITED:
            return mean - decay, survival, waited, np.full_like(mean, -np.inf)
        places = self.station.room - self.servers
        last = xlogy(places, mean) - gammaln(places + 1) - decay
        with np.errstate(divide="ignore", invalid="ignore"):
            tail = np.log(gammaincc(np.maximum(places, 1), mean)) + mean - decay
            tail = np.where(
                np.isfinite(tail), tail, last + np.log(places / np.maximum(mean - places + 1, 1))
            )
        return np.where(places > 0, tail, np.minimum(-decay, 0) - 1000), survival, waited, last

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return _integral(self.density * values)[:, -1]

    @cached_property
    def figures(self) -> dict[str, np.ndarray]:
        """All but the percentiles."""
        arrival, service = self.arrival[:, 0], 1 / self.service[:, 0]
        wait, queue = (
            self._mean(self.x * self.survival) / self.served,
            arrival * self._mean(self.waited),
        )
        found = {
            "utilisation": arrival * self.served * service / self.station.servers,
            "queue_length": queue,
            "tasks_present": queue + arrival * self.served * service,
            "processing_time": service,
            "waiting_time": wait,
            "sojourn_time": wait + service,
            "p_wait": self._mean(1.0 + 0 * self.x),
            "service_level": _between(
                self.x**0.5, self.starts, np.full(len(wait), self.within**0.5)
            ),
            "p_gave_up": self._mean(1 - self.survival),
            "p_turned_away": self.full,
        }
        return {name: np.where(self.stable, values, np.nan) for name, values in found.items()}

    @cached_property
    def percentiles(self) -> dict[str, np.ndarray]:
        """Of those who are served."""
        wait = _between(self.starts, self.x, LEVEL * self.served)
        x, mass = (self.x[:, 4::8], np.diff(self.starts[:, ::8]))
        low, high = wait, wait + 40 / self.service[:, 0]
        for _ in range(26):
            time = (low + high) / 2
            later = (mass * np.exp(-self.service * np.maximum(time[:, None] - x, 0))).sum(axis=1)
            later += self.at_once * np.exp(-self.service[:, 0] * time)
            low, high = np.where(later > (1 - LEVEL) * self.served, [time, high], [low, time])
        return {"waiting_time_p95": wait, "sojourn_time_p95": low}


def _survival(form: Form, x: np.ndarray, bias: int) -> np.ndarray:
    """As `log_survival`, for arrays of one law."""
    if form.square.any():
        return np.asarray(
            erfc((np.log(x) - (form.linear + 1 + bias) / (2 * form.square)) * np.sqrt(form.square))
            / 2
        )
    if not form.linear.any():
        return np.asarray(np.exp(-x) * (1 + bias * x))
    with np.errstate(over="ignore"):
        return np.asarray(
            gammaincc((form.linear + 1 + bias) / form.power, form.scale * x**form.power)
        )


def _integral(values: np.ndarray) -> np.ndarray:
    """[case, point] over the grid, by trapezoids with Euler and Maclaurin's first correction."""
    slope = np.gradient(values, axis=1, edge_order=2)
    sums = np.cumsum(values, axis=1) - (values + values[:, :1]) / 2 - (slope - slope[:, :1]) / 12
    return np.asarray(sums / _POINTS)


def _between(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.array([np.interp(*row) for row in zip(at, x, y, strict=True)])


def lone_station(situation: Situation) -> LoneStation | None:
    """The situation as one such station, if it is one."""
    network, theta, places = situation.network, situation.theta, situation.network.places
    station, rates = places[0].station, theta[:, [place.rate for place in places]]
    alone = len(network.stations) == 1 and all(OUTSIDE in route[:2] for route in network.routes)
    plain = not any(place.remembers or place.rank != places[0].rank for place in places)
    steady = not (
        situation.follows_the_clock or situation.timetable.rotas or network.staffed(VARYING)
    )
    if (
        not (alone and plain and steady and network.line(station, 2) == Line(2, 2, 2))
        or np.ptp(rates, axis=1).any()
    ):
        return None
    arrival = theta[:, [at for at in network.arrival if at >= 0]].sum(axis=1)
    rate, cv = (network.index_at(kind, station) for kind in ("patience_rate", "patience_cv"))
    patience = theta[:, rate] * (rate >= 0), theta[:, cv] if cv >= 0 else np.ones(len(theta))
    law = max(network.patience_law(station), EXPONENTIAL)
    return LoneStation(
        situation.counts_at(station),
        arrival,
        rates[:, 0],
        *patience,
        law,
        int(network.rooms[station]),
    )


class StationMeasures:
    """Iterates over the measures of a station that loses tasks, as `Measures` does."""

    def __init__(self, situation: Situation, lone: LoneStation, within: float | None) -> None:
        self.situation, self.network, self.within = situation, situation.network, within
        self.wait, self.overloaded = (
            OfferedWait(lone, within),
            np.zeros((len(situation.theta), 1), bool),
        )
        self.unstable, self.hopeless, self.failure, self.extrapolated = (
            self.overloaded[:, 0],
            False,
            "",
            0.0,
        )

    def __iter__(self) -> Iterator[Measure]:
        yield Measure("p_unstable", Scope(None, None), self.unstable * 1.0)
        yield Measure("p_overloaded", Scope(0, None), self.unstable * 1.0)
        flow = offered_load(self.network, *self.situation.scenario).flow
        figures = self.wait.figures | self.wait.percentiles
        for name, scope, _ in rows_of(self.network, self.within is not None):
            values = figures[name.removeprefix("overall_").removeprefix("class_")]
            if name in ("class_utilisation", "queue_length", "tasks_present"):
                values = values * flow[:, scope.places(self.network)].sum(axis=1) / flow.sum(axis=1)
            yield Measure(name, scope, values)
