"""Fits of service that is not exponential, with the default settings.

    python benchmarks/laws.py [--data FOLDER] [--parts NAME...] [--quick]

- steady: tests/cases/steady.csv, under gamma and under lognormal.
- recorded: walk-in.csv of FOLDER, with 30% of its inner times.
- ends, gamma: the same from entries and exits alone, under lognormal and under gamma.
- some, emergency: emergency-some.csv.gz and emergency-ends.csv.gz of FOLDER.
"""

import argparse
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import measure
import numpy as np
import pandas as pd

PARTS = ("steady", "recorded", "ends", "gamma", "some", "emergency")
CASES = Path(__file__).parent.parent / "tests" / "cases"
RECORDED = 0.3


def partly_recorded(source: Path, out: Path) -> Path:
    """The clinic's log as events, with a random share of the moves between its stations."""
    table, rng = pd.read_csv(source), np.random.default_rng(0)
    keys = table[["realization", "task"]]
    parts = [keys.assign(time=table[name], event=name) for name in ("arrival", "departure")]
    for station in ("reception", "nurse"):
        moves = keys.assign(time=table[f"left_{station}"], event="service", station=station)
        parts.append(moves[rng.random(len(table)) < RECORDED])
    pd.concat(parts).to_csv(out, index=False)
    return out


def fits(part: str, data: Path, scratch: Path) -> Iterator[tuple[str, str, Path]]:
    """The law, the rest of the model and the log of each fit of a part."""
    name = {"steady": "steady", "some": "emergency", "emergency": "emergency"}.get(part, "walk-in")
    text = (CASES / f"{name}.toml").read_text()
    if part == "steady":
        yield from ((law, text, CASES / "steady.csv") for law in ("gamma", "lognormal"))
    elif part == "recorded":
        log = partly_recorded(data / "walk-in.csv", scratch / "recorded.csv")
        yield "lognormal", f"observed_fraction = {RECORDED}\n{text}", log
    elif part == "some":
        text = re.sub(r"\[stations\.(triage|imaging)\]", r"\g<0>\nobserved_fraction = 1", text)
        yield "lognormal", text, data / "emergency-some.csv.gz"
    elif part == "emergency":
        yield "lognormal", text, data / "emergency-ends.csv.gz"
    else:
        yield "gamma" if part == "gamma" else "lognormal", text, data / "walk-in.csv"


def main(args: argparse.Namespace, scratch: Path) -> None:
    print(measure.machine())
    options = ["--draws", 20, "--warmup", 5] if args.quick else []
    for part in args.parts or (PARTS if args.data else PARTS[:1]):
        for law, text, log in fits(part, args.data, scratch):
            (model := scratch / "model.toml").write_text(f'service = "{law}"\n{text}')
            found = measure.fit(model, log, scratch / "fit", *options)
            table = found.summary[found.summary["parameter"].str.startswith("service")]
            is_rate = table["parameter"] == "service_rate"
            value = table["mean"].where(~is_rate, 1 / table["mean"])
            table = table.assign(
                of=np.where(is_rate, "mean", "CV"),
                value=value,
                sd=table["sd"] * value / table["mean"],
            )
            start = found.run["seconds"]["start"]
            measure.show(
                f"{part}, {law}: {found.outcome} The first paths took {start:.0f} s.",
                table.set_index(["of", "station"])[["value", "sd", "ess_bulk", "r_hat"]],
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="without it, only steady runs")
    parser.add_argument("--parts", nargs="+", choices=PARTS)
    parser.add_argument("--quick", action="store_true", help="short runs, to see that it works")
    arguments = parser.parse_args()
    if not arguments.data and set(arguments.parts or ()) - {"steady"}:
        parser.error("those parts need --data")
    with tempfile.TemporaryDirectory() as folder:
        main(arguments, Path(folder))
