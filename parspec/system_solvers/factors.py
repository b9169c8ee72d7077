"""The preconditioners that PETSc makes of the assembled Jacobian: `lu`, `ilu` and `block`."""

from typing import Any

from parspec.arrays import Array
from parspec.checks.factors import MUMPS, Package
from parspec.linear.krylov import KrylovFailure, blaming_options
from parspec.linear.options import ILU, lu_options
from parspec.parallel.options import petsc_options
from parspec.parallel.runtime import PETSc
from parspec.system.assembly import Assembly, axes_of, couplings_of
from parspec.system.differential import Coefficients, added, boxed
from parspec.system.jacobian import Jacobian
from parspec.system.units import Units

#: The part of `Jacobian.masses` that keeps the factors regular. It costs an iteration or two.
_SOFTENING = 1e-4


def assembled_terms(jacobian: Jacobian, kind: str) -> Coefficients:
    """Terms between two axes fill the matrix. `lu` has them all, but for those of the highest
    Fourier mode, which are as small as the grid's error.
    """
    grid = jacobian.unknowns.grid
    masses = {(i, 0): {(i, 0): _SOFTENING * mass} for i, mass in jacobian.masses.items()}

    def is_kept(test: int, trial: int) -> bool:
        is_straight = len(axes_of(grid, test, trial)) < 2
        return is_straight or (kind == "lu" and max(test, trial) <= grid.dimension)

    found = jacobian.condensed.operator.coefficients
    found = added(found, boxed(grid, masses)) if masses else found
    return {
        row: {column: c for column, c in own.items() if is_kept(row[1], column[1])}
        for row, own in found.items()
    }


class Factors:
    """They outlast the Jacobian that they were made of, and serve any grid of the same shape."""

    def __init__(self, kind: str, prefix: str, package: Package) -> None:
        self.name, self._prefix, self._package = kind, prefix, package
        self._assembly: Assembly | None = None
        self._owned: list[Any] = []
        self._levels: int | None = None

    def fits(self, jacobian: Jacobian) -> bool:
        """Whether it has the same unknowns."""
        return bool(self._assembly and self._assembly.serves(jacobian.unknowns, []))

    def factorise(self, jacobian: Jacobian, units: Units, levels: int) -> bool:
        """`levels` are those of fill, for `ilu` and `block`. Returns whether all terms are kept."""
        unknowns, terms = jacobian.unknowns, assembled_terms(jacobian, self.name)
        couplings, defaults = couplings_of(unknowns, terms), dict[str, Any]()
        if not (self._assembly and self._assembly.serves(unknowns, couplings)):
            self.close()
            self._assembly = Assembly(unknowns, couplings, is_dissected=self.name == "lu")
            self._right, self._left = self._assembly.matrix.createVecs()
            self._right.set(0)
            self._owned = [self._right, self._left]
        self._assembly.fill(unknowns, terms, units.rows, units.columns)
        if self._levels != levels:
            self._levels = levels
            defaults = self._make_preconditioner(self._assembly, unknowns.names)
        with blaming_options(self._prefix), petsc_options(defaults):
            if defaults:
                self._pc.setFromOptions()
            self._pc.setUp()
            # PETSc sets inner solvers up, and tells of a zero pivot, only in a solve.
            self._solver.solve(self._right, self._left)
        if unknowns.grid.largest(float(self._solver.getConvergedReason() < 0)):
            self.close()
            raise KrylovFailure(f"the Jacobian is singular, and so has no {self.name} factors")
        whole = jacobian.condensed.operator.coefficients
        return not jacobian.masses and all(
            len(own) == len(terms[row]) for row, own in whole.items()
        )

    def _make_preconditioner(self, assembly: Assembly, names: list[str]) -> dict[str, Any]:
        """Returns its default options."""
        comm = assembly.matrix.comm
        self._solver = PETSc.KSP().create(comm)
        self._solver.setType("preonly")
        self._solver.setOperators(assembly.matrix)
        self._pc = self._solver.pc
        self._pc.setOptionsPrefix(self._prefix)
        while self._owned[2:]:
            self._owned.pop().destroy()
        self._owned += [self._solver, self._pc]
        options = ILU | {"sub_pc_factor_levels": self._levels}
        if self.name == "lu":
            options = lu_options(comm.size, self._package is MUMPS, is_ordered=True)
        elif self.name == "block" and len(rows := assembly.rows_by_field()) > 1:
            splits = {names[i].lstrip("#"): PETSc.IS().createGeneral(rows[i], comm) for i in rows}
            self._owned += splits.values()
            self._pc.setType("fieldsplit")
            self._pc.setFieldSplitIS(*splits.items())
            options = {
                f"fieldsplit_{name}_{key}": options[key] for name in splits for key in options
            }
        return {self._prefix + key: value for key, value in options.items()}

    def apply(self, jacobian: Jacobian, equations: Array, out: Array) -> None:
        assert self._assembly
        self._assembly.to_vector(jacobian.unknowns.box, equations, self._right)
        self._pc.apply(self._right, self._left)
        self._assembly.from_vector(jacobian.unknowns.box, self._left, out)

    def close(self) -> None:
        while self._owned:
            self._owned.pop().destroy()
        if self._assembly:
            self._assembly.close()
        self._assembly = self._levels = None
