"""Real days: fitting, predicting, planning and backtesting, as whole commands.

    python benchmarks/days.py [--data FOLDER] [--parts NAME...] [--out FOLDER] [--quick]

- helpline: the tutorial's log, and its plan by the hour.
- emergency: emergency-all.csv.gz of FOLDER, with three doctors and with four.
- hidden: bank-january.csv.gz, with no starts and no names. Its waits are set beside the true ones.
- starts: the same with both, and its plan by the hour.
- backtest: that fit to its first ten days, on the other nine.
"""

import argparse
import tempfile
from pathlib import Path

import measure
import numpy as np
import pandas as pd

DOCS = Path(__file__).parent.parent / "docs"
HOURLY = 'arrivals = { every = "1h", cycle = "day" }\n'
PHONES = (
    'stations.phones.patience = "exponential"\nroutes = { entry = "phones", phones = "exit" }\n'
)
BANK = """
classes = ["high", "normal"]
stations.phones.servers = "varying"
stations.phones.discipline = "loose"
stations.phones.priority = ["high", "normal"]
[log]
gave_up = ["hung up"]
[log.columns]
realization = "day"
class = "priority"
outcome = "result"
"""
STARTS = 'start = "answered"\nserver = "agent"\n'
HELPLINE = """
time_unit = "min"
service = "gamma"
stations.phones.servers = 3
[log]
gave_up = ["Hung up"]
columns = { realization = "Day", arrival = "Rang", departure = "Ended", outcome = "Result" }
"""
EMERGENCY = """
time_unit = "min"
service = "lognormal"
observed_fraction = 1
classes = ["urgent", "standard"]
[stations]
registration.shared_rate = true
triage.shared_rate = true
doctor = { servers = 3, shared_rate = true, discipline = "priority", priority = RANKS }
imaging = { shared_rate = true, discipline = "priority", priority = RANKS }
[routes]
entry = "registration"
registration = "triage"
triage = "doctor"
doctor = ["exit", "imaging"]
imaging = "doctor@again"
"doctor@again" = "exit"
""".replace("RANKS", '["urgent", "standard"]')
PARTS = "helpline", "emergency", "hidden", "starts", "backtest"


def fit(text: str, log: Path, out: Path, *options: object) -> measure.Fitted:
    out.with_suffix(".toml").write_text(HOURLY + text)
    found = measure.fit(out.with_suffix(".toml"), log, out, *options)
    print(f"\n{out.name}: fitted in {found.outcome}", flush=True)
    return found


def table(command: str, out: Path, *options: object) -> pd.DataFrame:
    path = out.with_suffix(f".{command}.csv")
    cost = measure.qjax(command, out, *options, "--out", path)
    print(f"{command}: {cost.seconds:.0f} s", flush=True)
    if command in ("staff", "backtest"):
        print(cost.output)
    return pd.read_csv(path)


def predict(out: Path, *options: object) -> None:
    found = table("predict", out, *options).set_index("measure")
    rows = found[found["class"].isna()].filter(regex="overall_waiting_time$|p_gave_up", axis=0)
    columns = ["logged", "fitted_mean", "fitted_q2.5", "fitted_q97.5"]
    columns += ["mean", "q2.5", "q97.5", "difference"] * bool(options)
    print(rows[columns].round(3).to_string())


def set_beside_the_truth(out: Path, found: measure.Fitted, log: Path) -> None:
    calls = pd.read_csv(log, parse_dates=["arrival", "answered", "departure"])
    calls["task"] = calls.index + 1
    waits = table("reconstruct", out).rename(columns={"realization": "day"})
    calls = calls.merge(waits, on=["day", "task"], validate="1:1")
    served = calls[calls["result"] == "served"]
    true = (served["answered"] - served["arrival"]).dt.total_seconds()
    means = found.summary.set_index(["parameter", "class"])["mean"].sort_index()
    service = (1 / means["service_rate"] * served["priority"].value_counts(normalize=True)).sum()
    error = np.abs(served["waiting_mean"] - true).mean() / np.abs(true - true.median()).mean()
    print(
        f"Of {len(calls):,} calls: service {service:.1f} s, patience "
        f"{1 / means['patience_rate'].item():.0f} s, and a wait of "
        f"{served['waiting_mean'].mean():.1f} s against {true.mean():.1f}. A single wait errs by "
        f"{error:.1%} of the best constant's error, and the 90% intervals hold "
        f"{true.between(served['waiting_q5'] - 0.5, served['waiting_q95'] + 0.5).mean():.1%}."
    )


def run(part: str, data: Path, out: Path, quick: bool) -> None:
    bank, goal = data / "bank-january.csv.gz", ("--target", 0.8, "--within", "20s", "--by", "1h")
    if part == "helpline":
        fit(PHONES + HELPLINE, DOCS / "helpline.csv", out, *["--draws", 100] * quick)
        table("staff", out, *goal, *["--effort", 0.05] * quick)
    elif part == "emergency":
        fit(EMERGENCY, data / "emergency-all.csv.gz", out)
        predict(out, "--servers", "doctor=4")
    elif part == "hidden":
        set_beside_the_truth(out, fit(PHONES + BANK, bank, out), bank)
        predict(out)
    elif part == "starts":
        fit(PHONES + BANK + STARTS, bank, out)
        predict(out)
        table("staff", out, *goal)
    else:
        calls, halves = pd.read_csv(bank, dtype=str), [out.with_suffix(f".{n}.csv") for n in (1, 2)]
        first = calls["day"].isin(calls["day"].unique()[:10])
        for rows, path in zip((calls[first], calls[~first]), halves, strict=True):
            rows.to_csv(path, index=False)
        fit(PHONES + BANK + STARTS, halves[0], out, "--no-report")
        table("backtest", out, halves[1], "--within", "20s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="needed for all but helpline")
    parser.add_argument("--parts", nargs="+", choices=PARTS)
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="keep the fits and tables there")
    parser.add_argument("--quick", action="store_true", help="short runs, to see that it works")
    args = parser.parse_args()
    if not args.data and set(args.parts or ()) - {"helpline"}:
        parser.error("those parts need --data")
    print(measure.machine())
    with tempfile.TemporaryDirectory() as scratch:
        (folder := args.out or Path(scratch)).mkdir(parents=True, exist_ok=True)
        for name in args.parts or (PARTS if args.data else PARTS[:1]):
            run(name, args.data or DOCS, folder / name, args.quick)
