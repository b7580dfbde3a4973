"""Rank fits of rival models to one log, by cross-validation."""

import argparse

from qjax.cli.inputs import add_whole


def add(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fits", nargs="+", metavar="DIR", help="the folders of two or more fits")
    parser.add_argument("--out", metavar="FILE", help="also write the ranking to a CSV file")
    add_whole(
        parser,
        "--max-states N",
        "leave out busy periods with more states than this in one gap",
        default=100_000,
    )


def run(args: argparse.Namespace) -> None:
    from qjax.analyses.compare import compare, verdict
    from qjax.results.folders import protect
    from qjax.runtime import devices
    from qjax.tables import printable, text_table, write_csv

    for folder in args.fits if args.out else ():
        protect(folder, args.out)
    devices.use_all_cores()
    devices.cache_compilations()
    table = compare(args.fits, max_states=args.max_states)
    if args.out:
        write_csv(table, args.out)
    shown = table.copy()
    for name in ("elpd", "se", "elpd_diff", "se_diff", "p_loo", "pareto_k"):
        shown[name] = [f"{value:.{2 if name == 'pareto_k' else 1}f}" for value in table[name]]
    print(text_table(shown, left=("fit", "method")))
    print(f"\n{printable(verdict(table))}")
    print(
        "elpd is the expected log predictive density of left-out busy periods: higher is better.\n"
        "se and se_diff are the standard errors of elpd and of its difference from the best."
    )
