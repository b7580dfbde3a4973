"""A plain install, far from the checkout, runs every command and method."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata

import pytest

from tests.commands import ROOT, run_json

NUTS = """
import qjax, qjax.samplers.exact.collapsed as collapsed
collapsed.LEAST_EFFICIENCY = 2
found = qjax.fit("fit/demo-model.toml", "log.csv", chains=1, draws=5, warmup=5)
print(found.posterior.diagnostics["sampler"], qjax.__file__)
"""


def test_every_import_is_a_declared_dependency():
    def name(text):
        return re.match(r"[\w.-]+", text)[0].lower().replace("_", "-")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared, providers = set(map(name, project["dependencies"])), metadata.packages_distributions()
    imported = set()
    for path in (ROOT / "qjax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    imported -= {"qjax", *sys.stdlib_module_names}
    assert "jax" in imported
    assert not {module for module in imported if not declared & set(map(name, providers[module]))}


def shell(*words, cwd):
    env = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(words, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    assert "could not be" not in done.stderr
    return done.stdout


@pytest.fixture
def install(tmp_path):
    """Install a requirement, with no extras, into a new environment. Returns its scripts."""
    if not shutil.which("uv"):
        pytest.skip("install uv to test the package")

    def call(requirement):
        shell("uv", "venv", "--python", sys.executable, "env", cwd=tmp_path)
        shell("uv", "pip", "install", "--python", "env", requirement, cwd=tmp_path)
        return tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin")

    return call


@pytest.mark.slow
def test_a_wheel_runs_every_command_and_method(install, tmp_path):
    shell("uv", "build", "--out-dir", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    scripts = install(wheel)

    def qjax(line):
        return shell(scripts / "qjax", *line.split(), cwd=tmp_path)

    assert "intervals hold the truth" in qjax("demo --out fit")
    assert (tmp_path / "fit" / "report.html").exists()
    qjax("simulate fit/demo-model.toml --realizations 10 --seed 1 --out log.csv")
    inputs = "fit/demo-model.toml log.csv"
    assert "[routes]" in qjax("init log.csv")
    assert "It explains the log" in qjax(f"check {inputs}")
    assert float(qjax(f"loglik {inputs}")) < 0
    for method in ("exact", "gibbs", "map"):
        qjax(f"fit {inputs} --method {method} --draws 20 --warmup 5 --out {method} --no-report")
        assert run_json(tmp_path / method)["method"] == method
    qjax(f"fit {inputs} --max-states 4 --draws 20 --warmup 5 --out crowded")
    assert run_json(tmp_path / "crowded")["method"] == "gibbs"
    assert shell(scripts / "python", "-c", NUTS, cwd=tmp_path).startswith(f"nuts {tmp_path}")
    assert "elpd" in qjax("compare exact gibbs")
    for command in ("reconstruct", "predict"):
        qjax(f"{command} exact --out {command}.csv")
        assert "nurse" in (tmp_path / f"{command}.csv").read_text()


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")
def test_a_git_url_runs_the_demo(install, tmp_path):
    scripts = install(f"git+{ROOT.as_uri()}")
    assert "intervals hold the truth" in shell(scripts / "qjax", "demo", cwd=tmp_path)
    assert (tmp_path / "qjax-demo" / "report.html").exists()
