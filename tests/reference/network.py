"""What a model file means: its places, parameters and disciplines.

A place is (station, stage, class). A state holds one line for each station, and a line is a tuple
of jobs (task, place). A parameter's key is (parameter, station, class, to), as in summary.csv.
"""

from itertools import pairwise

ENTRY = "entry"


def parse(text):
    """(station, stage, class or None) of a route's key or destination."""
    place, _, task_class = text.partition(":")
    station, _, stage = place.partition("@")
    return station, stage, task_class or None


def by_name(entry, name):
    """The value for one name, from a table or from one number that stands for all."""
    if isinstance(entry, dict):
        return {str(key): value for key, value in entry.items()}.get(name)
    return entry


class Network:
    """A model, with `known` mapping each parameter's key to its value, or to None if unknown."""

    def __init__(self, model, log_classes=()):
        self.model = model
        self.stations = list(model["stations"])
        self.classes = [str(c) for c in model.get("classes") or log_classes or ["all"]]
        self.table = {parse(key): entry for key, entry in model["routes"].items()}
        self.known, self.routes = {}, {}
        self.entering = [c for c in self.classes if self._destinations((ENTRY, "", c))]
        for task_class in self.entering:
            self.known["arrival_rate", "", task_class, ""] = None
            self._walk((ENTRY, "", task_class))

    def _destinations(self, place):
        entry = self.table.get(place, self.table.get((*place[:2], None), []))
        if isinstance(entry, dict):
            return {to: p for to, p in entry.items() if p > 0}
        names = [entry] if isinstance(entry, str) else entry
        return {to: 1.0 if len(names) == 1 else None for to in names}

    def _walk(self, place):
        """Fill `routes[place]` with (next place or None for the exit, its probability's key)."""
        if place in self.routes:
            return
        station, stage, task_class = place
        self.routes[place] = []
        if station != ENTRY:
            rate = self.model["stations"][station].get("rate")
            self.known[self.rate_key(place)] = by_name(rate, task_class)
        for text, probability in self._destinations(place).items():
            key = ("routing", f"{station}@{stage}" if stage else station, task_class, text)
            self.known[key] = probability
            to, to_stage, to_class = parse(text)
            target = None if to == "exit" else (to, to_stage, to_class or task_class)
            self.routes[place].append((target, key))
            if target is not None:
                if station != ENTRY:
                    q = self._setting(station, "observed_fraction", 0.0)
                    self.known[self.q_key(station)] = None if q == "unknown" else q
                self._walk(target)

    def _setting(self, station, name, default=None):
        return self.model["stations"].get(station, {}).get(name, self.model.get(name, default))

    def rate_key(self, place):
        station, _, task_class = place
        shared = self.model["stations"][station].get("shared_rate")
        return "service_rate", station, "" if shared else task_class, ""

    def q_key(self, station):
        own = "observed_fraction" in self.model["stations"][station]
        return "observed_fraction", station if own else "", "", ""

    @property
    def unknown(self):
        return [key for key, value in self.known.items() if value is None]

    def reachable(self, task_class):
        """The places that a task which arrives in this class can be in."""
        found = [(ENTRY, "", task_class)]
        for place in found:
            for target, _ in self.routes[place]:
                if target is not None and target not in found:
                    found.append(target)
        return found[1:]

    def can_exit(self, task_class, station):
        return any(
            place[0] == station and target is None
            for place in self.reachable(task_class)
            for target, _ in self.routes[place]
        )

    def parameters(self, values=None):
        """Every parameter's value by key, from a [values] table."""
        values = self.model.get("values", {}) if values is None else values
        routing = {parse(key): entry for key, entry in values.get("routing", {}).items()}
        found = dict(self.known)
        for key in self.unknown:
            kind, station, task_class, to = key
            if kind == "arrival_rate":
                found[key] = by_name(values[kind], task_class) or 0.0
            elif kind == "service_rate":
                found[key] = by_name(values[kind][station], task_class)
            elif kind == "routing":
                at = parse(station)[:2]
                found[key] = routing.get((*at, task_class), routing.get((*at, None))).get(to, 0.0)
            else:
                users = [name for name in self.stations if self.q_key(name) == key]
                given = (by_name(values[kind], name) for name in users)
                found[key] = next(q for q in given if q is not None)
        return found

    def values(self, parameters):
        """The [values] table that gives these parameters."""
        values = {}
        for key in self.unknown:
            kind, station, task_class, to = key
            value, table = float(parameters[key]), values.setdefault(kind, {})
            if kind == "arrival_rate":
                table[task_class] = value
            elif kind == "routing":
                table.setdefault(f"{station}:{task_class}", {})[to] = value
            elif kind == "observed_fraction":
                table.update({name: value for name in self.stations if self.q_key(name) == key})
            elif task_class:
                table.setdefault(station, {})[task_class] = value
            else:
                table[station] = value
        return values

    def gamma(self, key):
        """(shape, rate) of a rate's prior, which the model must state."""
        prior = self._setting(key[1], "rate_prior")
        return prior["shape"], prior["rate"]

    def bounds(self, key):
        return self.model["stations"][key[1]].get("rate_bounds", (0.0, float("inf")))

    def orders(self):
        """Pairs of keys (slower, faster)."""
        pairs = set()
        for chain in self.model.get("rate_order", []):
            for task_class in self.classes:
                keys = [self.rate_key((station, "", task_class)) for station in chain]
                pairs.update(pairwise(key for key in keys if key in self.known))
        return sorted(pairs)

    def servers(self, row):
        """The count at each station, in a realization that has this row of the log."""
        counts = {}
        for name, station in self.model["stations"].items():
            given = station.get("servers", 1)
            counts[name] = int(row[given["column"]]) if isinstance(given, dict) else given
        return counts

    def discipline(self, station):
        return self.model["stations"][station].get("discipline", "fcfs")

    def shares(self, station, line, servers):
        """(job, its share of one server) for each job that is being served."""
        discipline = self.discipline(station)
        if discipline == "ps":
            return [(job, min(1.0, servers / len(line))) for job in line]
        if discipline == "delay":
            return [(job, 1.0) for job in line]
        if discipline == "lcfs":
            return [(job, 1.0) for job in line[-servers:]]
        return [(job, 1.0) for job in line[:servers]]

    def _arranged(self, station, line, servers):
        """A line whose newest job is last, in its discipline's order. Orders that can have no
        effect are sorted away, so that equivalent states are equal."""
        discipline = self.discipline(station)
        if discipline in ("ps", "delay"):
            return tuple(sorted(line))
        if discipline == "lcfs":
            return tuple(line)
        urgency = [str(c) for c in self.model["stations"][station].get("priority", self.classes)]
        if discipline == "preemptive":
            return tuple(sorted(line, key=lambda job: urgency.index(job[1][2])))
        waiting = line[servers:]
        if discipline == "priority":
            waiting = sorted(waiting, key=lambda job: urgency.index(job[1][2]))
        return (*sorted(line[:servers]), *waiting)

    @property
    def empty(self):
        return ((),) * len(self.stations)

    def serving(self, state, servers):
        """(job, share) over all stations."""
        return [
            pair
            for station, line in zip(self.stations, state, strict=True)
            for pair in self.shares(station, line, servers[station])
        ]

    def joined(self, state, job, servers):
        return self._changed(state, job, servers, lambda line: [*line, job])

    def left(self, state, job, servers):
        return self._changed(state, job, servers, lambda line: [j for j in line if j != job])

    def _changed(self, state, job, servers, change):
        station = job[1][0]
        at = self.stations.index(station)
        line = self._arranged(station, change(state[at]), servers[station])
        return (*state[:at], line, *state[at + 1 :])
