"""The Jacobian of a system at one point, and its form without the eliminated velocity.

    J = A + Σ columns @ rows

A is a differential operator. The terms of low rank come from numbers that are sums over the nodes:
wells' readings, conserved amounts, the phases of patterns. A border adds a number that is an
unknown of its own, such as the parameter along a branch, with one more equation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.domain import Face
from parspec.parallel.collective import total
from parspec.system.differential import (
    Coefficients,
    Differential,
    Slot,
    accumulate,
    added,
    block,
    boxed,
    transposed,
)
from parspec.system.readings import LowRank
from parspec.system.system import in_volume
from parspec.system.unknowns import Unknowns, mixed, reversed_mixing


class Border(NamedTuple):
    """A number μ, which adds  column · μ  to the equations, and has  row · fields + corner · μ."""

    column: Array
    row: Array
    corner: float


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Its vectors are flat: the stack of unknowns, and then the number of each border, which all
    ranks hold. They are continuous, and zero at the fixed nodes.
    """

    unknowns: Unknowns
    #: In real coordinates: within the box, and for a unit area of each face.
    by_place: Mapping[Face | None, Coefficients]
    low_rank: Sequence[LowRank] = ()
    borders: Sequence[Border] = ()
    #: By unknown, a mass of its own size. A preconditioner may add it where A could be singular.
    masses: Mapping[int, Value] = field(default_factory=dict)
    #: The velocity that carries the scalars, for a preconditioner.
    velocity: Array | None = None

    def bordered(self, border: Border) -> "Jacobian":
        return replace(self, borders=[*self.borders, border])

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Views of its fields and its numbers. It may lack the eliminated velocity."""
        end = len(vector) - len(self.borders)
        return vector[:end].reshape(-1, *self.unknowns.grid.shape), vector[end:]

    @cached_property
    def coefficients(self) -> Coefficients:
        """Of A, with the terms of the faces at their nodes."""
        grid, parts = self.unknowns.grid, []
        for face, own in self.by_place.items():
            spread = partial(in_volume, grid, face)
            parts.append({row: {k: spread(c) for k, c in e.items()} for row, e in own.items()})
        return added(*parts)

    @cached_property
    def _whole(self) -> Differential:
        unknowns = self.unknowns
        local = range(unknowns.count, len(unknowns.names))
        return Differential(unknowns.box, boxed(unknowns.grid, self.coefficients, local))

    def product(self, operator: Differential, columns: Sequence[Array], vector: Array) -> Array:
        """With that in the place of A, and these for the borders' columns."""
        unknowns, result = self.unknowns, np.empty_like(vector)
        (fields, numbers), (out, sums) = self.split(vector), self.split(result)
        unknowns.weak(partial(operator.apply, unknowns.cartesian(fields)), out)
        if self.low_rank or self.borders:
            flat, found = out[: unknowns.count].ravel(), self.sums(fields)
            for own, values in zip(self.low_rank, found, strict=False):
                flat += own.columns @ values
            for column, number in zip(columns, numbers, strict=True):
                out += number * column
            sums[:] = found[-1] + numbers * [border.corner for border in self.borders]
        unknowns.joined(out)
        return result

    def sums(self, fields: Array) -> list[Array]:
        """The product of some fields with the rows of each term of low rank, and of the borders."""
        flat = fields[: self.unknowns.count].ravel()
        parts = [own.rows @ flat for own in self.low_rank]
        parts.append(np.array([border.row.ravel() @ flat for border in self.borders]))
        sums = total(self.unknowns.grid.comm, np.concatenate(parts))
        return np.split(sums, np.cumsum([len(part) for part in parts[:-1]], dtype=int))

    def multiply(self, vector: Array) -> Array:
        return self.product(self._whole, [border.column for border in self.borders], vector)

    def multiply_transposed(self, vector: Array) -> Array:
        """The adjoint, for the inner product of the box's quadrature weights."""
        unknowns, result, weights = self.unknowns, np.empty_like(vector), self.unknowns.box.weights
        (fields, numbers), (out, sums) = self.split(vector), self.split(result)
        tests = dict(enumerate(fields)) | mixed(reversed_mixing(unknowns.from_terms), fields)
        adjoint = Differential(unknowns.box, transposed(self._whole.coefficients))
        adjoint.apply([tests[i] for i in sorted(tests)], dict(enumerate(out)))
        for j, turned in mixed(reversed_mixing(unknowns.to_terms), out).items():
            out[j] = turned
        weighted, continuous = fields * weights, out[: unknowns.count]
        inverse = unknowns.box.inverse_weights
        for own in self.low_rank:
            values = total(unknowns.grid.comm, own.columns.T @ weighted[: unknowns.count].ravel())
            continuous += (own.rows.T @ values).reshape(continuous.shape) * inverse
        for k, (column, row, corner) in enumerate(self.borders):
            continuous += numbers[k] * row * inverse
            sums[k] = total(unknowns.grid.comm, np.vdot(column, weighted)) + corner * numbers[k]
        unknowns.joined(out)
        return result

    @cached_property
    def condensed(self) -> "Condensed":
        return Condensed(replace(self))  # a copy, so that no cycle keeps its memory


