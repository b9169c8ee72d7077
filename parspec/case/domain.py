"""The domain of a case: its box, its elements and its faces."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, starmap
from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES, BOX_AXES, Array
from parspec.case.holes import Holes, middles
from parspec.case.mapping import Map, revolved
from parspec.errors import InputError
from parspec.formulas.expression import ONE, ZERO, Formula, number, times


class Face(NamedTuple):
    """A flat piece of the boundary in the box. The wall of a hole has several, under its name."""

    axis: int
    side: int  # 0 if the domain lies above it, 1 if below
    hole: str = ""
    #: For a hole, its place in `Holes.edges`.
    edge: int = 0

    @property
    def name(self) -> str:
        return self.hole or AXES[self.axis] + ("min", "max")[self.side]

    @property
    def normal(self) -> float:
        """The outward normal's component along the axis."""
        return 2.0 * self.side - 1


@dataclass(frozen=True)
class Domain:
    bounds: tuple[tuple[float, float], ...]
    degrees: tuple[int, ...]
    periodic: tuple[bool, ...]
    #: For each axis, the edges between its elements. If it is left out, each axis is one element.
    inner_edges: tuple[tuple[float, ...], ...] = ()
    #: For each axis, how many elements lie between each two of the edges that the case asks for.
    stretches: tuple[tuple[int, ...], ...] = field(default=(), compare=False)
    #: Whether x is a radius, and the domain the solid of revolution about x = 0.
    axisymmetric: bool = False
    #: If the quadrature along the first axis has the weight 2π (ξ − pole), that place.
    pole: float | None = None
    #: With a map: for each axis, the translation that one period makes.
    shifts: tuple[tuple[float, ...], ...] = ()
    #: The domain of a snapshot has the shifts alone, since its file holds the nodes' places.
    map: Map | None = field(default=None, compare=False)
    holes: Holes | None = field(default=None, compare=False)

    @property
    def is_mapped(self) -> bool:
        return bool(self.shifts)

    @property
    def coordinates(self) -> tuple[str, ...]:
        """What the user calls those of the box."""
        return tuple(BOX_AXES if self.is_mapped else AXES)[: self.dimension]

    @property
    def has_axis(self) -> bool:
        """Whether the box starts on the axis of revolution, where it has no face."""
        return self.pole == self.bounds[0][0]

    @property
    def position(self) -> tuple[Formula, ...]:
        """The real coordinates."""
        return self.map.components if self.map else tuple(map(Formula, AXES[: self.dimension]))

    def normal(self, face: Face) -> list[Formula]:
        """The outward unit normal."""
        box = [ONE if a == face.axis else ZERO for a in range(self.dimension)]
        direction = self.map.direction(face.axis) if self.map else box
        return [times(number(face.normal), part) for part in direction]

    def density(self, face: Face | None = None) -> Formula:
        """The real volume, or the real area of a face, over that in the box."""
        stretch = self.map.density(face.axis if face else None) if self.map else ONE
        return times(stretch, revolved(self.position[0], self.axisymmetric))

    @cached_property
    def edges(self) -> tuple[tuple[float, ...], ...]:
        """For each axis, the ends of its elements."""
        inner = self.inner_edges or [()] * self.dimension
        return tuple((low, *own, high) for (low, high), own in zip(self.bounds, inner, strict=True))

    @property
    def elements(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def dimension(self) -> int:
        return len(self.bounds)

    @property
    def nodes(self) -> tuple[int, ...]:
        """The number of nodes along x, y and z. Each element has its own on an edge."""
        return tuple(
            count * (degree + (not periodic))
            for count, degree, periodic in zip(
                self.elements, self.degrees, self.periodic, strict=True
            )
        )

    @cached_property
    def faces(self) -> tuple[Face, ...]:
        walled = [axis for axis, periodic in enumerate(self.periodic) if not periodic]
        box = [Face(axis, side) for axis in walled for side in (0, 1)][self.has_axis :]
        return *box, *starmap(Face, self.holes.planes() if self.holes else ())

    @cached_property
    def walls(self) -> dict[str, list[Face]]:
        """The faces by their names."""
        return {name: list(own) for name, own in groupby(self.faces, lambda face: face.name)}

    def plane(self, face: Face) -> float:
        """The coordinate across it."""
        if face.hole and self.holes:
            return self.holes.edges[face.axis][face.edge]
        return self.bounds[face.axis][face.side]

    def layer(self, face: Face) -> int:
        """Along its axis, the place of the elements that it bounds."""
        distances = np.subtract(self.edges[face.axis], self.plane(face))
        return int(np.abs(distances).argmin()) - face.side

    @cached_property
    def hole_numbers(self) -> Array:
        """For each element, indexed [z, y, x]: the number of its hole, or 0."""
        return (
            self.holes.at(middles(self.edges)) if self.holes else np.zeros(self.elements[::-1], int)
        )

    def bounded_by(self, face: Face) -> Array:
        """Which elements have a side on it."""
        a, layer, numbers = -1 - face.axis, self.layer(face), self.hole_numbers
        found = (numbers == 0) & (np.indices(numbers.shape)[a] == layer)
        if face.hole and self.holes:
            beyond = numbers.take([layer + 2 * face.side - 1], a)
            found &= beyond == 1 + self.holes.names.index(face.hole)
        return found

    @property
    def condensed_axis(self) -> int | None:
        """The last of those with the most elements, if any has several."""
        a = max(reversed(range(self.dimension)), key=self.elements.__getitem__)
        return a if self.elements[a] > 1 else None

    def require_planes(self, ranks: int) -> None:
        planes = self.nodes[-1]
        if ranks > planes:
            raise InputError(
                f"{ranks} ranks are too many: the grid has {planes} planes along "
                f"{AXES[self.dimension - 1]}, and each rank needs one. "
                f"Use at most {planes} ranks, or raise domain.degree"
            )
