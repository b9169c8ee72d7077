"""Fields with their isolines and streamlines, interpolated spectrally to a fine regular grid."""

import io
import math
from itertools import product
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from parspec.arrays import AXES, Array
from parspec.case.names import PSI, velocity_names
from parspec.output.files import ORBITS, PICTURE_MARK
from parspec.output.result import (
    Result,
    Snapshot,
    domain_of,
    in_box,
    is_at_rest,
    period_of,
    places_of,
    sealed_elements,
    wavenumber_of,
    wells_of,
)
from parspec.plots.choices import Choices, Plane
from parspec.plots.sheet import Sheet
from parspec.plots.style import (
    HOLE,
    SEALED_ROCK,
    colour_bar,
    colours_of,
    lay_out,
    paint,
    panel_size,
    panels,
    pixel_borders,
    set_title,
    symbol,
)
from parspec.plots.units import Units, point_text
from parspec.plots.waves import draw_across

_VELOCITY = velocity_names(3)
_MOST_FRAMES, _ARROWS = 150, 30
_LEAST_PIXELS, _MOST_PIXELS = 500, 1500
#: A variation below this part of a field's size is a rounding or solver error.
_ROUNDING = 1e-9
#: An isoline within this part of the range of an extreme would trace the ripples of a flat region.
_MARGIN = 0.03
#: So would one at whose level this part of the picture lies.
_PLATEAU = 0.1
#: Where a row of pixels would cross more isolines than this, lines would hide the picture.
_MOST_CROSSINGS = 70
#: The pixels along each axis of an animation's panel, and its dots in an inch.
_FRAME_PIXELS, _FRAME_DPI = 300, 160


def _would_hide(levels: list[float], values: Array) -> bool:
    bands = np.where(np.isnan(values), np.nan, np.searchsorted(levels, values))
    return bool(np.nansum(np.abs(np.diff(bands)), axis=1).max() > _MOST_CROSSINGS)


