"""Find the leading eigenvalues of the steady state, or the onset of instability."""

from argparse import ArgumentParser, Namespace

from parspec.cli import options
from parspec.errors import EXIT_RESUMABLE
from parspec.parallel import signals


def add_arguments(parser: ArgumentParser) -> None:
    options.add_solving(parser, "CASE-stability.out")
    options.add_resuming(parser)
    options.add_accuracy(parser)
    parser.add_argument(
        "--critical", metavar="NAME", help="find this parameter's value at onset, near the case's"
    )
    parser.add_argument(
        "--vary",
        metavar="OTHER=FROM:TO",
        help="follow that onset against another parameter, and locate its minimum",
    )
    parser.add_argument(
        "--count",
        metavar="N",
        type=options.count,
        default=6,
        help="how many eigenvalues (default: 6)",
    )


def execute(arguments: Namespace) -> int:
    with signals.catching():
        case, request = options.case_and_request(arguments)
        from parspec.accuracy import commands
        from parspec.case.variation import parse_variation

        vary = parse_variation(arguments.vary) if arguments.vary else None
        stop = commands.stability(
            case, request, arguments.critical, arguments.count, vary, arguments.accuracy
        )
        return EXIT_RESUMABLE if stop else 0