class Condensed:
    """The Schur complement that is left once the velocity is eliminated at each node. For Darcy's
    law, its pressure has the operator −∇·(K ∇p).
    """

    def __init__(self, jacobian: Jacobian) -> None:
        unknowns, self.jacobian = jacobian.unknowns, jacobian
        self.unknowns, self._local = unknowns, range(unknowns.count, len(unknowns.names))
        rows = {row: dict(own) for row, own in jacobian.coefficients.items()}
        slopes = {
            (k, 0): {s: rows[k, 0].pop(s) for s in [*rows[k, 0]] if s[0] in self._local and s[1]}
            for k in self._local
        }
        #: The terms that it leaves out, since they have slopes of that velocity. Its inertia has
        #: those in a moving frame.
        self.left_out = Jacobian(unknowns, {None: slopes}) if any(slopes.values()) else None
        # Gauss-Jordan elimination, which puts each row's right-hand side in the place of its
        # unknown
        for k in self._local:
            pivot = -1 / rows[k, 0].pop((k, 0))
            solved = rows[k, 0] = {slot: c * pivot for slot, c in rows[k, 0].items()} | {
                (k, 0): -pivot
            }
            for row in [row for row, own in rows.items() if row != (k, 0) and (k, 0) in own]:
                factor = rows[row].pop((k, 0))
                for slot, value in solved.items():
                    accumulate(rows, row, slot, factor * value)
        kept, grid = set(unknowns.rows.values()) - set(self._local), unknowns.grid
        #: In real coordinates.
        self.coefficients = block(rows, kept, kept)
        rows = boxed(grid, rows, self._local)
        self.operator = Differential(grid.box, block(rows, kept, kept))
        self._passed_on = Differential(grid.box, block(rows, kept, self._local))
        self._velocity = Differential(grid.box, block(rows, self._local, range(self._local.stop)))
        self.columns = [self._reduced(border.column) for border in jacobian.borders]

    def entry(self, row: Slot, column: Slot) -> Value:
        return self.coefficients.get(row, {}).get(column, 0.0)

    def gained(self, i: int) -> Value:
        """The mass that the elimination adds to a row: K² mobility, for a wave across the plane."""
        own = (i, 0)
        after, before = self.entry(own, own), self.jacobian.coefficients.get(own, {}).get(own, 0.0)
        return 0.0 if after is before else after - before

    def _reduced(self, equations: Array) -> Array:
        unknowns, count = self.unknowns, self.unknowns.count
        if not self._local:
            return equations
        passed = unknowns.weak(
            partial(self._passed_on.apply, equations), np.empty_like(equations[:count])
        )
        return equations[:count] - unknowns.joined(passed)

    def reduced(self, right: Array) -> Array:
        """The right-hand side of the condensed system."""
        equations, numbers = self.jacobian.split(right)
        return np.append(self._reduced(equations), numbers)

    def multiply(self, vector: Array) -> Array:
        return self.jacobian.product(self.operator, self.columns, vector)

    def completed(self, solution: Array, right: Array) -> Array:
        """The whole solution, from that of the condensed system."""
        jacobian, count, result = self.jacobian, self.unknowns.count, np.empty_like(right)
        (fields, numbers), out = jacobian.split(solution), jacobian.split(result)
        out[0][:count], out[1][:] = fields, numbers
        if self._local:
            loads = jacobian.split(right)[0][count:]
            for border, number in zip(jacobian.borders, numbers, strict=True):
                loads = loads - number * border.column[count:]
            rows = dict(enumerate(out[0][count:], count))
            self._velocity.apply([*self.unknowns.cartesian(fields), *loads], rows)
        return result
