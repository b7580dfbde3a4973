"""The frames of one step of the paper's sampler, as a table."""

import numpy as np
import pandas as pd

from qjax.dynamics.terms import NO_MOVE, is_recorded, route_of
from qjax.kernels.frames import Frames
from qjax.logs.stamps.clock import to_user_time
from qjax.model.spec import ENTRY, EXIT, Address
from qjax.samplers.gibbs.frames import PathStepper


def frame_table(stepper: PathStepper, frames: Frames, seed: int) -> pd.DataFrame:
    """One chain's nodes, with those of the settled gaps, which the kernel never sees.

    Those have one possible move, so their clamps have no effect, and are drawn only here.
    """
    lattice, own = stepper.lattice, Frames(*(field[frames.gap > 0] for field in frames))
    network, log, arrays, timeline, _ = lattice.logged
    settled = np.flatnonzero(lattice.settled)
    gap = np.append(stepper.live[own.gap - 1], settled)
    old, new = (
        np.append(stepper.entry_edge[entry], lattice.gap_edges[settled])
        for entry in (own.old, own.new)
    )
    clamped = np.random.default_rng(int(seed)).random(len(settled)) < stepper.host.clamp
    time = arrays.gap_start[lattice.gaps["origin"][gap]] + np.append(own.offset, 0.0 * settled)
    run, terms = lattice.gap_realization[gap], np.append(lattice.edges["term"], NO_MOVE)

    names = [Address(network.stations[p.station], p.stage, None).place for p in network.places]
    names += [*[ENTRY] * 2 * len(network.classes), EXIT]
    ends = zip(arrays.route_source, arrays.route_target, strict=True)
    routes = np.array([f"{names[source]} -> {names[target]}" for source, target in ends], object)

    def task_and_move(edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        task, moves = log.tasks[timeline.step_task[lattice.edges["step"][edge]]], terms[edge] > 0
        return np.where(moves, task, ""), np.where(moves, routes[route_of(terms[edge])], "")

    (task, move), (new_task, new_move) = task_and_move(old), task_and_move(new)
    table = pd.DataFrame(
        {
            "realization": log.realizations[run],
            "time": to_user_time(log, run, time),
            "observed": is_recorded(terms[old]),
            "virtual": old < 0,
            "clamped": np.append(own.clamped, clamped),
            "changed": (task != new_task) | (terms[old] != terms[new]),
            "task": task,
            "move": move,
            "new_task": new_task,
            "new_move": new_move,
        }
    )
    order = np.argsort(gap, kind="stable")  # A gap that opens with no move has no node there.
    return table.iloc[order[((old < 0) | (terms[old] != NO_MOVE))[order]]]
