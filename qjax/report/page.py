"""report.html: a fit's findings, figures and tables in one file that needs no network."""

import io
import re
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG

from qjax import __version__
from qjax.analyses.overview import Overview
from qjax.analyses.split import OPENING
from qjax.report.plots import PLOTS, parts_of, plot
from qjax.report.style import styled
from qjax.report.words import percent, sentences, station_table
from qjax.results.convergence import APPROXIMATE, has_converged, is_a_handful, verdict
from qjax.results.fit import sections
from qjax.tables import printable


def render(overview: Overview) -> str:
    """The page."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["printable"] = lambda value: printable(str(value))
    environment.filters["percent"] = percent
    template = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    estimates, usage = overview.estimates, overview.usage
    converged = has_converged(estimates.network, estimates.posterior, estimates.summary)
    total = usage.waiting.sum() + usage.service.sum()
    return environment.from_string(template).render(
        **overview._asdict(),
        version=__version__,
        source=Path(estimates.log.source).name,
        approximate=APPROXIMATE if estimates.posterior.method == "map" else None,
        unconverged=None if converged else verdict(estimates.posterior),
        handful=is_a_handful(estimates.posterior),
        doubts=[sentence for sentence in overview.warnings if sentence.startswith(OPENING)],
        findings=sentences(estimates, usage),
        waiting=percent(usage.waiting.sum() / total if total else np.nan),
        stations=station_table(estimates, usage),
        sections=sections(estimates.summary, estimates.time_unit),
        figures={
            name: _svg(overview, name)
            for name in PLOTS
            if (name != "day" or overview.day is not None) and not is_a_handful(estimates.posterior)
        },
    )


def _svg(overview: Overview, name: str) -> str:
    """A figure as an element of the page. Matplotlib escapes its text."""
    file = io.StringIO()
    with styled():
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure = plot(name, *(getattr(overview, part) for part in parts_of(name)))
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
