"""Short runs of the benchmarks. They check what is reported, and never how fast it was."""

import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

from tests.commands import ROOT

pytestmark = pytest.mark.slow
# 4,000 independent draws, which it says took 2 seconds.
PEER = """
import sys, numpy
draws = numpy.random.default_rng(0).normal(size=(4000, 2))
numpy.savetxt(sys.argv[-1], draws, delimiter=",", header="a,b", comments="")
print("Warming up.\\n2.0")
"""


def benchmark(name, *options):
    command = sys.executable, ROOT / "benchmarks" / name, "--quick", *options
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_speed():
    printed = benchmark("speed.py", "--peer", shlex.join([sys.executable, "-c", PEER]))
    figures = re.search(r"(?m)^peer 1(.*)", printed)[1].replace(",", "").split()
    ess = array_stats.ess(np.random.default_rng(0).normal(size=(4000, 2)).T[:, None]).min()
    assert [float(figure) for figure in figures[:4]] == pytest.approx([4000, ess, 2, ess / 2], 1e-3)
    for name in ("baseline", "gibbs, sampling", "exact, sampling", "exact, whole command"):
        assert re.search(rf"(?m)^{name} +\d", printed)
    shares = re.findall(r"Useful share .*: (\d+)%", printed)
    assert [0 < int(share) <= 100 for share in shares] == [True, True]


def test_scaling(tmp_path):
    assert "The ratio of each size" in benchmark("scaling.py", "--out", tmp_path)
    tasks = pd.read_csv(tmp_path / "tasks.csv")
    assert tasks["tasks"].tolist() == pytest.approx([100, 1000] * 2, rel=0.3)
    assert len(pd.read_csv(tmp_path / "load.csv")) == 2
    assert len(pd.read_csv(tmp_path / "shifts.csv")) == 1
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")


def test_crowded():
    printed = benchmark("crowded.py")
    assert "sweeps: by the number of tasks" in printed
    for start in (
        "server: ",
        "sharing: ",
        "three: ",
        "doctor: ",
        "clamped sweeps ",
        "moves on tasks ",
        "ps ",
    ):
        assert re.search(rf"(?m)^{start} *\d", printed)


def test_laws():
    assert len(re.findall(r"(?m)^steady, \w+: \d+ s", benchmark("laws.py"))) == 2


def test_recorded():
    printed = benchmark("recorded.py", "--parts", "fifty")
    assert len(re.findall(r"(?m)^fifty, \w+: checked in .* The mean is [45]\.", printed)) == 2


def test_days():
    assert re.search(r"(?ms)^helpline: fitted in .*^staff: \d+ s.*^16:00 +\d", benchmark("days.py"))


def test_many():
    assert re.search(r"(?s)is [\d.]+ times as fast.*Of its 48 95% intervals", benchmark("many.py"))


def test_gpu_needs_few_packages():
    """It must run on a borrowed machine, where qjax's other dependencies may be missing."""
    absent = (
        "pyarrow tqdm charset_normalizer xarray h5netcdf blackjax arviz_stats matplotlib jinja2"
    )
    script = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({absent.split()}));"
        f"sys.argv[1:] = ['--quick']; runpy.run_path({str(ROOT / 'benchmarks' / 'gpu.py')!r}, "
        "run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "layouts agree" in done.stdout
    assert len(re.findall(r"(?m)^Gibbs step .* 1 +1 +\S+$", done.stdout)) == 2
