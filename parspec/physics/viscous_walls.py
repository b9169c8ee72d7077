"""The conditions on the velocity of a viscous flow.

| Face | Across it | Along it |
| a wall | u·n is given | u is the wall's, or with slip the shear stress is 0 |
| open, with p given | ∇·u is as the fluid's balance says | the same |

The axis of revolution is a slip wall, and rock without flow holds the fluid still. Each condition
fixes some components along the grid's lines, u = Σ_b w_b e_b, and leaves a flux of the others.
"""

from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.domain import Face
from parspec.case.schema import Case
from parspec.grid.grid import Grid
from parspec.grid.pointwise import is_zero
from parspec.linear.operator import Fixed, are_same
from parspec.parallel.collective import total
from parspec.physics.dirichlet import Dirichlet
from parspec.physics.gradients import Gradients


def dot(one: Sequence[Value] | Array, other: Sequence[Value] | Array) -> Value:
    pairs = zip(one, other, strict=True)
    return sum((a * b for a, b in pairs if not (is_zero(a) or is_zero(b))), 0.0)


class ViscousWalls:
    def __init__(self, case: Case, grid: Grid, pressure: Dirichlet, is_sealed: Array) -> None:
        self._grid, self._axes, flow = grid, range(grid.dimension), case.flow
        self._viscosity, self._open = flow.viscosity, pressure.masks
        self.slipping = [face for face, given in flow.tangential.items() if given.slip]
        #: The faces that leave some component free.
        self.loose = [f for f in grid.domain.faces if f in self._open or f in self.slipping]
        #: Whether the solves are for the components w_b, since Cartesian ones would mix there.
        self.is_turned = grid.box is not grid and bool(self.loose)
        is_slanted = grid.box is not grid and len(grid.metric) > grid.dimension
        #: Those whose ends act as re-entrant corners, once the flow is mirrored in them.
        self.slanted = self.loose if is_slanted else []
        still = grid.gather_scatter.summed(grid.without_holes(np.zeros(grid.shape) + is_sealed)) > 0
        self._is_inside = bool(grid.largest(float(still.any())))
        #: By component, the nodes at which it is 0 whatever the faces say.
        self._still = [still | grid.on_axis, *[still] * (grid.dimension - 1)]
        self.fixed = [self._fixed(0).with_axis(grid)] * grid.dimension
        if self.loose or grid.domain.axisymmetric:
            self.fixed[1:] = map(self._fixed, self._axes[1:])
        self._last: tuple[list[object], list[Value], list[Value]] | None = None
        #: The unit vectors e_b, and those that give w_b from u, indexed [b][c].
        self.frame: Sequence[Sequence[Value]] | Array = np.eye(grid.dimension).tolist()
        self.dual = self.frame
        if grid.box is not grid:
            lines = [[np.zeros(grid.shape) + part for part in grid.tangent(b)] for b in self._axes]
            frame = np.array(lines) / np.linalg.norm(lines, axis=1, keepdims=True)
            self.frame = grid.gather_scatter.average(frame)  # which halves the angle at a kink
            inverse = np.linalg.inv(np.moveaxis(frame, (0, 1), (-2, -1)))
            self.dual = np.ascontiguousarray(np.moveaxis(inverse, (-1, -2), (0, 1)))

    def components(self, wavenumber: float) -> list[tuple[Fixed, Sequence[Value]]]:
        """The fixed nodes of each w_b, and its e_b unless all are Cartesian.

        A `wavenumber` adds a third. A mode with one wave round the axis crosses that, so there
        the first component is e_r − e_θ. Any other mode is at rest on it.
        """
        grid = self._grid
        lines: list[Sequence[Value]] = [list(own) for own in self.frame]
        fixed, crosses = self.fixed, wavenumber == 1 and grid.domain.has_axis
        if wavenumber:
            fixed = [self._fixed(b) for b in range(3)]
            fixed[crosses:] = [own.with_axis(grid) for own in fixed[crosses:]]
            lines = [*([*own, 0.0] for own in lines), [0.0, 0.0, 1.0]]
        if crosses:
            pairs = zip((1.0, 0.0, -1.0), lines[0], strict=True)
            lines[0] = [grid.compact(np.where(grid.on_axis, *pair)) for pair in pairs]
        return [(own, lines[b] if self.is_turned or crosses else ()) for b, own in enumerate(fixed)]

    def _holds(self, face: Face, b: int) -> Array | bool:
        """Where the face fixes a component."""
        if b != face.axis:
            return face not in self.slipping
        return ~self._open[face] if face in self._open else True

    def _fixed(self, b: int) -> Fixed:
        """But for the axis of revolution."""
        grid, held, whole, partial = self._grid, self._still[1].copy(), set[Face](), set[Face]()
        for face in grid.domain.faces:
            own = np.broadcast_to(self._holds(face, b), grid.on(face, held).shape)
            grid.add_on(face, own, held)
            some, others = total(grid.comm, [own.sum(), (~own).sum()])
            (partial if others else whole).update([face] if some else [])
        if grid.holes:  # a corner of one has copies that lie on no face
            held = grid.gather_scatter.summed(grid.without_holes(1.0 * held)) > 0
        return Fixed(np.flatnonzero(held), frozenset(whole), frozenset(partial), self._is_inside)

    def moving(self, tangential: Mapping[Face, list[Value]]) -> dict[Face, list[Value]]:
        """The velocities of the faces that drag the fluid along."""
        return {face: vector for face, vector in tangential.items() if face not in self.slipping}

    def values(
        self, tangential: Mapping[Face, list[Value]], outflows: Mapping[Face, Value]
    ) -> list[Value]:
        """Of each component at its fixed nodes: the same arrays as long as the data stay."""
        moving = self.moving(tangential)
        faces: list[object] = [*moving, *outflows]
        data = [*chain(*moving.values()), *outflows.values()]
        if all(map(is_zero, data)):
            return [0.0] * len(self._axes)
        if not (self._last and self._last[0] == faces and are_same(self._last[1], data)):
            self._last = faces, data, self._values(moving, outflows)
        return self._last[2]

    def _values(
        self, moving: Mapping[Face, list[Value]], outflows: Mapping[Face, Value]
    ) -> list[Value]:
        parts = self._grid.gather_scatter.average(self.velocity(moving, outflows))
        pairs = zip(parts, self.fixed, self._grid.extremes(abs(parts))[1], strict=True)
        return [part.ravel()[own.nodes] if size else 0.0 for part, own, size in pairs]

    def velocity(self, moving: Mapping[Face, list[Value]], outflows: Mapping[Face, Value]) -> Array:
        """The components that are solved for, as each copy of a node on the walls would have them.

        Where two faces meet, each has its way across itself. So a lid drives none through.
        """
        grid = self._grid
        along, across, counts, crossed = np.zeros((4, len(self._axes), *grid.shape))
        for face in grid.domain.faces:
            vector, normal = moving.get(face, [0.0] * len(self._axes)), grid.normal(face)
            excess = (outflows.get(face, 0.0) - dot(normal, vector)) * self._holds(face, face.axis)
            vector = [part + excess * n for part, n in zip(vector, normal, strict=True)]
            for b, dual in enumerate(self.dual):
                sums, count = (across, crossed) if b == face.axis else (along, counts)
                holds = self._holds(face, b)
                grid.add_on(face, holds * dot([grid.on(face, d) for d in dual], vector), sums[b])
                grid.add_on(face, holds, count[b])
        # The corner of a hole has a copy that lies on no face. The others make up for it.
        crossed, counts = map(grid.gather_scatter.average, (crossed, counts))
        sums, counts = np.where(crossed > 0, (across, crossed), (along, counts))
        parts = np.divide(sums, counts, out=sums, where=counts > 0) * ~np.array(self._still)
        if self.is_turned:
            return parts
        return np.array([dot([e[c] for e in self.frame], parts) for c in self._axes])

    def add_fluxes(
        self,
        gradients: Gradients,
        expansion: Value,
        tangential: Mapping[Face, list[Value]],
        loads: Sequence[Array],
    ) -> None:
        """Add viscosity ∂u/∂n on the loose faces, from their conditions and a lagged velocity.

        With slip, its part along the face is  stress − viscosity (∇u)ᵀ n.  Across an open face it
        is  viscosity (expansion − the divergence within the face).
        """
        grid, axes, viscosity = self._grid, self._axes, self._viscosity
        for face in self.loose:
            normal = grid.normal(face)
            slopes = [[grid.on(face, gradients(i, c)) for c in axes] for i in axes]
            flux = [viscosity * dot(row, normal) for row in slopes]
            missing = grid.on(face, expansion) - self.divergence(face, gradients)
            across = dot(flux, normal) + viscosity * missing
            if face in self.slipping:
                stress = tangential.get(face, [0.0] * len(axes))
                turned = (dot([row[c] for row in slopes], normal) for c in axes)
                flux = [given - viscosity * own for given, own in zip(stress, turned, strict=True)]
            across = across - dot(flux, normal)
            for load, part, n in zip(loads, flux, normal, strict=True):
                grid.add_flux(face, part + across * n, load)

    def divergence(self, face: Face, gradients: Gradients) -> Value:
        """About an axis it has u_r / r too, which on the axis is ∂u_r/∂r."""
        grid = self._grid
        parts = [grid.on(face, gradients(c, c)) for c in self._axes]
        if grid.domain.axisymmetric:
            radius, speed = grid.on(face, grid.position[0]), grid.on(face, gradients.fields[0])
            is_off = ~grid.on(face, grid.on_axis)
            parts.append(np.divide(speed, radius, out=parts[0].copy(), where=is_off))
        return sum(parts)
