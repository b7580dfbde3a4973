"""Effective draws a second: qjax's samplers beside a plain-Python baseline and any peers.

    python benchmarks/speed.py [MODEL LOG] [--peer COMMAND]... [--quick]

The figure is the smallest bulk ESS of a service rate, for each second. Without MODEL and LOG it
simulates 500 runs of the paper's bottleneck network. The baseline is baseline.py, the paper's
Algorithm 2 on one core.

A peer is run as `COMMAND MODEL LOG --seconds S --out FILE`. It warms up, and then samples for about
S seconds. It writes one chain to FILE as CSV, with a header and a column for each service rate.
The last line that it prints is the seconds spent on those draws.
"""

import argparse
import os
import shlex
import sys
import tempfile
from pathlib import Path

import measure
import numpy as np
import pandas as pd

from qjax import load_fit
from qjax.samplers.diagnostics import diagnose

FULL = {"seconds": 120.0, "draws": 4000, "realizations": 500}
QUICK = {"seconds": 3.0, "draws": 100, "realizations": 30}
TRUSTED_ESS = 100
PAPER = (0.7, 2), (0.5, 1.5), (0.2, 1.2)  # its settings of p and Omega


def row(draws: int, ess: float, seconds: float, cost: measure.Cost) -> dict[str, float]:
    return {
        "draws": draws,
        "smallest ESS": ess,
        "seconds": seconds,
        "ESS a second": ess / seconds,
        "ESS a draw": ess / draws,
        "peak MiB": cost.mebibytes,
    }


def time_peer(command: list[str], args: argparse.Namespace, out: Path) -> dict[str, float]:
    out.unlink(missing_ok=True)
    cost = measure.measure(*command, args.model, args.log, "--seconds", args.seconds, "--out", out)
    draws = pd.read_csv(out).to_numpy(float)
    ess = diagnose(draws.T[:, None])[:, 0].min()
    return row(len(draws), ess, float(cost.output.split()[-1]), cost)


def main(args: argparse.Namespace, scratch: Path) -> None:
    print(measure.machine())
    if args.log is None:
        args.model = measure.MODELS / "bottleneck.toml"
        args.log = measure.simulate(args.model, scratch / "log.csv", args.realizations, 14)
        print(f"The log is simulated: {args.realizations} runs of the bottleneck network.")
    baseline = [sys.executable, str(Path(__file__).with_name("baseline.py"))]
    rivals = {"baseline": baseline} | {
        f"peer {number}": shlex.split(command) for number, command in enumerate(args.peer, 1)
    }
    rows = {}
    for name, command in rivals.items():
        print(f"Running {name}: {shlex.join(command)}", file=sys.stderr)
        rows[name] = time_peer(command, args, scratch / "draws.csv")

    def fit(name: str, *options: object) -> measure.Fitted:
        print(f"Running {name}", file=sys.stderr)
        size = "--chains", 4, "--draws", args.draws, *(["--warmup", 20] if args.quick else [])
        found = measure.fit(args.model, args.log, scratch / "fit", *size, *options)
        if found.run["method"] != options[1]:
            raise SystemExit(f"The log is too crowded for {options[1]}. See crowded.py.")
        return found

    if not args.quick:
        os.environ["QJAX_CACHE"] = str(scratch / "cache")
    first = "exact, first run" if args.quick else "exact, empty cache"
    fits = {first: fit(first, "--method", "exact")}
    fits["exact"] = fit("exact", "--method", "exact", "--seed", 1)
    fits["gibbs"] = fit("gibbs", "--method", "gibbs", "--no-report")
    for p, omega in PAPER[: 1 if args.quick else None]:
        name, paper = f"gibbs p={p} omega={omega}", ("--clamp", p, "--omega", omega)
        fits[name] = fit(name, "--method", "gibbs", "--no-report", *paper)
    for name in [*list(fits)[2:], "exact"]:
        cost, run, _ = found = fits[name]
        rows[f"{name}, sampling"] = row(4 * args.draws, found.ess, run["seconds"]["sample"], cost)
    for name in ("exact", first):
        found = fits[name]
        rows[f"{name}, whole command"] = row(
            4 * args.draws, found.ess, found.cost.seconds, found.cost
        )

    table = pd.DataFrame(rows).T
    for name in [*rivals, "gibbs, sampling"]:
        gain = table["ESS a second"] / table.loc[name, "ESS a second"]
        table[f"x {name.partition(',')[0]}"] = gain
    measure.show("Speed. A whole command runs from start to exit, and writes its report.", table)
    for name in table.index[~(table["smallest ESS"] >= TRUSTED_ESS)]:
        print(f"{name}: an ESS under {TRUSTED_ESS} is only a rough estimate. Run for longer.")

    tails = fits["exact"].summary.query("parameter == 'service_rate'")["ess_tail"]
    print(f"The smallest tail ESS of exact is {tails.min():,.0f}.")
    phases = pd.DataFrame({name: found.run["seconds"] for name, found in fits.items()})
    whole = pd.Series({name: found.cost.seconds for name, found in fits.items()})
    phases.loc["imports, reading and exit"], phases.loc["whole"] = whole - phases.sum(), whole
    phases.loc["whole, CPU"] = [found.cost.cpu_seconds for found in fits.values()]
    measure.show("Seconds by phase. Compilation counts toward the phase that needs it.", phases)

    from padding import useful_shares

    theta = np.mean(load_fit(scratch / "fit").posterior.theta, axis=(0, 1))
    for name, share in useful_shares(args.model, args.log, theta).items():
        print(f"Useful share of the padded states, {name}: {share:.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("model", type=Path, nargs="?", metavar="MODEL")
    add("log", type=Path, nargs="?", metavar="LOG")
    add("--peer", action="append", default=[], metavar="COMMAND", help="repeatable")
    add("--seconds", type=float, help="of sampling, for the baseline and each peer (default 120)")
    add("--draws", type=int, help="in each of qjax's 4 chains (default 4000)")
    add("--realizations", type=int, help="of the simulated log (default 500)")
    add("--quick", action="store_true", help="a short run, which shows only that all works")
    parser.set_defaults(**QUICK if parser.parse_args().quick else FULL)
    arguments = parser.parse_args()
    if arguments.model and not arguments.log:
        parser.error("give both MODEL and LOG, or neither")
    with tempfile.TemporaryDirectory() as folder:
        main(arguments, Path(folder))
