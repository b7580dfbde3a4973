"""The arguments that commands share: whole numbers, MODEL, LOG and how to read a log."""

import argparse
from typing import TYPE_CHECKING, Any

from qjax.errors import InputError

if TYPE_CHECKING:
    from qjax.logs.log import Log
    from qjax.model.spec import Model


def add_whole(
    parser: argparse.ArgumentParser, option: str, text: str = "", default: int | None = None
) -> None:
    """Add an option such as `--draws N` that takes a whole number. Its help gives the default."""
    flag, metavar = option.split()
    text = text if default is None else f"{text} (default {default})".lstrip()
    parser.add_argument(flag, type=int, default=default, metavar=metavar, help=text)


def add_inputs(parser: argparse.ArgumentParser) -> None:
    """Add MODEL and LOG, with the options for reading the log."""
    parser.add_argument("model", metavar="MODEL", help="the model file; `qjax init` starts one")
    parser.add_argument("log", metavar="LOG", help="a CSV, TSV, Excel or Parquet file")
    add_log_options(parser)


def read_inputs(args: argparse.Namespace) -> tuple["Model", "Log"]:
    """Read MODEL and LOG."""
    from qjax.logs.reader import read_log
    from qjax.model.reader import load_model

    model = load_model(args.model)
    return model, read_log(args.log, model, **log_options(args))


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
    from qjax.logs.options import Options

    columns: dict[str, str] = {}
    for pair in args.column:
        role, equals, name = (part.strip() for part in pair.partition("="))
        if not role or not equals:
            raise InputError(f"--column {pair!r} must be ROLE=NAME, as in --column arrival=Start.")
        if columns.setdefault(role.lower(), name) != name:
            raise InputError(f"--column names the role {role!r} twice. Keep one.")
    given = vars(args) | {"columns": columns or None}
    return {key: given[key] for key in vars(Options()) if given[key] is not None}
