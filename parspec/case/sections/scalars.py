"""Reads [heat], [solute] and [scalars.NAME], which all give the same kind of equation."""

import math
import re
from collections import Counter
from contextlib import suppress
from typing import Any

from parspec.case.domain import Domain, Face
from parspec.case.reader import REQUIRED, Table, sized_list, to_choice, to_switch
from parspec.case.schema import PAPER_SCALARS, Condition, Scalar, Spelling
from parspec.case.sections.tensors import read_tensor
from parspec.errors import InputError, suggestion
from parspec.formulas.derivative import Opaque, derivative
from parspec.formulas.expression import Formula, number, over, plus

#: Names that files, PETSc's prefixes or the summary use for something else.
_TAKEN = re.compile(
    r"(?i:u_normal|pressure|coupled|steady|stability|heat|solute|flow)|[xyztpu]|u[xyz]|speed|pi|and|or|"
    r"not|history|record|total|operator|preconditioner|tolerance|iteration|max_iterations|"
    r"advection|converged|scheme|picard_iterations|rejected_steps|profile_.*|.*_imag"
)


def scalar_spellings(document: dict[str, Any], problems: list[str]) -> dict[str, Spelling]:
    """The case's scalars in the order of their equations: T, C, then the user's own."""
    found = {name: keys for name, keys in PAPER_SCALARS.items() if keys.section in document}
    own = document.get("scalars")
    for name in own if isinstance(own, dict) else ():
        if not name.isidentifier():
            problems.append(
                f"scalars.{name}: a name has letters, digits and _, and starts with no digit"
            )
        elif name in found:
            problems.append(f"scalars.{name}: [{found[name].section}] is {name} already")
        elif _TAKEN.fullmatch(name):
            problems.append(f"scalars.{name}: this name has a meaning already; choose another")
        else:
            found[name] = Spelling(f"scalars.{name}")
    return found


def section_of(root: Table, spelling: Spelling) -> Table:
    for part in spelling.section.split("."):
        root = root.table(part)
    return root


def read_scalar(
    root: Table,
    name: str,
    spelling: Spelling,
    domain: Domain,
    boundary: dict[Face, Condition],
    notes: list[str],
) -> Scalar:
    table = section_of(root, spelling)
    scope = table.scope
    tensor = read_tensor(table, "diffusivity", scope.with_flow, REQUIRED, domain)
    diagonal = [tensor[a, a] for a in range(domain.dimension)]
    if len(set(diagonal)) == 1 and len(tensor) == len(diagonal):
        tensor, diffusion = {}, {name: diagonal[0]}
    else:
        diffusion = {name: over(plus(*diagonal), number(len(diagonal)))}
    dispersivity = _read_dispersivity(table)
    lengths = [length.value for length in dispersivity if not length.variables]
    if len(lengths) == 3 and 0 <= lengths[0] < max(lengths):
        notes.append(
            f"{table.path}dispersivity is larger across the flow than along it. Is their order "
            "right?"
        )
    diffusion |= _read_cross(table, name, spelling)
    advected = table.optional("advected", to_switch, True)
    scale = table.positive("scale", math.inf)
    scope.forget(table.path + "scale")  # it is no part of the model, so a resumed run may change it
    if len(diffusion) == 1 and diffusion[name].is_zero and not (advected or dispersivity):
        for face, given in boundary.items():
            if not given.exact and (given.kind in ("value", "transfer") or not given.datum.is_zero):
                notes.append(
                    f"boundary.{face.name}.{name} has no effect, since {name} does not diffuse"
                )
        boundary = dict.fromkeys(boundary, Condition("flux"))
    capacity = spelling.capacity
    if capacity != "capacity" and "capacity" in table:
        if capacity in table:
            table.report("capacity", f"is another name for {capacity}; give one")
        table.entries[capacity] = table.entries.pop("capacity")
    allowed = scope.everything | (scope.with_flow & {"p"})
    stored = table.formula("stored", allowed) if "stored" in table else None
    if stored and capacity in table:
        table.report("stored", f"takes the place of {capacity}, which is its slope; give one")
    elif stored and not scope.problems and name not in stored.variables:
        table.report(
            "stored",
            f'is the amount in unit volume, so it must grow with {name}, as in "0.3*{name}"',
        )
    slope = table.formula(capacity, scope.with_flow, 1)
    if stored and "p" in stored.variables:
        slope, stored = _in_water(table, stored, name), None
    for face, given in boundary.items():
        if given.kind == "inflow" and not advected:
            root.report(
                f"boundary.{face.name}.{name}", f"no fluid carries {name}, which is not advected"
            )
    return Scalar(
        name,
        spelling,
        capacity=slope,
        diffusion=diffusion,
        source=table.formula("source", scope.with_flow, 0),
        initial=table.formula("initial", scope.position_time, 0),
        boundary=boundary,
        advected=advected,
        scale=scale if scale < math.inf else None,
        tensor=tensor,
        dispersivity=dispersivity,
        injected=table.optional_formula("injected", scope.position_time),
        stored=stored,
        bounds=_read_bounds(table),
    )


