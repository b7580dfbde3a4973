"""Make the second tutorial's log: a simulated pharmacy, as a ticket machine would save it."""

import argparse
from pathlib import Path

import pandas as pd

import qjax

PHARMACY = qjax.Model(
    classes=["Collection", "Prescription"],
    stations={"counter": {"shared_rate": True}, "dispensary": {"servers": 2}},
    routes={
        "entry": "counter",
        "counter:Collection": "exit",
        "counter:Prescription": "dispensary",
        "dispensary": "exit",
    },
    values={
        "arrival_rate": {"Collection": 0.18, "Prescription": 0.1},
        "service_rate": {"counter": 1 / 2.5, "dispensary": 1 / 9},
    },
)
OPENINGS = pd.date_range("2025-03-03 09:00", periods=10, freq="B")
MINUTES_OPEN = 480


def tickets() -> pd.DataFrame:
    """A row for each customer, with times in minutes since opening."""
    events = qjax.simulate(PHARMACY, realizations=len(OPENINGS), horizon=MINUTES_OPEN, seed=3)
    table = events.pivot(index=["realization", "task", "class"], columns="event", values="time")
    table = table.reset_index()
    # One customer gives up after half a minute, which the model cannot explain.
    day = table[(table["realization"] == 4) & (table["class"] == "Collection")]
    quitter = day.index[day["departure"].shift() > day["arrival"] + 1][0]
    table.loc[quitter, "departure"] = table.loc[quitter, "arrival"] + 0.5
    return table


def as_exported(table: pd.DataFrame) -> str:
    """With a title, semicolons, local dates, and the rows in the order of leaving."""
    table = table.sort_values(["realization", "departure"])
    opening = OPENINGS[table["realization"].to_numpy(int) - 1]
    arrived, left = (
        opening + pd.to_timedelta(table[name].to_numpy(), "min")
        for name in ("arrival", "departure")
    )
    columns = {
        "Day": opening.strftime("%d/%m/%Y"),
        "Ticket": [f"{task:03}" for task in table["task"]],
        "Reason": table["class"].to_numpy(),
        "Taken": arrived.strftime("%H:%M:%S"),
        "Closed": left.strftime("%H:%M:%S"),
    }
    rows = pd.DataFrame(columns).to_csv(sep=";", index=False, lineterminator="\n")
    return f"Ticket machine export (simulated)\n\n{rows}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/pharmacy.csv"), metavar="FILE")
    parser.parse_args().out.write_text(as_exported(tickets()), encoding="utf-8", newline="\n")
