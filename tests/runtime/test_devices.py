"""Several devices, or several processes, give the draws of one device."""

import signal
import socket

import numpy as np
import pytest

from qjax import InputError, QjaxWarning
from qjax.runtime import cluster
from tests.commands import contents, draws_in, finish, run, start

OPTIONS = {
    "exact": "--method exact --draws 50",
    "gibbs": "--method gibbs --chains 3 --draws 20 --warmup 20",
    "crowded": "--max-states 16 --chains 3 --draws 20 --warmup 20",
    "nuts": "--method exact --chains 3 --draws 10 --warmup 10",
    "default": "",
}
FORCE_NUTS = "import qjax.samplers.exact.collapsed as collapsed; collapsed.LEAST_EFFICIENCY = 2"
KILL_AT_A_CHECKPOINT = """
import os, signal
from qjax.runtime.checkpoint import Checkpoint
save = Checkpoint.save_if_due

def save_now(self):
    self._due = 0
    save(self)
    if "sample" in self.seconds:
        os.kill(os.getpid(), signal.SIGKILL)

Checkpoint.save_if_due = save_now
"""


def slow(kind):
    return pytest.param(kind, marks=pytest.mark.slow)


@pytest.fixture(scope="module")
def launch(inputs):
    def call(kind, out, devices, *more, first=""):
        words = "fit", *inputs, "--out", out, "--no-report", *OPTIONS[kind].split(), *more
        first = f"{FORCE_NUTS if kind == 'nuts' else ''}\n{first}"
        return start(*words, first=first, env={"JAX_NUM_CPU_DEVICES": str(devices)})

    return call


@pytest.fixture(scope="module")
def single(launch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("single")

    def draws(kind):
        if not (folder / kind).exists():
            finish(launch(kind, folder / kind, 1)).succeeded()
        return draws_in(folder / kind)

    return draws


@pytest.fixture
def pair(launch, tmp_path):
    """Run two processes on loopback, each with a folder of its own, as on two machines."""

    def call(kind, *more, second=(), devices=(1, 1), first="", host="127.0.0.1"):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            joining = "--coordinator", f"{host}:{probe.getsockname()[1]}", "--processes", 2
        processes = [
            launch(kind, tmp_path / str(i), devices[i], *joining, "--process-id", i, *more, *own,
                   first=first)
            for i, own in enumerate([(), second])
        ]  # fmt: skip
        try:
            return [finish(process) for process in processes]
        finally:
            for process in processes:
                process.kill()

    return call


@pytest.mark.parametrize("kind", [*map(slow, ["exact", "gibbs", "crowded", "nuts"])])
def test_three_devices(launch, single, tmp_path, kind):
    count = "import atexit, jax; atexit.register(lambda: print(jax.device_count()))"
    assert finish(launch(kind, tmp_path, 3, first=count)).succeeded().out.endswith("\n3\n")
    np.testing.assert_array_equal(draws_in(tmp_path), single(kind))


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("exact", marks=[pytest.mark.slow, pytest.mark.smoke]),
        *map(slow, ["crowded", "gibbs", "nuts"]),
    ],
)
def test_two_processes(pair, single, tmp_path, kind):
    leader, follower = (ran.succeeded() for ran in pair(kind))
    np.testing.assert_array_equal(draws_in(tmp_path / "0"), single(kind))
    assert "Service rates" in leader.out
    assert "Gloo" not in leader.out
    assert follower.out == ""
    assert not (tmp_path / "1").exists()


@pytest.mark.slow
def test_processes_with_different_work_are_refused(pair, tmp_path):
    for ran in pair("exact", second=("--seed", 1)):
        assert "processes 0 and 1 differ in: seed" in ran.refusal()
    assert not contents(tmp_path)


@pytest.mark.slow
def test_processes_with_unequal_devices_are_refused(pair):
    for ran in pair("exact", devices=(2, 1)):
        assert "JAX_NUM_CPU_DEVICES=1" in ran.refusal()


