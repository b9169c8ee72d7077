"""Fields with their isolines and streamlines, interpolated spectrally to a fine regular grid."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.ticker import MaxNLocator
from PIL import Image
from scipy.integrate import cumulative_trapezoid

from parspec.arrays import AXES, Array
from parspec.case.schema import velocity_names
from parspec.output.files import PICTURE_MARK
from parspec.output.result import Result, Snapshot, is_at_rest, swept_values
from parspec.plots.choices import Choices, Plane
from parspec.plots.style import panels, symbol

_COLOURS = {"T": "coolwarm", "C": "viridis", "p": "cividis"}
_VELOCITY = velocity_names(3)
_MOST_FRAMES = 150
#: A variation below this part of a field's size is a rounding or solver error.
_ROUNDING = 1e-9


class Section:
    """A snapshot on a plane."""

    def __init__(self, snapshot: Snapshot, plane: Plane) -> None:
        self._snapshot, self.plane = snapshot, plane
        self.axes = [a for a in range(len(snapshot.bounds)) if not plane or a != plane[0]]
        counts = [max(300, 3 * len(snapshot[AXES[a]])) for a in self.axes]
        self.across, self.up = (
            np.linspace(*snapshot.bounds[a], min(count, 1500))
            for a, count in zip(self.axes, counts, strict=True)
        )
        self.aspect = float(np.ptp(self.across) / np.ptp(self.up))

    def __getitem__(self, name: str) -> Array:
        coordinates: list[Any] = [self.across[None, :], self.up[:, None]]
        if self.plane:
            coordinates.insert(*self.plane)
        return self._snapshot.evaluate(name, *coordinates)

    def draw(
        self, axes: Any, name: str, limits: tuple[float, float], colours: str | None = None
    ) -> Any:
        values, (low, high) = self[name], limits
        if high - low <= _ROUNDING * max(abs(low), abs(high)):  # uniform
            low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
        image = axes.imshow(
            values,
            origin="lower",
            extent=(*self.across[[0, -1]], *self.up[[0, -1]]),
            cmap=colours or _COLOURS.get(name, "RdBu_r" if name in _VELOCITY else "magma"),
            vmin=low,
            vmax=high,
            interpolation="bilinear",
            aspect="equal" if 0.2 <= self.aspect <= 8 else "auto",
        )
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
            widths = 0.2 + 0.6 * speed / speed.max()
            axes.streamplot(
                self.across,
                self.up,
                u,
                v,
                color="black",
                density=0.6,
                linewidth=widths,
                arrowsize=0.6,
            )
            axes.set(xlim=self.across[[0, -1]], ylim=self.up[[0, -1]])
            return
        # u = ∂ψ/∂y and v = −∂ψ/∂x
        stream = cumulative_trapezoid(u, self.up, axis=0, initial=0) - cumulative_trapezoid(
            v[0], self.across, initial=0
        )
        size = np.abs(stream).max()
        levels = [v for v in (np.arange(-7, 7) + 0.5) * size / 7 if stream.min() < v < stream.max()]
        axes.contour(self.across, self.up, stream, levels, colors="black", linewidths=0.55)

    def title(self, name: str) -> str:
        return symbol(name) + (
            f" at ${AXES[self.plane[0]]} = {self.plane[1]:g}$" if self.plane else ""
        )

    def panel_size(self) -> tuple[float, float]:
        aspect = min(max(self.aspect, 0.2), 8)
        height = min(2.8 if not self.plane else 2.2, 6.0 / aspect)
        return height * aspect + 1.15, height + 0.65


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
    sections = [Section(snapshot, plane) for plane in choices.planes(snapshot)]
    shape = len(limits), len(sections)
    if len(sections) == 1 and sections[0].aspect < 1.5:
        shape = shape[::-1]
    figure, axes = panels(*shape, *sections[0].panel_size(), _caption(result, snapshot))
    cells = iter(axes)
    for name, ends in limits.items():
        for section in sections:
            cell = next(cells)
            _colour_bar(cell, section.draw(cell, name, ends), section)
            section.draw_flow(cell)
            cell.set_title(section.title(name))
    return figure


def _colour_bar(cell: Any, image: Any, section: Section) -> None:
    unit = 1 / min(max(section.aspect, 0.2), 8)
    cell.figure.colorbar(image, cax=cell.inset_axes([1 + 0.04 * unit, 0, 0.045 * unit, 1]))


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
        plane = choices.planes(mode)[0]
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
        _colour_bar(cell, section.draw(cell, name, (-size, size), "RdBu_r"), section)
        section.draw_flow(cell)
        growth = rate.real if abs(rate.real) > least else 0.0
        cell.set_title(
            f"{section.title(name)}, $\\lambda$ = {growth:.5g}"
            + (f" ± {rate.imag:.5g}i" if rate.imag > least else "")
        )
    for cell in axes[len(pairs) :]:
        cell.remove()
    return figure
