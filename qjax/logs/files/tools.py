"""The standard headers of other tools' tables of visits, in lower case and with spaces for `_`."""

from collections.abc import Mapping
from typing import NamedTuple

Headers = Mapping[str, tuple[str, ...]]  # by role, with the likeliest first


class Tool(NamedTuple):
    name: str
    needed: Headers
    optional: Headers


TOOLS = (
    Tool(
        "Ciw",
        {
            "task": ("id number",),
            "station": ("node",),
            "arrival": ("arrival date",),
            "departure": ("exit date",),
        },
        {
            "class": ("original customer class", "customer class"),
            "start": ("service start date",),
            "server": ("server id",),
            "aside:next": ("destination",),
        },
    ),
    Tool(
        "simmer",
        {
            "task": ("name",),
            "station": ("resource",),
            "arrival": ("start time",),
            "departure": ("end time",),
            "aside:work": ("activity time",),
        },
        {"realization": ("replication",)},
    ),
    Tool(  # XES, pm4py, bupaR, Simod and Disco
        "process mining",
        {
            "task": ("case:concept:name", "case id"),
            "station": ("concept:name", "activity", "activity id"),
            "departure": (
                *("end time", "end timestamp", "complete timestamp", "complete"),
                *("time:timestamp", "timestamp"),
            ),
        },
        {
            "arrival": ("enabled time", "enable time", "arrival time"),
            "start": ("start time", "start timestamp", "start"),
            "server": ("org:resource", "resource", "resource id"),
        },
    ),
)
# Columns that may say that a row is no finished visit, whoever names the others.
PHASES = (
    *("lifecycle:transition", "lifecycle transition", "lifecycle id", "lifecycle", "transition"),
    *("record type", "registration type", "event type", "event", "status"),
)
# What they then hold: the transitions of XES that leave a visit going on, and those that end one
# unserved, with the records of Ciw.
PASSING = ("schedule", "assign", "reassign", "suspend", "resume")
GAVE_UP, TURNED_AWAY = ("gave up", "renege"), ("turned away", "baulk", "rejection")
UNFINISHED = (
    *("started", "autoskip", "manualskip", "withdraw", "ate_abort", "pi_abort", "abort_activity"),
    *("abort_case", "renege", "baulk", "rejection", "interrupted service"),
)
