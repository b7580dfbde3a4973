"""Joining the processes of a run over several machines, and having them wait for each other."""

import ipaddress
import socket
import time
from contextlib import suppress
from functools import cache
from itertools import count
from typing import Any

import jax
import numpy as np

from qjax.errors import InputError, check_whole, warn
from qjax.runtime.devices import as_the_leader_says, gather, replicate, spread

PATIENCE = 300.0  # seconds, for the processes to start
_DAY = 86_400.0
_MEETINGS = count()
_ONLY_ITSELF = (
    "Where a hosts file maps a machine's own name to 127.0.1.1, only that machine can reach it. "
    "Give each process its machine's address on the network with --bind."
)


def join(
    coordinator: str | None, processes: int | None, process_id: int | None, bind: str | None = None
) -> None:
    """Join the other processes, if there are any. This one listens on `bind`."""
    if coordinator is None and processes is None and process_id is None and bind is None:
        return
    if coordinator is None or processes is None or process_id is None:
        raise InputError("--coordinator, --processes and --process-id go together. Give all three.")
    check_whole(processes, "--processes", 1)
    if not 0 <= process_id < processes:
        raise InputError(f"--process-id {process_id} must be from 0 to {processes - 1}.")
    host, _, digits = coordinator.rpartition(":")
    if not (host and digits.isdecimal() and 0 < (port := int(digits)) < 1 << 16):
        raise InputError(f"--coordinator {coordinator!r} must be HOST:PORT, such as node0:7654.")
    host, bind = host.strip("[]"), bind and bind.strip("[]")
    if bind in ("0.0.0.0", "::"):
        raise InputError(
            f"--bind {bind} would open the run to every network, and gives the other processes no "
            "address to call. Give this machine's address on the network that they share."
        )
    if process_id == 0:
        _check_listening(bind or host, port, "--bind" if bind else "--coordinator")
        if not bind and _is_secretly_local(host):
            warn(f"Here {host} names this machine alone. {_ONLY_ITSELF}")
    else:
        if bind:
            _check_listening(bind, 0, "--bind")
        _wait_for(host, port)
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    own = bind or host
    listening = f"[{own}]:{port}" if ":" in own else f"{own}:{port}"
    jax.distributed.initialize(
        coordinator if process_id else listening,  # Its own name may not lead process 0 there.
        processes,
        process_id,
        coordinator_bind_address=listening,
        cluster_detection_method="deactivate",
    )
    if bind:
        _exchange_arrays_on(bind)
    counts = [len(jax.local_devices(process)) for process in range(processes)]
    if len(set(counts)) > 1:
        raise InputError(
            f"the processes have {', '.join(map(str, counts))} devices, and each needs the same "
            f"number. On CPUs, set JAX_NUM_CPU_DEVICES={min(counts)} for every one."
        )
    connect()


@cache
def _connect_once() -> None:
    meet(PATIENCE)
    with jax.enable_x64(True):
        gather({})
        as_the_leader_says(0.0)
        spread(_same, replicate(()), np.zeros(1), 1)


def connect() -> None:
    """Open each kind of connection while the processes are in step.

    Gloo gives a new group only 30 s to connect, and reading or compiling can part them by more.
    """
    if jax.process_count() > 1:
        _connect_once()


def meet(seconds: float = _DAY) -> None:
    """Wait for every other process, as JAX's own last barrier does for only five minutes."""
    if jax.process_count() > 1:
        _client().wait_at_barrier(f"qjax {next(_MEETINGS)}", int(1000 * seconds))


def _same(_: Any, rows: Any) -> Any:
    return rows


def _client() -> Any:
    from jax._src.distributed import global_state  # JAX has no public barrier with a timeout.

    return global_state.client


def _exchange_arrays_on(address: str) -> None:
    """Gloo would tell the others whatever address this machine's name has here."""
    from jax._src.xla_bridge import make_cpu_client
    from jax.extend.backend import register_backend_factory
    from jaxlib._jax import make_gloo_tcp_collectives

    def client() -> Any:
        return make_cpu_client(make_gloo_tcp_collectives(_client(), hostname=address))

    register_backend_factory("cpu", client, priority=0, fail_quietly=False)


def _check_listening(host: str, port: int, option: str) -> None:
    """JAX crashes if it cannot listen."""
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        socket.create_server(address, family=family).close()
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise InputError(
            f"cannot listen on {host}{f':{port}' * bool(port)} ({cause}). Give {option} an address "
            "of this machine"
            + ", and --coordinator a port that is free." * bool(port)
            + "." * (not port)
        ) from None


def _wait_for(host: str, port: int) -> None:
    """JAX aborts if the coordinator never answers."""
    end = time.monotonic() + PATIENCE
    while True:
        try:
            return socket.create_connection((host, port), 5).close()
        except OSError as error:
            if time.monotonic() >= end:
                raise InputError(
                    f"process 0 did not answer at {host}:{port} within {PATIENCE:g} s "
                    f"({error.strerror or error}). Check that it runs, and that no firewall is in "
                    f"the way. {_ONLY_ITSELF}"
                ) from None
        time.sleep(0.25)


def _is_secretly_local(host: str) -> bool:
    with suppress(ValueError):
        ipaddress.ip_address(host)
        return False
    found = {str(entry[4][0]) for entry in socket.getaddrinfo(host, None)}
    return host != "localhost" and all(ipaddress.ip_address(own).is_loopback for own in found)
