"""One sample of a record that lies on a wall, gathered on rank 0.

A line runs along a face of the box as its coordinate rises, and round a hole anticlockwise. In 3D a
face is a sheet, and so is the wall of a hole that runs along the whole of z. Any other wall is a
list of its nodes.
"""

import math
from collections.abc import Iterable

import numpy as np
from numpy.polynomial import Legendre

from parspec.arrays import AXES, INDICES, Array, Value
from parspec.case.domain import Face
from parspec.case.schema import Record
from parspec.diagnostics.variables import View
from parspec.formulas.discontinuities import sided
from parspec.grid.grid import Grid

#: Indexed [x, y, z, then the face's place in its wall] and then as a sample is.
Layout = Array


class WallSampler:
    def __init__(self, grid: Grid, record: Record) -> None:
        self._grid, self._faces = grid, grid.domain.walls[record.on]
        self._formulas = [
            {name: sided(own).bind(grid.face_variables(face)) for name, own in record.show.items()}
            for face in self._faces
        ]
        indices = [grid.variables[name] for name in INDICES[: grid.dimension]]
        own = [*map(self._gathered, indices), self._joined(range(len(self._faces)))]
        places = [self._gathered(part) for part in grid.position]
        if not grid.comm.rank:
            self._lay_out(np.array(own, int), np.array(places))

    def _joined(self, values: Iterable[Value]) -> Array:
        """From a value on each face. It is empty on all ranks but the first."""
        shapes = (self._grid.on(face, self._grid.weights).shape for face in self._faces)
        parts = [
            np.broadcast_to(own, shape).ravel() for own, shape in zip(values, shapes, strict=True)
        ]
        return np.concatenate(self._grid.comm.gather(np.concatenate(parts)) or [[]])

    def _gathered(self, field: Array) -> Array:
        return self._joined(self._grid.on(face, field) for face in self._faces)

    def _lay_out(self, nodes: Layout, places: Array) -> None:
        grid, (first, *_) = self._grid, self._faces
        domain, sizes = grid.domain, (*grid.domain.nodes, len(self._faces))
        keys = np.ravel_multi_index(tuple(nodes), sizes)
        self._coordinates: dict[str, Array] = {}
        if first.hole and any(face.axis == 2 for face in self._faces):
            self._coordinates["node"], wanted = np.arange(len(keys), dtype=float), np.sort(keys)
        else:
            layout = _round_hole(grid, self._faces) if first.hole else _along_box(grid, first)
            wanted = np.ravel_multi_index(tuple(layout), sizes)
        order = np.argsort(keys)
        found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
        #: For each entry of a sample, its place among the gathered values, or −1 in a hole.
        self._order = np.where(keys[found] == wanted, found, -1)
        self._places = dict(zip(AXES, map(self._arranged, places), strict=False))
        if grid.dimension == 3 and not first.hole:
            along = (a for a in (2, 1, 0) if a != first.axis)
            self._coordinates = {domain.coordinates[a]: grid.axes[a].nodes for a in along}
        elif not self._coordinates:
            self._coordinates = (
                {domain.coordinates[2]: grid.axes[2].nodes} if wanted.ndim > 1 else {}
            )
            self._coordinates["s"] = self._lengths(
                layout.reshape(len(layout), -1, wanted.shape[-1])[:, 0]
            )

    def _lengths(self, line: Layout) -> Array:
        """From the start of the wall. A circle's nodes are put in order from the direction of x."""
        grid, holes = self._grid, self._grid.domain.holes
        points = np.array([self._places[name].reshape(-1, line.shape[1])[0] for name in AXES[:2]])
        if circle := holes and holes.circles.get(self._faces[0].hole):
            angles = np.arctan2(*(points - np.c_[list(circle.centre)])[::-1]).round(14) % (
                2 * math.pi
            )
            order = np.argsort(angles, kind="stable")
            self._order = self._order[..., order]
            self._places = {name: own[..., order] for name, own in self._places.items()}
            self._places["angle"] = np.broadcast_to(np.degrees(angles[order]), self._order.shape)
            return _rising(circle.radius * angles[order])
        steps, start = np.zeros(line.shape[1]), 0
        while start < len(steps):
            a = 1 - self._faces[line[-1, start]].axis
            own = slice(start, start := start + grid.axes[a].block)
            steps[own][1:] = _arcs(
                grid.axes[a].nodes[line[a, own]], points[:, own], grid.axes[a].periodic
            )
        return _rising(np.cumsum(steps))

    def _arranged(self, values: Array) -> Array:
        return np.append(values, np.nan)[self._order]

    def coordinates(self) -> dict[str, Array]:
        """In the order of a sample's indices. Only rank 0 knows them."""
        return self._coordinates

    def names(self) -> list[str]:
        return [
            *self._formulas[0],
            *(name for name in self._places if name not in self._coordinates),
        ]

    def __call__(self, view: View) -> dict[str, Array]:
        """With the real coordinates of each node. It is empty on all ranks but the first."""
        pairs = [
            (own, view.on(face)) for own, face in zip(self._formulas, self._faces, strict=True)
        ]
        found = {
            name: self._joined([own[name](on) for own, on in pairs]) for name in self._formulas[0]
        }
        if self._grid.comm.rank:
            return {}
        whole = {name: self._arranged(values) for name, values in found.items()} | self._places
        return {name: whole[name] for name in self.names()}


