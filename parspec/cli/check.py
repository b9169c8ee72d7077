"""Validate a case, and print its equations, its slabs and the memory that it needs."""

from argparse import ArgumentParser, Namespace

from parspec.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_case(parser)
    parser.add_argument(
        "--ranks",
        metavar="N",
        type=options.count,
        help="plan for this many ranks (default: those running)",
    )


def execute(arguments: Namespace) -> None:
    from parspec.parallel.runtime import MPI

    case = options.case_alone(arguments)
    from parspec.drivers.check import check_case

    text = check_case(case, arguments.ranks or MPI.COMM_WORLD.size)
    if MPI.COMM_WORLD.rank == 0:
        print(text)
