"""Simulate a log from a model's [values]."""

import argparse
from collections.abc import Iterable
from typing import Any

from qjax.cli.inputs import add_whole
from qjax.errors import InputError


def add(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file with a [values] table")
    add_whole(parser, "--realizations K", "independent runs", default=1)
    parser.add_argument(
        "--horizon",
        type=float,
        metavar="T",
        help="when arrivals stop and the network drains (default: the model's window_end)",
    )
    add_whole(parser, "--seed S", default=0)
    parser.add_argument(
        "--servers",
        action="append",
        default=[],
        metavar="STATION=N",
        help="the count for a station that reads its servers from a log (repeatable)",
    )
    parser.add_argument("--out", required=True, metavar="LOG", help="the event table to write")
    parser.add_argument("--hidden", metavar="FILE", help="also write the path, one row a visit")


def run(args: argparse.Namespace) -> None:
    from pathlib import Path

    from qjax.dynamics.simulation.simulate import simulate
    from qjax.runtime.devices import cache_compilations
    from qjax.tables import write_csv

    files = [Path(name).resolve() for name in (args.model, args.out, args.hidden) if name]
    if len(set(files)) < len(files):
        raise InputError("MODEL, --out and --hidden must be different files. Rename one.")
    cache_compilations()
    log, path = simulate(
        args.model,
        realizations=args.realizations,
        horizon=args.horizon,
        seed=args.seed,
        servers=by_name(args.servers, "--servers"),
        hidden=True,
    )
    write_csv(log, args.out)
    if args.hidden:
        write_csv(path, args.hidden)
    tasks = int((log["event"] == "arrival").sum())
    runs = f"{args.realizations:,} realization{'s' * (args.realizations != 1)}"
    print(f"Wrote {tasks:,} task{'s' * (tasks != 1)} in {runs} to {args.out}")


def by_name(settings: Iterable[str], flag: str, noun: str = "STATION") -> dict[str, Any]:
    """The numbers given by a repeatable flag of the form NAME=NUMBER."""
    found: dict[str, float] = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.rpartition("="))
        try:
            number = float(text)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"{flag} {setting!r} must be {noun}=NUMBER, as in {flag} NAME=2.")
        if name in found:
            raise InputError(f"{flag} names {name!r} twice. Remove one.")
        found[name] = int(number) if number.is_integer() else number
    return found
