"""Say how a log was read, whether a model explains it, and what a fit will cost."""

import argparse

from qjax.cli.fit import add_lattice_options
from qjax.cli.inputs import add_inputs, read_inputs


def add(parser: argparse.ArgumentParser) -> None:
    add_lattice_options(parser)
    add_inputs(parser)


def run(args: argparse.Namespace) -> None:
    from qjax.api.checking import sentences

    # What was read is printed even if the model then proves unable to explain it.
    for sentence in sentences(*read_inputs(args), args.max_states, args.set_aside):
        print(sentence, flush=True)
