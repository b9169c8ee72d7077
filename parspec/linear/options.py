"""Tries the user's PETSc options on a throwaway solver, before any result is touched."""

import re
from contextlib import ExitStack

from parspec.errors import InputError
from parspec.linear.krylov import explain, shell_matrix
from parspec.parallel.options import petsc_options
from parspec.parallel.runtime import MPI, PETSc

_MATRIX_FREE = "steady", "stability", "brinkman"
_NO_MATRIX = '. There is no matrix here; time steps have one with solver.operator = "assembled"'


def check_options(options: dict[str, str | None], assembled: bool, fields: list[str]) -> None:
    """`fields` are the names of the solves of the scalars and the velocity."""
    solves = ["pressure", "coupled", *_MATRIX_FREE, *sorted(fields, key=len)[::-1]]
    pattern = re.compile(rf"({'|'.join(map(re.escape, solves))})_(low_)?")
    for prefix in sorted({match.group() for name in options if (match := pattern.match(name))}):
        # Under another name, so that they do not count as used. Those that print are left out.
        own = {
            f"trial_{name.removeprefix(prefix)}": value
            for name, value in options.items()
            if name.startswith(prefix) and not re.search("view|monitor|converged_reason", name)
        }
        has_matrix = prefix.endswith("low_") or (assembled and prefix[:-1] not in _MATRIX_FREE)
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
