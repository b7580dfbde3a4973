"""A run that is stopped in any way resumes to the draws of an unbroken run."""

import errno
import os
import shutil
import signal
import sys

import numpy as np
import pytest

from qjax.runtime.checkpoint import Checkpoint
from qjax.runtime.runner import Runner
from qjax.samplers import driver
from qjax.samplers.exact import collapsed
from tests.commands import MODEL, contents, draws_in, finish, run, run_json, start

OPTIONS = {
    "independent": "--method exact --draws 520 --warmup 2",
    "nuts": "--method exact --chains 2 --draws 21 --warmup 30",
    "gibbs": "--method gibbs --clamp 0.5 --draws 30 --warmup 20",
    "crowded": "--max-states 16 --draws 30 --warmup 30",
    "mixed": "--max-states 32 --draws 30 --warmup 70",
    "map": "--method map --draws 50",
}
# Code for a process that writes every checkpoint, and signals itself while writing the second
# of a phase.
SIGNAL_IN_A_WRITE = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
import os
from qjax.runtime import checkpoint
from qjax.samplers.exact import collapsed
collapsed.LEAST_EFFICIENCY = {efficiency}
save, fsync, writes = checkpoint.Checkpoint.save_if_due, os.fsync, []

def save_now(self):
    self._due = 0
    writes.append({phase!r} in self.seconds)
    save(self)

def signal_or_fsync(file):
    if sum(writes) == 2:
        os.ftruncate(file, 100)
        os.kill(os.getpid(), {signal})
    fsync(file)

