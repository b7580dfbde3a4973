"""Timing a command in a process of its own, for the benchmarks beside this file."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from qjax.runtime.devices import cores

MODELS = Path(__file__).parent.parent / "scripts" / "models"
MEBIBYTE = 2 ** (20 if sys.platform == "darwin" else 10)  # in the unit of a peak resident set
# A child's peak memory starts from its parent's, so a small process stands in between.
_METER = """
import os, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(f"\\n{time.perf_counter() - began} {usage.ru_utime + usage.ru_stime} {usage.ru_maxrss}")
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Cost(NamedTuple):
    """What a command took, from the start of its process to its exit."""

    seconds: float
    cpu_seconds: float
    mebibytes: float  # the peak resident set
    output: str


class Fitted(NamedTuple):
    """A `qjax fit`, and what it left."""

    cost: Cost
    run: dict[str, Any]
    summary: pd.DataFrame

    @property
    def ess(self) -> float:
        """The smallest bulk ESS of a service rate."""
        rates = self.summary[self.summary["parameter"] == "service_rate"]
        return float(rates["ess_bulk"].min(skipna=False))

    @property
    def outcome(self) -> str:
        """Two sentences on what it cost and how far it got."""
        return (
            f"{self.cost.seconds:.0f} s, {self.cost.mebibytes:,.0f} MiB, stopped by "
            f"'{self.run['diagnostics']['stopped']}'. Over all unknowns the smallest ESS is "
            f"{self.summary['ess_bulk'].min():,.0f} and the largest R-hat "
            f"{self.summary['r_hat'].max():.3f}."
        )


def measure(*command: object) -> Cost:
    """Run a command, which must succeed."""
    words = [str(word) for word in command]
    done = subprocess.run(
        [sys.executable, "-S", "-c", _METER, *words], capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(f"{' '.join(words)} failed:\n{done.stderr}")
    output, _, last = done.stdout.rstrip().rpartition("\n")
    seconds, cpu_seconds, peak = map(float, last.split())
    return Cost(seconds, cpu_seconds, peak / MEBIBYTE, output)


def qjax(*words: object) -> Cost:
    """Run a command of qjax."""
    return measure(sys.executable, "-m", "qjax", *words)


def simulate(model: Path, log: Path, realizations: int, horizon: float) -> Path:
    """Write a simulated log, and return its path."""
    size = "--realizations", realizations, "--horizon", horizon
    qjax("simulate", model, *size, "--seed", 1, "--out", log)
    return log


def fit(model: Path, log: Path, out: Path, *options: object) -> Fitted:
    """Run `qjax fit`."""
    cost = qjax("fit", model, log, "--out", out, "--overwrite", *options)
    run = json.loads((out / "run.json").read_text(encoding="utf-8"))
    return Fitted(cost, run, pd.read_csv(out / "summary.csv"))


def machine() -> str:
    """A line that says where the figures were measured."""
    info, name = Path("/proc/cpuinfo"), platform.processor() or platform.machine()
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            name = line.partition(":")[2].strip()
    return (
        f"{cores()} cores of {name}, Python {platform.python_version()}, "
        f"load average {os.getloadavg()[0]:.1f} at the start."
    )


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table with three significant digits, or whole numbers."""

    def number(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    print(f"\n{title}\n{table.to_string(float_format=number, na_rep='')}", flush=True)
