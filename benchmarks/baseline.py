"""The paper's sampler in plain Python, on one core: the baseline that qjax is timed against.

    python benchmarks/baseline.py MODEL LOG --seconds 60 --out draws.csv

It writes the kept draws of the service rates, one column each, and its last line is the seconds
spent on them. Any peer that does the same can be timed beside it.

It takes networks like the paper's bottleneck: single FCFS servers, known routing, one known
`observed_fraction` and a `rate_prior`, with an event table of runs that start and end empty.
"""

import argparse
import csv
import random
import time
import tomllib
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations, pairwise
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from scipy.special import gammainc, gammaincinv

Task = tuple[str, str]  # name, class
State = tuple[tuple[Task, ...], ...]  # the line at each station, its head in service
Move = tuple[Task, int, int]  # the paper's transition triplet: who, from, to
Rates = dict[tuple[int, str], float]  # by station and class
OUTSIDE = -1
OPEN = "open"  # a node without a clamp


class Event(NamedTuple):
    time: float
    kind: str
    task: Task
    station: int | None


class Jump(NamedTuple):
    """A node of a path or a frame, with the state after it. A virtual jump has no move."""

    time: float
    event: Event | None
    move: Move | None
    state: State


class Sampler:
    def __init__(self, model: dict[str, Any], log: Path, clamp: float, omega: float) -> None:
        self.clamp, self.omega = clamp, omega
        self.names = list(model["stations"])
        number = {"entry": OUTSIDE, "exit": OUTSIDE} | {n: i for i, n in enumerate(self.names)}
        routes = {k: {to: 1.0} if isinstance(to, str) else to for k, to in model["routes"].items()}
        if (
            any(model["stations"].values())
            or "rate_prior" not in model
            or model.get("observed_fraction") == "unknown"
            or any(not isinstance(to, dict) or {k, *to} - set(number) for k, to in routes.items())
        ):
            raise SystemExit("The baseline cannot fit this model. See --help for what it takes.")
        self.routes = {
            number[key]: [(number[name], p) for name, p in to.items()] for key, to in routes.items()
        }
        self.q = model.get("observed_fraction", 0.0)
        self.shape, self.rate = model["rate_prior"]["shape"], model["rate_prior"]["rate"]
        chains = [[number[name] for name in chain] for chain in model.get("rate_order", [])]
        self.order = [pair for chain in chains for pair in combinations(chain, 2)]
        self.empty: State = ((),) * len(self.names)
        self.moves = lru_cache(maxsize=200_000)(self._moves)

        runs: dict[str, list[Event]] = defaultdict(list)
        with log.open(newline="") as file:
            for row in csv.DictReader(file):
                if row["event"]:
                    task = (row["task"], row.get("class", "all"))
                    event = Event(
                        float(row["time"]), row["event"], task, number.get(row["station"])
                    )
                    runs[row.get("realization", "")].append(event)
        self.paths = [self.first_path(sorted(events)) for events in runs.values()]
        self.arrived = Counter(
            e.task[1] for run in runs.values() for e in run if e.kind == "arrival"
        )
        self.watched = sum(path[-1].time for path in self.paths)
        self.rates: Rates = {
            (station, task_class): 1.0 + sum(faster == station for _, faster in self.order)
            for station in range(len(self.names))
            for task_class in sorted(self.arrived)
        }
        self.draw_rates()

    def _moves(self, state: State, event: Event | None) -> list[tuple[Move, State, float]]:
        """The moves that agree with an event, or the hidden ones, with their factors beside the
        service rate. Those that are the same for every path are left out."""
        if event is not None and event.kind == "arrival":
            return [
                ((event.task, OUTSIDE, to), _moved(state, event.task, OUTSIDE, to), p)
                for to, p in self.routes[OUTSIDE]
                if event.station in (None, to)
            ]
        leaving = event is not None and event.kind == "departure"
        chance = 1.0 if event else 1 - self.q
        return [
            ((line[0], at, to), _moved(state, line[0], at, to), p * chance)
            for at, line in enumerate(state)
            if line and (event is None or (line[0] == event.task and event.station in (None, at)))
            for to, p in self.routes[at]
            if (to == OUTSIDE) == leaving and p * chance > 0
        ]

    def first_path(self, events: list[Event]) -> list[Jump]:
        """Some path that explains a run, by search, with its hidden moves evenly spaced."""
        histories: dict[State, Any] = {self.empty: None}  # each a linked list, newest first
        for event in events:
            states = list(histories)
            for state in states:
                for move, after, _ in self.moves(state, None):
                    if after not in histories:
                        histories[after] = (histories[state], None, move, after)
                        states.append(after)
            histories = {
                after: (history, event, move, after)
                for state, history in histories.items()
                for move, after, _ in self.moves(state, event)
            }
        if self.empty not in histories:
            raise SystemExit("The model cannot explain the log, or a run does not end empty.")
        steps, history = [], histories[self.empty]
        while history:
            history, *step = history
            steps.append(step)
        path, hidden = [Jump(0.0, None, None, self.empty)], []
        for event, move, state in reversed(steps):
            if event is None:
                hidden.append((move, state))
                continue
            start, space = path[-1].time, (event.time - path[-1].time) / (len(hidden) + 1)
            path += [Jump(start + (i + 1) * space, None, *step) for i, step in enumerate(hidden)]
            path.append(Jump(event.time, event, move, state))
            hidden = []
        return path

    def idle(self, state: State) -> float:
        """The rate of virtual jumps, the paper's Omega + Q_x."""
        busy = sum([self.rates[at, line[0][1]] for at, line in enumerate(state) if line])
        return self.dominating - self.arriving - busy

    def frame(self, path: list[Jump]) -> Iterator[Jump]:
        """A path with virtual jumps added."""
        for before, jump in pairwise(path):
            rate, now = self.idle(before.state), before.time
            while (now := now + random.expovariate(rate)) < jump.time:
                yield Jump(now, None, None, before.state)
            yield jump

    def draw_path(self, path: list[Jump]) -> list[Jump]:
        """Algorithm 2: forward filtering and backward sampling on a clamped frame."""
        frame, alpha, layers = list(self.frame(path)), {self.empty: 1.0}, []
        for node in frame:
            clamp = node.move if random.random() < self.clamp else OPEN
            ways: dict[State, list[tuple[float, State, Move | None]]] = defaultdict(list)
            for state, mass in alpha.items():
                if node.event is None and clamp in (OPEN, None):
                    ways[state].append((mass * self.idle(state), state, None))
                if clamp is None:
                    continue
                for move, after, factor in self.moves(state, node.event):
                    if clamp in (OPEN, move):
                        rate = self.rates.get((move[1], move[0][1]), 1.0)
                        ways[after].append((mass * factor * rate, state, move))
            alpha = {state: sum([way[0] for way in into]) for state, into in ways.items()}
            total = sum(alpha.values())
            alpha = {state: mass / total for state, mass in alpha.items()}
            layers.append(ways)
        state, jumps = self.empty, []
        for node, ways in zip(reversed(frame), reversed(layers), strict=True):
            into = ways[state]
            way = into[0] if len(into) == 1 else random.choices(into, [w[0] for w in into])[0]
            if way[2] is not None:
                jumps.append(Jump(node.time, node.event, way[2], state))
            state = way[1]
        return [path[0], *reversed(jumps)]

    def draw_rates(self) -> None:
        """The conjugate steps, each service rate truncated by its neighbours in the order."""
        served: Counter[tuple[int, str]] = Counter()
        busy: Rates = defaultdict(float)
        for path in self.paths:
            for before, jump in pairwise(path):
                for at, line in enumerate(before.state):
                    if line:
                        busy[at, line[0][1]] += jump.time - before.time
                if jump.move is not None:
                    served[jump.move[1], jump.move[0][1]] += 1
        for key in self.rates:
            at, task_class = key
            low = max((self.rates[a, task_class] for a, b in self.order if b == at), default=0)
            high = min((self.rates[b, task_class] for a, b in self.order if a == at), default=inf)
            self.rates[key] = _gamma(self.shape + served[key], self.rate + busy[key], low, high)
        self.arriving = sum(
            random.gammavariate(self.shape + count, 1 / (self.rate + self.watched))
            for count in self.arrived.values()
        )
        fastest = (max(self.rates[at, c] for c in self.arrived) for at in range(len(self.names)))
        self.dominating = self.omega * (self.arriving + sum(fastest))

    def step(self) -> list[float]:
        self.paths = [self.draw_path(path) for path in self.paths]
        self.draw_rates()
        return list(self.rates.values())


