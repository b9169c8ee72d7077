"""The mean diffusive flux into the box through each face.

Where a value is prescribed, the flux is the residual of the weak form at the fixed nodes. It
balances the discrete equations exactly, and converges much faster than a derivative does.
"""

from typing import NamedTuple

import numpy as np

from parspec.case.expression import Array
from parspec.case.schema import Face
from parspec.grid.grid import Grid
from parspec.grid.lines import along
from parspec.linear.operator import Operator
from parspec.physics.sampling import Coefficients
from parspec.physics.transport import Transport


class Balance(NamedTuple):
    """The transport equations that a state satisfies: operator · scalars = load."""

    values: Coefficients
    operator: Operator
    load: Array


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
        for i, fixed in enumerate(self._transport.fixed):
            operator = balance.operator
            one_axis = len({face.axis for face in fixed.faces}) == 1
            if not fixed.faces and not fixed.partial_faces:
                held = {}
            elif (
                one_axis
                and not (operator.advection or operator.transfer or operator.leaks)
                and operator.is_uniform
            ):
                held = self._from_profiles(balance, scalars, i)
            else:
                held = self._from_residual(balance, scalars, i)
            for face in self._grid.domain.faces:
                if face not in held and ("flux", i, face) in balance.values:
                    held[face] = self._prescribed(balance, scalars, i, face)
                fluxes.append(held[face] / self._grid.area(face) if face in held else 0.0)
        return fluxes

    def _normal_flux(self, operator: Operator, scalars: Array, i: int, j: int, face: Face) -> Array:
        """λ_ij ∂f_j/∂n, from the derivative."""
        grid = self._grid
        slope = grid.on(face, grid.derivative(face.axis, scalars[j]))
        return face.normal * grid.on(face, operator.diffusion[i, j][face.axis]) * slope

    def _prescribed(self, balance: Balance, scalars: Array, i: int, face: Face) -> float:
        grid, operator = self._grid, balance.operator
        flux = balance.values["flux", i, face]
        if (i, face) in operator.transfer:
            flux = flux - operator.transfer[i, face] * grid.on(face, scalars[i])
        if (i, 1 - i, face) in operator.leaks:
            flux = flux + self._normal_flux(operator, scalars, i, 1 - i, face)
        return grid.face_sum(face, flux)

    def _from_residual(self, balance: Balance, scalars: Array, i: int) -> dict[Face, float]:
        grid, operator, prescribed = self._grid, balance.operator, self._transport.prescribed[i]
        residual = -balance.load[i]
        for j, field in enumerate(scalars):
            operator.add_block(i, j, field, residual)
        estimates = dict.fromkeys(prescribed.masks, np.zeros(1))
        if len({face.axis for face in prescribed.masks}) > 1:
            # A node on an edge has one residual for two faces. Each face gets what the derivative
            # says, and they share the rest.
            for face, mask in prescribed.masks.items():
                columns = [j for row, j in operator.diffusion if row == i]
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
        grid, operator = self._grid, balance.operator
        faces = self._transport.fixed[i].faces
        axis = next(iter(faces)).axis
        profiles = {j: grid.profile(axis, scalars[j]) for row, j in operator.diffusion if row == i}
        fluxes = {}
        for face in faces:
            thickness = grid.thickness(face)
            mean = thickness * operator.mass[i] * profiles[i].item(-face.side)
            for j, profile in profiles.items():
                mean += operator.diffusion[i, j][axis] * float(self._stiffness[face].dot(profile))
            supplied = thickness * grid.face_sum(face, grid.on(face, balance.load[i]))
            fluxes[face] = float(grid.area(face) * mean - supplied)
        return fluxes
