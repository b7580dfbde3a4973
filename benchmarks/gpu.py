"""The kernels on each backend present: their times, their shapes, and whether they agree.

    python benchmarks/gpu.py [--quick]

It simulates shifts of the paper's feedback network, and times the likelihood, its gradient, a Gibbs
step and the simulator. The CPU has the narrow layout and any other backend the wide one. The CPU
runs the wide one too, with the fewest chains, to show its shapes. qjax need not be installed: this
needs only JAX, optax, NumPy, SciPy, Numba and pandas. It starts nothing new after 6.5 minutes.

- chains: parameter values for the likelihood, and chains for a Gibbs step.
- steps: those of the kernel's main loop, which must run one after another.
- numbers: the weights that a typical one of them works on, padding included.
- in, out: transfers to and from the device, in one call. A hidden transfer raises an error.
- apart: the largest relative difference from the first backend, whose result is checked.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

import jax
import numpy as np
import pandas as pd

import qjax
from qjax.dynamics.arrays import attach_log
from qjax.dynamics.simulation import engine
from qjax.dynamics.terms import extend
from qjax.kernels import likelihood
from qjax.kernels.rows import pack, series_steps
from qjax.lattice.bridges import Bridges
from qjax.lattice.lattice import Lattice, build_lattice
from qjax.logs.log import ARRIVAL, DEPARTURE, Log
from qjax.model.network import Network, resolve
from qjax.model.values import theta_from
from qjax.runtime.devices import kernel
from qjax.runtime.rng import stream
from qjax.samplers.gibbs.frames import PathStepper

DEADLINE, TOLERANCE, HOURS = time.monotonic() + 390, 1e-8, 8.0


class Case(NamedTuple):
    """A call, and what gives its steps and numbers once it has run."""

    call: Callable[[], np.ndarray]
    shape: Callable[[], tuple[float, ...]]


def likelihood_case(lattice: Lattice, theta: np.ndarray, gradient: bool = False) -> Case:
    host = pack(lattice, stiff=False)
    packed, entries = jax.device_put(host), extend(theta)

    @kernel
    def function(packed: Any, entries: jax.Array) -> jax.Array:
        if gradient:
            return likelihood.expectations(packed, entries, stiff=False)[1]
        return likelihood.total(packed, likelihood.evaluate(packed.table, entries), stiff=False)

    def shape() -> tuple[float, float]:
        terms, weights = series_steps(host, host.table.evaluate(theta.max(0)))
        passes = 3 if gradient else 1  # forward, forward again to keep the terms, and back
        return passes * terms.sum(), len(theta) * np.median(np.repeat(weights, terms))

    return Case(lambda: jax.device_get(function(packed, jax.device_put(entries))), shape)


def gibbs_case(lattice: Lattice, theta: np.ndarray) -> Case:
    bridges, seeds = Bridges(lattice), np.concatenate([stream(1, n) for n in range(len(theta))])
    stepper = PathStepper(lattice, bridges.values, 0.5, 2.0)
    step = partial(
        stepper.step, seeds, stepper.upload([bridges.draw(theta[0], stream(0))] * len(theta))
    )
    return Case(
        lambda: step(theta).statistics[..., :-1], lambda: stepper.work(step(theta).frames)[:2]
    )


def simulator_case(lattice: Lattice, theta: np.ndarray) -> Case:
    network, log = lattice.logged[:2]
    runs = np.repeat(theta, len(log.realizations), axis=0)
    given = network, runs, np.tile(log.servers, (len(theta), 1)), np.full(len(runs), HOURS), 0

    def shape() -> tuple[float, ...]:
        with mock.patch.object(engine, "advance", wraps=engine.advance) as advance:
            engine.run(*given)
        calls = [call.args for call in advance.call_args_list]
        slots = np.median([state.slots.task.size for _, _, state, _, _ in calls])
        return sum(call[-1] for call in calls), slots, len(calls), len(calls)

    return Case(lambda: engine.run(*given).path.leave, shape)


KERNELS = {
    "likelihood": likelihood_case,
    "gradient": partial(likelihood_case, gradient=True),
    "Gibbs step": gibbs_case,
    "simulator": simulator_case,
}


def measured(case: Case) -> tuple[dict[str, float], np.ndarray]:
    found, times = case.call(), []
    while sum(times) < 0.5 and len(times) < 20:
        began = time.perf_counter()
        case.call()
        times.append(time.perf_counter() - began)
    if len(shape := case.shape()) == 2:
        with (
            jax.transfer_guard("disallow"),
            mock.patch.object(jax, "device_put", wraps=jax.device_put) as put,
            mock.patch.object(jax, "device_get", wraps=jax.device_get) as get,
        ):
            case.call()
        shape = (*shape, put.call_count, get.call_count)
    names = "ms", "steps", "numbers", "in", "out"
    return dict(zip(names, (1000 * np.median(times), *shape), strict=True)), found


def simulated_log(network: Network, shifts: int) -> Log:
    """Made without `read_log`, which needs Arrow."""
    theta, servers = np.tile(theta_from(network), (shifts, 1)), np.ones((shifts, 2), int)
    arrivals, path, *_ = engine.run(network, theta, servers, np.full(shifts, HOURS), 1)
    tasks, zero = np.arange(len(arrivals.time)), np.zeros(shifts)
    return Log(
        *("a simulation", "number", 1e-12, (), network.classes, network.stations),
        *(np.arange(shifts).astype(str), zero, zero, zero + HOURS, True, servers),
        *(tasks.astype(str), arrivals.realization, arrivals.task_class),
        event_task=tasks.repeat(2),
        event_time=np.column_stack([arrivals.time, path.leave[path.is_last]]).ravel(),
        event_kind=np.tile([ARRIVAL, DEPARTURE], len(tasks)),
        event_station=np.full(2 * len(tasks), -1),
        event_row=np.arange(2 * len(tasks)),
    )


def backends() -> list[tuple[Any, str]]:
    found = [(jax.devices("cpu")[0], "narrow")]
    for name in ("gpu", "tpu"):
        with suppress(RuntimeError):
            found.append((jax.devices(name)[0], "wide"))
    return [*found, (found[0][0], "wide")]


def main(quick: bool) -> int:
    model, rows, skipped = qjax.load_model(ROOT / "scripts" / "models" / "feedback.toml"), [], 0
    for shifts in (30,) if quick else (100, 1000, 10_000):
        os.environ["QJAX_LAYOUT"] = "narrow"
        log = simulated_log(network := resolve(model, ()), shifts)
        lattice = build_lattice(attach_log(network, log), 100_000)
        for chains in (4,) if quick else (4, 32):
            theta = np.tile(theta_from(network), (chains, 1))
            theta[:, network.indices("service_rate")] *= np.linspace(1, 1.1, chains)[:, None]
            for name, make in KERNELS.items():
                first = None
                for device, layout in backends():
                    if device.platform == "cpu" and layout == "wide" and chains > 4:
                        continue
                    if time.monotonic() > DEADLINE:
                        skipped += 1
                        continue
                    os.environ["QJAX_LAYOUT"] = layout
                    with jax.enable_x64(True), jax.default_device(device):
                        figures, found = measured(make(lattice, theta))
                    first = found if first is None else first
                    alike = found.shape == first.shape
                    apart = np.max(abs(found - first) / (1 + abs(first))) if alike else np.inf
                    where = {"kernel": name, "backend": device.device_kind, "layout": layout}
                    rows.append(
                        where | {"shifts": shifts, "chains": chains, **figures, "apart": apart}
                    )
    table = pd.DataFrame(rows).sort_values(["kernel", "backend", "layout", "chains"], kind="stable")
    formats = dict.fromkeys(("steps", "numbers"), "{:,.0f}".format)
    formats |= {"ms": "{:,.1f}".format, "apart": "{:.0e}".format}
    print(table.to_string(index=False, formatters=formats))
    if skipped:
        print(f"{skipped} cases were left out for lack of time.")
    agree = bool((table["apart"] < TOLERANCE).all())
    print(f"The backends and layouts {'agree' if agree else 'DO NOT agree'} within {TOLERANCE:g}.")
    return 0 if agree else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    sys.exit(main(parser.parse_args().quick))
