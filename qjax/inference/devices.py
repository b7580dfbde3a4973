"""Where the work runs: devices, processes, and the cache of compilations."""

import contextlib
import io
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qjax.errors import InputError
from qjax.files import cache_folder

AXIS = "batch"


def use_all_cores() -> None:
    """Show JAX each CPU core as a device, so that a fit can use them all.

    Call it before any other use of JAX; later it does nothing. The commands call it themselves.
    """
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and jax.config.jax_num_cpu_devices < 0:  # type: ignore[attr-defined]
        affinity = getattr(os, "sched_getaffinity", None)
        count = len(affinity(0)) if affinity else os.cpu_count() or 1
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", min(count, 16))


def cache_compilations() -> None:
    """Keep JAX's compilations on disk, unless the user has a cache of their own."""
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    folder = cache_folder() / "jax"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", os.fspath(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Join the other processes of a run over several machines, if there are any."""
    if coordinator is None and processes is None and process_id is None:
        return
    if coordinator is None or processes is None or process_id is None:
        raise InputError("--coordinator, --processes and --process-id go together. Give all three.")
    if not 0 <= process_id < processes:
        raise InputError(f"--process-id {process_id} must be from 0 to {processes - 1}.")
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
    )


def is_leader() -> bool:
    """Whether this is the process that writes files and talks to the user."""
    return jax.process_index() == 0


class Spread:
    """`function(shared, *batch)` with each device taking an equal part of the batch's first axis.

    Every process passes the same host arrays and gets the whole result.
    """

    def __init__(self, function: Callable[..., Any], shared: Any) -> None:
        mesh = Mesh(np.array(jax.devices()), (AXIS,))
        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        self._split = NamedSharding(mesh, split)
        self._shared = jax.tree.map(lambda x: _place(x, NamedSharding(mesh, whole)), shared)
        self._run = jax.jit(
            jax.shard_map(
                lambda shared, batch: function(shared, *batch),
                mesh=mesh,
                in_specs=(whole, split),
                out_specs=split,
                check_vma=False,
            )
        )

    def __call__(self, *batch: Any) -> Any:
        result = self._run(self._shared, jax.tree.map(lambda x: _place(x, self._split), batch))
        if jax.process_count() > 1:
            return multihost_utils.process_allgather(result, tiled=True)
        return jax.tree.map(np.asarray, result)


def _place(array: Any, sharding: NamedSharding) -> jax.Array:
    host = np.asarray(array)
    return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])


def gather(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The union of every process's named arrays."""
    if jax.process_count() == 1:
        return arrays
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    mine = np.frombuffer(buffer.getvalue(), np.uint8)
    sizes = multihost_utils.process_allgather(np.array(len(mine)))
    padded = np.pad(mine, (0, (1 << int(sizes.max()).bit_length()) - len(mine)))
    merged: dict[str, np.ndarray] = {}
    for row, size in zip(multihost_utils.process_allgather(padded), sizes, strict=True):
        with np.load(io.BytesIO(row[:size].tobytes())) as part:
            merged.update(part)
    return merged


def as_the_leader_says(value: float) -> float:
    """The leader's value, for decisions that depend on a clock."""
    if jax.process_count() == 1:
        return value
    return float(multihost_utils.broadcast_one_to_all(np.array(float(value))))
