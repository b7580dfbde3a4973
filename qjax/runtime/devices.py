"""Where the work runs: devices, processes, and the cache of compilations."""

import contextlib
import glob
import io
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import multihost_utils
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qjax.errors import InputError
from qjax.files import cache_folder
from qjax.runtime.cache import trim_jax

AXIS = "batch"
_REFUSAL = "the refusal"
_ALONE = ContextVar("alone", default=False)
_MAPS, _MAP_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_every_core(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function` of each item. It gains only if the function is compiled and frees the GIL."""
    if len(items) <= 2:
        return list(map(function, items))
    with ThreadPoolExecutor(min(cores(), len(items))) as pool:
        return list(pool.map(function, items))


def use_all_cores() -> None:
    """Show JAX each CPU core as a device, so that a fit can use them all.

    Call it before any other use of JAX; later it does nothing. The commands call it themselves.
    """
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and jax.config.jax_num_cpu_devices < 0:  # type: ignore[attr-defined]
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", min(cores(), 16))


def cache_compilations() -> None:
    """Keep JAX's compilations on disk, unless the user has a cache of their own."""
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    folder = cache_folder() / "jax"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            trim_jax()
            jax.config.update("jax_compilation_cache_dir", os.fspath(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def forget_compilations(name: str) -> None:
    """Drop a function's entries from the cache. JAX never replaces one that was cut short."""
    for entry in (cache_folder() / "jax").glob(f"{glob.escape(name)}-*"):
        with contextlib.suppress(OSError):
            entry.unlink()


def make_room_to_compile() -> None:
    """Drop JAX's compilations from memory if the process is running out of memory maps.

    Each kernel compiled for a CPU holds maps, hundreds for a fit with new shapes, and JAX keeps
    them all. At Linux's limit, usually 65,530, the next compilation crashes the process.
    """
    with contextlib.suppress(OSError, ValueError):  # Other systems have neither file.
        if _MAPS.read_bytes().count(b"\n") > 0.6 * int(_MAP_LIMIT.read_bytes()):
            jax.clear_caches()


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """`jit` for a function that the host calls, from a thread or on a device for each core.

    XLA would otherwise split its small operations among those same cores, at a cost of a third.
    Its older emitters compile faster. An unknown option is fatal, hence the test of the version.
    """
    chosen: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    if jaxlib.__version__.startswith("0.10."):
        chosen["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function, compiler_options=chosen, **options)


def as_one_function(function: Callable[..., Any], *arguments: Any, widest: int = 0) -> Any:
    """Call a function inside `jit`, with a hint that a CPU compile its loops whole.

    Otherwise each of their tiny operations is dispatched in turn, which can take 15 times as long.
    `widest` is the most floats that it reduces at once: from 4,096 on, XLA calls a library for
    that, which one function cannot do. XLA also aborts if the function reads an array whose values
    it then ignores.
    """
    result = jax.jit(function)(*arguments)
    if jax.default_backend() != "cpu" or widest >= 4096:
        return result
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def is_leader() -> bool:
    """Whether this is the process that writes files and talks to the user."""
    return jax.process_index() == 0


def replicate(tree: Any) -> Any:
    """Host arrays, which every process has, with a copy on each device."""
    whole = NamedSharding(_mesh(), PartitionSpec())
    return jax.tree.map(lambda array: _place(array, whole), tree)


def spread(function: Callable[..., Any], shared: Any, batch: Any, part: int) -> Any:
    """`function(shared, rows)` over the first axis of `batch`, `part` rows to a device at a time.

    `shared` comes from `replicate`. Every process passes the same host arrays and gets the whole
    result. The parts are the same for any number of devices, and so is the result.
    """
    mesh, count = _mesh(), len(jax.tree.leaves(batch)[0])
    split, run = NamedSharding(mesh, PartitionSpec(AXIS)), _sharded(function, mesh)
    rows = np.minimum(np.arange(count + -count % (part * mesh.size)), count - 1)
    results = [
        run(shared, jax.tree.map(lambda array, at=at: _place(array[at], split), batch))
        for at in rows.reshape(-1, part * mesh.size)
    ]
    if jax.process_count() > 1 and not _ALONE.get():
        results = multihost_utils.process_allgather(results, tiled=True)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


@contextlib.contextmanager
def on_one_device() -> Iterator[None]:
    """Keep `replicate` and `spread` to one device, in this thread."""
    token = _ALONE.set(True)
    try:
        yield
    finally:
        _ALONE.reset(token)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()[:1] if _ALONE.get() else jax.devices()), (AXIS,))


@lru_cache(maxsize=16)
def _sharded(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    return kernel(
        jax.shard_map(
            function, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
    )


def _place(array: Any, sharding: NamedSharding) -> Any:
    host = np.asarray(array)
    if sharding.mesh.size == 1 and sharding.spec:  # The call itself moves it, at less cost.
        return host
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


def from_the_leader(step: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The arrays of a step that only the leader takes. Its `InputError` is raised everywhere."""
    if jax.process_count() == 1:
        return step()
    try:
        arrays = step() if is_leader() else {}
    except InputError as error:
        arrays = {_REFUSAL: np.array(str(error))}
    arrays = gather(arrays)
    if _REFUSAL in arrays:
        raise InputError(str(arrays[_REFUSAL]))
    return arrays


def as_the_leader_says(value: float) -> float:
    """The leader's value, for decisions that depend on a clock."""
    if jax.process_count() == 1:
        return value
    return float(multihost_utils.broadcast_one_to_all(np.array(float(value))))
