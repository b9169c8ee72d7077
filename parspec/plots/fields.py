"""Fields with their isolines and streamlines, interpolated spectrally to a fine regular grid."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from parspec.arrays import AXES, Array
from parspec.case.schema import velocity_names
from parspec.output.files import PICTURE_MARK
from parspec.output.result import (
    Result,
    Snapshot,
    domain_of,
    in_box,
    is_at_rest,
    swept_values,
    wells_of,
)
from parspec.plots.choices import Choices, Plane
from parspec.plots.sheet import Sheet
from parspec.plots.style import (
    colour_bar,
    colours_of,
    paint,
    panel_size,
    panels,
    pixel_borders,
    symbol,
)
from parspec.plots.units import Units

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
#: A flow whose integrals along two paths differ by this part has sources, and no stream function.
_DIVERGENT = 0.05


def _would_hide(levels: list[float], values: Array) -> bool:
    return bool(
        np.abs(np.diff(np.searchsorted(levels, values))).sum(axis=1).max() > _MOST_CROSSINGS
    )


class Section(Sheet):
    """A snapshot on a plane."""

    def __init__(self, snapshot: Snapshot, plane: Plane, units: Units) -> None:
        domain, self._snapshot, self._is_busy = domain_of(snapshot), snapshot, False
        real = AXES[: domain.dimension]
        super().__init__(domain, plane, units, lambda at: (in_box(snapshot, c, *at) for c in real))
        counts = [min(max(_LEAST_PIXELS, 3 * domain.nodes[a]), _MOST_PIXELS) for a in self.axes]
        #: In the box: the borders of the pixels, among which are the elements' edges, and their
        #: centres.
        self.borders = list(
            map(pixel_borders, (np.array(domain.edges[a]) for a in self.axes), counts)
        )
        self.across, self.up = ((borders[1:] + borders[:-1]) / 2 for borders in self.borders)
        self._centres = self.points(self.across, self.up)

    def __getitem__(self, name: str) -> Array:
        return self._sampled(name, self.across, self.up)

    def _sampled(self, name: str, across: Array, up: Array) -> Array:
        return in_box(self._snapshot, name, *self.in_box(across, up))

    def draw(
        self, axes: Any, name: str, limits: tuple[float, float], colours: str | None = None
    ) -> Any:
        size = 1.0 if colours else self._units[name].size  # a mode has no unit
        values, (low, high) = self[name] / size, np.divide(limits, size)
        if high - low <= _ROUNDING * max(abs(low), abs(high)):  # uniform
            low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
        colours = colours or colours_of(name)
        self._ink = "black" if colours in ("coolwarm", "RdBu_r") else "#ff9d5c"  # on dark colours
        image = paint(axes, self.points(*self.borders), values, cmap=colours, vmin=low, vmax=high)
        margin = _MARGIN * (high - low)
        levels = [
            v
            for v in MaxNLocator(10).tick_values(low, high)
            if values.min() + margin < v < values.max() - margin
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
            np.abs(self._snapshot[name]).max() for name in self._snapshot.names if name in _VELOCITY
        )
        speed = np.hypot(u, v)
        if speed.max() <= 1e-6 * fastest or self._is_busy or is_at_rest(self._snapshot):
            return
        if not self.plane and (stream := self._stream_function(u, v)) is not None:
            size = np.abs(stream).max()
            levels = [
                v for v in (np.arange(-7, 7) + 0.5) * size / 7 if stream.min() < v < stream.max()
            ]
            if not _would_hide(levels, stream):
                axes.contour(*self._centres, stream, levels, colors=self._ink, linewidths=0.55)
            return
        even = [np.linspace(borders[0], borders[-1], _LEAST_PIXELS) for borders in self.borders]
        u, v, sizes = self._velocity_in_box(*even)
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

    def _stream_function(self, u: Array, v: Array) -> Array | None:
        """ψ with u = ∂ψ/∂y and v = −∂ψ/∂x, if there is one. About an axis it is Stokes's."""

        def passed(across: Array, up: Array, axis: int, velocity: list[Array]) -> Array:
            """From the wall to the middle of each pixel, along the lines of one axis."""
            points = self.points(across, up)
            x, y = points if self.is_curved else np.meshgrid(*points)
            steps = velocity[0] * np.diff(y, axis=axis) - velocity[1] * np.diff(x, axis=axis)
            if self._domain.axisymmetric:
                steps *= np.delete(x, 0, axis) - np.diff(x, axis=axis) / 2
            return np.cumsum(steps, axis=axis) - steps / 2

        (sides, levels), names = self.borders, _VELOCITY[:2]
        floor = [self._sampled(name, self.across, levels[:1]) for name in names]
        side = [self._sampled(name, sides[:1], self.up) for name in names]
        stream = passed(self.across, levels, 0, [u, v]) + passed(sides, levels[:1], 1, floor)
        other = passed(sides[:1], levels, 0, side) + passed(sides, self.up, 1, [u, v])
        return stream if np.abs(stream - other).max() < _DIVERGENT * np.ptp(stream) else None

    def title(self, label: str) -> str:
        return f"{label} at {symbol(self.place[0])} = {self.place[1]}" if self.plane else label

    def panel_size(self) -> tuple[float, float]:
        return panel_size(self.aspect, bool(self.plane))


