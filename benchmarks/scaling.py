"""How the time and memory of `qjax fit` grow with the size of a log and with its load.

    python benchmarks/scaling.py [--parts tasks load shifts] [--out DIR] [--quick]

- tasks: the paper's tandem network, as many realizations and as one long one. Every size gets the
  same short run of method exact, so the ratio between sizes is that of the same job.
- load: two processor-sharing stations in a row, seen only end to end, with the default settings
  and time limit. The load is the utilisation of the slower one.
- shifts: the paper's third example on simulated shifts, with the default settings.

Times are of the whole command, without the report. Compilations come from the usual cache, and
the first case of `tasks` and of `load` runs once beforehand, so that a first use does not count.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import measure
import pandas as pd
from matplotlib.figure import Figure

FULL = {
    "tasks": [10**3, 10**4, 10**5, 10**6],
    "loads": [0.3, 0.5, 0.7, 0.9],
    "load_tasks": 1000,
    "time_limit": 540.0,
    "shifts": 10_000,
}
QUICK = {
    "tasks": [100, 1000],
    "loads": [0.2, 0.4],
    "load_tasks": 100,
    "time_limit": 5.0,
    "shifts": 300,
}
ARRIVAL_RATE, HORIZON = 0.12, 28  # of scripts/models/tandem.toml
DRAWS = 32
SHARED = """
rate_order = [["first", "second"]]
stations = {{ first.discipline = "ps", second.discipline = "ps" }}
routes = {{ entry = "first", first = "second", second = "exit" }}
values = {{ arrival_rate = {load}, service_rate = {{ first = 1.0, second = 1.3 }} }}
"""


def fit(model: Path, log: Path, *options: object) -> measure.Fitted:
    return measure.fit(model, log, log.with_name("fit"), "--no-report", *options)


def tasks_in(log: Path) -> int:
    return int((pd.read_csv(log, usecols=["event"])["event"] == "arrival").sum())


def outcome(found: measure.Fitted, log: Path) -> dict[str, object]:
    return {
        "tasks": tasks_in(log),
        "method": found.run["method"],
        "stopped": found.run["diagnostics"]["stopped"],
        "smallest ESS": found.summary["ess_bulk"].min(),
        "largest R-hat": found.summary["r_hat"].max(),
        "seconds": found.cost.seconds,
        "peak MiB": found.cost.mebibytes,
    }


def by_tasks(args: argparse.Namespace, scratch: Path) -> pd.DataFrame:
    many, long, rows = measure.MODELS / "tandem.toml", scratch / "long.toml", []
    long.write_text(many.read_text().replace(f"window_end = {HORIZON}\n", ""))
    options = "--method", "exact", "--chains", 4, "--draws", DRAWS, "--warmup", 0
    for shape, model in ("many realizations", many), ("one realization", long):
        for size in args.tasks:
            print(f"Fitting {size:,} tasks in {shape}", file=sys.stderr)
            span = size / ARRIVAL_RATE
            runs, horizon = (round(span / HORIZON), HORIZON) if model == many else (1, span)
            log = measure.simulate(model, scratch / "log.csv", runs, horizon)
            if not rows:
                fit(model, log, *options)
            cost, run, _ = fit(model, log, *options)
            rows.append(
                {
                    "shape": shape,
                    "tasks": tasks_in(log),
                    "seconds": cost.seconds,
                    "lattice, s": run["seconds"]["lattice"],
                    "a draw, ms": 1000 * run["seconds"]["sample"] / (4 * DRAWS),
                    "peak MiB": cost.mebibytes,
                }
            )
    table = pd.DataFrame(rows)
    measure.show(f"Against tasks, with 4 x {DRAWS} draws", table.set_index(["shape", "tasks"]))
    costs = table.drop(columns="shape")
    ratios = costs / costs.groupby(table["shape"]).shift()
    ratios.index = pd.MultiIndex.from_frame(table[["shape", "tasks"]])
    measure.show("The ratio of each size to the one before", ratios.dropna())
    return table


def by_load(args: argparse.Namespace, scratch: Path) -> pd.DataFrame:
    model, rows = scratch / "shared.toml", []
    for load in args.loads:
        print(f"Fitting a load of {load:g}", file=sys.stderr)
        model.write_text(SHARED.format(load=load))
        log = measure.simulate(model, scratch / "log.csv", 1, args.load_tasks / load)
        if not rows:
            fit(model, log, "--draws", DRAWS)
        rows.append({"load": load} | outcome(fit(model, log, "--time-limit", args.time_limit), log))
    table = pd.DataFrame(rows)
    table["seconds for 400 ESS"] = 400 * table["seconds"] / table["smallest ESS"].clip(upper=400)
    title = f"Against load, with a limit of {args.time_limit:g} s. The last column extrapolates."
    measure.show(title, table.set_index("load"))
    return table


def by_shifts(args: argparse.Namespace, scratch: Path) -> pd.DataFrame:
    print(f"Fitting {args.shifts:,} shifts", file=sys.stderr)
    model = measure.MODELS / "feedback.toml"
    log = measure.simulate(model, scratch / "log.csv", args.shifts, 8)
    found = fit(model, log, *(["--time-limit", args.time_limit] if args.quick else []))
    table = pd.DataFrame([{"shifts": args.shifts} | outcome(found, log)])
    measure.show("The feedback network", table.set_index("shifts"))
    measure.show("Its phases", pd.DataFrame(found.run["seconds"], ["seconds"]))
    return table


def plot(tables: dict[str, pd.DataFrame], path: Path) -> None:
    parts = [part for part in ("tasks", "load") if part in tables]
    figure = Figure(figsize=(9, 3.3 * len(parts)), layout="constrained")
    for part, (time, memory) in zip(
        parts, figure.subplots(len(parts), 2, squeeze=False), strict=True
    ):
        table = tables[part]
        for label, rows in table.groupby("shape") if part == "tasks" else [("the fit", table)]:
            time.plot(rows[part], rows["seconds"], "o-", label=label)
            memory.plot(rows[part], rows["peak MiB"], "o-")
        if part == "load" and (cut := table["stopped"] == "time limit").any():
            needed = table.loc[cut, "load"], table.loc[cut, "seconds for 400 ESS"]
            time.plot(*needed, "x", label="stopped early: the time for an ESS of 400")
        scale = "log" if part == "tasks" else "linear"
        time.set(xlabel=part, ylabel="seconds", xscale=scale, yscale="log")
        memory.set(xlabel=part, ylabel="peak memory, MiB", xscale=scale, ylim=(0, None))
        time.legend()
    figure.savefig(path, dpi=120)


PARTS = {"tasks": by_tasks, "load": by_load, "shifts": by_shifts}


def main(args: argparse.Namespace, scratch: Path) -> None:
    print(measure.machine())
    args.out.mkdir(parents=True, exist_ok=True)
    tables = {}
    for part in args.parts:
        tables[part] = PARTS[part](args, scratch)
        tables[part].to_csv(args.out / f"{part}.csv", index=False)
        if part != "shifts":
            plot(tables, args.out / "scaling.png")
    print(f"\nThe results are in {args.out}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--out", type=Path, default=Path("out/scaling"), metavar="DIR")
    add("--tasks", type=int, nargs="+", help="the sizes (default 1000 to 1000000)")
    add("--loads", type=float, nargs="+", help="(default 0.3 to 0.9)")
    add("--load-tasks", type=int, help="the tasks at each load (default 1000)")
    add("--time-limit", type=float, help="the seconds for each load (default 540)")
    add("--shifts", type=int, help="(default 10000)")
    add("--quick", action="store_true", help="a short run, which shows only that all works")
    parser.set_defaults(**QUICK if parser.parse_args().quick else FULL)
    with tempfile.TemporaryDirectory() as folder:
        main(parser.parse_args(), Path(folder))
