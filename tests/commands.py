"""Running qjax as its users do, and a small network to run it on."""

import contextlib
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qjax.cli import main

ROOT = Path(__file__).parent.parent
MODEL = """
classes = ["mild", "severe"]
observed_fraction = 0.3
window_start = 0
window_end = 20

[stations.desk]
discipline = "ps"
shared_rate = true
[stations.lab]
discipline = "ps"

[routes]
entry = "desk"
desk = ["exit", "lab"]
lab = "exit"

[values]
arrival_rate = { mild = 0.5, severe = 0.4 }
service_rate = { desk = 1.6, lab = { mild = 1.5, severe = 0.9 } }
routing.desk = { exit = 0.3, lab = 0.7 }
"""


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    def succeeded(self) -> "Ran":
        assert self.status == 0, self.err
        return self

    def refusal(self) -> str:
        """The one message of a command that exited with 2."""
        assert self.status == 2, self.err
        assert self.err.count("qjax: error: ") == 1
        assert "Traceback" not in self.err
        return self.err.partition("qjax: error: ")[2]


def run(*words) -> Ran:
    """Run a command in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(word) for word in words])
        except SystemExit as leaving:
            status = leaving.code
    return Ran(status, out.getvalue(), err.getvalue())


def start(*words, first: str = "", env=None, **options) -> subprocess.Popen:
    """Start a command in a process of its own, after the Python code `first`."""
    code = f"{first}\nimport sys, qjax.cli\nsys.exit(qjax.cli.main())"
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, words)],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | (env or {}),
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options,
    )


def finish(process: subprocess.Popen) -> Ran:
    """Wait for a process, and end it if it hangs."""
    try:
        out, err = process.communicate(timeout=900)
    finally:
        process.kill()
    return Ran(process.returncode, (out or b"").decode(), (err or b"").decode())


def draws_in(folder: Path) -> np.ndarray:
    with np.load(folder / "fit-draws.npz") as arrays:
        return arrays["theta"]


def run_json(folder: Path) -> dict:
    return json.loads((folder / "run.json").read_text())


def contents(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.iterdir()}
