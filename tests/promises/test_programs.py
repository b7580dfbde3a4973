"""Programs written against a release keep working."""

import inspect
import re
from operator import attrgetter

import pytest

import qjax
from tests.commands import run
from tests.promises import release_0_1

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")

# As released in 0.1.0. A later release may add to these, but may change nothing in them.
SIGNATURES = {
    "Fit.plot": "self, name='posteriors'",
    "Fit.predictive_check": "self",
    "Fit.report": "self, path",
    "Fit.save": "self, folder, *, report=True, overwrite=False",
    "Gamma": "shape, rate",
    "Likelihood": "model, log, *, max_states=100000",
    "Likelihood.__call__": "self, values=None",
    "Likelihood.by_realization": "self, values=None",
    "Likelihood.by_stretch": "self, values=None",
    "Model": "*, stations, routes, classes=None, observed_fraction=None, rate_prior=None, "
    "rate_order=(), time_unit=None, window_start=None, window_end=None, values=<factory>, "
    "source='the model'",
    "Model.from_dict": "content, source='the model'",
    "Model.to_dict": "self",
    "Station": "*, discipline='fcfs', servers=1, priority=None, shared_rate=False, rate=None, "
    "rate_prior=None, rate_bounds=None, observed_fraction=None",
    "check": "model, log, *, max_states=None, set_aside=False",
    "compare": "fits, *, max_states=100000",
    "fit": "model, log, out=None, *, method='auto', chains=4, draws=None, warmup=None, seed=0, "
    "clamp=None, omega=None, max_states=None, time_limit=None, set_aside=False, resume=False, "
    "overwrite=False, report=True, progress=True",
    "load_fit": "folder",
    "load_model": "path",
    "predict": "fit, *, arrivals=1.0, speed=None, servers=None, draws=2000, effort=1.0, seed=0",
    "read_log": "source, model, *, columns=None, sheet=None, separator=None, encoding=None, "
    "decimal=None, date_order=None, timezone=None, day_start=None, tick=None",
    "reconstruct": "fit, *, at=None, realization=None, level=0.9, draws=None, seed=0",
    "sample_paths": "source, log=None, values=None, *, draws=1, seed=0",
    "simulate": "model, *, realizations=1, horizon=None, seed=0, values=None, servers=None, "
    "hidden=False",
    "starter_model": "source",
    "use_all_cores": "",
}
READING = "column sheet separator encoding decimal date-order timezone day-start tick"
FLAGS = {
    "check": f"max-states set-aside {READING}",
    "compare": "out max-states",
    "demo": "out seed overwrite no-report",
    "fit": "out method chains draws warmup time-limit seed clamp omega max-states set-aside "
    f"resume overwrite no-report coordinator processes process-id {READING}",
    "init": f"out overwrite {READING}",
    "loglik": f"max-states by {READING}",
    "predict": "out arrivals speed servers draws effort seed",
    "reconstruct": "out at realization level draws seed",
    "simulate": "realizations horizon seed servers out hidden",
}
SLOW = {release_0_1.demo, release_0_1.other_methods}  # They compile kernels of their own.


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("program"))
        release_0_1.prepare()
    return folder


@pytest.mark.parametrize(
    "part",
    [
        pytest.param(part, marks=[pytest.mark.slow] if part in SLOW else [])
        for part in release_0_1.PARTS
    ],
)
def test_a_program_for_the_first_release_runs(folder, part, monkeypatch):
    monkeypatch.chdir(folder)
    # The parts share a folder, and no command but simulate may replace the log that one left.
    (folder / "a.csv").unlink(missing_ok=True)
    part()


def test_the_released_names_are_public():
    released = {name.partition(".")[0] for name in SIGNATURES}
    assert released | {"InputError", "Log", "QjaxWarning"} <= set(qjax.__all__)


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_signature_keeps_its_order_names_and_defaults(name):
    parameters = inspect.signature(attrgetter(name)(qjax)).parameters.values()
    now = {str(p.replace(annotation=p.empty)): p for p in parameters}
    in_order, _, by_name = (
        re.findall(r"\w[^,]*", part) for part in SIGNATURES[name].partition("*")
    )
    ordered = [text for text, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert ordered[: len(in_order)] == in_order
    assert set(by_name) <= set(now)
    for added in set(now) - {*in_order, *by_name}:
        assert "=" in added or added.startswith("*"), f"{added} needs a default"


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_keeps_its_released_flags(command):
    usage = run(command, "--help").succeeded().out.partition("\n\n")[0]
    assert set(FLAGS[command].split()) <= set(re.findall(r"--([a-z-]+)", usage))
