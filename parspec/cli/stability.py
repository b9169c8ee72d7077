"""Find the leading eigenvalues of the steady state, or the onset of instability."""

from argparse import ArgumentParser, Namespace

from parspec.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_solving(parser, "CASE-stability.out")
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


def execute(arguments: Namespace) -> None:
    case, request = options.case_and_request(arguments)
    from parspec.drivers.stability import stability_case
    from parspec.drivers.vary import parse_variation

    vary = parse_variation(arguments.vary) if arguments.vary else None
    stability_case(case, request, arguments.critical, arguments.count, vary)
