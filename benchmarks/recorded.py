"""Logs that hide little: `check`, and a whole `fit` with its report.

    python benchmarks/recorded.py [--data FOLDER] [--parts NAME...] [--quick]

- ward: a `delay` station with dates alone, and a mean stay of 5 days.
- fifty: 50 FCFS servers at a load of 0.85, with minute stamps and calls of 5 minutes.
- thousand: 1,000 servers likewise, with second stamps.
- process: consulta.csv.gz of FOLDER, with no model.

The first three have 20,000 tasks, and are fitted under exponential and under gamma service.
"""

import argparse
import heapq
import tempfile
from pathlib import Path

import measure
import numpy as np
import pandas as pd

# The servers, the mean number that are busy, the unit and the stamps.
CROWDS = {
    "ward": (None, 275.0, "d", "D"),
    "fifty": (50, 42.5, "min", "min"),
    "thousand": (1000, 850.0, "min", "s"),
}
PARTS, MEAN = (*CROWDS, "process"), 5.0


def write_log(part: str, tasks: int, path: Path) -> float:
    """Returns the mean of the services that made it."""
    (servers, load, unit, stamp), rng = CROWDS[part], np.random.default_rng(0)
    arrival, work = np.cumsum(rng.exponential(MEAN / load, tasks)), rng.exponential(MEAN, tasks)
    free, departure = [0.0] * (servers or tasks), np.empty(tasks)
    for task in range(tasks):
        departure[task] = max(arrival[task], free[0]) + work[task]
        heapq.heapreplace(free, departure[task])
    times = pd.DataFrame({"arrival": arrival, "departure": departure})
    since = times.apply(pd.to_timedelta, unit=unit.replace("d", "D"))
    (pd.Timestamp("2024-01-08") + since).apply(lambda c: c.dt.floor(stamp)).to_csv(
        path, index=False
    )
    return float(work.mean())


def crowd(part: str, tasks: int, scratch: Path) -> None:
    (servers, _, unit, _), log, model = CROWDS[part], scratch / "log.csv", scratch / "model.toml"
    truth = write_log(part, tasks, log)
    station = f"servers = {servers}" if servers else 'discipline = "delay"'
    for law in ("exponential", "gamma"):
        model.write_text(
            f'time_unit = "{unit}"\nservice = "{law}"\n[stations.desk]\n{station}\n'
            '[routes]\nentry = "desk"\ndesk = "exit"\n'
        )
        checked, found = measure.qjax("check", model, log), measure.fit(model, log, scratch / "fit")
        mean = 1 / found.summary.set_index("parameter")["mean"]["service_rate"]
        print(
            f"{part}, {law}: checked in {checked.seconds:.1f} s, fitted in {found.outcome} The "
            f"mean is {mean:.3f}, against {truth:.3f}.",
            flush=True,
        )


def process(data: Path, scratch: Path) -> None:
    cost = measure.qjax("fit", data / "consulta.csv.gz", "--out", scratch / "process")
    summary = pd.read_csv(scratch / "process" / "summary.csv").set_index(["parameter", "station"])
    mean = 1 / summary["mean"].sort_index()["service_rate", "Validar solicitud"].item()
    print(
        f"process: {cost.seconds:.0f} s, {cost.mebibytes:,.0f} MiB, smallest ESS "
        f"{summary['ess_bulk'].min():,.0f}. Validar solicitud takes {mean:,.0f} s."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="needed for process")
    parser.add_argument("--parts", nargs="+", choices=PARTS)
    parser.add_argument("--quick", action="store_true", help="short runs, to see that it works")
    args = parser.parse_args()
    if not args.data and "process" in (args.parts or ()):
        parser.error("process needs --data")
    print(measure.machine())
    with tempfile.TemporaryDirectory() as folder:
        for name in args.parts or (PARTS if args.data else CROWDS):
            if name == "process":
                process(args.data, Path(folder))
            else:
                crowd(name, 2500 if args.quick else 20_000, Path(folder))
