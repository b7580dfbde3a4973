"""Predict queues and times for a fitted network, and for changed arrivals, speeds or servers."""

import argparse

from qjax.cli.inputs import add_whole
from qjax.cli.simulate import by_name
from qjax.errors import InputError


def add(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the folder of a fit")
    parser.add_argument("--out", metavar="FILE", help="write every measure to this CSV file")
    for flag, form, text in (
        ("--arrivals", "[CLASS=]FACTOR", "multiply the arrival rates, of all classes or of one"),
        ("--speed", "STATION=FACTOR", "multiply a station's service rates"),
        ("--servers", "STATION=N", "set a station's number of servers"),
    ):
        parser.add_argument(
            flag, action="append", default=[], metavar=form, help=f"{text} (repeatable)"
        )
    add_whole(parser, "--draws N", "the most posterior draws to use", default=2000)
    parser.add_argument(
        "--effort",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="simulate this many times longer where no formula is exact (default 1)",
    )
    add_whole(parser, "--seed S", default=0)


def run(args: argparse.Namespace) -> None:
    from qjax.analyses.predict.table import predict
    from qjax.analyses.predict.text import describe
    from qjax.results.folders import protect
    from qjax.runtime.devices import cache_compilations
    from qjax.tables import write_csv

    if args.out:
        protect(args.folder, args.out)
    cache_compilations()
    table = predict(
        args.folder,
        arrivals=_arrivals(args.arrivals),
        speed=by_name(args.speed, "--speed"),
        servers=by_name(args.servers, "--servers"),
        draws=args.draws,
        effort=args.effort,
        seed=args.seed,
    )
    if args.out:
        write_csv(table, args.out)
    print(describe(table))
    print(f"\nEvery measure is in {args.out}" if args.out else "\n--out FILE writes every measure.")


def _arrivals(settings: list[str]) -> float | dict[str, float]:
    if all("=" in setting for setting in settings):
        return by_name(settings, "--arrivals", "CLASS")
    if len(settings) > 1:
        raise InputError("--arrivals takes one FACTOR for all classes, or CLASS=FACTOR for each.")
    try:
        return float(settings[0])
    except ValueError:
        raise InputError(
            f"--arrivals {settings[0]!r} must be a factor, such as 1.2 for 20% more arrivals."
        ) from None