class Section(Sheet):
    """A snapshot on a plane."""

    def __init__(
        self, snapshot: Snapshot, plane: Plane, units: Units, pixels: int = _LEAST_PIXELS
    ) -> None:
        domain, self._snapshot, self._is_busy = domain_of(snapshot), snapshot, False
        real = AXES[: domain.dimension]
        super().__init__(domain, plane, units, lambda at: (in_box(snapshot, c, *at) for c in real))
        counts = [
            min(max(pixels, 3 * domain.nodes[a]), _MOST_PIXELS * pixels // _LEAST_PIXELS)
            for a in self.axes
        ]
        #: In the box: the borders of the pixels, among which are the elements' edges, and their
        #: centres.
        self.borders = list(
            map(pixel_borders, (np.array(domain.edges[a]) for a in self.axes), counts)
        )
        self.across, self.up = ((borders[1:] + borders[:-1]) / 2 for borders in self.borders)
        self._centres, self._corners = self.points(self.across, self.up), self.points(*self.borders)
        self._sealed = sealed_elements(snapshot)

    def show(self, snapshot: Snapshot) -> bool:
        """Turn to another, if it has the same shape."""
        domain = domain_of(snapshot)
        is_same = domain == self._domain and np.array_equal(
            domain.hole_numbers, self._domain.hole_numbers
        )
        if is_same and domain.is_mapped:
            is_same = all(
                np.array_equal(snapshot[c], self._snapshot[c]) for c in AXES[: domain.dimension]
            )
        self._snapshot = snapshot if is_same else self._snapshot
        return is_same

    def __getitem__(self, name: str) -> Array:
        return self._sampled(name, self.across, self.up)

    def _sampled(self, name: str, across: Array, up: Array) -> Array:
        """It is NaN in holes. So is the flow in rock that has none."""
        values = in_box(self._snapshot, name, *self.in_box(across, up))
        if self._sealed is None or name in self._snapshot.names[: self._snapshot.names.index("p")]:
            return values
        return np.where(self.within(self._sealed, across, up), np.nan, values)

    def _mark_ground(self, axes: Any, is_painted: bool) -> None:
        """Holes, and rock without flow, which keeps its colours if it `is_painted`."""
        if self._sealed is not None:
            if not is_painted:
                rock = np.where(self.within(self._sealed, self.across, self.up), 1.0, np.nan)
                paint(axes, self._corners, rock, cmap=ListedColormap([SEALED_ROCK]))
            self.outline(axes, self._sealed, colors="black", linewidths=1.0)
        if self._domain.holes:
            self.outline(axes, self._domain.hole_numbers, colors="black", linewidths=1.0)

    def draw(
        self, axes: Any, name: str, limits: tuple[float, float], colours: str | None = None
    ) -> Any:
        size = 1.0 if colours else self._units[name].size  # a mode has no unit
        values, (low, high) = self[name] / size, np.divide(limits, size)
        if high - low <= _ROUNDING * max(abs(low), abs(high)):  # uniform
            low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
        colours = colours or colours_of(name)
        self._ink = "black" if colours in ("coolwarm", "RdBu_r") else "#ff9d5c"  # on dark colours
        shades = colormaps[colours].with_extremes(bad=HOLE)
        image = paint(axes, self._corners, values, cmap=shades, vmin=low, vmax=high)
        self._mark_ground(axes, name in _default_names(self._snapshot) and name != "p")
        least, most = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
        margin = _MARGIN * (high - low)
        levels = [
            v
            for v in MaxNLocator(10).tick_values(low, high)
            if name != PSI  # whose isolines are the streamlines
            and least + margin < v < most - margin
            and np.mean(abs(values - v) < _MARGIN * margin) < _PLATEAU
        ]
        self._is_busy = _would_hide(levels, values)
        if levels and not self._is_busy:
            axes.contour(
                *self._centres,
                values,
                levels,
                colors="white",
                linewidths=0.6,
                linestyles="solid",
            )
        self.label(axes)
        return image

    def draw_flow(self, axes: Any) -> None:
        """Streamlines: in 2D the isolines of the stream function, dashed where it is negative."""
        u, v = (self[f"u{AXES[c]}"] for c in self.seen or self.axes)
        fastest = max(
            np.nanmax(np.abs(self._snapshot[name]))
            for name in self._snapshot.names
            if name in _VELOCITY
        )
        speed = np.nan_to_num(np.hypot(u, v))
        if speed.max() <= 1e-6 * fastest or self._is_busy or is_at_rest(self._snapshot):
            return
        if PSI in self._snapshot and PSI not in self._snapshot.names:
            low, high = np.nanmin(stream := self[PSI]), np.nanmax(stream)
            size = max(high, -low)
            levels = [v for v in (np.arange(-7, 7) + 0.5) * size / 7 if low < v < high]
            if not _would_hide(levels, stream):
                axes.contour(*self._centres, stream, levels, colors=self._ink, linewidths=0.55)
            return
        even = [np.linspace(borders[0], borders[-1], _LEAST_PIXELS) for borders in self.borders]
        u, v, sizes = np.nan_to_num(self._velocity_in_box(*even))
        # Where next to nothing flows, as in a cap rock, there is no line.
        u = np.ma.masked_where(sizes < 1e-3 * speed.mean(), u)
        style = {"color": self._ink, "linewidth": 0.25 + 0.55 * sizes / sizes.max()}
        if self.is_curved:
            density = np.clip([0.6 * self.aspect, 0.6 / self.aspect], 0.25, 0.6)
            traced = Figure().gca().streamplot(*even, u, v, density, **style)
            return self._draw_bent(axes, even, traced)
        lines = self.points(*even)
        axes.streamplot(*lines, u, v, density=0.5, arrowsize=0.6, **style)
        axes.set(xlim=lines[0][[0, -1]], ylim=lines[1][[0, -1]])

    def _velocity_in_box(self, *lines: Array) -> tuple[Array, Array, Array]:
        """How fast the flow within the plane passes along its two axes, and its speed."""
        if not self._domain.is_mapped:
            u, v = (self._sampled(f"u{AXES[a]}", *lines) for a in self.axes)
            return u, v, np.hypot(u, v)
        real = np.array(list(self._position(self.in_box(*lines))))
        velocity = np.array([self._sampled(name, *lines) for name in _VELOCITY[: len(real)]])
        tangents = np.array(np.gradient(real, *lines[::-1], axis=(1, 2))[::-1])
        (aa, ab), (_, bb) = np.einsum("ac...,bc...->ab...", tangents, tangents)
        a, b = np.einsum("ac...,c...->a...", tangents, velocity)
        u, v = np.array([bb * a - ab * b, aa * b - ab * a]) / (aa * bb - ab**2)
        return u, v, np.sqrt(abs(u * a + v * b))

    def _draw_bent(self, axes: Any, lines: list[Array], traced: Any) -> None:
        """Streamlines that have been traced in the box, with an arrow on every so many pieces."""
        from scipy.interpolate import RegularGridInterpolator  # slow to import

        places = np.stack([own.T for own in self.points(*lines)], axis=-1)
        bend = RegularGridInterpolator(lines, places, bounds_error=False, fill_value=None)
        if pieces := traced.lines.get_segments():
            bent, widths = bend(np.array(pieces)), traced.lines.get_linewidths()
            axes.add_collection(LineCollection(bent, colors=self._ink, linewidths=widths))
            arrow = {"arrowstyle": "-|>", "color": self._ink, "linewidth": 0, "mutation_scale": 6}
            for start, end in bent[:: 1 + len(bent) // _ARROWS]:
                axes.annotate("", end, start, arrowprops=arrow | {"shrinkA": 0, "shrinkB": 0})

    def title(self, label: str) -> str:
        return f"{label} at {symbol(self.place[0])} = {self.place[1]}" if self.plane else label

    def panel_size(self) -> tuple[float, float]:
        return panel_size(self.aspect, bool(self.plane))


def _default_names(snapshot: Snapshot) -> list[str]:
    return snapshot.names[: snapshot.names.index("p")] or ["p"]


def drawable(snapshot: Snapshot) -> list[str]:
    return list(
        dict.fromkeys([*snapshot.names, *(name for name in (PSI, "uz") if name in snapshot)])
    )


def limits_of(snapshots: list[Snapshot], name: str) -> tuple[float, float]:
    fields = (snapshot[name] for snapshot in snapshots)
    extremes = [(np.nanmin(field), np.nanmax(field)) for field in fields]
    low, high = float(np.min(extremes)), float(np.max(extremes))
    is_signed = name in _VELOCITY or name not in snapshots[0].names
    return (-max(high, -low), max(high, -low)) if is_signed else (low, high)


def _caption(result: Result, snapshot: Snapshot, units: Units) -> str:
    summary, moment = result.summary, "steady state"
    if summary["command"] in ("run", "orbit") or summary.get("frozen"):
        moment = f"t = {units.value('t', snapshot.time)}"
    if summary["command"] == "sweep" and snapshot.step < len(result.series["point"]):
        moment = point_text(result, snapshot.step, units)
        moment += f", t = {units.value('t', snapshot.time, 3)}" * (
            snapshot.path.parent.name == ORBITS
        )
    return f"{summary['title']}, {moment}".removeprefix(", ")


class _Picture:
    """Some fields on some planes. It can show one snapshot after another in the same frame."""

    def __init__(
        self,
        result: Result,
        choices: Choices,
        limits: dict[str, tuple[float, float]],
        first: Snapshot,
        pixels: int,
    ) -> None:
        self._result, self._choices, self._limits, self._pixels = result, choices, limits, pixels
        self._sections = sections = self._sections_of(first)
        shape = len(limits), len(sections)
        if len(sections) == 1 and sections[0].aspect < 1.5:
            shape = shape[::-1]
        self.figure, self._cells = panels(*shape, *sections[0].panel_size(), " ")
        self.figure.set_figheight(self.figure.get_figheight() + 0.25)
        self._wells, self._places = wells_of(result, first), places_of(result, first)

    def _sections_of(self, snapshot: Snapshot) -> list[Section]:
        planes = self._choices.planes(snapshot.bounds)
        return [Section(snapshot, plane, self._choices.units, self._pixels) for plane in planes]

    def show(self, snapshot: Snapshot) -> None:
        units = self._choices.units
        if not all(section.show(snapshot) for section in self._sections):
            self._sections = self._sections_of(snapshot)
        pairs = product(self._limits.items(), self._sections)
        for cell, ((name, ends), section) in zip(self._cells, pairs, strict=True):
            for artist in [*cell.collections, *cell.patches, *cell.lines, *cell.texts]:
                artist.remove()
            image = section.draw(cell, name, ends)
            if not cell.child_axes:
                colour_bar(cell, image, section.aspect)
            section.draw_flow(cell)
            section.mark(cell, filter(section.cuts, self._wells), self._places)
            cell.set_title(section.title(units.label(name)))
        set_title(self.figure, _caption(self._result, snapshot, units))
        # Streamlines look alike however slow the flow is.
        speeds = np.linalg.norm([snapshot[n] for n in snapshot.names if n in _VELOCITY], axis=0)
        fastest = f"largest speed: {units.value('speed', np.nanmax(speeds), 3)}"
        self.figure.supxlabel("at rest" if is_at_rest(snapshot) else fastest, size=8)


def fields(result: Result, choices: Choices) -> Any:
    snapshot = choices.snapshot(result, is_latest=PSI not in choices.names)
    names = choices.shown(drawable(snapshot), _default_names(snapshot))
    limits = {name: limits_of([snapshot], name) for name in names}
    picture = _Picture(result, choices, limits, snapshot, _LEAST_PIXELS)
    picture.show(snapshot)
    return picture.figure


def animation(result: Result, choices: Choices) -> io.BytesIO:
    """A GIF, with the same colours and the same layout in every frame. Of a sweep with orbits, it
    shows one period.
    """
    last = choices.snapshot(result)
    snapshots = result.snapshots[:: -math.ceil(len(result.snapshots) / _MOST_FRAMES)][::-1]
    snapshots = period_of(result, choices.number) or snapshots
    last = snapshots[-1] if snapshots[-1].path.parent.name == ORBITS else last
    names = choices.shown(drawable(last), _default_names(last))
    limits = {name: limits_of(snapshots, name) for name in names}
    picture, frames = _Picture(result, choices, limits, last, _FRAME_PIXELS), []
    picture.figure.set_dpi(_FRAME_DPI)
    picture.show(last)
    lay_out(picture.figure)
    for snapshot in snapshots:
        picture.show(snapshot)
        picture.figure.canvas.draw()
        frame = Image.fromarray(np.asarray(picture.figure.canvas.buffer_rgba())).convert("RGB")
        frames.append(frame.quantize(method=Image.Quantize.MAXCOVERAGE))
    buffer = io.BytesIO()
    settings = {"duration": 120, "loop": 0, "comment": PICTURE_MARK}
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], **settings)
    return buffer


