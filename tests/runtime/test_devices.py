"""Several devices, or several processes, give the draws of one device."""

import socket

import numpy as np
import pytest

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

    def call(kind, *more, second=(), devices=(1, 1), first=""):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            joining = "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2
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
