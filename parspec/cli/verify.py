"""Repeat the paper's two experiments, and compare the errors with its table."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from parspec.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_output(parser, "verify.out")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the result in that folder"
    )
    parser.set_defaults(petsc_options=[])


def execute(arguments: Namespace) -> None:
    from parspec.drivers.request import Request
    from parspec.drivers.verify import verify

    folder = arguments.output or Path("verify.out")
    verify(Request(folder, overwrite=arguments.overwrite, petsc_options=arguments.petsc_options))
