"""Find the leading eigenvalues of the steady state, or the onset of instability."""

from argparse import ArgumentParser, Namespace

from parspec.cli import options
from parspec.errors import EXIT_RESUMABLE
from parspec.parallel import signals


def add_arguments(parser: ArgumentParser) -> None:
    options.add_solving(parser, "CASE-stability.out")
    options.add_resuming(parser)
    options.add_accuracy(parser)
    options.add_onset(parser, "eigenvalues")
    options.add_wavenumber(parser)
    options.add_travelling(parser)
    parser.add_argument(
        "--at", metavar="TIME", help="freeze the state that a run reaches at that time instead"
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
