"""`python -m qjax`."""

from qjax.cli import run

raise SystemExit(run())
