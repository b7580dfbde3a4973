"""Say where each task went and waited, or how many tasks each station held at a given time."""

import argparse

from qjax.cli.inputs import add_whole


def add(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="DIR", help="a fit's folder")
    parser.add_argument("--out", required=True, metavar="FILE", help="the CSV file to write")
    parser.add_argument(
        "--at",
        action="append",
        metavar="T",
        help="count the tasks at each station at this time, written as in the log (repeatable)",
    )
    parser.add_argument("--realization", metavar="R", help="keep to this realization")
    parser.add_argument(
        "--level", type=float, default=0.9, metavar="P", help="of the intervals (default: 0.9)"
    )
    add_whole(parser, "--draws N", "paths to draw (default: 1000, falling to 100 for large logs)")
    add_whole(parser, "--seed S", default=0)


def run(args: argparse.Namespace) -> None:
    from qjax.analyses.reconstruct import reconstruct
    from qjax.results.folders import protect
    from qjax.tables import text_table, write_csv

    protect(args.fit, args.out)
    table = reconstruct(
        args.fit,
        at=args.at,
        realization=args.realization,
        level=args.level,
        draws=args.draws,
        seed=args.seed,
    )
    write_csv(table, args.out)
    if args.at:
        print(text_table(table.head(20).astype({"time": str})))
    else:
        totals = table[["waiting_mean", "service_mean"]].mul(table["p_visited"], axis=0)
        totals = totals.assign(tasks=table["p_visited"]).groupby(table["station"], sort=False).sum()
        means = totals[["waiting_mean", "service_mean"]].div(totals["tasks"], axis=0)
        print(text_table(totals[["tasks"]].join(means).reset_index()))
        print("\nWaiting and service times are those of a task given that it visited the station.")
    print(
        f"Wrote {len(table):,} rows to {args.out}, with {100 * args.level:g}% intervals from "
        f"{table.attrs['draws']:,} paths."
    )
