"""Reads [solver]."""

from typing import Any

from parspec.case.reader import Table, to_switch
from parspec.case.schema import Solver

#: The form of the operator that a preconditioner works on.
_OPERATOR_OF = {
    "ilu": "assembled",
    "block": "assembled",
    "lu": "assembled",
    "tensor": "matrix-free",
    "low-order": "matrix-free",
}


def read_solver(table: Table) -> Solver:
    operator = table.choice("operator", ("auto", "assembled", "matrix-free"))
    preconditioner = table.choice("preconditioner", ("auto", *_OPERATOR_OF))
    if operator == "auto":
        operator = _OPERATOR_OF.get(preconditioner, "matrix-free")
    elif operator == "matrix-free" and _OPERATOR_OF.get(preconditioner) == "assembled":
        table.report("preconditioner", f'{preconditioner} needs operator = "assembled"')
    if operator == "assembled" and preconditioner == "auto":
        preconditioner = "ilu"
    tolerance = table.positive("tolerance", 1e-8, below=1)
    if tolerance < 1e-14:
        table.report("tolerance", "must be at least 1e-14, which is the size of rounding errors")

    def iterations(raw: Any) -> int:
        return table.to_count("max_iterations", raw, 1, 10**6)

    return Solver(
        operator,
        preconditioner,
        tolerance,
        iteration=table.choice("iteration", ("auto", "anderson", "picard", "newton")),
        max_iterations=table.read("max_iterations", iterations, 100, 1),
        advection=table.choice("advection", ("auto", "convective", "skew", "filtered")),
        converged=table.optional("converged", to_switch, False),
    )
