"""The operator of the pressure and of the scalars, applied without a matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Face
from parspec.grid.grid import Grid
from parspec.grid.pointwise import add, is_zero
from parspec.linear.advection import Advection


def are_same(ours: Sequence[Value], theirs: Sequence[Value]) -> bool:
    return len(ours) == len(theirs) and all(
        a is b or (isinstance(a, float) and isinstance(b, float) and a == b)
        for a, b in zip(ours, theirs, strict=True)
    )


@dataclass(frozen=True, eq=False)
class Fixed:
    """Where one field has prescribed values."""

    nodes: Array  # flat indices into this rank's slab
    faces: frozenset[Face]  # those fixed everywhere
    partial_faces: frozenset[Face] = frozenset()

    @property
    def anywhere(self) -> bool:
        return bool(self.faces or self.partial_faces)

    def put(self, field: Array, values: Value) -> None:
        if self.nodes.size:
            field.ravel()[self.nodes] = values


@dataclass(eq=False)
class Row:
    """One equation, whose columns count the fields of its operator. For the field f_i it is

        mass f_i + Σ_j reaction_j f_j + u·∇f_i − Σ_j ∇·(λ_j ∇f_j)

    A face is without diffusive flux, unless `transfer` gives it −h f_i, or `leaks` leaves it the
    part λ_j ∂f_j/∂n of the flux, which no condition prescribes.
    """

    fixed: Fixed
    mass: Value
    #: λ_j along each axis, by column.
    diffusion: dict[int, Sequence[Value]]
    advected: bool = False
    reaction: dict[int, Value] = field(default_factory=dict)
    transfer: dict[Face, Value] = field(default_factory=dict)
    leaks: frozenset[tuple[int, Face]] = frozenset()

    def values(self) -> Iterator[Value]:
        yield from chain([self.mass], self.reaction.values(), self.transfer.values())
        yield from chain(*self.diffusion.values())


@dataclass(eq=False)
class Operator:
    """The weak form of its rows, divided by the quadrature weights, for a stack of fields.

    The rows of fixed nodes are not special here: their residual is the wall flux. Nor are the two
    copies of a node on an edge joined: their equation is the mean of both, by their weights.
    """

    grid: Grid
    rows: Sequence[Row]
    advection: Advection | None = None

    @property
    def count(self) -> int:
        return len(self.rows)

    @property
    def is_singular(self) -> bool:
        """Whether this is one field that is determined only up to a constant."""
        row = self.rows[0]
        anchored = row.fixed.anywhere or row.transfer or row.reaction
        return self.count == 1 and not anchored and is_zero(row.mass)

    @cached_property
    def is_uniform(self) -> bool:
        """Whether the coefficients are constant, and no condition changes along a face."""
        return not any(
            row.fixed.partial_faces or np.ndarray in map(type, row.values()) for row in self.rows
        )

    def is_same(self, other: "Operator | None") -> bool:
        """Whether it has the very same arrays, so that what was built for the other serves it."""
        if other is None or self.advection or other.advection:
            return False
        ours, theirs = (list(chain(*(row.values() for row in o.rows))) for o in (self, other))
        return are_same(ours, theirs)

    def advects(self, row: int) -> bool:
        return self.rows[row].advected and self.advection is not None

    def columns(self, row: int) -> list[int]:
        """The fields that a row depends on."""
        return sorted({row, *self.rows[row].diffusion, *self.rows[row].reaction})

    def block(self, group: Sequence[int]) -> "Operator":
        """The operator of some of the fields, in rising order, on their own."""
        if len(group) == self.count:
            return self
        place = {old: new for new, old in enumerate(group)}
        rows = [
            Row(
                row.fixed,
                row.mass,
                {place[j]: value for j, value in row.diffusion.items() if j in place},
                row.advected,
                {place[j]: value for j, value in row.reaction.items() if j in place},
                row.transfer,
                frozenset((place[j], face) for j, face in row.leaks if j in place),
            )
            for row in (self.rows[i] for i in group)
        ]
        return Operator(self.grid, rows, self.advection if any(r.advected for r in rows) else None)

    def add_along(
        self, row: int, column: int, axis: int, field: Array, slope: Array, out: Array
    ) -> None:
        """Add the terms that couple nodes along one axis, given the derivative along it."""
        grid, terms = self.grid, self.rows[row]
        with grid.scratch(2) as (flux, term):
            if column in terms.diffusion and not is_zero(terms.diffusion[column][axis]):
                np.multiply(terms.diffusion[column][axis], slope, out=flux)
                add(out, 1.0, grid.adjoint(axis, flux, term))
                for j, face in terms.leaks:
                    if (j, face.axis) == (column, axis):
                        grid.add_flux(face, -face.normal * grid.on(face, flux), out)
            if row == column and self.advection and terms.advected:
                add(out, 1.0, self.advection.along(axis, field, slope, flux))

    def add_local(self, row: int, column: int, field: Array, out: Array) -> None:
        """Add the terms that couple no nodes."""
        terms = self.rows[row]
        if column in terms.reaction:
            add(out, terms.reaction[column], field)
        if row == column:
            add(out, terms.mass, field)
            for face, transfer in terms.transfer.items():
                self.grid.add_flux(face, transfer * self.grid.on(face, field), out)

    def add_block(self, row: int, column: int, field: Array, out: Array) -> None:
        """Add what one field contributes to one row."""
        grid = self.grid
        self.add_local(row, column, field, out)
        if column in self.rows[row].diffusion:
            with grid.scratch() as (slope,):
                for axis in range(grid.dimension):
                    self.add_along(
                        row, column, axis, field, grid.derivative(axis, field, slope), out
                    )

    def apply(self, fields: Array, out: Array | None = None) -> Array:
        out = np.empty_like(fields) if out is None else out
        out.fill(0)
        for row in range(self.count):
            for column in self.columns(row):
                self.add_block(row, column, fields[column], out[row])
        return out

    def clear_fixed(self, fields: Array) -> Array:
        for row, one in zip(self.rows, fields, strict=True):
            row.fixed.put(one, 0.0)
        return fields

    def copy_fixed(self, source: Array, target: Array) -> None:
        for row, one, other in zip(self.rows, source, target, strict=True):
            row.fixed.put(other, one.reshape(-1)[row.fixed.nodes])