def _rising(lengths: Array) -> Array:
    """The two copies of a node differ by a rounding error, as along an axis."""
    return np.maximum.accumulate(lengths) + np.spacing(lengths.max()) * np.arange(len(lengths))


def _arcs(along: Array, points: Array, is_periodic: bool) -> Array:
    """The real lengths between the nodes of one element. In a hole they are those of the box."""
    if np.isnan(points).any():
        return abs(np.diff(along))
    if is_periodic:
        return np.linalg.norm(np.diff(points), axis=0)
    slopes = [Legendre.fit(along, own, len(along) - 1).deriv()(along) for own in points]
    return abs(np.diff(Legendre.fit(along, np.hypot(*slopes), len(along) - 1).integ()(along)))


def _along_box(grid: Grid, face: Face) -> Layout:
    indices = np.indices(grid.global_shape, sparse=True)[::-1]
    indices = (
        *indices[: face.axis],
        face.side * (grid.axes[face.axis].size - 1),
        *indices[face.axis + 1 :],
        0,
    )
    return np.array(np.broadcast_arrays(*indices)).squeeze(-1 - face.axis)


def _round_hole(grid: Grid, faces: list[Face]) -> Layout:
    """The sides of elements follow one another, with the hole on their left."""
    domain, sides = grid.domain, {}
    for k, face in enumerate(faces):
        a, b, layer = face.axis, 1 - face.axis, domain.layer(face)
        way, block = 1 if face.side == a else -1, grid.axes[b].block
        for element in np.unique(np.nonzero(domain.bounded_by(face))[-1 - b]).tolist():
            nodes = np.full((3, block), k)
            nodes[a] = (layer + face.side) * grid.axes[a].block - face.side
            nodes[b] = (element * block + np.arange(block))[::way]
            start, end = (((layer + face.side, element + e)[:: 1 - 2 * a]) for e in (0, 1)[::way])
            sides[start] = end, nodes
    chained = []
    while (
        sides
    ):  # an open line from its start, and a closed one from its lowest corner on the right
        ends = {end for end, _ in sides.values()}
        corner = max(sides, key=lambda own: (own not in ends, own[0], -own[1]))
        while corner in sides:
            corner, nodes = sides.pop(corner)
            chained.append(nodes)
    x, y, k = np.hstack(chained)
    heights = [np.arange(axis.size)[:, None] for axis in grid.axes[2:]]
    return np.array(np.broadcast_arrays(x, y, *heights, k))
