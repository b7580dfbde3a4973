"""What is too large, too deep, damaged or of the wrong type gets a message, and no traceback."""

import os
import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.cli import commands
from qjax.runtime import cache, compiled
from tests.commands import MODEL, run


def doubled(x):
    return 2 * x


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_truncated_file_of_compiled_code_is_made_again(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_FOLDER", tmp_path)
    assert compiled.compiled(doubled)(1) == 2
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    assert compiled.compiled(doubled)(2) == 4
    mended = compiled.compiled(doubled)
    assert mended(3) == 6 and sum(mended.stats.cache_hits.values()) == 1


def test_the_cache_keeps_what_was_used_last(tmp_path, monkeypatch):
    monkeypatch.setenv("QJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    for name in ("jax", "mine"):
        (tmp_path / name).mkdir()
    for age in range(6):
        (entry := tmp_path / "jax" / f"{age}-cache").write_bytes(bytes(100))
        (folder := tmp_path / f"numba-{age:012}").mkdir()
        for path in (entry, folder):
            os.utime(path, (1e9 - age, 1e9 - age))
    cache.trim_jax()
    cache.trim_numba(folder)
    assert sorted(os.listdir(tmp_path / "jax")) == ["0-cache", "1-cache"]
    kept = {"jax", "mine", *(f"numba-{age:012}" for age in (0, 1, 2, 5))}
    assert set(os.listdir(tmp_path)) == kept


def test_jax_running_out_of_memory(inputs, monkeypatch):
    def exhausted(_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8 TB.")

    monkeypatch.setattr(commands, "simulate", exhausted)
    message = run("simulate", inputs[0], "--out", "x.csv").refusal()
    assert "out of memory" in message and "--realizations" in message
    assert "--max-states" not in message


def test_more_paths_than_memory_holds(inputs, tmp_path):
    assert (
        "at most"
        in run("reconstruct", tmp_path, "--out", tmp_path / "x", "--draws", 10**9).refusal()
    )
    with pytest.raises(qjax.InputError, match="at most"):
        qjax.sample_paths(*inputs, draws=10**9)


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "x = {{ y = 1, {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", '"a b" '])
def test_a_key_of_thousands_of_parts(form, part, tmp_path):
    (path := tmp_path / "deep.toml").write_text(MODEL + form.format(".".join([part] * 2000)))
    with pytest.raises(qjax.InputError, match="line 22 has too many dotted parts"):
        qjax.load_model(path)


@pytest.mark.parametrize(
    "name",
    [
        *("reconstruct", "predict", "staff", "compare", "sample_paths", "simulate", "load_fit"),
        *("load_model", "starter_model", "plot_day"),
    ],
)
def test_an_argument_of_the_wrong_type(inputs, name):
    model = qjax.load_model(inputs[0])
    wrong = [None, 3, [1], qjax.read_log(inputs[1], model)]
    for given in wrong + [model] * (name not in ("predict", "staff", "simulate")):
        with pytest.raises(qjax.InputError):
            getattr(qjax, name)(given)


def test_the_message_says_what_is_wanted(inputs):
    model = qjax.load_model(inputs[0])
    with pytest.raises(qjax.InputError, match=r"needs a fit.*A Model was given"):
        qjax.reconstruct(model)
    with pytest.raises(qjax.InputError, match="path of a folder"):
        qjax.fit(*inputs, model)
    with pytest.raises(qjax.InputError, match="name of a station"):
        qjax.staff(model, station=["desk"])


def test_the_cost_grows_with_the_stations():
    def minutes(size):
        names = [f"s{number}" for number in range(size)]
        routes = {"entry": names, **dict.fromkeys(names, "exit")}
        model = {"stations": {name: {} for name in names}, "routes": routes, "service": "gamma"}
        log = pd.DataFrame(
            {"arrival": 3.1 * np.arange(100), "departure": 3.1 * np.arange(100) + 1.3}
        )
        with warnings.catch_warnings(action="ignore"):
            count, unit = re.search(r"Rough cost: \D*(\d+) (\w+)", qjax.check(model, log)).groups()
        return int(count) / (60 if unit == "seconds" else 1)

    assert minutes(500) > 3 * minutes(2)


@pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
@pytest.mark.slow
def test_no_analysis_gives_an_interval_from_a_handful_of_draws(inputs):
    found = qjax.fit(*inputs, draws=2, progress=False)
    for table in (
        qjax.reconstruct(found, draws=5),
        qjax.predict(found, effort=0.01),
        found.summary,
    ):
        ends = table.filter(regex=r"q(2\.5|5|95|97\.5)$")
        assert ends.size and ends.isna().all(axis=None)
