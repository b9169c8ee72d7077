"""The look of all pictures, and how they are saved."""

import io
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import AutoLocator

from parspec.arrays import BOX_AXES, Array
from parspec.case.names import PSI, velocity_names
from parspec.case.schema import Place, Well
from parspec.output import files

#: A box whose width over its height is beyond these is drawn stretched.
_TALLEST, _WIDEST = 0.2, 8.0
#: The names of more wells would hide the picture.
_MOST_NAMES = 20
COLOURS = {"T": "coolwarm", "C": "viridis", "p": "cividis", PSI: "RdBu_r"}
#: Of holes, and of rock without flow.
HOLE, SEALED_ROCK = "0.93", "0.72"
_SETTINGS = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.7,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),  # so that map coordinates are written out
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals ask for TrueType fonts
}


def colours_of(name: str) -> str:
    return COLOURS.get(name, "RdBu_r" if name in velocity_names(3) else "magma")


def styled() -> Any:
    return matplotlib.rc_context(_SETTINGS)


def symbol(name: str) -> str:
    """A field's name, in italics if it is short enough to be read as a symbol."""
    if name in (*BOX_AXES, PSI):
        return f"$\\{name}$"
    return f"${name}$" if len(name) <= 2 and name.isascii() and name.isalnum() else name


def set_title(figure: Any, title: str) -> None:
    figure.suptitle("".join(c if c.isprintable() else " " for c in title), parse_math=False)


def panels(
    rows: int, columns: int, width: float, height: float, title: str = "", **sharing: Any
) -> tuple[Any, Any]:
    """A figure, and its axes as a flat array. The sizes are those of one panel, in inches."""
    figure = Figure(
        figsize=(columns * width, rows * height + 0.3 * bool(title)), layout="constrained"
    )
    FigureCanvasAgg(figure)
    if title:
        set_title(figure, title)
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing).ravel()


def pixel_borders(edges: Array, count: int) -> Array:
    """About `count` pixels, of which none straddles an edge, so that a jump shows as one."""
    lengths = np.diff(edges)
    shares = np.maximum(np.ceil(count * lengths / lengths.sum()).astype(int), 2)
    parts = (
        np.linspace(a, a + h, n, endpoint=False)
        for a, h, n in zip(edges, lengths, shares, strict=False)
    )
    return np.concatenate([*parts, edges[-1:]])


def paint(axes: Any, borders: list[Array], values: Array, **colours: Any) -> Any:
    aspect = np.ptp(borders[0]) / np.ptp(borders[1])
    axes.set_aspect("equal" if _TALLEST <= aspect <= _WIDEST else "auto")
    return axes.pcolormesh(*borders, values, rasterized=True, **colours)


def mark_wells(cell: Any, wells: Iterable[Well], axes: list[int], length: float) -> None:
    """In white on black, which shows on any colour. `length` is the unit of the axes."""
    outline, wells = [withStroke(linewidth=2.2, foreground="black")], list(wells)
    for well in wells:
        across, up = (np.divide(well.extent[a], length) for a in axes)
        line = {"color": "white", "path_effects": outline, "zorder": 4}
        cell.plot(across, up, "o-", markersize=2.5, linewidth=1, clip_on=False, **line)
        if len(wells) > _MOST_NAMES:
            continue
        side = 1 if across[1] < np.mean(cell.get_xlim()) else -1
        rise = 1 if up[1] < np.dot(cell.get_ylim(), (0.15, 0.85)) else -1
        ends = {"ha": "left" if side > 0 else "right", "va": "bottom" if rise > 0 else "top"}
        place, offset = (across[1], up[1]), (4 * side, 3 * rise)
        cell.annotate(well.name, place, offset, textcoords="offset points", size=8, **ends, **line)


def mark_places(cell: Any, places: Iterable[Place], length: float) -> None:
    """Of sources, in plan: lines are solid, and the borders of areas dashed."""
    outline = [withStroke(linewidth=2.0, foreground="black")]
    for place in places:
        for part in place.parts:
            line = {"color": "white", "path_effects": outline, "scalex": False, "scaley": False}
            cell.plot(*(part.T[:2] / length), "-" if place.is_line else "--", linewidth=0.9, **line)


def drawn_aspect(aspect: float) -> float:
    return min(max(aspect, _TALLEST), _WIDEST)


def panel_size(aspect: float, is_slice: bool) -> tuple[float, float]:
    aspect = drawn_aspect(aspect)
    height = min(2.2 if is_slice else 2.8, 6.0 / aspect)
    return height * aspect + 1.15, height + 0.65


def colour_bar(cell: Any, image: Any, aspect: float) -> None:
    unit = 1 / drawn_aspect(aspect)
    cell.figure.colorbar(image, cax=cell.inset_axes([1 + 0.04 * unit, 0, 0.045 * unit, 1]))


def side_legend(cell: Any) -> None:
    """In a strip that is added to the right of all panels."""
    figure, (handles, labels) = cell.figure, cell.get_legend_handles_labels()
    width = figure.get_figwidth()
    figure.set_figwidth(width + 0.6 + 0.06 * max(map(len, labels)))
    part = width / figure.get_figwidth()
    figure.get_layout_engine().set(rect=(0, 0, part, 1))
    figure.legend(handles, labels, loc="center left", bbox_to_anchor=(part, 0.5), fontsize=8)


def lay_out(figure: Any) -> None:
    """Once and for all. An axis whose numbers would run into one another gets fewer of them."""
    figure.get_layout_engine().execute(figure)
    for cell in figure.axes:
        cell.apply_aspect()
        if isinstance(locator := cell.xaxis.get_major_locator(), AutoLocator):
            for bins in (8, 6, 5, 4, 3, 2, 1):
                boxes = [
                    own.get_window_extent() for own in cell.get_xticklabels() if own.get_text()
                ]
                if all(
                    abs(b.x0 - a.x0) > max(a.width, b.width) + a.height / 2
                    for a, b in pairwise(boxes)
                ):
                    break
                locator.set_params(nbins=bins, min_n_ticks=1)
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine("none")


def save(figure: Any, path: Path) -> None:
    lay_out(figure)
    buffer = io.BytesIO()
    form, mark = path.suffix[1:].lower(), {"Creator": files.PICTURE_MARK}
    figure.savefig(buffer, format=form, dpi=200, bbox_inches="tight", metadata=mark)
    write(buffer, path)


def write(buffer: io.BytesIO, path: Path) -> None:
    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    files.write_whole(path, buffer.getvalue())
