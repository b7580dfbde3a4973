"""Small networks for tests: a named catalogue, and random ones of any topology.

Each is the dictionary of a model file, with [values], a window and a proper prior. Their logs come
from `tests.reference.simulate`.
"""

import random
import tomllib

from tests import reference

DISCIPLINES = ("fcfs", "ps", "delay", "lcfs", "priority", "preemptive")
RANKED = ("priority", "preemptive")
COUNTS = {"staff": [1, 2, 3]}  # the column that some stations read their servers from

_DEFAULTS = {"window_start": 0, "window_end": 5, "rate_prior": {"shape": 4, "rate": 2.5}}

_TEXTS = {
    "tandem_ordered": """
        rate_order = [["a", "b"]]
        stations = { a = {}, b = {} }
        routes = { entry = "a", a = "b", b = "exit" }
        values = { arrival_rate = 0.6, service_rate = { a = 1.4, b = 1.8 } }
    """,
    "tandem_recorded": """
        observed_fraction = 1
        stations = { a = {}, b = { discipline = "ps" } }
        routes = { entry = "a", a = "b", b = "exit" }
        values = { arrival_rate = 0.7, service_rate = { a = 2.0, b = 1.2 } }
    """,
    "bottleneck": """
        classes = ["x", "y"]
        observed_fraction = 0.5
        rate_order = [["a", "b", "c"]]
        stations = { a = {}, b = {}, c = { shared_rate = true } }
        routes = { entry = { a = 0.4, b = 0.6 }, a = "c", b = "c", c = "exit" }
        [values]
        arrival_rate = { x = 0.4, y = 0.3 }
        service_rate = { a = { x = 0.9, y = 0.7 }, b = { x = 1.5, y = 1.2 }, c = 2.5 }
    """,
    "feedback_ps": """
        classes = ["x", "y"]
        stations = { desk = { shared_rate = true }, doctor = { discipline = "ps" } }
        [routes]
        entry = "desk"
        desk = ["exit", "doctor"]
        doctor = "desk@done"
        "desk@done" = "exit"
        [values]
        arrival_rate = 0.3
        service_rate = { desk = 3.0, doctor = { x = 0.9, y = 1.5 } }
        routing.desk = { exit = 0.35, doctor = 0.65 }
    """,
    "loop": """
        observed_fraction = 0.5
        stations = { a = {}, b = {} }
        routes = { entry = "a", a = ["exit", "b"], b = "a" }
        [values]
        arrival_rate = 0.5
        service_rate = { a = 2.2, b = 1.5 }
        routing.a = { exit = 0.6, b = 0.4 }
    """,
    "self_loop": """
        observed_fraction = 0.5
        stations = { a = {} }
        routes = { entry = "a", a = ["a", "exit"] }
        [values]
        arrival_rate = 0.6
        service_rate.a = 2.0
        routing.a = { a = 0.4, exit = 0.6 }
    """,
    "self_loop_hidden": """
        stations = { a = { servers = 2 }, b = { discipline = "ps", rate = 2.5 } }
        routes = { entry = "a", a = { a = 0.3, b = 0.7 }, b = { b = 0.2, exit = 0.8 } }
        values = { arrival_rate = 0.6, service_rate.a = 1.5 }
    """,
    "switching": """
        classes = ["x", "y"]
        observed_fraction = 0.5
        stations = { a = {}, b = { discipline = "ps", shared_rate = true } }
        [routes]
        entry = "a"
        "a:x" = ["exit", "b"]
        "a:y" = { exit = 0.7, "b" = 0.3 }
        "b:x" = "a:y"
        "b:y" = "exit"
        [values]
        arrival_rate = { x = 0.4, y = 0.2 }
        service_rate = { a = { x = 2.5, y = 1.4 }, b = 1.6 }
        routing."a:x" = { exit = 0.4, b = 0.6 }
    """,
    "unknown_entry": """
        observed_fraction = 0.5
        stations = { a = {}, b = { discipline = "ps" }, c = { rate = 3.0 } }
        routes = { entry = ["a", "b", "c"], a = "c", b = "c", c = "exit" }
        [values]
        arrival_rate = 0.7
        service_rate = { a = 0.9, b = 1.8 }
        routing.entry = { a = 0.3, b = 0.45, c = 0.25 }
    """,
    "unknown_q": """
        observed_fraction = "unknown"
        stations = { a = {}, b = { discipline = "ps" } }
        routes = { entry = "a", a = { b = 0.7, exit = 0.3 }, b = "exit" }
        [values]
        arrival_rate = 0.7
        observed_fraction = 0.6
        service_rate = { a = 2.0, b = 1.1 }
    """,
    "q_by_station": """
        observed_fraction = 0.3
        routes = { entry = "a", a = "b", b = { c = 0.6, d = 0.4 }, c = "d", d = "exit" }
        [stations]
        a = { observed_fraction = 1 }
        b = { observed_fraction = "unknown" }
        c = {}
        d = { rate = 4.0 }
        [values]
        arrival_rate = 0.6
        observed_fraction = { b = 0.5 }
        service_rate = { a = 2.0, b = 1.5, c = 1.8 }
    """,
    "bounds": """
        observed_fraction = 0.5
        rate_order = [["b", "c"]]
        routes = { entry = "a", a = "b", b = "c", c = "exit" }
        values = { arrival_rate = 0.5, service_rate = { a = 1.5, b = 1.9 } }
        [stations]
        a = { rate_bounds = [1.3, 1.7] }
        b = { rate_bounds = [1.6, inf], rate_prior = { shape = 6, rate = 3 } }
        c = { rate = 2.3 }
    """,
    "known_by_class": """
        classes = ["x", "y"]
        stations = { a = { rate = { x = 2.0 } }, b = { discipline = "delay", shared_rate = true } }
        routes = { entry = "a", a = "b", b = "exit" }
        values = { arrival_rate = 0.35, service_rate = { a = { y = 1.2 }, b = 1.5 } }
    """,
    "staffed": """
        stations = { a = { servers = { column = "staff" } }, b = { rate = 3.0 } }
        routes = { entry = "a", a = "b", b = "exit" }
        values = { arrival_rate = 0.7, service_rate.a = 1.0 }
    """,
}


