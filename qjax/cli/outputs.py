"""The files that the commands write, which are checked before any work is done."""

import csv
import re
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from qjax.errors import InputError
from qjax.files import decoded
from qjax.logs.log import EVENT_COLUMNS
from qjax.model.reader import MAX_BYTES
from qjax.results.guards import spare_inputs, spare_others
from qjax.tables import escape

PLOT_MARK = "Drawn by qjax"
# How each file begins, in every release; so a script may be run twice.
_RECONSTRUCTED = ["realization,task,station,p_visited,", "realization,time,station,"]
# Released scripts may let these take each other's place, as all can be made again.
_RESULTS = [
    *_RECONSTRUCTED,
    *("measure,station,class,mean,", "measure,station,realization,period,", "rank,fit,elpd,"),
]
_MARKS = {
    ("simulate", "out"): [",".join(EVENT_COLUMNS)],
    ("simulate", "hidden"): ["realization,task,class,station,stage,enter,"],
    ("reconstruct", "out"): _RECONSTRUCTED,
    ("staff", "out"): [*_RESULTS, "station,period,servers,service_level,"],
    **{(command, "out"): _RESULTS for command in ("predict", "backtest", "compare")},
}


def check_outputs(args: Namespace, inputs: Iterable[str]) -> None:
    """Refuse any output of a command that would lose a file."""
    outputs = {key: out for key in ("out", "hidden", "plot") if (out := getattr(args, key, None))}
    plot, sources = outputs.get("plot"), [Path(name) for name in inputs]
    if plot and (Path(plot).suffix.lower() not in (".svg", ".png", ".pdf") or plot == args.out):
        raise InputError(f"--plot {plot} must be a file of its own, ending in .svg, .png or .pdf.")
    for key, out in outputs.items():
        spare_inputs(out, [*sources, *(rota for model in sources for rota in rotas_of(model))])
        marks = _MARKS.get((args.command, key), [PLOT_MARK])
        spare_others(out, [mark.encode() for mark in marks], args.overwrite)


def spare_further_columns(args: Namespace, columns: Iterable[str]) -> None:
    """A log that begins like a simulated one is not one, if it has columns of its own."""
    if Path(args.out).is_file():
        with open(args.out, encoding="utf-8-sig", errors="replace") as file:
            header = next(csv.reader([file.readline(100_000).replace("\0", "")]), [])
        if set(header) - {*map(escape, columns), "outcome"}:
            spare_others(args.out, [], args.overwrite)


def rotas_of(model: Path) -> list[Path]:
    """The files that a model file names."""
    with suppress(OSError):
        if model.is_file() and model.stat().st_size <= MAX_BYTES:
            names = re.findall(r"""\bfile *= *["']([^"'\n]+)""", decoded(model.read_bytes()))
            return [model.parent / Path(name).expanduser() for name in names]
    return []
