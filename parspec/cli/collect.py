"""Make one table and plot of several results, against the parameters that differ.

It averages each diagnostic over a window of time, with a standard error that allows for
correlation.
Without --average it takes the last values, as suits steady states.
"""

import math
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from parspec.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folders", metavar="DIR", type=Path, nargs="+", help="result folders")
    parser.add_argument(
        "--average", metavar="FROM:TO", help="the window of time; either end may be left out"
    )
    parser.add_argument(
        "--show", metavar="NAMES", help="the diagnostics to print and draw, as in Nu"
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        type=Path,
        help="the table; the picture has the same name (default: collected.csv and collected.png)",
    )


def _window(text: str) -> tuple[float | None, float | None]:
    try:
        start, end = (float(word) if word.strip() else None for word in text.split(":"))
        if all(math.isfinite(time) for time in (start, end) if time is not None):
            return start, end
    except ValueError:
        pass
    raise InputError(f"--average {text}: expected FROM:TO, as in 0.05:0.2, or 0.05: to the end")


def execute(arguments: Namespace) -> None:
    from parspec.output import files
    from parspec.output.collection import Collection, is_our_table
    from parspec.plots import studies
    from parspec.plots.choices import Choices

    window = _window(arguments.average) if arguments.average else None
    collection = Collection(arguments.folders, window)
    asked = [name.strip() for name in arguments.show.split(",")] if arguments.show else []
    shown = Choices(asked, None, None, []).shown(collection.names, collection.headline)
    for warning in collection.warnings(shown):
        print(f"warning: {warning}", file=sys.stderr)
    print(collection.text(shown))
    given = arguments.output
    table = (
        given.with_suffix(".csv") if given else files.unclaimed(Path("collected.csv"), is_our_table)
    )
    picture = given if given and given.suffix in (".png", ".pdf", ".svg") else None
    picture = picture or files.unclaimed(table.with_suffix(".png"), files.is_our_picture)
    studies.collected(collection, shown, picture)
    files.write_whole(table, collection.csv())
    print(f"\n{table}\n{picture}")