checkpoint.Checkpoint.save_if_due, os.fsync = save_now, signal_or_fsync
"""


@pytest.fixture
def command(inputs, tmp_path, monkeypatch):
    def words(kind, out="broken", files=inputs):
        if kind == "nuts":
            monkeypatch.setattr(collapsed, "LEAST_EFFICIENCY", 2)
        options = OPTIONS.get(kind, kind).split()
        return "fit", *files, "--out", tmp_path / out, "--no-report", *options

    return words


@pytest.fixture
def interrupt(monkeypatch):
    """`interrupt(n)` presses Ctrl-C after n more costly steps, each of which is checkpointed."""
    left, save = [np.inf], Checkpoint.save_if_due

    def save_now(self):
        if not self.replaying:
            self._due = 0
            save(self)
            left[0] -= 1
            if left[0] == 0:
                raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save_if_due", save_now)
    return lambda steps: left.__setitem__(0, steps)


def assert_same_as_unbroken(command, kind, tmp_path):
    broken, unbroken = tmp_path / "broken", tmp_path.parent / f"unbroken-{kind}"
    if not unbroken.exists():  # Tests share these.
        run(*command(kind, unbroken)).succeeded()
    assert contents(broken).keys() == contents(unbroken).keys()
    with np.load(broken / "fit-draws.npz") as found, np.load(unbroken / "fit-draws.npz") as wanted:
        np.testing.assert_equal(dict(found), dict(wanted))  # The kept paths too.
    assert run_json(broken)["diagnostics"] == run_json(unbroken)["diagnostics"]


def signalled(command, kind, number, phase):
    words = command(kind)
    first = SIGNAL_IN_A_WRITE.format(
        efficiency=collapsed.LEAST_EFFICIENCY, signal=int(number), phase=phase
    )
    return finish(start(*words, first=first))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "kind",
    ["independent", "gibbs", "crowded", "nuts"],
)
def test_a_killed_run_resumes(command, tmp_path, kind):
    assert signalled(command, kind, signal.SIGKILL, "sample").status == -signal.SIGKILL
    assert "has not finished" in run("predict", tmp_path / "broken", "--out", tmp_path / "p").err
    assert "Resuming" in run(*command(kind), "--resume").succeeded().err
    assert_same_as_unbroken(command, kind, tmp_path)
    sampler = run_json(tmp_path / "broken")["diagnostics"]["sampler"]
    assert sampler == kind.replace("crowded", "gibbs")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_in_a_write_leaves_the_last_checkpoint(command, tmp_path):
    ran = signalled(command, "map", signal.SIGINT, "mode")
    assert ran.status == 130
    assert "--resume" in ran.err
    assert "Traceback" not in ran.err
    assert list(contents(tmp_path / "broken")) == ["checkpoint.npz"]
    run(*command("map"), "--resume").succeeded()
    assert_same_as_unbroken(command, "map", tmp_path)


@pytest.mark.parametrize(
    "kind",
    ["map"]
    + [
        pytest.param(kind, marks=pytest.mark.slow)
        for kind in ("independent", "nuts", "gibbs", "crowded", "mixed")
    ],
)
def test_a_run_resumes_from_every_phase(command, interrupt, tmp_path, kind):
    """Each attempt gets a few steps further than the last."""
    for attempt in range(50):
        interrupt(3 + attempt)
        ran = run(*command(kind), "--resume")
        if ran.status != 130:
            break
    ran.succeeded()
    assert attempt >= 2
    interrupt(np.inf)
    assert_same_as_unbroken(command, kind, tmp_path)


@pytest.mark.slow
def test_a_run_that_goes_on_until_it_is_adequate_resumes(command, interrupt, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "DRAWS", 100)
    while interrupt(7) or (ran := run(*command(""), "--resume")).status == 130:
        pass
    ran.succeeded()
    interrupt(np.inf)
    assert_same_as_unbroken(command, "", tmp_path)


def test_the_time_limit_counts_every_attempt(tmp_path):
    first = Checkpoint(tmp_path / "checkpoint.npz", {}, resume=False)
    first.worked["sample"], first._due = 100.0, 0
    first.save_if_due()
    runner = Runner(Checkpoint(first.path, {}, resume=True), 99.0, progress=False)
    with runner.phase("sample"):
        assert not runner.has_time()


@pytest.fixture
def unfinished(command, interrupt, tmp_path):
    interrupt(5)
    assert run(*command("map")).status == 130
    return tmp_path / "broken"


def test_a_change_is_refused(command, inputs, unfinished, tmp_path):
    before = contents(unfinished)
    model, log = tmp_path / "other.toml", tmp_path / "other.csv"
    model.write_text(MODEL.replace("observed_fraction = 0.3", "observed_fraction = 0.4"))
    log.write_text(inputs[1].read_text().replace("severe", "mild"))
    for words, message in [
        (command("map", files=(model, inputs[1])), "the model has changed"),
        (command("map", files=(inputs[0], log)), "the log has changed"),
        ((*command("map"), "--seed", 1), "--seed was 0 and is now 1"),
        ((*command("map"), "--set-aside"), "--set-aside was not given and is now given"),
        (command("--method map"), "--draws was 50 and is now not given"),
    ]:
        assert message in run(*words, "--resume").refusal()
    assert contents(unfinished) == before


def test_a_moved_folder_and_an_equal_model_and_log_resume(command, inputs, unfinished, tmp_path):
    model, log = tmp_path / "other.toml", tmp_path / "other.csv"
    model.write_text("# A comment.\n" + MODEL.partition("[values]")[0])
    header, *rows = inputs[1].read_text().splitlines()
    log.write_text("\n".join([header, *reversed(rows)]))
    shutil.move(unfinished, tmp_path / "moved")
    ran = run(*command("map", "moved", (model, log)), "--resume").succeeded()
    assert "Resuming" in ran.err
    shutil.move(tmp_path / "moved", unfinished)
    assert_same_as_unbroken(command, "map", tmp_path)


@pytest.mark.parametrize("kept", [0, 3, 500, -1])
def test_a_damaged_checkpoint_is_refused(command, unfinished, kept):
    path = unfinished / "checkpoint.npz"
    path.write_bytes(path.read_bytes()[:kept])
    assert "checkpoint.npz: damaged" in run(*command("map"), "--resume").refusal()


def test_starting_afresh_over_a_checkpoint_warns(command, unfinished):
    assert "holds an unfinished run" in run(*command("--method map --draws 10")).succeeded().err
    assert draws_in(unfinished).shape[1] == 10


@pytest.mark.parametrize("at", ["checkpoint.npz", "run.json"])
def test_a_full_disk_leaves_a_run_that_resumes(command, unfinished, tmp_path, monkeypatch, at):
    def full(file):
        if any(unfinished.rglob(f".partial-*-{at}")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert "No space left" in run(*command("map"), "--resume").refusal()
    assert list(contents(unfinished)) == ["checkpoint.npz"]
    run(*command("map"), "--resume").succeeded()
    assert_same_as_unbroken(command, "map", tmp_path)


def test_an_interrupted_replacement_keeps_the_old_fit(command, interrupt, tmp_path):
    run(*command("--method map --draws 10")).succeeded()
    interrupt(5)
    assert run(*command("map"), "--overwrite").status == 130
    assert draws_in(tmp_path / "broken").shape[1] == 10
    run(*command("map"), "--overwrite", "--resume").succeeded()
    assert_same_as_unbroken(command, "map", tmp_path)
