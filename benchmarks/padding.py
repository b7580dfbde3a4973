"""The share of the kernels' padded arrays that holds real states."""

from pathlib import Path

import jax
import numpy as np

from qjax import load_model, read_log
from qjax.kernels.rows import pack
from qjax.lattice.bridges import Bridges
from qjax.lattice.lattice import Lattice
from qjax.model.network import resolve
from qjax.runtime.rng import stream
from qjax.samplers.gibbs.frames import PathStepper
from qjax.samplers.preparing import prepare
from qjax.samplers.problem import Problem
from qjax.samplers.settings import Settings


def useful_shares(model: Path, log: Path, theta: np.ndarray) -> dict[str, float]:
    """By method. One-state gaps that are solved in closed form count for neither."""
    read = read_log(log, spec := load_model(model))
    problem = prepare(resolve(spec, read.classes), read, Settings())
    lattice = problem.lattice
    if lattice.settled.all():
        return {}
    with jax.enable_x64(True):
        return {"gibbs": _in_frames(problem, theta), "exact": _in_rows(lattice)}


def _in_rows(lattice: Lattice) -> float:
    """Of the slots in the rows that the likelihood crosses."""
    packed = pack(lattice)
    slots = np.dot(packed.round_rows[-1], [rows.load.shape[1] for rows in packed.shapes])
    return float(lattice.gaps["states"][~lattice.settled].sum() / slots)


def _in_frames(problem: Problem, theta: np.ndarray) -> float:
    """Of the cells that the forward filter computes."""
    bridges = Bridges(problem.lattice)
    stepper = PathStepper(problem.lattice, bridges.values, 0.7, 2.0)
    jumps = stepper.upload([bridges.draw(theta, stream(0))])
    return stepper.work(stepper.step(stream(1), jumps, theta[None]).frames).useful
