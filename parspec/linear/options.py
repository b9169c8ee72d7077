"""Tries the user's PETSc options on a throwaway solver, before any result is touched."""

import re
from contextlib import ExitStack
from typing import Any

from parspec.errors import InputError
from parspec.linear.krylov import explain, shell_matrix
from parspec.parallel.options import petsc_options
from parspec.parallel.runtime import MPI, PETSc

#: Those of the whole system, whose preconditioner is PETSc's only where it has a matrix.
_WHOLE = "step", "steady", "stability", "orbit"
_NO_MATRIX = '. There is no matrix here; the solves have one with solver.operator = "assembled"'


ILU: dict[str, Any] = {
    "pc_type": "bjacobi",
    "sub_pc_type": "ilu",
    "sub_pc_factor_shift_type": "nonzero",
}


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def lu_options(ranks: int, by_mumps: bool, is_ordered: bool = False) -> dict[str, Any]:
    """No rows are exchanged or scaled, since GMRES makes up for what that would gain. So the
    factors do not depend on units, and a field that is 0 gets no rounding errors of another.
    If the unknowns are `is_ordered` for elimination, that holds within each rank.
    """
    options: dict[str, Any] = {"pc_type": "lu"}
    if is_ordered and ranks == 1:
        options["pc_factor_mat_ordering_type"] = "natural"
    elif by_mumps:
        options["mat_mumps_icntl_7"] = 4  # PORD's nested dissection, which comes with MUMPS
    if by_mumps:
        options["pc_factor_mat_solver_type"] = "mumps"
        return options | {"mat_mumps_cntl_1": 0, "mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 0}
    options["pc_factor_zeropivot"] = 0
    if ranks == 1:
        return options
    return {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in options.items()}


def incomplete_solve(prefix: str) -> InputError:
    return InputError(
        f"-{prefix}ksp_type preonly would leave out the off-diagonal terms of a tensor, which are "
        "not in the assembled matrix. Use gmres or richardson"
    )


def check_options(
    options: dict[str, str | None], assembled: bool, fields: list[str], oblique: list[str]
) -> None:
    """`fields` are the names of the solves of the scalars and the velocity. Those that are
    `oblique` are known to have terms between two axes.
    """
    for name in oblique:
        if assembled and options.get(f"{name}_ksp_type") == "preonly":
            raise incomplete_solve(f"{name}_")
    solves = ["pressure", "coupled", "brinkman", *_WHOLE, *sorted(fields, key=len)[::-1]]
    pattern = re.compile(rf"({'|'.join(map(re.escape, solves))})_(low_)?")
    for prefix in sorted({match.group() for name in options if (match := pattern.match(name))}):
        # Under another name, so that they do not count as used. Those that print are left out.
        own = {
            f"trial_{name.removeprefix(prefix)}": value
            for name, value in options.items()
            if name.startswith(prefix) and not re.search("view|monitor|converged_reason", name)
        }
        has_matrix = prefix.endswith("low_") or (assembled and prefix != "brinkman_")
        with petsc_options(own), ExitStack() as stack:
            solver = PETSc.SNES().create(MPI.COMM_SELF)
            matrix = shell_matrix(MPI.COMM_SELF, lambda source, out: None, (4,))
            stack.callback(matrix.destroy)
            stack.callback(solver.destroy)
            solver.setOptionsPrefix("trial_")
            advice = ""
            try:
                solver.setFromOptions()
                if "trial_pc_type" in own and not has_matrix:
                    advice = _NO_MATRIX
                    solver.ksp.setOperators(matrix)
                    solver.ksp.setUp()
                    solver.ksp.setUpOnBlocks()
            except PETSc.Error as error:
                raise InputError(explain(error, prefix) + advice) from None