def _default_names(snapshot: Snapshot) -> list[str]:
    return snapshot.names[: snapshot.names.index("p")] or ["p"]


def _limits(snapshots: list[Snapshot], name: str) -> tuple[float, float]:
    extremes = [(field.min(), field.max()) for field in (snapshot[name] for snapshot in snapshots)]
    low, high = float(np.min(extremes)), float(np.max(extremes))
    return (-max(high, -low), max(high, -low)) if name in _VELOCITY else (low, high)


def _caption(result: Result, snapshot: Snapshot, units: Units) -> str:
    summary, moment = result.summary, "steady state"
    if summary["command"] == "run":
        moment = f"t = {units.value('t', snapshot.time)}"
    if summary["command"] == "sweep" and snapshot.step < len(result.series["point"]):
        name = summary["parameter"]
        moment = f"{name} = {units.value(name, swept_values(result)[snapshot.step])}"
    return f"{summary['title']}, {moment}".removeprefix(", ")


def _figure(
    result: Result, snapshot: Snapshot, choices: Choices, limits: dict[str, tuple[float, float]]
) -> Any:
    units = choices.units
    sections = [Section(snapshot, plane, units) for plane in choices.planes(snapshot.bounds)]
    shape = len(limits), len(sections)
    if len(sections) == 1 and sections[0].aspect < 1.5:
        shape = shape[::-1]
    figure, axes = panels(*shape, *sections[0].panel_size(), _caption(result, snapshot, units))
    cells, wells = iter(axes), wells_of(result, snapshot)
    for name, ends in limits.items():
        for section in sections:
            cell = next(cells)
            colour_bar(cell, section.draw(cell, name, ends), section.aspect)
            section.draw_flow(cell)
            section.mark(cell, filter(section.cuts, wells))
            cell.set_title(section.title(units.label(name)))
    # Streamlines look alike however slow the flow is.
    speed = np.linalg.norm([snapshot[n] for n in snapshot.names if n in _VELOCITY], axis=0).max()
    figure.supxlabel(
        "at rest" if is_at_rest(snapshot) else f"largest speed: {units.value('speed', speed, 3)}",
        size=8,
    )
    figure.set_figheight(figure.get_figheight() + 0.25)
    return figure


def fields(result: Result, choices: Choices) -> Any:
    snapshot = choices.snapshot(result)
    names = choices.shown(snapshot.names, _default_names(snapshot))
    return _figure(result, snapshot, choices, {name: _limits([snapshot], name) for name in names})


def animation(result: Result, choices: Choices) -> io.BytesIO:
    """A GIF, with the same colours and the same layout in every frame."""
    last = choices.snapshot(result)
    snapshots = result.snapshots[:: -math.ceil(len(result.snapshots) / _MOST_FRAMES)][::-1]
    limits = {
        name: _limits(snapshots, name) for name in choices.shown(last.names, _default_names(last))
    }
    frames = []
    for snapshot in snapshots:
        figure = _figure(result, snapshot, choices, limits)
        figure.set_dpi(110)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        frames.append(
            Image.fromarray(np.asarray(canvas.buffer_rgba()))
            .convert("RGB")
            .quantize(method=Image.Quantize.MAXCOVERAGE)
        )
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
    name = choices.shown(pairs[0][0].names, _default_names(pairs[0][0]))[0]
    (low, high), sections = pairs[0][0].bounds[1], []
    for mode, _ in pairs:
        # In 3D a middle plane is often one on which the mode vanishes.
        plane = choices.planes(mode.bounds)[0]
        plane = (1, 0.8 * low + 0.2 * high) if plane and not choices.slices else plane
        sections.append(Section(mode, plane, choices.units))
    columns = min(len(pairs), 3 if sections[0].aspect < 1.5 else 1)
    figure, axes = panels(
        math.ceil(len(pairs) / columns), columns, *sections[0].panel_size(), result.summary["title"]
    )
    least = 1e-7 * max(abs(complex(*rate)) for rate in result.summary["eigenvalues"])
    for cell, section, (mode, rate) in zip(axes, sections, pairs, strict=False):
        size = float(np.abs(mode[name]).max())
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
