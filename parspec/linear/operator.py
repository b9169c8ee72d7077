"""The operator of the pressure, heat and solute equations, applied without a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np

from parspec.case.expression import Array, Value
from parspec.case.schema import Face
from parspec.grid.grid import Grid
from parspec.grid.pointwise import add
from parspec.linear.advection import Advection


@dataclass(frozen=True, eq=False)
class Fixed:
    """Where one field has prescribed values."""

    nodes: Array  # flat indices into this rank's slab
    faces: frozenset[Face]  # those fixed everywhere
    partial_faces: frozenset[Face] = frozenset()

    def put(self, field: Array, values: Value) -> None:
        if self.nodes.size:
            field.ravel()[self.nodes] = values


@dataclass(eq=False)
class Operator:
    """For a stack of fields f, row i is the weak form, divided by the quadrature weights, of

        mass_i f_i + u·∇f_i − Σ_j ∇·(λ_ij ∇f_j)

    A face is without diffusive flux, unless `transfer` gives it −h f_i, or `leaks` gives it
    λ_ij ∂f_j/∂n. The rows of fixed nodes are not special here: their residual is the wall flux.
    """

    grid: Grid
    fixed: Sequence[Fixed]
    mass: Sequence[Value]
    #: λ_ij for each axis. A pair that is absent is zero.
    diffusion: dict[tuple[int, int], Sequence[Value]]
    advection: Advection | None = None
    transfer: dict[tuple[int, Face], Value] = field(default_factory=dict)
    leaks: frozenset[tuple[int, int, Face]] = frozenset()

    @property
    def count(self) -> int:
        return len(self.fixed)

    @property
    def is_singular(self) -> bool:
        """Whether this is one field that is determined only up to a constant."""
        fixed, mass = self.fixed[0], self.mass[0]
        anchored = fixed.faces or fixed.partial_faces or self.transfer
        return self.count == 1 and not anchored and isinstance(mass, float) and mass == 0

    @cached_property
    def is_uniform(self) -> bool:
        """Whether the coefficients are constant, and no condition changes along a face."""
        values = chain(self.mass, self.transfer.values(), *self.diffusion.values())
        patchy = any(fixed.partial_faces for fixed in self.fixed)
        return not patchy and np.ndarray not in map(type, values)

    def block(self, row: int) -> "Operator":
        """The operator of one field on its own."""
        if self.count == 1:
            return self
        transfer = {(0, face): h for (i, face), h in self.transfer.items() if i == row}
        diffusion = {(0, 0): self.diffusion[row, row]}
        return Operator(
            self.grid, [self.fixed[row]], [self.mass[row]], diffusion, self.advection, transfer
        )

    def add_along(
        self, row: int, column: int, axis: int, field: Array, slope: Array, out: Array
    ) -> None:
        """Add the terms that couple nodes along one axis, given the derivative along it."""
        grid = self.grid
        if (row, column) in self.diffusion:
            coefficient = self.diffusion[row, column][axis]
            flux = np.multiply(coefficient, slope, out=grid.work("flux"))
            add(out, 1.0, grid.adjoint(axis, flux, grid.work("term")))
            for face in (Face(axis, 0), Face(axis, 1)):
                if (row, column, face) in self.leaks:
                    grid.add_flux(face, -face.normal * grid.on(face, flux), out)
        if row == column and self.advection:
            add(out, 1.0, self.advection.along(axis, field, slope, grid.work("flux")))

    def add_local(self, row: int, field: Array, out: Array) -> None:
        """Add the terms that couple no nodes."""
        add(out, self.mass[row], field)
        for (i, face), transfer in self.transfer.items():
            if i == row:
                self.grid.add_flux(face, transfer * self.grid.on(face, field), out)

    def add_block(self, row: int, column: int, field: Array, out: Array) -> None:
        """Add what one field contributes to one row."""
        grid = self.grid
        if row == column:
            self.add_local(row, field, out)
        if (row, column) in self.diffusion or (row == column and self.advection):
            for axis in range(grid.dimension):
                slope = grid.derivative(axis, field, grid.work("slope"))
                self.add_along(row, column, axis, field, slope, out)

    def apply(self, fields: Array, out: Array | None = None) -> Array:
        out = np.empty_like(fields) if out is None else out
        out.fill(0)
        for row in range(self.count):
            for column in range(self.count):
                self.add_block(row, column, fields[column], out[row])
        return out

    def clear_fixed(self, fields: Array) -> Array:
        for fixed, one in zip(self.fixed, fields, strict=True):
            fixed.put(one, 0.0)
        return fields
