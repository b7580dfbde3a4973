"""What the scripts for the paper's three examples share: options, fits, tables and figures."""

import argparse
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import qjax
from qjax.runtime.devices import cache_compilations

MODELS = Path(__file__).parent / "models"


def parser_for(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("out") / name, metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="a small run, too short to rely on")
    parser.add_argument("--seed", type=int, default=0)
    return parser


def run(main: Callable[[argparse.Namespace], None], parser: argparse.ArgumentParser) -> None:
    args = parser.parse_args()
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    qjax.use_all_cores()
    cache_compilations()
    try:
        main(args)
    except qjax.InputError as error:
        parser.exit(2, f"{error}\n")
    print(f"\nThe tables, figures and fits are in {args.out}.", file=sys.stderr)


def fit(
    args: argparse.Namespace, name: str, model: qjax.Model, log: Any, **options: Any
) -> qjax.Fit:
    """Fit into a folder of its own under --out."""
    if args.quick:
        options |= {"draws": 200, "warmup": 200}
    return qjax.fit(
        model, log, args.out / name, seed=args.seed, overwrite=True, report=False, **options
    )


def draws_of(found: qjax.Fit, kind: str = "service_rate") -> pd.DataFrame:
    """A column for each parameter of one kind, and a row for each chain and draw."""
    series = found.draws["posterior"][kind].to_series()
    return series.unstack(-1)[series.index.unique(-1)]


def efficiency(found: qjax.Fit) -> dict[str, float]:
    """The time spent on the kept draws, and the ESS of the service rates."""
    seconds = json.loads((found.folder / "run.json").read_text())["seconds"]["sample"]
    ess = found.summary.query("parameter == 'service_rate'")["ess_bulk"]
    return {
        "seconds": seconds,
        "mean ESS": ess.mean(),
        "least ESS": ess.min(),
        "least ESS/s": ess.min() / seconds,
    }


def show(title: str, table: pd.DataFrame, path: Path, digits: int = 3) -> None:
    """Print a table and save it."""
    print(f"\n{title}\n{table.to_string(float_format=f'{{:.{digits}f}}'.format, na_rep='')}")
    table.to_csv(path)


def intervals(axes: Axes, table: pd.DataFrame, title: str) -> None:
    """Our means and the published ones, each with two sds on either side."""
    for shift, prefix, label in ((-0.15, "", "qjax"), (0.15, "paper ", "paper")):
        rows = [row + shift for row in range(len(table))]
        error = 2 * table[f"{prefix}sd"]
        axes.errorbar(table[f"{prefix}mean"], rows, xerr=error, fmt="o", ms=4, label=label)
    axes.set_yticks(range(len(table)), table.index)
    axes.set(xlabel=title, ylim=(len(table) - 0.5, -0.5))


def figure(width: float, height: float, title: str) -> Figure:
    made = Figure(figsize=(width, height), dpi=130, layout="constrained")
    made.suptitle(title)
    return made
