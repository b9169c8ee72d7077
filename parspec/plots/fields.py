"""Fields with their isolines and streamlines, interpolated spectrally to a fine regular grid."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.ticker import MaxNLocator
from PIL import Image

from parspec.arrays import AXES, Array
from parspec.case.schema import Well, velocity_names
from parspec.output.files import PICTURE_MARK
from parspec.output.result import Result, Snapshot, edges_of, is_at_rest, swept_values, wells_of
from parspec.plots.choices import Choices, Plane
from parspec.plots.style import (
    colour_bar,
    colours_of,
    mark_wells,
    paint,
    panel_size,
    panels,
    pixel_borders,
    symbol,
)
from parspec.plots.units import Units

_VELOCITY = velocity_names(3)
_MOST_FRAMES = 150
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


class Section:
    """A snapshot on a plane."""

    def __init__(self, snapshot: Snapshot, plane: Plane, units: Units) -> None:
        self._snapshot, self.plane, self._units = snapshot, plane, units
        self.axes = [a for a in range(len(snapshot.bounds)) if not plane or a != plane[0]]
        edges = [np.divide(edges_of(snapshot)[a], units.length) for a in self.axes]
        counts = [
            min(max(_LEAST_PIXELS, 3 * len(snapshot[AXES[a]])), _MOST_PIXELS) for a in self.axes
        ]
        #: The borders of the pixels, among which are the elements' edges, and their centres. They
        #: are in the unit of the picture.
        self.borders = list(map(pixel_borders, edges, counts))
        self.across, self.up = ((borders[1:] + borders[:-1]) / 2 for borders in self.borders)
        self.aspect, self._is_busy = float(np.ptp(edges[0]) / np.ptp(edges[1])), False

    def __getitem__(self, name: str) -> Array:
        return self._sampled(name, self.across, self.up)

    def _sampled(self, name: str, across: Array, up: Array) -> Array:
        coordinates: list[Any] = [
            self._units.length * own for own in (across[None, :], up[:, None])
        ]
        if self.plane:
            coordinates.insert(*self.plane)
        return self._snapshot.evaluate(name, *coordinates)

    def draw(
        self, axes: Any, name: str, limits: tuple[float, float], colours: str | None = None
    ) -> Any:
        size = 1.0 if colours else self._units[name].size  # a mode has no unit
        values, (low, high) = self[name] / size, np.divide(limits, size)
        if high - low <= _ROUNDING * max(abs(low), abs(high)):  # uniform
            low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
        colours = colours or colours_of(name)
        self._ink = "black" if colours in ("coolwarm", "RdBu_r") else "#ff9d5c"  # on dark colours
        image = paint(axes, self.borders, values, cmap=colours, vmin=low, vmax=high)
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
                self.across,
                self.up,
                values,
                levels,
                colors="white",
                linewidths=0.6,
                linestyles="solid",
            )
        across, up = (self._units.label(AXES[a]) for a in self.axes)
        axes.set(xlabel=across, ylabel=up)
        return image

    def draw_flow(self, axes: Any) -> None:
        """Streamlines: in 2D the isolines of the stream function, dashed where it is negative."""
        u, v = (self[f"u{AXES[a]}"] for a in self.axes)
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
                axes.contour(
                    self.across, self.up, stream, levels, colors=self._ink, linewidths=0.55
                )
            return
        even = [np.linspace(borders[0], borders[-1], _LEAST_PIXELS) for borders in self.borders]
        u, v = (self._sampled(f"u{AXES[a]}", *even) for a in self.axes)
        # Where next to nothing flows, as in a cap rock, there is no line.
        u = np.ma.masked_where(np.hypot(u, v) < 1e-3 * speed.mean(), u)
        widths = 0.25 + 0.55 * np.hypot(u.data, v) / speed.max()
        style = {"color": self._ink, "linewidth": widths, "arrowsize": 0.6}
        axes.streamplot(*even, u, v, density=0.5, **style)
        axes.set(xlim=even[0][[0, -1]], ylim=even[1][[0, -1]])

    def _stream_function(self, u: Array, v: Array) -> Array | None:
        """ψ with u = ∂ψ/∂y and v = −∂ψ/∂x, if there is one."""
        widths, heights = np.diff(self.borders[0]), np.diff(self.borders[1])[:, None]

        def summed(steps: Array, axis: int) -> Array:
            return np.cumsum(steps, axis=axis) - steps / 2

        floor = self._sampled("uy", self.across, self.borders[1][:1])
        side = self._sampled("ux", self.borders[0][:1], self.up)
        stream = summed(u * heights, 0) - summed(floor * widths, 1)
        other = summed(side * heights, 0) - summed(v * widths, 1)
        return stream if np.abs(stream - other).max() < _DIVERGENT * np.ptp(stream) else None

    def cuts(self, well: Well) -> bool:
        if not self.plane:
            return True
        low, high = well.extent[self.plane[0]]
        return low - well.radius <= self.plane[1] <= high + well.radius

    def title(self, label: str) -> str:
        if not self.plane:
            return label
        axis = AXES[self.plane[0]]
        return f"{label} at ${axis}$ = {self._units.value(axis, self.plane[1])}"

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
            mark_wells(cell, filter(section.cuts, wells), section.axes, units.length)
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
