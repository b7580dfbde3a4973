"""The likelihood, by listing every state that the past allows and multiplying matrices.

A run is a sequence of steps. A step is an instant with one event, or a span of time in which
exactly some events happen: none for a gap, and those of the stamp for a tick of the clock.
A node is a state together with the step's events that are still to come.
"""

import math
from collections import defaultdict
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from tests.reference.network import ENTRY, Network
from tests.reference.runs import classes_in, read_runs, rows_of

UNRECORDED = "unrecorded"  # (UNRECORDED, key of q) is the key of 1 - q
LONGEST = 100.0  # the most expected services that one exponential spans, so that none underflows


class Step(NamedTuple):
    """A weight is (number, keys): the number times those parameters."""

    duration: float | None  # None for an instant
    size: int
    first: list  # the nodes in which it starts, in the order of the previous `last`
    last: list  # the nodes in which the step may end
    edges: list  # (node, next node, weight)
    leaving: list  # (node, weight), which sum to the node's whole service rate


def log_likelihood(model, log, values=None, **options):
    """The log-likelihood at `values`, or at the model's own. Minus infinity if impossible."""
    return Likelihood(model, log, **options)(values)


class Likelihood:
    """Built once for a model and a log, and then called with a [values] table.

    `tick` is the clock's resolution, needed if stamps tie. With `coarse` every stamp is a whole
    tick, not only the tied ones. Without `prune`, states that lead nowhere are kept.
    """

    network_type = Network

    def __init__(self, model, log, *, tick=None, coarse=False, prune=True):
        rows = rows_of(log)
        self.network = self.network_type(model, classes_in(rows))
        self.runs = read_runs(self.network, rows)
        self.tick, self.coarse = tick, coarse
        self.chains = [self._chain(run, prune) for run in self.runs]

    def __call__(self, values=None):
        return float(sum(self.by_realization(values).values()))

    def by_realization(self, values=None):
        """The terms by realization's name, each through `scipy.linalg.expm`."""
        parameters = self.network.parameters(values)
        weigh = _weigher({key: np.array([float(value)]) for key, value in parameters.items()})
        return {
            run.name: self._arrivals(run, parameters) + _forward(*chain, weigh, _by_expm, 1)[0]
            for run, chain in zip(self.runs, self.chains, strict=True)
        }

    def many(self, parameters):
        """The log-likelihood without its arrival term, for an array of values under each key."""
        count = len(next(iter(parameters.values())))
        known = {
            k: np.full(count, float(v)) for k, v in self.network.known.items() if v is not None
        }
        weigh = _weigher(known | parameters)
        return sum(_forward(*chain, weigh, _by_series, count) for chain in self.chains)

    @property
    def largest(self):
        """The most nodes in one span of time."""
        sizes = [s.size for _, steps in self.chains for s in steps if s.duration is not None]
        return max(sizes, default=0)

    def _arrivals(self, run, parameters):
        rates = {c: parameters["arrival_rate", "", c, ""] for c in self.network.entering}
        if not all(rates.get(c) for c in run.counted):
            return -math.inf
        return sum(math.log(rates[c]) for c in run.counted) - sum(rates.values()) * run.window

    def recording(self, station, recorded):
        """The keys of the chance that a move out of a station is in the log, or is not."""
        key = self.network.q_key(station)
        return (key,) if recorded else ((UNRECORDED, key),)

    def _plan(self, run):
        """(duration or None, events) for each step."""
        now = None
        for time, events in run.stamps.items():
            wide = self.coarse or len(events) > 1
            if wide and not self.tick:
                raise ValueError(f"the stamp {time} is an interval, so give `tick`")
            half = self.tick / 2 if wide else 0.0
            yield max(time - half - (run.opening if now is None else now), 0.0), ()
            yield (self.tick if wide else None), tuple(sorted(events))
            now = time + half
        yield max(run.closing - (run.opening if now is None else now), 0.0), ()

    def _initial(self, run):
        """The chance of each state at the start."""
        network, chances = self.network, defaultdict(float)
        options = [[(t, p) for p in network.reachable(run.classes[t])] for t in run.inside]
        ways = math.prod(map(len, options)) * math.factorial(len(options))
        for jobs in product(*options):
            for order in permutations(jobs):
                state = network.empty
                for job in order:
                    state = network.joined(state, job, run.servers)
                chances[state] += 1 / ways
        return chances

    def _moves(self, run, state, events, hidden):
        """(next state, the event or None, number, keys) for the moves that the log allows."""
        network, servers = self.network, run.servers
        for event in events:
            if event.kind == "arrival":
                for place, key in network.routes[ENTRY, "", run.classes[event.task]]:
                    if event.station in ("", place[0]):
                        yield network.joined(state, (event.task, place), servers), event, 1, (key,)
        for job, share in network.serving(state, servers):
            task, place = job
            station, rest = place[0], network.left(state, job, servers)
            own = [e for e in events if e.task == task and e.station in ("", station)]
            for target, key in network.routes[place]:
                keys = (network.rate_key(place), key)
                if target is None:
                    yield from ((rest, e, share, keys) for e in own if e.kind == "departure")
                    continue
                moved = network.joined(rest, (task, target), servers)
                q = network.known[network.q_key(station)]
                if hidden and q != 1:
                    yield moved, None, share, keys + self.recording(station, False)
                for event in own:
                    if event.kind == "service" and q != 0:
                        yield moved, event, share, keys + self.recording(station, True)

    def _explore(self, run, states, duration, events):
        """The nodes and edges of a step that may start in any of `states`."""
        nodes = [(state, events) for state in states]
        number, edges = {node: i for i, node in enumerate(nodes)}, []
        for i, (state, due) in enumerate(nodes):  # The list grows as it is walked.
            distinct = dict.fromkeys(due)
            for moved, event, share, keys in self._moves(run, state, distinct, bool(duration)):
                rest = list(due)
                if event is not None:
                    rest.remove(event)
                node = (moved, tuple(rest))
                if node not in number:
                    number[node] = len(nodes)
                    nodes.append(node)
                per_tick = 1 / duration if event and duration else 1
                edges.append((i, number[node], (share * per_tick, keys)))
        return nodes, edges

    def _chain(self, run, prune):
        """The initial chances and the steps of a run."""
        if not run.classes:
            return np.ones(1), []
        initial = self._initial(run)
        states, explored = list(initial), []
        for duration, events in self._plan(run):
            nodes, edges = self._explore(run, states, duration, events)
            last = [i for i, (_, due) in enumerate(nodes) if not due]
            explored.append((duration, nodes, edges, len(states), last))
            states = [nodes[i][0] for i in last]

        steps, wanted = [], range(len(states))
        for duration, nodes, edges, starts, last in reversed(explored):
            last = [last[i] for i in wanted]
            kept = _leading_to(last, edges) if prune else range(len(nodes))
            new = {old: i for i, old in enumerate(kept)}
            wanted = [i for i in range(starts) if i in new]
            leaving = [
                (new[i], (share, (self.network.rate_key(job[1]),)))
                for i in kept
                for job, share in self.network.serving(nodes[i][0], run.servers)
            ]
            edges = [(new[i], new[j], weight) for i, j, weight in edges if j in new]
            first, last = [new[i] for i in wanted], [new[i] for i in last]
            steps.append(Step(duration, len(new), first, last, edges, leaving))
        return np.array(list(initial.values()))[list(wanted)], steps[::-1]


