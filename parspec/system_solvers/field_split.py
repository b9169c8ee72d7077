"""The field split: block Gauss-Seidel over the unknowns, in the order of their roles.

Each block is inverted by `tensor`, which is a direct solve wherever there is one, or by
`low-order`. For a viscous flow, this is one sweep of `flow/viscous_sweep.py`, and then the
projection.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np

from parspec.arrays import Array, Value
from parspec.equations.term import Role
from parspec.grid.pointwise import is_zero
from parspec.linear import scaling
from parspec.linear.advection import Advection
from parspec.linear.operator import Operator, Row
from parspec.linear.preconditioner import Preconditioner
from parspec.parallel.collective import total
from parspec.system.differential import Coefficients, Differential, block
from parspec.system.jacobian import Jacobian
from parspec.system.units import Units
from parspec.system.unknowns import PRESSURES
from parspec.system_solvers.stratification import Stratification

#: Writes the solution for a block's equations, which it may change.
Inverse = Callable[[Array, Array], None]
#: A solve that errs by less than this part is a direct one.
_DIRECT = 1e-10


def _positive(value: Value) -> Value:
    return max(value, 0.0) if isinstance(value, float) else np.maximum(value, 0)


def _row(
    jacobian: Jacobian, i: int, members: range, coefficients: Coefficients, gained: Value = 0.0
) -> Row:
    """The terms of one equation in the fields of its block, as far as they damp them."""
    axes, first = range(jacobian.unknowns.grid.dimension), members.start

    def entry(test: int, j: int, trial: int) -> Value:
        return coefficients.get((i, test), {}).get((j, trial), 0.0)

    local = jacobian.by_place[None].get((i, 0), {})
    diffusion = {j - first: [entry(1 + a, j, 1 + a) for a in axes] for j in members}
    walls = {
        face: _positive(own[i, 0][i, 0])
        for face, own in jacobian.by_place.items()
        if face and (i, 0) in own.get((i, 0), ())
    }
    mass, fixed = _positive(local.get((i, 0), 0.0) + gained), jacobian.unknowns.fixed[i]
    return Row(
        fixed,
        mass if fixed.anywhere and not fixed.is_inside else mass + jacobian.masses.get(i, 0.0),
        {j: own for j, own in diffusion.items() if j == i - first or not all(map(is_zero, own))},
        reaction={j - first: local[j, 0] for j in members if j != i and (j, 0) in local},
        transfer=walls,
        off_diagonal={
            (i - first, a, b): mean
            for a, b in combinations(axes, 2)
            if not is_zero(mean := (entry(1 + a, i, 1 + b) + entry(1 + b, i, 1 + a)) / 2)
        },
    )


class FieldSplit:
    def __init__(self, prefix: str, choice: str) -> None:
        self._prefix, self._choice = prefix, choice if choice in ("tensor", "low-order") else "auto"
        #: By the first unknown of each block, with the operator that it was set up for.
        self._blocks: dict[int, tuple[Preconditioner, Operator]] = {}
        self._layers: Stratification | None = None

    @property
    def name(self) -> str:
        return " and ".join(sorted({own.name for own, _ in self._blocks.values()}, reverse=True))

    @property
    def overshoot(self) -> float:
        return self._layers.overshoot if self._layers else 0.0

    def set_up(self, jacobian: Jacobian, units: Units) -> None:
        self._jacobian, self._units, unknowns = jacobian, units, jacobian.unknowns
        self._layers, self._stages, terms = None, [], jacobian.condensed.operator.coefficients
        self._of_scalars: Differential | None = None
        #: Whether the flow's equations hold for each vector, and each right-hand side has none.
        self.flow_follows, self._is_tried = False, False
        for role in sorted({own.role for own in unknowns.each[: unknowns.count]}):
            members = range(min(unknowns.of(role)), max(unknowns.of(role)) + 1)
            rows = {*members, *(k for i in members for k, _ in unknowns.from_terms.get(i, ()))}
            earlier = range(members.start)
            columns = earlier, [*earlier, *unknowns.of(Role.SCALAR)]
            lower = [Differential(unknowns.box, block(terms, rows, own)) for own in columns]
            own = Differential(unknowns.box, block(terms, rows, members))
            self._stages.append(
                (slice(members.start, members.stop), lower, self._inverse(role, members, own))
            )

    def _inverse(self, role: Role, members: range, own: Differential) -> Inverse:
        jacobian, unknowns = self._jacobian, self._jacobian.unknowns
        if role in PRESSURES:
            return self._of_pressure(members)
        if role is Role.VISCOUS_VELOCITY:
            return self._of_velocity(members, own)
        if role is Role.SCALAR:
            rows = [_row(jacobian, i, members, jacobian.by_place[None]) for i in members]
            for row, scalar in zip(rows, unknowns.physics.case.scalars, strict=True):
                row.advected = scalar.advected
            is_carried = jacobian.velocity is not None and any(row.advected for row in rows)
            operator = self._operator(rows, jacobian.velocity if is_carried else None)
            self._layers = Stratification(jacobian, operator)
            return self._block(members, operator)
        diagonals = [
            np.broadcast_to(own.coefficients[i, 0][i, 0], unknowns.grid.shape) for i in members
        ]
        diagonal = unknowns.box.gather_scatter.average(np.array(diagonals))
        factors = np.divide(1, diagonal, out=np.zeros(diagonal.shape), where=diagonal != 0)
        return lambda equations, out: np.multiply(equations, factors, out=out)

    def _operator(self, rows: list[Row], velocity: Array | None = None) -> Operator:
        grid = self._jacobian.unknowns.grid
        advection = None if velocity is None else Advection(grid.box, grid.flux(velocity))
        return Operator(grid, rows, advection).boxed

    def _block(self, members: range, operator: Operator) -> Inverse:
        box, first, units = operator.grid, members.start, self._units
        preconditioner, last = self._blocks.get(first, (None, None))
        if preconditioner and last and not _is_alike(operator, last):
            preconditioner.close()
            preconditioner = last = None
        preconditioner = preconditioner or Preconditioner(box, self._prefix, self._choice)
        if not (last and _is_same(operator, last)):
            own = (np.reshape(u[first : members.stop], (-1, *[1] * box.dimension)) for u in units)
            preconditioner.set_operator(operator, scaling.Units(*own))
            self._blocks[first] = preconditioner, operator
        return preconditioner.apply

    def _of_pressure(self, members: range) -> Inverse:
        unknowns = self._jacobian.unknowns
        condensed, box, p = self._jacobian.condensed, unknowns.box, members[0]
        row = _row(self._jacobian, p, members, condensed.coefficients, condensed.gained(p))
        if not (unknowns.floating.any() and unknowns.physics.fluid.regions.is_whole):
            return self._block(members, self._operator([row]))
        row.mass, row.transfer, anchors = 0.0, {}, unknowns.anchors
        singular = self._block(members, self._operator([row]))

        def inverse(equations: Array, out: Array) -> None:
            """The anchor takes up whatever does not balance."""
            equations.ravel()[anchors] = -box.integral(equations[0]) / box.weights.ravel()[anchors]
            singular(equations, out)
            out -= total(box.comm, out.ravel()[anchors].sum())

        return inverse

    def _of_velocity(self, members: range, own: Differential) -> Inverse:
        jacobian, unknowns, inverses = self._jacobian, self._jacobian.unknowns, []
        terms, shape = jacobian.by_place[None], unknowns.grid.shape
        speeds = [terms[members[0], 0].get((members[0], 1 + a), 0.0) for a in range(len(shape))]
        velocity = (
            np.array([np.broadcast_to(u, shape) for u in speeds])
            if unknowns.physics.darcy.convective
            else None
        )
        rows = [_row(jacobian, i, range(i, i + 1), terms) for i in members]
        masses = {i: row.mass for i, row in zip(members, rows, strict=True)}
        for i, row in zip(members, rows, strict=True):
            if (
                unknowns.to_terms
                and len({m if isinstance(m, float) else id(m) for m in masses.values()}) > 1
            ):
                parts = ((k, c) for k, line in unknowns.to_terms.items() for j, c in line if j == i)
                row.mass = sum(c * c * masses[k] for k, c in parts)
            row.advected = velocity is not None
            inverses.append(self._block(range(i, i + 1), self._operator([row], velocity)))
        is_tied = len(unknowns.rows) > len(unknowns.names)
        weight = unknowns.box.gather_scatter.average(np.zeros(shape) + unknowns.grid.jacobian)

        def inverse(equations: Array, out: Array) -> None:
            walls = np.zeros(unknowns.shape if is_tied else 0)
            if is_tied:  # at the fixed nodes, the equations are friction · (v − the wall's)
                for i, field in zip(
                    members, equations / (unknowns.physics.darcy.friction * weight), strict=True
                ):
                    unknowns.fixed[i].put(walls[i], field.ravel()[unknowns.fixed[i].nodes])
                write = partial(own.apply, unknowns.cartesian(walls))
                equations -= unknowns.weak(write, np.empty_like(equations), members.start)
            for k, solve in enumerate(inverses):
                solve(equations[k : k + 1], out[k : k + 1])
            if is_tied:
                out += walls[members]

        return inverse

    def apply(self, jacobian: Jacobian, equations: Array, out: Array) -> None:
        out.fill(0)
        if self.flow_follows:
            own, _, inverse = self._stages[-1]
            inverse(equations[own].copy(), out[own])
        for stage in () if self.flow_follows else self._stages:
            self._solve(*stage, 0, equations, out)
        if self._layers and self._layers.overshoot:
            self._layers.correct(out[jacobian.unknowns.scalars])
        if self.flow_follows or self.overshoot:
            for stage in self._stages[:-1]:  # the flow, with the push of the scalars
                self._solve(*stage, 1, equations, out)

    def scalars_alone(self, equations: Array) -> Differential | None:
        """The scalars' rows, if GMRES needs no others for this right-hand side.

        That is so if it has no part in the pressure's equation, and that has a direct solve. The
        pressure can then follow the scalars exactly, as if it had been eliminated.
        """
        jacobian, unknowns = self._jacobian, self._jacobian.unknowns
        roles = {own.role for own in unknowns.each[: unknowns.count]}
        is_plain = roles == {Role.PRESSURE, Role.SCALAR} and not (
            jacobian.low_rank or jacobian.borders
        )
        self.flow_follows = is_plain and not unknowns.grid.largest(abs(equations[0]))
        if self.flow_follows and not self._is_tried:
            self._is_tried, terms = True, jacobian.condensed.operator.coefficients
            if self._solves_pressure():
                own = block(terms, unknowns.of(Role.SCALAR), range(unknowns.count))
                self._of_scalars = Differential(unknowns.box, own)
        self.flow_follows = self.flow_follows and bool(self._of_scalars)
        return self._of_scalars if self.flow_follows else None

    def _solves_pressure(self) -> bool:
        """Whether its block's inverse undoes its block, for a rough field."""
        unknowns, grid = self._jacobian.unknowns, self._jacobian.unknowns.grid
        if self._blocks[0][0].name != "tensor":
            return False
        fields, found = np.zeros((unknowns.count, *grid.shape)), np.empty((1, *grid.shape))
        fields[0] = grid.noise(0)
        image = self._jacobian.condensed.multiply(unknowns.joined(fields).ravel())
        self._stages[0][2](image.reshape(fields.shape)[:1], found)
        error, size = grid.norms(np.array([found[0] - fields[0], fields[0]]))
        return bool(error < _DIRECT * size)

    def _solve(
        self,
        own: slice,
        lower: list[Differential],
        inverse: Inverse,
        turn: int,
        equations: Array,
        out: Array,
    ) -> None:
        unknowns, rest = self._jacobian.unknowns, equations[own].copy()
        if lower[turn].coefficients:
            write = partial(lower[turn].apply, unknowns.cartesian(out))
            rest -= unknowns.box.gather_scatter.average(
                unknowns.weak(write, np.empty_like(rest), own.start)
            )
            for i, field in enumerate(rest, own.start):
                field.ravel()[unknowns.held[i]] = 0
        inverse(rest, out[own])

    def close(self) -> None:
        while self._blocks:
            self._blocks.popitem()[1][0].close()


def _is_alike(operator: Operator, last: Operator) -> bool:
    """Whether one preconditioner can serve both."""
    if operator.grid is not last.grid or operator.count != last.count:
        return False
    return all(
        ours.fixed is theirs.fixed for ours, theirs in zip(operator.rows, last.rows, strict=True)
    )


def _is_same(operator: Operator, last: Operator) -> bool:
    """As the pressure's operator is for a constant drag, though it has been worked out anew."""
    if operator.advection or last.advection:
        return False
    ours, theirs = (
        [value for row in own.rows for value in row.values()] for own in (operator, last)
    )
    is_same = len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))
    return not operator.grid.largest(float(not is_same))
