"""The diffusive flux into the box through each face.

Where a value is prescribed, the flux is the residual of the weak form at the fixed nodes. It
balances the discrete equations exactly, and converges much faster than a derivative does.
"""

from functools import reduce

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.domain import Face
from parspec.grid.fusion import flush
from parspec.grid.grid import Grid
from parspec.grid.lines import along, dot
from parspec.grid.pointwise import Term, combine
from parspec.linear.operator import Change, Operator, Row
from parspec.physics.transport import Balance, Transport

#: Of a row's fixed faces: their axis; each with its index and its weights; and for each column,
#: their rows of the one-dimensional stiffness matrix, times their area.
_Ends = tuple[int, list[tuple[Face, tuple[slice, ...], Array]], dict[int, Array]]


class WallFluxes:
    def __init__(self, grid: Grid, transport: Transport) -> None:
        #: Residuals are taken in the box, where they are the same fluxes.
        self._real, self._grid, self._transport = grid, grid.box, transport
        self._ends: dict[int, _Ends] = {}
        self._operator: Operator | None = None
        #: For each scalar, the faces whose data may let some through.
        self._given = [
            [
                face
                for face in grid.domain.faces
                if face in (*e.flux, *e.transfer, *e.entering, *(f for _, f in e.leaks))
            ]
            for e in transport.equations
        ]

    def shares(self, balance: Balance, scalars: Array) -> list[float]:
        """This rank's share of the whole flux through each wall, scalar by scalar."""
        grid, fluxes, operator = self._grid, [], balance.operator.boxed
        change, self._operator = operator.change_since(self._operator), operator
        if change is Change.COEFFICIENTS:
            self._ends.clear()
        if change:
            self._profiled = [self._has_profile(operator, i) for i in range(operator.count)]
        for i, row in enumerate(operator.rows):
            if not row.fixed.anywhere:
                held = {}
            elif i not in balance.defects and self._profiled[i]:
                held = self._from_profiles(balance, scalars, i)
            else:
                parts = self._from_residual(balance, scalars, i).items()
                held = {face: grid.face_sum(face, flux) for face, flux in parts}
            for face in self._given[i]:
                if face not in held:
                    held[face] = grid.face_sum(face, self._prescribed(balance, scalars, i, face))
            fluxes += [sum(held.get(f, 0.0) for f in own) for own in grid.domain.walls.values()]
        return fluxes

    def at_nodes(self, balance: Balance, scalars: Array, i: int) -> dict[Face, Value]:
        """Of one scalar, through a unit of real area. Faces that let none through are left out."""
        is_held = self._transport.equations[i].fixed.anywhere
        found = self._from_residual(balance, scalars, i) if is_held else {}
        for face in (face for face in self._given[i] if face not in found):
            found[face] = self._prescribed(balance, scalars, i, face)
        return {face: flux / self._real.stretch(face) for face, flux in found.items()}

    def _slopes(self, field: Array) -> dict[int, Array]:
        return {a: self._grid.derivative(a, field) for a in range(self._grid.dimension)}

    def _prescribed(self, balance: Balance, scalars: Array, i: int, face: Face) -> Value:
        """From the case's formulas, and not from what a step has made of them."""
        grid, row = self._grid, balance.operator.boxed.rows[i]
        equation, (time, motion, lagged, replaced) = self._transport.equations[i], balance.levels
        seen = scalars if lagged is None else lagged
        flux = equation.flux[face](time, seen, motion) if face in equation.flux else 0.0
        if face in equation.transfer:
            flux = flux - equation.transfer[face](time, seen, motion) * grid.on(face, scalars[i])
        if face in equation.entering:
            rate, supply = (c(time, seen, motion) for c in equation.entering[face])
            flux = (
                flux + supply - rate * grid.on(face, (scalars if replaced is None else replaced)[i])
            )
        flux = flux * self._real.stretch(face)
        for j in row.diffusion:
            if (j, face) in row.leaks:
                flux = flux + row.leak(grid, i, j, face, self._slopes(scalars[j]))
        return flux

    def _from_residual(self, balance: Balance, scalars: Array, i: int) -> dict[Face, Value]:
        """Through a unit area of the box."""
        grid, operator = self._grid, balance.operator.boxed
        dirichlet, row = self._transport.equations[i].dirichlet, operator.rows[i]
        estimates = dict[Face, Value].fromkeys(dirichlet.masks, 0.0)
        with grid.scratch(1 + grid.dimension) as (residual, *slopes):
            if i in balance.defects:
                combine(residual, [(balance.defects[i],)])
            else:
                onto: list[Term] | None = [(-1.0, self._real.jacobian, balance.load[i])]
                for j in operator.columns(i):
                    operator.add_block(i, j, scalars[j], residual, onto=onto)
                    onto = None
            # A node on an edge has one residual for two walls. Each gets what the derivative says,
            # and they share the rest.
            for j in row.diffusion if dirichlet.meeting else ():
                for a, out in enumerate(slopes):
                    grid.derivative(a, scalars[j], out)
                for face in dirichlet.meeting:
                    parts = (
                        grid.on(face, c) * grid.on(face, slopes[b])
                        for b, c in row.entries(j, face.axis)
                    )
                    estimates[face] += face.normal * dirichlet.masks[face] * sum(parts)
            for face in dirichlet.meeting:
                grid.add_flux(face, -estimates[face], residual)
            flush()
            grid.gather_scatter.average(residual).ravel()[dirichlet.fixed.nodes] *= (
                dirichlet.inverse_areas
            )
            return {
                face: estimates[face] + mask * grid.on(face, residual) * self._real.stretch(face)
                for face, mask in dirichlet.masks.items()
            }

    def _has_profile(self, operator: Operator, i: int) -> bool:
        """Whether the fixed faces lie across one axis, and the coefficients vary only along it."""
        row = operator.rows[i]
        axes = {face.axis for face in row.fixed.faces}
        others = (
            row.transfer or row.leaks or row.reaction or row.off_diagonal or row.fixed.partial_faces
        )
        is_plain = len(axes) == 1 and not (operator.advects(i) or others or self._grid.holes)
        return is_plain and axes.issuperset(self._grid.axes_of(row.values()))

    def _from_profiles(self, balance: Balance, scalars: Array, i: int) -> dict[Face, float]:
        """The same residual, at a small part of the cost.

        Summed over a face, the terms along it cancel, and leave those of the mean profile.
        """
        grid, row = self._grid, balance.operator.boxed.rows[i]
        if i not in self._ends:
            self._ends[i] = self._find_ends(row)
        a, faces, stiffness = self._ends[i]
        profiles = {j: grid.profile(a, scalars[j]) for j in stiffness}
        diffused = reduce(np.add, [matrix.dot(profiles[j]) for j, matrix in stiffness.items()])
        fluxes, load = {}, balance.load[i]
        for (face, index, weights), flux in zip(faces, diffused.tolist(), strict=True):
            if weights.size:  # in a short step these two nearly cancel, so each node subtracts them
                given = load[index] * grid.on(face, self._real.jacobian)
                flux += dot(weights, grid.on(face, row.mass) * scalars[i][index] - given)
            fluxes[face] = flux
        return fluxes

    def _find_ends(self, row: Row) -> _Ends:
        grid, faces = self._grid, sorted(row.fixed.faces)
        a = faces[0].axis
        area = grid.volume / grid.axes[a].measure
        axis, stiffness = grid.axes[a], {}
        ends = np.equal.outer(np.arange(axis.size), [face.side * (axis.size - 1) for face in faces])
        slopes = along(axis.derivative, ends.astype(float))
        for j, diffusion in row.diffusion.items():
            weak = along(axis.adjoint, grid.whole_profile(a, diffusion[a])[:, None] * slopes)
            stiffness[j] = area * axis.weights * weak.T
        parts = [(f, grid.face_index[f], grid.on(f, grid.weights).ravel()) for f in faces]
        return a, parts, stiffness
