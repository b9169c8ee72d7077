"""Reads [boundary]."""

from dataclasses import replace

from parspec.arrays import AXES
from parspec.case.domain import Domain, Face
from parspec.case.keys import KEYS
from parspec.case.reader import Table, is_word, to_switch
from parspec.case.schema import PAPER_SCALARS, Condition, Tangential
from parspec.formulas.expression import ZERO

FLOW = "flow"
_FORMS = {
    "value": [{"value"}, {"value", "where"}],
    "gradient": [{"gradient"}],
    "flux": [{"flux"}],
    "transfer": [{"transfer", "ambient"}],
    "inflow": [{"inflow"}],
}


def read_boundaries(
    table: Table, domain: Domain, scalars: list[str], exact: bool
) -> dict[str, dict[Face, Condition]]:
    """The condition on every face, for the flow and for each scalar."""
    given = {}
    for name in table.entries:
        if name in domain.walls or (name == "all" and domain.faces):
            given[name] = _read_face(table.table(name), scalars, exact)
        elif name not in KEYS["boundary"]:
            continue  # a hole with a mistake of its own
        elif name[0] == "z" and domain.dimension == 2:
            table.report(name, "the domain is 2D, so it has no z faces; its vertical axis is y")
        elif name == "xmin" and domain.has_axis:
            table.report(name, "is the axis of revolution, which takes no condition")
        else:
            axes = f"{name[0]} is" if name[0] in AXES else "every axis is"
            table.report(name, f"{axes} periodic, so there is no such face")
    defaults = {FLOW: Condition("u_normal", exact=exact)}
    defaults |= dict.fromkeys(scalars, Condition("value" if exact else "flux", exact=exact))
    defaults |= given.get("all", {})
    return {
        unknown: {face: given.get(face.name, {}).get(unknown, default) for face in domain.faces}
        for unknown, default in defaults.items()
    }


def read_tangentials(table: Table, domain: Domain, exact: bool) -> dict[Face, Tangential]:
    """For the faces that say how a viscous fluid moves along them, themselves or through `all`."""
    names = [name for name in ("all", *domain.walls) if name in table]
    given = {name: _read_tangential(table.table(name), exact) for name in names}
    found = {face: given.get(face.name) or given.get("all") for face in domain.faces}
    return {face: own for face, own in found.items() if own}


def _read_tangential(table: Table, exact: bool) -> Tangential | None:
    scope = table.scope
    keys = {"slip", "u_tangential"}.difference(scope.scalars) & table.entries.keys()
    slip = "slip" in keys and table.optional("slip", to_switch, False)
    still = Tangential(slip, (ZERO,) * scope.dimension, exact)
    if "u_tangential" not in keys:
        return still if keys else None
    if slip:
        table.report("", "give slip = true or u_tangential, not both: a slip wall drags no fluid")
    if is_word(table.entries["u_tangential"], "exact"):
        _condition(table, "u_tangential", "u_tangential", exact)
        return still
    return Tangential(slip, table.formulas("u_tangential", scope.position_time, 0))


def _read_face(table: Table, scalars: list[str], exact: bool) -> dict[str, Condition]:
    conditions: dict[str, Condition] = {}
    for key in table.entries:
        if key in ("p", "u_normal"):
            conditions[FLOW] = conditions.get(FLOW) or _read_flow(table, exact)
        elif key not in scalars:
            if key in PAPER_SCALARS:  # any other is a mistake under [scalars], and reported there
                section = PAPER_SCALARS[key].section
                table.report(key, f"the case has no [{section}] section, so it has no {key}")
        elif isinstance(table.entries[key], dict):
            conditions[key] = _read_form(table.table(key), exact)
        else:
            conditions[key] = _condition(table, key, "value", exact)
    return conditions


def _read_flow(table: Table, exact: bool) -> Condition:
    allowed = table.scope.with_flow
    rest = None
    if "u_normal" in table:
        rest = _condition(table, "u_normal", "u_normal", exact, allowed)
    if "p" not in table:
        return rest or Condition("u_normal")
    if not isinstance(table.entries["p"], dict):
        condition = _condition(table, "p", "p", exact)
    elif set(table.entries["p"]) in _FORMS["value"]:
        condition = replace(_read_form(table.table("p"), exact), kind="p")
    elif set(table.entries["p"]) in _FORMS["transfer"]:
        bed = table.table("p")
        ambient = _condition(bed, "ambient", "transfer", exact, allowed)
        condition = replace(ambient, transfer=bed.formula("transfer", allowed))
    else:
        table.report("p", "must be a value, { value, where } or { transfer, ambient }")
        return Condition("u_normal")
    if rest and condition.kind == "p" and not condition.where:
        table.report("", "give u_normal or p, not both, unless p = { value, where } leaves a rest")
    return replace(condition, rest=rest)


def _read_form(table: Table, exact: bool) -> Condition:
    kind = next((kind for kind, forms in _FORMS.items() if set(table.entries) in forms), None)
    if kind is None:
        table.report(
            "",
            "must be { value }, { value, where }, { gradient }, { flux }, { inflow } or "
            f"{{ transfer, ambient }}, not {{ {', '.join(table.entries)} }}",
        )
        return Condition("flux")
    condition = _condition(table, "ambient" if kind == "transfer" else kind, kind, exact)
    if "transfer" in table:
        return replace(condition, transfer=table.formula("transfer", table.scope.with_flow))
    if "where" in table:
        return replace(condition, where=table.formula("where", table.scope.position))
    return condition


def _condition(
    table: Table, key: str, kind: str, exact: bool, allowed: frozenset[str] | None = None
) -> Condition:
    if is_word(table.entries[key], "exact"):
        if not exact:
            table.report(key, '"exact" needs an [exact] section')
        table.scope.values[table.path + key] = "exact"
        return Condition(kind, exact=True)
    nonlinear = kind in ("gradient", "flux", "transfer")
    allowed = allowed or (table.scope.with_flow if nonlinear else table.scope.position_time)
    return Condition(kind, table.formula(key, allowed))
