"""Solves A f = load for one kind of unknown, in the form that the case asks for."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parspec.case.expression import Array, Value
from parspec.case.schema import Solver
from parspec.errors import SolverError
from parspec.grid.grid import Grid
from parspec.grid.pointwise import add
from parspec.linear.assembled import AssembledMatrix
from parspec.linear.krylov import Krylov, Shell, shell_matrix
from parspec.linear.operator import Operator
from parspec.linear.preconditioner import Preconditioner
from parspec.linear.tensor import is_separable
from parspec.parallel.collective import total
from parspec.parallel.ledger import LEDGER
from parspec.parallel.options import has_options
from parspec.parallel.runtime import PETSc

_ROUGH = '. If a coefficient jumps, smooth it, or set solver.preconditioner = "ilu"'


@dataclass
class Tally:
    """The work of one kind of solve, and how often each method did it."""

    solves: int = 0
    iterations: int = 0
    methods: Counter[str] = field(default_factory=Counter)

    def count(self, method: str, iterations: int) -> None:
        self.solves += 1
        self.iterations += iterations
        self.methods[method] += 1


class LinearSolver:
    """Its PETSc objects are made once, when first needed, under the options prefix `name_`."""

    def __init__(self, grid: Grid, name: str, count: int, settings: Solver, tally: Tally) -> None:
        self._grid, self._name, self._settings, self._tally = grid, name, settings, tally
        self._shape = (count, *grid.shape)
        self._prefix = f"{name}_"
        self._customised = has_options(self._prefix)
        self._factorises = settings.preconditioner in ("ilu", "block")
        self.may_be_direct = (
            settings.operator == "matrix-free"
            and settings.preconditioner != "low-order"
            and not self._customised
        )
        self._preconditioner = Preconditioner(grid, count, self._prefix, settings.preconditioner)
        self._assembled: AssembledMatrix | None = None
        self._krylov: Krylov | None = None
        self._owned: list[Any] = []
        self._event = PETSc.Log.Event(f"parspec {name}")
        self._operator: Operator | None = None
        self._stale = True
        self._lifted: tuple[Any, Sequence[Value], Array | None] = (None, (), None)

    def refresh(self) -> None:
        """Rebuild the preconditioner at the next solve. Until then it is kept."""
        self._stale = True

    def is_direct(self, operator: Operator) -> bool:
        """Whether fast diagonalisation solves at once, and so needs no first guess."""
        return self.may_be_direct and is_separable(operator)

    def solve(
        self,
        operator: Operator,
        load: Array,
        values: Sequence[Value],
        fields: Array,
        rtol: float,
        adjoint_along: int | None = None,
    ) -> None:
        """Improve the guess in `fields` by the factor `rtol`. Its fixed nodes get `values`.

        With `adjoint_along`, the load is that adjoint derivative of `load`. A direct solve can
        then save a product.
        """
        grid, direct = self._grid, self.is_direct(operator)
        if adjoint_along is not None and (
            not direct or operator.fixed[0].faces or grid.axes[adjoint_along].periodic
        ):
            load, adjoint_along = (
                grid.adjoint(adjoint_along, load[0], grid.work("load"))[None],
                None,
            )
        with LEDGER.timing("solves"):
            self._event.begin()
            try:
                if direct:
                    self._solve_directly(operator, load, values, fields, adjoint_along)
                else:
                    self._iterate(operator, load, values, fields, rtol)
            finally:
                self._event.end()

    def _solve_directly(
        self,
        operator: Operator,
        load: Array,
        values: Sequence[Value],
        fields: Array,
        adjoint_along: int | None,
    ) -> None:
        tensor = self._preconditioner.tensor
        tensor.update(operator)
        lifted = self._lift(operator, values)
        if lifted is not None:
            load = np.subtract(load, lifted, out=fields)
        tensor.apply(load, fields, adjoint_along)
        _impose(operator, values, fields)
        self._tally.count("direct (fast diagonalisation)", 0)

    def _lift(self, operator: Operator, values: Sequence[Value]) -> Array | None:
        """A applied to the fixed values alone. The mass plays no part, so it is seldom redone."""
        if not any(fixed.faces for fixed in operator.fixed):
            return None
        diffusion, known, lifted = self._lifted
        if diffusion != operator.diffusion or any(
            a is not b for a, b in zip(values, known, strict=True)
        ):
            lifted = operator.apply(_impose(operator, values, np.zeros(self._shape)))
            self._lifted = operator.diffusion, values, lifted
        return lifted

    def _iterate(
        self, operator: Operator, load: Array, values: Sequence[Value], fields: Array, rtol: float
    ) -> None:
        grid = self._grid
        defect = operator.apply(_impose(operator, values, fields))
        operator.clear_fixed(np.subtract(load, defect, out=defect))
        size, defect_size = np.sqrt(total(grid.comm, [np.vdot(v, v) for v in (fields, defect)]))
        if not math.isfinite(defect_size):
            raise SolverError(f"the {self._name} equation has values that are not finite (NaN)")
        if operator.is_singular:
            defect -= grid.integral(defect) / grid.volume
        krylov = self._prepared(operator)
        defect *= grid.weights  # PETSc sees the weak form, which is symmetric without advection
        floor = max(1e-4 * self._settings.tolerance, 1e-16) * size
        try:
            add(fields, 1.0, krylov.solve(defect, rtol, floor))
        except SolverError as error:
            rough = "" if operator.is_uniform or self._factorises else _ROUGH
            raise SolverError(f"{error}{rough}") from None
        _impose(operator, values, fields)
        if operator.is_singular:
            fields -= grid.integral(fields) / grid.volume
        self._tally.count(self._method(krylov), krylov.iterations)

    def _method(self, krylov: Krylov) -> str:
        preconditioner = krylov.ksp.pc.getType()
        if preconditioner == "python":
            preconditioner = self._preconditioner.name
        elif not self._customised:
            preconditioner = "block" if preconditioner == "fieldsplit" else "ilu"
        return f"{krylov.ksp.getType()} with {preconditioner}"

    def _prepared(self, operator: Operator) -> Krylov:
        self._operator = operator
        if self._settings.operator == "assembled":
            self._assembled = self._assembled or AssembledMatrix(self._grid, operator.count)
            self._assembled.update(operator)
        self._krylov = self._krylov or self._make_krylov(operator)
        if self._stale and not self._factorises:
            self._preconditioner.update(operator)
        self._krylov.ksp.pc.setReusePreconditioner(not self._stale)
        self._stale = False
        return self._krylov

    def _make_krylov(self, operator: Operator) -> Krylov:
        comm = self._grid.comm
        matrix = (
            self._assembled.matrix
            if self._assembled
            else shell_matrix(comm, self._multiply, self._shape)
        )
        self._owned.append(matrix)
        if operator.is_singular:
            self._owned.append(PETSc.NullSpace().create(constant=True, comm=comm))
            matrix.setNullSpace(self._owned[-1])
        if not self._factorises:
            return Krylov(self._prefix, matrix, Shell(self._precondition, self._shape), {})
        ilu = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_shift_type": "nonzero"}
        if self._settings.preconditioner == "ilu" or operator.count == 1:
            return Krylov(self._prefix, matrix, None, ilu)
        defaults = {f"fieldsplit_{name}_{key}": ilu[key] for name in "TC" for key in ilu}
        krylov = Krylov(self._prefix, matrix, None, defaults | {"pc_type": "fieldsplit"})
        first, size = matrix.getOwnershipRange()[0], self._grid.size
        splits = [PETSc.IS().createStride(size, first + i * size, 1, comm) for i in range(2)]
        self._owned += splits
        krylov.ksp.pc.setFieldSplitIS(*zip("TC", splits, strict=True))
        return krylov

    def _multiply(self, fields: Array, out: Array) -> None:
        """Corrections are zero at the fixed nodes, whose rows are the identity's."""
        assert self._operator
        self._operator.apply(fields, out)
        out *= self._grid.weights
        for fixed, source, target in zip(self._operator.fixed, fields, out, strict=True):
            fixed.put(target, source.reshape(-1)[fixed.nodes])

    def _precondition(self, fields: Array, out: Array) -> None:
        self._preconditioner.apply(np.divide(fields, self._grid.weights, out=out), out)

    def close(self) -> None:
        if self._krylov:
            self._krylov.close()
        self._preconditioner.close()
        for thing in self._owned:
            thing.destroy()


def _impose(operator: Operator, values: Sequence[Value], fields: Array) -> Array:
    for fixed, value, one in zip(operator.fixed, values, fields, strict=True):
        fixed.put(one, value)
    return fields
