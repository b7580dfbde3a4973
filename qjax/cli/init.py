"""Write a commented starter model for a log."""

import argparse
import io
import sys
from pathlib import Path

from qjax.cli.inputs import add_log_options, log_options
from qjax.errors import InputError
from qjax.files import replacing


def add(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", metavar="LOG", help="a CSV, TSV, Excel or Parquet file")
    parser.add_argument("--out", metavar="FILE", help="write the model here instead of printing it")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    add_log_options(parser)


def run(args: argparse.Namespace) -> None:
    from qjax.logs.starter import starter_model

    out = Path(args.out) if args.out else None
    if out and out.is_file():
        if Path(args.log).exists() and out.samefile(args.log):
            raise InputError(f"{out}: --out names the log itself. Choose another file.")
        if not args.overwrite:
            raise InputError(f"{out}: already exists. Choose another file, or add --overwrite.")
    text = starter_model(args.log, **log_options(args))
    if out is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # TOML is UTF-8 wherever it is redirected.
        sys.stdout.write(text)
        return
    with replacing(out) as scratch:
        scratch.write_text(text, encoding="utf-8")
    print(f"Wrote {out}. Edit it, then run `qjax check` with it and the log.", file=sys.stderr)
