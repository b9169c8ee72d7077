"""Integrate a case in time."""

from argparse import ArgumentParser, Namespace

from parspec.cli import options
from parspec.errors import EXIT_RESUMABLE
from parspec.parallel import signals


def add_arguments(parser: ArgumentParser) -> None:
    options.add_solving(parser, "CASE.out")
    options.add_resuming(parser)
    options.add_accuracy(parser)
    parser.add_argument(
        "--steps", metavar="N", type=options.count, help="checkpoint and exit 75 after N more steps"
    )
    parser.add_argument(
        "--estimate-error",
        action="store_true",
        help="run again with shorter steps and on a finer grid, for each diagnostic's error",
    )


def execute(arguments: Namespace) -> int:
    with signals.catching():
        case, request = options.case_and_request(arguments)
        from parspec.accuracy import commands

        stop = commands.run(
            case, request, arguments.steps, arguments.estimate_error, arguments.accuracy
        )
        return EXIT_RESUMABLE if stop else 0
