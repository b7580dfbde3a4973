"""Make the tutorial's log: a simulated help line, saved as a telephone system would save it."""

import argparse
from pathlib import Path

import pandas as pd

import qjax

HOURLY = [0.7, 1.5, 1.6, 1.2, 0.8, 0.9, 0.8, 0.5]  # from 09:00
HELPLINE = qjax.Model(
    time_unit="min",
    service="gamma",
    arrivals={"every": 60, "cycle": 480},
    stations={"phones": {"servers": 3, "patience": "exponential"}},
    routes={"entry": "phones", "phones": "exit"},
    values={
        "arrival_rate": 0.55,
        "arrival_profile": HOURLY,
        "arrival_cv": 0.1,
        "service_rate": {"phones": 1 / 4},
        "service_cv": {"phones": 0.7},
        "patience_rate": {"phones": 1 / 5},
    },
)
OPENINGS = pd.date_range("2025-03-03 09:00", periods=15, freq="B")


def calls() -> pd.DataFrame:
    """A row for each call, in the order of their ends."""
    events = qjax.simulate(HELPLINE, realizations=len(OPENINGS), horizon=480, seed=1)
    rows = events.groupby(["realization", "task"]).agg(
        rang=("time", "min"), ended=("time", "max"), outcome=("outcome", "last")
    )
    rows = rows.reset_index().sort_values(["realization", "ended"])
    opening = OPENINGS[rows["realization"].to_numpy(int) - 1]
    rang, ended = (
        (opening + pd.to_timedelta(rows[name].to_numpy(), "min")).strftime("%H:%M:%S")
        for name in ("rang", "ended")
    )
    result = rows["outcome"].map({"served": "Answered", "gave up": "Hung up"}).to_numpy()
    day = opening.strftime("%d/%m/%Y")
    return pd.DataFrame({"Day": day, "Rang": rang, "Ended": ended, "Result": result})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/helpline.csv"), metavar="FILE")
    text = calls().to_csv(sep=";", index=False, lineterminator="\n")
    parser.parse_args().out.write_text(
        f"Call export (simulated)\n\n{text}", encoding="utf-8", newline="\n"
    )
