"""Solves A f = load for one kind of unknown, in the form that the case asks for."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Solver
from parspec.errors import SolverError
from parspec.grid.grid import Grid
from parspec.grid.pointwise import add, combine, field_of, is_zero
from parspec.linear.assembled import AssembledMatrix
from parspec.linear.direct import DirectSolver
from parspec.linear.incomplete import IncompleteSolver, suits
from parspec.linear.krylov import Krylov, KrylovFailure, Shell, shell_matrix
from parspec.linear.operator import Change, Fixed, Operator
from parspec.linear.options import ILU, has_mumps, incomplete_solve, lu_options
from parspec.linear.preconditioner import Preconditioner
from parspec.linear.scaling import balanced, sizes_of_blocks, units_for
from parspec.linear.separable import Sums
from parspec.linear.splitting import Split
from parspec.parallel.options import has_options
from parspec.parallel.progress import PROGRESS
from parspec.parallel.runtime import PETSc, has_petsc, require_countable
from parspec.parallel.timers import TIMERS

_ROUGH = (
    '. If a coefficient jumps, put edges there (domain.edges), or set solver.preconditioner = "ilu"'
)
#: An error of this part of the tolerance, in a field's own scale, is not worth an iteration.
NEGLIGIBLE = 1e-4
#: Reactions change fast between Newton iterations. After this many, the preconditioner is rebuilt.
_OUTDATED = 15


class Accuracy(NamedTuple):
    """The error is to fall by `rtol`, unless it is negligible beside the scales of the fields."""

    rtol: float
    #: A direct solve does not ask for them.
    scales: Callable[[], Array]
    #: Whether later solves will have the same flow, and differ at most in the mass.
    is_repeated: bool = False


@dataclass
class SolveCounts:
    """The work of one kind of solve, and how often each method did it."""

    solves: int = 0
    iterations: int = 0
    methods: Counter[str] = field(default_factory=Counter)

    def count(self, method: str, iterations: int) -> None:
        self.solves += 1
        self.iterations += iterations
        self.methods[method] += 1


def _form(operator: Operator) -> tuple[bool, Fixed]:
    """What a solver's set-up is built on. Only the pressure's can change."""
    return operator.is_singular, operator.rows[0].fixed


class LinearSolver:
    """Its PETSc objects are made once, when first needed, under the options prefix `name_`."""

    def __init__(
        self,
        grid: Grid,
        name: str,
        fields: Sequence[str],
        settings: Solver,
        counts: SolveCounts,
        part: float = 1.0,
        keeps_mass: bool = True,
    ) -> None:
        """A split solve takes that `part` of the largest diffusion. Unless it `keeps_mass` from
        step to step, an exact inverse round holes costs more than it saves.
        """
        self._keeps_mass = keeps_mass or not grid.holes
        self._grid, self._name, self._settings, self._counts = grid, name, settings, counts
        self._fields, self._shape = fields, (len(fields), *grid.shape)
        self._prefix = f"{name}_"
        self._customised = has_options(self._prefix)
        self._factorises = settings.preconditioner in ("ilu", "block", "lu")
        self._may_be_direct = (
            settings.operator == "matrix-free"
            and settings.preconditioner != "low-order"
            and not self._customised
        )
        self._part, self._event = part, PETSc.Log.Event(f"parspec {name}") if has_petsc() else None
        self._start()

    def _start(self) -> None:
        grid, count = self._grid, len(self._fields)
        self._preconditioner = Preconditioner(grid, self._prefix, self._settings.preconditioner)
        self._direct, self.split = DirectSolver(grid, count), Split(grid, count, self._part)
        self._operator: Operator | None = None
        #: What has changed since the Krylov solver and its preconditioner were last set up.
        self._pending = Change.COEFFICIENTS
        #: Whether the operator is solved at once, and so needs no first guess.
        self.is_direct = False
        self._assembled: AssembledMatrix | None = None
        self._krylov: Krylov | None = None
        self._incomplete: IncompleteSolver | None = None
        self._owned: list[Any] = []
        self._stale = True

    def refresh(self) -> None:
        """Rebuild the preconditioner at the next solve. Until then it is kept."""
        self._stale = True

    def set_operator(self, operator: Operator) -> None:
        """For all that follows. What it shares with the last one is not set up again."""
        assert operator.grid is self._grid
        if (last := self._operator) and last is not operator and _form(last) != _form(operator):
            self.close()
            self._start()
        if change := operator.change_since(self._operator):
            self._pending = max(self._pending, change)
            is_worth = self._may_be_direct and (self._keeps_mass or is_zero(operator.rows[0].mass))
            self.is_direct = is_worth and self._direct.set_operator(operator)
        self._operator = operator

    @property
    def operator(self) -> Operator:
        assert self._operator
        return self._operator

    def splits(self) -> bool:
        """Whether a split solve is wanted in place of a converged one, and possible."""
        is_wanted = self._may_be_direct and not (self._settings.converged or self.is_direct)
        return is_wanted and self.split.set_operator(self.operator)

    def __enter__(self) -> None:
        """A `with` block is timed as this solver's."""
        TIMERS.timing("solves")
        if self._event is not None:
            self._event.begin()

    def __exit__(self, *exception: object) -> None:
        if self._event is not None:
            self._event.end()
        TIMERS.__exit__()

    def count_split(self, solves: int) -> None:
        self._counts.count(f"split ({self.split.envelopes[0].solver.name})", solves - 1)

    def solve(
        self,
        load: Array | Sums,
        values: Sequence[Value],
        fields: Array,
        accuracy: Accuracy,
        adjoint_along: int | None = None,
    ) -> None:
        """Improve the guess in `fields`. Its fixed nodes get `values`.

        With `adjoint_along`, the load is that adjoint derivative of `load`, which may be a sum. A
        direct solve can then save a product.
        """
        grid, direct, operator = self._grid, self.is_direct, self.operator
        if adjoint_along is not None and (
            not direct
            or operator.rows[0].fixed.faces
            or grid.axes[adjoint_along].periodic
            or grid.holes
        ):
            with grid.scratch(2) as (whole, flux):
                given = field_of(load[0], flux) if isinstance(load, list) else load[0]
                grid.adjoint(adjoint_along, given, whole)
                return self.solve(whole[None], values, fields, accuracy)
        with self:
            if direct:
                self._direct.solve(load, values, fields, adjoint_along)
                self._counts.count(f"direct ({self._direct.name})", 0)
            else:
                assert not isinstance(load, list)
                self._iterate(operator, load, values, fields, accuracy)

    def _iterate(
        self,
        operator: Operator,
        load: Array,
        values: Sequence[Value],
        fields: Array,
        accuracy: Accuracy,
    ) -> None:
        grid = self._grid
        require_countable(operator.count * math.prod(grid.global_shape))
        defect = operator.apply(operator.impose(values, fields), less=load)
        operator.clear_fixed(grid.gather_scatter.average(defect))
        if operator.is_singular:
            defect -= grid.mean(defect)
        defects = grid.norms(defect)
        if not math.isfinite(sum(defects)):
            raise SolverError(f"the {self._name} equation has values that are not finite (NaN)")
        scales = accuracy.scales()
        floor = NEGLIGIBLE * self._settings.tolerance * math.sqrt(math.prod(grid.global_shape))
        if not self._by_incomplete(fields, defect, accuracy, floor * min(scales)):
            krylov = self._prepared(operator, scales, defects)
            self._by_krylov(krylov, fields, defect, accuracy.rtol, floor * scales)
        operator.impose(values, grid.gather_scatter.scatter(fields))
        if operator.is_singular:
            fields -= grid.mean(fields)

    def _by_incomplete(
        self, fields: Array, defect: Array, accuracy: Accuracy, floor: float
    ) -> bool:
        """Returns whether that has solved it."""
        operator, grid = self.operator, self._grid
        is_free = self._may_be_direct and self._settings.preconditioner == "auto"
        if not (is_free and accuracy.is_repeated and suits(operator)):
            return False
        if self._incomplete and not self._incomplete.serves(operator):
            self._incomplete.close()
            self._incomplete = None
        self._incomplete = own = self._incomplete or IncompleteSolver(operator, self._prefix)
        weak = grid.gather_scatter.gather(defect * grid.weights)
        try:
            fields -= own.solve(operator, weak, accuracy.rtol, floor)
        except KrylovFailure:
            return False
        finally:
            self._counts.count("gmres with ilu", own.iterations)
        return True

    def _by_krylov(
        self, krylov: Krylov, fields: Array, defect: Array, rtol: float, floors: Array
    ) -> None:
        operator, columns = self.operator, self._units.columns.ravel()
        try:
            change = krylov.solve(self._weak(defect), rtol, min(floors / columns))
        except KrylovFailure as error:
            rough = "" if operator.is_uniform or self._factorises else _ROUGH
            raise KrylovFailure(f"{error}{rough}") from None
        for one, unit, part in zip(fields, columns.tolist(), change, strict=True):
            add(one, -unit, part)
        self._counts.count(self._method(krylov), krylov.iterations)
        has_reaction = any(row.reaction for row in operator.rows)
        self._stale = has_reaction and krylov.iterations > _OUTDATED
        if krylov.iterations > _OUTDATED:
            PROGRESS.beat(f"{krylov.iterations} iterations for the {self._prefix[:-1]}")

    def _method(self, krylov: Krylov) -> str:
        preconditioner = krylov.ksp.pc.getType()
        if preconditioner == "python":
            preconditioner = self._preconditioner.name
        elif not self._customised:
            is_lone = self._settings.preconditioner == "block" and preconditioner != "fieldsplit"
            preconditioner = "ilu" if is_lone else self._settings.preconditioner
        return f"{krylov.ksp.getType()} with {preconditioner}"

    def _prepared(self, operator: Operator, scales: Array, defects: Array) -> Krylov:
        if operator.count == 1 and not self._pending:
            assert self._krylov
            return self._krylov  # what does not change in time is set up once
        # The unit of a lone field is a power of 2, which changes nothing.
        if self._stale and (operator.count > 1 or self._pending > Change.ADVECTION):
            sizes = sizes_of_blocks(operator)
            diagonal = sizes.diagonal()
            # A field that has yet to vary is about to move by as much as its defect asks for.
            wanted = np.where(scales > 0, scales, defects / diagonal)
            self._units = units_for(operator, balanced(wanted, sizes / diagonal[:, None]), diagonal)
        if self._settings.operator == "assembled":
            self._assembled = self._assembled or AssembledMatrix(operator)
            self._assembled.update(operator, self._units)
        self._krylov = self._krylov or self._make_krylov(operator)
        if self._assembled and any(row.off_diagonal for row in operator.rows):
            self._complete(self._krylov.ksp)
        if self._stale and not self._factorises:
            self._preconditioner.set_operator(operator, self._units)
        self._krylov.ksp.pc.setReusePreconditioner(not self._stale)
        self._pending = Change.NONE if self._stale else self._pending
        return self._krylov

    def _complete(self, ksp: Any) -> None:
        """Oblique terms would fill the matrix, so it only preconditions the whole operator."""
        matrix, assembled = ksp.getOperators()
        if ksp.getType() == "preonly":
            raise incomplete_solve(self._prefix)
        if matrix.getType() != "python":
            self._owned.append(shell := shell_matrix(self._grid.comm, self._multiply, self._shape))
            if self.operator.is_singular:
                shell.setNullSpace(assembled.getNullSpace())
            ksp.setOperators(shell, assembled)

    def _make_krylov(self, operator: Operator) -> Krylov:
        comm = self._grid.comm
        matrix = (
            self._assembled.matrix
            if self._assembled
            else shell_matrix(comm, self._multiply, self._shape)
        )
        self._owned.append(matrix)
        if operator.is_singular:
            constant = matrix.createVecRight()
            constant.array = self._grid.gather_scatter.drop(np.ones(self._shape)).ravel()
            constant.normalize()
            self._owned += [constant, PETSc.NullSpace().create(vectors=[constant], comm=comm)]
            matrix.setNullSpace(self._owned[-1])
        if not self._factorises:
            return Krylov(self._prefix, matrix, Shell(self._precondition, self._shape), {})
        if self._settings.preconditioner == "lu":
            return Krylov(self._prefix, matrix, None, lu_options(comm.size, has_mumps()))
        if self._settings.preconditioner == "ilu" or operator.count == 1:
            return Krylov(self._prefix, matrix, None, ILU)
        defaults = {f"fieldsplit_{name}_{key}": ILU[key] for name in self._fields for key in ILU}
        krylov = Krylov(self._prefix, matrix, None, defaults | {"pc_type": "fieldsplit"})
        first, size = matrix.getOwnershipRange()[0], self._grid.size
        splits = [
            PETSc.IS().createStride(size, first + i * size, 1, comm) for i in range(operator.count)
        ]
        self._owned += splits
        krylov.ksp.pc.setFieldSplitIS(*zip(self._fields, splits, strict=True))
        return krylov

    def _weak(self, residual: Array, factor: Value = 1.0) -> Array:
        combine(residual, [(residual, self._grid.weights, self._units.rows, factor)])
        return self._grid.gather_scatter.gather(residual)

    def _multiply(self, fields: Array, out: Array) -> None:
        """Corrections are zero at the fixed nodes, whose rows are the identity's.

        The unit of a lone field commutes with its operator, and so takes no pass of its own.
        """
        copies, columns = self._grid.gather_scatter, self._units.columns
        if len(fields) == 1 and not copies:
            self._weak(self.operator.apply(fields, out), columns)
        else:
            self._weak(self.operator.apply(copies.scatter(fields * columns), out))
        self.operator.copy_fixed(fields, out)

    def _precondition(self, fields: Array, out: Array) -> None:
        (columns, rows), is_lone = self._units, len(fields) == 1
        factor = 1 / (rows.item() * columns.item()) if is_lone else 1 / rows
        self._preconditioner.apply(self._grid.from_weak(fields, factor, out), out)
        if not is_lone:
            out /= columns
        self._grid.gather_scatter.drop(out)

    def close(self) -> None:
        if self._krylov:
            self._krylov.close()
        if self._incomplete:
            self._incomplete.close()
        self._preconditioner.close()
        for thing in self._owned:
            thing.destroy()
