"""A prediction as the command prints it."""

import textwrap

import pandas as pd

from qjax.analyses.predict.measures import GIVEN_STABLE, SIMULATION
from qjax.tables import interval, number, printable, text_table

_STATION = {
    "utilisation": "utilisation",
    "tasks_present": "tasks present",
    "queue_length": "tasks waiting",
    "p_wait": "share that waits",
    "service_level": "service level",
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
    stated, within = table.attrs["at_values"], table.attrs["within"]
    sides = {"stated" if stated else "fitted": "fitted_"} | ({"changed": ""} if changes else {})
    conditional = any(GIVEN_STABLE in note for s in sides.values() for note in table[f"{s}note"])
    centre = "median" if conditional else "mean"
    rows = {(row["measure"], row["station"], row["class"]): row for _, row in table.iterrows()}

    def section(heading: str, entries: list[tuple[str, str, pd.Series]]) -> str:
        lines, previous = [], None
        for name, label, row in entries:
            line = {heading: "" if name == previous else name, "measure": label}
            if not stated:
                line["logged"] = number(row["logged"])
            for title, side in sides.items():
                simulated = row[f"{side}method"] == SIMULATION
                value = number(row[side + centre])
                line[title] = f"{'~' * simulated}{value}" if value else "-"
                spread = interval(row[f"{side}q2.5"], row[f"{side}q97.5"])
                if not stated:
                    line[f"{title} 95%"] = spread if value else row[f"{side}note"]
            lines.append(line)
            previous = name
        frame = pd.DataFrame(lines)
        return text_table(
            frame, left=[column for column in frame if column not in (*sides, "logged")]
        )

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
        journeys += [("(all)", text, rows[f"overall_{m}", "", ""]) for m, text in _JOURNEY.items()]
    unstable = rows["p_unstable", "", ""]
    chances = ", ".join(f"{title} {unstable[side + 'mean']:.3g}" for title, side in sides.items())
    basis = "At the model's values" if stated else f"Posterior {centre}s and 95% intervals"
    notes = [f"{basis}, for the long run."]
    notes += [f"Times are in {unit or 'the unit of the ' + ('rates' if stated else 'log')}."]
    if within is not None:
        notes += [f"The service level is the share that starts within {number(within)}."]
    notes += ["Logged waits are reconstructed where the log does not state them."] * (not stated)
    notes += ["Queues, waits and sojourns hold only if the network is stable."] * conditional
    if any((table[f"{side}method"] == SIMULATION).any() for side in sides.values()):
        notes += ["~ marks a simulated figure; the others are from exact formulas."]
    parts = [
        printable(f"Changed: {'; '.join(changes)}") if changes else "No change was asked for.",
        f"Probability of being unstable: {chances}",
        f"Each station (waits are for one visit)\n{section('station', stations)}",
        f"From arrival to departure\n{section('class', journeys)}",
        textwrap.fill(" ".join(notes), 100),
        textwrap.fill(table.attrs["check"], 100),
    ]
    return "\n\n".join(filter(None, parts))
