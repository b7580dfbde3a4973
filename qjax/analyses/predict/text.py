"""A prediction as the command prints it."""

import textwrap

import numpy as np
import pandas as pd

from qjax.analyses.predict.measures import GIVEN_STABLE, SIMULATION
from qjax.tables import interval, number, printable, spoken, spoken_unit, text_table

_STATION = {
    "utilisation": "utilisation",
    "tasks_present": "tasks present",
    "queue_length": "tasks waiting",
    "p_wait": "share that waits",
    "service_level": "service level",
    "p_gave_up": "share that gives up",
    "p_turned_away": "share turned away",
    "waiting_time": "wait, mean",
    "waiting_time_p95": "wait, 95th percentile",
}
_JOURNEY = {
    "processing_time": "processing, mean",
    "waiting_time": "wait, mean",
    "sojourn_time": "sojourn, mean",
    "sojourn_time_p95": "sojourn, 95th percentile",
}


_BY_INTERVAL = {
    "servers": "servers",
    "utilisation": "busy",
    "waiting_time": "wait",
    "service_level": "in time",
    "p_gave_up": "give up",
    "p_turned_away": "no room",
}


def unit_for(table: pd.DataFrame, unit: str | None) -> tuple[str, float]:
    """As `spoken_unit`, for all of a prediction: that of its total wait or its service."""
    times = (
        table.loc[table["measure"] == f"overall_{name}_time", "fitted_median"]
        for name in ("waiting", "processing")
    )
    wait, service = (float(np.nan_to_num(own.iloc[0])) for own in times)
    return spoken_unit(max(wait, service / 2), unit)


def in_unit(table: pd.DataFrame, factor: float) -> pd.DataFrame:
    """With its times multiplied."""
    table, numbers = table.copy(), table.select_dtypes("number").columns
    table.loc[table["measure"].str.contains("_time"), numbers] *= factor
    return table


def _by_interval(station: str, rows: pd.DataFrame, sides: dict[str, str]) -> str:
    columns, side = {"period": list(dict.fromkeys(rows["period"]))}, list(sides.values())[-1]
    for measure, label in _BY_INTERVAL.items():
        own = rows[rows["measure"] == measure]
        if measure == "waiting_time":
            columns |= (
                {"logged wait": list(map(number, own["logged"]))}
                if own["logged"].notna().any()
                else {}
            )
            columns |= (
                {f"{next(iter(sides))} wait": list(map(number, own["fitted_mean"]))}
                if len(sides) > 1
                else {}
            )
        if own[side + "mean"].any():
            columns[label] = list(map(number, own[side + "mean"]))
    title = f"{printable(station)} by interval{', as changed' * (len(sides) > 1)}"
    return f"{title}\n{text_table(pd.DataFrame(columns), left=['period'])}"


def describe(table: pd.DataFrame) -> str:
    """The main rows of a prediction, with the fitted and the changed network side by side."""
    changes, unit = table.attrs["changes"], table.attrs["time_unit"]
    stated, within = table.attrs["at_values"], table.attrs["within"]
    said, factor = unit_for(table, unit)
    table = in_unit(table, factor)
    intervals, table = table[table["period"] != ""], table[table["period"] == ""]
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
            if changes and not stated and pd.notna(row["difference"]):
                line["difference 95%"] = interval(row["difference_q2.5"], row["difference_q97.5"])
            lines.append(line)
            previous = name
        frame = pd.DataFrame(lines).fillna("")
        return text_table(
            frame, left=[column for column in frame if column not in (*sides, "logged")]
        )

    only = next(name for measure, _, name in rows if measure == "processing_time" and name)
    stations = [
        (station, label, row)
        for station in table.loc[table["measure"] == "utilisation", "station"]
        for measure, label in _STATION.items()
        if (row := rows.get((measure, station, ""), rows.get((measure, station, only)))) is not None
        and (measure not in ("p_gave_up", "p_turned_away") or row["mean"] or row["fitted_mean"])
    ]
    classes = [name for measure, station, name in rows if measure == "sojourn_time" and not station]
    journeys = [(c, label, rows[m, "", c]) for c in classes for m, label in _JOURNEY.items()]
    if len(classes) > 1:
        journeys += [("(all)", text, rows[f"overall_{m}", "", ""]) for m, text in _JOURNEY.items()]
    unstable = rows["p_unstable", "", ""]
    chances = ", ".join(f"{title} {unstable[side + 'mean']:.3g}" for title, side in sides.items())
    basis = "At the model's values" if stated else f"Posterior {centre}s and 95% intervals"
    notes = [f"{basis}, {table.attrs['over']}."]
    notes += [f"Times are in {said or 'the unit of the ' + ('rates' if stated else 'log')}."]
    if within is not None:
        notes += [f"The service level is the share that starts within {spoken(within, unit)}."]
    notes += ["Logged waits are reconstructed where the log does not state them."] * (not stated)
    notes += ["Queues, waits and sojourns hold only if the network is stable."] * conditional
    if any((table[f"{side}method"] == SIMULATION).any() for side in sides.values()):
        notes += ["~ marks a simulated figure; the others are from exact formulas."]
    parts = [
        printable(f"Changed: {'; '.join(changes)}") if changes else "No change was asked for.",
        f"Probability of being unstable: {chances}",
        f"Each station (waits are for one visit)\n{section('station', stations)}",
        f"From arrival to departure\n{section('class', journeys)}",
        *(
            _by_interval(str(name), own, sides)
            for name, own in intervals.groupby("station", sort=False)
            if name
        ),
        textwrap.fill(" ".join(notes), 100),
        textwrap.fill(table.attrs["check"], 100),
    ]
    return "\n\n".join(filter(None, parts))