def _moved(state: State, task: Task, source: int, target: int) -> State:
    lines = list(state)
    if source != OUTSIDE:
        lines[source] = lines[source][1:]
    if target != OUTSIDE:
        lines[target] += (task,)
    return tuple(lines)


def _gamma(shape: float, rate: float, low: float, high: float) -> float:
    """A truncated Gamma draw by inversion. Far in a tail, met only at the start, it is a bound."""
    level = random.uniform(gammainc(shape, rate * low), gammainc(shape, rate * high))
    if not 0 < level < 1:
        return low if level else high
    return min(max(float(gammaincinv(shape, level)) / rate, low), high)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model", type=Path)
    parser.add_argument("log", type=Path)
    parser.add_argument("--seconds", type=float, required=True, help="time for the kept draws")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--clamp", type=float, default=0.7, help="the paper's p")
    parser.add_argument("--omega", type=float, default=2.0, help="the multiple of max |Q|")
    parser.add_argument("--warmup", type=int, default=80, help="iterations that are not kept")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    random.seed(args.seed)
    sampler = Sampler(tomllib.loads(args.model.read_text()), args.log, args.clamp, args.omega)
    for _ in range(args.warmup):
        sampler.step()
    draws, start = [], time.perf_counter()
    while (spent := time.perf_counter() - start) < args.seconds:
        draws.append(sampler.step())
    with args.out.open("w", newline="") as file:
        header = [f"{sampler.names[at]}:{task_class}" for at, task_class in sampler.rates]
        csv.writer(file).writerows([header, *draws])
    print(spent)


if __name__ == "__main__":
    main()
