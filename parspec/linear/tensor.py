"""Fast diagonalisation: the inverse of an operator with constant coefficients and no advection.

With the one-dimensional eigenvectors V_a and eigenvalues μ_a of each axis,

    (mass + Σ_a λ_a K_a)⁻¹ = (V_z ⊗ V_y ⊗ V_x) (mass + Σ_a λ_a μ_a)⁻¹ (V_z ⊗ V_y ⊗ V_x)ᵀ W

Two fields that share their eigenvectors have a 2 × 2 system for each mode. With variable
coefficients the same formula, for their means, is the `tensor` preconditioner.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from parspec.case.expression import Array, Value
from parspec.case.schema import Face
from parspec.grid.axis import Ends, Modes
from parspec.grid.grid import Grid
from parspec.grid.modes import weighted_modes
from parspec.grid.pointwise import aligned
from parspec.linear.layers import find_layers
from parspec.linear.operator import Operator
from parspec.parallel.collective import agreed, on_root, total


def shares_modes(operator: Operator) -> bool:
    """Whether all the fields have the same kind of condition on every face."""
    if operator.count == 1:
        return True
    walls = {(fixed.faces, fixed.partial_faces) for fixed in operator.fixed}
    return len(walls) == 1 and not operator.transfer and not operator.leaks


def is_separable(operator: Operator) -> bool:
    """Whether fast diagonalisation inverts the operator exactly."""
    return not operator.advection and operator.is_uniform and shares_modes(operator)


def _mean(grid: Grid, value: Value) -> float:
    return value if isinstance(value, float) else grid.integral(value) / grid.volume


class TensorInverse:
    def __init__(self, grid: Grid, count: int) -> None:
        self._grid = grid
        self._spectra = aligned((count, grid.capacity))
        self._stiffness: dict[tuple[int, int], Array] = {}
        self._inverse: dict[tuple[int, int], Array] = {}
        self._modes: list[list[Modes]] = []
        self._scaling: list[Array | None] = []
        self._built_for: object = None
        self._constants: object = None
        self._mass: list[float] = []

    def update(self, operator: Operator) -> None:
        constants = (
            (operator.mass, operator.diffusion, operator.transfer) if operator.is_uniform else None
        )
        if constants is None or constants != self._constants:
            self._constants = constants
            self._build(operator)

    def _build(self, operator: Operator) -> None:
        grid, rows = self._grid, range(operator.count)
        self._coupled = len(operator.diffusion) > operator.count and shares_modes(operator)
        pairs = [(i, j) for i in rows for j in rows if i == j or self._coupled]
        absent = [0.0] * grid.dimension
        layers = find_layers(operator)
        means = {
            pair: [
                _mean(grid, value / layers.product)
                for value in operator.diffusion.get(pair, absent)
            ]
            for pair in pairs
        }
        mass = [_mean(grid, value) for value in operator.mass]
        ends = [self._ends(operator, i, means[i, i]) for i in rows]
        ends = ends if operator.is_uniform else agreed(grid.comm, ends)
        built_for = means, ends, {a: profile.tobytes() for a, profile in layers.profiles.items()}
        if built_for != self._built_for:
            self._built_for, self._mass = built_for, []
            self._modes = [
                [
                    weighted_modes(axis, row[a], layers.profiles[a], partial(on_root, grid.comm))
                    if a in layers.profiles
                    else axis.modes(row[a])
                    for a, axis in enumerate(grid.axes)
                ]
                for row in ends
            ]
            self._stiffness = {(i, j): self._eigenvalues(i, means[i, j]) for i, j in pairs}
        if mass != self._mass:
            self._mass = mass
            self._invert()
        self._scaling = [
            self._scale(operator, i, [m * layers.product for m in means[i, i]]) for i in rows
        ]

    def _ends(self, operator: Operator, row: int, diffusion: list[float]) -> list[Ends]:
        grid, fixed = self._grid, operator.fixed[row]

        def end(face: Face) -> float:
            if face in fixed.faces:
                return math.inf
            if face in fixed.partial_faces:  # stiff, but not as stiff as a fixed value
                return grid.axes[face.axis].size / grid.axes[face.axis].length
            transfer = operator.transfer.get((row, face), 0.0)
            if not isinstance(transfer, float):
                transfer = float(total(grid.comm, grid.face_sum(face, transfer))) / grid.area(face)
            ratio = transfer / diffusion[face.axis]
            if ratio <= 0 or operator.is_uniform:
                return max(ratio, 0.0)
            return 2.0 ** round(math.log2(ratio))  # so that few sets of modes are ever computed

        return [(end(Face(axis, 0)), end(Face(axis, 1))) for axis in range(grid.dimension)]

    def _eigenvalues(self, row: int, diffusion: list[float]) -> Array:
        """Σ_a λ_a μ_a on this rank's pencil of the modes."""
        parts = [
            c * modes.eigenvalues for c, modes in zip(diffusion, self._modes[row], strict=True)
        ]
        across = reduce(np.add.outer, parts[-2::-1]).ravel()[self._grid.transposer.columns]
        return np.add.outer(parts[-1], across)[None]

    def _invert(self) -> None:
        stiffness, inverse = self._stiffness, self._inverse
        for i, mass in enumerate(self._mass):
            inverse[i, i] = np.add(stiffness[i, i], mass, out=inverse.get((i, i)))
        if self._coupled:
            determinant = inverse[0, 0] * inverse[1, 1] - stiffness[0, 1] * stiffness[1, 0]
            determinant[determinant == 0] = np.inf
            inverse[0, 0], inverse[1, 1] = inverse[1, 1] / determinant, inverse[0, 0] / determinant
            inverse[0, 1], inverse[1, 0] = (
                -stiffness[0, 1] / determinant,
                -stiffness[1, 0] / determinant,
            )
            return
        for i, mass in enumerate(self._mass):
            if mass == 0:  # the constant may be a null vector, and is then left out
                inverse[i, i][inverse[i, i] == 0] = np.inf
            np.reciprocal(inverse[i, i], out=inverse[i, i])

    def _scale(self, operator: Operator, row: int, means: list[Value]) -> Array | None:
        """The factor, on both sides, that gives the mean operator the diagonal of the true one."""
        grid, diffusion = self._grid, operator.diffusion[row, row]
        if all(isinstance(value, float) for value in (operator.mass[row], *diffusion)):
            return None

        def diagonal(mass: Value, coefficients: Sequence[Value]) -> Array:
            terms = zip(grid.axes, coefficients, strict=True)
            return mass + sum(
                value * grid.spread(a, axis.stiffness_diagonal)
                for a, (axis, value) in enumerate(terms)
            )

        return np.sqrt(diagonal(self._mass[row], means) / diagonal(operator.mass[row], diffusion))

    def apply(self, fields: Array, out: Array, adjoint_along: int | None = None) -> None:
        """The fixed nodes of `fields` are not read, and those of `out` become zero.

        With `adjoint_along`, a walled axis, it is applied to that adjoint derivative of `fields`.
        """
        spectra = [self._forward(i, field, adjoint_along) for i, field in enumerate(fields)]
        if self._coupled:
            spectra = [sum(self._inverse[i, j] * spectra[j] for j in (0, 1)) for i in (0, 1)]
        else:
            for i, spectrum in enumerate(spectra):
                spectrum *= self._inverse[i, i]
        for i, spectrum in enumerate(spectra):
            self._backward(i, spectrum, out[i])

    def _forward(self, row: int, field: Array, adjoint_along: int | None) -> Array:
        grid, scaling = self._grid, self._scaling[row]
        maps = [
            (a == adjoint_along and m.forward_of_adjoint) or m.forward
            for a, m in enumerate(self._modes[row])
        ]
        buffers = grid.work("slope"), grid.work("flux")
        if scaling is not None:
            field = np.multiply(field, scaling, out=buffers[1])
        for axis in range(grid.split):
            field = grid.apply(axis, maps[axis], field, buffers[axis])
        pencil = grid.transposer.to_pencil(field, grid.pencils[0])
        spectrum = self._spectra[row, : pencil.size].reshape(pencil.shape)
        grid.multiply(maps[-1], pencil, spectrum)
        return spectrum

    def _backward(self, row: int, spectrum: Array, out: Array) -> None:
        grid, modes, scaling = self._grid, self._modes[row], self._scaling[row]
        targets = out, grid.work("slope"), grid.work("flux")
        field = targets[grid.split]
        pencil = grid.transposer.pencil_for(field, grid.pencils[0])
        grid.multiply(modes[-1].backward, spectrum, pencil)
        grid.transposer.to_slab(pencil, field)
        for axis in reversed(range(grid.split)):
            field = grid.apply(axis, modes[axis].backward, field, targets[axis])
        if scaling is not None:
            out *= scaling
