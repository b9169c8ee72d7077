"""Fast diagonalisation: the exact inverse of an operator with constant coefficients.

With the one-dimensional eigenvectors V_a and eigenvalues μ_a of each axis,

    (mass + Σ_a λ_a K_a)⁻¹ = (V_z ⊗ V_y ⊗ V_x) (mass + Σ_a λ_a μ_a)⁻¹ (V_z ⊗ V_y ⊗ V_x)ᵀ W

Coupled fields must share their eigenvectors, and then have a small system for each mode.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Face
from parspec.grid.axis import Ends, Modes
from parspec.grid.grid import Grid
from parspec.grid.modes import weighted_modes
from parspec.grid.pointwise import aligned
from parspec.linear.blocks import eliminated, substitute
from parspec.linear.operator import Operator, Row
from parspec.parallel.collective import on_root


def share_modes(row: Row, other: Row) -> bool:
    """Whether two fields have the same kind of condition on every face."""
    walls = [(one.fixed.faces, one.fixed.partial_faces) for one in (row, other)]
    return walls[0] == walls[1] and not any(one.transfer or one.leaks for one in (row, other))


def is_separable(operator: Operator) -> bool:
    rows = operator.rows
    if operator.advection or not operator.is_uniform:
        return False
    return all(
        not any(h < 0 for h in row.transfer.values())
        and all(i == j or share_modes(row, rows[j]) for j in operator.columns(i))
        for i, row in enumerate(rows)
    )


def _ends(row: Row, diffusion: float, axis: int) -> Ends:
    low, high = (
        math.inf if face in row.fixed.faces else diffusion and row.transfer.get(face, 0) / diffusion
        for face in (Face(axis, 0), Face(axis, 1))
    )
    return float(low), float(high)


class SeparableInverse:
    """It keeps what a new operator has in common with the last, which is often all but the mass."""

    def __init__(self, grid: Grid, count: int) -> None:
        self._grid = grid
        self._spectra = aligned((count, grid.capacity))
        self._spatial: object = None
        self._local: object = None

    def update(self, operator: Operator, profiles: Mapping[int, Array] = {}) -> None:
        """With `profiles`, the diffusion is multiplied by each of them along its axis."""
        rows = operator.rows
        spatial = (
            [(row.diffusion, row.transfer, row.fixed.faces) for row in rows],
            {a: profile.tobytes() for a, profile in profiles.items()},
        )
        if spatial != self._spatial:
            self._spatial, self._local = spatial, None
            self._modes = [self._modes_of(i, row, profiles) for i, row in enumerate(rows)]
            self._stiffness = {
                (i, j): self._eigenvalues(self._modes[i], along)
                for i, row in enumerate(rows)
                for j, along in row.diffusion.items()
            }
        if (local := [(row.mass, row.reaction) for row in rows]) != self._local:
            self._local, entries = local, dict(self._stiffness)
            for i, row in enumerate(rows):
                for j, value in (row.reaction | {i: row.mass + row.reaction.get(i, 0)}).items():
                    entries[i, j] = entries.get((i, j), 0.0) + value
            self._factors = eliminated(entries, len(rows))

    def _modes_of(self, i: int, row: Row, profiles: Mapping[int, Array]) -> list[Modes]:
        modes, once = [], partial(on_root, self._grid.comm)
        for a, axis in enumerate(self._grid.axes):
            ends = _ends(row, float(row.diffusion[i][a]), a)
            modes.append(
                weighted_modes(axis, ends, profiles[a], once) if a in profiles else axis.modes(ends)
            )
        return modes

    def _eigenvalues(self, modes: list[Modes], diffusion: Sequence[Value]) -> Array:
        """Σ_a λ_a μ_a on this rank's pencil of the modes."""
        parts = [c * one.eigenvalues for c, one in zip(diffusion, modes, strict=True)]
        across = reduce(np.add.outer, parts[-2::-1]).ravel()[self._grid.transposer.columns]
        return np.add.outer(parts[-1], across)[None]

    def apply(self, fields: Array, out: Array, adjoint_along: int | None = None) -> None:
        """The fixed nodes of `fields` are not read, and those of `out` become zero.

        With `adjoint_along`, a walled axis, it is applied to that adjoint derivative of `fields`.
        """
        with self._grid.scratch(self._grid.split) as buffers:
            spectra = [self._forward(i, f, adjoint_along, buffers) for i, f in enumerate(fields)]
            substitute(self._factors, spectra)
            for i, spectrum in enumerate(spectra):
                self._backward(i, spectrum, [out[i], *buffers])

    def _forward(
        self, row: int, field: Array, adjoint_along: int | None, buffers: list[Array]
    ) -> Array:
        grid = self._grid
        maps = [
            (a == adjoint_along and m.forward_of_adjoint) or m.forward
            for a, m in enumerate(self._modes[row])
        ]
        for axis in range(grid.split):
            field = grid.apply(axis, maps[axis], field, buffers[axis])
        pencil = grid.transposer.to_pencil(field, grid.pencils[0])
        spectrum = self._spectra[row, : pencil.size].reshape(pencil.shape)
        grid.multiply(maps[-1], pencil, spectrum)
        return spectrum

    def _backward(self, row: int, spectrum: Array, targets: list[Array]) -> None:
        grid, modes = self._grid, self._modes[row]
        field = targets[grid.split]
        pencil = grid.transposer.pencil_for(field, grid.pencils[0])
        grid.multiply(modes[-1].backward, spectrum, pencil)
        grid.transposer.to_slab(pencil, field)
        for axis in reversed(range(grid.split)):
            field = grid.apply(axis, modes[axis].backward, field, targets[axis])
