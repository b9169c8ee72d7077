"""Validate a case, and print its equations, its slabs, and what it will cost."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from parspec.cli import options
from parspec.parallel.machine import default_threads


def add_arguments(parser: ArgumentParser) -> None:
    options.add_case(parser)
    parser.add_argument(
        "--ranks",
        metavar="N",
        type=options.count,
        help="plan for this many ranks (default: those running)",
    )
    options.add_threads(parser)
    parser.add_argument(
        "--plot",
        metavar="FILE",
        nargs="?",
        const="",
        help="draw its fields, edges and wells as the solver will see them (default: CASE.png)",
    )
    parser.add_argument(
        "--bandwidth",
        metavar="GB/S",
        type=options.positive,
        default=0.5,
        help="of the network, for each core (default: 0.5)",
    )
    parser.add_argument(
        "--latency",
        metavar="MICROSECONDS",
        type=options.positive,
        default=2.0,
        help="of a message (default: 2)",
    )


def execute(arguments: Namespace) -> None:
    from parspec.parallel.runtime import MPI

    case = options.case_alone(arguments)
    from parspec.checks.cost import Network
    from parspec.drivers.check import check_case

    ranks, threads = arguments.ranks or MPI.COMM_WORLD.size, arguments.threads or default_threads()
    network = Network(1e9 * arguments.bandwidth, 1e-6 * arguments.latency)
    if arguments.plot is not None and MPI.COMM_WORLD.rank == 0:  # first, as it may show a fault
        from parspec.plots.case import draw_case
        from parspec.plots.choices import Choices

        default, given = Path(f"{Path(arguments.case).stem}.png"), arguments.plot
        picture = draw_case(
            case, Choices([], None, None, []), default, Path(given) if given else None
        )
        print(f"drawn in {picture}\n")
    text = check_case(case, ranks, threads, network)
    if MPI.COMM_WORLD.rank == 0:
        print(text)
