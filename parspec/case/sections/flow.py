"""Reads [flow]."""

from parspec.case.domain import Domain, Face
from parspec.case.reader import Table
from parspec.case.schema import Condition, Flow, Tangential
from parspec.case.sections.tensors import read_tensor
from parspec.case.terms import constant_slope
from parspec.case.water_table import inverted
from parspec.formulas.discontinuities import switch_arguments
from parspec.formulas.expression import ONE, ZERO, Formula


def _may_jump(formula: Formula, domain: Domain) -> bool:
    own = domain.map.named(formula) if domain.map else formula
    has_cells = any(part.jumps is not None for part in own.parts())
    return has_cells or any(argument.variables - {"t"} for argument in switch_arguments(own))


def _read_storage(table: Table) -> tuple[Formula, Formula | None]:
    """With the amount, if that is not linear. A typical storage then follows with the case."""
    scope = table.scope
    if "stored" not in table:
        return table.optional_formula("storage", scope.position), None
    stored = table.formula("stored", scope.position | (scope.with_flow & {"p"}))
    if "p" not in stored.variables and not scope.problems:
        table.report("stored", 'is the fluid in unit volume, so it must grow with p, as in "0.2*p"')
    slope = constant_slope(stored, "p")
    return (slope, None) if slope else (ONE, stored)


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
    for key, other in (("mobility", "alpha"), ("stored", "storage")):
        if key in table and other in table:
            table.report(key, f"takes the place of {other}; give one")
    mobility = (
        read_tensor(table, "mobility", scope.with_flow, 1, domain) if "mobility" in table else {}
    )
    storage, stored = _read_storage(table)
    flow = Flow(
        inertia,
        alpha=(
            inverted(mobility, domain.dimension)
            if mobility
            else read_tensor(table, "alpha", scope.with_flow, 1, domain, may_be_infinite=True)
        ),
        force=table.formulas("force", scope.with_flow, 0),
        initial=table.formulas("initial", scope.position_time, 0),
        boundary=boundary,
        forchheimer=table.optional_formula("forchheimer", scope.with_flow),
        source=table.optional_formula("source", scope.with_flow),
        storage=storage,
        initial_pressure=(
            table.formula("initial_pressure", scope.position_time)
            if "initial_pressure" in table
            else None
        ),
        viscosity=viscosity,
        convective=convective,
        tangential={face: tangential.get(face, no_slip) for face in domain.faces if viscosity},
        varying_viscosity=stress if stress.variables else None,
        mobility=mobility,
        stored=stored,
    )
    if inertia == 0 and not all(part.is_zero for part in flow.initial):
        notes.append("flow.initial has no effect: with inertia = 0 the force sets the flow")
    if flow.initial_pressure and flow.storage.is_zero:
        notes.append(
            "flow.initial_pressure has no effect: with no flow.storage, the pressure follows its "
            "data at once"
        )
    return flow
