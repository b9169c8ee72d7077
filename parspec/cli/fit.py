"""Find the parameters with which a case best matches its [observations]."""

from argparse import ArgumentParser, Namespace

from parspec.cli import options
from parspec.errors import EXIT_RESUMABLE
from parspec.parallel import signals


def add_arguments(parser: ArgumentParser) -> None:
    options.add_solving(parser, "CASE-fit.out")
    options.add_resuming(parser)
    parser.add_argument(
        "--find",
        metavar="NAMES",
        type=options.names,
        required=True,
        help="the parameters, as in T,S. They start from their values in the case",
    )


def execute(arguments: Namespace) -> int:
    with signals.catching():
        case, request = options.case_and_request(arguments)
        from parspec.fitting.command import fit_case

        return EXIT_RESUMABLE if fit_case(case, request, arguments.find) else 0