def _leading_to(last, edges):
    before = defaultdict(list)
    for i, j, _ in edges:
        before[j].append(i)
    found, waiting = set(last), list(last)
    while waiting:
        fresh = set(before[waiting.pop()]) - found
        found |= fresh
        waiting += fresh
    return sorted(found)


def _weigher(parameters):
    fractions = [key for key in parameters if key[0] == "observed_fraction"]
    table = parameters | {(UNRECORDED, key): 1 - parameters[key] for key in fractions}
    products = {}

    def weigh(weight):
        number, keys = weight
        if keys not in products:
            products[keys] = math.prod(table[key] for key in keys)
        return number * products[keys]

    return weigh


def _forward(initial, steps, weigh, cross, count):
    """The log of a run's total weight. Arrays have the axes [node or edge, parameter vector]."""
    total, vector = np.zeros(count), np.outer(initial, np.ones(count))
    for step in steps:
        if not step.last:
            return np.full(count, -np.inf)
        inside = np.zeros((step.size, count))
        inside[step.first] = vector
        source = [i for i, _, _ in step.edges]
        target = [j for _, j, _ in step.edges]
        rates = np.array([weigh(weight) for *_, weight in step.edges]).reshape(-1, count)
        if step.duration is None:
            for i, j, rate in zip(source, target, rates, strict=True):
                inside[j] += inside[i] * rate
        else:
            leaving = np.zeros((step.size, count))
            for i, weight in step.leaving:
                leaving[i] += weigh(weight)
            least = leaving.min(axis=0)
            total -= least * step.duration
            leaving -= least
            if step.edges or step.size > 1:
                looping = rates[np.equal(source, target)].max(initial=0.0)
                pieces = int(max(leaving.max(), looping) * step.duration / LONGEST) + 1
                span = step.duration / pieces
                advance = cross(source, target, rates * span, leaving * span)
                for _ in range(pieces):
                    inside, scale = _normalized(advance(inside))
                    total += scale
        vector, scale = _normalized(inside[step.last])
        total += scale
    return total


def _normalized(vector):
    mass = vector.sum(axis=0)
    with np.errstate(divide="ignore"):
        return vector / np.where(mass > 0, mass, 1.0), np.log(mass)


def _by_expm(source, target, rates, leaving):
    generator = np.diag(-leaving[:, 0])
    for i, j, rate in zip(source, target, rates[:, 0], strict=True):
        generator[i, j] += rate
    # SciPy's shortcut for a triangular matrix loses digits where two diagonal entries nearly tie.
    full = scipy.linalg.block_diag(generator, np.ones((2, 2)))
    matrix = scipy.linalg.expm(full)[:-2, :-2].clip(min=0.0)
    return lambda vector: matrix.T @ vector


def _by_series(source, target, rates, leaving):
    """The Taylor series of the generator, shifted so that no term is negative."""
    shift = leaving.max(axis=0)
    staying = shift - leaving
    collect = scipy.sparse.csr_array(
        (np.ones(len(target)), (target, range(len(target)))), shape=(len(leaving), len(target))
    )

    def advance(vector):
        total, term, order = vector.copy(), vector, 0
        while order % 3 or (term > 1e-12 * total).any():
            order += 1
            term = (term * staying + collect @ (term[source] * rates)) / order
            total += term
        return total * np.exp(-shift)

    return advance
