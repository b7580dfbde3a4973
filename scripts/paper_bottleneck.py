"""The paper's second example, Tables 1 and 2: two parallel stations that feed a third."""

import argparse
from dataclasses import replace
from itertools import chain, combinations
from pathlib import Path

import common
import pandas as pd
import published

import qjax

HORIZON = 14.2  # gives 500 runs about as many tasks as the paper's 1,281


def rates(found: qjax.Fit) -> pd.DataFrame:
    ours = found.summary.query("parameter == 'service_rate'")
    ours = ours.set_index(ours["station"] + ":" + ours["class"])
    paper = pd.DataFrame(published.TABLE_1, index=published.TABLE_1_COLUMNS).T
    table = paper[["true"]].rename_axis("rate")
    for column in published.TABLE_1_COLUMNS[1:]:
        table[column], table[f"paper {column}"] = ours[column], paper[column]
    return table


def correlations(found: qjax.Fit) -> pd.DataFrame:
    ours = common.draws_of(found).corr()
    pairs = list(combinations(published.TABLE_1, 2))
    return pd.DataFrame(
        {"qjax": [ours.loc[pair] for pair in pairs], "paper": [*chain(*published.TABLE_2)]},
        index=pd.MultiIndex.from_tuples(pairs, names=["rate", "with"]),
    )


def main(args: argparse.Namespace) -> None:
    model, log = qjax.load_model(common.MODELS / "bottleneck.toml"), args.data
    if log is None:
        model = replace(model, window_end=HORIZON)
        log = qjax.simulate(model, realizations=60 if args.quick else 500, seed=args.seed)
        print("This log is simulated, so expect figures near the true rates, not the paper's.")
    source = "a simulated log" if args.data is None else args.data.name

    fits, settings = [], {}
    for (p, omega), (seconds, mean, least) in published.TABLE_1_SETTINGS.items():
        options = {"method": "gibbs", "clamp": p, "omega": omega, "draws": 10_000}
        fits.append(common.fit(args, f"gibbs-{p:g}", model, log, **options))
        settings[f"gibbs p={p:g} omega={omega:g}"] = common.efficiency(fits[-1]) | {
            "paper seconds": seconds,
            "paper mean ESS": mean,
            "paper least ESS": least,
            "paper least ESS/s": least / seconds,
        }
    exact = common.fit(args, "exact", model, log, method="exact", draws=4000)
    settings["exact"] = common.efficiency(exact)

    table = rates(fits[-1])
    common.show(f"Table 1: service rates from {source}, by gibbs", table, args.out / "table1.csv")
    title = "Table 1: the samplers' settings (the paper's times are from its authors' machine)"
    common.show(title, pd.DataFrame(settings).T, args.out / "table1-settings.csv", 1)
    common.show("Table 2: correlations", correlations(fits[-1]), args.out / "table2.csv", 2)

    figure = common.figure(7, 4.5, f"Bottleneck network, from {source}")
    axes = figure.subplots()
    common.intervals(axes, table, "service rate (mean and two sds)")
    axes.plot(table["true"], range(len(table)), "k|", ms=14, label="true")
    axes.legend()
    figure.savefig(args.out / "rates.png")


if __name__ == "__main__":
    parser = common.parser_for("bottleneck", __doc__)
    parser.add_argument(
        "data",
        nargs="?",
        type=Path,
        metavar="DATA",
        help="the authors' 500 runs as one event table; without it a log is simulated",
    )
    common.run(main, parser)
