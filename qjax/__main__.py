"""`python -m qjax`."""

from qjax.cli import run

run()
