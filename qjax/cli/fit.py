"""Infer a model's rates and routing from a log."""

import argparse
import os
import sys
from typing import TYPE_CHECKING

from qjax.cli.inputs import add_inputs, add_whole, read_inputs

if TYPE_CHECKING:
    from qjax.api.fit import Fit

_KEYWORDS = (
    *("method", "chains", "draws", "warmup", "seed", "clamp", "omega", "max_states"),
    *("time_limit", "set_aside", "resume", "overwrite", "report"),
)


def add(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add(
        "--method",
        choices=["auto", "exact", "gibbs", "map"],
        default="auto",
        help="exact sums the hidden paths out, gibbs samples them, and map is a quick "
        "approximation (default: auto, which picks one and says why)",
    )
    add_whole(parser, "--chains N", default=4)
    add_whole(
        parser,
        "--draws N",
        "kept in each chain, exactly (default: until R-hat and ESS are adequate)",
    )
    add_whole(parser, "--warmup N", "iterations before those (default: by method)")
    add("--time-limit", type=float, metavar="SECONDS", help="without --draws (default 540)")
    add_whole(parser, "--seed S", default=0)
    add("--clamp", type=float, metavar="P", help="gibbs: the chance of clamping a node (default 0)")
    add("--omega", type=float, metavar="FACTOR", help="gibbs: the dominating rate (default 2)")
    add_lattice_options(parser)
    add("--resume", action="store_true", help="continue the run in DIR")
    add_folder_options(parser)
    add_inputs(parser)
    add = parser.add_argument_group("several machines (run the command on each)").add_argument
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", type=int, metavar="N", help="how many there are")
    add("--process-id", type=int, metavar="I", help="this one, from 0")


def add_lattice_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `fit` and `check` share."""
    add_whole(
        parser,
        "--max-states N",
        "sample the paths of busy periods with more states in one gap (default 5000)",
    )
    parser.add_argument(
        "--set-aside",
        action="store_true",
        help="leave out the busy periods that the model cannot explain, and say how many",
    )


def add_folder_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `fit` and `demo` share."""
    parser.add_argument("--overwrite", action="store_true", help="replace a finished fit in DIR")
    parser.add_argument("--no-report", dest="report", action="store_false", help="skip report.html")


def run(args: argparse.Namespace) -> None:
    from qjax.runtime import devices

    devices.use_all_cores()
    devices.cache_compilations()
    devices.join(args.coordinator, args.processes, args.process_id)
    if args.coordinator:
        _keep_native_code_off_stdout()
    from qjax.api.fitting import fit

    found = fit(*read_inputs(args), args.out, **{name: getattr(args, name) for name in _KEYWORDS})
    if devices.is_leader():
        print(found)
        point_to_folder(found)


def _keep_native_code_off_stdout() -> None:
    """JAX's collectives announce each connection there, among the results."""
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def point_to_folder(found: "Fit") -> None:
    """Say where the results are."""
    from qjax.results.folders import REPORT

    assert found.folder is not None
    report = found.folder / REPORT
    advice = f" Open {report} in a browser." if report.exists() else ""
    sys.stdout.flush()
    print(f"\nThe results are in {found.folder}.{advice}", file=sys.stderr)
