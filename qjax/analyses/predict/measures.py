"""Every measure of one scenario at each draw: by formula where one is exact, else by simulation."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qjax.analyses.predict.formulas import (
    Percentiles,
    Scenario,
    Scope,
    mean_waits,
    offered_load,
    queues,
    roughly_later,
)
from qjax.analyses.predict.long_run import Estimate, LongRun, Unreachable
from qjax.model.network import Network

PROBABLY = 0.5  # Above this chance of instability, no wait is given.
FORMULA, SIMULATION = "formula", "simulation"
UNSTABLE, UNSETTLED, RARE = "probably unstable", "did not settle", "too rare to simulate"
GIVEN_STABLE, EXTRAPOLATED = "if stable; trimmed mean", "extrapolated near saturation"


class Measure(NamedTuple):
    """Its `values` by draw, which are none if `note` says why, and its error from simulation."""

    name: str
    scope: Scope
    values: np.ndarray
    method: str = FORMULA
    error: np.ndarray | float = 0.0
    note: str = ""
    interval: int = -1  # or the whole time
    units: np.ndarray | None = None  # what each unit of a simulation that scenarios share gave


class Measures:
    """Iterates over a scenario's measures, in an order that depends only on the network."""

    def __init__(
        self,
        network: Network,
        scenario: Scenario,
        effort: float,
        seed: int,
        within: float | None = None,
    ) -> None:
        self.network, self.effort, self.seed, self.within = network, effort, seed, within
        self.offered = offered_load(network, *scenario)
        self.overloaded = self.offered.utilisation >= 1 - 1e-12  # Rounding must not save a 1.
        self.unstable = self.overloaded.any(axis=1)
        self.hopeless = self.unstable.mean() > PROBABLY
        self.failure = ""  # why simulation gave nothing
        self.extrapolated = 0.0  # the share of stable draws that was too near saturation for it
        if not self.hopeless:
            self.stable = Scenario(scenario.theta[~self.unstable], scenario.servers)
            self.load = offered_load(network, *self.stable)
            self.queues = queues(network, self.load, scenario.servers)
            self.waits = mean_waits(self.queues, self.load)
            self.percentiles = Percentiles(network, self.stable.theta, self.load, self.queues)

    def __iter__(self) -> Iterator[Measure]:
        network, load = self.network, self.offered
        yield Measure("p_unstable", Scope(None, None), self.unstable.astype(float))
        several = len(network.classes) > 1
        for station in range(len(network.stations)):
            whole, utilisation = Scope(station, None), load.utilisation[:, station]
            yield Measure("utilisation", whole, utilisation)
            yield Measure("p_overloaded", whole, self.overloaded[:, station].astype(float))
            classes = sorted({p.task_class for p in network.places if p.station == station})
            scopes = [Scope(station, task_class) for task_class in classes]
            for scope in [whole, *scopes] if several and scopes else scopes:
                times = self._times(scope)
                yield from times
                yield from self._counts(scope if several else whole, times[1])
                yield from self._starts(scope if several else whole)
                if several and scope != whole:
                    share = self._held(scope) / self._held(whole)
                    yield Measure("class_utilisation", scope, utilisation * share)
        for task_class in load.visits:
            times = self._times(Scope(None, task_class))
            yield from times
        for measure in self._times(Scope(None, None)) if len(load.visits) > 1 else times:
            yield measure._replace(name=f"overall_{measure.name}", scope=Scope(None, None))

    @cached_property
    def _long_run(self) -> LongRun | None:
        try:
            simulated = LongRun(self.network, self.stable, self.effort, self.seed)
        except Unreachable as reason:
            self.failure = str(reason)
            return None
        self.extrapolated = float(np.mean(simulated.lightened != 1))
        return simulated

    def _work(self, scope: Scope) -> np.ndarray:
        places = scope.places(self.network)
        return (self.offered.flow[:, places] / self.offered.rate[:, places]).sum(axis=1)

    def _held(self, scope: Scope) -> np.ndarray:
        return (self.offered.flow * self.offered.held)[:, scope.places(self.network)].sum(axis=1)

    def _times(self, scope: Scope) -> list[Measure]:
        """The processing time, and then the waiting time and the others."""
        processing = scope.mean(self.network, self.offered, 1 / self.offered.rate)
        found = [Measure("processing_time", scope, processing)]
        names = ("waiting_time", "sojourn_time", "waiting_time_p95", "sojourn_time_p95")
        if self.hopeless:
            return found + [Measure(name, scope, np.empty(0), "", note=UNSTABLE) for name in names]
        processing = processing[~self.unstable]
        rough = scope.mean(self.network, self.load, self.waits)
        stations = {self.network.places[place].station for place in scope.places(self.network)}
        exact = all(self.queues[station].exact for station in stations)
        wait = self._time(names[0], scope, rough, rough if exact else None)
        sojourn = wait.values + processing if len(wait.values) else wait.values
        found += [wait, wait._replace(name=names[1], values=sojourn)]
        for name, mean in zip(names[2:], (rough, rough + processing), strict=True):
            known = self.percentiles.of(scope, mean, waiting=name.startswith("waiting"))
            found.append(self._time(name, scope, mean, known))
        return found

    def _time(
        self, name: str, scope: Scope, rough: np.ndarray, known: np.ndarray | None
    ) -> Measure:
        kind = {"waiting": name.startswith("waiting"), "percentile": name.endswith("p95")}
        return self._measure(name, scope, known, lambda runs: runs.estimate(scope, rough, **kind))

    def _starts(self, scope: Scope) -> Iterator[Measure]:
        """The shares of the visits whose service starts after a wait, and in time."""
        yield self._later("p_wait", scope, 0.0)
        if self.within is not None:
            late = self._later("service_level", scope, self.within)
            yield late._replace(values=1 - late.values)

    def _later(self, name: str, scope: Scope, time: float) -> Measure:
        if self.hopeless:
            return Measure(name, scope, np.empty(0), "", note=UNSTABLE)

        def simulated(runs: LongRun) -> Estimate | None:
            rough = roughly_later(self.network, self.queues, self.load, scope, time)
            wait = scope.mean(self.network, self.load, self.waits)
            return runs.later_than(scope, time, rough, wait)

        return self._measure(name, scope, self.percentiles.later_than(scope, time), simulated)

    def _measure(
        self,
        name: str,
        scope: Scope,
        known: np.ndarray | None,
        simulated: Callable[[LongRun], Estimate | None],
    ) -> Measure:
        notes = [GIVEN_STABLE] if self.unstable.any() else []
        if known is not None:
            return Measure(name, scope, known, note="; ".join(notes))
        if self._long_run is None:
            return Measure(name, scope, np.empty(0), SIMULATION, note=UNSETTLED)
        if (estimate := simulated(self._long_run)) is None:
            return Measure(name, scope, np.empty(0), SIMULATION, note=RARE)
        notes += [EXTRAPOLATED] if self.extrapolated > 0.025 else []
        return Measure(name, scope, estimate.values, SIMULATION, estimate.error, "; ".join(notes))

    def _counts(self, scope: Scope, wait: Measure) -> list[Measure]:
        """The mean numbers waiting and present, by Little's law."""
        waiting = present = wait._replace(scope=scope)
        if len(wait.values):
            flow = self.load.flow[:, scope.places(self.network)].sum(axis=1)
            waiting = waiting._replace(values=flow * wait.values, error=flow * wait.error)
            present = waiting._replace(values=waiting.values + self._work(scope)[~self.unstable])
        return [waiting._replace(name="queue_length"), present._replace(name="tasks_present")]
