"""A process that compiles for many shapes never runs out of memory maps."""

import sys
from pathlib import Path

import jax
import pytest

import qjax
from qjax.runtime import devices
from tests.commands import finish, start

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps")

STORED = Path(__file__).parents[1] / "promises" / "format-1"
CALLS = {
    "fit": qjax.fit,
    "Likelihood": qjax.Likelihood,
    "sample_paths": qjax.sample_paths,
    "compare": lambda *_: qjax.compare([STORED / "exact", STORED / "crowded"]),
}
# Two fits compile more than the next one needs. Small maps stand for a hundred earlier fits.
USE_UP_THE_MAPS = """
import mmap, pathlib, resource, qjax
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
qjax.use_all_cores()
qjax.runtime.devices.cache_compilations()
for options in (dict(method="exact"), dict(clamp=0.5)):
    qjax.fit({model!r}, {log!r}, draws=8, warmup=2, progress=False, **options)
used = pathlib.Path("/proc/self/maps").read_bytes().count(b"\\n")
held = [mmap.mmap(-1, 1) for _ in range({limit} - used - 60)]
"""


class Cleared(Exception):
    pass


@pytest.fixture
def limit(monkeypatch, tmp_path):
    """The file of the limit. Clearing raises instead, which spares other tests' compilations."""

    def clear():
        raise Cleared

    monkeypatch.setattr(jax, "clear_caches", clear)
    monkeypatch.setattr(devices, "_MAP_LIMIT", tmp_path / "limit")
    return tmp_path / "limit"


@linux
@pytest.mark.parametrize("name", CALLS)
def test_whatever_compiles_for_a_log_makes_room_first(inputs, limit, name):
    limit.write_text("100\n")
    with pytest.raises(Cleared):
        CALLS[name](*inputs)


@pytest.mark.parametrize("text", ["1048576\n", "", None])
def test_compilations_stay_if_there_is_room_or_no_limit(limit, text):
    if text is not None:
        limit.write_text(text)
    devices.make_room_to_compile()


@linux
@pytest.mark.slow
def test_a_fit_runs_in_a_process_whose_maps_are_used_up(inputs, tmp_path):
    most = int(Path("/proc/sys/vm/max_map_count").read_text())
    if most > 1 << 18:
        pytest.skip("this system allows too many memory maps to use them up")
    first = USE_UP_THE_MAPS.format(model=str(inputs[0]), log=str(inputs[1]), limit=most)
    words = ["--method", "gibbs", "--draws", "8", "--warmup", "2", "--no-report"]
    finish(start("fit", *inputs, "--out", tmp_path, *words, first=first)).succeeded()
