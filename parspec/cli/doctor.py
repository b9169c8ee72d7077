"""Try the MPI, PETSc, HDF5 and BLAS stack, and a file system. Run it under your launcher too."""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        metavar="DIR",
        nargs="?",
        type=Path,
        help="a folder where results will go (default: this one); it is left as it was",
    )
    parser.add_argument("-o", "--output", metavar="DIR", type=Path, help="the same as DIR")


def execute(arguments: Namespace) -> None:
    from parspec.doctor.examine import examine

    examine(arguments.output or arguments.folder)
