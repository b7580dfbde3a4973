"""The two arguments MODEL and LOG, for the commands that take both."""

import argparse
from typing import TYPE_CHECKING

from qjax.cli.log_options import add_log_options, log_options

if TYPE_CHECKING:
    from qjax.logs.log import Log
    from qjax.model.spec import Model


def add_inputs(parser: argparse.ArgumentParser) -> None:
    """Add them, with the options for reading the log."""
    parser.add_argument("model", metavar="MODEL", help="the model file; `qjax init` starts one")
    parser.add_argument("log", metavar="LOG", help="a CSV, TSV, Excel or Parquet file")
    add_log_options(parser)


def read_inputs(args: argparse.Namespace) -> tuple["Model", "Log"]:
    """Read them."""
    from qjax.logs.reader import read_log
    from qjax.model.reader import load_model

    model = load_model(args.model)
    return model, read_log(args.log, model, **log_options(args))
