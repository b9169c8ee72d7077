"""The mean diffusive flux into the box through each face.

Where a value is prescribed, the flux is the residual of the weak form at the fixed nodes. It
balances the discrete equations exactly, and converges much faster than a derivative does.
"""

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import Face
from parspec.grid.grid import Grid
from parspec.grid.lines import along
from parspec.linear.operator import Operator
from parspec.physics.transport import Balance, Transport


class WallFluxes:
    def __init__(self, grid: Grid, transport: Transport) -> None:
        self._grid, self._transport = grid, transport
        #: For each face, the row of the one-dimensional stiffness matrix at its end of the axis.
        self._stiffness = {}
        for face in grid.domain.faces:
            axis = grid.axes[face.axis]
            unit = np.eye(axis.size, 1, -face.side * (axis.size - 1))
            self._stiffness[face] = (
                axis.weights * along(axis.adjoint, along(axis.derivative, unit))[:, 0]
            )

    def shares(self, balance: Balance, scalars: Array) -> list[float]:
        """This rank's share of each flux, scalar by scalar and face by face."""
        fluxes = []
        operator = balance.operator
        for i, row in enumerate(operator.rows):
            one_axis = len({face.axis for face in row.fixed.faces}) == 1
            is_plain = not (operator.advects(i) or row.transfer or row.leaks or row.reaction)
            if not row.fixed.anywhere:
                held = {}
            elif one_axis and is_plain and operator.is_uniform:
                held = self._from_profiles(balance, scalars, i)
            else:
                held = self._from_residual(balance, scalars, i)
            given = {*balance.terms[i].flux, *row.transfer, *(face for _, face in row.leaks)}
            for face in self._grid.domain.faces:
                if face not in held and face in given:
                    held[face] = self._prescribed(balance, scalars, i, face)
                fluxes.append(held[face] / self._grid.area(face) if face in held else 0.0)
        return fluxes

    def _normal_flux(self, operator: Operator, scalars: Array, i: int, j: int, face: Face) -> Array:
        """λ_ij ∂f_j/∂n, from the derivative."""
        grid = self._grid
        slope = grid.on(face, grid.derivative(face.axis, scalars[j]))
        return face.normal * grid.on(face, operator.rows[i].diffusion[j][face.axis]) * slope

    def _prescribed(self, balance: Balance, scalars: Array, i: int, face: Face) -> float:
        grid, row = self._grid, balance.operator.rows[i]
        flux = balance.terms[i].flux.get(face, 0.0)
        if face in row.transfer:
            flux = flux - row.transfer[face] * grid.on(face, scalars[i])
        for j in row.diffusion:
            if (j, face) in row.leaks:
                flux = flux + self._normal_flux(balance.operator, scalars, i, j, face)
        return grid.face_sum(face, flux)

    def _from_residual(self, balance: Balance, scalars: Array, i: int) -> dict[Face, float]:
        grid, operator = self._grid, balance.operator
        prescribed, residual = self._transport.equations[i].prescribed, -balance.load[i]
        for j in operator.columns(i):
            operator.add_block(i, j, scalars[j], residual)
        estimates = dict.fromkeys(prescribed.masks, np.zeros(1))
        if len({face.axis for face in prescribed.masks}) > 1:
            # A node on an edge has one residual for two faces. Each face gets what the derivative
            # says, and they share the rest.
            for face, mask in prescribed.masks.items():
                columns = operator.rows[i].diffusion
                estimates[face] = mask * sum(
                    self._normal_flux(operator, scalars, i, j, face) for j in columns
                )
                grid.add_flux(face, -estimates[face], residual)
            residual.reshape(-1)[prescribed.fixed.nodes] /= prescribed.sharing
        return {
            face: grid.face_sum(
                face, estimates[face] + mask * grid.on(face, residual) * grid.thickness(face)
            )
            for face, mask in prescribed.masks.items()
        }

    def _from_profiles(self, balance: Balance, scalars: Array, i: int) -> dict[Face, float]:
        """The same residual, for constant coefficients, at a small part of the cost.

        Summed over a face, the terms along it cancel, and leave those of the mean profile.
        """
        grid, row = self._grid, balance.operator.rows[i]
        faces = row.fixed.faces
        axis = next(iter(faces)).axis
        profiles = {j: grid.profile(axis, scalars[j]) for j in row.diffusion}
        fluxes = {}
        for face in faces:
            thickness = grid.thickness(face)
            mean = thickness * row.mass * profiles[i].item(-face.side)
            for j, profile in profiles.items():
                mean += row.diffusion[j][axis] * float(self._stiffness[face].dot(profile))
            supplied = thickness * grid.face_sum(face, grid.on(face, balance.load[i]))
            fluxes[face] = float(grid.area(face) * mean - supplied)
        return fluxes
