"""Find a steady state by Newton's method."""

from argparse import ArgumentParser, Namespace

from parspec.cli import options
from parspec.errors import EXIT_RESUMABLE
from parspec.parallel import signals


def add_arguments(parser: ArgumentParser) -> None:
    options.add_solving(parser, "CASE-steady.out")
    options.add_resuming(parser)
    options.add_accuracy(parser)
    options.add_travelling(parser)
    parser.add_argument(
        "--estimate-error",
        action="store_true",
        help="solve again at a higher degree, for each diagnostic's error",
    )


def execute(arguments: Namespace) -> int:
    with signals.catching():
        case, request = options.case_and_request(arguments)
        from parspec.accuracy import commands

        stop = commands.steady(case, request, arguments.estimate_error, arguments.accuracy)
        return EXIT_RESUMABLE if stop else 0
