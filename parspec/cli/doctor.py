"""Check the MPI, PETSc, HDF5 and BLAS stack. Run it under your launcher too."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    """It has none."""


def execute(arguments: Namespace) -> None:
    from parspec.drivers.doctor import examine

    examine()
