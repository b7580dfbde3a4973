"""The table of `predict` as text for a terminal."""

import textwrap

import pandas as pd

from qjax.analyses.predict.measures import GIVEN_STABLE, SIMULATION
from qjax.tables import interval, number, printable, text_table

_STATION = {
    "utilisation": "utilisation",
    "tasks_present": "tasks present",
    "queue_length": "tasks waiting",
    "waiting_time": "wait, mean",
    "waiting_time_p95": "wait, 95th percentile",
}
_JOURNEY = {
    "processing_time": "processing, mean",
    "waiting_time": "wait, mean",
    "sojourn_time": "sojourn, mean",
    "sojourn_time_p95": "sojourn, 95th percentile",
}


def describe(table: pd.DataFrame) -> str:
    """The main rows of a prediction, with the fitted and the changed network side by side."""
    changes, unit = table.attrs["changes"], table.attrs["time_unit"]
    sides = {"fitted": "fitted_", "changed": ""} if changes else {"fitted": "fitted_"}
    conditional = any(
        table[f"{side}note"].str.contains(GIVEN_STABLE).any() for side in sides.values()
    )
    centre = "median" if conditional else "mean"
    rows = {(row["measure"], row["station"], row["class"]): row for _, row in table.iterrows()}

    def section(heading: str, entries: list[tuple[str, str, pd.Series]]) -> str:
        lines, previous = [], None
        for name, label, row in entries:
            line = {heading: "" if name == previous else name, "measure": label}
            for title, side in sides.items():
                simulated = row[f"{side}method"] == SIMULATION
                value = number(row[side + centre])
                line[title] = f"{'~' * simulated}{value}" if value else "-"
                spread = interval(row[f"{side}q2.5"], row[f"{side}q97.5"])
                line[f"{title} 95%"] = spread if value else row[f"{side}note"]
            lines.append(line)
            previous = name
        frame = pd.DataFrame(lines)
        return text_table(frame, left=[column for column in frame if column not in sides])

    only = next(name for measure, _, name in rows if measure == "processing_time" and name)
    stations = [
        (station, label, row)
        for station in table.loc[table["measure"] == "utilisation", "station"]
        for measure, label in _STATION.items()
        if (row := rows.get((measure, station, ""), rows.get((measure, station, only)))) is not None
    ]
    classes = [name for measure, station, name in rows if measure == "sojourn_time" and not station]
    journeys = [(c, label, rows[m, "", c]) for c in classes for m, label in _JOURNEY.items()]
    if len(classes) > 1:
        journeys += [
            ("(all)", label, rows[f"overall_{m}", "", ""]) for m, label in _JOURNEY.items()
        ]
    unstable = rows["p_unstable", "", ""]
    chances = ", ".join(f"{title} {unstable[side + 'mean']:.3g}" for title, side in sides.items())
    notes = [f"Posterior {centre}s and 95% intervals, for the long run."]
    notes += [f"Times are in {unit}." if unit else "Times are in the unit of the log."]
    notes += ["Queues, waits and sojourns hold only if the network is stable."] * conditional
    if any((table[f"{side}method"] == SIMULATION).any() for side in sides.values()):
        notes += ["~ marks a simulated figure; the others are from exact formulas."]
    parts = [
        printable(f"Changed: {'; '.join(changes)}") if changes else "No change was asked for.",
        f"Probability of being unstable: {chances}",
        f"Each station (waits are for one visit)\n{section('station', stations)}",
        f"From arrival to departure\n{section('class', journeys)}",
        textwrap.fill(" ".join(notes), 100),
    ]
    return "\n\n".join(parts)
