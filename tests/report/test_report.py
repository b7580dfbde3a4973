"""The report, in a real browser with no network, and its figures."""

import dataclasses
import io
import shutil
import subprocess
import sys

import matplotlib
import pandas as pd
import pytest

import qjax
from qjax.report.plots import PLOTS
from tests.results.fits import ODD_CLASSES, clinic, made_up_fit, single, tandem

pytestmark = pytest.mark.filterwarnings("error::UserWarning:qjax.report.page")

# Pairs of texts in one figure that overlap, and texts that leave their figure or the page.
LAYOUT_FAULTS = """() => {
  const faults = [];
  if (document.documentElement.scrollWidth > innerWidth) faults.push('the page scrolls sideways');
  for (const svg of document.querySelectorAll('svg')) {
    const frame = svg.getBoundingClientRect();
    const texts = [...svg.querySelectorAll('text')]
      .map(t => [t.textContent, t.getBoundingClientRect()]);
    texts.forEach(([name, a], index) => {
      if (a.left < frame.left || a.right > frame.right
          || a.top < frame.top || a.bottom > frame.bottom)
        faults.push(`${name} is cut off`);
      for (const [other, b] of texts.slice(0, index))
        if (Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
            && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 1)
          faults.push(`${name} overlaps ${other}`);
    });
  }
  return faults;
}"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    programs = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if not (program := next(filter(None, programs), None)):
        pytest.skip("install Chromium to test the report in a browser")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


def opened(browser, fit, folder):
    """The report of a fit, which must load alone, with no message and no fault in its layout."""
    fit.save(folder)
    page = browser.new_context(offline=True, viewport={"width": 1100, "height": 800}).new_page()
    events = []
    for kind in ("console", "pageerror", "dialog", "request"):
        page.on(kind, lambda event: events.append(getattr(event, "url", event)))
    page.goto(address := (folder / "report.html").as_uri())
    assert events == [address]
    assert page.locator("script, img, iframe").count() == 0
    assert page.locator("svg").count() == len(PLOTS.keys() - {"day"})  # These models have no day.
    assert page.evaluate(LAYOUT_FAULTS) == []
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 400
    return page


@pytest.mark.slow
def test_one_class(browser, tmp_path):
    model = tandem(rate_order=[["a", "b"]], time_unit="min")
    log, hidden = qjax.simulate(model, horizon=12_000, seed=0, hidden=True)
    page = opened(browser, made_up_fit(model, log), tmp_path)
    findings = page.inner_text("#findings")
    assert "The bottleneck is a," in findings and "chosen at random" in findings
    shown = float(page.inner_text(".tiles div:has-text('was waiting') b").rstrip("%"))
    truth = 100 * hidden["waiting"].sum() / (hidden["leave"] - hidden["enter"]).sum()
    assert shown == pytest.approx(truth, abs=3)
    assert "report" in qjax.load_fit(tmp_path).posterior.seconds


@pytest.mark.slow
def test_fourteen_classes(browser, models, tmp_path):
    model = qjax.load_model(models / "feedback.toml")
    page = opened(browser, made_up_fit(model, qjax.simulate(model, realizations=150)), tmp_path)
    assert "The bottleneck is doctor" in page.inner_text("#findings")
    assert all(name in page.text_content("#figure-posteriors") for name in model.classes)


def test_odd_names_stay_text(browser, tmp_path):
    model = clinic([*ODD_CLASSES, "a very long name " * 5 + "indeed"])
    fit = made_up_fit(model, qjax.simulate(model, horizon=300), method="map", chains=1)
    page = opened(browser, fit, tmp_path)
    for where in ("#figure-posteriors", "#figure-predictive", "#estimates table"):
        assert all(name in page.text_content(where) for name in ODD_CLASSES)
    assert "approximate" in page.inner_text("#findings")


@pytest.mark.slow
def test_loops_and_a_single_draw(browser, tmp_path):
    names = ["<b>front</b>", "$lab$", "病棟"]
    model = qjax.Model(
        stations={name: {"rate": 4.0} for name in names},
        routes={"entry": names[0]}
        | {n: dict.fromkeys(names, 0.15) | {"exit": 0.55} for n in names},
        values={"arrival_rate": 0.3},
    )
    fit = made_up_fit(model, qjax.simulate(model, horizon=40), chains=1, draws=1)
    drawn = opened(browser, fit, tmp_path).text_content("#figure-network")
    assert all(name in drawn for name in names) and drawn.count("15%") == 9


@pytest.mark.parametrize("rows", [[(1.0, 2.0)], [(None, 2.0), (1.0, None)]])
def test_a_tiny_log_has_a_report(rows, tmp_path):
    model = dataclasses.replace(single(discipline="delay"), window_start=0, window_end=3)
    made_up_fit(model, pd.DataFrame(rows, columns=["arrival", "departure"])).report(tmp_path / "r")
    assert "There is no bottleneck" in (tmp_path / "r").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:.*Nothing arrived")
def test_a_log_with_no_watched_stay_has_a_report(tmp_path):
    log = pd.DataFrame({"arrival": [None], "departure": [1.03]})
    made_up_fit(tandem(), log).report(tmp_path / "r")
    assert "no time in the network" in (tmp_path / "r").read_text(encoding="utf-8")


def test_figures_leave_matplotlib_as_it_was():
    model = clinic(["$x$", r"$\nonsense$"])
    fit, before = made_up_fit(model, qjax.simulate(model, horizon=60)), matplotlib.rcParams.copy()
    for name in PLOTS:
        figure = fit.plot(name)
        figure.savefig(io.BytesIO(), format="png", dpi=30)
        assert figure.axes and figure.canvas.manager is None
    assert matplotlib.rcParams.copy() == before
    with pytest.raises(qjax.InputError, match="Did you mean 'traces'"):
        fit.plot("trace")


def test_a_figure_of_the_draws_draws_no_path_and_simulates_nothing(monkeypatch):
    fit = made_up_fit(single(), pd.DataFrame({"arrival": [1.0], "departure": [2.0]}))
    for name in ("drawn_paths", "predictive_check"):
        monkeypatch.delattr(f"qjax.analyses.overview.{name}")
    for name in ("posteriors", "correlations", "traces", "autocorrelations"):
        fit.plot(name)
    assert "warnings" not in vars(fit)


@pytest.mark.slow
def test_opening_a_fit_and_predicting_import_nothing_heavy():
    code = (
        "import sys, qjax\n"
        "qjax.load_fit; print({'jax', 'matplotlib', 'numba'} & set(sys.modules))\n"
        "qjax.predict; print({'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["set()"] * 2
