"""The command line: arguments in, library calls out.

`commands` is imported only once `arguments` are parsed, so that `qjax --help` is instant.
"""

import argparse
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NoReturn

from qjax import __version__
from qjax.cli.arguments import COMMANDS
from qjax.errors import InputError, QjaxWarning, suggest
from qjax.files import NO_SPACE

_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|Out of memory")  # as JAX says it
_BROKEN_CACHE = re.compile(r"Error \w+ persistent compilation cache entry for '([^']+)'")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 for success, 2 for input to mend and 130 for an interruption."""
    args = _parse(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", QjaxWarning)
        warnings.showwarning = _warning_printer()
        try:
            from qjax.cli import commands

            getattr(commands, args.command)(args)
            sys.stdout.flush()
        except InputError as error:
            return _refuse(str(error))
        except KeyboardInterrupt:
            advice = " Add --resume to the same command to continue." * hasattr(args, "resume")
            print(f"\nqjax: interrupted.{advice}", file=sys.stderr)
            return 130
        except BrokenPipeError:
            _drop_output()
            return 141
        except OSError as error:
            if error.errno not in NO_SPACE:
                raise
            _drop_output()
            place = error.filename or "the output or the cache of compilations"
            return _refuse(f"{place} cannot be written ({error.strerror}). Free some space.")
        except (MemoryError, RuntimeError, ValueError) as error:
            if not (isinstance(error, MemoryError) or _EXHAUSTED.search(str(error))):
                raise
            return _refuse(f"out of memory. {_how_to_need_less(args)}")
    return 0


def run(argv: Sequence[str] | None = None) -> int:
    """The `qjax` script: `main`, tuned for a process that ends with it unless `argv` is given.

    Importing and compiling make millions of objects that live to the end, so Python's collector
    is told to look less often.
    """
    if argv is not None:
        return main(argv)
    gc.set_threshold(200_000, 20, 20)
    with ExitStack() as stack:
        if _parse(sys.argv[1:]).command in ("demo", "fit"):
            from qjax.cli.ahead import compiling_ahead

            stack.enter_context(compiling_ahead())
        status = main()
    gc.freeze()
    return status


def _how_to_need_less(args: argparse.Namespace) -> str:
    sizes = ("max_states", "chains", "draws", "realizations", "horizon", "effort")
    flags = [f"--{name.replace('_', '-')}" for name in sizes if hasattr(args, name)]
    ways = [f"lower {' or '.join(flags)}"] * bool(flags) + ["use a shorter log"] * ("log" in args)
    return f"Free some memory{''.join(f', or {way}' for way in ways)}."


def _refuse(message: str) -> int:
    print(f"qjax: error: {message}", file=sys.stderr)
    return 2


def _drop_output() -> None:
    """Keep Python from failing again when it flushes standard output at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class _Parser(argparse.ArgumentParser):
    """A wrong command line gets one message, like any other input."""

    def error(self, message: str) -> NoReturn:
        message += "" if message.endswith((".", "?")) else "."
        sys.exit(_refuse(f"{message} See `{self.prog} --help`."))


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _parser()
    if not argv:
        parser.print_help(sys.stderr)
        sys.exit(2)
    if argv[0] not in COMMANDS and not argv[0].startswith("-"):
        parser.error(f"there is no command {argv[0]!r}. {suggest(argv[0], COMMANDS)}")
    args, extra = parser.parse_known_args(argv)
    if extra and extra[0].startswith("--"):
        flags = dict.fromkeys(re.findall(r"--[a-z-]+", args.parser.format_usage()))
        flag = extra[0].partition("=")[0]
        args.parser.error(f"there is no option {flag!r}. {suggest(flag, flags)}")
    if extra:
        args.parser.error(f"{extra[0]!r} is one argument too many. Quote a name that has spaces.")
    return args


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="qjax",
        description="Infer a queueing network's rates, routes and waits from a log.",
        epilog="New here? Run `qjax demo`, then `qjax fit YOUR_LOG.csv --out DIR`.",
    )
    parser.add_argument("--version", action="version", version=f"qjax {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, add_arguments in COMMANDS.items():
        text = add_arguments.__doc__
        # Abbreviated flags would break users' scripts whenever a flag is added.
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        add_arguments(command)
        command.set_defaults(command=name, parser=command)
    return parser


def _warning_printer() -> Callable[..., None]:
    """A function that shows each warning once, as a plain line."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        text = str(message)
        if broken := _BROKEN_CACHE.match(text):  # It costs a compilation, and nothing else.
            from qjax.runtime.devices import forget_compilations

            forget_compilations(broken[1])
        elif text not in seen:
            seen.add(text)
            print(f"warning: {text}", file=sys.stderr)

    return show
