"""The operator of the pressure and of the scalars, applied without a matrix."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.domain import Face
from parspec.grid.fusion import flush
from parspec.grid.grid import Grid, Matrix
from parspec.grid.pointwise import Term, combine, is_zero
from parspec.linear.advection import Advection

#: A field's derivatives, by axis.
Derivatives = Mapping[int, Array]


class Change(IntEnum):
    """How an operator differs from the last, which tells a solver what it can keep.

    Each kind includes those before it.
    """

    NONE = 0
    ADVECTION = 1
    #: As with a new time step.
    MASS = 2
    COEFFICIENTS = 3


def are_same(ours: Sequence[Value], theirs: Sequence[Value]) -> bool:
    """An array of coefficients is never written to. So it is the same as long as it is the same
    object, which all ranks can tell alike without a message.
    """
    if len(ours) != len(theirs):
        return False
    for a, b in zip(ours, theirs, strict=True):
        if a is not b and not (isinstance(a, float) and isinstance(b, float) and a == b):
            return False
    return True


@dataclass(frozen=True, eq=False)
class Fixed:
    """Where one field has prescribed values."""

    nodes: Array  # flat indices into this rank's slab
    faces: frozenset[Face]  # those fixed everywhere
    partial_faces: frozenset[Face] = frozenset()
    #: Whether some lie within the box, as in rock without flow.
    is_inside: bool = False
    #: With a map: the coefficients of the field's last row, each with its form in the box.
    boxed: dict[object, tuple[Sequence[Value], Any]] = field(default_factory=dict)

    @property
    def anywhere(self) -> bool:
        return bool(self.faces or self.partial_faces or self.is_inside)

    @property
    def is_separable(self) -> bool:
        """Whether they make up whole faces."""
        return not (self.partial_faces or self.is_inside)

    @cached_property
    def whole_faces(self) -> "Fixed":
        """The same nodes, as a separable operator is to see them."""
        return Fixed(self.nodes, self.faces)

    def with_axis(self, grid: Grid) -> "Fixed":
        """And the nodes on the axis of revolution, if the box starts there."""
        if not grid.domain.has_axis:
            return self
        nodes = np.union1d(self.nodes, np.flatnonzero(np.broadcast_to(grid.on_axis, grid.shape)))
        return Fixed(nodes, self.faces | {Face(0, 0)}, self.partial_faces, self.is_inside)

    def put(self, field: Array, values: Value) -> None:
        if self.nodes.size:
            flush()
            field.ravel()[self.nodes] = values


@dataclass(eq=False)
class Row:
    """One equation, whose columns count the fields of its operator. For the field f_i it is

        mass f_i + Σ_j reaction_j f_j + u·∇f_i − Σ_j ∇·(λ_j ∇f_j)

    A face is without diffusive flux, unless `transfer` gives it −h f_i, or `leaks` leaves it the
    part of the flux of column j that no condition prescribes.
    """

    fixed: Fixed
    mass: Value
    #: λ_j along each axis, by column.
    diffusion: dict[int, Sequence[Value]]
    advected: bool = False
    reaction: dict[int, Value] = field(default_factory=dict)
    transfer: dict[Face, Value] = field(default_factory=dict)
    leaks: frozenset[tuple[int, Face]] = frozenset()
    #: The entries of a symmetric λ_j off its diagonal, by column and by two axes in rising order.
    off_diagonal: dict[tuple[int, int, int], Value] = field(default_factory=dict)
    #: For a row in the box of a mapped domain, that domain's grid.
    real: Grid | None = None

    def matrix(self, column: int) -> Matrix:
        """λ_j"""
        others = {(a, b): value for (j, a, b), value in self.off_diagonal.items() if j == column}
        return {(a, a): value for a, value in enumerate(self.diffusion[column])} | others

    def unit_flux(self, a: int) -> float:
        """The box of a mapped domain may have another scale along each axis."""
        return self.real.unit_flux(a) if self.real else 1.0

    def boxed(self, grid: Grid) -> "Row":
        """The same equation in the box. What it shares with the last is the same object again."""

        def kept(key: object, given: Sequence[Value], find: Callable[[], Any]) -> Any:
            last = self.fixed.boxed.get(key)
            if not (last and are_same(last[0], given)):
                last = self.fixed.boxed[key] = given, find()
            return last[1]

        def scaled(key: object, value: Value, factor: Value) -> Value:
            return 0.0 if is_zero(value) else kept(key, [value], lambda: value * factor)

        def tensor(j: int) -> Matrix:
            matrix = self.matrix(j)
            return kept(("diffusion", j), list(matrix.values()), lambda: grid.tensor(matrix))

        tensors = {j: tensor(j) for j in self.diffusion}
        return replace(
            self,
            mass=scaled("mass", self.mass, grid.jacobian),
            diffusion={j: [own[a, a] for a in range(grid.dimension)] for j, own in tensors.items()},
            reaction={j: scaled(j, value, grid.jacobian) for j, value in self.reaction.items()},
            transfer={f: scaled(f, value, grid.stretch(f)) for f, value in self.transfer.items()},
            off_diagonal={
                (j, a, b): value
                for j, own in tensors.items()
                for (a, b), value in own.items()
                if a != b
            },
            real=grid,
        )

    def entries(self, column: int, a: int) -> list[tuple[int, Value]]:
        """Row a of λ_j, as each axis b with λ_ab."""
        found = [(a, self.diffusion[column][a])]
        for (j, b, c), value in self.off_diagonal.items():
            if j == column and a in (b, c):
                found.append((b + c - a, value))
        return found

    def leak(self, grid: Grid, row: int, column: int, face: Face, slopes: Derivatives) -> Value:
        """What no condition gives of n·λ_j ∇f_j: all, or of its own field what the gradient along
        the face drives. Where grid lines meet the face at a slant, ∂f/∂n has a part of that.
        """
        a = face.axis
        parts = [
            (grid.on(face, c), b) for b, c in self.entries(column, a) if column != row or b != a
        ]
        if column == row and self.real:
            metric = self.real.metric
            ratio = grid.on(face, self.diffusion[column][a]) / grid.on(face, metric[a, a])
            slants = ((b + c - a, g) for (b, c), g in metric.items() if b != c and a in (b, c))
            parts += [(-ratio * grid.on(face, g), b) for b, g in slants]
        return face.normal * sum(c * grid.on(face, slopes[b]) for c, b in parts if b in slopes)

    def values(self) -> list[Value]:
        """The mass comes first."""
        found = [
            self.mass,
            *self.reaction.values(),
            *self.transfer.values(),
            *self.off_diagonal.values(),
        ]
        for along in self.diffusion.values():
            found += along
        return found


@dataclass(eq=False)
class Operator:
    """The weak form of its rows, divided by the quadrature weights, for a stack of fields.

    The rows of fixed nodes are not special here: their residual is the wall flux. Nor are the two
    copies of a node on an edge joined: their equation is the mean of both, by their weights.
    Solvers take it `boxed`.
    """

    grid: Grid
    rows: Sequence[Row]
    advection: Advection | None = None
    _blocks: dict[tuple[int, ...], "Operator"] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return len(self.rows)

    @property
    def boxed(self) -> "Operator":
        """The same on the box of a mapped domain, where each equation has the factor J."""
        return self if self.grid.box is self.grid else self._boxed

    @cached_property
    def _boxed(self) -> "Operator":
        return Operator(self.grid.box, [row.boxed(self.grid) for row in self.rows], self.advection)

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
            not row.fixed.is_separable or row.off_diagonal or np.ndarray in map(type, row.values())
            for row in self.rows
        )

    def change_since(self, other: "Operator | None") -> Change:
        if other is None:
            return Change.COEFFICIENTS
        if other is not self:
            if not are_same(self._coefficients, other._coefficients):
                return Change.COEFFICIENTS
            if not are_same([row.mass for row in self.rows], [row.mass for row in other.rows]):
                return Change.MASS
        # Whoever changes a velocity makes a new advection of it.
        return Change.NONE if self.advection is other.advection else Change.ADVECTION

    @cached_property
    def _coefficients(self) -> list[Value]:
        return [value for row in self.rows for value in row.values()[1:]]

    def advects(self, row: int) -> bool:
        return self.rows[row].advected and self.advection is not None

    def columns(self, row: int) -> list[int]:
        """The fields that a row depends on."""
        if len(self.rows) == 1:
            return [0]
        return sorted({row, *self.rows[row].diffusion, *self.rows[row].reaction})

    def block(self, group: Sequence[int]) -> "Operator":
        """The operator of some of the fields, in rising order, on their own."""
        if len(group) == self.count:
            return self
        if (key := tuple(group)) not in self._blocks:
            self._blocks[key] = self._block(group)
        return self._blocks[key]

    def _block(self, group: Sequence[int]) -> "Operator":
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
                {
                    (place[j], a, b): value
                    for (j, a, b), value in row.off_diagonal.items()
                    if j in place
                },
                row.real,
            )
            for row in (self.rows[i] for i in group)
        ]
        return Operator(self.grid, rows, self.advection if any(r.advected for r in rows) else None)

    def along(
        self, row: int, column: int, axis: int, field: Array, slopes: Derivatives, work: list[Array]
    ) -> list[Term]:
        """The terms that take a derivative along one axis, from those derivatives that are given.

        They may refer to the first two of three `work` fields.
        """
        grid, own, terms = self.grid, self.rows[row], list[Term]()
        entries = own.entries(column, axis) if column in own.diffusion else ()
        if parts := [(c, slopes[b]) for b, c in entries if b in slopes and not is_zero(c)]:
            (factor, flux), *others = parts
            if others or not isinstance(factor, float):
                factor, flux = 1.0, combine(work[2], list(parts))
            terms.append((factor, grid.adjoint(axis, flux, work[0])))
            for j, face in own.leaks:
                if (j, face.axis) == (column, axis):
                    leak = own.leak(grid, row, column, face, slopes)
                    grid.add_flux(face, -leak / factor, work[0])
        if row == column and self.advection and own.advected:
            terms += self.advection.along(axis, field, slopes[axis], work[1], work[2])
        return terms

    def add_local(self, row: int, column: int, field: Array, out: Array) -> None:
        """Add the terms that couple no nodes."""
        self._with_local(row, column, field, out, [(out,)])

    def _with_local(
        self, row: int, column: int, field: Array, out: Array, terms: list[Term]
    ) -> None:
        own = self.rows[row]
        factors = own.reaction.get(column, 0.0), own.mass if row == column else 0.0
        combine(out, terms + [(factor, field) for factor in factors if not is_zero(factor)])
        for face, transfer in own.transfer.items() if row == column else ():
            self.grid.add_flux(face, transfer * self.grid.on(face, field), out)

    def add_block(
        self,
        row: int,
        column: int,
        field: Array,
        out: Array,
        gradient: Sequence[Array] = (),
        onto: list[Term] | None = None,
    ) -> None:
        """Add what one field contributes to one row: to `out`, or in its place to `onto`.

        `gradient` has its derivatives along the grid's lines, if they are known.
        """
        grid, terms = self.grid, list[Term]([(out,)] if onto is None else onto)
        if grid.box is not grid:
            with grid.fused, grid.scratch() as (own,):
                self._boxed.add_block(row, column, field, own, gradient, [])
                combine(out, [*terms, (own, grid.inverse_jacobian)])
            return
        axes = range(grid.dimension if column in self.rows[row].diffusion else 0)
        is_skew = bool(self.advection and self.advection.skew)
        with grid.fused, grid.scratch((2 + is_skew) * len(axes) + 1) as work:
            slopes = dict(enumerate(gradient or [grid.derivative(a, field, work[a]) for a in axes]))
            for a in axes:
                own = [work[len(axes) + a], work[is_skew * 2 * len(axes) + a], work[-1]]
                terms += self.along(row, column, a, field, slopes, own)
            self._with_local(row, column, field, out, terms)

    def apply(self, fields: Array, out: Array | None = None, less: Array | None = None) -> Array:
        """A f, or with `less` the defect A f − less."""
        out = np.empty_like(fields) if out is None else out
        for row in range(self.count):
            onto: list[Term] | None = [] if less is None else [(-1.0, less[row])]
            for column in self.columns(row):
                self.add_block(row, column, fields[column], out[row], onto=onto)
                onto = None
        return out

    def impose(self, values: Sequence[Value], fields: Array) -> Array:
        for row, value, one in zip(self.rows, values, fields, strict=True):
            row.fixed.put(one, value)
        return fields

    def clear_fixed(self, fields: Array) -> Array:
        for row, one in zip(self.rows, fields, strict=True):
            row.fixed.put(one, 0.0)
        return fields

    def copy_fixed(self, source: Array, target: Array) -> None:
        for row, one, other in zip(self.rows, source, target, strict=True):
            row.fixed.put(other, one.reshape(-1)[row.fixed.nodes])
