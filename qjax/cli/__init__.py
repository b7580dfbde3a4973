"""The command line: arguments in, library calls out.

Each command is a module with `add(parser)` and `run(args)`, whose docstring is its help. It
imports the library inside `run`, so that `qjax --help` is instant.
"""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from qjax import __version__
from qjax.errors import InputError, QjaxWarning

COMMANDS = (
    "demo",
    "init",
    "check",
    "fit",
    "reconstruct",
    "predict",
    "compare",
    "simulate",
    "loglik",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 for success, 2 for input to mend and 130 for an interruption."""
    args = _parser(sys.argv[1:] if argv is None else argv).parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", QjaxWarning)
        warnings.showwarning = _show_warning
        try:
            args.run(args)
            sys.stdout.flush()
        except InputError as error:
            print(f"qjax: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("\nqjax: interrupted. A fit continues with --resume.", file=sys.stderr)
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
    return 0


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qjax",
        description="Infer a queueing network's rates, routes and waits from a log.",
        epilog="New here? Run `qjax demo`, then `qjax init YOUR_LOG.csv`.",
    )
    parser.add_argument("--version", action="version", version=f"qjax {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in [argv[0]] if argv and argv[0] in COMMANDS else COMMANDS:
        module = import_module(f"qjax.cli.{name}")
        # Abbreviated flags would break users' scripts whenever a flag is added.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add(command)
        command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
