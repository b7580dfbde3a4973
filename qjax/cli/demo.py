"""Simulate a small clinic, fit it, and show the estimates beside the truth."""

import argparse
import shlex
import sys
from itertools import count
from pathlib import Path

from qjax.cli.fit import add_folder_options, point_to_folder
from qjax.cli.inputs import add_whole


def add(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        metavar="DIR",
        help="the folder for the model, the log and the fit (default: a new one, qjax-demo)",
    )
    add_whole(parser, "--seed S", default=0)
    add_folder_options(parser)


def run(args: argparse.Namespace) -> None:
    from qjax.runtime import devices

    devices.use_all_cores()
    devices.cache_compilations()
    from qjax.demo import beside_the_truth, run_demo

    names = (f"qjax-demo-{number}" if number > 1 else "qjax-demo" for number in count(1))
    out = args.out or next(name for name in names if args.overwrite or not Path(name).exists())
    found = run_demo(out, seed=args.seed, overwrite=args.overwrite, report=args.report)
    print(beside_the_truth(found))
    point_to_folder(found)
    what_if = f"qjax predict {shlex.quote(out)} --servers doctors=3 --out what-if.csv"
    print(f"To see what a third doctor would change: {what_if}", file=sys.stderr)
