"""Draw the pictures of a result, or the ground of a case.

Without KIND it draws all that the result has, except an animation. Given a case file, it draws the
elements, the coefficients and the initial fields.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from parspec.cli import options
from parspec.errors import InputError
from parspec.output.files import PICTURES


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a result folder, or a case file")
    options.add_changes(parser)
    kinds = f"{', '.join(PICTURES)}, or the name of one record"
    parser.add_argument("kind", metavar="KIND", nargs="?", help=kinds)
    parser.add_argument(
        "--show", metavar="NAMES", help="the fields or diagnostics to draw, as in T,p or Nu"
    )
    moment = parser.add_mutually_exclusive_group()
    moment.add_argument(
        "--time", type=float, help="the snapshot nearest to this time (default: the last)"
    )
    moment.add_argument(
        "--snapshot",
        metavar="N",
        type=int,
        help="the snapshot, or point of a sweep, with this number",
    )
    parser.add_argument(
        "--slice",
        metavar="AXIS=VALUE",
        action="append",
        default=[],
        help="in 3D, the plane to draw; repeatable (default: the three middle ones)",
    )
    parser.add_argument(
        "--format",
        choices=("png", "pdf"),
        default="png",
        help="default: png. An animation is a GIF",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        type=Path,
        help="the file for one picture (default: DIR/plots/KIND.png)",
    )


def execute(arguments: Namespace) -> None:
    from parspec.output.result import Result
    from parspec.plots.choices import Choices
    from parspec.plots.pictures import draw

    names = options.names(arguments.show)
    choices = Choices(names, arguments.time, arguments.snapshot, arguments.slice)
    if arguments.folder.is_file() or arguments.folder.suffix == ".toml":
        from parspec.case.load import load_case
        from parspec.plots.case import draw_case

        if arguments.kind or arguments.snapshot is not None:
            raise InputError("KIND and --snapshot are for a result folder, not for a case file")
        case = load_case(arguments.folder, options.overrides(arguments))
        default = Path(f"{arguments.folder.stem}.{arguments.format}")
        print(draw_case(case, choices, default, arguments.output))
        return
    if arguments.set:
        raise InputError("--set is for a case file, not for a result folder")
    for path in draw(
        Result(arguments.folder), arguments.kind, choices, arguments.format, arguments.output
    ):
        print(path)