def _one_discipline(discipline, servers):
    """A station busy enough for its discipline to matter, behind a quick one."""
    station = {"discipline": discipline, "servers": servers}
    if discipline in RANKED:
        station["priority"] = ["y", "x"]
    return {
        "classes": ["x", "y"],
        "observed_fraction": 0.5,
        "window_end": 3,
        "stations": {"a": {"shared_rate": True}, "b": station},
        "routes": {"entry": {"a": 0.5, "b": 0.5}, "a": "b", "b": "exit"},
        "values": {
            "arrival_rate": 0.6,
            "service_rate": {"a": 2.5, "b": {"x": 1.2 / servers, "y": 2.0 / servers}},
        },
    }


NETWORKS = {name: _DEFAULTS | tomllib.loads(text) for name, text in _TEXTS.items()} | {
    f"{discipline}_{servers}": _DEFAULTS | _one_discipline(discipline, servers)
    for discipline in DISCIPLINES
    for servers in ([1] if discipline == "delay" else [1, 2])
}


def log_of(model, values=None, *, realizations=20, seed=0, **options):
    """An event table of a network, with the column of server counts if it reads one."""
    reads = any(isinstance(s.get("servers"), dict) for s in model["stations"].values())
    columns = COUNTS if reads else None
    return reference.simulate(
        model, values, realizations=realizations, seed=seed, columns=columns, **options
    )


def random_network(seed):
    """A network of up to three stations, two classes and one further stage.

    It may have loops, self-loops and class switching, and any discipline, q and known rates.
    """
    rng = random.Random(seed)
    classes = ["x", "y"][: rng.randint(1, 2)]
    stations = {name: _random_station(rng, classes) for name in "abc"[: rng.randint(1, 3)]}
    places = [*stations, *([f"{rng.choice(list(stations))}@again"] * rng.randint(0, 1))]

    def destinations(first):
        """`first` has most of the weight, so that a task soon leaves."""
        others = [place for place in places if place != first]
        chosen = [first, *rng.sample(others, rng.randint(0, min(2, len(others))))]
        chosen = [
            f"{to}:{rng.choice(classes)}" if to != "exit" and rng.random() < 0.2 else to
            for to in chosen
        ]
        weights = [2.0, *(rng.uniform(0.3, 0.8) for _ in chosen[1:])]
        return {to: weight / sum(weights) for to, weight in zip(chosen, weights, strict=True)}

    routes, routing = {}, {}
    for at, place in enumerate(["entry", *places]):
        onward = places[at:] + ["exit"] * (place != "entry")
        for key in [place, *([f"{place}:{classes[-1]}"] * (rng.random() < 0.3))]:
            table = destinations(onward[0] if rng.random() < 0.7 else rng.choice(onward))
            if len(table) > 1 and rng.random() < 0.5:
                routes[key], routing[key] = list(table), table
            else:
                routes[key] = table
    model = _DEFAULTS | {
        "classes": classes,
        "window_end": 2.5,
        "observed_fraction": rng.choice([0, 0.3, 0.5, 1, "unknown"]),
        "stations": stations,
        "routes": routes,
    }
    network = reference.Network(model)
    drawn = network.parameters(
        {
            "arrival_rate": {c: rng.uniform(0.6, 1.0) / len(classes) for c in classes},
            "service_rate": dict.fromkeys(stations, 1.0),
            "observed_fraction": rng.uniform(0.2, 0.8),
            "routing": routing,
        }
    )
    drawn |= {key: rng.uniform(1.0, 3.5) for key in drawn if key[0] == "service_rate"}
    return model | {"values": network.values(drawn)}


def _random_station(rng, classes):
    station = {"discipline": rng.choice(DISCIPLINES[:5])}
    if station["discipline"] != "delay":
        station["servers"] = rng.choice([1, 1, 1, 2, 2, {"column": "staff"}])
    if station["discipline"] == "priority":
        station["priority"] = rng.sample(classes, len(classes))
    station |= rng.choice([{}, {}, {"shared_rate": True}, {"rate": rng.uniform(1.0, 3.5)}])
    if rng.random() < 0.3:
        station["observed_fraction"] = rng.choice([0, 0.6, 1, "unknown"])
    if station["discipline"] == "priority":
        # Chosen apart from `rng`, so that a seed's network is otherwise what it always was.
        station["discipline"] = random.Random(str(rng.getstate())).choice(RANKED)
    return station


def random_case(seed, most_tasks=4):
    """A random network and an event table of it, whose runs are small enough to enumerate."""
    model = random_network(seed)
    log = log_of(model, realizations=6, seed=seed, named=0.3)
    small = log.groupby("realization")["task"].transform("nunique") <= most_tasks
    return model, log[small].reset_index(drop=True)
