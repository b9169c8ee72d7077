"""Follow a branch of steady states as a parameter changes, or tabulate them."""

from argparse import ArgumentParser, Namespace

from parspec.cli import options
from parspec.errors import EXIT_RESUMABLE
from parspec.parallel import signals


def add_arguments(parser: ArgumentParser) -> None:
    options.add_solving(parser, "CASE-sweep.out")
    options.add_resuming(parser)
    options.add_wavenumber(parser)
    options.add_travelling(parser)
    parser.add_argument(
        "--vary",
        required=True,
        action="append",
        metavar="NAME=FROM:TO",
        help="a range to follow, or NAME=A,B,C for a table, which may vary several parameters "
        "or keys",
    )
    parser.add_argument(
        "--stability", action="store_true", help="mark each point stable or not, and locate onsets"
    )
    parser.add_argument(
        "--switch",
        action="store_true",
        help="take the branch that leaves the first steady onset, and the orbits of the first Hopf "
        "point; implies --stability",
    )


def execute(arguments: Namespace) -> int:
    with signals.catching():
        case, request = options.case_and_request(arguments)
        from parspec.case.variation import parse_variation
        from parspec.drivers.sweep import sweep_case

        vary = list(map(parse_variation, arguments.vary))
        is_done = sweep_case(case, request, vary, arguments.stability, arguments.switch)
        return 0 if is_done else EXIT_RESUMABLE
