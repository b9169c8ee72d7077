"""The look of all pictures, and how they are saved."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from parspec.output import files

_SETTINGS = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.7,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals ask for TrueType fonts
}


def styled() -> Any:
    return matplotlib.rc_context(_SETTINGS)


def symbol(name: str) -> str:
    """A field's name, in italics if it is short enough to be read as a symbol."""
    return f"${name}$" if len(name) <= 2 and name.isascii() and name.isalnum() else name


def panels(
    rows: int, columns: int, width: float, height: float, title: str = "", **sharing: Any
) -> tuple[Any, Any]:
    """A figure, and its axes as a flat array. The sizes are those of one panel, in inches."""
    figure = Figure(
        figsize=(columns * width, rows * height + 0.3 * bool(title)), layout="constrained"
    )
    if title:
        figure.suptitle("".join(c if c.isprintable() else " " for c in title), parse_math=False)
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing).ravel()


def save(figure: Any, path: Path) -> None:
    buffer = io.BytesIO()
    form, mark = path.suffix[1:].lower(), {"Creator": files.PICTURE_MARK}
    figure.savefig(buffer, format=form, dpi=200, bbox_inches="tight", metadata=mark)
    write(buffer, path)


def write(buffer: io.BytesIO, path: Path) -> None:
    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    files.write_whole(path, buffer.getvalue())
