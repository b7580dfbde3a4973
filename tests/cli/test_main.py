"""What all commands share: help, refusals, warnings and progress."""

import io
import os
import sys
from pathlib import Path

import pytest

import qjax
from qjax.cli.arguments import COMMANDS
from qjax.runtime import runner as progress
from tests.commands import finish, run, start


@pytest.mark.smoke
def test_help_loads_no_numerical_library():
    first = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    ran = finish(start("--help", first=first)).succeeded()
    assert all(command in ran.out for command in COMMANDS)
    assert "qjax.cli.arguments" in ran.err.split()
    assert not {"jax", "numpy", "pandas", "numba"} & set(ran.err.split())


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help(command):
    assert run(command, "--help").succeeded().out.startswith(f"usage: qjax {command}")


def test_the_version():
    assert run("--version").succeeded().out == f"qjax {qjax.__version__}\n"


def test_no_command_lists_them():
    ran = run()
    assert ran.status == 2
    assert "reconstruct" in ran.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fitt", "Did you mean 'fit'?"),
        ("fit m.toml log.csv", "--out"),
        ("fit m.toml log.csv --out o --chain=3", "Did you mean '--chains'?"),
        ("fit m.toml log.csv --out o --draws many", "'many'"),
        ("fit m.toml log.csv --out o --method nuts", "'nuts'"),
        ("check m.toml my log.csv", "'log.csv' is one argument too many"),
        ("--verbose demo", "no option '--verbose'"),
    ],
)
def test_a_wrong_command_line_gets_one_line(words, message):
    ran = run(*words.split())
    assert message in ran.refusal()
    assert ran.err.count("\n") == 1


@pytest.mark.smoke
def test_every_public_name_loads():
    for name in qjax.__all__:
        assert getattr(qjax, name).__doc__, name
    assert not hasattr(qjax, "no_such_name")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_output_to_a_full_disk_is_refused(inputs):
    with open("/dev/full", "w") as full:
        assert "No space left" in finish(start("init", inputs[1], stdout=full)).refusal()


def test_a_closed_pipe_ends_a_command_quietly(inputs):
    reader, writer = os.pipe()
    os.close(reader)
    ran = finish(start("init", inputs[1], stdout=writer))
    os.close(writer)
    assert (ran.status, ran.err) == (141, "")


@pytest.mark.slow
def test_a_compilation_that_was_cut_short_is_dropped_quietly(tmp_path):
    first = (
        "import qjax.cli.commands as commands\n"
        "def run(args):\n"
        "    import jax, qjax.runtime.devices as devices\n"
        "    devices.cache_compilations()\n"
        "    print(jax.jit(lambda x: x + 1)(2))\n"
        "commands.demo = run"
    )
    env = {"QJAX_CACHE": str(tmp_path)}
    finish(start("demo", first=first, env=env)).succeeded()
    (entry,) = (tmp_path / "jax").iterdir()
    whole = entry.read_bytes()
    entry.write_bytes(whole[:20])
    assert finish(start("demo", first=first, env=env)) == (0, "3\n", "")
    assert entry.stat().st_size > len(whole) / 2


def test_progress_in_a_file_is_a_few_plain_lines(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    bar = progress.Progress("Sampling")
    bar.expect(3000)
    for _ in range(300):
        now[0] += 1
        bar.advance(10)
    bar.close()
    lines = capsys.readouterr().err.split("\n")
    assert lines[:2] == ["Sampling...", "Sampling: 100 of 3,000 after 10 s"]
    assert len(lines) < 10


def test_progress_on_a_terminal_is_a_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    bar = progress.Progress("Sampling")
    bar.advance(500)
    bar.expect(2000)
    bar.close()
    assert "\rSampling:  25%|" in sys.stderr.getvalue()
    assert "\n" not in sys.stderr.getvalue()