def modes(result: Result, choices: Choices) -> Any:
    """The real part of each mode. The two halves of an oscillating pair count once."""
    pairs = [
        (mode, complex(*rate))
        for mode, rate in zip(result.modes, result.summary["eigenvalues"], strict=False)
    ]
    pairs = [(mode, rate) for mode, rate in pairs if rate.imag >= 0][:6]
    name = choices.shown(drawable(pairs[0][0]), _default_names(pairs[0][0]))[0]
    (low, high), sections = pairs[0][0].bounds[1], []
    for mode, _ in pairs:
        # In 3D a middle plane is often one on which the mode vanishes.
        plane = choices.planes(mode.bounds)[0]
        plane = (1, 0.8 * low + 0.2 * high) if plane and not choices.slices else plane
        sections.append(Section(mode, plane, choices.units))
    columns = min(len(pairs), 3 if sections[0].aspect < 1.5 else 1)
    rows = math.ceil(len(pairs) / columns)
    if wavenumber := wavenumber_of(pairs[0][0]):
        pairs, rows, columns = pairs[:3], len(pairs[:3]), 3
    figure, axes = panels(rows, columns, *sections[0].panel_size(), result.summary["title"])
    if wavenumber:
        for cells, (mode, _) in zip(axes.reshape(-1, 3), pairs, strict=True):
            draw_across(cells[1:], mode, name, wavenumber, choices.units)
        axes = axes[::3]
    least = 1e-7 * max(abs(complex(*rate)) for rate in result.summary["eigenvalues"])
    for cell, section, (mode, rate) in zip(axes, sections, pairs, strict=False):
        size = float(np.nanmax(np.abs(mode[name])))
        colour_bar(cell, section.draw(cell, name, (-size, size), "RdBu_r"), section.aspect)
        section.draw_flow(cell)
        growth = rate.real if abs(rate.real) > least else 0.0
        time = choices.units["t"]
        cell.set_title(
            f"{section.title(symbol(name))}, $\\lambda$ = {growth * time.size:.5g}"
            + (f" ± {rate.imag * time.size:.5g}i" if rate.imag > least else "")
            + f" per {time.label}" * bool(time.label)
        )
    for cell in axes[len(pairs) :]:
        cell.remove()
    return figure
