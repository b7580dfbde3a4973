"""The options that say how to read a log, shared by every command that takes one."""

import argparse
from typing import Any

from qjax.errors import InputError

_KEYWORDS = (
    "sheet",
    "separator",
    "encoding",
    "decimal",
    "date_order",
    "timezone",
    "day_start",
    "tick",
)


def add_log_options(parser: argparse.ArgumentParser) -> None:
    """Add the options to a command."""
    group = parser.add_argument_group("reading the log (needed only where a message asks)")
    add = group.add_argument
    add(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="the header of a role: realization, task, class, arrival, departure, time, event, "
        "station or date (repeatable); ROLE= ignores a column",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--separator", metavar="CHAR", help="what separates the cells, such as ';' or tab")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1252")
    add("--decimal", choices=["point", "comma"], help="the decimal mark in 1.234 or 1,234")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="the order of the parts of 01/02/03")
    add("--timezone", metavar="ZONE", help="the zone of local date-times, such as Europe/London")
    add(
        "--day-start",
        metavar="HH:MM",
        help="times of day before this are after midnight, on the next day; or auto",
    )
    add("--tick", type=float, help="the resolution of the log's clock, in the model's time unit")


def log_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `read_log`; only those that the user gave."""
    columns: dict[str, str] = {}
    for pair in args.column:
        role, equals, name = (part.strip() for part in pair.partition("="))
        if not role or not equals:
            raise InputError(f"--column {pair!r} must be ROLE=NAME, as in --column arrival=Start.")
        if columns.setdefault(role.lower(), name) != name:
            raise InputError(f"--column names the role {role!r} twice. Keep one.")
    given = {"columns": columns or None} | {key: getattr(args, key) for key in _KEYWORDS}
    return {key: value for key, value in given.items() if value is not None}