@pytest.mark.slow
def test_the_leaders_folder_decides_for_all(pair, single, tmp_path):
    for ran in pair("default", devices=(2, 2)):
        ran.succeeded()
    np.testing.assert_array_equal(draws_in(tmp_path / "0"), single("default"))
    before = contents(tmp_path / "0")
    for ran in pair("default"):
        assert "--overwrite" in ran.refusal()
    for ran in pair("default", "--resume"):
        ran.succeeded()
    assert contents(tmp_path / "0") == before


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["exact", "crowded"])
def test_a_checkpoint_moves_between_one_process_and_two(pair, launch, single, tmp_path, kind):
    assert finish(launch(kind, tmp_path / "0", 1, first=KILL_AT_A_CHECKPOINT)).status < 0
    assert "has not finished" in run("compare", tmp_path / "0", tmp_path / "0").refusal()
    leader, _ = (ran.succeeded() for ran in pair(kind, "--resume"))
    assert "Resuming" in leader.err
    np.testing.assert_array_equal(draws_in(tmp_path / "0"), single(kind))


LATE = """
import jax, time, qjax.cli.commands as commands
read = commands._read_inputs
commands._read_inputs = lambda args: time.sleep(36 * args.process_id) or read(args)
"""
SLOW_TO_SAVE = """
import functools, time, jax
from qjax.api.fit import Fit
start, write = jax.distributed.initialize, Fit._write
jax.distributed.initialize = functools.partial(start, shutdown_timeout_seconds=3)
Fit._write = lambda *arguments: time.sleep(10) or write(*arguments)
"""
TERMINATED = """
import os, signal, time, qjax.cli.commands as commands
commands._read_inputs = lambda args: os.kill(os.getpid(), signal.SIGTERM) or time.sleep(5)
"""
# As where process 0's name leads to 127.0.1.1 on its own machine, and to its address on the other.
BOUND = """
import sys
if sys.argv[sys.argv.index("--process-id") + 1] == "1":
    sys.argv = [word.replace("127.0.1.1", "127.0.0.1") for word in sys.argv]
import jaxlib._jax as native
make = native.make_gloo_tcp_collectives
def insisting(distributed_client, hostname=None):
    assert hostname, "Gloo would use the machine's name"
    return make(distributed_client, hostname=hostname)
native.make_gloo_tcp_collectives = insisting
"""


@pytest.mark.slow
@pytest.mark.parametrize("first", [LATE, SLOW_TO_SAVE], ids=["late", "slow to save"])
def test_the_processes_wait_for_each_other(pair, single, tmp_path, first):
    for ran in pair("exact", first=first, devices=(2, 2)):
        ran.succeeded()
    np.testing.assert_array_equal(draws_in(tmp_path / "0"), single("exact"))


@pytest.mark.slow
def test_sigterm_ends_a_process(pair):
    assert [ran.status for ran in pair("exact", first=TERMINATED)] == [-signal.SIGTERM] * 2


@pytest.mark.slow
def test_each_process_listens_where_it_is_told(pair, single, tmp_path):
    bind = "--bind", "127.0.0.1"
    for ran in pair("exact", *bind, first=BOUND, host="127.0.1.1"):
        ran.succeeded()
    np.testing.assert_array_equal(draws_in(tmp_path / "0"), single("exact"))


def test_a_busy_port_is_refused(inputs, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        joining = "--coordinator", f"127.0.0.1:{busy.getsockname()[1]}", "--processes", 2
        ran = run("fit", *inputs, "--out", tmp_path, *joining, "--process-id", 0)
    assert "a port that is free" in ran.refusal()


def test_a_name_that_only_its_own_machine_can_reach_is_explained(monkeypatch):
    with socket.socket() as idle:
        idle.bind(("127.0.0.1", 0))
        monkeypatch.setattr(cluster, "PATIENCE", 0.0)
        with pytest.raises(InputError, match=r"did not answer.*127\.0\.1\.1.*--bind"):
            cluster.join(f"127.0.0.1:{idle.getsockname()[1]}", 2, 1)
    with pytest.raises(InputError, match="every network"):
        cluster.join("127.0.0.1:7654", 2, 0, "0.0.0.0")

    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: [(0, 0, 0, "", ("127.0.1.1", 0))])
    monkeypatch.setattr(cluster, "_check_listening", lambda *_: None)
    monkeypatch.setattr(cluster.jax.config, "update", stop)
    with pytest.warns(QjaxWarning, match="--bind"), pytest.raises(KeyboardInterrupt):
        cluster.join("node0:7654", 2, 0)
