"""Find a steady state by Newton's method."""

from argparse import ArgumentParser, Namespace

from parspec.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_solving(parser, "CASE-steady.out")
    parser.add_argument(
        "--estimate-error",
        action="store_true",
        help="solve again at a higher degree, for each diagnostic's error",
    )


def execute(arguments: Namespace) -> None:
    case, request = options.case_and_request(arguments)
    from parspec.drivers.steady import steady_case

    steady_case(case, request, arguments.estimate_error)
