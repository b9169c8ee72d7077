"""Fields with their isolines and streamlines, interpolated spectrally to a fine regular grid."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.ticker import MaxNLocator
from PIL import Image

from parspec.arrays import AXES, Array
from parspec.case.schema import velocity_names
from parspec.output.files import PICTURE_MARK
from parspec.output.result import Result, Snapshot, edges_of, is_at_rest, swept_values
from parspec.plots.choices import Choices, Plane
from parspec.plots.style import colour_bar, paint, panel_size, panels, pixel_borders, symbol

_COLOURS = {"T": "coolwarm", "C": "viridis", "p": "cividis"}
_VELOCITY = velocity_names(3)
_MOST_FRAMES = 150
_LEAST_PIXELS, _MOST_PIXELS = 500, 1500
#: A variation below this part of a field's size is a rounding or solver error.
_ROUNDING = 1e-9


class Section:
    """A snapshot on a plane."""

    def __init__(self, snapshot: Snapshot, plane: Plane) -> None:
        self._snapshot, self.plane = snapshot, plane
        self.axes = [a for a in range(len(snapshot.bounds)) if not plane or a != plane[0]]
        edges = [np.array(edges_of(snapshot)[a]) for a in self.axes]
        counts = [
            min(max(_LEAST_PIXELS, 3 * len(snapshot[AXES[a]])), _MOST_PIXELS) for a in self.axes
        ]
        #: The borders of the pixels, among which are the elements' edges, and their centres.
        self.borders = list(map(pixel_borders, edges, counts))
        self.across, self.up = ((borders[1:] + borders[:-1]) / 2 for borders in self.borders)
        self.aspect = float(np.ptp(edges[0]) / np.ptp(edges[1]))

    def __getitem__(self, name: str) -> Array:
        return self._sampled(name, self.across, self.up)

    def _sampled(self, name: str, across: Array, up: Array) -> Array:
        coordinates: list[Any] = [across[None, :], up[:, None]]
        if self.plane:
            coordinates.insert(*self.plane)
        return self._snapshot.evaluate(name, *coordinates)

    def draw(
        self, axes: Any, name: str, limits: tuple[float, float], colours: str | None = None
    ) -> Any:
        values, (low, high) = self[name], limits
        if high - low <= _ROUNDING * max(abs(low), abs(high)):  # uniform
            low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
        colours = colours or _COLOURS.get(name, "RdBu_r" if name in _VELOCITY else "magma")
        image = paint(axes, self.borders, values, cmap=colours, vmin=low, vmax=high)
        margin = 1e-3 * (high - low)
        levels = [
            v
            for v in MaxNLocator(10).tick_values(low, high)
            if values.min() + margin < v < values.max() - margin
        ]
        if levels:
            axes.contour(
                self.across,
                self.up,
                values,
                levels,
                colors="white",
                linewidths=0.6,
                linestyles="solid",
            )
        axes.set(xlabel=f"${AXES[self.axes[0]]}$", ylabel=f"${AXES[self.axes[1]]}$")
        return image

    def draw_flow(self, axes: Any) -> None:
        """Streamlines: in 2D the isolines of the stream function, dashed where it is negative."""
        u, v = (self[f"u{AXES[a]}"] for a in self.axes)
        fastest = max(
            np.abs(self._snapshot[name]).max() for name in self._snapshot.names if name in _VELOCITY
        )
        speed = np.hypot(u, v)
        if speed.max() <= 1e-6 * fastest or is_at_rest(self._snapshot):
            return
        if self.plane:
            even = [np.linspace(borders[0], borders[-1], _LEAST_PIXELS) for borders in self.borders]
            u, v = (self._sampled(f"u{AXES[a]}", *even) for a in self.axes)
            widths = 0.2 + 0.6 * np.hypot(u, v) / speed.max()
            axes.streamplot(
                *even,
                u,
                v,
                color="black",
                density=0.6,
                linewidth=widths,
                arrowsize=0.6,
            )
            axes.set(xlim=even[0][[0, -1]], ylim=even[1][[0, -1]])
            return
        # u = ∂ψ/∂y and v = −∂ψ/∂x
        floor = self._sampled("uy", self.across, self.borders[1][:1]) * np.diff(self.borders[0])
        rises = u * np.diff(self.borders[1])[:, None]
        stream = np.cumsum(rises, axis=0) - rises / 2 - (np.cumsum(floor) - floor / 2)
        size = np.abs(stream).max()
        levels = [v for v in (np.arange(-7, 7) + 0.5) * size / 7 if stream.min() < v < stream.max()]
        axes.contour(self.across, self.up, stream, levels, colors="black", linewidths=0.55)

    def title(self, name: str) -> str:
        return symbol(name) + (
            f" at ${AXES[self.plane[0]]} = {self.plane[1]:g}$" if self.plane else ""
        )

    def panel_size(self) -> tuple[float, float]:
        return panel_size(self.aspect, bool(self.plane))


def _default_names(snapshot: Snapshot) -> list[str]:
    return snapshot.names[: snapshot.names.index("p")] or ["p"]


def _limits(snapshots: list[Snapshot], name: str) -> tuple[float, float]:
    extremes = [(field.min(), field.max()) for field in (snapshot[name] for snapshot in snapshots)]
    low, high = float(np.min(extremes)), float(np.max(extremes))
    return (-max(high, -low), max(high, -low)) if name in _VELOCITY else (low, high)


def _caption(result: Result, snapshot: Snapshot) -> str:
    summary = result.summary
    moment = f"t = {snapshot.time:g}" if summary["command"] == "run" else "steady state"
    if summary["command"] == "sweep" and snapshot.step < len(result.series["point"]):
        moment = f"{summary['parameter']} = {swept_values(result)[snapshot.step]:.6g}"
    return f"{summary['title']}, {moment}".removeprefix(", ")


def _figure(
    result: Result, snapshot: Snapshot, choices: Choices, limits: dict[str, tuple[float, float]]
) -> Any:
    sections = [Section(snapshot, plane) for plane in choices.planes(snapshot.bounds)]
    shape = len(limits), len(sections)
    if len(sections) == 1 and sections[0].aspect < 1.5:
        shape = shape[::-1]
    figure, axes = panels(*shape, *sections[0].panel_size(), _caption(result, snapshot))
    cells = iter(axes)
    for name, ends in limits.items():
        for section in sections:
            cell = next(cells)
            colour_bar(cell, section.draw(cell, name, ends), section.aspect)
            section.draw_flow(cell)
            cell.set_title(section.title(name))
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
        sections.append(
            Section(mode, (1, 0.8 * low + 0.2 * high) if plane and not choices.slices else plane)
        )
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
        cell.set_title(
            f"{section.title(name)}, $\\lambda$ = {growth:.5g}"
            + (f" ± {rate.imag:.5g}i" if rate.imag > least else "")
        )
    for cell in axes[len(pairs) :]:
        cell.remove()
    return figure
