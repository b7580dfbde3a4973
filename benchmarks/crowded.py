"""Fits of crowded logs with the default settings, and the two path steps that they are made of.

    python benchmarks/crowded.py [--parts NAME...] [--server LOG] [--seed S] [--quick]

- server: the model scripts/models/rpc-pipeline.toml, on LOG or on 90 ms of simulated arrivals.
- sharing: two processor-sharing stations in a row at a load of 0.9, for 1,500 time units.
- three: three FCFS stations in a row at a load of 0.7, with 3,000 tasks.
- doctor: the paper's third example at twice its arrival rates, for 2,000 hours.
- steps: on the server's log and one core, the clamped sweeps alone and the moves on tasks alone.
- lines: a sweep of moves with the closed forms of each kind of line, and with the replay alone.
- sweeps: a sweep of moves through those three stations, with more and more tasks.
"""

import argparse
import re
import resource
import tempfile
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path

import jax
import measure
import numpy as np
import pandas as pd

import qjax
from qjax.dynamics.arrays import attach_log
from qjax.dynamics.density import no_statistics, statistics
from qjax.model.network import resolve
from qjax.model.values import theta_from
from qjax.runtime.rng import stream
from qjax.samplers.conjugate import draw_parameters
from qjax.samplers.contract import Chain
from qjax.samplers.diagnostics import diagnose
from qjax.samplers.paths.crowded import CrowdedChain, PathUpdate
from qjax.samplers.paths.records import GENERAL
from qjax.samplers.preparing import prepare
from qjax.samplers.problem import Problem, starting_values
from qjax.samplers.settings import Settings

PARTS = ("server", "sharing", "three", "doctor", "steps", "lines", "sweeps")
SERVER = measure.MODELS / "rpc-pipeline.toml"
SHARING = """
rate_order = [["first", "second"]]
stations = { first.discipline = "ps", second.discipline = "ps" }
routes = { entry = "first", first = "second", second = "exit" }
values = { arrival_rate = 0.9, service_rate = { first = 1.0, second = 1.3 } }
"""
THREE = """
rate_order = [["a", "b"], ["b", "c"]]
stations = { a = {}, b = {}, c = {} }
routes = { entry = "a", a = "b", b = "c", c = "exit" }
values = { arrival_rate = 0.7, service_rate = { a = 1.0, b = 1.3, c = 1.7 } }
"""
LINES = {"one FCFS server": {}, "three FCFS servers": {"servers": 3}, "ps": {"discipline": "ps"}}
CHAINS, ROUNDS = 4, 5


def busy_doctor() -> str:
    text = re.sub(r"(?m)^window_end.*", "", (measure.MODELS / "feedback.toml").read_text())
    arrivals = re.search(r"(?s)\[values\.arrival_rate\].*?\n\[", text)[0]
    return text.replace(arrivals, re.sub(r"= ([\d.]+)", lambda m: f"= {2 * float(m[1])}", arrivals))


def simulate(model: Path, horizon: float, seed: int, scratch: Path) -> Path:
    log = scratch / f"{model.stem}.csv"
    measure.qjax(
        "simulate", model, "--realizations", 1, "--horizon", horizon, "--seed", seed, "--out", log
    )
    return log


def time_fit(name: str, model: Path, log: Path, scratch: Path, *options: object) -> None:
    found = measure.fit(model, log, scratch / "fit", *options)
    table = found.summary
    measure.show(
        f"{name}: {found.outcome}",
        table[table["parameter"] == "service_rate"].set_index(["station", "class"])[
            ["mean", "q2.5", "q97.5", "ess_bulk"]
        ],
    )


def server_problem(log_path: Path) -> Problem:
    model = qjax.load_model(SERVER)
    log = qjax.read_log(log_path, model)
    return prepare(resolve(model, log.classes), log, Settings(max_states=64))


def start_chains(problem: Problem, update: PathUpdate) -> list[CrowdedChain]:
    rng = np.random.default_rng(0)
    starts = starting_values(problem.network, problem.log, problem.prior, CHAINS, rng)
    return [update.start(Chain(theta=theta, rng=stream(at))) for at, theta in enumerate(starts)]


