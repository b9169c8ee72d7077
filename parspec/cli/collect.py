"""Make one table and plot of several results, against the parameters that differ.

It averages each diagnostic over a window of time, with a standard error that allows for
correlation. Without --average it takes the last values, as suits steady states. With --fields it
draws their fields side by side instead.
"""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from parspec.cli import options
from parspec.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folders", metavar="DIR", type=Path, nargs="+", help="result folders")
    parser.add_argument(
        "--average",
        metavar="FROM:TO",
        help="the window of time; an end may be a formula, or left out",
    )
    parser.add_argument(
        "--show", metavar="NAMES", help="the diagnostics to print and draw, as in Nu"
    )
    parser.add_argument(
        "--fields",
        metavar="NAMES",
        help="draw these fields of each result, or each point of a sweep, as in T,psi",
    )
    parser.add_argument(
        "--where",
        metavar="NAME=A,B",
        action="append",
        default=[],
        help="with --fields, only those that have one of these values; repeatable",
    )
    parser.add_argument(
        "--slice",
        metavar="AXIS=VALUE",
        help="with --fields in 3D, the plane to draw (default: the middle one across y)",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        type=Path,
        help="the table; the picture has the same name (default: collected.csv and collected.png)",
    )


def _draw_fields(arguments: Namespace) -> None:
    from parspec.case.variation import parse_variation
    from parspec.output import files
    from parspec.output.result import Result
    from parspec.plots.choices import Choices
    from parspec.plots.panels import draw_panels

    if arguments.average or arguments.show:
        raise InputError(
            "--fields draws the last fields, so --average and --show need a command of their own"
        )
    path = arguments.output or files.unclaimed(Path("collected-fields.png"), files.is_our_picture)
    if path.suffix.lower() not in files.PICTURE_SUFFIXES:
        raise InputError(f"-o {path}: the name must end in {' or '.join(files.PICTURE_SUFFIXES)}")
    choices = Choices(
        options.names(arguments.fields), None, None, [*filter(None, [arguments.slice])]
    )
    results = list(map(Result, dict.fromkeys(arguments.folders)))
    draw_panels(results, choices, list(map(parse_variation, arguments.where)), path)
    print(path)


def execute(arguments: Namespace) -> None:
    if options.names(arguments.fields):
        return _draw_fields(arguments)
    if arguments.where or arguments.slice:
        raise InputError("--where and --slice belong to --fields")
    from parspec.output import files
    from parspec.output.collection import Collection, is_our_table
    from parspec.plots import studies
    from parspec.plots.choices import Choices

    window = arguments.average.split(":") if arguments.average else []
    if len(window) not in (0, 2):
        raise InputError(
            f"--average {arguments.average}: expected FROM:TO, as in 0.05:0.2, or tau/2: to the end"
        )
    collection = Collection(arguments.folders, window)
    asked = Choices(options.names(arguments.show), None, None, [])
    shown = asked.shown(collection.names, collection.headline)
    for warning in collection.warnings(shown):
        print(f"warning: {warning}", file=sys.stderr)
    print(collection.text(shown))
    given = arguments.output
    table = (
        given.with_suffix(".csv") if given else files.unclaimed(Path("collected.csv"), is_our_table)
    )
    picture = given if given and given.suffix.lower() in files.PICTURE_SUFFIXES else None
    picture = picture or files.unclaimed(table.with_suffix(".png"), files.is_our_picture)
    studies.collected(collection, shown, picture)
    files.write_whole(table, collection.csv())
    print(f"\n{table}\n{picture}")
