"""Fixtures shared by all tests."""

import gc
import os
import re
from pathlib import Path

import jax
import jaxlib
import pytest
from hypothesis import HealthCheck, settings

from qjax.runtime import devices
from tests import commands

# Each worker of pytest-xdist keeps to one core, with its children. Otherwise each would start
# threads and compile kernels for every core, and they would only get in each other's way.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})
# XLA's older emitters compile these small kernels in half the time. An unknown flag is fatal, so
# it is given only to a version that is known to have it.
if jaxlib.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
# Compiling makes millions of objects, which the collector would otherwise walk again and again.
gc.set_threshold(200_000, 20, 20)

# The tests keep to the CPU, unless JAX_PLATFORMS asks for more.
if "JAX_PLATFORMS" not in os.environ:
    os.environ["JAX_PLATFORMS"] = "cpu"
    jax.config.update("jax_platforms", "cpu")

# As every command does, so that no test depends on whether a command ran before it.
devices.use_all_cores()
devices.cache_compilations()

settings.register_profile(
    "qjax", deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("qjax")


# The folders and files whose tests do without the path sampler, but for those named below. Those
# that need the lattice come last.
WITHOUT_PATHS = (
    *("/logs/", "/model/", "/reference/", "/test_engine", "/test_simulate", "/test_ffbs"),
    *("/test_predict", "/kernels/", "/test_likelihood", "/lattice/", "/recorded/"),
)
WITH_PATHS = re.compile("kept_with_the_fit|starter_model_explains")

# Slow tests that take minutes. They go first, or one worker would be left with them at the end.
LONGEST = re.compile(
    r"near_their_limit|twice_the_load|other_two_networks|gibbs_gives_tables|calibrat|cover_on_logs_cut"
)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Each of two workers starts on one half of the tests.

    The first compiles the samplers while the second runs tests that do not need them, so that they
    are compiled once.
    """
    plain = [item for item in items if not WITH_PATHS.search(item.name)]
    free = dict.fromkeys(item for part in WITHOUT_PATHS for item in plain if part in item.nodeid)
    rest = [item for item in items if item not in free]
    rest.sort(key=lambda item: (not LONGEST.search(item.name), "contract" not in item.nodeid))
    half = len(items) // 2
    items[:] = [*rest[:half], *free, *rest[half:]]


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """Many tests call kernels directly, and so pass by the places where qjax makes room."""
    devices.make_room_to_compile()


@pytest.fixture(scope="session")
def models():
    """The folder of the paper's networks."""
    return Path(__file__).parent.parent / "scripts" / "models"


@pytest.fixture(scope="session")
def cases():
    """The folder of small logs that each show one kind of fault, with their models."""
    return Path(__file__).parent / "cases"


@pytest.fixture(scope="session")
def data():
    """The folder of other people's logs, which are not part of this project."""
    folder = os.environ.get("QJAX_DATA") or Path(__file__).parents[2] / "shared" / "data"
    if not Path(folder).is_dir():
        pytest.skip("set QJAX_DATA to the folder of the published logs to run this test")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    """The model file of `tests.commands`, and a log of about 200 tasks from it."""
    folder = tmp_path_factory.mktemp("inputs")
    model, log = folder / "model.toml", folder / "log.csv"
    model.write_text(commands.MODEL)
    commands.run("simulate", model, "--realizations", 12, "--seed", 5, "--out", log).succeeded()
    return model, log
