"""Find a periodic state and its Floquet multipliers, or the onset of its instability."""

from argparse import ArgumentParser, Namespace

from parspec.cli import options
from parspec.errors import EXIT_RESUMABLE
from parspec.parallel import signals


def add_arguments(parser: ArgumentParser) -> None:
    options.add_solving(parser, "CASE-orbit.out")
    options.add_resuming(parser)
    options.add_period(parser)
    options.add_onset(parser, "multipliers")


def execute(arguments: Namespace) -> int:
    with signals.catching():
        case, request = options.case_and_request(arguments)
        from parspec.case.variation import parse_variation
        from parspec.drivers.orbit import orbit_case

        vary = parse_variation(arguments.vary) if arguments.vary else None
        stop = orbit_case(case, request, arguments.critical, arguments.count, vary)
        return EXIT_RESUMABLE if stop else 0