def time_steps(problem: Problem, seconds: float) -> None:
    prior, rows = problem.conditionals, {}
    update = PathUpdate(problem.crowded, problem.max_states, 0.0, None)

    def clamps(chains: list[CrowdedChain], warming: bool) -> Iterator[np.ndarray]:
        update.clamps(chains, warming)
        return (statistics(update.logged, chain.path) + problem.arrivals for chain in chains)

    def moves(chains: list[CrowdedChain], warming: bool) -> Iterator[np.ndarray]:
        for c in chains:
            c.path, found = update.mover.move(c, c.path, update.sweeps, prior, problem.arrivals)
            yield found

    for name, step in {"clamped sweeps": clamps, "moves on tasks": moves}.items():
        chains = start_chains(problem, update)
        list(step(chains, True))  # to compile
        for warming, span in ((True, seconds / 4), (False, seconds)):
            draws, end = [], time.perf_counter() + span
            while time.perf_counter() < end:
                for chain, found in zip(chains, step(chains, warming), strict=True):
                    draw_parameters(prior, found, chain.rng, chain.theta)
                draws.append([chain.theta[list(problem.prior.service)] for chain in chains])
        ess, _, r_hat, _ = diagnose(np.transpose(draws)).T
        rows[name] = {
            "smallest ESS": ess.min(),
            "a second": ess.min() / seconds,
            "R-hat": r_hat.max(),
        }
    measure.show(f"steps: {seconds:g} s of each", pd.DataFrame(rows).T)


def time_lines(seconds: float) -> None:
    """Two stations in a row at a load of 0.9, weighed by their closed form and by the replay."""
    rows = {}
    for name, station in LINES.items():
        rates = np.array([1.0, 1.3]) / station.get("servers", 1)
        model = qjax.Model(
            stations={"a": station, "b": station},
            routes={"entry": "a", "a": "b", "b": "exit"},
            values={"arrival_rate": 0.9, "service_rate": dict(zip("ab", rates, strict=True))},
        )
        log = qjax.read_log(qjax.simulate(model, horizon=1000, seed=1), model)
        update = PathUpdate(attach_log(resolve(model), log), 64, 0.0, None)
        chain = update.start(Chain(theta=theta_from(update.logged.network), rng=stream(0)))
        rows[name], nothing = {}, no_statistics(update.logged.network)
        for way in ("closed form", "replay"):
            began, sweeps = time.perf_counter(), 0
            while time.perf_counter() < began + seconds:
                chain.path, _ = update.mover.move(chain, chain.path, 20, update.fixed, nothing)
                sweeps += 20
            rows[name][way] = 1e6 * (time.perf_counter() - began) / sweeps / len(log.tasks)
            update.mover.heads["kind"] = GENERAL
    measure.show("lines: microseconds of a sweep for each task", pd.DataFrame(rows).T)


def time_sweeps(sizes: list[int]) -> None:
    """The sizes take turns, so that the machine's changing pace falls on all alike."""
    model, runs = qjax.Model.from_dict(tomllib.loads(THREE)), {}
    for tasks in sizes:
        log = qjax.read_log(qjax.simulate(model, horizon=tasks / 0.7, seed=1), model)
        update = PathUpdate(attach_log(resolve(model), log), 64, 0.0, None)
        chain = update.start(Chain(theta=theta_from(update.logged.network), rng=stream(0)))
        runs[len(log.tasks)] = update, chain, 10 * sizes[-1] // tasks
    rounds: dict[int, list[float]] = {tasks: [] for tasks in runs}
    for _ in range(ROUNDS):
        for tasks, (update, chain, sweeps) in runs.items():
            nothing, began = no_statistics(update.logged.network), time.perf_counter()
            update.mover.move(chain, chain.path, sweeps, update.fixed, nothing)
            rounds[tasks].append(1000 * (time.perf_counter() - began) / sweeps)
    median = pd.DataFrame(rounds).median()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / measure.MEBIBYTE
    measure.show(
        f"sweeps: by the number of tasks, the median of {ROUNDS} rounds, in {peak:,.0f} MiB",
        pd.DataFrame({"ms a sweep": median, "times the size before": median / median.shift()}),
    )


def main(args: argparse.Namespace, scratch: Path) -> None:
    print(measure.machine())
    size, options = (0.1, ["--draws", 20, "--warmup", 5]) if args.quick else (1.0, [])
    server_log = args.server or simulate(SERVER, 90, args.seed, scratch)
    if "server" in args.parts:
        time_fit("server", SERVER, server_log, scratch, *options)
    fits = ("sharing", SHARING, 1500), ("three", THREE, 4286), ("doctor", busy_doctor(), 2000)
    for name, text, horizon in fits:
        if name in args.parts:
            (model := scratch / f"{name}.toml").write_text(text)
            time_fit(
                name, model, simulate(model, size * horizon, args.seed, scratch), scratch, *options
            )
    if "steps" in args.parts:
        with jax.enable_x64(True):
            time_steps(server_problem(server_log), 30 * size)
    if "lines" in args.parts:
        time_lines(2 * size)
    if "sweeps" in args.parts:
        time_sweeps([round(size * tasks) for tasks in (3000, 30_000, 300_000)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--server", type=Path, metavar="LOG", help="the real server's log")
    parser.add_argument("--seed", type=int, default=1, help="of the simulated logs")
    parser.add_argument("--quick", action="store_true", help="short runs, to see that it works")
    with tempfile.TemporaryDirectory() as folder:
        main(parser.parse_args(), Path(folder))
