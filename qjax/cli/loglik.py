"""Print the exact log-likelihood of a log at a model's [values]."""

import argparse

from qjax.cli.inputs import add_inputs, add_whole, read_inputs


def add(parser: argparse.ArgumentParser) -> None:
    add_whole(
        parser,
        "--max-states N",
        "refuse a log with more states than this in one gap",
        default=100_000,
    )
    parser.add_argument(
        "--by",
        choices=["realization", "stretch"],
        help="first print a CSV table of its terms",
    )
    add_inputs(parser)


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    from qjax.api.likelihood import Likelihood
    from qjax.errors import check_whole, warn
    from qjax.runtime.devices import cache_compilations
    from qjax.tables import escape

    check_whole(args.max_states, "--max-states", 1)
    cache_compilations()
    likelihood = Likelihood(*read_inputs(args), max_states=args.max_states)
    total = float(likelihood())
    if args.by:
        if args.by == "stretch":
            table = likelihood.stretches.assign(loglik=likelihood.by_stretch())
        else:
            terms = likelihood.by_realization()
            table = pd.DataFrame({"realization": likelihood.realizations, "loglik": terms})
        print(table.map(escape).to_csv(index=False, lineterminator="\n"))
    if total == -float("inf"):
        warn("The log is impossible at these [values]: it needs something that they make 0.")
    print(repr(total))
