"""Reads [flow]."""

from parspec.case.reader import Table
from parspec.case.schema import Condition, Domain, Face, Flow
from parspec.case.sections.tensors import read_tensor


def read_flow(table: Table, domain: Domain, boundary: dict[Face, Condition]) -> Flow:
    scope = table.scope
    inertia = table.formula("inertia", (), 1).value
    if inertia < 0:
        table.report("inertia", f"must not be negative, but is {inertia:g}")
    return Flow(
        inertia,
        alpha=read_tensor(table, "alpha", scope.everything, 1, domain),
        force=table.formulas("force", scope.everything, 0),
        initial=table.formulas("initial", scope.position_time, 0),
        boundary=boundary,
        forchheimer=table.optional_formula("forchheimer", scope.everything),
        source=table.optional_formula("source", scope.position_time),
    )
