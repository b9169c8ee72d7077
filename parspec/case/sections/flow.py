"""Reads [flow]."""

from parspec.case.reader import Table
from parspec.case.schema import Condition, Domain, Face, Flow
from parspec.case.sections.tensors import read_tensor


def read_flow(
    table: Table,
    domain: Domain,
    boundary: dict[Face, Condition],
    notes: list[str],
) -> Flow:
    scope = table.scope
    inertia = table.formula("inertia", (), 1).value
    if inertia < 0:
        table.report("inertia", f"must not be negative, but is {inertia:g}")
    flow = Flow(
        inertia,
        alpha=read_tensor(table, "alpha", scope.everything, 1, domain, may_be_infinite=True),
        force=table.formulas("force", scope.everything, 0),
        initial=table.formulas("initial", scope.position_time, 0),
        boundary=boundary,
        forchheimer=table.optional_formula("forchheimer", scope.everything),
        source=table.optional_formula("source", scope.with_pressure),
        storage=table.optional_formula("storage", scope.position),
        initial_pressure=(
            table.formula("initial_pressure", scope.position_time)
            if "initial_pressure" in table
            else None
        ),
    )
    if inertia == 0 and not all(part.is_zero for part in flow.initial):
        notes.append("flow.initial has no effect: with inertia = 0 the force sets the flow")
    if flow.initial_pressure and flow.storage.is_zero:
        notes.append(
            "flow.initial_pressure has no effect: with no flow.storage, the pressure follows its "
            "data at once"
        )
    return flow
