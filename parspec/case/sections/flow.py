"""Reads [flow]."""

from parspec.case.reader import Table
from parspec.case.schema import Condition, Domain, Face, Flow, Tangential
from parspec.case.sections.tensors import read_tensor
from parspec.formulas.discontinuities import switch_arguments
from parspec.formulas.expression import ZERO, Formula


def _may_jump(formula: Formula, domain: Domain) -> bool:
    own = domain.map.named(formula) if domain.map else formula
    has_cells = any(part.jumps is not None for part in own.parts())
    return has_cells or any(argument.variables - {"t"} for argument in switch_arguments(own))


def read_flow(
    table: Table,
    domain: Domain,
    boundary: dict[Face, Condition],
    tangential: dict[Face, Tangential],
    exact: bool,
    notes: list[str],
) -> Flow:
    scope = table.scope
    inertia = table.formula("inertia", (), 1).value
    convective = table.optional_formula("convective", ()).value
    stress = table.optional_formula("viscosity", scope.with_flow)
    viscosity = 1.0 if stress.variables else stress.value  # a typical one follows with the scalars
    if _may_jump(stress, domain):
        notes.append(
            "flow.viscosity may jump. The pressure would then jump too, but the grid's cannot, so "
            "the flow beside it may be wrong at any degree. Smooth it over a few nodes, with tanh"
        )
    for key, factor in (("inertia", inertia), ("viscosity", viscosity), ("convective", convective)):
        if factor < 0:
            table.report(key, f"must not be negative, but is {factor:g}")
    if convective > 0 and viscosity == 0:
        table.report(
            "convective",
            "needs flow.viscosity above 0. Without it the flow would form sheets of vorticity, "
            "which no grid resolves",
        )
    if tangential and viscosity == 0:
        notes.append(
            "slip and u_tangential have no effect: with no flow.viscosity, every wall slips"
        )
    for face, given in tangential.items() if viscosity and not domain.map else ():
        if [a for a, part in enumerate(given.vector) if not part.is_zero] == [face.axis]:
            notes.append(
                f"boundary.{face.name}.u_tangential has no effect: it points across that face, and "
                "only its part along the face counts. For a flow across it, give u_normal"
            )
    for face in (face for face in domain.faces if face.hole and viscosity):
        if boundary[face].kind == "p" or (face in tangential and tangential[face].slip):
            table.report(
                "viscosity",
                f"the wall of holes.{face.hole} then needs its velocity, and so can neither slip "
                "nor have p given: the grid has no single direction across it at its corners",
            )
    no_slip = Tangential(False, (ZERO,) * domain.dimension, exact)
    flow = Flow(
        inertia,
        alpha=read_tensor(table, "alpha", scope.with_flow, 1, domain, may_be_infinite=True),
        force=table.formulas("force", scope.with_flow, 0),
        initial=table.formulas("initial", scope.position_time, 0),
        boundary=boundary,
        forchheimer=table.optional_formula("forchheimer", scope.with_flow),
        source=table.optional_formula("source", scope.with_flow),
        storage=table.optional_formula("storage", scope.position),
        initial_pressure=(
            table.formula("initial_pressure", scope.position_time)
            if "initial_pressure" in table
            else None
        ),
        viscosity=viscosity,
        convective=convective,
        tangential={face: tangential.get(face, no_slip) for face in domain.faces if viscosity},
        varying_viscosity=stress if stress.variables else None,
    )
    if inertia == 0 and not all(part.is_zero for part in flow.initial):
        notes.append("flow.initial has no effect: with inertia = 0 the force sets the flow")
    if flow.initial_pressure and flow.storage.is_zero:
        notes.append(
            "flow.initial_pressure has no effect: with no flow.storage, the pressure follows its "
            "data at once"
        )
    return flow