def _in_water(table: Table, stored: Formula, name: str) -> Formula:
    """The capacity. Water that comes or goes has the local value, so only that slope counts."""
    with suppress(Opaque):
        if stored.variables.isdisjoint({"t", *table.scope.scalars} - {name}):
            return derivative(stored, name)
    table.report("stored", f"with p, it must be a formula of {name}, p and position alone")
    return stored


def _read_bounds(table: Table) -> tuple[float, float] | None:
    def end(raw: Any) -> float:
        is_infinite = re.fullmatch(r"[-+]?inf(inity)?", word := str(raw).strip().lower())
        return float(word) if is_infinite else table.to_number("bounds", raw)

    def convert(raw: Any) -> tuple[float, float] | None:
        if not isinstance(raw, list):
            return None if to_choice(raw, ("auto", "none")) == "auto" else (-math.inf, math.inf)
        low, high = map(end, sized_list(raw, 2, "[least, largest]"))
        if not low < high:
            raise InputError(f"must run from a lower to a higher value, not [{low:g}, {high:g}]")
        return low, high

    bounds = table.optional("bounds", convert, None)
    table.scope.forget(table.path + "bounds")  # as the scale
    table.scope.uses.pop(table.path + "bounds", None)
    return bounds


def _read_dispersivity(table: Table) -> tuple[Formula, ...]:
    def convert(raw: Any) -> tuple[Formula, ...]:
        if raw in (0, "0"):
            return ()
        count = 3 if table.scope.dimension == 3 and isinstance(raw, list) and len(raw) > 2 else 2
        entries = sized_list(
            raw, count, "along the flow and across it" + ", and upwards" * (count - 2)
        )
        lengths = [
            table.to_formula("dispersivity", entry, table.scope.with_flow) for entry in entries
        ]
        return () if all(length.is_zero for length in lengths) else (*lengths[:2], lengths[-1])

    return table.optional("dispersivity", convert, tuple[Formula, ...]())


def _read_cross(table: Table, name: str, spelling: Spelling) -> dict[str, Formula]:
    scope, listed, cross = table.scope, table.table("cross"), {}
    others = [other for other in scope.scalars if other != name]
    for other in listed.entries:
        if other == name:
            listed.report(other, "that is the key diffusivity")
        elif other not in others:
            listed.report(other, f"the case has no such scalar. {suggestion(other, others)}")
        else:
            cross[other] = listed.formula(other, scope.with_flow)
    for other, key in spelling.cross:
        formula = table.formula(key, scope.with_flow, 0)
        if key in table and other in listed:
            table.report(key, f"is another name for cross.{other}; give one")
        elif other not in others and not formula.is_zero:
            table.report(key, f"needs both [heat] and [solute], but the case has no {other}")
        cross.setdefault(other, formula)
    return {other: formula for other, formula in cross.items() if not formula.is_zero}


def require_distinct(root: Table, columns: list[str]) -> None:
    for column, count in Counter(columns).items():
        if count > 1:
            root.report(
                "scalars" if "scalars" in root else "wells",
                f"two diagnostics would be named {column}; rename one of them",
            )
