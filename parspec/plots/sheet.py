"""A plane of the box as a picture shows it: with a map, in its true shape."""

from collections.abc import Callable, Iterable
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from parspec.arrays import AXES, Array
from parspec.case.domain import Domain
from parspec.case.schema import Place, Well
from parspec.plots.choices import Plane
from parspec.plots.style import mark_places, mark_wells
from parspec.plots.units import Units

#: Gives the real coordinates of places in the box.
Position = Callable[[list[Any]], Iterable[Array]]
#: Points along each axis, from which its outline is judged.
_OUTLINE = 65
#: Points along the side of an element.
_SIDE = 17


class Sheet:
    def __init__(self, domain: Domain, plane: Plane, units: Units, position: Position) -> None:
        self.plane, self._domain, self._units, self._position = plane, domain, units, position
        #: The box's axes within it.
        self.axes = [a for a in range(domain.dimension) if not plane or a != plane[0]]
        #: The real axes onto which it is projected. A plane that would hide parts of itself, as the
        #: wall of a cylinder does, has none, and is unrolled.
        self.seen: list[int] = self.axes
        lines = [np.linspace(*domain.bounds[a], _OUTLINE) for a in self.axes]
        if domain.is_mapped:
            self._outline = real = np.array(list(position(self.in_box(*lines))))
            up, across = np.gradient(real, axis=(1, 2))
            areas = {
                (c, d): across[c] * up[d] - across[d] * up[c]
                for c, d in combinations(range(domain.dimension), 2)
            }
            if domain.holes:  # in which the map need not be sound
                is_kept = domain.holes.at(self.in_box(*lines)) == 0
                areas = {pair: own[is_kept] for pair, own in areas.items()}
            best = max(areas, key=lambda pair: abs(areas[pair]).sum())
            self.seen = list(best) if areas[best].min() * areas[best].max() > 0 else []
        self.is_curved = domain.is_mapped and bool(self.seen)
        width, height = map(np.ptp, self.points(*lines))
        self.aspect = float(width / height)

    def in_box(self, across: Array, up: Array) -> list[Any]:
        """The coordinates of a tensor grid on it, indexed [up, across]."""
        coordinates: list[Any] = [across[None, :], up[:, None]]
        if self.plane:
            coordinates.insert(*self.plane)
        return coordinates

    def points(self, across: Array, up: Array) -> list[Array]:
        """Where the picture has that grid. They are vectors unless it is curved."""
        if not self.is_curved:
            return [own / (self._units.length if self.seen else 1) for own in (across, up)]
        real = list(self._position(self.in_box(across, up)))
        return [real[c] / self._units.length for c in self.seen]

    def label(self, cell: Any) -> None:
        names = [AXES[c] for c in self.seen] or [self._domain.coordinates[a] for a in self.axes]
        cell.set(xlabel=self._units.label(names[0]), ylabel=self._units.label(names[1]))

    @property
    def place(self) -> tuple[str, str]:
        """The coordinate across a slice, and its value."""
        assert self.plane
        name = self._domain.coordinates[self.plane[0]]
        return name, self._units.value(name, self.plane[1])

    def cuts(self, well: Well) -> bool:
        if not self.plane:
            return True
        if not self._domain.is_mapped:
            low, high = well.extent[self.plane[0]]
            return low - well.radius <= self.plane[1] <= high + well.radius
        pairs = zip(self._outline, well.extent, strict=True)
        misses = np.array([own - own.clip(*ends) for own, ends in pairs])
        gaps = sum(np.linalg.norm(part, axis=0) for part in np.gradient(self._outline, axis=(1, 2)))
        return bool(np.any(np.linalg.norm(misses, axis=0) <= well.radius + gaps / 2))

    def mark(self, cell: Any, wells: Iterable[Well], places: Iterable[Place]) -> None:
        if self.seen == [0, 1]:
            mark_places(cell, places, self._units.length)
        if self.seen:
            mark_wells(cell, wells, self.seen, self._units.length)

    def cut(self, by_element: Array) -> Array:
        """The elements that it passes through, indexed [up, across]."""
        if not self.plane:
            return by_element
        a, at = self.plane
        return by_element.take(np.searchsorted(self._domain.edges[a][1:-1], at), -1 - a)

    def within(self, elements: Array, across: Array, up: Array) -> Array:
        """Which points of a tensor grid on it lie in some elements of the whole box."""
        pairs = zip(self.axes, (across, up), strict=True)
        places = [np.searchsorted(self._domain.edges[a][1:-1], own) for a, own in pairs]
        return self.cut(elements)[np.ix_(*places[::-1])]

    def outline(self, cell: Any, elements: Array, **style: Any) -> None:
        """The lines between elements whose values differ."""
        edges, lines = [np.array(self._domain.edges[a]) for a in self.axes], []
        for k in range(2):
            changes = np.diff(self.cut(elements).astype(int), axis=-1 - k) != 0
            if changes.any():
                along = np.linspace(edges[1 - k][:-1], edges[1 - k][1:], _SIDE, axis=1).ravel()
                points = self.points(*[edges[k][1:-1], along][:: 1 - 2 * k])
                whole = np.stack(points if self.is_curved else np.meshgrid(*points), axis=-1)
                whole, changes = (whole, changes) if k else (whole.swapaxes(0, 1), changes.T)
                lines += list(whole.reshape(*changes.shape, _SIDE, 2)[changes])
        cell.add_collection(
            LineCollection(lines, zorder=3.5, capstyle="round", **style), autolim=False
        )

    def draw_lines(self, cell: Any, k: int, places: Array, **style: Any) -> None:
        """The grid lines at some places along its axis k."""
        other = self._domain.edges[self.axes[1 - k]]
        along = np.union1d(other, np.linspace(other[0], other[-1], 4 * _OUTLINE))
        across, up = self.points(*[places, along][:: 1 - 2 * k])
        lines = (across, up) if self.is_curved else np.meshgrid(across, up)
        cell.plot(*(own.T if k else own for own in lines), scalex=False, scaley=False, **style)
