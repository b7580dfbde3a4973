"""The paper's third example, Tables 3 and 4: a doctor's out-of-hours work.

The hospital's log is not public, so the shifts are simulated at the paper's posterior means.
"""

import argparse
from dataclasses import replace
from typing import Any

import common
import pandas as pd
import published

import qjax

MEASURES = ("rate with the doctor", "chance of leaving from the buffer", "processing time, hours")


def beside(draws: pd.Series, paper: tuple[float, float]) -> dict[str, float]:
    return {"mean": draws.mean(), "paper mean": paper[0], "sd": draws.std(), "paper sd": paper[1]}


def processing_time(buffer: Any, doctor: Any, leaves: Any) -> Any:
    """One pass through the buffer, and for those that stay, the doctor and a second pass."""
    return 1 / buffer + (1 - leaves) * (1 / doctor + 1 / buffer)


def main(args: argparse.Namespace) -> None:
    model, shifts = qjax.load_model(common.MODELS / "feedback.toml"), 10_000
    if args.quick:
        # The paper's nearly flat prior would rule the rates of classes with so few tasks.
        model, shifts = replace(model, rate_prior=qjax.Gamma(2, 3)), 150
        print("This quick run has a tighter prior than the paper's.")
    log = qjax.simulate(model, realizations=shifts, seed=args.seed)
    found = common.fit(args, "fit", model, log)
    rates, routing = common.draws_of(found), common.draws_of(found, "routing")

    rows = {}
    for name, paper in published.TABLES_3_AND_4.items():
        doctor, leaves = rates[f"doctor:{name}"], routing[f"buffer:{name} -> exit"]
        processing = processing_time(rates["buffer"], doctor, leaves)
        for measure, draws, pair in zip(MEASURES, (doctor, leaves, processing), paper, strict=True):
            rows[measure, name] = beside(draws, pair)
    first = {("rate of the buffer", "all"): beside(rates["buffer"], published.BUFFER)}
    table = pd.DataFrame(first | rows).T.rename_axis(["measure", "class"])

    source = f"on {shifts:,} simulated shifts, beside the paper's on the hospital's log"
    last = table.index.get_level_values("measure") == MEASURES[-1]
    common.show(f"Table 3: rates and routing {source}", table[~last], args.out / "table3.csv")
    true = [
        processing_time(published.BUFFER[0], doctor[0], leaves[0])
        for doctor, leaves, _ in published.TABLES_3_AND_4.values()
    ]
    times = table[last].assign(**{"true in the simulation": true})
    common.show(f"Table 4: processing times {source}", times, args.out / "table4.csv")

    figure = common.figure(11, 5.5, f"Feedback network: means and two sds {source}")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, measure in zip(panels, MEASURES, strict=True):
        common.intervals(axes, table.xs(measure), measure)
    panels[-1].legend()
    figure.savefig(args.out / "estimates.png")


if __name__ == "__main__":
    common.run(main, common.parser_for("feedback", __doc__))
