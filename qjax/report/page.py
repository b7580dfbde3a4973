"""report.html: a fit's findings, figures and tables in one file that needs no network."""

import io
import re
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG

from qjax import __version__
from qjax.analyses.findings import percent, sentences, station_table
from qjax.report.plots import PLOTS, styled
from qjax.results.summary import APPROXIMATE, sections
from qjax.tables import printable

if TYPE_CHECKING:
    from qjax.results.fit import Fit


def render(fit: "Fit") -> str:
    """The page."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["printable"] = lambda value: printable(str(value))
    template = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    usage, log = fit._usage, fit.log
    check = fit.predictive_check()
    chains, draws, _ = fit.posterior.theta.shape
    total = usage.waiting.sum() + usage.service.sum()
    worst = usage.bottleneck
    return environment.from_string(template).render(
        version=__version__,
        source=Path(log.source).name,
        fit=fit,
        tasks=len(log.tasks),
        realizations=len(log.realizations),
        chains=chains,
        draws=draws,
        approximate=APPROXIMATE if fit.method == "map" else None,
        findings=sentences(fit, usage),
        bottleneck=None if worst is None else fit.network.stations[worst],
        busy=None if worst is None else percent(usage.busy[:, worst].mean()),
        waiting=percent(usage.waiting.sum() / total if total else np.nan),
        measured=usage.tasks,
        stations=station_table(fit, usage),
        estimates=sections(fit.summary, fit.time_unit),
        flagged=bool(check["flagged"].any()),
        replayed=len(fit._replicates.observed),
        replicates=len(fit._replicates.simulated),
        figures={name: _svg(fit, name) for name in PLOTS},
    )


def _svg(fit: "Fit", name: str) -> str:
    """A figure as an element of the page. Matplotlib escapes its text."""
    file = io.StringIO()
    with styled():
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure = PLOTS[name](fit)
        # While a figure has a layout engine, saving it draws it twice.
        FigureCanvasSVG(figure)
        if figure.axes and (engine := figure.get_layout_engine()):
            figure.set_dpi(72)
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(file, format="svg", metadata=metadata)
    text = file.getvalue()
    box = re.findall(r'viewBox="([^"]*)"', text)[0]
    body = text[text.index(">", text.index("<svg")) + 1 :]
    # All figures share one document, in which no id may repeat.
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    body = re.sub(r"<[^>]*>", lambda tag: _own_ids(tag[0], name), body)
    body = re.sub(r"<style.*?</style>", "", body, flags=re.DOTALL)
    return f'<svg viewBox="{box}" role="img" aria-label="{name}">{body}'


def _own_ids(tag: str, name: str) -> str:
    tag = re.sub(r'( id="|href="#|url\(#)', rf"\1{name}-", tag)
    # A hundredth of a point is finer than any screen, and halves the file.
    return re.sub(r"(\.\d\d)\d+", r"\1", tag) if tag.startswith("<path") else tag
